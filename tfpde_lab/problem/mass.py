"""The mass matrix, which is also the inner product of states. All act on rows, shape (..., n)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..support.types import Array

# A pivot this far below its diagonal entry is what rounding leaves of a zero.
_SINGULAR = 1e-13


class Mass:
    """A diagonal mass matrix, such as the volumes of a grid's cells."""

    is_diagonal = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    @cached_property
    def matrix(self) -> Any:
        return sparse.diags_array(self.diagonal, format="csr")

    def apply(self, rows: Array) -> Array:
        """Return M x."""
        return rows * self.diagonal

    def solve(self, rows: Array) -> Array:
        """Return M⁻¹ x."""
        return rows / self.diagonal

    def to_euclidean(self, rows: Array) -> Array:
        """Return R x, with M = Rᵀ R: coordinates in which the inner product is the plain one."""
        return rows * np.sqrt(self.diagonal)

    def from_euclidean(self, rows: Array) -> Array:
        """Return R⁻¹ x."""
        return rows / np.sqrt(self.diagonal)

    def norm(self, rows: Array) -> Array:
        """Return the L² norm of each row."""
        return np.linalg.norm(self.to_euclidean(rows), axis=-1)


class ConsistentMass(Mass):
    """A symmetric positive definite sparse mass matrix."""

    is_diagonal = False

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.diagonal())
        self.matrix = matrix
        if (factors := definite_factors(matrix)) is None:
            raise np.linalg.LinAlgError
        self._factors = factors
        scaled = sparse.diags_array(factors.U.diagonal() ** -0.5) @ factors.U
        self._root = sparse.csr_array(sparse.csc_array(scaled)[:, factors.perm_c])

    def apply(self, rows: Array) -> Array:
        return (self.matrix @ rows.T).T

    def solve(self, rows: Array) -> Array:
        if rows.dtype.kind == "c":
            return self.solve(rows.real) + 1j * self.solve(rows.imag)
        return self._factors.solve(rows.T).T

    def to_euclidean(self, rows: Array) -> Array:
        return (self._root @ rows.T).T

    def from_euclidean(self, rows: Array) -> Array:
        return self.solve((self._root.T @ rows.T).T)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return ConsistentMass, (self.matrix,)


def definite_factors(matrix: Any) -> Any:
    """Return the sparse LU factors of a symmetric matrix if it is positive definite, else None."""
    try:
        factors = splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    # Without row exchanges this is L D Lᵀ, and the pivots have the signs of the eigenvalues.
    pivots = factors.U.diagonal()[factors.perm_c]
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if symmetric and (pivots > _SINGULAR * abs(matrix.diagonal())).all() else None


def is_symmetric(matrix: Any) -> bool:
    """Whether a sparse or dense matrix is symmetric but for the rounding of its assembly."""
    scale = sparse.diags_array(1 / np.sqrt(np.abs(matrix.diagonal()) + np.finfo(float).tiny))
    return bool(abs(scale @ (matrix - matrix.T) @ scale).max() <= 1e-13)
