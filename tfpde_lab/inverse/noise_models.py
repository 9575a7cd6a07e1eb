"""The noise models of ``noise="auto"``: their covariances and their prior probabilities.

Each model is Gaussian: white noise, plus one further part of amplitude a. So the weighted residuals
have the covariance σ²C, with C = I + a²K and σ unknown. For the readings i and j of one sensor, at
the times s and t as shares of the record's length, K is:

    WHITE        0
    UNEVEN       diagonal, and growing or falling with the square of the signal
    UNEQUAL      diagonal, and constant within each series
    NEIGHBOURS   about exp(−|i − j| / ℓ): first-order autoregressive, AR(1)
    IN_TIME      exp(−|s − t| / ℓ): Ornstein-Uhlenbeck
    WALK         in proportion to min(i, j): a random walk
    DRIFT        4 s t: a straight line
    WAVE         (1 + √3 |s − t| / ℓ) exp(−√3 |s − t| / ℓ): Matérn's of order 3/2
    IN_SPACE     Matérn's of order 1/2 between places, and white in time
    IN_BOTH      that between places, times one of the five kinds in time

Each kind is tried at several amplitudes a and lengths ℓ, and restarts with each series. No K is
ever formed: each is given by its eigenvalues in a basis of `spectra.py`. `noise.py` has the
likelihood.
"""

from collections.abc import Sequence
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.types import Array
from . import spectra
from .spectra import Basis, CovarianceFunction


class NoiseKind(Enum):
    """What is added to white noise. The values are the words of a fit's summary."""

    WHITE = "independent and even"
    UNEVEN = "independent, of a size that changes with the signal"
    UNEQUAL = "independent, of another size in each series"
    NEIGHBOURS = "correlated from one reading to the next"
    IN_TIME = "correlated in time"
    WALK = "accumulating, like a random walk"
    DRIFT = "a steady drift"
    WAVE = "a slow wave"
    IN_SPACE = "correlated from place to place"
    IN_BOTH = "correlated in time and from place to place"


INDEPENDENT = (NoiseKind.WHITE, NoiseKind.UNEVEN, NoiseKind.UNEQUAL)
# The relative priors. Half is on independence, which keeps intervals narrow on clean data.
PRIORS = {
    NoiseKind.WHITE: 0.55,
    NoiseKind.UNEVEN: 0.10,
    NoiseKind.UNEQUAL: 0.05,
    NoiseKind.NEIGHBOURS: 0.015,
    NoiseKind.IN_TIME: 0.025,
    NoiseKind.WALK: 0.15,
    NoiseKind.DRIFT: 0.10,
    NoiseKind.WAVE: 0.14,
    NoiseKind.IN_SPACE: 0.03,
    NoiseKind.IN_BOTH: 0.05,
}
# Within a kind, the prior grows with the amplitude up to this one. Clean data rule out a strong
# part at no cost, whereas a faint one survives in them and widens every interval.
STRONG = 10.0
# Fewer readings than this can rule out no kind of drift, so its prior shrinks with their number.
FEW = 30
# A random walk keeps its prior longer, since a short record is often a running sum.
FEW_FOR_A_WALK = 15
# A declared running sum leaves this share of their priors to the other kinds.
DOUBT = 0.01

# The amplitudes a of the correlated kinds, from hardly visible to far above the white noise.
AMPLITUDES = np.array([0.5, 1, 2, 4, 10, 30, 100])
# Those of the uneven kinds.
UNEVEN_AMPLITUDES = np.array([1.5, 4, 12, 40])
# How many lengths NEIGHBOURS has, from one reading to three records. IN_TIME has every second.
LENGTHS = 7
# The lengths of a WAVE, as shares of the record's.
WAVE_LENGTHS = (0.3, 1.0, 3.0)
# The lengths of IN_SPACE, counted in places. IN_BOTH has every second.
SPACE_LENGTHS = (1.0, 4.0, 16.0, 64.0)
# Covariances in time cost an eigenproblem for each table. Past this many, only the order counts.
MAX_TIMED_TABLES = 24


class Spectrum(NamedTuple):
    """The eigenvalues of one K, shape (bands of its `basis` in time, bands in space)."""

    kind: NoiseKind
    basis: Basis
    eigenvalues: Array


class Block(NamedTuple):
    """Measurements that are independent of all others, and their K under some of the models."""

    #: The measurements' row numbers, shape (times, places).
    rows: Array
    in_space: Basis
    spectra: list[Spectrum]
    amplitudes: Array


def priors(kinds: Array, amplitudes: Array, size: int, cumulative: bool) -> Array:
    """Return each model's prior, for `size` measurements that may be known to be running sums."""
    found = np.minimum(amplitudes, STRONG)
    for kind, prior in PRIORS.items():
        is_walk = kind is NoiseKind.WALK
        if cumulative and not is_walk:
            prior *= DOUBT
        if not cumulative and kind not in INDEPENDENT:
            few = FEW_FOR_A_WALK if is_walk else FEW
            prior *= min(size / few, 1) ** 2
        own = kinds == kind
        found[own] *= prior / (found[own].sum() or 1)
    return found


def uneven_block(signal: Array, residuals: Sequence[Array]) -> Block:
    """Return the models of independent noise, from a first fit and each series' residuals."""
    strength = _from_zero_to_one(np.abs(signal))
    diagonals = [(NoiseKind.UNEVEN, strength**2), (NoiseKind.UNEVEN, (1 - strength) ** 2)]
    if len(residuals) > 1:
        mean_squares = np.concatenate([np.full(r.size, np.mean(r**2)) for r in residuals])
        diagonals.append((NoiseKind.UNEQUAL, _from_zero_to_one(mean_squares)))
    found = []
    for kind, diagonal in diagonals:
        basis = spectra.sorted_by_variance(diagonal)
        found.append(Spectrum(kind, basis, basis.eigenvalues[:, None]))
    rows = np.arange(signal.size)[:, None]
    return Block(rows, spectra.cosines_in_space((1,)), found, UNEVEN_AMPLITUDES)


def _from_zero_to_one(numbers: Array) -> Array:
    return (numbers - numbers.min()) / (np.ptp(numbers) or 1)


def correlated_blocks(tables: Sequence[Array], t: Array) -> list[Block]:
    """Return the models of correlated noise: the same list of them for each table.

    The `tables` hold row numbers, in the shape (times, *places), and `t` has each row's time.
    """
    flat_tables = [table.reshape(len(table), -1) for table in tables]
    times = [t[rows[:, 0]] for rows in flat_tables]
    longest = max(map(len, tables))
    span = max(map(np.ptp, times)) if len(tables) <= MAX_TIMED_TABLES else 0.0
    has_places = any(rows.shape[1] > 1 for rows in flat_tables)
    # A long record reveals, and is misled by, a drift far below its white noise: down to 3 / √n.
    faint = 0.5 ** np.arange(2, np.log2(np.sqrt(t.size) / 3))
    amplitudes = np.concatenate([faint, AMPLITUDES])

    blocks = []
    for table, rows, own_times in zip(tables, flat_tables, times, strict=True):
        in_space = spectra.cosines_in_space(table.shape[1:])
        autoregressive, others = _spectra_in_time(own_times, longest, span)
        white_in_space = np.ones(in_space.sizes.size)
        found = [_product(one.kind, one, white_in_space) for one in autoregressive + others]
        if has_places:
            # Matérn's spectrum of order 1/2 in d dimensions falls with the power (d + 1) / 2.
            across = [_matern_spectrum(in_space, x, table.ndim / 2) for x in SPACE_LENGTHS]
            found += _spectra_in_space(across, autoregressive, others)
        blocks.append(Block(rows, in_space, found, amplitudes))
    return blocks


def _spectra_in_time(t: Array, longest: int, span: float) -> tuple[list[Spectrum], list[Spectrum]]:
    """One sensor's spectra at the times t: the autoregressive ones, and the others.

    The `longest` table has so many times, and `span` is the longest duration, or 0 to ignore time.
    """
    lengths = np.geomspace(1, 3 * longest, LENGTHS)
    cosines = spectra.cosines(t.size)
    autoregressive = [
        Spectrum(NoiseKind.NEIGHBOURS, cosines, _matern_spectrum(cosines, length, 1))
        for length in lengths
    ]
    walk = spectra.random_walk(t.size)
    others = [Spectrum(NoiseKind.WALK, walk, 4 * walk.eigenvalues * t.size / longest)]
    if span:
        functions: list[tuple[NoiseKind, CovarianceFunction]] = [(NoiseKind.DRIFT, _drift)]
        for length in lengths[::2] / longest:
            functions.append((NoiseKind.IN_TIME, partial(_ornstein_uhlenbeck, length)))
        for length in WAVE_LENGTHS:
            functions.append((NoiseKind.WAVE, partial(_matern_three_halves, length)))
        kinds, covariances = zip(*functions, strict=True)
        bases = spectra.eigenvectors((t - t[0]) / span, covariances)
        for kind, basis in zip(kinds, bases, strict=True):
            others.append(Spectrum(kind, basis, basis.eigenvalues))
    return autoregressive, others


def _spectra_in_space(
    across: list[Array], autoregressive: list[Spectrum], others: list[Spectrum]
) -> list[Spectrum]:
    """The kinds that are correlated from place to place, with each spectrum `across` places."""
    # Beside a correlation in space, only every third autoregressive length is tried.
    in_both = [
        _product(NoiseKind.IN_BOTH, in_time, in_space)
        for in_time in autoregressive[::3] + others
        for in_space in across[1::2]
    ]
    cosines = autoregressive[0].basis
    white_in_time = Spectrum(NoiseKind.WHITE, cosines, np.ones(cosines.sizes.size))
    return in_both + [_product(NoiseKind.IN_SPACE, white_in_time, in_space) for in_space in across]


def _product(kind: NoiseKind, in_time: Spectrum, in_space: Array) -> Spectrum:
    """The spectrum of the Kronecker product of a covariance in time and one in space."""
    return Spectrum(kind, in_time.basis, np.outer(in_time.eigenvalues, in_space))


def _matern_spectrum(cosines: Basis, length: float, power: float) -> Array:
    """(1 + ℓ²ω²)^−power at unit variance. Along one axis, the power 1 gives AR(1) noise."""
    spectrum = (1 + length**2 * cosines.eigenvalues) ** -power
    return spectrum / np.average(spectrum, weights=cosines.sizes)


def _drift(s: Array, t: Array) -> Array:
    return 4 * s * t


def _ornstein_uhlenbeck(length: float, s: Array, t: Array) -> Array:
    return np.exp(-abs(s - t) / length)


def _matern_three_halves(length: float, s: Array, t: Array) -> Array:
    distance = np.sqrt(3) * abs(s - t) / length
    return (1 + distance) * np.exp(-distance)
