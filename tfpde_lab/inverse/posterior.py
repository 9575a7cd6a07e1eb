"""Draws from the posterior of a fit, by emcee on batches of solves."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

import emcee
import numpy as np
import pandas as pd
from scipy import stats

from ..support.errors import warn
from ..support.types import Array
from ..support.workers import Progress
from .estimate import Estimate

# Many walkers make large batches, and their scatter measures convergence.
WALKERS = 256
# The warm-up's rounds, after each of which the proposal is fitted to the walkers, and their steps.
ROUNDS, ROUND = 3, 6
# A chain counts as converged when it is this many autocorrelation times long (R̂ below 1.05),
# and is given up at this many times the length that independent draws would need.
SETTLED, PATIENCE = 10, 16
# The degrees of freedom of the proposal, whose tails must be heavier than the posterior's.
TAILS = 4
# How many entries of residuals are whitened at once.
BLOCK = 2**17


def sample(fit: Estimate, draws: int, seed: int | None) -> pd.DataFrame:
    unknowns, density = fit.unknowns, _log_density(fit)
    rng, walkers = np.random.default_rng(seed), max(WALKERS, 8 * len(unknowns))
    proposal = _Proposal(_first_walkers(fit, walkers, rng))
    # Jumps across the whole cloud forget the past at once; differential moves follow curved ridges.
    moves = [(emcee.moves.MHMove(proposal), 0.75), (emcee.moves.DEMove(), 0.25)]
    sampler = emcee.EnsembleSampler(walkers, len(unknowns), density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    start, logs = proposal.cloud, density(proposal.cloud)
    if not (solvable := np.isfinite(logs)).all():
        pool = np.vstack([start[solvable], unknowns.encode(fit.best)])
        start[~solvable] = rng.choice(pool, np.count_nonzero(~solvable))
        logs = density(start)
    state, least = emcee.State(start, log_prob=logs), max(-(-draws // walkers), 16)

    def advance(steps: int) -> Array:
        nonlocal state
        for reached in sampler.sample(state, iterations=steps, skip_initial_state_check=True):
            state = reached
            progress.advance(walkers)
        return sampler.get_chain()

    with Progress(None, "Posterior") as progress, np.errstate(invalid="ignore"):
        for _ in range(ROUNDS):
            proposal.follow(advance(ROUND)[-ROUND // 2 :].reshape(-1, len(unknowns)))
        sampler.reset()
        while True:
            chain = advance(least)
            # Of independent draws, a walker's mean would have 1 / len(chain) of the variance.
            # Ranks keep that a fair test in heavy tails.
            ranks = stats.rankdata(chain.reshape(-1, len(unknowns)), axis=0).reshape(chain.shape)
            scatter = ranks.mean(axis=0).var(axis=0, ddof=1) / ranks.var(axis=(0, 1))
            memory = max(len(chain) * scatter.max(), 1.0)
            effective, converged = len(chain) * walkers / memory, len(chain) >= SETTLED * memory
            if (converged and effective >= draws / 2) or len(chain) >= PATIENCE * least:
                break

    kept = np.linspace(len(chain) - 1, 0, -(-draws // walkers)).round().astype(int)
    values = unknowns.decode(chain[kept].reshape(-1, len(unknowns))[:draws])
    table = pd.DataFrame(values, columns=unknowns.names).rename_axis("draw")
    table.attrs = {"converged": bool(converged), "effective_draws": int(min(effective, draws))}
    if not converged:
        warn(
            f"The posterior has not converged: after {len(chain)} steps the walkers still "
            f"disagree on {unknowns.names[scatter.argmax()]}. Do not quote these draws. Give "
            "bounds, or hold fixed a parameter that the data hardly determine."
        )
    for end in np.quantile(values, [0.05, 0.95], axis=0):
        for name, (low, high) in fit.untrained(end).items():
            warn(
                f"Over 5 % of the draws of {name} lie outside the reduced model's training range, "
                f"{low:.4g} to {high:.4g}. Train it on a range that holds them."
            )
    return table


class _Proposal:
    """Student's t with the mean and covariance of a cloud of points, wherever a walker is."""

    def __init__(self, cloud: Array) -> None:
        self.follow(cloud)

    def follow(self, cloud: Array) -> None:
        self.cloud, self._mean = cloud, cloud.mean(axis=0)
        # The triangle of a QR keeps what a covariance would lose of a thin ridge.
        self._root = np.linalg.qr((cloud - self._mean) / np.sqrt(len(cloud))).R
        self._unit = stats.multivariate_t(np.zeros(cloud.shape[1]), df=TAILS)

    def __call__(self, old: Array, rng: Any) -> tuple[Array, Array]:
        new = self._unit.rvs(len(old), rng).reshape(old.shape)
        here = np.linalg.solve(self._root.T, (old - self._mean).T).T
        return self._mean + new @ self._root, self._unit.logpdf(here) - self._unit.logpdf(new)


def _first_walkers(fit: Estimate, count: int, rng: np.random.Generator) -> Array:
    """Points in z, scattered as the linearised fit expects and mirrored into the bounds."""
    unknowns, spread = fit.unknowns, fit.spread
    low, high = unknowns.encode(unknowns.low), unknowns.encode(unknowns.high)
    open_ended = ~np.isfinite(spread.stderr)
    if (improper := open_ended & ~np.isfinite(high - low)).any():
        raise ValueError(
            f"The data cannot determine {unknowns.names[improper.argmax()]}, so there is no "
            "posterior without a limit on it. Fit again with both its bounds, or hold it fixed."
        )
    if fit.disputed is not None:
        warn("The model misses much of the data, so its posterior means little: see the warnings.")
    if spread.dof and spread.squares <= (1e-7 * fit.misfit.signal) ** 2:
        raise ValueError(
            "The fit passes through every measurement, so there is no noise to draw a posterior "
            "from. Add noise to simulated data, as with solution.observe(noise=0.01)."
        )
    units = unknowns.unit(fit.best)
    covariance = spread.covariance / np.outer(units, units)
    z = rng.multivariate_normal(unknowns.encode(fit.best), covariance, count, check_valid="ignore")
    z = np.where(z < low, 2 * low - z, np.where(z > high, 2 * high - z, z))
    for j in np.flatnonzero(open_ended | ((z < low) | (z > high)).any(axis=0)):
        z[:, j] = rng.uniform(low[j], high[j], count)
    return z


def _log_density(fit: Estimate) -> Callable[[Array], Array]:
    """The log posterior of points z, shape (k, p), for a prior that is flat within the bounds."""
    unknowns, noise, size = fit.unknowns, fit.noise, fit.residual.size
    low, high = unknowns.encode(unknowns.low), unknowns.encode(unknowns.high)
    temperature = fit.sandwich.inflation() if noise is None else 1.0

    def deviance(residuals: Array) -> Array:
        if noise is not None:
            return noise.deviance(noise.squares(residuals))[0]
        squares = np.sum(residuals**2, axis=0)
        return size * np.log(squares) / temperature if fit.sandwich.dof else squares

    def density(z: Array) -> Array:
        logs, values = np.full(len(z), -np.inf), unknowns.decode(z)
        inside = np.flatnonzero(((low <= z) & (z <= high)).all(axis=1))
        points = [{**fit.rest, **unknowns.named(row)} for row in values[inside]]
        residuals = zip(inside, fit.misfit.residuals(points, short=noise is None), strict=True)
        solved = ((i, r) for i, r in residuals if r is not None)
        while block := dict(islice(solved, 1 + BLOCK // size if noise else None)):
            logs[list(block)] = -deviance(np.transpose(list(block.values()))) / 2
        return logs + np.log(unknowns.unit(values)).sum(axis=1)

    return density
