"""Time zero: when the experiment began, by the clock of its measurements.

A signal sets in like a power of time below 1, with an infinite slope. So the misfit has a cusp
wherever time zero passes a reading, and a local minimum may lie between any two.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from .unknowns import member

TIME_ZERO = "time_zero"
# A fitted onset is rounded off over this share of the gap to the next reading, so that a search
# can resolve it.
ROUNDING = 0.01
# A reading this share of a gap after the fitted onset may as well have come before it.
DOUBTFUL = 0.1


def clocks(series: Sequence[Observations], separate: Sequence[str]) -> dict[str, Array]:
    """For each time zero, the distinct times that are counted from it."""
    if TIME_ZERO in separate:
        return {member(TIME_ZERO, k): np.unique(one.t) for k, one in enumerate(series)}
    return {TIME_ZERO: np.unique(np.concatenate([one.t for one in series]))}


def gap(times: Array, time_zero: float) -> float:
    """The time from the first of the distinct `times` after time zero to the second."""
    later = times[times > time_zero]
    return float(later[1] - later[0] if later.size > 1 else np.ptp(times) or abs(times[0]) or 1)


def rounded(elapsed: Array, gap: float) -> Array:
    """The elapsed times, of which one just above 0 is drawn smoothly towards it."""
    eased = -elapsed * np.expm1(-(np.minimum(elapsed / (ROUNDING * gap), 10) ** 3))
    return np.where(eased > 1e-12 * gap, eased, 0.0)


def doubtful(t: Array, time_zero: float) -> np.ndarray:
    """The readings that could lie on the other side of a fitted time zero.

    Error bars do not count on these, since a linearisation cannot see across the cusp.
    """
    last_before = t[t <= time_zero].max(initial=-np.inf)
    return (last_before <= t) & (t <= time_zero + DOUBTFUL * gap(np.unique(t), time_zero))
