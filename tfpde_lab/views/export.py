"""Showing figures and tables in a notebook, and writing them where ``tfpde-lab figures`` asks."""

import numbers
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from .images import as_base64, as_pdf, as_png
from .style import PRINT_DPI, SCREEN_DPI
from .text import escape_csv, escape_html, escape_latex, typeset_number

#: The environment variable that names the output folder. Without it, nothing is written.
OUTPUT_VARIABLE = "TFPDE_LAB_OUT"
# No part starts with a dot or a slash, so that a file stays inside the output folder.
_RELATIVE_PATH = r"\w[\w.-]*(/\w[\w.-]*)*"
_SPACE_BETWEEN_CELLS = r">\s+<(?=/?t[dh]\b)"


def publish_figure(figure: Figure, name: str, caption: str) -> None:
    """Show a finished figure above its caption, export it, and close it.

    Parameters
    ----------
    figure : Figure
    name : str
        Path below the output folder, without a suffix, such as ``"paper/fig01_modes"``.
        ``name.png`` is written if the environment variable ``TFPDE_LAB_OUT`` names a folder,
        and ``name.pdf`` too if ``TFPDE_LAB_PDF`` is ``1``. ``tfpde-lab figures`` sets both.
    caption : str
        Plain text, for the notebook and the gallery.
    """
    path = _destination(f"{name}.png")
    if path:
        path.write_bytes(as_png(figure, PRINT_DPI))
        if os.environ.get("TFPDE_LAB_PDF") == "1":
            path.with_suffix(".pdf").write_bytes(as_pdf(figure))

    picture = as_base64(as_png(figure, SCREEN_DPI))
    plt.close(figure)
    display(
        {"image/png": picture, "text/plain": caption},
        metadata={"image/png": {"alt": caption}},
        raw=True,
    )
    _show(name, caption, html=_caption_html(caption, rule_at="bottom"), plain=caption)


def publish_table(
    table: pd.DataFrame, name: str, caption: str, formats: Mapping[str, str] | None = None
) -> None:
    """Show a typeset table below its caption, and export it as ``name.csv`` and ``name.tex``.

    Parameters
    ----------
    table : DataFrame
        Headings and cells are plain text, never markup; Unicode such as ``β₀`` is translated
        for LaTeX. The index is shown if it has a name or holds other than whole numbers.
    name, caption : str
        As in `publish_figure`.
    formats : dict, optional
        Format strings by column, such as ``{"error": "{:.2e}", "time": "{:.1f} ms"}``. Other
        numbers get four significant digits. In a cell that holds an array, the format applies
        to each entry. The CSV file holds the unrounded numbers.
    """
    index_is_shown = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    if index_is_shown:
        table = table.reset_index(names=[level or "" for level in table.index.names])
    cells = _typeset_table(table, formats or {})

    path = _destination(f"{name}.csv")
    if path:
        path.write_bytes(as_csv(table.map(_as_builtin)).encode())
        path.with_suffix(".tex").write_text(_table_latex(cells, caption), encoding="utf-8")

    html = _caption_html(caption, rule_at="top") + _table_html(cells)
    # Tabs, not padding, so that the width of a timing changes nothing else in the text.
    plain = cells.to_csv(sep="\t", index=False, lineterminator="\n")
    _show(name, caption, html=html, plain=plain)


def publish_text(text: str, name: str) -> None:
    """Export a report without showing it.

    Parameters
    ----------
    text : str
    name : str
        Path below the output folder, with its suffix, such as ``"fit/report.json"``.
    """
    path = _destination(name)
    if path:
        path.write_text(text, encoding="utf-8")


def as_csv(table: pd.DataFrame) -> str:
    """Return a table without its index, as CSV in which a spreadsheet finds no formula."""
    return _escaped(table, escape_csv).to_csv(index=False, lineterminator="\n")


def _destination(name: str) -> Path | None:
    """Return where to write a file, and make its folder. None means that nothing is exported."""
    if not re.fullmatch(_RELATIVE_PATH, name):
        raise ValueError(f"name must be a relative path such as 'paper/fig01_modes', not {name!r}")
    folder = os.environ.get(OUTPUT_VARIABLE)
    if not folder:
        return None
    path = Path(folder, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _show(name: str, caption: str, *, html: str, plain: str) -> None:
    # The gallery reads its captions from this metadata.
    metadata = {"tfpde_lab": {"name": name, "caption": caption}}
    display({"text/html": html, "text/plain": plain}, metadata=metadata, raw=True)


def _caption_html(caption: str, rule_at: str) -> str:
    # A rule on its far side says which of two neighbours a caption belongs to.
    rule = f"border-{rule_at}: 1px solid #bbb; padding-{rule_at}: 8px; margin-{rule_at}: 20px"
    return f'<p style="max-width: 840px; {rule}"><em>{escape_html(caption)}</em></p>'


def _typeset_table(table: pd.DataFrame, formats: Mapping[str, str]) -> pd.DataFrame:
    """Return the table with every heading and cell as the text to show."""
    unknown = [column for column in formats if column not in table.columns]
    if unknown:
        raise ValueError(f"formats names {unknown}, but the columns are {list(table.columns)}")
    templates = [formats.get(column) for column in table.columns]
    rows = [list(map(_typeset_cell, row, templates)) for row in table.itertuples(index=False)]
    return pd.DataFrame(rows, columns=[str(column) for column in table.columns])


def _typeset_cell(value: object, template: str | None) -> str:
    value = _as_builtin(value)
    if isinstance(value, list):
        entries = ", ".join(_typeset_cell(entry, template) for entry in value)
        return f"[{entries}]"
    if pd.isna(value) is True:  # Of a container, `isna` returns an array.
        return "–"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    if not template:
        template = "{}" if isinstance(value, numbers.Integral) else "{:.4g}"
    return typeset_number(template.format(value))


def _as_builtin(value: object) -> object:
    """Return arrays as lists of Python's scalars, whose text is neither rounded nor cut short."""
    if isinstance(value, (np.ndarray, np.generic, pd.Series, pd.Index)):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return [_as_builtin(entry) for entry in value]
    return value


def _table_html(cells: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        markup = _escaped(cells, escape_html).to_html(index=False, escape=False, border=0)
    # A line for each row, not for each cell, keeps a stored notebook short.
    return re.sub(_SPACE_BETWEEN_CELLS, "><", markup)


def _table_latex(cells: pd.DataFrame, caption: str) -> str:
    unnumbered = re.sub(r"^Table \d+\. ", "", caption)  # LaTeX numbers its tables itself.
    styler = _escaped(cells, escape_latex).style.hide(axis="index")
    return styler.to_latex(
        caption=escape_latex(unnumbered),
        column_format="r" * len(cells.columns),
        position_float="centering",
        hrules=True,
    )


def _escaped(table: pd.DataFrame, escape: Callable[[object], object]) -> pd.DataFrame:
    return table.map(escape).rename(columns=escape)
