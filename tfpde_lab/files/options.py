"""The options of `read_table`: their checks, and how an error message advises one."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypeVar

#: A column's name or, in a table without a header, its position.
Label: TypeAlias = str | int
Item = TypeVar("Item")

#: As a separator, this stands for any run of spaces and tabs.
WHITESPACE = " "
_COMMENT_MARKERS = ("#", "%", "!", "//")


@dataclass(frozen=True)
class Options:
    """The checked options that apply to text files and to workbooks; see `read_table`."""

    sep: str | None = None
    decimal: str | None = None
    comment: tuple[str, ...] = _COMMENT_MARKERS
    header: int | Literal["infer"] | None = "infer"
    #: Lines, counted from 0.
    skiprows: Collection[int] = range(0)
    skipfooter: int = 0
    on_bad_lines: str = "error"
    na_values: frozenset[str] = frozenset()
    text_columns: tuple[Label, ...] = ()
    dayfirst: bool | None = None
    clock: str | None = None
    table: int | None = None

    def skips(self, line: int) -> bool:
        """Whether `skiprows` leaves out this line, counted from 1."""
        return line - 1 in self.skiprows

    # Advice repeats what the caller gave, so that it can be pasted in place of the old option.

    def advise_skiprows(self, lines: Iterable[int]) -> str:
        """Spell the option that also leaves out these lines, counted from 1."""
        indices = [line - 1 for line in lines]
        return f"skiprows={sorted({*self.skiprows, *indices})}"

    def advise_na_values(self, cells: Iterable[str]) -> str:
        """Spell the option that also takes these cells for missing."""
        return f"na_values={sorted({*self.na_values, *cells})}"


def checked_separator(sep: str | None) -> str | None:
    """Return `sep` as a single character, or None if it is yet to be found."""
    if sep == r"\s+":
        return WHITESPACE
    is_character = isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'
    if sep is None or is_character:
        return sep
    raise ValueError(f"sep must be a single character such as ';' or '\\t', not {sep!r}.")


def checked_choice(name: str, value: Item, choices: tuple[Item, ...]) -> Item:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value


def checked_text(name: str, value: object) -> str | None:
    """Return `value` if it is a string or None."""
    if value is None or isinstance(value, str):
        return value
    raise ValueError(f"{name} must be a string, not {value!r}.")


def checked_count(name: str, value: object) -> int:
    """Return `value` as an int of at least 0."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise ValueError(f"{name} takes whole numbers from 0, not {value!r}.")
    return int(value)


def checked_skiprows(skiprows: int | Iterable[int]) -> Collection[int]:
    """Return the lines to skip, from a list of them or from their number at the top."""
    if isinstance(skiprows, Iterable):
        return {checked_count("skiprows", line) for line in skiprows}
    return range(checked_count("skiprows", skiprows))


def comment_markers(comment: str | None) -> tuple[str, ...]:
    """Return what may start a comment: the usual markers for None, and nothing for ``""``."""
    if comment is None:
        return _COMMENT_MARKERS
    return (comment,) if comment else ()


def as_tuple(value: object) -> tuple[Any, ...]:
    """Return an option that takes one value or several as a tuple."""
    if isinstance(value, dict):
        raise ValueError(f"expected one value or a list of values, not {value!r}.")
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    return tuple(value)
