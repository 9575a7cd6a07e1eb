"""A program that reads a workbook with calamine, for `workbook` to run in a process of its own.

It takes the file's bytes on standard input. On standard output it pickles a list with the name,
the visibility and the rows of each worksheet. It imports nothing of ours, so that it starts fast.
"""

import io
import pickle
import sys
from contextlib import suppress
from typing import TypeVar

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

Value = TypeVar("Value")

# In bytes: ample for a sheet within the limit on cells. A damaged file may ask for any amount.
_MEMORY_LIMIT = 2**31


def main() -> None:
    _limit_memory()
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    worksheets = []
    for sheet in workbook.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            rows = [[_int_if_whole(value) for value in row] for row in rows]
            is_visible = sheet.visible == SheetVisibleEnum.Visible
            worksheets.append((sheet.name, is_visible, rows))
    pickle.dump(worksheets, sys.stdout.buffer)


def _limit_memory() -> None:
    with suppress(ImportError, ValueError):  # Not every system has this limit.
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_LIMIT, _MEMORY_LIMIT))


def _int_if_whole(value: Value) -> Value | int:
    """calamine gives whole numbers as floats, where openpyxl gives them as integers."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


if __name__ == "__main__":
    main()
