"""The parameters of a fit: their starts, their bounds, and the scale that the fitters work in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..support.types import Array

Bounds = Mapping[str, tuple[float | None, float | None]]

# How far inside an open end (0, and 2) the order is kept.
ORDER_MARGIN = 1e-3


@dataclass(frozen=True)
class Unknowns:
    """The fitted parameters, each array holding one entry for each name.

    The fitters move z, not the values. A `logarithmic` parameter is ``scale * sinh(z)`` with
    `scale` a hundredth of its start: a logarithm over the decades that matter, so that 4e2 and
    1e-4 look alike, which still lets it change its sign. Any other is ``scale * z``.
    """

    names: tuple[str, ...]
    start: Array
    low: Array
    high: Array
    scale: Array
    logarithmic: np.ndarray

    @classmethod
    def build(
        cls,
        start: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        scales: Mapping[str, float],
    ) -> Unknowns:
        """`scales` names the parameters that are not logarithmic, and gives their typical sizes."""
        first = np.array(list(start.values()))
        low, high = np.array([bounds[name] for name in start]).T
        # A start of zero says nothing about size; only the bounds may.
        size = np.where(np.isfinite(high - low), high - low, 1.0)
        scale = np.where(first == 0, size, np.abs(first) / 100)
        scale = np.array([scales.get(name, s) for name, s in zip(start, scale, strict=True)])
        logarithmic = (first != 0) & np.array([name not in scales for name in start])
        return cls(tuple(start), first, low, high, scale, logarithmic)

    def __len__(self) -> int:
        return len(self.names)

    def encode(self, values: Array) -> Array:
        ratio = values / self.scale
        return np.where(self.logarithmic, np.arcsinh(ratio), ratio)

    def decode(self, z: Array) -> Array:
        values = self.scale * np.where(self.logarithmic, np.sinh(np.clip(z, -300, 300)), z)
        values = np.where(z <= self.encode(self.low), self.low, values)
        values = np.where(z >= self.encode(self.high), self.high, values)
        return np.clip(values, self.low, self.high)

    def unit(self, values: Array) -> Array:
        """How much each value changes for a unit step in z."""
        return np.where(self.logarithmic, np.hypot(self.scale, values), self.scale)

    def on_bounds(self, values: Array) -> np.ndarray:
        """Which values sit on their lower and on their upper bound, shape (2, p)."""
        return np.abs(values - np.array([self.low, self.high])) <= 1e-6 * self.unit(values)

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def starting_at(self, values: Array) -> Unknowns:
        return replace(self, start=values)

    def without(self, *dropped: str) -> Unknowns:
        keep = np.array([name not in dropped for name in self.names], dtype=bool)
        names = tuple(name for name in self.names if name not in dropped)
        arrays = (self.start, self.low, self.high, self.scale, self.logarithmic)
        return Unknowns(names, *(a[keep] for a in arrays))


def member(name: str, k: int) -> str:
    """What a parameter is called in series k, if each series has its own."""
    return f"{name}[{k}]"


def limits(name: str, bounds: Bounds, max_order: float) -> tuple[float, float]:
    """The closed interval that a parameter is kept in."""
    if name not in bounds:
        return (ORDER_MARGIN, 1.0) if name == "beta" else (-np.inf, np.inf)
    try:
        lower, upper = bounds[name]
        low = -np.inf if lower is None else float(lower)
        high = np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be a pair (low, high), with None for no limit, "
            f"not {bounds[name]!r}."
        ) from None
    if name == "beta":
        if max_order < high < np.inf:
            remedy = " Orders between 1 and 2 need scheme='bdf2'." if max_order == 1 else ""
            raise ValueError(
                f"bounds['beta'] reaches {high:g}, but this model's orders end at "
                f"{max_order:g}.{remedy}"
            )
        low = ORDER_MARGIN if low <= 0 else low
        high = high if high < max_order else max_order - ORDER_MARGIN * (max_order > 1)
    if not low < high:
        raise ValueError(
            f"bounds[{name!r}] must have low < high, not {bounds[name]!r}. "
            "To hold a parameter at one value, put it in fixed."
        )
    return low, high
