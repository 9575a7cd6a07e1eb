"""The same problem on another grid, for estimating the grid's error."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..support.types import Array
from .functions import UserFunction
from .grid import COORDINATES, Grid
from .problem import Problem


def resample(problem: Problem, axes: Sequence[Array]) -> Problem:
    """Arrays are interpolated with monotone cubics, which add no overshoot and little error."""
    old = problem.grid
    known = [*COORDINATES[: old.ndim], "t", "u", "beta", *problem.parameters, *problem.schedules]

    def moved(field: Any, side: str = "", inverse: bool = False) -> Any:
        if isinstance(field, tuple):
            return tuple(moved(entry, side, inverse) for entry in field)
        if callable(field):
            if UserFunction(field, "initial", known).names.intersection([*COORDINATES, "u"]):
                return field
            # A function that names no coordinate may still return an array on the old grid.
            return functools.wraps(field)(lambda *a, **k: moved(field(*a, **k), side, inverse))
        along = [k for k in range(old.ndim) if np.ndim(field) == old.ndim or "xyz"[k] != side]
        if np.shape(field) != tuple(old.shape[k] for k in along) or not np.ndim(field):
            return field
        # Resistances add, so interpolating 1/μ leaves each layer's resistance as it was.
        field = 1 / field if inverse else field
        for position, k in enumerate(along):
            field = PchipInterpolator(old.axes[k], field, axis=position)(axes[k])
        return 1 / field if inverse else field

    return problem.replace(
        grid=Grid(*axes, geometry=old.geometry),
        diffusivity=moved(problem.diffusivity, inverse=True),
        velocity=moved(problem.velocity),
        source=moved(problem.source),
        initial=moved(problem.initial),
        initial_rate=moved(problem.initial_rate),
        boundary={
            side: type(condition)(*(moved(f, side[0]) for f in condition.arguments().values()))
            for side, condition in problem.boundary.items()
        },
    )
