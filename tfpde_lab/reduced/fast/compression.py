"""Snapshots that are compressed as they arrive, so that long runs need little memory.

Replacing snapshots by their modes times their singular values leaves the POD of the whole
unchanged (Himpe, Leibner and Rave, 2018). Only what is new in later snapshots then needs to be
decomposed (Brand, 2002).
"""

import numpy as np
from numpy.linalg import norm

from ...problem.mass import Mass
from ...support.types import Array
from ..pod import SnapshotMatrix, decompose_product, padded

# Snapshots are compressed whenever this many numbers have arrived: 64 MB.
_MOST_NUMBERS = 2**23
# On small grids this many snapshots are enough, which keeps memory flat in long runs.
_MOST_ROWS = 4096
# Just above the noise that the nonlinear solves leave, which no basis can compress.
_NOISE = 1e-12
# A Gram matrix resolves eigenvalues down to this share of its largest, so six digits a pass.
_GRAM_RESOLUTION = 1e-12
# A unit vector that keeps less than this squared norm outside the known modes is no new one.
_LEAST_NEW = 0.25


class CompressedSnapshots(SnapshotMatrix):
    """The modes and singular values of earlier snapshots, and the latest ones as they are.

    With an `accuracy`, each addition is compressed at once, to that share of its own norm.
    """

    def __init__(self, mass: Mass, accuracy: float) -> None:
        super().__init__(mass)
        self._accuracy = accuracy
        self._most_rows = 0 if accuracy > _NOISE else min(_MOST_NUMBERS // self.size, _MOST_ROWS)
        self._modes = np.empty((0, self.size))
        self._values = np.empty(0)

    def rows(self) -> Array:
        rows = np.vstack([self._values[:, None] * self._modes, *self._blocks])
        return rows if len(rows) else np.zeros((1, self.size))

    def _decompose(self) -> tuple[Array, Array]:
        if self._blocks:
            modes, values = super()._decompose()
        else:
            modes = self._modes
            values = self._values
        return modes, padded(values, min(self.count, self.size))

    def _append(self, rows: Array) -> None:
        self._blocks.append(rows)
        row_count = sum(map(len, self._blocks))
        if row_count > self._most_rows:
            self._require_memory(len(self._values) + row_count)
            self._compress()

    def _compress(self) -> None:
        rows = np.vstack(self._blocks)
        self._blocks = []
        size = norm(rows)
        if not size:
            return
        if len(rows) > self.size:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        goal = max(self._accuracy * size, _NOISE * np.hypot(size, norm(self._values)))
        basis, coordinates = _extended_basis(self._modes, rows, goal)
        earlier = self._values[:, None] * np.eye(len(self._values), len(basis))
        self._modes, self._values = decompose_product(np.vstack([earlier, coordinates]), basis)


def _extended_basis(basis: Array, rows: Array, goal: float) -> tuple[Array, Array]:
    """Extend an orthonormal basis to hold `rows` but for a norm of `goal`; give their coordinates.

    The remainder is measured after each pass.
    """
    count, size = rows.shape
    coordinates = rows @ basis.T
    remainder = rows - coordinates @ basis
    while norm(remainder) > goal and len(basis) < size:
        new = _leading_directions(remainder, goal**2 / count)
        # The strongest come last, and the space has room for only so many.
        new = new[len(basis) - size :]
        new = _leading_directions(new - new @ basis.T @ basis, _LEAST_NEW)
        if not len(new):
            break
        in_new = remainder @ new.T
        remainder -= in_new @ new
        basis = np.vstack([basis, new])
        coordinates = np.hstack([coordinates, in_new])
    return basis, coordinates


def _leading_directions(rows: Array, least_square: float) -> Array:
    """Return the modes of `rows` whose squared singular value is at least `least_square`."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    is_kept = squares >= max(least_square, _GRAM_RESOLUTION * squares.max(initial=0.0))
    return (vectors[:, is_kept] / np.sqrt(squares[is_kept])).T @ rows
