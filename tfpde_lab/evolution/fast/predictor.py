"""A first guess for each implicit step, by polynomial extrapolation of the increments.

The polynomial through the k newest increments predicts the next one as

    d_m ≈ Σ_{j=1}^{k} (−1)^(j−1) C(k, j) d_{m−j}.

A large k is best on a smooth solution and worst on a rough one, so k is chosen anew at each step.
"""

import numpy as np
from scipy.special import comb

from ...support.types import Array

# Beyond this many increments, extrapolation magnifies their rounding more than it gains.
_DEPTH = 8
# About this many entries of an increment are enough to tell which k does best.
_SAMPLED_ENTRIES = 100

_LAGS = np.arange(1, _DEPTH + 1)
# Row k holds the formula's coefficients, for k = 0, ..., _DEPTH.
_EXTRAPOLATION = -((-1) ** _LAGS) * comb(np.arange(_DEPTH + 1)[:, None], _LAGS)
# The increments lie in a ring buffer. Entry i has the columns in its order, if slot i is next.
_IN_RING_ORDER = [_EXTRAPOLATION[:, (slot - _LAGS) % _DEPTH] for slot in range(_DEPTH)]


class Predictor:
    """Extrapolates increments of `size` entries, with the k that would have done best last time."""

    def __init__(self, size: int) -> None:
        self._past = np.zeros((_DEPTH, size))
        self._next_slot = 1
        self._best = 0
        # An odd stride does not keep to a few lines of a grid with an even number of nodes.
        stride = 1 + 2 * (size // (2 * _SAMPLED_ENTRIES))
        self._sampled = slice(None, None, stride)

    def guess(self) -> Array:
        """Return the prediction of the next increment, as a new array."""
        return _IN_RING_ORDER[self._next_slot][self._best] @ self._past

    def record(self, increment: Array) -> None:
        """Add the increment of the step just taken."""
        predictions = _IN_RING_ORDER[self._next_slot] @ self._past[:, self._sampled]
        errors = predictions - increment[self._sampled]
        self._best = (errors * errors).sum(axis=1).argmin()
        self._past[self._next_slot] = increment
        self._next_slot = (self._next_slot + 1) % _DEPTH
