"""A user's files as named tables, and one table's columns as numbers."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files import read_table
from ..support.types import Array

if TYPE_CHECKING:
    import pandas as pd

SAMPLE = "simulated_uptake.csv"
MOST_LISTED = 12


def paths_of(data_file: str | Path | Sequence[str]) -> list[str]:
    if not isinstance(data_file, str | Path):
        return list(data_file)
    whole = Path(data_file).is_file()
    return [str(data_file)] if whole else [p.strip() for p in str(data_file).split(";") if p]


def read_files(data_file: str | Path | Sequence[str], **options: Any) -> dict[str, pd.DataFrame]:
    """Tables by file name: of one path, of several joined by ";", or for "" the shipped sample."""
    if not (paths := paths_of(data_file)):
        with resources.as_file(resources.files(__package__) / SAMPLE) as sample:
            return {SAMPLE: read_table(sample)}
    names = [Path(path).name for path in paths]
    if len(set(names)) < len(names):
        names = [f"{k + 1}: {name}" for k, name in enumerate(names)]
    return {name: read_table(path, **options) for name, path in zip(names, paths, strict=True)}


def listed(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - MOST_LISTED} more" if len(items) > MOST_LISTED else ""
    return ", ".join(map(repr, items[:MOST_LISTED])) + more


class Sheet:
    """The rows of a table that `select` keeps."""

    def __init__(self, name: str, table: pd.DataFrame, select: Mapping[Any, Any]) -> None:
        import pandas as pd

        if table.columns.has_duplicates or table.empty:
            raise ValueError(f"{name} must have rows, and a different heading for each column.")
        self.name, self.units = name, table.attrs.get("units", {})
        # pandas copies attrs at each access to a column, and they hold a unit for each column.
        self.table = pd.DataFrame(table).copy(deep=False)
        self.table.attrs = {}
        if table.index.name not in (None, *table.columns) or table.index.dtype.kind in "fmM":
            self.table = self.table.reset_index(names=table.index.name or "time")
        for heading in [h for h, dtype in self.table.dtypes.items() if dtype.kind == "O"]:
            cells = self.table[heading].astype("string").str.strip()
            if cells.dropna().str.fullmatch(r"-?[\d.]+ ?%").all() and cells.count():
                self.table[heading] = pd.to_numeric(cells.str.rstrip("% ")).astype(float)
                self.units = self.units | {heading: "%"}
        for key, wanted in select.items():
            column = self.table[self.find("select", key)]
            wanted = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
            keep = column.isin(wanted) | column.astype(str).str.strip().isin(map(str, wanted))
            if not keep.any():
                raise ValueError(
                    f"select keeps no row of {name}: {key!r} holds "
                    f"{listed(column.drop_duplicates().tolist())}, not {listed(wanted)}."
                )
            self.table = self.table[keep]
        self._join_date_and_clock()

    @property
    def contents(self) -> str:
        return f"its columns are {listed(self.table.columns)}"

    def find(self, setting: str, key: str | int) -> Hashable:
        """The heading that a setting names, or else counts to."""
        for heading in self.table.columns:
            if str(heading) == str(key):
                return heading
        if str(key).isdecimal() and int(key) < self.table.shape[1]:
            return self.table.columns[int(key)]
        raise ValueError(f"{setting} is {key!r}, which {self.name} does not have: {self.contents}.")

    def unit(self, heading: Hashable) -> str:
        """From the units row, or from a heading such as "mass (mg)", "mass_mg" or "% released"."""
        if self.table[heading].dtype.kind in "mM":
            return "s"
        found = re.search(
            r"[(\[]([^()\[\]]+)[)\]]|(%|pct|percent)|[_ /]([µμunmck]?[gm]|ft)$", str(heading)
        )
        return self.units.get(heading) or (found and (found[1] or found[3] or "%")) or ""

    def label(self, heading: Hashable, nameless: str = "") -> str:
        name, unit = heading if isinstance(heading, str) else nameless, self.units.get(heading)
        return f"{name} ({unit})" if unit and unit not in name else name

    def numbers(self, heading: Hashable) -> Array:
        column = self.table[heading]
        if column.dtype.kind not in "iuf":
            raise ValueError(
                f"The column {heading!r} does not hold numbers. Name the right ones with "
                f"time_column and value_column: {self.contents}."
            )
        return column.to_numpy(dtype=float, na_value=np.nan)

    def clock(self, heading: Hashable) -> Array:
        """Numbers as they are; dates and times of day as seconds since the earliest."""
        column = self.table[heading]
        if column.dtype.kind not in "mM":
            return self.numbers(heading)
        return (column - _origin(column)).dt.total_seconds().to_numpy()

    def moment(self, setting: str, value: float | str, heading: Hashable) -> float:
        """A number, a date or a time of day, on the scale of `clock`."""
        import pandas as pd

        if not isinstance(value, str):
            return value
        if heading is not None and (column := self.table[heading]).dtype.kind in "mM":
            origin, dated = _origin(column), column.dtype.kind == "M"
            if re.fullmatch(r"\d+:\d\d(:[\d.]+)?", value):
                time = pd.Timedelta(value + ":00" * (value.count(":") == 1))
                return ((origin.normalize() + time if dated else time) - origin).total_seconds()
            if dated and re.match(r"\d{4}-\d\d-\d\d", value):
                moment = pd.Timestamp(value)
                return (moment.tz_localize(moment.tz or origin.tz) - origin).total_seconds()
        raise ValueError(
            f"{setting} holds {value!r}, which is not in the time column's terms. Give a number; "
            "or for a column of dates or clock times, '2025-03-17 09:15' or '09:15:00'."
        )

    def _join_date_and_clock(self) -> None:
        """Give a column of dates and one of clock times their sum, as neither alone is the time."""
        table = self.table
        dates, clocks = ([h for h, d in table.dtypes.items() if d.kind == kind] for kind in "Mm")
        if len(dates) == len(clocks) == 1:
            date, clock = table[dates[0]], table[clocks[0]]
            if not _is_stopwatch(clock) and (date.dropna() == date.dropna().dt.normalize()).all():
                self.table = table.copy()
                # A log may name the date only where it changes.
                self.table[dates[0]] = self.table[clocks[0]] = date.ffill() + clock


def _origin(column: pd.Series) -> Any:
    return 0 * column.min() if _is_stopwatch(column) else column.min()


def _is_stopwatch(column: pd.Series) -> bool:
    """Whether these are times since the start: few logs begin in the hour after midnight."""
    if column.dtype.kind != "m":
        return False
    seconds = column.dropna().dt.total_seconds()
    return bool(seconds.min() < 3600 and seconds.is_monotonic_increasing)
