"""What every notebook promises: its form, its stored outputs, and its sliders."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from tfpde_lab.runner import execute, sources

HERE = Path(__file__).parent
NOTEBOOKS = sources.select(HERE.parents[1] / "notebooks")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

WALK_THE_EXTREMES = """
def walk():
    import gc, itertools, json
    from tfpde_lab.views.sliders import Panel
    pictures = []
    for panel in [each for each in gc.get_objects() if type(each) is Panel]:
        sliders = panel.sliders.values()
        for corner in itertools.product(*[(0, len(s.options) - 1) for s in sliders]):
            for slider, index in zip(sliders, corner):
                slider.index = index
            drawn = any(ax.has_data() for ax in panel.axes)
            assert drawn or panel.message.value, panel.values
            pictures.append(hash(bytes(panel.image.value)))
    print(json.dumps(pictures))
walk()
"""


def nbval(path):
    options = ["--nbval", "--nbval-current-env", f"--nbval-sanitize-with={HERE / 'nbval.cfg'}"]
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options, path.name],
        cwd=path.parent,
        # nbval reads its patterns in the locale's encoding.
        env=environment | {"TQDM_DISABLE": "1", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )


@each_notebook
def test_is_a_chapter(path):
    notebook = sources.read(path)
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
    code = [cell for cell in sources.read(path).cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    # nbval compares nothing in a cell that has no execution count.
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    assert "jupyter.widget" not in path.read_text(encoding="utf-8")
    assert path.stat().st_size < 1.5e6


@pytest.mark.slow
@each_notebook
def test_stored_outputs_are_todays(path):
    result = nbval(path)
    assert result.returncode == 0, result.stdout + "\nIf the change is meant: make notebooks"


@pytest.mark.slow
@each_notebook
def test_every_extreme_of_every_slider_gives_a_picture_or_a_sentence(path):
    notebook = sources.read(path)
    notebook.cells.append(new_code_cell(WALK_THE_EXTREMES))
    (done,) = execute.run([execute.Job(path.stem, notebook, path.parent)])
    assert execute.stderr_text(done) == ""
    assert len(set(json.loads(done.cells[-1].outputs[-1].text))) > 1


@pytest.mark.slow
def test_nbval_fails_on_wrong_numbers_but_not_on_timings_or_rounding(tmp_path):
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
    ]
    nbformat.write(new_notebook(cells=cells), tmp_path / "stale.ipynb")
    report = nbval(tmp_path / "stale.ipynb").stdout
    assert re.findall(r"FAILED .*Cell (\d)", report) == ["1", "2", "3", "5"], report
