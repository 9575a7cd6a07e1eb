"""The mean of a coefficient over a face between two cells, when the coefficient may jump.

The flux between two nodes runs along their edge, through the face that their cells share. For a
smooth diffusivity μ, the value at the edge's midpoint is accurate to second order. If an interface
between two materials lies near, that value is one material's alone, and the order drops to one.

The remedy is that of electric circuits. In this picture the edge runs from left to right::

        +-----------+-----------+
        |   μ₁      :     μ₁    |   sub-face of weight w₁
        o- - - - - -:- - - - - -o
        |   μ₁   |  :     μ₂    |   sub-face of weight w₂, with layers
        +--------+--+-----------+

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
# But it divides no interval into more parts than this.
_MOST_PARTS = 32
# A jump is located to this share of its segment, which is near rounding.
_LOCATION_TOLERANCE = 1e-13
# The search ends early once every rise has shrunk to this share of the least that it began with.
_SMOOTH_SHRINKAGE = 0.01
# A rise that is left at the end is a jump if it is this share of the second difference.
_SHARE_OF_A_JUMP = 0.1
# What `_find_jumps` returns if there are none.
_NO_JUMPS = np.empty(0, int), np.empty((0, 3))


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
    node_indices = np.unravel_index(starts, grid.shape)
    points = np.array(node_coordinates(grid, starts))
    lengths = node_coordinates(grid, ends)[along] - points[along]
    points[along] += lengths / 2
    faces = np.arange(starts.size)
    weights = np.ones(starts.size)
    for axis in jump_axes:
        if axis != along:
            parents, shares, points = _divide(
                grid, axis, node_indices[axis][faces], points, function
            )
            faces = faces[parents]
            weights = weights[parents] * shares

    path_lengths = lengths[faces]
    path_starts = points.copy()
    path_starts[along] -= path_lengths / 2
    layered, layer_shares = _NO_JUMPS
    if field.is_diffusivity and along in jump_axes:
        layered, layer_shares = _find_jumps(function, path_starts, along, path_lengths)
    offsets = np.outer(path_lengths[layered], _SAMPLES)
    layer_points = _shifted(path_starts[:, layered], along, offsets)
    return FaceQuadrature(faces, weights, points, layered, layer_shares, layer_points)


def _divide(
    grid: Grid, axis: int, node_indices: Array, points: Array, function: PointFunction
) -> tuple[Array, Array, Array]:
    """Divide sub-faces along `axis`, at their `points` and at the jumps of `function`.

    The points lie level with the nodes `node_indices` of that axis. Return, for each new
    sub-face, the old one that it is part of, its share of that, and a point on it.
    """
    # From each point a segment leads down to the end of the cell, and another up.
    below, above = grid.half_widths(axis)
    reaches = np.array([-below, above])[:, node_indices]
    direction, parents = np.nonzero(reaches)
    reaches = reaches[direction, parents]

    # A segment with no jump is all first part.
    part_shares = np.zeros((reaches.size, 3))
    part_shares[:, 0] = 1
    with_jumps, shares_at_jumps = _find_jumps(function, points[:, parents], axis, reaches)
    part_shares[with_jumps] = shares_at_jumps
    part_middles = part_shares.cumsum(axis=1) - part_shares / 2

    # Each part that is not empty becomes a sub-face.
    segment, part = np.nonzero(part_shares)
    parents = parents[segment]
    reaches = reaches[segment]
    points = points[:, parents]
    centres = points[axis] + part_middles[segment, part] * reaches
    areas = part_shares[segment, part] * (np.abs(reaches) * grid.area(axis, centres))
    points[axis] += _SAMPLES[part] * reaches
    return parents, areas / np.bincount(parents, areas)[parents], points


def _find_jumps(
    function: PointFunction, origins: Array, axis: int, reaches: Array
) -> tuple[Array, Array]:
    """Search the segments that lead from `origins` by `reaches` along `axis`.

    Return those that hold a jump, shape (c,), and the shares of their three parts, shape (c, 3).
    """

    def sample(segments: Rows, shares: Array) -> Array:
        offsets = shares * reaches[segments, None]
        return function(_shifted(origins[:, segments], axis, offsets)).reshape(offsets.shape)

    samples = np.hstack([sample(slice(None), share) for share in _SAMPLES])
    start, middle, end = samples.T
    # A jump bends the three values as much as it tilts them; a smooth function hardly does.
    bend = np.abs(start - 2 * middle + end)
    is_suspect = (bend > 0.5 * np.abs(end - start)) & (bend > _SMALLEST_JUMP * np.abs(middle))
    suspects = np.flatnonzero(is_suspect)
    if not suspects.size:
        return _NO_JUMPS

    # In both halves of each suspect, close in on the steepest interval. The rise of a smooth
    # function shrinks with the interval, and that of a jump does not.
    halves = suspects.repeat(2)
    positions = np.tile(_SAMPLES[:2], suspects.size)
    width = 0.5 - _NUDGE
    rises = np.abs(np.diff(samples[suspects])).ravel()
    smooth_rise = _SMOOTH_SHRINKAGE * rises[rises > 0].min()
    parts = np.clip(_POINTS_PER_ROUND // halves.size, 2, _MOST_PARTS)
    while width > _LOCATION_TOLERANCE and rises.max() > smooth_rise:
        width /= parts
        values = sample(halves, positions[:, None] + width * np.arange(parts + 1))
        rise_by_part = np.abs(np.diff(values))
        positions += width * rise_by_part.argmax(axis=1)
        rises = rise_by_part.max(axis=1)

    by_half = (suspects.size, 2)
    has_jump = rises.reshape(by_half).max(axis=1) > _SHARE_OF_A_JUMP * bend[suspects]
    jump_positions = positions.reshape(by_half)[has_jump]
    return suspects[has_jump], np.diff(jump_positions, prepend=0, append=1)


def _shifted(origins: Array, axis: int, offsets: Array) -> Array:
    """Move each of m points by its k `offsets` along `axis`. Return shape (ndim, m k)."""
    points = origins.repeat(offsets.shape[1], axis=1)
    points[axis] += offsets.ravel()
    return points
