"""Evaluating a problem's fields as the user stated them, at points that need no discretisation.

Saved files hold sums of these values, so every number here is part of the file format.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..problem.fields import LAPLACE_VARIABLE, Field
from ..problem.grid import COORDINATES
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..space.fields import node_coordinates, side_nodes
from ..support.errors import suppress_solve_failure
from ..support.types import Array

# A field on the edges is probed at these shares of each edge.
_ALONG_AN_EDGE = np.array([[0.07], [0.29], [0.51], [0.73], [0.93]])
# The memory is probed at these values of s, times the final time.
_LAPLACE_POINTS = np.geomspace(0.1, 1e6, 32) * (1 + 0.5j)
# This many fixed-point iterations give the golden ratio, and its kin, to rounding.
_ITERATIONS = 60


class Probe(NamedTuple):
    """A field, and the sites at which it is evaluated."""

    field: Field
    #: The flat index of each site's node.
    nodes: Array
    #: The arguments that say where the sites are, each shaped like `nodes`.
    points: dict[str, Array]
    #: The shape of a result that holds a value for every node, or None if there is no such result.
    whole_shape: tuple[int, ...] | None

    def values(self, arguments: Mapping[str, float | Array]) -> Array:
        """Return the field at the sites, flat, with 0 wherever it is not defined."""
        given = self.field.value
        # Not every function takes every probe, or then returns numbers of the right shape.
        with suppress_solve_failure(), suppress(TypeError, ValueError), np.errstate(all="ignore"):
            values = np.asarray(given({**arguments, **self.points}) if callable(given) else given)
            if values.shape == self.whole_shape:
                values = values.take(self.nodes)
            values = np.where(np.isfinite(values), values.real + values.imag, 0.0)
            return (values + np.zeros(self.nodes.shape)).reshape(self.nodes.size)
        return np.zeros(self.nodes.size)


def probe_of(problem: Problem | MatrixProblem, field: Field, t_final: float) -> Probe:
    """Return the probe of a field on all its nodes, or at five places along each of its edges."""
    if field.argument == "memory":
        points = {LAPLACE_VARIABLE: _LAPLACE_POINTS / t_final}
        return Probe(field, np.arange(_LAPLACE_POINTS.size), points, None)
    if isinstance(problem, MatrixProblem):
        count = 1 if field.location == "nowhere" else problem.size
        return Probe(field, np.arange(count), {}, (problem.size,))
    grid = problem.grid
    nodes = side_nodes(grid, field.side) if field.side else np.arange(grid.size).reshape(grid.shape)
    is_on_edges = field.location == "edges"
    if is_on_edges:
        nodes = np.tile(nodes.ravel(), _ALONG_AN_EDGE.shape)
    coordinates = node_coordinates(grid, nodes)
    if is_on_edges:
        axis = grid.axes[field.axis]
        positions = np.unravel_index(nodes, grid.shape)[field.axis] + _ALONG_AN_EDGE
        coordinates[field.axis] = np.interp(positions, np.arange(axis.size), axis)
    return Probe(field, nodes, dict(zip(COORDINATES, coordinates, strict=False)), grid.shape)


def low_discrepancy_points(count: int, dimension: int) -> Array:
    """Return points that fill the unit cube evenly, shape (count, dimension).

    They are the multiples of one vector, modulo 1. Its entries are the inverse powers of the root
    of x^(dimension + 1) = x + 1, which in one dimension is the golden ratio.
    """
    degree = dimension + 1
    root = 2.0
    for _ in range(_ITERATIONS):
        root = (1 + root) ** (1 / degree)
    return (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, degree))) % 1
