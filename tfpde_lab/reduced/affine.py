"""Projections of fields that depend on time or parameters. Nothing here is approximate."""

from functools import partial

import numpy as np
from scipy import sparse

from ..problem.fields import Values
from ..problem.mass import Mass
from ..space.fields import START, DiscreteField
from ..space.terms import FaceTerm, Projector, Stiffness
from ..support.checks import frozen
from ..support.shortcuts import Cache
from ..support.types import Array

# Blocks of 64 steps whose projections are kept, so that a new β alone visits no node.
_KEPT_BLOCKS = 32


class ReducedField:
    """A linear function of a field, such as a projected load.

    Where the field is a sum of fixed profiles by construction, those are projected once. Any
    other field is evaluated and projected whole, whenever one of its arguments changes.

    Parameters
    ----------
    field : DiscreteField
    project : callable
        Takes rows of shape (m, field.size) to shape (m, k).
    """

    def __init__(self, field: DiscreteField, project: Projector) -> None:
        self._coefficients, profiles = field.affine
        self._project = project if profiles is None else None
        self._matrix = None if profiles is None else project(profiles)
        self._kept: Cache = Cache(_KEPT_BLOCKS)

    def __call__(self, values: Values, times: Array = START) -> Array:
        """Return shape (len(times), k) if the field is timed, else (1, k)."""
        field, project = self._coefficients, self._project
        if project is None:
            return field(values, times) @ self._matrix
        key = (*[values[name] for name in field.names], field.depends_on_time and times.tobytes())
        return self._kept.get(key, lambda: frozen(project(field(values, times))))


class ReducedStiffness:
    """Φᵀ K Φ of one term. Where an interface cuts the grid, most profiles are a single face.

    Attributes
    ----------
    wide, single : ndarray of int
        Which profiles are of each kind.
    losses : sparse array, shape (len(single), n)
        What a unit flux across each single face takes from the cells.
    across : sparse array, shape (len(single), n)
        What gives that flux from u, for a unit coefficient.
    """

    def __init__(self, term: Stiffness, modes: Array) -> None:
        self._coefficients, profiles = term.field.affine
        self.wide, self.single = split(term)
        self.losses = self.across = sparse.csr_array((0, len(modes)))
        if not self.single.size:
            self._whole = ReducedField(term.field, term.project(modes))
            return
        assert isinstance(term, FaceTerm)
        faces = profiles[self.single]
        self.losses, self.across = faces @ term.faces.scatter.T, term.gather[faces.indices]
        self._left, self._right = (self.losses @ modes).T, self.across @ modes
        matrices = (term.matrix(profile) for profile in profiles[self.wide].toarray())
        wide = [modes.T @ (matrix @ modes) for matrix in matrices]
        self._wide = np.reshape(wide, (len(wide), modes.shape[1] ** 2))

    def __call__(self, values: Values, times: Array) -> Array:
        """Return it flattened, shape (len(times), r²) if the field is timed, else (1, r²)."""
        if not self.single.size:
            return self._whole(values, times)
        rows = self._coefficients(values, times)
        singles = (self._left * rows[:, None, self.single]) @ self._right
        return rows[:, self.wide] @ self._wide + singles.reshape(len(rows), -1)


def split(term: Stiffness) -> tuple[Array, Array]:
    """Return which of a term's profiles are wide, and which are a single face."""
    coefficients, profiles = term.field.affine
    if not isinstance(term, FaceTerm) or not sparse.issparse(profiles):
        return np.arange(coefficients.size), np.arange(0)
    counts = np.diff(profiles.indptr)
    return np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)


def missed(mass: Mass, modes: Array, rows: Array) -> Array:
    """Return the part of each row that lies outside the modes."""
    return rows - mass.apply(rows) @ modes @ modes.T


def reduced_start(
    field: DiscreteField, mass: Mass, modes: Array
) -> tuple[ReducedField, ReducedField]:
    """Return an initial field's coordinates, and a few numbers with the norm of what they miss."""
    return (
        ReducedField(field, partial(_coordinates, mass, modes)),
        ReducedField(field, partial(_remainder, mass, modes)),
    )


def _coordinates(mass: Mass, modes: Array, rows: Array) -> Array:
    return mass.apply(rows) @ modes


def _remainder(mass: Mass, modes: Array, rows: Array) -> Array:
    return np.transpose(np.linalg.qr(mass.to_euclidean(missed(mass, modes, rows)).T, mode="r"))
