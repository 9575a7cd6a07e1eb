"""What an experiment's file declares, and the parts that several of them share.

To add an experiment, write a file with an `ExperimentType`, enter that in `catalogue`, and add its
name to `settings.EXPERIMENTS`. Enter any new parameter in `MEANINGS` and `UNITS`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ..models.full import FullModel
from ..models.observations import Observations
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..support.summary import Summarised, Summary
from ..support.types import Array
from .measurements import Curve, Record
from .settings import Settings

Values: TypeAlias = dict[str, float]
#: The lowest and the highest value of each parameter, with None for no limit.
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

POSITIVE = (0, None)
# The first guess of β: clearly fractional, yet within easy reach of 1.
BETA_GUESS = 0.8
# Laplace inversion takes no steps. This only sets the times that a solve returns by default.
OUTPUT_TIMES = 64

#: Each parameter, in the order in which reports list them. An experiment may have its own words.
MEANINGS = {
    "beta": "order of the time derivative",
    "D": "diffusivity",
    "k": "rate of exchange with the surroundings",
    "level": "signal outside the window, and after full recovery",
    "T": "transmissivity",
    "S": "storativity",
    "v": "velocity of the pore water",
    "gain": "whole change of the signal",
    "offset": "signal at the start",
    "time_zero": "start of the experiment",
    "biot": "Biot number: the resistance inside over that of the surface",
    "spread": "standard deviation of the logarithm of the size",
    "share": "share that is slow, bound or stagnant",
    "slowdown": "diffusivity of the fast population over that of the slow one",
    "burst": "share that is exchanged at once",
    "exchange": "rate of return from the bound or stagnant state",
    "resistance": "of the leaky layer: its thickness over its conductivity",
    "casing": "area of the water surface in the well",
}
#: The units in a classical model. The other parameters are pure numbers.
UNITS = {
    "D": "{length}²/{time}",
    "k": "1/{time}",
    "level": "{signal}",
    "T": "{length}²/{time}",
    "v": "{length}/{time}",
    "gain": "{signal}",
    "offset": "{signal}",
    "time_zero": "{time}",
    "exchange": "1/{time}",
    "resistance": "{time}",
    "casing": "{length}²",
}
#: The units in the fractional model.
FRACTIONAL_UNITS = {
    **UNITS,
    "D": "{length}²/{time}^β",
    "k": "1/{time}^β",
    "S": "{time}^(β−1)",
    "v": "{length}/{time}^β",
}


class ExperimentType(NamedTuple):
    """How one kind of experiment is stated, and how its records are read."""

    #: Returns the model, the first guesses and the rivals for a record.
    state: Callable[[Record, Settings], Experiment]
    #: Words in the heading of its signal, as a pattern for `mentions`.
    signal_words: str
    #: Takes a curve in order of time and a mask of its rows inside the window. Returns the rows
    #: to fit, of which those before the record's origin are the baseline.
    rows_to_fit: Callable[[Curve, Array, Record, Settings], Curve]
    #: Whether columns such as V1, V2 are replicates. Wells and a microscope's regions are not.
    has_numbered_replicates: bool = False
    #: Whether each time has a whole profile along a line, which is fitted as one series.
    has_profiles: bool = False
    #: Whether it starts with a bleach, a sudden drop of the signal.
    is_bleached: bool = False
    #: The share of its rise within which the signal may still gather speed.
    accelerates_until: float = 0.0
    #: Whether the signal turns back as soon as the source is stopped.
    turns_when_stopped: bool = False
    #: Whether each sensor counts from a static level of its own, which may be unknown.
    has_static_level: bool = False
    #: Whether a fit can tell that the experiment started later than the clock.
    reveals_late_start: bool = True


class Rival(NamedTuple):
    """A classical model that can pass for a fractional one."""

    problem: Problem | MatrixProblem
    #: First guesses. Each adds to, or replaces, the values that plain diffusion found.
    starts: list[Values]
    bounds: Bounds
    #: The record as this model reads it, if that is not as the fractional model does.
    observations: list[Observations] | None = None


@dataclass(frozen=True, repr=False)
class Experiment(Summarised):
    """The arguments of `identify` for one experiment, and what its parameters mean.

    Attributes
    ----------
    title : str
    model : FullModel
    observations : list of Observations
    start, bounds, fixed : dict
        As for `identify`.
    meanings : dict
        Each parameter in words.
    """

    title: str
    problem: Problem
    observations: list[Observations]
    start: Values
    bounds: Bounds
    #: The model in words, for a methods section.
    equation: str
    #: The measurement that would decide, if the verdict is "undecided".
    advice: str
    #: Takes the values that plain diffusion found, and returns the rivals by name.
    rivals: Callable[[Values], dict[str, Rival]]
    meanings: dict[str, str] = field(default_factory=dict)
    fixed: Values = field(default_factory=dict)
    #: Changes to `start`, of which one is close to the answer. With none, the search is wide.
    close_starts: Sequence[Values] = ()
    #: The noise model, if the observations do not have the one that the settings name.
    noise: str | None = None

    @cached_property
    def model(self) -> FullModel:
        return laplace_model(self.problem, self.observations)

    def _summary(self) -> Summary:
        rows = []
        for name, value in self.start.items():
            rows.append((name, f"{self.meanings[name]}; starts at {value:.3g}"))
        for name, value in self.fixed.items():
            rows.append((name, f"{self.meanings[name]}; held at {value:.6g}"))
        return self.title, rows


def laplace_model(problem: Problem | MatrixProblem, series: Sequence[Observations]) -> FullModel:
    """Return a model that is exact in time, and reaches the last of the measurements."""
    last = max(float(one.t.max()) for one in series)
    return FullModel(
        problem, t_final=last if last > 0 else 1.0, steps=OUTPUT_TIMES, scheme="laplace"
    )


class Outline(NamedTuple):
    """The course of a signal that goes from one level to another, for first guesses."""

    first: float
    last: float
    #: The time at which the signal is halfway between the two.
    half_time: float

    @classmethod
    def of(cls, record: Record) -> Outline:
        t = record.t
        signal = record.values
        first = signal[t == t.min()].mean()
        last = signal[t == t.max()].mean()
        started = t > 0
        from_halfway = np.abs(signal[started] - (first + last) / 2)
        half_time = t[started][from_halfway.argmin()]
        return cls(float(first), float(last), float(half_time))

    def guesses(self, half_fourier: float, size: float) -> Values:
        """Return β, D, gain and offset, given the Fourier number D t / size² at the half time."""
        return {
            "beta": BETA_GUESS,
            "D": half_fourier * size**2 / self.half_time**BETA_GUESS,
            "gain": self.last - self.first or 1.0,
            "offset": self.first,
        }


def as_weighted_sum(series: Observations, weights: Array) -> Observations:
    """Return the same measurements, as readings of ``weights @ u``."""
    copy = Observations(
        series.values, t=series.t, sigma=series.sigma, name=series.name, weights=weights
    )
    copy.dropped = series.dropped
    return copy


def on_off_schedule(duration: float | None) -> tuple[list[float], list[float]]:
    """Return the schedule of a pump or an inlet that is on from t = 0, for `duration` if given."""
    if duration is None:
        return [0.0], [1.0]
    return [0.0, duration], [1.0, 0.0]
