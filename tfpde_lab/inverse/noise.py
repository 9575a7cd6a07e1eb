"""A family of noise models, and the likelihood that searches, intervals and rankings share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..models.observations import Observations
from ..support.checks import choices
from ..support.types import Array
from . import spectra

NOISES = ("independent", "auto", "cumulative")

# What may be added to white noise, in the words of a summary.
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
INDEPENDENT = (WHITE, UNEVEN, UNEQUAL)
# Their relative priors. Half is on independence, which keeps intervals narrow on clean data.
PRIORS = {
    WHITE: 0.55,
    UNEVEN: 0.10,
    UNEQUAL: 0.05,
    NEIGHBOURS: 0.015,
    IN_TIME: 0.025,
    WALK: 0.15,
    DRIFT: 0.10,
    WAVE: 0.14,
    IN_SPACE: 0.03,
    IN_BOTH: 0.05,
}
# Within a kind, the prior grows with the amplitude up to this one. Clean data rule out a strong
# part at no cost, whereas a faint one survives in them and widens every interval.
STRONG = 10.0
# Fewer readings than this can rule out no kind of drift, so its prior shrinks with their number.
# A random walk keeps its prior longer, since a short record is often a running sum.
FEW, FEW_FOR_A_WALK = 30, 15
# A declared running sum leaves this share of their priors to the other kinds.
DOUBT = 0.01
# The standard deviation of the added part, in units of the white noise's.
AMPLITUDES = np.array([0.5, 1, 2, 4, 10, 30, 100])
UNEVEN_AMPLITUDES = np.array([1.5, 4, 12, 40])
# Correlation lengths. Those in time are shares of the record's length.
LENGTHS = 7
WAVE_LENGTHS = (0.3, 1.0, 3.0)
SPACE_LENGTHS = (1.0, 4.0, 16.0, 64.0)
# Beside a correlation in space, only every third length in time is tried.
SPARSE = slice(None, None, 3)
# Kernels in time cost an eigenproblem for each table: past this many, only the order counts.
MAX_TIMED_TABLES = 24


def check_noise(noise: str) -> str:
    if not isinstance(noise, str) or noise not in NOISES:
        raise ValueError(f"Unknown noise {noise!r}. {choices(noise, NOISES)}")
    return noise


@dataclass(frozen=True)
class _Part:
    """Some models on some rows: they are diagonal in `time` × `space`, and white beyond it."""

    time: spectra.Basis
    models: slice
    variances: Array  # Shape (models, bands in time, bands in space).


class Noise:
    """Covariances C = I + a²K of unknown scale, each with a prior, and restarting with each series.

    Parameters
    ----------
    series : list of Observations
    signal, residual : ndarray, shape (n,)
        A first fit and what it leaves, both weighted. They say where uneven noise may be large.
    cumulative : bool
        Whether the data are known to be running sums.

    Attributes
    ----------
    kinds : ndarray of str, shape (m,)
    log_weights : ndarray, shape (m,)
        log(prior · |C|^−½) of each model.
    """

    def __init__(
        self, series: Sequence[Observations], signal: Array, residual: Array, cumulative: bool
    ) -> None:
        self.size = signal.size
        starts = np.cumsum([0, *map(len, series)])
        tables = [
            (rows + start, one.t[rows.reshape(len(rows), -1)[:, 0]])
            for one, start in zip(series, starts, strict=False)
            for rows in spectra.tables(one)
        ]
        models = [(WHITE, 1.0)]
        self._blocks: list[tuple[np.ndarray, spectra.Basis, list[_Part]]] = []

        strength = np.abs(signal) - np.abs(signal).min()
        strength /= strength.max() or 1
        uneven = [(UNEVEN, strength**2), (UNEVEN, (1 - strength) ** 2)]
        if len(series) > 1:
            squares = np.add.reduceat(residual**2, starts[:-1]) / np.diff(starts)
            excess = (squares - squares.min()) / (np.ptp(squares) or 1)
            uneven.append((UNEQUAL, np.repeat(excess, np.diff(starts))))
        parts = []
        for kind, variances in uneven:
            basis = spectra.levels(variances)
            parts.append(
                _part(models, basis, [(kind, basis.eigenvalues[:, None])], UNEVEN_AMPLITUDES)
            )
        self._blocks.append((np.arange(self.size)[:, None], spectra.space((1,)), parts))

        longest = max(len(rows) for rows, _ in tables)
        spatial = any(rows[0].size > 1 for rows, _ in tables)
        # Places in different tables are taken as independent of each other.
        self.covers_space = (
            spatial and sum(r.size for r, _ in tables if r[0].size > 1) > 0.8 * self.size
        )
        span = max(np.ptp(t) for _, t in tables) if len(tables) <= MAX_TIMED_TABLES else 0.0
        # A long record reveals, and is misled by, a drift far below its white noise.
        faint = 0.5 ** np.arange(2, np.log2(np.sqrt(self.size) / 3))
        amplitudes = np.concatenate([faint, AMPLITUDES])
        first = len(models)
        for rows, t in tables:
            del models[first:]  # Every table has the same list of models.
            space = spectra.space(rows.shape[1:])
            shapes = _shapes(t, space, rows.ndim - 1, longest, span, spatial)
            parts = [_part(models, basis, own, amplitudes) for basis, own in shapes]
            self._blocks.append((rows.reshape(len(rows), -1), space, parts))

        self.kinds = np.array([kind for kind, _ in models])
        priors = np.minimum([amplitude for _, amplitude in models], STRONG)
        for kind, prior in PRIORS.items():
            if cumulative:
                prior *= 1 if kind == WALK else DOUBT
            elif kind not in INDEPENDENT:
                prior *= min(self.size / (FEW_FOR_A_WALK if kind == WALK else FEW), 1) ** 2
            own = self.kinds == kind
            priors[own] *= prior / (priors[own].sum() or 1)
        self.log_weights = np.log(priors)
        for _, space, parts in self._blocks:
            for part in parts:
                logs = np.log1p(part.variances) @ space.sizes @ part.time.sizes
                self.log_weights[part.models] -= logs / 2

    def _whitened(self, columns: Array, pool: Callable[[Array], Array]) -> Array:
        """What `pool` sums over the rows of C^−½ · columns, for each model."""
        found = np.repeat(pool(columns[None]), self.kinds.size, axis=0)
        for rows, space, parts in self._blocks:
            table = space.transform(columns[rows.T]).swapaxes(0, 1).reshape(len(rows), -1)
            for part in parts:
                waves = part.time.transform(table).reshape(-1, rows.shape[1], columns.shape[1])
                if len(waves) == part.time.starts.size:
                    pooled = pool(waves[:, :, None])
                else:
                    bands = np.split(waves, part.time.starts[1:])
                    pooled = np.array([pool(band.swapaxes(0, 1)) for band in bands])
                pooled = np.add.reduceat(pooled, space.starts, axis=1)
                explained = part.variances / (1 + part.variances)
                found[part.models] -= np.tensordot(explained, pooled, 2)
        return found

    def grams(self, columns: Array) -> Array:
        """Zᵀ C⁻¹ Z for columns Z of shape (n, c), under each model: shape (m, c, c)."""
        return self._whitened(columns, lambda a: a.swapaxes(-1, -2) @ a)

    def squares(self, residuals: Array) -> Array:
        """rᵀ C⁻¹ r for each column r of shape (n, k), under each model: shape (m, k)."""
        return self._whitened(residuals, lambda a: np.einsum("...ij,...ij->...j", a, a))

    def deviance(self, squares: Array) -> tuple[Array, Array]:
        """−2 log likelihood up to a constant, and each model's share, from `squares` (m, ...)."""
        logs = self.log_weights - self.size / 2 * np.log(np.maximum(squares.T, 1e-300))
        top = logs.max(axis=-1, keepdims=True)
        shares = np.exp(logs - top)
        total = shares.sum(axis=-1, keepdims=True)
        return -2 * (top + np.log(total))[..., 0], (shares / total).T

    def describe(self, shares: Array) -> str:
        """The likeliest kinds of noise in words, with their probabilities."""
        totals = {kind: shares[self.kinds == kind].sum() for kind in PRIORS}
        ranked = sorted(totals, key=totals.__getitem__, reverse=True)
        named = [k for k in ranked[:3] if k == ranked[0] or totals[k] >= 0.1]
        return "; or ".join(f"{kind} ({100 * totals[kind]:.0f} %)" for kind in named)


def _part(
    models: list[tuple[str, float]],
    basis: spectra.Basis,
    shapes: list[tuple[str, Array]],
    amplitudes: Array,
) -> _Part:
    """A model for each shape of spectrum at each amplitude, each added to `models`."""
    first = len(models)
    models += [(kind, amplitude) for kind, _ in shapes for amplitude in amplitudes]
    variances = np.concatenate([amplitudes[:, None, None] ** 2 * shape for _, shape in shapes])
    return _Part(basis, slice(first, len(models)), variances)


def _shapes(
    t: Array, space: spectra.Basis, dimensions: int, longest: int, span: float, spatial: bool
) -> list[tuple[spectra.Basis, list[tuple[str, Array]]]]:
    """The bases in time of one table, each with its spectra of shape (time bands, space bands)."""

    def stationary(basis: spectra.Basis, length: float, power: float = 1) -> Array:
        """Matérn's spectrum of order ½, which is Ornstein-Uhlenbeck noise, at unit variance."""
        spectrum = (1 + length**2 * basis.eigenvalues) ** -power
        return spectrum / np.average(spectrum, weights=basis.sizes)

    cosines, walk = spectra.cosines(t.size), spectra.walk(t.size)
    lengths = np.geomspace(1, 3 * longest, LENGTHS)
    found = [
        (cosines, [(NEIGHBOURS, stationary(cosines, length)) for length in lengths]),
        (walk, [(WALK, 4 * walk.eigenvalues * t.size / longest)]),
    ]
    if span:
        kernels: list[tuple[str, Callable[[Array, Array], Array]]] = [
            (DRIFT, lambda a, b: 4 * a * b),
            *((IN_TIME, _matern(length, 0)) for length in lengths[::2] / longest),
            *((WAVE, _matern(length / np.sqrt(3), 1)) for length in WAVE_LENGTHS),
        ]
        if np.ptp(t):
            bases = spectra.smooth((t - t[0]) / span, [kernel for _, kernel in kernels])
        else:  # Readings at one time show no course in time.
            bases = [spectra.levels(np.zeros(t.size))] * len(kernels)
        found += [(b, [(k, b.eigenvalues)]) for (k, _), b in zip(kernels, bases, strict=True)]

    apart = np.ones(space.sizes.size)
    across = [stationary(space, x, (dimensions + 1) / 2) for x in SPACE_LENGTHS if spatial]
    shapes = []
    for basis, own in found:
        tables = [(kind, np.outer(along, apart)) for kind, along in own]
        tables += [(IN_BOTH, np.outer(along, x)) for _, along in own[SPARSE] for x in across[1::2]]
        if basis is cosines:
            tables += [(IN_SPACE, np.outer(np.ones(basis.sizes.size), x)) for x in across]
        shapes.append((basis, tables))
    return shapes


def _matern(length: float, smoothness: int) -> Callable[[Array, Array], Array]:
    """Matérn's covariance of order ½ or, with `smoothness` 1, of order 3/2."""
    return lambda a, b: (1 + smoothness * abs(a - b) / length) * np.exp(-abs(a - b) / length)
