"""Interpolation as weights, which read a field between its nodes or a solution between its times.

The polynomial through the nodes x_i has, at a point x, Lagrange's weights

    w_i = Π_{j ≠ i} (x − x_j) / (x_i − x_j).

On a grid, the weights of the axes multiply.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..support.types import Array

# A point whose linear weight on a node is above this lies on that node, but for rounding.
_ON_NODE = 1 - 1e-10
# The most that a cubic may magnify errors in the values. On even nodes it is at most 1.63.
_MOST_MAGNIFICATION = 3


class Stencil(NamedTuple):
    """Indices of nodes and their weights, each of shape (points, width)."""

    indices: Array
    weights: Array


def lagrange(nodes: Array, points: Array, width: int) -> Stencil:
    """Return the weights of the polynomial through the `width` nodes around each point."""
    width = min(width, nodes.size)
    centred = nodes.searchsorted(points) - width // 2
    first = np.clip(centred, 0, nodes.size - width)
    indices = np.add.outer(first, np.arange(width))
    x = nodes[indices.T]
    weights = np.ones(indices.shape)
    for i, j in itertools.permutations(range(width), 2):
        weights[:, i] *= (points - x[j]) / (x[i] - x[j])
    return Stencil(indices, weights)


def interpolation(nodes: Array, points: Array) -> Stencil:
    """Return cubic interpolation along one axis. A point on a node is read from that node alone."""
    next_nodes = nodes.searchsorted(points)
    if np.array_equal(nodes.take(next_nodes, mode="clip"), points):
        return Stencil(next_nodes[:, None], np.ones((points.size, 1)))
    indices, cubic = lagrange(nodes, points, 4)

    # The same nodes' weights in linear interpolation, and in taking the nearest node.
    pair = lagrange(nodes, points, 2)
    linear = np.zeros(indices.shape)
    np.put_along_axis(linear, pair.indices - indices[:, :1], pair.weights, axis=1)
    nearest = linear > _ON_NODE

    # Where the spacing jumps, a cubic would magnify the solution's own error.
    is_unstable = np.abs(cubic).sum(axis=1, keepdims=True) > _MOST_MAGNIFICATION
    is_on_node = nearest.any(axis=1, keepdims=True)
    return Stencil(indices, np.select([is_on_node, is_unstable], [nearest, linear], cubic))


def tensor(stencils: Sequence[tuple[Array, Array]], shape: Sequence[int]) -> sparse.csr_array:
    """Return the product of one stencil for each axis, as a matrix on flat arrays of `shape`."""
    indices, weights = stencils[0]
    count = len(indices)
    rows = (count, -1)
    for (next_indices, next_weights), size in zip(stencils[1:], shape[1:], strict=True):
        indices = (indices[:, :, None] * size + next_indices[:, None, :]).reshape(rows)
        weights = (weights[:, :, None] * next_weights[:, None, :]).reshape(rows)
    row_starts = np.arange(count + 1) * indices.shape[1]
    entries = (weights.ravel(), indices.ravel(), row_starts)
    matrix = sparse.csr_array(entries, shape=(count, math.prod(shape)), copy=True)
    matrix.eliminate_zeros()
    return matrix
