"""Recognising a problem by its values, since its functions cannot be stored or compared.

Saved files hold these numbers, so the way they are probed is part of the file format. It uses
only the problem as the user stated it, and no random generator.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..full.fields import Values, node_coordinates, side_nodes
from ..problem.checks import Array
from ..problem.grid import COORDINATES
from ..problem.problem import Problem

_TIME_SHARES = (0.0, 0.013, 0.11, 0.29, 0.47, 0.63, 0.83, 1.0)
_STATES = (-7.3, -0.6, 0.0, 0.013, 0.37, 0.81, 2.9, 310.0)


def description(problem: Problem) -> dict[str, Any]:
    """Return the plain facts about a problem that must match."""
    return {
        "geometry": problem.grid.geometry,
        "grid shape": list(problem.grid.shape),
        "boundary conditions": {side: type(c).__name__ for side, c in problem.boundary.items()},
        "parameter names": sorted(problem.parameters),
    }


def fingerprint(problem: Problem, t_final: float, samples: Sequence[Values]) -> dict[str, Array]:
    """Return the grid's axes, and a few weighted sums of each field at several arguments."""
    grid = problem.grid
    result = {f"grid {name}": axis for name, axis in zip(COORDINATES, grid.axes, strict=False)}
    first = samples[0]
    # Also off the samples, in case that a parameter was 0 or 1 in all of them.
    nudged = {n: v * 0.97 + 0.011 * (v == 0) for n, v in first.items()}
    cases = [
        {**v, "t": t_final * share} for v in (first, samples[-1], nudged) for share in _TIME_SHARES
    ]
    for label, field, nodes in _fields(problem):
        points = dict(zip(COORDINATES, node_coordinates(grid, nodes), strict=False))
        weights = np.cos(np.outer([0.0, 0.7, 1.9], np.arange(nodes.size) ** 1.5 % 1000))
        function = problem._function(field, label, label == "reaction") if callable(field) else None
        sums = []
        for k, case in enumerate(cases):
            u = _STATES[k % len(_STATES)] * (1 + 0.25 * (k // len(_STATES)))
            try:
                with np.errstate(all="ignore"):
                    arguments = {**case, **points, "u": np.full(nodes.shape, u)}
                    values = np.asarray(field if function is None else function(arguments))
                values = values.ravel()[nodes] if values.shape == grid.shape else values
                values = np.broadcast_to(values, nodes.shape).ravel()
                values = np.where(np.isfinite(values), values, 0.0)
                sums.append([np.abs(values).sum(), *(weights @ values)])
            except Exception:  # Not every function is defined at every probe.
                sums.append([0.0] * 4)
        result[label] = np.array(sums)
    return result


def difference(problem: Problem, metadata: dict[str, Any], arrays: dict[str, Array]) -> str:
    """Return the name of the first thing in which `problem` differs from a saved one, or ""."""
    for name, fact in description(problem).items():
        if metadata["problem"][name] != fact:
            return name
    for name, ours in fingerprint(
        problem, metadata["time"]["t_final"], metadata["samples"]
    ).items():
        theirs = arrays[name]
        if name.startswith("grid"):
            allowed = 1e-9 * np.diff(ours).min() + 1e-14 * np.abs(ours)
        else:
            # Each probe on its own scale, unless it is rounding beside the others.
            allowed = 1e-10 * theirs[:, :1] + 1e-14 * theirs[:, 0].max()
        if not (np.abs(ours - theirs) <= allowed).all():
            return name
    return ""


def _fields(problem: Problem) -> Iterator[tuple[str, Any, Array]]:
    grid = problem.grid
    nodes = np.arange(grid.size).reshape(grid.shape)
    per_axis = isinstance(problem.diffusivity, tuple)
    for axis, name in enumerate(COORDINATES[: grid.ndim]):
        field = problem.diffusivity[axis] if per_axis else problem.diffusivity
        yield f"diffusivity along {name}", field, nodes
    yield "reaction", problem.reaction or 0.0, nodes
    for name in ("source", "initial", "initial_rate"):
        yield name, getattr(problem, name), nodes
    for side, condition in problem.boundary.items():
        for name, field in condition._fields().items():
            yield f"boundary {name} on {side}", field, side_nodes(grid, side)
