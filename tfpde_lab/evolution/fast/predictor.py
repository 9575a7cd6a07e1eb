"""A first guess for each implicit step."""

import numpy as np
from scipy.special import comb

from ...support.types import Array

_DEPTH = 8
# Row k extrapolates a polynomial through the k newest increments, newest first.
_EXTRAPOLATION = np.array(
    [[(-1) ** j * comb(k, j + 1) for j in range(_DEPTH)] for k in range(_DEPTH + 1)]
)
_RING = [_EXTRAPOLATION[:, (newest - np.arange(_DEPTH)) % _DEPTH] for newest in range(_DEPTH)]


class Predictor:
    """Extrapolates the next increment, with the degree that would have done best last time."""

    def __init__(self, size: int) -> None:
        self._past, self._newest, self._degree = np.zeros((_DEPTH, size)), 0, 0
        self._watched = slice(None, None, 1 + 2 * (size // 200))

    def guess(self) -> Array:
        return _RING[self._newest][self._degree] @ self._past

    def record(self, increment: Array) -> None:
        misses = _RING[self._newest] @ self._past[:, self._watched] - increment[self._watched]
        self._degree = int((misses * misses).sum(axis=1).argmin())
        self._newest = (self._newest + 1) % _DEPTH
        self._past[self._newest] = increment
