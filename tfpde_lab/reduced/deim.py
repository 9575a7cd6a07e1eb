"""The discrete empirical interpolation method (DEIM), for the terms that depend on u.

Projecting a nonlinear term F would need its values on all nodes. DEIM evaluates it at a few
points P only, and interpolates from there in a basis Ψ of its own snapshots:

    F ≈ Ψ (Pᵀ Ψ)⁺ Pᵀ F

(Chaturantabut and Sorensen, 2010). The terms are the reaction with the source, F = g(u) − f, and
the coefficient of each flux that names u, whose points are faces.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from ..evolution.system import System
from ..problem.mass import Mass
from ..space.discretisation import Discretisation
from ..space.state import StateFunction
from ..space.terms import Faces
from ..support.checks import choices, count, real_array
from ..support.errors import warn
from ..support.types import Array

METHODS = ("greedy", "qdeim")
# A mode that the earlier ones interpolate to this share of its size depends on them.
_DEPENDENT = 1e-12
# Entries within this factor of the largest tie with it, so that rounding breaks no symmetry.
_TIE = 1 - 1e-10


class DeimOptions(NamedTuple):
    """How the points are chosen; see `deim`."""

    method: str
    oversample: int


def deim(basis: ArrayLike, *, method: str = "greedy", oversample: int = 0) -> Array:
    """Choose the rows P at which ``Ψ (Pᵀ Ψ)⁺ Pᵀ f`` recovers f from a basis Ψ.

    Parameters
    ----------
    basis : array_like, shape (n, s)
        One mode a column. A column that depends on earlier ones gets no point, and a warning.
    method : {"greedy", "qdeim"}
        ``"greedy"`` puts each point where the points so far interpolate the next mode worst
        (Chaturantabut and Sorensen, 2010); the first k points serve the first k modes.
        ``"qdeim"`` takes the pivots of a QR factorisation (Drmač and Gugercin, 2016).
    oversample : int
        Extra points, each where the sampled basis is weakest. Interpolation then becomes a
        least-squares fit, which is more stable.

    Returns
    -------
    ndarray of int, shape (s + oversample,)
        Row indices, in the order chosen.
    """
    modes = real_array("basis", basis, copy=False)
    if modes.ndim != 2 or not len(modes):
        raise ValueError(f"basis must be a 2D array with one mode a column, not {modes.shape}.")
    options = checked_options(method, oversample)
    size, columns = modes.shape
    _, independent = _greedy_points(modes)
    rank = len(independent)
    if rank < columns:
        warn(f"basis has {columns} columns but rank {rank}: using that many points.")
    if not rank:
        return np.empty(0, dtype=int)
    if rank + options.oversample > size:
        warn(f"oversample = {oversample} asks for more than the {size} rows; all rows are used.")
    return interpolation_points(modes[:, independent], options)


def checked_options(method: str, oversample: int) -> DeimOptions:
    """Return both options, checked."""
    if method not in METHODS:
        raise ValueError(f"Unknown DEIM method {method!r}. {choices(method, METHODS)}")
    return DeimOptions(method, count("oversample", oversample, minimum=0))


def interpolation_points(modes: Array, options: DeimOptions) -> Array:
    """Return the points for independent modes, one a column."""
    if options.method == "qdeim":
        points = _pivoted_points(modes)
    else:
        points, _ = _greedy_points(modes)
    if options.oversample:
        _add_points(modes, points, options.oversample)
    return np.array(points, dtype=int)


def _greedy_points(modes: Array) -> tuple[list[int], list[int]]:
    """Put each point where the next mode is interpolated worst; also say which columns got one."""
    size, columns = modes.shape
    points: list[int] = []
    independent: list[int] = []
    # The earlier residuals span the earlier modes, and interpolate by a triangular system.
    residuals = np.empty((columns, size))
    for column, mode in enumerate(np.ascontiguousarray(modes.T)):
        rank = len(points)
        earlier = residuals[:rank]
        residual = mode - np.linalg.solve(earlier[:, points].T, mode[points]) @ earlier
        point = _first_largest(np.abs(residual))
        pivot = residual[point]
        if rank < size and abs(pivot) > _DEPENDENT * np.abs(mode).max():
            residuals[rank] = residual / pivot
            points.append(point)
            independent.append(column)
    return points, independent


def _pivoted_points(modes: Array) -> list[int]:
    _, pivots = qr(modes.T, mode="r", pivoting=True)
    return list(pivots[: modes.shape[1]])


def _add_points(modes: Array, points: list[int], extra: int) -> None:
    """Add each point where the combination of modes that the points see least is largest."""
    for _ in range(min(extra, len(modes) - len(points))):
        weakest = np.linalg.svd(modes[points], full_matrices=False).Vh[-1]
        sizes = np.abs(modes @ weakest)
        sizes[points] = -1
        points.append(_first_largest(sizes))


def _first_largest(sizes: Array) -> int:
    return int(np.argmax(sizes >= _TIE * sizes.max()))


class NonlinearTerm(NamedTuple):
    """The reaction, whose sites are the unknowns, or a flux's coefficient on its `faces`."""

    function: StateFunction
    #: The inner product of its modes.
    mass: Mass
    faces: Faces | None = None

    def on_sites(self, system: System, times: Array, states: Array) -> Array:
        """Return u on all its sites, for `states` on all unknowns."""
        return states if self.faces is None else _on_faces(self.faces, system, times, states)

    def require_pointwise(self, system: System, sites: Array, times: Array, states: Array) -> None:
        """Raise unless, for these states, the function gives on `sites` what it gives on all."""
        u = self.on_sites(system, times, states)
        function = self.function.at(system.values)
        if not function.acts_site_by_site(u, times, sites):
            raise ValueError(
                f"{function.function.label} must act node by node to be reduced, but on a few "
                "nodes it does not give what it gives on all, as with u.mean(). Use the full "
                "model, or write the function without such terms."
            )


def nonlinear_terms(space: Discretisation) -> list[NonlinearTerm]:
    """Return the reaction, if there is one, and then the fluxes."""
    terms = [] if space.reaction is None else [NonlinearTerm(space.reaction, space.mass)]
    for flux in space.fluxes:
        terms.append(NonlinearTerm(flux.function, Mass(np.ones(flux.function.size)), flux.faces))
    return terms


def _on_faces(faces: Faces, system: System, times: Array, states: Array) -> Array:
    dirichlet = system.space.dirichlet_values(system.values, times, system.step_mean)
    on_nodes = np.hstack([states, dirichlet.at(slice(None), len(times))])
    return on_nodes @ faces.middle.T


class EmpiricalInterpolation:
    """The DEIM approximation of one term in `basis`, at the given `points` or at new ones.

    Attributes
    ----------
    points : ndarray of int, shape (p,)
        Positions among the term's sites.
    function : StateFunction
        The term's function on the points alone.
    coefficients : ndarray, shape (p, s)
        Takes a row of values at the points to its coefficients in `basis`.
    """

    def __init__(
        self, term: NonlinearTerm, basis: Array, options: DeimOptions, points: Array | None
    ) -> None:
        # With more points than modes the fit is by least squares, weighted like the modes.
        weights = np.sqrt(term.mass.diagonal)
        weighted = basis * weights[:, None]
        if points is None:
            points = interpolation_points(weighted, options)
        self.term = term
        self.basis = basis
        self.points = points
        self.function = term.function.subset(points)
        self.coefficients = (np.linalg.pinv(weighted[points]) * weights[points]).T
