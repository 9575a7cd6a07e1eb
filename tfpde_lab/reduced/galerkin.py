"""The Galerkin projection of the full equations, with DEIM for all that depends on u.

The modes Φ are orthonormal in the mass matrix M. Putting u = Φ a into the equations on the
unknowns, and multiplying them by Φᵀ, gives

    D_t a + Φᵀ K Φ a + Φᵀ M Ψ (Pᵀ Ψ)⁺ Pᵀ F(Φ a) = Φᵀ b.

Here F = g(u) − f has the DEIM basis Ψ and the points P, and b is what the boundary contributes.
Without a reaction, f is projected exactly. `flux` adds a diffusivity or velocity that names u.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..evolution.system import DenseSystem
from ..models.full import FullModel
from ..problem.fields import Values
from ..problem.mass import Mass
from ..space.fields import START, DiscreteField
from ..space.flux import FluxTransport
from ..space.operators import DenseOperator, Transport
from ..space.state import StateFunction
from ..space.terms import Projector, Source
from ..support.checks import frozen
from ..support.errors import ConvergenceError, DomainError, warn
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .bases import Bases, Size
from .deim import EmpiricalInterpolation, nonlinear_terms
from .fast.affine import Projection, Term, precomputed_projection
from .flux import ReducedFlux, dirichlet_profiles
from .pod import truncation_error

#: What a model with too few modes may raise.
FAILURES = (ConvergenceError, DomainError)
# A sum of modes ripples around the true u: by this share of u's range, or by this many times the
# truncation error. Only what goes further counts as leaving a function's domain.
_LEAST_RIPPLE = 0.01
_RIPPLE_PER_TRUNCATION = 30.0
# A diffusivity that is negative by less than this share of its largest value is 0 but for rounding.
_ROUNDING = 1e-9


class Galerkin:
    """The projected terms: everything about a reduced model that is known before it is solved.

    Parameters
    ----------
    fom : FullModel
    bases : Bases
    size : Size
        How many of their modes to use, at most. The rest are spares; see `enriched`.
    points : sequence of ndarray, optional
        The DEIM points of each nonlinear term. By default they are chosen.

    Attributes
    ----------
    modes : ndarray, shape (n, r)
    stiffness, loads : list of Projection
        The terms of Φᵀ K Φ, flattened, and of Φᵀ b.
    initial, initial_rate : Projection
    initial_missed : Projection
        A few numbers with the norm of what the modes miss of the initial state.
    interpolations : list of EmpiricalInterpolation
        Of the reaction, if there is one, and then of the `fluxes`.
    to_points : ndarray, shape (r, p)
        (Pᵀ Φ)ᵀ, which takes a row of coordinates to u at the reaction's points.
    from_points : ndarray, shape (p, r)
        (Φᵀ M Ψ (Pᵀ Ψ)⁺)ᵀ, which takes a row of F at those points to the reduced equations.
    coupling : ndarray, shape (p, r²)
        Row k is what ∂g/∂u = 1 at point k adds to the Jacobian.
    """

    def __init__(
        self, fom: FullModel, bases: Bases, size: Size, points: Sequence[Array] = ()
    ) -> None:
        space = fom.space
        used = bases.truncate(size)
        modes = frozen(used.states.basis)
        self.fom = fom
        self.bases = bases
        self.size = used.size
        self.modes = modes

        self.stiffness = [project(term, modes) for term in space.stiffness]
        self.loads = [project(term, modes) for term in space.loads]
        self.initial = project(Source(space.initial, space.mass), modes)
        self.initial_rate = project(Source(space.initial_rate, space.mass), modes)
        self.initial_missed = project(_OutsideModes(space.initial, space.mass), modes)

        self.interpolations = [
            EmpiricalInterpolation(term, pod.basis, bases.deim, own_points)
            for term, pod, own_points in zip_longest(nonlinear_terms(space), used.nonlinear, points)
        ]
        if space.reaction is None:
            self._project_source()
        else:
            self._project_reaction(self.interpolations[0])
        outer_products = np.einsum("ki,jk->kij", self.from_points, self.to_points, order="C")
        self.coupling = outer_products.reshape(-1, self.size.r**2)
        self.fluxes = self._project_fluxes() if space.fluxes else []

    def _project_reaction(self, deim: EmpiricalInterpolation) -> None:
        space = self.fom.space
        self.to_points = self.modes[deim.points].T.copy()
        self.from_points = deim.coefficients @ (space.mass.apply(deim.basis.T) @ self.modes)
        if space.source is not None:
            source = space.source.field.subset(deim.points)
            self.loads.append(partial(_interpolated_source, source, self.from_points))

    def _project_source(self) -> None:
        self.to_points = np.empty((self.size.r, 0))
        self.from_points = self.to_points.T
        if self.fom.space.source is not None:
            self.loads.append(project(self.fom.space.source, self.modes))

    def _project_fluxes(self) -> list[ReducedFlux]:
        dirichlet = dirichlet_profiles(self.fom.space)
        fluxes = []
        for deim in self.interpolations:
            if deim.term.faces is not None:
                cardinal = deim.coefficients @ deim.basis.T
                fluxes.append(
                    ReducedFlux(deim.term.faces, self.modes, dirichlet, deim.points, cardinal)
                )
        return fluxes

    @cached_property
    def ripple(self) -> float:
        """How far a sum of the modes may stray from the true u."""
        truncation = truncation_error(self.bases.states.singular_values, self.size.r)
        low, high = self.bases.span
        return max(_LEAST_RIPPLE, _RIPPLE_PER_TRUNCATION * truncation) * (high - low)

    @cached_property
    def enriched(self) -> "Galerkin":
        """The projection onto the spare modes as well, which sharpens the error bound."""
        largest = self.bases.size
        return self if self.size == largest else Galerkin(self.fom, self.bases, largest)

    def states(self, values: Values, times: Array | None = None) -> Array:
        """Return the reduced states at `times`, by default the mesh, with no warning or check."""
        system = ReducedSystem(self, values, quiet=True)
        return self.fom.integrator.solve(system, times, {}).states()


def project(term: Term, modes: Array) -> Projection:
    """Return the function that gives the projected `term` for parameter values and times."""
    if shortcuts_enabled():
        return precomputed_projection(term, modes)
    return partial(_evaluate_and_project, term.field, term.project(modes))


def _evaluate_and_project(
    field: DiscreteField, projector: Projector, values: Values, times: Array
) -> Array:
    return projector(field(values, times))


def _interpolated_source(
    at_points: DiscreteField, from_points: Array, values: Values, times: Array
) -> Array:
    return at_points(values, times) @ from_points


class ReducedSystem(DenseSystem):
    """The projected equations at fixed parameter values."""

    remedy = "Use a larger r and s; if the full model has the same trouble, use more steps."

    def __init__(self, galerkin: Galerkin, values: Values, quiet: bool) -> None:
        super().__init__(galerkin.fom.space, values, galerkin.fom.integrator.averaging, quiet)
        self._galerkin = galerkin
        self.coupling = galerkin.coupling
        (self.initial,) = galerkin.initial(values, START)
        self.initial_rate = None
        if self.kernel.takes_initial_rate:
            (self.initial_rate,) = galerkin.initial_rate(values, START)
        self._functions = [deim.function.at(values) for deim in galerkin.interpolations]
        self.reaction = None if self.space.reaction is None else self._functions[0]
        self._steady_matrix = None
        if not self.space.operator_depends_on_time:
            self._steady_matrix = self.matrices(START)
        self._has_warned = False

    def matrices(self, times: Array) -> Array:
        """Return Φᵀ K Φ, shape (len(times), r, r), or (1, r, r) if it is steady."""
        if self._steady_matrix is not None:
            return self._steady_matrix
        r = self._galerkin.size.r
        terms = (term(self.values, times) for term in self._galerkin.stiffness)
        return sum(terms, np.zeros((1, r * r))).reshape(-1, r, r)

    def operator(self, t: float) -> DenseOperator:
        (matrix,) = self.matrices(np.array([t]))
        return DenseOperator(matrix, self.coupling)

    def transport(self, t: float) -> Transport:
        return self._flux_transport(t) if self.space.fluxes else self.operator(t)

    def piece_load(self, values: Values, times: Array) -> Array:
        load = np.zeros((len(times), self._galerkin.size.r))
        for term in self._galerkin.loads:
            load += term(values, times)
        return load

    def to_reaction_sites(self, states: Array) -> Array:
        return states @ self._galerkin.to_points

    def from_reaction_sites(self, reaction: Array) -> Array:
        return reaction @ self._galerkin.from_points

    def accept(self, times: Array, states: Array) -> None:
        """Check that on these steps each function of u acts node by node, and is defined."""
        if self.quiet or not self._functions or not np.isfinite(states).all():
            return
        galerkin = self._galerkin
        for deim, function in zip(galerkin.interpolations, self._functions, strict=True):
            if not function.is_pointwise:
                deim.term.require_pointwise(self, deim.points, times, states @ galerkin.modes.T)
        try:
            if self.reaction is not None:
                u = self._without_ripple(self.to_reaction_sites(states))
                self.reaction.check_domain(u, times, 0.0)
            if self.space.fluxes:
                self._check_fluxes(times, states)
        except DomainError as error:
            self._warn_once(error)

    def _warn_once(self, error: DomainError) -> None:
        if not self._has_warned:
            message = f"The reduced solution cannot be trusted: {error}"
            warn(message, RuntimeWarning, kind="reduced solution outside a domain")
        self._has_warned = True

    def _without_ripple(self, u: Array) -> Array:
        """Move u towards the middle of its trained range, by at most the ripple."""
        ripple = self._galerkin.ripple
        middle = sum(self._galerkin.bases.span) / 2
        return u - (u - middle).clip(-ripple, ripple)

    def _check_fluxes(self, times: Array, states: Array) -> None:
        extended = np.hstack([states, self._dirichlet_coefficients(times)])
        for flux, function in self._flux_functions:
            u = self._without_ripple(extended @ flux.middle.T)
            function.check_domain(u, times, 0.0)
            if flux.is_diffusion:
                diffusivity = function(u, times)
                least = diffusivity.min()
                if least < -_ROUNDING * np.abs(diffusivity).max():
                    raise DomainError(f"diffusivity must not be negative, but is {least:g}.")

    def _flux_transport(self, t: float) -> Transport:
        (dirichlet,) = self._dirichlet_coefficients(np.array([t]))
        return FluxTransport(self.operator(t), self._flux_functions, dirichlet, t)

    @cached_property
    def _flux_functions(self) -> list[tuple[ReducedFlux, StateFunction]]:
        functions = [function for function in self._functions if function is not self.reaction]
        return list(zip(self._galerkin.fluxes, functions, strict=True))

    def _dirichlet_coefficients(self, times: Array) -> Array:
        """Return the coefficients of `dirichlet_profiles`, one row a time."""
        count = len(times)
        sides = self.space.dirichlet_values(self.values, times, self.step_mean).sides
        blocks = [rows.repeat(count // len(rows), axis=0) for _, rows, _ in sides]
        return np.hstack([np.empty((count, 0)), *blocks])


class _OutsideModes(NamedTuple):
    """A `Term` whose projection has the norm of what the modes miss of a field."""

    field: DiscreteField
    mass: Mass

    def project(self, modes: Array) -> Projector:
        return partial(missed_coordinates, self.mass, modes)


def outside_modes(mass: Mass, modes: Array, rows: Array) -> Array:
    """Return the part of each row that is orthogonal to the modes."""
    return rows - mass.apply(rows) @ modes @ modes.T


def missed_coordinates(mass: Mass, modes: Array, rows: Array) -> Array:
    """Return `outside_modes` of the rows in an orthonormal basis of its own, as a square matrix."""
    missed = mass.to_euclidean(outside_modes(mass, modes, rows))
    return np.transpose(np.linalg.qr(missed.T, mode="r"))
