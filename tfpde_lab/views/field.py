"""One field on a grid: a curve in 1D, a map in 2D, and the middle planes in 3D."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import ArrayLike

from ..problem.grid import Grid
from ..support.types import Array
from .style import DIVERGING, SEQUENTIAL, Options

_FIGURE_SIZE = (5.6, 4.0)
# A colour bar's left, bottom, width and height, as fractions of its Axes.
_COLOUR_BAR_2D = (1.04, 0, 0.05, 1)
_COLOUR_BAR_3D = (1.2, 0.15, 0.04, 0.7)
# If half the nodes lie within this share of the x-axis, it is made logarithmic.
_CROWDED_SHARE = 0.05
# An undershoot below this share of the peak cannot be seen, and does not make a field signed.
_VISIBLE_SHARE = 1e-3
# A domain is drawn to scale unless one side is more than this many times another.
_MOST_ELONGATION = 4


def plot_field(
    grid: Grid, values: ArrayLike, ax: Axes | None = None, *, label: str = "$u$", **options: Any
) -> Axes:
    """Draw one field on a grid: a curve in 1D, a map in 2D, the middle planes in 3D.

    A field of both signs gets a diverging map centred on zero.

    Parameters
    ----------
    grid : Grid
    values : array_like, shape grid.shape or (grid.size,)
    ax : Axes, optional
        Where to draw; by default a new figure. In 3D, flat Axes get the middle z-plane, and
        Axes with ``projection="3d"`` all three middle planes.
    label : str
        The legend entry of a curve, or the label of a map's colour bar.
    **options
        For Matplotlib: line properties in 1D; ``vmin``, ``vmax``, ``cmap`` or ``norm`` otherwise.

    Returns
    -------
    Axes
    """
    field = np.asarray(values, dtype=float)
    if field.shape not in (grid.shape, (grid.size,)):
        raise ValueError(
            f"values must have shape {grid.shape} or ({grid.size},), not {field.shape}"
        )
    field = field.reshape(grid.shape)
    is_volume = grid.ndim == 3
    ax = ax or new_axes("3d" if is_volume else None)
    ax.set_xlabel("$x$" if grid.geometry == "cartesian" else "radius $x$")
    if grid.ndim == 1:
        _draw_curve(ax, grid, field, label, options)
        return ax

    ax.set_ylabel("$y$")
    options = with_colour_scale(field, options)
    if is_volume and isinstance(ax, Axes3D):
        image = _draw_middle_planes(ax, grid, field, options)
        bar_bounds = _COLOUR_BAR_3D
    else:
        image = _draw_map(ax, grid, field, options)
        bar_bounds = _COLOUR_BAR_2D
    # An inset belongs to its Axes, so a slider panel can replace it with the rest.
    ax.figure.colorbar(image, cax=ax.inset_axes(bar_bounds), label=label)
    return ax


def new_axes(projection: str | None = None) -> Axes:
    """Return the only Axes of a new figure."""
    figure = plt.figure(figsize=_FIGURE_SIZE, layout="constrained")
    return figure.add_subplot(projection=projection)


def with_colour_scale(field: Array, options: Options) -> Options:
    """Return `options` with a colour map and limits that suit `field`, where they give none."""
    if "norm" in options:
        return options
    low = options.get("vmin", np.nanmin(field))
    high = options.get("vmax", np.nanmax(field))
    weaker, peak = sorted([-low, high])
    is_signed = weaker > _VISIBLE_SHARE * peak
    if is_signed:
        return {"cmap": DIVERGING, "vmin": -peak, "vmax": peak, **options}
    return {"cmap": SEQUENTIAL, "vmin": low, "vmax": high, **options}


def _draw_curve(ax: Axes, grid: Grid, field: Array, label: str, options: Options) -> None:
    (x,) = grid.axes
    ax.plot(x, field, label=label, **options)
    ax.set_ylabel("$u$")
    # Nodes spread evenly over decades, as around a well, would crowd into the origin.
    if x.min() > 0 and np.median(x) < _CROWDED_SHARE * x.max():
        ax.set_xscale("log")


def _draw_map(ax: Axes, grid: Grid, field: Array, options: Options) -> ScalarMappable:
    """Colour the cell around each node. Of a field in 3D, take the middle z-plane."""
    if grid.ndim == 3:
        x, y, z = grid.axes
        middle = _middle_node(z)
        field = field[:, :, middle]
        ax.set_title(f"z = {z[middle]:.4g}")
    else:
        x, y = grid.axes
    image = ax.pcolormesh(_cell_edges(x), _cell_edges(y), field.T, rasterized=True, **options)
    ax.locator_params(nbins=5)
    if 1 / _MOST_ELONGATION <= np.ptp(y) / np.ptp(x) <= _MOST_ELONGATION:
        ax.set_aspect("equal")
    return image


def _draw_middle_planes(ax: Axes3D, grid: Grid, field: Array, options: Options) -> ScalarMappable:
    points = np.stack([*grid.mesh, field], axis=-1)  # x, y, z and u at each node
    planes = [points.take(_middle_node(nodes), axis) for axis, nodes in enumerate(grid.axes)]
    # Matplotlib sorts by depth only within a collection, so the three planes share one.
    tiles = np.concatenate([_tiles(plane) for plane in planes])
    corners = tiles[..., :3]
    corner_values = tiles[..., 3]

    vmin = options.pop("vmin", None)
    vmax = options.pop("vmax", None)
    image = Poly3DCollection(corners, linewidth=0, antialiased=False, **options)
    image.set_array(corner_values.mean(axis=1))
    image.set_clim(vmin, vmax)
    ax.add_collection3d(image)

    xlim, ylim, zlim = [(nodes.min(), nodes.max()) for nodes in grid.axes]
    ax.set(xlim=xlim, ylim=ylim, zlim=zlim, zlabel="$z$")
    ax.locator_params(nbins=2)
    ax.tick_params(pad=1)
    sides = np.ptp([xlim, ylim, zlim], axis=1)
    ax.set_box_aspect(np.maximum(sides, sides.max() / _MOST_ELONGATION), zoom=0.9)
    return image


def _tiles(plane: Array) -> Array:
    """Return the four corners of each rectangle of a plane: shape (m, n, 4) gives (tiles, 4, 4)."""
    corners = [plane[:-1, :-1], plane[1:, :-1], plane[1:, 1:], plane[:-1, 1:]]
    return np.stack(corners, axis=2).reshape(-1, 4, 4)


def _cell_edges(nodes: Array) -> Array:
    """Return the midpoints between the nodes, and the two ends."""
    midpoints = (nodes[1:] + nodes[:-1]) / 2
    return np.hstack([nodes.min(), midpoints, nodes.max()])


def _middle_node(nodes: Array) -> np.intp:
    centre = (nodes.min() + nodes.max()) / 2
    return np.abs(nodes - centre).argmin()
