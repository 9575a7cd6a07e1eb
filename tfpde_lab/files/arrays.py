"""From the named arrays of a MATLAB or NumPy file to a DataFrame.

The fields of a struct count as variables of their own. The table is either a single matrix, or
vectors and matrices that have the same number of rows.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.io.matlab import MatlabOpaque

from ..support.types import Array
from .matlab import load_matlab
from .options import Label
from .records import check_shape, frame_attrs, library_errors_as_damage, quote

# A file's variables by name, with None for those of a type that no column can have.
_Variables: TypeAlias = Mapping[str, "Array | None"]

# NumPy's kinds of dtype for integers, durations and dates, which stay what they are in 64 bits,
_EXACT_KINDS = "iumM"
_EXACT_BYTES = 8
# and for the floats, smaller integers and truth values that become float64.
_REAL_KINDS = "fiub"
_NUMPY_FILE = "a NumPy file of plain arrays"


def read_arrays(data: bytes, file_format: str, wanted: Sequence[str]) -> pd.DataFrame:
    """Return the `wanted` variables as a table, or by default all that are more than settings."""
    is_matlab = file_format == "mat"
    content = load_matlab(data) if is_matlab else _load_numpy(data, file_format)
    variables = dict(_flatten(content, is_matlab))
    usable = {name: array for name, array in variables.items() if array is not None and array.size}
    chosen = _wanted_names(wanted, usable, variables) if wanted else _default_names(usable)

    frame = pd.DataFrame(_as_columns(usable, chosen))
    unread = [name for name in variables if name not in chosen]
    notes = [f"Variables not read: {_describe(variables, unread)}."] if unread else []
    frame.attrs = frame_attrs(
        format=file_format, variable=chosen, units={}, skipped={}, notes=notes
    )
    return frame


def _load_numpy(data: bytes, file_format: str) -> dict[str, Array]:
    is_archive = file_format == "npz"
    # NumPy warns of a sound file that Python 2 wrote. Raised as an error, that would be damage.
    with warnings.catch_warnings(action="ignore"), library_errors_as_damage(_NUMPY_FILE):
        # Unpickling would run the file's code.
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        return dict(loaded) if is_archive else {"array": loaded}


def _flatten(
    content: Mapping[str, object], is_matlab: bool, prefix: str = ""
) -> Iterator[tuple[str, Array | None]]:
    """Yield each variable's name and array, with the fields of a struct as ``name.field``."""
    for name, value in content.items():
        full_name = f"{prefix}{name}"
        if isinstance(value, MatlabOpaque) or not isinstance(value, np.ndarray):
            yield full_name, None
        elif value.dtype.names and (value.size == 1 or not is_matlab):
            fields = {field: value[field] for field in value.dtype.names}
            if is_matlab:  # SciPy wraps each field of a struct in an array of one object.
                fields = {field: wrapped.item() for field, wrapped in fields.items()}
            yield from _flatten(fields, is_matlab, prefix=f"{full_name}.")
        else:
            yield full_name, _as_column_type(value)


def _as_column_type(array: Array) -> Array | None:
    """Return real numbers, times or words without their axes of length 1, and otherwise None."""
    array = np.atleast_1d(array.squeeze())
    kind = array.dtype.kind
    if kind == "O" and array.ndim == 1 and all(map(_is_matlab_string, array)):
        return np.array(["".join(cell.flat) for cell in array], dtype=object)
    if kind == "U":
        return array.astype(object)
    if kind in _EXACT_KINDS and array.dtype.itemsize == _EXACT_BYTES:
        return array.astype(array.dtype.newbyteorder("="))
    # MATLAB stores whole doubles in the smallest integer type, where sums would overflow.
    return array.astype(float) if kind in _REAL_KINDS else None


def _is_matlab_string(cell: object) -> bool:
    """Whether an entry of a cell array is one line of characters, or none."""
    return type(cell) is np.ndarray and cell.dtype.kind == "U" and cell.size <= 1


def _default_names(usable: Mapping[str, Array]) -> list[str]:
    names = _without_settings(usable, list(usable))
    only_words = all(usable[name].dtype == object for name in names)
    if only_words:
        raise ValueError(
            "the file holds no array of real numbers. Export a MATLAB table with writetable, and "
            "convert sparse or complex arrays and cells to plain matrices."
        )
    return names


def _wanted_names(
    wanted: Sequence[str], usable: Mapping[str, Array], variables: _Variables
) -> list[str]:
    """Return the names that the caller gave, with those of structs replaced by their fields."""
    names = []
    for name in wanted:
        if isinstance(name, str) and name in usable:
            names.append(name)
            continue
        fields = [field for field in usable if field.startswith(f"{name}.")]
        if not fields:
            raise ValueError(
                f"variable={quote(name)} is not an array of real numbers in this file, "
                f"which holds {_describe(variables, variables)}."
            )
        names += _without_settings(usable, fields)
    return names


def _without_settings(usable: Mapping[str, Array], names: list[str]) -> list[str]:
    """Leave out single values, which are settings, unless there is nothing else."""
    return [name for name in names if usable[name].size > 1] or names


def _as_columns(usable: Mapping[str, Array], names: list[str]) -> dict[Label, Array]:
    """Return the columns by label: 0, 1, ... for a lone matrix, and Y.0, Y.1, ... beside others."""
    arrays = [usable[name] for name in names]
    first, *others = arrays
    row_count = len(first)
    if any(array.ndim > 2 or len(array) != row_count for array in arrays):
        raise ValueError(
            f"the variables {_describe(usable, names)} do not make one table. Pass "
            "variable= with the name of one matrix, or a list of vectors of one length."
        )
    cell_count = sum(array.size for array in arrays)
    check_shape(cells=cell_count, columns=cell_count // row_count)

    if first.ndim == 2 and not others:
        return dict(enumerate(first.T))
    columns: dict[Label, Array] = {}
    for name, array in zip(names, arrays, strict=True):
        if array.ndim == 1:
            columns[name] = array
        else:
            for j, column in enumerate(array.T):
                columns[f"{name}.{j}"] = column
    return columns


def _describe(variables: _Variables, names: Iterable[str]) -> str:
    return ", ".join(f"{quote(name)} ({_shape_or_value(variables[name])})" for name in names)


def _shape_or_value(array: Array | None) -> str:
    if array is None:
        return "of another type"
    if array.size == 1:
        return f"= {quote(array.item())}"
    return "×".join(map(str, array.shape))
