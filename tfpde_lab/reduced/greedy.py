"""The POD-greedy search for a model that is accurate over ranges of the parameters.

The error of a rich model is found at a set of candidates. The worst candidate becomes a sample,
until all are within half of the tolerance (Haasdonk and Ohlberger, 2008). The result is the
smallest model that stays near the rich one.

A candidate is judged by the offline bound where there is one, and by a full solve elsewhere.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..problem.fields import Values
from ..support.types import Array
from ..support.workers import Progress, run_all
from .bases import Bases, Size, bounding_box
from .deim import DeimOptions
from .error import ErrorBound, relative_distance, relative_error
from .galerkin import FAILURES, Galerkin
from .sizing import MEASURED_SHARE, AskedSize, size_for, sizes_to_try
from .snapshots import Snapshots

#: Each snapshot is needed to this share of tol.
SNAPSHOT_SHARE = 1e-4
# The share of tol for the rich model's error.
_RICH_SHARE = 1 / 2
# The search adds no samples beyond this number.
_MOST_SAMPLES = 60
# How many candidates are judged together. It is fixed, so that no executor changes the result.
_BATCH = 8
# A true error counts this many times over, since it has none of a bound's caution to spare.
_SAFETY_FACTOR = 4.0
# The rich model's truncation error: at first as a share of tol, and at least.
_FIRST_TRUNCATION = 1e-2
_LEAST_TRUNCATION = 1e-16
# One round lowers it by at most this factor, since the error need not follow in proportion.
_LARGEST_REFINEMENT = 30
# This many numbers of the solutions at the candidates are kept, rather than solved for again.
_KEPT_NUMBERS = 2**24


class RichModel(NamedTuple):
    """A model with more modes than the tolerance needs."""

    #: All modes of the snapshots, of which it uses the first.
    bases: Bases
    galerkin: Galerkin
    #: Its largest relative error at the candidates.
    error: float


class GreedySearch:
    """The search for a model that is within `tol` at all `candidates`, from some `snapshots`."""

    def __init__(self, snapshots: Snapshots, candidates: Sequence[Values], tol: float) -> None:
        fom = snapshots.fom
        self._snapshots = snapshots
        self._candidates = candidates
        self._tol = tol
        self._errors = np.full(len(candidates), np.inf)
        self._bound: ErrorBound | None = ErrorBound(fom, bounding_box(candidates), sketched=True)
        self._full_solutions: dict[int, Array] = {}
        self._rich_solutions: dict[int, Array] = {}
        #: The times at which solutions are compared. None stands for all steps.
        self._times = None
        if fom.integrator.is_exact_in_time or fom.steps * fom.space.size > _KEPT_NUMBERS:
            checkpoints = snapshots.solves[0].checkpoints
            assert checkpoints is not None
            self._times, _ = checkpoints.solution()
        self._latest_initial = np.zeros(fom.space.size)
        for solve in snapshots.solves:
            self._add_initial_state(solve.initial)

    def enrich(self, deim: DeimOptions) -> RichModel:
        """Add the worst candidate as a sample, or more modes if it is one, until none is bad."""
        snapshots = self._snapshots
        goal = _RICH_SHARE * self._tol
        truncation = _FIRST_TRUNCATION * self._tol
        bases = snapshots.bases(deim)
        with Progress(None, "Greedy sampling") as progress:
            while True:
                size = size_for(bases, truncation, bases.size)
                rich = Galerkin(snapshots.fom, bases.truncate(size), size)
                worst, error = self._worst_candidate(rich, goal)
                progress.advance()
                if error <= goal:
                    return RichModel(bases, rich, error)
                if worst not in snapshots.samples and len(snapshots.samples) < _MOST_SAMPLES:
                    snapshots.add([worst])
                    self._add_initial_state(snapshots.solves[-1].initial)
                    bases = snapshots.bases(deim)
                elif size != size_for(bases, _LEAST_TRUNCATION, bases.size):
                    refinement = np.clip(2 * error / goal, 2, _LARGEST_REFINEMENT)
                    truncation = max(truncation / refinement, _LEAST_TRUNCATION)
                elif self._bound is not None:
                    # The bound is too cautious to get there, as where errors can grow.
                    self._bound = None
                else:
                    _, error = self._worst_candidate(rich, np.inf)
                    return RichModel(bases, rich, error)

    def shrink(self, rich: RichModel, asked: AskedSize) -> tuple[Size, float]:
        """Return a small size that stays near `rich` at all candidates, and how near."""
        goal = MEASURED_SHARE * self._tol
        order = self._worst_first()
        for size in sizes_to_try(rich.bases, asked, goal, rich.galerkin.size, per_decade=4):
            small = Galerkin(self._snapshots.fom, rich.bases, size)
            largest = 0.0
            for index in order:
                largest = max(largest, self._distance(small, rich.galerkin, index))
                if largest > goal:
                    # The candidate that failed one size is the likeliest to fail the next.
                    order.remove(index)
                    order.insert(0, index)
                    break
            else:
                return size, largest
        return size, max(self._distance(small, rich.galerkin, index) for index in order)

    def _add_initial_state(self, initial: Array) -> None:
        """Most samples share theirs, which should not outweigh the other snapshots."""
        if not np.array_equal(initial, self._latest_initial):
            self._latest_initial = initial
            self._snapshots.states.add(initial[None])

    def _worst_first(self) -> list[int]:
        return np.argsort(-self._errors, kind="stable").tolist()

    def _worst_candidate(self, rich: Galerkin, goal: float) -> tuple[Values, float]:
        """Update the errors far enough to name a bad candidate, or to show that none is left.

        Errors mostly fall from one round to the next, so those that were worst are tried first.
        """
        order = self._worst_first()
        for first in range(0, len(order), _BATCH):
            stop = first + _BATCH
            self._judge(rich, order[first:stop])
            worst = max(order[:stop], key=self._errors.__getitem__)
            error = self._errors[worst]
            if error > goal:
                break
        return self._candidates[worst], error

    def _judge(self, rich: Galerkin, indices: list[int]) -> None:
        """Update the errors of these candidates."""
        # Under a stepping scheme the bound covers all steps at no extra cost.
        bound_times = self._times if rich.fom.integrator.is_exact_in_time else None
        cases = {}
        for index in indices:
            values = self._candidates[index]
            truth = self._full_solutions.get(index)
            bound = None
            if self._bound is not None and truth is None:
                bound = self._bound.at(rich, values, bound_times)
            if bound is None:
                cases[index] = (values, truth)
            else:
                self._errors[index] = bound.relative
        true_error = partial(_true_error, rich, self._times)
        results = run_all(true_error, cases.values(), self._snapshots.executor, "Candidates")
        for index, (error, truth) in zip(cases, results, strict=True):
            self._errors[index] = _SAFETY_FACTOR * error
            _keep_if_room(self._full_solutions, index, truth)

    def _distance(self, small: Galerkin, rich: Galerkin, index: int) -> float:
        """Return the relative distance between the two models' solutions at a candidate."""
        values = self._candidates[index]
        richer = self._rich_solutions.get(index)
        try:
            if richer is None:
                richer = rich.states(values, self._times)
                _keep_if_room(self._rich_solutions, index, richer)
            return relative_distance(small.states(values, self._times), richer)
        except FAILURES:
            return np.inf


def _true_error(
    galerkin: Galerkin, times: Array | None, case: tuple[Values, Array | None]
) -> tuple[float, Array]:
    """Return the relative error at some values, and the full solution, which may be given."""
    fom = galerkin.fom
    values, truth = case
    if truth is None:
        truth = fom.integrator.solve(fom.system(values, quiet=True), times, {}).states()
    try:
        return relative_error(galerkin, values, times, truth), truth
    except FAILURES:  # A model that is still poor may fail far from its samples.
        return np.inf, truth


def _keep_if_room(solutions: dict[int, Array], index: int, states: Array) -> None:
    if len(solutions) * states.size < _KEPT_NUMBERS:
        solutions[index] = states
