"""The corner plot of a posterior: each parameter's histogram, and each pair's draws below them."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ...support.summary import significant_digits
from ...support.types import Array
from ..text import escape_label
from .pair import symbol

# The size of a panel, and the room for labels and titles, in inches.
_PANEL_WIDTH = 1.8
_PANEL_HEIGHT = 1.7
_MARGIN_WIDTH = 1.4
_MARGIN_HEIGHT = 1.1
# The ends of the 95 % interval, and the median between them.
_QUANTILES = [0.025, 0.5, 0.975]
# The shares of the draws that lie outside the 95 % and the 68 % contour.
_SHARES_OUTSIDE = [0.05, 0.32]
# The standard deviation of the filter that smooths a pair's histogram, in bins.
_SMOOTHING = 1.3


def plot_corner(draws: pd.DataFrame, best: Mapping[str, float]) -> Figure:
    """Draw the posterior's `draws`, a column for each parameter, and mark the `best` values."""
    if not isinstance(draws, pd.DataFrame) or draws.empty or not set(draws).issubset(best):
        raise ValueError(
            "draws must be the DataFrame from this fit's posterior(), or some columns."
        )
    count = len(draws.columns)
    size = (_MARGIN_WIDTH + count * _PANEL_WIDTH, _MARGIN_HEIGHT + count * _PANEL_HEIGHT)
    figure, panels = plt.subplots(
        count, count, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for (i, j), ax in np.ndenumerate(panels):
        if j > i:
            ax.set_visible(False)
            continue
        x_name = draws.columns[j]
        y_name = draws.columns[i]
        if i == j:
            _draw_histogram(ax, draws[x_name], best[x_name])
        else:
            x, y = draws[[x_name, y_name]].to_numpy().T
            ax.plot(x, y, ".", markersize=1.5, markeredgewidth=0, alpha=0.4, rasterized=True)
            _draw_credible_regions(ax, x, y)
            ax.plot(best[x_name], best[y_name], "k+")
            ax.set_ylabel(escape_label(symbol(y_name)))
        ax.xaxis.set_major_locator(MaxNLocator(nbins=3))
        ax.set_xlabel(escape_label(symbol(x_name)))
        ax.label_outer()
    return figure


def _draw_histogram(ax: Axes, draws: pd.Series, best: float) -> None:
    low, median, high = draws.quantile(_QUANTILES)
    digits = significant_digits(median, (high - low) / 2, fewest=3, most=7)
    value = f"{symbol(draws.name)} = {median:.{digits}g}"
    interval = f"95 %: {low:.{digits}g} to {high:.{digits}g}"
    ax.set_title(escape_label(f"{value}\n{interval}"), fontsize=9)
    ax.hist(draws, bins=36, color="C0", alpha=0.7)
    ax.axvline(best, color="k", linewidth=1)
    ax.set_yticks([])


def _draw_credible_regions(ax: Axes, x: Array, y: Array) -> None:
    """Draw the contours of the density that enclose 68 % and 95 % of the points.

    Correlated draws lie along a ridge, which smoothing would widen. So they are sheared to make
    the ridge level, and the contours are sheared back.
    """
    shear = 0.0
    if np.ptp(x) > 0:
        shear, _ = np.polyfit(x - x.mean(), y, deg=1)
    counts, x_edges, y_edges = np.histogram2d(x, y - shear * x, bins=40)
    density = gaussian_filter(counts, _SMOOTHING)

    ascending = np.sort(density, axis=None)
    share_below = ascending.cumsum() / ascending.sum()
    levels = np.unique(np.interp(_SHARES_OUTSIDE, share_below, ascending))
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)]
    bin_x, bin_y = np.meshgrid(*centres, indexing="ij")
    ax.contour(bin_x, bin_y + shear * bin_x, density, levels, colors="k", linewidths=0.8)
