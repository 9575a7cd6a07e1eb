"""Pictures of a fit: data and model beside the residuals, and the corner plot of a posterior."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ..inverse.estimate import Estimate
from ..inverse.spectra import coordinates
from ..models.observations import Observations
from ..support.types import Array
from .style import DASHES, SEQUENTIAL
from .text import escape_label

MAX_SENSORS = 6
MAX_PROFILES = 4
# The residuals of a sensor with this many readings get a running mean, which shows a drift.
MIN_TREND = 20
# A tail that stays below this share of the peak is shown on a logarithmic scale.
TAIL = 0.03


@dataclass(frozen=True)
class _Row:
    """The series that share a pair of panels."""

    fit: Estimate
    rivals: Mapping[str, Estimate]
    members: list[int]
    left: Axes
    right: Axes


def plot_fit(
    fit: Estimate,
    rivals: Mapping[str, Estimate],
    ax: Sequence[Axes] | None,
    xlabel: str | None,
    ylabel: str | None,
) -> Axes:
    """Draw a fit, with a row of two panels for each kind of series; return the first panel."""
    series = fit.misfit.series
    for name, rival in rivals.items():
        if len(rival.misfit.series) != len(series):
            raise ValueError(f"rivals[{name!r}] was fitted to other observations than this fit.")
    rows: dict[tuple[Any, str], list[int]] = {}
    for k, one in enumerate(series):
        rows.setdefault((_view(one), one.kind), []).append(k)
    if ax is None:
        size = (8.4, 0.3 + 3.1 * len(rows))
        axes = plt.subplots(len(rows), 2, figsize=size, squeeze=False, layout="constrained")[1]
    elif np.size(ax) == 2 * len(rows):  # type: ignore[arg-type]
        axes = np.reshape(ax, (-1, 2))  # type: ignore[arg-type]
    else:
        raise ValueError(f"ax must hold {2 * len(rows)} Axes: fit and residuals, for each row.")

    for (left, right), ((view, kind), members) in zip(axes, rows.items(), strict=True):
        right.axhline(0, color="0.4", linewidth=0.8, zorder=3)
        view(_Row(fit, rivals, members, left, right))
        own = [series[k] for k in members]
        quantity = _named(own, "values", ylabel) or ("flux" if kind == "flux" else "signal")
        axis = {_against_time: "t", _profiles: "x"}.get(view)
        along = (_named(own, axis, xlabel) or f"${axis}$") if axis else "fitted"
        left.set(xlabel=along, ylabel=quantity if axis else f"measured {quantity}")
        right.set(xlabel=along, ylabel="measured − fitted")
        for panel in (left, right):
            # Of the lines that have one label, one stands for all.
            if entries := {
                text: line for line, text in zip(*panel.get_legend_handles_labels(), strict=True)
            }:
                columns = 3 if view is _profiles else 1
                panel.legend(entries.values(), entries, loc="best", fontsize=8, ncols=columns)
    shown = [*(name for name in fit.unknowns.names if not name.endswith("]")), *fit.replicates]
    values = fit.values | {name: fit.mean(name) for name in fit.replicates}
    names = (f"{_symbol(name)} = {values[name]:.4g}" for name in shown)
    # Each name stays on one line with its value.
    title = textwrap.fill(", ".join(name.replace(" ", "\xa0") for name in names), 48)
    axes[0, 0].set_title(escape_label(title))
    axes[0, 1].set_title(f"RMSE {fit.rmse:.3g}" + (", not converged" if fit.search.failure else ""))
    return axes[0, 0]


def _symbol(name: str) -> str:
    return "β" if name == "beta" else name


def _named(series: Sequence[Observations], axis: str, given: str | None) -> str | None:
    """The label that was given, or else the one that all the series have for this axis."""
    labels = {one.labels.get(axis) for one in series}
    label = labels.pop() if given is None and len(labels) == 1 else given
    return label and escape_label(textwrap.fill(label, 40))


def _sensors(series: Observations) -> tuple[np.ndarray, np.ndarray]:
    """A measurement at each distinct place, and which of them each measurement is at."""
    places = np.column_stack([np.zeros(len(series)), *coordinates(series).values()])
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def _view(series: Observations) -> Any:
    sensors, times = len(_sensors(series)[0]), np.unique(series.t).size
    if sensors <= min(MAX_SENSORS, times):
        return _against_time
    # Scattered measurements make no profiles.
    return (
        _profiles if list(series.places) == ["x"] and len(series) >= 4 * times else _against_fitted
    )


def _misses(fit: Estimate) -> list[Array]:
    return fit.misfit.split(-fit.residual / fit.misfit.weights)


def _dots(count: int) -> dict[str, Any]:
    size = 4 if count <= 200 else 2.5 if count <= 2000 else 1.5
    return {"marker": "o", "ls": "", "ms": size, "mew": 0, "alpha": 0.7, "rasterized": count > 2000}


def _label(fit: Estimate, k: int) -> str:
    return escape_label(textwrap.fill(fit.misfit.labels[k], 20, max_lines=3, placeholder="…"))


def _is_early(series: Observations) -> bool:
    """Whether most of the measurements, or of the change, would crowd the start of a plain axis."""
    early = series.values[series.t < 0.1 * series.t.max()]
    return early.size > 1 and (
        2 * early.size > len(series) or np.ptp(early) > 0.8 * np.ptp(series.values)
    )


def _curves(fit: Estimate, wanted: Mapping[int, tuple[Array, Array]], band: bool) -> Any:
    """The fit and its band in each series k, at the places of the rows and the times wanted."""
    probes = []
    for k, one in enumerate(fit.misfit.series):
        probe = one.take(*wanted.get(k, (np.zeros(1, dtype=int), one.t[:1])))
        probe.t = np.minimum(probe.t, fit.misfit.model.t_final + fit.time_zero(k))
        probe.values, probe.sigma = np.zeros(len(probe)), None
        probes.append(probe)
    return fit.predict(probes, band)


def _rival_style(index: int) -> dict[str, Any]:
    return {"color": "0.35", "ls": DASHES[1 + index % 3], "linewidth": 1.0, "zorder": 2.5}


def _against_time(row: _Row) -> None:
    fit, left, right, series = row.fit, row.left, row.right, row.fit.misfit.series
    times = np.concatenate([series[k].t for k in row.members])
    first = times[times > 0].min(initial=fit.misfit.model.t_final)
    logarithmic = times.min() >= 0 and times.max() > 100 * first
    logarithmic = logarithmic and any(_is_early(series[k]) for k in row.members)
    smooth = np.linspace(times.min(), times.max(), 200)
    if logarithmic:
        smooth = np.union1d(smooth[smooth >= first], np.geomspace(first, times.max(), 150))
        smooth = np.union1d(smooth, np.linspace(times.min(), first, 20))
    sensors = {k: _sensors(series[k]) for k in row.members}

    def curves_of(one: Estimate, band: bool) -> Any:
        # A rival is read at its own sensors, which may be given in another way.
        places = {k: _sensors(one.misfit.series[k])[0] for k in row.members}
        if any(rows.size != sensors[k][0].size for k, rows in places.items()):
            raise ValueError("A fit in rivals was made at other sensors than this one.")
        wanted = {
            k: (np.repeat(r, smooth.size), np.tile(smooth, r.size)) for k, r in places.items()
        }
        return _curves(one, wanted, band)

    curves, bands = curves_of(fit, band=True)
    others = {name: curves_of(rival, band=False)[0] for name, rival in row.rivals.items()}

    dots = _dots(times.size)
    tails, reach = [], max(np.abs(_misses(fit)[k]).max() for k in row.members)
    every = [(k, j) for k, (rows, _) in sensors.items() for j in range(rows.size)]
    for colour, (k, j) in enumerate(every):
        one, (rows, which), last = series[k], sensors[k], (k, j) == every[-1]
        own = np.flatnonzero(which == j)
        own = own[np.argsort(one.t[own], kind="stable")]
        t, values, misses = one.t[own], one.values[own], _misses(fit)[k][own]
        label = ", ".join(f"{axis} = {a[rows[j]]:.4g}" for axis, a in coordinates(one).items())
        if not label or (one.name and rows.size == 1 and len(one.name) < 30):
            label = _label(fit, k)
        left.plot(t, values, color=f"C{colour}", label=label, **dots)
        right.plot(t, misses, color=f"C{colour}", **dots)
        tails.append(_tail(values, misses))

        within = np.flatnonzero((t[0] <= smooth) & (smooth <= t[-1]))
        at, span = j * smooth.size + within, smooth[within]
        curve, band = curves[k][at], bands[k][at]
        left.plot(span, curve, "k", linewidth=1.1, zorder=3, label="fit" if last else None)
        shade: dict[str, Any] = {"color": f"C{colour}", "alpha": 0.2, "linewidth": 0}
        left.fill_between(span, curve - band, curve + band, **shade)
        right.fill_between(
            span, -band, band, label="95 % band of the fit" if last else None, **shade
        )
        for index, (name, rival) in enumerate(others.items()):
            style = _rival_style(index)
            left.plot(span, rival[k][at], label=escape_label(name) if last else None, **style)
            if np.abs(rival[k][at] - curve).max(initial=0) < 4 * reach:
                right.plot(span, rival[k][at] - curve, **style)
        if t.size >= MIN_TREND:
            label = "running mean" if last else ""
            right.plot(*_trend(t, misses), color=f"C{colour}", linewidth=1.2, label=label)

    for panel in (left, right) if logarithmic else ():
        if times.min() > 0:
            panel.set_xscale("log")
        else:
            panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
    # A wide band must not flatten the residuals, and the legend needs room above them.
    if reach:
        low, high = np.clip(right.dataLim.intervaly, -2 * reach, 2 * reach)
        right.set_ylim(low - 0.1 * reach, high + 0.5 * reach)
    if all(tails):
        left.set(
            yscale="log",
            ylim=(min(tails) / 5, 2 * max(series[k].values.max() for k in row.members)),
        )


def _trend(t: Array, misses: Array) -> tuple[Array, Array]:
    """Means over up to √n readings either side, and over fewer near the ends."""
    middle = np.unique(np.geomspace(2, t.size - 3, 2000).round().astype(int))
    half = np.minimum(np.minimum(middle, t.size - 1 - middle), 2 + middle // 4)
    half, sums = np.minimum(half, int(np.sqrt(t.size))), np.append(0, np.cumsum(misses))
    return t[middle], (sums[middle + half + 1] - sums[middle - half]) / (2 * half + 1)


def _tail(values: Array, misses: Array) -> float:
    """The level at which a sensor's last readings lie, if they are a tail clear of the noise."""
    late = slice(-max(values.size // 4, 3), None)
    is_tail = (
        3 * misses[late].std() < values[late].min() <= values[late].max() < TAIL * values.max()
    )
    return float(values[late].min()) if is_tail else 0.0


def _profiles(row: _Row) -> None:
    fit, left, right, series = row.fit, row.left, row.right, row.fit.misfit.series
    times = np.unique(np.concatenate([series[k].t for k in row.members]))
    shown = times[np.unique(np.geomspace(1, times.size, MAX_PROFILES).round().astype(int)) - 1]
    if times.size <= MAX_PROFILES:
        shown = times
    colours = plt.get_cmap(SEQUENTIAL)(np.linspace(0, 0.8, shown.size))
    picked = {k: np.flatnonzero(np.isin(series[k].t, shown)) for k in row.members}
    wanted = {k: (rows, series[k].t[rows]) for k, rows in picked.items() if rows.size}
    bands = _curves(fit, wanted, band=True)[1]

    for k, rows in picked.items():
        one, misses = series[k], _misses(fit)[k]
        places, rest = one.places["x"], ~np.isin(one.t, shown)
        right.plot(places[rest], misses[rest], color="0.8", **_dots(len(one)))
        for t, colour in zip(shown, colours, strict=True):
            at = np.flatnonzero(one.t[rows] == t)
            at = at[np.argsort(places[rows[at]])]
            own, band = rows[at], bands[k][at]
            x, values, dots = places[own], one.values[own], _dots(own.size * shown.size)
            curve = values - misses[own]
            left.plot(x, values, color=colour, **dots)
            left.plot(x, curve, color=colour, label=f"t = {t:.4g}", zorder=3)
            left.fill_between(x, curve - band, curve + band, color=colour, alpha=0.15, linewidth=0)
            right.plot(x, misses[own], color=colour, **dots)
            for index, (name, rival) in enumerate(row.rivals.items()):
                other = rival.misfit.series[k]
                # A rival that has no x of its own can be placed only if it has the same rows.
                along = other.places.get("x", places if len(other) == len(one) else None)
                if along is not None:
                    same = np.flatnonzero(other.t == t)
                    same = same[np.argsort(along[same])]
                    theirs = (other.values - _misses(rival)[k])[same]
                    label = escape_label(name) if t == shown[-1] else None
                    left.plot(along[same], theirs, label=label, **_rival_style(index))
    low, high = left.get_ylim()
    left.set_ylim(low, high + (high - low) / 5)  # Room for the legend.


def _against_fitted(row: _Row) -> None:
    for k in row.members:
        values, misses = row.fit.misfit.series[k].values, _misses(row.fit)[k]
        fitted, dots = values - misses, _dots(values.size)
        row.left.plot(fitted, values, label=_label(row.fit, k), **dots)
        row.left.plot(*[[fitted.min(), fitted.max()]] * 2, color="k", linewidth=1.1)
        row.right.plot(fitted, misses, **dots)
    row.left.lines[-1].set_label("perfect fit")


def plot_corner(draws: pd.DataFrame, best: Mapping[str, float]) -> Figure:
    """Each parameter's histogram, and each pair's draws with their 68 % and 95 % regions."""
    if not isinstance(draws, pd.DataFrame) or draws.empty or not set(draws) <= set(best):
        raise ValueError(
            "draws must be the DataFrame from this fit's posterior(), or some columns."
        )
    count = draws.shape[1]
    size = (1.4 + 1.8 * count, 1.1 + 1.7 * count)
    figure, axes = plt.subplots(
        count, count, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for (i, j), panel in np.ndenumerate(axes):
        across, up = draws.columns[j], draws.columns[i]
        if j > i:
            panel.set_visible(False)
            continue
        if i == j:
            low, middle, high = draws[up].quantile([0.025, 0.5, 0.975])
            digits = int(np.clip(np.log10(abs(middle) / (high - low or 1) + 1) + 3, 3, 7))
            title = (
                f"{_symbol(up)} = {middle:.{digits}g}\n95 %: {low:.{digits}g} to {high:.{digits}g}"
            )
            panel.set_title(escape_label(title), fontsize=9)
            panel.hist(draws[up], 36, color="C0", alpha=0.7)
            panel.axvline(best[up], color="k", linewidth=1)
            panel.set_yticks([])
        else:
            panel.plot(draws[across], draws[up], ".", ms=1.5, mew=0, alpha=0.4, rasterized=True)
            _regions(panel, draws[[across, up]].to_numpy())
            panel.plot(best[across], best[up], "k+")
            panel.set_ylabel("" if j else escape_label(_symbol(up)))
            panel.tick_params(labelleft=not j)
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.set_xlabel(escape_label(_symbol(across)) if i == count - 1 else "")
    return figure


def _regions(panel: Axes, points: Array) -> None:
    """Contours about 95 % and 68 % of the points, smoothed along a ridge and not across it."""
    x, y = points.T
    slope = np.polyfit(x - x.mean(), y, 1)[0] if np.ptp(x) else 0.0
    counts, across, up = np.histogram2d(x, y - slope * x, 40)
    density = gaussian_filter(counts, 1.3)
    ordered = np.sort(density, axis=None)
    levels = np.unique(np.interp([0.05, 0.32], ordered.cumsum() / ordered.sum(), ordered))
    x, y = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2, indexing="ij")
    panel.contour(x, y + slope * x, density, levels, colors="k", linewidths=0.8)
