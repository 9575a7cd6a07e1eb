"""A reaction that is not linear by construction, such as a table, may be so on one solution."""

from collections.abc import Callable

import numpy as np

from ..space.fields import START
from ..support.errors import ConvergenceError, DomainError
from ..support.types import Array
from .integrator import Trajectory
from .system import System

#: Takes the reaction's offset and slope to the solution, as a function of sorted times.
Solver = Callable[[Array, Array], Callable[[Array], Trajectory]]

# A reaction counts as linear if it leaves a line by less than this share of its size.
_STRAIGHT = 1e-9
# The solution is followed back in time, four decades at once, until it has all but not yet moved.
_LAGS, _UNMOVED, _EARLIEST = np.geomspace(1e-4, 1, 65), 0.05, 1e-25


def settle_line(system: System, solver: Solver, starts: Array, horizon: float) -> None:
    """Call `solver` until its line is the reaction over all values that its solution takes."""
    reaction = system.reaction
    assert reaction is not None
    low, at_low = (
        system.to_reaction_sites(system.initial),
        system.reaction_at(START, system.initial[None])[0],
    )
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(reaction.derivative(low, 0.0, at_low), posinf=0.0, neginf=0.0)
    # Differences are noisy, and equal slopes have quicker solvers.
    slope = np.full_like(slope, np.median(slope)) if _equal(slope, 1e-3) else slope
    for attempt in range(4):
        offset = at_low - slope * low
        try:
            low, high = _extremes(system, solver(offset, slope), starts, horizon)
        except ConvergenceError as error:
            raise _not_linear(f". If it is linear: {error}") from error
        # Each site passes through all between. Staggered levels leave no common gap.
        count = int(np.clip(2**20 // len(low), 16, 256))
        shares = (np.arange(count)[:, None] + np.arange(len(low)) * 0.618034 % 1) / count
        u = np.vstack([low, high, low + shares * (high - low)])
        with np.errstate(all="ignore"):
            found = reaction(u, np.zeros(len(u)))
        if not np.isfinite(found).all():
            break
        tolerance = _STRAIGHT * (np.abs(slope * u).max() + np.abs(offset).max())
        if np.abs(found - offset - slope * u).max() <= tolerance:
            reaction.check_domain(u[:2], np.full(2, horizon), 10 * np.abs(u).max())
            return
        at_low, rise, run = found[0], found[1] - found[0], high - low
        # The first slope may be from the wrong side of a kink at the start; a later one is not.
        if attempt and np.abs(found[2:] - at_low - shares * rise).max() > tolerance:
            break
        slope = np.divide(rise, run, out=slope.copy(), where=run > 1e-6 * np.abs(u).max())
        slope = np.full_like(slope, slope[run.argmax()]) if _equal(slope, _STRAIGHT) else slope
    raise _not_linear(".")


def _extremes(
    system: System, solution: Callable[[Array], Trajectory], starts: Array, horizon: float
) -> tuple[Array, Array]:
    """The least and the greatest value on each of the reaction's sites, from t = 0 on."""
    low = high = start = system.to_reaction_sites(system.initial)
    lags = horizon * _LAGS
    while True:
        times = np.unique(np.minimum(np.add.outer(starts, lags), horizon))
        trajectory = solution(times)
        for first in range(0, len(times), 16):
            u = system.to_reaction_sites(trajectory.states(slice(first, first + 16)))
            low, high = np.minimum(low, u.min(axis=0)), np.maximum(high, u.max(axis=0))
        moved = np.abs(system.to_reaction_sites(trajectory.states(slice(1))) - start).max()
        if moved <= _UNMOVED * (high - low).max() or lags[0] < _EARLIEST * horizon:
            return low, high
        lags, starts = lags * _LAGS[0], starts[:1]


def _equal(slope: Array, tolerance: float) -> bool:
    return bool(np.ptp(slope) <= tolerance * np.abs(slope).max())


def _not_linear(ending: str) -> ValueError:
    return DomainError(
        'scheme="laplace" takes linear problems only, but the reaction is not linear in u over the '
        f'values that the solution takes. Use scheme="bdf2" or "l1"{ending}'
    )
