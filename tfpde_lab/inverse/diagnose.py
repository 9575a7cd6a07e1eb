"""What a user should know before quoting a fit, in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .estimate import Estimate
from .profile import VAGUE_ORDER
from .uncertainty import widening

# The default noise draws a warning when "auto" would widen an interval by more than the first
# factor, or by more than the second while finding the noise more likely dependent than not.
MUCH_WIDER, WIDER = 3.0, 1.5
# Residuals below these shares of the data's variance are no noise at all, and too small to see.
NOISE_FREE, VISIBLE = 1e-8, 1e-4
# Residuals whose neighbours are correlated by more than this look like a fault of the model.
MISFIT = 0.95


def diagnose(fit: Estimate) -> list[str]:
    found = []
    if fit.search.failure:
        found.append(
            f"The fit did not converge: {fit.search.failure}. The values are the best seen so far. "
            "Try other starts, tighter bounds or a larger options['max_iterations']."
        )
    if fit.disputed is not None:
        found.append(
            "The model misses much of the data, and taking that for correlated noise leads the "
            "curve far away from the measurements. The values are those of least squares. "
            "Do not quote them: look for a better model."
        )
    found += [*_undetermined(fit), *_on_bounds(fit)]
    if fit.noise is None and (i := fit.sandwich.dominant()) is not None:
        t = np.concatenate([one.t for one in fit.misfit.series])[i]
        found.append(
            f"The answer hangs on one measurement, {fit.misfit.data[i]:.4g} at t = {t:.4g}, that "
            "the others do not bear out, and the standard errors are large for that reason. "
            "Check it, or hold fixed a parameter that it alone decides."
        )
    for name, (low, high) in fit.untrained().items():
        found.append(
            f"{name} = {fit.values[name]:.4g} lies outside the reduced model's training "
            f"range, {low:.4g} to {high:.4g}. Train it on a range that holds the answer, or "
            "check the fit with error_budget()."
        )
    found += _correlated(fit)
    found += [f"At the fitted values the model warns: {text}" for text in fit.remarks]
    return [*found, *_unresolved(fit), *_misstated_sigma(fit)]


def _correlated(fit: Estimate) -> Iterator[str]:
    correlations, misfit = fit.serial_correlation, fit.misfit
    if fit.noise is not None:
        in_space = max((c for axis, c in correlations.items() if axis != "t"), default=0)
        if in_space and not fit.noise.covers_space:
            yield (
                f"The residuals are correlated from place to place ({in_space:.2f} between "
                "neighbours), which is allowed for only among places read at the same times. "
                "The intervals may be too narrow."
            )
        if (
            fit.disputed is None
            and max(correlations.values(), default=0) > MISFIT
            and fit.sandwich.squares > VISIBLE * misfit.variation
        ):
            yield (
                "The residuals are a smooth curve, far larger than the scatter about it. The "
                "intervals treat it as noise, but the model may miss something: see plot()."
            )
        return
    name, factor = _most_widened(fit)
    advice = f'With noise="auto" the interval of {name} would be about {factor:.2g} times as wide.'
    if correlation := max(correlations.values(), default=0):
        yield (
            f"The residuals are correlated ({correlation:.2f} between neighbours), so the "
            f"intervals are too narrow, perhaps by a factor of {widening(correlation):.2g} or "
            "more. The model misses something in the data, or the noise drifts. "
            + (advice if factor > WIDER else 'Use noise="auto".')
        )
    elif factor > MUCH_WIDER or (factor > WIDER and fit.mixture.dependence > 0.5):
        yield f"The residuals hint at noise that drifts, which these intervals ignore. {advice}"


def _most_widened(fit: Estimate) -> tuple[str, float]:
    """Whose interval noise="auto" would widen the most, and by what factor."""
    sandwich, factors = fit.sandwich, {"": 1.0}
    # What is left after fitting noise-free data is the model's own error, which has its budget.
    if sandwich.dof and sandwich.squares > NOISE_FREE * (
        fit.misfit.variation or fit.misfit.signal**2
    ):
        for j, name in enumerate(fit.unknowns.names):
            if 0 < sandwich.stderr[j] < np.inf:
                factors[name] = np.ptp(fit.mixture.reach(j, 0.95)) / np.ptp(sandwich.reach(j, 0.95))
    return max(factors.items(), key=lambda item: item[1])


def _undetermined(fit: Estimate) -> Iterator[str]:
    unknowns, spread = fit.unknowns, fit.spread
    names = np.array(unknowns.names, dtype=object)
    for name in names[spread.inert]:
        yield (
            f"The data cannot determine {name}: near {fit.values[name]:.4g} it has no effect on "
            "what was measured. Hold it fixed, try another start, or measure something else."
        )
    if tangled := list(names[spread.undetermined & ~spread.inert]):
        yield (
            f"The data cannot determine {' and '.join(tangled)} separately: a change in one is "
            "undone by the rest. Hold one of them fixed, or add a different kind of measurement."
        )
    if spread.dof == 0 and not np.isfinite(spread.stderr).any():
        yield (
            "The data cannot determine the uncertainty: there are no more measurements than "
            "parameters. Add measurements, or give their sigma."
        )
    # An answer near zero is not vague if its error is small beside the size that was expected.
    expected = np.where(unknowns.logarithmic, 10 * unknowns.scale, unknowns.scale)
    sizes = np.maximum(np.abs(fit.best), expected)
    for name, times in fit.misfit.clocks.items():
        sizes[names == name] = np.ptp(times) / 5
    for name, stderr, size in zip(names, spread.stderr, sizes, strict=True):
        if (VAGUE_ORDER if name == "beta" else size / 2) < stderr < np.inf:
            yield (
                f"The data cannot determine {name} to any useful accuracy: it is "
                f"{fit.values[name]:.3g} ± {stderr:.2g}. Hold it or another parameter fixed, or "
                "measure over a wider range."
            )


def _on_bounds(fit: Estimate) -> Iterator[str]:
    unknowns = fit.unknowns
    for side, j in np.argwhere(unknowns.on_bounds(fit.best)):
        name, bound = unknowns.names[j], (unknowns.low, unknowns.high)[side][j]
        meaning = "The best value may lie beyond it: widen the bound, or check the model."
        if name == "beta" and side and bound == 1:
            meaning = "The data ask for nothing slower than classical diffusion."
        elif name in fit.misfit.clocks and not side:
            meaning = "It may lie earlier: widen the bound, or raise the model's t_final."
        yield (
            f"{name} sits on its {('lower', 'upper')[side]} bound, {bound:g}, so its interval is "
            f"one-sided. {meaning}"
        )


def _unresolved(fit: Estimate) -> Iterator[str]:
    model = fit.misfit.model
    if not model.integrator.is_exact_in_time:
        t = np.concatenate(
            [fit.misfit.elapsed(k, fit.values) for k in range(len(fit.misfit.series))]
        )
        step = model.times[1]
        if early := np.count_nonzero((t > 0) & (t < 0.99 * step)):
            yield (
                f"{early} measurement(s) lie inside the model's first time step, which ends at "
                f"t = {step:.4g}. That can bias the values by more than their error bars: see "
                "error_budget(), and use more steps, a grading or scheme='laplace'."
            )


def _misstated_sigma(fit: Estimate) -> Iterator[str]:
    from scipy.special import chdtr

    spread, misfit = fit.sandwich, fit.misfit
    bare = [k for k, one in zip(misfit.labels, misfit.series, strict=True) if one.sigma is None]
    if 0 < len(bare) < len(misfit.series):
        yield (
            f"There is no sigma for {', '.join(bare)}, so it is weighted as if sigma were 1, and "
            "may count for far too little or too much. Give every series a sigma."
        )
    if spread.dof and not bare:
        ratio, below = np.sqrt(spread.pooled), chdtr(spread.dof, spread.dof * spread.pooled)
        if not 0.5 < ratio < 2 and not 1e-3 < below < 1 - 1e-3:
            yield (
                f"The residuals are {ratio:.2g} times the size that sigma states. The standard "
                "errors follow the residuals; sigma served only to weight the measurements."
            )
