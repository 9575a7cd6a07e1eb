"""Stage 6 for columns of numbers: the choice of the decimal mark, and the conversion.

Most cells *prove* their decimal mark: 1,5 and 1.234,5 can only have a comma. But 1,234 is
*ambiguous*, for it is about one or over a thousand. Such a cell takes its mark from the rest of
its column, or else from the other columns. Without any proof, only a point is taken on trust.
"""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress

import numpy as np

from ..support.types import Array
from .cells import POINT_NUMBER, to_ascii
from .options import Label
from .records import Column, Sheet, StoredNumber, quote

_OTHER_MARK = {".": ",", ",": "."}
# By decimal mark, what makes a number fit for `float`: a point, E for Fortran's D, and no marks
# between thousands.
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}
# One mark, with up to three digits before it and exactly three after.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Two points in one number, which then separate thousands.
_TWO_POINTS = r"\.\d*+\."
# A whole number with no more digits than an int64 has.
_INTEGER = re.compile(r"[+-]?\d{1,19}")


def convert_numbers(columns: list[NumberColumn], sheet: Sheet) -> tuple[dict[Label, Array], str]:
    """Return the values by label, and the file's decimal mark: a comma if any column has one."""
    proof_counts = Counter(mark for numbers in columns for mark in numbers.proofs)
    arrays = {}
    marks = set()
    for numbers in columns:
        proven_elsewhere = {
            mark for mark, count in proof_counts.items() if count > 1 or mark not in numbers.proofs
        }
        mark = sheet.options.decimal or numbers.choose_mark(proven_elsewhere, sheet.sep)
        arrays[numbers.column.label] = numbers.convert(mark or ".")
        marks.add(mark)
    if marks >= {".", ","}:
        sheet.notes.append("Some columns have a decimal point and others a decimal comma.")
    decimal = "," if "," in marks else "."
    return arrays, decimal


class NumberColumn:
    """A column whose `cells` are numbers or empty, and what they show of the decimal mark."""

    def __init__(self, column: Column, cells: list[str]) -> None:
        self.column = column
        self.cells = cells if "".join(cells).isascii() else list(map(to_ascii, cells))
        #: For each mark, the index of the first cell that proves it to be the decimal mark.
        self.proofs: dict[str, int] = {}
        #: For each mark, the index of the first ambiguous cell that has it.
        self.ambiguities: dict[str, int] = {}
        #: Whether a cell has thousands marks beyond doubt.
        self.has_thousands = False
        self._gather_evidence()

    def _gather_evidence(self) -> None:
        text = " ".join(self.cells)
        can_only_prove_point = "," not in text and not re.search(_TWO_POINTS, text)
        for index, cell in enumerate(self.cells):
            has_point = "." in cell
            has_comma = "," in cell
            if not (has_point or has_comma) or isinstance(cell, StoredNumber):
                continue
            mark = "." if has_point else ","
            if (has_point and has_comma) or cell.count(mark) > 1:
                self.has_thousands = True
                decimal = "." if POINT_NUMBER.fullmatch(cell) else ","
                self.proofs.setdefault(decimal, index)
            elif mark not in self.proofs:
                evidence = self.ambiguities if _AMBIGUOUS_NUMBER.fullmatch(cell) else self.proofs
                evidence.setdefault(mark, index)
            if can_only_prove_point and self.proofs:
                break

    def choose_mark(self, proven_elsewhere: set[str], sep: str) -> str | None:
        """Return the decimal mark, or None if no cell has a mark."""
        if len(self.proofs) > 1:
            raise self._mixed_marks_error()
        if self.proofs:
            return self._proven_mark(proven_elsewhere)
        if self.ambiguities:
            return self._mark_from_context(proven_elsewhere, sep)
        return None

    def _proven_mark(self, proven_elsewhere: set[str]) -> str:
        (mark,) = self.proofs
        # One 3,5 among values like 1.234 may be a slip, not proof that those are thousands.
        doubtful = self.ambiguities.get(_OTHER_MARK[mark])
        if doubtful is None or self.has_thousands or proven_elsewhere == {mark}:
            return mark
        raise self._ambiguity_error(doubtful)

    def _mark_from_context(self, proven_elsewhere: set[str], sep: str) -> str:
        if proven_elsewhere == {"."}:
            return "."
        # A file with commas between its cells is unlikely to have them as decimal marks.
        if proven_elsewhere == {","} and sep != ",":
            return ","
        if "," in self.ambiguities:
            raise self._ambiguity_error(self.ambiguities[","])
        # Semicolons suggest a country where a point separates thousands.
        if proven_elsewhere or sep == ";":
            raise self._ambiguity_error(self.ambiguities["."])
        return "."

    def convert(self, mark: str) -> Array:
        """Return integers if every cell is one, and otherwise correctly rounded floats."""
        cells = self._spelt_for_python(mark)
        if all(map(_INTEGER.fullmatch, cells)):
            with suppress(OverflowError):
                return np.array([int(cell) for cell in cells], dtype=np.int64)
        values = np.array([float(cell or "nan") for cell in cells])
        for index in np.flatnonzero(np.isinf(values)).tolist():
            if "inf" not in cells[index].lower():
                raise self.column.error(index, "is too large for a float. List it in na_values=.")
        return values

    def _spelt_for_python(self, mark: str) -> list[str]:
        other_mark = _OTHER_MARK[mark]
        if other_mark in self.proofs:
            problem = f"is not a number with decimal={mark!r}. Check that option."
            raise self.column.error(self.proofs[other_mark], problem)
        table = _TO_PYTHON[mark]
        text = "".join(self.cells)
        if text.translate(table) == text:
            return self.cells
        return [
            cell if isinstance(cell, StoredNumber) else cell.translate(table) for cell in self.cells
        ]

    def _mixed_marks_error(self) -> ValueError:
        first, second = sorted(self.proofs.values())
        return self.column.error(
            second,
            f"has another decimal mark than {quote(self.cells[first])} in line "
            f"{self.column.lines[first]}. Mend one, or pass decimal= and list the others "
            "in na_values=.",
        )

    def _ambiguity_error(self, index: int) -> ValueError:
        cell = self.cells[index]
        mark = "." if "." in cell else ","
        return self.column.error(
            index,
            f"is {cell.replace(mark, '.')} with decimal={mark!r}, but {cell.replace(mark, '')} "
            f"with decimal={_OTHER_MARK[mark]!r}. Pass the one that is meant.",
        )
