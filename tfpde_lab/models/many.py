"""`solve_many`: a loop over the cases, in which one that fails does not stop the others.

The cases are cut into parts, which an executor may solve in any order. Where `fast/batch.py`
applies, it marches all cases of a part together, and only those that it gives up are looped over.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from ..evolution.integrator import ALL_ROWS, Trajectory
from ..space.discretisation import DirichletSide, DirichletValues
from ..space.fields import DiscreteField
from ..support.checks import FLOAT_BYTES, frozen, real_array, require_memory
from ..support.errors import Remark, collected_warnings, is_solve_failure, warn
from ..support.shortcuts import shortcuts_enabled
from ..support.summary import Summarised, Summary, assignments
from ..support.types import Array
from ..support.workers import run_all, run_each
from .cases import Cases, Solvable, Solved, varying_sides
from .fast.batch import batch_size, solve_batch
from .solution import LAST_ROW, LIFTED_AT_ONCE, Solution, on_free_nodes, times_summary

_REMEDY = "Pass t_eval to keep only the times that you need, or solve fewer cases at a time."
# A warning lists this many of the cases that failed.
_LISTED_FAILURES = 10
# A loop is cut into about this many parts, so that workers stay busy and the progress bar moves.
_PARTS = 64
# No part of a loop has more cases than this, since their results wait for the last.
_LARGEST_PART = 256
# Solves that take fewer bytes than this are so quick that small parts would slow them down.
_SMALL_SOLVE = 2**20
# About the size of one case's `stats`.
_STATS_BYTES = 500


class _Outcome(NamedTuple):
    """What came of looking at one case by itself."""

    case: int
    #: None if a batch has solved it, and it was only checked.
    result: Solved | Exception | None
    remarks: list[Remark]


def solve_many(
    model: Solvable,
    given: Mapping[str, ArrayLike | None],
    t_eval: ArrayLike | None,
    executor: Executor | None,
) -> "Solutions":
    """See `Model.solve_many`."""
    solutions = solve_cases(model, given, t_eval, executor)
    for remark in solutions.remarks.values():
        warn(remark.text, remark.category, kind=remark.kind)
    if solutions.failures:
        _report_failures(solutions)
    return solutions


def solve_cases(
    model: Solvable,
    given: Mapping[str, ArrayLike | None],
    t_eval: ArrayLike | None = None,
    executor: Executor | None = None,
) -> "Solutions":
    """Return what `solve_many` does, but neither warn nor raise for a case."""
    wanted = model.output_times(t_eval)
    kept = model.integrator.mesh.steps + 1 if wanted is None else len(wanted)
    cases = _checked_cases(model, given, kept)
    model.check_functions(cases.shared)
    solutions = Solutions(model, cases, model.times if wanted is None else wanted)

    # A batch's size does not depend on the executor, and so neither do the results.
    together = batch_size(model, cases) if shortcuts_enabled() else None
    size = together or _size_of_loop(model, cases, kept, executor)
    firsts = range(0, cases.size, size)
    parts = [cases.part(first, size) for first in firsts]
    solve = partial(_solve_part, model, wanted, solutions.t, together is not None)
    results = run_each(solve, parts, executor, "Cases", [part.size for part in parts])

    for first, (batch, outcomes) in zip(firsts, results, strict=True):
        if batch is not None:
            solutions.store(slice(first, first + size), batch)
        for case, result, remarks in outcomes:
            solutions.note(first + case, result, remarks)
    return solutions


def _solve_part(
    model: Solvable, wanted: Array | None, times: Array, try_batch: bool, cases: Cases
) -> tuple[Solved | None, list[_Outcome]]:
    batch = solve_batch(model, cases, times) if try_batch else None
    sides = varying_sides(model, cases)
    timeline = model.space.problem.timeline

    def solve(case: int) -> Solved | None:
        values = cases.values_of(case)
        model.check_scope(values, wanted)
        if batch is not None and batch.is_solved[case]:
            return None
        dirichlet = {side: timeline.read(field, values, times) for side, field in sides.items()}
        trajectory, stats = model.integrate(values, wanted)
        return Solved(trajectory, dirichlet, stats)

    attempt = partial(_attempt, solve)
    if batch is None:
        return None, run_all(attempt, range(cases.size), None, "Single cases")
    return batch.solved, run_all(attempt, batch.to_look_at, None, "Single cases")


def _attempt(solve: Callable[[int], Solved | None], case: int) -> _Outcome:
    """Solve a case, and collect its warnings and its failure instead of raising them."""
    with collected_warnings() as remarks:
        try:
            return _Outcome(case, solve(case), remarks)
        except Exception as error:
            if not is_solve_failure(error):
                raise
            if case > 0:
                # Frames hold on to arrays, and one traceback is enough.
                error.__context__ = error.__cause__ = error.__traceback__ = None
            return _Outcome(case, error, remarks)


class Solutions(Summarised, Sequence[Solution]):
    """The solutions of k cases, as returned by `solve_many`. Each is made when it is asked for.

    Attributes
    ----------
    t : ndarray, shape (m,)
    failures : dict of int to Exception
        The cases that have no solution. Asking for one raises its error; in stacks it is NaN.
    remarks : dict of str to Remark
        The first warning of each kind that the cases gave.
    """

    def __init__(self, model: Solvable, cases: Cases, times: Array) -> None:
        self.t = frozen(times)
        self.failures: dict[int, Exception] = {}
        self.remarks: dict[str, Remark] = {}
        self._model = model
        self._cases = cases
        self._states = np.zeros((cases.size, len(times), model.unknowns))
        # Trajectories on a small basis stay as they came, and their `_states` are never touched.
        self._on_bases: dict[int, Trajectory] = {}
        self._stats = np.empty(cases.size, object)

        # Dirichlet values are read at once, since the user's functions may change later.
        self._varying_sides = {
            side: np.zeros((cases.size, *_shape_of_side(model, field, len(times))))
            for side, field in varying_sides(model, cases).items()
        }
        # For each side, a view of its coefficients with the shape (k, m, q).
        self._coefficients = []
        for side, (_, field) in enumerate(model.space.dirichlet):
            coefficients = self._varying_sides.get(side)
            if coefficients is None:
                timeline = model.space.problem.timeline
                coefficients = timeline.read(field.affine.coefficients, cases.shared, times)
            shape = (cases.size, len(times), field.affine.coefficients.size)
            self._coefficients.append(np.broadcast_to(coefficients, shape))

    def __len__(self) -> int:
        return self._cases.size

    def __iter__(self) -> Iterator[Solution]:
        # The inherited loop would end quietly at a case that failed with an IndexError.
        return map(self._solution, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        try:
            chosen = range(len(self))[index]
        except IndexError:
            raise IndexError(f"There is no case {index} among {len(self)}.") from None
        if isinstance(chosen, range):
            return list(map(self._solution, chosen))
        return self._solution(chosen)

    @cached_property
    def u(self) -> Array:
        """The fields at every kept time, shape (k, m, *grid.shape)."""
        return self._fields(ALL_ROWS)

    @cached_property
    def final(self) -> Array:
        """The fields at the last kept time, shape (k, *grid.shape)."""
        return self._fields(LAST_ROW)[:, 0]

    def store(self, cases: int | slice, solved: Solved) -> None:
        """Keep what was found for one case, or for a batch."""
        basis = solved.trajectory.basis
        if isinstance(cases, int) and basis is not None and 2 * len(basis) < len(self.t):
            self._on_bases[cases] = solved.trajectory
        else:
            self._states[cases] = solved.trajectory.states()
        for side, coefficients in solved.dirichlet.items():
            self._varying_sides[side][cases] = coefficients
        self._stats[cases] = solved.stats

    def note(self, case: int, result: Solved | Exception | None, remarks: list[Remark]) -> None:
        """Keep what came of one case by itself, in place of what a batch found for it."""
        if isinstance(result, Exception):
            result.add_note(f"{self.name(case)} of solve_many.")
            self.failures[case] = result
        elif result is not None:
            self.store(case, result)
        for remark in remarks:
            if remark.kind not in self.remarks:
                text = f"{remark.text} {self.name(case)} is one such; others are not reported."
                self.remarks[remark.kind] = remark._replace(text=text)

    def name(self, case: int) -> str:
        """Return a case's number and values, for a message."""
        values = self._cases.values_of(case)
        own = {name: values[name] for name in self._cases.varying}
        return f"Case {case} ({assignments(own or values)})"

    def _solution(self, case: int) -> Solution:
        if case in self.failures:
            raise self.failures[case].with_traceback(None)
        values = self._cases.values_of(case)
        trajectory = self._on_bases.get(case) or Trajectory(self._states[case].copy())
        dirichlet = self._dirichlet(case, ALL_ROWS)
        return Solution(self._model, values, self.t, trajectory, dirichlet, dict(self._stats[case]))

    def _dirichlet(self, cases: int | slice, rows: slice) -> DirichletValues:
        """The Dirichlet values at the times `rows`, for one case after another."""
        space = self._model.space
        sides = []
        for (positions, field), coefficients in zip(
            space.dirichlet, self._coefficients, strict=True
        ):
            chosen = coefficients[cases, rows].reshape(-1, field.affine.coefficients.size)
            sides.append(DirichletSide(positions, chosen, field.affine))
        return DirichletValues(len(space.dirichlet_nodes), sides)

    def _fields(self, rows: slice) -> Array:
        model = self._model
        cases = self._cases.size
        times = len(self.t[rows])
        nodes = model.space.numbering.size
        require_memory(
            FLOAT_BYTES * cases * times * nodes,
            f"u for {cases:,} cases at {times:,} times on {nodes:,} nodes",
            f"Read the cases one by one. {_REMEDY}",
        )
        u = np.empty((cases, times, *model.space.shape))
        length = max(1, LIFTED_AT_ONCE // (times * nodes))
        for first in range(0, cases, length):
            stop = first + length
            part = slice(first, stop)
            states = self._states[part, rows].copy()
            for case in self._on_bases.keys() & range(first, stop):
                states[case - first] = self._on_bases[case].states(rows)
            unknowns = on_free_nodes(states.reshape(-1, model.unknowns), model.modes)
            dirichlet = self._dirichlet(part, rows).at(ALL_ROWS, len(unknowns))
            model.space.lift(unknowns, dirichlet, u[part].reshape(-1, nodes))
        u[list(self.failures)] = np.nan
        return u

    def _summary(self) -> Summary:
        ranges = [
            (name, f"{column.min():g} to {column.max():g}")
            for name, column in self._cases.varying.items()
        ]
        counts = ("cases", f"{len(self):,}, of which {len(self.failures):,} failed")
        return "Solutions", [counts, *ranges, times_summary(self.t)]


def _checked_cases(model: Solvable, given: Mapping[str, ArrayLike | None], kept: int) -> Cases:
    """The cases that the arguments broadcast to, if they are valid and their results would fit."""
    arrays = {
        name: real_array(name, value)
        for name, value in given.items()
        if not (name == "beta" and value is None)
    }
    shape = _broadcast_shape(arrays)
    first = {name: array.item(0) for name, array in arrays.items()}
    shared = model.checked_values(first.pop("beta", None), first)
    varying = {name: array for name, array in arrays.items() if array.min() < array.max()}
    if "beta" in varying:
        for extreme in (np.min, np.max):
            model.checked_values(extreme(varying["beta"]), {})

    cases = Cases(math.prod(shape), shared, varying)
    _require_memory(model, cases, kept)
    for name, array in varying.items():
        varying[name] = np.broadcast_to(array, shape).ravel()
    return cases


def _broadcast_shape(arrays: dict[str, Array]) -> tuple[int, ...]:
    with suppress(ValueError):
        shape = np.broadcast_shapes(*[array.shape for array in arrays.values()])
        if 0 not in shape:
            return shape
    listed = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
    raise ValueError(
        f"The arguments do not broadcast to one or more cases: {listed}. Give each a number, "
        "or one value for each case. For all pairs of a and b, pass a[:, None] and b."
    )


def _require_memory(model: Solvable, cases: Cases, kept: int) -> None:
    # For each case: its states, its values, a reference to its stats, and its Dirichlet values.
    numbers = kept * model.unknowns + len(cases.varying) + 1
    for field in varying_sides(model, cases).values():
        numbers += math.prod(_shape_of_side(model, field, kept))
    require_memory(
        FLOAT_BYTES * cases.size * numbers + model.solve_bytes(kept),
        f"Keeping {cases.size:,} cases of {kept:,} times and {model.unknowns:,} unknowns",
        _REMEDY,
    )


def _shape_of_side(model: Solvable, coefficients: DiscreteField, kept: int) -> tuple[int, int]:
    """The shape of one case's coefficients, for a Dirichlet side."""
    changes = coefficients.depends_on_time or model.space.problem.schedules
    return kept if changes else 1, coefficients.size


def _size_of_loop(model: Solvable, cases: Cases, kept: int, executor: Executor | None) -> int:
    """How many cases make one part, if they are solved one by one."""
    require_memory(cases.size * _STATS_BYTES, f"Keeping {cases.size:,} cases", _REMEDY)
    if executor is None and model.solve_bytes(kept) < _SMALL_SOLVE:
        return _LARGEST_PART
    return min(1 + cases.size // _PARTS, _LARGEST_PART)


def _report_failures(solutions: Solutions) -> None:
    """Warn of the cases that failed; or, if all did, raise the first one's error."""
    failed = list(solutions.failures)
    first = failed[0]
    error = solutions.failures[first]
    if len(failed) == len(solutions):
        raise error
    listed = ", ".join(map(str, failed[:_LISTED_FAILURES]))
    if len(failed) > _LISTED_FAILURES:
        listed += ", ..."
    warn(
        f"{len(failed):,} of {len(solutions):,} cases failed, and are NaN in u and final: "
        f"{listed}. See .failures. {solutions.name(first)}: {error}",
        RuntimeWarning,
        kind="failed cases",
    )
