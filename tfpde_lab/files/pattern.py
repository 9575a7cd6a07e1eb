"""The typical row of a table, against which other rows are judged: data, names or status lines."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from .cells import is_missing, is_percentage, is_row_count, is_setting, is_value
from .records import Row, Sheet
from .splitting import split_names

# The pattern comes from about so many cells, so that a large table takes no longer,
_SAMPLE_CELLS = 20_000
# but from no more rows than show it well,
_MOST_SAMPLE_ROWS = 200
# and from enough of them to outvote a footer.
_FEWEST_SAMPLE_ROWS = 5
# The end of a block of code in Markdown, from which a table may have been pasted.
_CODE_FENCE = ["```"]
# The names of a last column that all rows may leave empty.
_REMARK_NAMES = ("comment", "remark", "note")


class Shape(NamedTuple):
    """How many cells a row has, and which of them are values."""

    width: int
    value_columns: tuple[int, ...]


class Tally(NamedTuple):
    """How many values and how many words a row has, where the typical row has values."""

    values: int
    words: int


class RowPattern:
    """The typical row among some rows of a sheet: the last one that has the weightiest shape.

    A shape's weight is the number of its rows, times the square of the number of values in each.
    So a few rows of measurements outweigh a longer list of settings with one value each.
    """

    def __init__(self, sheet: Sheet, rows: list[Row]) -> None:
        sample = _last_rows(rows)
        shapes = [_shape_of(row) for row in sample]
        row_counts = Counter(shapes)

        def weight(shape: Shape) -> int:
            return row_counts[shape] * len(shape.value_columns) ** 2

        self.sheet = sheet
        self.shape = max(row_counts, key=weight)
        self.weight = weight(self.shape)
        self.occurs_once = row_counts[self.shape] == 1
        self.width = self.shape.width
        self.value_columns = self.shape.value_columns
        self.value_count = len(self.value_columns)

        typical = sample[shapes.index(self.shape)]
        self.word_columns = [j for j, cell in enumerate(typical.cells) if self.is_word(cell)]
        #: Whether a word comes before the first value, as a sample's or a setting's name does.
        self.is_labelled = False
        if self.word_columns and self.value_columns:
            self.is_labelled = self.word_columns[0] < self.value_columns[0]

    def is_word(self, cell: str) -> bool:
        """Whether a cell is neither a value nor missing."""
        return not (is_missing(cell, self.sheet.options.na_values) or is_value(cell))

    def tally(self, cells: list[str]) -> Tally:
        """Count the values and the words that a row has in the columns of values."""
        width = len(cells)
        # The slice spares a short row the walk through all columns of a wide table.
        counted = [cells[j] for j in self.value_columns[:width] if j < width]
        values = sum(map(is_value, counted))
        words = sum(map(self.is_word, counted))
        if words and values == sum(map(is_percentage, counted)):
            # Beside words, percentages are names too, as in "time, 10%, 20%".
            return Tally(values=0, words=words + values)
        return Tally(values, words)

    def fits(self, cells: list[str]) -> bool:
        """Whether a row is data beyond doubt."""
        values, words = self.tally(cells)
        mostly_values = 2 * values > self.value_count
        return mostly_values and not words and len(cells) > self.value_columns[-1]

    def is_named_by(self, names: list[str]) -> bool:
        """Whether words stand over most columns of values, and are more than a title."""
        mostly_words = 2 * self.tally(names).words > self.value_count
        return mostly_words and len(names) >= min(2, self.width)

    def is_row_count(self, row: Row) -> bool:
        """Whether a row such as ``Points 4`` is a count. In a table with words it may be data."""
        return not self.word_columns and is_row_count(row.cells)

    def is_status_line(self, row: Row, *, between_tables: bool = False) -> bool:
        """Tell ``End of data`` or ``Points: 4`` from a last row of data that has a bad cell.

        Between two tables, a status line may also be a count or any setting of the next one.
        """
        other_width = row.width != self.width
        is_rule = set("".join(row.cells)) == {"-"}
        if self.is_row_count(row) or (is_rule and other_width):
            return True

        first_column = first_filled(row.cells)
        if not self._may_start_status_line(row.cells[first_column]):
            is_bare_count = between_tables and other_width and row.width == 1
            return is_bare_count or row.cells == _CODE_FENCE

        values, words = self.tally(row.cells)
        if first_column in self.word_columns:
            # Rows of data start with a word too, so only a row without values can be told apart.
            is_sentence = self.sheet.is_space_separated and words > 1
            return not values and (other_width or between_tables or is_sentence)
        if other_width:
            return between_tables or values <= 1 or words > 1 or is_setting(row.cells)
        if between_tables:
            return not self.fits(row.cells)
        return words > 0 and (not values or is_setting(row.cells))

    def _may_start_status_line(self, cell: str) -> bool:
        # Under a single column or a table of text, a status line looks like one more row.
        if self.width == 1 or not self.value_columns:
            return False
        return self.is_word(cell) and not cell[0].isdigit()

    def names_in(self, row: Row) -> list[str]:
        """Return a row as the names of the columns, or an empty list if it is a title."""
        if self.sheet.is_space_separated:
            return self._names_between_spaces(row)
        filled = [cell for cell in row.cells if cell]
        has_extra_tabs = self.sheet.sep == "\t" and row.width > self.width
        if has_extra_tabs and len(filled) == self.value_count == self.width:
            return filled
        # pandas gives its index no name, so a single column has the header ",name".
        follows_index = row.width == 2 and not row.cells[0]
        if follows_index or len(filled) >= min(2, self.value_count):
            return row.cells
        if self.sheet.is_workbook:
            return []
        # The one cell may be a whole header, which is quoted or has another separator.
        return split_names(filled[0], self.sheet.sep, self.width, may_be_title=True)

    def _names_between_spaces(self, row: Row) -> list[str]:
        """Cut the row's line again, since names may hold spaces."""
        sheet = self.sheet
        text = sheet.lines[row.line - 1]
        text_below = "".join(sheet.lines[row.line : row.line + 1])
        # R quotes the names of columns and of rows, and gives the column of row names no heading.
        if row.width == self.width - 1 and text.startswith('"') and text_below.startswith('"'):
            return ["", *row.cells]
        if row.width == 1 and self.width > 1:
            text = row.cells[0]  # A header may be quoted whole.

        names = split_names(text, sheet.sep, self.width)
        if not names and row.cells[-1].lower().rstrip("s") in _REMARK_NAMES:
            return split_names(text, sheet.sep, self.width + 1)
        return names


def first_filled(cells: list[str]) -> int:
    """Return the index of the first cell that is not empty."""
    return next(j for j, cell in enumerate(cells) if cell)


def _last_rows(rows: list[Row]) -> list[Row]:
    """Return a sample of the last rows, bottom first. Titles are at the top, so these are data."""
    count = _SAMPLE_CELLS // rows[-1].width
    count = max(_FEWEST_SAMPLE_ROWS, min(count, _MOST_SAMPLE_ROWS))
    return list(reversed(rows[-count:]))


def _shape_of(row: Row) -> Shape:
    value_columns = tuple(j for j, cell in enumerate(row.cells) if is_value(cell))
    return Shape(row.width, value_columns)
