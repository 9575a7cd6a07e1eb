"""The equation of one implicit step."""

import numpy as np

from ..space.operators import Solver, Transport
from ..support.types import Array
from .poles import Point, pole_between
from .system import System

#: The error left in a step, relative to the largest entry of the state.
TOLERANCE = 2e-13
# Where a move is looked over: closely near its start, since it may be many times too long.
_SHARES = np.append(0, np.geomspace(1e-3, 1, 20))
_STRIDES = np.diff(_SHARES)


class StepEquation:
    """weight · d + transport(y + d) + g(y + d) = target, for the increment d from the `state` y.

    Attributes
    ----------
    latest : (ndarray, ndarray) or None
        u and g(u) on the reaction's sites, at the latest residual.
    """

    def __init__(
        self,
        system: System,
        transport: Transport,
        state: Array,
        t: float,
        weight: float,
        target: Array,
    ) -> None:
        self.system, self.transport, self.reaction = system, transport, system.reaction
        self.state, self.t, self.weight, self.target = state, t, weight, target
        self.latest: Point | None = None

    def residual(self, increment: Array) -> Array:
        """Return the target less the left side. It may hold NaN."""
        state = self.state + increment
        result = self.target - self.transport.apply(state)
        result -= self.weight * increment
        if self.reaction is not None:
            u = self.system.to_reaction_sites(state)
            self.latest = u, self.reaction(u, self.t)
            result -= self.system.from_reaction_sites(self.latest[1])
        return result

    def solver(
        self, increment: Array, slope: Array | None, *, frozen: bool = False, **options: bool
    ) -> Solver:
        """Return a solver with the Jacobian at `increment`, given the reaction's `slope` there."""
        operator = self.transport.linearised(self.state + increment, frozen)
        return operator.solver(self.weight, slope, **options)

    def poles_since(self, before: Point | None) -> Array | None:
        """Return how far along each site's move to `latest` the reaction has a pole, or None."""
        if (reaction := self.reaction) is None or before is None or self.latest is None:
            return None
        return pole_between(lambda u: reaction(u, self.t), before, self.latest)

    def turns_since(self, before: Point | None) -> Array | None:
        """Return how far along each site's move weight · u + g(u) starts to fall, or None.

        Beyond such a turn lie other roots than the one that small steps would lead to.
        """
        if (reaction := self.reaction) is None or before is None or self.latest is None:
            return None
        move = self.latest[0] - before[0]
        inner = before[0] + np.multiply.outer(_SHARES[1:-1], move)
        rows = inner.reshape(-1, move.shape[-1])
        along = reaction(rows, np.resize(self.t, len(rows))).reshape(inner.shape)
        values = np.concatenate([before[1][None], along, self.latest[1][None]])
        least = np.multiply.outer(-self.weight * _STRIDES, move**2)
        falls = (values[1:] - values[:-1]) * move < least
        if not falls.any():
            return None
        turns = falls[1:] & ~falls[:-1]
        turned = turns.any(axis=0) & (np.abs(move) > 1e-8 * np.abs(before[0]).max())
        return np.where(turned, _SHARES[1 + turns.argmax(axis=0)], np.inf) if turned.any() else None


def remaining_error(size: float, previous: float) -> float:
    """Return the error left after a correction of `size` in a linearly converging iteration."""
    # One lucky contraction may hide slower components, so the rate has a floor.
    return size * max(size / (previous - size), 0.02) if size < previous else np.inf
