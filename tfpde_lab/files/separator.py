"""Stage 2 for a text file: which character stands between its cells.

Titles and settings are at the top of a file, so its last lines serve as a sample of the data. The
candidates are the marks that occur in that sample, and the best is the one that turns the most
text into values. A header that it cuts into as many names confirms it. Without one, two doubts
remain: a comma may be a decimal mark, and tabs may only line up columns that spaces separate too.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial

from .cells import has_value, is_comment, is_number, is_value
from .options import WHITESPACE, Options
from .records import quote
from .splitting import split_line

#: The lines at the top of a file among which a header is expected.
HEADER_LINES = 200
#: A line without a digit is no row of data.
ANY_DIGIT = r"\d"
# The lines at the bottom that are looked at.
_BOTTOM_LINES = 100
# The characters of each line that are looked at, so that a wide table takes no longer.
_LINE_LENGTH = 2000
# In the order of preference. Whitespace is what remains if none of them serves.
_MARKS = "\t;|,"
# A line such as 19,5 has no semicolon, so this separator leaves it in one piece.
_SINGLE_COLUMN = ";"


def find_separator(lines: list[str], skipped_lines: set[int], options: Options) -> str:
    """Return the separator that turns most of the data into values."""

    def first_with_content(numbers: Iterable[int], count: int) -> dict[int, str]:
        """Return the text of the first `count` lines that may be rows, by their numbers."""
        found = {}
        for number in numbers:
            text = lines[number - 1]
            if number not in skipped_lines and _has_content(text, options):
                found[number] = text
            if len(found) == count:
                break
        return found

    numbers = range(1, len(lines) + 1)
    top = first_with_content(numbers, HEADER_LINES)
    bottom = first_with_content(reversed(numbers), _BOTTOM_LINES)
    first_lines = _shortened(top)
    last_lines = _shortened(bottom)

    sample = _sample_of_data(last_lines)
    candidates = _marks_in(sample)
    if not candidates and not is_number(sample[0].strip()):
        # Status lines may outnumber the rows of a short table above them.
        sample = last_lines
        candidates = [mark for mark in _MARKS if _score(sample, mark) > _score(sample, WHITESPACE)]
    sep = max(candidates, key=partial(_score, sample), default=WHITESPACE)

    if candidates and _has_header(first_lines, sample, sep):
        return sep
    if sep in (",", WHITESPACE) and all(is_number(text.strip()) for text in sample):
        return _one_column_or_two(sep, {**top, **bottom}, options)
    if sep in (",", "\t") and _whitespace_serves_better(first_lines, sample, sep):
        return WHITESPACE
    return sep


def _has_content(text: str, options: Options) -> bool:
    text = text.lstrip()
    return bool(text.strip(" \t,;")) and not is_comment(text, options.comment)


def _shortened(lines: dict[int, str]) -> list[str]:
    return [text[:_LINE_LENGTH] for text in lines.values()]


def _sample_of_data(last_lines: list[str]) -> list[str]:
    """Return the lower half of the last lines, which come bottom first, without their comments."""
    half = (len(last_lines) + 1) // 2
    sample = [text.partition(" # ")[0] for text in last_lines[:half]]
    with_digits = [text for text in sample if re.search(ANY_DIGIT, text)]
    return with_digits or sample


def _marks_in(sample: list[str]) -> list[str]:
    """Return the marks that at least half of the lines have, or else those of the last two."""
    frequent = [mark for mark in _MARKS if 2 * sum(mark in text for text in sample) >= len(sample)]
    if frequent:
        return frequent
    # A short table under a long list of settings shows its separator only in the last lines.
    return [mark for mark in _MARKS if all(_ends_in_value(text, mark) for text in sample[:2])]


def _ends_in_value(text: str, sep: str) -> bool:
    *_, last_cell = text.rpartition(sep)
    return sep in text and is_value(last_cell.strip())


def _cells(lines: list[str], sep: str) -> list[str]:
    return [cell for text in lines for cell in split_line(text, sep)]


def _score(sample: list[str], sep: str) -> int:
    """Count the characters that `sep` explains: those of each value, and one separator with it."""
    return sum(len(cell) + 1 for cell in _cells(sample, sep) if is_value(cell))


def _has_header(first_lines: list[str], sample: list[str], sep: str) -> bool:
    """Whether `sep` cuts one of the first lines into a name for each of several columns."""
    width = max((len(split_line(text, sep)) for text in sample), default=0)
    rows = (split_line(text, sep) for text in first_lines)
    return width > 1 and any(len(cells) == width and not has_value(cells) for cells in rows)


def _whitespace_serves_better(first_lines: list[str], sample: list[str], sep: str) -> bool:
    """Whether the tabs only line up the columns, or the commas are all inside numbers."""
    explains_more = _score(sample, WHITESPACE) > _score(sample, sep)
    words = _cells(sample, WHITESPACE)
    if sep == ",":
        with_comma = [word for word in words if "," in word]
        return explains_more and all(map(_is_whole_value, with_comma))
    tab_counts = {text.count("\t") for text in sample}
    is_lined_up = len(tab_counts) > 1 and _has_header(first_lines, sample, WHITESPACE)
    return (explains_more or is_lined_up) and all(map(_is_whole_value, words))


def _is_whole_value(word: str) -> bool:
    # In "0, 1.5" the comma is a separator, although "0," would pass for a number.
    return is_value(word) and not word.endswith(",")


def _one_column_or_two(sep: str, lines: dict[int, str], options: Options) -> str:
    """Settle lines such as ``19,5`` or ``1 250``, which are one number or two."""
    lines = {line: text.strip() for line, text in lines.items()}
    numeric = {line: text for line, text in lines.items() if is_number(text)}
    ambiguous = {line: text for line, text in numeric.items() if sep in text}
    if not ambiguous:
        return WHITESPACE

    # A number of its own would not start as the 05 of 19,05 does.
    leading_zero = rf"{sep}0\d"
    has_leading_zero = any(re.search(leading_zero, text) for text in ambiguous.values())
    if has_leading_zero or sep == options.decimal:
        return _SINGLE_COLUMN

    heading = lines.get(min(numeric) - 1)
    has_one_name = heading is not None and len(split_line(heading, sep)) == 1
    if ambiguous == numeric and not has_one_name:
        return sep
    line = min(ambiguous)
    raise ValueError(
        f"line {line}: {quote(ambiguous[line])} is one number or two. "
        f"Pass sep={sep!r} for separate columns, or sep={_SINGLE_COLUMN!r} for a single one."
    )
