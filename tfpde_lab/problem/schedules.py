"""Data that switch at given times."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..support.checks import describe, real_array
from ..support.types import Array
from .fields import Values

#: Takes parameter values and m times to shape (m, k), or (1, k) if it is steady.
Evaluation = Callable[[Values, Array], Array]
#: Takes times to pairs of a weight and of the spans (from, to] to average over, each shape (m,).
Averaging = Callable[[Array], list[tuple[float, Array, Array]]]


class Timeline:
    """All schedules of a problem, cut into the pieces on which none of them changes.

    Within a piece, a schedule is a parameter like any other.

    Attributes
    ----------
    starts : ndarray, shape (p,)
        When each piece starts; the first at 0.
    pieces : list of dict
        The value of each schedule there.
    """

    def __init__(self, schedules: Mapping[str, tuple[Array, Array]]) -> None:
        self.starts = np.unique(np.concatenate([[0.0], *(t for t, _ in schedules.values())]))
        self.pieces = [
            {
                name: float(levels[k - 1]) if (k := times.searchsorted(start, "right")) else 0.0
                for name, (times, levels) in schedules.items()
            }
            for start in self.starts
        ]

    def read(
        self, evaluation: Evaluation, values: Values, times: Array, over: Averaging | None = None
    ) -> Array:
        """Return `evaluation` with the schedules at `times`, or averaged `over` steps."""
        if len(self.starts) == 1:
            return evaluation({**values, **self.pieces[0]} if self.pieces[0] else values, times)
        spans = over(times) if over else [(1.0, times, times)]
        first = self.starts.searchsorted(min(begin.min() for _, begin, _ in spans), "right") - 1
        ends, result = np.append(self.starts[1:], np.inf), None
        for k in range(first, self.starts.searchsorted(times.max(), "right")):
            shares = np.sum([w * _share(a, b, self.starts[k], ends[k]) for w, a, b in spans], 0)
            if (rows := np.flatnonzero(shares)).size:
                part = evaluation({**values, **self.pieces[k]}, times[rows])
                result = np.zeros((len(times), part.shape[1])) if result is None else result
                result[rows] += shares[rows, None] * part
        assert result is not None
        return result


def _share(begin: Array, end: Array, start: float, stop: float) -> Array:
    """The part of each span that lies in [start, stop); for an instant, 1 or 0."""
    overlap = np.maximum(np.minimum(end, stop) - np.maximum(begin, start), 0)
    inside = ((start <= end) & (end < stop)).astype(float)
    return np.divide(overlap, end - begin, out=inside, where=end > begin)


def checked_schedule(name: str, given: Any) -> tuple[Array, Array]:
    """Return a schedule's times and values as arrays."""
    label = f"schedules[{name!r}]"
    if isinstance(given, str | Mapping) or not np.iterable(given) or len(list(given)) != 2:
        raise TypeError(
            f"{label} must be a pair (times, values), such as ([0, 2.5], [1.0, 0.0]), "
            f"not {describe(given)}."
        )
    times, values = (real_array(label, part) for part in given)
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise ValueError(
            f"{label} needs one value for each time, but its times have shape {times.shape} and "
            f"its values {values.shape}. Each value holds from its time until the next."
        )
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise ValueError(f"The times of {label} must increase strictly, from 0 or later.")
    return times, values
