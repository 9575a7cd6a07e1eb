"""One real factorisation for all complex shifts: shift-and-invert Arnoldi, or Lanczos.

With B = (σ + L)⁻¹, the change (z + L)⁻¹ (z y + b) − y is (1 + (z − σ) B)⁻¹ w, where w is the change
at z = σ. So the span of w, B w, B² w, ... serves every z, and with it every time and kernel.
"""

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal, rsf2csf, schur

from ...problem.mass import Mass
from ...space.solvers import Solve
from ...support.memory import require_memory
from ...support.types import Array

_FEWEST = 16


class Krylov:
    """The subspace for a `start` y and a `load` b. It never changes, so threads may share it.

    Parameters
    ----------
    solve : callable
        Applies B.
    pole : float
        The σ of B.
    mass : Mass
    symmetric : bool
    start, load : ndarray, shape (n,)
    """

    def __init__(
        self, solve: Solve, pole: float, mass: Mass, symmetric: bool, start: Array, load: Array
    ) -> None:
        self.solve, self.pole, self._mass, self._symmetric = solve, pole, mass, symmetric
        self.cause, self._volume = np.concatenate([start, load]), float(mass.diagonal.sum())
        # This form of w has no b − L y, which in a stiff closed domain is all rounding.
        first = solve(load + pole * start) - start
        self._length = self._norm(first)
        self._vectors, self._matrix = (first / (self._length or 1.0))[None], np.zeros((1, 0))
        self._extend(_FEWEST)

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self._matrix.shape[1]

    def grown(self) -> "Krylov":
        """Return a larger subspace."""
        larger = copy.copy(self)
        vars(larger).pop("basis", None)
        larger._extend(self.size + max(4, self.size // (6 if self._symmetric else 3)))
        return larger

    @cached_property
    def basis(self) -> Array:
        """The start, then the vectors that `change` refers to: shape (1 + size, n)."""
        basis = np.empty((1 + self.size, self._vectors.shape[1]))
        basis[0] = self.cause[: basis.shape[1]]
        basis[1:] = self._turn.T @ self._vectors[:-1] if self._symmetric else self._vectors[:-1]
        return basis

    def change(self, shifts: Array) -> tuple[Array, Array]:
        """Return its coefficients, shape (k, 1 + size), and its residual's largest entry."""
        offsets, weights = shifts - self.pole, self._length * self._turn[0].conj()
        found = np.zeros((len(shifts), 1 + self.size), complex)
        if self._symmetric:
            np.divide(weights, 1 + offsets[:, None] * self._reduced, out=found[:, 1:])
            last = found[:, 1:] @ self._turn[-1]
        else:
            # Back substitution, for all shifts at once.
            solved = np.zeros((self.size, len(shifts)), complex)
            for k in range(self.size - 1, -1, -1):
                row = self._reduced[k]
                solved[k] = weights[k] - offsets * (row[k + 1 :] @ solved[k + 1 :])
                solved[k] /= 1 + offsets * row[k]
            found[:, 1:] = (self._turn @ solved).T
            last = found[:, -1]
        return found, np.abs(offsets * last) * self._leftover

    def _norm(self, vector: Array) -> float:
        """The root mean square, so that coefficients have the size of u."""
        return float(np.sqrt(vector @ self._mass.apply(vector) / self._volume))

    def _extend(self, size: int) -> None:
        done, length = self.size, self._vectors.shape[1]
        require_memory(16.0 * size * length, "A Krylov subspace", "Use fewer nodes.")
        vectors, matrix = np.empty((size + 1, length)), np.zeros((size + 1, size))
        vectors[: done + 1], matrix[: done + 1, :done] = self._vectors, self._matrix
        for k in range(done, size):
            new, norm = self.solve(vectors[k]), np.inf
            # The latest two hold most of it. A pass is repeated while it cancels a digit.
            for oldest in (max(k - 1, 0), 0, 0, 0):
                parts = vectors[oldest : k + 1] @ self._mass.apply(new) / self._volume
                new = new - parts @ vectors[oldest : k + 1]
                matrix[oldest : k + 1, k] += parts
                before, norm = norm, self._norm(new)
                if norm > 0.1 * before:
                    break
            # If nothing is left, the subspace holds the whole solution.
            matrix[k + 1, k] = norm = norm if norm > 1e-15 * abs(matrix[k, k]) else 0.0
            vectors[k + 1] = new / norm if norm else 0.0
        self._vectors, self._matrix = vectors, matrix
        self._leftover = matrix[-1, -1] * np.abs(vectors[-1]).max()
        if self._symmetric:
            self._reduced, self._turn = eigh_tridiagonal(
                matrix.diagonal(), matrix.diagonal(-1)[:-1]
            )
        else:
            self._reduced, self._turn = rsf2csf(*schur(matrix[:-1]), check_finite=False)
