"""Stage 5: from the rows of a table to a rectangle of labelled columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from .cells import is_value
from .header import Header
from .options import Label
from .pattern import RowPattern
from .records import Column, Row, Sheet, check_shape, filled_width, quote, resized, with_noun
from .splitting import split_line
from .tables import Table

# The label of a row that sums up those above it, in English or German.
_SUMMARY_LABEL = re.compile(
    r"""(?ix)
    (?:grand[ ])?
    (?: totals? | sum | summe | gesamt
      | mean | average | avg | mittelwert | median
      | min | max | minimum | maximum
      | sd | std | st(?:d\.?[ ]?)?dev
    )
    [.:]?
    """
)
# A name that still has quotation marks after the line was split, or an empty one.
_QUOTED_NAME = r"""(?x)
    (?: '.*'
      | .*"                 # It was quoted twice, and may have lost its opening mark.
      | [“„].*[”“]
      | ‘.*’
    )?
"""
_QUOTATION_MARKS = "'\"“„”‘’ "


def cut_columns(sheet: Sheet, table: Table, header: Header) -> list[Column]:
    """Cut the table out of the sheet, and note every other row as skipped."""
    pattern = table.pattern
    sheet.skip(sheet.rows[: header.start])
    sheet.skip(sheet.rows[table.end :])
    body = sheet.rows[header.end : table.end]
    _drop_status_lines_and_counts(sheet, body, pattern)

    width = _count_columns(header, body, pattern)
    check_shape(cells=len(body) * width, columns=width)
    body = _handle_bad_rows(sheet, body, width, pattern)
    if not body:
        raise ValueError("there are no rows of data below the header.")
    _check_comments(sheet, body, pattern)

    columns = _transpose(sheet, header, body, width)
    for column in columns:
        _check_summary(sheet, column)
    return columns


def _drop_status_lines_and_counts(sheet: Sheet, body: list[Row], pattern: RowPattern) -> None:
    """Remove the status lines after the data, and a count of their rows at either end."""
    while len(body) > 1 and pattern.is_status_line(body[-1]):
        sheet.skip([body.pop()])
    for end in (0, -1):
        if len(body) > 1 and _counts_other_rows(body, end, pattern):
            sheet.skip([body.pop(end)])


def _counts_other_rows(body: list[Row], index: int, pattern: RowPattern) -> bool:
    """Whether a row gives the number of the others: in words, or as a number that is right."""
    row = body[index]
    count = str(len(body) - 1)
    width = str(pattern.width)
    # The size of a matrix may stand above it.
    spellings = [[count], [count, width], [width, count]] if index == 0 else [[count]]
    cannot_be_data = row.width < pattern.width and pattern.sheet.options.on_bad_lines != "pad"
    return pattern.is_row_count(row) or (cannot_be_data and row.cells in spellings)


def _count_columns(header: Header, body: list[Row], pattern: RowPattern) -> int:
    """Count the columns up to the last name, and those beyond it that a typical row fills."""
    named = filled_width(header.names)
    # Rows that are wider than the header are bad rows, not a sign of more columns.
    header_is_too_short = 0 < len(header.names) < pattern.width
    if header_is_too_short or named >= pattern.width:
        return named
    filled = [filled_width(row.cells) for row in body if row.width == pattern.width]
    return max([named, *filled])


def _handle_bad_rows(sheet: Sheet, body: list[Row], width: int, pattern: RowPattern) -> list[Row]:
    """Return the rows to keep, and treat those of a wrong length as `on_bad_lines` says."""
    required = _required_width(body, width)
    bad_rows = [row for row in body if row.width < required or any(row.cells[width:])]
    if not bad_rows:
        return body
    match sheet.options.on_bad_lines:
        case "skip":
            sheet.skip(bad_rows)
            bad_lines = {row.line for row in bad_rows}
            return [row for row in body if row.line not in bad_lines]
        case "pad":
            sheet.notes.append(f"Short rows filled with missing values: {len(bad_rows)}.")
            bad_rows = [row for row in bad_rows if row.width > width]
    if bad_rows:
        raise _bad_row_error(sheet, bad_rows, body, width, pattern)
    return body


def _required_width(body: list[Row], width: int) -> int:
    """Count the columns up to the last with a value. Rows may leave out the remarks after it."""
    for j in reversed(range(width)):
        if any(row.width > j and is_value(row.cells[j]) for row in body):
            return j + 1
    return width


def _bad_row_error(
    sheet: Sheet, bad_rows: list[Row], body: list[Row], width: int, pattern: RowPattern
) -> ValueError:
    """Describe the first row of a wrong length, and offer what would mend them all."""
    row = bad_rows[0]
    most_are_bad = 2 * len(bad_rows) > len(body)
    if most_are_bad and row.width == pattern.width > width:
        advice = f"Check sep=, or pass skiprows={row.line - 1}, header=None to go without names."
    elif row is body[-1]:
        footer = sheet.advise_skipfooter(row.line)
        advice = f"If the file was cut short or this is a footer, pass {footer}."
    else:
        advice = "Check sep=, or pass on_bad_lines='skip' to leave such rows out."
    if all(bad.width < width and not pattern.tally(bad.cells).words for bad in bad_rows):
        advice += " If the cells at its end are missing, pass on_bad_lines='pad'."
    return ValueError(
        f"line {row.line} has {with_noun(row.width, 'cell')}, but the table has "
        f"{with_noun(width, 'column')}: {sheet.quote_row(row)}. {advice}"
    )


def _check_comments(sheet: Sheet, body: list[Row], pattern: RowPattern) -> None:
    """Refuse to take a row for a comment because its label starts like one, as ``#3`` does."""
    if not pattern.value_columns or 0 in pattern.value_columns:
        return
    line_above_data = body[0].line - 1
    for line, text in sheet.comments.items():
        cells = split_line(text, sheet.sep)
        if line >= line_above_data and len(cells) == pattern.width and pattern.fits(cells):
            raise ValueError(
                f"line {line}: {quote(text)} is a comment or a row of data. Pass comment='' to "
                f"read it, or {sheet.options.advise_skiprows([line])} to leave it out."
            )


def _transpose(sheet: Sheet, header: Header, body: list[Row], width: int) -> list[Column]:
    """Return the columns of the rows, without an empty margin on the left."""
    short_rows = [row for row in body if row.width < width]
    if len(short_rows) == len(body):
        widest = max(row.width for row in body)
        sheet.notes.append(f"There are {width} names, but no row has more than {widest} cells.")
    for row in short_rows:
        row.cells = resized(row.cells, width)
    cells = [[row.cells[j] for row in body] for j in range(width)]
    names = resized(header.names, width)
    units = resized(header.units, width)

    # In a text file without names, columns are known by their position, which must not shift.
    margin = 0
    if header.names or sheet.is_workbook:
        margin = next(j for j in range(width) if names[j] or any(cells[j]))
    labels: Sequence[Label] = range(width - margin)
    if header.names:
        labels = _distinct_labels(_clean_names(names[margin:]), sheet.notes)

    lines = [row.line for row in body]
    return [
        Column(label, units[j], cells[j], lines, sheet.options)
        for j, label in enumerate(labels, margin)
    ]


def _clean_names(names: list[str]) -> list[str]:
    """Remove quotation marks and line breaks, and name the unnamed as pandas does."""
    if all(re.fullmatch(_QUOTED_NAME, name) for name in names):
        names = [name.strip(_QUOTATION_MARKS) for name in names]
    return [
        unicodedata.normalize("NFC", name).replace("\n", " ") or f"Unnamed: {j}"
        for j, name in enumerate(names)
    ]


def _distinct_labels(names: list[str], notes: list[str]) -> list[str]:
    """Turn a repeated ``a`` into ``a.1``, as pandas does, or into the next label that is free."""
    labels = []
    taken = set(names)
    last_suffix: dict[str, int] = {}
    for name in names:
        label = name
        if name in last_suffix:
            while label in taken:
                last_suffix[name] += 1
                label = f"{name}.{last_suffix[name]}"
            taken.add(label)
            notes.append(f"The name {name!r} is repeated; one column is now {label!r}.")
        else:
            last_suffix[name] = 0
        labels.append(label)
    return labels


def _check_summary(sheet: Sheet, column: Column) -> None:
    """Refuse last rows of totals or means, which would pass for measurements."""
    if column.stays_text or not _SUMMARY_LABEL.fullmatch(column.cells[-1]):
        return
    is_summary = [bool(_SUMMARY_LABEL.fullmatch(cell)) for cell in column.cells]
    start = is_summary.index(True)
    # Where such words also stand further up, they are the labels of the data.
    if start > 0 and all(is_summary[start:]):
        raise column.error(
            start,
            f"seems to start a summary of the rows above. Pass {column.text_advice} to keep it, "
            f"or {sheet.advise_skipfooter(column.lines[start])} to leave it out.",
        )
