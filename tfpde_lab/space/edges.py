"""The diffusivity and the velocity on the edges between neighbouring nodes.

The flux between two nodes takes one value of each coefficient. For a smooth function that is its
value at the edge's midpoint; `jumps` says what it is for one that jumps. An array on the nodes
gives each node's value to half of the edge.
"""

from functools import partial

import numpy as np

from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES, Grid
from ..support.checks import frozen
from ..support.errors import DomainError
from ..support.types import Array
from .fields import DiscreteField, Point, node_coordinates
from .jumps import FaceQuadrature, PointFunction, face_quadrature


class EdgeField(DiscreteField):
    """A user's function on the edges from the nodes `starts` to the nodes `ends`."""

    def __init__(self, grid: Grid, field: Field, starts: Array, ends: Array) -> None:
        super().__init__(starts.size, field.names)
        self._grid = grid
        self._field = field
        self._function = field.function
        self._starts = starts
        self._ends = ends
        # A function can jump only along the coordinates that it asks for.
        self._jump_axes = [axis for axis, name in enumerate(COORDINATES) if name in field.names]

    def _evaluate(self, values: Values, times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._at_one_time({**values, "t": t}) for t in times.tolist()])

    def _at_one_time(self, values: Values) -> Array:
        if self.arguments.isdisjoint(COORDINATES):
            return self._without_coordinates(values)
        function = partial(self._at_points, values)
        return self._quadrature(function).mean(function)

    def _quadrature(self, function: PointFunction) -> FaceQuadrature:
        """Return the quadrature of the faces that follows the jumps of `function`."""
        return face_quadrature(
            self._grid, self._field, self._starts, self._ends, self._jump_axes, function
        )

    def _at_points(self, values: Values, points: Array) -> Array:
        """Return the function, checked, at points of shape (ndim, m)."""
        coordinates = dict(zip(COORDINATES, frozen(points.view()), strict=False))
        result = self._function({**values, **coordinates})
        shape = points.shape[1:]
        if result.size == 1:
            result = np.full(shape, result.item())
        elif result.shape != shape:
            raise self._function.wrong_shape(result, shape)
        site = self._first_not_allowed(result)
        if site is not None:
            raise self._not_allowed(result[site], points[:, site], values)
        return result

    def _without_coordinates(self, values: Values) -> Array:
        """A function that asks for no coordinate returns a number, or an array on the nodes."""
        result = self._function(values)
        is_array = result.size > 1
        if is_array and result.shape != self._grid.shape:
            raise self._function.wrong_shape(result, self._grid.shape)
        node = self._first_not_allowed(result)
        if node is not None:
            raise self._not_allowed(result.flat[node], node_coordinates(self._grid, node), values)
        if is_array:
            return mean_of_ends(self._field, result, self._starts, self._ends)
        return np.full(self.size, result.item())

    def _first_not_allowed(self, result: Array) -> np.intp | None:
        is_allowed = np.isfinite(result) & (result >= self._field.minimum)
        return None if is_allowed.all() else is_allowed.argmin()

    def _not_allowed(self, value: float, point: Point, values: Values) -> DomainError:
        where = self._describe_arguments(point, values)
        if self._field.is_diffusivity:
            return DomainError(
                f"diffusivity must be positive and finite, with no NaN, "
                f"but is {value:g} at {where}."
            )
        return DomainError(f"velocity must be finite, with no NaN, but is {value:g} at {where}.")


def mean_of_ends(field: Field, on_nodes: Array, starts: Array, ends: Array) -> Array:
    """Return the values on the edges for an array on the nodes, each of which owns half an edge."""
    at_start = on_nodes.take(starts)
    at_end = on_nodes.take(ends)
    if field.is_diffusivity:
        # The two halves conduct in series, so their resistances add.
        return 2 / (1 / at_start + 1 / at_end)
    return (at_start + at_end) / 2
