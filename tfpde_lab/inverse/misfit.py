"""The weighted difference between a model's signal and the measurements."""

from __future__ import annotations

import copy
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models.many import solve_cases
from ..models.observations import Observations
from ..problem.problem import Problem
from ..support.errors import DomainError, ExtrapolationWarning
from ..support.summary import assignments
from ..support.types import Array
from .clock import TIME_ZERO, clocks, gap, rounded
from .readout import Readout, knots
from .search import UNSOLVABLE, attempt
from .unknowns import member

# A batch of solves holds about this many numbers.
BATCH_ENTRIES = 2**22
# What a series measures before gain and offset, a unit offset, and its data: all three weighted.
Reading = tuple[Array, Array, Array]


class _Quiet:
    """Holds back a model's warnings, which matter for the answer and not for trial points.

    Threads share one `catch_warnings`, since overlapping ones would leave their filters behind.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> list[warnings.WarningMessage]:
        with self._lock:
            if not self._inside:
                self._catcher = warnings.catch_warnings(record=True, action="always")
                self._caught = self._catcher.__enter__()
            self._inside += 1
            return self._caught

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._catcher.__exit__(None, None, None)


_QUIET = _Quiet()


@contextmanager
def _faults_explained(values: Mapping[str, float]) -> Iterator[None]:
    """Say where an error in a solve arose, since the user never chose those values."""
    try:
        yield
    except UNSOLVABLE:
        raise
    except Exception as error:
        # The math module raises this where NumPy returns NaN. Python 3.14 rewords it.
        if type(error) is ValueError and re.match(r"math domain|expected a \w+ input", str(error)):
            raise DomainError(
                f"The model is not defined at {assignments(values)}: {error}"
            ) from error
        error.add_note(
            f"The fit was trying {assignments(values) or 'new values'}. If a function of yours "
            "cannot take them, give bounds, or let it return NaN there."
        )
        raise


def calibration(series: Observations, problem: Problem) -> dict[str, str]:
    """Which parameters are the "gain" and "offset" of a series.

    A problem whose functions use a parameter of either name keeps it to itself.
    """
    taken = problem.names_used
    chosen = {"gain": series.gain, "offset": series.offset}
    return {role: name or role for role, name in chosen.items() if name or role not in taken}


@dataclass
class _Group:
    """Series that one solve serves, since they share their parameters and their time zero."""

    arguments: dict[str, str]  # Which of the fit's values each argument of `solve` takes.
    clock: str | None  # Which is the time zero.
    members: list[int]
    time_zero: float = np.nan  # The one that `times` and `readouts` were made for.
    times: Array = field(init=False)
    readouts: list[Readout] = field(init=False)


class Misfit:
    """(gain · quantity + offset − measured) / sigma, for all series, as a function of the values.

    `values` always holds every parameter by name: β, the problem's, and the gains and offsets.
    One that is `separate` is there as ``"D[0]"``, ``"D[1]"`` and so on. If the misfit is `timed`,
    the model is read at t − ``values["time_zero"]``, and before that it is in its initial state.
    """

    def __init__(
        self,
        model: Any,
        series: Sequence[Observations],
        fitted: Sequence[str],
        separate: Sequence[str] = (),
        timed: bool = False,
    ) -> None:
        self.model, self.series, self.fitted = model, tuple(series), tuple(fitted)
        self.separate, self.timed = tuple(separate), timed
        self.labels = [
            one.name or (f"series {k + 1}" if len(series) > 1 else "observations")
            for k, one in enumerate(series)
        ]
        used = {"beta", *model.problem.names_used}
        roles = [calibration(one, model.problem) for one in series]
        linear = {name for own in roles for name in own.values()} - used
        self.roles = [
            {role: self.name_in(k, name) for role, name in own.items()}
            for k, own in enumerate(roles)
        ]
        self.calibrations = {self.name_in(k, name) for name in linear for k in range(len(series))}
        names = [name for name in model.problem.parameters if name not in linear]
        names += ["beta"] if "beta" in model.problem.names_used else []
        groups: dict[tuple[str | None, ...], _Group] = {}
        for k in range(len(series)):
            arguments = {name: self.name_in(k, name) for name in names}
            clock = self.name_in(k, TIME_ZERO) if timed else None
            key = (clock, *arguments.values())
            groups.setdefault(key, _Group(arguments, clock, [])).members.append(k)
        self._groups = list(groups.values())
        self.arguments = [group.arguments for group in self._groups]
        #: For each time zero that is fitted, the distinct times that are counted from it.
        self.clocks = {k: t for k, t in clocks(series, separate).items() if timed and k in fitted}

        weights = [np.ones(len(one)) if one.sigma is None else 1 / one.sigma for one in series]
        self.weights = np.concatenate(weights)
        self.data = np.concatenate([one.values for one in series])
        self.signal = float(np.linalg.norm(self.weights * self.data))
        self.variation = sum(
            float(np.sum((w * (one.values - np.average(one.values, weights=w**2))) ** 2))
            for one, w in zip(series, weights, strict=True)
        )
        self._defaults = dict(model.problem.parameters)
        self.solves = 0
        self.remarks: list[str] = []  # The warnings of the solves since `forget`.
        self._recent: dict[tuple[Any, ...], list[Reading]] = {}

    def name_in(self, k: int, name: str) -> str:
        """Which of the values series k takes for a parameter."""
        return member(name, k) if name in self.separate else name

    def like(self, model: Any, series: Sequence[Observations]) -> Misfit:
        """The misfit of another model, or of other series in the places of these."""
        return Misfit(model, series, self.fitted, self.separate, self.timed)

    def elapsed(self, k: int, values: Mapping[str, float]) -> Array:
        """The model's time at each measurement of series k."""
        t, name = self.series[k].t, self.name_in(k, TIME_ZERO)
        elapsed = np.maximum(t - values[name], 0) if self.timed else t
        if name in self.clocks:
            return rounded(elapsed, gap(self.clocks[name], values[name]))
        return elapsed

    def _prepare(self, group: _Group, values: Mapping[str, float]) -> None:
        """Make the group's readouts, unless it has those for this time zero."""
        time_zero = values[group.clock] if group.clock else 0.0
        if time_zero == group.time_zero:
            return
        series = [copy.copy(self.series[k]) for k in group.members]
        for one, k in zip(series, group.members, strict=True):
            one.t = self.elapsed(k, values)
        labels = [self.labels[k] for k in group.members]
        moving = [name for name, source in group.arguments.items() if source in self.fitted]
        group.times, when = knots(self.model, series, labels)
        group.readouts = [
            Readout(self.model, *arguments, group.times, moving)
            for arguments in zip(series, labels, when, strict=True)
        ]
        group.time_zero = time_zero

    def _read(
        self, group: _Group, solution: Any, values: Mapping[str, float], short: bool
    ) -> list[Reading]:
        own = self._defaults | {name: values[source] for name, source in group.arguments.items()}
        return [(r.read(solution, own, short), *r.targets(own, short)) for r in group.readouts]

    def _readings(self, values: Mapping[str, float], short: bool) -> list[Reading]:
        short = short and not self.clocks  # The short form of a series depends on its times.
        found: dict[int, Reading] = {}
        for group in self._groups:
            own = {name: values[source] for name, source in group.arguments.items()}
            key = (group.members[0], short, group.clock and values[group.clock], *own.values())
            if (readings := self._recent.pop(key, None)) is None:
                self._prepare(group, values)
                self.solves += 1
                with _QUIET as caught, _faults_explained(own):
                    before = len(caught)
                    solution = self.model.solve(t_eval=group.times, **own)
                # Extrapolation is left out: a Fit compares its values with the training ranges.
                self.remarks += [
                    str(w.message)
                    for w in caught[before:]
                    if w.category is not ExtrapolationWarning and str(w.message) not in self.remarks
                ]
                readings = self._read(group, solution, values, short)
            # Enough is kept for the columns of gains and offsets in a Jacobian to cost no solve.
            kept = list(self._recent.items())[-(2 * len(self.fitted) + 1) * len(self._groups) :]
            self._recent = dict([*kept, (key, readings)])
            found |= dict(zip(group.members, readings, strict=True))
        return [found[k] for k in range(len(self.series))]

    def forget(self) -> None:
        self._recent, self.remarks = {}, []

    def residual(self, values: Mapping[str, float], short: bool = False) -> Array:
        """One entry for each measurement; if `short`, perhaps fewer, with the same products."""
        return self._calibrated(self._readings(values, short), values)

    def residuals(
        self, points: Sequence[Mapping[str, float]], short: bool = False
    ) -> Iterator[Array | None]:
        """The residual at each point, or None where the model has no solution, from batches."""
        if self.clocks or not points:  # With a fitted time zero, each point has its own times.
            yield from (attempt(self.residual, point) for point in points)
            return
        for group in self._groups:
            self._prepare(group, points[0])
        entries = sum(group.times.size for group in self._groups) * self.model.unknowns
        size = max(BATCH_ENTRIES // entries, 1)
        for first in range(0, len(points), size):
            batch = points[first : first + size]
            solved = [self._solve_many(group, batch) for group in self._groups]
            for values, *solutions in zip(batch, *solved, strict=True):
                if any(solution is None for solution in solutions):
                    yield None
                    continue
                found: dict[int, Reading] = {}
                for group, solution in zip(self._groups, solutions, strict=True):
                    found.update(
                        zip(group.members, self._read(group, solution, values, short), strict=True)
                    )
                yield self._calibrated([found[k] for k in range(len(found))], values)

    def _solve_many(self, group: _Group, points: Sequence[Mapping[str, float]]) -> Iterator[Any]:
        """Each point's solution, or None. Points that differ in calibration alone share a solve."""
        cases: dict[tuple[float, ...], int] = {}
        sources = group.arguments.values()
        which = [cases.setdefault(tuple(at[name] for name in sources), len(cases)) for at in points]
        own = dict(zip(group.arguments, np.transpose(list(cases)), strict=True))
        with np.errstate(all="ignore"):
            solved = solve_cases(self.model, own, group.times)
        self.solves += len(cases)
        for case in which:
            try:
                with _faults_explained({}) if case in solved.failures else nullcontext():
                    solution = solved[case]
            except UNSOLVABLE:
                solution = None
            yield solution

    def _calibrated(self, readings: list[Reading], values: Mapping[str, float]) -> Array:
        parts = []
        for (quantity, ones, data), roles in zip(readings, self.roles, strict=True):
            gain = values[roles["gain"]] if "gain" in roles else 1.0
            offset = values[roles["offset"]] if "offset" in roles else 0.0
            parts.append(gain * quantity + offset * ones - data)
        return np.concatenate(parts)

    def slope(self, name: str, values: Mapping[str, float]) -> Array:
        """The derivative of the short residual by one of the `calibrations`."""
        return np.concatenate(
            [
                quantity * (roles.get("gain") == name) + ones * (roles.get("offset") == name)
                for (quantity, ones, _), roles in zip(
                    self._readings(values, True), self.roles, strict=True
                )
            ]
        )

    def split(self, joined: Array) -> list[Array]:
        """One array for each series."""
        return np.split(joined, np.cumsum([len(one) for one in self.series])[:-1])
