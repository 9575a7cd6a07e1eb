"""Proving that a reaction does not fall, by interval arithmetic on its `Expression`.

Every part of the expression is enclosed, with its slope in u, on many short pieces of an interval
at once. Pieces on which that proves too little are cut up. What has no rule here proves nothing.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ..problem.fast.expression import evaluate, names_of
from ..support.types import Array

#: Lower and upper limits on each piece, shape (2, pieces) or (2, 1).
Interval = Array
_ZERO, _ONE = np.zeros((2, 1)), np.ones((2, 1))
_ANY = np.array([[-np.inf], [np.inf]])
_CUTS, _MOST_PIECES = 16, 40_000
# A piece this short, relative to the interval, holds a kink and not a jump if g changes there by
# no more than this share of what the least slope allows over the whole interval, or by rounding.
_POINT, _NO_JUMP = 1e-15, 1e-9


def slope_is_above(
    least: float, expression: Any, arguments: Mapping[str, Any], times: Array, span: Any
) -> bool:
    """Whether ∂g/∂u ≥ `least` for every u in `span`, at all sites and `times`."""
    limits: dict[int, Interval] = {}

    def free_of_u(part: Any) -> Interval:
        if id(part) not in limits:
            moments = times if "t" in names_of(part) else times[:1]
            values = (evaluate(part, {**arguments, "t": t}) for t in moments.tolist())
            ends = np.array([(np.min(value), np.max(value)) for value in values], float)
            limits[id(part)] = np.array([[ends.min()], [ends.max()]])
        return limits[id(part)]

    pieces, size = np.reshape(span, (2, 1)), np.abs(span).max()
    with np.errstate(all="ignore"):
        while 0 < pieces.shape[1] <= _MOST_PIECES // _CUTS:
            edges = np.linspace(pieces[0], pieces[1], _CUTS + 1)
            pieces = np.array([edges[:-1].ravel(), edges[1:].ravel()])
            value, slope = (a + 0 * pieces for a in _enclose(expression, pieces, free_of_u))
            slack = _NO_JUMP * abs(least) * size + 1e-13 * np.abs(value).min(axis=0)
            doubtful = ~(slope[0] >= least)
            short = pieces[1] - pieces[0] <= _POINT * size
            if (doubtful & short & ~(value[1] - value[0] < slack)).any():
                return False
            pieces = pieces[:, doubtful & ~short]
    return not pieces.size


def _enclose(part: Any, u: Interval, free: Callable[[Any], Interval]) -> tuple[Interval, Interval]:
    """Return limits on the value and on the slope."""
    if "u" not in names_of(part):
        return free(part), _ZERO
    if part.symbol:
        return u, _ONE
    operation = part.operation
    (a, da), *rest = (_enclose(operand, u, free) for operand in part.operands)
    if operation in _SMOOTH:
        function, derivative = _SMOOTH[operation]
        return function(a), _times(derivative(a), da)
    if isinstance(operation, partial):
        value, slope = _table(a, **operation.keywords)
        return value, _times(slope, da)
    if operation is np.abs:
        operation, rest = np.maximum, [(-a[::-1], -da[::-1])]
    if not rest:
        return _ANY, _ANY
    b, db = rest[0]
    if operation is np.subtract:
        operation, b, db = np.add, -b[::-1], -db[::-1]
    if operation is np.divide:
        operation, b, db = np.multiply, _power(b, -1), -_times(_power(b, -2), db)[::-1]
    if operation is np.add:
        return a + b, da + db
    if operation in (np.multiply, np.bitwise_and) and (operation is np.multiply or part.is_truth):
        return _times(a, b), _times(a, db) + _times(da, b)
    if operation is np.power and not db.any() and b.size == 2 and (p := b[0, 0]) == b[1, 0]:
        return _power(a, p), _times(_times(b, _power(a, p - 1)), da)
    if operation in (np.maximum, np.minimum):
        first, second = (a[0] >= b[1], b[0] >= a[1])[:: 1 if operation is np.maximum else -1]
        return operation(a, b), np.where(first, da, np.where(second, db, _hull(*da, *db)))
    if operation in (np.greater, np.greater_equal, np.less, np.less_equal):
        truth = _hull(operation(a[0], b[1]), operation(a[1], b[0]))
        rise = da - db[::-1] if operation in (np.greater, np.greater_equal) else db - da[::-1]
        return truth, np.where(truth[0] == truth[1], _ZERO, _times(_ANY.clip(0), rise))
    if operation is np.where:
        (c, dc), yes, no = rest[1], (a[0] > 0) | (a[1] < 0), (a == 0).all(axis=0)
        either = _ANY if "u" in names_of(part.operands[0]) else _hull(*db, *dc)
        value = np.where(yes, b, np.where(no, c, _hull(*b, *c)))
        return value, np.where(yes, db, np.where(no, dc, either))
    return _ANY, _ANY


def _hull(*values: Array) -> Interval:
    return np.array([reduce(np.minimum, values), reduce(np.maximum, values)], float)


def _times(a: Interval, b: Interval) -> Interval:
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _power(a: Interval, p: float) -> Interval:
    # A root has no value below 0. The solvers continue it by its last, and so does this.
    a = np.maximum(a, 0) if p % 1 else a
    ends = _hull(*a**p, np.clip(0.0, *a) ** p)
    return np.where((p < 0) & (p % 1 == 0) & (a[0] <= 0) & (a[1] >= 0), _ANY, ends)


def _even(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    """For a function that is monotone on each side of 0."""
    return lambda a: _hull(*function(a), function(np.clip(0.0, *a)))


def _cosine(a: Interval) -> Interval:
    crests = [np.clip(np.pi * (np.ceil(a[0] / np.pi) + k), *a) for k in (0, 1)]
    return _hull(*np.cos([*a, *crests]))


def _table(a: Interval, xp: Array, fp: Array, **ends: float) -> tuple[Interval, Interval]:
    """np.interp. A piece that holds an entry has the slopes on both sides; with more, any."""
    if ends or not (np.diff(xp) > 0).all():
        return _ANY, _ANY
    slopes, at = np.pad(np.diff(fp) / np.diff(xp), 1), xp.searchsorted(a)
    few, corner = at[1] - at[0] <= 1, np.clip(xp[np.minimum(at[0], len(xp) - 1)], *a)
    value = np.where(few, _hull(*np.interp([*a, corner], xp, fp)), [[fp.min()], [fp.max()]])
    return value, np.where(few, _hull(*slopes[at]), [[slopes.min()], [slopes.max()]])


#: For each function of one argument, limits on it and on its derivative.
_SMOOTH: dict[Any, tuple[Callable[[Interval], Interval], Callable[[Interval], Interval]]] = {
    np.positive: (np.positive, lambda a: _ONE),
    np.negative: (lambda a: -a[::-1], lambda a: -_ONE),
    np.square: (partial(_power, p=2), lambda a: 2 * a),
    np.sqrt: (partial(_power, p=0.5), lambda a: _power(a, -0.5) / 2),
    np.exp: (np.exp, np.exp),
    np.expm1: (np.expm1, np.exp),
    np.log: (np.log, partial(_power, p=-1)),
    np.log1p: (np.log1p, lambda a: _power(1 + a, -1)),
    np.sinh: (np.sinh, _even(np.cosh)),
    np.tanh: (np.tanh, _even(lambda a: np.cosh(a) ** -2)),
    np.arctan: (np.arctan, _even(lambda a: 1 / (1 + a**2))),
    np.sign: (np.sign, lambda a: np.where(np.sign(a[0]) == np.sign(a[1]), _ZERO, _ANY.clip(0))),
    special.erf: (special.erf, _even(lambda a: 2 / np.sqrt(np.pi) * np.exp(-(a**2)))),
    np.sin: (lambda a: _cosine(a - np.pi / 2), _cosine),
    np.cos: (_cosine, lambda a: _cosine(a + np.pi / 2)),
}
