"""The greedy search: samples and modes for a rich model, then the smallest that stays near it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..problem.fields import Values
from ..support.types import Array
from ..support.workers import Progress, run_all
from .bases import hull
from .error import ErrorBound, distances
from .galerkin import FAILURES, Galerkin
from .sizing import Size, Sizer, distance
from .snapshots import Snapshots

#: The shares of tol for a model's distance to its richer twin, and for the twin's own error.
#: Between samples and candidates the error is somewhat larger than at them.
OWN_SHARE, _RICH_SHARE = 1 / 3, 1 / 2
#: Each snapshot is kept to this share of tol.
FLOOR = 1e-4
_MOST_SAMPLES = 60
# How many candidates are judged together. Fixed, so that no executor changes the result.
_BATCH = 8
# A true error counts this many times over, since it has none of a bound's caution to spare.
_CAUTION = 4.0
# The share of the snapshots that the twin leaves out: at first, relative to tol, and at least.
_FIRST_TAIL, _LEAST_TAIL = 1e-2, 1e-16
# How many numbers of solutions at the candidates are kept, rather than solved for again.
_KEPT_NUMBERS = 2**24


class Greedy:
    """The search for a model that is within `tol` at all `candidates`."""

    def __init__(self, snapshots: Snapshots, candidates: Sequence[Values], tol: float) -> None:
        self._snapshots, self._candidates, self._tol = snapshots, candidates, tol
        fom, self._errors = snapshots.fom, np.full(len(candidates), np.inf)
        self._offline: ErrorBound | None = ErrorBound(fom, hull(candidates), sketched=True)
        every_step = (
            not fom.integrator.is_exact_in_time and fom.steps * fom.space.size <= _KEPT_NUMBERS
        )
        self._times = None if every_step else snapshots.runs[0].times
        self._truths: dict[int, Array] = {}

    def run(self, sized: Callable[[Snapshots], Sizer]) -> tuple[Sizer, Galerkin, float]:
        """Add the worst candidate as a sample, or more modes if it is one.

        Return the last modes, the rich model, and its largest relative error.
        """
        snapshots, goal = self._snapshots, _RICH_SHARE * self._tol
        sizer, tail = sized(snapshots), _FIRST_TAIL * self._tol
        with Progress(None, "Greedy sampling") as progress:
            while True:
                rich = sizer.galerkin(sizer.for_tail(tail))
                worst, error = self._worst(rich, goal)
                progress.advance()
                trained = [run.values for run in snapshots.runs]
                if error <= goal:
                    return sizer, rich, error
                if worst not in trained and len(trained) < _MOST_SAMPLES:
                    snapshots.add([worst])
                    sizer = sized(snapshots)
                elif rich.bases.size != sizer.for_tail(_LEAST_TAIL):
                    tail = max(tail / np.clip(2 * error / goal, 2, 30), _LEAST_TAIL)
                elif self._offline:
                    # The bound is too cautious to get there, as where errors can grow.
                    self._offline = None
                else:
                    return sizer, rich, self._worst(rich, np.inf)[1]

    def shrink(self, sizer: Sizer, rich: Galerkin) -> tuple[Size, float]:
        """Return a small size that stays near `rich` at all candidates, and how near."""
        goal, order = OWN_SHARE * self._tol, np.argsort(-self._errors, kind="stable").tolist()
        solved: dict[int, Array] = {}

        def gap(own: Galerkin, k: int) -> float:
            try:
                if k not in solved:
                    solved[k] = rich.states(self._candidates[k], self._times)
                states, richer = own.states(self._candidates[k], self._times), solved[k]
            except FAILURES:
                return np.inf
            if len(solved) * richer.size > _KEPT_NUMBERS:
                del solved[k]
            return float(
                distances(states, richer).max() / (np.linalg.norm(richer, axis=1).max() or 1)
            )

        for size in sizer.ladder(goal, per_decade=4, last=rich.bases.size):
            own, found = sizer.galerkin(size), 0.0
            for k in order:
                if (found := max(found, gap(own, k))) > goal:
                    # The candidate that failed one size is the likeliest to fail the next.
                    order.insert(0, order.pop(order.index(k)))
                    break
            else:
                return size, found
        return size, max(gap(own, k) for k in order)

    def _worst(self, rich: Galerkin, goal: float) -> tuple[Values, float]:
        """Update the errors far enough to name a bad candidate, or to show that none is left.

        Errors mostly fall from one round to the next, so those that were worst are tried first.
        """
        errors, order = self._errors, np.argsort(-self._errors, kind="stable").tolist()
        judge = partial(_judged, rich, self._offline, self._times)
        executor = self._snapshots.executor
        for done in range(_BATCH, len(order) + _BATCH, _BATCH):
            batch = order[done - _BATCH : done]
            cases = [(self._candidates[k], self._truths.get(k)) for k in batch]
            results = run_all(judge, cases, executor, "Candidates")
            for k, (errors[k], truth) in zip(batch, results, strict=True):
                if truth is not None and truth.size * len(self._truths) < _KEPT_NUMBERS:
                    self._truths[k] = truth
            worst = max(order[:done], key=errors.__getitem__)
            if errors[worst] > goal:
                break
        return self._candidates[worst], float(errors[worst])


def _judged(
    model: Galerkin,
    offline: ErrorBound | None,
    times: Array | None,
    case: tuple[Values, Array | None],
) -> tuple[float, Array | None]:
    """The relative error: its bound if it has one, or else from the full solution, returned too."""
    fom, (values, truth) = model.fom, case
    try:
        if offline and truth is None and not fom.space.fluxes:
            found = offline.at(model, values, times)
            if found is not None:
                return found.relative, None
        states = fom.space.mass.to_euclidean(model.states(values, times) @ model.modes.T)
    except FAILURES:  # A model that is still poor may fail far from its samples.
        return np.inf, truth
    if truth is None:
        truth = fom.space.mass.to_euclidean(
            fom.integrator.solve(fom.system(values), times, {}).states()
        )
    return _CAUTION * distance(states, truth), truth
