"""The terms that depend on u, evaluated at a few sites and interpolated from there (DEIM)."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..evolution.system import System
from ..problem.fast.expression import Expression, evaluate, extent_of
from ..problem.functions import UserFunction
from ..problem.mass import Mass
from ..space.discretisation import Discretisation
from ..space.state import StateFunction
from ..space.terms import DIFFERENCE, Faces
from ..support.errors import DomainError
from ..support.types import Array


class Nonlinearity(NamedTuple):
    """The reaction on the unknowns, or a flux's coefficient on its `faces`."""

    function: StateFunction
    #: The inner product of its modes.
    mass: Mass
    faces: Faces | None = None

    def argument(self, system: System, times: Array, states: Array) -> Array:
        """Return u on all its sites, for `states` on all unknowns."""
        if self.faces is None:
            return states
        held = system.space.dirichlet_values(system.values, times, system.averaging)
        return (self.faces.middle @ np.hstack([states, held.at(slice(None), len(times))]).T).T

    def on(self, sites: Array) -> StateFunction:
        """Return the function on `sites`. Arrays in it with one entry a site are cut to match."""
        part, whole = self.function.subset(sites), self.function.function
        if extent_of(expression := whole.expression()) == (self.function.size,):
            cut = partial(_evaluated, _cut(expression, sites))
            part.function = UserFunction(cut, whole.label, sorted(whole.names - {"u"}), "u")
        return part

    def verify(self, system: System, sites: Array, times: Array, states: Array) -> None:
        """Raise unless, for these states, the function gives on `sites` what it gives on all."""
        u, function = self.argument(system, times, states), self.function.at(system.values)
        with np.errstate(all="ignore"):
            whole = function(u, times)[:, sites]
            try:
                miss = np.abs(self.on(sites).at(system.values)(u[:, sites], times) - whole)
            except (ValueError, IndexError):
                miss = np.full(1, np.nan)
        if np.isfinite(whole).all() and not miss.max() <= 1e-11 * np.abs(whole).max():
            raise ValueError(
                f"{function.function.label} must act node by node to be reduced, but on a few "
                "nodes it does not give what it gives on all. Let it ask for x, y, z rather than "
                "use whole arrays or means."
            )

    def check_sign(self, values: Array) -> None:
        """Raise if these are values of a diffusivity, and clearly negative."""
        diffuses = self.faces is not None and self.faces.stencil == DIFFERENCE
        if diffuses and values.min() < -1e-9 * np.abs(values).max():
            raise DomainError(f"diffusivity must not be negative, but is {values.min():g}.")

    def is_known(self, part: StateFunction) -> bool:
        """Whether `part`, from `on`, is right by construction and needs no `verify`."""
        return part.function is not self.function.function or part.is_pointwise


def nonlinearities(space: Discretisation) -> list[Nonlinearity]:
    """Return the reaction, if there is one, and then the fluxes."""
    terms = [] if space.reaction is None else [Nonlinearity(space.reaction, space.mass)]
    return terms + [
        Nonlinearity(term.function, Mass(np.ones(term.function.size)), term.faces)
        for term in space.fluxes
    ]


def _cut(expression: Any, sites: Array) -> Any:
    if not isinstance(expression, Expression):
        return expression[sites] if np.size(expression) > 1 else expression
    if not expression.extent:
        return expression
    return Expression(expression.operation, *(_cut(o, sites) for o in expression.operands))


def _evaluated(expression: Expression, u: Array, **others: Any) -> Array:
    return evaluate(expression, {"u": u, **others})
