"""Probing a field: values, means, weighted sums and boundary fluxes, as sparse matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES
from ..problem.problem import Problem
from ..support.types import Array
from .discretisation import Discretisation
from .edges import on_edges
from .fields import DiscreteField, Product, node_coordinates, on_side, side_nodes
from .state import StateFunction
from .stencils import interpolation, lagrange, tensor


def inside(label: str, points: Array, nodes: Array, what: str, remedy: str) -> Array:
    """Refuse points beyond the nodes, and pull in those that are off by rounding alone."""
    clipped = np.clip(points, nodes[0], nodes[-1])
    outside = (clipped != points) & ~_at_end(points, nodes) & ~_at_end(points, nodes[::-1])
    if outside.any():
        raise ValueError(
            f"{label} = {points[outside][0]:.10g} lies outside {what}, {nodes[0]:g} to "
            f"{nodes[-1]:g} ({outside.sum()} of {points.size} measurements do). {remedy}"
        )
    return clipped


def _at_end(points: Array, nodes: Array) -> np.ndarray:
    return np.abs(points - nodes[0]) <= 1e-9 * abs(nodes[1] - nodes[0]) + 1e-12 * abs(nodes[0])


@dataclass(frozen=True)
class _Part:
    """A part of the flux at some `places`: ``combine @ (factor * (reads @ u))``.

    With no `reads` it is given outright. A factor that names u takes it from ``middle @ u``.
    """

    places: Array
    combine: Any
    factor: DiscreteField | StateFunction
    reads: Any = None
    middle: Any = None


class Places:
    """The distinct places of a series of measurements, and how to read a field there.

    Attributes
    ----------
    count : int
    index : ndarray, shape (n,)
        Which place each measurement was made at.
    matrix : sparse array, shape (m, the size of a field)
        What is needed of a field. But for fluxes that is the reading itself, and m = count.
    """

    def __init__(self, matrix: Any, index: Array) -> None:
        self.matrix, self.index = sparse.csr_array(matrix), index
        self.count = self.matrix.shape[0]

    def finish(self, table: Array, times: Array, values: Values) -> Array:
        """From ``u @ matrix.T`` to the readings, shape (len(times), count)."""
        return table


class _Fluxes(Places):
    """μ ∂u/∂n on the boundary."""

    def __init__(self, problem: Problem, parts: list[_Part], count: int, index: Array) -> None:
        needed = [m for part in parts for m in (part.reads, part.middle) if m is not None]
        super().__init__(sparse.vstack([sparse.csr_array((0, problem.grid.size)), *needed]), index)
        self.count, self._parts, self._timeline = count, parts, problem.timeline

    def finish(self, table: Array, times: Array, values: Values) -> Array:
        flux = np.zeros((len(times), self.count))
        for part in self._parts:
            own = np.ones((1, 1))
            if part.reads is not None:
                own, table = np.hsplit(table, [part.reads.shape[0]])
            if isinstance(part.factor, StateFunction):
                middle, table = np.hsplit(table, [part.middle.shape[0]])
                factor = part.factor.at(values)(middle, times)
            else:
                factor = self._timeline.read(part.factor, values, times)
            flux[:, part.places] += (part.combine @ (factor * own).T).T
        return flux


def weighted(space: Discretisation, weights: Any, sensor: Array, label: str) -> Places:
    """Return the places of measurements that are the rows `sensor` of ``weights @ u``."""
    if weights.shape[1] != space.numbering.size:
        raise ValueError(
            f"{label}: weights has {weights.shape[1]} entries a row, but u has {space.numbering.size}. "
            "Give one for each node or unknown, flattened with np.ravel."
        )
    return Places(weights, sensor)


def located(space: Discretisation, given: Mapping[str, Array], flux: bool, label: str) -> Places:
    """Return the places of values or fluxes that were measured at the `given` coordinates."""
    if not isinstance(problem := space.problem, Problem):
        raise ValueError(
            f"{label}: a MatrixProblem has no coordinates. Say what was measured with "
            "Observations(..., weights=...), for the quantity weights @ u."
        )
    grid = problem.grid
    if tuple(given) != (names := COORDINATES[: grid.ndim]):
        raise ValueError(
            f"{label}: the grid has {grid.ndim} dimension(s), so places are given by "
            f"{', '.join(names)}, not by {', '.join(given)}."
        )
    remedy = "Check its unit and origin, or widen the grid."
    points = [
        inside(f"{label}: {name}", along, nodes, "the domain", remedy)
        for (name, along), nodes in zip(given.items(), grid.axes, strict=True)
    ]
    code = np.zeros(len(points[0]), dtype=np.intp)
    for along in points:
        distinct, which = np.unique(along, return_inverse=True)
        _, first, code = np.unique(code * distinct.size + which, True, True)
    points = [along[first] for along in points]
    if not flux:
        return Places(tensor(list(map(interpolation, grid.axes, points)), grid.shape), code)
    parts = [
        part
        for side, places in _sides_of(problem, points, label).items()
        for part in _side_flux(space, problem, side, places, points)
    ]
    return _Fluxes(problem, parts, first.size, code)


def _sides_of(problem: Problem, points: Sequence[Array], label: str) -> dict[str, np.ndarray]:
    """Which of the points lie on each side."""
    on = {}
    for side in (side for side, condition in problem.boundary.items() if not condition.wraps):
        axis = COORDINATES.index(side[0])
        on[side] = _at_end(points[axis], problem.grid.axes[axis][:: 1 if side[1] == "-" else -1])
    sides = sum(on.values(), np.zeros(len(points[0]), int))
    if (sides != 1).any():
        k = np.argmax(sides != 1)
        place = ", ".join(f"{n} = {a[k]:.10g}" for n, a in zip(COORDINATES, points, strict=False))
        cause = "is a corner, where n has no one direction" if sides[k] else "is not on it"
        raise ValueError(
            f"{label}: a flux is measured on a side of the boundary, but {place} {cause}. "
            f"Move it onto one of {', '.join(on) or 'its sides that are not periodic'}."
        )
    return {side: np.flatnonzero(mask) for side, mask in on.items() if mask.any()}


def _side_flux(
    space: Discretisation, problem: Problem, side: str, places: Array, points: Sequence[Array]
) -> list[_Part]:
    grid, axis, condition = problem.grid, COORDINATES.index(side[0]), problem.boundary[side]
    nodes, outward = side_nodes(grid, side), 1 if side[1] == "+" else -1
    across = [interpolation(grid.axes[k], a[places]) for k, a in enumerate(points) if k != axis]
    along_side = tensor(across, nodes.shape) if across else sparse.csr_array([[1.0]] * places.size)
    nodes, identity = nodes.ravel(), sparse.eye_array(grid.size, format="csr")

    def given(name: str) -> DiscreteField:
        return on_side(grid, problem.fields[f"boundary {name} on {side}"])

    def carried(field: Field, combine: Any, reads: Any, starts: Array, ends: Array) -> _Part:
        if "u" not in field.names:
            return _Part(places, combine, on_edges(grid, field, starts, ends), reads)
        middles = np.mean([node_coordinates(grid, n) for n in (starts, ends)], axis=0)
        function = StateFunction(field, None, list(middles), starts.size, space.initial)
        return _Part(places, combine, function, reads, (identity[starts] + identity[ends]) / 2)

    if not condition.holds:
        inflow: DiscreteField = reduce(Product, map(given, condition.inflow))
        parts = [_Part(places, along_side, inflow)]
        if condition.leak:
            parts.append(_Part(places, along_side, given(condition.leak), -identity[nodes]))
        velocity = problem.fields[f"velocity along {side[0]}"]
        if not condition.open_to_flow and not velocity.is_zero:
            parts.append(carried(velocity, along_side, outward * identity[nodes], nodes, nodes))
        return parts

    # The flux through the three nearest faces is extrapolated to the boundary. Unlike the
    # gradient, it stays smooth where the diffusivity jumps or a cylinder narrows.
    line, stride = grid.axes[axis][::-outward][:4], int(np.prod(grid.shape[axis + 1 :]))
    faces = (line[:-1] + line[1:]) / 2
    weights = lagrange(np.abs(faces - line[0]), np.zeros(1), 3)[1][0]
    weights *= grid.area(axis, faces) / grid.area(axis, line[0]) / np.abs(np.diff(line))
    outer = (nodes - outward * stride * np.arange(faces.size)[:, None]).ravel()
    inner = outer - outward * stride
    combine = sparse.csr_array(sparse.hstack([weight * along_side for weight in weights]))
    mu, ends = problem.fields[f"diffusivity along {side[0]}"], np.sort([outer, inner], axis=0)
    return [carried(mu, combine, identity[outer] - identity[inner], *ends)]


clip_to_range = inside
places_at = located
places_of_weights = weighted
Places.readings = lambda self, *a: self.finish(*a)
