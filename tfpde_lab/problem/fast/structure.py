"""Properties that an `Expression` has by construction. Where no rule applies, it has not."""

from typing import Any

import numpy as np

from .expression import Expression, extent_of, names_of, parts, trace

SPACE = frozenset("xyz")
# Products of sums multiply their terms; beyond this many, separating no longer pays.
_MOST_TERMS = 48
_SUMS = (np.add, np.subtract, np.negative, np.positive)
_CONTINUOUS = {*_SUMS, np.multiply, np.power, np.square, np.sqrt, np.exp, np.log, np.sin, np.cos}

Terms = list[tuple[Any, Any]]


def is_affine(expression: Any, name: str = "u") -> bool:
    """Whether `expression` is a + b · `name`, with a and b free of it."""
    if name not in names_of(expression) or expression.symbol:
        return True
    operation, operands = expression.operation, expression.operands
    free = [name not in names_of(operand) for operand in operands]
    keeps_lines = (
        operation in _SUMS
        or (operation is np.multiply and any(free))
        or (operation is np.divide and free[1])
        or (operation is np.where and free[0])
    )
    return keeps_lines and all(is_affine(operand, name) for operand in operands)


def is_continuous(expression: Any) -> bool:
    """Whether `expression` has no jump in space."""
    return all(
        part.operation in _CONTINUOUS
        or not part.names & SPACE
        or (part.operation is np.divide and not names_of(part.operands[1]) & SPACE)
        for part in parts(expression)
    )


def separate(expression: Any) -> Terms | None:
    """Return pairs (a, φ) with `expression` = Σ a(t, parameters) φ(x, y, z), or None."""
    found: Terms = []
    # Under `trace`, so that an expression that grows too large ends the attempt.
    succeeded = trace(lambda _: found.extend(_terms(expression)) or True, ())  # type: ignore[func-returns-value]
    return found if succeeded else None


def _in_space(expression: Any) -> bool:
    return names_of(expression) <= SPACE


def _uniform(expression: Any) -> bool:
    return not names_of(expression) & SPACE and not extent_of(expression)


def _terms(expression: Any) -> Terms:
    if _in_space(expression):
        return [(1.0, expression)]
    if _uniform(expression):
        return [(expression, 1.0)]
    terms = _mixed_terms(expression)
    if len(terms) > _MOST_TERMS:
        raise ValueError("too many terms")
    return terms


def _mixed_terms(expression: Expression) -> Terms:
    operation, operands = expression.operation, expression.operands
    first, last = operands[0], operands[-1]
    if operation in _SUMS and not expression.is_truth:  # True + True is True
        sign = -1.0 if operation in (np.subtract, np.negative) else 1.0
        signed = [(sign * a, profile) for a, profile in _terms(last)]
        return (_terms(first) if len(operands) == 2 else []) + signed
    if operation is np.multiply:
        return [(a * b, p * q) for a, p in _terms(first) for b, q in _terms(last)]
    if operation is np.where and (_in_space(first) or _uniform(first)):
        terms = []
        for branch, (yes, no) in zip(operands[1:], [(0, 1), (1, 0)], strict=True):
            for a, profile in _terms(branch):
                pair = (profile if _in_space(first) else a), 0.0
                masked = np.where(first, pair[yes], pair[no])
                terms.append((a, masked) if _in_space(first) else (masked, profile))
        return terms
    if operation is np.divide and len(divisor := _terms(last)) == 1:
        b, q = divisor[0]
        return [(np.divide(a, b), np.divide(p, q)) for a, p in _terms(first)]
    whole_power = operation is np.power and isinstance(last, int | float) and last % 1 == 0
    if whole_power and len(base := _terms(first)) == 1:
        return [(np.power(1.0 * base[0][0], last), np.power(1.0 * base[0][1], last))]
    # Any function of a piecewise field is the function of its pieces.
    for k, operand in enumerate(operands):
        piecewise = getattr(operand, "operation", None) is np.where
        if piecewise and not _in_space(operand) and not _uniform(operand):
            test, *branches = operand.operands
            pieces = [operation(*operands[:k], piece, *operands[k + 1 :]) for piece in branches]
            return _terms(np.where(test, *pieces))
    raise ValueError("space and the rest are entangled")
