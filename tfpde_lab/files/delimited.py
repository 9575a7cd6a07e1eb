"""Stage 2 for a text file: from its lines to rows of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from .cells import has_value, is_comment, is_value
from .options import Options
from .records import Row, Sheet, check_shape
from .separator import ANY_DIGIT, HEADER_LINES, find_separator
from .splitting import split_line

# A first line that tells Excel the separator, such as sep=;
_SEPARATOR_DECLARATION = r'(?i)"?sep=(.)"?\W*'


class _QuotedRow(NamedTuple):
    cells: list[str]
    #: How many lines it takes, since a quoted cell may hold line breaks.
    line_count: int


def split_lines(lines: list[str], encoding: str, options: Options) -> Sheet:
    """Return a text file as rows of cells, with comments and skipped lines set aside."""
    skipped_lines = {index + 1 for index in range(len(lines)) if index in options.skiprows}
    sep = options.sep
    declaration = re.fullmatch(_SEPARATOR_DECLARATION, lines[0])
    if declaration:
        sep = sep or declaration[1]
        skipped_lines.add(1)
    sep = sep or find_separator(lines, skipped_lines, options)

    sheet = Sheet(options, sep, lines)
    sheet.attrs = {"format": "text", "encoding": encoding, "sep": sep}
    cell_count = 0
    empty_count = 0
    for row in _split_rows(sheet, skipped_lines):
        width = row.width
        cell_count += width
        check_shape(cells=cell_count, columns=width)
        if any(row.cells):
            sheet.rows.append(row)
        elif sheet.rows:
            empty_count += 1
    if empty_count:
        sheet.notes.append(f"Empty lines left out: {empty_count}.")
    return sheet


def _split_rows(sheet: Sheet, skipped_lines: set[int]) -> Iterator[Row]:
    """Yield the rows, empty ones too, and note all other lines on the sheet."""
    next_row_starts = 1
    for line, text in enumerate(sheet.lines, 1):
        if line < next_row_starts:
            continue
        stripped = text.strip()
        if line in skipped_lines:
            sheet.skipped[line] = stripped
            continue
        if is_comment(stripped, sheet.options.comment):
            sheet.comments[line] = stripped
            continue

        if '"' in text and not sheet.is_space_separated:
            cells, line_count = _split_quoted_row(sheet, line)
            next_row_starts = line + line_count
        else:
            cells = split_line(text, sheet.sep)
        row = Row(line, cells)
        if "#" in text and "#" in sheet.options.comment:
            _cut_trailing_comment(sheet, row)
        yield row


def _split_quoted_row(sheet: Sheet, line: int) -> _QuotedRow:
    """Split the row that starts on this line, and whose quoted cells may run on below it."""
    taken: list[str] = []

    def feed_lines() -> Iterator[str]:
        for index in range(line - 1, len(sheet.lines)):
            text = sheet.lines[index]
            check_shape(columns=text.count(sheet.sep))
            taken.append(text)
            yield f"{text}\n"
        # By itself, the reader would close an open quotation at the end of the file.
        raise csv.Error

    try:
        cells = next(csv.reader(feed_lines(), delimiter=sheet.sep, skipinitialspace=True))
    except csv.Error:
        return _split_despite_stray_quote(sheet, line)
    line_count = len(taken)
    # A stray quotation mark would swallow whole rows, up to the next mark.
    if line_count > 1 and _are_separate_rows(taken, sheet.sep, len(cells)):
        return _split_despite_stray_quote(sheet, line)
    return _QuotedRow([cell.strip() for cell in cells], line_count)


def _are_separate_rows(lines: list[str], sep: str, width: int) -> bool:
    """Whether lines that a quotation joins into `width` cells look like rows of data each."""
    separator_count = max(width - 1, 1)
    if all(text.count(sep) >= separator_count and re.search(ANY_DIGIT, text) for text in lines):
        return True
    return all(map(is_value, split_line(lines[-1], sep)))


def _split_despite_stray_quote(sheet: Sheet, line: int) -> _QuotedRow:
    """Ignore a stray quotation mark in a title or a header, and refuse one in the data."""
    text = sheet.lines[line - 1].replace('"', "")
    cells = split_line(text, sheet.sep)
    if line > HEADER_LINES or has_value(cells):
        raise ValueError(
            f"line {line} opens a quotation that is not closed in its row, or is longer than "
            f"{csv.field_size_limit():,} characters. Mend it, or pass "
            f"{sheet.options.advise_skiprows([line])}."
        )
    return _QuotedRow(cells, line_count=1)


def _cut_trailing_comment(sheet: Sheet, row: Row) -> None:
    """Move a ``# comment`` that follows the last value of a row to what is skipped."""
    cells = row.cells
    if sheet.is_space_separated:
        for j, cell in enumerate(cells[1:], 1):
            # "#3" is the label of a sample.
            if is_comment(cell, ("#",)) and not cell[1:].isdigit() and is_value(cells[j - 1]):
                sheet.skipped[row.line] = " ".join(cells[j:])
                del cells[j:]
                return
    else:
        value, marker, comment = cells[-1].partition(" #")
        value = value.strip()
        if marker and is_value(value):
            sheet.skipped[row.line] = f"#{comment}"
            cells[-1] = value
