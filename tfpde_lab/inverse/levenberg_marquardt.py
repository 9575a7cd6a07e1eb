"""The paper's Algorithm 4.1: the Levenberg-Marquardt method with Armijo's line search.

It minimises F = ½‖r‖². With the Jacobian J by forward differences of width δ, the direction is

    d = −(JᵀJ + αI)⁻¹ Jᵀr,

and the step is ρᵐd, for the least m = 0, 1, ... that satisfies Armijo's rule

    F(z + ρᵐd) ≤ F(z) + σ ρᵐ dᵀJᵀr.

The damping α is halved in each iteration, and the search stops once the step is below `tol`.

The source is Section 4 of H. Fu, H. Wang and Z. Wang, "POD/DEIM reduced-order modeling of
time-fractional partial differential equations with applications in parameter identification".
Its printed Step 2 lacks α, which its text has and its tables need. It fits β alone, for which
z = β. Here there may be several parameters, bounds, and points that cannot be solved.
"""

from typing import NamedTuple

import numpy as np

from ..support.types import Array
from .search import (
    MET_UNSOLVABLE,
    SOLVER_NOISE,
    STILL_MOVING,
    Iteration,
    Residual,
    Search,
    difference,
    objective,
    try_residual,
)
from .unknowns import Unknowns

# With the paper's ρ, this many shorten a step by a factor of 3e12.
MAX_BACKTRACKS = 100
# A singular value below this share of the largest is the finite differences' own error.
RANK_TOLERANCE = 1e-8
# No step changes a logarithmic parameter by more than a factor of e².
LONGEST_LOGARITHMIC_STEP = 2
# A step below `tol` is α's doing if the undamped step is over this many times `tol`.
OVERDAMPED = 100


def levenberg_marquardt(
    residual: Residual,
    unknowns: Unknowns,
    data_norm: float,
    *,
    alpha: float = 1.0,
    rho: float = 0.75,
    sigma: float = 0.25,
    delta: float = 1e-3,
    tol: float = 1e-7,
    max_iterations: int = 200,
) -> Search:
    """Minimise ½‖r‖². The options and their defaults are the paper's."""
    values = unknowns.start
    r = residual(values)
    history = []
    for _ in range(max_iterations):
        # Step 1: solve at each z + δ.
        J = _forward_differences(residual, unknowns, values, r, delta, data_norm)
        # Step 2: the direction.
        z = unknowns.to_z(values)
        direction = _direction(unknowns, z, J, r, alpha)
        # Step 3: the step, by Armijo's rule.
        step = _line_search(residual, unknowns, z, r, direction, rho, sigma, tol)
        history.append(Iteration(values, objective(r), step.length, alpha))
        # Step 4: stop, or take the step and halve α.
        alpha /= 2
        if step.accepted is not None:
            values, r = step.accepted
        if direction.is_overdamped(tol):
            # With a faint signal α alone makes the step short, and to stop would pass off the
            # start as the answer.
            alpha = min(alpha, direction.singular_values[0] ** 2)
        elif step.accepted is None:
            return Search.ending(history, step.failure)
    return Search.ending(history, STILL_MOVING.format(count=max_iterations))


def _forward_differences(
    residual: Residual, unknowns: Unknowns, values: Array, r: Array, delta: float, data_norm: float
) -> Array:
    """The Jacobian ∂r/∂z, shape (n, p), with zeros for a parameter that has no effect."""
    J = np.empty((r.size, values.size))
    for j, per_z in enumerate(unknowns.per_z(values)):
        step, change = difference(residual, unknowns, values, r, j, delta * per_z)
        J[:, j] = change * (per_z / step)
    J[:, np.linalg.norm(J, axis=0) * delta <= SOLVER_NOISE * data_norm] = 0
    return J


class _Direction(NamedTuple):
    """The direction d, and what was learnt on the way to it."""

    damped: Array
    gradient: Array
    #: The length that d would have with α = 0.
    undamped_length: float
    #: Those of J, largest first.
    singular_values: Array

    def is_overdamped(self, tol: float) -> bool:
        """Whether it is shorter than `tol` only because of α."""
        length = float(np.linalg.norm(self.damped))
        return length <= tol < self.undamped_length / OVERDAMPED


def _direction(unknowns: Unknowns, z: Array, J: Array, r: Array, alpha: float) -> _Direction:
    """Solve (JᵀJ + αI) d = −Jᵀr by the singular value decomposition J = U diag(s) Vᵀ."""
    gradient = J.T @ r
    # A parameter that is pressed against its bound stays there, and the others go on without it.
    pressed_down = (z <= unknowns.z_low) & (gradient > 0)
    pressed_up = (z >= unknowns.z_high) & (gradient < 0)
    free_columns = np.where(pressed_down | pressed_up, 0.0, J)
    U, s, Vt = np.linalg.svd(free_columns, full_matrices=False)
    kept = s > RANK_TOLERANCE * s[0]
    s = s[kept]
    components = (U.T @ r)[kept]
    d = -(components * s / (s**2 + alpha)) @ Vt[kept]
    longest = np.abs(d[unknowns.logarithmic]).max(initial=0)
    d /= max(1.0, longest / LONGEST_LOGARITHMIC_STEP)
    return _Direction(d, gradient, float(np.linalg.norm(components / s)), s)


class _LineSearch(NamedTuple):
    """The last step that was tried."""

    length: float
    #: The new values and their residual, or None if no step above `tol` satisfies the rule.
    accepted: tuple[Array, Array] | None = None
    failure: str | None = None


def _line_search(
    residual: Residual,
    unknowns: Unknowns,
    z: Array,
    r: Array,
    direction: _Direction,
    rho: float,
    sigma: float,
    tol: float,
) -> _LineSearch:
    """Shorten the step by `rho` until Armijo's rule holds, or until it is below `tol`."""
    failure = None
    for m in range(MAX_BACKTRACKS):
        step = np.clip(z + rho**m * direction.damped, unknowns.z_low, unknowns.z_high) - z
        length = float(np.linalg.norm(step))
        if length <= tol:
            return _LineSearch(length, failure=failure)
        trial = unknowns.from_z(z + step)
        trial_r = try_residual(residual, trial)
        failure = MET_UNSOLVABLE if trial_r is None else None
        # A step that was cut at a bound may point uphill, and must not be allowed a rise.
        predicted_change = min(float(step @ direction.gradient), 0.0)
        required = objective(r) + sigma * predicted_change
        if trial_r is not None and objective(trial_r) <= required:
            return _LineSearch(length, accepted=(trial, trial_r))
    no_descent = (
        f"The fit did not converge: {MAX_BACKTRACKS} ever shorter steps did not lower the misfit."
    )
    return _LineSearch(length, failure=failure or no_descent)
