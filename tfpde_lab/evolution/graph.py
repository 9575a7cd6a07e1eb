"""Newton's method along the graph of a reaction that is as steep as a root at 0.

Near such a point g(u) is no smooth function of u, but u and g are both smooth functions of
z = weight · u + g(u). So the linearised step says where z goes, and bisection finds u there.
"""

import numpy as np

from ..support.types import Array
from .step import TOLERANCE, StepEquation

# A slope beyond this multiple of the step's weight fixes its node as well as an infinite one.
_STEEPEST = 1e14
_SIGN = np.int64(-(2**63))


def along_graph(step: StepEquation, floor: float) -> Array | None:
    """Return the step's increment, or None if this finds none. The unknowns must be u itself."""
    g, t, weight, u = step.reaction, step.t, step.weight, step.state
    assert g is not None
    value = g(u, t)
    # The edge of a dead zone may gain only one node a pass.
    for _ in range(100 + len(u)):
        width = 1e-7 * np.abs(u) + 1e-300
        slope = np.clip(np.nan_to_num((g(u + width, t) - value) / width), 0, _STEEPEST * weight)
        remainder = step.target - step.transport.apply(u) - weight * (u - step.state) - value
        move = step.solver(u - step.state, slope, single_use=True).solve(remainder)
        rise = (weight + slope) * move
        if not np.isfinite(rise).all():
            return None
        scale = max(np.abs(u).max(), np.abs(value).max() / weight, floor)
        if np.abs(move).max() <= TOLERANCE * scale and np.abs(rise).max() <= 1e-8 * weight * scale:
            # At a jump of g, z has a place but the step has no root.
            if np.abs(g(u, t) - value).max() > 1e-8 * weight * scale:
                return None
            step.latest = u, value
            return u + move - step.state
        z = weight * u + value + rise
        # If g does not fall, the new u lies between the old and where it would be with g level.
        low, high = _ordinal(np.sort([u, u + rise / weight], axis=0))
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            u = _ordinal(middle).view(float)
            above = weight * u + g(u, t) > z
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        value = z - weight * u
    return None


def _ordinal(numbers: Array) -> Array:
    """Floats as integers in the same order, and back: 64 halvings then reach any magnitude."""
    bits = numbers.view(np.int64)
    return np.where(bits < 0, _SIGN - bits, bits)
