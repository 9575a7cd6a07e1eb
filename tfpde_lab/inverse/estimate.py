"""The record of a fit that intervals, warnings, the budget and pictures are all made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from .clock import TIME_ZERO, doubtful
from .likelihood import climb
from .misfit import Misfit
from .noise import Noise
from .projection import VariableProjection
from .search import Search, jacobian
from .uncertainty import Mixture, Sandwich, Spread, serial_correlation
from .unknowns import Unknowns, member

# Below this relative error, a parameter's sign is certain and its interval is that of a logarithm.
SURE_OF_SIGN = 0.25
# A fit that leaves more than this share of the data's variance is a poor one.
POOR_FIT = 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a search ended. Whatever needs further solves is computed when first asked for.

    `rest` holds the values that were not fitted, and `noise` is None for independent noise.
    `disputed` holds likelier values under that noise, if they were set aside.
    """

    misfit: Misfit
    unknowns: Unknowns
    rest: Mapping[str, float]
    search: Search
    noise: Noise | None = None
    disputed: Array | None = None

    @property
    def best(self) -> Array:
        return self.search.values

    @property
    def values(self) -> dict[str, float]:
        """Every parameter, fitted or not."""
        return {**self.rest, **self.unknowns.named(self.best)}

    def time_zero(self, k: int) -> float:
        """When the experiment of series k began."""
        return self.values[self.misfit.name_in(k, TIME_ZERO)] if self.misfit.timed else 0.0

    def residual_at(self, fitted: Array) -> Array:
        return self.misfit.residual({**self.rest, **self.unknowns.named(fitted)})

    @cached_property
    def _solved(self) -> tuple[Array, list[str]]:
        self.misfit.forget()
        return self.residual_at(self.best), list(self.misfit.remarks)

    @property
    def residual(self) -> Array:
        """Fitted minus measured, weighted."""
        return self._solved[0]

    @property
    def residuals_by_series(self) -> list[Array]:
        """Measured minus fitted, in the data's units."""
        return self.misfit.split(-self.residual / self.misfit.weights)

    @property
    def means(self) -> dict[str, float]:
        """The mean of each parameter that was fitted to each series separately."""
        return {name: self.mean(name) for name in self.replicates}

    @property
    def common_values(self) -> dict[str, float]:
        """The fitted values, with the replicates' mean in place of each series' own."""
        separate = {j for own in self.replicates.values() for j in own}
        fitted = enumerate(self.unknowns.names)
        return {name: self.values[name] for j, name in fitted if j not in separate} | self.means

    @property
    def remarks(self) -> list[str]:
        """The model's warnings at the fitted values."""
        return self._solved[1]

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.residual / self.misfit.weights) ** 2)))

    @cached_property
    def jacobian(self) -> Array:
        """The residual's derivatives by the values, shape (n, p)."""
        r, signal = self.residual, self.misfit.signal
        columns = jacobian(self.residual_at, self.unknowns, self.best, r, signal, order=2)
        self.misfit.forget()
        for k, rows in enumerate(self.misfit.split(columns)):
            if self.misfit.name_in(k, TIME_ZERO) in self.misfit.clocks:
                rows[doubtful(self.misfit.series[k].t, self.time_zero(k))] = 0
        return columns / self.unknowns.unit(self.best)

    @cached_property
    def sandwich(self) -> Sandwich:
        weighted = all(one.sigma is not None for one in self.misfit.series)
        return Sandwich(self.jacobian, self.residual, weighted)

    @cached_property
    def mixture(self) -> Mixture:
        """The spread under the fit's noise or, for independent noise, under "auto"."""
        pinned = np.logical_or(*self.unknowns.on_bounds(self.best))
        return Mixture(self.jacobian, self.residual, self.noise or self.noises("auto"), pinned)

    @property
    def spread(self) -> Spread:
        # With no measurement to spare there are no residuals to weigh the noise models by.
        return self.mixture if self.noise is not None and self.mixture.dof else self.sandwich

    @cached_property
    def serial_correlation(self) -> dict[str, float]:
        return serial_correlation(self.misfit.series, self.misfit.split(self.residual))

    def untrained(self, fitted: Array | None = None) -> dict[str, tuple[float, float]]:
        """A reduced model's training range for each value, or other `fitted` one, outside it."""
        misfit = self.misfit
        found: dict[str, tuple[float, float]] = {}
        values = self.values | self.unknowns.named(self.best if fitted is None else fitted)
        for own in misfit.arguments if hasattr(misfit.model, "scope") else ():
            outside = misfit.model.scope.outside({name: values[own[name]] for name in own})
            found |= {own[name]: ends for name, ends in outside.items()}
        return found

    def predict(
        self, probes: Sequence[Observations], band: bool
    ) -> tuple[list[Array], list[Array]]:
        """The fitted signal at a probe of each series, and the half width of its 95 % band.

        The probes' values are zero, and they have no sigma.
        """
        misfit = self.misfit.like(self.misfit.model, probes)

        def signal(fitted: Array) -> Array:
            return misfit.residual({**self.rest, **self.unknowns.named(fitted)})

        curve = signal(self.best)
        if not (band and self.spread.dof):
            return misfit.split(curve), misfit.split(0 * curve)
        slopes = jacobian(signal, self.unknowns, self.best, curve, 0.0)
        slopes /= self.unknowns.unit(self.best)
        return misfit.split(curve), misfit.split(self.spread.band(slopes, 0.95))

    def noises(self, name: str) -> Noise:
        """The family of noise models of this name, for these data."""
        signal = self.residual + self.misfit.weights * self.misfit.data
        return Noise(self.misfit.series, signal, self.residual, name == "cumulative")

    @property
    def _abandoned(self) -> float:
        """The sum of squares past which other values no longer follow the data as these do."""
        squares = float(self.residual @ self.residual)
        return squares + max(POOR_FIT * self.misfit.variation, squares)

    def under(self, noise: Noise) -> Estimate:
        """The likeliest values near these, under a family of noise models."""
        signal, limit = self.misfit.signal, self._abandoned
        search = climb(self.residual_at, self.unknowns, self.search, noise, signal, limit)
        return replace(self, search=search, noise=noise)

    def allowing_for(self, name: str) -> Estimate:
        """The likeliest values under the noise of this name, unless they abandon the data.

        Strongly correlated noise rewards a curve for following the data's wiggles and not their
        level. With a wrong model that can lead far away, to a narrow interval about nothing. The
        least-squares values then stand, with intervals that reach to the likelier ones.
        """
        if name == "independent":
            return self
        likeliest = self.under(self.noises(name))
        if likeliest.residual @ likeliest.residual > self._abandoned:
            return replace(self, noise=likeliest.noise, disputed=likeliest.best)
        return likeliest

    def holding(self, name: str, value: float, start: Array) -> Estimate:
        """The best values of the other parameters, sought from `start`, with `name` at `value`."""
        unknowns = self.unknowns.without(name).starting_at(start)
        rest = {**self.values, name: value}
        projection = VariableProjection(self.misfit, unknowns, rest)
        search = projection.across_readings(projection.minimise())
        held = Estimate(self.misfit, unknowns, rest, search)
        if self.noise is None or self.disputed is not None:
            return replace(held, noise=self.noise)
        both = np.column_stack([held.residual, held.residual_at(start)])
        if self.noise.deviance(self.noise.squares(both))[0].argmin():
            held = replace(held, search=Search(start, passes=search.passes[:1]))
        return held.under(self.noise)

    def interval(self, j: int, level: float) -> tuple[float, float]:
        unknowns, value, reach = self.unknowns, self.best[j], self.spread.reach(j, level)
        ends = value + reach
        if self.noise is not None and unknowns.logarithmic[j] and value:
            scaled = value * np.exp(np.clip(reach / value, -3, 3))
            sure = self.spread.stderr[j] < SURE_OF_SIGN * abs(value)
            ends = scaled if sure else np.sort([*ends, *scaled])[[0, -1]]
        if self.disputed is not None:
            even = self.sandwich.quantile(level) * self.spread.stderr[j]
            ends = np.sort([*ends, self.disputed[j], value - even, value + even])[[0, -1]]
        low, high = np.clip(ends, unknowns.low[j], unknowns.high[j])
        return float(low), float(high)

    @property
    def replicates(self) -> dict[str, list[int]]:
        """For each parameter that was fitted to each of several series, where its values are."""
        names, count = self.unknowns.names, len(self.misfit.series)
        return {
            name: [names.index(member(name, k)) for k in range(count)]
            for name in self.misfit.separate
            if member(name, 0) in names
        }

    def mean(self, name: str) -> float:
        """The mean over the replicates: geometric for a logarithmic parameter of one sign."""
        values = self.best[self.replicates[name]]
        if self._geometric(name):
            return float(np.sign(values[0]) * np.exp(np.log(np.abs(values)).mean()))
        return float(values.mean())

    def _geometric(self, name: str) -> bool:
        own = self.replicates[name]
        signs = np.sign(self.best[own])
        sure = self.spread.stderr[own] < np.abs(self.best[own])
        return bool(np.all(self.unknowns.logarithmic[own] & sure & (signs == signs[0])))

    def mean_error(self, name: str, level: float) -> tuple[float, tuple[float, float]]:
        """The standard error and the interval of `mean`, as an estimate for further replicates.

        The scatter between the replicates holds their own noise too. It cannot show the error
        that they have in common, through β for one, which is therefore added.
        """
        from scipy.special import stdtrit

        own, spread, mean = self.replicates[name], self.spread, self.mean(name)
        count, geometric, values = len(own), self._geometric(name), self.best[own]
        units = values if geometric else np.ones(count)
        covariance = spread.covariance[np.ix_(own, own)] / np.outer(units, units)
        common, scatter = covariance.mean(), 0.0
        if count > 1:
            scatter = np.var(np.log(np.abs(values)) if geometric else values, ddof=1) / count
            common -= min(scatter, (np.trace(covariance) / count - common) / (count - 1))
        if not np.isfinite(spread.stderr[own]).all():
            common = np.inf
        # Each part has its own degrees of freedom, as in Banerjee's interval for two means.
        quantiles = stdtrit([max(count - 1, 1), max(spread.dof, 1)], (1 + level) / 2)
        reach = np.sqrt(quantiles**2 @ [scatter, common]) * np.array([-1, 1])
        ends = np.sort(mean * np.exp(reach) if geometric else mean + reach)
        low, high = np.clip(ends, self.unknowns.low[own].min(), self.unknowns.high[own].max())
        stderr = np.sqrt(scatter + common) * (abs(mean) if geometric else 1)
        return float(stderr), (float(low), float(high))
