"""What a column's heading says: its words, and whether it names a time or a unit of time."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TypeAlias

#: A column's heading. In a file without headings, it is the column's place.
Heading: TypeAlias = Hashable

# A lifetime is measured, and a controller's "Temp PV" is no count of pore volumes.
TIME_WORDS = (
    r"time\w*|(?!life)\w*time|elapsed|duration|zeit|temps|tiempo|tempo|pore volumes?|^pv(?= ?$)"
)
# The case of a symbol matters: mS, S and H are other units, and D is a letter in a series.
TIME_UNIT_SPELLINGS = {
    "ms": r"ms|(?i:msec|milliseconds?)",
    "s": r"s|(?i:secs?|seconds?)",
    "min": r"(?i:mins?|minutes?|minuten)",
    "h": r"h|(?i:hrs?|hours?|stunden)",
    "day": r"(?-i:d)|(?i:days?|tage?)",
    "week": r"(?i:weeks?)",
}
ANY_TIME_UNIT = "|".join(TIME_UNIT_SPELLINGS.values())

# "ElapsedTime" and "xPos" are two words each, but "pH" and "mS" are one.
_BETWEEN_CAMEL_CASE_WORDS = r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z])"
# Where a unit stands. After the name of a time, any break will do, and so will capitals.
_BEFORE_UNIT_OF_TIME = r"(?i)(?<![^\W_])"
_BEFORE_UNIT = r"""(?x)
    (?: ^ (?=\w\w)                  # minutes; a lone h is a symbol
      | [(\[] [ ]? | , [ ]?         # age (h), and age, h
      | \b in [ ]                   # age in h
      | ^ t [\W_]+ | ^ T [ ]?/[ ]?  # t_s and T/s, but not T_s or the rate mg/s
      | [a-zA-Z]{3} (?<!per) _      # age_h, but not C_s or mg_per_h
      | (?<!per) [ ] (?=\w{3,}s)    # storage days, but not Pa s
    )
"""
# A unit ends the heading or its bracket, has a root's power, or is followed by what it counts from.
_AFTER_UNIT = r"\.*[ ]?(?:$|[)\]}½,]|\^(?!-)|[ _](?i:after|since|from|post))"


def mentions(heading: Heading, words: str) -> bool:
    """Whether a heading holds one of `words`, a pattern of whole words in lower case.

    The heading's words are parted by punctuation, by digits, and by capitals as in "ElapsedTime".
    """
    lower_case = re.sub(_BETWEEN_CAMEL_CASE_WORDS, " ", str(heading)).lower()
    spaced = re.sub(r"[^\w°]+|[\d_]+", " ", lower_case)
    return bool(re.search(rf"(?:^| )(?:{words})(?: |$)", spaced))


def names_time(heading: Heading) -> bool:
    """Whether a heading's name is that of a time. A lone t is one, but T is a temperature."""
    return mentions(heading, TIME_WORDS) or str(heading).strip() == "t"


def written_time_unit(heading: Heading, unit: str) -> str:
    """Return the unit of time that a column's `unit`, or else its heading, spells; or ""."""
    text = f"({unit})" if unit else str(heading).strip()
    before = _BEFORE_UNIT_OF_TIME if names_time(heading) else _BEFORE_UNIT
    for name, spellings in TIME_UNIT_SPELLINGS.items():
        if re.search(f"{before}(?:{spellings}){_AFTER_UNIT}", text):
            return name
    return ""


def is_root_of_time(heading: Heading) -> bool:
    """Whether a time column's heading speaks of a square root."""
    has_sign = re.search(r"√|\^\(?(0\.5|1/2)|½", str(heading)) is not None
    return has_sign or mentions(heading, "sqrt|root")
