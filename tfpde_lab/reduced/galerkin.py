"""The Galerkin projection of the full equations, with DEIM for all that depends on u.

With modes Φ that are orthonormal in the mass matrix M, and u = Φ a on the unknowns,

    D_t a + Φᵀ K Φ a + Φᵀ M Ψ (Pᵀ Ψ)⁺ Pᵀ F(Φ a) = Φᵀ b,

where F = g(u) − f, and b holds what the boundary contributes. Without a reaction, f is projected
exactly. A diffusivity or velocity that names u is interpolated on the faces.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..evolution.system import DenseSystem
from ..models.full import FullModel
from ..problem.fields import Values
from ..problem.mass import Mass
from ..space.fields import START, DiscreteField
from ..space.operators import DenseOperator, Transport
from ..space.terms import Projector, Source
from ..support.checks import frozen
from ..support.errors import ConvergenceError, DomainError, warn
from ..support.types import Array
from .bases import Bases
from .deim import deim
from .fast.affine import precomputed_projection
from .flux import ReducedFlux, ReducedTransport, dirichlet_profiles
from .nonlinear import nonlinearities
from .pod import tails

#: What a model with too few modes may raise.
FAILURES = (ConvergenceError, DomainError)
# A sum of modes ripples around the true u: by this share of u's range, or this many times the
# share that the modes leave out. Only what goes further counts as leaving a function's domain.
_RIPPLE, _RIPPLE_PER_TAIL = 0.01, 30.0


class Galerkin:
    """Everything about reduced equations that is computed before their first solve.

    `points` are the DEIM points of each nonlinear term, as positions among its sites.
    """

    def __init__(
        self,
        fom: FullModel,
        bases: Bases,
        points: Sequence[Array] | None = None,
        spares: Bases | None = None,
    ) -> None:
        self._spares = spares or bases
        self.fom, self.bases, self.modes = fom, bases, frozen(bases.states.basis)
        space, modes, self.size = fom.space, self.modes, bases.size[0]
        self.stiffness = [precomputed_projection(term, modes) for term in space.stiffness]
        projected = [space.source] if space.source and space.reaction is None else []
        self.loads = [precomputed_projection(t, modes) for t in [*space.loads, *projected]]
        self.initial = precomputed_projection(Source(space.initial, space.mass), modes)
        self.initial_rate = precomputed_projection(Source(space.initial_rate, space.mass), modes)
        self.initial_missed = precomputed_projection(_Missed(space.initial, space.mass), modes)
        tail = tails(bases.states.singular_values)[: self.size + 1][-1]
        self.ripple = max(_RIPPLE, _RIPPLE_PER_TAIL * tail) * (bases.span[1] - bases.span[0])

        self.terms, self.points = nonlinearities(space), list(points or [])
        self.fluxes: list[ReducedFlux] = []
        self.source: DiscreteField | None = None
        self.sampling, self.spreading = np.empty((self.size, 0)), np.empty((0, self.size))
        for k, (term, (basis, _)) in enumerate(zip(self.terms, bases.nonlinear, strict=True)):
            root = np.sqrt(term.mass.diagonal)
            if points is None:
                spare = min(bases.oversample, len(basis) - basis.shape[1])
                weighted = basis * root[:, None]
                self.points.append(deim(weighted, method=bases.deim_method, oversample=spare))
            at = self.points[k]
            fit = (np.linalg.pinv(basis[at] * root[at, None]) * root[at]).T
            if term.faces is None:
                self.sampling = modes[at].T.copy()
                self.spreading = fit @ (space.mass.apply(basis.T) @ modes)
                self.source = None if space.source is None else space.source.field.subset(at)
            else:
                held = dirichlet_profiles(space)
                self.fluxes.append(ReducedFlux(term.faces, modes, held, at, fit @ basis.T))
        self.functions = [term.on(at) for term, at in zip(self.terms, self.points, strict=True)]
        #: Row k is what a unit slope at the reaction's point k adds to the Jacobian, flattened.
        self.coupling = (self.spreading[:, :, None] * self.sampling.T[:, None, :]).reshape(
            len(self.spreading), self.size**2
        )

    @cached_property
    def enriched(self) -> "Galerkin":
        """The equations on all spare modes too."""
        return self if self.bases.size == self._spares.size else Galerkin(self.fom, self._spares)

    def states(self, values: Values, times: Array | None = None) -> Array:
        """Return the reduced states at `times`, by default the mesh, with no warning or check."""
        return self.fom.integrator.solve(ReducedSystem(self, values, True), times, {}).states()


class _Missed(NamedTuple):
    field: DiscreteField
    mass: Mass

    def project(self, modes: Array) -> Projector:
        return partial(self._missed, modes)

    def _missed(self, modes: Array, rows: Array) -> Array:
        return compact_rows(self.mass, outside_modes(self.mass, modes, rows))


def outside_modes(mass: Mass, modes: Array, rows: Array) -> Array:
    """Return the part of each row that is orthogonal to the modes."""
    return rows - mass.apply(rows) @ modes @ modes.T


def compact_rows(mass: Mass, rows: Array) -> Array:
    """Return short rows, whose combinations have the same norms as those of `rows` in `mass`."""
    return np.transpose(np.linalg.qr(mass.to_euclidean(rows).T, mode="r"))


class ReducedSystem(DenseSystem):
    """The projected equations at fixed parameter values."""

    remedy = "Use a larger r and s; if the full model has the same trouble, use more steps."

    def __init__(self, galerkin: Galerkin, values: Values, quiet: bool) -> None:
        super().__init__(galerkin.fom.space, values, galerkin.fom.integrator.averaging, quiet)
        self._galerkin = galerkin
        self.coupling = galerkin.coupling
        self.initial = galerkin.initial(values, START)[0]
        self.initial_rate = (
            galerkin.initial_rate(values, START)[0] if self.kernel.takes_initial_rate else None
        )
        self._functions = [function.at(values) for function in galerkin.functions]
        self.reaction = None if self.space.reaction is None else self._functions[0]
        self._steady = None if self.space.operator_depends_on_time else self._matrices(START)
        self._warned = False

    def matrices(self, times: Array) -> Array:
        """Return A, shape (len(times), r, r), or (1, r, r) if it is steady."""
        return self._matrices(times) if self._steady is None else self._steady

    def operator(self, t: float) -> DenseOperator:
        matrix = self.matrices(np.array([t]))[0]
        return DenseOperator(matrix, self._galerkin.coupling, self.space.is_symmetric)

    def transport(self, t: float) -> Transport:
        if not (fluxes := self._galerkin.fluxes):
            return self.operator(t)
        pairs = list(zip(fluxes, self._functions[-len(fluxes) :], strict=True))
        return ReducedTransport(self.operator(t), pairs, self._held(np.array([t]))[0], t)

    def piece_load(self, values: Values, times: Array) -> Array:
        galerkin = self._galerkin
        load = np.zeros((len(times), galerkin.size))
        for projection in galerkin.loads:
            load += projection(values, times)
        if galerkin.source is not None:
            load += galerkin.source(values, times) @ galerkin.spreading
        return load

    def to_reaction_sites(self, states: Array) -> Array:
        return states @ self._galerkin.sampling

    def from_reaction_sites(self, reaction: Array) -> Array:
        return reaction @ self._galerkin.spreading

    def accept(self, times: Array, states: Array) -> None:
        """Check on these steps what is not known of the functions of u, and their domains."""
        galerkin = self._galerkin
        if self.quiet or not galerkin.terms or not np.isfinite(states[-1].sum()):
            return
        sampled = [] if self.reaction is None else [self.to_reaction_sites(states)]
        if galerkin.fluxes:
            whole = np.hstack([states, self._held(times)])
            sampled += [whole @ flux.sampling.T for flux in galerkin.fluxes]
        middle = sum(galerkin.bases.span) / 2
        for term, at, function, u in zip(
            galerkin.terms, galerkin.points, self._functions, sampled, strict=True
        ):
            if not term.is_known(function):
                term.verify(self, at, times, states @ galerkin.modes.T)
            u -= np.minimum(np.maximum(u - middle, -galerkin.ripple), galerkin.ripple)
            try:
                function.check_domain(u, times, 0.0)
                if term.faces is not None:
                    term.check_sign(function(u, times))
            except DomainError as error:
                if not self._warned:
                    warn(f"The reduced solution cannot be trusted: {error}", RuntimeWarning)
                self._warned = True

    def _held(self, times: Array) -> Array:
        """The coefficients of `dirichlet_profiles`, one row a time."""
        sides = self.space.dirichlet_values(self.values, times, self.averaging).sides
        parts = [rows.repeat(len(times) // len(rows), axis=0) for _, rows, _ in sides]
        return np.hstack([np.empty((len(times), 0)), *parts])

    def _matrices(self, times: Array) -> Array:
        size, parts = self._galerkin.size, (p(self.values, times) for p in self._galerkin.stiffness)
        return sum(parts, np.zeros((1, size**2))).reshape(-1, size, size)
