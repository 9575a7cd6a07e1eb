"""What an integrator needs from a model, full or reduced."""

from typing import Protocol

import numpy as np

from ..problem.fields import Values
from ..problem.schedules import Averaging
from ..space.discretisation import Discretisation
from ..space.operators import Operator, Transport
from ..space.state import StateFunction
from ..support.errors import warn
from ..support.types import Array
from .kernels import kernel_of

# Two instants after 0, as shares of the first step. Data that agree at both have a limit there.
_INSTANTS = np.array([1e-100, 1e-50, 1.0])


class BlockSolver(Protocol):
    """A solver of the implicit steps, such as `newton.Stepper`."""

    counts: dict[str, int]

    def advance(
        self, state: Array, times: Array, weights: Array, target: Array
    ) -> tuple[Array, Array]:
        """Solve ``weights @ increments + losses(y) = target``; return increments and states."""


class System:
    """D_t y + transport(y, t) + spread(g(sample(y), t)) = load(t), at fixed parameter values.

    Parameters
    ----------
    space : Discretisation
    values : dict
        β and every parameter.
    averaging : callable or None
        How the integrator reads schedules; with None, as they are at each instant.
    quiet : bool
        True for a model that is only being tried out, whose troubles are not the user's.
    """

    initial: Array
    initial_rate: Array | None
    reaction: StateFunction | None
    #: Whether the unknowns are values of u. Sums of modes ripple below zero where u does not.
    is_nodal = True
    #: What to tell the user to do if a step fails.
    remedy = 'Use more steps (with scheme="l1", also a grading above 1).'

    def __init__(
        self, space: Discretisation, values: Values, averaging: Averaging | None, quiet: bool
    ) -> None:
        self.space, self.values, self.averaging, self.quiet = space, values, averaging, quiet
        self.kernel, self.timeline = kernel_of(space.problem, values), space.problem.timeline

    def operator(self, t: float) -> Operator:
        """Return the linear part of the transport, A(t)."""
        raise NotImplementedError

    def transport(self, t: float) -> Transport:
        """Return A(t), with the fluxes that depend on u."""
        return self.operator(t)

    def load(self, times: Array) -> Array:
        """Return the right side, shape (len(times), n)."""
        return self.timeline.read(self.piece_load, self.values, times, self.averaging)

    def piece_load(self, values: Values, times: Array) -> Array:
        """Return a new array with the right side, for `values` that hold the schedules' too."""
        raise NotImplementedError

    def to_reaction_sites(self, states: Array) -> Array:
        """Return u on the reaction's sites."""
        return states

    def from_reaction_sites(self, reaction: Array) -> Array:
        """Return what values on the reaction's sites add to the equations."""
        return reaction

    def accept(self, times: Array, states: Array) -> None:
        """Raise or warn if a finished block of steps will not do as a solution."""

    def reaction_at(self, times: Array, states: Array) -> Array:
        """Return g on the reaction's sites for states of a solution, where it must be finite."""
        assert self.reaction is not None
        u = self.to_reaction_sites(states)
        with np.errstate(all="ignore"):
            reaction = self.reaction(u, times)
        if not np.isfinite(reaction).all():
            raise self.reaction.not_finite(reaction, u, times)
        return reaction

    def rate(self, times: Array, states: Array) -> Array:
        """Return what the equation makes D_t y, shape (len(times), n)."""
        if self.space.transport_varies:
            pairs = zip(times.tolist(), states, strict=True)
            moved = np.array([self.transport(t).apply(state) for t, state in pairs])
        else:
            moved = self.operator(0.0).apply(states)
        rate = self.load(times) - moved
        if self.reaction is not None:
            rate -= self.from_reaction_sites(self.reaction_at(times, states))
        return rate

    def rate_at_start(self, state: Array, step: float) -> Array:
        """Return the rate just after t = 0, so that data which switch on at t > 0 count."""
        rate = self.rate(np.zeros(1), state[None])[0]
        if "t" in self.space.problem.names_used:
            first, second, later = self.rate(step * _INSTANTS, np.tile(state, (3, 1)))
            if np.abs(first - second).max() <= 1e-6 * max(
                np.abs(a).max() for a in (rate, later, second)
            ):
                return first
        return rate

    def warn(self, message: str) -> None:
        """Tell the user of trouble with the steps, and the remedy."""
        if not self.quiet:
            warn(f"{message} {self.remedy}", RuntimeWarning)


class DenseSystem(System):
    """A system of a few unknowns that are not values of u, with its operator as a dense matrix."""

    is_nodal = False
    #: Row k is what ∂g/∂u = 1 at the reaction's site k adds to the Jacobian, shape (sites, n²).
    coupling: Array

    def matrices(self, times: Array) -> Array:
        """Return A, shape (len(times), n, n), or (1, n, n) if it is steady."""
        raise NotImplementedError
