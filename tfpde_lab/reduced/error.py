"""A bound on the distance between a reduced solution and the full one, without the full one.

A bound from residuals is cautious. So it is taken for a richer model, where it is small, and the
distance between the two reduced solutions is added, which is known exactly.
"""

import numpy as np

from ..evolution.integrator import Integrator
from ..problem.fields import Values
from ..support.types import Array
from .fast.bounds import Residuals, error_bound
from .fast.offline import Offline
from .galerkin import FAILURES, Galerkin
from .residuals import ReducedResiduals

# Both models stop their iterations near rounding; this share of ‖u‖ allows for that.
_SOLVER_ERROR = 2e-11


class ErrorEstimate(float):
    """The largest L² error over time, as a float that says what kind of number it is.

    Attributes
    ----------
    is_bound : bool
        True if it is a bound, False if it is only an estimate.
    reason : str
        Why it is not a bound, or ``""``.
    t, history : ndarray, shape (m,)
        The times, and the figure at each.
    relative : float
        The figure over the largest L² norm of the solution.
    """

    t: Array
    history: Array
    relative: float
    reason: str

    @property
    def is_bound(self) -> bool:
        return not self.reason

    def __repr__(self) -> str:
        kind = "bound" if self.is_bound else f"estimate, not a bound: {self.reason}"
        return f"{float(self):.3g} ({kind})"

    def __str__(self) -> str:
        return str(float(self))


def estimate(
    own: Galerkin, rich: Galerkin, offline: Offline, values: Values, wanted: Array | None
) -> ErrorEstimate:
    """Return the bound for `own` at the times `wanted`, by default the mesh.

    The first modes of `rich` are those of `own`.
    """
    integrator = own.fom.integrator
    times = own.fom.times if wanted is None or not integrator.is_exact_in_time else wanted
    try:
        residuals = ReducedResiduals(rich, offline, values, times)
        history = _bound(integrator, residuals)
    except FAILURES:
        if rich is own:
            raise
        return estimate(own, own, offline, values, wanted)
    size = float(np.linalg.norm(residuals.states, axis=1).max())
    history += _SOLVER_ERROR * size
    residuals.confirm(float(history.max()))
    if rich is not own:
        history += gaps(own.states(values, times), residuals.states)
    if wanted is not None and times is not wanted:
        times, history = wanted, np.interp(wanted, times, history)
    result = ErrorEstimate(history.max())
    result.t, result.history, result.reason = times, history, residuals.reason
    result.relative = float(result) / size if size else (np.inf if result else 0.0)
    return result


def _bound(integrator: Integrator, residuals: Residuals) -> Array:
    with np.errstate(all="ignore"):
        history = error_bound(integrator, residuals)
    return np.where(np.isnan(history), np.inf, history)


def gaps(states: Array, others: Array) -> Array:
    """Return the distance at each time between two solutions on the first few of the same modes."""
    fewer, more = sorted([states, others], key=np.shape)
    return np.linalg.norm(
        more - np.pad(fewer, [(0, 0), (0, more.shape[1] - fewer.shape[1])]), axis=1
    )
