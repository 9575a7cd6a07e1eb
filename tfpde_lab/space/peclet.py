"""Noticing a grid that is too coarse for the flow.

Centred differences neither smear nor wiggle while the cell Péclet number |v| h / μ is at most 2.
"""

from typing import NamedTuple

import numpy as np

from ..problem.fields import Values
from ..problem.grid import COORDINATES
from ..support.errors import warn
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .fast.peclet import largest_speed_over_diffusivity
from .fields import START
from .terms import FaceTerm, FluxTerm

# The limit of 2, with room for rounding.
_MOST_PECLET = 2 + 1e-6
# How many values are looked at in one go, which limits the memory.
_BLOCK_SIZE = 2**18


class FlowAndDiffusion(NamedTuple):
    """The diffusion and the flow across the same faces, and the spacing of the nodes there."""

    diffusion: FaceTerm | FluxTerm
    flow: FaceTerm | FluxTerm
    spacing: Array


def check_peclet_number(pair: FlowAndDiffusion, values: Values, times: Array) -> None:
    """Warn if the flow outruns the diffusion at any of `times`.

    Terms that depend on u are left to `flux.Fluxes`, which checks them on the solution.
    """
    if isinstance(pair.diffusion, FluxTerm) or isinstance(pair.flow, FluxTerm):
        return
    diffusivity = pair.diffusion.field
    velocity = pair.flow.field
    if not (diffusivity.depends_on_time or velocity.depends_on_time):
        times = START
    length = 1 + _BLOCK_SIZE // diffusivity.size
    for first in range(0, len(times), length):
        block = times[first : first + length]
        if shortcuts_enabled():
            limit = largest_speed_over_diffusivity(velocity, diffusivity, values, block)
            if limit * pair.spacing.max() <= _MOST_PECLET:
                continue
        if warn_if_coarse(pair, diffusivity(values, block), velocity(values, block)):
            return


def warn_if_coarse(pair: FlowAndDiffusion, diffusivity: Array, velocity: Array) -> bool:
    """Warn, and return True, if the grid is too coarse for these values on the faces."""
    diffusivity, speed, spacing = np.broadcast_arrays(diffusivity, np.abs(velocity), pair.spacing)
    is_coarse = speed * spacing > _MOST_PECLET * diffusivity
    if not is_coarse.any():
        return False
    needed = 2 * diffusivity[is_coarse] / speed[is_coarse]
    finest = needed.min()
    if finest > 0:
        present = spacing[is_coarse][needed.argmin()]
        remedy = f"Use a spacing of at most {finest:.3g} there, where it is {present:.3g}."
    else:
        remedy = "No spacing is fine enough where the diffusivity is 0: add a small one."
    name = COORDINATES[pair.flow.faces.axis]
    warn(
        f"The grid is too coarse for the flow along {name}: the cell Péclet number |v| h / μ is "
        f"above 2, so the solution may wiggle. {remedy}",
        RuntimeWarning,
        kind=f"coarse grid along {name}",
    )
    return True
