"""Draws from the posterior of a fit, by Markov chain Monte Carlo.

The prior is flat within the bounds. With the noise's size integrated out, the likelihood under
independent noise is RSS^−n/2, and under a family of noise models it is that of `noise.py`.

emcee (Foreman-Mackey, Hogg, Lang and Goodman, 2013) moves many walkers in the variables z, and
their solves are made together. Most moves are independence proposals from a Student's t that is
fitted to the walkers during a warm-up: these forget the past at once. The others are differential
evolution, which follows curved ridges.
"""

import math
from functools import partial
from itertools import islice
from typing import NamedTuple

import emcee
import numpy as np
import pandas as pd
from scipy import stats

from ..support.errors import warn
from ..support.types import Array
from ..support.workers import Progress
from .estimate import Estimate
from .profile import NOISE_FREE

# Many walkers make large batches, and their scatter measures convergence.
WALKERS = 256
# There are at least this many for each parameter, so that they can show a covariance.
WALKERS_PER_PARAMETER = 8
# The share of the moves that are independence proposals.
INDEPENDENT_MOVES = 0.75
# The degrees of freedom of the proposal, whose tails must be heavier than the posterior's.
PROPOSAL_DOF = 4
# The rounds of the warm-up, after each of which the proposal is fitted to the walkers,
WARM_UP_ROUNDS = 3
# and the steps of a round. The proposal is fitted to the second half of them.
WARM_UP_STEPS = 6
# The chain grows by stretches of at least this many steps, enough to judge its convergence by.
SHORTEST_STRETCH = 16
# A chain has converged when it is this many autocorrelation times long (R̂ below 1.05),
CONVERGED_LENGTH = 10
# and is given up after this many stretches, of which independent draws would need one.
MOST_STRETCHES = 16
# How many entries of residuals the noise models weigh at once.
BLOCK_ENTRIES = 2**17
# Draws may leave a reduced model's training on either side up to these quantiles.
TRAINED_QUANTILES = (0.05, 0.95)
# NumPy's legacy generator, which emcee uses, takes seeds below this.
SEED_LIMIT = 2**32


def sample(fit: Estimate, draws: int, seed: int | None) -> pd.DataFrame:
    """Return the table of `Fit.posterior`."""
    _check_posterior_exists(fit)
    unknowns = fit.unknowns
    walkers = max(WALKERS, WALKERS_PER_PARAMETER * len(unknowns))
    needed_steps = math.ceil(draws / walkers)
    stretch = max(needed_steps, SHORTEST_STRETCH)
    with Progress(None, "Posterior") as progress:
        ensemble = _Ensemble(fit, walkers, np.random.default_rng(seed), progress)
        ensemble.warm_up()
        for _ in range(MOST_STRETCHES):
            chain = ensemble.advance(stretch)
            mixing = _mixing(chain)
            if mixing.converged and mixing.effective_draws >= draws / 2:
                break

    # The steps that are kept lie evenly over the chain, from its end back.
    kept = np.linspace(len(chain) - 1, 0, needed_steps).round().astype(int)
    values = unknowns.from_z(np.concatenate(chain[kept])[:draws])
    table = pd.DataFrame(values, columns=unknowns.names).rename_axis("draw")
    table.attrs = {
        "converged": mixing.converged,
        "effective_draws": int(min(mixing.effective_draws, draws)),
    }
    if not mixing.converged:
        warn(
            f"The posterior has not converged: after {len(chain)} steps the walkers still "
            f"disagree on {unknowns.names[mixing.slowest]}. Do not quote these draws. Give "
            "bounds, or hold fixed a parameter that the data hardly determine."
        )
    _warn_if_outside_training(fit, values)
    return table


def log_posterior(fit: Estimate, tempering: float, z: Array) -> Array:
    """Return the log density at k points z, shape (k, p), up to a constant.

    Under independent noise the log likelihood is divided by `tempering`.
    """
    unknowns = fit.unknowns
    values = unknowns.from_z(z)
    inside = np.flatnonzero(np.all((unknowns.z_low <= z) & (z <= unknowns.z_high), axis=1))
    points = [fit.values_at(row) for row in values[inside]]
    residuals = fit.misfit.residuals(points, compress=fit.noise is None)
    solved = ((i, r) for i, r in zip(inside, residuals, strict=True) if r is not None)

    log_likelihood = np.full(len(z), -np.inf)
    block_size = None if fit.noise is None else 1 + BLOCK_ENTRIES // fit.residual.size
    while True:
        block = dict(islice(solved, block_size))
        if not block:
            break
        columns = np.transpose(list(block.values()))
        log_likelihood[list(block)] = -_deviance(fit, tempering, columns) / 2
    # The prior is flat in the values, and so in z it is their derivative by z.
    return log_likelihood + np.log(unknowns.per_z(values)).sum(axis=1)


def _deviance(fit: Estimate, tempering: float, residuals: Array) -> Array:
    """−2 log likelihood of each column of `residuals`."""
    if fit.noise is not None:
        return fit.noise.deviance_of(residuals)
    rss = np.sum(residuals**2, axis=0)
    if not fit.sandwich.dof:
        return rss  # No measurement is to spare, so the stated sigma is taken as exact.
    return fit.residual.size * np.log(rss) / tempering


class _Ensemble:
    """The walkers, and their chain since the warm-up."""

    def __init__(
        self, fit: Estimate, walkers: int, rng: np.random.Generator, progress: Progress
    ) -> None:
        self._progress = progress
        # Noise that is plainly uneven widens the posterior as it widens the standard errors.
        tempering = fit.sandwich.variance_inflation() if fit.noise is None else 1.0
        density = partial(log_posterior, fit, tempering)
        z = _first_walkers(fit, walkers, rng)
        self._proposal = _Proposal(z)
        moves = [
            (emcee.moves.MHMove(self._proposal), INDEPENDENT_MOVES),
            (emcee.moves.DEMove(), 1 - INDEPENDENT_MOVES),
        ]
        self._sampler = emcee.EnsembleSampler(*z.shape, density, moves=moves, vectorize=True)
        self._sampler.random_state = np.random.RandomState(rng.integers(SEED_LIMIT)).get_state()

        log_density = density(z)
        solvable = np.isfinite(log_density)
        if not solvable.all():
            # A walker that has no solution starts from another's place, or from the fit.
            places = np.vstack([z[solvable], fit.unknowns.to_z(fit.best)])
            z[~solvable] = rng.choice(places, np.count_nonzero(~solvable))
            log_density = density(z)
        self._state = emcee.State(z, log_prob=log_density)

    def warm_up(self) -> None:
        for _ in range(WARM_UP_ROUNDS):
            chain = self.advance(WARM_UP_STEPS)
            self._proposal.fit_to(np.concatenate(chain[-WARM_UP_STEPS // 2 :]))
        self._sampler.reset()

    def advance(self, steps: int) -> Array:
        """Take more steps, and return the whole chain, shape (steps so far, walkers, p)."""
        states = self._sampler.sample(self._state, iterations=steps, skip_initial_state_check=True)
        with np.errstate(invalid="ignore"):
            for state in states:
                self._state = state
                self._progress.advance(self._sampler.nwalkers)
        return self._sampler.get_chain()


class _Proposal:
    """Student's t with the mean and covariance of some points, wherever a walker is."""

    def __init__(self, points: Array) -> None:
        self._standard = stats.multivariate_t(np.zeros(points.shape[1]), df=PROPOSAL_DOF)
        self.fit_to(points)

    def fit_to(self, points: Array) -> None:
        self._mean = points.mean(axis=0)
        # The triangle of a QR keeps what a covariance would lose of a thin ridge.
        self._root = np.linalg.qr((points - self._mean) / np.sqrt(len(points))).R

    def __call__(self, z: Array, rng: np.random.RandomState) -> tuple[Array, Array]:
        """New points for the walkers at z, and the logarithms of their Hastings ratios."""
        new = self._standard.rvs(len(z), rng).reshape(z.shape)
        old = np.linalg.solve(self._root.T, (z - self._mean).T).T
        log_ratios = self._standard.logpdf(old) - self._standard.logpdf(new)
        return self._mean + new @ self._root, log_ratios


def _first_walkers(fit: Estimate, count: int, rng: np.random.Generator) -> Array:
    """Points in z, scattered as the linearised fit expects and mirrored into the bounds."""
    unknowns = fit.unknowns
    low = unknowns.z_low
    high = unknowns.z_high
    per_z = unknowns.per_z(fit.best)
    covariance = fit.uncertainty.covariance / np.outer(per_z, per_z)
    z = rng.multivariate_normal(unknowns.to_z(fit.best), covariance, count, check_valid="ignore")
    z = np.select([z < low, z > high], [2 * low - z, 2 * high - z], z)
    # A parameter that is vaguer than its bounds are wide is scattered evenly between them.
    still_outside = np.any((z < low) | (z > high), axis=0)
    for j in np.flatnonzero(still_outside | ~np.isfinite(fit.uncertainty.stderr)):
        z[:, j] = rng.uniform(low[j], high[j], count)
    return z


class _Mixing(NamedTuple):
    """How well the walkers of a chain agree."""

    converged: bool
    effective_draws: float
    #: The parameter on which they agree least.
    slowest: int


def _mixing(chain: Array) -> _Mixing:
    """Compare the variance between the walkers with the whole, as Gelman and Rubin's R̂ does."""
    steps, walkers, _ = chain.shape
    # Ranks keep it a fair test in heavy tails.
    ranks = stats.rankdata(np.concatenate(chain), axis=0).reshape(chain.shape)
    # Of independent draws, a walker's mean would have 1 / steps of the variance.
    between_walkers = ranks.mean(axis=0).var(axis=0, ddof=1) / ranks.var(axis=(0, 1))
    autocorrelation_time = max(steps * float(between_walkers.max()), 1.0)
    return _Mixing(
        converged=steps >= CONVERGED_LENGTH * autocorrelation_time,
        effective_draws=steps * walkers / autocorrelation_time,
        slowest=between_walkers.argmax(),
    )


def _check_posterior_exists(fit: Estimate) -> None:
    unknowns = fit.unknowns
    improper = ~np.isfinite(fit.uncertainty.stderr) & np.isinf(unknowns.high - unknowns.low)
    if improper.any():
        raise ValueError(
            f"The data cannot determine {unknowns.names[improper.argmax()]}, so there is no "
            "posterior without a limit on it. Fit again with both its bounds, or hold it fixed."
        )
    if fit.rejected_values is not None:
        warn("The model misses much of the data, so its posterior means little: see the warnings.")
    if fit.uncertainty.dof and fit.rss <= (NOISE_FREE * fit.misfit.data_norm) ** 2:
        raise ValueError(
            "The fit passes through every measurement, so there is no noise to draw a posterior "
            "from. Add noise to simulated data, as with solution.observe(noise=0.01)."
        )


def _warn_if_outside_training(fit: Estimate, values: Array) -> None:
    for quantiles in np.quantile(values, TRAINED_QUANTILES, axis=0):
        for name, (low, high) in fit.outside_training(quantiles).items():
            warn(
                f"Over 5 % of the draws of {name} lie outside the reduced model's training range, "
                f"{low:.4g} to {high:.4g}. Train it on a range that holds them."
            )
