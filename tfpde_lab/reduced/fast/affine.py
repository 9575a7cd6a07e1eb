"""The offline projection of affine fields, so that a reduced solve need not visit the grid.

A field is affine if it is a sum of fixed profiles, Σ θ_q(t, parameters) φ_q(x). Projection is
linear, so each profile is projected once, and a solve only adds up the results with the θ_q.
Nothing here is approximate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...problem.fields import Values
from ...space.fields import DiscreteField
from ...space.terms import FaceTerm, Projector, Stiffness
from ...support.checks import frozen
from ...support.shortcuts import Cache
from ...support.types import Array, SparseMatrix

#: Takes parameter values and m times to a projected term, shape (m, k), or (1, k) if it is steady.
Projection = Callable[[Values, Array], Array]

# For this many blocks of steps the projection of a field that is not affine is kept, so that a new
# β alone visits no node.
_KEPT_BLOCKS = 32


class Term(Protocol):
    """A term of the equations that is linear in one field."""

    @property
    def field(self) -> DiscreteField: ...

    def project(self, modes: Array) -> Projector:
        """Return the linear map from the field's values to the projected term."""


def precomputed_projection(term: Term, modes: Array) -> Projection:
    """Return the projection of `term` onto `modes`, with as much as possible computed offline."""
    coefficients, profiles = term.field.affine
    if profiles is None:
        return partial(_cached_projection, Cache(_KEPT_BLOCKS), term.field, term.project(modes))
    if isinstance(term, FaceTerm):
        split = split_profiles(term, len(modes))
        if split.single.size:
            return _InterfaceProjection(term, split, modes)
    return partial(_combination, coefficients, term.project(modes)(profiles))


def _combination(
    coefficients: DiscreteField, projected: Array, values: Values, times: Array
) -> Array:
    return coefficients(values, times) @ projected


def _cached_projection(
    cache: Cache[Array], field: DiscreteField, project: Projector, values: Values, times: Array
) -> Array:
    arguments = [values[name] for name in field.names]
    when = times.tobytes() if field.depends_on_time else None
    return cache.get((*arguments, when), lambda: frozen(project(field(values, times))))


class SplitProfiles(NamedTuple):
    """The profiles of a stiffness term. Where an interface cuts the grid, most are one face."""

    #: The indices of those that cover several faces, and of those that cover one.
    wide: Array
    single: Array
    #: Shape (len(single), n): what gives the flux across each single face from u.
    gather: SparseMatrix
    #: Shape (len(single), n): what a unit flux across each takes from the cells.
    scatter: SparseMatrix


def split_profiles(term: Stiffness, size: int) -> SplitProfiles:
    """Return which profiles of an affine term on `size` unknowns are wide, and which single."""
    coefficients, profiles = term.field.affine
    if not (isinstance(term, FaceTerm) and sparse.issparse(profiles)):
        no_faces = sparse.csr_array((0, size))
        return SplitProfiles(np.arange(coefficients.size), np.arange(0), no_faces, no_faces)
    face_counts = np.diff(profiles.indptr)
    single = np.flatnonzero(face_counts == 1)
    faces = profiles[single]
    return SplitProfiles(
        wide=np.flatnonzero(face_counts > 1),
        single=single,
        gather=term.gather[faces.indices],
        scatter=faces @ term.faces.scatter.T,
    )


class _InterfaceProjection:
    """Φᵀ K Φ, flattened. Each single face adds a matrix of rank one, which is kept in factors."""

    def __init__(self, term: FaceTerm, split: SplitProfiles, modes: Array) -> None:
        self._coefficients, profiles = term.field.affine
        self._split = split
        self._left = (split.scatter @ modes).T
        self._right = split.gather @ modes
        self._wide = term.project(modes)(profiles[split.wide].toarray())

    def __call__(self, values: Values, times: Array) -> Array:
        rows = self._coefficients(values, times)
        of_single = (self._left * rows[:, None, self._split.single]) @ self._right
        return rows[:, self._split.wide] @ self._wide + of_single.reshape(len(rows), -1)
