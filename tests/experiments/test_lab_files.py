"""Simulated files in the shapes that labs record, unaided and with their settings."""

from pathlib import Path

import pytest

from tfpde_lab import analyse

DATA = Path(__file__).parent / "data"
SPHERE = {"experiment": "release", "shape": "sphere"}
UPTAKE = {"experiment": "uptake"}
WELL = {"experiment": "pumping", "rate": 0.5}
# The apparatus, the settings that the file needs, and the truth.
FILES = {
    "static_level": (
        WELL | {"distance": 0.15, "size": 0.15},
        {},
        {"beta": 1, "T": 0.03, "S": 1e-3, "offset": 14},
    ),
    "clock_not_zeroed": (UPTAKE, {"time_zero": 90}, {"beta": 0.7, "D": 0.05}),
    "dvs_three_steps": (UPTAKE, {"time_zero": 30, "window": (30, 175)}, {"beta": 0.7, "D": 0.05}),
    "percent_released": (SPHERE, {}, {"beta": 0.6, "D": 0.02, "gain": 100}),
    "six_vessels": (SPHERE, {}, {"beta": 0.6, "D": 0.02}),
    "percent_signs": (SPHERE | {"size": 0.4}, {}, {"beta": 0.8, "D": 0.004}),
    "three_samples_long": (UPTAKE, {"select": {"sample": "B"}}, {"beta": 0.7, "D": 0.05}),
    "swapped_columns": (UPTAKE | {"size": 0.5}, {}, {"beta": 0.62, "D": 1e-3}),
    "imagej_area_first": (UPTAKE, {"frame_interval": 0.2}, {"beta": 0.7, "D": 0.3}),
    "pump_then_recover": (
        WELL | {"distance": 25},
        {"duration": 240},
        {"beta": 1, "T": 0.2, "S": 2e-4},
    ),
    "spot_frap": (
        {"experiment": "spot"},
        {"time_zero": 2.5},
        {"beta": 1, "D": 0.25, "offset": 0.3},
    ),
    "through_diffusion": ({"experiment": "permeation"}, {}, {"beta": 1, "D": 0.01, "gain": 5}),
}
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", FILES)
def test_with_its_settings_each_gives_the_truth(name):
    apparatus, needed, truth = FILES[name]
    report = analyse(DATA / f"{name}.csv", **apparatus, **needed)
    assert report.verdict in ("undecided", "classical" if truth["beta"] == 1 else "fractional")
    assert len(report.rivals) >= 4
    for key, value in truth.items():
        low, high = report.fit.interval(key, 0.999)
        assert low <= value <= high
        assert report.fit.values[key] == pytest.approx(value, rel=0.05 if key == "beta" else 0.2)
    if name == "six_vessels":  # The slowest fit, so it is not made again in a test of its own.
        assert sum(map(len, report.fit.residuals)) == 72
        assert "'V6' as value" in repr(report) and "it is what has left" in repr(report)


@pytest.mark.parametrize("name", [name for name in FILES if FILES[name][1]])
def test_unaided_each_names_the_settings_that_it_needs(name):
    apparatus, needed, _ = FILES[name]
    try:
        report = analyse(DATA / f"{name}.csv", **apparatus)
    except ValueError as error:
        said = str(error)
    else:
        said = repr(report)
        assert report.verdict == "undecided" and report.rivals.empty
    assert all(setting in said for setting in needed)
    assert "β" not in said and "beta" not in said


def test_a_sigma_of_zero_and_an_offset_of_zero():
    report = analyse(
        DATA / "percent_released.csv", **SPHERE, sigma_column="sd", fixed={"offset": 0}
    )
    assert report.fit.values == pytest.approx({"beta": 0.6, "D": 0.02, "gain": 100}, rel=0.06)
    assert "σ of 0" in repr(report)
