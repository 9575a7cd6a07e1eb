"""Stage 2 for a workbook: from one of its worksheets to rows of cells.

Two libraries open workbooks. Each only gives a list of `_Worksheet`, and all else is shared.

- openpyxl opens xlsx. calamine could too, but with losses: it returns an empty cell for an error
  such as ``#DIV/0!`` and for a formula that has no saved result, and it rounds large integers.
- calamine opens what openpyxl cannot: xls, xlsb, ods, and an xlsx file that is Strict Open XML or
  has a flaw in its styles. A damaged file can make it abort the interpreter, so it runs in a
  process of its own: see `calamine_script`.
"""

from __future__ import annotations

import datetime
import io
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import openpyxl

from .cells import has_value, is_comment
from .options import Options
from .records import (
    DamagedFile,
    Row,
    Sheet,
    StoredNumber,
    check_shape,
    damage_error,
    filled_width,
    library_errors_as_damage,
    quote,
    resized,
)

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_CellValue: TypeAlias = "str | float | datetime.date | datetime.time | datetime.timedelta | None"

_XLSX = "an .xlsx workbook"
# In the XML of an xlsx file: the tag of a formula, <f>, which may have a namespace,
_FORMULA_TAG = rb"[<:]f[ >/]"
# and the request to calculate all formulas on opening.
_CALCULATION_REQUEST = rb'fullCalcOnLoad="(?:1|true)"'
# openpyxl's types of cell. One that is empty has the type of a number.
_FORMULA_TYPE = "f"
_NUMBER_TYPE = "n"

_CALAMINE_NOTE = (
    "openpyxl cannot open this workbook, so calamine read it. Error cells and formulas with no "
    "saved result are missing values."
)
_CALAMINE_SCRIPT = Path(__file__).with_name("calamine_script.py")
# In seconds. calamine needs a few for the largest file allowed.
_CALAMINE_TIMEOUT = 60
_SECONDS_IN_MINUTE = 60
_HOUR = datetime.timedelta(hours=1)


class _Worksheet(NamedTuple):
    name: str
    is_visible: bool
    #: Returns the values row by row, from the first row on, and may be called again.
    read_values: Callable[[], Iterable[Sequence[_CellValue]]]


class _FormulaResult(NamedTuple):
    line: int
    cell: ReadOnlyCell


def read_workbook(
    data: bytes, file_format: str, sheet_name: str | int | None, options: Options
) -> Sheet:
    """Return the chosen worksheet, or the only one with values in it, as rows of cells."""
    if file_format == "xlsx":
        try:
            return _read_with_openpyxl(data, sheet_name, options)
        except DamagedFile:
            # What looks like a result may be a 0 that a library wrote in place of one.
            if _xml_contains(data, _FORMULA_TAG) and _xml_contains(data, _CALCULATION_REQUEST):
                raise
    sheet = _read_sheet(_open_with_calamine(data, file_format), file_format, sheet_name, options)
    if file_format == "xlsx":
        sheet.notes.append(_CALAMINE_NOTE)
    return sheet


def _read_with_openpyxl(data: bytes, sheet_name: str | int | None, options: Options) -> Sheet:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it could not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        worksheets = _open_xlsx(data)
        if not worksheets:  # So it is with Strict Open XML.
            raise damage_error(_XLSX, "no worksheet was found")
        sheet = _read_sheet(worksheets, "xlsx", sheet_name, options)
        _check_formulas(data, sheet.attrs["sheet_name"], options)
    return sheet


def _read_sheet(
    worksheets: list[_Worksheet], file_format: str, sheet_name: str | int | None, options: Options
) -> Sheet:
    if sheet_name is None:
        chosen = _only_worksheet_with_data(worksheets)
    else:
        chosen = _named_worksheet(worksheets, sheet_name)
    sheet = _make_sheet(_read_rows(chosen), options)
    sheet.attrs = {"format": file_format, "sheet_name": chosen.name}
    others = [worksheet for worksheet in worksheets if worksheet is not chosen]
    if others:
        sheet.notes.append(f"Sheets not read: {_list_names(others)}.")
    return sheet


def _make_sheet(rows: Iterable[Row], options: Options) -> Sheet:
    """Set comments and skipped rows aside, and give the others one width."""
    sheet = Sheet(options, sep="\t", lines=[])
    for row in rows:
        if options.skips(row.line):
            sheet.skip([row])
        elif is_comment(row.cells[0], options.comment):
            sheet.comments[row.line] = sheet.text_of(row)
        else:
            sheet.rows.append(row)
    # A workbook cannot tell a short row from one that ends in missing values.
    width = max((filled_width(row.cells) for row in sheet.rows), default=0)
    check_shape(cells=width * len(sheet.rows), columns=width)
    for row in sheet.rows:
        row.cells = resized(row.cells, width)
    return sheet


def _only_worksheet_with_data(worksheets: list[_Worksheet]) -> _Worksheet:
    """Choose among the sheets that are not empty: visible ones first, then those with values."""
    candidates = [worksheet for worksheet in worksheets if any(_read_rows(worksheet))]
    if not candidates:
        raise ValueError("the workbook is empty, or has only formulas with no saved results.")
    candidates = [worksheet for worksheet in candidates if worksheet.is_visible] or candidates
    candidates = list(filter(_has_values, candidates)) or candidates
    if len(candidates) > 1:
        raise ValueError(
            "the workbook has several sheets. "
            f"Pass sheet_name= with one of {_list_names(candidates)}."
        )
    return candidates[0]


def _named_worksheet(worksheets: list[_Worksheet], sheet_name: str | int) -> _Worksheet:
    for index, worksheet in enumerate(worksheets):
        if sheet_name in (index, worksheet.name):
            return worksheet
    raise ValueError(
        f"the workbook has no sheet {quote(sheet_name)}. "
        f"Pass sheet_name= with one of {_list_names(worksheets)}."
    )


def _has_values(worksheet: _Worksheet) -> bool:
    return any(has_value(row.cells) for row in _read_rows(worksheet))


def _list_names(worksheets: list[_Worksheet]) -> str:
    return ", ".join(repr(worksheet.name) for worksheet in worksheets)


def _read_rows(worksheet: _Worksheet) -> Iterator[Row]:
    """Yield the rows that are not empty, with their cells as text."""
    cell_count = 0
    for line, values in enumerate(worksheet.read_values(), 1):
        width = len(values)
        # Empty rows count too, since a small file can declare any number of them.
        cell_count += max(width, 1)
        check_shape(cells=cell_count, columns=width)
        cells = list(map(_as_text, values))
        if any(cells):
            yield Row(line, cells)


def _as_text(value: _CellValue) -> str:
    """Spell a cell as a text file would, without losing a digit."""
    match value:
        case None:
            return ""
        case bool():  # Python counts it as an int.
            return str(value)
        case int() | float():
            return StoredNumber(value)
        case datetime.timedelta():
            return _duration_as_text(value)
    return str(value).strip()


def _duration_as_text(duration: datetime.timedelta) -> str:
    length = abs(duration)
    sign = "" if duration == length else "-"
    hours, rest = divmod(length, _HOUR)
    minutes, seconds = divmod(rest.seconds, _SECONDS_IN_MINUTE)
    return f"{sign}{hours}:{minutes:02}:{seconds:02}.{rest.microseconds:06}"


def _open_with_calamine(data: bytes, file_format: str) -> list[_Worksheet]:
    expected = "an old .xls workbook" if file_format == "xls" else f"an .{file_format} workbook"
    remedy = "Save it as .xlsx without a password, or as CSV."
    # -P keeps the script's folder, with this package's modules, off the path of its imports.
    command = [sys.executable, "-P", str(_CALAMINE_SCRIPT)]
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=_CALAMINE_TIMEOUT)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise damage_error(expected, error, remedy) from error
    if done.returncode:
        *_, last_line = done.stderr.decode(errors="replace").strip().split("\n")
        raise damage_error(expected, last_line, remedy)
    worksheets = pickle.loads(done.stdout)
    return [_Worksheet(name, is_visible, rows.copy) for name, is_visible, rows in worksheets]


def _open_xlsx(data: bytes) -> list[_Worksheet]:
    return [
        _Worksheet(
            name=worksheet.title,
            is_visible=worksheet.sheet_state == "visible",
            read_values=partial(_stream_rows, worksheet, values_only=True),
        )
        for worksheet in _load_xlsx(data, formulas=False).worksheets
    ]


def _load_xlsx(data: bytes, *, formulas: bool) -> openpyxl.Workbook:
    """Load a workbook whose cells give either their formulas or the saved results of those."""
    with library_errors_as_damage(_XLSX):
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)


def _stream_rows(worksheet: ReadOnlyWorksheet, *, values_only: bool) -> Iterator[tuple[Any, ...]]:
    """Yield each row as a tuple of values, or of openpyxl's cells."""
    # Some programs declare wrong dimensions, which would cut the table.
    worksheet.reset_dimensions()
    with library_errors_as_damage(_XLSX):
        yield from worksheet.iter_rows(values_only=values_only)


def _check_formulas(data: bytes, sheet_name: str, options: Options) -> None:
    """Refuse formulas in an xlsx file that no spreadsheet program has calculated."""
    if not _xml_contains(data, _FORMULA_TAG):
        return  # This spares most files two more readings.
    results = list(_formula_results(data, sheet_name, options))
    uncalculated = [
        result
        for result in results
        if result.cell.value is None and result.cell.data_type == _NUMBER_TYPE
    ]
    # Some libraries store 0 for every formula, and ask for a calculation on opening.
    are_all_zero = all(result.cell.value == 0 for result in results)
    if are_all_zero and _xml_contains(data, _CALCULATION_REQUEST):
        uncalculated = results
    if not uncalculated:
        return

    line, cell = uncalculated[0]
    advice = "Open the workbook in a spreadsheet program and save it."
    if uncalculated[-1].line == line:
        advice += f" Or pass {options.advise_skiprows([line])}."
    raise ValueError(
        f"line {line}: the formula in cell {cell.coordinate} has no saved result. {advice}"
    )


def _formula_results(data: bytes, sheet_name: str, options: Options) -> Iterator[_FormulaResult]:
    """Yield the saved result of each formula in the rows that are not skipped."""
    # A cell of openpyxl's has its formula or its result, so the sheet is read both ways at once.
    results = _stream_rows(_load_xlsx(data, formulas=False)[sheet_name], values_only=False)
    sources = _stream_rows(_load_xlsx(data, formulas=True)[sheet_name], values_only=False)
    for line, (result_row, source_row) in enumerate(zip(results, sources, strict=True), 1):
        for result, source in zip(result_row, source_row, strict=True):
            if source.data_type == _FORMULA_TYPE and not options.skips(line):
                yield _FormulaResult(line, result)


def _xml_contains(data: bytes, pattern: bytes) -> bool:
    """Whether any XML part matches. `detect_format` has checked that all can be unpacked."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if name.endswith(".xml")]
    return any(re.search(pattern, archive.read(name)) for name in names)
