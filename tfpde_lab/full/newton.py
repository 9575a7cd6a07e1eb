"""Implicit steps, one at a time: a cheap chord iteration, and damped Newton behind it."""

from collections.abc import Callable

import numpy as np
from scipy.special import comb

from ..problem.checks import Array
from .errors import ConvergenceError, IndefiniteError, warn
from .system import Solver, SpaceOperator, System

#: The error left in a step, relative to the largest entry of the state.
TOLERANCE = 2e-13
# A correction this small that no longer shrinks is rounding in the user's functions.
_NOISE = 1e-10
_MOST_CHORD, _MOST_NEWTON, _MOST_HALVINGS = 20, 200, 30

_DEPTH = 8
# Row k extrapolates a polynomial through the k newest increments, newest first.
_EXTRAPOLATION = np.array(
    [[(-1) ** j * comb(k, j + 1) for j in range(_DEPTH)] for k in range(_DEPTH + 1)]
)
_RING = [_EXTRAPOLATION[:, (newest - np.arange(_DEPTH)) % _DEPTH] for newest in range(_DEPTH)]

Residual = Callable[[Array], Array]


class Predictor:
    """Extrapolates the next increment, with the degree that would have done best last time."""

    def __init__(self, size: int) -> None:
        self._past, self._newest, self._degree = np.zeros((_DEPTH, size)), 0, 0
        self._watched = slice(None, None, 1 + 2 * (size // 200))

    def guess(self) -> Array:
        return _RING[self._newest][self._degree] @ self._past

    def record(self, increment: Array) -> None:
        misses = _RING[self._newest] @ self._past[:, self._watched] - increment[self._watched]
        self._degree = int((misses * misses).sum(axis=1).argmin())
        self._newest = (self._newest + 1) % _DEPTH
        self._past[self._newest] = increment


class Stepper:
    """Solves w d + A (y + d) + g(y + d) = target for the increment d of each step."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.counts = {"iterations": 0, "factorisations": 0, "fallbacks": 0}
        self._operator: SpaceOperator | None = None
        self._solver: Solver | None = None
        self._predictor: Predictor | None = None
        self._weight, self._wasted, self._warned = 0.0, 0, system.quiet

    def advance(
        self, state: Array, times: Array, weights: Array, target: Array
    ) -> tuple[Array, Array]:
        """Solve ``weights @ increments + A y + g(y) = target``; return increments and states."""
        increments, states = np.empty_like(target), np.empty_like(target)
        for i, t in enumerate(times.tolist()):
            remaining = target[i] - weights[i, :i] @ increments[:i]
            increments[i] = self._step(state, t, float(weights[i, i]), remaining)
            state = np.add(state, increments[i], out=states[i])
        return increments, states

    def _step(self, state: Array, t: float, weight: float, target: Array) -> Array:
        system, reaction = self.system, self.system.reaction
        if self._operator is None or system.operator_timed:
            self._operator = system.operator(t)
        operator = self._operator
        target = target - operator.apply(state)
        moved = system.operator_timed or weight != self._weight
        if moved or self._solver is None or self._wasted > self._solver.cost:
            self._prepare(state, t, weight, once=moved and self._weight > 0)
        if reaction is None and self._solver is not None and self._solver.exact:
            return self._solver.solve(target)

        def residual(increment: Array) -> Array:
            result = target - operator.apply(increment)
            result -= weight * increment
            if reaction is not None:
                result -= system.spread(reaction(system.sample(state + increment), t))
            return result

        self._predictor = self._predictor or Predictor(len(state))
        increment = self._chord(residual, state, self._predictor.guess())
        if increment is None:
            self.counts["fallbacks"] += 1
            increment, self._solver = self._newton(residual, state, t), None
        self._predictor.record(increment)
        if reaction is not None and system.on_nodes:
            reaction.check_domain(state, increment, t)
        return increment

    def _prepare(self, state: Array, t: float, weight: float, once: bool) -> None:
        """Make the solver that is kept for as long as the chord iteration does well with it."""
        assert self._operator is not None
        self._weight, self._wasted, self._solver = weight, 0, None
        guess = state if self._predictor is None else state + self._predictor.guess()
        slope = self._slope(guess, t)
        if slope is None or np.isfinite(slope).all():
            self.counts["factorisations"] += 1
            try:
                self._solver = self._operator.solver(weight, slope, rough=True, once=once)
            except IndefiniteError:
                return

    def _slope(self, state: Array, t: float, scale: float = 1.0) -> Array | None:
        reaction = self.system.reaction
        return (
            None if reaction is None else reaction.slope(self.system.sample(state), t, None, scale)
        )

    def _chord(self, residual: Residual, state: Array, increment: Array) -> Array | None:
        """Iterate with the kept solver; return None if that stalls."""
        if self._solver is None:
            return None
        scale, previous = np.abs(state).max(), 0.0
        for iteration in range(_MOST_CHORD):
            remainder = residual(increment)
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
            if iteration and not size < 0.6 * previous:
                return increment if size <= 0.1 * TOLERANCE * scale else None
            previous = size
        return None

    def _newton(self, residual: Residual, state: Array, t: float) -> Array:
        """Damped Newton from the last state, which needs no good guess."""
        increment = np.zeros_like(state)
        remainder = residual(increment)
        if self.system.reaction is not None:
            self.system.reaction_at(np.array([t]), state[None])
        for _ in range(_MOST_NEWTON):
            if not remainder.any():
                return increment
            slope = self._slope(state + increment, t, np.abs(remainder).max() / self._weight)
            if slope is not None and not np.isfinite(slope).all():
                break
            solver, definite = self._jacobian(slope)
            correction = solver.solve(remainder)
            self.counts["iterations"] += 1
            size, scale = np.abs(correction).max(), np.abs(state + increment).max()
            if size <= TOLERANCE * scale:
                return increment + correction
            length, damping = np.linalg.norm(correction), 1.0
            for _ in range(_MOST_HALVINGS):
                trial = residual(increment + damping * correction)
                # Deuflhard's test: the next correction must be shorter, whatever the scaling.
                if np.isfinite(trial.sum()) and (
                    not definite or np.linalg.norm(solver.solve(trial)) < (1 - damping / 4) * length
                ):
                    break
                if size <= _NOISE * scale:
                    return increment
                damping /= 2
            else:
                break
            increment, remainder = increment + damping * correction, trial
            if not definite and not self._warned:
                self._warn_unresolved(t)
        raise ConvergenceError(
            f"The nonlinear step to t = {t:g} did not converge. {self.system.remedy} If that "
            "fails at the same time, the solution blows up there, or leaves the values for which "
            "the reaction is finite and smooth: shorten t_final or guard the reaction. Check "
            "reaction_derivative, if given."
        )

    def _jacobian(self, slope: Array | None) -> tuple[Solver, bool]:
        """Return Newton's solver and True, or a stabilised one and False."""
        assert self._operator is not None
        weight = self._weight
        self.counts["factorisations"] += 1
        try:
            return self._operator.solver(weight, slope, once=True), True
        except IndefiniteError:
            # Newton would head for an unstable root, such as a negative population. With a
            # raised slope the iteration follows the growth to the stable one.
            assert slope is not None
            raised = np.maximum(slope, 0.25 * np.abs(weight + slope) - 0.9 * weight)
            return self._operator.solver(weight, raised, once=True), False

    def _warn_unresolved(self, t: float) -> None:
        self._warned = True
        warn(
            f"At t = {t:g} the reaction makes u grow faster than one step can follow, so the "
            f"growth is not resolved. {self.system.remedy}",
            RuntimeWarning,
        )


def remaining_error(size: float, previous: float) -> float:
    """Return the error left after a correction of `size` in a linearly converging iteration."""
    # One lucky contraction may hide slower components, so the rate has a floor.
    return size * max(size / (previous - size), 0.02) if size < previous else np.inf
