"""The entry point, `read_table`, which runs the stages that the package's docstring lists."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from .columns import cut_columns
from .decoding import decode_lines
from .delimited import split_lines
from .formats import ARRAY_FORMATS, WORKBOOK_FORMATS, detect_format
from .header import find_header
from .options import (
    Options,
    as_tuple,
    checked_choice,
    checked_count,
    checked_separator,
    checked_skiprows,
    checked_text,
    comment_markers,
)
from .records import MAX_BYTES, check_bytes
from .tables import find_table

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    comment: str | None = None,
    header: int | Literal["infer"] | None = "infer",
    skiprows: int | Iterable[int] = 0,
    skipfooter: int = 0,
    on_bad_lines: Literal["error", "skip", "pad"] = "error",
    na_values: str | float | Iterable[str | float] = (),
    text_columns: str | int | Iterable[str | int] = (),
    dayfirst: bool | None = None,
    clock: Literal["day", "h:mm", "mm:ss"] | None = None,
    sheet_name: str | int | None = None,
    variable: str | Iterable[str] = (),
    table: int | None = None,
) -> pd.DataFrame:
    r"""Read a file of measurements as a table of typed columns.

    Takes delimited text (CSV, TSV, .txt, .dat), workbooks (xlsx, xls, xlsb, ods), MATLAB files up
    to v7 and NumPy's npz and npy. Most files need no options. Where one can be read in two ways,
    the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        The file: at most 50 MB, packed and unpacked, 10 million cells and 100,000 columns.
    sep : str, optional
        The character between cells. ``" "`` or ``r"\s+"`` is any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then separate thousands.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    comment : str, optional
        What a comment line starts with: by default ``#``, ``%``, ``!`` or ``//``.
        ``""`` means that there are no comments.
    header : int, None or "infer", default "infer"
        The row of names, counted from 0 without empty, comment and skipped lines. With None,
        the first row is data.
    skiprows : int or iterable of int, default 0
        How many lines to skip at the top, or which lines, counted from 0.
    skipfooter : int, default 0
        How many rows to skip at the bottom, not counting empty lines and comments.
    on_bad_lines : {"error", "skip", "pad"}, default "error"
        What to do with a row that has too few or too many cells. ``"pad"`` fills the end of a
        short row with missing values, and still refuses a long one.
    na_values : str, float or iterable of them, optional
        Markers of a missing value, beside the usual ``NaN``, ``n/a``, ``#N/A`` and so on.
    text_columns : str, int or iterable of them, optional
        Labels of the columns to keep as text.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    clock : {"day", "h:mm", "mm:ss"}, optional
        ``"day"``: times of day, where each step back starts a new day. ``"h:mm"`` and
        ``"mm:ss"``: times as written, and what a time with a single colon means.
    sheet_name : str or int, optional
        The sheet of a workbook, by name or counted from 0.
    variable : str or iterable of str, optional
        The matrix, struct or vectors to take from a MATLAB or NumPy file, where no other option
        applies.
    table : int, optional
        Which of several tables in a text file or a sheet, counted from 0.

    Returns
    -------
    pandas.DataFrame
        Numbers are int64 or float64, clock times timedeltas and dates datetimes. Without a
        header the columns are labelled 0, 1, ... In ``attrs``, ``"skipped"`` maps line numbers
        to the text left out, ``"units"`` maps labels to the entries of a units row, and
        ``"notes"`` lists whatever else was interpreted. ``"format"`` is always there, and
        ``"encoding"``, ``"sep"``, ``"decimal"``, ``"sheet_name"`` and ``"variable"`` where the
        format has them.

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged, too large or of another format. Lines are counted
        from 1 in the message, as in an editor.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("run.csv").write_text("Run A\nt;mass\ns;mg\n0;1,5\n60;2,25\n")
    >>> table = read_table("run.csv")
    >>> table["mass"].tolist(), table.attrs["units"]
    ([1.5, 2.25], {'t': 's', 'mass': 'mg'})
    """
    options = Options(
        sep=checked_separator(sep),
        decimal=checked_choice("decimal", decimal, (None, ".", ",")),
        on_bad_lines=checked_choice("on_bad_lines", on_bad_lines, ("error", "skip", "pad")),
        dayfirst=checked_choice("dayfirst", dayfirst, (None, True, False)),
        clock=checked_choice("clock", clock, (None, "day", "h:mm", "mm:ss")),
        comment=comment_markers(checked_text("comment", comment)),
        skiprows=checked_skiprows(skiprows),
        header=header if header in (None, "infer") else checked_count("header", header),
        skipfooter=checked_count("skipfooter", skipfooter),
        na_values=frozenset(map(str, as_tuple(na_values))),
        text_columns=as_tuple(text_columns),
        table=None if table is None else checked_count("table", table),
    )
    # Path.expanduser would fail on a name such as "~old.csv", where "old.csv" is no user.
    file = Path(os.path.expanduser(path))
    try:
        return _read_file(
            file, options, checked_text("encoding", encoding), sheet_name, as_tuple(variable)
        )
    except ValueError as error:
        # The stages do not know the file's name, so their messages start in lower case.
        raise ValueError(f"{file.name}: {error}") from error.__cause__


def _read_file(
    file: Path,
    options: Options,
    encoding: str | None,
    sheet_name: str | int | None,
    variables: tuple[str, ...],
) -> pd.DataFrame:
    # These load pandas, which `import tfpde_lab` must not.
    from .arrays import read_arrays
    from .frame import build_frame

    data = _read_bytes(file)
    file_format = detect_format(data, file.suffix)
    _check_options_apply(file_format, options, sheet_name, variables)
    if file_format in ARRAY_FORMATS:
        return read_arrays(data, file_format, variables)

    if file_format in WORKBOOK_FORMATS:
        from .workbook import read_workbook  # Only a workbook is worth loading openpyxl for.

        sheet = read_workbook(data, file_format, sheet_name, options)
    else:
        lines, encoding = decode_lines(data, encoding)
        sheet = split_lines(lines, encoding, options)

    table = find_table(sheet)
    header = find_header(sheet, table)
    columns = cut_columns(sheet, table, header)
    return build_frame(sheet, columns)


def _read_bytes(file: Path) -> bytes:
    check_bytes(file.stat().st_size, "the file")
    # A pipe does not know its size, so what comes out of it is checked too.
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)
    check_bytes(len(data), "the file")
    if not data:
        raise ValueError("the file is empty.")
    return data


def _check_options_apply(
    file_format: str, options: Options, sheet_name: str | int | None, variables: tuple[str, ...]
) -> None:
    """Refuse options that are meant for another format."""
    if sheet_name is not None and file_format not in WORKBOOK_FORMATS:
        raise ValueError("sheet_name= is for workbooks, and this file is not one.")
    if file_format in ARRAY_FORMATS:
        if options != Options():
            raise ValueError("variable= is the only option that applies to a MATLAB or NumPy file.")
    elif variables:
        raise ValueError("variable= is for binary MATLAB and NumPy files, and this is not one.")
