"""Putting a problem's fields on sites: on nodes, on a side, on edges, or on unknowns.

Every field that is a function or a product is made here, and `_plain_or_fast` is the one place
where a shortcut may take its place.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from ..problem.fields import Field
from ..problem.grid import Grid
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .edges import EdgeField, mean_of_ends
from .fast.edges import TracedEdgeField
from .fast.fields import AffineProductField, TracedFunctionField
from .fast.state import TracedStateFunction
from .fields import (
    DiscreteField,
    FunctionField,
    GivenField,
    ProductField,
    node_coordinates,
    side_nodes,
)
from .state import StateFunction

Plain = TypeVar("Plain")


def on_nodes(grid: Grid, field: Field, block: tuple[slice, ...] = ()) -> DiscreteField:
    """Return `field` on a block of the grid's nodes; by default on all."""
    if not callable(field.value):
        return GivenField(np.broadcast_to(field.value, grid.shape)[block])
    nodes = np.arange(grid.size).reshape(grid.shape)
    field_class = _plain_or_fast(FunctionField, TracedFunctionField)
    return field_class(field, np.ix_(*grid.axes), nodes[block], grid.shape, block)


def on_side(grid: Grid, field: Field, block: tuple[slice, ...] = ()) -> DiscreteField:
    """Return a field of a side's condition on a block of the side's nodes; by default on all."""
    nodes = side_nodes(grid, field.side)
    if callable(field.value):
        return _function_on_side(grid, field, nodes, block)
    numbers = field.value
    if np.shape(numbers) == grid.shape:
        numbers = np.take(numbers, nodes)
    return GivenField(np.broadcast_to(numbers, nodes.shape)[block])


def _function_on_side(
    grid: Grid, field: Field, nodes: Array, block: tuple[slice, ...]
) -> DiscreteField:
    field_class = _plain_or_fast(FunctionField, TracedFunctionField)
    return field_class(field, node_coordinates(grid, nodes), nodes[block], grid.shape, block)


def on_edges(grid: Grid, field: Field, starts: Array, ends: Array) -> DiscreteField:
    """Return `field` on the edges from the nodes `starts` to `ends`, which may be the same."""
    if isinstance(field.value, float):
        return GivenField(np.full(starts.size, field.value))
    if callable(field.value):
        field_class = _plain_or_fast(EdgeField, TracedEdgeField)
        return field_class(grid, field, starts, ends)
    return GivenField(mean_of_ends(field, field.value, starts, ends))


def on_unknowns(field: Field, size: int) -> DiscreteField:
    """Return a field of a `MatrixProblem`, on `size` sites that have no coordinates."""
    if not callable(field.value):
        return GivenField(np.broadcast_to(field.value, size))
    field_class = _plain_or_fast(FunctionField, TracedFunctionField)
    return field_class(field, [], np.arange(size), (size,))


def product(factors: Iterable[DiscreteField]) -> DiscreteField:
    """Return the product of one or more fields on the same sites."""
    return reduce(_plain_or_fast(ProductField, AffineProductField), factors)


def state_function(
    field: Field,
    derivative: Field | None,
    coordinates: Sequence[Array],
    shape: tuple[int, ...],
    initial: DiscreteField,
) -> StateFunction:
    """Return a field that names u, on sites of a `shape`. See `StateFunction` for the arguments."""
    function_class = _plain_or_fast(StateFunction, TracedStateFunction)
    return function_class(field, derivative, coordinates, shape, initial)


def state_function_on_edges(
    grid: Grid, field: Field, starts: Array, ends: Array, initial: DiscreteField
) -> StateFunction:
    """Return a field that names u, at the midpoints of the edges from `starts` to `ends`."""
    midpoints = np.add(node_coordinates(grid, starts), node_coordinates(grid, ends)) / 2
    return state_function(field, None, list(midpoints), starts.shape, initial)


def _plain_or_fast(plain: type[Plain], fast: type[Plain]) -> type[Plain]:
    """Choose a class. The fast one extends the plain one, and falls back on it without a trace."""
    return fast if shortcuts_enabled() else plain
