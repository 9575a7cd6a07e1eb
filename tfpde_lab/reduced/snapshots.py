"""Full solves, kept as compactly as POD allows."""

import heapq
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from ..evolution.system import System
from ..models.full import FullModel
from ..problem.fields import Values
from ..problem.mass import Mass
from ..support.memory import require_memory
from ..support.types import Array
from ..support.workers import run_each
from .nonlinear import Nonlinearity, nonlinearities
from .pod import Pod, decompose, merged, rank, signed

#: Snapshots are compressed whenever this many numbers, or rows, have come in.
BUFFER = 2**23
_MOST_ROWS = 4096
# Just above the noise that the nonlinear solves leave, which no basis can compress.
_STREAM_FLOOR = 1e-12
# How many numbers of each run are kept to measure a reduced model's true error.
_CHECKED_NUMBERS = 2**20


class Stream:
    """Snapshots, as rows, compressed as they come.

    Replacing rows by their modes times their singular values leaves the POD of the whole
    unchanged (Himpe, Leibner and Rave, 2018).
    """

    def __init__(self, floor: float = 0.0) -> None:
        #: With a floor, each addition is compressed at once, to that share of its own norm.
        self._floor, self._fresh, self.count = floor * (floor > _STREAM_FLOOR), 0, 0
        self._parts: list[Array] = []
        self._modes, self._values = np.empty((0, 0)), np.empty(0)

    def add(self, rows: Array, count: int | None = None) -> None:
        """Add rows that stand for `count` snapshots, by default one each."""
        self._parts.append(rows)
        self._fresh += len(rows)
        self.count += len(rows) if count is None else count
        size, kept = rows.shape[1], len(self._values)
        self._modes = self._modes.reshape(kept, size)
        # The cap on rows keeps memory flat in long runs on small grids.
        if self._floor or self._fresh > min(BUFFER // size, _MOST_ROWS):
            require_memory(
                32.0 * size * (kept + self._fresh),
                f"Compressing snapshots of rank above {kept} on {size:,} nodes",
                "Use fewer samples, steps or nodes.",
            )
            fresh, self._parts, self._fresh = np.vstack(self._parts), [], 0
            own, before = np.linalg.norm(fresh), np.linalg.norm(self._values)
            goal = max(self._floor * own, _STREAM_FLOOR * np.hypot(own, before))
            if len(fresh) > size:
                fresh = np.asarray(np.linalg.qr(fresh, mode="r"))
            if own:
                self._modes, self._values = merged(self._modes, self._values, fresh, goal)

    def rows(self) -> Array:
        """Return rows whose POD is that of all snapshots."""
        rows = np.vstack([self._values[:, None] * self._modes, *self._parts])
        return rows if len(rows) else np.zeros((1, rows.shape[1]))

    def pod(self, mass: Mass) -> Pod:
        """Return the modes above rounding, orthonormal in `mass`, and the spectrum.

        Snapshots that are all zero have no mode; the constant serves to model them.
        """
        modes, values = decompose(self.rows()) if self._parts else (self._modes, self._values)
        size = len(mass.diagonal)
        spectrum = np.pad(values, (0, max(0, min(self.count, size) - len(values))))
        if not rank(values):
            return Pod(np.ones((size, 1)) / mass.norm(np.ones(size)), spectrum)
        return Pod(signed(mass.from_euclidean(modes[: rank(values)])).T, spectrum)


class Run(NamedTuple):
    """What is kept of one full solve to judge a reduced model by, weighted like the snapshots."""

    values: Values
    times: Array
    states: Array
    span: tuple[float, float]


class Snapshots:
    """The states, and the nonlinear terms, at steps 1..M of several full solves.

    All are multiplied by the root of their mass matrix, so that plain POD is weighted POD. With a
    `floor`, a greedy search's, they are kept to that share, and the initial states are among them.
    """

    def __init__(self, fom: FullModel, executor: Executor | None, floor: float = 0.0) -> None:
        self.fom, self.executor, self.states = fom, executor, Stream(floor)
        self.holds_starts = floor > 0
        self.nonlinear = [Stream(floor) for _ in nonlinearities(fom.space)]
        self.runs: list[Run] = []
        self._start = np.zeros(fom.space.size)

    def add(self, samples: Sequence[Values]) -> None:
        """Solve the full model at each sample."""
        solve = partial(_snapshot_run, self.fom)
        for run, streams in run_each(solve, samples, self.executor, "Snapshots"):
            self.runs.append(run)
            for whole, part in zip([self.states, *self.nonlinear], streams, strict=True):
                whole.add(part.rows(), part.count)
            if self.holds_starts and not np.array_equal(run.states[0], self._start):
                self._start = run.states[0]
                self.states.add(run.states[:1])


def _snapshot_run(fom: FullModel, values: Values) -> tuple[Run, list[Stream]]:
    space, system, integrator = fom.space, fom.system(values), fom.integrator
    terms, mesh = nonlinearities(space), integrator.mesh
    states, *nonlinear = streams = [Stream() for _ in range(1 + len(terms))]
    most = int(np.clip(_CHECKED_NUMBERS // space.size, 12, 256))
    spread, low, high = mesh.at(_spread_steps(mesh.steps, most)), np.inf, -np.inf
    kept: dict[float, Array] = {}
    kinks: list[tuple[float, float, Array]] = []
    for times, block in integrator.snapshots(system):
        held = space.dirichlet_values(values, times).at(slice(None), len(times))
        low, high = (
            held.min(initial=min(low, block.min())),
            held.max(initial=max(high, block.max())),
        )
        rows = space.mass.to_euclidean(block)
        between_steps = times != mesh.at(np.rint(mesh.position(times)))
        kept |= {
            times[k]: rows[k].copy() for k in np.flatnonzero(np.isin(times, spread) | between_steps)
        }
        if mesh.steps > most and len(times) > 2:
            # A short pulse would fall between steps that are merely spread out.
            bends = np.linalg.norm(np.diff(rows, 2, axis=0), axis=1)
            k = 1 + bends.argmax()
            kinks = heapq.nlargest(most // 4, [*kinks, (bends.max(), times[k], rows[k].copy())])
        if times[0] > 0:
            states.add(rows)
        elif integrator.reads_start and terms:
            # The rate at t = 0 enters the solution, with data that may switch on just after.
            times, block = mesh.span(0, 1), block.repeat(2, axis=0)
        else:
            continue
        for term, stream in zip(terms, nonlinear, strict=True):
            stream.add(term.mass.to_euclidean(_nonlinear_rows(term, system, times, block)))
    kept |= {t: row for _, t, row in kinks}
    times = np.array(sorted(kept))
    return Run(values, times, np.array([kept[t] for t in times]), (low, high)), streams


def _nonlinear_rows(term: Nonlinearity, system: System, times: Array, states: Array) -> Array:
    """F = g(u) − f, or a flux's coefficient."""
    function, source = term.function.at(system.values), system.space.source
    if not function.is_pointwise:
        some = np.arange(max(1, function.size // 2))[:: 1 + function.size // 9]
        term.verify(system, some, times, states)
    if term.faces is not None:
        with np.errstate(all="ignore"):
            return function(term.argument(system, times, states), times)
    rows = system.reaction_at(times, states)
    if source is None:
        return rows
    return rows - system.timeline.read(source.field, system.values, times, system.averaging)


def _spread_steps(steps: int, most: int) -> Array:
    """All steps, or at most `most` of them: half evenly spread, half crowded at the start."""
    if steps <= most:
        return np.arange(steps + 1)
    spread = [np.geomspace(1, steps, most // 2), np.linspace(0, steps, most // 2)]
    return np.unique(np.rint(spread))
