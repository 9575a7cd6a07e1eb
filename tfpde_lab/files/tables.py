"""Stage 3: which rows make up a table, and which table is meant when a file has several.

Instruments put settings, lists of channels and status lines around their data, and many of those
hold numbers too. The tables are found in three steps:

1. Each unbroken stretch of rows that have values is a *run*.
2. Runs that only a remark or a bad row sets apart are joined into a *block*.
3. Blocks that are a preamble or a postscript to another are dropped. The rest are the tables.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from .cells import has_value, is_missing
from .pattern import RowPattern
from .records import MAX_LISTED, Row, Sheet, quote, with_noun
from .splitting import split_comment

# A header has at most names, units, and a logger's row on how each value was averaged.
_MOST_HEADER_ROWS = 3


@dataclass
class Table:
    """The rows of data ``sheet.rows[start:end]``. Runs and blocks are held in this form too."""

    start: int
    end: int
    pattern: RowPattern
    #: The words just above it, which serve to tell tables apart. `find_header` has the last word.
    names: list[str]
    #: The first row that may belong to its header and its titles.
    top: int = 0

    @property
    def first_row(self) -> Row:
        return self.pattern.sheet.rows[self.start]

    @property
    def last_row(self) -> Row:
        return self.pattern.sheet.rows[self.end - 1]

    @property
    def is_settings(self) -> bool:
        """Whether it has the form of an instrument's settings, such as ``Gain, 2``."""
        pattern = self.pattern
        few_values = pattern.value_count <= max(len(pattern.word_columns), 1)
        if self.names:
            has_pairs = pattern.is_labelled and pattern.value_count == 1
            return few_values and (pattern.occurs_once or has_pairs)
        return few_values or pattern.occurs_once or pattern.is_labelled

    @property
    def is_measurements(self) -> bool:
        """Whether it can be neither settings nor a list of channels or samples."""
        return not (self.is_settings or self.pattern.is_labelled)

    def is_accessory_to(self, other: Table) -> bool:
        """Whether this is only a preamble or a postscript to the other block."""
        own = self.pattern
        theirs = other.pattern
        is_outweighed = theirs.weight >= own.weight
        if self.start >= other.start:
            return self.is_settings and own.is_labelled and is_outweighed and not theirs.is_labelled
        if self.is_settings:
            is_different = own.shape != theirs.shape or own.word_columns != theirs.word_columns
            return is_different and (is_outweighed or other.is_measurements)
        # It is a list of channels or samples, unless it shares a name with a block like itself.
        is_unrelated = other.is_measurements or set(self.names).isdisjoint(other.names)
        return own.is_labelled and is_unrelated and is_outweighed

    def describe(self) -> str:
        """Return its names, or else its first row, and its lines."""
        heading = ", ".join(filter(None, self.names or self.first_row.cells))
        return f"{quote(heading)} in lines {self.first_row.line} to {self.last_row.line}"


def find_table(sheet: Sheet) -> Table:
    """Return the only table of a sheet, or the one that the options ask for."""
    options = sheet.options
    end = len(sheet.rows) - options.skipfooter
    if end <= 0:
        raise _no_data_error(sheet)
    rows = sheet.rows[:end]

    # A caller who says where the header is, and picks no table, has said where the table is.
    is_picked = options.table is not None
    tables = _find_tables(sheet, rows) if is_picked or options.header == "infer" else []
    if not tables:
        tables = [Table(0, end, RowPattern(sheet, rows), names=[])]

    index = options.table or 0
    count = len(tables)
    if index >= count or (count > 1 and not is_picked):
        raise _table_choice_error(sheet, tables)
    if count > 1:
        sheet.notes.append(f"This is table {index} of {count}, counted from 0.")
    return tables[index]


def _find_tables(sheet: Sheet, rows: list[Row]) -> list[Table]:
    blocks = _join_runs(sheet, _find_runs(sheet, rows))
    if not blocks:
        return []
    last_block = blocks[-1]
    for block in blocks:
        if block is not last_block and not block.is_settings:
            _drop_status_lines(block)
        block.pattern = RowPattern(sheet, rows[block.start : block.end])

    tables = _drop_accessories(sheet, blocks)
    for above, table in pairwise(tables):
        table.top = above.end
    # The last rows may have no values because they are all missing, or were cut short.
    last_block.end = len(rows)
    return tables


def _find_runs(sheet: Sheet, rows: list[Row]) -> Iterator[Table]:
    """Yield the stretches of rows that have values, each with the names above it."""
    in_run = [has_value(row.cells) for row in rows]
    for index, (row, below) in enumerate(pairwise(rows)):
        if row.width == 1 and below.width > 1 and in_run[index + 1]:
            in_run[index] = False  # A lone number above wider rows is their count.
    in_run.append(False)  # This ends the last run.

    top = 0
    start = 0
    for end, row in enumerate(rows, 1):
        if not in_run[end - 1]:
            start = end
        elif not in_run[end] or _is_break(sheet, row, rows[end]):
            pattern = RowPattern(sheet, rows[start:end])
            above = rows[max(top, start - _MOST_HEADER_ROWS) : start]
            headings = map(pattern.names_in, above)
            names = next(filter(pattern.is_named_by, headings), [])
            yield Table(start, end, pattern, names)
            top = end
            start = end


def _is_break(sheet: Sheet, upper: Row, lower: Row) -> bool:
    """Whether comments, or empty lines and a change of width, set two rows apart."""
    line_above = lower.line - 1
    return line_above > upper.line and (upper.width != lower.width or line_above in sheet.comments)


def _join_runs(sheet: Sheet, runs: Iterator[Table]) -> list[Table]:
    blocks: list[Table] = []
    for run in runs:
        if blocks and _continues(sheet, blocks[-1], run):
            blocks[-1].end = run.end
        else:
            blocks.append(run)
    return blocks


def _continues(sheet: Sheet, block: Table, run: Table) -> bool:
    """Whether only a remark or a bad row stands between a block and the next run."""
    if _has_own_header(block, run):
        return False
    old = block.pattern
    new = run.pattern
    tolerates_bad_rows = sheet.options.on_bad_lines != "error" and sheet.options.table is None
    if tolerates_bad_rows or run.is_settings or block.is_settings or old.is_labelled:
        return True
    has_other_columns = old.width != new.width and old.value_columns != new.value_columns
    if has_other_columns and not (old.word_columns or new.word_columns):
        return False
    return not _starts_again(sheet, block, run)


def _has_own_header(block: Table, run: Table) -> bool:
    """Whether the words above a run are names, and not a bad row such as ``ERR, ERR``."""
    if not run.names:
        return False
    distinct = {run.names[j] for j in run.pattern.value_columns if j < len(run.names)}
    return len(distinct) > 1 or run.names == block.names or run.pattern.shape != block.pattern.shape


def _starts_again(sheet: Sheet, block: Table, run: Table) -> bool:
    """Whether a run goes back to the block's first time, under a title or other commented names."""
    first_time = block.first_row.cells[0]
    if run.first_row.cells[0] != first_time or block.last_row.cells[0] == first_time:
        return False

    def commented_names(table: Table) -> list[str]:
        comment = sheet.comments.get(table.first_row.line - 1, "")
        return split_comment(comment, sheet.sep, run.pattern.width)

    old_names = commented_names(block)
    new_names = commented_names(run)
    if old_names and new_names and old_names != new_names and not has_value(new_names):
        return True
    between = sheet.rows[block.end : run.start]
    return not all(is_missing(cell) for row in between for cell in row.cells)


def _drop_status_lines(block: Table) -> None:
    """End a block above the status lines that stand between it and the next."""
    while block.last_row is not block.first_row:
        if not block.pattern.is_status_line(block.last_row, between_tables=True):
            return
        block.end -= 1


def _drop_accessories(sheet: Sheet, blocks: list[Table]) -> list[Table]:
    """Return the blocks that are accessory neither to the weightiest nor to the last measured."""
    weightiest = max(reversed(blocks), key=lambda block: block.pattern.weight)
    measured = [block for block in blocks if block.is_measurements]
    last_measured = measured[-1] if measured else weightiest
    tables = []
    for block in blocks:
        if not (block.is_accessory_to(weightiest) or block.is_accessory_to(last_measured)):
            tables.append(block)
        elif not block.is_settings:
            sheet.notes.append(f"Taken for a preamble, and not read: {block.describe()}.")
    return tables


def _no_data_error(sheet: Sheet) -> ValueError:
    message = "there is no data: every line is empty, skipped or a comment."
    if sheet.comments:
        message += " Pass comment='' if the rows only look like comments."
    return ValueError(message)


def _table_choice_error(sheet: Sheet, tables: list[Table]) -> ValueError:
    """List the tables, each with the option that reads it, and say how to join those alike."""
    listed = tables[:MAX_LISTED]
    offers = ", or ".join(f"table={i} for {table.describe()}" for i, table in enumerate(listed))
    message = f"the file holds {with_noun(len(tables), 'table')}. Pass {offers}."

    first, *others = tables
    are_alike = all(
        table.names == first.names and table.pattern.shape == first.pattern.shape
        for table in others
    )
    between = [row.line for table in others for row in sheet.rows[table.top : table.start]]
    # A count of the first table's rows would be wrong for the joined one.
    has_row_count = first.start > 0 and sheet.rows[first.start - 1].cells[0].isdigit()
    if are_alike and between and len(tables) <= MAX_LISTED and not has_row_count:
        message += f" To join them, pass {sheet.options.advise_skiprows(between)}."
    return ValueError(message)
