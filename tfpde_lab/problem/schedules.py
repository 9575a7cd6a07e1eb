"""Schedules: data that are constant but for switches at given times.

The switches of all schedules cut time into pieces. Within a piece, a schedule is a parameter like
any other. A time step may contain a switch, so a scheme can ask for the data's mean over the
step: each piece then counts by its share of the step.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import describe, real_array
from ..support.types import Array
from .fields import Values

#: What a user may give as `schedules`: times and values, by name.
Schedules: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]
#: Takes parameter values and m times to shape (m, k), or to (1, k) if it is steady.
Evaluation: TypeAlias = Callable[[Values, Array], Array]
#: Takes m times to the means that stand for the data there. Each mean is a weight, and the
#: beginnings and the ends of the m intervals that it is taken over. The first mean is over the
#: steps themselves, and any others are corrections, each from further back.
Averaging: TypeAlias = Callable[[Array], Sequence[tuple[float, Array, Array]]]


class Schedule(NamedTuple):
    """Each of `values` holds from its time until the next. Before the first time it is 0."""

    times: Array
    values: Array

    def at(self, t: float) -> float:
        switches_passed = self.times.searchsorted(t, "right")
        return float(self.values[switches_passed - 1]) if switches_passed else 0.0

    def largest(self) -> float:
        return float(max(self.values, key=abs))


class Timeline:
    """All schedules of a problem, cut into the pieces on which none of them changes.

    Attributes
    ----------
    starts : ndarray, shape (p,)
        When each piece starts; the first at 0.
    pieces : list of dict
        The value of each schedule there.
    largest_values : dict
        The value of each schedule that is farthest from 0, to try functions with.
    """

    def __init__(self, schedules: Mapping[str, Schedule]) -> None:
        switches = [schedule.times for schedule in schedules.values()]
        self.starts = np.unique(np.concatenate([[0.0], *switches]))
        self.pieces = [
            {name: schedule.at(start) for name, schedule in schedules.items()}
            for start in self.starts
        ]
        self.largest_values = {name: schedule.largest() for name, schedule in schedules.items()}

    def read(
        self, evaluation: Evaluation, values: Values, times: Array, over: Averaging | None = None
    ) -> Array:
        """Return `evaluation` with the schedules taken at `times`, or averaged `over` steps.

        A schedule that `values` names is held at that value.
        """
        if self.starts.size == 1:
            return evaluation({**self.pieces[0], **values}, times)
        return self._sum_over_pieces(evaluation, values, times, over)

    def _sum_over_pieces(
        self, evaluation: Evaluation, values: Values, times: Array, over: Averaging | None
    ) -> Array:
        means = over(times) if over else [(1.0, times, times)]
        earliest = min(begins.min() for _, begins, _ in means)
        latest = max(ends.max() for _, _, ends in means)
        first_piece = self.starts.searchsorted(earliest, "right") - 1
        stop_piece = self.starts.searchsorted(latest, "right")
        piece_ends = np.append(self.starts[1:], np.inf)
        total = None
        for piece in range(first_piece, stop_piece):
            shares = np.zeros(times.shape)
            for weight, begins, ends in means:
                shares += weight * _share(begins, ends, self.starts[piece], piece_ends[piece])
            rows = np.flatnonzero(shares)
            if not rows.size:
                continue
            part = evaluation({**self.pieces[piece], **values}, times[rows])
            if total is None:
                total = np.zeros((times.size, part.shape[1]))
            total[rows] += shares[rows, None] * part
        assert total is not None
        return total


def _share(begins: Array, ends: Array, start: float, stop: float) -> Array:
    """Return the part of each interval that lies in [start, stop); for an instant, 1 or 0."""
    overlap = np.maximum(np.minimum(ends, stop) - np.maximum(begins, start), 0)
    ends_inside = (start <= ends) & (ends < stop)
    return np.divide(overlap, ends - begins, out=ends_inside.astype(float), where=ends > begins)


def checked_schedule(name: str, given: tuple[ArrayLike, ArrayLike]) -> Schedule:
    """Return what the user gave as the schedule `name`, with read-only arrays."""
    label = f"schedules[{name!r}]"
    if isinstance(given, str | Mapping) or not np.iterable(given) or len(list(given)) != 2:
        raise TypeError(
            f"{label} must be a pair (times, values), such as ([0, 2.5], [1.0, 0.0]), "
            f"not {describe(given)}."
        )
    given_times, given_values = given
    times = real_array(label, given_times)
    values = real_array(label, given_values)
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise ValueError(
            f"{label} needs one value for each time, but its times have shape {times.shape} and "
            f"its values {values.shape}. Each value holds from its time until the next."
        )
    if times[0] < 0 or np.any(np.diff(times) <= 0):
        raise ValueError(f"The times of {label} must increase strictly, from 0 or later.")
    return Schedule(times, values)
