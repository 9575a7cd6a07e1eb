"""From tables as labs record them to series that start at the step."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..models.observations import Observations
from ..support.types import Array
from . import steps
from .columns import REPLICATE, TIME_UNITS, UnclearColumns, choose, grouping, is_root, says
from .columns import time_unit as unit_of_time
from .settings import AT_A_DISTANCE, LISTED, Settings
from .sheet import Sheet, listed

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Record:
    """The series to fit, and all that a report must say of where they came from."""

    series: list[Observations]
    origin: float = 0.0  # The first guess of a fitted time zero.
    bounds: dict[str, Any] = field(default_factory=dict)  # Of that time zero, if any are known.
    replicates: bool = False
    normalised: bool = False  # Whether 1 is the signal before a bleach.
    labels: dict[str, str] = field(default_factory=dict)  # Of "time" and "signal".
    units: dict[str, str] = field(default_factory=dict)  # Of "time", "signal" and "length".
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)  # No verdict until these are settled.

    def joined(self, name: str) -> Array:
        """One attribute of all the series, with times counted from the origin."""
        joined = np.concatenate([getattr(one, name) for one in self.series])
        return np.maximum(joined - self.origin, 0) if name == "t" else joined


def prepare(tables: Mapping[str, pd.DataFrame], settings: Settings) -> Record:
    """Choose the columns and the rows, and count time from the start of the experiment."""
    record = Record([])
    for k, (name, table) in enumerate(tables.items()):
        sheet = Sheet(name, table, settings.select)
        framed = settings.experiment == "recovery" and settings.frame_interval
        chosen = _frames(sheet, settings) if framed else choose(sheet, settings)
        if (group := grouping(sheet, chosen)) is not None and says(REPLICATE, group):
            chosen.setdefault("replicate", [group])
        elif group is not None:
            labels = sheet.table[group].dropna().drop_duplicates().tolist()
            record.questions.append(
                f"{name} holds several curves, for {group!r} = {listed(labels)}. Choose one with "
                f"select={ {group: labels[0]} }, or if they repeat one experiment, set "
                f"replicate_column={group!r}."
            )
        _describe(record, sheet, chosen, settings, table.attrs)
        time = chosen.get("time", [None])[0]
        zero, first, last = (
            default if value in (None, "fit") else sheet.moment(setting, value, time)
            for setting, value, default in zip(
                ("time_zero", "window", "window"),
                (settings.time_zero, *(settings.window or (None, None))),
                (0.0, -np.inf, np.inf),
                strict=True,
            )
        )
        for label, rows in _curves(sheet, chosen, settings, k, len(tables)):
            label = ", ".join(filter(None, [name * (len(tables) > 1), label]))
            rows["t"] = _time(rows["clock"], settings) - _time(zero, settings)
            _add(record, label or record.labels["signal"], rows, settings, first, last)
    places = {None if one.x is None else one.x[0] for one in record.series}
    record.replicates = len(record.series) > 1 and len(places) == 1
    if record.replicates:
        record.notes.append(f"{len(record.series)} curves are fitted as replicates.")
        if (
            len({one.values[-1] > one.values[0] for one in record.series}) > 1
            and not settings.duration
        ):
            record.questions.append(
                "Some of the curves rise and some fall, so they are no replicates. Choose one with "
                "select or value_column; or if the clock starts again at a new step, let it run on."
            )
    record.notes += [
        f"{name} was not used: it is no setting of {settings.experiment!r}."
        for name in settings.given()
        if not settings.uses(name)
    ]
    record.notes = list(dict.fromkeys(record.notes))
    return record


def _time(clock: Any, settings: Settings) -> Any:
    return settings.time_scale * np.sign(clock) * np.abs(clock) ** settings.time_power


def _frames(sheet: Sheet, settings: Settings) -> dict[str, list[Any]]:
    for name in ("time_column", "value_column", "sigma_column"):
        if getattr(settings, name) != "":
            raise ValueError(
                f"With frame_interval, every column but the position is a frame: leave out "
                f"{name}, or leave out frame_interval."
            )
    headings = list(sheet.table.columns)
    # pandas and R write a nameless count first.
    counted = headings[0] == "Unnamed: 0" and sheet.table.dtypes.iloc[0].kind == "i"
    key = int(counted) if settings.position_column == "" else settings.position_column
    position = sheet.find("position_column", key)
    return {"position": [position], "frame": [h for h in headings[counted:] if h != position]}


def _curves(
    sheet: Sheet, chosen: Mapping[str, list[Any]], settings: Settings, k: int, files: int
) -> Iterator[tuple[str, dict[str, Array]]]:
    """Yield a label and the columns of each series in the `k`-th file."""
    count, experiment = len(sheet.table), settings.experiment
    if "frame" in chosen:
        frames = np.array([sheet.numbers(heading) for heading in chosen["frame"]])
        clock = np.repeat(settings.frame_interval * np.arange(len(frames)), count)
        x = np.tile(sheet.numbers(chosen["position"][0]), len(frames))
        yield "", {"clock": clock, "values": frames.ravel(), "x": x}
        return
    roles = {"position": "x", "sigma": "sigma", "reference": "reference", "background": "dark"}
    rows = {key: sheet.numbers(chosen[role][0]) for role, key in roles.items() if role in chosen}
    signals = chosen["value"]
    distances = np.ravel([] if settings.distance is None else settings.distance)
    if "x" not in rows and experiment == "recovery":
        raise ValueError(
            "A recovery needs frame_interval, if the file has a column for each frame, or "
            "position_column, if it has a row for each measurement."
        )
    placed = "x" in rows or experiment not in AT_A_DISTANCE
    if not placed and distances.size not in (files, files * len(signals)):
        raise ValueError(
            f"{experiment!r} needs position_column, or distance with one number for each of the "
            f"{files} file(s), not {settings.distance!r}."
        )
    by = [*chosen.get("replicate", ()), *chosen.get("position", ()) * (experiment != "recovery")]
    groups = sheet.table.groupby(by, sort=False).indices if by else {(): np.arange(count)}
    if not by and "time" in chosen and experiment != "recovery":
        by, groups = _runs(sheet.clock(chosen["time"][0])) or (by, groups)
    for j, signal in enumerate(signals):
        rows["values"] = sheet.numbers(signal)
        if not placed:
            rows["x"] = np.full(
                count, distances[k if distances.size == files else k * len(signals) + j]
            )
        for key, own in groups.items():
            keys = zip(by, key if isinstance(key, tuple) else [key], strict=True)
            label = [str(signal)] * (len(signals) > 1) + [f"{h} = {v}" for h, v in keys]
            if "time" in chosen:
                clock = sheet.clock(chosen["time"][0])[own]
            else:
                clock = settings.frame_interval * np.arange(own.size)
            yield ", ".join(label), {"clock": clock} | {n: a[own] for n, a in rows.items()}


def _runs(clock: Array) -> tuple[list[Any], dict[Any, Array]] | None:
    """The rows of each run, if the clock starts again a few times and otherwise only goes on."""
    runs = np.split(np.arange(clock.size), np.flatnonzero(np.diff(clock) < 0) + 1)
    if len(runs) > 1 and all(
        rows.size > 4 and clock[rows[0]] < np.nanmedian(clock) for rows in runs
    ):
        return ["run"], dict(enumerate(runs, 1))
    return None


def _add(
    record: Record, name: str, rows: dict[str, Any], settings: Settings, first: float, last: float
) -> None:
    """Append one series: its baseline, moved to t = 0, and the rest of its window."""
    experiment, fitted = settings.experiment, settings.time_zero == "fit"
    if experiment == "spot":
        dark, reference = rows.pop("dark", 0.0), rows.pop("reference", None)
        scale = 1.0 if reference is None else np.where(reference > dark, reference - dark, np.nan)
        rows["values"] = (rows["values"] - dark) / scale
        rows |= {"sigma": rows["sigma"] / scale} if "sigma" in rows else {}
    complete = np.isfinite(list(rows.values())).all(axis=0)
    order = np.flatnonzero(complete)[np.argsort(rows["t"][complete], kind="stable")]
    rows = {key: column[order] for key, column in rows.items()}
    clock, t, y = rows.pop("clock"), rows["t"], rows["values"]
    inside = (clock >= first) & (clock <= last)
    if np.unique(t[inside & (fitted | (t > 0))]).size < 3 - 2 * (experiment == "recovery"):
        span = f"runs from {clock[0]:.10g} to {clock[-1]:.10g}" if clock.size else "is empty"
        raise ValueError(
            f"{name!r} has too few measurements after the start and inside the window: its time "
            f"column {span}. Check time_column, time_zero and window."
        )
    origin = t[inside][steps.onset(t[inside], y[inside])] if fitted else 0.0
    before = t < origin
    if experiment == "spot":
        k = steps.bleach(t, y)
        if fitted and k:
            origin, record.bounds = (t[k - 1] + t[k]) / 2, {"time_zero": (t[k - 1], t[k])}
        # A frame at time zero may be the last before the bleach, or the first after it.
        before = (t < origin) | ((t == origin) & (np.arange(t.size) < k))
        if record.series and record.normalised != before.any():
            raise ValueError("Either all the spots or none must have frames before time_zero.")
        if before.any():
            record.normalised, level = True, y[before].mean()
            rows |= {key: rows[key] / level for key in ("values", "sigma") if key in rows}
            record.labels["signal"], record.units["signal"] = "share of the signal before", ""
            record.notes.append(
                f"The signal is divided by its mean in {before.sum()} early frames."
            )
    if experiment in ("spot", "recovery"):
        keep = inside & ~before
    else:
        # Only the level stretch next to the start is a baseline: other steps may lie before it.
        early = np.flatnonzero(t <= origin)[::-1]
        tolerance = max(4 * steps.scatter(t, y), 0.002 * np.ptp(y[inside]))
        early = early[: steps.steady(y[early], tolerance)] if early.size else early
        keep = inside & (t >= origin)
        keep[early] = inside[early] | (experiment == "pumping")  # a drawdown needs its level
        if count := (keep & before).sum():
            record.notes.append(f"{count} level row(s) before the start give the baseline.")
    after = keep & ~before
    found = steps.questions(clock[after], t[after] - origin, rows["values"][after], settings)
    # A window says that its rows are one step.
    found = [text for text in found if not (settings.window and "more than one" in text)]
    if found and not record.questions:
        record.questions += found
    rows = {key: column[keep] for key, column in rows.items()}
    rows["t"] = rows["t"] if fitted else np.maximum(rows["t"], 0)
    if "sigma" in rows and 0 < (exact := rows["sigma"] == 0).sum() < exact.size:
        rows["sigma"][exact] = rows["sigma"][~exact].min()
        record.notes.append(f"{exact.sum()} σ of 0 became the smallest other σ in the column.")
    kind = "value" if "x" in rows else "mean"
    record.series.append(Observations(**rows, kind=kind, name=name))
    record.series[-1].dropped = int((~complete).sum())
    record.origin = float(origin)


def _describe(
    record: Record,
    sheet: Sheet,
    chosen: Mapping[str, list[Any]],
    settings: Settings,
    attrs: Mapping[Any, Any],
) -> None:
    """Say which columns were used, and take the labels and units from them."""
    used = {heading for headings in chosen.values() for heading in headings}
    left_out = [heading for heading in sheet.table if heading not in used]
    roles = "; ".join(f"{listed(headings)} as {role}" for role, headings in chosen.items())
    record.sources.append(
        f"{sheet.name}, {len(sheet.table)} rows. Used: {roles}. "
        f"Left out: {listed(left_out) or 'no column'}."
    )
    record.notes += [f"{sheet.name}: {note}" for note in attrs.get("notes", ())]
    unit, label = "", "time"
    if "time" in chosen:
        (time,) = chosen["time"]
        unit = unit_of_time(sheet, time)
        if is_root(time) and settings.time_power == 1 and settings.time_column == "":
            record.questions.append(
                f"{time!r} seems to hold the square root of time. Set time_power=2, or name it as "
                "time_column if it is the time itself."
            )
        if (settings.time_scale, settings.time_power) == (1, 1):
            label = "time" if unit else sheet.label(time, "time")
        elif unit:
            seconds = TIME_UNITS[unit][1] / settings.time_scale
            unit = next((u for u, (_, s) in TIME_UNITS.items() if abs(s / seconds - 1) < 1e-3), "")
    signals = chosen.get("value", ())
    length = sheet.unit(chosen["position"][0]) if "position" in chosen else ""
    units = {"time": unit, "length": length, "signal": sheet.unit(signals[0]) if signals else ""}
    for key, own in units.items():
        if own and record.units.get(key) and own != record.units[key]:
            raise ValueError(
                f"{sheet.name} gives the {key} in {own}, but an earlier file in "
                f"{record.units[key]}. Convert them to one unit."
            )
    record.units = units
    signal = f"signal ({units['signal']})".removesuffix(" ()")
    record.labels = {
        "time": f"{label} ({unit})".removesuffix(" ()"),
        "signal": sheet.label(signals[0], "signal") if len(signals) == 1 else signal,
    }
    if settings.experiment == "recovery" and "position" in chosen:
        record.labels["position"] = sheet.label(chosen["position"][0], "position")


def from_tables(
    tables: Mapping[str, pd.DataFrame],
    experiment: str,
    *,
    time_column: str | int = "",
    value_column: str | int = "",
    position_column: str | int = "",
    sigma_column: str | int = "",
    time_scale: float = 1.0,
    time_power: float = 1.0,
    frame_interval: float | None = None,
    distance: float | Sequence[float] | None = None,
) -> list[Observations]:
    """One series for each table, with all its rows. The keywords are settings of `analyse`.

    Only a recovery takes `frame_interval` here. Where the columns are unclear it takes the first
    that are not otherwise named, and warns.
    """
    frame_interval = frame_interval if experiment == "recovery" else None
    settings = Settings.of({name: value for name, value in locals().items() if name in LISTED})
    series = []
    for k, (name, table) in enumerate(tables.items()):
        sheet = Sheet(name, table, {})
        framed = experiment == "recovery" and settings.frame_interval
        chosen = _frames(sheet, settings) if framed else _first_choice(sheet, settings)
        parts = [rows for _, rows in _curves(sheet, chosen, settings, k, len(tables))]
        rows: dict[str, Any] = {
            key: np.concatenate([part[key] for part in parts]) for key in parts[0]
        }
        if not framed:
            title = " against ".join(str(chosen[r][0]) for r in ("value", "time") if r in chosen)
            name = title + f" in {name}" * (len(tables) > 1)
        t, kind = _time(rows.pop("clock"), settings), "value" if "x" in rows else "mean"
        series.append(Observations(**rows, t=t, kind=kind, name=name))
    return series


def _first_choice(sheet: Sheet, settings: Settings) -> dict[str, list[Any]]:
    try:
        chosen = choose(sheet, settings)
    except UnclearColumns as error:
        warnings.warn(f"{error} The first columns were taken.", stacklevel=3)
        keys = {name: key for name, key in settings.given().items() if name.endswith("_column")}
        named = [sheet.find(name, key) for name, key in keys.items() if settings.uses(name)]
        spare = [h for h in sheet.table if h not in named]
        spare = spare[spare[:1] == ["Unnamed: 0"] and sheet.table.shape[1] > 2 :]
        missing = [name for name in ("time_column", "value_column") if name not in keys]
        chosen = choose(sheet, replace(settings, **dict(zip(missing, spare, strict=False))))
    if unused := chosen["value"][1:]:
        warnings.warn(f"{listed(unused)} were left out; analyse fits replicates.", stacklevel=3)
    return chosen | {"value": chosen["value"][:1]}
