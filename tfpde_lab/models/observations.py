"""Measurements: what was seen, where and when."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..support.checks import real_array
from ..support.summary import Summarised
from ..support.types import Array

KINDS = ("value", "mean", "flux")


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
        weights: Any = None,
    ) -> None:
        if kind not in KINDS:
            raise ValueError(f"kind must be 'value', 'mean' or 'flux', not {kind!r}.")
        places = {key: a for key, a in zip("xyz", (x, y, z), strict=True) if a is not None}
        if kind == "mean" and places:
            raise ValueError(f"A mean over the domain has no place: leave out {', '.join(places)}.")
        if weights is not None and (places or kind != "value"):
            raise ValueError("weights says what was measured: leave out x, y, z and kind.")
        if kind != "mean" and x is None and weights is None:
            raise ValueError(
                f"Observations of kind {kind!r} need x, where they were made. "
                "For an average over the domain, pass kind='mean'; for any other sum, weights."
            )
        for key, label in (("gain", gain), ("offset", offset)):
            if label is not None and not isinstance(label, str):
                raise TypeError(
                    f"{key} is the name of a parameter, not {label!r}. "
                    f"For a known value, pass fixed={{'{key}': ...}} to identify."
                )
        given = {"values": values, "t": t, **places}
        if sigma is not None:
            given["sigma"] = sigma
        named = {key: getattr(a, "name", None) for key, a in given.items()}
        self.labels = {key: label for key, label in named.items() if isinstance(label, str)}
        self.weights = None if weights is None else _rows(weights)
        if self.weights is not None:
            given["the rows of weights"] = np.arange(self.weights.shape[0])
        columns, self.dropped = _complete_rows({key: _numbers(key, a) for key, a in given.items()})
        if "sigma" in columns and columns["sigma"].min() <= 0:
            raise ValueError(
                f"sigma must be positive, but it holds {columns['sigma'].min():g}. "
                "Give every value an uncertainty, or leave sigma out."
            )
        self.values, self.t = columns["values"], columns["t"]
        self.x, self.y, self.z = (columns.get(key) for key in "xyz")
        self.sigma = columns.get("sigma")
        self.sensor = None if weights is None else columns["the rows of weights"].astype(np.intp)
        self.kind, self.gain, self.offset = kind, gain, offset
        self.name = None if name is None else str(name)

    def __len__(self) -> int:
        return self.values.size

    @property
    def places(self) -> dict[str, Array]:
        """The coordinates that were given, by name."""
        coordinates = zip("xyz", (self.x, self.y, self.z), strict=True)
        return {key: a for key, a in coordinates if a is not None}

    def take(self, rows: Any, t: ArrayLike | None = None) -> Observations:
        """Return the measurements `rows`; if `t` is given, as if they were made at those times."""
        part = copy.copy(self)
        for key in ("values", "t", "x", "y", "z", "sigma", "sensor"):
            if (column := getattr(self, key)) is not None:
                setattr(part, key, column[rows])
        if t is not None:
            part.t = np.broadcast_to(np.asarray(t, dtype=float), part.t.shape)
        return part

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("kind", self.kind), ("count", str(len(self)))]
        if self.dropped:
            rows.append(("missing, dropped", str(self.dropped)))
        arrays = {"values": self.values, "t": self.t, **self.places, "sigma": self.sigma}
        for key, a in arrays.items():
            if a is not None:
                low, high = a.min(), a.max()
                rows.append((key, f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"))
        return "Observations" + (f": {self.name}" if self.name else ""), rows


def _rows(weights: Any) -> Any:
    matrix = weights if sparse.issparse(weights) else real_array("weights", weights)
    if matrix.ndim not in (1, 2) or 0 in matrix.shape:
        raise ValueError(
            f"weights has shape {matrix.shape}, but needs one row for each sensor, with an entry "
            "for each node or unknown."
        )
    matrix = sparse.csr_array(matrix.reshape(-1, matrix.shape[-1]), copy=True)
    matrix.data = real_array("weights", matrix.data).copy()
    return matrix


def _numbers(name: str, given: ArrayLike) -> Array:
    """Real numbers, with NaN for whatever NumPy or pandas marks as missing."""
    try:
        array = np.asarray(given)
        kind = getattr(getattr(given, "dtype", None), "kind", array.dtype.kind)
        if array.dtype.kind == "O" and hasattr(given, "to_numpy"):
            array = given.to_numpy(dtype=object, na_value=np.nan)
        if kind not in "mMc":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None
    if kind == "c":
        raise ValueError(f"{name} must be real, but it holds complex numbers.")
    # NumPy would turn these into a count of some unit that the user never chose.
    if kind in "mM":
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in the model's unit, "
            "for example with (times - start).dt.total_seconds()."
        )
    if np.ma.isMaskedArray(given):
        array[np.ma.getmaskarray(given)] = np.nan
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinite value. Mark a missing one with NaN.")
    return array


def _complete_rows(
    arrays: dict[str, Array],
) -> tuple[dict[str, Array], int]:
    """Flat, read-only columns without the rows that hold NaN, and the count of those rows."""
    try:
        columns = [a.ravel() for a in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        shapes = ", ".join(f"{key} {a.shape}" for key, a in arrays.items())
        raise ValueError(
            f"The shapes do not broadcast against each other: {shapes}. "
            "For a table with one row for each time, pass t[:, None]."
        ) from None
    values = arrays["values"]
    for key, a in arrays.items():
        if 1 < values.size == a.size < np.broadcast(values, a).size:
            raise ValueError(
                f"values {values.shape} and {key} {a.shape} would pair every value with every "
                f"{key}, not one with one. Give both the same shape, for example with np.ravel."
            )
    keep = ~np.isnan(columns).any(axis=0)
    if not keep.any():
        cause = f"all {keep.size} have NaN in {' or '.join(arrays)}" if keep.size else "it is empty"
        raise ValueError(f"values holds no measurement to fit: {cause}.")
    kept = {key: column[keep] for key, column in zip(arrays, columns, strict=True)}
    for column in kept.values():
        column.flags.writeable = False
    return kept, int(keep.size - keep.sum())
