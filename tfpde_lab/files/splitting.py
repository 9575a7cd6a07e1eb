"""How one line of text is cut into cells, and how a header or a comment is cut into names."""

from __future__ import annotations

import csv
import re
from itertools import islice

from .options import WHITESPACE
from .records import MAX_COLUMNS

_WORD = re.compile(
    r"""(?x)
        "([^"]*)"(?![^ \t])     # a quotation that ends before a space, a tab or the line's end
      | ([^ \t]+)               # or else anything up to the next of those
    """
)
# Fortran's minus sign may fill the gap between two columns, as in 1.000E+00-2.000E-01.
_TOUCHING_NUMBER = re.compile(
    r"""(?x)
    (
        \.
        (?: \d++ [EeDd][+-]\d++             # decimals and an exponent,
          | \d{3,}+ (?:[+-]\d{3})?          # or too many decimals for a range such as 1.5-2.5,
        )
    )
    (?= -\d*+\.\d{3} )                      # straight before a negative number
    """
)
# Fortran leaves out the E of an exponent with three digits, as in 0.1234-100.
_BEFORE_BARE_EXPONENT = re.compile(r"(\.\d{3,}+)(?=[+-][1-3]\d\d(?!\S))")

_NAME_WITH_UNIT = r"""(?x)
    \S+
    (?:
        (?<=/) \s+ \S+                      # the word after a slash, as in time / min
      | \s+
        (?: \( [^()]* \) \S*                # a unit in parentheses, which may hold spaces
          | \[ [^][]* \] \S*                # one in square brackets
          | [(\[/] \S*                      # a slash, or a bracket that is not closed
        )
    )*
"""
# Names that hold single spaces are set apart by wider gaps.
_WIDE_GAP = r"\s{2,}"
# The marker of a comment, and a label that may introduce the names in it.
_COMMENT_PREFIX = r"^[#%!/]+\s*(?:(?i:columns|fields):)?"


def split_line(line: str, sep: str) -> list[str]:
    """Return the cells of one line, but give up just past the limit on columns."""
    if sep == WHITESPACE:
        return _split_at_whitespace(line)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=sep, skipinitialspace=True))
    else:
        cells = line.split(sep, MAX_COLUMNS)
    return list(map(str.strip, cells))


def _split_at_whitespace(line: str) -> list[str]:
    if line.isascii() and '"' not in line:
        line = _TOUCHING_NUMBER.sub(r"\1 ", line)
        line = _BEFORE_BARE_EXPONENT.sub(r"\1E", line)
        return line.split(None, MAX_COLUMNS)
    # str.split would cut inside quotations, and at the no-break spaces between thousands.
    words = islice(_WORD.finditer(line), MAX_COLUMNS + 1)
    return [(word[1] or word[2] or "").strip() for word in words]


def split_names(line: str, sep: str, width: int, *, may_be_title: bool = False) -> list[str]:
    """Cut a header into `width` names, though it may be separated unlike the data.

    Return an empty list if no way of cutting gives so many. A line that `may_be_title` is not
    cut at single spaces, unless it has units.
    """
    line = line.replace("\n", " ")
    attempts = [split_line(line, mark) for mark in (sep, "\t", ";", ",") if mark != WHITESPACE]
    words = _split_at_whitespace(line)
    if line.count('"') > 1:
        attempts.append(words)

    line = line.strip().removeprefix('"')
    attempts.append(re.split(_WIDE_GAP, line))
    names = [" ".join(name.split()) for name in re.findall(_NAME_WITH_UNIT, line)]
    has_units = len(names) < len(words)
    if has_units or not may_be_title:
        attempts += [names, words]
    return next((attempt for attempt in attempts if len(attempt) == width), [])


def split_comment(comment: str, sep: str, width: int) -> list[str]:
    """Cut a comment into `width` names, or return an empty list."""
    names = split_line(comment, sep)
    # The marker may itself be the first name, as in "#,mass".
    if sep != WHITESPACE and len(names) == width and len(names[0]) == 1:
        return names
    text = re.sub(_COMMENT_PREFIX, "", comment)
    return split_names(text, sep, width) if text else []
