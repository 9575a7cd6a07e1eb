"""The default search: SciPy's trust-region reflective method, `scipy.optimize.least_squares`.

Each step minimises the linearised ½‖r + J d‖² within a radius, which grows or shrinks by how well
the linearisation predicted the last step (Branch, Coleman and Li, 1999). This module scales the
problem for SciPy, records its iterations, and finishes on a bound that it only comes near to.
"""

import numpy as np

from ..support.types import Array
from .search import (
    MET_UNSOLVABLE,
    SOLVER_NOISE,
    STILL_MOVING,
    UNSOLVABLE,
    Iteration,
    Residual,
    Search,
    jacobian,
    objective,
    try_residual,
)
from .unknowns import Unknowns

# How many trial points an iteration may take, on average.
TRIALS_PER_ITERATION = 10
# A singular value below this share of the largest is rounding.
RANK_TOLERANCE = 1e-12
# A search that ends this near to a bound, in z, is repeated on the bound.
NEAR_BOUND = 1e-5
# The fit on the bound is as good if its objective is larger by no more than this share.
AS_GOOD = 1e-8


def trust_region(
    residual: Residual,
    unknowns: Unknowns,
    data_norm: float,
    ftol: float = 1e-11,
    *,
    tol: float = 1e-8,
    max_iterations: int = 200,
) -> Search:
    """Minimise ½‖r‖², until a step is below `tol` or gains less than the share `ftol`."""
    if not unknowns.names:
        return Search.ending([Iteration(unknowns.start, objective(residual(unknowns.start)))])
    search = _ScaledProblem(residual, unknowns, data_norm, tol, max_iterations).solve(ftol)
    if search.failure:
        return search
    return _finish_on_bound(search, residual, unknowns, data_norm, ftol)


class _Stop(Exception):
    """Leaves SciPy's loop, which has no iteration limit and, before SciPy 1.16, no callback."""

    def __init__(self, failure: str | None = None) -> None:
        self.failure = failure


class _ScaledProblem:
    """The problem in x = z − shift, which starts at x = 1, and with data of size 1.

    SciPy takes its first radius from the size of x, and tests the gradient in absolute terms.
    """

    def __init__(
        self,
        residual: Residual,
        unknowns: Unknowns,
        data_norm: float,
        tol: float,
        max_iterations: int,
    ) -> None:
        self._residual = residual
        self._unknowns = unknowns
        self._data_norm = data_norm
        self._tol = tol
        self._max_iterations = max_iterations
        # The latest point that could be solved. The start has to be one, so its errors pass.
        self._values = unknowns.start
        self._r = residual(unknowns.start)
        self._shift = unknowns.to_z(unknowns.start) - 1
        self._size = data_norm or np.linalg.norm(self._r) or 1.0
        self._accepted_x = np.ones(unknowns.start.size)
        self._history: list[Iteration] = []
        # How many points had been accepted when a trial last could not be solved.
        self._unsolvable_after = -np.inf

    def solve(self, ftol: float) -> Search:
        from scipy.optimize import least_squares

        try:
            with np.errstate(all="ignore"):
                result = least_squares(
                    self._scaled_residual,
                    self._accepted_x,
                    self._scaled_jacobian,
                    bounds=(
                        self._unknowns.z_low - self._shift,
                        self._unknowns.z_high - self._shift,
                    ),
                    xtol=self._tol,
                    ftol=ftol,
                    gtol=None,
                    max_nfev=TRIALS_PER_ITERATION * self._max_iterations,
                )
        except _Stop as stop:
            return Search.ending(self._history, stop.failure)
        failure = None
        if self._unsolvable_after >= len(self._history) - 1:
            failure = MET_UNSOLVABLE
        elif not result.success:
            failure = "The fit did not converge: no trial step lowered the misfit."
        return Search.ending(self._history, failure)

    def _scaled_residual(self, x: Array) -> Array:
        has_left_start = self._history or (x != 1).any()
        if has_left_start:
            trial = self._unknowns.from_z(x + self._shift)
            r = try_residual(self._residual, trial)
            if r is None:
                self._unsolvable_after = len(self._history)
                return np.full(self._r.size, np.inf)
            self._values = trial
            self._r = r
        return self._r / self._size

    def _scaled_jacobian(self, x: Array) -> Array:
        # SciPy asks for this only at the point that it has just evaluated and accepted.
        self._record(x)
        if len(self._history) >= self._max_iterations:
            raise _Stop(STILL_MOVING.format(count=self._max_iterations))
        J = jacobian(self._residual, self._unknowns, self._values, self._r, self._data_norm)
        J /= self._size
        if not np.any(J.T @ self._r):
            raise _Stop
        # If even the Gauss-Newton step is below `tol`, there is no need to try it.
        step = np.linalg.lstsq(J, self._r / self._size, RANK_TOLERANCE)[0]
        if np.linalg.norm(step) <= self._tol:
            raise _Stop
        return J

    def _record(self, x: Array) -> None:
        if self._history:
            length = float(np.linalg.norm(x - self._accepted_x))
            previous = self._history.pop()
            self._history.append(previous._replace(step=length))
        self._history.append(Iteration(self._values, objective(self._r)))
        self._accepted_x = x.copy()


def _finish_on_bound(
    search: Search, residual: Residual, unknowns: Unknowns, data_norm: float, ftol: float
) -> Search:
    """The method only ever nears a bound. End on the nearest, if that fits as well."""
    bounds = np.array([unknowns.low, unknowns.high])
    distances = np.abs(search.values - bounds) / unknowns.per_z(search.values)
    if distances.min() > NEAR_BOUND:
        return search
    side, j = np.unravel_index(distances.argmin(), distances.shape)

    def with_bound(others: Array) -> Array:
        return np.insert(others, j, bounds[side, j])

    others = unknowns.starting_at(search.values).without(unknowns.names[j])
    try:
        on_bound = trust_region(lambda rest: residual(with_bound(rest)), others, data_norm, ftol)
    except UNSOLVABLE:
        return search
    if on_bound.objective > search.objective * (1 + AS_GOOD) + (SOLVER_NOISE * data_norm) ** 2:
        return search
    search.history[-1] = Iteration(with_bound(on_bound.values), on_bound.objective)
    return Search.ending(search.history)
