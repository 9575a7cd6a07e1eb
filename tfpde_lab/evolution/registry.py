"""The integrators by name. Nothing else looks at a scheme's name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..support.checks import choices, count, positive, real
from .integrator import Integrator, TimeMesh
from .laplace import Laplace
from .schemes import L1, Bdf2, GrunwaldLetnikov
from .stepping import TimeStepping

INTEGRATORS: dict[str, Callable[[str, TimeMesh], Integrator]] = {
    "l1": partial(TimeStepping, L1),
    "gl": partial(TimeStepping, GrunwaldLetnikov),
    "bdf2": partial(TimeStepping, Bdf2),
    "laplace": Laplace,
}


def integrator(scheme: Any, t_final: Any, steps: Any, grading: Any) -> Integrator:
    """Return the integrator for the user's arguments, checked."""
    if not isinstance(scheme, str) or scheme not in INTEGRATORS:
        raise ValueError(f"Unknown scheme {scheme!r}. {choices(scheme, INTEGRATORS)}")
    mesh = TimeMesh(positive("t_final", t_final), count("steps", steps), real("grading", grading))
    if mesh.grading < 1:
        raise ValueError(f"grading must be at least 1, not {mesh.grading:g}.")
    if min(mesh.at(1), mesh.at(1) / mesh.t_final) < 1e-250:
        raise ValueError(
            f"grading={mesh.grading:g} makes the first of {mesh.steps} steps too short for "
            "floating point. Use a smaller grading."
        )
    return INTEGRATORS[scheme](scheme, mesh)
