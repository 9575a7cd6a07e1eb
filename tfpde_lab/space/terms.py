"""The terms of M D_t u + K u + M g(u) = b. Each is one field times fixed weights.

A term assembles itself for the full model, and projects itself onto modes Φ of shape (n, r) for a
reduced one. Both are linear in `rows`, the values of its field, of shape (m, field.size).

On a grid, each term of K is a flux across faces, so its matrix is a product of three:

    scatter · diag(coefficient) · gather.

`gather` takes u to its difference or its mean on each face. `scatter` weighs each flux, takes it
from the cell on one side, and gives it to the cell on the other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..problem.mass import Mass
from ..support.types import Array, Matrix, SparseMatrix
from .fields import DiscreteField
from .operators import FluxForm, MatrixOperator, lu_bytes
from .state import StateFunction

#: Takes rows of a field to the projected term, one row for each.
Projector: TypeAlias = Callable[[Array], Array]

# About what each face adds to the memory of the stencils and of K.
_BYTES_PER_FACE = 200.0


class FaceStencil(NamedTuple):
    """The weights of u at the two nodes beside a face."""

    tail: float
    head: float


#: Diffusion is driven by the difference of u, and a flow carries its average.
DIFFERENCE = FaceStencil(1.0, -1.0)
AVERAGE = FaceStencil(0.5, 0.5)
#: A face on the boundary has a node at its tail only.
TAIL = FaceStencil(1.0, 0.0)


class Stiffness(Protocol):
    """A term of K."""

    @property
    def field(self) -> DiscreteField: ...

    def matrix(self, row: Array) -> Matrix:
        """Return its part of K, shape (n, n), for one row of its field."""

    def project(self, modes: Array) -> Projector:
        """Return the map from rows to Φᵀ K Φ, flattened: shape (m, r²)."""


class Load(Protocol):
    """A term of b."""

    @property
    def field(self) -> DiscreteField: ...

    def assemble(self, rows: Array) -> Array:
        """Return its part of b, shape (m, n)."""

    def project(self, modes: Array) -> Projector:
        """Return the map from rows to Φᵀ b, shape (m, r)."""


@dataclass(frozen=True, eq=False)
class Faces:
    """Faces across one axis, each between a node at its tail and a node at its head.

    Across each, ``coefficient * weights * (gather @ u)`` flows from the tail to the head.

    Attributes
    ----------
    tail, head : ndarray of int
        Positions among the unknowns followed by the Dirichlet nodes. A head at the position
        `nodes` is outside the domain.
    weights : ndarray
        The area, and for diffusion the area over the distance. Shaped like `tail` and `head`.
    stencil : FaceStencil
    unknowns, nodes : int
        How many unknowns there are, and how many with the Dirichlet nodes.
    axis : int
    layers : slice
        Which layers of faces these are, if layer k lies just before the unknowns' layer k.
    """

    tail: Array
    head: Array
    weights: Array
    stencil: FaceStencil
    unknowns: int
    nodes: int
    axis: int
    layers: slice

    @property
    def is_diffusion(self) -> bool:
        """Whether the coefficient is a diffusivity."""
        return self.stencil == DIFFERENCE

    @cached_property
    def gather(self) -> SparseMatrix:
        """What the coefficient multiplies, from u on all nodes: shape (faces, nodes)."""
        return self._stencil_matrix(self.stencil, self.nodes)

    @cached_property
    def middle(self) -> SparseMatrix:
        """What gives u on the faces, shape (faces, nodes)."""
        return self._stencil_matrix(AVERAGE, self.nodes) if self.is_diffusion else self.gather

    @cached_property
    def scatter(self) -> SparseMatrix:
        """What takes fluxes to each cell's loss, weights included: shape (unknowns, faces)."""
        losses = self._stencil_matrix(DIFFERENCE, self.unknowns).T
        return sparse.csr_array(losses @ sparse.diags_array(self.weights.ravel()))

    def losses(self, coefficient: Array, u: Array) -> Array:
        """Return what each unknown's cell loses, for u on all nodes."""
        return self.scatter @ (coefficient * (self.gather @ u))

    def jacobian(self, coefficient: Array, derivative: Array | None, u: Array) -> SparseMatrix:
        """Return the Jacobian of `losses` on the unknowns, given the coefficient's `derivative`."""
        of_fluxes = sparse.diags_array(coefficient) @ self.gather
        if derivative is not None:
            of_fluxes += sparse.diags_array(derivative * (self.gather @ u)) @ self.middle
        return self.scatter @ of_fluxes[:, : self.unknowns]

    def _stencil_matrix(self, stencil: FaceStencil, width: int) -> SparseMatrix:
        """The `stencil` of each face as a row, on the first `width` nodes."""
        count = self.tail.size
        entries = np.repeat(stencil, count)
        rows = np.tile(np.arange(count), 2)
        columns = np.append(self.tail, self.head)
        kept = columns < width
        return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape=(count, width))


@dataclass(frozen=True, eq=False)
class FaceTerm:
    """Diffusion, flow or transfer across faces, with a coefficient that is free of u."""

    field: DiscreteField
    faces: Faces

    @cached_property
    def gather(self) -> SparseMatrix:
        """The stencil on the unknowns. What the Dirichlet nodes add is a `Load`."""
        return self.faces.gather[:, : self.faces.unknowns]

    def matrix(self, row: Array) -> SparseMatrix:
        return self.faces.scatter @ (sparse.diags_array(row) @ self.gather)

    def project(self, modes: Array) -> Projector:
        return partial(_weighted_products, (self.faces.scatter.T @ modes).T, self.gather @ modes)


@dataclass(frozen=True, eq=False)
class FluxTerm:
    """Diffusion or flow whose coefficient is a function of u on the faces."""

    function: StateFunction
    faces: Faces


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """A coefficient times the matrix that the user has `given`."""

    field: DiscreteField
    given: Matrix

    def matrix(self, row: Array) -> Matrix:
        return row[0] * self.given

    def project(self, modes: Array) -> Projector:
        projected = modes.T @ (self.given @ modes)
        return partial(_times, projected.reshape(1, -1))


@dataclass(frozen=True, eq=False)
class SideLoad:
    """What flows in through a side: ``weights * field``, into the unknowns `nodes` of `size`."""

    field: DiscreteField
    weights: Array
    nodes: Array
    size: int

    def assemble(self, rows: Array) -> Array:
        load = np.zeros((len(rows), self.size))
        # The two ends of a periodic side are one unknown, which gets both shares.
        np.add.at(load.T, self.nodes, (rows * self.weights).T)
        return load

    def project(self, modes: Array) -> Projector:
        return partial(_times, self.weights[:, None] * modes[self.nodes])


@dataclass(frozen=True, eq=False)
class VectorLoad:
    """A coefficient times the user's vector; or, with no vector, the field itself."""

    field: DiscreteField
    vector: Array | None = None

    def assemble(self, rows: Array) -> Array:
        return rows if self.vector is None else rows * self.vector

    def project(self, modes: Array) -> Projector:
        return partial(_times, modes if self.vector is None else self.vector[None] @ modes)


@dataclass(frozen=True, eq=False)
class Source:
    """M f, for the source f on the unknowns."""

    field: DiscreteField
    mass: Mass

    def assemble(self, rows: Array) -> Array:
        return self.mass.apply(rows)

    def project(self, modes: Array) -> Projector:
        return partial(_times, self.mass.apply(modes.T).T)


class SparseAssembly:
    """Sums the `terms` of a grid with this many `dimensions` into one sparse matrix K."""

    operator_type = MatrixOperator

    def __init__(self, terms: list[FaceTerm], mass: Mass, symmetric: bool, dimensions: int) -> None:
        self._terms = terms
        self._mass = mass
        self._symmetric = symmetric
        self._dimensions = dimensions

    def assemble(self, rows: list[Array]) -> MatrixOperator:
        """Return the operator for one row of the field of each term."""
        scatter, gather = self._stencils
        coefficients = np.concatenate([[], *rows])
        # This is diag(coefficients) @ gather, at a fraction of the cost.
        weighted = gather.copy()
        weighted.data *= coefficients.repeat(np.diff(gather.indptr))
        flux_form = FluxForm(scatter, coefficients, gather)
        return self.operator_type(self._mass, scatter @ weighted, self._symmetric, flux_form)

    def solver_bytes(self) -> float:
        """Return about how much memory the matrices and the solver take."""
        size = self._mass.diagonal.size
        return _BYTES_PER_FACE * size * self._dimensions + lu_bytes(size, self._dimensions)

    @cached_property
    def _stencils(self) -> tuple[SparseMatrix, SparseMatrix]:
        """The scatter and the gather of all terms. There is no term if all fluxes depend on u."""
        no_faces = sparse.csr_array((0, self._mass.diagonal.size))
        scatters = [term.faces.scatter for term in self._terms]
        gathers = [term.gather for term in self._terms]
        scatter = sparse.hstack([no_faces.T, *scatters], format="csr")
        gather = sparse.vstack([no_faces, *gathers], format="csr")
        return scatter, gather


# Projectors are made of these functions, and not of lambdas, so that they can be pickled.


def _times(matrix: Array, rows: Array) -> Array:
    return rows @ matrix


def _weighted_products(left: Array, right: Array, rows: Matrix) -> Array:
    """left · diag(row) · right for each row, flattened."""
    if isinstance(rows, np.ndarray):
        products = [(left * row) @ right for row in rows]
    else:
        products = _sparse_products(left, right, rows)
    return np.reshape(products, (len(products), len(left) ** 2))


def _sparse_products(left: Array, right: Array, rows: SparseMatrix) -> list[Array]:
    """Most sparse rows are a single face on an interface. Visit only the faces that they have."""
    ends = rows.indptr[1:-1]
    pieces = zip(np.split(rows.indices, ends), np.split(rows.data, ends), strict=True)
    return [(left[:, faces] * row) @ right[faces] for faces, row in pieces]
