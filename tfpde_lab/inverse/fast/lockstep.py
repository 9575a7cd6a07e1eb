"""Fitting many noisy copies of one data set together, for a noise study.

Each copy's answer lies near the fit to the clean data. So all start there, and take Gauss-Newton
steps in lockstep, with the solves of a step made as one batch. They end in the same minimum as
single fits, to within the searches' tolerances, but in fewer iterations. A copy that strays, nears
a bound, cannot be solved or is slow to converge is declined.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ...models.observations import Observations
from ...support.types import Array
from ..covariance import USUAL_LEVEL, Sandwich, t_quantile
from ..estimate import Estimate

# A reduced model's copies are fitted this many at once,
BATCH = 250
# or as many as have this many entries in their Jacobians, which is 32 MB.
BATCH_ENTRIES = 2**22
# The step of the central differences, in z.
DIFFERENCE_STEP = 1e-4
# A copy that strays further than this from the clean fit, in z, may be in another valley.
NEAR = 0.5
# A copy has converged when its step is this share of a standard error,
CONVERGED = 1e-3
# or, without noise, is this short in z.
SHORTEST_STEP = 1e-8
# Gauss-Newton steps from so near converge in far fewer iterations than this, or not at all.
MAX_ITERATIONS = 10

#: By name a value, its standard error and the ends of its interval; and the number of iterations.
Outcome = tuple[dict[str, Sequence[float]], int]


def lockstep_from(clean: Estimate) -> "Lockstep | None":
    """Return the fitter, or None if the fit to the clean data is not a safe start."""
    if clean.search.failure or clean.misfit.time_zeros or clean.replicates:
        return None
    return Lockstep(clean) if np.isfinite(clean.sandwich.stderr).all() else None


class Lockstep:
    """Fits copies of the data of a `clean` fit, up to `batch_size` of them at once."""

    def __init__(self, clean: Estimate) -> None:
        self._clean = clean
        self._origin = clean.unknowns.to_z(clean.best)
        p = clean.best.size
        # From a point to itself, and to the points of its central differences.
        self._offsets = DIFFERENCE_STEP * np.vstack([np.zeros(p), np.eye(p), -np.eye(p)])
        self.batch_size = 1
        if clean.misfit.model.modes is not None:
            self.batch_size = int(np.clip(BATCH_ENTRIES // clean.jacobian.size, 1, BATCH))

    def fit(self, copies: list[list[Observations]]) -> dict[int, Outcome]:
        """Return the outcome of each copy that is not declined, by its place in the list."""
        clean = self._clean
        misfit = clean.misfit
        per_z = clean.unknowns.per_z(clean.best)
        noises = []
        moving = {}
        for i, series in enumerate(copies):
            noise = misfit.weights * (np.concatenate([one.values for one in series]) - misfit.data)
            noises.append(noise)
            # The first step needs no solve: the clean fit's Jacobian gives it.
            moving[i] = self._origin + clean.sandwich.shift(noise - clean.residual) / per_z

        outcomes = {}
        for iteration in range(2, MAX_ITERATIONS):
            moving = {i: z for i, z in moving.items() if self._is_near(z)}
            if not moving:
                break
            trials = np.concatenate([z + self._offsets for z in moving.values()])
            points = [clean.values_at(fitted) for fitted in clean.unknowns.from_z(trials)]
            residuals = misfit.residuals(points)
            for i in list(moving):
                z = moving.pop(i)
                solved = [r for r in islice(residuals, len(self._offsets)) if r is not None]
                if len(solved) < len(self._offsets):
                    continue
                at_z, *displaced = solved
                r = at_z - noises[i]
                J = _central_differences(displaced)
                step, has_converged = _gauss_newton_step(J, r)
                if has_converged:
                    outcomes[i] = self._estimates(z + step, J, r + J @ step), iteration
                else:
                    moving[i] = z + step
        return outcomes

    def _is_near(self, z: Array) -> bool:
        unknowns = self._clean.unknowns
        room = np.minimum(z - unknowns.z_low, unknowns.z_high - z)
        return room.min() > DIFFERENCE_STEP and abs(z - self._origin).max() < NEAR

    def _estimates(self, z: Array, J: Array, r: Array) -> dict[str, Sequence[float]]:
        unknowns = self._clean.unknowns
        best = unknowns.from_z(z)
        sandwich = Sandwich(J / unknowns.per_z(best), r, self._clean.misfit.has_sigma)
        margin = t_quantile(sandwich.t_dof, USUAL_LEVEL) * sandwich.stderr
        ends = np.clip([best - margin, best + margin], unknowns.low, unknowns.high)
        rows = np.transpose([best, sandwich.stderr, *ends]).tolist()
        return dict(zip(unknowns.names, rows, strict=True))


def _central_differences(displaced: list[Array]) -> Array:
    """∂r/∂z, shape (n, p), from the p residuals a step ahead and then the p a step behind."""
    p = len(displaced) // 2
    return np.subtract(displaced[:p], displaced[p:]).T / (2 * DIFFERENCE_STEP)


def _gauss_newton_step(J: Array, r: Array) -> tuple[Array, bool]:
    """The step in z, and whether it is too short to matter."""
    gradient = J.T @ r
    step = -np.linalg.lstsq(J.T @ J, gradient)[0]
    # A step of one standard error lowers ‖r‖² by the variance of one residual.
    gain = -step @ gradient
    variance = r @ r / r.size
    return step, gain <= CONVERGED**2 * variance or abs(step).max() <= SHORTEST_STEP
