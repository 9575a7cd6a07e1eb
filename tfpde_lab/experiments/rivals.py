"""Classical models that several experiments have as rivals.

They are stated in the Laplace domain. A time derivative with the kernel K(s) stands for
K(s) (û − u₀/s): K = s is the classical derivative, and K = s^β is Caputo's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..support.types import Array
from .experiment import POSITIVE, Bounds, Rival, Values, as_weighted_sum
from .measurements import Record

# A share stays off 0 and 1, where the rival's other parameters would have no effect.
SHARE = (1e-4, 1 - 1e-4)
MOBILE_IMMOBILE_BOUNDS = {"share": SHARE, "exchange": POSITIVE}
# From a surface that alone limits the rate, to one that offers no measurable resistance.
BIOT_BOUNDS = {"biot": (1e-3, 1e5)}
# The first guess of the Biot number: a surface that matters, but does not dominate.
BIOT_GUESS = 5.0
# The slow population is the slower one, and at most so slow that it never moves.
TWO_POPULATION_BOUNDS = {"slowdown": (1, 1e6), "share": SHARE}
# SciPy's Bessel functions fail at very large arguments, where their asymptotes hold anyway.
LARGEST_BESSEL_ARGUMENT = 1e6


def mobile_immobile_kernel(s: Array, share: float, exchange: float) -> Array:
    """Return K(s) for a medium in which `share` is immobile, and returns at the rate `exchange`.

    This first-order exchange describes stagnant water and reversible binding alike.
    """
    return s * (1 - share + share * exchange / (s + exchange))


def mobile_immobile_rival(problem: Problem, starts: list[Values]) -> Rival:
    """Return `problem` with first-order exchange between a mobile and an immobile state."""
    parameters = {**problem.parameters, **starts[0]}
    exchanging = problem.replace(memory=mobile_immobile_kernel, parameters=parameters)
    return Rival(exchanging, starts, MOBILE_IMMOBILE_BOUNDS)


def lumped_rival(
    record: Record,
    kernel: Callable[..., Array],
    starts: list[Values],
    bounds: Bounds,
    initial: float = 0.0,
) -> Rival:
    """Return a rival whose one unknown, the sample's mean, goes from `initial` to 1 − `initial`.

    A mean that goes from 0 to 1, with the transform F(s)/s, solves K(s) û + û = 1/s for the kernel
    K = 1/F − 1. So a model whose F is known in closed form needs no grid.
    """
    identity = np.eye(1)
    weights = np.ones(1)
    problem = MatrixProblem(
        identity,
        identity,
        load=weights - initial,
        initial=initial,
        memory=kernel,
        parameters=starts[0],
    )
    observations = [as_weighted_sum(one, weights) for one in record.series]
    return Rival(problem, starts, bounds, observations)


def two_population_rival(
    record: Record, response: Callable[[Array, float], Array], D: float, initial: float = 0.0
) -> Rival:
    """Return a mixture of a fast and a slow population, each with F(s) = ``response(s, D)``.

    The slow one is `share` of the whole, and has the diffusivity D / `slowdown`.
    """

    def kernel(s: Array, D: float, slowdown: float, share: float) -> Array:
        mixture = (1 - share) * response(s, D) + share * response(s, D / slowdown)
        return 1 / mixture - 1

    starts = [
        {"D": 1.5 * D, "slowdown": 10.0, "share": 0.2},
        {"D": 5.0 * D, "slowdown": 10.0, "share": 0.6},
        {"D": 3.0 * D, "slowdown": 100.0, "share": 0.3},
    ]
    return lumped_rival(record, kernel, starts, TWO_POPULATION_BOUNDS, initial)


def bessel_argument(q: Array) -> Array:
    """Return `q`, cut off where the Bessel functions would fail."""
    return np.where(abs(q) < LARGEST_BESSEL_ARGUMENT, q, LARGEST_BESSEL_ARGUMENT)
