"""S·D^β h = T·∇²h around a well that pumps a confined aquifer at a constant rate."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..problem.boundary import Neumann
from ..problem.grid import Grid
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..support.types import Array
from .columns import says
from .experiment import POSITIVE, Experiment, Rival, Values, exact_in_time, read_by, switched
from .record import Record
from .settings import Settings

# Headings of a signal that has a datum of its own, and of one that counts from the static level.
LEVELS = r"depth|dtw|level|elevation|pressure|masl|temp\w*|deg c|degc|°c"
CHANGES = r"drawdown|change|rise|displacement|delta"


def state(record: Record, settings: Settings) -> Experiment:
    if (rate := settings.rate) is None:
        raise ValueError("A pumping test needs rate, the positive volume pumped in a unit of time.")
    t, r = record.joined("t"), record.joined("x")
    well = settings.size or r.min() / 300
    if not 0 < well <= r.min():
        raise ValueError(
            f"The distance {r.min():g} is not outside the well. Check distance, and size, which "
            "is the well's radius."
        )
    levels, counts = _static_levels(record, settings), [len(one) for one in record.series]
    change = record.joined("values") - (np.repeat(levels, counts) if levels else 0)
    pumped = (t > 0) & (t <= max(settings.duration or np.inf, t[t > 0].min()))
    # Files hold either the head, which falls, or the drawdown, which rises.
    age = np.log(t[pumped] / r[pumped] ** 2)
    trend = (age - age.mean()) @ change[pumped] if age.size > 3 and not levels else change.sum()
    flow = rate if trend > 0 else -rate
    T, S = _cooper_jacob(t[pumped] / r[pumped] ** 2, np.sign(flow) * change[pumped], rate)
    # A record of the recovery alone gives T by Theis's residual drawdown.
    if settings.duration and settings.duration <= t[t > 0].min():
        T = rate * np.log(t.max() / (t.max() - settings.duration)) / (4 * np.pi)
        T /= max(abs(change[t.argmax()]), np.abs(change).max() / 100)
        S = T * (t[t > 0].min() - settings.duration + t.max() / 1e3) / r.max() ** 2
    # Beyond the piezometers the nodes thin out, as far as any cone of depression could reach.
    near, far = 3000 * r.max(), 3e4 * max(r.max(), np.sqrt(T / S * t.max()))
    nodes = np.append(_spaced(well, near, 40), _spaced(near, far, 15)[1:])
    schedules = {"on": switched(settings.duration)}
    problem = Problem(
        Grid(nodes, geometry="cylindrical"),
        diffusivity=lambda T, S: T / S,
        boundary={"x-": Neumann(lambda S, on: on * flow / (2 * np.pi * well * S))},
        schedules=schedules,
        parameters={"T": T, "S": S},
    )

    def rivals(plain: Values) -> dict[str, Rival]:
        own = {"T": plain["T"], "S": plain["S"]}
        # Leakage sets in at the time resistance · S, and storage ends near 10 · casing / T.
        leaks = [{"resistance": share * t.max() / own["S"]} for share in (0.3, 10)]
        leaky = problem.replace(
            reaction=lambda u, S, resistance: u / (resistance * S), parameters=own | leaks[0]
        )
        casings = [{"casing": when * own["T"] / 10} for when in np.quantile(t[t > 0], [0, 0.3])]
        radii = _spaced(well, far, 15)
        storing = _with_storage(radii, flow, schedules, own | casings[0])
        piezometers = [read_by(one, _at(radii, one.x)) for one in record.series]
        return {
            "leakage": Rival(leaky, leaks, {"resistance": POSITIVE}),
            "wellbore storage": Rival(storing, casings, {"casing": POSITIVE}, piezometers),
        }

    stop = f" for a time of {settings.duration:g}" if settings.duration else ""
    return Experiment(
        f"Pumping at a rate of {rate:g}{stop}",
        exact_in_time(problem, record.series),
        record.series,
        start={"beta": 0.95, "T": T, "S": S} | ({"offset": levels[0]} if levels else {}),
        bounds={"T": POSITIVE, "S": POSITIVE},
        meanings={"offset": "static level"},
        equation="S ∂^β h/∂t^β = T ∇²h for radial flow to a well in a confined aquifer",
        advice="Late drawdown cannot tell β from T. Record the first rise in a piezometer far "
        "from the well, at two distances, and go on until any leakage would level it off.",
        rivals=rivals,
    )


def _static_levels(record: Record, settings: Settings) -> list[float]:
    """A guess of each series' level before pumping; none if the signal counts from that level."""
    if "offset" in settings.fixed:
        return [settings.fixed["offset"]] * len(record.series)
    before = [one.values[one.t <= record.origin] for one in record.series]
    heading = record.labels.get("signal", "")
    if not any(level.any() for level in before):
        if any(map(len, before)) or not says(LEVELS, heading) or says(CHANGES, heading):
            return []
        record.notes.append(
            "No row shows the static level, so it is fitted, and S with it is less certain. If "
            "you know it, give it as the offset in fixed."
        )
    return [
        float(level.mean() if level.size else one.values[one.t.argmin()])
        for level, one in zip(before, record.series, strict=True)
    ]


def _cooper_jacob(spread: Array, drawdown: Array, rate: float) -> tuple[float, float]:
    """T and S from the line Q / (4πT) · log(2.25 T t / (r² S)) through the later half."""
    clock = np.log(spread)
    late = clock >= np.median(clock)
    slope = np.polyfit(clock[late], drawdown[late], 1)[0] if np.ptp(clock[late]) else 0.0
    slope = max(slope, np.abs(drawdown).max() / 40) or 1.0
    T = rate / (4 * np.pi * slope)
    return float(T), float(2.25 * T * np.exp(np.mean(clock[late] - drawdown[late] / slope)))


def _spaced(first: float, last: float, density: int) -> Array:
    return np.geomspace(first, last, int(density * np.log(last / first)))


def _with_storage(
    radii: Array, flow: float, schedules: dict, parameters: dict[str, float]
) -> MatrixProblem:
    """Rings of aquifer, after one unknown for the water in the well.

    That unknown is the well's level times √(casing / S), which keeps the matrices symmetric.
    """
    n, step = radii.size + 1, np.log(radii[1] / radii[0])
    areas = np.pi * np.diff(np.append(radii[0], radii * np.exp(step / 2)) ** 2)
    link = 2 * np.pi / step
    aquifer = link * sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n - 1, n - 1))
    inside = sparse.csr_array(([link], ([0], [0])), shape=(n, n))
    screen = sparse.csr_array(([-link, -link], ([0, 1], [1, 0])), shape=(n, n))
    return MatrixProblem(
        sparse.diags(np.append(1.0, areas)),
        [
            (lambda T, S: T / S, sparse.block_diag([np.zeros((1, 1)), aquifer])),
            (lambda T, casing: T / casing, inside),
            (lambda T, S, casing: T / np.sqrt(casing * S), screen),
        ],
        load=[(lambda S, casing, on: on * flow / np.sqrt(casing * S), np.eye(1, n)[0])],
        schedules=schedules,
        parameters=parameters,
    )


def _at(radii: Array, distances: Array | None) -> Array:
    """The weights that read the head at one distance, linearly in log r."""
    assert distances is not None
    place = np.interp(np.log(distances[0]), np.log(radii), 1 + np.arange(radii.size))
    return np.maximum(1 - np.abs(np.arange(radii.size + 1) - place), 0)
