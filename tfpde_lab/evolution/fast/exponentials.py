"""Sums of decaying exponentials, which stand for a kernel's distant past."""

import numpy as np
from scipy.linalg import lstsq
from scipy.special import rgamma

from ...support.types import Array
from ..kernels import Kernel

#: Rates, in increasing order, and amplitudes.
Exponentials = tuple[Array, Array]

#: exp(−36) is rounding.
FORGOTTEN = 36.0
# A fit must hold at every age to this share of |K(1 / age)|, the size that a kernel has there.
_TOLERANCE = 1e-8


def decay(ages: Array, rates: Array) -> Array:
    """Return exp(−age · rate), shape (len(ages), len(rates))."""
    # The cap avoids subnormal numbers, which are slow.
    exponent = np.outer(-ages, rates)
    return np.exp(np.maximum(exponent, -200.0, out=exponent), out=exponent)


def of_power_law(beta: float, shortest: float, longest: float) -> Exponentials:
    """Return rates s and amplitudes a with Σ a exp(−s t) = t^(−β) / Γ(1 − β) between two times.

    This is the trapezoidal rule for (sin πβ / π) ∫ exp(−s t) s^(β−1) ds after substituting
    s = exp(x − exp(−x)) / longest, accurate to about 1e-13.
    """
    spacing = 0.28
    x = np.arange(-np.log(FORGOTTEN / beta), np.log(FORGOTTEN * longest / shortest) + 1, spacing)
    log_rates = x - np.exp(-x) - np.log(longest)
    amplitudes = spacing * (1 + np.exp(-x)) * np.exp(beta * log_rates)
    return np.exp(log_rates), amplitudes * rgamma(beta) * rgamma(1 - beta)


def fitted(kernel: Kernel, ages: Array, values: Array, noise: float = 0.0) -> Exponentials | None:
    """Return exponentials that have the `values` at all sorted `ages`, or None if none do.

    `noise` is the rounding in the values. A kernel that oscillates has no such sum.
    """
    x = np.arange(-2.6, np.log(FORGOTTEN * ages[-1] / ages[0]), 0.2)
    rates = np.exp(x - np.exp(-x)) / ages[-1]
    sizes = kernel.size(1 / ages) + noise / _TOLERANCE
    some = np.unique(ages[:-1].searchsorted(np.geomspace(ages[0], ages[-1], 4 * len(rates))))
    # With each amplitude on its natural scale, the shortest solution is free of cancellation.
    scales = np.interp(1 / rates, ages, sizes)
    matrix = decay(ages[some], rates) * scales / sizes[some, None]
    amplitudes = scales * lstsq(matrix, (values / sizes)[some], 1e-13, lapack_driver="gelsy")[0]
    for first in range(0, len(ages), 1024):
        rows = slice(first, first + 1024)
        errors = decay(ages[rows], rates) @ amplitudes - values[rows]
        if (np.abs(errors) > _TOLERANCE * sizes[rows]).any():
            return None
    return rates, amplitudes
