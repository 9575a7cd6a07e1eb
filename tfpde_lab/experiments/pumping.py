"""A pumping test: the head around a well that pumps a confined aquifer at a constant rate.

    S ∂^β h/∂t^β = T ∇²h,    signal = offset + h,

for radial flow to a fully penetrating well. At β = 1 this is Theis's solution. The signal may be
the drawdown, the head or the depth to water. The pump runs at the setting `rate`, for `duration`
if the recovery is recorded too, and `size` is the well's radius.

Parameters: the order `beta`, the transmissivity `T`, the storativity `S` and, unless the signal
counts from it, the static level `offset`.

Rivals, both with classical flow:

- leakage through an aquitard of hydraulic `resistance` c (Hantush-Jacob), which adds −h/c to
  the right-hand side;
- wellbore storage (Papadopulos-Cooper), in a `casing` of that cross-section.

These models, and the straight-line methods that give the first guesses, are in G. P. Kruseman and
N. A. de Ridder, Analysis and Evaluation of Pumping Test Data, 2nd ed. (1990).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.boundary import Neumann
from ..problem.grid import Grid
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..support.types import Array
from .experiment import (
    POSITIVE,
    Experiment,
    ExperimentType,
    Rival,
    Values,
    as_weighted_sum,
    on_off_schedule,
)
from .headings import mentions
from .measurements import Curve, Record
from .settings import Settings
from .steps import rows_with_baseline

SIGNAL_WORDS = r"drawdown|head|depth|level|dtw|pressure"
# Headings of a signal that has a datum of its own, and of one that counts from the static level.
LEVEL_WORDS = r"depth|dtw|level|elevation|pressure|masl|temp\w*|deg c|degc|°c"
CHANGE_WORDS = r"drawdown|change|rise|displacement|delta"

# The first guesses of T and S are classical, so that of β is close to 1.
NEAR_CLASSICAL_BETA = 0.95
# A well of unknown radius is a line source: this many of its radii from the nearest piezometer.
LINE_SOURCE_RADII = 300
# The grid is fine out to this many times the distance of the furthest piezometer.
FINE_REACH = 3000
# It ends at this many times the radius of influence, which no cone of depression reaches.
WHOLE_REACH = 3e4
# The nodes for each factor of e in the radius.
FINE_DENSITY = 40
COARSE_DENSITY = 15

# The Cooper-Jacob line reaches zero drawdown where 2.25 T t / (r² S) = 1.
COOPER_JACOB = 2.25
# Noise must not make a first guess absurd. So the largest drawdown is taken to be at most this many
# times the line's slope, and at most the second number times the last residual drawdown.
MOST_SLOPES = 40
MOST_RESIDUALS = 100
# A record of the recovery is taken to begin no sooner than this part of its span after the stop.
RECOVERY_DELAY_PARTS = 1e3
# Wellbore storage ends at about this many times casing / T.
STORAGE_TIMES = 10


class Well(NamedTuple):
    """The pumped well, as the models see it."""

    radius: float
    #: The pumping rate: positive if the signal is a drawdown, and negative if it is a head.
    flow: float
    #: When the pump is on.
    schedules: dict[str, tuple[list[float], list[float]]]


class AquiferGuess(NamedTuple):
    """What straight-line methods read from a record."""

    #: As for `Well`.
    flow: float
    T: float
    S: float


def state(record: Record, settings: Settings) -> Experiment:
    """State a pumping test."""
    rate = settings.rate
    if rate is None:
        raise ValueError("A pumping test needs rate, the positive volume pumped in a unit of time.")
    t = record.t
    nearest = record.x.min()
    furthest = record.x.max()
    radius = settings.size or nearest / LINE_SOURCE_RADII
    if not 0 < radius <= nearest:
        raise ValueError(
            f"The distance {nearest:g} is not outside the well. Check distance, and size, which "
            "is the well's radius."
        )
    levels = _static_levels(record, settings)
    flow, T, S = _first_guesses(record, levels, rate, settings.duration)
    start = {"beta": NEAR_CLASSICAL_BETA, "T": T, "S": S}
    if levels:
        start["offset"] = levels[0]

    well = Well(radius, flow, {"on": on_off_schedule(settings.duration)})
    radius_of_influence = np.sqrt(T / S * t.max())
    fine_edge = FINE_REACH * furthest
    outer_edge = WHOLE_REACH * max(furthest, radius_of_influence)
    fine = _log_spaced(radius, fine_edge, FINE_DENSITY)
    coarse = _log_spaced(fine_edge, outer_edge, COARSE_DENSITY)
    problem = Problem(
        Grid(np.append(fine, coarse[1:]), geometry="cylindrical"),
        diffusivity=lambda T, S: T / S,
        boundary={"x-": Neumann(lambda S, on: on * well.flow / (2 * np.pi * radius * S))},
        schedules=well.schedules,
        parameters={"T": T, "S": S},
    )

    def rivals(plain: Values) -> dict[str, Rival]:
        aquifer = {"T": plain["T"], "S": plain["S"]}
        return {
            "leakage": _leakage(record, problem, aquifer),
            "wellbore storage": _wellbore_storage(record, well, outer_edge, aquifer),
        }

    title = f"Pumping at a rate of {rate:g}"
    if settings.duration:
        title = f"{title} for a time of {settings.duration:g}"
    return Experiment(
        title,
        problem,
        record.series,
        start=start,
        bounds={"T": POSITIVE, "S": POSITIVE},
        meanings={"offset": "static level"},
        equation="S ∂^β h/∂t^β = T ∇²h for radial flow to a well in a confined aquifer",
        advice="Late drawdown cannot tell β from T. Record the first rise in a piezometer far "
        "from the well, at two distances, and go on until any leakage would level it off.",
        rivals=rivals,
    )


def _log_spaced(first: float, last: float, density: int) -> Array:
    return np.geomspace(first, last, int(density * np.log(last / first)))


def _leakage(record: Record, confined: Problem, aquifer: Values) -> Rival:
    """A leaky aquifer, whose aquitard stores no water."""
    # Leakage sets in at the time resistance · S. Try that within the record, and long after it.
    last = record.t.max()
    starts = [{"resistance": onset / aquifer["S"]} for onset in (0.3 * last, 10 * last)]
    leaky = confined.replace(
        reaction=lambda u, S, resistance: u / (resistance * S), parameters={**aquifer, **starts[0]}
    )
    return Rival(leaky, starts, {"resistance": POSITIVE})


def _wellbore_storage(record: Record, well: Well, outer_edge: float, aquifer: Values) -> Rival:
    """Rings of aquifer, after one unknown for the water in the well.

    That unknown is the well's level times √(casing / S), which keeps the matrices symmetric.
    """
    # Try storage that ends at the first reading, and after the first third of them.
    t = record.t
    ends = np.quantile(t[t > 0], [0, 0.3])
    starts = [{"casing": end * aquifer["T"] / STORAGE_TIMES} for end in ends]

    radii = _log_spaced(well.radius, outer_edge, COARSE_DENSITY)
    log_step = np.log(radii[1] / radii[0])
    ring_edges = np.append(well.radius, radii * np.exp(log_step / 2))
    ring_areas = np.pi * np.diff(ring_edges**2)
    # By Thiem's equation, this times T is the flow between two nodes for a unit difference of head.
    conductance = 2 * np.pi / log_step

    ring_count = radii.size
    size = ring_count + 1
    shape = (size, size)
    second_difference = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(ring_count, ring_count))
    between_rings = sparse.block_diag([np.zeros((1, 1)), conductance * second_difference])
    in_well = sparse.csr_array(([conductance], ([0], [0])), shape=shape)
    across_screen = -sparse.csr_array(([conductance, conductance], ([0, 1], [1, 0])), shape=shape)
    at_pump = np.eye(1, size)[0]
    problem = MatrixProblem(
        mass=sparse.diags(np.append(1.0, ring_areas)),
        stiffness=[
            (lambda T, S: T / S, between_rings),
            (lambda T, casing: T / casing, in_well),
            (lambda T, S, casing: T / np.sqrt(casing * S), across_screen),
        ],
        load=[(lambda S, casing, on: on * well.flow / np.sqrt(casing * S), at_pump)],
        schedules=well.schedules,
        parameters={**aquifer, **starts[0]},
    )
    piezometers = [
        as_weighted_sum(one, _piezometer_weights(radii, one.places["x"][0]))
        for one in record.series
    ]
    return Rival(problem, starts, {"casing": POSITIVE}, piezometers)


def _piezometer_weights(radii: Array, distance: float) -> Array:
    """The weights that interpolate the rings' heads linearly in log r. The well has none."""
    unknowns = np.arange(radii.size + 1)
    place = np.interp(np.log(distance), np.log(radii), unknowns[1:])
    return np.maximum(1 - np.abs(unknowns - place), 0)


def _static_levels(record: Record, settings: Settings) -> list[float]:
    """A guess of each series' level before pumping; none if the signal counts from that level."""
    if "offset" in settings.fixed:
        return [settings.fixed["offset"] for _ in record.series]
    before_pumping = record.values[record.t == 0]
    if not before_pumping.any():
        heading = record.labels.get("signal", "")
        has_own_datum = mentions(heading, LEVEL_WORDS) and not mentions(heading, CHANGE_WORDS)
        if before_pumping.size or not has_own_datum:
            return []
        record.notes.append(
            "No row shows the static level, so it is fitted, and S with it is less certain. If "
            "you know it, give it as the offset in fixed."
        )
    levels = []
    for one in record.series:
        baseline = one.values[one.t <= record.origin]
        level = baseline.mean() if baseline.size else one.values[one.t.argmin()]
        levels.append(float(level))
    return levels


def _first_guesses(
    record: Record, levels: list[float], rate: float, duration: float | None
) -> AquiferGuess:
    """Tell a drawdown, which rises, from a head, which falls, and guess T and S."""
    t = record.t
    change = record.values
    if levels:
        change = change - np.repeat(levels, [len(one) for one in record.series])
    first_time = t[t > 0].min()
    pumped = (t > 0) & (t <= max(duration or np.inf, first_time))
    log_time = np.log(t[pumped] / record.x[pumped] ** 2)
    pumped_change = change[pumped]

    # Without a static level, the signal may be off by a constant, and only its trend is sure.
    if log_time.size > 3 and not levels:
        trend = (log_time - log_time.mean()) @ pumped_change
    else:
        trend = change.sum()
    sign = 1 if trend > 0 else -1

    if duration and duration <= first_time:
        T, S = _theis_recovery(record, np.abs(change), rate, duration, first_time)
    else:
        T, S = _cooper_jacob(log_time, sign * pumped_change, rate)
    return AquiferGuess(sign * rate, T, S)


def _cooper_jacob(log_time: Array, drawdown: Array, rate: float) -> tuple[float, float]:
    """T and S from the line Q / (4πT) · log(2.25 T t / (r² S)) through the later half.

    `log_time` is log(t / r²).
    """
    late = log_time >= np.median(log_time)
    late_time = log_time[late]
    late_drawdown = drawdown[late]
    slope = 0.0
    if np.ptp(late_time):
        slope, _ = np.polyfit(late_time, late_drawdown, 1)
    slope = max(slope, np.abs(drawdown).max() / MOST_SLOPES) or 1.0
    T = rate / (4 * np.pi * slope)
    intercept = np.exp(np.mean(late_time - late_drawdown / slope))
    return float(T), float(COOPER_JACOB * T * intercept)


def _theis_recovery(
    record: Record, drawdown: Array, rate: float, duration: float, first_time: float
) -> tuple[float, float]:
    """T and S for a record of the recovery alone.

    T comes from the last residual drawdown, Q / (4πT) · log(t / (t − duration)). That holds no S,
    which is guessed so that the stop reaches the furthest piezometer at the first reading.
    """
    last = record.t.max()
    residual = max(drawdown[record.t.argmax()], drawdown.max() / MOST_RESIDUALS)
    T = rate * np.log(last / (last - duration)) / (4 * np.pi) / residual
    since_stop = first_time - duration + last / RECOVERY_DELAY_PARTS
    return T, T * since_stop / record.x.max() ** 2


def rows_with_static_level(
    curve: Curve, in_window: Array, record: Record, settings: Settings
) -> Curve:
    """Return the window's rows and the baseline, even outside it: a drawdown needs its level."""
    return rows_with_baseline(curve, in_window, record, settings, whole_baseline=True)


PUMPING = ExperimentType(
    state,
    SIGNAL_WORDS,
    rows_with_static_level,
    accelerates_until=0.3,  # The cone of depression takes a while to reach a piezometer.
    turns_when_stopped=True,
    has_static_level=True,
)
