"""A problem's fields on a set of sites: nodes, edges, a side, or a few chosen ones.

A `DiscreteField` takes parameter values and times to the field's values on its sites. It is given
as numbers, or is a function called on the sites, or a product, or a subset of another. The
functions of `sampling` make them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES, Grid, axis_of, is_upper
from ..support.checks import frozen
from ..support.errors import DomainError
from ..support.shortcuts import Cache
from ..support.summary import assignments
from ..support.types import Array

#: The coordinates of one site.
Point: TypeAlias = Array | Sequence[Array]

#: The times at which to evaluate what does not depend on time.
START = frozen(np.zeros(1))
# Values at several times are kept only if they are at most this many numbers: 2 MB.
_MOST_KEPT_NUMBERS = 2**18
# A solve asks for its times in blocks, and the next solve for the same blocks again.
_KEPT_BLOCKS = 12
# A fit's finite differences return to the values that they started from.
_KEPT_STEADY_RESULTS = 2


class AffineDecomposition(NamedTuple):
    """A field as ``coefficients(values, times) @ profiles``, exactly and at all values.

    `profiles` is dense or sparse, of shape (q, size). It is None where no decomposition is known,
    and the coefficients are then the field itself. Either way they raise what the field would.
    """

    coefficients: "DiscreteField"
    profiles: Any

    def expand(self, rows: Array) -> Array:
        """Return the field for rows of coefficients."""
        return rows if self.profiles is None else rows @ self.profiles


class DiscreteField:
    """A field on `size` sites. Results are kept for as long as its arguments stay the same.

    Attributes
    ----------
    size : int
    arguments : frozenset of str
        All that it asks for.
    names : list of str
        The parameters among those.
    depends_on_time : bool
    """

    def __init__(self, size: int, arguments: frozenset[str] = frozenset()) -> None:
        self.size = size
        self.arguments = arguments
        self.names = sorted(arguments - {"t", *COORDINATES})
        self.depends_on_time = "t" in arguments
        capacity = _KEPT_BLOCKS if self.depends_on_time else _KEPT_STEADY_RESULTS
        self._results: Cache[Array] = Cache(capacity)

    def __call__(self, values: Values, times: Array = START) -> Array:
        """Return shape (len(times), size) if `depends_on_time`, else (1, size). Read-only."""
        if not self.depends_on_time:
            times = START
        elif times.size * self.size > _MOST_KEPT_NUMBERS:
            return self._evaluate(values, times)
        key = (*[values[name] for name in self.names], times.tobytes())
        return self._results.get(key, lambda: frozen(self._evaluate(values, times)))

    def subset(self, sites: Array) -> "DiscreteField":
        """Return the field on some of its sites."""
        return SubsetField(self, sites)

    @cached_property
    def affine(self) -> AffineDecomposition:
        """The field as a few profiles, so that a new time or parameter need not visit each site."""
        if self.names or self.depends_on_time:
            return self._decomposition() or AffineDecomposition(self, None)
        return AffineDecomposition(_ONE, self({}))

    def _evaluate(self, values: Values, times: Array) -> Array:
        raise NotImplementedError

    def _decomposition(self) -> AffineDecomposition | None:
        """The profiles of a field that varies. Only the shortcuts know any."""
        return None

    def _describe_arguments(self, point: Point, values: Values) -> str:
        """Return where the field was evaluated, for a message. `values` may hold t."""
        arguments: dict = dict(zip(COORDINATES, point, strict=False))
        for name in self.names:
            arguments[name] = values[name]
        if self.depends_on_time and "t" in values:
            arguments["t"] = values["t"]
        return assignments(arguments) or "an unknown"


class GivenField(DiscreteField):
    """A field given as numbers."""

    def __init__(self, numbers: Array) -> None:
        super().__init__(numbers.size)
        self.numbers = numbers.reshape(1, numbers.size)

    def __call__(self, values: Values, times: Array = START) -> Array:
        return self.numbers

    def subset(self, sites: Array) -> DiscreteField:
        return GivenField(self.numbers[0, sites])


_ONE = GivenField(frozen(np.ones(1)))


class FunctionField(DiscreteField):
    """A user's function on nodes or unknowns.

    Parameters
    ----------
    field : Field
    coordinates : sequence of ndarray
        Where the function is called: an array for each axis. They broadcast against each other.
    nodes : ndarray of int
        The flat indices of the sites in the whole grid.
    grid_shape : tuple of int
        A function may also return an array on the whole grid, wherever it is called.
    block : tuple of slice, optional
        The part of the coordinates that is the sites; by default all.
    """

    def __init__(
        self,
        field: Field,
        coordinates: Sequence[Array],
        nodes: Array,
        grid_shape: tuple[int, ...],
        block: tuple[slice, ...] = (),
    ) -> None:
        super().__init__(nodes.size, field.names)
        self._field = field
        self._function = field.function
        self._nodes = nodes.ravel()
        self._grid_shape = grid_shape
        self._block = block
        self._shape = np.broadcast(*coordinates).shape or nodes.shape
        # Read-only, so that a function cannot spoil them.
        self._coordinates = dict(zip(COORDINATES, map(frozen, coordinates), strict=False))
        self._mesh = {
            name: np.broadcast_to(x, self._shape) for name, x in self._coordinates.items()
        }

    def _evaluate(self, values: Values, times: Array) -> Array:
        with np.errstate(all="ignore"):
            rows = self._call_at_times(values, times)
        if not np.isfinite(rows).all() or rows.min() < self._field.minimum:
            raise self._not_allowed(rows, values, times)
        return rows

    def _call_at_times(self, values: Values, times: Array) -> Array:
        return np.array([self._call(values, t) for t in times.tolist()])

    def _call(self, values: Values, t: float) -> Array:
        """The plain call, which defines the field: one time, and whole coordinate arrays."""
        result = self._function({**values, **self._mesh, "t": t})
        if result.shape == self._shape:
            return result[self._block].ravel()
        return self._from_other_shape(result)

    def _from_other_shape(self, result: Array) -> Array:
        if result.size == 1:
            return np.full(self.size, result.item())
        if result.shape == self._grid_shape:
            return result.take(self._nodes)
        raise self._function.wrong_shape(result, self._shape)

    def _coordinates_of(self, sites: Array) -> list[Array]:
        return [coordinate[self._block].flat[sites] for coordinate in self._mesh.values()]

    def _not_allowed(self, rows: Array, values: Values, times: Array) -> DomainError:
        is_finite = np.isfinite(rows)
        row, site = np.argwhere(~is_finite | (rows < self._field.minimum))[0]
        where = self._describe_arguments(self._coordinates_of(site), {**values, "t": times[row]})
        if is_finite[row, site]:
            rule = "Its values must not be negative."
        else:
            rule = "Its values must be finite, with no NaN."
        return DomainError(
            f"{self._function.label} returned {rows[row, site]:g} at {where}. {rule}"
        )


class ProductField(DiscreteField):
    """The product of two fields on the same sites."""

    def __init__(self, left: DiscreteField, right: DiscreteField) -> None:
        super().__init__(left.size, left.arguments | right.arguments)
        self.left = left
        self.right = right

    def _evaluate(self, values: Values, times: Array) -> Array:
        return self.left(values, times) * self.right(values, times)


class SubsetField(DiscreteField):
    """Some sites of a field that is evaluated as a whole."""

    def __init__(self, whole: DiscreteField, sites: Array) -> None:
        super().__init__(len(sites), whole.arguments)
        self.whole = whole
        self.sites = sites

    def _evaluate(self, values: Values, times: Array) -> Array:
        return self.whole(values, times)[:, self.sites]


def whole_coordinates(grid: Grid, side: str = "") -> dict[str, Array]:
    """Return x, y and z as a plain call gives them: read-only, on the whole grid or a side."""
    arrays = _side_coordinates(grid, side) if side else grid.mesh
    return dict(zip(COORDINATES, arrays, strict=False))


def _side_coordinates(grid: Grid, side: str) -> list[Array]:
    return list(map(frozen, node_coordinates(grid, side_nodes(grid, side))))


def side_nodes(grid: Grid, side: str) -> Array:
    """Return the flat indices of a side's nodes, shaped like the side; (1,) in 1D."""
    nodes = np.arange(grid.size).reshape(grid.shape)
    layer = -1 if is_upper(side) else 0
    return np.atleast_1d(nodes.take(layer, axis_of(side)))


def node_coordinates(grid: Grid, nodes: Array | np.intp) -> list[Array]:
    """Return, for each axis, the coordinates of the nodes with the given flat indices."""
    indices = np.unravel_index(nodes, grid.shape)
    return [axis[index] for axis, index in zip(grid.axes, indices, strict=True)]
