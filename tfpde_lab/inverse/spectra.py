"""Orthonormal bases in which kinds of noise are uncorrelated, so that each is only a spectrum.

Noise that depends on the distance between readings is diagonal in cosines, and a random walk in
sines. One fast transform of the data therefore serves every length and amplitude at once. Vectors
of nearly the same variance are pooled into bands, so that a model has few numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..evolution.integrator import linear_stencil
from ..space.stencils import tensor
from ..support.types import Array

# The number of bands for each factor of e in the frequency, in time
TIME_BANDS = 12
# and in space, where bands multiply with those in time.
SPACE_BANDS = 2
# The number of bands of independent noise, which are even in the root of the standard deviation.
VARIANCE_BANDS = 32
# Noise that is smooth in time is interpolated between this many of a longer record's times.
KNOTS = 64
# An eigenvalue below this share of the largest is dropped, with its eigenvector.
NEGLIGIBLE_EIGENVALUE = 1e-10

#: A covariance function of two times, or of arrays of times that broadcast.
CovarianceFunction = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal vectors along one axis, in bands that each share a variance.

    `transform` maps an array's first axis to coefficients. Band b starts at coefficient
    ``starts[b]``, has ``sizes[b]`` of them and the eigenvalue ``eigenvalues[b]``.
    """

    transform: Callable[[Array], Array]
    starts: Array
    sizes: Array
    eigenvalues: Array


def cosines(n: int) -> Basis:
    """For noise that is stationary along n readings. The eigenvalues are squared frequencies."""
    from scipy.fft import dct

    return _banded(partial(dct, axis=0, norm="ortho"), _squared_frequencies(n), _time_bands(n))


def random_walk(n: int) -> Basis:
    """For a random walk from zero, whose variance after n readings is 1."""
    from scipy.fft import dst

    variances = 1 / (n * _squared_frequencies(n, shift=0.5))
    return _banded(partial(dst, type=4, axis=0, norm="ortho"), variances, _time_bands(n))


def sorted_by_variance(variances: Array) -> Basis:
    """For independent noise whose variance, between 0 and 1, changes from reading to reading."""
    order = np.argsort(variances)
    ascending = variances[order]
    bands = np.floor(VARIANCE_BANDS * ascending**0.25)
    return _banded(partial(np.take, indices=order, axis=0), ascending, bands)


def eigenvectors(t: Array, covariances: Sequence[CovarianceFunction]) -> list[Basis]:
    """For each covariance function, its leading eigenvectors at the sorted times t.

    The noise is linear between knots, so its covariance is HᵀKH, with K that at the knots and H the
    hat functions. With HHᵀ = LLᵀ the rows of L⁻¹H are orthonormal, and in them it is LᵀKL.
    """
    knots = np.unique(t)
    if knots.size == 1:  # Readings at one time show no course in time.
        return [sorted_by_variance(np.zeros(t.size)) for _ in covariances]
    chosen = np.linspace(0, knots.size - 1, min(knots.size, KNOTS))
    knots = knots[chosen.round().astype(int)]
    H = _hat_functions(knots, t)
    L = np.linalg.cholesky((H @ H.T).toarray())
    L_inverse = np.linalg.inv(L)

    def basis(covariance: CovarianceFunction) -> Basis:
        K = covariance(knots[:, None], knots)
        eigenvalues, vectors = np.linalg.eigh(L.T @ K @ L)
        kept = np.flatnonzero(eigenvalues > NEGLIGIBLE_EIGENVALUE * eigenvalues.max())
        from_knots = vectors[:, kept].T @ L_inverse
        return _banded(lambda array: from_knots @ (H @ array), eigenvalues[kept], bands=kept)

    return [basis(covariance) for covariance in covariances]


def _hat_functions(knots: Array, t: Array) -> sparse.csr_array:
    """The weight of each knot in the linear interpolation at each time, shape (knots, times)."""
    return sparse.csr_array(tensor([linear_stencil(knots, t)], knots.shape).T)


def cosines_in_space(shape: tuple[int, ...]) -> Basis:
    """Cosines along each axis of a grid of places, in order of their squared frequency."""
    from scipy.fft import dctn

    along_axes = np.ix_(*map(_squared_frequencies, shape))
    squared_frequencies = sum(along_axes, np.zeros(shape)).ravel()
    order = np.argsort(squared_frequencies)
    ascending = squared_frequencies[order]

    def transform(array: Array) -> Array:
        if order.size == 1:
            return array
        waves = dctn(array.reshape(*shape, -1), axes=range(len(shape)), norm="ortho")
        return waves.reshape(array.shape)[order]

    log_frequencies = np.log(ascending + np.finfo(float).tiny) / 2
    return _banded(transform, ascending, np.floor(SPACE_BANDS * log_frequencies))


def _banded(transform: Callable[[Array], Array], eigenvalues: Array, bands: Array) -> Basis:
    """Pool the neighbouring vectors that have the same number in `bands`."""
    starts = np.flatnonzero(np.diff(bands, prepend=-np.inf))
    sizes = np.diff(starts, append=bands.size)
    means = np.add.reduceat(eigenvalues, starts) / sizes
    return Basis(transform, starts, sizes, means)


def _time_bands(n: int) -> Array:
    return np.floor(TIME_BANDS * np.log1p(np.arange(n)))


def _squared_frequencies(n: int, shift: float = 0.0) -> Array:
    """The eigenvalues of minus the second difference on n points."""
    return 4 * np.sin(np.pi * (np.arange(n) + shift) / (2 * n)) ** 2
