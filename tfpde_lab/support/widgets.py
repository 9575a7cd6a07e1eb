"""The mark by which the Jupyter extension tells our widgets from those of other libraries."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ipywidgets import Widget
    from tqdm import tqdm

#: The MIME type under which a notebook's output refers to a live widget.
WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
#: A key that we add to that reference. JupyterLab ignores it, and saves it.
OUR_MARK = "tfpde_lab"


def marked_bundle(widget: Widget) -> dict[str, object]:
    """Return the output that shows `widget`, marked as ours."""
    bundle = widget._repr_mimebundle_()
    bundle[WIDGET_VIEW][OUR_MARK] = True
    return bundle


def progress_bar(total: int | None, initial: int, description: str) -> tqdm:
    """Show a bar that goes when it is closed: a marked widget in a notebook, and otherwise text."""
    from tqdm import auto

    if auto.notebook_tqdm is auto.std_tqdm:
        return auto.tqdm(total=total, initial=initial, desc=description, leave=False)
    from IPython.display import display

    bar = auto.tqdm(total=total, initial=initial, desc=description, leave=False, display=False)
    display(marked_bundle(bar.container), raw=True)
    return bar
