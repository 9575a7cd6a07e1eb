"""Tensor-product grids, and the measures of their cells.

Each node owns the cell that reaches halfway to its neighbours, as in the vertex-centred finite
volume method. In a cylinder or a sphere the first axis is the radius r, and the area across it is
2πr or 4πr².
"""

import math
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import choices, frozen, real_array
from ..support.summary import Summarised, Summary
from ..support.types import Array

COORDINATES = ("x", "y", "z")
_SIDES = ("x-", "x+", "y-", "y+", "z-", "z+")
_MOST_AXES = {"cartesian": 3, "cylindrical": 2, "spherical": 1}
# Both ends and a node between them.
_FEWEST_NODES = 3
# Simpson's rule gives the weights 1, 4 and 1 to the ends and the middle.
_SUM_OF_SIMPSON_WEIGHTS = 6
# Spacings within this ratio differ by rounding, and are shown as one.
_EVEN_SPACING_RATIO = 1.000001


class Grid(Summarised):
    """The nodes of a box, a cylinder or a sphere.

    Parameters
    ----------
    *axes : array_like, shape (n_k,)
        The increasing node coordinates along x, y and z, both ends included, evenly
        spaced or not.
    geometry : {"cartesian", "cylindrical", "spherical"}
        In a cylinder x is the radius and y, if given, the height. In a sphere x, the
        radius, is the only axis.

    Attributes
    ----------
    axes : tuple of ndarray
    geometry : str
    shape : tuple of int
    ndim, size : int

    Examples
    --------
    >>> Grid(np.linspace(0, 1, 33), np.linspace(0, 2, 65)).shape
    (33, 65)
    """

    def __init__(self, *axes: ArrayLike, geometry: str = "cartesian") -> None:
        if not isinstance(geometry, str) or geometry not in _MOST_AXES:
            raise ValueError(f"Unknown geometry {geometry!r}. {choices(geometry, _MOST_AXES)}")
        if not 1 <= len(axes) <= _MOST_AXES[geometry]:
            raise _wrong_number_of_axes(geometry, len(axes))
        self._axes = tuple(map(_checked_axis, COORDINATES, axes))
        self._geometry = geometry
        self._inner_radius = None if geometry == "cartesian" else self._axes[0][0]
        if self._inner_radius is not None and self._inner_radius < 0:
            raise ValueError(f"On a {geometry} grid axis x is the radius: start it at 0 or above.")

    @property
    def axes(self) -> tuple[Array, ...]:
        return self._axes

    @property
    def geometry(self) -> str:
        return self._geometry

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._axes))

    @property
    def ndim(self) -> int:
        return len(self._axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mesh(self) -> tuple[Array, ...]:
        """The coordinates of every node: one read-only array of `shape` per axis."""
        return tuple(np.broadcast_to(axis, self.shape) for axis in np.ix_(*self._axes))

    @cached_property
    def volumes(self) -> Array:
        """The volume of the cell around each node, shaped like the grid."""
        measures = map(self.measures, range(self.ndim))
        return frozen(reduce(np.multiply.outer, measures))

    def norm(self, field: ArrayLike) -> Array:
        """Return the discrete L² norm, ``sqrt(sum(volumes * field**2))``.

        Parameters
        ----------
        field : array_like, shape (..., *shape)

        Returns
        -------
        float or ndarray, shape (...)
        """
        values = real_array("field", field, copy=False)
        first_axis = -self.ndim
        if values.shape[first_axis:] != self.shape:
            raise ValueError(f"field has shape {values.shape}, which must end in {self.shape}.")
        grid_axes = tuple(range(first_axis, 0))
        return np.sqrt(np.sum(self.volumes * values**2, axis=grid_axes))

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that take a boundary condition: all but a radius of 0."""
        first = 1 if self._inner_radius == 0 else 0
        return _SIDES[first : 2 * self.ndim]

    def half_widths(self, axis: int) -> tuple[Array, Array]:
        """Return how far each cell reaches below its node along `axis`, and how far above."""
        halves = np.diff(self._axes[axis]) / 2
        return np.append(0, halves), np.append(halves, 0)

    def measures(self, axis: int) -> Array:
        """Return the integral of `area` over each cell's width. Their product is `volumes`."""
        nodes = self._axes[axis]
        below, above = self.half_widths(axis)
        inner = nodes - below
        outer = nodes + above
        middle = (inner + outer) / 2
        # Simpson's rule is exact on r² and, unlike outer³ − inner³, does not cancel.
        areas = self.area(axis, inner) + 4 * self.area(axis, middle) + self.area(axis, outer)
        mean_area = areas / _SUM_OF_SIMPSON_WEIGHTS
        return (below + above) * mean_area

    def area(self, axis: int, position: Array) -> Array:
        """Return the area across `axis` at `position`, per unit length of the other axes."""
        if axis > 0 or self._geometry == "cartesian":
            return np.ones_like(position)
        if self._geometry == "cylindrical":
            return math.tau * position
        return 4 * np.pi * position**2

    def brief(self) -> str:
        """Return the grid in a few words."""
        counts = " × ".join(map(str, self.shape))
        return f"{counts} nodes, {self._geometry}"

    def _summary(self) -> Summary:
        rows = []
        for name, nodes in zip(COORDINATES, self._axes, strict=False):
            spacings = np.diff(nodes)
            finest = spacings.min()
            coarsest = spacings.max()
            is_even = coarsest < finest * _EVEN_SPACING_RATIO
            spacing = f"{finest:.3g}" if is_even else f"{finest:.3g} to {coarsest:.3g}"
            rows.append((name, f"[{nodes[0]:g}, {nodes[-1]:g}], spacing {spacing}"))
        return f"Grid: {self.brief()}", rows


def axis_of(side: str) -> int:
    """Return the axis that ends at a side such as ``"y+"``."""
    return _SIDES.index(side) // 2


def is_upper(side: str) -> bool:
    """Whether a side lies at the last node of its axis, and not at the first."""
    return side.endswith("+")


def _checked_axis(name: str, given: ArrayLike) -> Array:
    nodes = real_array(f"axis {name}", given)
    if nodes.ndim != 1 or nodes.size < _FEWEST_NODES:
        raise ValueError(
            f"axis {name} must be a 1D array of at least {_FEWEST_NODES} nodes, such as "
            f"np.linspace(0, 1, 65), but has shape {nodes.shape}."
        )
    if np.diff(nodes).min() <= 0:
        raise ValueError(f"axis {name} must be strictly increasing. Sort it and drop repeats.")
    return nodes


def _wrong_number_of_axes(geometry: str, count: int) -> ValueError:
    most = _MOST_AXES[geometry]
    allowed = "1 axis" if most == 1 else f"1 to {most} axes"
    return ValueError(
        f"A grid of geometry {geometry!r} takes {allowed}, not {count}. "
        "Give one array of nodes per axis: Grid(np.linspace(0, 1, 65))."
    )
