"""Model selection: fit the fractional model and each of its rivals to one record, in the same way.

The fractional model and plain diffusion (β = 1) start from the experiment's first guesses, and each
rival starts from plain diffusion's fit. These are least-squares fits, just accurate enough to rank
the models by the Bayesian information criterion (BIC). Only the models that a report quotes are
then refined under the noise model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Sized
from functools import partial
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from ..inverse.fit import Fit
from ..inverse.identify import identify, refit
from ..models.observations import Observations
from ..support.errors import ConvergenceError
from .catalogue import type_of
from .experiment import Experiment, Rival, Values, laplace_model
from .measurements import Record
from .settings import Settings
from .steps import neighbour_noise

FRACTIONAL = "fractional"
PLAIN = "plain diffusion"
# A lead in BIC of 6 is odds of 20 to 1.
CLEAR_LEAD = 6.0

#: `identify` or `refit`, with the options that say how far it looks and when it stops.
FitRoutine: TypeAlias = Callable[..., Fit]
# For a first guess, which may be far off. It is accurate enough to compare models.
WIDE_SEARCH: FitRoutine = partial(identify, options={"tol": 1e-4, "max_iterations": 40})
# For a start from another fit. It stops at a negligible gain in BIC, since a rival that is not
# needed only creeps on.
LOCAL_SEARCH: FitRoutine = partial(refit, negligible=0.03)

# With nothing else to fit, plain diffusion is the fit with β held between these bounds.
BETA_NEXT_TO_ONE = {"beta": (1 - 1e-6, 1)}
# The fractional model includes plain diffusion. If the latter's RMSE is below this share of the
# former's, the search has gone astray, and it starts again from the order below.
ASTRAY = 0.99
RESTART_BETA = 0.98
# A rival with memory costs a solve for each time, and a long record is limited by its drift.
MOST_TIMES = 1000
# The signal is linear in these, so one for each series costs no further solves.
CALIBRATION = {"gain", "offset"}

by_rmse = attrgetter("rmse")


class ModelSelection:
    """The fits of all the models to one record.

    Attributes
    ----------
    series : list of Observations
        The rows on which the models are compared: all, unless the record is long.
    count : int
        The number of those rows.
    start : dict
        The first guesses for the fractional model.
    noise : str
        The noise model under which the fits are to be ranked and refined.
    first_search : callable
        The search for a start from first guesses.
    fits : dict of Fit
        After `fit_all`, each model's least-squares fit to `series`.
    failures : list of str
        A sentence on each rival that could not be fitted.
    """

    def __init__(self, setup: Experiment, record: Record, settings: Settings) -> None:
        self.setup = setup
        self.record = record
        self.settings = settings
        self.series = [_thinned(one) for one in setup.observations]
        self.count = row_count(self.series)
        if self.count < len(setup.start) + 2:
            raise ValueError(
                f"{self.count} measurements are too few to fit {', '.join(setup.start)} and to "
                "judge the fit. Widen the window, or hold the values that you know in fixed."
            )
        self.start = dict(setup.start)
        if settings.fits_time_zero:
            self.start["time_zero"] = record.origin
        self.noise = setup.noise or settings.noise
        self.first_search = LOCAL_SEARCH if setup.close_starts else WIDE_SEARCH
        self.fits: dict[str, Fit] = {}
        self.failures: list[str] = []
        self._models = {
            FRACTIONAL: Rival(setup.problem, [], {}),
            PLAIN: Rival(setup.problem, [], BETA_NEXT_TO_ONE),
        }
        self._per_series = self._parameters_per_series()

    def _parameters_per_series(self) -> set[str]:
        """The parameters of which each series has its own."""
        # Replicates share the order alone, so that their scatter reaches the other intervals.
        names = self.setup.start.keys() - {"beta"} if self.record.replicates else set()
        # Sensors have a level of their own, unless all start from the same reading.
        first_readings = {one.values[0] for one in self.series}
        if len(first_readings) == 1:
            names.discard("offset")
        elif type_of(self.settings).has_static_level:
            names.add("offset")
        return names

    def fit_all(self) -> None:
        """Fit every model, and enter it in `fits` or in `failures`."""
        self._fit_fractional_and_plain()
        self._fit_rivals()
        self._retry_from_best_rival()
        self.record.notes += self.failures
        if self.count < row_count(self.setup.observations):
            self.record.notes.append(
                f"The rivals were fitted and ranked on {self.count} of the rows."
            )

    def _fit_fractional_and_plain(self) -> None:
        close_starts = [{**self.start, **changes} for changes in self.setup.close_starts]
        fractional = self.best_fit(FRACTIONAL, close_starts or [self.start], self.first_search)
        plain_start = _without_beta(self.start) or {"beta": 1.0}
        plain = self.best_fit(PLAIN, [plain_start], self.first_search)
        if plain.rmse < ASTRAY * fractional.rmse:
            restart = {**common_values(plain), "beta": RESTART_BETA}
            fractional = self.best_fit(FRACTIONAL, [restart], self.first_search)
        self.fits = {FRACTIONAL: fractional, PLAIN: plain}

    def _fit_rivals(self) -> None:
        plain = self.fits[PLAIN]
        found = _without_beta(common_values(plain))
        # Where a free order gains nothing, a rival has nothing to imitate, and one start will do.
        gain_in_bic = 2 * self.count * np.log(plain.rmse / self.fits[FRACTIONAL].rmse)
        start_count = None if gain_in_bic > 1 else 1
        for name, rival in self.setup.rivals({**self.setup.fixed, **found}).items():
            self._models[name] = rival
            starts = [{**found, **changes} for changes in rival.starts[:start_count]]
            try:
                self.fits[name] = self.best_fit(name, starts, LOCAL_SEARCH)
            except (ConvergenceError, ValueError) as error:
                self.failures.append(f"Diffusion with {name} could not be fitted: {error}")

    def _retry_from_best_rival(self) -> None:
        """A rival must not win only by finding a minimum that the simpler models missed."""
        winner = closest(self.fits)
        if winner in (PLAIN, FRACTIONAL):
            return
        values = {"beta": 1.0, **self.fits[winner].values}
        for name in (PLAIN, FRACTIONAL):
            fit = self.fits[name]
            start = {key: values[key] for key in common_values(fit)}
            self.fits[name] = min(fit, self.best_fit(name, [start], LOCAL_SEARCH), key=by_rmse)

    def refined(self, name: str, noise: str) -> Fit:
        """Return a model's fit under a noise model; unless it is a rival's, to all the rows."""
        rough = self.fits.get(name)
        if rough is None:  # A question was open from the start, so `fit_all` has not run.
            rough = self.best_fit(name, [self.start], self.first_search)
        start: dict[str, float | list[float]] = {**common_values(rough)}
        for key in self._per_series.intersection(start):
            start[key] = [rough.values[f"{key}[{k}]"] for k in range(len(self.series))]
        all_rows = name in (FRACTIONAL, PLAIN)
        return self._fit(name, start, partial(refit, noise=noise), all_rows)

    def best_fit(self, name: str, starts: list[Values], search: FitRoutine) -> Fit:
        """Return a model's best least-squares fit from any of these starts."""
        # Replicates share their rates at first, which costs less.
        calibrations = self._per_series & CALIBRATION
        fits = [self._fit(name, self._repeated(start, calibrations), search) for start in starts]
        best = min(fits, key=by_rmse)
        if calibrations == self._per_series:
            return best
        return self._fit(name, self._repeated(common_values(best), self._per_series), LOCAL_SEARCH)

    def _repeated(self, start: Values, names: set[str]) -> dict[str, float | list[float]]:
        """The start, with the guesses of `names` repeated for each series."""
        return {
            name: [guess for _ in self.series] if name in names else guess
            for name, guess in start.items()
        }

    def _fit(
        self,
        name: str,
        start: Mapping[str, float | list[float]],
        search: FitRoutine,
        all_rows: bool = False,
    ) -> Fit:
        model = self._models[name]
        series = model.observations or self.setup.observations
        if not all_rows:
            series = [_thinned(one) for one in series]
        fixed = self.setup.fixed if "beta" in start else {**self.setup.fixed, "beta": 1.0}
        free = {key: guess for key, guess in start.items() if key not in fixed}
        bounds = {**self.setup.bounds, **model.bounds, **self.record.bounds}
        return search(
            laplace_model(model.problem, series), series, free, fixed=fixed, bounds=bounds
        )


def closest(fits: Mapping[str, Fit]) -> str:
    """Return the name of the fit with the smallest RMSE."""
    return min(fits, key=lambda name: fits[name].rmse)


def common_values(fit: Fit) -> Values:
    """Return a fit's values without those of single series, such as ``D[0]``."""
    return {name: value for name, value in fit.values.items() if not is_per_series(name)}


def is_per_series(name: str) -> bool:
    """Whether a fitted name is that of one series' own value."""
    return name.endswith("]")


def residual_noise(fit: Fit, series: Sequence[Observations]) -> float:
    """Return the noise between neighbouring residuals, which a smooth misfit does not enter."""
    noises = []
    for one, residuals in zip(series, fit.residuals, strict=True):
        # Along a profile, the neighbours are in space.
        is_profile = one.x is not None and np.ptp(one.x) > 0
        along = np.arange(residuals.size) if is_profile else one.t
        noises.append(neighbour_noise(along, residuals))
    return np.sqrt(np.mean(np.square(noises)))


def row_count(series: Sequence[Sized]) -> int:
    """Return the number of measurements in all the series."""
    return sum(map(len, series))


def _without_beta(values: Values) -> Values:
    return {name: value for name, value in values.items() if name != "beta"}


def _thinned(series: Observations) -> Observations:
    """At most `MOST_TIMES` rows of a long series: half evenly spread, half crowding its start."""
    if np.unique(series.t).size <= MOST_TIMES:
        return series
    even = np.linspace(1, series.t.size, MOST_TIMES // 2)
    early = np.geomspace(1, series.t.size, MOST_TIMES // 2)
    row_numbers = np.unique(np.round([even, early]).astype(int))
    return series.take(row_numbers - 1)
