"""The two fitters: SciPy's trust-region method, and the paper's Algorithm 4.1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ..support.errors import ConvergenceError, DomainError
from ..support.types import Array
from .unknowns import Unknowns

T = TypeVar("T")
Residual = Callable[[Array], Array]

# What a model raises at values that it cannot solve for, such as a negative diffusivity.
# Any other error is a fault, and is not stepped back from.
UNSOLVABLE = (ConvergenceError, DomainError, ArithmeticError, np.linalg.LinAlgError)
# A change smaller than this share of the signal may be the solver's own noise.
SOLVER_NOISE = 1e-11
MAX_BACKTRACKS = 100


@dataclass
class Search:
    """Where a fitter stopped, and how it got there."""

    values: Array
    objective: float = np.inf
    failure: str | None = None
    passes: list[tuple[Array, float, float, float | None]] = field(default_factory=list)
    """The values, objective, step length and α of each pass."""


class _Finished(Exception):
    """Leaves SciPy's loop, which has no iteration limit and, before 1.16, no callback."""


def attempt(residual: Callable[[T], Array], values: T) -> Array | None:
    """The residual at a trial point, or None where the model has no solution."""
    try:
        with np.errstate(all="ignore"):
            r = residual(values)
            return r if np.isfinite(r @ r) else None
    except UNSOLVABLE:
        return None


def nudge(
    residual: Residual, unknowns: Unknowns, values: Array, j: int, step: float
) -> tuple[float, Array]:
    """Move one value by `step`, or the other way if a bound or a failed solve forbids that.

    Returns the step taken and the residual there.
    """
    room = {1: unknowns.high[j] - values[j], -1: values[j] - unknowns.low[j]}
    size = min(abs(step), max(room.values()))
    for sign in (1, -1) if step > 0 else (-1, 1):
        moved = values.copy()
        moved[j] = np.clip(values[j] + sign * size, unknowns.low[j], unknowns.high[j])
        if size <= room[sign] and (r := attempt(residual, moved)) is not None:
            return moved[j] - values[j], r
    raise ConvergenceError(
        f"The model cannot be solved on either side of {unknowns.names[j]} = {values[j]:g}, so "
        "the fit has no direction to go in. Choose another start, or use more time steps."
    )


def jacobian(
    residual: Residual, unknowns: Unknowns, values: Array, r: Array, signal: float, order: int = 1
) -> Array:
    """Finite differences of first or second order in z, shape (len(r), len(values)).

    `signal` is the norm of the data, against which the solver's noise is judged.
    """
    signal = max(signal, float(np.linalg.norm(r)))
    first_step = 1e-6 if order == 1 else 1e-4
    columns = np.zeros((r.size, len(values)))
    for j, unit in enumerate(unknowns.unit(values)):
        # A weak parameter gets a longer step, so that its effect stands clear of the noise.
        for step in first_step * np.array([1, 1e2, 1e4])[: 4 - order]:
            h, moved = nudge(residual, unknowns, values, j, step * unit)
            change = np.linalg.norm(moved - r)
            if change > 1e-3 * first_step * signal:
                break
        if change <= SOLVER_NOISE * signal:
            continue
        slope = (moved - r) / h
        if order == 2:
            k, other = nudge(residual, unknowns, values, j, -h / 2)
            slope = (h * (other - r) / k - k * slope) / (h - k)
        columns[:, j] = slope * unit
    return columns


def trust_region(
    residual: Residual,
    unknowns: Unknowns,
    signal: float,
    ftol: float = 1e-11,
    *,
    tol: float = 1e-8,
    max_iterations: int = 200,
) -> Search:
    """Minimise ½‖r‖² with SciPy's `least_squares`, until a step gains less than `ftol` of it."""
    from scipy.optimize import least_squares

    values, latest = unknowns.start, residual(unknowns.start)
    if not len(unknowns):
        objective = float(latest @ latest / 2)
        return Search(values, objective, passes=[(values, objective, 0.0, None)])
    # SciPy takes its first trust radius from |x0| and tests the gradient in absolute terms, so
    # it is given a problem that starts at x = 1 and has data of size 1.
    shift = unknowns.encode(values) - 1
    low, high = unknowns.encode(unknowns.low) - shift, unknowns.encode(unknowns.high) - shift
    norm = signal or float(np.linalg.norm(latest)) or 1.0
    search = Search(values)
    visited: list[tuple[Array, Array, float]] = []
    last_failure = -np.inf

    def fun(x: Array) -> Array:
        nonlocal values, latest, last_failure
        if (x != 1).any() or visited:
            trial = unknowns.decode(x + shift)
            if (r := attempt(residual, trial)) is None:
                last_failure = len(visited)
                return np.full(latest.size, np.inf)
            values, latest = trial, r
        return latest / norm

    def jac(x: Array) -> Array:
        # SciPy asks for this only at the point that it has just evaluated and accepted.
        visited.append((x.copy(), values, float(latest @ latest / 2)))
        if len(visited) >= max_iterations:
            search.failure = f"it was still moving after {max_iterations} iterations"
            raise _Finished
        columns = jacobian(residual, unknowns, values, latest, signal) / norm
        if not np.any(columns.T @ latest) or search_is_over(columns):
            raise _Finished
        return columns

    def search_is_over(columns: Array) -> bool:
        """Whether a Gauss-Newton step would be below `tol`, which spares the solves to try it."""
        return bool(np.linalg.norm(np.linalg.lstsq(columns, latest / norm, 1e-12)[0]) <= tol)

    try:
        with np.errstate(all="ignore"):
            result = least_squares(
                fun,
                np.ones(len(unknowns)),
                jac,
                bounds=(low, high),
                xtol=tol,
                ftol=ftol,
                gtol=None,
                max_nfev=10 * max_iterations,
            )
        if last_failure >= len(visited) - 1:
            search.failure = "it ran into values at which the model cannot be solved"
        elif result.status == 0:
            search.failure = "no trial step lowered the misfit"
    except _Finished:
        pass
    for (x, at, objective), (after, _, _) in zip(visited, visited[1:] + visited[-1:], strict=True):
        search.passes.append((at, objective, float(np.linalg.norm(after - x)), None))
    search.values, search.objective = visited[-1][1:]
    return _settle_on_bounds(search, residual, unknowns, signal, ftol)


def _settle_on_bounds(
    search: Search, residual: Residual, unknowns: Unknowns, signal: float, ftol: float
) -> Search:
    """The trust-region method only ever nears a bound: finish on it if that fits as well."""
    values = search.values
    gaps = np.array([values - unknowns.low, unknowns.high - values]) / unknowns.unit(values)
    side, j = np.unravel_index(gaps.argmin(), gaps.shape)
    if search.failure or gaps[side, j] > 1e-5:
        return search
    bound = (unknowns.low, unknowns.high)[side][j]
    try:
        pinned = trust_region(
            lambda rest: residual(np.insert(rest, j, bound)),
            unknowns.starting_at(values).without(unknowns.names[j]),
            signal,
            ftol,
        )
    except UNSOLVABLE:
        return search
    if pinned.objective <= search.objective * (1 + 1e-8) + (SOLVER_NOISE * signal) ** 2:
        search.values, search.objective = np.insert(pinned.values, j, bound), pinned.objective
        search.passes[-1] = (search.values, search.objective, 0.0, None)
    return search


def levenberg_armijo(
    residual: Residual,
    unknowns: Unknowns,
    signal: float,
    *,
    alpha: float = 1.0,
    rho: float = 0.75,
    sigma: float = 0.25,
    delta: float = 1e-3,
    tol: float = 1e-7,
    max_iterations: int = 200,
) -> Search:
    """Algorithm 4.1 of Fu, Wang and Wang, extended to several parameters and to bounds.

    The direction is d = −(JᵀJ + αI)⁻¹Jᵀr, with J a forward difference of width `delta`. It is
    shortened by `rho` until Armijo's rule holds with slope `sigma`, and α is halved at each pass.
    """
    low, high = unknowns.encode(unknowns.low), unknowns.encode(unknowns.high)
    search = Search(unknowns.start)
    r = residual(search.values)
    while True:
        values, z = search.values, unknowns.encode(search.values)
        search.objective = float(r @ r / 2)
        columns = np.empty((r.size, len(values)))
        for j, unit in enumerate(unknowns.unit(values)):
            h, moved = nudge(residual, unknowns, values, j, delta * unit)
            columns[:, j] = (moved - r) * (unit / h)
        columns[:, np.linalg.norm(columns, axis=0) * delta <= SOLVER_NOISE * signal] = 0
        gradient = columns.T @ r
        # A parameter pressed against its bound stays there, and the others go on without it.
        columns[:, ((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0))] = 0
        left, gains, right = np.linalg.svd(columns, full_matrices=False)
        useful = gains > 1e-8 * gains[0]
        along, gains, right = (left.T @ r)[useful], gains[useful], right[useful]
        direction = -(along * gains / (gains**2 + alpha)) @ right
        direction /= max(1.0, np.abs(direction[unknowns.logarithmic]).max(initial=0) / 2)
        damped = np.linalg.norm(direction) <= tol < 0.01 * np.linalg.norm(along / gains)

        accepted, blocked = None, False
        for m in range(MAX_BACKTRACKS):
            step = np.clip(z + rho**m * direction, low, high) - z
            if (length := float(np.linalg.norm(step))) <= tol:
                break
            trial = attempt(residual, unknowns.decode(z + step))
            blocked = trial is None
            decrease = sigma * min(step @ gradient, 0.0)
            if trial is not None and trial @ trial / 2 <= search.objective + decrease:
                accepted = trial
                break
        search.passes.append((values, search.objective, length, alpha))

        # With a faint signal α alone makes the step short, and stopping would pass off the start
        # as the answer.
        if accepted is None and not damped:
            if blocked:
                search.failure = "it ran into values at which the model cannot be solved"
            elif length > tol:
                search.failure = f"{MAX_BACKTRACKS} ever shorter steps did not lower the misfit"
            return search
        if len(search.passes) >= max_iterations:
            search.failure = f"it was still moving after {max_iterations} iterations"
            return search
        if accepted is not None:
            search.values, r = unknowns.decode(z + step), accepted
        alpha = min(alpha / 2, gains[0] ** 2) if damped else alpha / 2
