"""Weights that read a field between its nodes and a solution between its times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..support.types import Array


class Stencil(NamedTuple):
    """Indices of nodes and their weights, each of shape (points, width)."""

    indices: Array
    weights: Array


def lagrange(nodes: Array, points: Array, width: int) -> Stencil:
    """The polynomial through the `width` nodes around each point."""
    width = min(width, nodes.size)
    first = np.clip(np.searchsorted(nodes, points) - width // 2, 0, nodes.size - width)
    index = first[:, None] + np.arange(width)
    near = nodes[index]
    weights = np.ones(index.shape)
    for i in range(width):
        for j in range(width):
            if i != j:
                weights[:, i] *= (points - near[:, j]) / (near[:, i] - near[:, j])
    return Stencil(index, weights)


def interpolation(nodes: Array, points: Array) -> Stencil:
    """Cubic interpolation along one axis, which reads a point on a node from that node alone."""
    above = np.minimum(np.searchsorted(nodes, points), nodes.size - 1)
    if (nodes[above] == points).all():
        return Stencil(above[:, None], np.ones((points.size, 1)))
    pair, share = lagrange(nodes, points, 2)
    nearest = pair[np.arange(points.size), share.argmax(axis=1)][:, None]
    on_node = share.max(axis=1) > 1 - 1e-10
    index, weights = lagrange(nodes, points, 4)
    # Where the spacing jumps, a cubic would magnify the solution's own error.
    wild = np.abs(weights).sum(axis=1) > 3
    weights[wild] = np.einsum("pij,pj->pi", index[wild, :, None] == pair[wild, None], share[wild])
    weights[on_node] = (index == nearest)[on_node]
    return Stencil(index, weights)


def tensor(stencils: Sequence[Stencil], shape: Sequence[int]) -> sparse.csr_array:
    """The product of one stencil for each axis, as a matrix on flattened arrays of `shape`."""
    index, weights = stencils[0]
    count = len(index)
    for (more, factors), size in zip(stencils[1:], shape[1:], strict=True):
        index = (index[:, :, None] * size + more[:, None, :]).reshape(count, -1)
        weights = (weights[:, :, None] * factors[:, None, :]).reshape(count, -1)
    starts = np.arange(count + 1) * index.shape[1]
    matrix = sparse.csr_array(
        (weights.ravel(), index.ravel(), starts), shape=(count, int(np.prod(shape))), copy=True
    )
    matrix.eliminate_zeros()
    return matrix
