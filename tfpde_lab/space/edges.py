"""The diffusivity and the velocity on the edges between neighbouring nodes."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..problem.fast.structure import is_continuous, separate
from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES, Grid
from ..support.checks import frozen
from ..support.errors import DomainError
from ..support.types import Array
from .fields import (
    START,
    AffineDecomposition,
    Coefficients,
    DiscreteField,
    Given,
    location,
    node_coordinates,
    profiles_of,
    wrong_shape,
)
from .jumps import Guide, Strands, strands


def on_edges(grid: Grid, field: Field, starts: Array, ends: Array) -> DiscreteField:
    """Return `field` on the edges from the nodes `starts` to `ends`, which may be the same."""
    if callable(field.value):
        return EdgeFunction(grid, field, starts, ends)
    if np.ndim(field.value):
        return Given(_between(field, field.value, starts, ends))
    return Given(np.full(starts.size, field.value))


def _in_series(field: Field) -> bool:
    """Conductances, which are positive, follow each other as resistances. Velocities do not."""
    return bool(field.minimum > 0)


def _between(field: Field, nodal: Array, starts: Array, ends: Array) -> Array:
    """Each node owns half of the edge."""
    first, last = nodal.ravel()[starts], nodal.ravel()[ends]
    return 2 / (1 / first + 1 / last) if _in_series(field) else (first + last) / 2


class EdgeFunction(DiscreteField):
    """A function's value at each edge's midpoint, or its mean where it jumps; see `jumps`."""

    def __init__(self, grid: Grid, field: Field, starts: Array, ends: Array) -> None:
        super().__init__(starts.size, field.names)
        self._grid, self._field, self._starts, self._ends = grid, field, starts, ends
        self._axes = [k for k, name in enumerate(COORDINATES) if name in field.names]
        expression = field.value.expression()
        known = expression is not None and not getattr(expression, "extent", True)
        self._smooth = known and is_continuous(expression)
        self._terms = (
            separate(expression) if known and (self.names or self.depends_on_time) else None
        )

    def _evaluate(self, values: Values, times: Array) -> Array:
        return _at_each(self._at, self.depends_on_time, values, times)

    def _at(self, values: Values) -> Array:
        if self._axes:
            function = partial(self.on_points, values)
            return (self._fixed_strands or self._strands(function)).mean(function)
        result = self._field.value(values)
        if result.size > 1 and result.shape != self._grid.shape:
            raise wrong_shape(self._field.value, result, self._grid.shape)
        self._check(result.ravel(), values, partial(node_coordinates, self._grid))
        if result.size > 1:
            return _between(self._field, result, self._starts, self._ends)
        return np.full(self.size, result.item())

    def _strands(self, guide: Guide) -> Strands:
        axis, span = self._field.axis, np.zeros((self._grid.ndim, self.size))
        first, last = (node_coordinates(self._grid, n)[axis] for n in (self._starts, self._ends))
        span[axis] = last - first
        jumpy = [] if self._smooth else self._axes
        along = axis if axis in jumpy and _in_series(self._field) else None
        across = [k for k in jumpy if k != axis]
        return strands(self._grid, self._starts, span, across, along, guide)

    @cached_property
    def _fixed_strands(self) -> Strands | None:
        """The strands, if no time or parameter can move the jumps: those of the profiles."""
        if self._terms is None:
            return None
        # Unequal weights, so that no two jumps cancel.
        weights, scales = np.sqrt(np.arange(2, 2 + len(self._terms))), np.zeros(len(self._terms))

        def guide(points: Array) -> Array:
            profiles = np.nan_to_num(self._profiles(points), posinf=0, neginf=0)
            scales[scales == 0] = np.abs(profiles).max(axis=1)[scales == 0]
            return (
                np.divide(weights, scales, out=np.zeros_like(scales), where=scales > 0) @ profiles
            )

        return self._strands(guide)

    def _profiles(self, points: Array) -> Array:
        assert self._terms is not None
        return profiles_of(
            self._terms, dict(zip(COORDINATES, points, strict=False)), points[0].shape
        )

    def _factor(self) -> AffineDecomposition | None:
        """Strands side by side add up, so only the edges with pieces in series are not linear."""
        if self._terms is None or (cut := self._fixed_strands) is None:
            return None
        profiles = self._profiles(np.hstack([cut.points, cut.inside]))
        if not np.isfinite(profiles).all():
            return None
        terms = [a for a, _ in self._terms]
        coefficients: DiscreteField = Coefficients(self, terms, profiles, self._field.minimum)
        means = np.array(
            [np.bincount(cut.edges, cut.shares * p[: len(cut.edges)]) for p in profiles]
        )
        if not (crossed := np.unique(cut.edges[cut.broken])).size:
            return AffineDecomposition(coefficients, means)
        means[:, crossed] = 0
        own = sparse.eye_array(self.size, format="csr")[crossed]
        cut = cut.only(crossed)
        on_cut = self._profiles(np.hstack([cut.points, cut.inside]))
        coefficients = _WithCrossed(coefficients, self, cut, on_cut)
        return AffineDecomposition(
            coefficients, sparse.vstack([sparse.csr_array(means), own], format="csr")
        )

    def on_points(self, values: Values, points: Array) -> Array:
        """Return the function, checked, at points of shape (ndim, m)."""
        flat = dict(zip(COORDINATES, frozen(points.view()), strict=False))
        result = self._field.value({**values, **flat})
        if result.size != 1 and result.shape != points[0].shape:
            raise wrong_shape(self._field.value, result, points[0].shape)
        result = np.broadcast_to(result.ravel(), points[0].shape)
        self._check(result, values, lambda site: points[:, site])
        return result

    def _check(self, result: Array, values: Values, point: Callable[[Any], Any]) -> None:
        if not (allowed := (result >= self._field.minimum) & np.isfinite(result)).all():
            site = allowed.argmin()
            raise DomainError(
                f"{self._field.value.label} must be {'positive and ' * _in_series(self._field)}"
                f"finite, with no NaN, but is {result[site]:g} at "
                f"{location(point(site), self, values, values['t'])}."
            )


class _WithCrossed(DiscreteField):
    """The coefficients of a field's profiles, then its values on the edges that cross a jump."""

    def __init__(
        self, linear: DiscreteField, whole: EdgeFunction, cut: Strands, profiles: Array
    ) -> None:
        self._shares = sparse.csr_array((cut.shares, (cut.edges, np.arange(len(cut.edges)))))
        super().__init__(linear.size + self._shares.shape[0], linear.arguments)
        self._linear, self._whole, self._cut, self._on_cut = linear, whole, cut, profiles

    def for_cases(self, values: Mapping[str, Any], times: Array) -> Array:
        def crossed(coefficients: Array) -> Array:
            """`Strands.mean`, for each column."""
            cut = self._cut
            middles, pieces = np.split(self._on_cut.T @ coefficients, [len(cut.edges)])
            resistances = cut.lengths[..., None] / pieces.reshape(*cut.lengths.shape, -1)
            middles[cut.broken] = 1 / resistances.sum(axis=1)
            return np.vstack([coefficients, self._shares @ middles])

        return np.array([crossed(row) for row in self._linear.for_cases(values, times)])

    def _evaluate(self, values: Values, times: Array) -> Array:
        def crossed(values: Values) -> Array:
            return self._cut.mean(partial(self._whole.on_points, values))

        return np.hstack(
            [self._linear(values, times), _at_each(crossed, self.depends_on_time, values, times)]
        )


def _at_each(at: Callable[[Values], Array], timed: bool, values: Values, times: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([at({**values, "t": t}) for t in (times if timed else START).tolist()])
