"""Split a table into curves: one for each signal column, replicate and position."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..support.types import Array
from .catalogue import type_of
from .columns import Columns
from .measurements import Curve
from .settings import Settings
from .tables import DataTable

# A clock that goes back starts a new run only if every run then has at least this many rows.
FEWEST_ROWS_OF_RUN = 5


class Source(NamedTuple):
    """One of the user's tables, with the columns that were chosen in it."""

    table: DataTable
    columns: Columns
    #: Its place among the files, from 0, and how many there are.
    place: int
    file_count: int

    def numbers(self, role: str) -> Array | None:
        """Return the column of a role, or None if it has none."""
        heading = self.columns.only(role)
        return None if heading is None else self.table.numbers(heading)


def read_curves(source: Source, settings: Settings) -> Iterator[tuple[list[str], Curve]]:
    """Yield each curve of a table, after the labels that tell it from the table's other curves.

    The rows are in the table's order, and the time counts from the zero of its clock.
    """
    table = source.table
    if "frame" in source.columns.by_role:
        yield [], _profiles_by_frame(source, settings)
        return
    positions = source.numbers("position")
    sigma = source.numbers("sigma")
    distances = _distances(source, settings) if positions is None else None
    time = source.columns.only("time")
    clock = None if time is None else table.clock(time)
    groups = _groups_of_rows(source, clock, settings)
    if clock is None:
        # Each group's frames count from 0.
        clock = np.full(len(table.frame), np.nan)
        for _, rows in groups:
            clock[rows] = settings.frame_interval * np.arange(rows.size)
    t = settings.time_from_clock(clock)

    signals = source.columns.of("value")
    for k, signal in enumerate(signals):
        if distances is not None:
            positions = np.full(t.size, distances[k])
        curve = _corrected(Curve(clock, t, table.numbers(signal), positions, sigma), source)
        signal_labels = [f"{signal}"] if len(signals) > 1 else []
        for group_labels, rows in groups:
            yield [*signal_labels, *group_labels], curve.take(rows)


def _profiles_by_frame(source: Source, settings: Settings) -> Curve:
    """The one curve of a table that has a row for each position and a column for each frame."""
    frames = [source.table.numbers(heading) for heading in source.columns.of("frame")]
    frame_times = settings.frame_interval * np.arange(len(frames))
    x, clock = map(np.ravel, np.meshgrid(source.numbers("position"), frame_times))
    return Curve(clock, settings.time_from_clock(clock), np.ravel(frames), x)


def _distances(source: Source, settings: Settings) -> Array | None:
    """For a table with no positions: each signal's distance, if the experiment needs one."""
    if type_of(settings).has_profiles:
        raise ValueError(
            "A recovery needs frame_interval, if the file has a column for each frame, or "
            "position_column, if it has a row for each measurement."
        )
    if not settings.uses("distance"):
        return None
    distances = np.ravel(settings.distance or [])
    signal_count = len(source.columns.of("value"))
    if distances.size not in (source.file_count, source.file_count * signal_count):
        raise ValueError(
            f"{settings.experiment!r} needs position_column, or distance with one number for each "
            f"of the {source.file_count} file(s), not {settings.distance!r}."
        )
    # A file has one distance for all its signals, or one for each.
    of_this_file = distances.reshape(source.file_count, -1)[source.place]
    return np.broadcast_to(of_this_file, signal_count)


def _groups_of_rows(
    source: Source, clock: Array | None, settings: Settings
) -> list[tuple[list[str], Array]]:
    """The labels and the rows of each replicate at each position, or else of each run."""
    frame = source.table.frame
    has_profiles = type_of(settings).has_profiles
    keys = source.columns.of("replicate")
    if not has_profiles:
        keys += source.columns.of("position")
    if keys:
        groups = []
        for values, rows in frame.groupby(keys, sort=False).indices.items():
            values = values if isinstance(values, tuple) else [values]
            labels = [f"{key} = {value}" for key, value in zip(keys, values, strict=True)]
            groups.append((labels, rows))
        return groups

    all_rows = np.arange(len(frame))
    if clock is not None and not has_profiles:
        # The clock may start again a few times, and otherwise only go on.
        runs = np.split(all_rows, np.flatnonzero(np.diff(clock) < 0) + 1)
        if len(runs) > 1 and all(_is_whole_run(rows, clock) for rows in runs):
            return [([f"run = {number}"], rows) for number, rows in enumerate(runs, start=1)]
    return [([], all_rows)]


def _is_whole_run(rows: Array, clock: Array) -> bool:
    return rows.size >= FEWEST_ROWS_OF_RUN and clock[rows[0]] < np.nanmedian(clock)


def _corrected(curve: Curve, source: Source) -> Curve:
    """The curve as (signal − background) / (reference − background), if there are such columns."""
    background = source.numbers("background")
    if background is None:
        background = np.zeros(1)
    curve = curve._replace(values=curve.values - background)
    reference = source.numbers("reference")
    if reference is None:
        return curve
    return curve.divided_by(np.where(reference > background, reference - background, np.nan))
