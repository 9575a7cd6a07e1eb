"""How numbers, clock times, dates, missing values and units are spelt in a single cell."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

_SPREADSHEET_ERRORS = (
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
    # Excel saves them in its own language: German, French, Spanish, Italian and Dutch.
    *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOMBRE!", "#NOM?", "#N/D", "#¡DIV/0!"),
    *("#¡VALOR!", "#¡REF!", "#¡NUM!", "#VALORE!", "#RIF!", "#N/B", "#WAARDE!", "#DEEL/0!"),
)
# The markers of a missing value, in lower case. A cell of nothing but dashes is one too.
_MISSING_MARKERS = {
    *("", "nan", "-nan", "+nan", "nat", "na", "n/a", "n.a.", "<na>", "#na", "null", "none"),
    *("nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"),  # C on Windows
    *map(str.lower, _SPREADSHEET_ERRORS),
}
_DASHES = "-–—−"

# Unicode's NFKC form would do more than is wanted here: it turns 10² into 102.
_FULL_WIDTH_TO_ASCII = dict(zip(range(0xFF01, 0xFF5F), range(0x21, 0x7F), strict=True))
_TYPOGRAPHIC_TO_ASCII = str.maketrans("−–‒‐‑\xa0\u2007\u2009\u202f’", "-----    '")
_TO_ASCII = {**_FULL_WIDTH_TO_ASCII, **_TYPOGRAPHIC_TO_ASCII}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    return re.compile(
        rf"""(?aix)
        [+-]?
        (?:
            (?: \d++ (?:[{decimal}]\d*)? | [{decimal}]\d++ )    # 12, 12.5 or .5
            (?: [ed][+-]?\d+ )?                                 # an exponent; Fortran writes D
          |
            [1-9]\d{{0,2}} ([{thousands} ']) \d{{3}}            # 1,234 or 1 234 or 1'234
            (?: \1\d{{3}} )*                                    # more groups, with the same mark
            (?: [{decimal}]\d* )?
          |
            inf(?:inity)?
        )
        """
    )


#: A number with a decimal point, whose thousands may be separated by commas.
POINT_NUMBER = _number_pattern(decimal=".", thousands=",")
# A number with a decimal comma, whose thousands may be separated by points.
_COMMA_NUMBER = _number_pattern(decimal=",", thousands=".")
# A character that programs do not write in a number.
_NOT_IN_PLAIN_NUMBER = r"[^0-9.eE+-]"

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
# A month's English name, in full or cut short.
_MONTH = "|".join(f"{name}|{name[:3]}" for name in MONTHS) + "|sept"
_TIME = r"""
    (?P<hours>\d{1,6})
    (?P<colon>[:.]) (?P<minutes>[0-5]\d)        # After a date, points may stand for colons.
    (?: (?P=colon) (?P<seconds>[0-5]\d) )?
    (?: [.,] (?P<fraction>\d+) )?
    (?: [ ]? (?P<meridiem>[ap]) \.?m\.? )?      # AM or p.m.
"""
_CLOCK_TIME = re.compile(
    rf"""(?aix)
    (?P<minus>-)?
    (?: (?P<days>\d{{1,4}}) [ ]days?,?[ ] )?    # as Python and pandas print a duration
    (?=\d+:)                                    # By itself, 9.15 is a number.
    {_TIME}
    """
)
_DATE = re.compile(
    rf"""(?aix)
    (?P<date>
        \d{{4}} [-/.] \d\d? [-/.] \d\d?                             # 2024-02-01
      | \d\d? [-/.] \d\d? [-/.] \d{{4}}                             # 1.2.2024
      | \d\d? / \d\d? / \d\d                                        # 1/2/24
      | \d\d [-.] \d\d [-.] \d\d                                    # 01.02.24
      | \d\d? \.? [- /]? (?:{_MONTH}) \.? [- /]? (?:\d\d)? \d\d     # 1-Feb-24
      | (?:{_MONTH}) \.? [ ] \d\d? ,? [ ] \d{{4}}                   # February 1, 2024
    )
    (?:
        (?: T | ,?[ ]+ )
        {_TIME}
        [ ]? (?P<zone> Z | UTC | [+-]\d\d (?: :?\d\d )? )?
    )?
    """
)

_UNIT_SYMBOL = r"""
    (?:
        [pnuµμmcdhkMG]? (?:m|s|g|l|L|mol|M|Pa|bar|V|A|W|J|N|Hz|S|Ω|[Oo]hm)    # with a prefix
      | K | h | d | °[CF]? | [℃%‰]
      | (?i:
            deg[ ]?[CF]? | sec(?:ond)?s? | min(?:ute)?s? | hours? | hrs? | days?
          | met(?:er|re)s? | ft | in | psi | years? | yrs?
          | (?:wt|vol|mol)\.?[ ]?% | %rh | ntu
          | ts | rn                                 # a logger's time stamp and record number
          | torr | pp[mb] | rpm | a\.?[ ]?u\.? | arb\.?(?:[ ]units?)? | counts | cps | px
          | [hmsdy]+ [-:/.] [-:/.hmsdy]+            # a format, such as hh:mm or dd/mm/yy
        )
    )
    (?: \^? -? [\d.²³⁻¹]{1,3} )?                    # a power
"""
_UNIT = re.compile(
    rf"""(?x)
        \[.*\] | \(.*\)                             # anything in brackets
      | \#                                          # the unit of a running number
      | (?:1/)? {_UNIT_SYMBOL}
        (?: [/·* ] {_UNIT_SYMBOL} ){{0,3}}          # a product or a quotient
        (?: [ ]vs\.?[ ].+ )?                        # a reference electrode, as in V vs. Ref.
    """
)
# A cell of this length is prose, even if it stands in brackets.
_TOO_LONG_FOR_UNIT = 40

_WORD_FOR_ROWS = "(?:n|count|points|rows|lines|samples|records|readings)"
_ROW_COUNT = re.compile(
    rf"""(?ix)
        [a-z. ]* \b{_WORD_FOR_ROWS} [ :=]+ \d+                          # N = 3, Total points: 3
      | \d+ [ ] (?:data[ ])? (?!n){_WORD_FOR_ROWS} (?:[ ][a-z .]*)?     # 3 rows written; not 3 N
    """
)


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a percentage, a clock time or a date."""
    cell = to_ascii(cell)
    return bool(
        POINT_NUMBER.fullmatch(cell)
        or _COMMA_NUMBER.fullmatch(cell)
        or _CLOCK_TIME.fullmatch(cell)
        or _DATE.fullmatch(cell)
        or is_percentage(cell)
    )


def has_value(cells: Iterable[str]) -> bool:
    """Whether any of the cells is a value."""
    return any(map(is_value, cells))


def is_missing(cell: str, na_values: frozenset[str] = frozenset()) -> bool:
    """Whether the cell is empty, or marks a missing value."""
    return cell in na_values or cell.lower() in _MISSING_MARKERS or not cell.strip(_DASHES)


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    cell = to_ascii(cell)
    return bool(POINT_NUMBER.fullmatch(cell) or _COMMA_NUMBER.fullmatch(cell))


def is_percentage(cell: str) -> bool:
    """Whether the cell is a number with a percent sign."""
    return cell.endswith(("%", "％")) and is_number(without_percent_sign(cell))


def without_percent_sign(cell: str) -> str:
    """Return the number of a percentage."""
    return cell[:-1].rstrip()


def match_clock(cell: str) -> re.Match[str] | None:
    """Match a time of day or a duration, such as ``9:15 PM`` or ``1 days 02:00:00.5``."""
    return _CLOCK_TIME.fullmatch(to_ascii(cell))


def match_date(cell: str) -> re.Match[str] | None:
    """Match a date, which a time of day and a zone may follow."""
    return _DATE.fullmatch(to_ascii(cell))


def are_plain_numbers(cells: Sequence[str]) -> bool:
    """Whether every cell is a number as programs write them. This is quicker than `is_number`."""
    if re.search(_NOT_IN_PLAIN_NUMBER, "".join(cells)):
        return False
    try:
        for cell in cells:
            float(cell)
    except ValueError:
        return False
    return True


def are_units(cells: Sequence[str]) -> bool:
    """Whether most of the cells that are not missing are units of measurement."""
    filled = [cell for cell in cells if not is_missing(cell)]
    units = [cell for cell in filled if len(cell) < _TOO_LONG_FOR_UNIT and _UNIT.fullmatch(cell)]
    majority = 2 * len(units) - len(filled)
    if majority == 0:
        # A single letter is as likely a name, as in "t, h", so it does not break a tie.
        return any(len(unit) > 1 for unit in units)
    return majority > 0


def is_row_count(cells: Sequence[str]) -> bool:
    """Whether a row says how many rows there are, as ``N = 3`` and ``3 readings`` do."""
    return bool(_ROW_COUNT.fullmatch(" ".join(cells).strip()))


def is_setting(cells: Sequence[str]) -> bool:
    """Whether a row has the form ``name: value`` or ``name = value``."""
    return any(cell.endswith((":", "=")) for cell in cells)


def is_comment(text: str, markers: tuple[str, ...]) -> bool:
    """Whether a line, or the rest of one, is a comment. ``#N/A`` and its like start none."""
    return text.startswith(markers) and not text.upper().startswith(_SPREADSHEET_ERRORS)


def to_ascii(cell: str) -> str:
    """Replace typographic signs, spaces and full-width digits by their plain forms."""
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def to_float(cell: str) -> float:
    """Return a number that has either decimal mark and no thousands marks, or else NaN."""
    try:
        return float(to_ascii(cell).replace(",", "."))
    except ValueError:
        return math.nan
