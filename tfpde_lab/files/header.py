"""Stage 4: what stands above the data, the names of the columns and their units.

Going up from the first row of data, a header is the nearest row of words with up to two rows above
it, or else a row of times over a matrix, or else a comment. Any other row up there is a title.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from .cells import are_units, has_value, is_row_count, is_setting, is_value, to_float
from .pattern import RowPattern, first_filled
from .records import MAX_LISTED, Row, Sheet
from .splitting import split_comment
from .tables import Table

# Numbers in columns of fixed width that have run together, as in 1.50-2.25.
_TOUCHING_NUMBERS = r"""(?x)
    (?= .*? \.\d++ -\d*+\.\d )      # Somewhere, a negative number follows decimals,
    [\d. -]+                        # and the row holds nothing but numbers.
"""
# A letter of any alphabet.
_LETTER = r"[^\W\d_]"
_RULE_CHARACTERS = "-–—"


@dataclass
class Header:
    """The names and the units, from ``sheet.rows[start:end]``. The data start at `end`.

    If the names come from a comment, or there are none, `start` and `end` are equal.
    """

    start: int
    end: int
    names: Sequence[str] = ()
    units: Sequence[str] = ()


def find_header(sheet: Sheet, table: Table) -> Header:
    """Find the names, the units and the first row of data."""
    match sheet.options.header:
        case None:
            return Header(table.start, table.start)
        case int(index):
            return _given_header(sheet, table, index)
    return _infer_header(sheet, table)


def _given_header(sheet: Sheet, table: Table, index: int) -> Header:
    """Take the names from the row that the caller chose, and any units from the row below."""
    if index >= table.end:
        raise ValueError(f"header={index}, but there are only {table.end} rows.")
    pattern = table.pattern
    row = sheet.rows[index]
    header = Header(index, index + 1, names=pattern.names_in(row) or row.cells)
    if pattern.value_columns and header.end < table.end:
        below = sheet.rows[header.end].cells
        if are_units(below) and not pattern.tally(below).values:
            header.units = below
            header.end += 1
    return header


def _infer_header(sheet: Sheet, table: Table) -> Header:
    rows = sheet.rows
    pattern = table.pattern
    if not pattern.value_columns:
        raise _no_numbers_error(sheet, table)
    first_data = next(i for i in range(table.start, table.end) if pattern.fits(rows[i].cells))
    rows_of_words = [i for i in range(table.top, first_data) if _is_words(rows[i], pattern)]

    header = None
    if rows_of_words:
        header = _header_of_words(sheet, table, rows_of_words[-1])
    if header is None:
        header = _header_of_axis_or_comments(sheet, table, first_data)
    _check_titles(sheet, rows[table.top : header.start], pattern)

    # Dashes under the names are a rule, or units that say "none".
    below = rows[header.end]
    if header.start < header.end and not "".join(below.cells).strip(_RULE_CHARACTERS):
        sheet.skip([below])
        header.end += 1
    return header


def _is_words(row: Row, pattern: RowPattern) -> bool:
    """Whether a row may hold names or units."""
    values, words = pattern.tally(row.cells)
    return words > 0 and (not values or are_units(row.cells)) and not is_row_count(row.cells)


def _header_of_words(sheet: Sheet, table: Table, last: int) -> Header | None:
    """Return the header that ends with the row `last`, or None if that row is a title."""

    def names_at(index: int) -> list[str]:
        return table.pattern.names_in(sheet.rows[index]) if index >= table.top else []

    row = sheet.rows[last]
    end = last + 1
    lower = names_at(last)
    upper = names_at(last - 1)
    uppermost = names_at(last - 2)
    if upper and (is_value(upper[0]) or is_setting(upper)):
        upper = []

    # Names over units. Between spaces, only a full row of units shows which column each is for.
    if upper and are_units(row.cells) and (lower or not sheet.is_space_separated):
        return Header(last - 1, end, names=upper, units=lower or row.cells)
    # Names, units, and a logger's row on how it averaged.
    if uppermost and are_units(upper):
        sheet.skip([row])
        return Header(last - 2, end, names=uppermost, units=upper)
    # Names over a status line.
    if not lower and _are_surely_names(sheet, table, upper):
        sheet.skip([row])
        return Header(last - 1, end, names=upper)
    if not any(lower) or is_value(row.cells[0]):
        return None
    return _header_without_known_units(sheet, table.pattern, last, upper, lower)


def _are_surely_names(sheet: Sheet, table: Table, names: list[str]) -> bool:
    """Whether words that are not just above the data cannot be a setting or a title."""
    has_unit = any(name.endswith((")", "]")) for name in names)
    too_many_for_setting = len(names) > 2 and not sheet.is_space_separated
    return names == table.names and (has_unit or too_many_for_setting)


def _header_without_known_units(
    sheet: Sheet, pattern: RowPattern, last: int, upper: list[str], lower: list[str]
) -> Header:
    """Return the header whose last row, `lower`, is not plainly the units of the row `upper`."""
    line = sheet.rows[last].line
    end = last + 1

    # Units under names in a comment.
    if are_units(lower):
        names = _header_of_comments(sheet, pattern, last).names
        if names:
            return Header(last, end, names, units=lower)

    # Names over units that are not known as such, but give themselves away by repeating.
    if _count_distinct(upper) == pattern.width and sheet.rows[last - 1].line == line - 1:
        if pattern.value_count == 1:
            raise _unclear_row_error(sheet, pattern, last, f"header={last - 1}")
        if _count_distinct(lower) < pattern.width:
            return Header(last - 1, end, names=upper, units=lower)

    # Names alone, or over units that start with "#" or "%" and so were taken for a comment.
    header = Header(last, end, names=lower)
    margin = first_filled(lower)
    units = split_comment(sheet.comments.get(line + 1, ""), sheet.sep, len(lower) - margin)
    if are_units(units):
        header.units = [""] * margin + units
    return header


def _count_distinct(names: list[str]) -> int:
    return len(set(names) - {""})


def _header_of_axis_or_comments(sheet: Sheet, table: Table, first_data: int) -> Header:
    """Return the header of a table that has none made of words alone."""
    pattern = table.pattern
    # Rows with many missing values do not fit the pattern, but are data all the same.
    while first_data > table.top:
        index = first_data - 1
        above = sheet.rows[index]
        if pattern.tally(above.cells).words:
            if above.width == pattern.width and _is_axis(above.cells):
                return Header(index, first_data, names=above.cells)
            if _may_be_data_with_bad_cell(sheet, above, pattern):
                raise _unclear_row_error(sheet, pattern, index)
            break
        first_data = index

    # An axis with an empty corner is just like a row of data whose first value is missing.
    cells = sheet.rows[first_data].cells
    if not cells[0] and 0 in pattern.value_columns and _is_axis(cells):
        raise _unclear_row_error(sheet, pattern, first_data)
    return _header_of_comments(sheet, pattern, first_data)


def _is_axis(cells: list[str]) -> bool:
    """Whether a row is a corner and then rising times or positions, as over a matrix."""
    corner, *axis = cells
    is_rising = all(a < b for a, b in pairwise(map(to_float, axis)))
    return len(axis) > 1 and is_rising and not is_value(corner)


def _may_be_data_with_bad_cell(sheet: Sheet, row: Row, pattern: RowPattern) -> bool:
    values, words = pattern.tally(row.cells)
    if not values or is_setting(row.cells):
        return False
    # Between spaces, a title such as "Test run 3" has the table's width by chance.
    may_be_title = sheet.is_space_separated and words > values
    return values > words or (row.width == pattern.width and not may_be_title)


def _header_of_comments(sheet: Sheet, pattern: RowPattern, index: int) -> Header:
    """Return the names and units in the last two comments above a row, if they fit the table."""
    row = sheet.rows[index]
    # Rules, and rows of data that were commented out, have no letters.
    comments = [
        text
        for line, text in sheet.comments.items()
        if line < row.line and re.search(_LETTER, text)
    ]
    *_, upper_comment, lower_comment = ["", "", *comments]
    upper = _names_in_comment(upper_comment, pattern)
    lower = _names_in_comment(lower_comment, pattern)
    if upper and are_units(lower):
        return Header(index, index, names=upper, units=lower)
    return Header(index, index, names=lower)


def _names_in_comment(comment: str, pattern: RowPattern) -> list[str]:
    names = split_comment(comment, pattern.sheet.sep, pattern.width)
    if is_setting(names) or (has_value(names) and not _is_axis(names)):
        return []
    return names


def _check_titles(sheet: Sheet, titles: list[Row], pattern: RowPattern) -> None:
    """Refuse to skip rows above the header that look like data."""
    lines = [row.line for row in titles if _looks_like_data(row, pattern)]
    if lines:
        raise ValueError(
            f"line {lines[0]} looks like data, but does not fit the table below it. Mend it, or "
            f"pass {sheet.options.advise_skiprows(lines[:MAX_LISTED])} to leave it out."
        )


def _looks_like_data(row: Row, pattern: RowPattern) -> bool:
    if re.fullmatch(_TOUCHING_NUMBERS, " ".join(row.cells)):
        return True
    filled_count = row.width - row.cells.count("")
    is_full_row = row.width == pattern.width and filled_count > 1
    return is_full_row and has_value(row.cells) and not any(map(pattern.is_word, row.cells))


def _no_numbers_error(sheet: Sheet, table: Table) -> ValueError:
    if table.end > 1:
        advice = "If there are data, check sep=, or pass header=0 to read a table of text."
    else:
        advice = "If there are data, check sep=."
    return ValueError(
        f"there are no rows of numbers; the last is line {table.last_row.line}, "
        f"{sheet.quote_row(table.last_row)}. {advice}"
    )


def _unclear_row_error(
    sheet: Sheet, pattern: RowPattern, index: int, options_for_data: str = ""
) -> ValueError:
    """Offer the options for each reading of a row. By default, as data it starts the table."""
    row = sheet.rows[index]
    options_for_data = options_for_data or f"skiprows={row.line - 1}, header=None"
    bad_cells = [
        cell
        for j, cell in enumerate(row.cells)
        if j not in pattern.word_columns and pattern.is_word(cell)
    ]
    return ValueError(
        f"line {row.line}: {sheet.quote_row(row)} is a header, a title or a row of data with a "
        f"bad cell. Pass header={index} for a header, skiprows={row.line} for a title, or "
        f"{options_for_data}, {sheet.options.advise_na_values(bad_cells)} for data."
    )
