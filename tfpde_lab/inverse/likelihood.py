"""From a least-squares answer to the likeliest one under a family of noise models."""

from __future__ import annotations

import numpy as np

from ..support.types import Array
from .noise import Noise
from .projection import bounded_least_squares
from .search import Residual, Search, attempt, jacobian
from .unknowns import Unknowns

# A gain in the deviance of this much is a step of a tenth of a standard error.
NEGLIGIBLE = 0.01
# A Jacobian serves until some parameter has moved this far in z: 10 %, or 0.1 in β.
STALE = 0.1
# The deviance that a unit step in z is charged at first, which keeps flat directions still.
DAMPING = 0.1
MAX_PASSES = 60
# A slow creep along a valley is ended once ten passes gain less than this together.
CREEP = 0.3


def climb(
    residual: Residual, unknowns: Unknowns, first: Search, noise: Noise, signal: float, limit: float
) -> Search:
    """Minimise the noise's deviance by Levenberg-Marquardt steps, starting where `first` ended.

    All the reweighting is done on the linearised residual, so a step costs one solve. The
    result's objective is half the deviance, and its passes follow those of `first`. It is given up
    once the plain sum of squares passes `limit`.
    """
    values, r = first.values, residual(first.values)
    passes, failure = list(first.passes), first.failure
    low, high = unknowns.encode(unknowns.low), unknowns.encode(unknowns.high)
    damping, moved, deviances = DAMPING, np.inf, []

    def deviance(grams: Array) -> float:
        return float(noise.deviance(grams[:, -1, -1])[0])

    def step_from(values: Array, grams: Array) -> tuple[Array, float]:
        z = unknowns.encode(values)
        step, promised = _likeliest_step(noise, grams, low - z, high - z, damping)
        return unknowns.decode(z + step), promised

    while True:
        if moved > STALE:
            columns, moved = jacobian(residual, unknowns, values, r, signal), 0.0
            grams = noise.grams(np.column_stack([columns, r]))
        deviances.append(deviance(grams))
        creeping = len(deviances) > 10 and deviances[-11] - deviances[-1] < CREEP
        if creeping or r @ r > limit or not columns.any() or np.linalg.norm(r) <= 1e-9 * signal:
            break
        if len(deviances) > MAX_PASSES:
            failure = failure or f"it was still moving after {MAX_PASSES} steps under this noise"
            break
        trial, promised = step_from(values, grams)
        if promised > deviances[-1] - NEGLIGIBLE:
            break
        # A second step with the same Jacobian returns to the floor of a curved valley.
        for _ in range(2):
            if (there := attempt(residual, trial)) is None:
                break
            tried = noise.grams(np.column_stack([columns, there]))
            if deviance(tried) < deviances[-1]:
                break
            trial, there = step_from(trial, tried)[0], None
        if there is None:
            damping, moved = (damping, np.inf) if moved else (10 * damping, 0.0)
            continue
        length = np.abs(unknowns.encode(trial) - unknowns.encode(values)).max()
        values, r, grams = trial, there, tried
        damping, moved = max(damping / 10, DAMPING), moved + length
        passes.append((values, float(r @ r / 2), float(length), None))
    return Search(values, deviances[-1] / 2, failure, passes)


def _likeliest_step(
    noise: Noise, grams: Array, low: Array, high: Array, damping: float
) -> tuple[Array, float]:
    """The step in z that minimises the linearised and damped deviance, and that deviance.

    Each round solves least squares under the models' precisions, weighted by their shares. There
    may be several minima, so it also starts from the model that would fit best after a step.
    """
    count = low.size
    normal, slopes, squares = grams[:, :-1, :-1], grams[:, :-1, -1:], grams[:, -1, -1]
    ridges = damping * squares / noise.size + 1e-12 * np.trace(normal, axis1=1, axis2=2)
    steps = np.linalg.solve(normal + ridges[:, None, None] * np.eye(count), slopes)
    least = squares - (slopes * steps).sum(axis=(1, 2))
    found = []
    for sums in (squares, least):
        shares, value = noise.deviance(sums)[1], np.inf
        for _ in range(30):
            gram = np.tensordot(noise.size * shares / np.maximum(sums, 1e-300), grams, 1)
            step = _minimum(gram[:-1, :-1] + damping * np.eye(count), gram[:-1, -1], low, high)
            sums = grams @ np.append(step, 1) @ np.append(step, 1)
            deviance, shares = noise.deviance(sums)
            before, value = value, float(deviance + damping * step @ step)
            if value > before - NEGLIGIBLE / 10:
                break
        found.append((step, value))
    return min(found, key=lambda pair: pair[1])


def _minimum(matrix: Array, slope: Array, low: Array, high: Array) -> Array:
    """Minimise ½ xᵀ matrix x + slope·x in bounds, even if rounding left it indefinite."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    curvatures, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(curvatures, 1e-12))
    return bounded_least_squares(
        (axes * roots).T * scales, -(slope / scales) @ axes / roots, low, high
    )
