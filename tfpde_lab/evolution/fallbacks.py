"""Two iterations for the steps that Newton's method does not solve by itself.

Picard's iteration brings it near enough where a diffusivity or velocity depends on u. The
iteration along the graph takes over where a reaction is as steep as a square root at 0.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..support.errors import ConvergenceError
from ..support.types import Array
from .step import TOLERANCE, StepEquation

# Picard's iteration gets this many passes, and two more for each unknown.
_PICARD_PASSES = 200
# Newton is tried after 0, 1, 2, 4, ... passes, but at least this often.
_NEWTON_INTERVAL = 64
# The damping is halved when a correction reverses the last one, but to no less than this.
_LEAST_DAMPING = 0.01
# Otherwise it recovers by this factor.
_RECOVERY = 1.25

# The iteration along the graph gets this many passes, and one more for each unknown.
_GRAPH_PASSES = 100
# Its differences are relative to each node's own u, since g is steepest where u is smallest.
_RELATIVE_WIDTH = 1e-7
_WIDTH_AT_ZERO = 1e-300
# A derivative beyond this multiple of the step's weight fixes its node as well as an infinite one.
_STEEPEST = 1e14
# The tolerance for g, which moves far more than u does where it is steep.
_REACTION_TOLERANCE = 1e-8
# Bisecting the bits of a float this many times reaches any magnitude.
_BITS = 64
_SIGN_BIT = np.int64(-(2**63))


def picard(
    equation: StepEquation, newton: Callable[[Array], Array | None], counts: dict[str, int]
) -> Array | None:
    """Return the step's increment, or None if this finds none.

    Each pass freezes the coefficients, which keeps u within its limits, until `newton` can finish
    from the increment that is reached. A front into a dry medium gains one cell a pass.
    """
    increment = np.zeros_like(equation.state)
    previous = increment
    damping = 1.0
    for passes in range(_PICARD_PASSES + 2 * len(increment)):
        if passes.bit_count() <= 1 or passes % _NEWTON_INTERVAL == 0:
            with suppress(ConvergenceError):
                root = newton(increment)
                if root is not None:
                    return root
        correction = _picard_correction(equation, increment)
        if not np.isfinite(correction).all():
            return None
        counts["iterations"] += 1
        if correction @ previous < 0:
            damping = max(damping / 2, _LEAST_DAMPING)
        else:
            damping = min(_RECOVERY * damping, 1.0)
        increment = increment + damping * correction
        previous = correction
    return None


def _picard_correction(equation: StepEquation, increment: Array) -> Array:
    current = equation.evaluate(increment)
    derivative = None
    if current.reaction is not None:
        true = equation.reaction.derivative(current.reaction.u, equation.t, current.reaction.g)
        derivative = np.maximum(true, 0)
    operator = equation.transport.linearised(equation.state + increment, frozen=True)
    return operator.solver(equation.weight, derivative, single_use=True).solve(current.residual)


def along_graph(equation: StepEquation, least_scale: float) -> Array | None:
    """Return the step's increment, or None if this finds none. The unknowns must be u itself.

    Where g is as steep as a root, it is no smooth function of u. But u and g are both smooth
    functions of z = weight · u + g(u). So the linearised step says where z goes, and bisection
    finds u there. The edge of a dead zone may gain only one node a pass.
    """
    reaction = equation.reaction
    t = equation.t
    weight = equation.weight
    u = equation.state
    g = reaction(u, t)
    for _ in range(_GRAPH_PASSES + len(u)):
        width = _RELATIVE_WIDTH * np.abs(u) + _WIDTH_AT_ZERO
        difference = np.nan_to_num((reaction(u + width, t) - g) / width)
        derivative = np.clip(difference, 0, _STEEPEST * weight)
        increment = u - equation.state
        residual = equation.target - equation.transport.apply(u) - weight * increment - g
        u_move = equation.jacobian(increment, derivative).solve(residual)
        z_move = (weight + derivative) * u_move
        if not np.isfinite(z_move).all():
            return None

        scale = max(np.abs(u).max(), np.abs(g).max() / weight, least_scale)
        g_tolerance = _REACTION_TOLERANCE * weight * scale
        if np.abs(u_move).max() <= TOLERANCE * scale and np.abs(z_move).max() <= g_tolerance:
            # At a jump of g, z has a place but the step has no root.
            is_at_jump = np.abs(reaction(u, t) - g).max() > g_tolerance
            return None if is_at_jump else increment + u_move

        z = weight * u + g + z_move
        # If g does not fall, the new u lies between the old one and where a constant g puts it.
        u = _bisect(equation, z, np.sort([u, u + z_move / weight], axis=0))
        g = z - weight * u
    return None


def _bisect(equation: StepEquation, z: Array, bracket: Array) -> Array:
    """The u with weight · u + g(u) = z, between the two rows of `bracket`."""
    low, high = _ordinals(bracket)
    for _ in range(_BITS):
        # Their mean, without overflow.
        middle = (low & high) + ((low ^ high) >> 1)
        u = _ordinals(middle).view(float)
        is_above = equation.weight * u + equation.reaction(u, equation.t) > z
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    return u


def _ordinals(numbers: Array) -> Array:
    """Floats as integers in the same order; applied to those, the bits of the floats again."""
    bits = numbers.view(np.int64)
    return np.where(bits < 0, _SIGN_BIT - bits, bits)
