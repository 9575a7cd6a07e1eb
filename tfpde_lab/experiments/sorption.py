"""Uptake and release: the surface is switched at t = 0, and the signal follows the mean."""

from __future__ import annotations

import numpy as np

from ..problem.boundary import Dirichlet, Neumann
from ..problem.grid import Grid
from ..problem.problem import Problem
from ..support.types import Array
from .experiment import (
    FIRST_ORDER,
    POSITIVE,
    SHARE,
    Experiment,
    Rival,
    Values,
    ends,
    exact_in_time,
    tank,
    two_populations,
)
from .record import Record
from .settings import SHAPES, Settings

# The classical D·t/size² at which each shape is half full.
HALF_FULL = {"slab": 0.2, "cylinder": 0.063, "sphere": 0.031}
# Standard scores of the sizes in a log-normal spread, and the share of the mass in each.
SCORES = np.linspace(-4, 4, 33)
MASSES = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


def state(record: Record, settings: Settings) -> Experiment:
    shape, size = settings.shape, settings.size or 1.0
    first, last, halfway = ends(record)
    D = HALF_FULL[shape] * size**2 / halfway**FIRST_ORDER
    remains = settings.experiment == "release" and _counts_what_remains(record, settings)
    inside, (empty, full) = float(remains), (last, first) if remains else (first, last)
    # Early on everything happens in a thin skin, so the nodes crowd towards the surface.
    problem = Problem(
        Grid(size * (1 - np.linspace(1, 0, 301) ** 2.5), geometry=SHAPES[shape]),
        diffusivity=lambda D: D,
        initial=inside,
        boundary={"x+": Dirichlet(1 - inside)} | ({"x-": Neumann(0.0)} if shape == "slab" else {}),
        parameters={"D": D},
    )
    if settings.experiment == "release":
        found = "falls: it is what remains" if last < first else "rises: it is what has left"
        record.notes.append(f"The signal {found}.")

    def filled(s: Array, D: float | Array) -> Array:
        return _filled(size * np.sqrt(s / D), shape)

    def rivals(plain: Values) -> dict[str, Rival]:
        D, dimension = plain["D"], 1 + list(SHAPES).index(shape)

        def resisting(s: Array, D: float, biot: float) -> Array:
            return 1 / filled(s, D) - 1 + s * size**2 / (dimension * biot * D)

        def mixed(s: Array, D: float, spread: float) -> Array:
            return (
                1 / (filled(np.asarray(s)[..., None], D / np.exp(2 * spread * SCORES)) @ MASSES) - 1
            )

        def bursting(s: Array, D: float, burst: float) -> Array:
            return 1 / (burst + (1 - burst) * filled(s, D)) - 1

        tanks = {
            "a surface resistance": (resisting, {"D": 2 * D, "biot": 5.0}, (1e-3, 1e5)),
            "a spread of sizes": (mixed, {"D": D, "spread": 0.5}, (1e-3, 3.0)),
            "a burst": (bursting, {"D": D, "burst": 0.1}, SHARE),
        }
        return {
            name: tank(record, memory, [start], {[*start][1]: limits}, inside)
            for name, (memory, start, limits) in tanks.items()
        } | {"two populations": two_populations(record, filled, D, inside)}

    return Experiment(
        f"{settings.experiment.capitalize()} by a {shape} of size {size:g}",
        exact_in_time(problem, record.series),
        record.series,
        start={"beta": FIRST_ORDER, "D": D, "gain": full - empty or 1.0, "offset": empty},
        bounds={"D": POSITIVE},
        meanings={"offset": "signal of the empty sample"} if remains else {},
        equation=f"∂^β u/∂t^β = D ∇²u in a {shape} whose surface is switched at time zero, with "
        "a signal that is linear in the mean of u",
        advice="Measure the final level on its own and hold it, with the first, in fixed (gain "
        "and offset); or record both ten times earlier and ten times longer.",
        rivals=rivals,
    )


def _counts_what_remains(record: Record, settings: Settings) -> bool:
    """Whether a release is gain · (what remains) + offset. Known values say which is meant."""
    (first, last, _), fixed = ends(record), settings.fixed
    if "offset" in fixed:
        return abs(fixed["offset"] - last) < abs(fixed["offset"] - first)
    if "gain" in fixed:
        return fixed["gain"] * (last - first) < 0
    # `set_up` has no file to describe, and keeps to what remains.
    return last < first or not record.sources


def _filled(q: Array, shape: str) -> Array:
    """s times the transform of the mean, in classical uptake, where q = size · √(s/D)."""
    from scipy.special import ive

    if shape == "slab":
        return np.tanh(q) / q
    # The closed forms cancel at small q, and Bessel's functions fail at very large q.
    if shape == "sphere":
        return np.where(abs(q) < 0.02, 1 / (1 + q**2 / 15), 3 * (q / np.tanh(q) - 1) / q**2)
    near = np.where(abs(q) < 1e6, q, 1e6)
    return 2 * ive(1, near) / (q * ive(0, near))
