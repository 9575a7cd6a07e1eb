"""Which column holds what: from the settings, or else from headings, units and contents."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..support.types import Array
from .settings import AT_A_DISTANCE, LISTED, Settings
from .sheet import Sheet, listed
from .steps import scatter

# Each pattern matches whole words of a heading or its unit, in lower case.
TIME_UNITS = {
    "ms": ("ms|msec|milliseconds?", 1e-3),
    "s": ("s|secs?|seconds?", 1.0),
    "min": ("mins?|minutes?|minuten", 60.0),
    "h": ("h|hrs?|hours?|stunden", 3600.0),
    "day": ("d|days?|tage?", 86400.0),
    "week": ("weeks?", 604800.0),
}
TIME = r"time\w*|\w*time|elapsed|zeit|temps|tiempo|tempo|pore volumes?|pv"
COUNTER = r"unnamed|no|nr|num|number|n|i|id|idx|index|row|record|point|pt|frame|slice|scan|count"
SPREAD = r"sd|std|stdev|stddev|dev|deviation|sem|se|sigma|err|error|uncertainty|rsd|cv"
IMAGE = r"area|min|max|median|mode|perim|den|xm|ym"
SURROUNDINGS = IMAGE + (
    r"|temp\w*|deg c|degc|degree c|°c|rh|humidity|set|setpoint|target|pressure|baro\w*|power|ph|"
    r"battery|x|y|step|stage|cycle"
)
REPLICATE = r"rep|repl|replicates?|repeat|vessel|run|trial"
LABEL = REPLICATE + r"|sample|specimen|material|batch|group|condition|formulation|id|channel"
ROLES = {
    "position": r"x|r|z|distance|dist|position|radius",
    "background": r"background|backgr|bg|bkg|bkgd|base|dark",
    "reference": r"ref|reference|whole|total|control|unbleached|nonbleached",
}
SORBED = r"mass|masse|weight|uptake|released?|dissolved|remaining|sorbed|content|mean|average"
SIGNALS = {
    "uptake": SORBED,
    "release": SORBED,
    "recovery": r"intensity|fluorescence|mean",
    "pumping": r"drawdown|head|depth|level|dtw|pressure",
    "spot": r"bleach|bleached|spot|frap|roi|intensity|mean",
    "permeation": r"outflow|flux|permeated|current|flow|cumulative",
    "breakthrough": r"c|conc|concentration|tracer|conductivity|ec",
}


class UnclearColumns(ValueError):
    """The user must say which column to take."""


def says(pattern: str, text: object) -> bool:
    """Whether a heading holds one of the words in `pattern`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)).lower()
    return bool(re.search(rf"(?:^| )(?:{pattern})(?: |$)", re.sub(r"[^\w°]+|[\d_]+", " ", spaced)))


def time_unit(sheet: Sheet, heading: Hashable) -> str:
    """The unit of time that a column states, or "". A rate, such as mg/min, states none."""
    text = sheet.unit(heading) or re.sub(r"^\s*(t|time)\s*/", "", str(heading), flags=re.I)
    if "/" in text or (len(text.strip("0123456789 ")) == 1 and text == heading):
        return ""
    return next((unit for unit, (words, _) in TIME_UNITS.items() if says(words, text)), "")


def choose(sheet: Sheet, settings: Settings) -> dict[str, list[Any]]:
    """The headings for each role: "time", "value", "position", "sigma" and so on."""
    chosen = {}
    for name in LISTED:
        keys = getattr(settings, name)
        if name.endswith("_column") and keys != "" and settings.uses(name):
            keys = keys if isinstance(keys, list) else [keys]
            chosen[name.removesuffix("_column")] = [sheet.find(name, key) for key in keys]
    if settings.frame_interval and "time" in chosen:
        raise ValueError("Both give the time: leave out time_column, or leave out frame_interval.")
    named = [heading for headings in chosen.values() for heading in headings]
    spare = [h for h in sheet.table if h not in named]
    numeric = [h for h in spare if sheet.table[h].dtype.kind in "iufmM"]
    for role, words in ROLES.items():
        placed = role == "position" and settings.distance is not None
        found = [h for h in numeric if says(words, h)]
        if settings.uses(f"{role}_column") and not placed and role not in chosen and found:
            chosen[role] = [_only(sheet, f"{role}_column", found)]
            numeric.remove(found[0])
    varying = [h for h in numeric if sheet.table[h].nunique() > 1 and not _is_counter(sheet, h)]
    if "time" not in chosen and not settings.frame_interval:
        chosen["time"] = [_time(sheet, varying)]
    if "value" not in chosen:
        rest = [h for h in varying if h not in chosen.get("time", ()) and not _is_time(sheet, h)]
        chosen["value"] = _signal(sheet, rest, settings.experiment)
    return chosen


def grouping(sheet: Sheet, chosen: dict[str, list[Any]]) -> Hashable | None:
    """A column left out whose labels tell apart the rows that share a time and a place."""
    table = sheet.table
    keys = [h for role in ("time", "position", "replicate") for h in chosen.get(role, ())]
    if "time" not in chosen:
        return None
    used = [heading for headings in chosen.values() for heading in headings]
    time, repeats = sheet.clock(chosen["time"][0]), table.duplicated(keys).sum()
    for heading in table.columns.difference(used, sort=False):
        column = table[heading]
        if not 1 < column.nunique() <= len(table) / 3:
            continue
        if repeats > len(table) / 4 and not table.duplicated([*keys, heading]).any():
            return heading
        # Samples that were read at different moments still span the same stretch of time.
        if says(LABEL, heading) and len(keys) == 1:
            spans = [np.ptp(time[rows]) for rows in column.groupby(column).indices.values()]
            if np.nansum(spans) > 1.4 * (np.nanmax(time) - np.nanmin(time)):
                return heading
    return None


def _only(sheet: Sheet, setting: str, found: list[Any]) -> Hashable:
    if len(found) == 1:
        return found[0]
    role = setting.removesuffix("_column").replace("value", "signal")
    other = {"time": ", or give frame_interval", "signal": "; a list of columns gives replicates"}
    problem = f"could be any of {listed(found)}" if found else f"is not plain: {sheet.contents}"
    raise UnclearColumns(
        f"In {sheet.name}, the {role} {problem}. Name it with {setting}{other.get(role, '')}."
    )


def _is_counter(sheet: Sheet, heading: Hashable) -> bool:
    if sheet.table[heading].dtype.kind in "mM" or _is_time(sheet, heading):
        return False
    steps = np.diff(sheet.numbers(heading))
    if isinstance(heading, int):
        # With no headings, 1, 2, 3 may be the time, unless an even column follows it.
        after = sheet.table.columns[1] if heading == 0 and sheet.table.shape[1] > 2 else None
        return after is not None and (steps == 1).all() and _is_regular(sheet, after)
    nameless = not re.search(r"\w", str(heading))
    return (nameless or says(COUNTER, heading)) and bool(np.mean(steps == 1) > 0.7)


def _is_time(sheet: Sheet, heading: Hashable) -> bool:
    if sheet.table[heading].dtype.kind in "mM" or says(TIME, heading):
        return True
    if str(heading).lower() == "min" and any(says("max", h) for h in sheet.table):
        return False
    # A lone t is a time, but T (K) is not.
    return bool(time_unit(sheet, heading)) or str(heading).strip() == "t"


def _is_regular(sheet: Sheet, heading: Hashable) -> bool:
    """Whether a column rises by equal steps or equal factors, as no measured signal does."""
    if sheet.table[heading].dtype.kind not in "iuf":
        return False
    column = sheet.numbers(heading)
    steps = np.diff(column), np.diff(np.log(column[column > 0]))
    return any(d.size > 1 and d.min() > 0 and np.ptp(d) < 0.02 * d.mean() for d in steps)


def _time(sheet: Sheet, varying: list[Any]) -> Hashable:
    if found := [h for h in varying if _is_time(sheet, h)]:
        # Elapsed time knows when the run began; a date does not.
        return min(found, key=lambda h: (is_root(h), sheet.table[h].dtype.kind in "mM"))
    signal = "|".join([SPREAD, IMAGE, SORBED, SIGNALS["pumping"], SIGNALS["spot"]])
    rising = [
        h for h in varying if np.mean(np.diff(sheet.numbers(h)) < 0) < 0.15 and not says(signal, h)
    ]
    regular = [h for h in rising if _is_regular(sheet, h)]
    first = [h for h in rising if h == varying[0]]
    return _only(sheet, "time_column", regular[:1] or first or rising)


def is_root(heading: object) -> bool:
    return says("sqrt|root", heading) or bool(re.search(r"√|\^\(?(0\.5|1/2)|½", str(heading)))


def _roughness(column: Array) -> float:
    column = column[np.isfinite(column)]
    return scatter(np.arange(column.size), column) / column.std()


def _signal(sheet: Sheet, rest: list[Any], experiment: str) -> list[Any]:
    rest = [h for h in rest if not says(SPREAD, h)]
    # A label repeats, whatever its heading.
    rest = [h for h in rest if not (says(LABEL, h) and sheet.table[h].duplicated().mean() > 0.6)]
    named = [h for h in rest if says(SIGNALS[experiment], h)]
    # A signal answers the step, so it is smoother than a column that wanders about a level.
    rough = {h: _roughness(sheet.numbers(h)) for h in rest}
    answering = [h for h in rest if rough[h] <= max(0.1, 5 * min(rough.values()))]
    likely = [h for h in answering if not says(SURROUNDINGS, sheet.label(h))]
    rest = [h for h in rest if h in named or h in likely] or rest
    # V1, V2 or Rep A, Rep B are replicates; but wells, and a microscope's regions, are not.
    if experiment not in (*AT_A_DISTANCE, "spot", "recovery"):
        stems = {h: re.sub(r"\d+|(?<=[ _])[A-Z]\b", "#", h) for h in rest if isinstance(h, str)}
        alike = [h for h in stems if stems[h] != h and list(stems.values()).count(stems[h]) > 1]
        others = [h for h in named if h not in alike and not says("mean|average", h)]
        if len({stems[h] for h in alike}) == 1 and not others:
            if says(r"sample|specimen|material|batch|formulation|unnamed", alike[0]):
                return [_only(sheet, "value_column", alike)]
            return alike
    return [_only(sheet, "value_column", named or rest)]
