"""Recognising a problem by its values, since its functions cannot be stored or compared.

Saved files hold these numbers, so the way they are taken is part of the file format. It uses only
the problem as the user stated it, and no random generator.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..evolution.integrator import TimeMesh
from ..problem.fast.expression import evaluate, extent_of
from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES
from ..space.fields import node_coordinates, side_nodes
from ..support.types import Array
from .bases import Scope, between

_MOST_TIMES, _FEW_TIMES, _SPREAD_CASES, _SCATTERED = 512, 4, 16, 2048
_ALONG_AN_EDGE = np.array([0.07, 0.29, 0.51, 0.73, 0.93])
_VERSION_1_STATES = (-7.3, -0.6, 0.0, 0.013, 0.37, 0.81, 2.9, 310.0)
#: The ending of the labels that only a function written in NumPy alone has.
SCATTERED = ", scattered"


def description(problem: Any) -> dict[str, Any]:
    """Return the plain facts about a problem that must match."""
    grid, sides = problem.grid, getattr(problem, "boundary", {})
    return {
        "geometry": "matrices" if grid is None else grid.geometry,
        "grid shape": [problem.size] if grid is None else list(grid.shape),
        "boundary conditions": {side: type(c).__name__ for side, c in sides.items()},
        "parameter names": sorted(problem.parameters),
        "schedules": {name: np.array(plan).tolist() for name, plan in problem.schedules.items()},
        "reaction": problem.reaction is not None,
        "memory": problem.memory is not None,
        "velocity": any(not f.is_zero for f in _fields(problem) if f.label.startswith("velocity")),
        "number of terms": len(getattr(problem, "stiffness_terms", ()))
        + len(getattr(problem, "load_terms", ())),
    }


def fingerprint(problem: Any, mesh: TimeMesh, scope: Scope, span: Any) -> dict[str, Array]:
    """Return the grid or the matrices in brief, and each field in and around the training."""
    result = _geometry(problem)
    spread = even_shares(_SPREAD_CASES, len(names := sorted(scope.ranges)))
    others = [*scope.samples, *(_within(scope, names, row) for row in spread)]
    for field in _fields(problem):
        nodes, points = sites_of(problem, field, mesh.t_final)
        # Each site gets levels of its own, from all that u took; half crowd towards the least.
        takes_u = field.label == "reaction" or "u" in field.names
        count = int(np.clip(1024 // nodes.size, 8, 64)) if takes_u else 1
        shares = even_shares(count * nodes.size, 1).reshape(count, *nodes.shape)
        shares[1::2] **= 8
        levels = list(span[0] + (span[1] - span[0]) * shares)
        sums = [
            _sums(problem, field, nodes, points, cases, _moments(field, mesh, most), levels)
            for cases, most in ((_three_cases(scope), _MOST_TIMES), (others, _FEW_TIMES))
        ]
        result[field.label] = np.vstack(sums)
        if (scattered := _scattered(problem, field, points, mesh, scope, span)) is not None:
            result[field.label + SCATTERED] = scattered
    return result


def fingerprint_1(problem: Any, mesh: TimeMesh, scope: Scope) -> dict[str, Array]:
    """Return what version 1 of the format holds."""
    result, cases = _geometry(problem), _three_cases(scope)
    for field in (f for f in _fields(problem) if not f.label.startswith("velocity")):
        name = field.label.split()[bool(field.side)]
        given = getattr(problem.boundary[field.side] if field.side else problem, name)
        if isinstance(given := given[field.axis] if type(given) is tuple else given, np.vectorize):
            # Version 1 took it as it is, even where it drops every fraction.
            field = replace(field, value=copy.copy(field.value))
            field.value.function = given
        nodes, points = sites_of(problem, field, mesh.t_final)
        states = _VERSION_1_STATES if name == "reaction" else [0.0]
        levels = [np.full(nodes.shape, u) for u in states]
        times = _moments(field, mesh, _MOST_TIMES)
        result[field.label] = _sums(problem, field, nodes, points, cases, times, levels)
    return result


def difference(ours: Mapping[str, Array], theirs: Mapping[str, Array]) -> str:
    """Return the name of the first thing in which two fingerprints differ, or ""."""
    for name, new in ours.items():
        if (old := theirs.get(name)) is None and name.endswith(SCATTERED):
            continue
        if old is None or (old.shape != new.shape and not name.endswith(SCATTERED)):
            return name
        sizes = np.nan_to_num(np.abs(old), posinf=0.0)
        if name.startswith("grid"):
            allowed = 1e-9 * np.diff(new).min() + 1e-14 * sizes
        elif name.endswith(SCATTERED):
            allowed = 1e-8 * sizes + 1e-10 * np.quantile(sizes, 0.75)
        else:
            # Each probe on its own scale, unless it is rounding beside the others.
            allowed = 1e-10 * sizes[:, :1] + 1e-14 * sizes[:, 0].max()
        with np.errstate(all="ignore"):
            # Two ways to write one function may overflow, or be undefined, at different probes.
            if ((np.abs(new - old) > allowed) & np.isfinite(new - old)).any():
                return name.removesuffix(SCATTERED)
    return ""


def even_shares(count: int, width: int) -> Array:
    """Return points that fill a unit cube evenly, shape (count, width), as multiples of one."""
    root = 2.0
    for _ in range(60):  # The golden ratio, and its kin in more dimensions.
        root = (1 + root) ** (1 / (width + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, width + 1))) % 1


def sites_of(problem: Any, field: Field, t_final: float) -> tuple[Array, dict[str, Any]]:
    """Return the nodes that a field is probed on, and the arguments that say where they are."""
    if field.label == "memory":
        return np.arange(32), {"_s": np.geomspace(0.1, 1e6, 32) * (1 + 0.5j) / t_final}
    if (grid := problem.grid) is None:
        return np.arange(1 if field.location == "nowhere" else problem.size), {}
    nodes = side_nodes(grid, field.side) if field.side else np.arange(grid.size).reshape(grid.shape)
    if field.location == "edges":
        nodes = np.tile(nodes.ravel(), (len(_ALONG_AN_EDGE), 1))
    points = dict(zip(COORDINATES, node_coordinates(grid, nodes), strict=False))
    if field.location == "edges":
        line = grid.axes[field.axis]
        along = np.unravel_index(nodes, grid.shape)[field.axis] + _ALONG_AN_EDGE[:, None]
        points[COORDINATES[field.axis]] = np.interp(along, np.arange(len(line)), line)
    return nodes, points


def probe(value: Any, arguments: dict[str, Any], nodes: Array, problem: Any) -> Array:
    """Return a field's values, flat, with 0 wherever it is not defined."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(value(arguments) if callable(value) else value)
        whole = (problem.size,) if problem.grid is None else problem.grid.shape
        if values.shape == whole and "_s" not in arguments:
            values = values.ravel()[nodes]
        values = np.where(np.isfinite(values), values.real + values.imag, 0.0)
        return (values + np.zeros(nodes.shape)).reshape(nodes.size)
    except Exception:  # Not every function takes every probe.
        return np.zeros(nodes.size)


def _fields(problem: Any) -> Iterator[Field]:
    return (field for field in problem.fields.values() if field.label != "reaction_derivative")


def _geometry(problem: Any) -> dict[str, Array]:
    if (grid := problem.grid) is not None:
        return {f"grid {name}": axis for name, axis in zip(COORDINATES, grid.axes, strict=False)}
    tests, weights = even_shares(problem.size, 3), _weights(problem.size)
    arrays = {"mass": problem.mass, **problem.stiffness_terms, **problem.load_terms}
    images = {k: a @ tests if a.ndim == 2 else a[:, None] for k, a in arrays.items()}
    return {
        label.replace("coefficient", "term"): np.vstack([np.abs(image).sum(0), weights @ image]).T
        for label, image in images.items()
    }


def _weights(size: int) -> Array:
    return np.cos(np.outer([0.0, 0.7, 1.9], np.arange(size) ** 1.5 % 1000))


def _three_cases(scope: Scope) -> list[Values]:
    """Also one off the samples, in case that a parameter was 0 or 1 in all of them."""
    first = scope.samples[0]
    return [first, scope.samples[-1], {n: v * 0.97 + 0.011 * (v == 0) for n, v in first.items()}]


def _within(scope: Scope, names: Sequence[str], shares: Array) -> dict[str, float]:
    return {n: between(*scope.ranges[n], x) for n, x in zip(names, shares.tolist(), strict=True)}


def _moments(field: Field, mesh: TimeMesh, most: int) -> list[float]:
    steps = np.unique(np.linspace(1, mesh.steps, most).round())
    return [0.0] if field.location == "start" else mesh.at(steps).tolist()


def _sums(
    problem: Any, field: Field, nodes: Array, points: Any, cases: Any, times: Any, levels: Any
) -> Array:
    """Four weighted sums over the sites and `times`, for each case and each row of `levels`."""
    weights, pieces = _weights(nodes.size), problem.timeline.pieces[:_FEW_TIMES]
    factors, rows = 2 + np.cos(np.arange(len(times)) ** 1.5)[:, None], []
    known: dict[tuple[float, ...], list[Array]] = {}
    for values in ({**case, **piece} for case in cases for piece in pieces):
        if (key := tuple(values[name] for name in sorted(field.names & {*values}))) not in known:
            known[key] = []
            for u in levels:
                # A field that does not name t is the same at every time: evaluate it once.
                probes = (
                    probe(field.value, {**values, **points, "u": u.copy(), "t": t}, nodes, problem)
                    for t in (times if "t" in field.names else times[:1])
                )
                with np.errstate(all="ignore"):
                    sums = np.array([[np.abs(one).sum(), *(weights @ one)] for one in probes])
                    known[key].append((sums * factors).mean(axis=0))
        rows += known[key]
    return np.array(rows)


def _scattered(
    problem: Any, field: Field, points: Any, mesh: TimeMesh, scope: Scope, span: Any
) -> Array | None:
    """The function's `Expression` at many points at once, half of them far beyond the training."""
    expression = field.value.expression() if callable(field.value) else field.value
    if expression is None or extent_of(expression) or field.label == "memory":
        return None
    boxes = {**dict(sorted(scope.ranges.items())), "u": span}
    boxes |= {
        name: (min(v.min(), 0), v.max()) for name, (_, v) in sorted(problem.schedules.items())
    }
    site, time, reach, *shares = even_shares(_SCATTERED, 3 + len(boxes)).T
    arguments = {name: p.flat[(site * p.size).astype(int)] for name, p in points.items()}
    arguments["t"] = 0.0 if field.location == "start" else mesh.at(np.ceil(time * mesh.steps))
    for (name, (low, high)), share in zip(boxes.items(), shares, strict=True):
        beyond = np.maximum(100 ** (2 * reach - 1) - 1, 0) * (high - low or abs(high) or 1.0)
        arguments[name] = low + (high - low) * share + beyond * (2 * share - 1)
    try:
        with np.errstate(all="ignore"):
            values = evaluate(expression, arguments) + np.zeros(_SCATTERED)
    except (ValueError, TypeError):
        return None
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    return values[:1] if (values == values[0]).all() else values
