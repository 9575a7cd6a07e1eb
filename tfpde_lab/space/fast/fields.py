"""What a trace gains for a field on nodes, and for products and subsets of fields.

A trace is evaluated for many times at once, and on a subset at those sites alone.
A separable one has an affine decomposition, Σ_k a_k(t, parameters) φ_k(x), whose coefficients a_k
cost next to nothing, even for many cases at once. Products and subsets of such fields have one
too.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ...problem.fast.expression import Expression, Traced, constants_shape, evaluate
from ...problem.fast.structure import SeparatedTerm, separate
from ...problem.fields import Arguments, Values
from ...problem.grid import COORDINATES
from ...support.errors import DomainError
from ...support.shortcuts import Cache
from ...support.types import Array
from ..fields import AffineDecomposition, DiscreteField, FunctionField, ProductField, SubsetField

# This many products of coefficients cost nothing, even on a side that has fewer sites.
_FEW_PAIRS = 256
# Enough for the values that a fit tries in turn.
_KEPT_TRACES = 9


class TracedFunctionField(FunctionField):
    """A `FunctionField` that reads the trace of its function, if there is one."""

    def subset(self, sites: Array) -> DiscreteField:
        coordinates = dict(zip(COORDINATES, self._coordinates_of(sites), strict=False))
        return _TracedSubset(self, sites, coordinates)

    def formula(self, values: Values) -> Traced | None:
        """Return the function's trace, or None if it has none."""
        if self._trace is not None:
            return self._trace
        # One that needs its parameters as numbers, as for math.exp, may be elementwise in the rest.
        key = tuple(values[name] for name in self.names)
        return self._traces_at_values.get(key, partial(self._function.trace, values))

    @cached_property
    def _trace(self) -> Traced | None:
        return self._function.trace()

    @cached_property
    def _traces_at_values(self) -> Cache[Traced]:
        return Cache(_KEPT_TRACES)

    def _call_at_times(self, values: Values, times: Array) -> Array:
        formula = self.formula(values) if times.size > 1 else None
        if formula is None or not self._fits_sites(constants_shape(formula)):
            return super()._call_at_times(values, times)
        # Time is a new first axis, against which the coordinates broadcast.
        unit_lengths = [1 for _ in self._shape]
        t = times.reshape(times.size, *unit_lengths)
        result = evaluate(formula, {**values, **self._coordinates, "t": t})
        return self._on_block(np.broadcast_to(result, (times.size, *self._shape)))

    def _decomposition(self) -> AffineDecomposition | None:
        traced = self._trace
        if not (isinstance(traced, Expression) and self._fits_sites(traced.constants_shape)):
            return None
        terms = separate(traced)
        if terms is None:
            return None
        profiles = self._on_block(profiles_at(terms, self._coordinates, self._shape))
        if not np.isfinite(profiles).all():
            return None
        coefficients = Coefficients(self, terms, profiles, self._field.minimum)
        return AffineDecomposition(coefficients, profiles)

    def _fits_sites(self, shape_of_constants: tuple[int, ...]) -> bool:
        return shape_of_constants in ((), self._shape)

    def _on_block(self, stack: Array) -> Array:
        """Return rows on the sites, for a stack of arrays on all the coordinates."""
        return stack[:, *self._block].astype(float, order="C").reshape(len(stack), self.size)


class BatchableField(DiscreteField):
    """A field that has its own way to be evaluated for many cases at once."""

    def for_cases(self, values: Arguments, times: Array) -> Array:
        """As the function `for_cases`."""
        raise NotImplementedError


class Coefficients(BatchableField):
    """The coefficients a_k(t, parameters) of a separable field.

    Parameters
    ----------
    whole : DiscreteField
        The field itself, which is evaluated only where its values may not be allowed.
    terms : sequence of SeparatedTerm
    profiles : ndarray, shape (len(terms), m)
        The φ_k at every point where the field is sampled.
    minimum : float
        The least value that the field may take.
    """

    def __init__(
        self, whole: DiscreteField, terms: Sequence[SeparatedTerm], profiles: Array, minimum: float
    ) -> None:
        super().__init__(len(terms), whole.arguments.difference(COORDINATES))
        self._whole = whole
        self._expressions = [term.coefficient for term in terms]
        self._allows_any_sign = minimum == -np.inf
        # If so, the field is allowed wherever all its coefficients are positive.
        self._has_positive_profiles = profiles.min() >= 0 and profiles.sum(axis=0).min() >= minimum

    def for_cases(self, values: Arguments, times: Array) -> Array:
        coefficients = self._each_coefficient({**values, "t": times[:, None]})
        shape = np.broadcast_shapes((1, 1), *map(np.shape, coefficients))
        rows = np.stack([np.broadcast_to(a, shape) for a in coefficients], axis=1, dtype=float)
        if self._allows_any_sign:
            return rows
        return np.where(self._has_positive_profiles & (rows > 0), rows, np.nan)

    def _evaluate(self, values: Values, times: Array) -> Array:
        rows = np.empty((times.size, len(self._expressions)))
        for column, coefficient in enumerate(self._each_coefficient({**values, "t": times})):
            rows[:, column] = coefficient
        is_finite = np.isfinite(rows).all()
        has_right_sign = self._allows_any_sign or (self._has_positive_profiles and rows.min() > 0)
        if not (is_finite and has_right_sign):
            self._whole(values, times)  # Raises, with the place, if the field is not allowed.
        if not is_finite:
            raise DomainError(f"A field is not finite at {self._describe_arguments([], values)}.")
        return rows

    def _each_coefficient(self, arguments: Arguments) -> list[Array]:
        with np.errstate(all="ignore"):
            return [evaluate(expression, arguments) for expression in self._expressions]


class AffineProductField(ProductField):
    """A product, which has a term for each pair of its factors' terms."""

    def _decomposition(self) -> AffineDecomposition | None:
        left = self.left.affine
        right = self.right.affine
        if left.profiles is None or right.profiles is None:
            return None
        counts = (left.coefficients.size, right.coefficients.size)
        i, j = np.indices(counts).reshape(2, -1)
        if i.size > max(self.size, _FEW_PAIRS):
            return None
        coefficients = ProductField(left.coefficients.subset(i), right.coefficients.subset(j))
        return AffineDecomposition(coefficients, left.profiles[i] * right.profiles[j])


class AffineSubsetField(SubsetField):
    """A subset, which keeps those terms of the whole whose profiles reach its sites."""

    def _decomposition(self) -> AffineDecomposition | None:
        coefficients, profiles = self.whole.affine
        if profiles is None:
            return None
        on_sites = sparse.csr_array(profiles[:, self.sites])
        used = np.flatnonzero(abs(on_sites).sum(axis=1))
        return AffineDecomposition(coefficients.subset(used), on_sites[used].toarray())


class _TracedSubset(AffineSubsetField):
    """A subset of a function, whose trace is evaluated at the sites' `coordinates` alone."""

    whole: TracedFunctionField

    def __init__(self, whole: TracedFunctionField, sites: Array, coordinates: Arguments) -> None:
        super().__init__(whole, sites)
        self._coordinates = coordinates

    def _evaluate(self, values: Values, times: Array) -> Array:
        formula = self.whole.formula(values)
        if formula is not None and not constants_shape(formula):
            rows = np.empty((times.size, self.size))
            with np.errstate(all="ignore"):
                rows[:] = evaluate(formula, {**values, **self._coordinates, "t": times[:, None]})
            # Otherwise the whole field says where it fails.
            if np.isfinite(rows).all():
                return rows
        return super()._evaluate(values, times)


def for_cases(field: DiscreteField, values: Arguments, times: Array) -> Array:
    """Evaluate a field for k cases at once, where each of `values` is a number or has shape (k,).

    Return shape (len(times) or 1, field.size, k or 1). NaN stands where only a call for that case
    alone can tell.
    """
    if isinstance(field, BatchableField):
        return field.for_cases(values, times)
    if isinstance(field, ProductField):
        return for_cases(field.left, values, times) * for_cases(field.right, values, times)
    if isinstance(field, SubsetField):
        return for_cases(field.whole, values, times)[:, field.sites]
    if any(np.ndim(values[name]) for name in field.names):
        return np.full((1, field.size, 1), np.nan)
    return field(values, times)[..., None]  # type: ignore[arg-type]  # Those that it reads are floats.


def profiles_at(
    terms: Sequence[SeparatedTerm], coordinates: Arguments, shape: tuple[int, ...]
) -> Array:
    """Return the terms' profiles at coordinates of the given shape: shape (len(terms), *shape)."""
    with np.errstate(all="ignore"):
        profiles = [np.broadcast_to(evaluate(term.profile, coordinates), shape) for term in terms]
    return np.array(profiles, dtype=float)
