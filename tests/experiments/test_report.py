"""The saved report, and the command that writes it."""

import json
import re
from pathlib import Path

import nbformat
import pytest

from tfpde_lab import analyse, cli
from tfpde_lab.inverse.columns import read_files
from tfpde_lab.views.form import SETTINGS

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
DVS = str(Path(__file__).parent / "data" / "dvs_three_steps.csv")
MARKUP = "<script>$\\bad{$ {{ 7 * 7 }} (mg)"


def run(*words):
    return cli.main(["fit", *words])


@pytest.fixture(scope="module")
def report():
    """Of the shipped sample, whose signal has markup for a heading."""
    (table,) = read_files("").values()
    table.columns = ["time (min)", MARKUP]
    return analyse(table, "uptake", fixed={"gain": 8})


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_page_stands_alone_and_its_settings_repeat_the_run(report):
    page = report.save("first").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;$" in page and "{{ 7 * 7 }}" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for part in (
        "is fractional",
        "length²/min<sup>β</sup>",
        "two populations",
        "budget",
        "We fitted 80",
    ):
        assert part in page
    assert run("--settings", "first/settings.json", "--out", "second") == 0
    first, second = (json.loads(contents(f)["report.json"]) for f in ("first", "second"))
    assert first["values"] == pytest.approx(second["values"], rel=1e-6)
    assert contents("second")["fit.pdf"].startswith(b"%PDF")


def test_an_earlier_report_outlives_a_failed_run(report, capsys, monkeypatch):
    given = DVS, "--experiment", "uptake", "--out", "out"
    assert run(*given, "--time-zero", "30", "--window", "30", "175", "--fixed", "offset=8") == 0
    assert "Left out: 'rh_set'" in capsys.readouterr().out
    before = contents("out")
    assert run(*given) == 1
    assert "window=(30, 180)" in capsys.readouterr().out
    assert run(*given, "--size", "thick") == 1
    assert "size must be" in capsys.readouterr().err
    monkeypatch.setattr("jinja2.Template.render", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        report.save("out")
    assert contents("out") == before


def test_the_notebook_and_the_manual_hold_the_one_list_of_settings(tmp_path):
    cells = nbformat.read(ROOT / "notebooks/09_fit_your_measurements.ipynb", 4).cells
    (cell,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", ()))
    exec(cell.source, {}, parameters := {})
    assert set(parameters) == set(SETTINGS)
    defaults = json.loads(analyse().save(tmp_path).with_name("settings.json").read_text("utf-8"))
    assert {name: value or None for name, value in parameters.items()} == {
        name: value or None for name, value in defaults.items()
    }
    manual = (ROOT / "docs/experiments.md").read_text("utf-8")
    assert [name for name in SETTINGS if f"`{name}`" not in manual] == []
    with pytest.raises(TypeError, match="Did you mean 'time_zero'"):
        analyse(timezero=3)


def test_the_fit_of_a_report_knows_the_names_of_the_columns():
    (table,) = read_files("").values()
    table.columns = ["time (min)", "mass (mg)"]
    ax = analyse(table, "uptake", fixed={"gain": 8}).fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (min)", "mass (mg)")
