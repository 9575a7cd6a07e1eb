"""Reading a solution where it was measured: its values, weighted sums, and boundary fluxes.

Each reading starts from a sparse matrix on the flattened field, so that a reduced model can
project that matrix once and need never lift its solution to the grid. Values are interpolated by
cubics. The flux μ ∂u/∂n is what the side's condition says it is; on a Dirichlet side, which says
nothing of it, it is extrapolated from the fluxes across the nearest faces.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES, axis_of, is_upper
from ..problem.problem import Problem
from ..support.types import Array, Matrix, SparseMatrix
from .discretisation import Discretisation
from .fields import DiscreteField, side_nodes
from .sampling import on_edges, on_side, product, state_function_on_edges
from .state import StateFunction
from .stencils import interpolation, lagrange, tensor

# A point lies on an end if it misses it by at most this share of the spacing there,
_SHARE_OF_SPACING = 1e-9
# plus this share of the end's coordinate, for its rounding.
_SHARE_OF_COORDINATE = 1e-12
# The flux on a Dirichlet side is extrapolated from this many faces, by a parabola.
_EXTRAPOLATED_FACES = 3


class Places:
    """The distinct places of a series of measurements, and how to read a field there.

    Attributes
    ----------
    count : int
    index : ndarray, shape (n,)
        Which place each measurement was made at.
    matrix : sparse array, shape (m, the size of a field)
        What is needed of a field. Except for fluxes that is the reading itself, and m = count.
    """

    def __init__(self, matrix: Matrix, index: Array) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.index = index
        self.count = self.matrix.shape[0]

    def readings(self, table: Array, times: Array, values: Values) -> Array:
        """Return the readings, shape (len(times), count), from ``table = u @ matrix.T``."""
        return table


def places_of_weights(space: Discretisation, weights: Matrix, sensor: Array, label: str) -> Places:
    """Return the places of measurements that are the rows `sensor` of ``weights @ u``."""
    _, entries = weights.shape
    field_size = space.numbering.size
    if entries != field_size:
        raise ValueError(
            f"{label}: weights has {entries} entries a row, but u has {field_size}. "
            "Give one for each node or unknown, flattened with np.ravel."
        )
    return Places(weights, sensor)


def places_at(space: Discretisation, given: Mapping[str, Array], flux: bool, label: str) -> Places:
    """Return the places of values, or of fluxes, that were measured at the `given` coordinates."""
    problem = space.problem
    if not isinstance(problem, Problem):
        raise ValueError(
            f"{label}: a MatrixProblem has no coordinates. Say what was measured with "
            "Observations(..., weights=...), for the quantity weights @ u."
        )
    grid = problem.grid
    names = COORDINATES[: grid.ndim]
    if tuple(given) != names:
        raise ValueError(
            f"{label}: the grid has {grid.ndim} dimension(s), so places are given by "
            f"{', '.join(names)}, not by {', '.join(given)}."
        )
    remedy = "Check its unit and origin, or widen the grid."
    measured = [
        clip_to_range(f"{label}: {name}", given[name], nodes, "the domain", remedy)
        for name, nodes in zip(names, grid.axes, strict=True)
    ]
    points, index = _distinct_points(np.array(measured))
    if not flux:
        stencils = list(map(interpolation, grid.axes, points))
        return Places(tensor(stencils, grid.shape), index)
    parts = []
    for side, places in _places_by_side(problem, points, label).items():
        parts += _SideFlux(problem, space.initial, side, places, points).parts()
    return _FluxPlaces(problem, parts, points.shape[1], index)


def clip_to_range(label: str, points: Array, nodes: Array, what: str, remedy: str) -> Array:
    """Refuse points beyond the nodes, and pull in those that are off by rounding alone."""
    lowest = nodes[0]
    highest = nodes[-1]
    clipped = np.clip(points, lowest, highest)
    is_inside = (
        (clipped == points) | _is_at_first(points, nodes) | _is_at_first(points, nodes[::-1])
    )
    outside = points[~is_inside]
    if outside.size:
        raise ValueError(
            f"{label} = {outside[0]:.10g} lies outside {what}, {lowest:g} to {highest:g} "
            f"({outside.size} of {points.size} measurements do). {remedy}"
        )
    return clipped


class _FluxPart(NamedTuple):
    """A term of the flux at some places: ``to_places @ (coefficient * (of_u @ u))``."""

    places: Array
    #: From the term's sites to those places.
    to_places: SparseMatrix
    coefficient: DiscreteField | StateFunction
    #: What the coefficient multiplies; None if it stands alone.
    of_u: "SparseMatrix | None" = None
    #: What gives u on the sites, for a coefficient that names it.
    u_on_sites: "SparseMatrix | None" = None


class _FluxPlaces(Places):
    """Places on the boundary, where μ ∂u/∂n is read. `matrix` stacks what the parts need of u."""

    def __init__(self, problem: Problem, parts: list[_FluxPart], count: int, index: Array) -> None:
        blocks = [sparse.csr_array((0, problem.grid.size))]
        for part in parts:
            blocks += [block for block in (part.of_u, part.u_on_sites) if block is not None]
        super().__init__(sparse.vstack(blocks), index)
        self.count = count
        self._parts = parts
        self._timeline = problem.timeline

    def readings(self, table: Array, times: Array, values: Values) -> Array:
        flux = np.zeros((times.size, self.count))
        unread = table
        for part in self._parts:
            # Each of the part's matrices has a row for each site, and so that many columns here.
            site_count = part.coefficient.size
            factor: float | Array = 1.0
            if part.of_u is not None:
                factor, unread = np.hsplit(unread, [site_count])
            if isinstance(part.coefficient, StateFunction):
                u, unread = np.hsplit(unread, [site_count])
                coefficient = part.coefficient.at(values)(u, times)
            else:
                coefficient = self._timeline.read(part.coefficient, values, times)
            flux[:, part.places] += (part.to_places @ (coefficient * factor).T).T
        return flux


class _SideFlux:
    """The terms of μ ∂u/∂n at the `places` among `points`, shape (ndim, m), that lie on a side."""

    def __init__(
        self, problem: Problem, initial: DiscreteField, side: str, places: Array, points: Array
    ) -> None:
        self._problem = problem
        self._grid = problem.grid
        self._initial = initial
        self._side = side
        self._axis = axis_of(side)
        self._outward = 1 if is_upper(side) else -1
        self._places = places
        self._identity = sparse.eye_array(self._grid.size, format="csr")
        nodes = side_nodes(self._grid, side)
        self._nodes = nodes.ravel()
        stencils = [
            interpolation(line, points[axis, places])
            for axis, line in enumerate(self._grid.axes)
            if axis != self._axis
        ]
        # From the side's nodes to the places. In 1D the side is one node.
        if stencils:
            self._to_places = tensor(stencils, nodes.shape)
        else:
            self._to_places = sparse.csr_array(np.ones((places.size, 1)))

    def parts(self) -> list[_FluxPart]:
        condition = self._problem.boundary[self._side]
        if condition.dirichlet_field:
            return [self._extrapolated()]
        u = self._identity[self._nodes]
        inflow = product(map(self._side_field, condition.inflow_fields))
        parts = [_FluxPart(self._places, self._to_places, inflow)]
        if condition.transfer_field:
            transfer = self._side_field(condition.transfer_field)
            parts.append(_FluxPart(self._places, self._to_places, transfer, -u))
        velocity = self._problem.field_along("velocity", self._axis)
        if not (condition.open_to_flow or velocity.is_zero):
            # The condition gives μ ∂u/∂n − (v·n) u, so what the flow carries is added back.
            outward_u = self._outward * u
            parts.append(
                self._on_edges(velocity, self._nodes, self._nodes, self._to_places, outward_u)
            )
        return parts

    def _extrapolated(self) -> _FluxPart:
        """Extrapolate the flux through the nearest faces, area · μ Δu / distance, to the side.

        Unlike the gradient, it stays smooth where the diffusivity jumps or a cylinder narrows.
        """
        grid = self._grid
        inward = -self._outward
        # The coordinates of the nearest layers of nodes, from the side inwards.
        line = grid.axes[self._axis][::inward][: _EXTRAPOLATED_FACES + 1]
        boundary = line[0]
        faces = (line[:-1] + line[1:]) / 2
        depths = np.abs(faces - boundary)
        (weights,) = lagrange(depths, np.zeros(1), _EXTRAPOLATED_FACES).weights
        area_ratios = grid.area(self._axis, faces) / grid.area(self._axis, boundary)
        weights *= area_ratios / np.abs(np.diff(line))
        to_places = sparse.hstack([weight * self._to_places for weight in weights], format="csr")

        # What a step inwards adds to a node's flat index.
        step = inward * math.prod(grid.shape[self._axis + 1 :])
        outer = np.add.outer(step * np.arange(faces.size), self._nodes).ravel()
        inner = outer + step
        differences = self._identity[outer] - self._identity[inner]
        starts, ends = np.sort([outer, inner], axis=0)
        diffusivity = self._problem.field_along("diffusivity", self._axis)
        return self._on_edges(diffusivity, starts, ends, to_places, differences)

    def _side_field(self, name: str) -> DiscreteField:
        return on_side(self._grid, self._problem.field_on(self._side, name))

    def _on_edges(
        self, field: Field, starts: Array, ends: Array, to_places: SparseMatrix, of_u: SparseMatrix
    ) -> _FluxPart:
        """Return the part whose coefficient is `field` on the edges from `starts` to `ends`."""
        if "u" not in field.names:
            coefficient = on_edges(self._grid, field, starts, ends)
            return _FluxPart(self._places, to_places, coefficient, of_u)
        function = state_function_on_edges(self._grid, field, starts, ends, self._initial)
        mean_of_ends = (self._identity[starts] + self._identity[ends]) / 2
        return _FluxPart(self._places, to_places, function, of_u, mean_of_ends)


def _distinct_points(points: Array) -> tuple[Array, Array]:
    """Return the distinct columns of `points`, sorted, and which of them each column is."""
    # This is np.unique with axis=1, which is many times slower on a long series.
    index = np.zeros_like(points[0], dtype=np.intp)
    for coordinate in points:
        distinct, rank = np.unique(coordinate, return_inverse=True)
        keys = index * distinct.size + rank
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return points[:, first], index


def _places_by_side(problem: Problem, points: Array, label: str) -> dict[str, Array]:
    """Return which of the points lie on each side that has any. Each must lie on exactly one."""
    sides = [side for side, condition in problem.boundary.items() if not condition.is_periodic]
    side_counts = np.zeros_like(points[0], dtype=int)
    places = {}
    for side in sides:
        axis = axis_of(side)
        nodes = problem.grid.axes[axis]
        is_on_side = _is_at_first(points[axis], nodes[::-1] if is_upper(side) else nodes)
        side_counts += is_on_side
        if is_on_side.any():
            places[side] = np.flatnonzero(is_on_side)
    is_misplaced = side_counts != 1
    if is_misplaced.any():
        wrong = is_misplaced.argmax()
        raise _not_on_one_side(label, points[:, wrong], side_counts[wrong], sides)
    return places


def _not_on_one_side(label: str, point: Array, side_count: int, sides: Sequence[str]) -> ValueError:
    place = ", ".join(f"{name} = {x:.10g}" for name, x in zip(COORDINATES, point, strict=False))
    if side_count:
        fault = (
            f"a flux is measured on a side of the boundary, but {place} is a corner, "
            "where n has no one direction."
        )
    else:
        fault = f"a flux is measured on a side of the boundary, but {place} is not on it."
    choice = ", ".join(sides) or "its sides that are not periodic"
    return ValueError(f"{label}: {fault} Move it onto one of {choice}.")


def _is_at_first(points: Array, nodes: Array) -> Array:
    """Whether each point lies on the first of the nodes, but for rounding."""
    first, second = nodes[:2]
    tolerance = _SHARE_OF_SPACING * abs(second - first) + _SHARE_OF_COORDINATE * abs(first)
    return np.abs(points - first) <= tolerance
