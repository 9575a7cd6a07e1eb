"""The stepping schemes. Each is a sum over the increments d_j = y_j − y_{j−1}:

    D_t y(t_m) ≈ Σ_{j ≤ m} W[m, j] d_j.

Far from the diagonal its weights are sums of decaying exponentials,

    W[m, j] = Σ a exp(−s (t_m − t_j)) spectral(s τ_j),

which is all that `memory` needs in order to run in linear time. Caputo's derivative has closed
forms for both. For any other kernel they are computed from its symbol.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import fft
from scipy.special import exprel, rgamma

from ..support.errors import DomainError
from ..support.memory import require_memory
from ..support.types import Array
from .fast.exponentials import Exponentials, fitted, of_power_law
from .integrator import TimeMesh
from .inversion import evaluate, interpolant, on_lines
from .kernels import Kernel

# Weights come from this many points a step, on a circle that damps their aliases by exp(−35).
_OVERSAMPLING, _DAMPING = 8, 35.0
# Over a step this short beside its age, the kernel's mean is better taken as its middle value.
_BRIEF = 3e-5


class Scheme:
    """A stepping scheme for `kernel` on `mesh`."""

    max_order: ClassVar[float] = 1.0
    takes_grading: ClassVar[bool] = False
    #: The multiple of the equation at t = 0 that is added to the first step.
    start_correction: ClassVar[float] = 0.0

    def __init__(self, kernel: Kernel, mesh: TimeMesh) -> None:
        self.kernel, self.mesh, self._step = kernel, mesh, mesh.t_final / mesh.steps
        self._by_lag = np.empty(0)
        if kernel.beta is None:
            kernel.check(float(mesh.at(1)), mesh.t_final, self.max_order)

    def weights(self, oldest: int, first: int, last: int) -> Array:
        """Return W[m, j] for m = first..last and j = oldest..last."""
        rows, columns = last - first + 1, last - oldest + 1
        if len(self._by_lag) < columns:
            if (beta := self.kernel.beta) is None:
                self._by_lag = self._symbol_lags
            else:
                self._by_lag = self.caputo_lags(beta, columns) * self._step**-beta
        padded = np.concatenate([self._by_lag[columns - 1 :: -1], np.zeros(rows - 1)])
        # Each row of a Toeplitz matrix starts one entry earlier than the row above it.
        return np.ndarray((rows, columns), float, padded, 8 * (rows - 1), (-8, 8)).copy()

    def weight_matrix(self, oldest: int, first: int, last: int) -> Array:
        """Return W[m, j] for m = first..last and j = oldest..last."""
        return self.weights(oldest, first, last)

    def exponentials(self, shortest: float) -> Exponentials | None:
        """Return the s and a for ages from `shortest` on, or None if the kernel has none."""
        if self.kernel.beta is None:
            return self._fit(shortest)
        return of_power_law(self.kernel.beta, shortest, self.mesh.t_final)

    @staticmethod
    def caputo_lags(beta: Any, count: int) -> Array:
        """Return W[j + k, j] for k < count on unit steps, shape (count, *np.shape(beta))."""
        raise NotImplementedError

    def spectral(self, decay: Array) -> Array:
        """Return the scheme's factor in the sum for W, at decay = s τ."""
        raise NotImplementedError

    def drift(self, growth: Array, order: Array) -> Array:
        """Return about the error in log u of a step over which log u rises by `growth`.

        `order` is that of the derivative which the kernel acts as, at that rate.
        """
        raise NotImplementedError

    @cached_property
    def _symbol_lags(self) -> Array:
        """W[j + k, j] for every lag of the mesh."""
        raise NotImplementedError

    def _fit(self, shortest: float) -> Exponentials | None:
        raise NotImplementedError


class L1(Scheme):
    """The exact derivative of the piecewise linear interpolant."""

    takes_grading = True

    def weights(self, oldest: int, first: int, last: int) -> Array:
        if self.mesh.grading == 1:
            return super().weights(oldest, first, last)
        times = self.mesh.span(oldest - 1, last)
        widths, ages = np.diff(times), times[first - oldest + 1 :, None] - times[:-1]
        return np.where(ages > 0, self._mean_kernel(np.maximum(ages, widths), widths), 0.0)

    @staticmethod
    def caputo_lags(beta: Any, count: int) -> Array:
        return _mean_power(1 - beta, _counting(count + 1, beta), 1.0)

    def spectral(self, decay: Array) -> Array:
        return exprel(-decay)

    def drift(self, growth: Array, order: Array) -> Array:
        return growth ** (3 - order) / 2

    @cached_property
    def _symbol_lags(self) -> Array:
        return self._mean_kernel(self._step * np.arange(1.0, self.mesh.steps + 1), self._step)

    def _mean_kernel(self, age: Array, width: Any) -> Array:
        """The kernel's mean over the ages from `age` − `width` to `age`."""
        if self.kernel.beta is not None:
            return _mean_power(1 - self.kernel.beta, age, width)
        moment, integral, first_step = self._in_time
        young, middle = np.maximum(age - width, self.mesh.at(1)), age - width / 2
        rise = integral(np.log(age)) - np.where(age > width, integral(np.log(young)), -first_step)
        mean, brief = rise / width, width < _BRIEF * age
        mean[brief] = moment(np.log(middle[brief])) / middle[brief]
        return mean

    @cached_property
    def _in_time(self) -> tuple[Any, Any, float]:
        """As splines in log t, t k(t) and ∫ k from the first step's end; and ∫ k up to there.

        The kernel k has the transform K(s) / s. A term u_t is an impulse, within the first step.
        """
        from scipy.interpolate import make_interp_spline

        symbol, ends = self.kernel.symbol, self.mesh.at([1, self.mesh.steps]) * [1, 1.002]
        windows = on_lines(lambda z, _: symbol(z)[:, None], ends, calm=ends[0] / 2)
        spline = interpolant(windows, ends[0], self.mesh.t_final, 0.0)
        logs = np.linspace(spline.t[0], spline.t[-1], len(spline.c))
        moment = make_interp_spline(logs, np.exp(logs) * spline(logs)[:, 0], k=spline.k)
        first = evaluate(on_lines(lambda z, _: (symbol(z) / z)[:, None], ends[:1]), ends[:1])
        return moment, moment.antiderivative(), first.item()

    def _fit(self, shortest: float) -> Exponentials | None:
        moment = self._in_time[0]
        ages = np.geomspace(shortest, self.mesh.t_final, 3 * len(moment.c))
        return fitted(self.kernel, ages, moment(np.log(ages)) / ages)


class GrunwaldLetnikov(Scheme):
    """Convolution quadrature generated by backward Euler, δ(ζ) = 1 − ζ."""

    @staticmethod
    def caputo_lags(beta: Any, count: int) -> Array:
        return _binomial_series(beta - 1, count)

    def spectral(self, decay: Array) -> Array:
        if self.kernel.beta is None:
            return np.ones_like(decay)
        return exprel(decay) ** (self.kernel.beta - 1)

    def drift(self, growth: Array, order: Array) -> Array:
        return growth**2 / 2

    def _generator(self, difference: Array) -> Array:
        """δ(ζ), from 1 − ζ."""
        return difference

    @cached_property
    def _symbol_lags(self) -> Array:
        """The Taylor coefficients of K(δ(ζ) / τ) / (1 − ζ), by Cauchy's integral."""
        steps = self.mesh.steps
        points = 2 * fft.next_fast_len(_OVERSAMPLING // 2 * max(steps, 16), real=True)
        require_memory(48.0 * points, f"The weights of {steps:,} steps", "Use fewer steps.")
        difference = -np.expm1(-(_DAMPING + 2j * np.pi * np.arange(points // 2 + 1)) / points)
        series = fft.irfft(
            self.kernel.symbol(self._generator(difference) / self._step) / difference
        )
        if np.abs(series[-steps:]).max() > 1e-8 * np.abs(series).max():
            raise DomainError(
                "memory is not causal: it would make u depend on its future. It must be analytic "
                "wherever Re s > 0, with no pole, cut or kink there."
            )
        return series[:steps] * np.exp(_DAMPING / points * np.arange(steps))

    def _fit(self, shortest: float) -> Exponentials | None:
        lags, weights = np.arange(round(shortest / self._step), self.mesh.steps), self._symbol_lags
        return fitted(self.kernel, lags * self._step, weights[lags], 1e-14 * abs(weights[0]))


class Bdf2(GrunwaldLetnikov):
    """Convolution quadrature generated by BDF2, δ(ζ) = (1 − ζ)(3 − ζ) / 2.

    The corrected first step (Jin, Li and Zhou, 2017) keeps second order on rough data.
    """

    max_order = 2.0
    start_correction = 0.5

    @staticmethod
    def caputo_lags(beta: Any, count: int) -> Array:
        first, terms = _binomial_series(beta - 1, count), min(count, 36)
        second = 1.5**beta * _binomial_series(beta, terms) / 3.0 ** (_counting(terms + 1, beta) - 1)
        if first.ndim == 1:
            return np.convolve(first, second)[:count]
        product = np.zeros_like(first)
        for k, term in enumerate(second):
            product[k:] += term * first[: count - k]
        return product

    def spectral(self, decay: Array) -> Array:
        if self.kernel.beta is None:
            return super().spectral(decay)
        # Beyond exp(decay) = 3 the weights fall like 3^(−lag): nothing at the lags compressed.
        return super().spectral(decay) * np.maximum((3 - np.exp(decay)) / 2, 0) ** self.kernel.beta

    def drift(self, growth: Array, order: Array) -> Array:
        return growth**3 / 3

    def _generator(self, difference: Array) -> Array:
        return difference * (1 + difference / 2)


def _counting(stop: int, like: Any) -> Array:
    """1, 2, ..., `stop` − 1 along a first axis, to broadcast against `like`."""
    numbers = np.arange(1.0, stop)
    return numbers[:, None] if isinstance(like, np.ndarray) and like.ndim else numbers


def _mean_power(power: Any, age: Array, width: Any) -> Array:
    """(age^p − (age − width)^p) / (width Γ(1 + p)), free of cancellation."""
    with np.errstate(divide="ignore"):
        # At p = 0 the limit is wanted: 1 for the latest step, and 0 for the rest.
        share = -np.expm1((power + 1e-100) * np.log1p(-width / age))
    return age**power * share * (rgamma(1 + power) / width)


def _binomial_series(power: Any, count: int) -> Array:
    """The first coefficients of (1 − ζ)^power, along a first axis."""
    k = _counting(count, power)
    ratios = (k - 1 - power) / k
    return np.concatenate([np.ones((1, *ratios.shape[1:])), ratios.cumprod(axis=0)])
