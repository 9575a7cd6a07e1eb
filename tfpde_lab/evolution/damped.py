"""Iterations that need no good guess, for the steps on which the chord iteration stalls."""

import contextlib

import numpy as np

from ..space.operators import Solver
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array
from .graph import along_graph
from .step import TOLERANCE, StepEquation

# A correction this small that no longer shrinks is rounding in the user's functions.
_NOISE = 1e-10
_MOST_ITERATIONS, _MOST_HALVINGS = 200, 30
# From near enough, Newton needs no more iterations than this.
_FINISH = 10
# A move is cut to this share of the way to a pole.
_SHORT_OF_POLE = 0.8
# Where growth outruns the step, the slope is raised to leave this share of the step's weight, plus
# this share of the excess: enough to be definite, little enough to move briskly.
_KEPT_WEIGHT, _KEPT_EXCESS = 0.1, 0.25


class Damped:
    """Damped Newton from the last state. It adds its work to `counts`."""

    def __init__(self, counts: dict[str, int]) -> None:
        self._counts, self._warned = counts, False

    def solve(self, step: StepEquation, floor: float) -> Array:
        """Return the step's increment. States below `floor` count as that large."""
        if step.reaction is not None:
            step.system.reaction_at(np.array([step.t]), step.state[None])
        if step.transport.is_linear:
            increment = self._newton(step, np.zeros_like(step.state), floor, _MOST_ITERATIONS)
        else:
            increment = self._picard(step, floor)
        if increment is None and step.reaction is not None and step.system.is_nodal:
            increment = along_graph(step, floor)
        if increment is None:
            raise ConvergenceError(
                f"The nonlinear step to t = {step.t:g} did not converge. {step.system.remedy} If "
                "that fails at the same time, the solution blows up there, or leaves the values "
                "for which the problem's functions are finite and continuous: shorten t_final or "
                "guard them. Check reaction_derivative, if given."
            )
        return increment

    def _picard(self, step: StepEquation, floor: float) -> Array | None:
        """Freeze the coefficients, which keeps u within its limits, until Newton can finish.

        A front into a dry medium gains one cell a pass, hence the number of passes.
        """
        increment, last, damping = np.zeros_like(step.state), np.zeros_like(step.state), 1.0
        for done in range(_MOST_ITERATIONS + 2 * len(increment)):
            if done & (done - 1) == 0 or done % 64 == 0:
                with contextlib.suppress(ConvergenceError):
                    if (found := self._newton(step, increment, floor, _FINISH)) is not None:
                        return found
            remainder, slope = step.residual(increment), None
            if step.reaction is not None and step.latest is not None:
                slope = np.maximum(
                    step.reaction.derivative(step.latest[0], step.t, step.latest[1]), 0
                )
            correction = step.solver(increment, slope, frozen=True, single_use=True).solve(
                remainder
            )
            if not np.isfinite(correction).all():
                return None
            self._counts["iterations"] += 1
            swings = correction @ last < 0
            damping = max(damping / 2, 0.01) if swings else min(1.25 * damping, 1.0)
            increment, last = increment + damping * correction, correction
        return None

    def _newton(
        self, step: StepEquation, increment: Array, floor: float, most: int
    ) -> Array | None:
        remainder, fineness = step.residual(increment), 1.0
        for _ in range(most):
            if not remainder.any():
                return increment
            here, slope = step.latest, None
            if step.reaction is not None and here is not None:
                typical = np.abs(remainder).max() / step.weight
                slope = step.reaction.derivative(here[0], step.t, here[1], typical, fineness)
                if not np.isfinite(slope).all():
                    return None
            solver, is_newton = self._jacobian(step, increment, slope)
            correction = solver.solve(remainder)
            self._counts["iterations"] += 1
            size = np.abs(correction).max()
            scale = max(np.abs(step.state + increment).max(), floor)
            if size <= TOLERANCE * scale:
                return increment + correction
            if not is_newton and not self._warned:
                self._warned = True
                step.system.warn(
                    f"At t = {step.t:g} the reaction makes u grow faster than one step can "
                    "follow, so the growth is not resolved."
                )
            length, damping = np.linalg.norm(correction), 1.0
            trial = step.residual(increment + correction)
            poles = step.poles_since(here)
            if (
                stops := step.turns_since(here) if poles is None else _SHORT_OF_POLE * poles
            ) is not None:
                share = stops if step.system.is_nodal else stops.min()
                correction, is_newton = np.minimum(share, 1.0) * correction, False
                trial = step.residual(increment + correction)
            for _ in range(_MOST_HALVINGS):
                # Deuflhard's test: the next correction must be shorter, whatever the scaling.
                if np.isfinite(trial.sum()) and (
                    not is_newton
                    or np.linalg.norm(solver.solve(trial)) < (1 - damping / 4) * length
                ):
                    break
                if size <= max(_NOISE, solver.noise) * scale:
                    return increment
                damping /= 2
                trial = step.residual(increment + damping * correction)
            else:
                # No descent: a difference has straddled a kink. Move on, with finer ones.
                damping, fineness = 0.5, 1e-4
                if not np.isfinite((trial := step.residual(increment + correction / 2)).sum()):
                    return None
            increment, remainder = increment + damping * correction, trial
        return None

    def _jacobian(
        self, step: StepEquation, increment: Array, slope: Array | None
    ) -> tuple[Solver, bool]:
        """Return Newton's solver and True, or a stabilised one and False."""
        self._counts["factorisations"] += 1
        try:
            return step.solver(increment, slope, single_use=True), True
        except IndefiniteError:
            if slope is None:
                raise
        # Newton would head for an unstable root, such as a negative population. With a raised
        # slope the iteration follows the growth to the stable one.
        least = _KEPT_EXCESS * np.abs(step.weight + slope) - (1 - _KEPT_WEIGHT) * step.weight
        return step.solver(increment, np.maximum(slope, least), single_use=True), False
