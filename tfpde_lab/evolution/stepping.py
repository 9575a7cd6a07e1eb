"""The march through time, in blocks of steps, for full and reduced models alike."""

from typing import Any

import numpy as np

from ..problem.base import BaseProblem
from ..space.fields import START
from ..support.errors import ConvergenceError
from ..support.types import Array
from ..support.workers import Progress
from .fast.windows import WindowStepper
from .growth import Growth
from .history import DIRECT_STEPS, LONGEST_BLOCK, History
from .integrator import Blocks, Integrator, TimeMesh, Trajectory
from .newton import Stepper
from .schemes import Scheme
from .system import DenseSystem, System


class TimeStepping(Integrator):
    """A kind of `Scheme` on a mesh."""

    is_exact_in_time = False

    def __init__(self, kind: type[Scheme], name: str, mesh: TimeMesh) -> None:
        super().__init__(name, mesh)
        self.kind, self.averaging = kind, self._over_steps
        self.max_order, self.reads_start = kind.max_order, bool(kind.start_correction)

    def check(self, problem: BaseProblem) -> None:
        if self.mesh.grading != 1 and not self.kind.takes_grading:
            raise ValueError(
                f"scheme={self.name!r} needs equal steps, but grading is {self.mesh.grading:g}. "
                'Use scheme="l1" on a graded mesh, or grading=1.'
            )

    def solve(self, system: System, wanted: Array | None, stats: dict[str, Any]) -> Trajectory:
        until, kept = (np.inf, self.mesh.steps + 1) if wanted is None else (wanted[-1], len(wanted))
        blocks = march(system, self.kind(system.kernel, self.mesh), stats, until)
        return Trajectory(collect(blocks, wanted, kept, len(system.initial)))

    def snapshots(self, system: System) -> Blocks:
        return march(system, self.kind(system.kernel, self.mesh), {})

    def work(self, size: int) -> float:
        past = min(self.mesh.steps, DIRECT_STEPS + LONGEST_BLOCK)
        return float(size) * (past + 10 * min(self.mesh.steps, block_length(size)) + 60)

    def _over_steps(self, times: Array) -> list[tuple[float, Array, Array]]:
        """A step takes the mean of a schedule, so that no dose is lost.

        Every switch is a start, and gets the same correction as the one at t = 0.
        """
        steps, extra = np.rint(self.mesh.position(times)), self.kind.start_correction
        earlier, before, now = (self.mesh.at(np.maximum(steps - k, 0)) for k in (2, 1, 0))
        return [(1 + extra, before, now), (-extra, earlier, before)]


def block_length(size: int) -> int:
    """Return how many steps to handle together, so that their arrays stay in the cache."""
    return LONGEST_BLOCK if size <= 1024 else 16 if size <= 2**16 else 8


def new_history(scheme: Scheme, size: int) -> History:
    """Return an empty history of increments with `size` entries."""
    return History(scheme, size)


def step_solver(system: System) -> Stepper:
    """Return a new solver of the implicit steps."""
    return WindowStepper(system) if isinstance(system, DenseSystem) else Stepper(system)


def march(system: System, scheme: Scheme, stats: dict[str, Any], until: float = np.inf) -> Blocks:
    """Yield (times, states) for t = 0, then for each block of steps until `until` is passed."""
    mesh, state = scheme.mesh, system.initial
    memory, stepper = History(scheme, len(state)), step_solver(system)
    length, growth = block_length(len(state)), Growth(system, scheme)
    stats.update(steps=0, iterations=0, factorisations=0, fallbacks=0, exponentials=0)
    yield START, state[None]
    with Progress(mesh.steps, "Time steps") as progress:
        for first in range(1, mesh.steps + 1, length):
            times = mesh.span(first, min(first + length - 1, mesh.steps))
            weights, past = memory.ahead(len(times))
            target = system.load(times) - past
            if first == 1 and scheme.start_correction:
                target[0] += scheme.start_correction * system.rate_at_start(state, times[0])
            drift: Any = 0.0
            if system.initial_rate is not None:
                # For β > 1 the scheme acts on y − y(0) − t y'(0).
                drift = mesh.at(1) * system.initial_rate
                target += np.outer(weights.sum(axis=1), drift)
            with np.errstate(all="ignore"):
                increments, states = stepper.advance(state, times, weights, target)
                system.accept(times, states)
                if not np.isfinite(states[-1]).all():
                    raise ConvergenceError(
                        f"The solution overflowed before t = {times[-1]:g}. Shorten t_final, or "
                        "check the signs of the reaction and the stiffness."
                    )
                growth.watch(state, times, increments, weights, target)
            state = states[-1]
            if first + length <= mesh.steps:
                memory.record(increments - drift)
            stats.update(stepper.counts, exponentials=memory.exponentials)
            stats["steps"] += len(times)
            progress.advance(len(times))
            yield times, states
            if times[-1] >= until:
                return


def collect(blocks: Blocks, wanted: Array | None, count: int, size: int) -> Array:
    """Return the `count` states at all steps, or at the times `wanted`, linear between steps."""
    kept = np.empty((count, size))
    times, states = next(blocks)
    filled = 1 if wanted is None else int(wanted.searchsorted(0.0, side="right"))
    kept[:filled] = states
    before = times[-1], states[-1]
    for times, states in blocks:
        if wanted is None:
            stop = filled + len(times)
            kept[filled:stop] = states
        elif (stop := int(wanted.searchsorted(times[-1], side="right"))) > filled:
            kept[filled:stop] = _between(wanted[filled:stop], times, states, *before)
        filled, before = stop, (times[-1], states[-1])
    return kept


def _between(wanted: Array, times: Array, states: Array, t_before: float, before: Array) -> Array:
    after = times.searchsorted(wanted)
    if (times[after] == wanted).all():
        return states[after]
    times, states = np.append(t_before, times), np.vstack([before, states])
    back = ((times[after + 1] - wanted) / (times[after + 1] - times[after]))[:, None]
    return states[after + 1] + back * (states[after] - states[after + 1])
