"""What all searches share: their result, trial points, and Jacobians by finite differences.

A search minimises the objective ½‖r‖² of a residual r, which is a function of the p fitted values.
It is also given `data_norm`, the norm of the weighted data, against which it judges whether a
change in r is more than the solver's own noise.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..support.errors import ConvergenceError, DomainError
from ..support.types import Array
from .unknowns import Unknowns

# What a model raises at values that it cannot solve for, such as a negative diffusivity. A search
# steps back from these. Any other error is a fault, in the user's code or in ours, and is raised.
# Where the arithmetic of a user's function fails, `forward.py` makes that a DomainError.
UNSOLVABLE = (ConvergenceError, DomainError)
# A change below this share of the data's norm may be the solver's own noise.
SOLVER_NOISE = 1e-11
# The steps in z that a finite difference tries, by its order. A weak parameter needs a long one.
DIFFERENCE_STEPS = {1: (1e-6, 1e-4, 1e-2), 2: (1e-4, 1e-2)}
# A step is long enough once the residual's relative change is this share of the shortest step.
CLEAR_CHANGE = 1e-3

# Two reasons for which any search may fail.
STILL_MOVING = "The fit did not converge: it was still moving after {count} iterations."
MET_UNSOLVABLE = "The fit did not converge: it ran into values at which the model cannot be solved."

Point = TypeVar("Point")
Residual = Callable[[Array], Array]


class Iteration(NamedTuple):
    """Where a search stood, the length in z of its step, and its damping if it has one."""

    values: Array
    objective: float
    step: float = 0.0
    alpha: float | None = None


class Search(NamedTuple):
    """Where a search stopped, and how it got there."""

    values: Array
    objective: float
    history: list[Iteration]
    #: Why it did not converge, in a sentence, or None if it did.
    failure: str | None = None

    @classmethod
    def ending(cls, history: list[Iteration], failure: str | None = None) -> Self:
        """Return the search whose answer is its last iteration."""
        last = history[-1]
        return cls(last.values, last.objective, history, failure)


#: A method of least squares. It takes the residual, the unknowns and the data's norm.
Minimiser = Callable[[Residual, Unknowns, float], Search]


def objective(r: Array) -> float:
    """Return ½‖r‖²."""
    return float(r @ r / 2)


def try_residual(residual: Callable[[Point], Array], point: Point) -> Array | None:
    """Return the residual at a trial point, or None if the model has no solution there."""
    try:
        with np.errstate(all="ignore"):
            r = residual(point)
            return r if np.isfinite(r @ r) else None
    except UNSOLVABLE:
        return None


class Difference(NamedTuple):
    """A step in one value, and the change in the residual that it makes."""

    step: float
    change: Array


def difference(
    residual: Residual, unknowns: Unknowns, values: Array, r: Array, j: int, step: float
) -> Difference:
    """Move value j by `step`, or the other way if a bound or a failed solve forbids that."""
    value = values[j]
    low = unknowns.low[j]
    high = unknowns.high[j]
    room = {1: high - value, -1: value - low}
    size = min(abs(step), max(room.values()))
    forward = 1 if step > 0 else -1
    for sign in (forward, -forward):
        if size > room[sign]:
            continue
        moved = values.copy()
        moved[j] = np.clip(value + sign * size, low, high)
        moved_r = try_residual(residual, moved)
        if moved_r is not None:
            return Difference(moved[j] - value, moved_r - r)
    raise ConvergenceError(
        f"The model cannot be solved on either side of {unknowns.names[j]} = {value:g}, so "
        "the fit has no direction to go in. Choose another start, or use more time steps."
    )


def jacobian(
    residual: Residual,
    unknowns: Unknowns,
    values: Array,
    r: Array,
    data_norm: float,
    order: int = 1,
) -> Array:
    """Return ∂r/∂z by finite differences of `order` 1 or 2, shape (n, p).

    `r` is the residual at `values`. A parameter that has no effect gets a column of zeros.
    """
    size = max(data_norm, float(np.linalg.norm(r)))
    steps = DIFFERENCE_STEPS[order]
    clear_change = CLEAR_CHANGE * steps[0] * size
    columns = np.zeros((r.size, values.size))
    for j, per_z in enumerate(unknowns.per_z(values)):
        for step in steps:
            h, change = difference(residual, unknowns, values, r, j, step * per_z)
            effect = np.linalg.norm(change)
            if effect > clear_change:
                break
        if effect <= SOLVER_NOISE * size:
            continue
        derivative = change / h
        if order == 2:
            # Extrapolate the quotients over two steps, h and k, to a step of zero.
            k, other_change = difference(residual, unknowns, values, r, j, -h / 2)
            derivative = (h * other_change / k - k * derivative) / (h - k)
        columns[:, j] = derivative * per_z
    return columns
