"""The extension of Jupyter's server, loaded as the configuration file of a release loads it."""

import subprocess
import sys
from types import SimpleNamespace

import ipywidgets
import nbformat
import pytest
from jupyterlab.labapp import LabApp
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from tqdm import auto, notebook

import tfpde_lab as lab
from tfpde_lab import views
from tfpde_lab.support.widgets import progress_bar
from tfpde_lab.views.form import ExperimentForm

VIEW = "application/vnd.jupyter.widget-view+json"
RELEASED_EXTENSIONS = {"tfpde_lab.runner.server": True}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Return a function that saves outputs through a server, and gives those that it kept."""
    monkeypatch.chdir(tmp_path)
    request = {"content": {"allow_stdin": True}}
    shell = SimpleNamespace(kernel=SimpleNamespace(get_parent=lambda: request))
    monkeypatch.setattr("tfpde_lab.views.live.get_ipython", lambda: shell)
    # This server is never started, so it opens no port.
    server = LabApp.serverapp_class(
        ip="127.0.0.1",
        jpserver_extensions=RELEASED_EXTENSIONS,
        contents_manager_class="jupyter_server.services.contents.filemanager.FileContentsManager",
    )
    server.contents_manager = server.contents_manager_class(root_dir=str(tmp_path))
    server.contents_manager.notary.db_file = ":memory:"
    server.contents_manager.notary.secret = b"test"
    server.init_server_extensions()
    server.load_server_extensions()

    def save(*bundles, **metadata):
        outputs = [new_output("display_data", dict(bundle)) for bundle in bundles]
        cells = [new_markdown_cell("tfpde_lab"), new_code_cell("import tfpde_lab", outputs=outputs)]
        content = new_notebook(cells=cells, metadata=metadata)
        server.contents_manager.save({"type": "notebook", "content": content}, "a.ipynb")
        return [output.data for output in nbformat.read("a.ipynb", 4).cells[1].outputs]

    return save


def test_our_widgets_leave_their_stills_and_others_stay(saved):
    panel = views.explore(lambda ax, n: ax.plot([n]), n=(1, [1, 2]))
    widgets = [panel, ExperimentForm("", "uptake", {}), ipywidgets.IntSlider()]
    bundles = [widget._repr_mimebundle_() for widget in widgets]
    assert all(VIEW in bundle for bundle in bundles)

    still, form, slider = saved(*bundles)
    assert still.keys() == {"image/png", "text/plain"}
    assert form.keys() == {"text/plain"}
    assert slider == bundles[2]
    with_state = saved(*bundles, widgets={})
    assert [bundle[VIEW] for bundle in with_state] == [bundle[VIEW] for bundle in bundles]


def test_our_progress_bar_goes_and_the_users_own_stays(saved, monkeypatch):
    shown = []
    monkeypatch.setattr(auto, "tqdm", notebook.tqdm)
    monkeypatch.setattr(auto, "notebook_tqdm", notebook.tqdm)
    monkeypatch.setattr("IPython.display.display", lambda bundle, raw: shown.append(bundle))
    progress_bar(3, 1, "work").close()
    with notebook.tqdm(total=3, display=False) as bar:
        theirs = bar.container._repr_mimebundle_()
    (ours,) = shown
    assert saved(ours, theirs) == [theirs]


def test_a_server_loads_only_a_few_small_modules():
    code = """import sys
before = set(sys.modules)
import tfpde_lab.runner.server
print(*sys.modules.keys() - before)"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names == {"tfpde_lab"}
    assert len([name for name in loaded if name.startswith("tfpde_lab")]) <= 8


@pytest.mark.parametrize("names", ["dir(lab)", "lab.__all__"])
def test_the_public_names_are_listed_before_any_is_used(names):
    code = f"import tfpde_lab as lab; print(*{names})"
    listed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"Problem", "analyse", "load"} <= set(listed)
    assert not hasattr(lab, "analyze")
