"""The parameters of a fit: their starts, their bounds, and the variables z that searches move.

A parameter's value is ``scale * z``, or ``scale * sinh(z)`` if it is logarithmic. The second is a
logarithm over the decades that matter, so that 4e2 and 1e-4 look alike to a search, and it still
lets the value change its sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..support.types import Array

# A logarithmic parameter behaves as a logarithm down to its start divided by this.
LOGARITHMIC_RANGE = 100
# z is cut off here, well before sinh(z) and its square overflow.
LARGEST_Z = 300
# A value this near to a bound, in z, sits on it.
ON_BOUND = 1e-6


class Unknown(NamedTuple):
    """One fitted parameter."""

    start: float
    low: float
    high: float
    scale: float
    logarithmic: bool = False


def scaled_unknown(name: str, start: float, low: float, high: float) -> Unknown:
    """Return the parameter with the scale that its start suggests."""
    if name == "beta":
        return Unknown(start, low, high, scale=1.0)
    if start != 0:
        return Unknown(start, low, high, abs(start) / LOGARITHMIC_RANGE, logarithmic=True)
    # A start of zero says nothing about size; only the bounds may.
    width = high - low
    return Unknown(start, low, high, width if width < np.inf else 1.0)


def name_in_series(name: str, k: int) -> str:
    """Return what a parameter is called in series k, if each series has its own."""
    return f"{name}[{k}]"


@dataclass(frozen=True)
class Unknowns:
    """All p fitted parameters: each field of `Unknown` as an array of shape (p,)."""

    names: tuple[str, ...]
    start: Array
    low: Array
    high: Array
    scale: Array
    logarithmic: Array

    @classmethod
    def of(cls, unknowns: Mapping[str, Unknown]) -> Self:
        """Gather the parameters, in the order given."""
        fields = zip(*unknowns.values(), strict=True)
        return cls(tuple(unknowns), *map(np.array, fields))

    def __len__(self) -> int:
        return len(self.names)

    def to_z(self, values: Array) -> Array:
        """Return the variables z of these values."""
        ratio = values / self.scale
        return np.where(self.logarithmic, np.arcsinh(ratio), ratio)

    def from_z(self, z: Array) -> Array:
        """Return the values at z. One whose z is on or past a bound is exactly that bound."""
        sinh = np.sinh(np.clip(z, -LARGEST_Z, LARGEST_Z))
        values = self.scale * np.where(self.logarithmic, sinh, z)
        values = np.where(z <= self.z_low, self.low, values)
        values = np.where(z >= self.z_high, self.high, values)
        return np.clip(values, self.low, self.high)

    @cached_property
    def z_low(self) -> Array:
        """The lower bounds of z."""
        return self.to_z(self.low)

    @cached_property
    def z_high(self) -> Array:
        """The upper bounds of z."""
        return self.to_z(self.high)

    def per_z(self, values: Array) -> Array:
        """Return the derivative of each value by its z."""
        return np.where(self.logarithmic, np.hypot(self.scale, values), self.scale)

    def on_bounds(self, values: Array) -> Array:
        """Return which values sit on their lower and on their upper bound, shape (2, p)."""
        return np.abs(values - [self.low, self.high]) <= ON_BOUND * self.per_z(values)

    def named(self, values: Array) -> dict[str, float]:
        """Return one number for each parameter, by name."""
        return dict(zip(self.names, map(float, values), strict=True))

    def starting_at(self, values: Array) -> Self:
        """Return the same parameters with another start."""
        return replace(self, start=values)

    def without(self, *dropped: str) -> "Unknowns":
        """Return the other parameters."""
        kept = [j for j, name in enumerate(self.names) if name not in dropped]
        names = tuple(self.names[j] for j in kept)
        fields = (self.start, self.low, self.high, self.scale, self.logarithmic)
        return Unknowns(names, *(field[kept] for field in fields))
