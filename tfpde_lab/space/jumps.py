"""Where to sample a coefficient between two nodes, so that jumps in it count for what they are.

The face between two cells is cut into strands that conduct side by side. A strand that crosses a
jump is cut into pieces that conduct in series. That keeps layered media at second order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..problem.grid import Grid
from ..support.types import Array

# As a fraction of a segment: enough to pick one side of an interface that lies on its end.
_NUDGE = 1e-9
# Where the three pieces of a segment are sampled.
_PIECES = np.array([_NUDGE, 0.5, 1 - _NUDGE])
# Bisection evaluates about this many points at once, which costs hardly more than one.
_BATCH = 4096

#: Takes points, shape (ndim, m), to values, shape (m,).
Guide = Callable[[Array], Array]


class Strands(NamedTuple):
    """The face of edge k is made of the strands with ``edges == k``."""

    edges: Array
    shares: Array
    #: Their midpoints, shape (ndim, m).
    points: Array
    #: The strands that cross a jump, the lengths of their three pieces, and a point in each.
    broken: Array
    lengths: Array
    inside: Array

    def only(self, chosen: Array) -> "Strands":
        """Return the strands of the sorted edges `chosen`, which must hold all broken ones."""
        kept = np.flatnonzero(np.isin(self.edges, chosen))
        edges, broken = chosen.searchsorted(self.edges[kept]), kept.searchsorted(self.broken)
        return self._replace(
            edges=edges, shares=self.shares[kept], points=self.points[:, kept], broken=broken
        )

    def mean(self, function: Guide) -> Array:
        """Return the effective value on each edge."""
        values = np.array(function(self.points))
        if self.broken.size:
            pieces = function(self.inside).reshape(self.lengths.shape)
            values[self.broken] = 1 / (self.lengths / pieces).sum(axis=1)
        return np.bincount(self.edges, self.shares * values)


def strands(
    grid: Grid, starts: Array, span: Array, varies: list[int], along: int | None, guide: Guide
) -> Strands:
    """Cut the faces of edges at the jumps of `guide`.

    The edges lead from the nodes `starts` by the vectors `span`, shape (ndim, len(starts)).
    Jumps are sought across the axes `varies`, and in series `along` the edges' axis if given.
    """
    indices = np.unravel_index(starts, grid.shape)
    points = np.array([nodes[i] for nodes, i in zip(grid.axes, indices, strict=True)]) + span / 2
    edges, shares = np.arange(starts.size), np.ones(starts.size)
    for k in varies:
        nodes, here = grid.axes[k], indices[k][edges]
        # Each strand is doubled: one towards each neighbour, as far as the cell reaches.
        ends = np.concatenate([np.maximum(here - 1, 0), np.minimum(here + 1, len(nodes) - 1)])
        reach = (nodes[ends] - nodes[np.tile(here, 2)]) / 2
        parent, reach = np.flatnonzero(reach) % len(edges), reach[reach != 0]
        cut, lengths = _cuts(guide, points[:, parent], k, reach)
        half = np.concatenate([np.delete(np.arange(len(parent)), cut), cut.repeat(3)])
        whole = np.ones(len(parent) - len(cut))
        width = np.append(whole, lengths)
        middle = np.append(whole, 2 * lengths.cumsum(axis=1) - lengths) / 2
        points = points[:, parent[half]]
        width *= np.abs(reach[half]) * grid.area(k, points[k] + middle * reach[half])
        points[k] += np.append(_NUDGE * whole, np.tile(_PIECES, len(cut))) * reach[half]
        width /= np.bincount(parent[half], width)[parent[half]]
        edges, shares = edges[parent[half]], shares[parent[half]] * width
    broken, lengths, inside = np.empty(0, int), np.empty((0, 3)), points[:, :0]
    if along is not None:
        first = points - span[:, edges] / 2
        broken, lengths = _cuts(guide, first, along, span[along, edges])
        inside = first[:, broken].repeat(3, axis=1)
        inside[along] += np.outer(span[along, edges[broken]], _PIECES).ravel()
    return Strands(edges, shares, points, broken, lengths, inside)


def _cuts(guide: Guide, first: Array, axis: int, reach: Array) -> tuple[Array, Array]:
    """Return the segments that hold a jump, and the lengths of their three pieces."""

    def profile(segments: Any, along: Any) -> Array:
        position = first[axis, segments] + along * reach[segments]
        points = np.broadcast_to(first[:, segments], (len(first), *position.shape)).copy()
        points[axis] = position
        return guide(points.reshape(len(first), -1)).reshape(position.shape)

    low, middle, high = (profile(slice(None), along) for along in _PIECES)
    # A jump bends the three values as much as it tilts them; a smooth function hardly does.
    bend = np.abs(low - 2 * middle + high)
    suspects = np.flatnonzero((bend > 0.5 * np.abs(high - low)) & (bend > 1e-8 * np.abs(middle)))
    if not suspects.size:
        return suspects, np.empty((0, 3))
    change = np.abs(np.diff([low[suspects], middle[suspects], high[suspects]], axis=0)).ravel()
    halves, place = np.tile(suspects, 2)[:, None], np.repeat(_PIECES[:2], suspects.size)
    pieces, width, jump = int(np.clip(_BATCH // len(halves), 2, 32)), 0.5 - _NUDGE, change
    # Close in on the steepest place of each half. A smooth rise shrinks with it, a jump does not.
    while width > 1e-13 and jump.max() > 0.01 * change[change > 0].min():
        width /= pieces
        rises = np.abs(np.diff(profile(halves, place[:, None] + width * np.arange(pieces + 1))))
        place, jump = place + width * rises.argmax(axis=1), rises.max(axis=1)
    real = (jump.reshape(2, -1) > 0.1 * bend[suspects]).any(axis=0)
    return suspects[real], np.diff(place.reshape(2, -1).T[real], prepend=0, append=1)
