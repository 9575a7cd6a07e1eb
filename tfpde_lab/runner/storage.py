"""Storing a notebook so that it reads well with no kernel, and differs only where results do."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ..support.widgets import OUR_MARK, WIDGET_VIEW

if TYPE_CHECKING:
    from nbformat import NotebookNode

#: A JSON object of Jupyter's: a notebook, a part of one, or a message.
JsonObject: TypeAlias = dict[str, Any]

_DEFAULT_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
# Without the version of Python, which differs from one machine to the next.
_LANGUAGE = {"name": "python", "pygments_lexer": "ipython3"}
# The metadata that a run leaves behind: its timings, and the state of its widgets.
_RUN_METADATA = ("papermill", "execution", "widgets")
# How tqdm's text ends before a bar has measured any speed.
_UNSTARTED_BAR = "?it/s]"


def with_outputs(original: NotebookNode, executed: NotebookNode) -> bytes:
    """Give `original` the outputs of `executed`, and no other trace of a run; return its file."""
    import nbformat

    original.metadata.setdefault("kernelspec", _DEFAULT_KERNEL)
    original.metadata.language_info = _LANGUAGE
    for part in [original, *original.cells]:
        for key in _RUN_METADATA:
            part.metadata.pop(key, None)
    for cell, executed_cell in zip(original.cells, executed.cells, strict=True):
        if cell.cell_type == "code":
            cell.outputs = executed_cell.outputs
            cell.execution_count = executed_cell.execution_count
    drop_widget_views(original)
    return f"{nbformat.writes(original)}\n".encode()


def drop_widget_views(notebook: JsonObject, *, only_ours: bool = False) -> None:
    """Leave only the still picture of each widget, or of each that bears our mark.

    Without the widget's state, JupyterLab shows an error in place of the still.
    """
    for cell in notebook.get("cells", []):
        for output in list(cell.get("outputs", [])):
            bundle = output.get("data", {})
            view = bundle.get(WIDGET_VIEW)
            if view is None or (only_ours and OUR_MARK not in view):
                continue
            del bundle[WIDGET_VIEW]
            # A progress bar's still shows its start, as if the work had never been done.
            if _UNSTARTED_BAR in "".join(bundle.get("text/plain", "")):
                cell["outputs"].remove(output)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that an interruption leaves the old one or the new one, never half."""
    path = path.resolve()  # A link stays a link.
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
