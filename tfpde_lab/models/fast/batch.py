"""The march of many small systems together, laid out as in `cases`.

It takes only the easy road. A case that leaves it is given up, and left to the single solver, with
its fallbacks and its messages.
"""

import contextlib
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...evolution.fast.predictor import Predictor
from ...evolution.growth import Growth, harmless_rate
from ...evolution.history import LONGEST_BLOCK, History
from ...evolution.integrator import Blocks
from ...evolution.kernels import kernel_of
from ...evolution.poles import pole_between
from ...evolution.step import TOLERANCE
from ...evolution.stepping import TimeStepping, collect
from ...problem.fast.expression import extent_of
from ...space.fields import START
from ...support.errors import ConvergenceError, collected_warnings
from ...support.types import Array
from ...support.workers import Progress
from .cases import Cases, Equations, faulty, product

# Beyond these many unknowns, a reduced and a full model's own solvers are about as fast.
_MOST_MODES, _MOST_NODES = 64, 32
# A march beats a loop from this many cases on. Against a reduced model, which takes many steps at
# once, it needs this many cases times modes.
_FEWEST, _WINDOWED = 3, 32
# Up to this many steps times unknowns, the direct sum is faster than a `History` for each case.
_DIRECT = 4096
# A step gets this many passes. Its Jacobian is renewed if a pass contracts less than this, or
# once its age has cost this many passes.
_MOST_PASSES, _SLOW, _RENEWAL = 14, 0.03, 2
# As in `Stepper`: a slope this many times the step's weight all but freezes its site.
_STEEP = 100.0
# A step that took many passes is looked over in this many pieces.
_PIECES = 8
# An explicit inverse loses this factor in accuracy, which a full model's own solvers do not.
_WORST_CONDITION = 1e3


def batch_length(cases: Cases) -> int:
    """Return how many cases to march together, so that they stay in the cache; 0 for a loop."""
    model, size = cases.model, cases.model.unknowns
    if model.modes is None:
        most, fewest = _MOST_NODES, float(_FEWEST)
    else:
        most, fewest = _MOST_MODES, max(_FEWEST, _WINDOWED / max(size, 4))
    if (
        model.grading != 1 or model.space.operator_depends_on_time
    ):  # Each step inverts every case's matrix.
        most, fewest = most // 2, 1.5 * fewest
    if size > most or cases.count < fewest:
        return 0
    if not isinstance(model.integrator, TimeStepping) or model.space.fluxes:
        return 0
    if model.space.reaction is not None:
        traced, whole = cases.traced_reaction(), (size,) if model.modes is None else ()
        if traced is None or extent_of(traced) not in ((), whole):
            return 0
    steps = min(model.steps, max(_DIRECT // size, LONGEST_BLOCK))
    numbers = size * steps * (size if model.space.operator_depends_on_time else 1) + size**2
    return min(max(2**19 // numbers, 64), 1024)


class Past:
    """What `History` is for one case."""

    def __init__(self, equations: Equations) -> None:
        cases, size, integrator = equations.cases, equations.size, equations.model.integrator
        mesh, problem = integrator.mesh, equations.space.problem
        self._shape, self._lags = (size, cases.count), None
        self._memories: list[tuple[Any, History]] = []
        self._shared = not cases.differ(equations.kernel_names)
        self.takes_initial_rate = np.zeros(cases.count, bool)
        #: Where D_t u is at most this times u, the steps follow its growth.
        self.harmless = np.zeros(cases.count)
        direct = problem.memory is None and mesh.grading == 1 and mesh.steps * size <= _DIRECT
        if direct and cases.differ(["beta"]):
            beta = cases.values["beta"]
            self._lags = integrator.kind.caputo_lags(beta, mesh.steps) * mesh.at(1) ** -beta
            self.takes_initial_rate |= beta > 1
            self.harmless = harmless_rate(mesh) ** beta
        else:
            for group in cases.groups(equations.kernel_names):
                with contextlib.suppress(Exception):
                    kernel = kernel_of(problem, cases.one(group[0]))
                    memory = History(integrator.kind(kernel, mesh), size * len(group))
                    self._memories.append((group, memory))
                    self.takes_initial_rate[group] = kernel.takes_initial_rate
                    self.harmless[group] = kernel.size(harmless_rate(mesh))
        self.length = LONGEST_BLOCK if self._lags is None else mesh.steps

    def ahead(self, count: int) -> tuple[Array, Any]:
        """Return weights, shape (count, count, k), and the past, shape (count, size, k)."""
        if self._lags is not None:
            padded = np.vstack([self._lags[count - 1 :: -1], 0 * self._lags[: count - 1]])
            return sliding_window_view(padded, count, axis=0)[::-1].swapaxes(1, 2), 0.0
        weights = np.full((1 if self._shared else self._shape[1], count, count), np.nan)
        past = np.zeros((count, *self._shape))
        for group, memory in self._memories:
            with contextlib.suppress(Exception):
                weights[0 if self._shared else group], own = memory.ahead(count)
                past[..., group] = np.reshape(own, (count, -1, len(group))) if np.ndim(own) else own
        return np.moveaxis(weights, 0, -1).copy(), past

    def record(self, increments: Array) -> None:
        for group, memory in self._memories:
            memory.record(increments[..., group].reshape(len(increments), -1))


class Batch:
    """What `march` and `Stepper` are for one case. Those still `alive` are solved to TOLERANCE."""

    def __init__(self, cases: Cases) -> None:
        self._equations, self.alive = Equations(cases), np.ones(cases.count, bool)
        self._past, self._shape = Past(self._equations), (self._equations.size, cases.count)
        self.stats = dict(steps=0, iterations=0, factorisations=0, fallbacks=0, exponentials=0)
        self._predictor, self._wasted = Predictor(self._shape[0] * cases.count), 0
        self._growths: dict[int, Growth] = {}
        self._steep: Array | None = None
        self._latest: tuple[Array, Array] | None = None

    def solve(self, wanted: Array | None) -> Array:
        """Return the states, shape (k, m, size)."""
        mesh = self._equations.model.integrator.mesh
        kept = mesh.steps + 1 if wanted is None else len(wanted)
        last = mesh.steps if wanted is None else int(mesh.position(wanted[-1])) + 1
        with np.errstate(all="ignore"):
            blocks = self._march(min(last, mesh.steps))
            states = collect(blocks, wanted, kept, self._shape[0] * self._shape[1])
        return np.moveaxis(states.reshape(kept, *self._shape), -1, 0)

    def _march(self, last: int) -> Blocks:
        equations, integrator = self._equations, self._equations.model.integrator
        past, state = self._past, equations.part("initial")[0] + np.zeros(self._shape)
        drift = None
        if past.takes_initial_rate.any():
            rate = np.where(past.takes_initial_rate, equations.part("initial_rate")[0], 0)
            drift = integrator.mesh.at(1) * rate
        yield START, state.reshape(1, -1)
        with Progress(last, "Time steps") as progress:
            for first in range(1, last + 1, past.length):
                times = integrator.mesh.span(first, min(first + past.length - 1, last))
                weights, older = past.ahead(len(times))
                target = np.empty((len(times), *self._shape))
                np.subtract(equations.part("load", times), older, out=target)
                if first == 1 and (share := integrator.kind.start_correction):
                    target[0] += share * equations.rate_at_start(state, times[0])
                if drift is not None:
                    target += weights.sum(axis=1)[:, None] * drift
                increments, states = self._advance(state, times, weights, target)
                self.alive &= ~faulty(states[-1:])
                if equations.reaction is not None or equations.space.grid is None:
                    self._watch(state, times, increments, weights.diagonal().T, target)
                state = states[-1]
                if first + past.length <= last:
                    past.record(increments if drift is None else increments - drift)
                self.stats["steps"] += len(times)
                progress.advance(len(times))
                yield times, states.reshape(len(times), -1)

    def _advance(self, state: Array, times: Array, weights: Array, target: Array) -> Any:
        """Return the increments and the states. Earlier steps' memory is taken off `target`."""
        equations, (increments, states) = self._equations, np.empty((2, *target.shape))
        matrices = equations.matrices(times)
        moves = equations.space.operator_depends_on_time or equations.model.grading != 1
        for i, t in enumerate(times.tolist()):
            self._matrix, self._weight = matrices[i % len(matrices)], weights[i, i]
            target[i] -= np.einsum("jk,jrk->rk", weights[i, :i], increments[:i])
            stale = moves or not self.stats["factorisations"]
            if equations.reaction is not None:
                stale = stale or self._wasted > _RENEWAL
                increments[i] = self._iterate(state, t, target[i], stale)
            else:
                if stale:
                    self._invert(self._matrix)
                increments[i] = product(self._inverse, target[i] - product(self._matrix, state))
            state = np.add(state, increments[i], out=states[i])
            if not self.alive.any():
                raise ConvergenceError("No case is left in the batch.")
        return increments, states

    def _watch(
        self, state: Array, times: Array, increments: Array, own: Array, target: Array
    ) -> None:
        """Give up the cases of which `Growth` warns. It sees those that may grow fast."""
        equations, integrator = self._equations, self._equations.model.integrator
        gains, moves = own[:, None] * increments, increments[1:]
        gains -= target
        if equations.first.is_nodal:
            moves = equations.space.mass.apply(np.eye(equations.size)) @ moves
        before, after = (np.einsum("mrk,mrk->mk", moves, g) for g in (gains[:-1], gains[1:]))
        if (rising := (after > before).any(axis=0)).any():
            lengths = np.einsum("mrk,mrk->mk", moves, increments[1:])
            rising = (after - before > self._past.harmless * lengths).any(axis=0)
        for case in np.flatnonzero(self.alive & (rising | (len(times) == 1))).tolist():
            with collected_warnings() as said:
                if case not in self._growths:
                    system = equations.model.system(equations.cases.one(case))
                    scheme = integrator.kind(system.kernel, integrator.mesh)
                    self._growths[case] = Growth(system, scheme)
                steps = increments[..., case], np.diag(own[:, case % own.shape[1]])
                self._growths[case].watch(state[:, case], times, *steps, target[..., case])
            self.alive[case] = not said

    def _iterate(self, state: Array, t: float, target: Array, stale: bool) -> Array:
        """Return a step's increment, by a chord iteration."""
        equations, alive = self._equations, self.alive
        increment = self._predictor.guess().reshape(self._shape)
        pending, scale, previous = alive.copy(), np.abs(state).max(axis=0), 0.0
        for iteration in range(_MOST_PASSES):
            y = state + increment
            g = equations.g(u := equations.sampling @ y, t)
            if stale:
                self._linearise(u, g, t)
                pending &= alive
            residual = target - equations.spreading @ g
            residual -= product(self._matrix, y)
            residual -= self._weight * increment
            increment += (correction := product(self._inverse, residual))
            size = np.abs(correction, out=correction).max(axis=0)
            if stale or not iteration:
                reach = np.abs(state + increment).max(axis=0) if stale else size
                goal = TOLERANCE * np.maximum(scale, reach) + 1e-300
            stale = False
            if iteration:
                # `remaining_error` is within the goal, or the corrections are rounding.
                gain = previous - size + 0.01 * goal
                pending &= ~(size / goal * np.maximum(size, 0.02 * gain) <= gain)
                if not pending.any():
                    break
                alive &= ~pending | (size < (previous if iteration > 2 else np.inf))
                pending &= alive
                stale = (pending & (size > _SLOW * previous)).any()
            previous = size
        alive &= ~pending
        self._wasted += iteration - 1
        self.stats["iterations"] += iteration + 1
        self._check_root(state, u, g, t)
        if iteration > 2:
            self._check_leap(equations.sampling @ state, u, t)
        if not alive.all():
            increment[:, ~alive] = 0  # NaN would blind the predictor.
        self._predictor.record(increment.ravel())
        return increment

    def _slope(self, u: Array, g: Array, t: float) -> Array:
        size = np.abs(u)
        width = 1.5e-8 * (size + np.where((top := size.max(axis=0)) > 0, 1e-6 * top, 1.0))
        return (self._equations.g(u + width, t) - g) / width

    def _linearise(self, u: Array, g: Array, t: float) -> None:
        slope, size = self._slope(u, g, t), self._shape[0]
        self._steep = slope if (slope > _STEEP * self._weight).any() else None
        jacobian = self._matrix + (self._equations.coupling @ slope).reshape(size, size, -1)
        self.alive &= ~faulty(jacobian)
        # Where growth outruns the step, the nearest root may be an unstable one.
        if (growing := self.alive & (self._weight + slope.min(axis=0) <= 0)).any():
            own = np.moveaxis(jacobian[..., growing], -1, 0)
            lowest = np.linalg.eigvalsh(own + own.swapaxes(1, 2))[:, 0] / 2
            self.alive[growing] = np.broadcast_to(self._weight, growing.shape)[growing] > -lowest
        self._invert(jacobian)

    def _invert(self, matrix: Array) -> None:
        matrix = matrix + np.eye(len(matrix))[..., None] * self._weight
        iterates = self._equations.reaction is not None
        self._inverse, self._wasted = _inverse(matrix, approximate=iterates), 0
        self.stats["factorisations"] += 1
        if self._equations.first.is_nodal:
            norms = [np.abs(m).sum(axis=1).max(axis=0) for m in (matrix, self._inverse)]
            self.alive &= norms[0] * norms[1] < _WORST_CONDITION

    def _check_leap(self, start: Array, u: Array, t: float) -> None:
        """Give up the cases that passed unstable states, and so may have passed a nearer root."""
        piece = (u - start) / _PIECES
        along = [self._equations.g(start + k * piece, t) for k in range(_PIECES + 1)]
        slopes = np.diff(along, axis=0) / piece
        limit = np.minimum(np.minimum(slopes[0], slopes[-1]), 0) - self._weight
        moved = np.abs(piece) > 1e-9 * np.abs(u).max(axis=0)
        self.alive &= ~(moved & (slopes.min(axis=0) < limit)).any(axis=0)

    def _check_root(self, state: Array, u: Array, g: Array, t: float) -> None:
        """Give up the cases whose corrections were small for a frozen site, or beyond a pole."""
        equations = self._equations
        if self._steep is not None:
            limit = 10 * np.abs(self._slope(u, g, t)) + _STEEP * self._weight
            self.alive &= (self._steep <= limit).all(axis=0)
        if not equations.may_have_poles:
            return
        if self._latest is None or equations.space.reaction.depends_on_time:
            self._latest = (start := equations.sampling @ state), equations.g(start, t)
        (start, before), self._latest = self._latest, (u, g)
        if ((g - before) * (u - start) < 0).any():
            scale = np.abs(start).max(axis=0) + np.abs(u).max(axis=0) + 1e-300
            start, u = (np.where(self.alive, one / scale, 0) for one in (start, u))
            poles = pole_between(lambda v: equations.g(v * scale, t), (start, before), (u, g))
            if poles is not None:
                self.alive &= np.isinf(poles).all(axis=0)


def _inverse(matrix: Array, approximate: bool) -> Array:
    """Invert each case's matrix. If an iteration makes up for it, small ones are not pivoted."""
    if not approximate or len(matrix) > 10:
        stack = np.where(faulty(matrix), np.eye(len(matrix))[..., None], matrix).T
        return np.linalg.inv(stack).T.copy() + 0 * matrix[0, 0]
    matrix = matrix.copy()
    for i in range(len(matrix)):  # Gauss-Jordan, in place.
        column = matrix[:, i].copy()
        matrix[:, i], matrix[i, i] = 0, 1
        row = matrix[i] / column[i]
        matrix -= column[:, None] * row
        matrix[i] = row
    return matrix
