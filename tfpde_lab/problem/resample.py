"""The same problem on another grid, for estimating the grid's error.

A function of the coordinates serves on any grid. Arrays are interpolated along one axis after
another by monotone cubics (PCHIP), which add no overshoot and little error.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from ..support.types import Array
from .fields import Field, FieldLike, UserFunction
from .grid import COORDINATES, Grid
from .problem import Problem


def resample(problem: Problem, axes: Sequence[Array]) -> Problem:
    """Return `problem` on the grid with these `axes`."""
    grid = Grid(*axes, geometry=problem.grid.geometry)
    moved = functools.partial(_moved, problem.grid, grid)
    changes: dict[str, object] = {}
    for argument in ("source", "initial", "initial_rate"):
        changes[argument] = moved(problem.fields[argument])
    for argument in ("diffusivity", "velocity"):
        fields = [problem.field_along(argument, axis) for axis in range(grid.ndim)]
        changes[argument] = tuple(map(moved, fields))
    boundary = {}
    for side, condition in problem.boundary.items():
        on_side = {name: moved(problem.field_on(side, name)) for name in vars(condition)}
        boundary[side] = dataclasses.replace(condition, **on_side)
    return problem.replace(grid=grid, boundary=boundary, **changes)


def _moved(old: Grid, new: Grid, field: Field) -> FieldLike:
    """Return what to give for `field` on the new grid."""
    if not isinstance(field.value, UserFunction):
        return _interpolated(old, new, field, field.value)
    function = field.value.function
    if field.names & {*COORDINATES, "u"}:
        return function

    # A function that names no coordinate may still return an array on the old grid.
    @functools.wraps(function)
    def on_new_grid(*args: float, **kwargs: float) -> ArrayLike:
        return _interpolated(old, new, field, function(*args, **kwargs))

    return on_new_grid


def _interpolated(old: Grid, new: Grid, field: Field, given: ArrayLike) -> ArrayLike:
    """Return an array on the old grid or on the field's side of it, on the new grid."""
    array = np.asarray(given)
    axes = list(range(old.ndim))
    if field.side and array.ndim < old.ndim:
        axes.remove(field.axis)
    expected_shape = tuple(old.shape[axis] for axis in axes)
    if array.ndim == 0 or array.shape != expected_shape:
        return given
    # Resistances add, so interpolating 1/μ leaves each layer's resistance as it was.
    if field.is_diffusivity:
        array = 1 / array
    for position, axis in enumerate(axes):
        interpolant = PchipInterpolator(old.axes[axis], array, axis=position)
        array = interpolant(new.axes[axis])
    return 1 / array if field.is_diffusivity else array
