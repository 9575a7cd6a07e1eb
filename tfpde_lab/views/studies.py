"""The figures and tables that the paper's studies repeat from one example to the next."""

from collections.abc import Iterable
from itertools import cycle
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inverse.fit import Fit
from ..models.observations import Observations
from ..models.solution import Solution
from ..paper.printed import beside_printed
from ..problem.grid import Grid
from ..support.types import Array
from .export import publish_table
from .field import plot_field
from .style import DASHES, MARKERS, ONE_PANEL_SIZE, Options

# The paper's figures show four modes.
_MODES = 4
_FOUR_MAPS_SIZE = (7.6, 5.8)

# The heading of each column of a study.
_HEADINGS = {
    "beta": "β",
    "fom_error": "FOM error",
    "rom_error": "ROM error",
    "model": "model",
    "noise": "noise",
    "beta0": "β₀",
    "error": "|β* − β|",
    "iterations": "passes",
    "seconds": "seconds",
}
# The columns whose numbers are not shown as "{:g}".
_ERROR_FORMATS = {
    "fom_error": "{:.2e}",
    "fom_error_paper": "{:.2e}",
    "rom_error": "{:.2e}",
    "rom_error_paper": "{:.2e}",
}
_IDENTIFICATION_FORMATS = {
    "noise": "{:.2%}",
    "beta": "{:.5f}",
    "beta_paper": "{:.5f}",
    "error": "{:.2e}",
    "error_paper": "{:.2e}",
    "seconds": "{:.3f} s",
    "seconds_paper": "{:g} s",
}


def plot_modes(
    grid: Grid, basis: Array, ax: Axes | None = None, *, symbol: str = r"\varphi"
) -> Figure:
    """Draw the first four modes: as curves in 1D, as four maps in 2D.

    Parameters
    ----------
    grid : Grid
    basis : ndarray, shape (grid.size, r)
    ax : Axes, optional
        Where to draw the curves. Maps always get a new figure.
    symbol : str
        The modes' letter, in Matplotlib's mathematics.

    Returns
    -------
    Figure
    """
    modes = {f"${symbol}_{k}$": mode for k, mode in enumerate(basis.T[:_MODES], start=1)}
    if grid.ndim == 1:
        return _mode_curves(grid, modes, ax)
    return _mode_maps(grid, modes)


def _mode_curves(grid: Grid, modes: dict[str, Array], ax: Axes | None) -> Figure:
    if ax is None:
        _, ax = plt.subplots(figsize=ONE_PANEL_SIZE)
    for (label, mode), dashes in zip(modes.items(), DASHES, strict=False):
        plot_field(grid, mode, ax, label=label, linestyle=dashes)
    ax.set_ylabel("mode")
    ax.legend(ncols=_MODES, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return cast(Figure, ax.figure)


def _mode_maps(grid: Grid, modes: dict[str, Array]) -> Figure:
    figure = plt.figure(figsize=_FOUR_MAPS_SIZE)
    for position, (label, mode) in enumerate(modes.items(), start=1):
        peak = np.abs(mode).max()
        ax = figure.add_subplot(2, 2, position, title=label)
        plot_field(grid, mode, ax, label="", vmin=-peak, vmax=peak)
    return figure


def plot_data(truth: Solution, data: Observations) -> Figure:
    """Draw a 2D final state, and beside it the noise in its simulated measurement.

    Parameters
    ----------
    truth : Solution
        Of a problem with Dirichlet conditions on all sides.
    data : Observations
        From ``truth.observe(noise=...)``.

    Returns
    -------
    Figure
    """
    # The Dirichlet nodes are not measured, so their noise is drawn as zero.
    interior = truth.final[1:-1, 1:-1]
    noise = np.pad(data.values.reshape(interior.shape) - interior, 1)
    figure, (left, right) = plt.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    grid = cast(Grid, truth.grid)
    plot_field(grid, truth.final, left)
    plot_field(grid, noise, right, label="noise")
    return figure


def plot_convergence(fits: Iterable[Fit], beta_true: float) -> Figure:
    """Draw the error in β and the objective of some fits, pass by pass.

    Parameters
    ----------
    fits : iterable of Fit
    beta_true : float

    Returns
    -------
    Figure
    """
    figure, (left, right) = plt.subplots(1, 2)
    for fit, marker in zip(fits, cycle(MARKERS)):
        history = pd.DataFrame(fit.history)
        beta = history["beta"]
        style: Options = {"marker": marker, "markerfacecolor": "none", "linewidth": 1}
        left.plot(abs(beta - beta_true), **style)
        right.plot(history["objective"], label=f"β₀ = {beta[0]:g}", **style)

    left.set_ylabel(r"$|\beta^* - \beta_k|$")
    right.set_ylabel(r"objective $\mathcal{F}(\beta_k)$")
    for ax in left, right:
        ax.set(xlabel="pass $k$", yscale="log")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def publish_comparison(ours: pd.DataFrame, number: int, slug: str, caption: str) -> None:
    """Publish a study as ``paper/tableNN_slug``, each column beside the printed one.

    Parameters
    ----------
    ours : DataFrame
        From `paper.error_study` or `paper.identification_study`.
    number : int
        The paper's table.
    slug, caption : str
    """
    both = beside_printed(ours, number)
    is_identification = "beta0" in both
    if is_identification:
        headings = {**_HEADINGS, "beta": "β found"}
        templates = _IDENTIFICATION_FORMATS
        both["model"] = both["model"].str.upper()
    else:
        headings = _HEADINGS
        templates = _ERROR_FORMATS
    # Only the 2D tables compare models and their times.
    left_out = ["fit"] if "seconds_paper" in both else ["fit", "model", "seconds"]

    shown = {}
    for column in ours.columns.difference(left_out, sort=False):
        heading = headings[column]
        shown[column] = heading
        if f"{column}_paper" in both:
            shown[f"{column}_paper"] = f"{heading}, paper"
    table = both[list(shown)].rename(columns=shown)
    formats = {heading: templates.get(column, "{:g}") for column, heading in shown.items()}
    publish_table(table, f"paper/table{number:02}_{slug}", f"Table {number}. {caption}", formats)
