"""A lower limit on how strongly the operator damps an error, without assembling it.

The lowest eigenvalue is computed once, for a reference operator Ā. If each affine coefficient of
A is at least α times that of Ā, then A ≥ α Ā − π in the sense of quadratic forms. This is the
"min-θ" approach of reduced basis methods. The penalty π is what terms that are not positive
semidefinite, such as a flow, can take away.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...evolution.system import System
from ...models.full import FullModel
from ...problem.fields import Values
from ...problem.mass import ConsistentMass
from ...space.operators import SparseOperator
from ...space.terms import AVERAGE, FaceTerm, Stiffness
from ...support.shortcuts import Cache
from ...support.types import Array

# A reference serves operators whose coefficients, relative to its own, spread by this ratio.
_WIDEST_SPREAD = 1000.0
# Ratios of coefficients that differ by this share are the same but for rounding.
_ROUNDING = 1e-14
# An eigenvalue comes from an iteration, so it is lowered by this share to be safe.
_EIGENVALUE_MARGIN = 1e-5
# This many random test vectors give a norm to about 15 %.
_SKETCH_SIZE = 32
# For how many groups of terms the lowest eigenvalue is kept.
_KEPT_GROUPS = 16


class Coercivity(NamedTuple):
    """What is known of B, the symmetric part of A + g′ + `shift`."""

    #: (e, B e) ≥ constant · ‖e‖², and the constant is positive.
    constant: float
    #: What must be added to make it so, and is subtracted again in the error's equation.
    shift: float
    #: B is at least this multiple of the reference's `energy`.
    multiple: float


class ReferenceOperator:
    """The operator Ā at fixed `values`.

    Attributes
    ----------
    energy : ConsistentMass
        The inner product of its symmetric part, shifted to be safely positive.
    """

    def __init__(self, fom: FullModel, values: Values) -> None:
        space = fom.space
        self._space = space
        self._t_final = fom.t_final
        self._slow_rate = _slow_rate(fom.system(values, quiet=True), fom.t_final)
        self._by_term = self._coefficients(values, np.array([fom.t_final]))
        self._own = np.concatenate(self._by_term, axis=None)
        self._is_semidefinite = np.concatenate(
            list(map(_is_semidefinite, space.stiffness, self._by_term))
        )
        operator = space.operator(values, fom.t_final)
        self._lowest = self._lowest_eigenvalue(operator)
        self._constant = max(self._lowest, self._slow_rate)
        matrix = sparse.csr_array(operator.shifted(self._constant - self._lowest))
        self.energy = ConsistentMass((matrix + matrix.T) / 2)
        self._lowest_by_group: Cache[float] = Cache(_KEPT_GROUPS)

    @cached_property
    def sketch(self) -> Array:
        """Random columns W for which ‖ρ W‖ is near the norm of ρ that is dual to `energy`."""
        normal = np.random.default_rng(0).standard_normal((_SKETCH_SIZE, self._space.size))
        return np.ascontiguousarray(self.energy.from_euclidean(normal).T) / np.sqrt(_SKETCH_SIZE)

    def coercivity(self, system: System, times: Array, slope: float) -> Coercivity | None:
        """Return what holds for A + `slope` at all `times`, or None if A is too unlike Ā."""
        by_term = self._coefficients(system.values, times)
        length = max(map(len, by_term))
        coefficients = np.hstack([rows.repeat(length // len(rows), axis=0) for rows in by_term])
        is_absent = self._own == 0
        if is_absent.all() or coefficients[:, is_absent].any():
            return None
        ratios = coefficients / np.where(is_absent, np.nan, self._own)
        alpha = np.nanmin(ratios)
        if np.nanmax(ratios) >= _WIDEST_SPREAD * alpha:
            return None

        penalty = self._penalty(ratios, alpha, ~(self._is_semidefinite | is_absent))
        slow_rate = _slow_rate(system, self._t_final)
        lowest = alpha * self._lowest + slope
        if penalty > max(lowest, slow_rate) / 2:
            return None
        lowest -= penalty
        constant = max(lowest, slow_rate)
        return Coercivity(constant, constant - lowest, min(alpha, constant / self._constant))

    def _penalty(self, ratios: Array, alpha: float, is_indefinite: Array) -> float:
        """Return π, which is the most that A − α Ā can be negative.

        Terms that scale alike are taken together, since their sum is often semidefinite.
        """
        penalty = np.zeros(len(ratios))
        while is_indefinite.any():
            ratio = ratios[:, [is_indefinite.argmax()]]
            group = np.all(np.isclose(ratios, ratio, rtol=_ROUNDING, atol=0), axis=0)
            if ratio.max() > alpha * (1 + _ROUNDING):
                penalty -= (ratio.ravel() - alpha) * min(self._lowest_of_group(group), 0.0)
            is_indefinite = is_indefinite & ~group
        return penalty.max()

    def _lowest_of_group(self, group: Array) -> float:
        """Return the lowest eigenvalue of the part of Ā whose coefficients are in `group`."""

        def compute() -> float:
            ends = np.cumsum([rows.size for rows in self._by_term])
            by_term = np.split(self._own * group, ends)
            pairs = zip(self._space.stiffness, by_term, strict=False)
            fields = [term.field.affine.expand(row) for term, row in pairs]
            return self._lowest_eigenvalue(self._space.assemble(fields))

        return self._lowest_by_group.get(group.tobytes(), compute)

    def _coefficients(self, values: Values, times: Array) -> list[Array]:
        return [term.field.affine.coefficients(values, times) for term in self._space.stiffness]

    def _lowest_eigenvalue(self, operator: SparseOperator) -> float:
        lowest = operator.least_rayleigh_quotient(np.zeros(self._space.size), self._slow_rate)
        return lowest - _EIGENVALUE_MARGIN * (abs(lowest) + self._slow_rate)


def _slow_rate(system: System, t_final: float) -> float:
    """Return a rate of growth or decay that changes u only mildly until `t_final`."""
    return system.kernel.symbol(np.array([1 / t_final], complex)).item().real / 2


def _is_semidefinite(term: Stiffness, coefficients: Array) -> Array:
    """Which profiles, times their `coefficients`, give a semidefinite matrix by construction."""
    if not isinstance(term, FaceTerm) or term.faces.stencil == AVERAGE:
        return np.zeros(coefficients.size, bool)
    conductances = sparse.csr_array(term.field.affine.profiles) * term.faces.weights.ravel()
    is_negative = sparse.csr_array(conductances * coefficients.T) < 0
    return is_negative.sum(axis=1) == 0
