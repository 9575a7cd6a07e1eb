"""Proper orthogonal decomposition (POD), accurate down to rounding.

The POD modes Φ of a snapshot matrix U are its leading left singular vectors. No other r vectors
approximate the snapshots better, and ‖U − Φ Φᵀ U‖² is the sum of the squared singular values that
are left out (Eckart and Young). For modes that are orthonormal in a mass matrix M = Rᵀ R, the SVD
is taken of R U. The method of snapshots, which forms Uᵀ U, would lose all below 1e-8.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm, svd

from ..problem.mass import Mass
from ..support.checks import FLOAT_BYTES, count, positive, real_array, require_memory
from ..support.errors import warn
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .fast.sketch import low_rank_factors

# Relative to the largest, singular values below this are rounding.
_ROUNDING = 2 * np.finfo(float).eps
# A steady decay is real down to the last bits. But what follows a drop by the first factor, to
# below the second share of the largest, is noise.
_STEEP_DROP = 1e-8
_NOISE = 1e-13
# LAPACK's faster SVD blurs singular values below about 1e-14 of the largest, so up to this many
# columns the slower one is used.
_LARGEST_CAREFUL_SVD = 256
# An SVD needs about four times the memory of its matrix.
_BYTES_PER_ENTRY = 4 * FLOAT_BYTES


class Pod(NamedTuple):
    """Modes, one a column, and the singular values of the snapshots."""

    basis: Array
    singular_values: Array


def pod(snapshots: ArrayLike, r: int | None = None, tol: float | None = None) -> Pod:
    """Return the orthonormal modes that best approximate the snapshots.

    They are the leading left singular vectors Φ of the matrix U, and
    ``‖U − Φ Φᵀ U‖²`` is the sum of the squared singular values left out (Eckart and Young).
    The Gram matrix UᵀU is never formed, since that would lose all below 1e-8.

    Parameters
    ----------
    snapshots : array_like, shape (n, m)
        One snapshot a column. They are not centred.
    r : int, optional
        The number of modes. More than the rank gives the rank and a warning.
    tol : float, optional
        Keep the fewest modes with ``‖U − Φ Φᵀ U‖ ≤ tol ‖U‖`` in the Frobenius norm, and at
        most `r` if both are given. With neither, all modes above rounding are kept.

    Returns
    -------
    basis : ndarray, shape (n, r)
        Signs are fixed: each mode's first entry of at least half its peak is positive.
    singular_values : ndarray, shape (min(n, m),)
        All of them, largest first. Those below rounding may be given as 0.
    """
    matrix = real_array("snapshots", snapshots, copy=False)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"snapshots must be a 2D array with one snapshot a column, not of shape {matrix.shape}."
        )
    r = None if r is None else count("r", r)
    modes, values = decompose(matrix.T)
    size = numerical_rank(values)
    if tol is not None:
        size = min(size, modes_needed(values, positive("tol", tol)), r or size)
    elif r is not None:
        size = at_most("r", r, size, "the rank of the snapshots")
    return Pod(fix_signs(modes[:size]).T, padded(values, min(matrix.shape)))


class SnapshotMatrix:
    """Snapshots that arrive in blocks, as the rows of R U for the inner product `mass`."""

    def __init__(self, mass: Mass) -> None:
        self.mass = mass
        self.size = len(mass.diagonal)
        #: How many snapshots have arrived.
        self.count = 0
        self._blocks: list[Array] = []

    def add(self, snapshots: Array) -> None:
        """Add snapshots, one a row."""
        self.count += len(snapshots)
        self._append(self.mass.to_euclidean(snapshots))

    def extend(self, other: "SnapshotMatrix") -> None:
        """Add all snapshots of another matrix."""
        self.count += other.count
        self._append(other.rows())

    def rows(self) -> Array:
        """Return rows that have the POD of all weighted snapshots."""
        return np.vstack(self._blocks)

    def pod(self) -> Pod:
        """Return all modes above rounding, orthonormal in `mass`."""
        modes, values = self._decompose()
        rank = numerical_rank(values)
        basis = fix_signs(self.mass.from_euclidean(modes[:rank])).T
        # Snapshots that are all zero have no mode. The constant serves to model them.
        if not rank:
            basis = constant_mode(self.mass)
        return Pod(basis, values)

    def _append(self, rows: Array) -> None:
        self._require_memory(self.count)
        self._blocks.append(rows)

    def _decompose(self) -> tuple[Array, Array]:
        return decompose(self.rows())

    def _require_memory(self, row_count: int) -> None:
        require_memory(
            _BYTES_PER_ENTRY * row_count * self.size,
            f"Decomposing {row_count:,} snapshots on {self.size:,} nodes",
            "Use fewer samples, steps or nodes.",
        )


def decompose(rows: Array) -> tuple[Array, Array]:
    """Return the modes, as rows, and the singular values of snapshots that are rows."""
    if shortcuts_enabled():
        factors = low_rank_factors(rows)
        if factors is not None:
            return decompose_product(*factors)
    modes, values, _ = _thin_svd(rows.T)
    return modes.T, values


def decompose_product(coordinates: Array, basis: Array) -> tuple[Array, Array]:
    """Return ``decompose(coordinates @ basis)``, where the rows of `basis` are orthonormal."""
    _, values, rotation = _thin_svd(coordinates)
    return rotation @ basis, values


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    driver = "gesvd" if min(matrix.shape) <= _LARGEST_CAREFUL_SVD else "gesdd"
    return svd(matrix, full_matrices=False, check_finite=False, lapack_driver=driver)


def numerical_rank(values: Array) -> int:
    """Return how many singular values stand above rounding."""
    largest = previous = values.max(initial=0.0)
    for rank, value in enumerate(values):
        follows_drop = value < min(_NOISE * largest, _STEEP_DROP * previous)
        if follows_drop or value <= _ROUNDING * largest:
            return rank
        previous = value
    return len(values)


def truncation_error(values: Array, r: int) -> float:
    """Return ‖U − Φ Φᵀ U‖ / ‖U‖ for the first r modes, from the singular values."""
    return norm(values[r:]) / (norm(values) or 1.0)


def modes_needed(values: Array, tol: float) -> int:
    """Return the fewest modes, at least one, whose `truncation_error` is within `tol`."""
    left_out = np.hypot.accumulate(np.flip(values))
    return max(1, int(np.count_nonzero(left_out > tol * norm(values))))


def fix_signs(modes: Array) -> Array:
    """Return the modes, which are rows, with signs that rounding cannot flip."""
    sizes = np.abs(modes)
    # The peak itself would not do: an odd mode has two, of opposite signs.
    is_large = sizes >= 0.5 * sizes.max(axis=1, keepdims=True)
    first_large = is_large.argmax(axis=1, keepdims=True)
    return modes * np.sign(np.take_along_axis(modes, first_large, axis=1))


def constant_mode(mass: Mass) -> Array:
    """Return the constant of norm 1, as a column."""
    ones = np.ones((1, len(mass.diagonal)))
    return ones.T / mass.norm(ones)


def at_most(name: str, asked: int, available: int, limit: str) -> int:
    """Return `asked`, or `available` with a warning if that is less."""
    if asked > available:
        warn(f"{name} = {asked} exceeds {limit}, so {name} = {available} is used.")
        return available
    return asked


def padded(values: Array, length: int) -> Array:
    """Return at least `length` singular values. Those that a shortcut left out are 0."""
    return np.pad(values, (0, max(0, length - len(values))))
