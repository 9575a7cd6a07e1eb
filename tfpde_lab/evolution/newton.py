"""Implicit steps, one at a time: a cheap chord iteration, with safer ones behind it."""

import contextlib

import numpy as np

from ..space.operators import Solver, Transport
from ..support.errors import IndefiniteError
from ..support.types import Array
from .damped import Damped
from .fast.predictor import Predictor
from .poles import Point
from .step import TOLERANCE, StepEquation, remaining_error
from .system import System

# A chord iteration is given up after this many passes, or if one contracts less than this.
_MOST_PASSES, _SLOWEST = 20, 0.6
# Within this many passes, the guess was near and the reaction all but straight on the way.
_QUICK = 6
# Errors count against the state's size, but that does not follow u below this share of its peak.
_FLOOR = 1e-4
# A slope this many times the step's weight all but freezes its node, and must be verified.
_STEEP = 100.0


class Stepper:
    """Solves each step with one kept linear solver, for as long as that does well."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.counts = {"iterations": 0, "factorisations": 0, "fallbacks": 0}
        self._damped = Damped(self.counts)
        self._transport: Transport | None = None
        self._solver: Solver | None = None
        #: The kept solver's weight and, if steep, its slope; and the passes that its age has cost.
        self._weight, self._wasted = 0.0, 0
        self._steep: Array | None = None
        self._floor = 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the latest steps, as when other means have taken some."""
        self._predictor: Predictor | None = None
        self._latest: Point | None = None

    def advance(
        self, state: Array, times: Array, weights: Array, target: Array
    ) -> tuple[Array, Array]:
        """Solve ``weights @ increments + losses(y) = target``; return increments and states."""
        increments, states = np.empty_like(target), np.empty_like(target)
        system, varies = self.system, self.system.space.transport_varies
        for i, t in enumerate(times.tolist()):
            if varies or self._transport is None:
                self._transport = system.transport(t)
            remaining = target[i] - weights[i, :i] @ increments[:i]
            step = StepEquation(system, self._transport, state, t, float(weights[i, i]), remaining)
            increments[i] = self._solve(step)
            state = np.add(state, increments[i], out=states[i])
        return increments, states

    def _solve(self, step: StepEquation) -> Array:
        system, reaction, state = self.system, step.reaction, step.state
        moved = system.space.operator_depends_on_time or step.weight != self._weight
        if moved or self._solver is None or self._wasted > self._solver.cost:
            self._prepare(step, single_use=moved and self._weight > 0)
        if reaction is None and step.transport.is_linear and self._solver and self._solver.exact:
            return self._solver.solve(step.target - step.transport.apply(state))

        before = self._latest
        if reaction is not None and (before is None or reaction.depends_on_time):
            before = (
                system.to_reaction_sites(state),
                reaction(system.to_reaction_sites(state), step.t),
            )
        self._predictor = self._predictor or Predictor(len(state))
        size = float(np.abs(state).max())
        self._floor = max(self._floor, _FLOOR * size)
        size = max(size, self._floor)
        counted = self.counts["iterations"]
        increment = self._chord(step, size, self._predictor.guess())
        laboured = self.counts["iterations"] > counted + _QUICK
        if increment is None or not self._is_right_root(step, before, laboured):
            self.counts["fallbacks"] += 1
            increment, self._solver = self._damped.solve(step, self._floor), None
        self._predictor.record(increment)
        self._latest = step.latest
        if system.is_nodal:
            step.transport.accept(state := state + increment, size)
            if reaction is not None:
                reaction.check_domain(state, step.t, size)
        return increment

    def _prepare(self, step: StepEquation, single_use: bool) -> None:
        self._weight, self._wasted, self._solver, self._steep = step.weight, 0, None, None
        guess = 0 * step.state if self._predictor is None else self._predictor.guess()
        slope = None
        if step.reaction is not None:
            slope = step.reaction.derivative(
                self.system.to_reaction_sites(step.state + guess), step.t
            )
            if not np.isfinite(slope).all():
                return
            self._steep = slope if slope.max() > _STEEP * step.weight else None
        self.counts["factorisations"] += 1
        with contextlib.suppress(IndefiniteError):
            self._solver = step.solver(guess, slope, approximate=True, single_use=single_use)

    def _chord(self, step: StepEquation, scale: float, increment: Array) -> Array | None:
        """Iterate with the kept solver; return None if that stalls."""
        if self._solver is None:
            return None
        previous = 0.0
        for iteration in range(_MOST_PASSES):
            remainder = step.residual(increment)
            if not np.isfinite(remainder.sum()):
                return None
            correction = self._solver.solve(remainder)
            increment += correction
            self.counts["iterations"] += 1
            size = np.abs(correction).max()
            scale = max(scale, size)
            if size == 0 or (iteration and remaining_error(size, previous) <= TOLERANCE * scale):
                self._wasted += iteration - 1
                return increment
            if iteration and not size < _SLOWEST * previous:
                rounding = max(0.1 * TOLERANCE, self._solver.noise) * scale
                return increment if size <= rounding else None
            previous = size
        return None

    def _is_right_root(self, step: StepEquation, before: Point | None, laboured: bool) -> bool:
        """Whether small corrections meant convergence, and not a frozen node or a far root."""
        if self._steep is not None and step.reaction is not None and step.latest is not None:
            slope = step.reaction.derivative(step.latest[0], step.t, step.latest[1])
            if (self._steep > 10 * np.abs(slope) + _STEEP * step.weight).any():
                return False
        return step.poles_since(before) is None and (
            not laboured or step.turns_since(before) is None
        )
