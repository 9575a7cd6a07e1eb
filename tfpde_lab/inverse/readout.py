"""The observation operator: from a solution to what each measurement should have read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..models.observations import Observations
from ..space.places import Places, inside, located, weighted
from ..space.stencils import Stencil, lagrange, tensor
from ..support.types import Array

# With six-point interpolation, this spacing in log t leaves an error near 1e-9.
LOG_SPACING, _WIDTH = 0.05, 6


def knots(
    model: Any, series: Sequence[Observations], labels: Sequence[str]
) -> tuple[Array, list[Stencil]]:
    """The times to solve for, and for each series how its times are read from them.

    A long record has far more times than the model has detail, and each would cost a field.
    """
    span = np.array([0.0, model.t_final])
    remedy = "Check the unit of time; the model runs from 0 to its t_final."
    asked = [
        inside(f"{label}: t", one.t, span, "the model's time span", remedy)
        for one, label in zip(series, labels, strict=True)
    ]
    times = np.unique(np.concatenate(asked))
    if not model.integrator.is_exact_in_time:
        if times.size > model.times.size:
            return model.times, [lagrange(model.times, t, 2) for t in asked]
    elif times.size > _WIDTH + 1 and _only_relaxes(model):
        spaced, stencils = _log_knots(asked, model.problem.timeline.starts)
        if spaced.size < times.size:
            return spaced, stencils
    return times, [(np.searchsorted(times, t)[:, None], np.ones((t.size, 1))) for t in asked]


def _only_relaxes(model: Any) -> bool:
    """Whether u is a sum of relaxations, and so smooth in log t. A front or a wave is not."""
    return model.space.is_symmetric and model.problem.memory is None


def _log_knots(asked: Sequence[Array], switches: Array) -> tuple[Array, list[Stencil]]:
    """Knots that are even in the logarithm of the time since the latest switch of a schedule."""
    joined, times = np.concatenate(asked), []
    index, weights = np.zeros((joined.size, _WIDTH), np.intp), np.zeros((joined.size, _WIDTH))
    piece, count = switches.searchsorted(joined, "right") - 1, 0
    for k in np.unique(piece):
        ages = joined - switches[k]
        at, after = (piece == k) & (ages == 0), (piece == k) & (ages > 0)
        index[at], weights[at, 0] = count, 1
        spaced = np.unique(joined[after])
        if spaced.size > _WIDTH:
            first, last = np.log(spaced[[0, -1]] - switches[k])
            logs = np.linspace(first, last, _WIDTH + int((last - first) / LOG_SPACING))
            spaced = np.minimum(switches[k] + np.exp(logs), spaced[-1])
            index[after], weights[after] = lagrange(logs, np.log(ages[after]), _WIDTH)
        else:
            index[after], weights[after, 0] = spaced.searchsorted(joined[after])[:, None], 1
        index[after] += count + 1
        times.append(np.append(switches[k], spaced))
        count += spaced.size + 1
    cuts = np.cumsum([len(t) for t in asked])[:-1]
    return np.concatenate(times), list(
        zip(np.split(index, cuts), np.split(weights, cuts), strict=True)
    )


class Readout:
    """Reads one series from solutions of one model, weighted by 1 / sigma.

    It makes a table of the series' distinct places at the solution's times, and picks or
    interpolates each measurement from that. A reduced solution is never lifted to the grid.
    """

    def __init__(
        self,
        model: Any,
        series: Observations,
        label: str,
        when: Stencil,
        times: Array,
        fitted: Sequence[str],
    ) -> None:
        self.series, self.space = series, model.space
        self.weights = np.ones(len(series)) if series.sigma is None else 1 / series.sigma
        self.data = self.weights * series.values
        self.places = _places(model, series, label)
        self.rows, index = np.unique(when[0], return_inverse=True)
        self.times, self.when = times[self.rows], (index.reshape(when[0].shape), when[1])
        where = self.places.index[:, None], self.weights[:, None]
        matrix = self.places.matrix
        self.pick = tensor([self.when, where], (self.rows.size, self.places.count))

        self.on_states, self.on_boundary = self.space.restrict(matrix)
        self.compressible = False
        if (basis := model.modes) is not None:
            self.on_states = self.on_states @ basis
            held_by = {name for _, field in self.space.dirichlet for name in field.names}
            self.compressible = (
                series.kind == "value"
                and len(series) >= 4 * (basis.shape[1] + 3) * np.unique(series.t).size
                and not (self.on_boundary.nnz and held_by.intersection(fitted))
            )
        self._compressed: tuple[sparse.csr_array, Array] | None = None

    @cached_property
    def _short(self) -> tuple[sparse.csr_array, Array, Array]:
        if not self.compressible and len(self.series) >= 32 * self.pick.shape[1]:
            return self._compress_times()
        return self.pick, self.weights, self.data

    def read(self, solution: Any, values: Mapping[str, float], short: bool) -> Array:
        """The weighted quantity; if `short`, in the coordinates of `targets`."""
        if short and self.compressible:
            at_times, factors = self._compress_places(values)
            moving = np.einsum(
                "tij,tj->ti", factors[..., :-3], at_times @ solution.trajectory.states(self.rows)
            )
            return (moving + factors[..., -3]).ravel()
        table = solution.trajectory.read(self.on_states, self.rows)
        if self.on_boundary.nnz:
            table = (
                table + (self.on_boundary @ solution.dirichlet.at(self.rows, len(self.rows)).T).T
            )
        if self.series.kind != "value" and self.times[0] == 0:
            # At t = 0 the solution's edge already holds the boundary value, and the sample's not.
            table[0] = self.places.matrix @ self.space.initial_field(values)
        pick = self._short[0] if short else self.pick
        return pick @ self.places.finish(table, self.times, values).ravel()

    def targets(self, values: Mapping[str, float], short: bool) -> tuple[Array, Array]:
        """A unit offset and the data, both weighted."""
        if short and self.compressible:
            factors = self._compress_places(values)[1]
            return factors[..., -2].ravel(), factors[..., -1].ravel()
        return self._short[1:] if short else (self.weights, self.data)

    def _boundary_table(self, values: Mapping[str, float]) -> Array:
        if not self.on_boundary.nnz:
            return np.zeros((1, 1))
        return (
            self.on_boundary
            @ self.space.dirichlet_values(values, self.times).at(slice(None), len(self.times)).T
        ).T

    def _compress_times(self) -> tuple[sparse.csr_array, Array, Array]:
        """Shorten a long record: what one sensor read between two knots needs only a few rows."""
        index, shares = self.when
        columns = np.column_stack([shares * self.weights[:, None], self.weights, self.data])
        factors, first = _triangles(columns, index[:, 0] * self.places.count + self.places.index)
        first, rows = np.repeat(first, columns.shape[1]), np.vstack(list(factors))
        where = self.places.index[first, None], np.ones((first.size, 1))
        pick = tensor([(index[first], rows[:, :-2]), where], (self.rows.size, self.places.count))
        return pick, rows[:, -2], rows[:, -1]

    def _compress_places(self, values: Mapping[str, float]) -> tuple[sparse.csr_array, Array]:
        """Shorten a reduced model's field to r + 3 rows a time: modes, boundary, offset, data."""
        if self._compressed is None:
            shape = (self.rows.size, self.places.count)
            columns = np.column_stack(
                [
                    self.on_states[self.places.index] * self.weights[:, None],
                    self.pick @ np.broadcast_to(self._boundary_table(values), shape).ravel(),
                    self.weights,
                    self.data,
                ]
            )
            factors, first = _triangles(columns, self.series.t)
            at_times = tensor([(self.when[0][first], self.when[1][first])], shape[:1])
            self._compressed = at_times, factors
        return self._compressed


def _places(model: Any, series: Observations, label: str) -> Places:
    if series.sensor is not None:
        return weighted(model.space, series.weights, series.sensor, label)
    if series.kind == "mean":
        return Places(model.space.mean_weights()[None], np.zeros(len(series), dtype=np.intp))
    return located(model.space, series.places, series.kind == "flux", label)


def _triangles(columns: Array, keys: np.ndarray) -> tuple[Array, np.ndarray]:
    """The R of a QR factorisation of each group of rows with one key, and one row of each group.

    A residual that combines the columns has the same norm, and the same products with others,
    when it combines those of R instead. A search cannot tell the difference.
    """
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    factors = np.zeros((len(groups), columns.shape[1], columns.shape[1]))
    for factor, group in zip(factors, groups, strict=True):
        factor[: group.size] = np.linalg.qr(columns[group], mode="r")
    return factors, np.array([group[0] for group in groups])
