"""The diffusivity and the velocity on the edges between neighbouring nodes.

The flux between two nodes takes one value of each coefficient. For a smooth function that is its
value at the edge's midpoint; `jumps` says what it is for one that jumps. An array on the nodes
gives each node's value to half of the edge.

A function is defined by what it returns on the whole grid. It has values between the nodes only if
it acts point by point. One that reads the grid, as ``x - x.mean()`` does, counts as an array.
"""

from functools import cached_property, partial

import numpy as np

from ..problem.fields import Arguments, Field, UserFunction, Values, agree
from ..problem.grid import COORDINATES, Grid
from ..support.checks import frozen
from ..support.errors import DomainError, warn
from ..support.types import Array
from .fields import DiscreteField, Point, node_coordinates, side_nodes, whole_coordinates
from .jumps import FaceQuadrature, PointFunction, face_quadrature

# A change along one edge by this share of a function's whole range is taken for a jump.
_SHARE_OF_A_JUMP = 0.25


class EdgeField(DiscreteField):
    """A user's function on the edges from the nodes `starts` to the nodes `ends`."""

    def __init__(self, grid: Grid, field: Field, starts: Array, ends: Array) -> None:
        super().__init__(starts.size, field.names)
        self._grid = grid
        self._field = field
        self._function = field.function
        self._starts = starts
        self._ends = ends
        self._has_warned = False

    @cached_property
    def _jump_axes(self) -> list[int]:
        """A function can jump only along the coordinates that it asks for."""
        return [axis for axis, name in enumerate(COORDINATES) if name in self.arguments]

    def _evaluate(self, values: Values, times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._at_one_time({**values, "t": t}) for t in times.tolist()])

    def _at_one_time(self, values: Values) -> Array:
        if self.arguments.isdisjoint(COORDINATES):
            return self._from_nodes(self._function(values), values)
        if self._acts_point_by_point(values):
            function = partial(self._at_points, values)
            return self._quadrature(function).mean(function)
        on_nodes = self._function({**values, **whole_coordinates(self._grid)})
        means = self._from_nodes(on_nodes, values)
        self._warn_of_jump(on_nodes)
        return means

    def _acts_point_by_point(self, values: Values) -> bool:
        return acts_point_by_point(self._function, values, whole_coordinates(self._grid))

    def _warn_of_jump(self, on_nodes: Array) -> None:
        """Where it is smooth, values on the nodes are as good as those at the midpoints."""
        on_nodes = np.broadcast_to(on_nodes, self._grid.shape)
        largest_change = np.abs(on_nodes.take(self._ends) - on_nodes.take(self._starts)).max()
        if largest_change > _SHARE_OF_A_JUMP * np.ptp(on_nodes) and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._function.label} reads the whole grid, as x.mean() does, so it is known "
                "only on the nodes, and its jump is placed only to within a cell. Write it with "
                "the coordinates and numbers alone."
            )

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

    def _from_nodes(self, result: Array, values: Values) -> Array:
        """Return the values on the edges for a result that is a number or an array on the nodes."""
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


def acts_point_by_point(function: UserFunction, values: Arguments, arrays: Arguments) -> bool:
    """Whether a function gives on two opposite corners of whole `arrays` what it gives on all.

    The corners differ from the whole in their means, ends, spacings and shapes. A function that
    fails on the whole passes, since it may be defined between the nodes, but not on the boundary.
    """
    shape = np.broadcast(*arrays.values()).shape
    lower = tuple(slice(0, length // 2, 2) for length in shape)
    upper = tuple(slice(-(length // 2), None, 2) for length in shape)

    whole = function.attempt({**values, **arrays})
    if whole is None or whole.shape not in ((), shape):
        return True
    for block in (lower, upper):
        points = {name: np.asarray(array)[block].flatten() for name, array in arrays.items()}
        expected = np.broadcast_to(whole, shape)[block].ravel()
        if not agree(function.attempt({**values, **points}), expected):
            return False
    return True


def warn_if_not_pointwise(grid: Grid, field: Field, arguments: Arguments) -> None:
    """Warn if a function on a side, or one of u on the edges, needs more of the grid than it gets.

    `arguments` are those of a plain call; for a function of u, on the nodes.
    """
    function = field.function
    whole = whole_coordinates(grid)
    if "u" in field.names:
        if not acts_point_by_point(function, arguments, {**whole, "u": arguments["u"]}):
            warn(
                f"{function.label} asks for u, so it gets only the midpoints between the nodes. "
                "But it does not act point by point: write x.mean() and the like as numbers."
            )
    # A function of the other coordinates finds all their values on the side.
    elif field.side and COORDINATES[field.axis] in field.names:
        on_side = function.attempt(arguments)
        on_grid = function.attempt({**arguments, **whole})
        if on_side is None or on_grid is None or on_grid.shape not in ((), grid.shape):
            return
        expected = np.broadcast_to(on_grid, grid.shape).take(side_nodes(grid, field.side))
        if on_side.shape != grid.shape and not agree(on_side, expected):
            warn(
                f"{function.label} gets only the nodes of its side, but gives other values there "
                "than on the whole grid: write x.max() and the like as numbers."
            )


def mean_of_ends(field: Field, on_nodes: Array, starts: Array, ends: Array) -> Array:
    """Return the values on the edges for an array on the nodes, each of which owns half an edge."""
    at_start = on_nodes.take(starts)
    at_end = on_nodes.take(ends)
    if field.is_diffusivity:
        # The two halves conduct in series, so their resistances add.
        return 2 / (1 / at_start + 1 / at_end)
    return (at_start + at_end) / 2
