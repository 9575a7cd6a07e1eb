"""The implicit steps of a batch: the chord iteration, with the case as the last axis.

It has the guards of the single solver, but none of its remedies. A case that fails a guard is given
up, and left to the single solver with its fallbacks and its messages.
"""

from functools import partial

import numpy as np

from ...evolution.fast.chord import FEW_PASSES, has_converged, if_steep, is_frozen
from ...evolution.fast.predictor import Predictor
from ...evolution.fast.windows import FREE_ITERATIONS
from ...evolution.step import BlockEquations, BlockSolution, ReactionValues, find_poles, find_turns
from ...support.errors import ConvergenceError
from ...support.types import Array
from ..cases import Solvable
from .system import BatchReaction, BatchSystem, is_finite, multiply

# A case that needs more passes than this for a step would hold up all the others.
_MOST_PASSES = 14
# The Jacobians are renewed if a correction is more than this share of the one before ...
_SLOW_RATE = 0.03
# ... or once their age has cost more than this many passes.
_COST_OF_RENEWAL = 2
# An explicit inverse loses this factor in accuracy, which a full model's own solvers do not.
_WORST_CONDITION = 1e3
# Up to this many unknowns, eliminating in all cases at once beats LAPACK's loop over them.
_SMALL = 10


class BatchSolver:
    """Solves the steps of all cases together, with an explicit inverse of each Jacobian.

    Attributes
    ----------
    is_active : ndarray of bool, shape (k,)
        The cases that have not been given up. Their steps are solved to the usual tolerance.
    counts : dict
        The work so far, for `Solution.stats`.
    """

    def __init__(self, system: BatchSystem) -> None:
        self.is_active = np.ones(system.cases.size, bool)
        self.counts = {"iterations": 0, "factorisations": 0, "fallbacks": 0}
        self._system = system
        self._predictor = Predictor(system.size * system.cases.size)
        self._extra_passes = 0
        self._steep_derivative: Array | None = None
        self._last_reaction: ReactionValues | None = None

    def solve_block(self, block: BlockEquations) -> BlockSolution:
        """Return the increments and the states, each of shape (steps, n, k).

        The history sum within the block is taken off the block's target, in place.
        """
        state, times, weights, target = block
        system = self._system
        increments = np.empty_like(target)
        states = np.empty_like(target)
        matrices = system.matrices(times)
        changes = matrix_changes(system.model)
        for m, t in enumerate(times.tolist()):
            self._matrix = matrices[m % len(matrices)]
            self._weight = weights[m, m]
            own_target = target[m]
            own_target -= np.einsum("jk,jnk->nk", weights[m, :m], increments[:m])
            renew = changes or self.counts["factorisations"] == 0
            if system.reaction is None:
                if renew:
                    self._invert(self._with_weight(self._matrix))
                increment = multiply(self._inverse, own_target - multiply(self._matrix, state))
            else:
                increment = self._iterate(system.reaction, state, t, own_target, renew)
            increments[m] = increment
            state = np.add(state, increment, out=states[m])
            if not self.is_active.any():
                raise ConvergenceError("No case is left in the batch.")
        self.is_active &= is_finite(states[-1:])
        return increments, states

    def _iterate(
        self, reaction: BatchReaction, state: Array, t: float, target: Array, renew: bool
    ) -> Array:
        """A step's increment. All cases go on until the last has converged or is given up."""
        renew = renew or self._extra_passes > _COST_OF_RENEWAL
        increment = self._predictor.guess().reshape(state.shape)
        start_size = np.abs(state).max(axis=0)
        is_pending = self.is_active.copy()
        was_slow = False
        previous = None
        for passes in range(1, _MOST_PASSES + 1):
            y = state + increment
            current = reaction.at(y, t)
            if renew:
                self._linearise(reaction, current, t)
            residual = target - reaction.spread(current.g)
            residual -= multiply(self._matrix, y)
            residual -= self._weight * increment
            correction = multiply(self._inverse, residual)
            increment += correction

            size = np.abs(correction).max(axis=0)
            renew = False
            if previous is not None:
                scale = np.maximum(start_size, np.abs(y).max(axis=0))
                is_pending &= ~has_converged(size, previous, scale)
                if passes > FREE_ITERATIONS:
                    self.is_active[is_pending & ~(size < previous)] = False
                is_pending &= self.is_active
                if not is_pending.any():
                    break
                renew = (is_pending & (size > _SLOW_RATE * previous)).any()
                was_slow = was_slow or renew
            previous = size
        self.is_active &= ~is_pending
        self._extra_passes += passes - 2
        self.counts["iterations"] += passes

        self._check_roots(reaction, state, current, t, was_slow or passes > FEW_PASSES)
        if not self.is_active.all():
            increment[:, ~self.is_active] = 0  # NaN would blind the predictor.
        self._predictor.record(increment.ravel())
        return increment

    def _check_roots(
        self, reaction: BatchReaction, state: Array, end: ReactionValues, t: float, was_slow: bool
    ) -> None:
        """Give up the cases that stopped for a frozen site, or beyond a pole or a turn."""
        weight = self._weight[:, None]
        if self._steep_derivative is not None:
            derivative = reaction.derivative(end, t)
            self.is_active &= ~is_frozen(self._steep_derivative, derivative, weight).any(axis=1)

        start = self._last_reaction
        self._last_reaction = end
        if not (reaction.may_have_poles or was_slow):
            return
        if start is None or reaction.depends_on_time:
            start = reaction.at(state, t)
        g = partial(reaction, t=t)
        poles = find_poles(g, start, end) if reaction.may_have_poles else None
        turns = find_turns(g, weight, start.u, end.u) if was_slow else None
        for shares in (poles, turns):
            if shares is not None:
                self.is_active &= np.isinf(shares).all(axis=1)

    def _linearise(self, reaction: BatchReaction, at: ReactionValues, t: float) -> None:
        """Renew the Jacobians, and give up the cases for which they are not definite."""
        size = self._system.size
        derivative = reaction.derivative(at, t)
        self._steep_derivative = if_steep(derivative, self._weight[:, None])
        of_reaction = (reaction.coupling @ derivative.T).reshape(size, size, -1)
        jacobians = self._with_weight(self._matrix + of_reaction)
        self.is_active &= is_finite(jacobians)

        # Where growth outruns the step, the nearest root may be an unstable one.
        may_be_indefinite = self.is_active & (self._weight + derivative.min(axis=1) <= 0)
        if may_be_indefinite.any():
            suspects = jacobians.T[may_be_indefinite]
            least = np.linalg.eigvalsh(suspects + suspects.swapaxes(1, 2))[:, 0]
            self.is_active[may_be_indefinite] = least > 0
        self._invert(jacobians)

    def _with_weight(self, matrices: Array) -> Array:
        return matrices + np.multiply.outer(np.eye(self._system.size), self._weight)

    def _invert(self, matrices: Array) -> None:
        self.counts["factorisations"] += 1
        self._extra_passes = 0
        # An iteration makes up for the rounding of an elimination without pivots.
        if self._system.reaction is not None and self._system.size <= _SMALL:
            self._inverse = _gauss_jordan(matrices)
        else:
            self._inverse = np.linalg.inv(matrices.T).T.copy()
        if self._system.any_case.is_nodal:
            self.is_active &= _norms(matrices) * _norms(self._inverse) < _WORST_CONDITION


def matrix_changes(model: Solvable) -> bool:
    """Whether each step has a matrix of its own, even without a reaction."""
    return model.integrator.mesh.grading != 1 or model.space.operator_depends_on_time


def _gauss_jordan(matrices: Array) -> Array:
    """The inverse of each case's matrix, without pivoting."""
    inverse = matrices.copy()
    for i in range(len(inverse)):
        column = inverse[:, i].copy()
        # In place of the column that is eliminated stands the identity's, which becomes inverted.
        inverse[:, i] = 0
        inverse[i, i] = 1
        row = inverse[i] / column[i]
        inverse -= column[:, None] * row
        inverse[i] = row
    return inverse


def _norms(matrices: Array) -> Array:
    return np.linalg.norm(matrices, np.inf, axis=(0, 1))
