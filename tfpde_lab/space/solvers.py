"""Banded, sparse, dense and iterative linear solvers, for right sides (..., n)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs, lapack, lu_solve
from scipy.sparse.linalg import LinearOperator, cg, gmres, splu

from ..problem.mass import definite_factors
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.memory import require_memory
from ..support.types import Array

Solve = Callable[[Array], Array]

#: The most unknowns, by dimension, for which sparse LU is quicker than iterating if it is kept.
MOST_FACTORISED = {1: math.inf, 2: 1_200_000, 3: 12_000}
# A preconditioned iteration takes some tens of steps. After this many it has stalled.
_MOST_ITERATIONS = 300


def factor_bytes(size: int, dimensions: int) -> float:
    """Return about the peak memory of the solver that a grid of this size gets."""
    if dimensions == 1:
        return 400.0 * size
    return _fill(size, dimensions) if size <= MOST_FACTORISED[dimensions] else 1000.0 * size


def require_factors(size: int) -> None:
    """Refuse sparse LU in place of an iteration if it would not fit."""
    require_memory(
        2 * _fill(size, 3 if size <= MOST_FACTORISED[2] else 2),
        "An iterative solve stalled, and factorising instead",
        "Use fewer nodes, or a smaller contrast in the diffusivity.",
    )


def _fill(size: int, dimensions: int) -> float:
    """Minimum degree ordering fills about 4.5 n log₂ n entries in 2D, and 2 n^1.55 in 3D."""
    entries = 4.5 * size * math.log2(size + 1) if dimensions == 2 else 2 * size**1.55
    return 16.0 * entries


def tridiagonal(diagonal: Array, off: Array) -> Solve:
    """Factorise a positive definite tridiagonal matrix, or a complex one for each row."""
    if diagonal.dtype.kind == "c":
        return _tridiagonal_family(diagonal, off)
    if len(diagonal) == 1:
        if diagonal[0] <= 0:
            raise IndefiniteError
        return lambda r: r / diagonal
    pivots, multipliers, info = lapack.dpttrf(diagonal, off)
    if info:
        raise IndefiniteError
    return lambda r: lapack.dpttrs(pivots, multipliers, r.T)[0].T


def _tridiagonal_family(diagonals: Array, off: Array) -> Solve:
    """All the systems as one long one, in one LAPACK call."""
    if diagonals.shape[-1] == 1:
        return lambda r: r / diagonals
    joined = np.tile(np.append(off, 0).astype(complex), diagonals.size // diagonals.shape[-1])[:-1]

    def solve(r: Array) -> Array:
        *_, x, info = lapack.zgtsv(joined, diagonals.ravel(), joined, r.ravel())
        if info:
            raise IndefiniteError
        return x.reshape(r.shape)

    return solve


def factorised(matrix: Any, definite: bool = False) -> Solve:
    """Factorise a dense matrix, or a sparse one with an ordering made for symmetric patterns.

    If it should be symmetric and positive `definite`, refuse one that is not.
    """
    if definite and sparse.issparse(matrix):
        if (pivots := definite_factors(matrix)) is None:
            raise IndefiniteError
        return lambda r: pivots.solve(r.T).T
    if definite:
        root, info = lapack.dpotrf(matrix)
        if info:
            raise IndefiniteError
        return lambda r: lapack.dpotrs(root, r.T)[0].T
    if not sparse.issparse(matrix):
        *dense, info = get_lapack_funcs("getrf", (matrix,))(matrix)
        if info:
            raise IndefiniteError
        return lambda r: lu_solve(tuple(dense), r.T, check_finite=False).T
    try:
        factors = splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise IndefiniteError from error
    return lambda r: factors.solve(r.T).T


def multigrid(matrix: Any) -> Solve:
    """Return one cycle of algebraic multigrid, which does not mind jumps in the coefficients."""
    import pyamg

    matrix = sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype("int32"), matrix.indptr.astype("int32")
    cycle = pyamg.ruge_stuben_solver(
        matrix,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
    ).aspreconditioner()
    return lambda r: cycle @ r.real + 1j * (cycle @ r.imag) if r.dtype.kind == "c" else cycle @ r


def iterative(matrix: Any, preconditioner: Solve, rtol: float, symmetric: bool) -> Solve:
    """Solve by conjugate gradients, or by GMRES if the matrix is complex or not `symmetric`."""
    inverse = LinearOperator(matrix.shape, preconditioner, dtype=matrix.dtype)

    def solve(r: Array) -> Array:
        if r.ndim > 1:
            return np.array([solve(row) for row in r])
        if matrix.dtype.kind == "c" or not symmetric:
            # Preconditioned on the left by hand, so that the residual tested is the error.
            product = LinearOperator(
                matrix.shape, lambda x: inverse @ (matrix @ x), dtype=matrix.dtype
            )
            result, info = gmres(
                product, inverse @ r, rtol=rtol, restart=60, maxiter=_MOST_ITERATIONS // 60
            )
        else:
            result, info = cg(matrix, r, rtol=rtol, M=inverse, maxiter=_MOST_ITERATIONS)
        if info:
            raise ConvergenceError("An iterative linear solve stalled.")
        return result

    return solve
