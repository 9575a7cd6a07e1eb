"""What the Laplace transform needs of space: (shift + slope + A)⁻¹, and where it is singular."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..space.operators import ILL_CONDITIONED, MatrixOperator
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.memory import require_memory
from ..support.shortcuts import Cache
from ..support.types import Array
from .fast.krylov import Krylov
from .system import System

# Up to this size the user's matrices are treated as dense ones, as a reduced model's always are.
_TINY = 16
# A hyperbola keeps its accuracy with eigenvalues this far off the real axis, in radians, and loses
# as many digits as the eigenvectors' condition number has.
_NEARLY_REAL, _NEARLY_NORMAL = 0.02, 100.0
# How many unknowns are solved for in one call, so that they stay in the cache.
_CHUNK = 2**13
# Up to this size direct solves are always the quicker. Tridiagonal ones are so cheap that a
# subspace pays only after this many inversions with one operator.
_SMALL, _PATIENCE = 64, 5
_MOST_VECTORS, _MOST_SUBSPACES = 400, 6
# What was made for one range of rates is used again within this factor of it.
_NEAR = 30.0
# Rounding in a subspace grows with the distance of a shift from its pole, up to this factor.
_FARTHEST = 1e5

T = TypeVar("T")


class _TooSmall(Exception):
    """A subspace does not give the accuracy that is asked for."""


class _TooFar(Exception):
    """Rounding would spoil a subspace's answer at these shifts."""


def resolvent_of(
    system: System, slope: Array | None, scale: float, kept: Cache
) -> tuple["Resolvent", float, float]:
    """Return a Resolvent, perhaps the one `kept`, and a and b with slope + A = a L + b."""
    if not system.is_nodal or len(system.initial) <= _SMALL:
        return Resolvent(system, slope, scale), 1.0, 0.0
    level = 0.0
    if slope is not None and 0 <= slope[0] == slope.min() == slope.max():
        level, slope = float(slope[0]), None
    rows = [term.field(system.values)[0] for term in system.space.stiffness]
    makeup = np.concatenate(rows if slope is None else [*rows, slope])
    latest: list[Any] = kept.get(system.space, list)
    for resolvent, known, its_scale in latest:
        ratio = _multiple(makeup, known)
        if ratio > 0 and _near(scale + level, ratio * its_scale):
            return resolvent, ratio, level
    latest[:] = [(resolvent := Resolvent(system, slope, scale), makeup, scale + level)]
    return resolvent, 1.0, level


def _multiple(vector: Array, known: Array) -> float:
    """The a with `vector` = a · `known`, to the rounding of each entry; 0 if there is none."""
    if len(vector) != len(known) or not known[k := np.abs(known).argmax()]:
        return 0.0
    ratio = float(vector[k] / known[k])
    return ratio if (np.abs(vector - ratio * known) <= 2e-15 * np.abs(vector)).all() else 0.0


def _near(rate: float, other: float) -> bool:
    return rate < _NEAR * other and other < _NEAR * rate


class Resolvent:
    """The linear part L = `slope` + A of a `system`. Rates far below `scale` do not matter.

    Attributes
    ----------
    low : float
        At most 0, and no more than the real part of any eigenvalue.
    spin : float
        About the most that the imaginary part of a (pseudo-)eigenvalue can be. It is 0 only if
        they are real by construction.
    """

    def __init__(self, system: System, slope: Array | None, scale: float) -> None:
        operator = self.operator = system.operator(0.0)
        self.slope = slope
        self._dense: Array | None = None
        size, general = len(system.initial), isinstance(operator, MatrixOperator)
        self.low = self.spin = 0.0
        self._subspaces: list[Krylov] = []
        #: How many more inversions use direct solves before a subspace is tried.
        self._patience = np.inf
        if system.is_nodal and size > _SMALL:
            line = self._bands is not None if general else len(system.space.shape) == 1
            self._patience = _PATIENCE if line else 0
        if not system.is_nodal or (general and size <= _TINY and system.space.grid is None):
            self._diagonalise(system, scale)
        elif general or (slope is not None and slope.min() < 0):
            self.low = min(
                operator.least_real_part(np.zeros(size) if slope is None else slope, scale), 0
            )
            if not operator.is_symmetric(slope):
                skew = abs(self._matrix - self._matrix.T).sum(axis=1) / operator.mass.diagonal
                # A consistent mass matrix has eigenvalues a few times below its diagonal.
                self.spin = float(skew.max()) / (2 if operator.mass.is_diagonal else 0.5)

    @property
    def projects(self) -> bool:
        """Whether it would now try a subspace, rather than direct solves."""
        return self._patience <= 0

    def serve(
        self, task: Callable[[Any], T], start: Array, load: Array, rate: float, tolerance: float
    ) -> tuple[T, Array, Array | None]:
        """Return ``task(change)``, `start` in the coordinates of `change`, and their basis or None.

        ``change(shifts, stakes)`` is (shift + L)⁻¹ (shift · start + load) − start for each shift;
        `rate` is a typical one. Its errors, weighted by the stakes, sum to at most `tolerance` of
        its size. Inverting the change keeps steady states and mass to rounding.
        """
        if self.projects:
            space, factor = self._subspace(start, load, rate)
            while space is not None:
                try:
                    result = task(self._within(space, factor, np.abs(start).max(), tolerance))
                except _TooSmall:
                    space = self._grown(space)
                except _TooFar:
                    break
                else:
                    others = [s for s in self._subspaces if s.cause is not space.cause]
                    self._subspaces = [space, *others][:_MOST_SUBSPACES]
                    origin = np.zeros(1 + space.size)
                    origin[0] = factor
                    return result, origin, space.basis
            self._patience = np.inf

        def change(shifts: Array, stakes: Array) -> Array:
            needed = 48.0 * len(shifts) * len(start)
            require_memory(needed, "Inverting this transform", 'Use scheme="bdf2".')
            result, length = np.empty((len(shifts), len(start)), complex), 1 + _CHUNK // len(start)
            for first in range(0, len(shifts), length):
                some = shifts[first : first + length]
                solved = self._solve(some, some[:, None] * start + load)
                np.subtract(solved, start, out=result[first : first + length])
            return result

        self._patience -= 1
        return task(change), start, None

    def _subspace(self, start: Array, load: Array, rate: float) -> tuple[Krylov | None, float]:
        """A subspace, kept or new, and what multiple of its start and load these are."""
        pole, cause = rate - self.low, np.concatenate([start, load])
        near = [space for space in self._subspaces if _near(pole, space.pole)]
        for space in near:
            if factor := _multiple(cause, space.cause):
                return space, factor
        with suppress(ConvergenceError, MemoryError):
            if near:
                solve, pole = near[0].solve, near[0].pole
            elif (solver := self.operator.solver(pole, self.slope)).exact:
                solve = solver.solve
            else:
                return None, 0.0
            return Krylov(solve, pole, self.operator.mass, not self.spin, start, load), 1.0
        return None, 0.0

    def _grown(self, space: Krylov) -> Krylov | None:
        if space.size < min(_MOST_VECTORS, len(self.operator.mass.diagonal)):
            with suppress(ConvergenceError, MemoryError):
                return space.grown()
        return None

    def _within(self, space: Krylov, factor: float, floor: float, tolerance: float) -> Any:
        def change(shifts: Array, stakes: Array) -> Array:
            found, residuals = space.change(shifts)
            gaps, offsets = shifts + self.low, np.abs(shifts - space.pole)
            if self.spin:
                distances = np.hypot(gaps.real, np.maximum(np.abs(gaps.imag) - self.spin, 0))
            else:
                distances = np.where(gaps.real > 0, np.abs(gaps), np.abs(gaps.imag))
            # The error is (1 + (σ − z) (z + L)⁻¹) times the residual.
            gains, size = 1 + offsets / distances, max(floor / abs(factor), np.abs(found[0]).max())
            if not stakes @ (gains * residuals) <= tolerance * size:
                raise _TooSmall
            if stakes @ (gains + offsets / space.pole) > _FARTHEST * stakes.sum():
                raise _TooFar
            return factor * found

        return change

    def _solve(self, shifts: Array, right: Array) -> Array:
        """Return (shift + L)⁻¹ r for each complex shift and row of `right`."""
        if self._dense is not None:
            if len(self._dense) == 1:
                return right / (shifts[:, None] + self._dense)
            matrices = self._dense + shifts[:, None, None] * np.eye(len(self._dense))
            try:
                return np.linalg.solve(matrices, right[:, :, None])[..., 0]
            except np.linalg.LinAlgError as error:
                raise IndefiniteError from error
        if self._bands is None:
            return self.operator.solve_shifted(shifts, self.slope, right)
        return self._tridiagonal(shifts, right)

    @cached_property
    def _matrix(self) -> Any:
        assert isinstance(self.operator, MatrixOperator)
        return self.operator.matrix if self.slope is None else self.operator.shifted(self.slope)

    @cached_property
    def _bands(self) -> list[Array] | None:
        """The three diagonals of L, if it is the tridiagonal matrix of a flow, or the like."""
        mass = self.operator.mass
        if not isinstance(self.operator, MatrixOperator) or not mass.is_diagonal:
            return None
        if not sparse.issparse(self._matrix) or len(mass.diagonal) < 2:
            return None
        if np.abs(np.subtract(*self._matrix.nonzero())).max(initial=0) > 1:
            return None
        below, own, above = (self._matrix.diagonal(k) for k in (-1, 0, 1))
        bands = np.append(below / mass.diagonal[1:], 0), own / mass.diagonal
        return [band.astype(complex) for band in (*bands, np.append(above, 0) / mass.diagonal)]

    def _tridiagonal(self, shifts: Array, right: Array) -> Array:
        """All the systems as one long one: sparse LU would take twenty times as long."""
        assert self._bands is not None
        below, own, above = self._bands

        def solve(r: Array) -> Array:
            lower, upper = (np.tile(band, len(shifts))[:-1] for band in (below, above))
            diagonal = (own + shifts[:, None]).ravel()
            *_, x, info = lapack.zgtsv(lower, diagonal, upper, r.ravel(), 1, 1, 1)
            if info:
                raise IndefiniteError
            return x.reshape(r.shape)

        x = solve(right)
        if np.abs(own).max() > ILL_CONDITIONED * np.abs(shifts).min():
            diagonals = shifts[:, None] + (0.0 if self.slope is None else self.slope)
            x += (correction := solve(right - diagonals * x - self.operator.apply(x)))
            if (np.abs(correction).max(axis=1) > 1e-7 * np.abs(x).max(axis=1)).any():
                return self.operator.solve_shifted(shifts, self.slope, right)
        return x

    def _diagonalise(self, system: System, scale: float) -> None:
        units, slope = np.eye(len(system.initial)), self.slope
        images = self.operator.apply(units)
        if slope is not None:
            images = images + system.from_reaction_sites(slope * system.to_reaction_sites(units))
        self._dense = images.T
        if slope is None and system.space.is_symmetric and system.space.grid is not None:
            return
        eigenvalues, vectors = np.linalg.eig(self._dense)
        rounding = 1e-15 * np.abs(eigenvalues).max()
        self.low = min(float(eigenvalues.real.min() + rounding), 0.0)
        if slope is None and system.space.is_symmetric:
            return
        reach = _NEARLY_REAL * (eigenvalues.real - self.low + scale)
        if (np.abs(eigenvalues.imag) > reach).any() or np.linalg.cond(vectors) > _NEARLY_NORMAL:
            self.spin = float(np.abs(images - images.T).sum(axis=1).max() / 2)
            self.spin = max(self.spin, float(np.abs(eigenvalues.imag).max()))
