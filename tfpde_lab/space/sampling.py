"""Putting a problem's fields on sites."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from ..problem.fields import Field
from ..problem.grid import Grid
from ..support.types import Array
from .edges import on_edges
from .fields import Computed, DiscreteField, Given, Product, node_coordinates, on_nodes, on_side
from .state import StateFunction

__all__ = ["on_edges", "on_nodes", "on_side"]
state_function = StateFunction


def on_unknowns(field: Field, size: int) -> DiscreteField:
    if callable(field.value):
        return Computed(field, [], np.arange(size), (size,))
    return Given(np.broadcast_to(field.value, size))


def product(factors: Iterable[DiscreteField]) -> DiscreteField:
    return reduce(Product, factors)


def state_function_on_edges(
    grid: Grid, field: Field, starts: Array, ends: Array, initial: DiscreteField
) -> StateFunction:
    middles = np.mean([node_coordinates(grid, nodes) for nodes in (starts, ends)], axis=0)
    return StateFunction(field, None, list(middles), starts.size, initial)
