"""The command line, on small notebooks made here."""

import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import nbformat
import numpy as np
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from tfpde_lab.cli import main

SHIPPED = Path(__file__).parents[1] / "notebooks"
START_PAGE = "00_start_here.ipynb"
PARAMETERS = 'level = 1.0  # level = height\ndata_file = ""\nsizes = [1, 2]'
# Without `views`, whose import takes longer than all else in a kernel.
REPORT = """
import os, pathlib
folder = pathlib.Path(os.environ["TFPDE_LAB_OUT"], "report")
folder.mkdir(parents=True)
(folder / "level.txt").write_text(repr(level))
"""
FIGURE = """
import matplotlib.pyplot as plt, pandas as pd
from tfpde_lab import views
fig, ax = plt.subplots()
ax.plot([0, level])
views.publish_figure(fig, "paper/fig01_line", "A <line>.")
views.publish_table(pd.DataFrame({"level": [level]}), "paper/table01_level", "Its level.")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "a {folder} of $HOME"
    (folder / "notebooks").mkdir(parents=True)
    monkeypatch.chdir(folder)
    return folder


def write(name, *cells):
    first = new_code_cell(PARAMETERS, metadata={"tags": ["parameters"]})
    path = Path("notebooks", f"{name}.ipynb")
    nbformat.write(new_notebook(cells=[first, *map(new_code_cell, cells)]), path)
    return path


def figures(*arguments):
    return main(["figures", "--notebooks", str(Path("notebooks").resolve()), *arguments])


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@pytest.mark.slow
def test_figures_are_written_twice_the_same_and_a_partial_run_keeps_the_rest():
    write("01_line", FIGURE)
    write("02_report", REPORT)
    notebooks = contents("notebooks")
    assert figures("--pdf", "--jobs", "2") == 0
    assert sorted(path.name for path in Path("figures/paper").iterdir()) == [
        "fig01_line.pdf",
        "fig01_line.png",
        "table01_level.csv",
        "table01_level.tex",
    ]
    assert figures("--pdf", "--out", "again") == 0
    assert contents("figures") == contents("again")

    assert figures("--only", "02", "-p", "level", "2.5") == 0
    assert Path("figures/report/level.txt").read_text() == "2.5"
    assert Path("figures/paper/table01_level.csv").read_text() == "level\n1.0\n"
    first, second = Path("figures/README.md").read_text().split("## `02_report.ipynb`")
    assert "01_line.ipynb" in first and "(paper/fig01_line.png)" in first
    assert r"A \<line\>." in first
    assert "(report/level.txt)" in second
    assert contents("notebooks") == notebooks


@pytest.mark.slow
def test_kernel_is_this_interpreter_in_this_folder(folder, monkeypatch):
    decoy = folder / "jupyter" / "kernels" / "python3"
    decoy.mkdir(parents=True)
    spec = {"argv": ["no-such-python"], "display_name": "Other", "language": "python"}
    (decoy / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("JUPYTER_PATH", str(folder / "jupyter"))
    Path("2024").write_text("mine")
    write(
        "01_look",
        "import json, os, sys\n"
        "seen = [sys.executable, open(data_file).read(), sizes, os.environ['TQDM_DISABLE']]\n"
        "seen.append(os.environ['VECLIB_MAXIMUM_THREADS'])\n"
        "with open('seen.json', 'w') as file: json.dump(seen, file)",
    )
    assert figures("-p", "data_file", "2024", "-p", "sizes", "3,4") == 0
    assert json.loads(Path("seen.json").read_text()) == [sys.executable, "mine", [3, 4], "1", "1"]


@pytest.mark.slow
def test_a_parameter_arrives_as_it_was_typed():
    literal = "{'missing': (-999, {-1}), 2: [(1e999, 'β\\\\')]}"
    write("01_look", f"assert sizes == {literal}, sizes")
    assert figures("-p", "sizes", literal) == 0


@pytest.mark.slow
@pytest.mark.parametrize("disable", ["", "1"])
def test_a_terminal_gets_a_bar_unless_it_is_turned_off(disable, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    write("01_quick")
    monkeypatch.setenv("TQDM_DISABLE", disable)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert figures() == 0
    assert ("cell/s" in terminal.getvalue()) == (not disable)


def test_a_stream_without_greek_letters_is_no_error(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["init", "é β"]) == 0
    stream.seek(0)
    assert "Copied" in stream.readline() and 'lab "é ' in stream.readline()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "levl", "2"], "'levl' is not a parameter of 01_line; did you mean 'level'?"),
        (["-p", "level", "high"], "01_line: level must be a number, not 'high'"),
        (["--only", "07"], "--only 07 matches no notebook; there are 01_line"),
        (["--out", "notebooks/01_line.ipynb"], "is a file, not a folder"),
        (["--out", "."], "README.md is not a gallery"),
        (["--notebooks", "nowhere"], "there are no notebooks in nowhere"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(arguments, message, capsys):
    write("01_line", FIGURE)
    Path("README.md").write_text("Mine")
    before = contents(".")
    assert figures(*arguments) == 1
    assert message in capsys.readouterr().err
    assert contents(".") == before


@pytest.mark.parametrize("arguments", [["--jobs", "0"], ["--outt", "x"]])
def test_bad_flags_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        figures(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        (
            "from tfpde_lab import views\nviews.explore(lambda ax, n: 1 / n, n=(0, [0, 1]))",
            "ZeroDivisionError",
        ),
        ("import ipywidgets\nipywidgets.interact(lambda n: 1 / n, n=0)", "ZeroDivisionError"),
        ("import os\nos._exit(1)", "lost its kernel"),
    ],
    ids=["cell", "explore", "interact", "dead kernel"],
)
def test_a_failure_is_named_and_leaves_earlier_figures_whole(cell, cause, capsys):
    write("01_report", REPORT)
    write("02_broken", cell)
    Path("figures/report").mkdir(parents=True)
    Path("figures/report/level.txt").write_text("earlier")
    assert figures("--jobs", "1") == 1
    error = capsys.readouterr().err
    assert "tfpde-lab: 02_broken" in error and cause in error
    assert contents("figures") == {Path("report/level.txt"): b"earlier"}


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="a test cannot send Ctrl-C to one process on Windows")
def test_an_interrupt_stops_the_kernel_and_leaves_earlier_figures_whole():
    write("01_wait", REPORT, "import os, time\nos.mkdir(f'pid{os.getpid()}')\ntime.sleep(600)")
    Path("figures/report").mkdir(parents=True)
    Path("figures/report/level.txt").write_text("earlier")
    with subprocess.Popen(
        [sys.executable, "-m", "tfpde_lab.cli", "figures", "--notebooks", "notebooks"],
        # A background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(Path().glob("pid*")):
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=120) == 130
    assert not psutil.pid_exists(int(next(Path().glob("pid*")).name[3:]))
    assert contents("figures") == {Path("report/level.txt"): b"earlier"}


@pytest.mark.slow
def test_busy_output_widgets_do_not_hang_the_run():
    start = "import ipywidgets as w\nn = w.IntSlider()\nw.interactive(lambda n: print(n), n=n)"
    write("01_busy", start, *["for n.value in range(5): pass"] * 150)
    command = [sys.executable, "-m", "tfpde_lab.cli", "figures", "--notebooks", "notebooks"]
    subprocess.run(command, check=True, timeout=600)


@pytest.mark.slow
def test_refresh_stores_stills_and_no_trace_of_the_run():
    path = write(
        "01_panel",
        "from tfpde_lab import views\nviews.explore(lambda ax, n: ax.plot([n]), n=(1, [0, 1]))",
        "import ipywidgets\nipywidgets.Dropdown()",
    )
    assert main(["refresh"]) == 0
    stored = path.read_text(encoding="utf-8")
    assert "image/png" in stored
    assert "jupyter.widget" not in stored and "papermill" not in stored
    assert main(["refresh"]) == 0
    assert path.read_text(encoding="utf-8") == stored


@pytest.mark.slow
def test_refresh_refuses_to_store_a_warning(capsys):
    path = write("01_warns", "import warnings\nwarnings.warn('look out')")
    before = path.read_bytes()
    assert main(["refresh"]) == 1
    assert "look out" in capsys.readouterr().err
    assert path.read_bytes() == before


@pytest.mark.slow
def test_refresh_keeps_all_that_is_the_users():
    path = write("01_mine", "level")
    mine = nbformat.read(path, 4)
    kernel = {"name": "mine", "display_name": "Mine", "language": "python"}
    mine.metadata |= {"jupytext": {"formats": "ipynb,py"}, "kernelspec": kernel}
    mine.cells[1].metadata |= {"reviewers": [], "slideshow": {"slide_type": "slide"}}
    nbformat.write(mine, path)
    path.chmod(0o640)
    mode = path.stat().st_mode
    assert main(["refresh"]) == 0
    stored = nbformat.read(path, 4)
    assert mine.metadata.items() <= stored.metadata.items()
    assert [cell.metadata for cell in stored.cells] == [cell.metadata for cell in mine.cells]
    assert stored.cells[1].outputs[0].data["text/plain"] == "1.0"
    assert path.stat().st_mode == mode


@pytest.mark.slow
def test_refresh_does_not_overwrite_an_edit_made_meanwhile(capsys):
    path = write("01_edited", "with open('01_edited.ipynb', 'w') as file: file.write('newer')")
    assert main(["refresh"]) == 1
    assert "edited during the run" in capsys.readouterr().err
    assert path.read_text() == "newer"


@pytest.mark.slow
def test_fit_prints_and_writes_a_report_even_on_cp1252():
    t, odd = np.geomspace(0.002, 2, 30), np.arange(1, 200, 2)[:, None] * np.pi / 2
    uptake = 1 - (2 / odd**2 * np.exp(-(odd**2) * t)).sum(axis=0)  # Fick's law in a slab
    noise = 0.003 * np.random.default_rng(0).standard_normal(30)
    np.savetxt("slab.csv", np.column_stack([t, uptake + noise]), delimiter=",")
    result = subprocess.run(
        [sys.executable, "-m", "tfpde_lab.cli", "fit", "slab.csv", "--experiment", "uptake"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    assert result.returncode == 0, result.stderr
    assert "classical" in result.stdout and "\\u" not in result.stdout
    assert Path("slab_report/settings.json").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "--experiment"), (["missing.csv", "--experiment", "uptake"], "missing.csv")],
)
def test_fit_reports_a_mistake_in_a_sentence(arguments, cause, capsys):
    assert main(["fit", *arguments]) == 1
    error = capsys.readouterr().err
    assert error.startswith("tfpde-lab: ") and cause in error


@pytest.mark.parametrize("command", ["fit", "figures", "init", "lab", "refresh"])
def test_help_prints_on_cp1252(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    stream.seek(0)
    assert stream.read().startswith(f"usage: tfpde-lab {command}")


def test_a_fit_does_not_wait_for_jupyter_to_be_imported():
    code = "import sys, tfpde_lab.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"nbformat", "papermill", "jupyterlab"}.intersection(loaded)


def test_init_needs_no_argument_and_says_what_comes_next(capsys):
    assert main(["init"]) == 0
    assert Path("notebooks", START_PAGE).exists()
    assert capsys.readouterr().out.endswith(": tfpde-lab lab\n")
    assert main(["init", "my book"]) == 0
    assert capsys.readouterr().out.endswith(': tfpde-lab lab "my book"\n')


@pytest.fixture
def jupyter(monkeypatch):
    """Stands in for JupyterLab's start-up, and notes its arguments."""
    initialize = Mock(return_value=Mock(spec_set=["contents_manager", "start"]))
    monkeypatch.setattr("jupyterlab.labapp.LabApp.initialize_server", initialize)
    return initialize


def test_lab_leaves_the_address_and_the_token_to_jupyter(jupyter):
    """Jupyter's own defaults are to listen on localhost only, and to ask for a token."""
    assert main(["lab", "mine"]) == 0
    start_page = f"--LabApp.default_url=/lab/tree/{START_PAGE}"
    jupyter.assert_called_once_with([str(Path("mine").resolve()), start_page])


def test_no_second_copy_is_made_inside_the_first(jupyter, monkeypatch):
    assert main(["init", "mine"]) == 0
    monkeypatch.chdir("mine")
    before = contents(".")
    assert main(["init"]) == 0
    assert main(["lab"]) == 0
    assert contents(".") == before
    (arguments,) = jupyter.call_args.args
    assert arguments[0] == str(Path().resolve())


def test_init_copies_the_notebooks_and_overwrites_nothing():
    first, *others = sorted(SHIPPED.glob("*.ipynb"))
    Path("mine").mkdir()
    Path("mine", first.name).write_text("my edits")
    assert main(["init", "mine"]) == 0
    assert Path("mine", first.name).read_text() == "my edits"
    assert [Path("mine", p.name).read_bytes() for p in others] == [p.read_bytes() for p in others]
