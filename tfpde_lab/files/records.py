"""What the stages of reading hand to each other, and the limits and errors that they share."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from .options import WHITESPACE, Label, Options

# The limits keep a wrong or damaged file from filling the memory.
MAX_BYTES = 50_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 100_000
#: The most tables, columns or cells that one message lists.
MAX_LISTED = 20
# The most characters of a user's text that one message quotes.
_MAX_QUOTED = 60
_SAVE_AGAIN = "Save it again, or as CSV."


@dataclass(slots=True)
class Row:
    """The cells of one row, without the spaces around them."""

    #: The number of the line on which it starts, counted from 1 as in an editor.
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, empty ones included."""
        return len(self.cells)


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its decimal mark is never in doubt."""


class Sheet:
    """A text file or a worksheet as rows of cells, and the account of how it was read.

    A worksheet has no `lines`. Its `sep` is a tab, which joins its cells in comments and messages.
    """

    def __init__(self, options: Options, sep: str, lines: list[str]) -> None:
        self.options = options
        self.sep = sep
        self.lines = lines
        self.is_workbook = not lines
        self.is_space_separated = sep == WHITESPACE
        #: The rows, without comments and `skiprows`. Each has a cell that is not empty.
        self.rows: list[Row] = []
        #: The text of each comment, by line.
        self.comments: dict[int, str] = {}
        #: Any other text that is not part of the table, by line.
        self.skipped: dict[int, str] = {}
        #: Sentences on what was interpreted.
        self.notes: list[str] = []
        #: The entries of the frame's ``attrs`` that depend on the format.
        self.attrs: dict[str, str] = {}

    def text_of(self, row: Row) -> str:
        """Put a row together again."""
        return self.sep.join(row.cells).strip(self.sep)

    def quote_row(self, row: Row) -> str:
        """Quote a row for a message."""
        return quote(self.text_of(row))

    def skip(self, rows: Iterable[Row]) -> None:
        """Note rows that are not part of the table."""
        for row in rows:
            self.skipped[row.line] = self.text_of(row)

    def advise_skipfooter(self, line: int) -> str:
        """Spell the option that ends the file above this line."""
        footer = [row for row in self.rows if row.line >= line]
        return f"skipfooter={len(footer)}"


@dataclass
class Column:
    """A column of the table, whose cells are still text."""

    label: Label
    unit: str
    cells: list[str]
    #: The line of each cell.
    lines: list[int]
    options: Options

    @property
    def stays_text(self) -> bool:
        """Whether the caller asked to keep it as text."""
        return self.label in self.options.text_columns

    @property
    def text_advice(self) -> str:
        """The option that also keeps this column as text."""
        return f"text_columns={[*self.options.text_columns, self.label]}"

    def error(self, index: int, problem: str) -> ValueError:
        """Return the error about one cell, which is the subject of the sentence `problem`."""
        place = f"line {self.lines[index]}, column {quote(self.label)}"
        return ValueError(f"{place}: {quote(self.cells[index])} {problem}")


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def resized(cells: Sequence[str], width: int) -> list[str]:
    """Return exactly `width` cells, by cutting the last ones off or by adding empty ones."""
    padding = [""] * width
    return [*cells, *padding][:width]


def frame_attrs(**entries: object) -> dict[Hashable, object]:
    """Return ``attrs`` that are quick to deep-copy, which pandas does at each use of a column."""
    return {key: _quick_to_copy(value) for key, value in entries.items()}


def _quick_to_copy(value: object) -> object:
    match value:
        case dict():
            return _FlatDict(value)
        case list():
            return _FlatList(value)
    return value


# These hold only strings and numbers, so a shallow copy is a deep one.
# Pickled frames refer to both classes by name.
class _FlatDict(dict):
    def __deepcopy__(self, memo: object) -> _FlatDict:
        return _FlatDict(self)


class _FlatList(list):
    def __deepcopy__(self, memo: object) -> _FlatList:
        return _FlatList(self)


def check_bytes(size: int, what: str) -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MAX_BYTES / 1e6:g} MB. "
            "Save the part that you need as a file of its own."
        )


def check_shape(*, cells: int = 0, columns: int = 0) -> None:
    """Refuse more than `MAX_CELLS` or `MAX_COLUMNS`."""
    if cells > MAX_CELLS or columns > MAX_COLUMNS:
        raise ValueError(
            f"the table is larger than the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} "
            "columns. Save the part that you need as a file of its own."
        )


class DamagedFile(ValueError):
    """A file does not keep to its format."""


def damage_error(expected: str, cause: Exception | str, remedy: str = _SAVE_AGAIN) -> DamagedFile:
    """Return the error about a file that cannot be read as the `expected` kind of file."""
    return DamagedFile(f"the file is damaged, or is not {expected} ({cause}). {remedy}")


@contextmanager
def library_errors_as_damage(expected: str, remedy: str = _SAVE_AGAIN) -> Iterator[None]:
    """Turn whatever a library raises in the block into a `damage_error`.

    On a damaged file, zipfile, openpyxl, NumPy and SciPy raise errors of almost any type. The
    block must hold nothing but their calls, or a bug of ours would be blamed on the file.
    """
    try:
        yield
    except Exception as error:
        raise damage_error(expected, error, remedy) from error


def quote(value: object) -> str:
    """Quote a user's text or label, cut to a length that suits a message."""
    if isinstance(value, str) and len(value) > _MAX_QUOTED:
        value = value[: _MAX_QUOTED - 3] + "..."
    return repr(value)


def with_noun(count: int, noun: str) -> str:
    """Return ``"1 cell"`` or ``"2 cells"``."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
