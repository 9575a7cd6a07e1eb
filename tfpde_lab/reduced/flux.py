"""Reduced transport whose diffusivity or velocity depends on u."""

from typing import Any

import numpy as np
from scipy import sparse

from ..space.discretisation import Discretisation
from ..space.operators import DenseOperator
from ..space.state import StateFunction
from ..space.terms import DIFFERENCE, Faces
from ..support.types import Array

# The most that a coefficient's slope may add to the Jacobian, as a multiple of the coefficient.
_STEEPEST = 30.0


def dirichlet_profiles(space: Discretisation) -> Any:
    """Return the sparse matrix from all held sides' coefficients to u on the held nodes."""
    owner, blocks = (
        np.empty(len(space.dirichlet_nodes), int),
        [sparse.csr_array((len(space.dirichlet_nodes), 0))],
    )
    for k, (positions, _) in enumerate(space.dirichlet):
        owner[positions] = k  # A corner belongs to the later side.
    for k, (positions, field) in enumerate(space.dirichlet):
        entries = 1.0 * (owner[positions] == k), (positions, np.arange(field.size))
        block, profiles = sparse.csr_array(entries, (len(owner), field.size)), field.affine[1]
        blocks.append(block if profiles is None else block @ sparse.csr_array(profiles).T)
    return sparse.hstack(blocks, "csr")


class ReducedFlux:
    """A flux whose coefficient is interpolated, while the differences of u stay exact.

    It acts on y: the reduced state, followed by the coefficients of the `held` profiles.

    Attributes
    ----------
    sampling, gathering : ndarray, shape (p, len(y))
        Give u on the chosen faces, and what their coefficient multiplies.
    tensor : ndarray, shape (p, r, len(y))
        The projected operator for a unit coefficient on each of them.
    """

    def __init__(self, faces: Faces, modes: Array, held: Any, points: Array, fit: Array) -> None:
        size, left = len(modes), (faces.scatter.T @ modes).T
        self.diffuses = faces.stencil == DIFFERENCE
        self.sampling, self.gathering = (
            np.hstack([rows[:, :size] @ modes, (rows[:, size:] @ held).toarray()])
            for rows in (faces.middle[points], faces.gather[points])
        )
        inner, outer = faces.gather[:, :size] @ modes, faces.gather[:, size:] @ held
        weighted = (left * cardinal for cardinal in fit)
        self.tensor = np.array([np.hstack([rows @ inner, rows @ outer]) for rows in weighted])


class ReducedTransport:
    """A `Transport` at the time t: a linear `operator`, and `fluxes` with their functions."""

    is_linear = False

    def __init__(
        self,
        operator: DenseOperator,
        fluxes: list[tuple[ReducedFlux, StateFunction]],
        held: Array,
        t: float,
    ) -> None:
        self._operator, self._fluxes, self._held, self._t = operator, fluxes, held, t

    def apply(self, u: Array) -> Array:
        y, result = np.concatenate([u, self._held]), self._operator.apply(u)
        for flux, function in self._fluxes:
            result += self._coefficient(flux, function, y) @ (flux.tensor @ y)
        return result

    def linearised(self, u: Array, frozen: bool = False) -> DenseOperator:
        y, matrix = np.concatenate([u, self._held]), self._operator.matrix
        for flux, function in self._fluxes:
            value = self._coefficient(flux, function, y)
            change = np.tensordot(value, flux.tensor, 1)
            if not frozen:
                slope = np.nan_to_num(function.derivative(flux.sampling @ y, self._t))
                # As in `space.flux`, a difference across a jump must not freeze the state.
                sizes = _STEEPEST * (value if flux.diffuses else np.abs(value).max())
                limits = sizes / (np.abs(flux.gathering @ y) + 1e-300)
                slope = np.minimum(np.maximum(slope, -limits), limits)
                change += ((flux.tensor @ y).T * slope) @ flux.sampling
            matrix = matrix + change[:, : len(u)]
        return DenseOperator(matrix, self._operator.coupling, symmetric=False)

    def accept(self, u: Array, scale: float) -> None:
        """A reduced system checks whole blocks of steps instead."""

    def _coefficient(self, flux: ReducedFlux, function: StateFunction, y: Array) -> Array:
        value = function(flux.sampling @ y, self._t)
        return np.maximum(value, 0) if flux.diffuses else value
