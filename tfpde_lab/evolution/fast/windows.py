"""Solvers for a few unknowns, where the cost lies in Python's overhead and not in arithmetic."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

from ...space.operators import Operator
from ...support.types import Array
from ..newton import Stepper
from ..poles import Point
from ..step import TOLERANCE, StepEquation, remaining_error
from ..system import DenseSystem

# Above this many unknowns the window's triangular matrix costs more than two half windows.
_LARGEST_WINDOW = 288
_SHORTEST_WINDOW = 5
_MOST_ITERATIONS = 16
# A change of slope within a step that is this share of its weight calls for a closer look.
_BEND = 0.1
_NO_TRANSPORT = Operator()


class WindowStepper(Stepper):
    """Solves many steps at once, by Newton's method on a window of the trajectory.

    A window on which that fails is halved, down to the single damped steps of `Stepper`.
    """

    def __init__(self, system: DenseSystem) -> None:
        super().__init__(system)
        self._matrices = system.matrices
        self._coupling = system.coupling

    def advance(
        self, state: Array, times: Array, weights: Array, target: Array
    ) -> tuple[Array, Array]:
        solve = super().advance if self.system.space.fluxes else self._halving
        return solve(state, times, weights, target)

    def _halving(
        self, state: Array, times: Array, weights: Array, target: Array
    ) -> tuple[Array, Array]:
        if len(times) < _SHORTEST_WINDOW or _SHORTEST_WINDOW * len(state) > _LARGEST_WINDOW:
            return super().advance(state, times, weights, target)
        if target.size <= _LARGEST_WINDOW:
            changes = self._window(state, times, weights, target)
            if changes is not None:
                increments = changes.copy()
                increments[1:] -= changes[:-1]
                self.restart()
                return increments, state + changes
            self.counts["fallbacks"] += 1
        half = len(times) // 2
        early, early_states = self._halving(
            state, times[:half], weights[:half, :half], target[:half]
        )
        remaining = target[half:] - weights[half:, :half] @ early
        late, late_states = self._halving(
            early_states[-1], times[half:], weights[half:, half:], remaining
        )
        return np.vstack([early, late]), np.vstack([early_states, late_states])

    def _window(self, state: Array, times: Array, weights: Array, target: Array) -> Array | None:
        """Return y − `state` at all `times`, or None."""
        system, reaction = self.system, self.system.reaction
        # The weights of y_j − state, rather than of the increments.
        memory = weights.copy()
        memory[:, :-1] -= weights[:, 1:]
        matrices = self._matrices(times)
        target = target - matrices @ state
        diagonal = memory.diagonal()
        steady = len(matrices) == 1 and diagonal[0] == diagonal[-1]
        blocks = matrices + diagonal[: 1 if steady else None, None, None] * np.eye(len(state))
        if reaction is None:
            solve = self._linearised(memory, blocks)
            return None if solve is None else solve(target)

        changes, previous, start = np.zeros_like(target), np.inf, np.abs(state).max()
        remainder, solve = target, None
        for iteration in range(_MOST_ITERATIONS):
            # All steps start from the same state, so at first one of them stands for all.
            rows = slice(None if iteration or reaction.depends_on_time else 1)
            u = system.to_reaction_sites(state + changes[rows])
            value = reaction(u, times[rows])
            if solve is None:
                slope = reaction.derivative(u, times[rows], value)
                jacobians = blocks + (slope @ self._coupling).reshape(-1, *blocks.shape[1:])
                if (solve := self._linearised(memory, jacobians)) is None:
                    return None
            correction = solve(remainder - system.from_reaction_sites(value))
            changes += correction
            self.counts["iterations"] += 1
            size, scale = np.abs(correction).max(), max(start, np.abs(changes).max())
            if size == 0 and not iteration:
                return changes
            if size == 0 or (iteration and remaining_error(size, previous) <= TOLERANCE * scale):
                smooth = self._is_smooth(state, times, float(diagonal.min()), (u, value), slope)
                return changes if smooth and _stable(jacobians, diagonal, slope) else None
            if not size < (previous if iteration > 2 else np.inf):
                return None
            if size > 0.1 * scale or size > 0.1 * previous:
                solve = None
            previous = size
            remainder = target - memory @ changes
            if len(matrices) == 1:
                remainder -= changes @ matrices[0].T
            else:
                remainder -= np.einsum("mij,mj->mi", matrices, changes)
        return None

    def _is_smooth(self, state: Array, times: Any, weight: float, end: Point, slope: Array) -> bool:
        """Whether no step has leapt over a pole, or over a turn to a far root."""
        step = StepEquation(self.system, _NO_TRANSPORT, state, times, weight, state)
        assert step.reaction is not None
        u = np.vstack([self.system.to_reaction_sites(state), end[0][:-1]])
        before, move, step.latest = (u, step.reaction(u, times)), end[0] - u, end
        rise, least = end[1] - before[1], weight * np.abs(move)

        def belies(slope: Array) -> bool:
            return bool((np.abs(rise - slope * move) > _BEND * least).any())

        # Looking for turns is costly, and needless where g went much as its slope said. The slope
        # at hand may be some iterations old.
        bent = belies(slope) and belies(step.reaction.derivative(end[0], times, end[1]))
        leapt = bent and (
            (rise * np.sign(move) < -least).any() or step.turns_since(before) is not None
        )
        return not leapt and step.poles_since(before) is None

    def _linearised(self, memory: Array, blocks: Array) -> Callable[[Array], Array] | None:
        """Return a solver of the block lower triangular system with these diagonal blocks, if any.

        In the unknowns z_m = blocks[m] @ x_m its matrix has a unit diagonal and is truly
        triangular, so that one BLAS call does all steps.
        """
        self.counts["factorisations"] += 1
        steps, size = len(memory), blocks.shape[1]
        try:
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return None
        if len(inverses) == 1:
            inverses = inverses.repeat(steps, axis=0)
        below = memory.copy()
        below.flat[:: steps + 1] = 0
        matrix = below.repeat(size, axis=1)[:, None, :] * inverses.swapaxes(0, 1).reshape(size, -1)
        transposed = matrix.reshape(steps * size, -1).T

        def solve(r: Array) -> Array:
            z = dtrsv(transposed, r.ravel(), trans=1, diag=1)
            return (inverses @ z.reshape(steps, size, 1))[..., 0]

        return solve


def _stable(jacobians: Array, weights: Array, slope: Array) -> bool:
    """Whether each step's root is one that stepping would find, and not an unstable one."""
    return weights.min() + slope.min() > 0 or np.linalg.eigvals(jacobians).real.min() > 0
