"""Residuals with few entries, for series with very many measurements.

In a group of measurements, the residual is often A c: a few fixed columns A, combined by
coefficients c that depend on the parameters. With the factorisation A = QR, the vector R c has the
same norm as A c, and the same inner product with any other such vector. Least squares cannot tell
the difference, and R has only as many rows as A has columns.
"""

import copy
from collections.abc import Set

import numpy as np

from ...models.solution import Solution
from ...problem.fields import Values
from ...space.stencils import Stencil, tensor
from ...support.types import Array
from ..readout import Reading, Readout

# A field is compressed if that leaves no more than one in this many of its entries.
FIELD_GAIN = 4
# A record is compressed if it has this many measurements for each entry of its table.
LONG_RECORD = 32


def compressed_readout(
    readout: Readout, parameters: Values, varying: Set[str]
) -> "Readout | CompressedField | None":
    """Return a readout with shorter readings, or None if there is little to gain.

    Only the `varying` ones of the `parameters` may change afterwards.
    """
    if _is_reduced_field(readout, varying):
        return CompressedField(readout, parameters)
    if readout.data.size >= LONG_RECORD * readout.pick.shape[1]:
        return _compressed_record(readout)
    return None


def _is_reduced_field(readout: Readout, varying: Set[str]) -> bool:
    """Whether it reads a reduced model's u at many places a time, with fixed Dirichlet values."""
    model = readout.model
    series = readout.series
    if model.modes is None or series.kind != "value":
        return False
    boundary_names = {name for _, field in model.space.dirichlet for name in field.names}
    if readout.on_boundary.nnz and boundary_names & varying:
        return False
    entries = (model.unknowns + 3) * np.unique(series.t).size
    return len(series) >= FIELD_GAIN * entries


class CompressedField:
    """A reduced model's field in r + 3 entries a time, on any grid.

    The columns are the r modes, the part of the Dirichlet values, a unit offset and the data.
    """

    def __init__(self, readout: Readout, parameters: Values) -> None:
        boundary = np.zeros((readout.rows.size, readout.places.count))
        if readout.on_boundary.nnz:
            dirichlet = readout.model.space.dirichlet_values(parameters, readout.times)
            boundary += readout.boundary_part(dirichlet, slice(None))
        modes = readout.on_states[readout.places.index] * readout.weights[:, None]
        columns = [modes, readout.pick @ boundary.ravel(), readout.weights, readout.data]
        factors, examples = _triangular_factors(np.column_stack(columns), readout.series.t)

        self._modes, others = np.split(factors, [readout.model.unknowns], axis=2)
        self._boundary, self._unit_offset, self._data = others.reshape(-1, 3).T
        self._rows = readout.rows
        in_time = Stencil(readout.in_time.indices[examples], readout.in_time.weights[examples])
        self._in_time = tensor([in_time], readout.rows.shape)

    def read(self, solution: Solution, parameters: Values) -> Reading:
        """As `Readout.read`."""
        states = self._in_time @ solution.trajectory.states(self._rows)
        interior = np.einsum("tij,tj->ti", self._modes, states)
        return Reading(interior.ravel() + self._boundary, self._unit_offset, self._data)


def _compressed_record(readout: Readout) -> Readout:
    """What one sensor read between two of the solution's times, in a few entries.

    The columns are the weights of the interpolation in time, a unit offset and the data.
    """
    places = readout.places
    time_indices, time_weights = readout.in_time
    weighted = time_weights * readout.weights[:, None]
    columns = np.column_stack([weighted, readout.weights, readout.data])
    # Measurements that start at the same entry of the table read the same entries.
    first_entry = time_indices[:, 0] * places.count + places.index
    factors, examples = _triangular_factors(columns, first_entry)

    # Each row of a factor is read like a measurement of its group, with other weights in time.
    width = columns.shape[1]
    rows = factors.reshape(-1, width)
    examples = np.repeat(examples, width)
    in_time = Stencil(time_indices[examples], rows[:, :-2])
    compressed = copy.copy(readout)
    compressed.pick = readout.picker(in_time, places.index[examples], np.ones(examples.size))
    compressed.weights = rows[:, -2]  # A readout's weights are its unit offset.
    compressed.data = rows[:, -1]
    return compressed


def _triangular_factors(columns: Array, keys: Array) -> tuple[Array, Array]:
    """R for each group of rows that have one key, shape (groups, c, c), and a row of each group."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf))
    width = columns.shape[1]
    factors = np.zeros((starts.size, width, width))
    for factor, group in zip(factors, np.split(order, starts[1:]), strict=True):
        factor[: group.size] = np.linalg.qr(columns[group], mode="r")
    return factors, order[starts]
