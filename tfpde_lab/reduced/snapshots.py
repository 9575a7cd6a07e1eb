"""Snapshots of the full model, and the reduced bases that POD finds in them.

The snapshots are the states, and the values of each nonlinear term, at the steps 1..M of a full
solve for each sample.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from ..evolution.system import System
from ..models.full import FullModel
from ..problem.fields import Values
from ..problem.mass import Mass
from ..space.state import StateFunction
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from ..support.workers import run_each
from .bases import Bases
from .checkpoints import Checkpoints
from .deim import DeimOptions, NonlinearTerm, nonlinear_terms
from .fast.compression import CompressedSnapshots
from .galerkin import outside_modes
from .pod import Pod, SnapshotMatrix, constant_mode, decompose, fix_signs

# The initial states join the snapshots if the modes would miss more than this share of one.
_MISSED_SHARE = 0.01
# Relative to the largest singular value: a total mass, and a mode beside it, that are rounding.
_NO_MASS = 1e-12
_NO_MODE = 1e-14


class SampleSolve(NamedTuple):
    """What is kept of one full solve, beside its snapshots."""

    values: Values
    initial: Array
    #: The least and the largest value that u took.
    span: tuple[float, float]
    checkpoints: Checkpoints | None


class Snapshots:
    """The snapshots of full solves at a growing number of samples.

    Parameters
    ----------
    fom : FullModel
    executor : Executor or None
    keeps_checkpoints : bool
        Whether to keep some states of each solve, to measure a reduced model's error by.
    accuracy : float
        The share of each solve's snapshots that a shortcut may leave out.
    """

    def __init__(
        self,
        fom: FullModel,
        executor: Executor | None,
        keeps_checkpoints: bool,
        accuracy: float = 0.0,
    ) -> None:
        self.fom = fom
        self.executor = executor
        self.samples: list[Values] = []
        self.solves: list[SampleSolve] = []
        self._keeps_checkpoints = keeps_checkpoints
        self._matrices = _new_matrices(fom, accuracy)
        self.states, *self.nonlinear = self._matrices

    def add(self, samples: Sequence[Values]) -> None:
        """Solve the full model at each sample."""
        self.fom.check_functions(samples[0])
        solve_at = partial(_solve_sample, self.fom, self._keeps_checkpoints)
        for solve, matrices in run_each(solve_at, samples, self.executor, "Snapshots"):
            self.samples.append(solve.values)
            self.solves.append(solve)
            for whole, part in zip(self._matrices, matrices, strict=True):
                whole.extend(part)

    def bases(self, deim: DeimOptions) -> Bases:
        """Return all POD modes of the states and of the nonlinear terms."""
        space = self.fom.space
        states = self.states.pod()
        if space.conserves_mass and space.reaction is None:
            states = _with_constant_first(states, self.states)
        spans = [solve.span for solve in self.solves]
        span = (np.min(spans), np.max(spans))
        return Bases(states, [matrix.pod() for matrix in self.nonlinear], deim, span)

    def bases_for(self, r: int | None, deim: DeimOptions) -> Bases:
        """Return the `bases`, with the initial states added unless r modes can do without them."""
        mass = self.fom.space.mass
        initial = np.array([solve.initial for solve in self.solves])
        if r is not None:
            bases = self.bases(deim)
            missed = outside_modes(mass, bases.states.basis[:, :r], initial)
            if r <= bases.size.r and all(mass.norm(missed) <= _MISSED_SHARE * mass.norm(initial)):
                return bases
        self.states.add(initial)
        return self.bases(deim)


def _new_matrices(fom: FullModel, accuracy: float = 0.0) -> list[SnapshotMatrix]:
    """Return an empty matrix for the states, and one for each nonlinear term."""
    masses: list[Mass] = [fom.space.mass, *(term.mass for term in nonlinear_terms(fom.space))]
    if shortcuts_enabled():
        return [CompressedSnapshots(mass, accuracy) for mass in masses]
    return [SnapshotMatrix(mass) for mass in masses]


def _solve_sample(
    fom: FullModel, keeps_checkpoints: bool, values: Values
) -> tuple[SampleSolve, list[SnapshotMatrix]]:
    system = fom.system(values)
    terms = nonlinear_terms(fom.space)
    matrices = _new_matrices(fom)
    of_states, *of_terms = matrices
    checkpoints = Checkpoints(fom) if keeps_checkpoints else None
    low = np.inf
    high = -np.inf
    theta = fom.integrator.theta(system)
    within_steps = None if theta == 1 else _WithinSteps(theta, system.initial)
    for times, states in fom.integrator.snapshots(system):
        dirichlet = fom.space.dirichlet_values(values, times).at(slice(None), len(times))
        low = min(states.min(), dirichlet.min(initial=low))
        high = max(states.max(), dirichlet.max(initial=high))
        if checkpoints is not None:
            checkpoints.offer(times, states)
        if times.any():
            of_states.add(states)
            if within_steps is not None:
                times, states = within_steps.of(times, states)
        elif fom.integrator.reads_start:
            times, states = _around_start(fom, states)
        else:
            continue
        for term, matrix in zip(terms, of_terms, strict=True):
            matrix.add(_nonlinear_snapshots(term, system, times, states))
    return SampleSolve(values, system.initial, (low, high), checkpoints), matrices


def _around_start(fom: FullModel, initial: Array) -> tuple[Array, Array]:
    """The rate at t = 0 enters the solution, with data that may switch on just after."""
    return fom.integrator.mesh.span(0, 1), initial.repeat(2, axis=0)


class _WithinSteps:
    """Where a scheme with θ < 1 evaluates the nonlinear terms, and so where DEIM must know them."""

    def __init__(self, theta: float, initial: Array) -> None:
        self._theta = theta
        self._last_time = 0.0
        self._last_state = initial

    def of(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Return t_{m−1} + θ τ_m and y_{m−1} + θ d_m for the next block of steps."""
        start_times = np.append(self._last_time, times[:-1])
        start_states = np.vstack([self._last_state, states[:-1]])
        self._last_time = times[-1]
        self._last_state = states[-1]
        inner_times = start_times + self._theta * (times - start_times)
        inner_states = start_states + self._theta * (states - start_states)
        return inner_times, inner_states


def _nonlinear_snapshots(term: NonlinearTerm, system: System, times: Array, states: Array) -> Array:
    """Return F = g(u) − f, or a flux's coefficient, at each time."""
    function = term.function.at(system.values)
    if not function.is_pointwise:
        term.require_pointwise(system, function.trial_sites, times, states)
    if term.faces is not None:
        return _flux_coefficient(term, function, system, times, states)
    reaction = system.reaction_at(times, states)
    source = system.space.source
    if source is None:
        return reaction
    return reaction - system.timeline.read(source.field, system.values, times, system.averaging)


def _flux_coefficient(
    term: NonlinearTerm, function: StateFunction, system: System, times: Array, states: Array
) -> Array:
    with np.errstate(all="ignore"):
        return function(term.on_sites(system, times, states), times)


def _with_constant_first(pod: Pod, snapshots: SnapshotMatrix) -> Pod:
    """Return the constant, and then the POD of the snapshots without their means.

    Galerkin's equation for the constant is the mass balance, which then holds to rounding.
    """
    mass = snapshots.mass
    rows = snapshots.rows()
    constant = mass.to_euclidean(constant_mode(mass).T)
    means = rows @ constant.T
    largest = pod.singular_values[0]
    if np.linalg.norm(means) <= _NO_MASS * largest:
        return pod
    others, values = decompose(rows - means * constant)
    # Of as many modes as there are unknowns, the reduced QR drops the last.
    modes = np.linalg.qr(np.vstack([constant, others[values > _NO_MODE * largest]]).T).Q.T
    return Pod(fix_signs(mass.from_euclidean(modes)).T, pod.singular_values)
