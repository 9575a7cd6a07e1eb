"""The one style of every figure: its colours, its sizes, and Matplotlib's defaults."""

from typing import Any, TypeAlias

import matplotlib.style
from cycler import cycler

#: Keywords that are passed on to Matplotlib.
Options: TypeAlias = dict[str, Any]

#: Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: A second cue besides colour, for print in grey.
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "v", "D", "x", "+")
#: The colour maps for values of one sign, and of both.
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

#: Two panels side by side fill a notebook's page. Sizes are in inches.
PAGE_WIDTH = 8.4
ONE_PANEL_SIZE = (6.0, 3.5)
TWO_PANEL_SIZE = (PAGE_WIDTH, 3.5)
#: Dots per inch in a notebook, in an exported PNG, and in the rasterised parts of a PDF.
SCREEN_DPI = 100
PRINT_DPI = 200
PDF_DPI = 300

_DEFAULTS = {
    "figure.figsize": (PAGE_WIDTH, 3.3),
    "figure.dpi": SCREEN_DPI,
    "figure.constrained_layout.use": True,
    "figure.titlesize": 11,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),  # Ticks beyond these powers of ten share a factor.
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "image.cmap": SEQUENTIAL,
    "pdf.fonttype": 42,  # TrueType, since journals refuse Type 3 fonts.
}


def use_style() -> None:
    """Set Matplotlib's defaults to the style of the notebooks.

    The colours ``"C0"`` to ``"C6"`` are then safe for colour-blind readers, and a new figure
    has the size of two panels side by side.
    """
    matplotlib.style.use(_DEFAULTS)
