"""Tensor-product grids and the measures of their cells."""

import math
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import choices, frozen, real_array
from ..support.summary import Summarised
from ..support.types import Array

COORDINATES = ("x", "y", "z")
_MOST_AXES = {"cartesian": 3, "cylindrical": 2, "spherical": 1}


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
        most = _MOST_AXES[geometry]
        if not 1 <= len(axes) <= most:
            takes = "1 axis" if most == 1 else f"1 to {most} axes"
            raise ValueError(
                f"A grid of geometry {geometry!r} takes {takes}, not {len(axes)}. "
                "Give one array of nodes per axis: Grid(np.linspace(0, 1, 65))."
            )
        self._axes = tuple(map(_axis, COORDINATES, axes))
        self._geometry = geometry
        if geometry != "cartesian" and self._axes[0][0] < 0:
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
        return frozen(reduce(np.multiply.outer, map(self.measures, range(self.ndim))))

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
        if values.shape[-self.ndim :] != self.shape:
            raise ValueError(f"field has shape {values.shape}, which must end in {self.shape}.")
        return np.sqrt((self.volumes * values**2).sum(axis=tuple(range(-self.ndim, 0))))

    @property
    def sides(self) -> list[str]:
        """The sides that take a condition: all but a radius of 0."""
        sides = [name + end for name in COORDINATES[: self.ndim] for end in "-+"]
        return sides[1:] if self._geometry != "cartesian" and self._axes[0][0] == 0 else sides

    def measures(self, axis: int) -> Array:
        """The cells' extents along `axis`; their outer product is `volumes`."""
        nodes = self._axes[axis]
        half = np.diff(nodes) / 2
        below, above = np.append(0, half), np.append(half, 0)
        inner, outer = nodes - below, nodes + above
        # Simpson's rule is exact on r² and, unlike outer³ − inner³, does not cancel.
        areas = [self.area(axis, r) for r in (inner, (inner + outer) / 2, outer)]
        return (below + above) * ((areas[0] + 4 * areas[1] + areas[2]) / 6)

    def area(self, axis: int, position: Array) -> Array:
        """The area across `axis` at `position`, per unit of the other axes."""
        if axis > 0 or self._geometry == "cartesian":
            return np.ones_like(position)
        return 2 * np.pi * position if self._geometry == "cylindrical" else 4 * np.pi * position**2

    def brief(self) -> str:
        return f"{' × '.join(map(str, self.shape))} nodes, {self._geometry}"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        for name, nodes in zip(COORDINATES, self._axes, strict=False):
            low, high = np.diff(nodes).min(), np.diff(nodes).max()
            spacing = f"{low:.3g}" if high < low * 1.000001 else f"{low:.3g} to {high:.3g}"
            rows.append((name, f"[{nodes[0]:g}, {nodes[-1]:g}], spacing {spacing}"))
        return f"Grid: {self.brief()}", rows


def _axis(name: str, given: ArrayLike) -> Array:
    nodes = real_array(f"axis {name}", given)
    if nodes.ndim != 1 or nodes.size < 3:
        raise ValueError(
            f"axis {name} must be a 1D array of at least 3 nodes, such as np.linspace(0, 1, 65), "
            f"but has shape {nodes.shape}."
        )
    if not (np.diff(nodes) > 0).all():
        raise ValueError(f"axis {name} must be strictly increasing. Sort it and drop repeats.")
    return nodes
