"""One real factorisation for all complex shifts: a shift-and-invert Krylov subspace.

The Laplace scheme needs the change (z + L)⁻¹ (z y + b) − y at many shifts z. With B = (σ + L)⁻¹
for one real *pole* σ, that is

    (1 + (z − σ) B)⁻¹ w,

where w is the change at z = σ. So the span of w, B w, B² w, ... serves every z, and with it every
time and kernel. Arnoldi's process gives an orthonormal basis of that span, in which B is a small
Hessenberg matrix. That is diagonalised if L is symmetric, and otherwise made triangular by Schur's
decomposition, so that each further shift costs next to nothing.
"""

import copy

import numpy as np
from scipy.linalg import eigh_tridiagonal, rsf2csf, schur

from ...problem.mass import Mass
from ...space.safeguards import Solve
from ...support.checks import FLOAT_BYTES, require_memory
from ...support.types import Array

_FIRST_SIZE = 16
# A subspace grows by one part in this many, and by at least a few vectors. Schur's decomposition
# costs more than diagonalising, so it is repeated less often.
_SYMMETRIC_PARTS = 6
_GENERAL_PARTS = 3
_FEWEST_ADDED = 4
# A new vector lies mostly along the latest two. It is made orthogonal to those, then to all.
_PASSES = (slice(-2, None), slice(None), slice(None), slice(None))
# A pass is repeated while it shrinks a vector to this share, and so cancels a digit.
_CANCELLATION = 0.1
# A remainder this small beside the matrix's diagonal is rounding.
_ROUNDING = 1e-15


class Subspace:
    """The subspace for a `start` y and a `load` b. It never changes, so threads may share it.

    Parameters
    ----------
    solve : callable
        Applies B.
    pole : float
        The σ of B.
    mass : Mass
    symmetric : bool
        Whether L is self-adjoint in the inner product of `mass`.
    start, load : ndarray, shape (n,)

    Attributes
    ----------
    data : ndarray, shape (2n,)
        The start and the load. The subspace serves their multiples too.
    size : int
        The number of vectors.
    """

    # The unitary matrix that makes the Hessenberg matrix diagonal or triangular.
    _rotation: Array
    # Formed only for a subspace that has proved large enough.
    _basis: Array | None

    def __init__(
        self, solve: Solve, pole: float, mass: Mass, symmetric: bool, start: Array, load: Array
    ) -> None:
        self.solve = solve
        self.pole = pole
        self.data = np.concatenate([start, load])
        self.size = 0
        self._start = start
        self._mass = mass
        self._volume = mass.diagonal.sum()
        self._symmetric = symmetric
        # This form of w has no b − L y, which in a stiff closed domain is all rounding.
        first = solve(load + pole * start) - start
        self._first_norm = self._norm(first)
        self._vectors = first[None] / (self._first_norm or 1.0)
        self._hessenberg = np.zeros((1, 0))
        self._extend(_FIRST_SIZE)

    def grown(self) -> "Subspace":
        """Return a larger subspace."""
        parts = _SYMMETRIC_PARTS if self._symmetric else _GENERAL_PARTS
        larger = copy.copy(self)
        larger._extend(self.size + max(_FEWEST_ADDED, self.size // parts))
        return larger

    def basis(self) -> Array:
        """Return the start, then the vectors that `change` refers to: shape (1 + size, n)."""
        if self._basis is None:
            vectors = self._vectors[:-1]
            if self._symmetric:
                vectors = self._rotation.T @ vectors
            self._basis = np.vstack([self._start, vectors])
        return self._basis

    def change(self, shifts: Array) -> tuple[Array, Array]:
        """Return the change at k `shifts` as coefficients of the basis, shape (k, 1 + size).

        With them comes the largest entry of each residual, shape (k,).
        """
        offsets = shifts - self.pole
        # w is a multiple of the first vector.
        right_side = self._first_norm * self._rotation[0].conj()
        coefficients = np.zeros((shifts.size, 1 + self.size), complex)
        if self._symmetric:
            rotated = right_side / (1 + np.outer(offsets, self._eigenvalues))
            coefficients[:, 1:] = rotated
        else:
            rotated = _back_substitute(self._triangle, offsets, right_side)
            coefficients[:, 1:] = rotated @ self._rotation.T
        # By Arnoldi's relation, the residual is what B makes of the last vector beyond the span.
        of_last_vector = rotated @ self._rotation[-1]
        return coefficients, np.abs(offsets * of_last_vector) * self._remainder

    def _extend(self, size: int) -> None:
        """Continue Arnoldi's process up to `size` vectors, in new arrays."""
        unknowns = self._start.size
        require_memory(2 * FLOAT_BYTES * size * unknowns, "A Krylov subspace", "Use fewer nodes.")
        added = size - self.size
        vectors = np.concatenate([self._vectors, np.zeros((added, unknowns))])
        hessenberg = np.pad(self._hessenberg, (0, added))
        for k in range(self.size, size):
            new, norm = self._orthogonalised(vectors[: k + 1], hessenberg[: k + 1, k])
            # If nothing is left, the subspace holds the whole solution.
            if norm > _ROUNDING * abs(hessenberg[k, k]):
                hessenberg[k + 1, k] = norm
                vectors[k + 1] = new / norm
        self.size = size
        self._vectors = vectors
        self._hessenberg = hessenberg
        self._remainder = hessenberg[-1, -1] * np.abs(vectors[-1]).max()
        self._basis = None
        square = hessenberg[:-1]
        if self._symmetric:
            diagonals = (square.diagonal(), square.diagonal(-1))
            self._eigenvalues, self._rotation = eigh_tridiagonal(*diagonals)
        else:
            self._triangle, self._rotation = rsf2csf(*schur(square), check_finite=False)

    def _orthogonalised(self, vectors: Array, column: Array) -> tuple[Array, float]:
        """B times the last of the `vectors`, less its parts along them all; and its norm.

        The parts are added to `column`.
        """
        new = self.solve(vectors[-1])
        norm = np.inf
        for rows in _PASSES:
            some = vectors[rows]
            parts = some @ self._mass.apply(new) / self._volume
            new = new - parts @ some
            column[rows] += parts
            previous_norm = norm
            norm = self._norm(new)
            if norm > _CANCELLATION * previous_norm:
                break
        return new, norm

    def _norm(self, vector: Array) -> float:
        """The root mean square, so that coefficients have the size of u."""
        return np.sqrt(vector @ self._mass.apply(vector) / self._volume)


def _back_substitute(triangle: Array, offsets: Array, right_side: Array) -> Array:
    """Solve (1 + offset · triangle) x = right_side for all k `offsets` at once: shape (k, size)."""
    size = right_side.size
    x = np.zeros((size, offsets.size), complex)
    for k in reversed(range(size)):
        row = triangle[k]
        later = slice(k + 1, None)
        x[k] = (right_side[k] - offsets * (row[later] @ x[later])) / (1 + offsets * row[k])
    return x.T
