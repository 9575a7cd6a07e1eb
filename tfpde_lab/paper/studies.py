"""The paper's numerical studies."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..inverse.identify import identify
from ..models.full import FullModel
from ..models.solution import Solution
from ..problem.grid import Grid
from ..problem.problem import Problem
from ..reduced.model import ReducedModel
from ..reduced.training import reduce
from ..support.types import Array
from .problems import samples

_STEPS_PER_UNIT_TIME = 64
_TEST_ORDERS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def models(
    problem: Problem, *, r: int = 4, s: int = 10, t_final: float = 1.0
) -> tuple[FullModel, ReducedModel]:
    """Return the paper's full model of a problem, and the reduced model trained on it.

    Parameters
    ----------
    problem : Problem
    r, s : int
        Numbers of POD modes and DEIM points; `s` counts only where there is a reaction.
    t_final : float
        The time step is 1/64 whatever the final time.

    Returns
    -------
    fom : FullModel
    rom : ReducedModel
    """
    fom = FullModel(problem, t_final=t_final, steps=round(_STEPS_PER_UNIT_TIME * t_final))
    deim_points = None if problem.reaction is None else s
    rom = reduce(fom, samples(problem), r=r, s=deim_points)
    return fom, rom


def snapshots(fom: FullModel) -> Array:
    """Return the paper's snapshot matrix: every step of the four training runs, uncentred.

    Parameters
    ----------
    fom : FullModel

    Returns
    -------
    ndarray, shape (grid.size, 4 * steps)
        The initial state is left out.
    """
    runs = [fom.solve(**sample).u[1:] for sample in samples(fom.problem)]
    return np.concatenate(runs).reshape(-1, _grid_of(fom).size).T


def error_study(
    fom: FullModel,
    rom: ReducedModel,
    exact: Callable[..., Array],
    orders: Sequence[float] = _TEST_ORDERS,
) -> pd.DataFrame:
    """Measure both models against an exact solution, as in Tables 1-4.

    Parameters
    ----------
    fom : FullModel
    rom : ReducedModel
    exact : callable
        ``exact(*coordinates, t, beta)``.
    orders : sequence of float

    Returns
    -------
    DataFrame
        One row per order: ``beta``, and the L² errors at the final time, ``fom_error`` and
        ``rom_error``.
    """
    grid = _grid_of(fom)
    rows = []
    for sample in samples(fom.problem, orders):
        truth = exact(*grid.mesh, fom.t_final, sample["beta"])
        errors = [grid.norm(model.solve(**sample).final - truth) for model in (fom, rom)]
        rows.append([sample["beta"], *errors])
    return pd.DataFrame(rows, columns=["beta", "fom_error", "rom_error"])


def identification_study(
    models: Mapping[str, FullModel | ReducedModel],
    truth: Solution,
    starts: Sequence[float],
    noises: Sequence[float] = (0.0,),
    *,
    seed: int = 0,
    redraw: bool = False,
) -> pd.DataFrame:
    """Recover the order of a simulated solution by Algorithm 4.1, as in Tables 5-10.

    Parameters
    ----------
    models : dict
        The models to fit with, by name: ``"fom"`` and ``"rom"`` match the printed tables.
    truth : Solution
        Its final state is the data. Its parameters, such as the source's order, stay fixed.
    starts : sequence of float
        The first guesses.
    noises : sequence of float
        Relative noise levels.
    seed : int
    redraw : bool
        Whether each start and level gets its own noise (Examples 1-2) or all share one draw
        (Examples 3-4).

    Returns
    -------
    DataFrame
        One row per fit: ``model``, ``noise``, ``beta0``, the order found ``beta``, its
        ``error``, ``iterations``, the measured ``seconds``, and the ``fit`` itself.
    """
    rows = []
    for name, model in models.items():
        for draw, (noise, start) in enumerate(itertools.product(noises, starts)):
            data = truth.observe(noise=noise, seed=seed + draw if redraw else seed)
            began = time.perf_counter()
            fit = identify(model, data, {"beta": start}, fixed=truth.parameters, method="lm-armijo")
            seconds = time.perf_counter() - began
            beta = fit.values["beta"]
            error = abs(beta - truth.beta)
            rows.append([name, float(noise), start, beta, error, fit.iterations, seconds, fit])
    columns = ["model", "noise", "beta0", "beta", "error", "iterations", "seconds", "fit"]
    return pd.DataFrame(rows, columns=columns)


def _grid_of(fom: FullModel) -> Grid:
    if fom.problem.grid is None:
        raise TypeError("The paper's studies need a Problem on a Grid, not a MatrixProblem.")
    return fom.problem.grid
