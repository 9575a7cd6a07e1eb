"""Transport whose diffusivity or velocity depends on u."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..problem.fields import Values
from ..support.errors import DomainError
from ..support.types import Array
from .operators import MatrixOperator, Operator
from .peclet import FlowAndDiffusion, warn_if_coarse
from .state import StateFunction
from .terms import DIFFERENCE, FaceTerm, FluxTerm

# A diffusivity this far below 0, relative to its largest value, is u's rounding at a front.
_ROUNDING = 1e-9
# A difference across a jump gives a slope that would freeze its nodes, and pass for convergence.
# So the slope's part in the Jacobian is held to this multiple of the coefficient's.
_STEEPEST = 30.0


class Fluxes:
    """The `terms` that name u, at fixed parameter values."""

    def __init__(
        self, terms: Sequence[FluxTerm], flows: Sequence[FlowAndDiffusion], values: Values
    ) -> None:
        self.functions: dict[FluxTerm, StateFunction] = {t: t.function.at(values) for t in terms}
        self._values = values
        self._watched = [c for c in flows if c.diffusion in terms or c.flow in terms]

    def coefficient(self, term: FluxTerm, middle: Array, t: float) -> Array:
        """Return the term's coefficient for u on its faces. A trial state may not un-diffuse."""
        value = self.functions[term](middle, t)
        return np.maximum(value, 0) if term.faces.stencil == DIFFERENCE else value

    def check(self, nodes: Array, t: float, scale: float) -> None:
        """Refuse or warn of a solution, on all `nodes`, that the terms cannot stand for."""
        found = {}
        for term, function in self.functions.items():
            middle = term.faces.middle @ nodes
            found[term] = value = function(middle, t)
            function.check_domain(middle, t, scale)
            if term.faces.stencil != DIFFERENCE:
                # What a change in u travels with is the slope of the flux v u.
                found[term] = value + middle * function.derivative(middle, t, value)
            elif value.min() < -_ROUNDING * np.abs(value).max():
                raise DomainError(
                    f"diffusivity must not be negative, but is {value.min():g} for u = "
                    f"{middle[value.argmin()]:g} at t = {t:g}. If u overshoots, use "
                    'scheme="l1", or guard the function with np.maximum(u, 0).'
                )
        for crossing in list(self._watched):
            mu, speed = (
                term.field(self._values, np.array([t]))[0]
                if isinstance(term, FaceTerm)
                else found[term]
                for term in crossing[:2]
            )
            # Where u is level, as ahead of a front, nothing can wiggle.
            moving = np.abs(crossing.diffusion.faces.gather @ nodes) > _ROUNDING * scale
            if warn_if_coarse(crossing, np.maximum(mu, 0), np.where(moving, speed, 0)):
                self._watched = [other for other in self._watched if other is not crossing]


class NonlinearTransport:
    """A `Transport` at the time t: a linear `operator`, and `fluxes` with these `held` values."""

    is_linear = False

    def __init__(self, operator: MatrixOperator, fluxes: Fluxes, held: Array, t: float) -> None:
        self._operator, self._fluxes, self._held, self._t = operator, fluxes, held, t

    def apply(self, u: Array) -> Array:
        nodes, losses = np.append(u, self._held), np.zeros_like(u)
        for term in self._fluxes.functions:
            coefficient = self._fluxes.coefficient(term, term.faces.middle @ nodes, self._t)
            losses += term.faces.scatter @ (coefficient * (term.faces.gather @ nodes))
        return self._operator.apply(u) + self._operator.mass.solve(losses)

    def linearised(self, u: Array, frozen: bool = False) -> Operator:
        nodes, matrix = np.append(u, self._held), self._operator.matrix
        for term, function in self._fluxes.functions.items():
            faces, middle = term.faces, term.faces.middle @ nodes
            value = self._fluxes.coefficient(term, middle, self._t)
            change = sparse.diags_array(value) @ faces.gather
            if not frozen:
                slope = np.nan_to_num(function.derivative(middle, self._t)) * (faces.gather @ nodes)
                sizes = value if faces.stencil == DIFFERENCE else np.abs(value).max()
                slope = np.clip(slope, -_STEEPEST * sizes, _STEEPEST * sizes)
                change += sparse.diags_array(slope) @ faces.middle
            matrix = matrix + faces.scatter @ change[:, : len(u)]
        return self._operator.with_matrix(matrix)

    def accept(self, u: Array, scale: float) -> None:
        self._fluxes.check(np.append(u, self._held), self._t, scale)
