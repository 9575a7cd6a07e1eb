"""The residual that a reduced solution leaves in the full equations, and its dual norm.

With affine fields the residual is a weighted sum of fixed vectors, M ρ = Σ w_k v_k. Offline, the
v_k are factorised by QR in the norm that is dual to a reference operator. Online, the norm of ρ
is then that of a short vector. Their Gram matrix would serve too, but would lose every residual
below 1e-8 (Buhr, Engwer, Ohlberger and Rave, 2014).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from ...evolution.system import System
from ...space.discretisation import Discretisation
from ...space.terms import Load
from ...support.types import Array, Matrix
from ..galerkin import Galerkin, missed_coordinates, outside_modes
from .affine import SplitProfiles
from .coercivity import Coercivity, ReferenceOperator

# LAPACK's blocked QR works on this many columns at once.
_QR_BLOCK = 64
# Residuals are formed for this many steps at once, so that a long run needs little memory.
_BLOCK_LENGTH = 256


class AffineReaction(NamedTuple):
    """g(u) = offset + slope · u."""

    offset: float
    slope: float


def load_terms(space: Discretisation) -> list[Load]:
    """Return all terms of the right side, the source included."""
    return space.loads if space.source is None else [*space.loads, space.source]


class ResidualBasis:
    """The offline stage: the vectors v_k for one reduced model and one reference operator.

    The modes are extended by what they miss of the profiles of the initial data, so that a reduced
    solution can be shifted to start exactly.

    Attributes
    ----------
    factor : ndarray
        The dual norm of Σ w_k v_k is the Euclidean norm of ``w @ factor``.
    is_start_used : ndarray of bool
        Which profiles of the initial state and rate are not zero, and so extend the modes.
    start_factor : ndarray
        Takes their coefficients to a short vector with the norm of what the modes miss.
    profiles : list of SplitProfiles
        Of each term of the stiffness.
    face_stencils : list of ndarray
        For each term, what takes extended coordinates to the flux across its single faces.
    """

    def __init__(
        self,
        galerkin: Galerkin,
        profiles: list[SplitProfiles],
        reference: ReferenceOperator,
        sketched: bool,
    ) -> None:
        space = galerkin.fom.space
        self._space = space
        starts = np.vstack([space.initial.affine.profiles, space.initial_rate.affine.profiles])
        self.is_start_used = starts.any(axis=1)
        starts = starts[self.is_start_used]
        self.start_factor = missed_coordinates(space.mass, galerkin.modes, starts)
        missed = outside_modes(space.mass, galerkin.modes, starts)
        self._modes = np.hstack([galerkin.modes, missed.T])
        self.profiles = profiles
        self.face_stencils = [(split.gather @ self._modes).T for split in profiles]
        if sketched:
            self.factor = np.vstack([rows @ reference.sketch for rows in self._vectors()])
        else:
            self.factor = self._triangular_factor(reference)

    def _triangular_factor(self, reference: ReferenceOperator) -> Array:
        energy = reference.energy
        columns = np.vstack(
            [energy.to_euclidean(energy.solve(_dense(rows))) for rows in self._vectors()]
        ).T
        packed, _, _ = lapack.dgeqrt(min(_QR_BLOCK, *columns.shape), columns, overwrite_a=True)
        return np.triu(packed[: columns.shape[1]]).T

    def _vectors(self) -> Iterator[Matrix]:
        """Yield the v_k as blocks of rows, in the order of `Residual.weights`."""
        space = self._space
        for load in load_terms(space):
            yield load.assemble(_dense(load.field.affine.profiles))
        yield space.mass.apply(np.vstack([np.ones(space.size), self._modes.T]))
        for term, profiles in zip(space.stiffness, self.profiles, strict=True):
            for profile in _dense(term.field.affine.profiles[profiles.wide]):
                yield (term.matrix(profile) @ self._modes).T
            if profiles.single.size:
                yield profiles.scatter


class Residual:
    """The online stage: the residual ρ of approximate solutions of one reduced `system`.

    Attributes
    ----------
    initial_error, initial_rate_error : float
        The norms of what the modes miss of u and of ∂u/∂t at t = 0.
    """

    def __init__(
        self, basis: ResidualBasis, system: System, reaction: AffineReaction, coercivity: Coercivity
    ) -> None:
        self.system = system
        self.coercivity = coercivity
        self._basis = basis
        self._reaction = reaction
        initial = system.space.initial.affine.coefficients(system.values)
        initial_rate = system.space.initial_rate.affine.coefficients(system.values)
        if system.initial_rate is None:
            initial_rate = np.zeros_like(initial_rate)
        starts = block_diag(initial, initial_rate)[:, basis.is_start_used]
        errors = np.linalg.norm(starts @ basis.start_factor, axis=1)
        self.initial_error, self.initial_rate_error = errors
        self._missed_initial, self._missed_rate = starts

    def squared_norms(self, times: Array, states: Array, shifted: bool = False) -> Array:
        """Return an upper limit on (ρ, B⁻¹ ρ) at each time."""
        squares = np.empty(len(times))
        for first in range(0, len(times), _BLOCK_LENGTH):
            block = slice(first, first + _BLOCK_LENGTH)
            weights = self.weights(times[block], states[block], shifted)
            squares[block] = self.squared_norms_of(weights)
        return squares

    def squared_norms_of(self, weights: Array) -> Array:
        """Return the same for rows of `weights`, or for linear combinations of them."""
        return np.square(weights @ self._basis.factor).sum(axis=1) / self.coercivity.multiple

    def weights(
        self, times: Array, states: Array, shifted: bool = False, rates: Array | None = None
    ) -> Array:
        """Return the w_k, a row for each time.

        `rates` are D_t of the states, by default what the reduced equations make it. If `shifted`,
        the states are moved by what the modes miss of the initial data, so that they start exactly.
        """
        system = self.system
        basis = self._basis
        count, r = states.shape
        missed = self._missed_initial + np.outer(times, self._missed_rate)
        extended = np.hstack([states, missed if shifted else np.zeros_like(missed)])

        blocks = [self._load_coefficients(load, times) for load in load_terms(system.space)]
        blocks.append(np.full((count, 1), -self._reaction.offset))
        of_mass = -self._reaction.slope * extended
        of_mass[:, :r] -= system.rate(times, states) if rates is None else rates
        blocks.append(of_mass)
        parts = zip(system.space.stiffness, basis.profiles, basis.face_stencils, strict=True)
        for term, profiles, face_stencil in parts:
            coefficients = -term.field.affine.coefficients(system.values, times)
            of_wide = coefficients[:, profiles.wide, None] * extended[:, None]
            blocks.append(of_wide.reshape(count, -1))
            blocks.append(coefficients[:, profiles.single] * (extended @ face_stencil))
        return np.hstack(blocks)

    def _load_coefficients(self, load: Load, times: Array) -> Array:
        system = self.system
        coefficients = load.field.affine.coefficients
        rows = system.timeline.read(coefficients, system.values, times, system.averaging)
        return rows.repeat(len(times) // len(rows), axis=0)


def _dense(rows: Matrix) -> Array:
    return rows if isinstance(rows, np.ndarray) else rows.toarray()
