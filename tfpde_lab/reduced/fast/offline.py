"""Residual norms of linear problems at a cost that does not depend on the grid.

Where every field is a sum of fixed profiles, the residual is a sum of fixed vectors. Their dual
norms are taken once, for a reference operator, by a QR factorisation: a Gram matrix would lose
every residual below 1e-8 (Buhr, Engwer, Ohlberger and Rave, 2014). The operator at hand is at
least a known multiple of the reference.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...evolution.system import System
from ...models.full import FullModel
from ...problem.fields import Values
from ...problem.mass import ConsistentMass
from ...space.fields import DiscreteField
from ...space.operators import Operator
from ...space.solvers import MOST_FACTORISED
from ...space.terms import AVERAGE, FaceTerm, MatrixTerm, Stiffness
from ...support.errors import DomainError
from ...support.memory import require_memory
from ...support.shortcuts import Cache
from ...support.types import Array
from ..affine import missed, split
from ..bases import Ranges, between
from ..galerkin import Galerkin

#: A linear reaction's value at 0, and its slope.
Line = tuple[Array, Array]
#: Below this many unknowns, residuals of full size are as quick, and their bound is sharper.
FEWEST_UNKNOWNS = 1000
# The most numbers that a set-up may hold: 0.5 GB, and twice that for a moment.
_MOST_NUMBERS = 2**26
# One reference serves two decades of a parameter, and coefficients that spread this far around it.
_WIDEST_CELL, _WIDEST_SPREAD = 100.0, 1000.0
# This many random test vectors give a norm to about 15 %.
_SKETCH = 32


def slow_rate(system: System, horizon: float) -> float:
    """Return a rate of growth or decay that changes u only mildly until `horizon`."""
    return 0.5 * float(system.kernel.symbol(np.array([1 / horizon + 0j]))[0].real)


def lowest_of(operator: Operator, least: Array, rate: float) -> float:
    """Return a lower limit on the energy of least + A, with room for the iteration's error."""
    lowest = operator.least_rayleigh_quotient(least, rate)
    return lowest - 1e-5 * (abs(lowest) + abs(least.min()) + rate)


class Reference:
    """The operator Ā at fixed `values`, and the factors of its symmetric part plus a shift."""

    def __init__(self, fom: FullModel, values: Values) -> None:
        self._space = space = fom.space
        self._rate = slow_rate(fom.system(values, quiet=True), fom.t_final)
        at_end, operator = np.array([fom.t_final]), space.operator(values, fom.t_final)
        self._rows = [t.field.affine.coefficients(values, at_end)[0] for t in space.stiffness]
        self._loose = ~np.concatenate(list(map(_is_definite, space.stiffness, self._rows)))
        self.lowest = lowest_of(operator, np.zeros(space.size), self._rate)
        self.coercivity = max(self.lowest, self._rate)
        matrix = sparse.csr_array(operator.shifted(self.coercivity - self.lowest))  # type: ignore[attr-defined]
        self.energy = ConsistentMass((matrix + matrix.T) / 2)
        self._parts: Cache = Cache(16)

    @cached_property
    def tests(self) -> Array:
        """Random columns W with ‖ρ W‖ near the dual norm of ρ."""
        normal = np.random.default_rng(0).standard_normal((_SKETCH, self._space.size))
        return np.ascontiguousarray(self.energy.from_euclidean(normal).T) / np.sqrt(_SKETCH)

    def compare(self, values: Values, moments: Array) -> tuple[float, float] | None:
        """Return α and π with A ≥ α Ā − π at all `moments`, or None if A is too unlike Ā."""
        rows = [t.field.affine.coefficients(values, moments) for t in self._space.stiffness]
        ours, length = np.concatenate(self._rows), max(map(len, rows))
        theirs = np.hstack([row.repeat(length // len(row), axis=0) for row in rows])
        if not ours.any() or theirs[:, ours == 0].any():
            return None
        ratios = theirs / np.where(ours == 0, np.nan, ours)
        least, penalty = float(np.nanmin(ratios)), np.zeros(length)
        if not np.nanmax(ratios) < _WIDEST_SPREAD * least:
            return None
        # What exceeds α Ā is dropped. A part that is not definite, with all that scales like it,
        # may then have been negative.
        pending = self._loose & (ours != 0)
        while pending.any():
            ratio = ratios[:, pending.argmax(), None]
            group = (np.abs(ratios - ratio) <= 1e-14 * ratio).all(axis=0)
            if ratio.max() > least * (1 + 1e-14):
                penalty -= (ratio[:, 0] - least) * min(self._lowest_of_part(group), 0.0)
            pending &= ~group
        return least, float(penalty.max())

    def _lowest_of_part(self, group: Array) -> float:
        space, masks = self._space, np.split(group, np.cumsum(list(map(len, self._rows)))[:-1])

        def lowest() -> float:
            parts = zip(space.stiffness, self._rows, masks, strict=True)
            rows = [term.field.affine.expand(row * mask) for term, row, mask in parts]
            return lowest_of(space.assemble(rows), np.zeros(space.size), self._rate)

        return self._parts.get(group.tobytes(), lowest)


def _is_definite(term: Stiffness, row: Array) -> Array:
    """Which profiles, times `row`, give a matrix that is not negative, by construction."""
    if not isinstance(term, FaceTerm) or term.faces.stencil == AVERAGE:
        return np.zeros(len(row), bool)
    signed = sparse.csr_array(term.field.affine.profiles) * term.faces.weights.ravel()
    return (sparse.csr_array(signed * row[:, None]) < 0).sum(axis=1) == 0


class ResidualBasis:
    """The vectors that M ρ is a sum of, as rows of a `factor` whose plain norm is the dual one."""

    def __init__(self, galerkin: Galerkin, reference: Reference, sketched: bool) -> None:
        self._space = space = galerkin.fom.space
        self._starts = [f for f in (space.initial, space.initial_rate) if f.affine.profiles.any()]
        starts = [missed(space.mass, galerkin.modes, f.affine.profiles) for f in self._starts]
        self._modes = np.hstack([galerkin.modes, *(rows.T for rows in starts)])
        self._loads = [*space.loads, *filter(None, [space.source])]
        self._parts = galerkin.stiffness
        self._across = [(part.across @ self._modes).T for part in self._parts]
        if sketched:
            self.factor = np.vstack([rows @ reference.tests for rows in self._vectors()])
            return
        count, energy = sum(rows.shape[0] for rows in self._vectors()), reference.energy
        require_memory(16.0 * count * space.size, "estimate_error", "Use fewer nodes or modes.")
        tall = np.vstack(
            [energy.to_euclidean(energy.solve(_dense(rows))) for rows in self._vectors()]
        ).T
        packed = lapack.dgeqrt(min(64, *tall.shape), tall, overwrite_a=True)[0]
        self.factor = np.triu(packed[: tall.shape[1]]).T

    def _vectors(self) -> Iterator[Any]:
        mass, modes = self._space.mass, self._modes
        for load in self._loads:
            yield load.assemble(_dense(load.field.affine.profiles))
        yield mass.apply(np.vstack([np.ones(len(modes)), modes.T]))
        for term, part in zip(self._space.stiffness, self._parts, strict=True):
            for profile in _dense(term.field.affine.profiles[part.wide]):
                yield (term.matrix(profile) @ modes).T
            if part.single.size:
                yield part.losses

    def weights(
        self, system: System, line: Line, times: Array, states: Array, rates: Array, offsets: Array
    ) -> Array:
        """Return the weights of `_vectors`, for the reaction ``line[0] + line[1] * u``."""

        def read(field: DiscreteField) -> Array:
            coefficients = field.affine.coefficients
            rows = system.timeline.read(coefficients, system.values, times, system.averaging)
            return rows.repeat(len(times) // len(rows), axis=0)

        starts = (
            offsets[:, [int(f is not self._space.initial)]] * f.affine.coefficients(system.values)
            for f in self._starts
        )
        x = np.hstack([states, *starts])
        parts = [*(read(load.field) for load in self._loads), np.full((len(x), 1), -line[0][0])]
        parts.append(-line[1] * x)
        parts[-1][:, : rates.shape[1]] -= rates
        for term, part, across in zip(
            self._space.stiffness, self._parts, self._across, strict=True
        ):
            rows = -term.field.affine.coefficients(system.values, times)
            parts.append((rows[:, part.wide, None] * x[:, None]).reshape(len(x), -1))
            parts.append(rows[:, part.single] * (x @ across))
        return np.hstack(parts)


def _dense(rows: Any) -> Array:
    return rows.toarray() if sparse.issparse(rows) else rows


class Expanded:
    """The measure of residuals at one set of values; see `residuals.InFull`."""

    block = 256

    def __init__(
        self, basis: ResidualBasis, system: System, line: Line, shift: float, limits: Any
    ) -> None:
        self._basis, self._system, self._line = basis, system, line
        self.shift, (self.coercivity, self._share) = shift, limits

    def rows(self, times: Array, states: Array, rates: Array, offsets: Array) -> Array:
        return self._basis.weights(self._system, self._line, times, states, rates, offsets)

    def dual_squared(self, rows: Array) -> Array:
        return np.square(rows @ self._basis.factor).sum(axis=1) / self._share


class Offline:
    """The set-ups for `fom` over `ranges`, each made when first needed.

    If `sketched`, norms are random estimates that need no solve: good to steer by, but no bound.
    """

    def __init__(self, fom: FullModel, ranges: Ranges, sketched: bool = False) -> None:
        self._fom, self._ranges, self._sketched = fom, ranges, sketched
        self._references: Cache = Cache(8)
        self._bases: Cache = Cache(8)

    @cached_property
    def _counts(self) -> tuple[int, int] | None:
        """How many vectors a set-up has, outright and for each mode; None if it has none."""
        space = self._fom.space
        largest = MOST_FACTORISED[2 if space.grid is None else space.grid.ndim]
        dense = any(
            isinstance(t, MatrixTerm) and not sparse.issparse(t.given) for t in space.stiffness
        )
        if dense or space.fluxes or not FEWEST_UNKNOWNS <= space.size <= largest:
            return None
        terms: list[Any] = [*space.stiffness, *space.loads, *filter(None, [space.source])]
        fields = [space.initial, space.initial_rate, *(term.field for term in terms)]
        if any(field.affine.profiles is None for field in fields):
            return None
        wide = (len(split(term)[0]) for term in space.stiffness)
        return sum(field.affine.coefficients.size for field in fields), 1 + sum(wide)

    def serves(self, r: int) -> bool:
        """Whether a model with r modes can have a set-up, if its reaction allows."""
        counts, size = self._counts, self._fom.space.size
        return counts is not None and (counts[0] + r * counts[1]) * size <= _MOST_NUMBERS

    def measure(
        self, galerkin: Galerkin, system: System, moments: Array, line: Line
    ) -> Expanded | None:
        """Return the measure for `system`, whose reaction is `line`; or None if there is none."""
        if not self.serves(galerkin.size):
            return None
        centre = {name: self._centre(name, value) for name, value in system.values.items()}
        key = tuple(centre.values())
        (reference,) = self._references.get(key, lambda: self._reference(centre))
        if reference is None or (found := reference.compare(system.values, moments)) is None:
            return None
        (share, penalty), rate = found, slow_rate(system, self._fom.t_final)
        lowest = share * reference.lowest + float(line[1][0])
        if penalty > max(lowest, rate) / 2:
            return None
        coercivity = max(lowest - penalty, rate)
        basis = self._bases.get(
            (key, galerkin), lambda: ResidualBasis(galerkin, reference, self._sketched)
        )
        limits = coercivity, min(share, coercivity / reference.coercivity)
        return Expanded(basis, system, line, coercivity - (lowest - penalty), limits)

    def _centre(self, name: str, value: float) -> float:
        low, high = self._ranges[name]
        if name not in self._fom.space.operator_names or not 0 < _WIDEST_CELL * low < high:
            return between(low, high, 0.5) or high / 2
        cells = np.ceil(np.log(high / low) / np.log(_WIDEST_CELL))
        cell = np.floor(cells * np.log(max(value, low) / low) / np.log(high / low))
        return between(low, high, (min(cell, cells - 1) + 0.5) / cells)

    def _reference(self, values: Values) -> tuple[Reference | None]:
        try:
            return (Reference(self._fom, values),)
        except (np.linalg.LinAlgError, DomainError):
            return (None,)
