"""A Monte Carlo study: repeat a fit under fresh noise, to see how far its answer scatters."""

import copy
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from ..models.model import Model
from ..models.observations import Observations
from ..support.checks import count, real
from ..support.shortcuts import shortcuts_enabled
from ..support.workers import run_all
from .arguments import Given, as_series
from .fast.lockstep import lockstep_from
from .identify import identify, least_squares

if TYPE_CHECKING:
    import pandas as pd

# What follows a parameter's name in the headings of its four columns.
SUFFIXES = ("", "_stderr", "_low", "_high")

Row = dict[str, float]


def noise_study(
    model: Model,
    observations: Observations | Sequence[Observations],
    start: Given,
    *,
    noise: float = 0.01,
    relative: bool = True,
    draws: int = 100,
    seed: int | None = 0,
    executor: Executor | None = None,
    **keywords: Any,
) -> "pd.DataFrame":
    """Add simulated noise to clean observations and fit them, again and again.

    Parameters
    ----------
    model, observations, start
        As for `identify`; the observations should be free of noise.
    noise : float
        The standard deviation of the noise.
    relative : bool
        Multiply each value by 1 + noise·N(0, 1), as the paper does. If False, add noise·N(0, 1).
    draws : int
    seed : int or None
        A draw depends on the seed and on its own number alone, not on the executor.
    executor : concurrent.futures.Executor, optional
        Where to run the fits.
    **keywords
        `fixed`, `bounds`, `method` and `options`, as for `identify`.

    Returns
    -------
    DataFrame
        A row for each draw. A parameter such as ``beta`` has the columns ``beta``,
        ``beta_stderr``, and ``beta_low`` and ``beta_high`` for its 95 % interval. The last two
        columns are ``iterations`` and ``converged``. Unless `method` or `options` is given, the
        draws start from the fit to the clean observations, and need few iterations. That is a
        shortcut, which ``TFPDE_LAB_PLAIN=1`` turns off.
    """
    import pandas as pd

    clean = as_series(observations)
    if real("noise", noise) < 0:
        raise ValueError(f"noise is a standard deviation and cannot be negative, not {noise!r}.")
    seeds = np.random.SeedSequence(seed).spawn(count("draws", draws))

    lockstep = None
    # If a method or its options were chosen, then the search itself is under study.
    if shortcuts_enabled() and keywords.keys() <= {"fixed", "bounds"}:
        lockstep = lockstep_from(least_squares(model, clean, start, **keywords))

    def fit_alone(series: list[Observations]) -> Row:
        fit = identify(model, series, start, **keywords)
        estimates = {
            name: (value, fit.stderr[name], *fit.interval(name))
            for name, value in fit.values.items()
        }
        return _row(estimates, fit.iterations, fit.converged)

    def fit_batch(own_seeds: list[np.random.SeedSequence]) -> list[Row]:
        copies = [_with_noise(clean, noise, relative, own_seed) for own_seed in own_seeds]
        done = lockstep.fit(copies) if lockstep else {}
        return [
            _row(*done[i], converged=True) if i in done else fit_alone(series)
            for i, series in enumerate(copies)
        ]

    # The batches do not depend on the executor, so that the results do not either.
    size = lockstep.batch_size if lockstep else 1
    batches = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    results = run_all(fit_batch, batches, executor, "Noise study")
    return pd.DataFrame([row for rows in results for row in rows]).rename_axis("draw")


def _with_noise(
    clean: list[Observations], noise: float, relative: bool, seed: np.random.SeedSequence
) -> list[Observations]:
    rng = np.random.default_rng(seed)
    series = [copy.copy(one) for one in clean]
    for one in series:
        size = noise * one.values if relative else noise
        one.values = one.values + size * rng.standard_normal(len(one))
    return series


def _row(estimates: Mapping[str, Sequence[float]], iterations: int, converged: bool) -> Row:
    row = {
        name + suffix: number
        for name, numbers in estimates.items()
        for suffix, number in zip(SUFFIXES, numbers, strict=True)
    }
    return {**row, "iterations": iterations, "converged": converged}
