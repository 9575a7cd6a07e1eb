"""Measurements: what was seen, where and when.

Whatever the shapes and types in which they are given, they are kept as flat, read-only columns.
"""

import copy
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..problem.grid import COORDINATES
from ..support.checks import frozen, real_array
from ..support.summary import Summarised, Summary
from ..support.types import Array, Rows, SparseMatrix

Argument = TypeVar("Argument")

KINDS = ("value", "mean", "flux")
# What messages call the column that says which row of `weights` each measurement reads.
_SENSOR = "the rows of weights"
# The attributes that hold an entry for each measurement, unless they are None.
_COLUMNS = ("values", "t", *COORDINATES, "sigma", "sensor")
# NumPy's kinds of dtype for durations and dates.
_TIME_KINDS = ("m", "M")


class Observations(Summarised):
    """One series of measurements.

    The array arguments broadcast against each other and are then flattened. A measurement with
    NaN in any of them is missing: it is dropped, and counted in `dropped`.

    Parameters
    ----------
    values : array_like
        The measured signal.
    t : array_like
        When each value was measured, in any order.
    x, y, z : array_like, optional
        Where, on a node or between nodes: one for each axis of the grid, and none for a mean.
    sigma : array_like, optional
        The standard deviation of each value. Residuals are weighted by ``1 / sigma``.
    kind : {"value", "mean", "flux"}
        u at points, the mean of u over the domain, or μ ∂u/∂n at points on the boundary, with n
        pointing outward.
    name : str, optional
        What plots and messages call this series.
    gain, offset : str, optional
        The signal is modelled as ``gain * quantity + offset``. All series share the parameters
        ``"gain"`` (1 unless fitted or fixed) and ``"offset"`` (0). Give other names here for a
        sensor that has a calibration of its own.
    weights : array_like or sparse matrix, shape (nodes,) or (k, nodes), optional
        In place of a position: the measured quantity is ``weights @ u``, with u flattened. The k
        rows broadcast as k positions would, so `values` may have shape (len(t), k).

    Attributes
    ----------
    values, t : ndarray, shape (n,)
    x, y, z, sigma : ndarray, shape (n,), or None
    weights : sparse array, shape (k, nodes), or None
    sensor : ndarray of int, shape (n,), or None
        The row of `weights` that each measurement reads.
    labels : dict
        The names of the arguments that were given as named pandas Series, for a plot's axes.
    dropped : int
        How many measurements were missing.

    Examples
    --------
    Two sensors, each read three times:

    >>> len(Observations([[1, 2], [3, 4], [5, np.nan]], t=[[0.1], [0.2], [0.3]], x=[0.25, 0.5]))
    5
    """

    def __init__(
        self,
        values: ArrayLike,
        *,
        t: ArrayLike,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        kind: str = "value",
        name: str | None = None,
        gain: str | None = None,
        offset: str | None = None,
        weights: ArrayLike | SparseMatrix | None = None,
    ) -> None:
        places = _given(x=x, y=y, z=z)
        _check_quantity(kind, list(places), has_weights=weights is not None)
        self.kind = kind
        self.name = None if name is None else str(name)
        self.gain = _parameter_name("gain", gain)
        self.offset = _parameter_name("offset", offset)

        given = {"values": values, "t": t, **places, **_given(sigma=sigma)}
        self.labels: dict[str, str] = {}
        arrays = {}
        for key, argument in given.items():
            arrays[key] = _as_numbers(key, argument)
            label = getattr(argument, "name", None)
            if isinstance(label, str):
                self.labels[key] = label
        self.weights = None
        if weights is not None:
            self.weights = _as_sparse_rows(weights)
            arrays[_SENSOR] = np.arange(self.weights.shape[0])

        columns, self.dropped = _without_missing(_as_columns(arrays))
        self.values = columns["values"]
        self.t = columns["t"]
        self.x, self.y, self.z = map(columns.get, COORDINATES)
        self.sensor = columns.get(_SENSOR)
        self.sigma = columns.get("sigma")
        if self.sigma is not None and self.sigma.min() <= 0:
            raise ValueError(
                f"sigma must be positive, but it holds {self.sigma.min():g}. "
                "Give every value an uncertainty, or leave sigma out."
            )

    def __len__(self) -> int:
        return self.values.size

    @property
    def places(self) -> dict[str, Array]:
        """The coordinates that were given, by name."""
        return _given(x=self.x, y=self.y, z=self.z)

    def take(self, rows: Rows, t: ArrayLike | None = None) -> Self:
        """Return the measurements `rows`; if `t` is given, as if they were made at those times."""
        part = copy.copy(self)
        for key in _COLUMNS:
            column = getattr(self, key)
            if column is not None:
                setattr(part, key, column[rows])
        if t is not None:
            part.t = np.broadcast_to(np.asarray(t, dtype=float), part.t.shape)
        return part

    def _summary(self) -> Summary:
        rows = [("kind", self.kind), ("count", f"{len(self)}")]
        if self.dropped:
            rows.append(("missing, dropped", f"{self.dropped}"))
        columns = _given(values=self.values, t=self.t, **self.places, sigma=self.sigma)
        for key, column in columns.items():
            low = column.min()
            high = column.max()
            rows.append((key, f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"))
        title = f"Observations: {self.name}" if self.name else "Observations"
        return title, rows


def _given(**arguments: Argument | None) -> dict[str, Argument]:
    return {key: argument for key, argument in arguments.items() if argument is not None}


def _check_quantity(kind: str, places: list[str], has_weights: bool) -> None:
    """Raise unless the arguments say what was measured, and say it in one way."""
    if kind not in KINDS:
        raise ValueError(f"kind must be 'value', 'mean' or 'flux', not {kind!r}.")
    if kind == "mean" and places:
        raise ValueError(f"A mean over the domain has no place: leave out {', '.join(places)}.")
    if has_weights:
        if places or kind != "value":
            raise ValueError("weights says what was measured: leave out x, y, z and kind.")
    elif kind != "mean" and "x" not in places:
        raise ValueError(
            f"Observations of kind {kind!r} need x, where they were made. "
            "For an average over the domain, pass kind='mean'; for any other sum, weights."
        )


def _parameter_name(role: str, name: str | None) -> str | None:
    if name is None or isinstance(name, str):
        return name
    raise TypeError(
        f"{role} is the name of a parameter, not {name!r}. "
        f"For a known value, pass fixed={{'{role}': ...}} to identify."
    )


def _as_sparse_rows(weights: ArrayLike | SparseMatrix) -> sparse.csr_array:
    """A copy of `weights`, with a row for each sensor."""
    matrix: SparseMatrix = weights if sparse.issparse(weights) else real_array("weights", weights)
    if matrix.ndim not in (1, 2) or 0 in matrix.shape:
        raise ValueError(
            f"weights has shape {matrix.shape}, but needs one row for each sensor, with an entry "
            "for each node or unknown."
        )
    rows = sparse.csr_array(matrix.reshape(-1, matrix.shape[-1]), copy=True)
    rows.data = real_array("weights", rows.data, copy=False)
    return rows


def _as_numbers(name: str, given: ArrayLike) -> Array:
    """Real numbers, with NaN for whatever NumPy or pandas marks as missing."""
    try:
        array = np.asarray(given)
        # Only the pandas dtype tells that dates with a time zone are dates.
        dtype = getattr(given, "dtype", None)
        kind = getattr(dtype, "kind", array.dtype.kind)
        if array.dtype == object and hasattr(given, "to_numpy"):
            array = given.to_numpy(dtype=object, na_value=np.nan)
        if kind not in ("c", *_TIME_KINDS):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None
    if kind == "c":
        raise ValueError(f"{name} must be real, but it holds complex numbers.")
    # NumPy would turn these into a count of some unit that the user never chose.
    if kind in _TIME_KINDS:
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in the model's unit, "
            "for example with (times - start).dt.total_seconds()."
        )
    if np.ma.isMaskedArray(given):
        array[np.ma.getmask(given)] = np.nan
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinite value. Mark a missing one with NaN.")
    return array


def _as_columns(arrays: dict[str, Array]) -> dict[str, Array]:
    """The arrays, broadcast against each other and flattened."""
    try:
        shape = np.broadcast(*arrays.values()).shape
    except ValueError:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items())
        raise ValueError(
            f"The shapes do not broadcast against each other: {shapes}. "
            "For a table with one row for each time, pass t[:, None]."
        ) from None
    values = arrays["values"]
    for key, array in arrays.items():
        is_as_long = array.size == values.size > 1
        if is_as_long and np.broadcast(values, array).size > values.size:
            raise ValueError(
                f"values {values.shape} and {key} {array.shape} would pair every value with every "
                f"{key}, not one with one. Give both the same shape, for example with np.ravel."
            )
    return {key: np.broadcast_to(array, shape).ravel() for key, array in arrays.items()}


def _without_missing(columns: dict[str, Array]) -> tuple[dict[str, Array], int]:
    """Read-only columns without the rows that hold NaN, and the count of those rows."""
    is_missing = np.isnan([*columns.values()]).any(axis=0)
    if is_missing.size == 0:
        raise ValueError("values holds no measurement to fit: it is empty.")
    if is_missing.all():
        raise ValueError(
            f"values holds no measurement to fit: all {is_missing.size} have NaN in "
            f"{' or '.join(columns)}."
        )
    complete = {key: frozen(column[~is_missing]) for key, column in columns.items()}
    return complete, int(is_missing.sum())
