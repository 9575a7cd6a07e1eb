"""Choosing the number of modes, r and s, for a tolerance.

The singular values say how many modes approximate the snapshots to a given truncation error. The
reduced solution's error is larger than that, so growing sizes are tried until one is accurate.
"""

from typing import NamedTuple

import numpy as np

from .bases import Bases, Size
from .error import relative_error
from .galerkin import FAILURES, Galerkin
from .pod import modes_needed, truncation_error
from .snapshots import Snapshots

#: The share of tol that a model's error may take where it is measured. Between the samples and
#: candidates it is somewhat larger.
MEASURED_SHARE = 1 / 3
# The nonlinear terms are truncated at this share of the states' truncation error: when r is being
# chosen, and when it is given.
_NONLINEAR_SHARE = 0.1
_NONLINEAR_SHARE_FOR_GIVEN_R = 0.01
# The truncation errors that are tried fall from three times the goal to below rounding.
_FIRST_TRUNCATION = 3.0
_ROUNDING = 1e-16
_LAST_TRUNCATION = 1e-17


class AskedSize(NamedTuple):
    """The r and s that the user gave. One that is None is to be chosen."""

    r: int | None
    s: int | None


def default_s(bases: Bases, r: int) -> int:
    """Return an s that resolves the nonlinear terms well beyond what r modes resolve of u."""
    truncation = truncation_error(bases.states.singular_values, r)
    return _nonlinear_modes(bases, min(r, bases.size.r), _NONLINEAR_SHARE_FOR_GIVEN_R * truncation)


def size_for(bases: Bases, truncation: float, largest: Size) -> Size:
    """Return the size with this truncation error, up to `largest`."""
    r = modes_needed(bases.states.singular_values, truncation)
    s = _nonlinear_modes(bases, r, _NONLINEAR_SHARE * truncation)
    return Size(min(r, largest.r), min(s, largest.s))


def _nonlinear_modes(bases: Bases, fewest: int, truncation: float) -> int:
    needed = [modes_needed(pod.singular_values, truncation) for pod in bases.nonlinear]
    return max([fewest, *needed])


def sizes_to_try(
    bases: Bases, asked: AskedSize, goal: float, largest: Size, per_decade: int
) -> list[Size]:
    """Return growing sizes up to `largest`, with `per_decade` for each decade of truncation."""
    first = _FIRST_TRUNCATION * goal
    decades = np.log10(first / _ROUNDING)
    between_ends = max(1, int(per_decade * decades))
    truncations = np.geomspace(first, _LAST_TRUNCATION, between_ends + 2)
    sizes = [size_for(bases, truncation, largest) for truncation in truncations]
    as_asked = [Size(asked.r or r, asked.s or s) for r, s in [*sizes, largest]]
    return list(dict.fromkeys(as_asked))  # Each size once, in order.


def smallest_at_samples(
    snapshots: Snapshots, bases: Bases, asked: AskedSize, tol: float
) -> tuple[Size, float]:
    """Return a small size that meets `tol` at the samples, or else the best, and its error."""
    goal = MEASURED_SHARE * tol
    errors = {}
    for size in sizes_to_try(bases, asked, goal, bases.size, per_decade=2):
        errors[size] = _error_at_samples(Galerkin(snapshots.fom, bases, size), snapshots)
        if errors[size] <= goal:
            break
    # Of sizes with the same error, as when none can be solved, the largest is taken.
    best = min(reversed(errors), key=errors.__getitem__)
    return best, errors[best]


def _error_at_samples(galerkin: Galerkin, snapshots: Snapshots) -> float:
    largest = 0.0
    for solve in snapshots.solves:
        assert solve.checkpoints is not None
        times, truth = solve.checkpoints.solution()
        try:
            largest = max(largest, relative_error(galerkin, solve.values, times, truth))
        except FAILURES:
            return np.inf
    return largest
