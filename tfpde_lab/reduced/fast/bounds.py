"""Each integrator's bound on the error of an approximate solution, from its residuals.

docs/reduction.md derives them.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from ...evolution.history import LONGEST_BLOCK, History
from ...evolution.integrator import Integrator, TimeMesh
from ...evolution.inversion import contours
from ...evolution.schemes import L1, Bdf2, Scheme
from ...evolution.stepping import TimeStepping
from ...evolution.system import System
from ...support.types import Array

# The discounts per step that are tried for BDF2 reach this, in steps of about a third.
_HIGHEST_DISCOUNT, _DISCOUNTS = 3.0, 32
# The mesh on which an estimate for "laplace" integrates its inequality.
_QUADRATURE_STEPS, _QUADRATURE_GRADING = 128, 4.0
# Weights of a memory that stand this far out of order, relative to the largest, are rounding.
_ROUNDING = 1e-11


class Residuals(Protocol):
    """An approximate solution, what it leaves in the full equations, and a norm for that.

    The error obeys D_t e + (B − shift) e = ρ, where (e, B e) ≥ coercivity · ‖e‖² > 0.
    """

    #: The equations that the approximation solves, and its solution.
    system: System
    times: Array
    states: Array
    shift: float
    coercivity: float
    #: The norms of its errors in u and in ∂u/∂t at t = 0.
    start_errors: tuple[float, float]
    #: Whether B is symmetric and steady, so that the error is a sum of independent modes.
    separates: bool

    def states_at(self, times: Array) -> Array:
        """Return the approximate solution at other times."""

    def at(self, times: Array, states: Array, moved: bool = False) -> Array:
        """Return ρ as rows, which may be combined linearly. If `moved`, the start is made exact."""

    def at_start(self, moved: bool) -> Array:
        """Return a row for each way in which the full model may read its equation at t = 0."""

    def dual_squared(self, rows: Array) -> Array:
        """Return, for each row, an upper limit on (ρ, B⁻¹ ρ)."""

    def squares(self, times: Array, states: Array, moved: bool = False) -> Array:
        """Return ``dual_squared(at(...))``, in little memory."""

    def doubt(self, reason: str) -> None:
        """Note that the figure is an estimate, and why."""


def error_bound(integrator: Integrator, residuals: Residuals) -> Array:
    """Return a bound at each time on the error of a solution with these residuals."""
    if not isinstance(integrator, TimeStepping):
        return on_contours(residuals)
    scheme = integrator.kind(residuals.system.kernel, integrator.mesh)
    bound = by_parseval if isinstance(scheme, Bdf2) else by_comparison
    return bound(residuals, scheme)


def by_comparison(residuals: Residuals, scheme: Scheme) -> Array:
    """L1 and GL, whose weights are positive and fall with age."""
    if residuals.system.space.problem.memory is not None and not _fades(scheme):
        residuals.doubt("the weights of this memory are not positive and fading")
    return _compared(
        residuals, scheme, residuals.squares(residuals.times[1:], residuals.states[1:])
    )


def _compared(residuals: Residuals, scheme: Scheme, duals: Array) -> Array:
    """E = ‖e‖² obeys D_t E + (coercivity − 2 shift) E ≤ ‖ρ‖², so solve for equality."""
    memory, decay = History(scheme, 1), residuals.coercivity - 2 * residuals.shift
    energy = np.full(len(duals) + 1, np.inf)
    energy[0] = residuals.start_errors[0] ** 2
    for first in range(0, len(duals), LONGEST_BLOCK):
        target = duals[first : first + LONGEST_BLOCK]
        weights, past = memory.ahead(len(target))
        if weights.diagonal().min() + decay <= 0 or not np.isfinite(energy[first]):
            break
        matrix = weights + decay * np.tri(len(target))
        target = target - np.ravel(past) - decay * energy[first]
        increments = solve_triangular(matrix, target, lower=True, check_finite=False)
        memory.record(increments[:, None])
        energy[first + 1 : first + 1 + len(target)] = energy[first] + np.cumsum(increments)
    # Summing increments cannot resolve what lies below rounding of the largest value so far.
    return np.sqrt(np.abs(energy) + 1e-14 * np.maximum.accumulate(energy))


def _fades(scheme: Scheme) -> bool:
    """Whether each step's weights rise from 0 towards the present. Equal steps share theirs."""
    last = scheme.mesh.steps
    for first in range(last if scheme.mesh.grading == 1 else 1, last + 1, LONGEST_BLOCK):
        weights = scheme.weights(1, first, min(first + LONGEST_BLOCK - 1, last))
        rises = np.tril(np.diff(weights, prepend=0.0), first - 1)
        if (rises.min(axis=1) < -_ROUNDING * weights.max(axis=1)).any():
            return False
    return True


def by_parseval(residuals: Residuals, scheme: Scheme) -> Array:
    """BDF2: A-stability bounds a discounted sum of ‖e‖² by the same sum of ‖ρ‖²."""
    system, times, states = residuals.system, residuals.times, residuals.states
    beta = system.values["beta"] if system.space.problem.memory is None else None
    if beta is None:
        residuals.doubt('with memory=, only scheme="l1" and "gl" have a bound')
    elif beta > 1 and not residuals.separates:
        residuals.doubt("for beta > 1 a bound needs a linear, symmetric and steady operator")
    # Each mode of an error in the initial data stays within its start (a test scans this), so
    # that error is simply added, with 1 % for a hint of growth. Otherwise
    # the solution is moved to start exactly.
    moved = not residuals.separates or residuals.shift > residuals.coercivity * (1 + 1e-3)
    first = residuals.at(times[1:2], states[1:2], moved)
    first = residuals.dual_squared(first + scheme.start_correction * residuals.at_start(moved))
    duals = np.concatenate([[0.0, first.max()], residuals.squares(times[2:], states[2:], moved)])
    # Every discount per step gives a bound; keep the least at each time.
    decays = np.geomspace(0.1 / len(times), _HIGHEST_DISCOUNT, _DISCOUNTS)
    zeta, sector = np.exp(-decays), np.cos(beta * np.pi / 4) if beta and beta > 1 else 1.0
    symbols = system.kernel.symbol((1 - zeta) * (3 - zeta) / (2 * times[1]) + 0j).real
    margins = sector * symbols - residuals.shift
    discounts = 2 * np.outer(decays[margins > 0], np.arange(len(times)))
    totals = np.exp(np.logaddexp.accumulate(np.log(duals) - discounts, axis=1) + discounts)
    totals /= sector * (sector * residuals.coercivity + 2 * margins[margins > 0, None])
    start, drift = residuals.start_errors
    return np.sqrt(totals.min(axis=0, initial=np.inf)) + 1.01 * (start + times * drift)


def on_contours(residuals: Residuals) -> Array:
    """Laplace: bound the error's transform at each node of a contour, and sum."""
    system, times = residuals.system, residuals.times
    if not residuals.separates or system.space.problem.memory is not None:
        residuals.doubt('under "laplace" a bound needs a symmetric operator and no memory=')
        mesh = TimeMesh(float(times[-1]) or 1.0, _QUADRATURE_STEPS, _QUADRATURE_GRADING)
        steps = mesh.span(0, mesh.steps)
        duals = residuals.squares(steps[1:], residuals.states_at(steps[1:]))
        return np.interp(times, steps, _compared(residuals, L1(system.kernel, mesh), duals))
    beta, shift, start = system.values["beta"], residuals.shift, system.initial[None]
    growth = max(shift - residuals.coercivity, 0.0) ** (1 / beta)
    if not growth * times[-1] < 600:
        return np.full(len(times), np.inf)
    line = system.reaction and system.reaction.as_affine()
    operator, slope = system.operator(0.0), line[1] if line else None
    # The Mittag-Leffler function E_β(x^β) is at most 1 + (eˣ − 1) / β + x^β / Γ(1 + β).
    x = growth * times
    bound = residuals.start_errors[0] * (1 + np.expm1(x) / beta + 1.13 * x**beta)
    summed, before = start.repeat(len(times), axis=0), (0.0, 0.0)
    # Each switch of a schedule starts a response of its own.
    for switch in system.timeline.starts[system.timeline.starts < times[-1], None]:
        rate, level = system.rate(switch, start), residuals.at(switch, start)
        for window, nodes, weights in contours(ages := times - switch, growth):
            powers = nodes**beta
            changes = operator.solve_shifted(
                powers, slope, (rate - before[0]).repeat(len(nodes), 0)
            )
            real, imaginary = (
                residuals.at(switch.repeat(len(nodes)), start + part)
                for part in (changes.real, changes.imag)
            )
            dual = residuals.dual_squared(real - before[1])
            dual += residuals.dual_squared(imaginary - level)
            # The largest √λ / |z^β − shift + λ| over the spectrum λ ≥ coercivity.
            worst = np.maximum(np.abs(powers - shift), residuals.coercivity)
            errors = np.sqrt(dual * worst) / np.abs(powers - shift + worst)
            factors = np.exp(np.outer(ages[window], nodes)) * weights
            bound[window] += np.abs(factors) @ errors
            summed[window] += (factors @ changes).real
        before = rate, level  # type: ignore[assignment]
    # That bounds the distance to this quadrature, which need not be the solver's own.
    return bound + np.linalg.norm(summed - residuals.states, axis=1)
