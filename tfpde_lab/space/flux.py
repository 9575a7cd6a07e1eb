"""Transport whose diffusivity or velocity depends on u, in the full model and in a reduced one.

The flux across a face is c(u) times the difference or the mean of u, where the coefficient c is
taken at the mean of u on that face. Newton's method needs the Jacobian, in which the derivative of
c appears. Picard's iteration leaves that out, and uses the *frozen* coefficient alone.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..problem.fields import Values
from ..support.errors import DomainError
from ..support.types import Array, Matrix
from .operators import DenseOperator, MatrixOperator, Operator
from .peclet import FlowAndDiffusion, warn_if_coarse
from .state import StateFunction
from .terms import Faces, FaceTerm, FluxTerm

# A diffusivity this far below 0, relative to its largest value, is u's rounding at a front.
# Likewise, a difference of u below this share of its size is none.
_ROUNDING = 1e-9
# A finite difference across a jump in c gives a derivative that would freeze its nodes, and pass
# for convergence. So its part in the Jacobian is limited to this multiple of the coefficient's.
_STEEPEST = 30.0
# Keeps a divisor above zero.
_TINY = 1e-300


class FluxGeometry(Protocol):
    """How fluxes act on y, the state followed by its Dirichlet values; see `terms.Faces`."""

    @property
    def is_diffusion(self) -> bool: ...

    @property
    def middle(self) -> Matrix:
        """Takes y to u on the faces where the coefficient is evaluated."""

    @property
    def gather(self) -> Matrix:
        """Takes y to what the coefficient multiplies there."""

    def losses(self, coefficient: Array, y: Array, /) -> Array:
        """Return what the fluxes add to K u."""

    def jacobian(self, coefficient: Array, derivative: Array | None, y: Array, /) -> Matrix:
        """Return the Jacobian of `losses` with respect to the state."""


class FluxTransport:
    """A `Transport` at the time t: a linear `operator`, plus fluxes that depend on u.

    Parameters
    ----------
    operator : MatrixOperator or DenseOperator
    fluxes : sequence of (FluxGeometry, StateFunction)
        Each flux's faces, and its coefficient.
    dirichlet : ndarray
        What follows the state in y.
    t : float
    """

    is_linear = False

    def __init__(
        self,
        operator: MatrixOperator | DenseOperator,
        fluxes: Sequence[tuple[FluxGeometry, StateFunction]],
        dirichlet: Array,
        t: float,
    ) -> None:
        self._operator = operator
        self._fluxes = fluxes
        self._dirichlet = dirichlet
        self._t = t

    def apply(self, u: Array) -> Array:
        y = np.concatenate([u, self._dirichlet])
        rate = self._operator.apply(u)
        for faces, function in self._fluxes:
            coefficient = self._coefficient(faces, function, faces.middle @ y)
            rate += self._operator.mass.solve(faces.losses(coefficient, y))
        return rate

    def linearised(self, u: Array, frozen: bool = False) -> Operator:
        y = np.concatenate([u, self._dirichlet])
        matrix = self._operator.matrix
        for faces, function in self._fluxes:
            on_faces = faces.middle @ y
            coefficient = self._coefficient(faces, function, on_faces)
            derivative = None
            if not frozen:
                derivative = _limited(function.derivative(on_faces, self._t), faces, coefficient, y)
            elif not np.isfinite(coefficient).all():
                # Newton's method may stray, but Picard's iteration keeps u within its limits.
                raise function.not_finite(coefficient, on_faces, self._t)
            matrix = matrix + faces.jacobian(coefficient, derivative, y)
        return self._operator.with_matrix(matrix)

    def accept(self, u: Array, scale: float) -> None:
        """Nothing is checked here. A reduced system checks whole blocks of steps instead."""

    def _coefficient(self, faces: FluxGeometry, function: StateFunction, on_faces: Array) -> Array:
        """A trial state may give a negative diffusivity, which would make the step ill-posed."""
        value = function(on_faces, self._t)
        return np.maximum(value, 0) if faces.is_diffusion else value


def _limited(derivative: Array, faces: FluxGeometry, coefficient: Array, y: Array) -> Array:
    """The coefficient's `derivative`, made finite and limited by `_STEEPEST`."""
    size = coefficient if faces.is_diffusion else np.abs(coefficient).max()
    limit = _STEEPEST * size / (np.abs(faces.gather @ y) + _TINY)
    return np.minimum(np.maximum(np.nan_to_num(derivative), -limit), limit)


class Fluxes:
    """A full model's `terms` that depend on u, at fixed parameter values, and their checks.

    Of the `flows`, those with such a term are watched for a grid that is too coarse.
    """

    def __init__(
        self, terms: Sequence[FluxTerm], flows: Sequence[FlowAndDiffusion], values: Values
    ) -> None:
        #: Each term's faces, and its coefficient.
        self.coefficients = [(term.faces, term.function.at(values)) for term in terms]
        self._values = values
        self._watched = [pair for pair in flows if pair.diffusion in terms or pair.flow in terms]

    def check(self, y: Array, t: float, scale: float) -> None:
        """Refuse or warn of a solution y, on all nodes, that the terms cannot stand for."""
        found: dict[Faces, Array] = {}
        for faces, function in self.coefficients:
            u = faces.middle @ y
            value = function(u, t)
            function.check_domain(u, t, scale)
            if not faces.is_diffusion:
                # A change in u travels at the derivative of the flux v u, and not at v.
                value = value + u * function.derivative(u, t, value)
            elif value.min() < -_ROUNDING * value.max():
                raise _negative_diffusivity(value, u, t)
            found[faces] = value

        def on_faces(term: FaceTerm | FluxTerm) -> Array:
            if isinstance(term, FluxTerm):
                return found[term.faces]
            return term.field(self._values, np.array([t]))[0]

        still_watched = []
        for pair in self._watched:
            # Where u is level, as ahead of a front, nothing can wiggle.
            is_sloping = np.abs(pair.diffusion.faces.gather @ y) > _ROUNDING * scale
            diffusivity = np.maximum(on_faces(pair.diffusion), 0)
            velocity = np.where(is_sloping, on_faces(pair.flow), 0)
            if not warn_if_coarse(pair, diffusivity, velocity):
                still_watched.append(pair)
        self._watched = still_watched


class CheckedTransport(FluxTransport):
    """The `FluxTransport` of a full model, which checks the solution of each step."""

    def __init__(
        self, operator: MatrixOperator, fluxes: Fluxes, dirichlet: Array, t: float
    ) -> None:
        super().__init__(operator, fluxes.coefficients, dirichlet, t)
        self._check = fluxes.check

    def accept(self, u: Array, scale: float) -> None:
        self._check(np.concatenate([u, self._dirichlet]), self._t, scale)


def _negative_diffusivity(diffusivity: Array, u: Array, t: float) -> DomainError:
    face = diffusivity.argmin()
    return DomainError(
        f"diffusivity must not be negative, but is {diffusivity[face]:g} for u = {u[face]:g} at "
        f't = {t:g}. If u overshoots, use scheme="l1", or guard the function with np.maximum(u, 0).'
    )
