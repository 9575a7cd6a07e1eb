"""Standard errors from the residuals, and how far their assumptions hold."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from . import spectra
from .noise import INDEPENDENT, Noise

# The Jacobian is a finite difference: below this, a singular value is the differences' own error.
RANK_TOLERANCE = 1e-6
# The degrees of freedom of a stated sigma, which is taken as exact.
MANY = 1e9
# Enough to find a band to a percent, where the widest noise model's is a hundred times as wide.
BISECTIONS = 13


class Spread(ABC):
    """How far a fit's values may be off, to first order, under some account of the noise.

    Parameters
    ----------
    jacobian : ndarray, shape (n, p)
    residual : ndarray, shape (n,)
    """

    covariance: Array
    stderr: Array

    def __init__(self, jacobian: Array, residual: Array) -> None:
        self.norms = np.linalg.norm(jacobian, axis=0)
        self.inert = self.norms == 0
        self.norms[self.inert] = 1
        left, gains, right = np.linalg.svd(jacobian / self.norms, full_matrices=False)
        seen = gains > RANK_TOLERANCE
        self.undetermined = np.linalg.norm(right[~seen], axis=0) > 1e-3
        self.dof = residual.size - int(seen.sum())
        # The changes in the signal that the parameters can make, orthonormal, shape (n, rank),
        # and the change in the parameters that makes each, shape (p, rank).
        self.directions = left[:, seen]
        self.moves = right[seen].T / gains[seen] / self.norms[:, None]
        self.squares = float(residual @ residual)

    @abstractmethod
    def reach(self, j: int, level: float) -> Array:
        """From parameter j to the two ends of its interval."""

    @abstractmethod
    def shift(self, change: Array) -> Array:
        """How far the values would move if the weighted data changed by this much."""

    @abstractmethod
    def band(self, slopes: Array, level: float) -> Array:
        """The half width of the interval of each quantity with these slopes, shape (k, p)."""

    def correlation(self) -> Array:
        """Shape (p, p); NaN for a parameter that the data do not determine."""
        # An exact fit has no scatter, but its parameters are as entangled as in any other.
        exact = not np.diag(self.covariance).any()
        matrix = self.moves @ self.moves.T if exact else self.covariance
        spread = np.sqrt(np.diag(matrix))
        spread[self.undetermined | (spread == 0)] = np.nan
        return np.clip(matrix / np.outer(spread, spread), -1, 1)


class Sandwich(Spread):
    """The spread under independent noise.

    The covariance is the HC3 sandwich J⁺ diag(rᵢ² / (1 − hᵢ)²) J⁺ᵀ, with hᵢ the leverages
    (MacKinnon and White, 1985). Unlike s²(JᵀJ)⁻¹ it holds when the noise varies between
    measurements in a way that the weights do not describe. `weighted` says whether the residuals
    are in units of a stated sigma.
    """

    def __init__(self, jacobian: Array, residual: Array, weighted: bool) -> None:
        super().__init__(jacobian, residual)
        # J⁺, shape (p, n): the change in each parameter for a change in each residual.
        self.response = self.moves @ self.directions.T
        self.pooled = self.squares / self.dof if self.dof else 1.0
        free = 1 - np.sum(self.directions**2, axis=1)
        # A measurement that the fit passes through by construction says nothing of its own noise.
        variances = np.where(free > 1e-6, (residual / np.maximum(free, 1e-6)) ** 2, self.pooled)
        self.covariance = (self.response * variances) @ self.response.T
        self.leverage, self.variances = 1 - free, variances
        self.stderr = np.sqrt(np.diag(self.covariance))
        self.stderr[self.undetermined | (self.dof == 0 and not weighted)] = np.inf

    def dominant(self) -> int | None:
        """The one measurement, if any, that both steers the fit and makes most of its variance."""
        i = int(self.leverage.argmax())
        share = self.response[:, i] ** 2 * self.variances[i]
        outlying = self.variances[i] > 100 * self.pooled and self.leverage[i] > 0.5
        return i if outlying and (share > 0.9 * self.stderr**2).any() else None

    def inflation(self) -> float:
        """The mean factor by which uneven noise raises the variances, or 1 if within chance."""
        rank = max(self.directions.shape[1], 1)
        factor = self.leverage * (1 - self.leverage) @ self.variances / (rank * self.pooled)
        chance = np.sqrt(2 * self.leverage @ self.leverage) / rank
        return float(factor) if factor > 1 + 2 * chance else 1.0

    def quantile(self, level: float) -> float:
        """How many standard errors either side make an interval of this level."""
        from scipy.special import stdtrit

        return float(stdtrit(self.dof or MANY, (1 + level) / 2))

    def reach(self, j: int, level: float) -> Array:
        return self.quantile(level) * self.stderr[j] * np.array([-1, 1])

    def shift(self, change: Array) -> Array:
        return self.response @ change

    def band(self, slopes: Array, level: float) -> Array:
        return self.quantile(level) * np.sqrt(np.abs(np.sum(slopes @ self.covariance * slopes, 1)))

    def variance(self, j: int) -> float:
        """The rise in ‖r‖² when parameter j moves by one standard error and the rest follow."""
        if not np.isfinite(self.stderr[j]):
            return self.pooled if self.dof else np.inf
        return float(self.stderr[j] ** 2 / (self.response[j] @ self.response[j]))


class Mixture(Spread):
    """The spread under a family of noise models, each counted by how well it explains the data.

    Each model has its generalised least-squares answer, with Student's t about it, and the weight
    prior · |C|^−½ · |JᵀC⁻¹J|^−½ · RSS^−(n−p)/2. The determinant allows for the part of the noise
    that the fit has absorbed. `pinned` marks the parameters that sit on a bound.
    """

    def __init__(self, jacobian: Array, residual: Array, noise: Noise, pinned: Array) -> None:
        super().__init__(jacobian, residual)
        self.noise = noise
        grams = noise.grams(np.column_stack([self.directions, residual]))
        normal, slopes, squares = grams[:, :-1, :-1], grams[:, :-1, -1:], grams[:, -1, -1]
        self._inverses = np.linalg.inv(normal)

        # Steps are confined to the directions that leave the pinned parameters where they are.
        held = (self.moves * self.norms[:, None])[pinned & ~self.undetermined]
        free = np.linalg.svd(held)[2][len(held) :].T if held.size else np.eye(normal.shape[1])
        steps = -free @ np.linalg.solve(free.T @ normal @ free, free.T @ slopes)
        self.least = np.maximum(squares + (slopes * steps).sum(axis=(1, 2)), 1e-300)
        self.centres = steps[..., 0] @ self.moves.T

        dof = self.dof or 1
        logs = noise.log_weights - np.linalg.slogdet(normal)[1] / 2 - dof / 2 * np.log(self.least)
        self.shares = np.exp(logs - logs.max())
        self.shares /= self.shares.sum()
        #: The probability that the noise is not independent.
        self.dependence = float(self.shares[~np.isin(noise.kinds, INDEPENDENT)].sum())
        covariances = self.moves @ self._inverses @ self.moves.T * (self.least / dof)[:, None, None]
        self._covariances = covariances
        self._scales = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        self.covariance = np.tensordot(self.shares, covariances, 1)
        self.covariance += (self.centres.T * self.shares) @ self.centres
        self.stderr = np.sqrt(np.diag(self.covariance))
        self.stderr[self.undetermined | (self.dof == 0)] = np.inf

    def reach(self, j: int, level: float) -> Array:
        from scipy.optimize import brentq
        from scipy.special import stdtr, stdtrit

        if not 1e-140 < self.stderr[j] < np.inf:
            return self.stderr[j] * np.array([-1, 1])
        counted = self.shares > 1e-6 * (1 - level)
        shares, scales, tail = self.shares[counted], self._scales[counted, j], (1 - level) / 2

        def end(centres: Array) -> float:
            def excess(x: float) -> float:
                return float(shares @ stdtr(self.dof, (centres - x) / scales)) - tail

            far = np.max(centres - 2 * scales * stdtrit(self.dof, tail))
            return brentq(excess, 0, far, xtol=1e-6 * self.stderr[j]) if excess(0) > 0 else 0.0

        return np.array([-end(-self.centres[counted, j]), end(self.centres[counted, j])])

    def shift(self, change: Array) -> Array:
        slopes = self.noise.grams(np.column_stack([self.directions, change]))[:, :-1, -1:]
        return self.moves @ (self.shares @ (self._inverses @ slopes)[..., 0])

    def band(self, slopes: Array, level: float) -> Array:
        from scipy.special import stdtr, stdtrit

        # A multiple of the standard deviation would be ruled by rare models that are very wide.
        counted = self.shares > 1e-3 * (1 - level)
        shares, centres = self.shares[counted], self.centres[counted] @ slopes.T
        scales = np.sqrt(np.abs(np.sum(slopes @ self._covariances[counted] * slopes, 2))) + 1e-300
        half = step = np.max(abs(centres) + scales * stdtrit(self.dof, (1 + level) / 2), axis=0) / 2
        for _ in range(BISECTIONS):
            tails = sum(stdtr(self.dof, (side * centres - half) / scales) for side in (-1, 1))
            step = step / 2
            half = half + np.where(shares @ tails > 1 - level, step, -step)
        return half

    def tail(self, j: int, distance: float, held: Mixture) -> float:
        """The chance that parameter j lies further than `distance`, given the fit `held` there."""
        from scipy.special import stdtr

        dof = self.dof or 1
        scores = np.sqrt(dof * np.maximum(held.least / self.least - 1, 0))
        sides = np.sign(distance) * np.sign(distance - self.centres[:, j])
        return float(self.shares @ stdtr(dof, -sides * scores))


def serial_correlation(
    series: Sequence[Observations], residuals: Sequence[Array]
) -> dict[str, float]:
    """By axis, the largest correlation between neighbouring residuals, if chance cannot explain it.

    Neighbours are taken in time at each sensor and along each axis at each time, in each series
    alone and in all of them together.
    """
    pairs: dict[str, list[Array]] = {}
    for one, r in zip(series, residuals, strict=True):
        # What is left after fitting noise-free data is rounding or the stopping rule.
        misses = r if one.sigma is None else r * one.sigma
        if np.sqrt(np.mean(misses**2)) > 1e-5 * (one.values.std() or abs(one.values[0])):
            for axis, indices in _neighbours(one).items():
                pairs.setdefault(axis, []).append(r[indices] / np.sqrt(np.mean(r**2)))
    largest: dict[str, float] = {}
    for axis, found in pairs.items():
        for first, second in (*found, np.hstack(found)):
            products = first * second
            # Judged by its own scatter, the sum is standard normal however the noise varies.
            if products.sum() > 2.75 * np.linalg.norm(products):
                size = np.linalg.norm(first) * np.linalg.norm(second)
                largest[axis] = max(largest.get(axis, 0.0), float(products.sum() / size))
    return {axis: min(value, 0.999) for axis, value in largest.items() if value > 0.2}


def widening(correlation: float) -> float:
    """The factor by which first-order autoregressive noise widens the interval of a mean."""
    return float(np.sqrt((1 + correlation) / (1 - correlation)))


def _neighbours(series: Observations) -> dict[str, np.ndarray]:
    """For each coordinate, the pairs of measurements that are adjacent along it, shape (2, m)."""
    coordinates = {**spectra.coordinates(series), "t": series.t}
    found = {}
    for axis, along in coordinates.items():
        others = [a for name, a in coordinates.items() if name != axis]
        order = np.lexsort([along, *others])
        in_line = np.ones(order.size - 1, dtype=bool)
        for a in others:
            in_line &= np.diff(a[order]) == 0
        if 2 * in_line.sum() >= order.size - 1:
            found[axis] = np.array([order[:-1], order[1:]])[:, in_line]
    if not found:
        # Scattered measurements lie on no lines: pair each with the nearest in space and time.
        from scipy.spatial import KDTree

        points = np.column_stack([a / (np.ptp(a) or 1) for a in coordinates.values()])
        nearest = np.sort(KDTree(points).query(points, k=2)[1], axis=1)
        found["nearest"] = np.unique(nearest, axis=0).T
    return found
