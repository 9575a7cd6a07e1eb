"""What every notebook promises: its form, its stored outputs, its sliders and its answers.

Each notebook runs once, under nbval, as a copy with added cells that move its sliders and try its
answers. The slow tests read that one run.
"""

import io
import json
import re
import textwrap
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

HERE = Path(__file__).parent
START, *NOTEBOOKS = sorted((HERE.parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

WALK_THE_EXTREMES = """
def walk():
    import gc, json, pathlib
    from tfpde_lab.views.sliders import Panel
    pictures = []
    for panel in [each for each in gc.get_objects() if type(each) is Panel]:
        sliders = panel.sliders.values()
        for number in range(2 ** len(sliders)):
            corner = number ^ (number >> 1)  # Gray's code: one slider moves at a time.
            for bit, slider in enumerate(sliders):
                slider.index = len(slider.options) - 1 if corner & (1 << bit) else 0
            drawn = any(ax.has_data() for ax in panel.axes)
            assert drawn or panel.message.value, panel.values
            pictures.append(hash(bytes(panel.image.value)))
    pathlib.Path("pictures.json").write_text(json.dumps(pictures))
walk()
"""
# A reader tries one answer, so each starts from the notebook's own names. This also logs the
# clock and the number of warnings so far.
KEEP_NAMES = """
import io as _io, sys as _sys, time as _time
_sys.stderr = _io.StringIO()

def _restore(names=dict(globals())):
    for name in set(globals()) - set(names):
        if not name.startswith("_"):
            del globals()[name]
    globals().update(names)
    with open("answers.log", "a") as log:
        print(_time.process_time(), _sys.stderr.getvalue().count("Warning: "), file=log)
_restore()
"""
# Far above what a good answer needs, on any machine: these catch a runaway and a flood.
MOST_CPU_SECONDS = 20
MOST_WARNINGS = 3


class Run(NamedTuple):
    #: What nbval printed.
    report: str
    #: The notebook's own code cells that raised, warned or showed other than they store.
    stale_cells: list[int]
    #: A hash of the picture at each extreme of the sliders. None if a move raised or warned.
    pictures: list[int] | None
    faulty_answers: list[str]


def answers(notebook):
    """Return the code of each folded answer."""
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = re.findall(r"<details.*?</details>", prose, re.DOTALL)
    blocks = [re.findall(r"```python\n(.*?)```", each, re.DOTALL) for each in folded]
    return ["\n".join(map(textwrap.dedent, each)) for each in blocks if each]


def run_once(notebook, folder):
    """Run a notebook, its sliders' extremes and its answers, all in one kernel."""
    own = sum(cell.cell_type == "code" for cell in notebook.cells)
    codes = answers(notebook)
    # nbval compares the outputs of a cell only if it has a count, so the walk must show nothing.
    notebook.cells.append(new_code_cell(WALK_THE_EXTREMES, execution_count=own + 1))
    notebook.cells.append(new_code_cell(KEEP_NAMES))
    for code in codes:
        notebook.cells += [new_code_cell(code), new_code_cell("_restore()")]
    nbformat.write(notebook, folder / "copy.ipynb")

    report = nbval(folder / "copy.ipynb")
    passed = {int(number) for number in re.findall(r"PASSED .*Cell (\d+)", report)}
    assert own + 1 in passed, report
    stale_cells = [number for number in range(own) if number not in passed]
    pictures = json.loads((folder / "pictures.json").read_text()) if own in passed else None

    log = [map(float, line.split()) for line in (folder / "answers.log").read_text().splitlines()]
    clock, warned = zip(*log, strict=True)
    costs = zip(codes, pairwise(clock), pairwise(warned), strict=True)
    faults = []
    for k, (code, (start, end), (before, after)) in enumerate(costs):
        if own + 2 + 2 * k not in passed:
            faults.append(f"an error from\n{code}")
        elif after - before > MOST_WARNINGS or end - start > MOST_CPU_SECONDS:
            faults.append(
                f"{after - before:g} warnings and {end - start:.0f} s of CPU from\n{code}"
            )
    return Run(report, stale_cells, pictures, faults)


def nbval(path):
    """Return what nbval prints. It runs in this process, since it takes seconds to import."""
    options = ["-q", "-rp", "--capture=no", "--assert=plain"]
    for plugin in "cacheprovider", "faulthandler", "unraisableexception":
        options += ["-p", f"no:{plugin}"]
    options += ["-p", "nbval.plugin", "--nbval", "--nbval-current-env"]
    options += [f"--nbval-sanitize-with={HERE / 'nbval.cfg'}", path.name]
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as report:
        patch.chdir(path.parent)
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("TQDM_DISABLE", "1")
        patch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
        # The inner run ends by deleting this, which the outer one still needs.
        patch.setenv("PYTEST_CURRENT_TEST", path.name)
        pytest.main(options)
    return report.getvalue()


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(path, id=path.stem, marks=pytest.mark.xdist_group(f"chapter_{path.stem[:2]}"))
        for path in NOTEBOOKS
    ],
)
def run(request, tmp_path_factory):
    return run_once(nbformat.read(request.param, 4), tmp_path_factory.mktemp("chapter"))


def test_the_start_page_leads_to_every_chapter():
    assert START.name == "00_start_here.ipynb"
    links = re.findall(r"\]\(([^):#]+\.ipynb)", START.read_text(encoding="utf-8"))
    assert set(links) == {path.name for path in NOTEBOOKS}


@each_notebook
def test_is_a_chapter(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in code) == 1
    assert max(len(cell.source.splitlines()) for cell in code) <= 25
    assert "Things to try" in prose
    links = re.findall(r"\]\(([^):#]+\.ipynb)", prose)
    assert [link for link in links if not (path.parent / link).exists()] == []
    for following in NOTEBOOKS[NOTEBOOKS.index(path) + 1 :][:1]:
        assert following.name in links


@each_notebook
def test_reads_well_without_a_kernel(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    # nbval compares nothing in a cell that has no execution count.
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    assert "jupyter.widget" not in path.read_text(encoding="utf-8")
    assert path.stat().st_size < 1.5e6


@pytest.mark.slow
def test_stored_outputs_are_todays(run):
    assert not run.stale_cells, run.report + "\nIf the change is meant: make notebooks"


@pytest.mark.slow
def test_every_extreme_of_every_slider_gives_a_picture_or_a_sentence(run):
    assert run.pictures is not None, run.report
    assert len(set(run.pictures)) > 1


@pytest.mark.slow
def test_the_answers_run_quickly_and_quietly(run):
    assert run.faulty_answers == [], run.report


@pytest.mark.slow
def test_a_flood_is_noticed_and_no_answer_leans_on_another(tmp_path):
    flood = "import warnings\nfor n in range(9):\n    warnings.warn(str(n))"
    codes = ["x = 2", "assert x == 1", flood, "y = 2", "y"]
    blocks = [textwrap.indent(f"```python\n{code}\n```", "   ") for code in codes]
    prose = [new_markdown_cell(f"1. <details>\n\n{block}\n\n   </details>") for block in blocks]
    run = run_once(new_notebook(cells=[new_code_cell("x = 1"), *prose]), tmp_path)
    flooding, leaning = run.faulty_answers
    assert flooding.startswith("9 warnings")
    assert leaning == "an error from\ny\n" and "NameError" in run.report


@pytest.mark.slow
def test_nbval_fails_on_wrong_numbers_and_warnings_but_not_on_timings_or_rounding(tmp_path):
    def cell(mime, computed, stored):
        output = new_output("display_data", {mime: stored})
        source = f"display({{{mime!r}: {computed!r}}}, raw=True)"
        return new_code_cell(source, outputs=[output], execution_count=1)

    cells = [
        cell("text/plain", "took 12.3 ms, 0.5 s, 35× less", "took 9 ms, 10.25 s, 1,200× less"),
        cell("text/html", "1.31×10<sup>−4</sup>", "1.32×10<sup>−4</sup>"),
        cell("text/plain", "12 steps in 3 ms", "13 steps in 3 ms"),
        cell("text/plain", "r = 4 s = 10", "r = 5 s = 10"),
        cell("text/plain", "4.60×10⁻⁹", "4.61×10⁻⁹"),
        cell("text/plain", "4.60×10⁻⁹", "4.70×10⁻⁹"),
        new_code_cell("import warnings\nwarnings.warn('look out')", execution_count=1),
    ]
    nbformat.write(new_notebook(cells=cells), tmp_path / "stale.ipynb")
    report = nbval(tmp_path / "stale.ipynb")
    assert re.findall(r"PASSED .*Cell (\d)", report) == ["0", "4"], report
    assert "5 failed" in report
