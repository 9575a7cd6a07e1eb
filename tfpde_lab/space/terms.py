"""The terms of M D_t u + K u + M g(u) = b. Each is one field times fixed weights.

A term assembles itself for the full model, and projects itself onto modes of shape (n, r) for a
reduced one. `rows` are values of its field, of shape (m, field.size).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..problem.mass import Mass
from ..support.types import Array
from .fields import DiscreteField
from .state import StateFunction

Projector = Callable[[Array], Array]
#: What the flux across a face takes from the nodes at its tail and its head.
DIFFERENCE, AVERAGE, TAIL = (1.0, -1.0), (0.5, 0.5), (1.0, 0.0)


class Stiffness(Protocol):
    """A term of K."""

    @property
    def field(self) -> DiscreteField: ...

    def matrix(self, row: Array) -> Any:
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
    """Faces, across each of which ``coefficient * weights * (gather @ u)`` leaves the tail.

    Nodes are numbered: the `unknowns`, then the held ones up to `nodes`, then the outside. The
    three arrays have one shape, that of the part `block` of all the faces across `axis`.
    """

    tail: Array
    head: Array
    weights: Array
    stencil: tuple[float, float]
    unknowns: int
    nodes: int
    axis: int
    block: tuple[slice, ...]

    @cached_property
    def gather(self) -> Any:
        """The stencil, shape (faces, nodes)."""
        return self._matrix(self.stencil, self.nodes)

    @cached_property
    def middle(self) -> Any:
        """What gives u on the faces, shape (faces, nodes)."""
        return self._matrix(TAIL if self.stencil == TAIL else AVERAGE, self.nodes)

    @cached_property
    def scatter(self) -> Any:
        """What takes fluxes to each cell's loss, weights included, shape (unknowns, faces)."""
        losses = self._matrix(DIFFERENCE, self.unknowns).T
        return sparse.csr_array(losses @ sparse.diags_array(self.weights.ravel()))

    def _matrix(self, stencil: tuple[float, float], width: int) -> Any:
        columns = np.column_stack([self.tail.ravel(), self.head.ravel()]).ravel()
        rows, entries = np.arange(columns.size) // 2, np.tile(stencil, self.tail.size)
        kept = columns < width
        return sparse.csr_array(
            (entries[kept], (rows[kept], columns[kept])), shape=(self.tail.size, width)
        )


@dataclass(frozen=True, eq=False)
class FaceTerm:
    """Diffusion, flow or transfer across faces, with a coefficient that is free of u."""

    field: DiscreteField
    faces: Faces

    @cached_property
    def gather(self) -> Any:
        """The stencil on the unknowns; what the held nodes add is a `Load`."""
        return self.faces.gather[:, : self.faces.unknowns]

    def matrix(self, row: Array) -> Any:
        return self.faces.scatter @ (sparse.diags_array(row) @ self.gather)

    def project(self, modes: Array) -> Projector:
        return partial(_sandwich, (self.faces.scatter.T @ modes).T, self.gather @ modes)


@dataclass(frozen=True, eq=False)
class FluxTerm:
    """Diffusion or flow whose coefficient is a function of u on the faces."""

    function: StateFunction
    faces: Faces


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """A coefficient times the user's matrix."""

    field: DiscreteField
    given: Any

    def matrix(self, row: Array) -> Any:
        return row[0] * self.given

    def project(self, modes: Array) -> Projector:
        return partial(_times, (modes.T @ (self.given @ modes)).reshape(1, -1))


@dataclass(frozen=True, eq=False)
class SideLoad:
    """What flows in through a side: ``weights * field``, into the unknowns `nodes` of `size`."""

    field: DiscreteField
    weights: Array
    nodes: Array
    size: int

    def assemble(self, rows: Array) -> Array:
        load = np.zeros((len(rows), self.size))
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
        return partial(_times, modes if self.vector is None else (self.vector @ modes)[None])


@dataclass(frozen=True, eq=False)
class Source:
    """M f, for f on the unknowns."""

    field: DiscreteField
    mass: Mass

    def assemble(self, rows: Array) -> Array:
        return self.mass.apply(rows)

    def project(self, modes: Array) -> Projector:
        return partial(_times, self.mass.apply(modes.T).T)


def _times(matrix: Array, rows: Array) -> Array:
    return rows @ matrix


def _sandwich(left: Array, right: Array, rows: Any) -> Array:
    if sparse.issparse(rows):  # Most such rows are one face on an interface: visit only theirs.
        own = (np.split(entries, rows.indptr[1:-1]) for entries in (rows.indices, rows.data))
        pairs = zip(*own, strict=True)
        return np.array([((left[:, at] * row) @ right[at]).ravel() for at, row in pairs])
    return np.reshape([(left * row) @ right for row in rows], (len(rows), len(left) ** 2))
