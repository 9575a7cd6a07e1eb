"""Many solves at once: cut into batches, marched together where that is safe, else one by one."""

import contextlib
import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..evolution.integrator import Trajectory
from ..space.discretisation import DirichletValues
from ..space.fields import DiscreteField
from ..support.checks import frozen, real_array
from ..support.errors import Remark, collected_warnings, warn
from ..support.memory import require_memory
from ..support.summary import Summarised, assignments
from ..support.types import Array
from ..support.workers import run_each
from .fast.batch import Batch, batch_length
from .fast.cases import Cases
from .solution import Solution

_REMEDY = "Pass t_eval to keep only the times that you need, or solve fewer cases at a time."


class Solutions(Summarised, Sequence[Solution]):
    """The solutions of k cases, as returned by `solve_many`. Each is made when it is asked for.

    Attributes
    ----------
    t : ndarray, shape (m,)
    failures : dict of int to Exception
        The cases that have no solution. Asking for one raises its error; in stacks it is NaN.
    remarks : list of (type, str)
        One warning of each kind that the cases gave.
    """

    def __init__(self, cases: Cases, wanted: Array | None) -> None:
        model, self._cases, self._wanted = cases.model, cases, wanted
        self.t = frozen(model.times if wanted is None else wanted)
        self.failures: dict[int, Exception] = {}
        self.remarks: list[Remark] = []
        self._states = np.empty((cases.count, len(self.t), model.unknowns))
        #: The trajectories that are kept as they came, since their states would take more room.
        self._compact: dict[int, Trajectory] = {}
        self._stats: list[Any] = [None] * cases.count
        #: For each held side its coefficients, shape (k or 1, m or 1, q).
        self._held = [
            np.empty((cases.count, *_held_shape(model, field, len(self.t))))
            if cases.differ(field.names)
            else model.problem.timeline.read(field, cases.values, self.t)[None]
            for field in _held_fields(model)
        ]

    def __len__(self) -> int:
        return self._cases.count

    def __iter__(self) -> Iterator[Solution]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        try:
            case: Any = range(len(self))[index]
        except IndexError:
            raise IndexError(f"There is no case {index} among {len(self)}.") from None
        if isinstance(case, range):
            return [self[one] for one in case]
        if case in self.failures:
            raise self.failures[case].with_traceback(None)
        model, values, stats = self._cases.model, self._cases.one(case), dict(self._stats[case])
        trajectory = self._compact.get(case) or Trajectory(self._states[case].copy())
        solution = Solution(
            model.space, model.integrator, model.modes, self._wanted, trajectory, values, stats
        )
        solution.dirichlet = self._held_values([side[case % len(side)] for side in self._held])
        return solution

    @cached_property
    def states(self) -> Array:
        """The model's unknowns, shape (k, m, unknowns): for a reduced model, the modes' weights."""
        for case, trajectory in self._compact.items():
            self._states[case] = trajectory.states()
        return frozen(self._states)

    def held(self, rows: Any = slice(None)) -> Array:
        """Return u on the Dirichlet nodes at the times `rows`, shape (k, m, n), or (1, m, n)."""
        return self._held_at(slice(None), rows)

    @cached_property
    def u(self) -> Array:
        """The fields at every kept time, shape (k, m, *grid.shape)."""
        return self._fields(slice(None))

    @cached_property
    def final(self) -> Array:
        """The fields at the last kept time, shape (k, *grid.shape)."""
        return self._fields(slice(-1, None))[:, 0]

    def take(self, first: int, done: "_Done") -> None:
        """Enter what was found for the cases from `first` on."""
        cases = slice(first, first + len(done.stats))
        if done.marched is not None:
            self._states[cases] = done.marched
        self._stats[cases] = done.stats
        for side, own in done.held.items():
            self._held[side][cases] = own
        for case, result in done.alone.items():
            if isinstance(result, Exception):
                self._states[first + case], self.failures[first + case] = np.nan, result
                result.add_note(f"{self.name(first + case)} of solve_many.")
            elif result.basis is not None and len(result.basis) < len(self.t) / 2:
                self._compact[first + case] = result
            else:
                self._states[first + case] = result.states()
        for source, (category, text, kind) in done.remarks:
            if not any(_kind(text) == _kind(known) for _, known, _ in self.remarks):
                if source is not None:
                    text += f" {self.name(first + source)} is one such; others are not reported."
                self.remarks.append(Remark(category, text, kind))

    def name(self, case: int) -> str:
        """Return a case's number and values, for a message."""
        values = self._cases.one(case)
        own = {name: values[name] for name in self._cases.varying}
        return f"Case {case} ({assignments(own or values)})"

    def _held_values(self, coefficients: list[Array]) -> DirichletValues:
        space = self._cases.model.space
        sides = zip(space.dirichlet, coefficients, strict=True)
        return DirichletValues(
            len(space.dirichlet_nodes), [(at, c, field.affine) for (at, field), c in sides]
        )

    def _held_at(self, cases: slice, rows: Any) -> Array:
        sides = [side[cases] if len(side) > 1 else side for side in self._held]
        shape = max(map(len, sides), default=1), len(self.t[rows])
        nodes, flat = len(self._cases.model.space.dirichlet_nodes), []
        require_memory(16.0 * math.prod(shape) * nodes, "The boundary values", _REMEDY)
        for side in sides:
            chosen = side[:, rows] if side.shape[1] > 1 else side
            flat.append(np.broadcast_to(chosen, (*shape, side.shape[2])).reshape(-1, side.shape[2]))
        return self._held_values(flat).at(slice(None), math.prod(shape)).reshape(*shape, nodes)

    def _fields(self, rows: slice) -> Array:
        model, count = self._cases.model, len(self.t[rows])
        space, numbers = model.space, count * model.space.numbering.size
        what = f"u for {len(self):,} cases at {count:,} times on {space.numbering.size:,} nodes"
        require_memory(8.0 * len(self) * numbers, what, f"Read the cases one by one. {_REMEDY}")
        u, length = np.empty((len(self), count, *space.shape)), max(1, 2**18 // numbers)
        for first in range(0, len(self), length):
            states = self._states[cases := slice(first, first + length), rows].copy()
            for case in self._compact.keys() & range(first, first + length):
                states[case - first] = self._compact[case].states(rows)
            flat = states.reshape(-1, model.unknowns)
            held = self._held_at(cases, rows)
            held = np.broadcast_to(held, (len(states), *held.shape[1:])).reshape(len(flat), -1)
            out = u[cases].reshape(len(flat), -1)
            space.lift(flat if model.modes is None else flat @ model.modes.T, held, out)
        u[list(self.failures)] = np.nan
        return u

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        cases = self._cases
        return "Solutions", [
            ("cases", f"{len(self):,}, of which {len(self.failures):,} failed"),
            *(
                (n, f"{cases.values[n].min():g} to {cases.values[n].max():g}")
                for n in cases.varying
            ),
            ("times", f"{len(self.t)}, from {self.t[0]:g} to {self.t[-1]:g}"),
        ]


class _Done(NamedTuple):
    """What was found for one batch. What was solved `alone` replaces what was `marched`."""

    marched: Array | None
    alone: dict[int, Trajectory | Exception]
    held: dict[int, Array]
    stats: list[Any]
    remarks: list[tuple[int | None, Remark]]


def solve_many(
    model: Any, given: Mapping[str, Any], t_eval: Any, executor: Executor | None
) -> Solutions:
    """See `Model.solve_many`."""
    solutions = solve_cases(model, given, t_eval, executor)
    for category, text, _ in solutions.remarks:
        warn(text, category)
    if failures := solutions.failures:
        first = min(failures)
        if len(failures) == len(solutions):
            raise failures[first]
        listed = ", ".join(map(str, list(failures)[:10])) + ", ..." * (len(failures) > 10)
        warn(
            f"{len(failures):,} of {len(solutions):,} cases failed, and are NaN in u and final: "
            f"{listed}. See .failures. {solutions.name(first)}: {failures[first]}",
            RuntimeWarning,
        )
    return solutions


def solve_cases(
    model: Any, given: Mapping[str, Any], t_eval: Any = None, executor: Executor | None = None
) -> Solutions:
    """Return what `solve_many` does, but neither warn nor raise for a case."""
    wanted = model.output_times(t_eval)
    cases = _checked(model, given, model.steps + 1 if wanted is None else len(wanted))
    solutions, count = Solutions(cases, wanted), cases.count
    if most := batch_length(cases):
        # This cut does not depend on the executor, and so neither do the results.
        length = math.ceil(count / math.ceil(count / most))
    else:
        cheap = not executor and model.solve_bytes(len(solutions.t)) < 2**20
        length = 256 if cheap else min(1 + count // 64, 256)
    starts, batches = range(0, count, length), []
    for first in starts:
        own = {name: cases.values[name][first : first + length] for name in cases.varying}
        batches.append((cases.values | own, min(length, count - first)))
    sizes = [size for _, size in batches]
    solve = partial(_solve, model, wanted, solutions.t, bool(most))
    results = run_each(solve, batches, executor, "Cases", sizes)
    for first, done in zip(starts, results, strict=True):
        solutions.take(first, done)
    return solutions


def _checked(model: Any, given: Mapping[str, Any], kept: int) -> Cases:
    arrays = {n: real_array(n, v) for n, v in given.items() if v is not None or n != "beta"}
    shapes = {array.shape for array in arrays.values()} - {()}
    try:
        shape = next(iter(shapes)) if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        shape = (0,)
    if not (count := math.prod(shape)):
        listed = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"The arguments do not broadcast to one or more cases: {listed}. Give each a number, "
            "or one value for each case. For all pairs of a and b, pass a[:, None] and b."
        )
    first = {name: array.item(0) for name, array in arrays.items()}
    values = model.checked_values(first.pop("beta", None), first)
    ends = {name: (array.min(), array.max()) for name, array in arrays.items()}
    varying = {name: arrays[name] for name, (low, high) in ends.items() if low < high}
    for beta in ends.get("beta", ()):
        model.checked_values(float(beta), {})
    held = [f for f in _held_fields(model) if not varying.keys().isdisjoint(f.names)]
    numbers = kept * model.unknowns + sum(math.prod(_held_shape(model, f, kept)) for f in held)
    require_memory(
        8.0 * count * (numbers + len(varying) + 1) + model.solve_bytes(kept),
        f"Keeping {count:,} cases of {kept:,} times and {model.unknowns:,} unknowns",
        _REMEDY,
    )
    for name, array in varying.items():
        values[name] = (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()
    return Cases(model, values, count)


def _held_fields(model: Any) -> list[DiscreteField]:
    return [field.affine.coefficients for _, field in model.space.dirichlet]


def _held_shape(model: Any, field: DiscreteField, kept: int) -> tuple[int, int]:
    return kept if field.depends_on_time or model.problem.schedules else 1, field.size


def _solve(model: Any, wanted: Array | None, times: Array, together: bool, batch: Any) -> _Done:
    started, cases = time.perf_counter(), Cases(model, *batch)
    done, solved = _Done(None, {}, {}, [None] * cases.count, []), np.zeros(cases.count, bool)
    common = {"scheme": model.scheme, "unknowns": model.unknowns}
    with collected_warnings() as said:
        if together:
            with contextlib.suppress(Exception):
                march = Batch(cases)
                done, solved = done._replace(marched=march.solve(wanted)), march.alive
                seconds = (time.perf_counter() - started) / cases.count
                done.stats[:] = [common | march.stats | {"seconds": seconds}] * cases.count
        faulty = np.zeros_like(solved)
        for side, field in enumerate(_held_fields(model)):
            if cases.differ(field.names):
                done.held[side] = cases.read([field], times).transpose(2, 0, 1)
                faulty |= np.isnan(done.held[side]).any(axis=(1, 2))
        done.remarks.extend((None, remark) for remark in said)
        # Solutions whose counts agree share one dict of them.
        known: dict[str, dict[str, Any]] = {}
        for case in run_each(int, _telling(cases, solved & ~faulty), None, "Single cases"):
            values, stats, begun = cases.one(case), dict(common), time.perf_counter()
            said.clear()
            try:
                model.check_scope(values, wanted)
                if faulty[case]:
                    model.space.dirichlet_values(values, times)  # Raises, and says where.
                if not solved[case]:
                    done.alone[case] = model.integrator.solve(model.system(values), wanted, stats)
                    seconds = time.perf_counter() - begun
                    done.stats[case] = known.setdefault(repr(stats), stats | {"seconds": seconds})
            except Exception as error:
                if case:  # Frames hold on to arrays, and one traceback is enough.
                    error.__context__ = error.__cause__ = error.__traceback__ = None
                done.alone[case] = error
            done.remarks.extend((case, remark) for remark in said)
    return done


def _telling(cases: Cases, solved: Array) -> Sequence[int]:
    """The cases that are not `solved`, and those that stand for the others in `check_scope`."""
    if not solved.any():
        return range(cases.count)
    space, among, telling = cases.model.space, np.flatnonzero(solved), ~solved
    # A range is left at its ends first. A lost initial state or a steep flow may be anywhere.
    for column in (cases.values[name][among] for name in cases.varying):
        telling[among[[column.argmin(), column.argmax()]]] = True
    names = [*space.initial.names, *(space.operator_names if space.flows else [])]
    for group in cases.groups(names, among):
        telling[group[0]] = True
    return np.flatnonzero(telling).tolist()


def _kind(text: str) -> str:
    """What warnings that differ only in their numbers and names have in common."""
    return re.sub(r"[-+.\d]+(e[-+]\d+)?", "", text)[:40]
