"""Time zero: when the experiment began, by the clock of its measurements.

The model is read at t − time_zero, and before that it is in its initial state. A signal sets in
like a power of time below 1, with an infinite derivative. So the misfit has a cusp wherever time
zero passes a reading, and a local minimum may lie between any two.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from .unknowns import name_in_series

TIME_ZERO = "time_zero"
# A fitted onset is smoothed over this share of the gap between readings, so that a search can
# resolve it.
SMOOTHING = 0.01
# This many widths after the onset, the smoothing is over to the last digit.
SMOOTHING_ENDS = 10
# A smoothed time below this share of the gap is too early to solve for, and is taken as 0.
EARLIEST = 1e-12
# A reading this share of a gap after the fitted onset may as well have come before it.
NEAR_ONSET = 0.1


def times_by_time_zero(
    series: Sequence[Observations], separate: Collection[str]
) -> dict[str, Array]:
    """Return, for the name of each time zero, the distinct times that are counted from it."""
    if TIME_ZERO in separate:
        return {name_in_series(TIME_ZERO, k): np.unique(one.t) for k, one in enumerate(series)}
    return {TIME_ZERO: np.unique(np.concatenate([one.t for one in series]))}


def first_gap(times: Array, time_zero: float) -> float:
    """Return the time from the first of the distinct `times` after time zero to the second."""
    later = times[times > time_zero]
    if later.size > 1:
        return later[1] - later[0]
    return np.ptp(times) or abs(times[0]) or 1.0


def smooth_onset(elapsed: Array, gap: float) -> Array:
    """Return t (1 − exp(−(t / width)³)), which draws the times just above 0 smoothly towards it."""
    widths = np.minimum(elapsed / (SMOOTHING * gap), SMOOTHING_ENDS)
    smoothed = -elapsed * np.expm1(-(widths**3))
    return np.where(smoothed > EARLIEST * gap, smoothed, 0.0)


def is_next_to_onset(t: Array, time_zero: float) -> Array:
    """Return which readings could lie on the other side of a fitted time zero."""
    last_before = t[t <= time_zero].max(initial=-np.inf)
    soon_after = time_zero + NEAR_ONSET * first_gap(np.unique(t), time_zero)
    return (last_before <= t) & (t <= soon_after)
