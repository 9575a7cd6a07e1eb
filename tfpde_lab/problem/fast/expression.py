"""Tracing: what a user's function computes, found by calling it on symbols instead of numbers.

Probing a function shows what it does at the probes. A trace shows what it does everywhere. Each
symbol is an `Expression`, which records the elementwise operations that NumPy applies to it,
through the protocols ``__array_ufunc__`` and ``__array_function__``, and permits nothing else. A
function that sums, indexes, branches on or converts its arguments has no trace, and is called
the plain way.

What is called on symbols is a copy, from `isolation`. The shortcuts then evaluate the recorded
expression, so the user's own function never gets a symbol, or an array of times.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...support.types import Array
from .isolation import isolated

#: The result of a trace: an `Expression`, or a constant, which is a number or an array.
#: NumPy's own annotations cannot say that its functions take both.
Traced: TypeAlias = Any

# The names that a plain call passes as arrays. The rest are Python's floats.
_ARRAY_NAMES = frozenset("xyzu")
#: The names that are symbols in every trace.
ALWAYS_SYMBOLS = _ARRAY_NAMES | {"t"}
# What a function may ask about an array, as for a log, if its result does not depend on the answer.
_QUERIES = {np.size, np.shape, np.min, np.max, np.unique}
# The symbol that stands for such an answer.
_UNKNOWN = "?"
# The walks through an expression recurse, and must stay within Python's limit.
_MOST_DEPTH = 150
# They also visit a shared operand once for each use, which can take exponential time.
_MOST_OPERATIONS = 20_000


class NoExpression(Exception):
    """A result cannot be recorded."""


class Expression(NDArrayOperatorsMixin):
    """``operation(*operands)``, or the argument `symbol`. Operands may be constants.

    Attributes
    ----------
    names : frozenset of str
        The symbols that it depends on.
    constants_shape : tuple of int
        The shape to which the arrays among its constants broadcast; () if there are none.
    is_boolean : bool
        Whether its values are truth values.
    uses : int
        How many operations have it as an operand.
    """

    def __init__(self, operation: Any, *operands: Traced, symbol: str = "") -> None:
        self.operation = operation
        self.operands = tuple(map(_as_operand, operands))
        self.symbol = symbol
        self.names: frozenset[str] = frozenset([symbol] if symbol else [])
        self.constants_shape: tuple[int, ...] = ()
        self.depth: int = 1
        self.operation_count: int = 1
        self.uses = 0
        for operand in self.operands:
            shape = constants_shape(operand)
            if shape:
                self.constants_shape = np.broadcast_shapes(self.constants_shape, shape)
            if isinstance(operand, Expression):
                operand.uses += 1
                self.names |= operand.names
                self.depth = max(self.depth, operand.depth + 1)
                self.operation_count += operand.operation_count
        if self.depth > _MOST_DEPTH or self.operation_count > _MOST_OPERATIONS:
            raise NoExpression
        self.is_boolean: bool = _gives_booleans(operation, self.operands)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Traced, **options: object
    ) -> "Expression":
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            raise NoExpression
        return Expression(ufunc, *inputs)

    def __array_function__(
        self, function: Callable, types: object, args: tuple, kwargs: dict[str, Traced]
    ) -> "Expression":
        if function is np.interp:
            return _interp(*args, **kwargs)
        if kwargs:
            raise NoExpression
        if function is np.where and len(args) == 3:
            return Expression(np.where, *args)
        if function is np.clip:
            return _clip(*args)
        if function in (np.zeros_like, np.ones_like) and self.symbol in _ARRAY_NAMES:
            level = 1.0 if function is np.ones_like else 0.0
            # Through np.where, so that the result has the symbol's shape.
            return Expression(np.where, True, level, self)
        if function in _QUERIES and len(args) == 1:
            return self._unknown()
        raise NoExpression

    def copy(self) -> "Expression":
        return self

    def _unknown(self) -> "Expression":
        return Expression(None, symbol=_UNKNOWN)

    min = max = _unknown
    size = shape = property(_unknown)

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise NoExpression

    __array__ = __bool__ = __float__ = __int__ = __index__ = __iter__ = __str__ = _refuse


def trace(
    function: Callable,
    call_by_name: Callable[[Callable, Mapping[str, Traced]], Traced],
    names: frozenset[str],
    values: Mapping[str, float | Array] | None,
) -> Traced | None:
    """Return what ``call_by_name(function, arguments)`` computes, or None if it has no trace.

    The arguments are `names`. Those in ALWAYS_SYMBOLS are symbols, and so are the others unless
    `values` are given.
    """
    arguments: dict[str, Traced] = {}
    for name in names:
        if values and name not in ALWAYS_SYMBOLS:
            arguments[name] = values[name]
        else:
            arguments[name] = Expression(None, symbol=name)
    try:
        with np.errstate(all="ignore"):
            result = _as_operand(call_by_name(isolated(function), arguments))
    except Exception:
        # The user's code may raise anything on symbols. A real fault recurs in the plain call.
        return None
    return None if _UNKNOWN in names_of(result) else result


def evaluate(traced: Traced, arguments: Mapping[str, float | Array]) -> Traced:
    """Return the value of an Expression or a constant. The user's function is not called."""
    return _evaluate(traced, arguments, {})


def _evaluate(
    traced: Traced, arguments: Mapping[str, float | Array], shared: dict[int, Array]
) -> Traced:
    """`shared` keeps, by id, the values that several operations use. Others are freed at once."""
    if not isinstance(traced, Expression):
        return traced
    if traced.symbol:
        return arguments[traced.symbol]
    value = shared.get(id(traced))
    if value is None:
        operands = [_evaluate(operand, arguments, shared) for operand in traced.operands]
        value = traced.operation(*operands)
        if traced.uses > 1:
            shared[id(traced)] = value
    return value


def evaluate_anywhere(traced: Traced, arguments: Mapping[str, float | Array]) -> Array | None:
    """Return its values at any points, or None if it holds arrays or NumPy refuses the points."""
    if constants_shape(traced):
        return None
    try:
        with np.errstate(all="ignore"):
            return evaluate(traced, arguments)
    except (ValueError, TypeError):
        return None


def on_sites(traced: Traced, shape: tuple[int, ...], sites: Array) -> Traced:
    """Return an expression on arrays of `shape` as one on their flat entries `sites`."""
    if not constants_shape(traced):
        return traced
    if not isinstance(traced, Expression):
        return np.broadcast_to(traced, shape).flat[sites]
    operands = [on_sites(operand, shape, sites) for operand in traced.operands]
    return Expression(traced.operation, *operands)


def names_of(traced: Traced) -> frozenset[str]:
    """Return the symbols in an Expression or a constant."""
    return traced.names if isinstance(traced, Expression) else frozenset()


def constants_shape(traced: Traced) -> tuple[int, ...]:
    """Return the `constants_shape` of an Expression, or the shape of a constant."""
    return traced.constants_shape if isinstance(traced, Expression) else np.shape(traced)


def parts(traced: Traced) -> Iterator[Expression]:
    """Yield every operation within `traced`."""
    if isinstance(traced, Expression) and traced.operands:
        yield traced
        for operand in traced.operands:
            yield from parts(operand)


def _as_operand(value: object) -> Traced:
    """Return an Expression as it is, and a copy of a real constant."""
    if type(value) in (Expression, float, bool):
        return value
    if type(value) is int:
        # Python's integers neither overflow nor refuse negative powers, but NumPy's do.
        return float(value)
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise NoExpression
    return array[()]


def _interp(
    x: Traced, xp: Traced, fp: Traced, left: Traced = None, right: Traced = None, **more: Traced
) -> Expression:
    """Record np.interp, as an operation on x alone. The table must hold no symbols."""
    given = {"xp": xp, "fp": fp, "left": left, "right": right, **more}
    table = {name: _as_operand(value) for name, value in given.items() if value is not None}
    if any(map(names_of, table.values())):
        raise NoExpression
    return Expression(partial(np.interp, **table), x)


def _clip(value: Traced, low: Traced, high: Traced) -> Expression:
    if low is not None:
        value = np.maximum(value, low)
    if high is not None:
        value = np.minimum(value, high)
    return value


def _gives_booleans(operation: object, operands: tuple[Traced, ...]) -> bool:
    """Whether the result holds truth values. Refuse it if Python and NumPy would disagree on it."""
    if operation is np.where:
        return all(map(_is_boolean, operands[1:]))
    if not isinstance(operation, np.ufunc):
        return False
    takes_booleans = all(map(_is_boolean, operands))
    # True + True is 2 for Python's numbers but True for NumPy's, and ~True is −2.
    is_ambiguous = takes_booleans and operation in (np.add, np.subtract, np.negative, np.invert)
    if is_ambiguous and any(map(_is_python_scalar, operands)):
        raise NoExpression
    return _has_boolean_loop(operation, "?" if takes_booleans else "d")


@cache
def _has_boolean_loop(ufunc: np.ufunc, type_code: str) -> bool:
    """Whether `ufunc` gives truth values for inputs of one type: "?" for bool, "d" for float."""
    return f"{type_code * ufunc.nin}->?" in ufunc.types


def _is_boolean(operand: Traced) -> bool:
    if isinstance(operand, Expression):
        return operand.is_boolean
    return np.asarray(operand).dtype == bool


def _is_python_scalar(operand: Traced) -> bool:
    """Whether it is an expression that a plain call computes from Python's floats alone."""
    return isinstance(operand, Expression) and operand.names.isdisjoint(_ARRAY_NAMES)
