"""The ready-made experiments, on exact series and on measured data."""

import json

import numpy as np
import pandas as pd
import pytest
from pymittagleffler import mittag_leffler
from scipy import special

import tfpde_lab as lab
from tfpde_lab import cli
from tfpde_lab.inverse.columns import from_tables, read_files
from tfpde_lab.inverse.experiments import set_up


def relaxation(rates, t, beta):
    z = -np.multiply.outer(t**beta, rates)
    return np.real(mittag_leffler(z.ravel(), beta, 1.0)).reshape(z.shape)


def fraction_left(shape, t, beta, D, size, terms=300):
    n = np.arange(1, terms + 1)
    dimension, roots = {
        "slab": (1, (n - 0.5) * np.pi),
        "cylinder": (2, special.jn_zeros(0, terms)),
        "sphere": (3, n * np.pi),
    }[shape]
    left = relaxation(D * (roots / size) ** 2, t, beta) @ (2 * dimension / roots**2)
    return np.where(t > 0, left, 1.0)


def fitted(tables, experiment, columns, **apparatus):
    ready = set_up(experiment, from_tables(tables, experiment, **columns), **apparatus)
    return lab.identify(
        ready.model, ready.observations, ready.start, fixed=ready.fixed, bounds=ready.bounds
    )


@pytest.mark.parametrize("shape", ["slab", "cylinder", "sphere"])
@pytest.mark.parametrize(("experiment", "beta"), [("uptake", 0.6), ("release", 0.9)])
def test_uptake_and_release(shape, experiment, beta):
    t = np.append(0, np.geomspace(10, 1e5, 30))
    left = fraction_left(shape, t, beta, 2e-11, 1e-4)
    table = pd.DataFrame({"t": t, "m": 7 + 50 * (left if experiment == "release" else 1 - left)})
    fit = fitted({"run": table}, experiment, {}, shape=shape, size=1e-4)
    truth = {"beta": beta, "D": 2e-11, "gain": 50, "offset": 7}
    assert fit.values == pytest.approx(truth, rel=1e-3, abs=0)


def test_the_shipped_sample_is_what_its_header_says():
    (table,) = read_files("").values()
    t, mass = table.to_numpy().T
    exact = 128 - 8 * fraction_left("slab", t, 0.7, 0.048, 1)
    expected = exact + 0.04 * np.random.default_rng(0).standard_normal(t.size)
    assert np.nanmax(np.abs(mass - expected)) < 6e-4
    assert "Simulated" in table.attrs["skipped"][1]


@pytest.mark.parametrize("layout", ["frames", "rows"])
def test_recovery_of_a_bleached_gaussian(layout):
    x, t, w = np.linspace(-6, 6, 121), 5.0 * np.arange(9), np.arange(0.01, 8, 0.02)
    spectrum = 0.02 * np.exp(-(w**2) / 2) * np.sqrt(2 / np.pi)
    u = 500 - 300 * (relaxation(0.05 * w**2 + 0.02, t, 0.75) * spectrum) @ np.cos(np.outer(w, x))
    if layout == "frames":
        table, columns = pd.DataFrame(np.vstack([x, u]).T), {"frame_interval": 5}
    else:
        table = pd.DataFrame({"x": np.tile(x, 9), "t": 60 + np.repeat(t, 121), "I": u.ravel()})
        columns = {"position_column": "x"}
    truth = {"beta": 0.75, "D": 0.05, "k": 0.02, "level": 500}
    assert fitted({"scan": table}, "recovery", columns).values == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_pumping_against_theis(sign):
    t = np.geomspace(1, 1e5, 30)
    drawdown = 0.01 / (4 * np.pi * 2e-3) * special.exp1(25**2 * 3e-4 / (4 * 2e-3 * t))
    table = pd.DataFrame({"t": t, "s": sign * drawdown})
    fit = fitted({"well": table}, "pumping", {"distance": 25}, rate=0.01)
    assert fit.values == pytest.approx({"beta": 1, "T": 2e-3, "S": 3e-4}, rel=2e-3)


def test_columns_by_name_or_place_and_times_from_a_clock():
    table = pd.DataFrame(
        {"id": list("abc"), "at": pd.date_range("2024", periods=3, freq="min"), "m": [1, 2, 4]}
    )
    (series,) = from_tables(
        {"f": table}, "uptake", time_column="at", value_column="2", time_scale=2
    )
    assert (series.t.tolist(), series.values.tolist()) == ([0, 120, 240], [1, 2, 4])


@pytest.mark.parametrize(
    ("experiment", "columns", "apparatus", "message"),
    [
        ("sorption", {}, {}, "experiment must be one of"),
        ("uptake", {}, {"shape": "cube"}, "shape must be one of"),
        ("uptake", {}, {"size": 0}, "size must be positive"),
        ("uptake", {}, {"fixed": {"k": 1}}, "fixed names 'k'"),
        ("uptake", {"time_column": "T"}, {}, "time_column is 'T'.*columns are 't', 'm'"),
        ("uptake", {"value_column": "note"}, {}, "'note' does not hold numbers"),
        ("uptake", {"time_scale": -1}, {}, "time_scale must be positive"),
        ("recovery", {}, {}, "needs frame_interval"),
        ("pumping", {}, {}, "needs position_column, or distance"),
        ("pumping", {"distance": 3}, {}, "needs rate"),
        ("pumping", {"distance": 3}, {"rate": 1, "size": 5}, "not outside the well"),
    ],
)
def test_bad_settings_are_named(experiment, columns, apparatus, message):
    table = pd.DataFrame({"t": [1, 2, 3], "m": [1, 2, 3], "note": list("abc")})
    with pytest.raises(ValueError, match=message):
        fitted({"f": table}, experiment, columns, **apparatus)


def test_oude_korendijk(shared_data):
    paths = ";".join(str(shared_data / f"oude-korendijk/piezometer_h{r}.txt") for r in (30, 90))
    columns = {"time_scale": 1 / 1440, "distance": [30, 90]}
    fit = fitted(read_files(paths), "pumping", columns, rate=788)
    classical = fit.compare_classical().classical
    assert classical.values["T"] / 7 == pytest.approx(66.086, rel=0.005)
    assert classical.rmse == pytest.approx(0.05006, abs=5e-5)
    assert fit.values["beta"] == pytest.approx(0.773, abs=0.003)
    assert fit.rmse == pytest.approx(0.0333, abs=5e-5)
    assert "residuals are correlated" in repr(fit)


def through_the_notebook(folder, **parameters):
    command = ["figures", "--only", "09", "--out", str(folder / "out")]
    for name, value in parameters.items():
        command += ["-p", name, str(value)]
    assert cli.main(command) == 0
    assert (folder / "out/fit/fit.png").stat().st_size
    return json.loads((folder / "out/fit/report.json").read_text("utf-8"))


@pytest.mark.slow
def test_the_notebook_fits_a_user_s_file_headless(tmp_path):
    t = np.geomspace(1, 1e4, 40)
    table = pd.DataFrame({"$m_$": 5 * fraction_left("sphere", t, 0.55, 1e-4, 0.2), "t": t})
    table.to_csv(tmp_path / "mine.csv", sep=";", decimal=",", index=False)
    settings = {"experiment": "release", "shape": "sphere", "size": 0.2, "fixed": {"offset": 0}}
    report = through_the_notebook(tmp_path, data_file="mine.csv", time_column="t", **settings)
    assert report["values"] == pytest.approx({"beta": 0.55, "D": 1e-4, "gain": 5}, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "settings", "count"),
    [
        ("frap-linescan/*.txt", {"experiment": "recovery", "frame_interval": 10}, 128 * 28),
        ("tma-pmma-uptake/*.csv", {"time_power": 2, "size": 483}, 125_945),
    ],
)
def test_measured_files_fit_and_admit_a_poor_fit(shared_data, tmp_path, pattern, settings, count):
    report = through_the_notebook(tmp_path, data_file=next(shared_data.glob(pattern)), **settings)
    assert (report["converged"], report["observations"][0]["count"]) == (True, count)
    assert any("residuals are correlated" in text for text in report["warnings"])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (",t,m\n0,0,1.5\n1,36000,2.5\n2,108000,3.5\n", {}),
        ("day;time;m\n14.03.2024;14:00;1,5\n15.03.2024;00:00;2,5\n;20:00;3,5\n", {}),
        (
            "day,time,m\n2024-03-14,14:00,1.5\n2024-03-15,00:00,2.5\n2024-03-15,20:00,3.5\n",
            {"time_column": "time", "value_column": "m"},
        ),
        (
            "day,run,m\n2024-03-14,0:00:00,1.5\n2024-03-15,10:00:00,2.5\n2024-03-15,30:00:00,3.5\n",
            {"time_column": "run"},
        ),
    ],
    ids=["row numbers", "date and clock", "clock named", "stopwatch"],
)
def test_the_time_is_found_however_it_was_logged(tmp_path, content, columns):
    (tmp_path / "run.csv").write_text(content)
    (series,) = from_tables(read_files(tmp_path / "run.csv"), "uptake", **columns)
    assert series.t.tolist() == [0, 36000, 108000]
    assert series.values.tolist() == [1.5, 2.5, 3.5]


def test_a_stopwatch_first_read_after_the_start_keeps_its_zero():
    table = pd.DataFrame({"t": pd.to_timedelta([30, 60, 7200], unit="s"), "m": [1.0, 2.0, 3.0]})
    assert from_tables({"run": table}, "uptake")[0].t.tolist() == [30, 60, 7200]
