"""The problem's fields, evaluated on sets of sites: nodes, sides or a few chosen points."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..problem.fast.expression import evaluate
from ..problem.fast.structure import separate
from ..problem.fields import Field, Values
from ..problem.functions import UserFunction
from ..problem.grid import COORDINATES, Grid
from ..support.checks import frozen
from ..support.errors import DomainError
from ..support.shortcuts import Cache
from ..support.types import Array

START = frozen(np.zeros(1))
# A block of a timed field is kept only if it has fewer numbers than this: 2 MB.
_MOST_KEPT = 2**18
# This many products of coefficients cost nothing, even on a side that has fewer sites.
_FEW_PAIRS = 256


class AffineDecomposition(NamedTuple):
    """A field that is ``coefficients(values, times) @ profiles`` by construction, at all values.

    `profiles` is dense or sparse, of shape (q, size). It is None where nothing is known, and the
    coefficients are then the field itself. Either way they raise what the field would.
    """

    coefficients: "DiscreteField"
    profiles: Any

    def expand(self, rows: Array) -> Array:
        """Return the field for rows of coefficients."""
        return rows if self.profiles is None else rows @ self.profiles


class DiscreteField:
    """A field on `size` sites that depends on the parameters in `names`, and on t if `depends_on_time`.

    Results are kept for as long as those arguments stay the same.
    """

    def __init__(self, size: int, arguments: frozenset[str] = frozenset()) -> None:
        self.size, self.arguments = size, arguments
        self.names = sorted(arguments - {"t", *COORDINATES})
        self.depends_on_time = "t" in arguments
        self._cache: Cache = Cache(12 if self.depends_on_time else 2)

    def __call__(self, values: Values, times: Array = START) -> Array:
        """Return shape (len(times), size) if `depends_on_time`, else (1, size). Read-only."""
        if self.depends_on_time and len(times) * self.size > _MOST_KEPT:
            return self._evaluate(values, times)
        key = (*[values[name] for name in self.names], self.depends_on_time and times.tobytes())
        return self._cache.get(key, lambda: frozen(self._evaluate(values, times)))

    def subset(self, sites: Array) -> "DiscreteField":
        """Return the field on `sites`: evaluated there alone, where that is the same."""
        return Picked(self, sites)

    def for_cases(self, values: Mapping[str, Any], times: Array) -> Array:
        """Return shape (len(times) or 1, size, k or 1), for `values` that may have shape (k,).

        NaN stands where only a call for that case alone can tell.
        """
        if any(np.ndim(values[name]) for name in self.names):
            return np.full((1, self.size, 1), np.nan)
        return self(values, times)[..., None]

    @cached_property
    def affine(self) -> AffineDecomposition:
        """The field as a few profiles, so that a new time or parameter need not visit each site."""
        if not self.names and not self.depends_on_time:
            return AffineDecomposition(Given(np.ones(1)), self({}))
        return self._factor() or AffineDecomposition(self, None)

    @cached_property
    def cover(self) -> tuple[float, float]:
        """The least sum of the profiles, or 0 if one is negative; and the largest sum of sizes."""
        sizes = abs(profiles := self.affine.profiles).sum(axis=0)
        return sizes.min() * (profiles.min() >= 0), sizes.max()

    def _factor(self) -> AffineDecomposition | None:
        return None

    def _evaluate(self, values: Values, times: Array) -> Array:
        raise NotImplementedError


class Given(DiscreteField):
    """A field given as numbers."""

    def __init__(self, numbers: Array) -> None:
        super().__init__(numbers.size)
        self.numbers = numbers.reshape(1, -1)

    def __call__(self, values: Values, times: Array = START) -> Array:
        return self.numbers

    def subset(self, sites: Array) -> DiscreteField:
        return Given(self.numbers[0, sites])


class Picked(DiscreteField):
    """Some sites of a field that is evaluated as a whole."""

    def __init__(self, whole: DiscreteField, sites: Array) -> None:
        super().__init__(len(sites), whole.arguments)
        self._whole, self._sites = whole, sites

    def _evaluate(self, values: Values, times: Array) -> Array:
        return self._whole(values, times)[:, self._sites]

    def for_cases(self, values: Mapping[str, Any], times: Array) -> Array:
        return self._whole.for_cases(values, times)[:, self._sites]

    def _factor(self) -> AffineDecomposition | None:
        coefficients, profiles = self._whole.affine
        if profiles is None:
            return None
        profiles = sparse.csr_array(profiles[:, self._sites])
        used = np.flatnonzero(abs(profiles).sum(axis=1))
        return AffineDecomposition(Picked(coefficients, used), profiles[used].toarray())


class Product(DiscreteField):
    """The product of two fields on the same sites; or, if `outer`, of each pair of sites."""

    def __init__(self, left: DiscreteField, right: DiscreteField, outer: bool = False) -> None:
        super().__init__(left.size * (right.size if outer else 1), left.arguments | right.arguments)
        self._left, self._right, self._outer = left, right, outer

    def _evaluate(self, values: Values, times: Array) -> Array:
        left, right = self._left(values, times), self._right(values, times)
        if not self._outer:
            return left * right
        return (left[:, :, None] * right[:, None]).reshape(max(len(left), len(right)), self.size)

    def for_cases(self, values: Mapping[str, Any], times: Array) -> Array:
        left, right = self._left.for_cases(values, times), self._right.for_cases(values, times)
        product = left[:, :, None] * right[:, None] if self._outer else left * right
        return product.reshape(len(product), self.size, product.shape[-1])

    def _factor(self) -> AffineDecomposition | None:
        (a, p), (b, q) = self._left.affine, self._right.affine
        if p is None or q is None or a.size * b.size > max(self.size, _FEW_PAIRS):
            return None
        return AffineDecomposition(
            Product(a, b, outer=True), (p[:, None] * q).reshape(-1, self.size)
        )


class Coefficients(DiscreteField):
    """The a of `structure.separate` for the field `whole`, whose profiles φ are rows."""

    def __init__(
        self, whole: DiscreteField, terms: Sequence[Any], profiles: Array, least: float
    ) -> None:
        super().__init__(len(terms), whole.arguments - {*COORDINATES})
        self._whole, self._terms, self._least = whole, terms, least
        self._follows_signs = profiles.min() >= 0 and profiles.sum(axis=0).min() >= least

    def _evaluate(self, values: Values, times: Array) -> Array:
        rows = np.empty((len(times) if self.depends_on_time else 1, self.size))
        with np.errstate(all="ignore"):
            for k, term in enumerate(self._terms):
                rows[:, k] = evaluate(term, {**values, "t": times})
        finite = np.isfinite(rows).all()
        if not finite or not (self._least == -np.inf or (self._follows_signs and rows.min() > 0)):
            self._whole(values, times)  # Raises, with the place, if the field is not allowed.
        if not finite:
            raise DomainError(f"A field is not finite at {location([], self, values)}.")
        return rows

    def for_cases(self, values: Mapping[str, Any], times: Array) -> Array:
        with np.errstate(all="ignore"):
            terms = [evaluate(term, {**values, "t": times[:, None]}) for term in self._terms]
        rows = np.stack(np.broadcast_arrays(np.empty((1, 1)), *terms)[1:], axis=1, dtype=float)
        if self._least == -np.inf:
            return rows
        return np.where(self._follows_signs & (rows > 0), rows, np.nan)


class Computed(DiscreteField):
    """A user's function on sites.

    Parameters
    ----------
    field : Field
    coordinates : sequence of ndarray
        Where the function is called; they broadcast against each other.
    nodes : ndarray
        The flat indices of the sites, in an array of shape `whole`, which it may return too.
    crop : tuple of slice
        The part of the function's result that is the sites.
    """

    def __init__(
        self,
        field: Field,
        coordinates: Sequence[Array],
        nodes: Array,
        whole: tuple[int, ...],
        crop: tuple[slice, ...] = (),
    ) -> None:
        super().__init__(nodes.size, field.names)
        self._field, self._nodes, self._whole, self._crop = field, nodes.ravel(), whole, crop
        self._function: UserFunction = field.value
        self._shape = np.broadcast_shapes(*[c.shape for c in coordinates]) or nodes.shape
        self._open = {n: frozen(c) for n, c in zip(COORDINATES, coordinates, strict=False)}
        self._mesh = {name: np.broadcast_to(c, self._shape) for name, c in self._open.items()}

    def subset(self, sites: Array) -> DiscreteField:
        alone = Computed(self._field, self._points(sites), self._nodes[sites], self._whole)
        return _Part(self._function, alone, Picked(self, sites))

    def _points(self, sites: Any) -> list[Array]:
        return [coordinate[self._crop].flat[sites] for coordinate in self._mesh.values()]

    def _fits(self, extent: tuple[int, ...] | None) -> bool:
        """Whether the function is elementwise, with constants that line up with the sites."""
        return extent is not None and extent in ((), self._shape)

    def _evaluate(self, values: Values, times: Array) -> Array:
        times = times if self.depends_on_time else START
        with np.errstate(all="ignore"):
            if len(times) > 1 and self._fits(self._function.extent(values)):
                column = frozen(times.reshape(-1, *[1] * len(self._shape)))
                result = self._function({**values, **self._open, "t": column})
                if result.shape != (shape := (len(times), *self._shape)):
                    result = np.broadcast_to(result, shape).copy()
                rows = result[(slice(None), *self._crop)].reshape(len(times), -1)
            else:
                rows = np.array([self._plainly(values, t) for t in times.tolist()])
        if not np.isfinite(rows).all() or rows.min() < self._field.minimum:
            row, site = np.argwhere(~np.isfinite(rows) | (rows < self._field.minimum))[0]
            place = location(self._points(site), self, values, times[row])
            wanted = "not negative" if np.isfinite(rows[row, site]) else "finite, with no NaN"
            raise DomainError(
                f"{self._function.label} returned {rows[row, site]:g} at {place}. "
                f"Its values must be {wanted}."
            )
        return rows

    def _plainly(self, values: Values, t: float) -> Array:
        """The call that defines the field: one time, and whole coordinate arrays."""
        result = self._function({**values, **self._mesh, "t": t})
        if result.shape == self._shape:
            return result[self._crop].ravel()
        if result.size == 1:
            return np.full(self.size, result.item())
        if result.shape == self._whole:
            return result.ravel()[self._nodes]
        raise wrong_shape(self._function, result, self._shape)

    def _factor(self) -> AffineDecomposition | None:
        expression = self._function.expression()
        if expression is None or not self._fits(getattr(expression, "extent", None)):
            return None
        if (terms := separate(expression)) is None:
            return None
        profiles = profiles_of(terms, self._open, self._shape)[(slice(None), *self._crop)]
        profiles = profiles.reshape(len(terms), -1)
        if not np.isfinite(profiles).all():
            return None
        coefficients = Coefficients(self, [a for a, _ in terms], profiles, self._field.minimum)
        return AffineDecomposition(coefficients, profiles)


class _Part(DiscreteField):
    """A function on a few sites: called on those `alone` if it is elementwise, else `picked`."""

    def __init__(self, function: UserFunction, alone: DiscreteField, picked: DiscreteField) -> None:
        super().__init__(alone.size, alone.arguments)
        self._function, self._alone, self._picked = function, alone, picked

    def __call__(self, values: Values, times: Array = START) -> Array:
        return (self._alone if self._function.extent(values) == () else self._picked)(values, times)


GivenField = Given


def profiles_of(terms: Sequence[Any], coordinates: dict[str, Any], shape: tuple[int, ...]) -> Array:
    """Return the φ of `structure.separate` at the coordinates, shape (len(terms), *shape)."""
    with np.errstate(all="ignore"):
        return np.array([np.broadcast_to(evaluate(p, coordinates), shape) for _, p in terms], float)


def on_nodes(grid: Grid, field: Field, crop: tuple[slice, ...] = ()) -> DiscreteField:
    """Return `field` on the block `crop` of the grid's nodes."""
    if not callable(field.value):
        return Given(np.broadcast_to(field.value, grid.shape)[crop])
    nodes = np.arange(grid.size).reshape(grid.shape)[crop]
    return Computed(field, np.ix_(*grid.axes), nodes, grid.shape, crop)


def on_side(grid: Grid, field: Field, crop: tuple[slice, ...] = ()) -> DiscreteField:
    """Return a field of a side's condition, on the block `crop` of the side's nodes."""
    nodes, value = side_nodes(grid, field.side), field.value
    if callable(value):
        return Computed(field, node_coordinates(grid, nodes), nodes[crop], grid.shape, crop)
    on_grid = np.shape(value) == grid.shape
    return Given((value.ravel()[nodes] if on_grid else np.broadcast_to(value, nodes.shape))[crop])


def side_nodes(grid: Grid, side: str) -> Array:
    """Return the flat indices of a side's nodes, shaped like the side; (1,) in 1D."""
    nodes = np.arange(grid.size).reshape(grid.shape)
    return np.atleast_1d(nodes.take(0 if side[1] == "-" else -1, COORDINATES.index(side[0])))


def node_coordinates(grid: Grid, nodes: Any) -> list[Array]:
    """Return the coordinates of the nodes with the given flat indices."""
    indices = np.unravel_index(nodes, grid.shape)
    return [axis[index] for axis, index in zip(grid.axes, indices, strict=True)]


def location(point: Sequence[Any], sampler: DiscreteField, values: Values, t: Any = None) -> str:
    """Return a point and the arguments that a field was evaluated with, for a message."""
    pairs = [*zip(COORDINATES, point, strict=False), *((n, values[n]) for n in sampler.names)]
    pairs += [("t", t)] * (sampler.depends_on_time and t is not None)
    return ", ".join(f"{name} = {value:g}" for name, value in pairs) or "an unknown"


def wrong_shape(function: UserFunction, result: Array, expected: tuple[int, ...]) -> ValueError:
    """Return the error for a function whose result fits neither its sites nor the grid."""
    return ValueError(
        f"{function.label} returned shape {result.shape}, but must return a number or an array "
        f"shaped like the arrays that it receives, here {expected}."
    )
