"""What every experiment states, and the parts that several of them share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models.full import FullModel
from ..models.observations import Observations
from ..problem.matrices import MatrixProblem
from ..support.summary import Summarised
from ..support.types import Array
from .record import Record

FIRST_ORDER = 0.8
Values = Mapping[str, float]
Bounds = dict[str, tuple[float | None, float | None]]
POSITIVE = (0, None)
SHARE = (1e-4, 1 - 1e-4)

# The meaning and the unit of each parameter. An experiment may add to the meaning.
PARAMETERS = {
    "beta": ("order of the time derivative", ""),
    "D": ("diffusivity", "{length}²/{time}^β"),
    "k": ("rate of exchange with the surroundings", "1/{time}^β"),
    "level": ("signal outside the window, and after full recovery", "{signal}"),
    "T": ("transmissivity", "{length}²/{time}"),
    "S": ("storativity", "{time}^(β−1)"),
    "v": ("velocity of the pore water", "{length}/{time}^β"),
    "gain": ("whole change of the signal", "{signal}"),
    "offset": ("signal at the start", "{signal}"),
    "time_zero": ("start of the experiment", "{time}"),
    "mobile_fraction": ("share of the bleached signal that returns", ""),
    "biot": ("Biot number: the resistance inside over that of the surface", ""),
    "spread": ("standard deviation of the logarithm of the size", ""),
    "share": ("share that is slow, bound or stagnant", ""),
    "slowdown": ("diffusivity of the fast population over that of the slow one", ""),
    "burst": ("share that is exchanged at once", ""),
    "exchange": ("rate of return from the bound or stagnant state", "1/{time}"),
    "resistance": ("of the leaky layer: its thickness over its conductivity", "{time}"),
    "casing": ("area of the water surface in the well", "{length}²"),
}


@dataclass(frozen=True)
class Rival:
    """A classical model that can pass for a fractional one.

    Each of its `starts` adds to, or replaces, the values that plain diffusion found.
    """

    problem: Any
    starts: list[dict[str, float]]
    bounds: Bounds
    observations: list[Observations] | None = None  # If it reads the same data in another way.


@dataclass(frozen=True, repr=False)
class Experiment(Summarised):
    """The arguments of `identify` for one experiment, and what its parameters mean."""

    title: str
    model: FullModel
    observations: list[Observations]
    start: dict[str, float]
    bounds: Bounds
    meanings: dict[str, str] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    equation: str = ""  # For a methods section.
    advice: str = ""  # The measurement that would decide.
    # Changes to `start` of which one is close to the answer. With none, the search looks afar.
    near_starts: list[dict[str, float]] = field(default_factory=list)
    rivals: Callable[[Values], dict[str, Rival]] = lambda plain: {}

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [(k, f"{self.meanings[k]}; starts at {v:.3g}") for k, v in self.start.items()]
        rows += [(k, f"{self.meanings[k]}; held at {v:.6g}") for k, v in self.fixed.items()]
        return self.title, rows


def exact_in_time(problem: Any, series: Sequence[Observations]) -> FullModel:
    last = max(float(one.t.max()) for one in series)
    return FullModel(problem, t_final=last if last > 0 else 1.0, steps=64, scheme="laplace")


def ends(record: Record) -> tuple[float, float, float]:
    """The first and the last signal, and the time at which it is halfway between them."""
    t, signal = record.joined("t"), record.joined("values")
    first, last = signal[t == t.min()].mean(), signal[t == t.max()].mean()
    halfway = t[t > 0][np.abs(signal - (first + last) / 2)[t > 0].argmin()]
    return float(first), float(last), float(halfway)


def read_by(series: Observations, weights: Array) -> Observations:
    """The same measurements, as ``weights @ u``."""
    copy = Observations(
        series.values, t=series.t, sigma=series.sigma, name=series.name, weights=weights
    )
    copy.dropped = series.dropped
    return copy


def switched(duration: float | None) -> tuple[list[float], list[float]]:
    """The schedule of a pump or an inlet that is on from t = 0."""
    return ([0.0], [1.0]) if duration is None else ([0.0, duration], [1.0, 0.0])


def trapping(s: Array, share: float, exchange: float) -> Array:
    """The kernel of a medium in which this `share` sits still, and returns at the given rate."""
    return s * (1 - share + share * exchange / (s + exchange))


def tank(
    record: Record,
    memory: Callable[..., Array],
    starts: list[dict[str, float]],
    bounds: Bounds,
    initial: float = 0.0,
) -> Rival:
    """A rival with one unknown, which goes from `initial` to 1 − `initial` with this memory.

    A sample whose mean has the transform F(s)/s acts as a stirred tank with the kernel 1/F − 1.
    So a mixture of samples, which adds their F, needs no grid.
    """
    one = np.ones(1)
    problem = MatrixProblem(
        np.eye(1), np.eye(1), load=one - initial, initial=initial, memory=memory,
        parameters=starts[0],
    )  # fmt: skip
    return Rival(problem, starts, bounds, [read_by(series, one) for series in record.series])


def two_populations(
    record: Record, filled: Callable[[Array, float], Array], D: float, initial: float = 0.0
) -> Rival:
    """A fast and a slow population, each with the F(s) of ``filled(s, D)``."""

    def memory(s: Array, D: float, slowdown: float, share: float) -> Array:
        return 1 / ((1 - share) * filled(s, D) + share * filled(s, D / slowdown)) - 1

    guesses = [(1.5, 10.0, 0.2), (5.0, 10.0, 0.6), (3.0, 100.0, 0.3)]
    starts = [{"D": a * D, "slowdown": b, "share": c} for a, b, c in guesses]
    return tank(record, memory, starts, {"slowdown": (1, 1e6), "share": SHARE}, initial)
