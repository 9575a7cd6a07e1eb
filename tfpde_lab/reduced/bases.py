"""What training leaves: the reduced bases, and the record of what they were trained on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..problem.fields import Values
from .deim import DeimOptions
from .pod import Pod

#: The lowest and the highest value, by name.
Ranges = Mapping[str, tuple[float, float]]

# Extrapolation is mild within this share of a range's width, or this share of the value itself.
_MILD_SHARE_OF_WIDTH = 0.25
_MILD_SHARE_OF_VALUE = 0.05
# A value that is typed to lie on that limit stays inside it in spite of rounding.
_ROUNDING_MARGIN = 1 + 1e-7
# On a range of decades a quarter of the width would reach below zero, so the limit is a ratio.
_MILD_RATIO = 2.5
# A search that ends on a limit of a range may overstep it by this share.
_SEARCH_ROUNDING = 1e-6
# A positive range that spans this ratio is covered on a log scale.
_LOG_SCALE_RATIO = 10


class Size(NamedTuple):
    """The number of modes of u, and the most modes of any nonlinear term."""

    r: int
    s: int


@dataclass(frozen=True)
class Bases:
    """The POD of the states, and of each nonlinear term.

    Attributes
    ----------
    states : Pod
        Of u on the unknowns, orthonormal in the mass matrix.
    nonlinear : list of Pod
        Of each of the problem's `nonlinear_terms`.
    deim : DeimOptions
    span : (float, float)
        The least and the largest value that u took.
    """

    states: Pod
    nonlinear: list[Pod]
    deim: DeimOptions
    span: tuple[float, float]

    @property
    def size(self) -> Size:
        s = max((pod.basis.shape[1] for pod in self.nonlinear), default=0)
        return Size(self.states.basis.shape[1], s)

    def truncate(self, size: Size) -> "Bases":
        """Return at most the first r modes of u, and the first s of each nonlinear term."""
        nonlinear = [_first_modes(pod, size.s) for pod in self.nonlinear]
        return replace(self, states=_first_modes(self.states, size.r), nonlinear=nonlinear)


def _first_modes(pod: Pod, count: int) -> Pod:
    return Pod(pod.basis[:, :count].copy(), pod.singular_values)


@dataclass(frozen=True)
class Scope:
    """The `samples` and `ranges` that a model was trained on, and the `tol` that it met, if any."""

    samples: Sequence[Values]
    ranges: Ranges
    tol: float | None = None

    def outside(self, values: Values) -> Ranges:
        """Return the trained range of each of `values` that lies outside it."""
        found = {}
        for name, (low, high) in self.ranges.items():
            lowest = low - _SEARCH_ROUNDING * abs(low)
            highest = high + _SEARCH_ROUNDING * abs(high)
            if name in values and not lowest <= values[name] <= highest:
                found[name] = (low, high)
        return found

    def far_outside(self, values: Values) -> list[str]:
        """Return the names whose values lie further outside than a mild extrapolation."""
        return [
            name
            for name, (low, high) in self.ranges.items()
            if not (low <= values[name] <= high or _is_mild(name, values[name], low, high))
        ]


def _is_mild(name: str, value: float, low: float, high: float) -> bool:
    """Whether a value outside the trained range [low, high] is near enough to be trusted."""
    is_order = name == "beta"
    size = 1.0 if is_order else max(abs(low), abs(high))
    reach = max(_MILD_SHARE_OF_WIDTH * (high - low), _MILD_SHARE_OF_VALUE * size)
    reach *= _ROUNDING_MARGIN
    lowest = low - reach
    if low > 0 and not is_order:
        lowest = max(lowest, low / _MILD_RATIO)
    return lowest <= value <= high + reach


def bounding_box(samples: Sequence[Values]) -> Ranges:
    """Return the least and the largest value of each name."""
    box = {}
    for name in samples[0]:
        values = [sample[name] for sample in samples]
        box[name] = (min(values), max(values))
    return box


def between(low: float, high: float, share: float) -> float:
    """Return a point of [low, high], on a log scale if that spans a factor of ten or more."""
    if share >= 1:
        return high
    if 0 < _LOG_SCALE_RATIO * low <= high:
        return float(low * (high / low) ** share)
    return float(low + share * (high - low))


def point_in(box: Ranges, shares: Iterable[float]) -> dict[str, float]:
    """Return the point of `box` that lies at one of `shares` along each of its ranges."""
    pairs = zip(box.items(), shares, strict=True)
    return {name: between(low, high, share) for (name, (low, high)), share in pairs}
