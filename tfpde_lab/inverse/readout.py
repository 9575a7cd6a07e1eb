"""The observation operator: from a solution to what each measurement should have read.

It works in two stages. The first makes a table of the quantity at the series' distinct places and
at the solution's times. The second picks or interpolates each measurement from that table. A
reduced solution is never lifted to the grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..evolution.integrator import linear_stencil
from ..models.model import Model
from ..models.observations import Observations
from ..models.solution import Solution
from ..problem.fields import Values
from ..space.discretisation import DirichletValues
from ..space.places import Places, clip_to_range, places_at, places_of_weights
from ..space.stencils import Stencil, tensor
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array, Rows
from .fast.knots import logarithmic_knots


class Reading(NamedTuple):
    """The three vectors that a series' residual combines, each weighted by 1 / sigma."""

    quantity: Array
    unit_offset: Array
    data: Array


def weights_of(series: Observations) -> Array:
    """Return 1 / sigma for each measurement, or 1 if the series has no sigma."""
    return np.ones(len(series)) if series.sigma is None else 1 / series.sigma


def times_to_solve(
    model: Model, series: Sequence[Observations], labels: Sequence[str]
) -> tuple[Array, list[Stencil]]:
    """Return the times to solve for, and for each series how its own are read from them."""
    span = np.array([0.0, model.t_final])
    remedy = "Check the unit of time; the model runs from 0 to its t_final."
    measured = [
        clip_to_range(f"{label}: t", one.t, span, "the model's time span", remedy)
        for one, label in zip(series, labels, strict=True)
    ]
    times = np.unique(np.concatenate(measured))
    if not model.integrator.is_exact_in_time and times.size > model.times.size:
        # Between its steps the model knows no more than a straight line.
        return model.times, [linear_stencil(model.times, t) for t in measured]
    if shortcuts_enabled():
        knots = logarithmic_knots(model, measured, times.size)
        if knots is not None:
            return knots
    # Each measurement is read at its own time, with the weight 1.
    return times, [Stencil(times.searchsorted(t)[:, None], np.ones((t.size, 1))) for t in measured]


class Readout:
    """Reads one series from the solutions of one model.

    Parameters
    ----------
    model : Model
    series : Observations
    label : str
        What errors call the series.
    times : ndarray, shape (m,)
        The times of the solutions.
    in_time : Stencil
        How the time of each measurement is read from `times`.

    Attributes
    ----------
    rows : ndarray of int
        Those of the solutions' times that the series needs. They are the rows of its table.
    in_time : Stencil
        How the time of each measurement is read from those rows.
    on_states, on_boundary : matrices
        From the model's unknowns, and from its Dirichlet values, to what the places need of u.
    pick : sparse array
        From the flattened table to the weighted measurements.
    """

    def __init__(
        self, model: Model, series: Observations, label: str, times: Array, in_time: Stencil
    ) -> None:
        self.model = model
        self.series = series
        self.weights = weights_of(series)
        self.data = self.weights * series.values

        self.places = _places(model, series, label)
        self.on_states, self.on_boundary = model.space.restrict(self.places.matrix)
        if model.modes is not None:
            self.on_states = self.on_states @ model.modes

        self.rows, indices = np.unique(in_time.indices, return_inverse=True)
        self.in_time = Stencil(indices.reshape(in_time.indices.shape), in_time.weights)
        self.times = times[self.rows]
        self.pick = self.picker(self.in_time, self.places.index, self.weights)

    def read(self, solution: Solution, parameters: Values) -> Reading:
        """Return the series' reading of a solution, which was solved for these `parameters`."""
        table = solution.trajectory.read(self.on_states, self.rows)
        if self.on_boundary.nnz:
            table = table + self.boundary_part(solution.dirichlet, self.rows)
        if self.series.kind != "value" and self.times[0] == 0:
            # At t = 0 the solution's edge already has the boundary value, but the sample's has not.
            table[0] = self.places.matrix @ self.model.space.initial_field(parameters)
        table = self.places.readings(table, self.times, parameters)
        return Reading(self.pick @ table.ravel(), self.weights, self.data)

    def boundary_part(self, dirichlet: DirichletValues, rows: Rows) -> Array:
        """Return what the Dirichlet values at their times `rows` add to the table."""
        return (self.on_boundary @ dirichlet.at(rows, self.rows.size).T).T

    def picker(self, in_time: Stencil, place_index: Array, weights: Array) -> sparse.csr_array:
        """Return the matrix that interpolates the table in time, at one place for each result."""
        at_place = Stencil(place_index[:, None], weights[:, None])
        return tensor([in_time, at_place], (self.rows.size, self.places.count))


def _places(model: Model, series: Observations, label: str) -> Places:
    if series.sensor is not None:
        return places_of_weights(model.space, series.weights, series.sensor, label)
    if series.kind == "mean":
        return Places(model.space.mean_weights()[None], np.zeros(len(series), dtype=np.intp))
    return places_at(model.space, series.places, series.kind == "flux", label)
