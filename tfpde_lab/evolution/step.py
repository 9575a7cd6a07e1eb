"""The equation of one implicit step, and how to know that it is solved.

With the history sum moved into the `target`, the increment d from the state y obeys

    weight · d + transport(y + d) + g(y + d) = target.

This may have several roots. The right one is that to which small steps would lead, and an
iteration loses it in two ways. It may jump over a *pole* of g: Michaelis-Menten's V u / (K + u)
increases on both sides of u = −K, and has a second root beyond. Or it may pass a *turn*, where
weight · u + g(u) starts to fall. Every solver of steps looks for both with the functions here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..space.operators import Solver, Transport
from ..space.state import StateFunction
from ..support.types import Array
from .system import System

#: The most steps that are solved as one block.
LONGEST_BLOCK = 64
#: The error left in a step, relative to the largest entry of the state.
TOLERANCE = 2e-13

# Where a move is searched for turns: closely near its start, since it may be many times too long.
_SHARES = np.append(0, np.geomspace(1e-3, 1, 20))
# Along a move below this share of the largest u, a fall of weight · u + g(u) is rounding.
_LEAST_MOVE_TO_TURN = 1e-8
# Along a move below this share, a fall of g is rounding.
_LEAST_MOVE_TO_POLE = 1e-11
# Bisection has found a pole once g is this many times as large as at the ends of the move.
_POLE_HEIGHT = 1e3
# A move is cut to this share of the way to a pole.
_SHORT_OF_POLE = 0.8
# After this many halvings, what is left of a move is rounding.
_MOST_BISECTIONS = 50


class BlockEquations(NamedTuple):
    """``weights @ increments + transport(y) + g(y) = target``, for m steps of n unknowns."""

    #: y before the first of the steps, shape (n,).
    state: Array
    #: When each equation is imposed, shape (m,).
    times: Array
    #: Lower triangular, shape (m, m).
    weights: Array
    #: The load less the history sum over earlier blocks, shape (m, n).
    target: Array


#: The increments of a block's steps, and the states that they lead to, each of shape (m, n).
BlockSolution: TypeAlias = tuple[Array, Array]
#: g at fixed times, for u with the reaction's sites on its last axis.
Reaction: TypeAlias = Callable[[Array], Array]


@dataclass(slots=True)
class ReactionValues:
    """u and g(u), with the reaction's sites on the last axis."""

    u: Array
    g: Array


@dataclass(slots=True)
class Iterate:
    """A trial increment, and what the step's equation makes of it."""

    increment: Array
    #: The target less the left side. It may hold NaN.
    residual: Array
    #: None if there is no reaction.
    reaction: ReactionValues | None

    @property
    def is_finite(self) -> bool:
        """Whether the residual is."""
        return math.isfinite(self.residual.sum())


@dataclass(slots=True)
class StepEquation:
    """weight · d + transport(state + d) + g(state + d) = target, at the time t."""

    system: System
    transport: Transport
    state: Array
    t: float
    weight: float
    target: Array

    @property
    def is_linear(self) -> bool:
        """Whether it has neither a reaction nor a flux that depends on u."""
        return self.system.reaction is None and self.transport.is_linear

    def evaluate(self, increment: Array) -> Iterate:
        """Return the residual of a trial increment."""
        y = self.state + increment
        residual = self.target - self.transport.apply(y)
        residual -= self.weight * increment
        reaction = self.reaction_at(y)
        if reaction is not None:
            residual -= self.system.from_reaction_sites(reaction.g)
        return Iterate(increment, residual, reaction)

    def reaction_at(self, y: Array) -> ReactionValues | None:
        """Return u and g(u) for the state y, or None if there is no reaction."""
        if self.system.reaction is None:
            return None
        u = self.system.to_reaction_sites(y)
        return ReactionValues(u, self.system.reaction(u, self.t))

    @property
    def reaction(self) -> StateFunction:
        """The reaction, of an equation that has one."""
        assert self.system.reaction is not None
        return self.system.reaction

    def g(self, u: Array) -> Array:
        """The step's `Reaction`."""
        return evaluate_reaction(self.reaction, self.t, u)

    def jacobian(self, increment: Array, derivative: Array | None) -> Solver:
        """Return a solver with the Jacobian at `increment`, given ∂g/∂u there, for a single use.

        Raises IndefiniteError if u grows faster than the step can follow.
        """
        operator = self.transport.linearised(self.state + increment)
        return operator.solver(self.weight, derivative, single_use=True)

    def safe_shares(self, start: Iterate, end: Iterate) -> Array | None:
        """Return the share of each site's move that is short of poles and turns; None if all is."""
        if start.reaction is None or end.reaction is None:
            return None
        poles = find_poles(self.g, start.reaction, end.reaction)
        if poles is not None:
            return _SHORT_OF_POLE * poles
        return find_turns(self.g, self.weight, start.reaction.u, end.reaction.u)

    def check(self, increment: Array, scale: float) -> None:
        """Raise or warn if the root, of the typical size `scale`, will not do as a solution.

        That is, if it leaves a function's domain, makes a diffusivity negative, or makes the grid
        too coarse for the flow. A reduced system does the same in `System.accept`.
        """
        if self.system.is_nodal:
            y = self.state + increment
            self.transport.accept(y, scale)
            if self.system.reaction is not None:
                self.system.reaction.check_domain(y, self.t, scale)


def evaluate_reaction(reaction: StateFunction, times: float | Array, u: Array) -> Array:
    """Return g for u of shape (..., sites) at one time, or (..., m, sites) at m times."""
    rows = u.reshape(-1, reaction.size)
    return reaction(rows, np.resize(times, len(rows))).reshape(u.shape)


def find_turns(g: Reaction, weight: float | Array, start: Array, end: Array) -> Array | None:
    """Return how far along each site's move weight · u + g(u) starts to fall.

    The result is a share of the move from u = `start` to `end`, or inf for a site that passes no
    turn. It is None if no site does.
    """
    move = end - start
    path = start + np.multiply.outer(_SHARES, move)
    falls = np.diff(weight * path + g(path), axis=0) * move < 0
    falls &= _is_above_rounding(move, start, _LEAST_MOVE_TO_TURN)
    return _first_turns(falls) if falls.any() else None


def _first_turns(falls: Array) -> Array | None:
    """A fall from the very start is no turn: the iteration is then leaving an unstable state."""
    starts_to_fall = falls[1:] & ~falls[:-1]
    if not starts_to_fall.any():
        return None
    first = _SHARES[1 + starts_to_fall.argmax(axis=0)]
    return np.where(starts_to_fall.any(axis=0), first, np.inf)


def find_poles(g: Reaction, start: ReactionValues, end: ReactionValues) -> Array | None:
    """Return how far along each site's move g has a pole, in the form of `find_turns`."""
    # Across such a pole an increasing g seems to have fallen.
    is_suspect = (end.g - start.g) * (end.u - start.u) < 0
    return _bisect_poles(g, start, end, is_suspect) if is_suspect.any() else None


def _bisect_poles(
    g: Reaction, start: ReactionValues, end: ReactionValues, is_suspect: Array
) -> Array | None:
    """Close in on each suspect site's fall, until g blows up or proves simply to decrease."""
    move = end.u - start.u
    is_suspect &= _is_above_rounding(move, start.u, _LEAST_MOVE_TO_POLE)
    pole_height = _POLE_HEIGHT * (np.abs(start.g) + np.abs(end.g))
    poles = np.full_like(move, np.inf)
    # The bracket starts at the share `low` of the move, and g has these values at its ends.
    low = np.zeros_like(move)
    g_low = start.g
    g_high = end.g
    for halvings in range(1, _MOST_BISECTIONS + 1):
        middle = low + 0.5**halvings
        g_middle = g(start.u + middle * move)
        lies_between = (g_middle - g_low) * (g_high - g_middle) >= 0
        is_suspect &= ~lies_between
        is_pole = is_suspect & (np.abs(g_middle) > pole_height)
        poles[is_pole] = middle[is_pole]
        is_suspect &= ~is_pole
        if not is_suspect.any():
            break
        falls_later = (g_middle - g_low) * move >= 0
        low = np.where(falls_later, middle, low)
        g_low = np.where(falls_later, g_middle, g_low)
        g_high = np.where(falls_later, g_high, g_middle)
    return poles if np.isfinite(poles).any() else None


def _is_above_rounding(move: Array, u: Array, share: float) -> Array:
    """Whether each site's move exceeds this share of the largest u of its own state."""
    return np.abs(move) > share * np.abs(u).max(axis=-1, keepdims=True)
