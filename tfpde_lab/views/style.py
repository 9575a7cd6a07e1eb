"""The one style of every figure."""

import matplotlib as mpl
from cycler import cycler

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# A second cue besides colour, for print in grey.
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "v", "D", "x", "+")
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"


def use_style() -> None:
    """Set Matplotlib's defaults to the style of the notebooks.

    The colours ``"C0"`` to ``"C6"`` are then safe for colour-blind readers, and a new figure
    has the size of two panels side by side.
    """
    mpl.rcParams.update(
        {
            "figure.figsize": (8.4, 3.3),
            "figure.dpi": 100,
            "figure.constrained_layout.use": True,
            "figure.titlesize": 11,
            "font.size": 10,
            "axes.titlesize": 10,
            "axes.prop_cycle": cycler(color=COLORS),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.formatter.limits": (-3, 4),
            "axes.formatter.use_mathtext": True,
            "lines.linewidth": 1.6,
            "lines.markersize": 4.5,
            "legend.frameon": False,
            "legend.fontsize": 9,
            "xtick.labelsize": 9,
            "ytick.labelsize": 9,
            "image.cmap": SEQUENTIAL,
            "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        }
    )
