"""The candidates, or training set: the parameter values at which a greedy search judges a model."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..models.full import FullModel
from ..problem.fields import Field, Values
from ..support.checks import real
from ..support.types import Array
from .bases import Ranges, bounding_box, point_in
from .probes import low_discrepancy_points, probe_of

# Beside the highest corner of the ranges, at most this many others are candidates.
_MOST_CORNERS = 63
# So are this many points inside, for each parameter that varies.
_POINTS_PER_PARAMETER = 24
# The fields alone are scanned at this many values, on this many sites.
_SCANNED_VALUES = 1024
_SCANNED_SITES = 128
# A field that names t is scanned at these shares of the steps: the last, a middle one, the first.
_SCANNED_STEPS = np.array([1.0, 0.3, 1e-9])
# A field that varies by less than this share of its size is constant but for rounding.
_ROUNDING = 1e-9
# A value is unusual if at some site a field differs from what it is at each candidate, by this
# share of its whole variation there. At most this many such values become candidates.
_UNUSUAL_SHARE = 0.3
_MOST_UNUSUAL = 16


def spread_candidates(fom: FullModel, ranges: Ranges, samples: Sequence[Values]) -> list[Values]:
    """Return the centre of the ranges, their corners, and an even spread inside them."""
    box = _checked_ranges(ranges)
    if "beta" not in box:
        if not samples and "beta" in fom.problem.names_used:
            raise ValueError('ranges needs "beta"; for a single order give "beta": (0.5, 0.5).')
        box["beta"] = bounding_box(samples or [{"beta": 1.0}])["beta"]
    lowest = {name: low for name, (low, _) in box.items()}
    varying = _varying(box)
    dimension = len(varying)
    centre = [0.5] * dimension
    highest = [1] * dimension
    corners = itertools.islice(itertools.product([0, 1], repeat=dimension), _MOST_CORNERS)
    inside = low_discrepancy_points(_POINTS_PER_PARAMETER * dimension, dimension)
    all_shares: list[Iterable[float]] = [centre, highest, *corners, *inside]
    candidates: list[Values] = []
    for shares in all_shares:
        point = lowest | point_in(varying, shares)
        values = fom.checked_values(point.pop("beta"), point)
        if values not in candidates:
            candidates.append(values)
    return candidates


def _checked_ranges(ranges: Ranges) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping):
        raise TypeError('ranges must be a dict such as {"beta": (0.1, 0.9)}.')
    box = {}
    for name, pair in ranges.items():
        label = f"ranges[{name!r}]"
        if np.shape(pair) != (2,) or real(label, pair[0]) > real(label, pair[1]):
            raise ValueError(f"{label} must be a pair (low, high), not {pair}.")
        low, high = map(float, pair)
        box[name] = (low, high)
    return box


def _varying(box: Ranges) -> Ranges:
    return {name: (low, high) for name, (low, high) in box.items() if low < high}


def unusual_candidates(
    fom: FullModel, candidates: Sequence[Values], span: tuple[float, float]
) -> list[Values]:
    """Return values at which a field differs from what it is at every candidate.

    These find a threshold or a narrow window in a parameter. `span` is the range of u.
    """
    varying = _varying(bounding_box(candidates))
    spread = low_discrepancy_points(_SCANNED_VALUES, len(varying))
    scanned = [*candidates, *({**candidates[0], **point_in(varying, row)} for row in spread)]
    # One function often serves several axes or sides.
    fields = {
        id(field.function.function): field
        for field in fom.problem.fields.values()
        if field.names.intersection(varying)
    }
    if not fields:
        return []
    table = np.hstack([_scan(fom, field, scanned, span) for field in fields.values()])

    def distances_from(row: Array) -> Array:
        return np.abs(table - row).max(axis=1, initial=0.0)

    # Farthest-point sampling: each new candidate is the one farthest from all the others.
    distances = np.min([distances_from(row) for row in table[: len(candidates)]], axis=0)
    unusual: list[Values] = []
    while len(unusual) < _MOST_UNUSUAL and distances.max() >= _UNUSUAL_SHARE:
        farthest = distances.argmax()
        unusual.append(scanned[farthest])
        distances = np.minimum(distances, distances_from(table[farthest]))
    return unusual


def _scan(
    fom: FullModel, field: Field, scanned: Sequence[Values], span: tuple[float, float]
) -> Array:
    """Return a row of the field for each of `scanned`, in units of its variation at each site."""
    probe = probe_of(fom.problem, field, fom.t_final)
    sites = (low_discrepancy_points(_SCANNED_SITES, 1).ravel() * probe.nodes.size).astype(int)
    points = {name: coordinate.take(sites) for name, coordinate in probe.points.items()}
    probe = probe._replace(nodes=probe.nodes.take(sites), points=points)
    fixed: dict[str, float | Array] = {**fom.problem.timeline.largest_values}
    fixed["u"] = np.linspace(*span, _SCANNED_SITES)
    times = fom.integrator.mesh.at(np.ceil(fom.steps * _SCANNED_STEPS)).tolist()
    blocks = []
    for t in times if "t" in field.names else [0.0]:
        rows = np.array([probe.values({**values, **fixed, "t": t}) for values in scanned])
        variation = np.ptp(rows, axis=0)
        varies = variation > _ROUNDING * np.abs(rows).max()
        blocks.append(rows[:, varies] / variation[varies])
    return np.hstack(blocks)
