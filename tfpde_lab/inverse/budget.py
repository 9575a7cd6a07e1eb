"""How much of a fitted value's error comes from noise, time step, grid and reduction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from ..models.full import FullModel
from ..problem.resample import resample
from ..support.summary import printable
from ..support.types import Array
from .estimate import Estimate
from .search import UNSOLVABLE

# A grid that would grow past this many nodes is compared with a coarser one instead.
MAX_NODES = 70_000
REMEDIES = {
    "noise": "noise: take more or better measurements",
    "time step": "time step: use more steps or a more accurate scheme",
    "grid": "grid: use more nodes",
    "reduction": "reduction: raise r and s, or train nearer the answer",
}


def error_budget(fit: Estimate) -> pd.DataFrame:
    model = fit.misfit.model
    full = getattr(model, "full_model", model)
    zero = np.zeros(len(fit.unknowns))
    base = zero if full is model else _shift(fit, full)
    sizes, missing = {"noise": fit.spread.stderr}, ""
    for source, estimate in (("time step", _time_step), ("grid", _grid)):
        try:
            sizes[source] = np.abs(estimate(fit, full, base))
        except (*UNSOLVABLE, ValueError, MemoryError) as error:
            sizes[source] = zero + np.nan
            missing += f". The {source}'s share is unknown, as a refined model failed: {error}"
    if full.problem.grid is None:
        missing += ". The mesh's share is unknown: fit again on a finer one"
    sizes["reduction"] = np.abs(base)
    table = pd.DataFrame(sizes, index=pd.Index(fit.unknowns.names, name="parameter"))
    for name, own in fit.replicates.items():
        table.loc[name] = table.iloc[own].mean(skipna=False)
        table.loc[name, "noise"] = fit.mean_error(name, 0.95)[0]

    remedies = dict(REMEDIES)
    if fit.serial_correlation:
        remedies["noise"] = "noise, or the model itself: the residuals are correlated"
    table["refine"] = [
        (remedies[source] if np.isfinite(noise) else "the data: they cannot determine it")
        + printable(missing)
        for source, noise in zip(table.idxmax(axis=1), table["noise"], strict=True)
    ]
    return table


def _shift(fit: Estimate, model: Any) -> Array:
    """How the fitted values would move, to first order, if `model` were fitted instead."""
    residual = fit.misfit.like(model, fit.misfit.series).residual(fit.values)
    return fit.spread.shift(fit.residual - residual)


def _variant(full: FullModel, problem: Any, steps: int) -> FullModel:
    return FullModel(
        problem, t_final=full.t_final, steps=steps, scheme=full.scheme, grading=full.grading
    )


def _time_step(fit: Estimate, full: FullModel, base: Array) -> Array:
    if full.integrator.is_exact_in_time:
        return np.zeros_like(base)
    half, quarter = (_shift(fit, _variant(full, full.problem, k * full.steps)) for k in (2, 4))
    first, second = half - base, quarter - half
    # The order depends on β and on how smooth the solution is, so it is measured, and the
    # remaining halvings are summed as a geometric series.
    ratio = np.divide(second, first, out=np.full_like(first, 0.5), where=first != 0)
    return first + second / (1 - np.clip(ratio, 0.25, 0.75))


def _grid(fit: Estimate, full: FullModel, base: Array) -> Array:
    if (grid := full.problem.grid) is None:
        return np.nan * base  # The user's own matrices have no finer version.
    finer = np.prod([2 * n - 1 for n in grid.shape]) <= MAX_NODES or grid.ndim == 1
    axes = []
    for nodes in grid.axes:
        n = nodes.size
        # New nodes follow the grading of the old, so that the error keeps its form.
        places = np.linspace(0, n - 1, 2 * n - 1 if finer else max((n + 1) // 2, 3))
        axes.append(PchipInterpolator(np.arange(n), nodes)(places))
        axes[-1][[0, -1]] = nodes[[0, -1]]
    change = _shift(fit, _variant(full, resample(full.problem, axes), full.steps)) - base
    # The error is of second order: it falls to a quarter on one grid and quadruples on the other.
    return change * (4 / 3 if finer else 1 / 3)
