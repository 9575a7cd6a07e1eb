"""Notice a record that does not start at its step, or that holds several steps."""

from __future__ import annotations

import numpy as np

from ..support.types import Array
from .settings import AT_A_DISTANCE, Settings

# A feature is plain if it exceeds this share of the signal's range, and this many times its noise.
PLAIN_SHARE, PLAIN_NOISES = 0.08, 6.0
# The share of its rise that an experiment may make while it still gathers speed.
GATHERING = {"pumping": 0.3, "permeation": 0.6, "breakthrough": 1.0}


def scatter(t: Array, y: Array) -> float:
    """The noise between neighbours, from how far each value lies off the line through its two."""
    if y.size < 4:
        return 0.0
    span = t[2:] - t[:-2]
    share = np.divide(t[1:-1] - t[:-2], span, out=np.full(span.size, 0.5), where=span != 0)
    off = (y[1:-1] - (1 - share) * y[:-2] - share * y[2:]) / np.hypot(1, np.hypot(share, 1 - share))
    # The median ignores corners and spikes. A coarse display makes it 0, and the mean does not.
    return float(max(1.48 * np.median(np.abs(off)), 0.25 * np.mean(np.abs(off))))


def steady(y: Array, tolerance: float) -> int:
    """How many of the first values stay at one level."""
    away = np.abs(y - y[0]) > tolerance
    return int(away.argmax()) if away.any() else y.size


def bleach(t: Array, y: Array) -> int:
    """The first row after a bleach, or 0 if the record shows none."""
    drops = y[:-1] - y[1:]
    k = int(drops.argmax())
    plain = max(PLAIN_SHARE * np.ptp(y), PLAIN_NOISES * scatter(t, y))
    return k + 1 if min(drops[k], y[0] - y[k + 1]) > plain else 0


def _rise(t: Array, y: Array) -> tuple[Array, float]:
    """The signal without spikes, rising from 0 to 1, and the noise on that scale."""
    from scipy.ndimage import median_filter

    smooth = median_filter(y, min(3 + y.size // 200 * 2, 31), mode="nearest")
    change = smooth - smooth[0]
    reach = change[np.abs(change).argmax()] or 1.0
    return change / reach, scatter(t, y) / abs(reach)


def onset(t: Array, y: Array) -> int:
    """The last row before the signal leaves its first level."""
    rise, noise = _rise(t, y)
    level = np.flatnonzero(np.abs(rise[: (rise > 0.25).argmax()]) <= max(3 * noise, 0.02))
    return int(level[-1]) if level.size else 0


def _sag(t: Array, rise: Array) -> Array:
    """How far a curve lies below its concave hull. The answer to one step only ever slows down."""
    from scipy.optimize import isotonic_regression

    spans, slopes = np.diff(t), np.diff(rise) / np.diff(t)
    hull = isotonic_regression(slopes, weights=spans, increasing=False).x if spans.size else slopes
    return np.append(0, np.cumsum((hull - slopes) * spans))


def questions(clock: Array, t: Array, y: Array, settings: Settings) -> list[str]:
    """What must be settled before this series can be judged. `clock` is the file's own time."""
    t, first, which = np.unique(t, return_index=True, return_inverse=True)
    clock, y = clock[first], np.bincount(which, y) / np.bincount(which)
    if t.size < 5:
        return []
    experiment, unset = settings.experiment, settings.time_zero is None
    if experiment in ("spot", "recovery") and (k := bleach(t, y)):
        return [
            f"The record starts before the bleach, which comes between {clock[k - 1]:.10g} and "
            f"{clock[k]:.10g}. Set time_zero to the moment of the bleach."
        ]
    if experiment == "recovery":
        return []
    found, gathering = [], GATHERING.get(experiment, 0.0)
    rise, noise = _rise(t, y)
    plain, start = max(PLAIN_SHARE, PLAIN_NOISES * noise), onset(t, y)
    # From a step at 0, the time to half the rise is no small part of the time before the record.
    stopped = bool(settings.duration) and experiment in AT_A_DISTANCE
    if unset and not stopped and t[(rise >= 0.5).argmax()] - t[0] < (0.5 - 0.4 * gathering) * t[0]:
        found.append(
            f"The record does not start at the step: its clock reads {clock[0]:.10g} in the first "
            "row. Set time_zero to the start of the experiment, probably "
            f"{clock[0 if gathering else start]:.10g}, or to 0 if the clock did start with it."
        )
    fallen = np.maximum.accumulate(rise) - rise > plain
    end = int(rise[: fallen.argmax()].argmax()) + 1 if fallen.any() else t.size
    if fallen.any():
        near = slice(max(end - 2, 0), end + 2)  # smoothing blunts the peak
        end = near.start + int((np.sign(np.cov(rise, y)[0, 1]) * y[near]).argmax()) + 1
    begin = int((rise >= gathering).argmax()) if gathering else 0
    waited = not gathering and start and _sag(t[:end], rise[:end])[min(start, end - 1)] > plain
    if unset and waited and not found:
        found.append(
            f"The record does not start at the step: the signal is level until "
            f"{clock[start]:.10g}. Set time_zero to the start of the experiment, probably "
            f"{clock[start]:.10g}, or to 0 if the wait is part of it."
        )
    # A further step starts from a signal that has risen, and has slowed down since.
    slowed = (rise > plain) & (np.interp((t + t[start]) / 2, t, rise) > 0.55 * rise)
    while gathering < 1 and end > begin:
        sag = _sag(t[begin:end], rise[begin:end]) * slowed[begin:end]
        if sag.max() <= plain:
            break
        end = begin + int(sag.argmax()) + 1
    if end < t.size and not stopped:
        remedy = f"Keep one step with window=({clock[start]:.10g}, {clock[end - 1]:.10g})"
        if experiment in AT_A_DISTANCE:
            lasted = f", probably {t[end - 1]:.6g}" * (experiment == "pumping")
            remedy = f"If the pump or the tracer was stopped, give its duration{lasted}. Or k"
            remedy += "eep one step with window"
        found.append(
            f"The record holds more than one step: the signal turns or jumps after "
            f"{clock[end - 1]:.10g}. {remedy}."
        )
    return found
