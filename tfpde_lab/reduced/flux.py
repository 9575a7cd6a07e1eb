"""The projection of a flux whose diffusivity or velocity depends on u.

The coefficient is interpolated by DEIM: c ≈ Σ_k c_k ψ_k, where c_k is its value on the chosen
face k, and ψ_k is 1 on that face and 0 on the other chosen ones. The differences of u stay exact.
The projected losses are then Σ_k c_k T_k y, with small matrices T_k that are computed offline.
`space.flux.FluxTransport` evaluates and linearises them, just as it does for the full model.
"""

import numpy as np
from scipy import sparse

from ..space.discretisation import Discretisation
from ..space.terms import Faces
from ..support.types import Array, SparseMatrix


class ReducedFlux:
    """A `FluxGeometry` on y: the reduced state, followed by the Dirichlet values' coefficients.

    Parameters
    ----------
    faces : Faces
    modes : ndarray, shape (n, r)
    profiles : sparse array
        From `dirichlet_profiles`.
    points : ndarray of int, shape (p,)
        The chosen faces.
    cardinals : ndarray, shape (p, faces)
        The functions ψ_k.

    Attributes
    ----------
    middle, gather : ndarray, shape (p, len(y))
        Give u on the chosen faces, and what their coefficient multiplies.
    """

    def __init__(
        self, faces: Faces, modes: Array, profiles: SparseMatrix, points: Array, cardinals: Array
    ) -> None:
        size, self._rank = modes.shape

        def on_y(stencil: SparseMatrix) -> tuple[Array, SparseMatrix]:
            """A stencil on all nodes, as its dense part on the state and its part on the rest."""
            return stencil[:, :size] @ modes, stencil[:, size:] @ profiles

        def at_points(stencil: SparseMatrix) -> Array:
            on_state, on_boundary = on_y(stencil[points])
            return np.hstack([on_state, on_boundary.toarray()])

        self.is_diffusion = faces.is_diffusion
        self.middle = at_points(faces.middle)
        self.gather = at_points(faces.gather)
        projected_scatter = (faces.scatter.T @ modes).T
        on_state, on_boundary = on_y(faces.gather)
        matrices = []
        for cardinal in cardinals:
            weighted = projected_scatter * cardinal
            matrices.append(np.hstack([weighted @ on_state, weighted @ on_boundary]))
        # The T_k, shape (p, r, len(y)).
        self._matrices = np.array(matrices)

    def losses(self, coefficient: Array, y: Array) -> Array:
        """Return the projected losses, shape (r,), for the coefficient on the chosen faces."""
        return coefficient @ (self._matrices @ y)

    def jacobian(self, coefficient: Array, derivative: Array | None, y: Array) -> Array:
        """Return the Jacobian of `losses`, shape (r, r), given the coefficient's `derivative`."""
        jacobian = np.tensordot(coefficient, self._matrices, 1)
        if derivative is not None:
            jacobian += ((self._matrices @ y).T * derivative) @ self.middle
        return jacobian[:, : self._rank]


def dirichlet_profiles(space: Discretisation) -> SparseMatrix:
    """Return the matrix from the coefficients of all Dirichlet sides to u on their nodes."""
    count = space.dirichlet_nodes.size
    is_unclaimed = np.ones(count)
    blocks = [sparse.csr_array((count, 0))]
    # A corner belongs to the later side, so the sides claim their nodes in reverse.
    for positions, field in reversed(space.dirichlet):
        entries = (is_unclaimed[positions], (positions, np.arange(field.size)))
        is_unclaimed[positions] = 0
        block = sparse.csr_array(entries, shape=(count, field.size))
        profiles = field.affine.profiles
        blocks.insert(0, block if profiles is None else block @ sparse.csr_array(profiles).T)
    return sparse.hstack(blocks, format="csr")
