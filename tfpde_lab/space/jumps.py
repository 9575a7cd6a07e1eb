"""The mean of a coefficient over a face between two cells, when the coefficient may jump.

The flux between two nodes runs along their edge, through the face that their cells share. For a
smooth diffusivity μ, the value at the edge's midpoint is accurate to second order. If an interface
between two materials lies near, that value is one material's alone, and the order drops to one.

The remedy is to treat the region between the nodes as a network of resistors. In this picture each
o is a node, the dashes are their edge, the colons are their face, and # is a second material::

        +-----------:-----------+
        |           :           |   a sub-face in one material
        o - - - - - : - - - - - o
        |       ####:###########|   a sub-face whose path crosses two layers
        +-----------:-----------+

1. The face is divided into *sub-faces*, at the edge and wherever μ jumps across the face. They
   conduct in parallel: μ_face = Σ w_i μ_i, where w_i is a share of the face's area.
2. The path through a sub-face, parallel to the edge, is divided into *layers* wherever μ jumps
   along it. They conduct in series: 1 / μ_i = Σ l_j / μ_j, where l_j is a share of the path.

A velocity takes only the first step. Each segment that is searched may hold one jump in each of
its halves, and so has three parts, which are sampled at its start, its middle and its end.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..problem.fields import Field
from ..problem.grid import Grid
from ..support.types import Array, Rows
from .fields import node_coordinates

#: Takes points, shape (ndim, m), to values, shape (m,).
PointFunction: TypeAlias = Callable[[Array], Array]

# As a share of a segment: enough to pick one side of an interface that lies on its end.
_NUDGE = 1e-9
# Where the three parts of a segment are sampled, as shares of it.
_SAMPLES = np.array([_NUDGE, 0.5, 1 - _NUDGE])
# A second difference below this share of the value is too small a jump to matter.
_SMALLEST_JUMP = 1e-8
# A round of the search evaluates about this many points, which costs hardly more than one.
_POINTS_PER_ROUND = 4096
# But it divides no interval into more than this many.
_MOST_INTERVALS = 32
# A jump is located to this share of its segment, which is near rounding.
_LOCATION_TOLERANCE = 1e-13
# The search ends early once every rise has shrunk to this share of the least that it began with.
_SMOOTH_SHRINKAGE = 0.01
# A rise that is left at the end is a jump if it is this share of the second difference.
_SHARE_OF_A_JUMP = 0.1


class FaceQuadrature(NamedTuple):
    """Where to sample a coefficient for its mean over each face: on m sub-faces, c with layers."""

    #: The face that each sub-face is part of, shape (m,).
    faces: Array
    #: Its share of that face's area, shape (m,).
    weights: Array
    #: A point on it, shape (ndim, m).
    points: Array
    #: The sub-faces whose paths cross a jump, shape (c,).
    layered: Array
    #: The shares of the three layers in each such path, shape (c, 3).
    layer_shares: Array
    #: A point in each layer, shape (ndim, 3 c).
    layer_points: Array

    def mean(self, function: PointFunction) -> Array:
        """Return the effective value of `function` on each face."""
        values = function(self.points).copy()
        if self.layered.size:
            in_layers = function(self.layer_points).reshape(self.layer_shares.shape)
            values[self.layered] = 1 / np.sum(self.layer_shares / in_layers, axis=1)
        return np.bincount(self.faces, self.weights * values)


class _SubFaces(NamedTuple):
    """The first three entries of a `FaceQuadrature`."""

    faces: Array
    weights: Array
    points: Array


class _JumpingSegments(NamedTuple):
    #: Which of the segments hold a jump, shape (c,).
    indices: Array
    #: The shares of their three parts, shape (c, 3).
    shares: Array


_NO_JUMPS = _JumpingSegments(np.empty(0, int), np.empty((0, 3)))


def face_quadrature(
    grid: Grid,
    field: Field,
    starts: Array,
    ends: Array,
    jump_axes: Sequence[int],
    function: PointFunction,
) -> FaceQuadrature:
    """Return the quadrature of the faces of the edges from the nodes `starts` to `ends`.

    It follows the jumps that `function` has along `jump_axes`.
    """
    along = field.axis
    midpoints = np.array(node_coordinates(grid, starts))
    lengths = node_coordinates(grid, ends)[along] - midpoints[along]
    midpoints[along] += lengths / 2

    subfaces = _SubFaces(np.arange(starts.size), np.ones(starts.size), midpoints)
    node_indices = np.unravel_index(starts, grid.shape)
    for axis in jump_axes:
        if axis != along:
            subfaces = _divided(subfaces, grid, axis, node_indices[axis], function)

    path_lengths = lengths[subfaces.faces]
    path_starts = subfaces.points.copy()
    path_starts[along] -= path_lengths / 2
    jumps = _NO_JUMPS
    if field.is_diffusivity and along in jump_axes:
        jumps = _find_jumps(function, path_starts, along, path_lengths)
    offsets = np.outer(path_lengths[jumps.indices], _SAMPLES)
    layer_points = _shifted(path_starts[:, jumps.indices], along, offsets)
    return FaceQuadrature(*subfaces, jumps.indices, jumps.shares, layer_points)


def _divided(
    subfaces: _SubFaces, grid: Grid, axis: int, node_indices: Array, function: PointFunction
) -> _SubFaces:
    """Divide each sub-face along `axis`, at its point and at the jumps of `function`.

    `node_indices` say which node of that axis each face's edge is level with.
    """
    # From each point a segment leads down to the end of the cell, and another up.
    below, above = grid.half_widths(axis)
    both_ways = np.array([-below, above])[:, node_indices[subfaces.faces]]
    directions, parents = np.nonzero(both_ways)
    reaches = both_ways[directions, parents]
    jumps = _find_jumps(function, subfaces.points[:, parents], axis, reaches)

    # A segment with no jump is all first part.
    part_shares = np.zeros((reaches.size, 3))
    part_shares[:, 0] = 1
    part_shares[jumps.indices] = jumps.shares
    part_middles = part_shares.cumsum(axis=1) - part_shares / 2

    # Each part that is not empty becomes a sub-face.
    segment, part = np.nonzero(part_shares)
    parents = parents[segment]
    reaches = reaches[segment]
    points = subfaces.points[:, parents]
    centres = points[axis] + part_middles[segment, part] * reaches
    areas = part_shares[segment, part] * (np.abs(reaches) * grid.area(axis, centres))
    shares_of_parent = areas / np.bincount(parents, areas)[parents]
    points[axis] += _SAMPLES[part] * reaches
    return _SubFaces(subfaces.faces[parents], subfaces.weights[parents] * shares_of_parent, points)


def _find_jumps(
    function: PointFunction, origins: Array, axis: int, reaches: Array
) -> _JumpingSegments:
    """Search the segments that lead from `origins`, shape (ndim, m), by `reaches` along `axis`."""

    def sample(segments: Rows, shares: Array) -> Array:
        offsets = shares * reaches[segments, None]
        return function(_shifted(origins[:, segments], axis, offsets)).reshape(offsets.shape)

    samples = np.hstack([sample(slice(None), share) for share in _SAMPLES])
    start, middle, end = samples.T
    # A jump bends the three values as much as it tilts them; a smooth function hardly does.
    bend = np.abs(start - 2 * middle + end)
    tilt = np.abs(end - start)
    suspects = np.flatnonzero((bend > tilt / 2) & (bend > _SMALLEST_JUMP * np.abs(middle)))
    if not suspects.size:
        return _NO_JUMPS

    # In both halves of each suspect, close in on the steepest interval. The rise of a smooth
    # function shrinks with the interval, and that of a jump does not.
    halves = suspects.repeat(2)
    positions = np.tile(_SAMPLES[:2], suspects.size)
    width = 0.5 - _NUDGE
    rises = np.abs(np.diff(samples[suspects])).ravel()
    smooth_rise = _SMOOTH_SHRINKAGE * rises[rises > 0].min()
    intervals = np.clip(_POINTS_PER_ROUND // halves.size, 2, _MOST_INTERVALS)
    while width > _LOCATION_TOLERANCE and rises.max() > smooth_rise:
        width /= intervals
        values = sample(halves, positions[:, None] + width * np.arange(intervals + 1))
        rise_by_interval = np.abs(np.diff(values))
        positions += width * rise_by_interval.argmax(axis=1)
        rises = rise_by_interval.max(axis=1)

    by_half = (suspects.size, 2)
    has_jump = rises.reshape(by_half).max(axis=1) > _SHARE_OF_A_JUMP * bend[suspects]
    jump_positions = positions.reshape(by_half)[has_jump]
    return _JumpingSegments(suspects[has_jump], np.diff(jump_positions, prepend=0, append=1))


def _shifted(origins: Array, axis: int, offsets: Array) -> Array:
    """Move each of m points by its k `offsets` along `axis`. Return shape (ndim, m k)."""
    points = origins.repeat(offsets.shape[1], axis=1)
    points[axis] += offsets.ravel()
    return points
