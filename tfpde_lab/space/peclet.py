"""Noticing a grid that is too coarse for the flow.

Centred differences neither smear nor wiggle while the cell Péclet number |v| h / μ is at most 2.
"""

from typing import Any, NamedTuple

import numpy as np

from ..problem.fields import Values
from ..problem.grid import COORDINATES
from ..support.errors import warn
from ..support.types import Array
from .fields import START, DiscreteField
from .terms import FaceTerm, FluxTerm

# The limit of 2, but for rounding.
_MOST_PECLET = 2 + 1e-6
_BLOCK = 2**18


class FlowAndDiffusion(NamedTuple):
    """The diffusion and the flow across the same faces, and the spacing of the nodes there."""

    diffusion: FaceTerm | FluxTerm
    flow: FaceTerm | FluxTerm
    spacing: Array


def check_flow(crossing: FlowAndDiffusion, values: Values, times: Array) -> None:
    """Warn if a flow outruns the diffusion at any of `times`. Those that name u wait for it."""
    diffusion, flow, spacing = crossing
    if isinstance(diffusion, FluxTerm) or isinstance(flow, FluxTerm):
        return
    mu, v = diffusion.field, flow.field
    times = times if mu.depends_on_time or v.depends_on_time else START
    for block in np.array_split(times, min(len(times), 1 + len(times) * mu.size // _BLOCK)):
        least, most = _limits(mu, values, block)[0], _limits(v, values, block)[1]
        surely = (most * spacing.max() <= _MOST_PECLET * least).all()
        if not surely and warn_if_coarse(crossing, mu(values, block), v(values, block)):
            return


def warn_if_coarse(
    crossing: FlowAndDiffusion, mu: Array, speed: Array, faces: Any = slice(None)
) -> bool:
    """Warn, and return True, if the grid is too coarse for these values on its `faces`."""
    mu, speed, spacing = np.broadcast_arrays(mu, np.abs(speed), crossing.spacing[faces])
    if not (coarse := speed * spacing > _MOST_PECLET * mu).any():
        return False
    needed, name = 2 * mu[coarse] / speed[coarse], COORDINATES[crossing.flow.faces.axis]
    remedy = (
        f"Use a spacing of at most {needed.min():.3g} there, where it is "
        f"{spacing[coarse][needed.argmin()]:.3g}."
        if needed.min() > 0
        else "No spacing is fine enough where the diffusivity is 0: add a small one."
    )
    warn(
        f"The grid is too coarse for the flow along {name}: the cell Péclet number |v| h / μ is "
        f"above 2, so the solution may wiggle. {remedy}",
        RuntimeWarning,
    )
    return True


def _limits(field: DiscreteField, values: Values, times: Array) -> tuple[Array, Array]:
    """Limits on the least value and the largest size at each time, without visiting each site."""
    coefficients, profiles = field.affine
    rows = coefficients(values, times)
    if profiles is None:
        return rows.min(axis=1), np.abs(rows).max(axis=1)
    least_cover, most_cover = field.cover
    return np.maximum(rows.min(axis=1), 0) * least_cover, np.abs(rows).max(axis=1) * most_cover
