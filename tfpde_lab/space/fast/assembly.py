"""Choosing, for a grid's terms, operators whose solvers are quicker than sparse LU."""

import numpy as np

from ...problem.grid import COORDINATES
from ...support.types import Array
from ..discretisation import Discretisation
from ..operators import lu_bytes
from ..terms import FaceTerm, SparseAssembly
from .diffusion import DiffusionOperator
from .iterative import BYTES_PER_UNKNOWN, MOST_FACTORISED, IterativeOperator
from .separable import is_worth_separating


def fast_assembly(
    space: Discretisation, terms: list[FaceTerm], measures: list[Array], is_periodic: bool
) -> "DiffusionAssembly | IterativeAssembly | None":
    """Return what makes the operators of `space`, or None if sparse LU suits them best.

    `measures` are the extents of the unknowns' cells along each axis.
    """
    if not (space.flows or space.fluxes or is_periodic):
        return DiffusionAssembly(space, terms, measures)
    dimensions = len(measures)
    if space.size > MOST_FACTORISED[dimensions]:
        return IterativeAssembly(terms, space.mass, space.is_symmetric, dimensions)
    return None


class IterativeAssembly(SparseAssembly):
    """Assembles the sparse matrix K as the plain method does, but solves by iteration."""

    operator_type = IterativeOperator

    def solver_bytes(self) -> float:
        return BYTES_PER_UNKNOWN * self._mass.diagonal.size


class DiffusionAssembly:
    """Turns terms of diffusion and of transfer across the boundary into conductances."""

    def __init__(self, space: Discretisation, terms: list[FaceTerm], measures: list[Array]) -> None:
        self._problem = space.problem
        self._mass = space.mass
        self._terms = terms
        self._measures = measures
        self._shape = tuple(map(len, measures))
        # Along its axis, there is one more layer of faces than of unknowns.
        self._face_shapes = (self._shape + np.eye(len(measures), dtype=int)).tolist()

    def assemble(self, rows: list[Array]) -> DiffusionOperator:
        """Return the operator for one row of the field of each term."""
        conductances = [np.zeros(shape) for shape in self._face_shapes]
        for term, row in zip(self._terms, rows, strict=True):
            faces = term.faces
            values = row.reshape(faces.weights.shape) * faces.weights
            layers = conductances[faces.axis].swapaxes(0, faces.axis)
            layers[faces.layers] = values.swapaxes(0, faces.axis)
        return DiffusionOperator(conductances, self._measures, self._mass)

    def solver_bytes(self) -> float:
        """Return about how much memory the solver takes, beyond a few vectors."""
        size = self._mass.diagonal.size
        dimensions = len(self._shape)
        if dimensions == 1 or (is_worth_separating(self._shape) and self._is_uniform()):
            return 0.0
        if size > MOST_FACTORISED[dimensions]:
            return BYTES_PER_UNKNOWN * size
        return lu_bytes(size, dimensions)

    def _is_uniform(self) -> bool:
        """Whether the diffusivities and the transfer coefficients are constant in space."""
        fields = self._problem.fields.values()
        coefficients = [field for field in fields if field.is_diffusivity or field.is_transfer]
        return all(
            not isinstance(field.value, np.ndarray) and field.names.isdisjoint(COORDINATES)
            for field in coefficients
        )
