"""The mass matrix M, which also gives the inner product of states, ⟨u, v⟩ = uᵀ M v.

With a factorisation M = Rᵀ R, the vectors R u have the same inner products in the Euclidean
sense, so that a plain SVD or QR factorisation can be used on them. All methods act on rows: on
arrays of shape (n,) or (m, n).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..support.types import Array, Matrix, SparseMatrix

# A pivot this far below its diagonal entry is what rounding leaves of a zero.
_SINGULAR_PIVOT = 1e-13
# The asymmetry that rounding leaves in an assembled matrix, relative to its diagonal.
_ASSEMBLY_ROUNDING = 1e-13


class Mass:
    """A diagonal (lumped) mass matrix, such as the volumes of a grid's cells."""

    is_diagonal = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    @cached_property
    def matrix(self) -> SparseMatrix:
        return sparse.diags_array(self.diagonal, format="csr")

    def apply(self, rows: Array) -> Array:
        """Return M x."""
        return rows * self.diagonal

    def solve(self, rows: Array) -> Array:
        """Return M⁻¹ x."""
        return rows / self.diagonal

    def to_euclidean(self, rows: Array) -> Array:
        """Return R x."""
        return rows * np.sqrt(self.diagonal)

    def from_euclidean(self, rows: Array) -> Array:
        """Return R⁻¹ x."""
        return rows / np.sqrt(self.diagonal)

    def norm(self, rows: Array) -> Array:
        """Return the L² norm of each row."""
        return np.linalg.norm(self.to_euclidean(rows), axis=-1)


class ConsistentMass(Mass):
    """A sparse symmetric mass matrix. One that is not positive definite raises LinAlgError."""

    is_diagonal = False

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix.diagonal())
        self.matrix = matrix
        factors = definite_factors(matrix)
        if factors is None:
            raise np.linalg.LinAlgError
        self._factors = factors
        # The permuted matrix is L U with U = D Lᵀ, so its Cholesky factor is D^(−1/2) U.
        pivots = factors.U.diagonal()
        cholesky = sparse.csc_array(sparse.diags_array(pivots**-0.5) @ factors.U)
        self._root = sparse.csr_array(cholesky[:, factors.perm_c])

    def apply(self, rows: Array) -> Array:
        return (self.matrix @ rows.T).T

    def solve(self, rows: Array) -> Array:
        if np.iscomplexobj(rows):  # SuperLU's real factors take real vectors only.
            return self.solve(rows.real) + 1j * self.solve(rows.imag)
        return self._factors.solve(rows.T).T

    def to_euclidean(self, rows: Array) -> Array:
        return (self._root @ rows.T).T

    def from_euclidean(self, rows: Array) -> Array:
        # R⁻¹ = M⁻¹ Rᵀ.
        return self.solve((self._root.T @ rows.T).T)

    def __reduce__(self) -> tuple[type, tuple[SparseMatrix]]:
        # SuperLU's factors cannot be pickled, so a copy factorises the matrix again.
        return ConsistentMass, (self.matrix,)


def definite_factors(matrix: Matrix) -> SuperLU | None:
    """Return the sparse LU factors of a symmetric matrix if it is positive definite, else None."""
    try:
        factors = splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # The matrix is exactly singular.
        return None
    # If rows and columns were permuted alike, this is L D Lᵀ. By Sylvester's law of inertia,
    # the pivots D then have the signs of the eigenvalues.
    is_permuted_alike = np.array_equal(factors.perm_r, factors.perm_c)
    pivots = factors.U.diagonal()[factors.perm_c]
    are_positive = pivots > _SINGULAR_PIVOT * abs(matrix.diagonal())
    return factors if is_permuted_alike and are_positive.all() else None


def is_symmetric(matrix: Matrix) -> bool:
    """Whether a sparse or dense matrix is symmetric but for the rounding of its assembly."""
    sizes = np.abs(matrix.diagonal()) + np.finfo(float).tiny
    scaling = sparse.diags_array(1 / np.sqrt(sizes))
    asymmetry = scaling @ (matrix - matrix.T) @ scaling
    return bool(abs(asymmetry).max() <= _ASSEMBLY_ROUNDING)
