"""Lower limits on the eigenvalues of M⁻¹ K, which say whether anything can grow.

Gershgorin's discs give a limit at once. A sharper one is the lowest eigenvalue of the symmetric
part of K. That is found by shift-and-invert Lanczos iteration, with ARPACK: if K + σ M is positive
definite, the largest eigenvalue of its inverse is 1 / (λ + σ) for the lowest λ.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..problem.mass import Mass
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array, Matrix
from .safeguards import Solve, definite_solve

# A disc's radius is taken at this share, so that rounding cannot push one that touches 0 past it.
_RADIUS_SHARE = 1 - 1e-14
# Up to this size a dense eigenproblem is quicker than an iteration.
_LARGEST_DENSE = 20
# One eigenvalue, to six digits, needs few Lanczos vectors and few restarts.
_LANCZOS_OPTIONS = {"k": 1, "ncv": 10, "tol": 1e-6, "maxiter": 40}
# The iteration starts from 1, which is like a lowest mode, plus this much of every other mode.
_START_RIPPLE = 0.1


def gershgorin_limit(matrix: Matrix, mass: Mass) -> float:
    """Return the left end of the discs, by rows or by columns; −inf unless M is diagonal.

    This shows at once that a flow between walls, or past them, makes nothing grow.
    """
    if not mass.is_diagonal:
        return -np.inf
    centres = matrix.diagonal()
    sizes = abs(matrix)
    radii = np.array([sizes.sum(axis=0), sizes.sum(axis=1)]) - np.abs(centres)
    left_ends = (centres - _RADIUS_SHARE * radii) / mass.diagonal
    return left_ends.min(axis=1).max()


def lowest_of_symmetric_part(matrix: Matrix, mass: Mass, shift: float) -> float:
    """Return the least (x, matrix x) / (x, M x), or less. `shift` is a first, positive σ."""
    symmetric_part = (matrix + matrix.T) / 2
    if not sparse.issparse(matrix):
        lowest = eigh(symmetric_part, mass.matrix.toarray(), subset_by_index=(0, 0))
        return lowest[0].item()
    while shift < np.inf:
        try:
            solve = definite_solve(symmetric_part + shift * mass.matrix, mass)
        except IndefiniteError:
            shift *= 4
        else:
            return lowest_by_inversion(solve, mass, shift, fallback=-shift)
    return -shift  # The matrix has overflowed.


def lowest_by_inversion(solve: Solve, mass: Mass, shift: float, fallback: float) -> float:
    """Return the lowest eigenvalue of a self-adjoint L, or `fallback` if the iteration fails.

    `solve` applies the inverse of shift + L, which must be positive definite.
    """

    def inverse(rows: Array) -> Array:
        return mass.to_euclidean(solve(mass.from_euclidean(rows)))

    size = len(mass.diagonal)
    if size <= _LARGEST_DENSE:
        eigenvalues = np.linalg.eigvalsh(inverse(np.eye(size)))
    else:
        operator = LinearOperator((size, size), inverse, dtype=float)
        start = mass.to_euclidean(1 + _START_RIPPLE * np.cos(np.arange(size) ** 2.0))
        try:
            eigenvalues, _ = eigsh(operator, v0=start, **_LANCZOS_OPTIONS)
        except (ArpackError, ConvergenceError):
            return fallback
    return 1 / eigenvalues.max() - shift
