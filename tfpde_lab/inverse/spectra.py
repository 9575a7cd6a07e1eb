"""Orthogonal bases in which kinds of noise are uncorrelated, so that each is only a spectrum.

Noise that depends on the distance between readings is diagonal in cosines, and a random walk in
sines. One fast transform of the data therefore serves every length and amplitude at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..models.observations import Observations
from ..support.types import Array

# Noise that is smooth in time is interpolated between this many of a longer record's times.
KNOTS = 64
# Neighbouring frequencies share one variance: this many bands to a factor of e, in time and space.
TIME_BANDS, SPACE_BANDS = 12, 2
# A series that falls into more tables than this is read as one sequence instead.
MAX_TABLES = 256


@dataclass(frozen=True)
class Basis:
    """Orthonormal vectors along one axis, in bands that each share a variance.

    `transform` maps an array's first axis to coefficients. Band b starts at coefficient
    ``starts[b]``, has ``sizes[b]`` of them and the eigenvalue ``eigenvalues[b]``.
    """

    transform: Callable[[Array], Array]
    starts: Array
    sizes: Array
    eigenvalues: Array


def _banded(transform: Callable[[Array], Array], eigenvalues: Array, keys: Array) -> Basis:
    """Pool the neighbours that have the same key."""
    starts = np.flatnonzero(np.diff(keys, prepend=-np.inf))
    sizes = np.diff(starts, append=keys.size)
    return Basis(transform, starts, sizes, np.add.reduceat(eigenvalues, starts) / sizes)


def _bands(n: int) -> Array:
    return np.floor(TIME_BANDS * np.log1p(np.arange(n)))


def _curvatures(n: int, shift: float = 0.0) -> Array:
    """The eigenvalues of minus the second difference on n points."""
    return 4 * np.sin(np.pi * (np.arange(n) + shift) / (2 * n)) ** 2


def cosines(n: int) -> Basis:
    """For noise that is stationary along n readings. The eigenvalues are squared frequencies."""
    from scipy.fft import dct

    return _banded(lambda a: dct(a, axis=0, norm="ortho"), _curvatures(n), _bands(n))


def walk(n: int) -> Basis:
    """For a random walk from zero, whose variance after n readings is 1."""
    from scipy.fft import dst

    variances = 1 / (n * _curvatures(n, 0.5))
    return _banded(lambda a: dst(a, 4, axis=0, norm="ortho"), variances, _bands(n))


def levels(variances: Array) -> Basis:
    """For independent noise whose variance, between 0 and 1, changes from reading to reading."""
    order = np.argsort(variances)
    return _banded(lambda a: a[order], variances[order], np.floor(32 * variances[order] ** 0.25))


def smooth(t: Array, kernels: list[Callable[[Array, Array], Array]]) -> list[Basis]:
    """For each covariance function of the sorted times t, its leading eigenvectors."""
    from scipy.sparse import csr_array

    knots = np.unique(t)
    knots = knots[np.linspace(0, knots.size - 1, min(knots.size, KNOTS)).round().astype(int)]
    place = np.interp(t, knots, np.arange(knots.size))
    left = np.minimum(place.astype(int), knots.size - 2)
    shares = np.concatenate([left + 1 - place, place - left])
    hats = csr_array((shares, (np.concatenate([left, left + 1]), np.tile(np.arange(t.size), 2))))
    root = np.linalg.cholesky((hats @ hats.T).toarray())
    inverse = np.linalg.inv(root)

    def basis(kernel: Callable[[Array, Array], Array]) -> Basis:
        eigenvalues, vectors = np.linalg.eigh(root.T @ kernel(knots[:, None], knots) @ root)
        kept = eigenvalues > 1e-10 * eigenvalues[-1]
        matrix = vectors[:, kept].T @ inverse
        return _banded(lambda a: matrix @ (hats @ a), eigenvalues[kept], np.flatnonzero(kept))

    return [basis(kernel) for kernel in kernels]


def space(shape: tuple[int, ...]) -> Basis:
    """Cosines along each axis of a set of places, in order of their squared frequency."""
    from scipy.fft import dctn

    curvatures = sum(np.ix_(*map(_curvatures, shape)), np.zeros(shape)).ravel()
    order = np.argsort(curvatures)

    def transform(a: Array) -> Array:
        waves = dctn(a.reshape(*shape, -1), axes=range(len(shape)), norm="ortho")
        return waves.reshape(a.shape)[order]

    keys = np.floor(SPACE_BANDS / 2 * np.log(curvatures[order] + 1e-300))
    return _banded(transform if order.size > 1 else np.asarray, curvatures[order], keys)


def coordinates(series: Observations) -> dict[str, Array]:
    """What tells the sensors of a series apart: their places, or else their rows of weights."""
    return series.places if series.sensor is None else {"sensor": series.sensor}


def tables(series: Observations) -> list[np.ndarray]:
    """The rows of a series as arrays of shape (times, *places), each in order along every axis.

    Places that were read at the same times make one table.
    """
    places = list(coordinates(series).values())
    order = np.lexsort([series.t, *places[::-1]])
    moves = np.flatnonzero(np.any([np.diff(a[order]) for a in places], axis=0))
    tracks: dict[bytes, list[np.ndarray]] = {}
    for track in np.split(order, moves + 1):
        tracks.setdefault(series.t[track].tobytes(), []).append(track)
    if len(tracks) > min(MAX_TABLES, max(len(series) / 3, 1)):
        # Scattered readings lie on no lines, and are taken in order of time.
        return [np.lexsort([*places[::-1], series.t])[:, None]]
    found = []
    for group in tracks.values():
        rows = np.column_stack(group)
        shape = [np.unique(a[rows[0]]).size for a in places]
        found.append(rows.reshape(-1, *shape) if places and np.prod(shape) == len(group) else rows)
    return found
