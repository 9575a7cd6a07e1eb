"""A linear problem under schedules, as a sum of delayed responses to a few steady loads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..space.fields import START
from ..support.errors import warn
from ..support.types import Array
from .integrator import Trajectory
from .inversion import Window, evaluate, interpolant

# For more lags than this, a response is interpolated between a few hundred.
_MOST_LAGS = 1500
# Up to this many columns, dense coefficients are quicker than sparse ones with a basis.
_NARROW = 8
# Responses cancel if their switches are this close, beside the time that follows. Their errors do
# too, if they come from one smooth curve; but at the second figure rounding takes over.
_BRIEF, _TOO_BRIEF = 1e-3, 1e-10


class Response(NamedTuple):
    """The change from the state `origin`. Both are coefficients of the `basis`, if it has one."""

    windows: list[Window]
    origin: Array
    basis: Array | None


#: Takes a start, a steady load and sorted lags to a response that covers those.
Responder = Callable[[Array, Array, Array], Response]


def superpose(
    respond: Responder, start: Array, loads: Array, starts: Array, times: Array
) -> Trajectory:
    """Return the states at the sorted `times`, if each of the `loads` holds from its start on."""
    if len(starts) == 1:
        return _delayed(respond, start, loads[0], times, START, np.ones(1))
    parts, sizes = [], np.abs(loads).max(axis=0)
    if start.any() or not sizes.any():
        parts.append(_delayed(respond, start, loads[0], times, START, np.ones(1)))
        loads = loads - loads[0]
    # Gaussian elimination writes the loads as multiples of a few, to the rounding of each entry.
    rest = loads / np.where(sizes > 0, sizes, 1.0)
    while (largest := np.abs(rest)).max() > 1e-14:
        row, column = np.unravel_index(largest.argmax(), rest.shape)
        levels, load = rest[:, column] / rest[row, column], rest[row] * sizes
        rest, jumps = rest - np.outer(levels, rest[row]), np.diff(levels, prepend=0.0)
        parts.append(
            _delayed(respond, 0 * start, load, times, starts[jumps != 0], jumps[jumps != 0])
        )
    return parts[0] if len(parts) == 1 else _sum(parts)


def joined(responses: list[Response]) -> Response:
    """Return one response from those for consecutive spans of time, each in its own basis."""
    if len(responses) == 1:
        return responses[0]
    bases = [basis for _, _, basis in responses if basis is not None]
    windows, (_, origin, first) = [], responses[0]
    if len(bases) < len(responses):
        for some, _, basis in responses:
            windows += [w if basis is None else w._replace(values=w.values @ basis) for w in some]
        return Response(windows, origin if first is None else origin @ first, None)
    ends = np.cumsum([0, *map(len, bases)])
    for k, (some, _, _) in enumerate(responses):
        margins = (0, 0), (ends[k], ends[-1] - ends[k + 1])
        windows += [window._replace(values=np.pad(window.values, margins)) for window in some]
    return Response(windows, np.pad(origin, (0, ends[-1] - ends[1])), np.vstack(bases))


def _delayed(
    respond: Responder, start: Array, load: Array, times: Array, starts: Array, jumps: Array
) -> Trajectory:
    """`start`, plus `jumps` times the change from it under `load`, delayed by `starts`."""
    # A time that differs from a switch by rounding is the time of the switch.
    firsts = times.searchsorted(starts * (1 + 1e-15), "right")
    pieces = [piece for piece in zip(firsts, starts, jumps, strict=True) if piece[0] < len(times)]
    if not pieces:
        return Trajectory(np.tile(start, (len(times), 1)))
    last = times[-1] - starts[0]
    closest = np.diff(starts).min() / last if len(starts) > 1 else 1.0
    if closest < _TOO_BRIEF:
        warn(
            f"A schedule holds a value for only {closest:.0e} of the time that follows, so "
            "rounding spoils its effect. Spread the same dose over a longer time.",
            RuntimeWarning,
        )
    if closest > _BRIEF and sum(len(times) - k for k, _, _ in pieces) <= _MOST_LAGS:
        lags = [times[k:] - t for k, t, _ in pieces]
        needed = lags[0] if len(lags) == 1 else np.unique(np.concatenate(lags))
        windows, origin, basis = respond(start, load, needed)
        values, total = evaluate(windows, needed), np.tile(origin, (len(times), 1))
        for (k, _, jump), lag in zip(pieces, lags, strict=True):
            total[k:] += jump * (values if lag is needed else values[needed.searchsorted(lag)])
        return Trajectory(total, basis)

    first = min(last / 2, *(times[k] - t for k, t, _ in pieces))
    covered = np.geomspace(first, 1.002 * last, 2 + int(5 * np.log(last / first)))
    windows, origin, basis = respond(start, load, covered)
    spline = interpolant(windows, first, last, np.abs(start).max())
    if len(origin) <= _NARROW:
        total = np.tile(origin, (len(times), 1))
        for k, t, jump in pieces:
            total[k:] += jump * spline(np.log(times[k:] - t))
        return Trajectory(total, basis)
    summed = sparse.csr_array((len(times), len(spline.c)))
    for k, t, jump in pieces:
        rows = spline.design_matrix(np.log(times[k:] - t), spline.t, spline.k, extrapolate=True)
        summed += sparse.vstack([sparse.csr_array((k, len(spline.c))), jump * rows], "csr")
    summed = sparse.hstack([sparse.csr_array(np.ones((len(times), 1))), summed], "csr")
    knots = np.vstack([origin, spline.c])
    return Trajectory(summed, knots if basis is None else knots @ basis)


def _sum(parts: list[Trajectory]) -> Trajectory:
    bases = [part.basis for part in parts if part.basis is not None]
    if len(bases) < len(parts):
        return Trajectory(sum((part.states() for part in parts[1:]), parts[0].states()))
    columns = [part.coefficients for part in parts]
    if any(map(sparse.issparse, columns)):
        return Trajectory(sparse.hstack(columns, "csr"), np.vstack(bases))
    return Trajectory(np.hstack(columns), np.vstack(bases))
