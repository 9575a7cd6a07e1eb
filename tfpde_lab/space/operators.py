"""Operators A = M⁻¹ K, and the solution of (shift + slope + A) x = r."""

import contextlib
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..problem.mass import Mass, definite_factors
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.shortcuts import Cache
from ..support.types import Array
from . import solvers
from .solvers import Solve

#: Beyond this condition number a direct solve is repeated on its residual.
ILL_CONDITIONED = 3e5
# Up to this size a dense eigenproblem is quicker than an iteration.
_SMALL = 20
# Where the links outweigh all that leaves the domain by the first figure, rounding in the diagonal
# acts as a leak, and solves are refined. From the second, the right side's rounding shows too.
_NEARLY_CLOSED, _INEXACT = 3e3, 1e8
#: From here on refinement fails, and one node is grounded.
CLOSED = 1e12
# What rounding in a product with K may excuse, at most: beyond it, a solve has failed.
_MOST_NOISE = 1e-6


class Solver(NamedTuple):
    """A linear solve for right sides (..., n)."""

    solve: Solve
    #: Whether one application is the answer, rather than a step towards it.
    exact: bool
    #: About how many solves making it anew costs.
    cost: float
    #: How far, relative to the state, rounding in the operator moves an answer.
    noise: float = 0.0


class Transport(Protocol):
    """What moves u about at one time, as it stands in D_t u + apply(u) + g(u) = load."""

    is_linear: bool

    def apply(self, u: Array) -> Array: ...

    def linearised(self, u: Array, frozen: bool = False) -> "Operator":
        """Return the Jacobian at u; or, if `frozen`, the operator with its coefficients there."""

    def accept(self, u: Array, scale: float) -> None:
        """Raise or warn if u, of the typical size `scale`, will not do as a solution."""


class Operator:
    """A linear `Transport`. A `slope` is ∂g/∂u on the reaction's sites, or None."""

    is_linear = True
    #: The inner product of states.
    mass: Mass

    def linearised(self, u: Array, frozen: bool = False) -> "Operator":
        return self

    def accept(self, u: Array, scale: float) -> None:
        pass

    def apply(self, u: Array) -> Array:
        """Return A u for u of shape (..., n)."""
        raise NotImplementedError

    def is_symmetric(self, slope: Array | None = None) -> bool:
        """Whether slope + A is self-adjoint by construction, so that its spectrum is real."""
        raise NotImplementedError

    def solver(
        self,
        shift: float,
        slope: Array | None = None,
        *,
        approximate: bool = False,
        single_use: bool = False,
    ) -> Solver:
        """Return a solver of (shift + slope + A) x = r, or raise IndefiniteError.

        `approximate` allows an approximate solver, and `single_use` says that it will not be kept.
        """
        raise NotImplementedError

    def solve_shifted(self, shifts: Array, slope: Array | None, r: Array) -> Array:
        """Return (shift + slope + A)⁻¹ r for each complex shift and row of r."""
        raise NotImplementedError

    def least_rayleigh_quotient(self, slope: Array, scale: float) -> float:
        """Return the least of (x, (slope + A) x) / (x, x), to well below `scale`, or less."""
        raise NotImplementedError

    def least_real_part(self, slope: Array, scale: float) -> float:
        """Return a lower limit on the real parts of the eigenvalues of slope + A."""
        return self.least_rayleigh_quotient(slope, scale)


class SparseOperator(Operator):
    """The solvers that operators of full size share. A `diagonal` is a shift plus a slope."""

    #: The diagonal of K, and the sums of its columns, free of cancellation.
    _diagonal: Array
    _leak: Array

    def __init__(self, mass: Mass) -> None:
        self.mass = mass
        self._multigrids: Cache = Cache(1)

    def shifted(self, diagonal: Any) -> Any:
        """Return K + M · diagonal."""
        raise NotImplementedError

    def _factorised(self, diagonal: Any) -> Solve:
        factors = solvers.factorised(self.shifted(diagonal))
        return lambda r: factors(self.mass.apply(r))

    def _solver(self, diagonal: Any, approximate: bool, single_use: bool) -> Solver:
        raise NotImplementedError

    def _closure(self, diagonal: Any) -> float:
        """How far the links outweigh everything that changes the total mass."""
        (links, leaks, volume), sizes = self._sums, np.abs(diagonal)
        by_node = sizes.ndim and sizes.shape[-1] > 1
        rate = leaks + ((sizes @ self.mass.diagonal).min() if by_node else sizes.min() * volume)
        return float(links / rate) if rate else np.inf

    @cached_property
    def _sums(self) -> tuple[float, float, float]:
        return self._diagonal.sum(), np.abs(self._leak).sum(), self.mass.diagonal.sum()

    def _direct(self, diagonal: Any, closure: float, cost: float) -> Solver:
        solve = self._factorised(diagonal)
        solve = self._refined(solve, diagonal) if closure > _NEARLY_CLOSED else solve
        return Solver(solve, exact=closure < _INEXACT, cost=cost)

    def _grounded(self, diagonal: Any, closure: float) -> Solver:
        """Tie one node to the ground, and let the mass balance say how much flowed that way."""
        volumes, node = self.mass.diagonal, self._diagonal.argmax()
        tie, losses = np.zeros(len(volumes)), self._leak + diagonal * volumes
        tie[node] = self._diagonal[node] / volumes[node]
        solve = self._solver(diagonal + tie, False, False).solve
        response = solve(tie.astype(losses.dtype))

        def balanced(r: Array) -> Array:
            x, total = solve(r), r @ volumes
            # While huge fluxes level the state, their rounding hides the total; the next pass sees.
            total = total * (np.abs(total) > 1e-14 * (np.abs(r) @ volumes))
            return x + np.multiply.outer((total - x @ losses) / (response @ losses), response)

        noise = min(1e-30 * closure, _MOST_NOISE)
        return Solver(self._refined(balanced, diagonal), exact=False, cost=30, noise=noise)

    def _iterative(self, diagonal: Any, near: Solve | None, approximate: bool) -> Solver:
        """A Krylov method, preconditioned by `near` or by multigrid; if it stalls, sparse LU."""
        # Setting up takes long, so one hierarchy serves diagonals within a factor of four.
        octaves = np.round(np.log2(np.abs(diagonal) + 1e-300) / 2)
        near = near or self._multigrids.get(
            octaves.tobytes(), lambda: solvers.multigrid(self.shifted(4.0**octaves))
        )
        tolerance, symmetric = 1e-4 if approximate else 1e-12, self.is_symmetric()
        iterate = solvers.iterative(self.shifted(diagonal), near, tolerance, symmetric)
        safe: list[Solve] = []

        def solve(r: Array) -> Array:
            if not safe:
                with contextlib.suppress(ConvergenceError):
                    return iterate(self.mass.apply(r))
                solvers.require_factors(len(self.mass.diagonal))
                safe.append(self._refined(self._factorised(diagonal), diagonal))
            return safe[0](r)

        return Solver(solve, exact=not approximate, cost=4)

    def _refined(self, solve: Solve, diagonal: Any) -> Solve:
        def refined(r: Array) -> Array:
            x, excused = solve(r), 0.0
            for done in range(8):
                correction = solve(r - diagonal * x - self.apply(x))
                x += correction
                # Each pass gains as many digits as the first had, so seven make fourteen.
                if (
                    np.abs(correction).max(axis=-1) <= 1e-7 * np.abs(x).max(axis=-1) + excused
                ).all():
                    return x
                if done == 1:  # No answer is better than the rounding of r allows.
                    excused = np.abs(solve(1e-15 * np.abs(r).astype(r.dtype))).max(axis=-1)
            raise ConvergenceError(
                "A linear solve is too ill-conditioned: a part of the domain is almost closed, and "
                "the times are vastly longer than diffusion takes to cross its finest cell. Use a "
                "shorter t_final, a coarser grid or a smaller contrast in the diffusivity."
            )

        return refined

    def _lowest(self, solve: Solve, shift: float, limit: float) -> float:
        """The lowest eigenvalue, from a `solve` with a definite `shift`; failing that, `limit`."""
        mass, size = self.mass, len(self.mass.diagonal)
        if size <= _SMALL:
            largest = np.linalg.eigvalsh(
                mass.to_euclidean(solve(mass.from_euclidean(np.eye(size))))
            )[-1]
            return float(1 / largest - shift)
        inverse = LinearOperator(
            (size, size), lambda x: mass.to_euclidean(solve(mass.from_euclidean(x))), dtype=float
        )
        # Mostly positive, like a lowest mode, but with a part in every other.
        start = mass.to_euclidean(1 + 0.1 * np.cos(np.arange(size) ** 2.0))
        try:
            largest = eigsh(inverse, 1, v0=start, ncv=10, tol=1e-6, maxiter=40)[0][0]
        except (ArpackError, ConvergenceError):
            return limit
        return float(1 / largest - shift)


class MatrixOperator(SparseOperator):
    """The operator of any matrix K, sparse or dense: with flow, periodic, or the user's own.

    `fluxes` is K in factors that conserve mass, as (scatter, coefficients, gather). `iterates`
    says that sparse LU would be too slow.
    """

    def __init__(
        self,
        mass: Mass,
        matrix: Any,
        symmetric: bool,
        fluxes: tuple[Any, Array, Any] | None = None,
        iterates: bool = False,
    ) -> None:
        super().__init__(mass)
        self.matrix, self._symmetric = matrix, symmetric
        self._fluxes, self._iterates = fluxes, iterates
        if fluxes is not None:
            self._diagonal = matrix.diagonal()
            self._leak = (fluxes[0].sum(axis=0) * fluxes[1]) @ fluxes[2]

    def with_matrix(self, matrix: Any) -> "MatrixOperator":
        """Return the operator of a Jacobian on the same unknowns."""
        return MatrixOperator(self.mass, matrix, False, iterates=self._iterates)

    def apply(self, u: Array) -> Array:
        if self._fluxes is None:
            return self.mass.solve((self.matrix @ u.T).T)
        scatter, coefficients, gather = self._fluxes
        return self.mass.solve((scatter @ ((gather @ u.T).T * coefficients).T).T)

    def is_symmetric(self, slope: Array | None = None) -> bool:
        return self._symmetric and (slope is None or self.mass.is_diagonal or not np.ptp(slope))

    def shifted(self, diagonal: Any) -> Any:
        scaled = self.mass.matrix.astype(np.result_type(diagonal, float))
        scaled.data *= diagonal[scaled.indices] if np.ndim(diagonal) else diagonal
        return self.matrix + scaled

    def solver(
        self,
        shift: float,
        slope: Array | None = None,
        *,
        approximate: bool = False,
        single_use: bool = False,
    ) -> Solver:
        diagonal = shift if slope is None else shift + slope
        if (
            slope is not None
            and shift + slope.min() <= 0
            and shift + self.least_real_part(slope, shift) <= 0
        ):
            raise IndefiniteError
        return self._solver(diagonal, approximate, single_use)

    def solve_shifted(self, shifts: Array, slope: Array | None, r: Array) -> Array:
        each = (self._solver(z if slope is None else z + slope, False, True) for z in shifts)
        return np.array([solver.solve(row) for solver, row in zip(each, r, strict=True)])

    def least_rayleigh_quotient(self, slope: Array, scale: float) -> float:
        matrix, mass = self.shifted(slope), self.mass
        matrix = (matrix + matrix.T) / 2
        if not sparse.issparse(matrix):
            return float(eigh(matrix, mass.matrix.toarray(), subset_by_index=(0, 0))[0][0])
        shift = scale + max(-float(slope.min()), 0.0)
        while (factors := definite_factors(matrix + shift * mass.matrix)) is None:
            shift *= 4
        return self._lowest(lambda r: factors.solve(mass.apply(r).T).T, shift, -shift)

    def least_real_part(self, slope: Array, scale: float) -> float:
        """Gershgorin's discs show at once that a flow between walls, or past them, cannot grow."""
        discs = -np.inf
        if self.mass.is_diagonal:
            own = self.matrix.diagonal()
            for axis in (0, 1):
                others = (abs(self.matrix).sum(axis=axis) - np.abs(own)) * (1 - 1e-14)
                discs = max(discs, float((slope + (own - others) / self.mass.diagonal).min()))
        return (
            discs
            if discs >= -1e-6 * scale
            else max(discs, self.least_rayleigh_quotient(slope, scale))
        )

    @cached_property
    def _fastest(self) -> float:
        return float((abs(self.matrix).sum(axis=1) / self.mass.diagonal).max())

    def _solver(self, diagonal: Any, approximate: bool, single_use: bool) -> Solver:
        if self._fluxes is not None and (closure := self._closure(diagonal)) >= CLOSED:
            return self._grounded(diagonal, closure)
        if self._iterates:
            return self._iterative(diagonal, None, approximate)
        if self._fluxes is not None:
            return self._direct(diagonal, closure, cost=10)
        condition = self._fastest / max(np.abs(diagonal).mean(), 1e-300)
        # A mode that outgrows the step would be damped by it, unnoticed.
        definite = np.isrealobj(diagonal) and self.is_symmetric(diagonal)
        factors = solvers.factorised(self.shifted(diagonal), definite)
        noise = min(4e-16 * condition, _MOST_NOISE)
        return Solver(lambda r: factors(self.mass.apply(r)), exact=True, cost=10, noise=noise)


class DenseOperator(Operator):
    """A small `matrix` as an `Operator`; `coupling` takes a slope to its Jacobian."""

    def __init__(self, matrix: Array, coupling: Array, symmetric: bool) -> None:
        self.matrix, self.coupling, self._symmetric = matrix, coupling, symmetric
        self.mass = Mass(np.ones(len(matrix)))

    def apply(self, u: Array) -> Array:
        return u @ self.matrix.T

    def is_symmetric(self, slope: Array | None = None) -> bool:
        return self._symmetric and slope is None

    def solver(
        self,
        shift: float,
        slope: Array | None = None,
        *,
        approximate: bool = False,
        single_use: bool = False,
    ) -> Solver:
        try:
            if slope is not None and shift + slope.min() <= 0 >= shift + self.least_real_part(
                slope, 0
            ):
                raise IndefiniteError
            inverse = np.linalg.inv(self.with_slope(slope) + shift * np.eye(len(self.matrix)))
        except np.linalg.LinAlgError:
            raise IndefiniteError from None
        return Solver(lambda r: r @ inverse.T, exact=True, cost=3)

    def solve_shifted(self, shifts: Array, slope: Array | None, r: Array) -> Array:
        matrices = self.with_slope(slope) + shifts[:, None, None] * np.eye(len(self.matrix))
        return np.linalg.solve(matrices, r[:, :, None])[..., 0]

    def least_rayleigh_quotient(self, slope: Array | None, scale: float) -> float:
        matrix = self.with_slope(slope)
        return float(np.linalg.eigvalsh(matrix + matrix.T)[0] / 2)

    def least_real_part(self, slope: Array | None, scale: float) -> float:
        return float(np.linalg.eigvals(self.with_slope(slope)).real.min())

    def with_slope(self, slope: Array | None) -> Array:
        """Return the matrix of slope + A."""
        if slope is None or not len(self.coupling):
            return self.matrix
        return self.matrix + (slope @ self.coupling).reshape(self.matrix.shape)
