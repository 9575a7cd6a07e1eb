"""Fluorescence recovery in a disc that is bleached evenly, in a wide and flat layer."""

from __future__ import annotations

import numpy as np

from ..problem.boundary import Neumann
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
    read_by,
    tank,
    trapping,
    two_populations,
)
from .record import Record
from .settings import Settings

# The classical D·t/size² at which the disc is half recovered.
HALF_FULL = 0.224


def state(record: Record, settings: Settings) -> Experiment:
    size = settings.size or 1.0
    first, last, halfway = ends(record)
    D = HALF_FULL * size**2 / halfway**FIRST_ORDER
    # The nodes crowd on both sides of the rim, which lies on a face between two of them.
    apart, inner = np.sinh(0.04 * (np.arange(290) + 0.5)), 115
    apart /= apart[inner - 1]
    grid = Grid(size * np.append(1 - apart[:inner][::-1], 1 + apart), geometry="cylindrical")
    outside = grid.axes[0] > size
    problem = Problem(
        grid,
        diffusivity=lambda D: D,
        initial=outside.astype(float),
        boundary={"x+": Neumann(0.0)},
        parameters={"D": D},
    )
    disc = np.where(outside, 0.0, grid.volumes)
    if not record.normalised:
        record.notes.append("With no frame before time_zero, the mobile fraction is unknown.")

    def filled(s: Array, D: float) -> Array:
        """s times the transform of the classical recovery, 2 I₁(q) K₁(q)."""
        from scipy.special import ive, kve

        q = size * np.sqrt(s / D)
        near = np.where(abs(q) < 1e6, q, 1e6)
        return 2 * ive(1, near) * kve(1, near) * np.exp(-1j * near.imag) * near / q

    def binding(s: Array, D: float, share: float, exchange: float) -> Array:
        # Free and bound molecules are at equilibrium, and are bleached alike.
        kernel = trapping(s, share, exchange)
        return s / (kernel * filled(kernel, (1 - share) * D)) - 1

    def rivals(plain: Values) -> dict[str, Rival]:
        guesses = [(2.0, 0.2, 0.2), (8.0, 0.6, 0.7), (3.0, 0.5, 5.0)]
        starts = [{"D": a * plain["D"], "share": b, "exchange": c / halfway} for a, b, c in guesses]
        return {
            "binding": tank(record, binding, starts, {"share": SHARE, "exchange": POSITIVE}),
            "two populations": two_populations(record, filled, plain["D"]),
        }

    return Experiment(
        f"Recovery of a bleached spot of radius {size:g}",
        exact_in_time(problem, record.series),
        [read_by(one, disc / disc.sum()) for one in record.series],
        start={"beta": FIRST_ORDER, "D": D, "gain": last - first or 1.0, "offset": first},
        bounds={"D": POSITIVE},
        meanings={"gain": "signal that returns", "offset": "signal just after the bleach"},
        equation="∂^β u/∂t^β = D ∇²u in an unbounded plane with an evenly bleached disc, with a "
        "signal that is linear in the mean of u over the disc",
        advice="Take the first frames sooner after the bleach, record for ten times as long, and "
        "repeat with a spot of another radius.",
        rivals=rivals,
    )
