"""Newton's method for the implicit steps.

Each step starts from the last state, and repeats

    solve  (weight + transport′ + g′) correction = residual,   d ← d + damping · correction,

until the correction is negligible. The damping is halved until the next correction would be
shorter than this one, which is the natural monotonicity test of Deuflhard (2004). A correction is
also cut short before a pole or a turn of the reaction; see `step.py`. The rare steps that this does
not solve go to `fallbacks.py`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..space.operators import Solver, Transport
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array
from .fallbacks import along_graph, picard
from .step import TOLERANCE, BlockEquations, BlockSolution, Iterate, StepEquation
from .system import System

# Enough to come down from an overshoot of an exponential reaction, one e-fold an iteration.
_MOST_ITERATIONS = 200
# From near enough, as after Picard's iteration, Newton needs no more iterations than this.
_FINISHING_ITERATIONS = 10
# A correction that does not help when it is halved this often points the wrong way.
_MOST_HALVINGS = 30
# A correction below this share of the state that no longer shrinks is rounding in g.
_NOISE = 1e-10
# Errors count against the state's size, but that does not follow u below this share of its peak.
_FLOOR = 1e-4
# After a difference has straddled a kink of g, later ones are narrower by this factor.
_NARROWER = 1e-4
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
        # The size below which a state no longer tightens the tolerance.
        self._least_scale = 0.0
        # A factor on the width of the differences for ∂g/∂u.
        self._fineness = 1.0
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
            if self.system.space.fluxes:
                own_target += self.system.switch_correction(t, state)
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
        """Newton's method from the increment `start`. Returns None if it does not converge."""
        self._fineness = 1.0
        current = equation.evaluate(start)
        for _ in range(most_iterations):
            if not current.residual.any():
                return current.increment
            jacobian = self._jacobian(equation, current)
            if jacobian is None:
                return None
            correction = jacobian.solver.solve(current.residual)
            increment = current.increment + correction
            self.counts["iterations"] += 1

            scale = max(np.abs(equation.state + current.increment).max(), self._least_scale)
            is_exact = equation.is_linear and jacobian.solver.exact
            if is_exact or np.abs(correction).max() <= TOLERANCE * scale:
                return increment

            trial = equation.evaluate(increment)
            shares = equation.safe_shares(current, trial)
            if jacobian.is_true and shares is None and _is_nearer(trial, jacobian, correction, 1):
                current = trial
                continue
            damped = self._damped_move(equation, current, jacobian, correction, shares, scale)
            if damped is None:
                return None
            current = damped
        return None

    def _jacobian(self, equation: StepEquation, at: Iterate) -> _Jacobian | None:
        """The Jacobian, or None if ∂g/∂u is not finite."""
        derivative = None
        if at.reaction is not None:
            typical_move = np.abs(at.residual).max() / equation.weight
            derivative = equation.reaction.derivative(
                at.reaction.u, equation.t, at.reaction.g, typical_move, self._fineness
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

    def _damped_move(
        self,
        equation: StepEquation,
        current: Iterate,
        jacobian: _Jacobian,
        correction: Array,
        shares: Array | None,
        scale: float,
    ) -> Iterate | None:
        """The next iterate if the whole correction will not do, or None if there is none."""
        may_be_rounding = np.abs(correction).max() <= max(_NOISE, jacobian.solver.noise) * scale
        if not jacobian.is_true:
            self._warn_of_growth(equation)
        if shares is not None:
            # Each node can stop at its own share, but a mode moves all sites at once.
            allowed = shares if self.system.is_nodal else shares.min()
            correction = np.minimum(allowed, 1.0) * correction
        # Only Newton's own correction is sure to lead nearer. Any other need only be finite.
        must_be_nearer = jacobian.is_true and shares is None

        for halvings in range(_MOST_HALVINGS):
            damping = 0.5**halvings
            trial = equation.evaluate(current.increment + damping * correction)
            if must_be_nearer:
                if _is_nearer(trial, jacobian, correction, damping):
                    return trial
            elif trial.is_finite:
                return trial
            if may_be_rounding:
                # What is left of the residual is noise, so count it as 0.
                return replace(current, residual=np.zeros(1))

        # No damping helps if a difference has straddled a kink of g. Move on, with narrower ones.
        self._fineness = _NARROWER
        trial = equation.evaluate(current.increment + correction / 2)
        return trial if trial.is_finite else None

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


def _is_nearer(trial: Iterate, jacobian: _Jacobian, correction: Array, damping: float) -> bool:
    """The monotonicity test: whether the next correction would be enough shorter than this one."""
    if not trial.is_finite:
        return False
    next_correction = jacobian.solver.solve(trial.residual)
    return np.linalg.norm(next_correction) < (1 - damping / 4) * np.linalg.norm(correction)


def _stabilised_jacobian(equation: StepEquation, at: Iterate, derivative: Array) -> _Jacobian:
    """A definite stand-in for an indefinite Jacobian.

    Newton would head for an unstable root, such as a negative population. With a raised
    derivative the iteration follows the growth to the stable one.
    """
    weight = equation.weight
    least = _KEPT_EXCESS * np.abs(weight + derivative) - (1 - _KEPT_WEIGHT) * weight
    solver = equation.jacobian(at.increment, np.maximum(derivative, least))
    return _Jacobian(solver, is_true=False)
