"""The error of a reduced solution: its distance to the full model's, in the L² norm.

The plain method solves both models and subtracts. Large linear problems with affine fields have a
shortcut, the offline bound of `fast.offline`, which needs no full solve. A bound from residuals
is cautious, so it is taken for the enriched model that has all spare modes, where it is small:

    ‖u − u_reduced‖ ≤ ‖u − u_enriched‖ + ‖u_enriched − u_reduced‖.

The last term is known exactly.
"""

import numpy as np
from numpy.linalg import norm

from ..models.full import FullModel
from ..problem.fields import Values
from ..support.errors import suppress_solve_failure
from ..support.memory import FLOAT_BYTES, require_memory
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .bases import Ranges
from .fast.offline import offline_bound
from .galerkin import Galerkin

# Both models stop their iterations near rounding. This share of ‖u‖ is added to allow for that.
_SOLVER_ERROR = 2e-11
# A solution that is held in a compact form is expanded this many times at once.
_BLOCK_LENGTH = 16


class ErrorEstimate(float):
    """The largest L² error over time, or a bound on it. Its repr says which.

    Attributes
    ----------
    t, history : ndarray, shape (m,)
        The times, and the figure at each.
    relative : float
        The figure divided by the largest L² norm of the solution.
    is_bound : bool
        Always True, since the true error is never larger.
    reason : str
        Always ``""``.
    """

    t: Array
    history: Array
    relative: float
    is_bound = True
    reason = ""
    _kind: str

    def __repr__(self) -> str:
        return f"{float(self):.3g} ({self._kind})"

    def __str__(self) -> str:
        return str(float(self))


def exact_error(galerkin: Galerkin, values: Values, wanted: Array | None) -> ErrorEstimate:
    """Solve both models, and return their distance at the times `wanted`, by default the mesh."""
    if galerkin.fom.integrator.is_exact_in_time:
        return _error_at_times(galerkin, values, galerkin.fom.times if wanted is None else wanted)
    return _error_step_by_step(galerkin, values, wanted)


def _error_at_times(galerkin: Galerkin, values: Values, times: Array) -> ErrorEstimate:
    """Make the very solves that a user would, since their accuracy depends on the times."""
    fom = galerkin.fom
    require_memory(
        FLOAT_BYTES * len(times) * fom.space.size,
        f"The error at {len(times):,} times",
        "Pass t_eval to keep only the times that you need.",
    )
    reduced = galerkin.states(values, times)
    full = fom.integrator.solve(fom.system(values, quiet=True), times, {})
    errors = np.empty(len(times))
    size = 0.0
    for first in range(0, len(times), _BLOCK_LENGTH):
        block = slice(first, first + _BLOCK_LENGTH)
        states = full.states(block)
        errors[block] = fom.space.mass.norm(states - reduced[block] @ galerkin.modes.T)
        size = fom.space.mass.norm(states).max(initial=size)
    return _estimate("exact error", times, errors, size)


def _error_step_by_step(galerkin: Galerkin, values: Values, wanted: Array | None) -> ErrorEstimate:
    """Compare each block of steps as it is solved, so that the full solution is never held."""
    fom = galerkin.fom
    mass = fom.space.mass
    reduced = galerkin.states(values)
    errors: list[float] = []
    changes: list[float] = []
    previous = np.zeros((1, fom.space.size))
    size = 0.0
    for _, states in fom.integrator.snapshots(fom.system(values, quiet=True)):
        first = len(errors)
        differences = states - reduced[first : first + len(states)] @ galerkin.modes.T
        errors.extend(mass.norm(differences))
        changes.extend(mass.norm(np.diff(differences, axis=0, prepend=previous)))
        previous = differences[-1:]
        size = mass.norm(states).max(initial=size)
    if wanted is None:
        return _estimate("exact error", fom.times, np.array(errors), size)

    # Between steps the error is (1 − θ) a + θ b, whose squared norm is
    # (1 − θ) ‖a‖² + θ ‖b‖² − θ (1 − θ) ‖b − a‖².
    position = np.interp(wanted, fom.times, np.arange(len(errors)))
    theta = position % 1
    squares = np.interp(wanted, fom.times, np.square(errors))
    squares -= theta * (1 - theta) * np.take(changes, np.ceil(position).astype(int)) ** 2
    return _estimate("exact error", wanted, np.sqrt(np.abs(squares)), size)


class ErrorBound:
    """The bound that needs no full solve, for reduced models of `fom` trained on `ranges`.

    If `sketched`, its norms are random estimates, which are good to steer a search by.
    """

    def __init__(self, fom: FullModel, ranges: Ranges, sketched: bool = False) -> None:
        self._offline = offline_bound(fom, ranges, sketched) if shortcuts_enabled() else None

    def at(self, galerkin: Galerkin, values: Values, wanted: Array | None) -> ErrorEstimate | None:
        """Return the bound at the times `wanted`, by default the mesh, or None if there is none."""
        if self._offline is None:
            return None
        fom = galerkin.fom
        wanted = fom.times if wanted is None else wanted
        times = wanted if fom.integrator.is_exact_in_time else fom.times
        enriched = galerkin.enriched
        solution = None
        # The enriched model or the offline stage may fail where the user's models do not.
        with suppress_solve_failure():
            solution = self._offline.solve(enriched, values, times)
        if solution is None:
            return None
        errors = solution.errors
        if enriched is not galerkin:
            errors = errors + distances(galerkin.states(values, times), solution.states)
        # A norm is convex, so between steps it lies below the straight line.
        errors = np.interp(wanted, times, errors)
        return _estimate("bound", wanted, errors, largest_norm(solution.states))


def _estimate(kind: str, times: Array, errors: Array, size: float) -> ErrorEstimate:
    history = errors + _SOLVER_ERROR * size
    estimate = ErrorEstimate(history.max())
    estimate.t = times
    estimate.history = history
    estimate.relative = _relative(estimate, size)
    estimate._kind = kind
    return estimate


def relative_error(states: Array, truth: Array) -> float:
    """Return the largest of the `distances`, divided by the largest norm of `truth`."""
    return _relative(distances(states, truth).max(), largest_norm(truth))


def distances(states: Array, others: Array) -> Array:
    """Return the distance at each time. One of the two may lack the other's last coordinates."""
    fewer, more = sorted([states, others], key=np.shape)
    difference = more.copy()
    difference[:, : fewer.shape[1]] -= fewer
    return norm(difference, axis=1)


def largest_norm(states: Array) -> float:
    """Return the largest Euclidean norm of a row."""
    return norm(states, axis=1).max()


def _relative(error: float, size: float) -> float:
    if size:
        return float(error / size)
    return np.inf if error else 0.0
