"""Short summaries of objects and numbers, for the terminal and the notebook."""

import math
import sys
import unicodedata
from collections.abc import Mapping
from html import escape

#: A title, and rows of a label and a text.
Summary = tuple[str, list[tuple[str, str]]]

_ASCII = {"−": "-", "≤": "<=", "≥": ">=", "≈": "~", "±": "+/-", "×": "x", "·": "*", "→": "->"}
# An uncertainty is shown to two digits; the half rounds the count to the nearest.
_DIGITS_OF_UNCERTAINTY = 2.5


class Summarised:
    """Gives a class its `repr` and an HTML table, both from its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max((len(label) for label, _ in rows), default=0)
        lines = [f"  {label:<{width}}  {text}" for label, text in rows]
        return printable("\n".join([title, *lines]))

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in rows
        )
        # The classes keep MathJax from typesetting a user's name that holds a dollar sign.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f'<thead><tr><th colspan="2" {left}>{escape(title)}</th></tr></thead>'
            f"<tbody>{body}</tbody></table>"
        )


def printable(text: str) -> str:
    """Return `text` with what the standard output cannot encode spelt out, as beta for β.

    On Windows, output that is redirected to a file has no Greek letters.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(
        character if character.encode(encoding, "ignore") else _spelt_out(character)
        for character in text
    )


def _spelt_out(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = _ASCII.get(character) or unicodedata.normalize("NFKD", character)
    return plain.encode("ascii", "ignore").decode() or "?"


def significant_digits(value: float, uncertainty: float, *, fewest: int, most: int) -> int:
    """Return how many significant digits of `value` reach the second digit of `uncertainty`.

    The result lies between `fewest` and `most`.
    """
    if uncertainty <= 0:
        return most
    if value == 0:
        return fewest
    digits = math.log10(abs(value)) - math.log10(uncertainty) + _DIGITS_OF_UNCERTAINTY
    return int(min(max(digits, fewest), most))


def assignments(values: Mapping[str, float]) -> str:
    """Return ``"a = 1, b = 2"``."""
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())
