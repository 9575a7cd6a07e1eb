"""Is it fractional? One word and one sentence, from the ranking of the models by BIC.

- "misfit": every model that could win leaves a pattern in the residuals.
- "fractional": the fractional model clearly leads all classical ones, and β is clearly below 1.
- "classical": a free order comes out as 1, or a rival clearly leads the fractional model.
- "undecided": none of these.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..inverse.fit import Fit
from ..models.observations import Observations
from .selection import CLEAR_LEAD, FRACTIONAL, PLAIN, ModelSelection, closest, residual_noise

if TYPE_CHECKING:
    import pandas as pd

# "Classical" says that the data rule out orders below this.
CLEARLY_FRACTIONAL = 0.9
# A grid's own error can move β this far.
NEARLY_ONE = 0.99
# An interval for β determines no order if it is wider than this, or reaches down to the second.
WIDEST_INTERVAL = 0.4
NEARLY_ZERO = 0.01
# A rival cannot improve on a fit whose RMSE is below this share of the signal's range.
EXACT_FIT = 1e-3
# Keeps Bartlett's factor finite when a rival has nearly as many parameters as there are rows.
FEWEST_DEGREES_OF_FREEDOM = 0.1
# A fit explains little if it leaves more than this share of the signal's variance.
UNEXPLAINED = 0.7
# From n rows, the noise between neighbours may be too low by this share times 1/√n.
NOISE_UNCERTAINTY = 10


class Limit(NamedTuple):
    """A limit on a deviation: a share of the signal's range or a multiple of its noise."""

    share: float
    noises: float

    def size(self, signal_range: float, noise: float) -> float:
        """Return the larger of the two."""
        return max(self.share * signal_range, self.noises * noise)


# A pattern in the residuals is a misfit beyond either of these. A smaller one may be drift, which
# the intervals allow for.
PATTERN_LIMITS = (Limit(share=0.05, noises=1.0), Limit(share=0.015, noises=20.0))
# To claim an order, the fractional model itself must come closer than that.
FRACTIONAL_LIMITS = (*PATTERN_LIMITS, Limit(share=0.002, noises=10.0))
STRETCH_LIMIT = Limit(share=0.12, noises=6.0)


class Verdict(NamedTuple):
    """What the data say."""

    word: str
    finding: str
    #: The models that it rests on, the main one first.
    models: list[str]
    #: The measurement that would decide.
    advice: str = ""


def misfit_verdict(selection: ModelSelection, ranking: pd.DataFrame) -> Verdict | None:
    """Return the verdict "misfit" if no model that could win follows the data."""
    contenders = selection.fits
    limits: Sequence[Limit] = PATTERN_LIMITS
    if ranking["delta_bic"].drop(FRACTIONAL).min() > CLEAR_LEAD:
        contenders = {FRACTIONAL: contenders[FRACTIONAL]}
        limits = FRACTIONAL_LIMITS
    flaws = {name: _flaw(name, fit, selection, limits) for name, fit in contenders.items()}
    if not all(flaws.values()):
        return None
    best = closest(contenders)
    finding = f"No model follows the data, so no order is quoted. {flaws[best]}"
    return Verdict("misfit", finding, [best])


def judge(selection: ModelSelection, fractional: Fit, ranking: pd.DataFrame) -> Verdict:
    """Return the verdict, given that some model follows the data.

    `fractional` is the fit with β free, to all the rows and under the noise model.
    """
    beta = fractional.values["beta"]
    low, high = fractional.interval("beta")
    order = f"β = {beta:.3f} (95 %: {low:.3f} to {high:.3f})"
    width = max(high - low, 2 * fractional.stderr["beta"])
    is_determined = fractional.converged and width < WIDEST_INTERVAL and low > NEARLY_ZERO

    bic = ranking["bic"]
    classical_bic = bic.drop(FRACTIONAL)
    best_classical_bic = classical_bic.min()
    lead = best_classical_bic - bic[FRACTIONAL]
    if is_determined and lead > CLEAR_LEAD and high < NEARLY_ONE:
        return _fractional_verdict(selection, order, lead)

    is_tied = classical_bic < best_classical_bic + CLEAR_LEAD
    tied = {name: selection.fits[name] for name in classical_bic.index[is_tied]}
    # A rival with more parameters must earn them clearly.
    rival = PLAIN if PLAIN in tied else closest(tied)
    is_order_one = is_determined and low > CLEARLY_FRACTIONAL and high >= NEARLY_ONE
    is_plain_exact = selection.fits[PLAIN].rmse < EXACT_FIT * _signal_range(selection.series)
    if is_order_one and (rival == PLAIN or is_plain_exact):
        finding = f"Plain diffusion explains the data: a free order gives {order}."
        return Verdict("classical", finding, [PLAIN, FRACTIONAL])

    rival_lead = bic[FRACTIONAL] - bic[rival]
    rival_wins = rival != PLAIN and rival_lead > _lead_needed(rival, ranking, selection.count)
    if rival_wins and not _flaw(rival, tied[rival], selection, PATTERN_LIMITS):
        return _rival_verdict(rival, rival_lead, tied)

    advice = selection.setup.advice
    if is_determined:
        finding = f"These data cannot tell a fractional order from {_in_words(rival)}."
        return Verdict("undecided", finding, [FRACTIONAL, rival], advice)
    return Verdict("undecided", "These data cannot tell the order.", [rival], advice)


def _fractional_verdict(selection: ModelSelection, order: str, lead: float) -> Verdict:
    if selection.failures:
        finding = f"A rival has not been ruled out. {selection.failures[0]}"
        return Verdict("undecided", finding, [FRACTIONAL])
    finding = (
        f"The diffusion is fractional, with {order}: no classical model that was tried "
        f"explains the data, and the best is {lead:.0f} behind in BIC."
    )
    return Verdict("fractional", finding, [FRACTIONAL])


def _rival_verdict(rival: str, lead: float, tied: Iterable[str]) -> Verdict:
    finding = (
        f"Classical diffusion with {rival} explains the data, and the fractional model is "
        f"{lead:.0f} behind in BIC."
    )
    others = [f"BIC does not rule out {name} either." for name in tied if name != rival]
    return Verdict("classical", " ".join([finding, *others]), [rival])


def _lead_needed(rival: str, ranking: pd.DataFrame, count: int) -> float:
    """The lead in BIC that is clear on `count` measurements.

    Few measurements overstate a gain in likelihood, as the noise is judged from them too. So the
    gain that is needed grows by Bartlett's factor.
    """
    parameters = ranking["parameters"]
    rival_parameters = parameters[rival]
    penalty = (rival_parameters - parameters[FRACTIONAL]) * np.log(count)
    degrees_of_freedom = max(count - rival_parameters - 1, FEWEST_DEGREES_OF_FREEDOM)
    return (CLEAR_LEAD + penalty) * count / degrees_of_freedom - penalty


def _flaw(name: str, fit: Fit, selection: ModelSelection, limits: Sequence[Limit]) -> str:
    """A sentence on how a fit, if it is the closest, plainly misses the data; "" if it does not."""
    from scipy.ndimage import median_filter

    model = _in_words(name)
    series = selection.series
    mean_square = fit.rmse**2
    if mean_square > UNEXPLAINED * np.mean([np.var(one.values) for one in series]):
        return f"The closest, {model}, explains little of the signal's variation."

    signal_range = _signal_range(series)
    noise = residual_noise(fit, series)
    pattern = np.sqrt(max(mean_square - noise**2, 0))
    highest_noise = noise * (1 + NOISE_UNCERTAINTY / np.sqrt(selection.count))
    if any(pattern > limit.size(signal_range, highest_noise) for limit in limits):
        percent = 100 * pattern / signal_range
        return f"The closest, {model}, leaves a pattern of {percent:.2g} % of the signal's range."

    # The median of three ignores single spikes.
    worst = max(np.abs(median_filter(r, 3, mode="mirror")).max() for r in fit.residuals)
    if worst > STRETCH_LIMIT.size(signal_range, noise):
        percent = 100 * worst / signal_range
        return f"The closest, {model}, misses one stretch by {percent:.2g} % of the signal's range."
    return ""


def _in_words(model: str) -> str:
    names = {FRACTIONAL: "the fractional model", PLAIN: "plain diffusion"}
    return names.get(model, f"diffusion with {model}")


def _signal_range(series: Sequence[Observations]) -> float:
    return max(np.ptp(one.values) for one in series) or 1.0
