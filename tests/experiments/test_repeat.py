"""The right data are fitted, and a saved report's settings fit the same again."""

import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tfpde_lab import analyse, cli
from tfpde_lab.inverse.columns import read_files
from tfpde_lab.views.form import ExperimentForm

# The clock starts late, so a report stops at that question after one short fit.
T = 1000 + 2.5 * np.arange(12)
M = 1 - np.exp(-np.sqrt(np.arange(12) / 3)) + 0.004 * np.random.default_rng(0).standard_normal(12)
TABLE = pd.DataFrame({"t": T, "m": M})
DATES = pd.date_range("2025-03-30 01:00", periods=12, freq="20min", tz="Europe/Berlin")
RELEASED = Path(__file__).parents[1] / "release/0.2.0/reports/dvs_three_steps/settings.json"


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing is most of the cost of saving."""
    monkeypatch.setattr("tfpde_lab.Fit.plot", lambda fit, ax, **options: ax[0])
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def assert_repeats(report):
    """Save the report, and repeat it from another folder."""
    saved = report.save("out").with_name("settings.json")
    settings = json.loads(saved.read_text(encoding="utf-8"))
    os.chdir("out")
    again = analyse(**settings)
    assert again.fit.values == report.fit.values
    for first, second in zip(report.setup.observations, again.setup.observations, strict=True):
        assert first.name == second.name
        assert first.t.tolist() == second.t.tolist()
        assert first.values.tolist() == second.values.tolist()


def with_units(table, **units):
    table = table.copy()
    table.attrs["units"] = units
    return table


LEVELS = pd.MultiIndex.from_arrays([["t", "m"], ["s", "mg"]])
LABELLED = TABLE.assign(
    t=pd.to_timedelta(T, unit="s"),
    id=["007"] * 10 + ["7", "Total"],
    day=pd.Timestamp("2025"),
    k=pd.Categorical(range(12)),
)
SELECT = {"id": {"007"}, "day": pd.Timestamp("2025"), np.int64(4): np.arange(1, 12)}
FRAMES = {
    "places and a gap": (
        TABLE.set_axis([0, 1], axis=1).astype("Float64").reindex([0, 1, 2, -1, *range(3, 12)]),
        {},
    ),
    "levels and an index": (
        TABLE.astype("float32").set_axis(LEVELS, axis=1).set_index(("t", "s")),
        {},
    ),
    "empty and odd headings": (
        with_units(TABLE.assign(a=1, b=2).set_axis(["", "# m;\n", None, 0.5], axis=1), **{"": "h"}),
        {"read_options": {"decimal": ","}},
    ),
    "labels": (LABELLED, {"select": SELECT, "window": np.array([0, 1020])}),
    "summer time": (TABLE.assign(t=DATES, m=np.maximum.accumulate(np.roll(M, 4) * (T > 1008))), {}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_dataframe_repeats(name, no_figure):
    table, settings = FRAMES[name]
    assert_repeats(analyse(table, **settings))


def test_the_saved_csv_holds_no_formula(no_figure):
    table = pd.DataFrame({"t": T, "=1+1": -M, "@note": " +A1", "-": Path("=B2")})
    assert_repeats(analyse(table, value_column="=1+1"))
    with open("report_data.csv", newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    assert headings == ["t", "'=1+1", "'@note", "'-"]
    assert rows[-1] == [str(T[-1]), str(-M[-1]), "' +A1", "'=B2"]


@pytest.mark.parametrize("path", ["~/a;b.csv", "~old.csv"])
def test_a_file_repeats_after_a_change_of_folder(path, tmp_path, monkeypatch, no_figure):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    TABLE.to_csv(tmp_path / path.removeprefix("~/"), index=False)
    report = analyse(path, read_options={"skiprows": range(3, 5), "na_values": {"x"}})
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    assert_repeats(report)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems hold names as Unicode")
def test_names_that_are_not_utf8():
    names = [os.fsdecode(name) for name in (b"37\xb0C.csv", b"37\xbaC.csv")]
    for name in names:
        TABLE.to_csv(name, index=False)
    assert_repeats(analyse(names))
    heading = names[0]
    headings = pd.Index(["t", heading], dtype=object)
    assert_repeats(analyse(TABLE.set_axis(headings, axis=1), value_column=heading))


def test_a_report_does_not_overwrite_its_data(no_figure):
    TABLE.to_csv("report.txt", index=False)
    data = Path("report.txt").read_bytes()
    with pytest.raises(ValueError, match="would overwrite its data"):
        analyse("report.txt").save(".")
    assert Path("report.txt").read_bytes() == data


def test_a_long_list_of_paths_and_a_generator():
    names = [f"2026-03-17_formulation_B_37C_vessel_{k}_export.csv" for k in range(6)]
    for name in names:
        TABLE.to_csv(name, index=False)
    assert list(read_files(";".join(names))) == names
    assert names[3] in repr(analyse(Path().glob("*_3_*")))


@pytest.mark.parametrize("nothing", [[], (), np.array([]), iter([]), [""], ";", " "])
def test_no_files_are_not_the_sample(nothing):
    with pytest.raises(ValueError, match="names no file"):
        analyse(nothing)
    with pytest.raises(ValueError, match="names no file"):
        analyse(data_file=nothing, shape="slab")
    with pytest.raises(ValueError, match="names no file"):
        read_files(nothing)


def test_the_form_does_not_take_no_files_for_the_sample():
    form = ExperimentForm([], "uptake", {}, shape="slab", rate=None, reference_column="")
    assert "names no file" in form.message.value
    with pytest.raises(ValueError, match="names no file"):
        form.analyse()


@pytest.mark.slow
def test_a_released_report_of_the_sample_repeats(no_figure):
    settings = json.loads(RELEASED.read_text(encoding="utf-8"))
    settings |= {"data_file": [], "time_zero": -1000, "window": None, "fixed": {}}
    report = analyse(**settings)
    assert "simulated_uptake.csv" in repr(report)
    assert_repeats(report)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timezero": 3}, "Did you mean 'time_zero'"),
        ({"read_options": {"seperator": ";"}}, "not an option of read_table"),
        ({"read_options": {"path": "b.csv"}}, "not an option of read_table"),
        ({"read_options": {"encoding": 8}}, "encoding must be a string"),
        ({"read_options": {"comment": ["#"]}}, "comment must be a string"),
        ({"read_options": {"text_columns": [["t"]]}}, "text_columns names"),
        ({"fixed": {"D": "small"}}, "must be a real number"),
        ({"data_file": 3}, "data must be a path"),
    ],
)
def test_the_command_names_a_wrong_setting(settings, message, capsys):
    TABLE.to_csv("a.csv", index=False)
    Path("s.json").write_text(json.dumps({"data_file": "a.csv", "experiment": "uptake"} | settings))
    assert cli.main(["fit", "--settings", "s.json"]) == 1
    assert message in capsys.readouterr().err


def test_the_command_and_the_form_do_not_hide_a_bug(monkeypatch):
    monkeypatch.setattr("tfpde_lab.experiments.analyse.prepare", lambda: None)
    with pytest.raises(TypeError, match="positional"):
        cli.main(["fit", "", "--experiment", "uptake"])
    with pytest.raises(TypeError, match="positional"):
        ExperimentForm("", "uptake", {}).analyse()
