"""Stage 6: from columns of text to a DataFrame of typed columns.

A column is of a kind if all its cells are, apart from the missing ones. One that is of no kind
stays text, unless it is mostly values: then its other cells are likely faults, and it is refused.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from enum import Enum

import numpy as np
import pandas as pd

from .cells import (
    are_plain_numbers,
    is_missing,
    is_number,
    is_percentage,
    match_clock,
    match_date,
    to_float,
    without_percent_sign,
)
from .numeric import NumberColumn, convert_numbers
from .options import Label
from .records import MAX_LISTED, Column, Sheet, frame_attrs, quote
from .times import read_clock_times, read_dates, respell_dotted_times

# Zero, with either decimal mark.
_ZERO = r"0([.,]0*)?"
# The start of a cell that is nearly a number, such as <0.05, (0.25) or 12 mg.
_NEARLY_NUMBER = re.compile(r"[-−+<>≤≥~≈($€£ .]{0,3}\d")
# The most characters of a cell that the advice to take it for missing repeats.
_LONGEST_ADVISED_CELL = 200


class Kind(Enum):
    """What a column holds, with the name that messages give to one of its cells."""

    NUMBER = "number"
    PERCENTAGE = "percentage"
    CLOCK_TIME = "clock time"
    DATE = "date"
    BOOLEAN = "truth value"
    TEXT = "text"


def _is_percentage_or_zero(cell: str) -> bool:
    # Zero needs no sign, but a bare 0.3 among percentages may be 0.3 % or 30 %.
    return is_percentage(cell) or bool(re.fullmatch(_ZERO, cell))


# For each kind of value, in the order in which they are tried, a test that is true of its cells.
_CELL_TESTS: dict[Kind, Callable[[str], bool | re.Match[str] | None]] = {
    Kind.NUMBER: is_number,
    Kind.PERCENTAGE: _is_percentage_or_zero,
    Kind.CLOCK_TIME: match_clock,
    Kind.DATE: match_date,
}


def build_frame(sheet: Sheet, columns: list[Column]) -> pd.DataFrame:
    """Give each column its type, and put the account of the reading in the frame's ``attrs``."""
    labels = [column.label for column in columns]
    _check_text_columns(sheet.options.text_columns, labels)
    respell_dotted_times(columns)
    kinds = [_classify(column, sheet.notes) for column in columns]
    has_dates = Kind.DATE in kinds

    data = dict.fromkeys(labels)
    # Numbers wait, because one column may need the others to show its decimal mark.
    numbers: list[NumberColumn] = []
    for column, kind in zip(columns, kinds, strict=True):
        match kind:
            case Kind.NUMBER:
                numbers.append(NumberColumn(column, column.cells))
            case Kind.PERCENTAGE:
                column.unit = "%"
                numbers.append(NumberColumn(column, _without_percent_signs(column.cells)))
            case Kind.CLOCK_TIME:
                data[column.label] = read_clock_times(column, sheet.notes, has_dates=has_dates)
            case Kind.DATE:
                data[column.label] = read_dates(column, sheet.notes)
            case Kind.BOOLEAN:
                data[column.label] = np.array([cell.lower() == "true" for cell in column.cells])
            case Kind.TEXT:
                data[column.label] = _as_text(column.cells)
    arrays, decimal = convert_numbers(numbers, sheet)

    frame = pd.DataFrame({**data, **arrays})
    left_out = {**sheet.comments, **sheet.skipped}
    frame.attrs = frame_attrs(
        **sheet.attrs,
        decimal=decimal,
        units={column.label: column.unit for column in columns if column.unit},
        skipped=dict(sorted(left_out.items())),
        notes=sheet.notes,
    )
    return frame


def _check_text_columns(text_columns: tuple[Label, ...], labels: list[Label]) -> None:
    unknown = [label for label in text_columns if label not in labels]
    if unknown:
        listed = ", ".join(map(quote, labels[:MAX_LISTED]))
        raise ValueError(f"text_columns names {quote(unknown[0])}, but the columns are {listed}.")


def _without_percent_signs(cells: list[str]) -> list[str]:
    return [without_percent_sign(cell) if is_percentage(cell) else cell for cell in cells]


def _as_text(cells: list[str]) -> list[str | None]:
    return [unicodedata.normalize("NFC", cell) or None for cell in cells]


def _classify(column: Column, notes: list[str]) -> Kind:
    """Return the kind of a column, and empty those of its cells that mark a missing value."""
    na_values = column.options.na_values
    if not (column.stays_text or na_values) and are_plain_numbers(column.cells):
        return Kind.NUMBER

    distinct = set(column.cells)
    missing = _missing_cells(distinct, na_values)
    present = distinct - missing
    kind = Kind.TEXT if column.stays_text else _kind_of_cells(column, present, missing)
    if kind is Kind.TEXT:
        if not column.stays_text and any(map(_NEARLY_NUMBER.match, present)):
            notes.append(f"Column {column.label!r} is text, though it has cells like numbers.")
        # Among words, "NA" or "none" may be meant as a word.
        missing &= {*na_values, "#N/A"}
    _empty_cells(column, missing - {""}, notes)
    return kind


def _missing_cells(cells: set[str], na_values: frozenset[str]) -> set[str]:
    missing = {cell for cell in cells if is_missing(cell, na_values)}
    # A marker that is a number stands for all its spellings: -999 for -999,00 too.
    numbers = [to_float(marker) for marker in na_values if "," not in marker]
    numeric_markers = {number for number in numbers if not math.isnan(number)}
    if numeric_markers:
        missing |= {cell for cell in cells if to_float(cell) in numeric_markers}
    return missing


def _empty_cells(column: Column, markers: set[str], notes: list[str]) -> None:
    """Replace the markers of missing values by empty cells, and note how many there were."""
    if markers:
        counts = Counter(cell for cell in column.cells if cell in markers)
        listed = ", ".join(f"{count} × {quote(cell)}" for cell, count in counts.items())
        notes.append(f"Missing values in column {column.label!r}: {listed}.")
        column.cells = ["" if cell in markers else cell for cell in column.cells]


def _kind_of_cells(column: Column, present: set[str], missing: set[str]) -> Kind:
    """Return the kind that all the distinct cells which are `present` have in common."""
    likeliest = Kind.TEXT
    values: set[str] = set()
    for kind, test in _CELL_TESTS.items():
        passed = set(filter(test, present))
        if passed == present:
            return kind
        if len(passed) > len(values):
            likeliest = kind
            values = passed

    strays = present - values
    if values and _is_mostly_values(column, values, strays):
        raise _stray_cell_error(column, likeliest, strays)
    # An array of truth values has no place for a missing one.
    if not missing and set(map(str.lower, present)) <= {"true", "false"}:
        return Kind.BOOLEAN
    return Kind.TEXT


def _is_mostly_values(column: Column, values: set[str], strays: set[str]) -> bool:
    """Whether the values outnumber the words, in distinct cells or in rows."""
    words = {cell for cell in strays if not _NEARLY_NUMBER.match(cell)}
    present = values | strays
    rows_with_word = sum(cell in words for cell in column.cells)
    rows_present = sum(cell in present for cell in column.cells)
    return len(values) > len(words) or 2 * rows_with_word <= rows_present


def _stray_cell_error(column: Column, kind: Kind, strays: set[str]) -> ValueError:
    indices = [i for i, cell in enumerate(column.cells) if cell in strays][:MAX_LISTED]
    cells = [column.cells[i][:_LONGEST_ADVISED_CELL] for i in indices]
    lines = [column.lines[i] for i in indices]
    return column.error(
        indices[0],
        f"is not a {kind.value}, unlike others in its column. Pass "
        f"{column.options.advise_na_values(cells)} for missing values, "
        f"{column.options.advise_skiprows(lines)} to leave such lines out, "
        f"or {column.text_advice} to keep the column as text.",
    )
