"""Newton's method for the implicit steps.

Each step starts from the last state, and repeats

    solve  (weight + transport′ + g′) correction = residual,   d ← d + damping · correction,

until the correction is negligible. The damping is halved until the next correction would be
shorter than this one, which is the natural monotonicity test of Deuflhard (2004). A correction is
also cut short before a pole or a turn of the reaction; see `step.py`. The rare steps that this does
not solve go to `fallbacks.py`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..space.operators import Solver, Transport
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array
from .fallbacks import along_graph, picard
from .step import (
    TOLERANCE,
    BlockEquations,
    BlockSolution,
    Iterate,
    StepEquation,
    find_poles,
    find_turns,
)
from .system import System

# Enough to come down from an overshoot of an exponential reaction, one e-fold an iteration.
_MOST_ITERATIONS = 200
# From near enough, as after Picard's iteration, Newton needs no more iterations than this.
_FINISHING_ITERATIONS = 10
# The dampings that are tried in turn: 1, 1/2, 1/4, ...
_DAMPINGS = tuple(0.5**halvings for halvings in range(30))
# A correction below this share of the state that no longer shrinks is rounding in g.
_NOISE = 1e-10
# Errors count against the state's size, but that does not follow u below this share of its peak.
_FLOOR = 1e-4
# After a difference has straddled a kink of g, later ones are narrower by this factor.
_NARROWER = 1e-4
# A correction is cut to this share of the way to a pole.
_SHORT_OF_POLE = 0.8
# Where growth outruns the step, weight + ∂g/∂u is raised to this share of the weight ...
_KEPT_WEIGHT = 0.1
# ... plus this share of its own size: enough to be definite, little enough to move briskly.
_KEPT_EXCESS = 0.25


class _Jacobian(NamedTuple):
    solver: Solver
    #: False if ∂g/∂u had to be raised, so that the correction is not Newton's.
    is_true: bool


class NewtonSolver:
    """Solves the implicit steps of one run, one after another.

    Attributes
    ----------
    system : System
    counts : dict
        Its work so far, for `Solution.stats`.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.counts = {"iterations": 0, "factorisations": 0, "fallbacks": 0}
        self._transport: Transport | None = None
        self._least_scale = 0.0
        self._has_warned = False

    def solve_block(self, block: BlockEquations) -> BlockSolution:
        """Return the increments and the states of the block's steps."""
        state, times, weights, target = block
        increments = np.empty_like(target)
        states = np.empty_like(target)
        transport_varies = self.system.space.transport_varies
        for m, t in enumerate(times.tolist()):
            if transport_varies or self._transport is None:
                self._transport = self.system.transport(t)
            # The rest of the history sum, over the earlier steps of this block.
            own_target = target[m] - weights[m, :m] @ increments[:m]
            weight = weights.item(m, m)
            equation = StepEquation(self.system, self._transport, state, t, weight, own_target)
            increment = self.solve_step(equation)
            state = state + increment
            increments[m] = increment
            states[m] = state
        return increments, states

    def solve_step(self, equation: StepEquation) -> Array:
        """Return the step's increment, checked."""
        size = np.abs(equation.state).max()
        self._least_scale = max(self._least_scale, _FLOOR * size)
        scale = max(size, self._least_scale)
        increment = self.find_root(equation, scale)
        equation.check(increment, scale)
        return increment

    def find_root(self, equation: StepEquation, scale: float) -> Array:
        """Return the increment that solves the equation, for a state of about the size `scale`."""
        if self.system.reaction is not None:
            # This raises if g is not finite even where the iteration starts.
            self.system.reaction_at(np.array([equation.t]), equation.state[None])
        if equation.transport.is_linear:
            increment = self._newton(equation, np.zeros_like(equation.state), _MOST_ITERATIONS)
        else:
            finish = partial(self._newton, equation, most_iterations=_FINISHING_ITERATIONS)
            increment = picard(equation, finish, self.counts)
        return self._last_resort(equation) if increment is None else increment

    def _newton(self, equation: StepEquation, start: Array, most_iterations: int) -> Array | None:
        """Damped Newton from the increment `start`. Returns None if it does not converge."""
        current = equation.evaluate(start)
        fineness = 1.0
        for _ in range(most_iterations):
            if not current.residual.any():
                return current.increment
            jacobian = self._jacobian(equation, current, fineness)
            if jacobian is None:
                return None
            correction = jacobian.solver.solve(current.residual)
            self.counts["iterations"] += 1

            size = np.abs(correction).max()
            scale = max(np.abs(equation.state + current.increment).max(), self._least_scale)
            is_exact = equation.is_linear and jacobian.solver.exact
            if is_exact or size <= TOLERANCE * scale:
                return current.increment + correction

            is_newton = jacobian.is_true
            if not is_newton:
                self._warn_of_growth(equation)
            shortened = _short_of_poles_and_turns(equation, current, correction)
            if shortened is not None:
                correction = shortened
                is_newton = False

            may_be_rounding = size <= max(_NOISE, jacobian.solver.noise) * scale
            dampings = (1.0,) if may_be_rounding else _DAMPINGS
            solver = jacobian.solver if is_newton else None
            following = _damped_move(equation, current, correction, dampings, solver)
            if following is None:
                if may_be_rounding:
                    return current.increment
                following = _move_past_kink(equation, current, correction)
                if following is None:
                    return None
                fineness = _NARROWER
            current = following
        return None

    def _jacobian(self, equation: StepEquation, at: Iterate, fineness: float) -> _Jacobian | None:
        """The Jacobian, or None if ∂g/∂u is not finite."""
        derivative = None
        if at.reaction is not None:
            typical_move = np.abs(at.residual).max() / equation.weight
            derivative = equation.reaction.derivative(
                at.reaction.u, equation.t, at.reaction.g, typical_move, fineness
            )
            if not np.isfinite(derivative).all():
                return None
        self.counts["factorisations"] += 1
        try:
            return _Jacobian(equation.jacobian(at.increment, derivative), is_true=True)
        except IndefiniteError:
            if derivative is None:
                raise
        return _stabilised_jacobian(equation, at, derivative)

    def _warn_of_growth(self, equation: StepEquation) -> None:
        if not self._has_warned:
            self._has_warned = True
            self.system.warn(
                f"At t = {equation.t:g} the reaction makes u grow faster than one step can "
                "follow, so the growth is not resolved.",
                kind="growth within a step",
            )

    def _last_resort(self, equation: StepEquation) -> Array:
        """Try the iteration along the reaction's graph, where that applies, and else give up."""
        if self.system.reaction is not None and self.system.is_nodal:
            increment = along_graph(equation, self._least_scale)
            if increment is not None:
                return increment
        raise ConvergenceError(
            f"The nonlinear step to t = {equation.t:g} did not converge. {self.system.remedy} If "
            "that fails at the same time, the solution blows up there, or leaves the values "
            "for which the problem's functions are finite and continuous: shorten t_final or "
            "guard them. Check reaction_derivative, if given."
        )


def _damped_move(
    equation: StepEquation,
    current: Iterate,
    correction: Array,
    dampings: tuple[float, ...],
    solver: Solver | None,
) -> Iterate | None:
    """The move with the first of the `dampings` that passes the monotonicity test, or None.

    Only Newton's own correction is sure to pass. With no `solver`, a finite residual is enough.
    """
    length = np.linalg.norm(correction)
    for damping in dampings:
        trial = equation.evaluate(current.increment + damping * correction)
        if not np.isfinite(trial.residual.sum()):
            continue
        if solver is None:
            return trial
        next_length = np.linalg.norm(solver.solve(trial.residual))
        if next_length < (1 - damping / 4) * length:
            return trial
    return None


def _move_past_kink(equation: StepEquation, current: Iterate, correction: Array) -> Iterate | None:
    """No damping helps if a difference has straddled a kink of g. So move on regardless."""
    return _damped_move(equation, current, correction, (0.5,), None)


def _short_of_poles_and_turns(
    equation: StepEquation, current: Iterate, correction: Array
) -> Array | None:
    """The correction, cut short before a pole or a turn; None if it passes neither."""
    start = current.reaction
    end = equation.reaction_at(equation.state + (current.increment + correction))
    if start is None or end is None:
        return None
    poles = find_poles(equation.g, start, end)
    if poles is not None:
        return _cut(correction, _SHORT_OF_POLE * poles, equation.system)
    turns = find_turns(equation.g, equation.weight, start.u, end.u)
    return None if turns is None else _cut(correction, turns, equation.system)


def _cut(correction: Array, shares: Array, system: System) -> Array:
    """Each node can stop at its own share of the correction, but modes move all sites at once."""
    allowed = shares if system.is_nodal else shares.min()
    return np.minimum(allowed, 1.0) * correction


def _stabilised_jacobian(equation: StepEquation, at: Iterate, derivative: Array) -> _Jacobian:
    """A definite stand-in for an indefinite Jacobian.

    Newton would head for an unstable root, such as a negative population. With a raised
    derivative the iteration follows the growth to the stable one.
    """
    weight = equation.weight
    least = _KEPT_EXCESS * np.abs(weight + derivative) - (1 - _KEPT_WEIGHT) * weight
    solver = equation.jacobian(at.increment, np.maximum(derivative, least))
    return _Jacobian(solver, is_true=False)
