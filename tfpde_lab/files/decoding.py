"""Stage 2 for a text file: from its bytes to its lines.

A byte-order mark gives the encoding. Without one, zeros in every other byte mean UTF-16, and
bytes that are valid UTF-8 are taken as that. What remains is in a legacy code page, which the
bytes do not name. One is accepted only if it turns all of them into characters that are to be
expected in a table of measurements.
"""

from __future__ import annotations

import codecs
import re

from .records import check_shape, quote

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins like UTF-16's, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# The bytes at the top that are searched for the signs of UTF-16 and of a binary file.
_HEAD_SIZE = 4096

_UNIT_SIGNS = r"""(?x)
    °(?=[CFK]\b)                              # in a unit of temperature
  | \bµ(?=(?:mol|[mgslLMSVAW])(?![a-z]))      # as the prefix of a unit
"""
# What the Latin code pages of Windows agree on.
_WINDOWS_CHARACTERS = r"""(?x)
    [°µ±²³·‰×©®\xa0](?![^\0-\x7f°µ\xa0])      # a sign, unless a word of another script goes on
  | [–—’“”](?![^\0-\x7f])                     # punctuation, likewise
  | (?<=[A-Za-z])[äöüßÄÖÜéÉ]{1,2}             # letters within or at the end of a Latin word
  | [äöüÄÖÜéÉ](?=[A-Za-z])                    # a letter at its start
"""
# The code pages that are tried, each with what it may add to ASCII.
_EXPECTED_CHARACTERS = {
    "cp1252": _WINDOWS_CHARACTERS,
    "cp850": _UNIT_SIGNS,
    "mac-roman": _UNIT_SIGNS,
}
# If none fits, the error shows a few bytes in the Western, Central European and Cyrillic ones.
_SUGGESTED_CODE_PAGES = ("cp1252", "cp1250", "cp1251")
_SHOWN_BYTES = 20

# The control characters that text does not hold: all but tabs, line and page ends, and escape.
_CONTROL_CHARACTER = r"[\0-\x08\x0e-\x1a\x1c-\x1f]"
# A file that has one within so many lines never was text.
_BINARY_WITHIN_LINES = 3
# DOS ends a file with it.
_CTRL_Z = "\x1a"


def decode_lines(data: bytes, encoding: str | None) -> tuple[list[str], str]:
    """Return the lines of a text file, and the name of its encoding."""
    encoding = encoding or _detect_encoding(data)
    text = _unify_line_ends(_decode(data, encoding))
    # Files that were joined keep their inner byte-order marks.
    text = text.replace("\ufeff", "").rstrip(f"{_CTRL_Z}\n")
    _refuse_control_characters(text)
    check_shape(cells=text.count("\n"))
    return text.split("\n"), encoding


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding

    # In UTF-16, one of the two bytes of each ASCII character is zero.
    head = data[:_HEAD_SIZE]
    excess_of_even_zeros = head[::2].count(0) - head[1::2].count(0)
    if abs(excess_of_even_zeros) > len(head) / 4:
        return "utf-16-be" if excess_of_even_zeros > 0 else "utf-16-le"

    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        if re.search(_CONTROL_CHARACTER, head.decode("latin-1").rstrip(_CTRL_Z)):
            return "latin-1"  # Any bytes decode so, and the file is then refused as binary.
        return _detect_code_page(data, error.start)
    return "utf-8"


def _detect_code_page(data: bytes, first_non_utf8: int) -> str:
    for code_page, expected in _EXPECTED_CHARACTERS.items():
        unexplained = re.sub(expected, "", data.decode(code_page, "replace"))
        if unexplained.isascii():
            return code_page
    raise _unknown_code_page_error(data, first_non_utf8)


def _unknown_code_page_error(data: bytes, position: int) -> ValueError:
    # Show the first bytes on which the code pages disagree, not a harmless ° before them.
    rest = data[position:].decode("cp1252", "replace")
    masked = re.sub(_WINDOWS_CHARACTERS, lambda match: "?" * len(match[0]), rest)
    position += next((i for i, character in enumerate(masked) if not character.isascii()), 0)

    line = _line_after(data[:position].decode("latin-1"))
    shown = data[position : position + _SHOWN_BYTES].splitlines()[0]
    readings = ", ".join(
        f"{quote(shown.decode(code_page, 'replace'))} with encoding={code_page!r}"
        for code_page in _SUGGESTED_CODE_PAGES
    )
    return ValueError(
        f"line {line} is not UTF-8, and its code page cannot be told. It reads {readings}. "
        "Pass the file's encoding, or save it as UTF-8."
    )


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = _line_after(error.object[: error.start].decode(encoding, "replace"))
        raise ValueError(
            f"line {line} is not valid {encoding}: the file is damaged or has another "
            "encoding. Pass the right one as encoding=."
        ) from None


def _refuse_control_characters(text: str) -> None:
    control = re.search(_CONTROL_CHARACTER, text)
    if control:
        line = _line_after(text[: control.start()])
        if line > _BINARY_WITHIN_LINES:
            cause = "the file is binary or damaged"
        else:
            cause = "the file is in a binary format that is not read"
        raise ValueError(
            f"line {line} holds the control character {control[0]!r}: {cause}. "
            "Export it as CSV or, if it is text, pass encoding=."
        )


def _unify_line_ends(text: str) -> str:
    # CR CR LF is what a CSV writer leaves in a file opened in text mode on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _line_after(text: str) -> int:
    """Return the number of the line on which a file goes on after this beginning."""
    return _unify_line_ends(text).count("\n") + 1
