"""The lag-1 autocorrelation of the residuals, which shows whether the noise is independent.

Over the pairs (a, b) of neighbouring residuals it is Σab / (‖a‖ ‖b‖). If the residuals are
independent, then Σab / √Σ(ab)² is about standard normal, however their size varies. That is the
test of whether chance can explain a correlation.
"""

from collections.abc import Sequence

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from .layout import neighbours

# Residuals below this share of the data's scatter are rounding, or the search's stopping rule.
NOISE_FREE = 1e-5
# Independent noise passes this many standard deviations in three tests of a thousand.
CRITICAL_SCORE = 2.75
# A weaker correlation than this widens an interval too little to mention.
WEAKEST = 0.2
# No correlation is given as more than this, so that `widening` stays finite.
STRONGEST = 0.999


def autocorrelation(series: Sequence[Observations], residuals: Sequence[Array]) -> dict[str, float]:
    """Return, by axis, the largest correlation between neighbours that chance cannot explain.

    Neighbours are taken in time at each sensor and along each axis at each time, in each series
    alone and in all of them together. The residuals are weighted.
    """
    pairs_by_axis: dict[str, list[Array]] = {}
    for one, r in zip(series, residuals, strict=True):
        unweighted = r if one.sigma is None else r * one.sigma
        scatter = one.values.std() or abs(one.values[0])
        if root_mean_square(unweighted) > NOISE_FREE * scatter:
            standardised = r / root_mean_square(r)
            for axis, rows in neighbours(one).items():
                pairs_by_axis.setdefault(axis, []).append(standardised[rows])
    found = {}
    for axis, pairs in pairs_by_axis.items():
        largest = max(map(_significant_correlation, [*pairs, np.hstack(pairs)]))
        if largest > WEAKEST:
            found[axis] = min(largest, STRONGEST)
    return found


def _significant_correlation(pairs: Array) -> float:
    """The correlation of pairs of shape (2, m), or 0 unless it is positive beyond chance."""
    first, second = pairs
    products = first * second
    total = products.sum()
    if total <= CRITICAL_SCORE * np.linalg.norm(products):
        return 0.0
    return float(total / (np.linalg.norm(first) * np.linalg.norm(second)))


def widening(correlation: float) -> float:
    """Return the factor by which first-order autoregressive noise widens the interval of a mean."""
    return np.sqrt((1 + correlation) / (1 - correlation))


def root_mean_square(r: Array) -> float:
    """Return √(Σr² / n)."""
    return float(np.sqrt(np.mean(r**2)))
