"""The error of a reduced solution: its distance to the full model's, in the L² norm.

The plain method solves both models and subtracts. Large linear problems with affine fields have a
shortcut, the offline bound of `fast.offline`, which needs no full solve. A bound from residuals
is cautious, so it is taken for the enriched model that has all spare modes, where it is small:

    ‖u − u_reduced‖ ≤ ‖u − u_enriched‖ + ‖u_enriched − u_reduced‖.

The last term is known exactly.
"""

from collections.abc import Iterable

import numpy as np
from numpy.linalg import norm

from ..models.full import FullModel
from ..problem.fields import Values
from ..support.checks import require_memory
from ..support.errors import suppress_solve_failure
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .bases import Ranges
from .fast.offline import offline_bound
from .galerkin import Galerkin

# Both models stop their iterations near rounding. This share of ‖u‖ is added to allow for that.
_SOLVER_ERROR = 2e-11
# A solution without steps, which may be held in a compact form, is expanded in blocks this long.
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
    """Solve both models, and return their distance at the times `wanted`, by default the mesh.

    Each block of steps is compared as it is solved, so that the full solution is never held.
    """
    fom = galerkin.fom
    mass = fom.space.mass
    times = _solved_times(fom, wanted)
    reduced = galerkin.states(values, times)
    errors: list[float] = []
    changes: list[float] = []
    previous: Array | float = 0.0
    size = 0.0
    for states in _full_solution(fom, values, times):
        first = len(errors)
        differences = states - reduced[first : first + len(states)] @ galerkin.modes.T
        errors.extend(mass.norm(differences))
        changes.extend(mass.norm(np.diff(differences, axis=0, prepend=previous)))
        previous = differences[-1:]
        size = mass.norm(states).max(initial=size)
    if wanted is None or wanted is times:
        return _estimate("exact error", times, np.array(errors), size)

    # Between two steps the error is (1 − θ) a + θ b, whose squared norm is
    # (1 − θ) ‖a‖² + θ ‖b‖² − θ (1 − θ) ‖b − a‖².
    position = np.interp(wanted, times, np.arange(times.size))
    theta = position % 1
    squares = np.interp(wanted, times, np.square(errors))
    squares -= theta * (1 - theta) * np.take(changes, np.ceil(position).astype(int)) ** 2
    return _estimate("exact error", wanted, np.sqrt(np.abs(squares)), size)


def _solved_times(fom: FullModel, wanted: Array | None) -> Array:
    """A stepping scheme is solved on its mesh, whichever times are wanted."""
    return wanted if wanted is not None and fom.integrator.is_exact_in_time else fom.times


def _full_solution(fom: FullModel, values: Values, times: Array) -> Iterable[Array]:
    """Return the full model's states at the `_solved_times`, in blocks."""
    system = fom.system(values, quiet=True)
    if not fom.integrator.is_exact_in_time:
        return (states for _, states in fom.integrator.snapshots(system))
    # Such a solve is not split, since it would then differ from the user's in its last digits.
    require_memory(
        fom.solve_bytes(times.size),
        f"The error at {times.size:,} times",
        "Pass t_eval to keep only the times that you need.",
    )
    trajectory = fom.integrator.solve(system, times, {})
    firsts = range(0, times.size, _BLOCK_LENGTH)
    return (trajectory.states(slice(first, first + _BLOCK_LENGTH)) for first in firsts)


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
        times = _solved_times(galerkin.fom, wanted)
        enriched = galerkin.enriched
        solution = None
        # The enriched model or the offline stage may fail where the user's models do not.
        with suppress_solve_failure():
            solution = self._offline.solve(enriched, values, times)
        if solution is None:
            return None
        errors = solution.errors
        if enriched is not galerkin:
            errors = errors + _distances(galerkin.states(values, times), solution.states)
        if wanted is not None:
            # A norm is convex, so between steps it lies below the straight line.
            errors = np.interp(wanted, times, errors)
            times = wanted
        return _estimate("bound", times, errors, _largest_norm(solution.states))


def _estimate(kind: str, times: Array, errors: Array, size: float) -> ErrorEstimate:
    history = errors + _SOLVER_ERROR * size
    estimate = ErrorEstimate(history.max())
    estimate.t = times
    estimate.history = history
    estimate.relative = _relative(estimate, size)
    estimate._kind = kind
    return estimate


def relative_error(galerkin: Galerkin, values: Values, times: Array | None, truth: Array) -> float:
    """Return the largest error at `times`, relative to the full model's states there, `truth`."""
    mass = galerkin.fom.space.mass
    errors = mass.norm(truth - galerkin.states(values, times) @ galerkin.modes.T)
    return _relative(errors.max(), mass.norm(truth).max())


def relative_distance(states: Array, richer: Array) -> float:
    """Return the same for two reduced solutions on the first few of the same modes."""
    return _relative(_distances(states, richer).max(), _largest_norm(richer))


def _distances(states: Array, others: Array) -> Array:
    """Return the distance at each time. One of the two may lack the other's last coordinates."""
    fewer, more = sorted([states, others], key=np.shape)
    difference = more.copy()
    difference[:, : fewer.shape[1]] -= fewer
    return norm(difference, axis=1)


def _largest_norm(states: Array) -> float:
    return norm(states, axis=1).max()


def _relative(error: float, size: float) -> float:
    if size:
        return float(error / size)
    return np.inf if error else 0.0
