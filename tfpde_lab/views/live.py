"""Widgets where somebody is there to use them, and a still picture or a sentence elsewhere."""

from collections.abc import Mapping
from typing import TypeAlias

import ipywidgets
from IPython import get_ipython

from ..support.widgets import marked_bundle

#: The forms in which a notebook may show one output, by MIME type.
MimeBundle: TypeAlias = Mapping[str, object]


def is_live() -> bool:
    """Whether a person runs this cell. Papermill and nbconvert tell the kernel to take no input."""
    kernel = getattr(get_ipython(), "kernel", None)
    if kernel is None:
        return False
    request = kernel.get_parent().get("content", {})
    return request.get("allow_stdin", False)


def live_or_still(widget: ipywidgets.Widget, still: MimeBundle) -> MimeBundle:
    """Return `still`, and with it `widget` if the notebook is live."""
    live = marked_bundle(widget) if is_live() else {}
    return {**live, **still}
