"""The weights of the time schemes for a kernel that is known only by its Laplace symbol K(s).

L1 needs means of the kernel k(t), which is the inverse transform of K(s) / s. Convolution
quadrature needs Taylor coefficients, which Cauchy's integral and one FFT give (Lubich, 1988).
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..support.checks import FLOAT_BYTES, require_memory
from ..support.errors import DomainError
from ..support.types import Array
from .integrator import TimeMesh
from .inversion import evaluate, interpolant, on_lines
from .kernels import Kernel

# The inversion reaches this factor beyond t_final, so that the spline does not end right there.
_MARGIN = 1.002
# Over a step this short beside its age, the difference of two integrals is mostly rounding.
_BRIEF_STEP = 3e-5

# Cauchy's integral takes this many points for each step on half of its circle.
_POINTS_PER_STEP = 4
# A shorter run is given the points of this many steps.
_FEWEST_STEPS = 16
# The circle's radius damps the aliases of the coefficients by exp(−35), which is rounding.
_DAMPING = 35.0
# The FFT and its complex input hold about this many real numbers for each point.
_NUMBERS_PER_POINT = 6
# Coefficients of negative powers of ζ below this share of the largest one are rounding.
_NEGLIGIBLE = 1e-8


class KernelInTime:
    """The kernel k(t) between the end of the mesh's first step and its last time.

    A term u_t in the operator is an impulse in k, which counts towards the first step.

    Attributes
    ----------
    resolution : int
        How many values it took to describe k.
    """

    def __init__(self, kernel: Kernel, mesh: TimeMesh) -> None:
        from scipy.interpolate import make_interp_spline

        def transform(s: Array, _: Array) -> Array:
            return kernel.symbol(s)[:, None]

        def transform_of_integral(s: Array, _: Array) -> Array:
            return (kernel.symbol(s) / s)[:, None]

        self._first_step = float(mesh.at(1))
        span = np.array([self._first_step, _MARGIN * mesh.t_final])
        windows = on_lines(transform, span, safe_time=self._first_step / 2)
        spline = interpolant(windows, self._first_step, mesh.t_final, 0.0)
        self.resolution = len(spline.c)

        # As a function of log t, t k(t) has the antiderivative ∫ k dt.
        log_times = np.linspace(spline.t[0], spline.t[-1], self.resolution)
        moments = np.exp(log_times) * spline(log_times)[:, 0]
        self._moment = make_interp_spline(log_times, moments, k=spline.k)
        self._antiderivative = self._moment.antiderivative()

        first_time = span[:1]
        windows = on_lines(transform_of_integral, first_time)
        self._over_first_step = evaluate(windows, first_time).item()

    def __call__(self, ages: Array) -> Array:
        """Return k at the `ages`."""
        return self._moment(np.log(ages)) / ages

    def mean(self, age: Array, width: Array) -> Array:
        """Return the mean of k over the ages from `age` − `width` to `age`."""
        youngest = np.maximum(age - width, self._first_step)
        # The antiderivative is 0 at the end of the first step, and so negative at age 0.
        lower = np.where(
            age > width, self._antiderivative(np.log(youngest)), -self._over_first_step
        )
        mean = (self._antiderivative(np.log(age)) - lower) / width
        is_brief = width < _BRIEF_STEP * age
        middle = age - width / 2
        mean[is_brief] = self(middle[is_brief])
        return mean


def quadrature_weights(
    kernel: Kernel, mesh: TimeMesh, generator: Callable[[Array], Array]
) -> Array:
    """Return the Taylor coefficients of K(δ(ζ) / τ) / (1 − ζ), one for each step of the mesh.

    `generator` takes 1 − ζ to δ(ζ).
    """
    steps = mesh.steps
    half = fft.next_fast_len(_POINTS_PER_STEP * max(steps, _FEWEST_STEPS), real=True)
    points = 2 * half
    needed = FLOAT_BYTES * _NUMBERS_PER_POINT * points
    require_memory(needed, f"The weights of {steps:,} steps", "Use fewer steps.")

    log_zeta = -(_DAMPING + 2j * np.pi * np.arange(half + 1)) / points
    difference = -np.expm1(log_zeta)
    series = fft.irfft(kernel.symbol(generator(difference) / mesh.at(1)) / difference)

    # The FFT puts the coefficients of negative powers, the weights of the future, at the end.
    sizes = np.abs(series)
    if sizes[-steps:].max() > _NEGLIGIBLE * sizes.max():
        raise DomainError(
            "memory is not causal: it would make u depend on its future. It must be analytic "
            "wherever Re s > 0, with no pole, cut or kink there."
        )
    return series[:steps] * np.exp(_DAMPING / points * np.arange(steps))
