"""Numerical inversion of Laplace transforms, by linear rules that serve a window of times each.

A `Transformed` gives z ŷ(z) at complex nodes, and y(t) = Re Σ c exp(z t) z ŷ(z), with weights c.
The conjugate half of the nodes is implied.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import frozen
from ..support.errors import ConvergenceError
from ..support.memory import require_memory
from ..support.types import Array

#: Takes k nodes, and how much an error at each would weigh in y, to z ŷ(z), shape (k, n).
Transformed = Callable[[Array, Array], Array]

# One hyperbola serves two decades, with an error of about exp(−_DIGITS) of the solution's size.
_WIDEST_RATIO, _DIGITS = 100.0, 30.0
_ANGLES = np.linspace(0.8, 1.25, 46)
# One line serves times within this ratio. Its series has a period of three times the latest, over
# which it is damped by exp(−25): that is the error from aliasing, and rounding grows by exp(25/3).
_RATIO, _PERIOD, _DAMPING = 4.0, 3.0, 25.0
# The series fades out over this many terms, along the integral of a Kaiser-like window.
_FADE, _SHARPNESS = 128, 28.0
_FEWEST_TERMS, _MOST_TERMS = 144, 30_000
# A series is accepted if this share of its terms gives the same to the tolerance. Where the terms
# themselves are noisy, so that more do not help, the second tolerance holds.
_COARSE, _TOLERANCE, _NOISY = 0.8, 1e-8, 1e-6
# Where two series are compared, and a series with the one before, as shares of the latest time.
_CHECKED, _OVERLAP = np.geomspace(1.3 / _RATIO, 1, 5), np.array([1.0, 1.03, 1.1])


class Window(NamedTuple):
    """A rule for times up to `latest`, with the transform's `values` at its nodes."""

    latest: float
    nodes: Array
    weights: Array
    values: Array

    def at(self, times: Array) -> Array:
        """Return y, shape (len(times), n)."""
        factors = _factors(times.tobytes(), self.nodes.tobytes(), self.weights.tobytes())
        if len(times) < self.values.shape[1]:
            return (factors.view(complex).conj() @ self.values).real
        return factors @ np.ascontiguousarray(self.values.T).view(float).T


@lru_cache(16)
def _factors(times: bytes, nodes: bytes, weights: bytes) -> Array:
    """Re and −Im of c exp(z t), interleaved. A fit asks for the same ones again and again."""
    factors = np.exp(np.outer(np.frombuffer(times), np.frombuffer(nodes, complex)))
    factors *= np.frombuffer(weights, complex)
    return frozen(factors.conj().view(float))


def evaluate(windows: list[Window], times: Array) -> Array:
    """Return y at the sorted positive `times`, each from the first window that reaches it."""
    result, start = np.empty((len(times), windows[0].values.shape[1])), 0
    for window in windows:
        stop = int(times.searchsorted(np.inf if window is windows[-1] else window.latest, "right"))
        length = 1 + 2**16 // len(window.nodes)
        for first in range(start, stop, length):
            rows = slice(first, min(first + length, stop))
            result[rows] = window.at(times[rows])
        start = stop
    return result


def interpolant(windows: list[Window], first: float, last: float, floor: float) -> Any:
    """Return y as a spline in log t, refined until one with half the knots is accurate too."""
    from scipy.interpolate import make_interp_spline

    typical = [max(floor, np.abs(window.values[0]).max(), 1e-300) for window in windows]
    pairs, previous = 8 + int(10 * np.log(last / first)), np.inf
    while True:
        logs = np.linspace(np.log(first), np.log(last) + 1e-3, 2 * pairs + 1)
        values = evaluate(windows, np.exp(logs))
        coarse = make_interp_spline(logs[::2], values[::2], k=7)(logs[1::2])
        sizes = np.interp(logs, np.log([w.latest for w in windows]), typical)
        sizes = np.maximum(sizes, np.abs(values).max(axis=1))
        error = (np.abs(coarse - values[1::2]).max(axis=1) / sizes[1::2]).max()
        # Halving the spacing gains a factor of 256.
        if error <= 3 * _TOLERANCE or previous / 2 < error <= 10 * _NOISY:
            return make_interp_spline(logs, values, k=7)
        if pairs > 8 * _MOST_TERMS:
            raise _unconverged(last, error)
        pairs, previous = 2 * pairs, error
        require_memory(64.0 * values.size, "Following this solution in time", "Use fewer times.")


def contours(times: Array, growth: float) -> Iterator[tuple[slice, Array, Array]]:
    """Yield windows of the positive `times`, the latest first, with nodes and weights.

    They are hyperbolas with the parameters of Weideman and Trefethen (2007), and are right if the
    transform's singularities all lie on the real axis, left of `growth`.
    """
    stop, first = len(times), int(times.searchsorted(0.0, side="right"))
    while stop > first:
        latest = float(times[stop - 1])
        start = max(first, int(times.searchsorted(latest / _WIDEST_RATIO)))
        yield slice(start, stop), *_hyperbola(float(times[start]), latest, growth)
        stop = start


@lru_cache(64)
def _hyperbola(earliest: float, latest: float, growth: float) -> tuple[Array, Array]:
    ratio, opening = latest / earliest, 4 * _ANGLES - np.pi
    reach = np.arccosh(((np.pi - 2 * _ANGLES) * ratio + opening) / (opening * np.sin(_ANGLES)))
    gain = np.pi * (np.pi - 2 * _ANGLES) / reach
    best = gain.argmax()
    count = int(np.ceil(_DIGITS / gain[best]))
    spacing = reach[best] / count
    scale = np.pi * opening[best] / (spacing * latest)
    angles = 1j * spacing * np.arange(count + 1) - _ANGLES[best]
    nodes = growth + scale * (1 + np.sin(angles))
    weights = spacing * scale / np.pi * np.cos(angles) / nodes
    weights[0] /= 2
    return frozen(nodes), frozen(weights)


def on_hyperbolas(
    transformed: Transformed, times: Array, growth: float, floor: float
) -> list[Window]:
    """Return windows for the sorted positive `times`; see `contours` and `on_lines`."""
    windows = []
    for rows, nodes, weights in reversed(list(contours(times, growth))):
        earliest, latest = times[rows.start], times[rows.stop - 1]
        rates = nodes.real - growth
        stakes = np.abs(weights) * np.exp(np.maximum(rates * earliest, rates * latest))
        windows.append(Window(latest, nodes, weights, transformed(nodes, stakes)))
    if growth * times[-1] > 10:
        # Errors grow at that rate even if the solution does not.
        noise = 1e-13 * np.exp(growth * times[-1]) * max(floor, np.abs(windows[-1].values[0]).max())
        if noise > 100 * _NOISY * (size := max(floor, np.abs(windows[-1].at(times[-1:])).max())):
            raise _unconverged(times[-1], noise / size)
    return windows


def on_lines(
    transformed: Transformed,
    times: Array,
    growth: float = 0.0,
    floor: float = 0.0,
    calm: float = np.inf,
) -> list[Window]:
    """Return windows for the sorted positive `times`: Fourier series on lines right of `growth`.

    Errors count against y's size in the window, or `floor`. A series cannot see an oscillation
    far above its last frequency. So all times from `calm` on, when none is that far above,
    are covered, and each series must continue the one before.
    """
    windows: list[Window] = []
    start = min(times[0], calm) * (1 + 1e-12)
    rungs = max(1, int(np.ceil(np.log(times[-1] / start) / np.log(_RATIO))))
    for latest in (times[-1] / _RATIO ** np.arange(rungs - 1.0, -1, -1)).tolist():
        first, stop = times.searchsorted([latest / _RATIO if windows else 0, latest], "right")
        if stop > first or latest >= calm:
            before = windows[-1] if windows and latest / _RATIO >= calm else None
            windows.append(_series(transformed, latest, growth, floor, before))
    return windows


def _series(
    transformed: Transformed, latest: float, growth: float, floor: float, before: Window | None
) -> Window:
    count, previous, values = _FEWEST_TERMS, np.inf, None
    period, times = _PERIOD * latest, latest * np.append(_OVERLAP / _RATIO, _CHECKED)
    expected = None if before is None else before.at(before.latest * _OVERLAP)
    while count <= _MOST_TERMS:
        nodes = growth + (_DAMPING + 2j * np.pi * (np.arange(count) + 0.5)) / period
        fine, coarse = (2 / period / nodes * _fading(count, share) for share in (1.0, _COARSE))
        new = slice(0 if values is None else len(values), None)
        added = transformed(nodes[new], np.abs(fine[new]) * np.exp(_DAMPING / _PERIOD))
        values = added if values is None else np.concatenate([values, added])
        factors = np.exp(np.outer(times, nodes))
        # Before t = 0 the series must vanish, or the transform has a singularity beyond the line.
        early = np.exp(-0.5j * latest * nodes.imag)
        rows = np.vstack([factors[[0, 1, 2, -1]] * fine, factors * (fine - coarse), early * fine])
        found, errors = np.split((rows @ values).real, [4])
        if expected is not None:
            errors = np.vstack([errors, (found[:3] - expected) / 10])
        # Rounding in the first terms is common to both series, and grows as the line moves right.
        rounding = 1e-14 * np.exp(nodes[0].real * latest) * (first := np.abs(values[0]).max())
        size = max(floor, np.abs(found).max(), first, 1e-300)
        error = max(np.abs(errors).max(), rounding) / size
        if rounding > _NOISY * size and np.abs(errors).max() < 100 * rounding:
            break
        if error <= _TOLERANCE or previous / 2 < error <= _NOISY:
            return Window(latest, nodes, fine, values)
        count, previous = int(count / _COARSE**1.5), error
    raise _unconverged(latest, error)


def _unconverged(latest: float, error: float) -> ConvergenceError:
    return ConvergenceError(
        f"The Laplace transform cannot be inverted near t = {latest:g}: its error stays at "
        f"{error:.0e}. The solution oscillates or grows too fast, or has too sharp a front, or "
        'memory is not smooth wherever Re s > 0. Shorten t_final, or use scheme="bdf2".'
    )


@lru_cache(64)
def _fading(count: int, share: float) -> Array:
    """`count` factors that fall smoothly from 1 to 0, which they reach after `share` of them."""
    used = int(share * count)
    fade = min(used, _FADE)
    bump = np.expm1(_SHARPNESS * np.sqrt(1 - np.linspace(-1, 1, fade) ** 2))
    falling = np.cumsum(bump[::-1])[::-1] / bump.sum()
    return frozen(np.concatenate([np.ones(used - fade), falling, np.zeros(count - used)]))
