"""JupyterLab, with a server extension that makes a saved notebook keep its still pictures.

Any other Jupyter of this environment loads the extension too, through `tfpde_lab.json`. Jupyter
finds it by this module's path, and by the two functions with "jupyter_server" in their names.
So it, and all that it imports, must load nothing but the standard library.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .sources import START_PAGE
from .storage import JsonObject, drop_widget_views

if TYPE_CHECKING:
    from jupyterlab.labapp import ServerApp  # jupyter_server is no dependency of our own.


def launch(folder: Path, options: Sequence[str]) -> None:
    """Run JupyterLab on `folder`, at its start page if it has one, until it is shut down."""
    from jupyterlab.labapp import LabApp  # slow to import

    page_is_chosen = any("default_url" in option for option in options)
    if (folder / START_PAGE).exists() and not page_is_chosen:
        options = [f"--LabApp.default_url=/lab/tree/{START_PAGE}", *options]
    server = LabApp.initialize_server([str(folder.resolve()), *options])
    _load_jupyter_server_extension(server)
    server.start()


def _jupyter_server_extension_points() -> list[dict[str, str]]:
    return [{"module": __name__}]


def _load_jupyter_server_extension(server: ServerApp) -> None:
    server.contents_manager.register_pre_save_hook(_before_saving)


def _before_saving(model: JsonObject, **_: object) -> None:
    """Drop the views of our own widgets from a notebook that does not save their state."""
    notebook = model.get("content")
    if model.get("type") != "notebook" or not notebook:
        return
    if "widgets" not in notebook.get("metadata", {}):
        drop_widget_views(notebook, only_ours=True)
