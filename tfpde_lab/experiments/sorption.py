"""Uptake and release (sorption and desorption) by a slab, a cylinder or a sphere.

At t = 0 the concentration at the surface is switched, and the signal follows the mean of u:

    ∂^β u/∂t^β = D ∇²u,    signal = offset + gain · mean(u).

In an uptake, u goes from 0 to 1. So it does in a release whose signal is what has left the sample;
if the signal is what remains, u goes from 1 to 0. The setting `size` is the radius, or half the
slab's thickness.

Parameters: the order `beta`, the diffusivity `D`, `gain` and `offset`.

Rivals, all with Fickian diffusion inside the sample:

- a surface resistance, with the Biot number `biot`;
- a spread of sizes, log-normal by mass, whose logarithm has the standard deviation `spread`;
- a burst, in which the share `burst` is exchanged at once;
- two populations, of which the `share` that is slow has the diffusivity D / `slowdown`.

The Fickian solutions are in J. Crank, The Mathematics of Diffusion, 2nd ed. (1975), chapters 4-6.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.boundary import Condition, Dirichlet, Neumann
from ..problem.grid import Grid
from ..problem.problem import Problem
from ..support.types import Array
from .experiment import POSITIVE, Experiment, ExperimentType, Outline, Rival, Values
from .measurements import Record
from .rivals import (
    BIOT_BOUNDS,
    BIOT_GUESS,
    SHARE,
    bessel_argument,
    lumped_rival,
    two_population_rival,
)
from .settings import Settings
from .steps import rows_with_baseline

SIGNAL_WORDS = r"mass|masse|weight|uptake|released?|dissolved|remaining|sorbed|content|mean|average"

GEOMETRY = {"slab": "cartesian", "cylinder": "cylindrical", "sphere": "spherical"}
DIMENSION = {"slab": 1, "cylinder": 2, "sphere": 3}
# The Fourier number D t / size² at which Fickian uptake is half complete.
HALF_FOURIER = {"slab": 0.2, "cylinder": 0.063, "sphere": 0.031}
# The nodes, as shares of the size. They crowd towards the surface, since early on everything
# happens in a thin skin.
NODES = 1 - np.linspace(1, 0, 301) ** 2.5
# Below this q, the sphere's closed form loses its digits to cancellation.
SMALL_Q = 0.02

# The classes of size in a log-normal spread: their standard scores, and their shares of the mass.
SCORES = np.linspace(-4, 4, 33)
MASSES = np.exp(-(SCORES**2) / 2)
MASSES /= MASSES.sum()
# From sizes that are all but equal, to ones that span ten decades.
SPREAD_BOUNDS = {"spread": (1e-3, 3.0)}


def state_uptake(record: Record, settings: Settings) -> Experiment:
    """State an uptake."""
    return _state(record, settings, Outline.of(record), is_remainder=False)


def state_release(record: Record, settings: Settings) -> Experiment:
    """State a release, whose signal may be what remains or what has left."""
    outline = Outline.of(record)
    if outline.last < outline.first:
        record.notes.append("The signal falls: it is what remains.")
    else:
        record.notes.append("The signal rises: it is what has left.")
    return _state(record, settings, outline, _is_remainder(record, outline, settings.fixed))


def _state(record: Record, settings: Settings, outline: Outline, is_remainder: bool) -> Experiment:
    shape = settings.shape
    size = settings.size or 1.0
    initial = 0.0
    meanings = {}
    if is_remainder:
        # u falls from 1, so the offset is the last signal rather than the first.
        initial = 1.0
        outline = outline._replace(first=outline.last, last=outline.first)
        meanings = {"offset": "signal of the empty sample"}
    start = outline.guesses(HALF_FOURIER[shape], size)

    boundary: dict[str, Condition] = {"x+": Dirichlet(1 - initial)}
    if shape == "slab":
        boundary["x-"] = Neumann(0.0)  # The mid-plane.
    problem = Problem(
        Grid(size * NODES, geometry=GEOMETRY[shape]),
        diffusivity=lambda D: D,
        initial=initial,
        boundary=boundary,
        parameters={"D": start["D"]},
    )
    sample = FickianSample(shape, size)

    def rivals(plain: Values) -> dict[str, Rival]:
        D = plain["D"]
        resistance_starts = [{"D": 2 * D, "biot": BIOT_GUESS}]
        spread_starts = [{"D": D, "spread": 0.5}]
        burst_starts = [{"D": D, "burst": 0.1}]
        return {
            "a surface resistance": lumped_rival(
                record, sample.surface_resistance_kernel, resistance_starts, BIOT_BOUNDS, initial
            ),
            "a spread of sizes": lumped_rival(
                record, sample.size_spread_kernel, spread_starts, SPREAD_BOUNDS, initial
            ),
            "a burst": lumped_rival(
                record, sample.burst_kernel, burst_starts, {"burst": SHARE}, initial
            ),
            "two populations": two_population_rival(record, sample.uptake, D, initial),
        }

    return Experiment(
        f"{settings.experiment.capitalize()} by a {shape} of size {size:g}",
        problem,
        record.series,
        start=start,
        bounds={"D": POSITIVE},
        meanings=meanings,
        equation=f"∂^β u/∂t^β = D ∇²u in a {shape} whose surface is switched at time zero, with "
        "a signal that is linear in the mean of u",
        advice="Measure the final level on its own and hold it, with the first, in fixed (gain "
        "and offset); or record both ten times earlier and ten times longer.",
        rivals=rivals,
    )


def _is_remainder(record: Record, outline: Outline, fixed: Values) -> bool:
    """Whether a release is offset + gain · (what remains). Known values say which is meant."""
    first, last, _ = outline
    offset = fixed.get("offset")
    if offset is not None:
        return abs(offset - last) < abs(offset - first)
    if "gain" in fixed:
        return fixed["gain"] * (last - first) < 0
    # `set_up` has no file to describe, and keeps to what remains.
    return last < first or not record.sources


class FickianSample(NamedTuple):
    """The Fickian uptake of a sample, and the rivals' kernels 1/F − 1; see `lumped_rival`."""

    shape: str
    size: float

    def uptake(self, s: Array, D: float | Array) -> Array:
        """Return F(s), which is s times the Laplace transform of the relative uptake Mₜ/M∞."""
        from scipy.special import ive

        q = self.size * np.sqrt(s / D)
        if self.shape == "slab":
            return np.tanh(q) / q
        if self.shape == "sphere":
            series = 1 / (1 + q**2 / 15)
            closed_form = 3 * (q / np.tanh(q) - 1) / q**2
            return np.where(abs(q) < SMALL_Q, series, closed_form)
        z = bessel_argument(q)
        return 2 * ive(1, z) / (q * ive(0, z))

    def surface_resistance_kernel(self, s: Array, D: float, biot: float) -> Array:
        """The resistances of the inside and of the surface add up."""
        surface = s * self.size**2 / (DIMENSION[self.shape] * biot * D)
        return 1 / self.uptake(s, D) - 1 + surface

    def size_spread_kernel(self, s: Array, D: float, spread: float) -> Array:
        """A particle that is c times as large takes up as one with the diffusivity D / c²."""
        diffusivities = D / np.exp(2 * spread * SCORES)
        by_size = self.uptake(np.expand_dims(s, -1), diffusivities)
        return 1 / (by_size @ MASSES) - 1

    def burst_kernel(self, s: Array, D: float, burst: float) -> Array:
        """The share `burst` has F = 1."""
        return 1 / (burst + (1 - burst) * self.uptake(s, D)) - 1


UPTAKE = ExperimentType(
    state_uptake, SIGNAL_WORDS, rows_with_baseline, has_numbered_replicates=True
)
RELEASE = UPTAKE._replace(state=state_release)
