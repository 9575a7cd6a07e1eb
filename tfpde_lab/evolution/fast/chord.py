"""The chord iteration: Newton's method with a Jacobian that is kept from step to step.

Each step starts from an extrapolated guess, and repeats

    d ← d + J⁻¹ residual(d)

with the same factorised J, which is renewed once its age has cost as much as a new one would. A
step on which this stalls, or may have found the wrong root, goes to `NewtonSolver`.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from ...space.operators import Solver
from ...support.errors import IndefiniteError
from ...support.types import Array
from ..newton import NewtonSolver
from ..step import TOLERANCE, Iterate, ReactionValues, StepEquation, find_poles, find_turns
from ..system import System
from .predictor import Predictor

#: Within this many passes, the guess was near and g all but linear on the way: it had no turn.
FEW_PASSES = 6
# The iteration is given up after this many passes.
_MOST_PASSES = 20
# It is also given up if a correction is more than this share of the one before.
_SLOWEST_RATE = 0.6
# One lucky contraction may hide slower components, so at least this share of it counts as left.
_LEAST_REMAINDER = 0.02
# A correction below this share of the tolerance is rounding, and need not shrink.
_ROUNDING = 0.1
# A derivative this many times the step's weight all but freezes its site.
_STEEP = 100.0
# A kept derivative this many times the present one was far too steep.
_OUTDATED = 10.0


class ChordSolver(NewtonSolver):
    """Solves each step with one kept linear solver, for as long as that does well."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._solver: Solver | None = None
        # What the solver was made with: the step's weight, and ∂g/∂u if that is steep.
        self._weight = 0.0
        self._steep_derivative: Array | None = None
        # The passes that its age has cost, beyond the two that any step takes.
        self._extra_passes = 0
        self.restart()

    def restart(self) -> None:
        """Forget the latest steps, as when other means have taken some."""
        vars(self).pop("_predictor", None)
        self._last_reaction: ReactionValues | None = None

    @cached_property
    def _predictor(self) -> Predictor:
        """Made when first needed, since a run that windows solve whole needs none."""
        return Predictor(len(self.system.initial))

    def solve_step(self, equation: StepEquation) -> Array:
        has_changed = self.system.space.operator_depends_on_time or equation.weight != self._weight
        if has_changed or self._solver is None or self._extra_passes > self._solver.cost:
            # A matrix that has changed since the last step will change again.
            self._factorise(equation, single_use=has_changed and self._weight > 0)
        if equation.is_linear and self._solver is not None and self._solver.exact:
            return self._solver.solve(equation.target - equation.transport.apply(equation.state))
        return super().solve_step(equation)

    def find_root(self, equation: StepEquation, scale: float) -> Array:
        start = self._last_reaction
        if start is None or equation.reaction.depends_on_time:
            start = equation.reaction_at(equation.state)
        root = self._iterate(equation, scale, start)
        if root is None:
            self.counts["fallbacks"] += 1
            self._solver = None
            self._last_reaction = None
            increment = super().find_root(equation, scale)
        else:
            self._last_reaction = root.reaction
            increment = root.increment
        self._predictor.record(increment)
        return increment

    def _factorise(self, equation: StepEquation, single_use: bool) -> None:
        """Make the solver anew, at the guess. There is none if the Jacobian is unfit for one."""
        self._solver = None
        self._weight = equation.weight
        self._steep_derivative = None
        self._extra_passes = 0
        y = equation.state + self._predictor.guess()
        derivative = None
        if self.system.reaction is not None:
            u = self.system.to_reaction_sites(y)
            derivative = self.system.reaction.derivative(u, equation.t)
            if not np.isfinite(derivative).all():
                return
            self._steep_derivative = if_steep(derivative, equation.weight)
        self.counts["factorisations"] += 1
        with suppress(IndefiniteError):
            self._solver = equation.transport.linearised(y).solver(
                equation.weight, derivative, approximate=True, single_use=single_use
            )

    def _iterate(
        self, equation: StepEquation, scale: float, start: ReactionValues | None
    ) -> Iterate | None:
        """The root, with g as it was before the last correction; None if it is not found safely."""
        if self._solver is None:
            return None
        increment = self._predictor.guess()
        previous = 0.0
        for passes in range(1, _MOST_PASSES + 1):
            current = equation.evaluate(increment)
            if not current.is_finite:
                return None
            correction = self._solver.solve(current.residual)
            increment += correction
            self.counts["iterations"] += 1
            size = np.abs(correction).max()
            scale = max(scale, size)
            has_rate = passes > 1
            if size == 0 or (has_rate and has_converged(size, previous, scale)):
                self._extra_passes += passes - 2
                break
            if has_rate and not size < _SLOWEST_RATE * previous:
                if size <= self._solver.noise * scale:
                    break
                return None
            previous = size
        else:
            return None
        return current if self._is_right_root(equation, start, current.reaction, passes) else None

    def _is_right_root(
        self,
        equation: StepEquation,
        start: ReactionValues | None,
        end: ReactionValues | None,
        passes: int,
    ) -> bool:
        """Whether small corrections meant convergence, and not a frozen site or a far root."""
        if start is None or end is None:
            return True
        if self._steep_derivative is not None:
            derivative = equation.reaction.derivative(end.u, equation.t, end.g)
            if is_frozen(self._steep_derivative, derivative, equation.weight).any():
                return False
        if find_poles(equation.g, start, end) is not None:
            return False
        if passes <= FEW_PASSES:
            return True
        return find_turns(equation.g, equation.weight, start.u, end.u) is None


def has_converged(size: Array, previous: float | Array, scale: float | Array) -> Array:
    """Whether a linearly converging iteration is done, given the sizes of its last two corrections.

    At the rate ρ = size / previous, the error that is left is size · ρ / (1 − ρ). Each argument is
    one number, or has an entry for each case.
    """
    goal = TOLERANCE * scale
    rate = size / previous
    is_near = (rate * size <= (1 - rate) * goal) & (_LEAST_REMAINDER * size <= goal)
    return is_near | (size <= _ROUNDING * goal)


def if_steep(derivative: Array, weight: float | Array) -> Array | None:
    """Return the `derivative` if a root that is found with it must be tested by `is_frozen`."""
    return derivative if (derivative > _STEEP * weight).any() else None


def is_frozen(kept_derivative: Array, derivative: Array, weight: float | Array) -> Array:
    """Return the sites whose corrections were small only since the kept ∂g/∂u is far too steep."""
    return kept_derivative > _OUTDATED * np.abs(derivative) + _STEEP * weight
