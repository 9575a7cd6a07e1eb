"""Further searches from other starts, for fits whose misfit is known to have local minima."""

from itertools import product

import numpy as np

from ..support.types import Array
from .projection import VariableProjection
from .search import UNSOLVABLE, Search, objective, try_residual

# The factors by which a scan tries each parameter. They reach further than a start is wrong,
# since a diffusivity's unit holds time^β, and so its value moves with the order.
SCAN = (1, 0.3, 3, 0.1, 10, 1e-2, 1e2, 1e-3, 1e3)
# How many readings a time zero is moved past, either way, after the first search.
MOST_CUSPS = 4
# Among more readings than this, the cusp of a single one is too small to stop a search.
MANY_READINGS = 2000
# Two searches into one minimum may differ by this share of the objective,
SAME_OBJECTIVE = 1e-6
# or, on data without noise, by a residual of this share of the data's norm.
SAME_RESIDUAL = 1e-8


def restart_from_scan(projection: VariableProjection, first: Search, order: float) -> Search:
    """Search again from this order and a scan of the other parameters, and keep the better answer.

    With a free gain, a front that never reaches the far side fits almost any curve at too low an
    order, whatever the diffusivity. A search that strays there finds no gradient to lead it back.
    Nor does one that starts beyond the peak of a flux or of a passing pulse.
    """
    unknowns = projection.nonlinear

    def objective_at(trial: Array) -> float:
        r = try_residual(projection.residual, trial)
        return np.inf if r is None else objective(r)

    start = np.where(np.array(unknowns.names) == "beta", order, unknowns.start)
    start = np.clip(start, unknowns.low, unknowns.high)
    for j in np.flatnonzero(unknowns.logarithmic):
        trials = np.tile(start, (len(SCAN), 1))
        trials[:, j] *= SCAN
        start = min(np.clip(trials, unknowns.low, unknowns.high), key=objective_at)

    answer = first.values[projection.is_nonlinear]
    distances = np.abs(unknowns.to_z(start) - unknowns.to_z(answer))
    is_near_answer = np.all(distances[unknowns.logarithmic] < 1)
    if is_near_answer or np.array_equal(start, unknowns.start):
        return first
    return _restart(projection, first, start)


def restart_between_readings(projection: VariableProjection, best: Search) -> Search:
    """Search again with each time zero between other readings, for as long as that helps."""
    unknowns = projection.nonlinear
    for (name, times), direction in product(projection.misfit.time_zeros.items(), (-1, 1)):
        if name not in unknowns.names or not 2 <= times.size <= MANY_READINGS:
            continue
        j = unknowns.names.index(name)
        # Middle k lies just before reading k.
        before_first = 1.5 * times[0] - times[1] / 2
        middles = np.append(before_first, (times[1:] + times[:-1]) / 2)
        for _ in range(MOST_CUSPS):
            start = best.values[projection.is_nonlinear]
            k = np.searchsorted(times, start[j]) + direction
            if not (0 <= k < middles.size and unknowns.low[j] < middles[k] < unknowns.high[j]):
                break
            start[j] = middles[k]
            better = _restart(projection, best, start)
            if better is best:
                break
            best = better
    return best


def _restart(projection: VariableProjection, first: Search, start: Array) -> Search:
    """The search from `start` if it ends in a lower minimum than the `first`, and else that."""
    try:
        second = projection.minimise(start)
    except UNSOLVABLE:
        return first
    margin = SAME_OBJECTIVE * first.objective + (SAME_RESIDUAL * projection.misfit.data_norm) ** 2
    return second if second.objective < first.objective - margin else first
