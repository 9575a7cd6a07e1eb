"""The warnings of a report: those of the fit that it quotes, and those that need the experiment."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..inverse.diagnose import ABOUT_RESIDUALS, WarningKind
from ..inverse.fit import Fit, fit_warnings
from .measurements import Notice, NoticeKind
from .selection import FRACTIONAL, ModelSelection, residual_noise, row_count
from .verdict import Verdict

# Residuals hold a pattern if they exceed the noise between neighbours by this factor, plus the
# second number over √n for the chance excess of n rows.
PATTERN_FACTOR = 1.3
CHANCE_EXCESS = 3
# Noise below this share of the signal's range is not told from a grid's own error.
LEAST_NOISE = 3e-4
# The storativity of any aquifer lies between these.
LOWEST_STORATIVITY = 1e-7
HIGHEST_STORATIVITY = 1
# A gain of more than this many times the signal's range is an extrapolation.
EXTRAPOLATION = 10

MISFIT = Notice(
    NoticeKind.MISFIT,
    "Look at the residuals, and check the experiment, the apparatus, time_zero and window. If they "
    "are right, state a Problem of your own.",
)


def warnings_without_values(verdict: Verdict, fit: Fit) -> list[str]:
    """Return the warnings of a report that quotes no value."""
    texts = [MISFIT.text] if verdict.word == "misfit" else []
    # What the fit says of its intervals is beside the point, as none is shown.
    for warning in fit_warnings(fit):
        if warning.kind is WarningKind.CORRELATED_RESIDUALS:
            texts.append(warning.finding)
    return texts


def warnings_on_values(verdict: Verdict, fit: Fit, selection: ModelSelection) -> list[str]:
    """Return the warnings of a report that quotes `fit`, which is of the verdict's main model."""
    return [*fit.warnings, *map(str, _implausibilities(verdict, fit, selection))]


def _implausibilities(verdict: Verdict, fit: Fit, selection: ModelSelection) -> Iterator[Notice]:
    settings = selection.settings
    series = selection.setup.observations
    signal_range = np.ptp(selection.record.values)

    # Errors that add up make a pattern by themselves.
    claims_order = verdict.word == "fractional" and settings.noise != "cumulative"
    if claims_order and ABOUT_RESIDUALS.isdisjoint(warning.kind for warning in fit_warnings(fit)):
        excess = fit.rmse / max(residual_noise(fit, series), LEAST_NOISE * signal_range)
        if excess > PATTERN_FACTOR + CHANCE_EXCESS / np.sqrt(row_count(series)):
            yield Notice(
                NoticeKind.RESIDUAL_PATTERN,
                f"The residuals hold a pattern, and are {excess:.1f} times the noise between "
                "neighbours. If it is no drift, check the shape: β depends on it.",
            )

    # At a fractional order, S has a unit and no natural limits.
    has_storativity = "S" in fit.values and verdict.models[0] != FRACTIONAL
    if has_storativity and not LOWEST_STORATIVITY < fit.values["S"] < HIGHEST_STORATIVITY:
        yield Notice(
            NoticeKind.IMPLAUSIBLE_STORATIVITY,
            "S is beyond what an aquifer can have. A skin around the well or a wrong static level "
            "does that, and leaves T as it is.",
        )

    # A short pulse rightly stays far below the signal of its feed.
    if abs(fit.values.get("gain", 0)) > EXTRAPOLATION * signal_range and not settings.duration:
        yield Notice(
            NoticeKind.EXTRAPOLATED_GAIN,
            "The record shows under a tenth of the change that the model extrapolates. Check "
            "time_zero, or hold the gain in fixed.",
        )

    rates = [value for name, value in fit.values.items() if name.startswith(("D[", "T["))]
    if rates and max(rates) > 2 * min(rates):
        yield Notice(
            NoticeKind.UNLIKE_REPLICATES,
            "The replicates' rates differ more than twofold. If they are different samples, fit "
            "each on its own with select or value_column.",
        )
