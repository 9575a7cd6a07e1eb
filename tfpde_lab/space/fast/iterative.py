"""Iterative solves, for grids on which sparse LU would take too long or too much memory.

The method is conjugate gradients, or GMRES if the matrix is complex or not symmetric. It is
preconditioned by a separable operator where one is near, and otherwise by a cycle of Ruge and
Stüben's algebraic multigrid, from PyAMG. If the iteration stalls, sparse LU takes over.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ...support.checks import require_memory
from ...support.shortcuts import Cache
from ...support.types import Array, SparseMatrix
from ..operators import MatrixOperator, Solver, SparseOperator, lu_bytes
from ..safeguards import Diagonal, Solve, refined

#: The most unknowns, by dimension, for which sparse LU is quicker than iterating if it is kept.
MOST_FACTORISED = {1: math.inf, 2: 1_200_000, 3: 12_000}
#: About the memory of a multigrid hierarchy and an iteration's vectors.
BYTES_PER_UNKNOWN = 1000.0

# The relative residual of a solve that is the answer, and of one within a Newton iteration.
_TOLERANCE = 1e-12
_APPROXIMATE_TOLERANCE = 1e-4
# A preconditioned iteration takes some tens of steps. After this many it has stalled.
_MOST_ITERATIONS = 300
# About how many solves it costs to prepare an iteration.
_SET_UP_COST = 4.0
# GMRES starts afresh after this many steps, which limits its memory.
_RESTART = 60
# The most entries in a row of K on a grid in two dimensions.
_STENCIL_2D = 5
# Keeps the argument of a logarithm above zero.
_TINY = 1e-300


class IterativeOperator(MatrixOperator):
    """A `MatrixOperator` on a grid that is too large to factorise."""

    def _regular_solver(
        self, diagonal: Diagonal, closure: float, approximate: bool, single_use: bool
    ) -> Solver:
        preconditioner = multigrid(self, diagonal, self._multigrids)
        return iterative_solver(self, diagonal, preconditioner, approximate)

    @cached_property
    def _multigrids(self) -> Cache[Solve]:
        return Cache(1)


def iterative_solver(
    operator: SparseOperator, diagonal: Diagonal, preconditioner: Solve, approximate: bool
) -> Solver:
    """Return a solver of (diagonal + A) x = r. The `preconditioner` is near (K + M diagonal)⁻¹."""
    matrix = operator.shifted(diagonal)
    tolerance = _APPROXIMATE_TOLERANCE if approximate else _TOLERANCE
    is_real_symmetric = np.isrealobj(diagonal) and operator.is_symmetric()
    method = _conjugate_gradients if is_real_symmetric else _gmres
    direct_solve: Solve | None = None

    def solve(r: Array) -> Array:
        nonlocal direct_solve
        if r.ndim > 1:
            return np.array([solve(row) for row in r])
        if direct_solve is None:
            x, has_stalled = method(matrix, preconditioner, operator.mass.apply(r), tolerance)
            if not has_stalled:
                return x
            _require_room_for_lu(matrix)
            direct_solve = refined(operator.factorised(diagonal), operator.apply, diagonal)
        return direct_solve(r)

    return Solver(solve, exact=not approximate, cost=_SET_UP_COST)


def multigrid(operator: SparseOperator, diagonal: Diagonal, kept: Cache[Solve]) -> Solve:
    """Return one cycle of algebraic multigrid, which does not mind jumps in the coefficients."""
    # Setting it up takes long, so one hierarchy serves diagonals within a factor of four.
    exponents = np.round(np.log2(np.abs(diagonal) + _TINY) / 2)
    return kept.get(exponents.tobytes(), lambda: _multigrid_cycle(operator.shifted(4**exponents)))


def _multigrid_cycle(matrix: SparseMatrix) -> Solve:
    import pyamg

    # PyAMG takes only this class, with indices of 32 bits.
    matrix = sparse.csr_matrix(matrix)
    matrix.indices = matrix.indices.astype("int32")
    matrix.indptr = matrix.indptr.astype("int32")
    # Opposite sweeps keep the cycle symmetric, as conjugate gradients need.
    cycle = pyamg.ruge_stuben_solver(
        matrix,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
    ).aspreconditioner()

    def apply_cycle(r: Array) -> Array:
        if np.iscomplexobj(r):
            return cycle @ r.real + 1j * (cycle @ r.imag)
        return cycle @ r

    return apply_cycle


def _conjugate_gradients(
    matrix: SparseMatrix, preconditioner: Solve, r: Array, tolerance: float
) -> tuple[Array, int]:
    inverse = LinearOperator(matrix.shape, preconditioner, dtype=float)
    return cg(matrix, r, rtol=tolerance, M=inverse, maxiter=_MOST_ITERATIONS)


def _gmres(
    matrix: SparseMatrix, preconditioner: Solve, r: Array, tolerance: float
) -> tuple[Array, int]:
    # Preconditioned on the left by hand, so that the residual which is tested is the error.
    product = LinearOperator(matrix.shape, lambda x: preconditioner(matrix @ x), dtype=matrix.dtype)
    cycles = _MOST_ITERATIONS // _RESTART
    return gmres(product, preconditioner(r), rtol=tolerance, restart=_RESTART, maxiter=cycles)


def _require_room_for_lu(matrix: SparseMatrix) -> None:
    size, _ = matrix.shape
    dimensions = 2 if matrix.nnz <= _STENCIL_2D * size else 3
    # Complex factors take twice the room.
    require_memory(
        2 * lu_bytes(size, dimensions),
        "An iterative solve stalled, and factorising instead",
        "Use fewer nodes, or a smaller contrast in the diffusivity.",
    )
