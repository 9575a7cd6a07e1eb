"""Minimise a misfit, solving for gains and offsets exactly at every trial point."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from ..support.types import Array
from .misfit import Misfit
from .search import UNSOLVABLE, Search, attempt, trust_region
from .unknowns import Unknowns

# Wider than a start is wrong: a diffusivity's unit holds time^β, so it moves with the order.
SCAN = (1, 0.3, 3, 0.1, 10, 1e-2, 1e2, 1e-3, 1e3)
# How many readings a time zero is moved past, either way, after the first search.
MOST_CUSPS = 4
# Among more readings than this, the cusp of a single one is too small to hold a search.
MANY_READINGS = 2000


class VariableProjection:
    """The residual as a function of the model's parameters alone (variable projection).

    The signal is linear in its gains and offsets. Searching for them too would cost many solves
    in a long, curved valley, and a detector's counts may be any number of decades from 1.
    """

    def __init__(self, misfit: Misfit, unknowns: Unknowns, rest: Mapping[str, float]) -> None:
        self.misfit, self.unknowns, self.rest = misfit, unknowns, rest
        self.calibrating = np.array([name in misfit.calibrations for name in unknowns.names], bool)
        self.searched = unknowns.without(*misfit.calibrations)
        self._solved: dict[bytes, Array] = {}

    def __call__(self, searched: Array) -> Array:
        unknowns = self.unknowns
        every = np.zeros(len(unknowns))
        every[~self.calibrating] = searched
        values = {**self.rest, **unknowns.named(every)}
        r = self.misfit.residual(values, short=True)
        if self.calibrating.any():
            names = [name for name in unknowns.names if name in self.misfit.calibrations]
            columns = np.column_stack([self.misfit.slope(name, values) for name in names])
            low, high = unknowns.low[self.calibrating], unknowns.high[self.calibrating]
            every[self.calibrating] = bounded_least_squares(columns, -r, low, high)
            r = r + columns @ every[self.calibrating]
        self._solved[searched.tobytes()] = every
        return r

    def minimise(
        self,
        fitter: Callable[..., Search] = trust_region,
        start: Array | None = None,
        **options: float,
    ) -> Search:
        """Search from the start, or another; the result holds the gains and offsets too."""
        if not len(self.searched):
            fitter, options = trust_region, {}
        searched = self.searched if start is None else self.searched.starting_at(start)
        search = fitter(self, searched, self.misfit.signal, **options)
        search.values = self._solved[search.values.tobytes()]
        search.passes = [(self._solved[row[0].tobytes()], *row[1:]) for row in search.passes]
        return search

    def second_opinion(
        self, first: Search, order: float, fitter: Callable[..., Search], **options: float
    ) -> Search:
        """Search again from this order and a scan of scales, and keep the better answer.

        With a free gain, a front that never reaches the far side fits almost any curve at too
        low an order, whatever the diffusivity. A search that strays there finds no slope back.
        Nor does one that starts beyond the peak of a flux or of a passing pulse.
        """
        searched, first_start = self.searched, self.searched.start
        start = np.where(np.array(searched.names) == "beta", order, first_start)
        start = np.clip(start, searched.low, searched.high)

        def misfit(trial: Array) -> float:
            r = attempt(self, trial)
            return np.inf if r is None else float(r @ r)

        for j in np.flatnonzero(searched.logarithmic):
            trials = np.tile(start, (len(SCAN), 1))
            trials[:, j] *= SCAN
            start = min(np.clip(trials, searched.low, searched.high), key=misfit)
        apart = np.abs(searched.encode(start) - searched.encode(first.values[~self.calibrating]))
        if apart[searched.logarithmic].max(initial=0) < 1 or np.array_equal(start, first_start):
            return first
        try:
            second = self.minimise(fitter, start, **options)
        except UNSOLVABLE:
            return first
        return self.better(first, second)

    def across_readings(
        self, best: Search, fitter: Callable[..., Search] = trust_region, **options: float
    ) -> Search:
        """Search again with each time zero between other readings, for as long as that helps."""
        searched = self.searched
        for (name, times), direction in product(self.misfit.clocks.items(), (-1, 1)):
            if name not in searched.names or not 2 <= times.size <= MANY_READINGS:
                continue
            j = searched.names.index(name)
            middles = np.append(1.5 * times[0] - times[1] / 2, (times[1:] + times[:-1]) / 2)
            for _ in range(MOST_CUSPS):
                start, before = best.values[~self.calibrating], best
                k = np.searchsorted(times, start[j]) + direction
                if 0 <= k < middles.size and searched.low[j] < middles[k] < searched.high[j]:
                    start[j] = middles[k]
                    with contextlib.suppress(*UNSOLVABLE):
                        best = self.better(best, self.minimise(fitter, start, **options))
                if best is before:
                    break
        return best

    def better(self, first: Search, second: Search) -> Search:
        """The first, unless the second is better by more than where each happened to stop."""
        margin = 1e-6 * first.objective + (1e-8 * self.misfit.signal) ** 2
        return second if second.objective < first.objective - margin else first


def bounded_least_squares(columns: Array, target: Array, low: Array, high: Array) -> Array:
    """The x between `low` and `high` that brings ``columns @ x`` nearest to `target`."""
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    # Variation below this share of a flat signal is the solver's noise, and must not be fitted.
    best = np.linalg.lstsq(columns / norms, target, rcond=1e-8)[0] / norms
    if np.any(best < low) or np.any(best > high):
        from scipy.optimize import lsq_linear

        size = np.linalg.norm(target) or 1.0
        bounds = low * norms / size, high * norms / size
        best = lsq_linear(columns / norms, target / size, bounds, "bvls").x * size / norms
    return np.clip(best, low, high)
