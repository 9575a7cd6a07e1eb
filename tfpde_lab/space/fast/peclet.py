"""Showing that a grid is fine enough for the flow, without visiting each face.

A field that is a sum Σ a_k φ_k of fixed profiles is at most max |a_k| · Σ |φ_k| in size. If no
term is negative, it is at least min a_k · Σ φ_k. The sums over the profiles are taken only once.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...problem.fields import Values
from ...support.types import Array
from ..fields import DiscreteField


class _Limits(NamedTuple):
    """A lower limit on some values, and an upper limit on their sizes."""

    least: Array | float
    largest: Array | float


_profile_sums: WeakKeyDictionary[DiscreteField, _Limits] = WeakKeyDictionary()


def largest_speed_over_diffusivity(
    velocity: DiscreteField, diffusivity: DiscreteField, values: Values, times: Array
) -> float:
    """Return an upper limit on |v| / μ over all faces and `times`; inf or NaN if there is none."""
    largest_speed = _limits(velocity, values, times).largest
    least_diffusivity = _limits(diffusivity, values, times).least
    with np.errstate(all="ignore"):
        return np.max(np.divide(largest_speed, least_diffusivity))


def _limits(field: DiscreteField, values: Values, times: Array) -> _Limits:
    """The limits of `field` over its sites, at each time."""
    coefficients, profiles = field.affine
    rows = coefficients(values, times)
    least = rows.min(axis=1)
    largest = np.abs(rows).max(axis=1)
    if profiles is None:
        return _Limits(least, largest)
    if field not in _profile_sums:
        sums = abs(profiles).sum(axis=0)
        _profile_sums[field] = _Limits(sums.min() if profiles.min() >= 0 else 0.0, sums.max())
    least_sum, largest_sum = _profile_sums[field]
    return _Limits(np.maximum(least, 0) * least_sum, largest * largest_sum)
