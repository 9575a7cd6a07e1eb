"""Many steps at once, for a few unknowns, where the cost is Python's overhead and not arithmetic.

A window of steps is solved as one system, by Newton's method. Its unknowns are the changes
x_m = y_m − y_0 since the window's start, and its equations are

    Σ_{j ≤ m} V[m, j] x_j + A_m (y_0 + x_m) + g(y_0 + x_m) = target_m,

where V[m, j] = W[m, j] − W[m, j + 1]. The Jacobian is block lower triangular, so one call of BLAS
does all steps. A window on which this fails is halved, down to the single steps of `ChordSolver`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.blas import dtrsv

from ...support.types import Array
from ..step import (
    BlockEquations,
    BlockSolution,
    ReactionValues,
    evaluate_reaction,
    find_poles,
    find_turns,
)
from ..system import DenseSystem, System
from .chord import ChordSolver, has_converged

#: The iterations in which Newton's corrections may grow, before they must shrink.
FREE_ITERATIONS = 3
# Above this many unknowns the window's triangular matrix costs more than two half windows.
_LARGEST_WINDOW = 288
# Fewer steps than this are quicker one by one.
_SHORTEST_WINDOW = 5
# A window that needs more iterations than this is quicker in halves.
_MOST_ITERATIONS = 16
# The Jacobian is renewed after a correction above this share of the state or of the one before.
_LARGE_CORRECTION = 0.1
# If ∂g/∂u changes within a step by this share of the step's weight, g may have had a turn.
_CURVED = 0.1


def window_solver(system: System) -> "WindowSolver | None":
    """Return a solver by windows, or None unless the system is small and its transport linear."""
    if not isinstance(system, DenseSystem) or system.space.fluxes:
        return None
    if _SHORTEST_WINDOW * len(system.initial) > _LARGEST_WINDOW:
        return None
    return WindowSolver(system)


class WindowSolver(ChordSolver):
    """Solves a block as one window if it can, and otherwise each half of it in the same way."""

    system: DenseSystem

    def solve_block(self, block: BlockEquations) -> BlockSolution:
        if len(block.times) < _SHORTEST_WINDOW:
            return super().solve_block(block)
        if block.target.size <= _LARGEST_WINDOW:
            changes = _Window(self.system, block, self.counts).solve()
            if changes is not None:
                self.restart()
                increments = changes.copy()
                increments[1:] -= changes[:-1]
                return increments, block.state + changes
            self.counts["fallbacks"] += 1
        return self._solve_halves(block)

    def _solve_halves(self, block: BlockEquations) -> BlockSolution:
        state, times, weights, target = block
        half = len(times) // 2
        early = BlockEquations(state, times[:half], weights[:half, :half], target[:half])
        early_increments, early_states = self.solve_block(early)

        late_target = target[half:] - weights[half:, :half] @ early_increments
        late = BlockEquations(early_states[-1], times[half:], weights[half:, half:], late_target)
        late_increments, late_states = self.solve_block(late)

        increments = np.concatenate([early_increments, late_increments])
        return increments, np.concatenate([early_states, late_states])


class _Window:
    """The equations of a window: ``earlier @ x + own[m] @ x[m] + g(state + x) = target``."""

    def __init__(self, system: DenseSystem, block: BlockEquations, counts: dict[str, int]) -> None:
        self._system = system
        self._counts = counts
        self._state, self._times, weights, target = block

        # V without its diagonal, which goes into the diagonal blocks.
        self._earlier = weights.copy()
        self._earlier[:, :-1] -= weights[:, 1:]
        np.fill_diagonal(self._earlier, 0.0)
        # The same with each column once for each unknown; see `_factorise`.
        self._repeated = self._earlier.repeat(self._state.size, axis=1)
        diagonal = weights.diagonal()
        self._least_weight = diagonal.min()
        if self._least_weight == diagonal.max():
            diagonal = diagonal[:1]

        matrices = system.matrices(self._times)
        # The diagonal blocks: one for each step, or one for all.
        self._own = matrices + np.multiply.outer(diagonal, np.eye(self._state.size))
        self._target = target - matrices @ self._state

    def solve(self) -> Array | None:
        """Return the changes x, shape (steps, n), or None if they are not found safely."""
        system = self._system
        reaction = system.reaction
        if reaction is None:
            solve = self._factorise(self._own)
            return None if solve is None else solve(self._target)

        changes = np.zeros_like(self._target)
        linear_residual = self._target
        start_size = np.abs(self._state).max()
        previous = np.inf
        solve = None
        # All steps start from the same state, so at first one of them may stand for all.
        rows = slice(None) if reaction.depends_on_time else slice(1)
        for iteration in range(_MOST_ITERATIONS):
            times = self._times[rows]
            u = system.to_reaction_sites(self._state + changes[rows])
            g = reaction(u, times)
            if solve is None:
                derivative = reaction.derivative(u, times, g)
                of_reaction = derivative @ system.coupling
                jacobians = self._own + of_reaction.reshape(-1, *self._own.shape[1:])
                solve = self._factorise(jacobians)
                if solve is None:
                    return None
            correction = solve(linear_residual - system.from_reaction_sites(g))
            changes += correction
            self._counts["iterations"] += 1

            size = np.abs(correction).max()
            scale = max(start_size, np.abs(changes).max())
            if iteration == 0:
                if size == 0:
                    return changes
                rows = slice(None)
            elif has_converged(size, previous, scale):
                is_right = self._is_near_root(ReactionValues(u, g), derivative)
                return changes if is_right and self._is_stable(jacobians, derivative) else None
            limit = np.inf if iteration < FREE_ITERATIONS else previous
            if not size < limit:
                return None
            if size > _LARGE_CORRECTION * min(scale, previous):
                solve = None
            previous = size
            linear_residual = self._target - self._earlier @ changes
            linear_residual -= _multiply_each(self._own, changes)
        return None

    def _factorise(self, blocks: Array) -> Callable[[Array], Array] | None:
        """A solver of the window's system with these diagonal blocks; None if one is singular.

        In the unknowns z_m = blocks[m] @ x_m, its matrix is triangular with a unit diagonal.
        """
        self._counts["factorisations"] += 1
        steps, size = self._target.shape
        try:
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return None
        # The entry (m, a, j, b) is earlier[m, j] · inverses[j, a, b], with (j, b) as one axis k.
        each = inverses.repeat(steps // len(inverses), axis=0)
        side_by_side = each.swapaxes(0, 1).reshape(size, -1)
        matrix = np.einsum("mk,ak->mak", self._repeated, side_by_side)
        # The transpose is in Fortran's order, which BLAS takes without a copy.
        transposed = matrix.reshape(steps * size, -1).T

        def solve(residual: Array) -> Array:
            z = dtrsv(transposed, residual.ravel(), trans=1, diag=1)
            return _multiply_each(inverses, z.reshape(steps, size))

        return solve

    def _is_near_root(self, end: ReactionValues, derivative: Array) -> bool:
        """Whether no step has leapt over a pole, or over a turn to a far root."""
        reaction = self._system.reaction
        assert reaction is not None
        g = partial(evaluate_reaction, reaction, self._times)
        u = np.vstack([self._system.to_reaction_sites(self._state), end.u[:-1]])
        start = ReactionValues(u, reaction(u, self._times))
        move = end.u - start.u
        rise = end.g - start.g
        own_rise = self._least_weight * np.abs(move)

        def mispredicts(derivative: Array) -> np.bool_:
            return (np.abs(rise - derivative * move) > _CURVED * own_rise).any()

        # Looking for turns is costly, and needless where g went much as its derivative said. The
        # derivative at hand may be some iterations old.
        if mispredicts(derivative) and mispredicts(reaction.derivative(end.u, self._times, end.g)):
            has_fallen = (rise * np.sign(move) < -own_rise).any()
            if has_fallen or find_turns(g, self._least_weight, start.u, end.u) is not None:
                return False
        return find_poles(g, start, end) is None

    def _is_stable(self, jacobians: Array, derivative: Array) -> bool:
        """Whether each step's root is one that stepping would find, and not an unstable one."""
        if self._least_weight + derivative.min() > 0:
            return True
        return np.linalg.eigvals(jacobians).real.min() > 0


def _multiply_each(matrices: Array, vectors: Array) -> Array:
    """Each step's matrix times its vector. A single matrix serves all steps."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("mij,mj->mi", matrices, vectors)
