"""The points of the discrete empirical interpolation method."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from ..support.checks import choices, count, real_array
from ..support.errors import warn
from ..support.types import Array

METHODS = ("greedy", "qdeim")


def deim(basis: ArrayLike, *, method: str = "greedy", oversample: int = 0) -> Array:
    """Choose the rows P at which ``Ψ (Pᵀ Ψ)⁺ Pᵀ f`` recovers f from a basis Ψ.

    Parameters
    ----------
    basis : array_like, shape (n, s)
        One mode a column. A column that depends on earlier ones gets no point, and a warning.
    method : {"greedy", "qdeim"}
        ``"greedy"`` puts each point where the points so far interpolate the next mode worst
        (Chaturantabut and Sorensen, 2010); the first k points serve the first k modes.
        ``"qdeim"`` takes the pivots of a QR factorisation (Drmač and Gugercin, 2016).
    oversample : int
        Extra points, each where the sampled basis is weakest. Interpolation then becomes a
        least-squares fit, which is more stable.

    Returns
    -------
    ndarray of int, shape (s + oversample,)
        Row indices, in the order chosen.
    """
    modes = real_array("basis", basis, copy=False)
    if modes.ndim != 2 or not len(modes):
        raise ValueError(f"basis must be a 2D array with one mode a column, not {modes.shape}.")
    extra = checked_options(method, oversample)
    points, independent = _greedy(modes)
    if len(points) < modes.shape[1]:
        warn(f"basis has {modes.shape[1]} columns but rank {len(points)}: using that many points.")
        modes = modes[:, independent]
    if not points:
        return np.empty(0, dtype=int)
    if method == "qdeim":
        points = list(qr(modes.T, mode="r", pivoting=True)[1][: len(points)])
    if extra > len(modes) - len(points):
        warn(f"oversample = {extra} asks for more than the {len(modes)} rows; all rows are used.")
    for _ in range(min(extra, len(modes) - len(points))):
        weakest = np.linalg.svd(modes[points], full_matrices=False)[2][-1]
        strength = np.abs(modes @ weakest)
        strength[points] = -1
        points.append(_peak(strength))
    return np.array(points, dtype=int)


def checked_options(method: str, oversample: int) -> int:
    """Check both options, and return `oversample` as an int."""
    if method not in METHODS:
        raise ValueError(f"Unknown DEIM method {method!r}. {choices(method, METHODS)}")
    return count("oversample", oversample, minimum=0)


def _greedy(modes: Array) -> tuple[list[int], list[int]]:
    """Return the points, and the columns that got one."""
    # Earlier residuals, scaled to 1 at their points, interpolate by a triangular solve.
    residuals = np.empty((min(modes.shape), len(modes)))
    points: list[int] = []
    independent = []
    for column, mode in enumerate(np.ascontiguousarray(modes.T)):
        known = residuals[: len(points)]
        residual = mode - np.linalg.solve(known[:, points].T, mode[points]) @ known
        point = _peak(np.abs(residual))
        if len(points) < len(modes) and abs(residual[point]) > 1e-12 * np.abs(mode).max():
            residuals[len(points)] = residual / residual[point]
            points.append(point)
            independent.append(column)
    return points, independent


def _peak(sizes: Array) -> int:
    """The first of the largest entries, so that rounding does not break a symmetric tie."""
    return int((sizes >= (1 - 1e-10) * sizes.max()).argmax())
