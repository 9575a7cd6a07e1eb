"""Pictures of a solution in time: `Solution.plot` and `Solution.animate`."""

from typing import Any, Protocol

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..problem.grid import Grid
from ..support.types import Array
from .field import new_axes, plot_field, with_colour_scale
from .sliders import Panel, explore
from .style import COLORS, SEQUENTIAL, Options

# As many curves as their shades tell apart.
_MOST_PROFILES = 5
# The shades of the profiles start below this point of the colour map, whose end is too pale.
_PALEST_SHADE = 0.85
# The profiles that stand behind a moving one.
_BACKDROP: Options = {"color": "0.8", "linewidth": 1}
# About twelve seconds of play.
_MOST_FRAMES = 101
# A time may lie this share of the last time outside the stored ones, by rounding.
_TIME_TOLERANCE = 1e-9


class SolutionLike(Protocol):
    """What is drawn of a `Solution`, which imports this module and so cannot be imported here."""

    @property
    def grid(self) -> Grid | None: ...
    @property
    def t(self) -> Array: ...
    @property
    def u(self) -> Array: ...
    @property
    def final(self) -> Array: ...


def plot_solution(
    solution: SolutionLike, ax: Axes | None = None, *, t: ArrayLike | None = None, **options: Any
) -> Axes:
    """Draw a solution: profiles at several times in 1D, the field at one time in 2D and 3D.

    Without a grid, the profiles run over the unknowns' numbers. If there are only a few
    unknowns, and `t` is not given, each is drawn against time instead.

    Parameters
    ----------
    solution : Solution
    ax : Axes, optional
        Where to draw; by default a new figure. See `plot_field` for 3D.
    t : float or sequence of float, optional
        The times to show; the nearest stored ones are taken. By default up to five in 1D,
        and the last in 2D and 3D, where only one can be shown.
    **options
        Passed to `plot_field`.

    Returns
    -------
    Axes
    """
    grid = solution.grid
    if grid is not None and grid.ndim > 1:
        return _draw_one_time(solution, grid, ax, t, options)

    ax = ax or new_axes()
    has_few_unknowns = grid is None and solution.final.size <= len(COLORS)
    if has_few_unknowns and t is None and solution.t.size > 1:
        _draw_histories(solution, ax, options)
    else:
        _draw_profiles(solution, ax, t, options)
    ax.legend()
    return ax


def animate_solution(solution: SolutionLike, *, t: float | None = None, **options: Any) -> Panel:
    """Show a solution under a time slider and a play button. Put the call last in its cell.

    The axes and the colour scale suit all times, and stay fixed. In 1D, five profiles stand in
    grey behind the moving one; in 3D, the middle z-plane is shown.

    Parameters
    ----------
    solution : Solution
        About a hundred of its times are offered, at most.
    t : float, optional
        The time to start at, which is also the still picture where there is no kernel. By
        default the middle one of those stored.
    **options
        Passed to `plot_field`.

    Returns
    -------
    Panel
    """
    start = solution.t.size // 2
    if t is not None:
        start, *others = _nearest_rows(solution.t, t)
        if others:
            raise ValueError(f"t must be the single time to start at, not {t}")
    frames = np.union1d(_even_rows(solution.t, _MOST_FRAMES), [start])
    times = solution.t[frames]
    fields = solution.u[frames]

    grid = solution.grid
    is_map = grid is not None and grid.ndim > 1
    if is_map:
        options = with_colour_scale(fields, options)

    def animation(ax: Axes, t: float) -> None:
        if not is_map:
            _draw_backdrop(grid, fields, ax)
        frame = np.abs(times - t).argmin()
        _draw_state(grid, fields[frame], ax, options)

    return explore(animation, t=(solution.t[start], times, "time t"))


def _draw_one_time(
    solution: SolutionLike, grid: Grid, ax: Axes | None, t: ArrayLike | None, options: Options
) -> Axes:
    last = solution.t.size - 1
    row = last
    if t is not None:
        row, *others = _nearest_rows(solution.t, t)
        if others:
            raise ValueError(f"t must be a single time for a {grid.ndim}D solution")
    # A reduced model lifts `final` without lifting the whole trajectory.
    field = solution.final if row == last else solution.u[row]
    ax = plot_field(grid, field, ax, **options)

    time = f"t = {solution.t[row]:.4g}"
    plane = ax.get_title()
    ax.set_title(f"{time}, {plane}" if plane else time)
    return ax


def _draw_histories(solution: SolutionLike, ax: Axes, options: Options) -> None:
    """Draw each unknown against time."""
    for number, history in enumerate(solution.u.T):
        style: Options = {"label": f"$u_{number}$", **options}
        ax.plot(solution.t, history, **style)
    ax.set(xlabel="$t$", ylabel="$u$")


def _draw_profiles(solution: SolutionLike, ax: Axes, t: ArrayLike | None, options: Options) -> None:
    """Draw the state at several times, in shades that darken with time."""
    times = solution.t
    rows = _even_rows(times, _MOST_PROFILES) if t is None else _nearest_rows(times, t)
    shades = np.linspace(_PALEST_SHADE, 0, rows.size + 1)[1:]
    colours = plt.get_cmap(SEQUENTIAL)(shades)
    colour_is_given = "c" in options or "color" in options
    for row, colour in zip(rows, colours, strict=True):
        style: Options = {"label": f"t = {times[row]:.4g}", **options}
        if not colour_is_given:
            style["color"] = colour
        _draw_state(solution.grid, solution.u[row], ax, style)


def _draw_backdrop(grid: Grid | None, fields: Array, ax: Axes) -> None:
    """Draw a few of an animation's profiles in grey, and make room for all the others."""
    for field in fields[_even_rows(fields, _MOST_PROFILES)]:
        _draw_state(grid, field, ax, _BACKDROP)
    ax.update_datalim([(1, fields.min()), (1, fields.max())], updatex=False)


def _draw_state(grid: Grid | None, values: Array, ax: Axes, options: Options) -> None:
    if grid is not None:
        plot_field(grid, values, ax, **options)
        return
    # Dots, since unknowns with neighbouring numbers need not be neighbours in space.
    ax.plot(values, ".", **options)
    ax.set(xlabel="number of the unknown", ylabel="$u$")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _even_rows(array: Array, most: int) -> Array:
    """Return the indices of evenly spaced rows of `array`, from its first to its last."""
    positions = np.linspace(0, len(array) - 1, most)
    return np.unique(positions.round().astype(np.intp))


def _nearest_rows(times: Array, t: ArrayLike) -> Array:
    """Return the index of the stored time that is nearest to each of `t`."""
    wanted = np.asarray(t, dtype=float).ravel()
    first = times[0]
    last = times[-1]
    slack = _TIME_TOLERANCE * last
    is_within = wanted.size > 0 and first - slack <= wanted.min() <= wanted.max() <= last + slack
    if not is_within:
        raise ValueError(f"t must lie within [{first:g}, {last:g}], not {t!s}")
    return np.abs(times - wanted[:, None]).argmin(axis=1)
