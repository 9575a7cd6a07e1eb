"""Proper orthogonal decomposition, accurate down to rounding."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svd

from ..support.checks import count, positive, real_array
from ..support.errors import warn
from ..support.types import Array

_SKETCH = 24


class Pod(NamedTuple):
    """What `pod` returns."""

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
    tol = None if tol is None else positive("tol", tol)
    modes, values = decompose(matrix.T)
    size = rank(values)
    if tol is not None:
        size = min(size, modes_for(values, tol), r or size)
    elif r is not None:
        size = at_most("r", r, size, "the rank of the snapshots")
    return Pod(signed(modes[:size]).T, np.pad(values, (0, min(matrix.shape) - len(values))))


def decompose(rows: Array, floor: float = 1e-14) -> tuple[Array, Array]:
    """Return modes, as rows, and singular values of snapshots that are rows.

    Random sketches peel off the range until less than `floor` of the matrix is left (Halko,
    Martinsson and Tropp, 2011). The remainder is measured, so nothing rests on luck.
    """
    scale = max(rows.max(), -rows.min())
    if scale == 0:
        return np.empty((0, rows.shape[1])), np.empty(0)
    most = min(rows.shape) // 2
    if most >= 2 * _SKETCH and 1e-100 < scale < 1e100:
        generator, goal = np.random.default_rng(0), floor * np.linalg.norm(rows)
        remainder, basis = rows, np.empty((0, rows.shape[1]))
        weights = np.empty((len(rows), 0))
        while (width := max(_SKETCH, len(basis) // 2)) + len(basis) <= most:
            found = generator.standard_normal((width, len(rows))) @ remainder
            for _ in range(2 if len(basis) else 1):
                found = np.linalg.qr((found - found @ basis.T @ basis).T)[0].T
            shares = remainder @ found.T
            taken = shares @ found
            remainder = np.subtract(remainder, taken, out=taken)
            basis, weights = np.vstack([basis, found]), np.hstack([weights, shares])
            if np.linalg.norm(remainder) <= goal:
                _, values, turn = _svd(weights)
                return turn @ basis, values
    modes, values, _ = _svd(rows.T)
    return modes.T, values


def merged(modes: Array, values: Array, rows: Array, goal: float) -> tuple[Array, Array]:
    """Return `decompose` of earlier snapshots and `rows` together, but for a norm of `goal`.

    Only what is new in `rows` is decomposed (Brand, 2002). Its Gram matrix shows six digits at a
    time, and the remainder is measured after each pass.
    """
    shares = rows @ modes.T
    remainder = rows - shares @ modes
    while np.linalg.norm(remainder) > goal and len(modes) < rows.shape[1]:
        squares, turn = np.linalg.eigh(remainder @ remainder.T)
        kept = squares >= max(1e-12 * squares[-1], goal**2 / len(rows))
        found = (turn[:, kept] / np.sqrt(squares[kept])).T[len(modes) - rows.shape[1] :] @ remainder
        found -= found @ modes.T @ modes
        squares, turn = np.linalg.eigh(found @ found.T)
        if not (kept := squares > 0.25).any():
            break
        found = (turn[:, kept] / np.sqrt(squares[kept])).T @ found
        more = remainder @ found.T
        remainder -= more @ found
        modes, shares = np.vstack([modes, found]), np.hstack([shares, more])
    _, values, turn = _svd(np.vstack([np.eye(len(values), len(modes)) * values[:, None], shares]))
    return turn @ modes, values


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    # LAPACK's faster default blurs singular values below about 1e-14 of the largest.
    driver = "gesvd" if min(matrix.shape) <= 256 else "gesdd"
    return svd(matrix, full_matrices=False, check_finite=False, lapack_driver=driver)


def rank(values: Array) -> int:
    """Return how many singular values stand above rounding."""
    if not values.any():
        return 0
    relative = values / values[0]
    # A steady decay is real down to the last bits, but what follows a cliff there is noise.
    cliff = (relative < 1e-13) & (relative < 1e-8 * np.append(1.0, relative[:-1]))
    return int(np.append(cliff | (relative < 2 * np.finfo(float).eps), True).argmax())


def tails(values: Array) -> Array:
    """Return the relative truncation error with 0, 1, ..., len(values) modes."""
    if not values.any():
        return np.zeros(len(values) + 1)
    energy = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0.0)
    return np.sqrt(energy / energy[0])


def modes_for(values: Array, tol: float) -> int:
    """Return the fewest modes, at least one, whose relative truncation error is within `tol`."""
    return max(1, int((tails(values) > tol).sum()))


def at_most(name: str, asked: int, available: int, limit: str) -> int:
    """Return `asked`, or `available` with a warning if that is less."""
    if asked > available:
        warn(f"{name} = {asked} exceeds {limit}, so {name} = {available} is used.")
    return min(asked, available)


def signed(modes: Array) -> Array:
    """Return the modes, which are rows, with signs that rounding cannot flip."""
    size = np.abs(modes)
    # The peak itself would not do: an odd mode has two, of opposite signs.
    first = (size >= 0.5 * size.max(axis=1, keepdims=True)).argmax(axis=1)
    return modes * np.sign(modes[np.arange(len(modes)), first])[:, None]
