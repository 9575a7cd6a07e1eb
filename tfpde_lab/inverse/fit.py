"""The result of a fit."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.checks import count, real
from ..support.summary import Summarised, printable
from ..support.types import Array
from .diagnose import FitWarning, diagnose
from .estimate import Estimate
from .noise import check_noise
from .profile import classical_fit, compare_classical, profile_end
from .ranking import rank_estimates
from .search import UNSOLVABLE

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(Summarised):
    """What `identify` found. Whatever needs further solves is computed when first asked for.

    Attributes
    ----------
    values : dict
        The best value of each fitted parameter. One that is separate for each series has
        ``"D[0]"``, ``"D[1]"`` and so on, and their mean as ``"D"``.
    converged : bool
    iterations : int
        The passes of the search, including the last, which stops.
    solves : int
        The model solves that the search took.
    history : list of dict
        For each pass: the value of each parameter, the ``"objective"`` ½‖r‖², the length of the
        ``"step"`` (relative, for parameters other than β) and the damping ``"alpha"`` (None for
        ``"trf"``). If a parameter has one of these three names, the other key gains a trailing _.
    """

    def __init__(self, estimate: Estimate, method: str) -> None:
        self._estimate, self._method = estimate, method
        unknowns, search = estimate.unknowns, estimate.search
        self.converged = search.failure is None
        self.iterations = len(search.passes)
        self.solves = estimate.misfit.solves
        self.values = unknowns.named(search.values)
        self.values |= {name: estimate.mean(name) for name in estimate.replicates}
        keys = [key + "_" * (key in self.values) for key in ("objective", "step", "alpha")]
        self.history: list[dict[str, Any]] = [
            unknowns.named(values) | dict(zip(keys, record, strict=True))
            for values, *record in search.passes
        ]
        estimate.misfit.forget()

    @property
    def residuals(self) -> list[Array]:
        """Measured minus fitted, in the data's units: one array for each series."""
        misfit = self._estimate.misfit
        return misfit.split(-self._estimate.residual / misfit.weights)

    @property
    def rmse(self) -> float:
        """The root mean square of the residuals, in the data's units and without weights."""
        return self._estimate.rmse

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each value, from the residuals, under the fit's noise model.

        It is infinite where the data cannot determine a parameter, and `warnings` says why.
        """
        fit = self._estimate
        means = {name: fit.mean_error(name, 0.95)[0] for name in fit.replicates}
        return fit.unknowns.named(fit.spread.stderr) | means

    @property
    def noise(self) -> str:
        """The noise that the error bars allow for, in words."""
        fit = self._estimate
        if fit.noise is None:
            return "taken as independent"
        return fit.noise.describe(fit.mixture.shares)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations between the fitted parameters; NaN for one that is undetermined."""
        import pandas as pd

        names = list(self._estimate.unknowns.names)
        return pd.DataFrame(self._estimate.spread.correlation(), index=names, columns=names)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the values or their intervals, in plain sentences."""
        return [warning.text for warning in self._warnings]

    @cached_property
    def _warnings(self) -> list[FitWarning]:
        return [one._replace(text=printable(one.text)) for one in diagnose(self._estimate)]

    def interval(
        self, name: str, level: float = 0.95, *, profile: bool = False
    ) -> tuple[float, float]:
        """A confidence interval ``(low, high)`` for one parameter, within its bounds.

        Parameters
        ----------
        name : str
        level : float
            The share of repeated experiments in which such an interval holds the truth.
        profile : bool
            By default the interval is that of the model linearised about the fit. If True,
            it is found by refitting the other parameters with this one held, which follows a
            lopsided misfit and costs about ten fits.
        """
        if name not in self.values:
            fitted = ", ".join(self.values)
            raise ValueError(f"name must be a fitted parameter ({fitted}), not {name!r}.")
        if not 0 < real("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        fit = self._estimate
        if name in fit.replicates:
            return fit.mean_error(name, level)[1]
        j = fit.unknowns.names.index(name)
        if profile:
            return profile_end(fit, j, level, -1), profile_end(fit, j, level, 1)
        return fit.interval(j, level)

    def compare_classical(self) -> Comparison:
        """Is it fractional at all? Refit with β = 1 and test the difference.

        Returns
        -------
        Comparison
            With the two fits `fractional` and `classical`, a `p_value` and a `verdict` in words.
        """
        classical, p_value, verdict = compare_classical(self._estimate)
        return Comparison(self, Fit(classical, "trf"), p_value, printable(verdict))

    def error_budget(self) -> pd.DataFrame:
        """How far noise, time step, grid and reduction each move each parameter.

        The model is solved again with more steps, on another grid and without reduction, and
        each change in the signal is turned into the shift that it would cause in the fit.

        Returns
        -------
        DataFrame
            A row for each parameter. ``"noise"`` is its standard error; ``"time step"``,
            ``"grid"`` and ``"reduction"`` are the sizes of the biases; ``"refine"`` names the
            largest of the four and says what to do about it.
        """
        return self._budget.copy()

    @cached_property
    def _budget(self) -> pd.DataFrame:
        from .budget import error_budget

        return error_budget(self._estimate)

    def plot(
        self,
        ax: Any = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        rivals: Mapping[str, Fit] | None = None,
    ) -> Axes:
        """Draw the data, the fit with its 95 % band, rival fits and the residuals.

        Parameters
        ----------
        ax : pair of Axes, optional
            Where to draw the fit and the residuals. By default a new figure is made.
        xlabel, ylabel : str, optional
            By default, the names of the pandas columns that the observations were made from.
        rivals : dict, optional
            Other fits to the same data, by name. By default the fit with β = 1, if β was fitted.

        Returns
        -------
        Axes
            The panel with the data and the fit.
        """
        from ..views.fit import plot_fit

        others = _estimates("rivals", {} if rivals is None else rivals, 0)
        if rivals is None and self.values.get("beta", 1) != 1:
            with contextlib.suppress(*UNSOLVABLE):
                others = {"β = 1": classical_fit(self._estimate)}
        return plot_fit(self._estimate, others, ax, xlabel, ylabel)

    def posterior(self, draws: int = 4000, seed: int | None = None) -> pd.DataFrame:
        """Draws from the posterior under the fit's noise model, by emcee.

        The prior is flat within the bounds. It takes some 20,000 solves, in batches, so use a
        reduced model where a solve is slow. A chain that has not converged draws a warning.

        Parameters
        ----------
        draws : int
        seed : int, optional

        Returns
        -------
        DataFrame
            A column for each fitted name. Its ``attrs`` hold ``"converged"`` and the number of
            ``"effective_draws"``.
        """
        from .posterior import sample

        return sample(self._estimate, count("draws", draws), seed)

    def plot_posterior(self, draws: pd.DataFrame) -> Figure:
        """A corner plot of the draws from `posterior`, or of some of their columns."""
        from ..views.fit import plot_corner

        return plot_corner(draws, self.values)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: its value, stderr, and the low and high of its interval."""
        import pandas as pd

        rows = [(v, self.stderr[k], *self.interval(k, level)) for k, v in self.values.items()]
        index = pd.Index(list(self.values), name="parameter")
        return pd.DataFrame(rows, index=index, columns=["value", "stderr", "low", "high"])

    def to_json(self, path: str | Path | None = None) -> str:
        """The fit as JSON text, also written to `path` if given. What is not finite is null."""
        fit = self._estimate
        misfit, model, names = fit.misfit, fit.misfit.model, fit.unknowns.names
        matrix, grid = fit.spread.correlation(), model.problem.grid
        report = {
            "values": self.values,
            "stderr": self.stderr,
            "interval_95": {name: self.interval(name) for name in self.values},
            "correlation": dict(zip(names, map(fit.unknowns.named, matrix), strict=True)),
            "fixed": {k: v for k, v in fit.values.items() if k not in names},
            "rmse": self.rmse,
            "noise": self.noise,
            "converged": self.converged,
            "iterations": self.iterations,
            "method": self._method,
            "warnings": self.warnings,
            "observations": [
                {"name": label, "kind": one.kind, "count": len(one), "dropped": one.dropped}
                for label, one in zip(misfit.labels, misfit.series, strict=True)
            ],
            "model": {
                "nodes": [model.problem.size] if grid is None else grid.shape,
                "geometry": None if grid is None else grid.geometry,
                **{k: getattr(model, k) for k in ("scheme", "t_final", "steps", "grading")},
                **{k: getattr(model, k) for k in ("r", "s") if hasattr(model, k)},
            },
        }
        finite = json.loads(json.dumps(report, default=float), parse_constant=lambda _: None)
        text = json.dumps(finite, indent=2, ensure_ascii=False)
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        # JSON's escapes mean the same, and reach a console that has no Greek.
        return text if printable(text) == text else json.dumps(finite, indent=2)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        for name, value in self.values.items():
            stderr, (low, high) = self.stderr[name], self.interval(name)
            if np.isfinite(stderr):
                # As many digits as reach the error's second, and no more than a solve can give.
                ratio = max(abs(value), stderr, 1e-300) / max(stderr, 1e-300)
                digits = int(np.clip(np.log10(ratio) + 2.5, 3, 7))
                best, lowest, highest = (_rounded(x, digits) for x in (value, low, high))
                rows.append((name, f"{best} ± {_rounded(stderr, 2)} (95 %: {lowest} to {highest})"))
            else:
                rows.append((name, f"{value:.4g}, with no error bar: see the warning"))
        dropped = sum(one.dropped for one in self._estimate.misfit.series)
        missing = f" ({dropped} missing, dropped)" if dropped else ""
        state = "converged" if self.converged else "did not converge"
        if self._estimate.noise is not None:
            rows.append(("noise", self.noise))
        rows += [
            ("RMSE", f"{self.rmse:.4g}"),
            ("measurements", f"{len(self._estimate.misfit.data)}{missing}"),
            ("search", f"{self._method}, {state}"),
        ]
        return "Fit", rows + [("warning", text) for text in self.warnings]


@dataclass(frozen=True, repr=False)
class Comparison(Summarised):
    """A fit with β free, beside the best fit with β = 1.

    Attributes
    ----------
    fractional, classical : Fit
    p_value : float
        How often classical diffusion would gain this much from a free β by chance, under the fit's
        noise model. It is NaN if the fit has failed, and the verdict then says how.
    verdict : str
        The same in words.
    """

    fractional: Fit
    classical: Fit
    p_value: float
    verdict: str

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [
            (
                label,
                "".join(f"{k} = {v:.4g}, " for k, v in fit.values.items()) + f"RMSE {fit.rmse:.4g}",
            )
            for label, fit in (("β free", self.fractional), ("β = 1", self.classical))
        ]
        if not np.isnan(self.p_value):
            rows.append(
                ("p-value", "below 0.0001" if self.p_value < 1e-4 else f"{self.p_value:.2g}")
            )
        return "Is it fractional?", [*rows, ("verdict", self.verdict)]


def fit_warnings(fit: Fit) -> list[FitWarning]:
    """Return ``fit.warnings``, each with its kind."""
    return fit._warnings


def rank(fits: Mapping[str, Fit], *, noise: str = "auto") -> pd.DataFrame:
    """Rank fits of different models to the same data, by BIC under one noise model.

    Parameters
    ----------
    fits : dict
        The fits by name. Each is first moved to its likeliest values under `noise`.
    noise : {"auto", "cumulative", "independent"}
        As for `identify`. It need not be the one that the fits were made with.

    Returns
    -------
    DataFrame
        A row for each fit, best first: the number of fitted ``parameters``, its ``rmse``, ``bic``,
        ``delta_bic`` above the best, and whether it ``converged``. Less than 6 is no clear lead.
    """
    return rank_estimates(_estimates("fits", fits, 1), check_noise(noise))


def _estimates(name: str, fits: Mapping[str, Fit], least: int) -> dict[str, Estimate]:
    if not isinstance(fits, Mapping) or not all(isinstance(f, Fit) for f in fits.values()):
        raise TypeError(f"{name} must be a dict of fits by name, such as {{'leaky': fit}}.")
    if len(fits) < least:
        raise ValueError(f"{name} is empty. Give fits by name, such as {{'leaky': fit}}.")
    return {label: fit._estimate for label, fit in fits.items()}


def _rounded(number: float, digits: int) -> str:
    """Significant digits, trailing zeros included."""
    return f"{number:#.{digits}g}".rstrip(".") if number else "0"
