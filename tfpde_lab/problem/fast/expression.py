"""What a user's function computes, found by calling it on symbols rather than on numbers.

Probing a function shows what it does at the probes. An `Expression` shows what it does
everywhere: it records NumPy's elementwise operations, and permits nothing else. A function that
sums, indexes, branches or converts its arguments has none, and is then evaluated the plain way.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

#: The names that a plain call passes as arrays. The rest are Python's floats.
ARRAYS = frozenset("xyzu")
# What a function may ask about an array, as for a log, if its result does not depend on the answer.
_QUERIES = {np.size, np.shape, np.min, np.max, np.unique}
_UNKNOWN = "?"
# The walks below recurse, and visit a shared operand once for each use.
_DEEPEST, _LARGEST = 150, 20_000


class _Opaque(BaseException):
    """The function wants numbers. Not an Exception, so that its own handlers let this pass."""


class Expression(NDArrayOperatorsMixin):
    """``operation(*operands)``, or the argument `symbol`. Operands may be plain numbers.

    Attributes
    ----------
    names : frozenset of str
        The symbols that it depends on.
    extent : tuple of int
        The shape to which the arrays among its constants broadcast; () if there are none.
    """

    def __init__(self, operation: Any, *operands: Any, symbol: str = "") -> None:
        self.operation, self.symbol = operation, symbol
        self.operands = tuple(o if isinstance(o, Expression) else _constant(o) for o in operands)
        inner = [o for o in self.operands if isinstance(o, Expression)]
        self.names: frozenset[str] = frozenset([symbol] if symbol else []).union(
            *(o.names for o in inner)
        )
        extents = [extent for o in self.operands if (extent := extent_of(o))]
        self.extent: tuple[int, ...] = np.broadcast_shapes(*extents) if extents else ()
        self.depth: int = 1 + max([0, *(o.depth for o in inner)])
        self.count: int = 1 + sum(o.count for o in inner)
        truths = all(map(_is_truth, self.operands[operation is np.where :]))
        self.is_truth: bool = _gives_truth(operation, truths)
        # True + True is 2 for Python's numbers but True for NumPy's, and ~True is −2.
        differs = truths and operation in (np.add, np.subtract, np.invert)
        if differs and any(not o.names & ARRAYS for o in inner):
            raise _Opaque
        if self.depth > _DEEPEST or self.count > _LARGEST:
            raise _Opaque

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            raise _Opaque
        return Expression(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return Expression(np.where, *args)
        if function is np.clip and len(args) == 3 and not kwargs:
            raised = args[0] if args[1] is None else np.maximum(args[0], args[1])
            return raised if args[2] is None else np.minimum(raised, args[2])
        if function is np.interp:
            table = dict(zip(("xp", "fp", "left", "right"), args[1:], strict=False)) | kwargs
            table = {name: _constant(v) for name, v in table.items() if v is not None}
            return Expression(partial(np.interp, **table), args[0])
        if function in (np.zeros_like, np.ones_like) and self.symbol in ARRAYS and not kwargs:
            return Expression(np.where, True, float(function is np.ones_like), self)
        if function in _QUERIES and len(args) == 1 and not kwargs:
            return _unknown()
        raise _Opaque

    def copy(self) -> "Expression":
        return self

    def _query(self) -> "Expression":
        return _unknown()

    min = max = _query
    size = shape = property(_query)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise _Opaque

    __bool__ = __float__ = __int__ = __index__ = __iter__ = __array__


def trace(function: Callable[[dict[str, Any]], Any], symbols: Collection[str]) -> Any:
    """Return `function` of `symbols` as an Expression or a constant, or None if it has none."""
    try:
        with np.errstate(all="ignore"):
            result = function({name: Expression(None, symbol=name) for name in symbols})
        if _UNKNOWN in names_of(result):
            return None
        return result if isinstance(result, Expression) else _constant(result)
    except (_Opaque, Exception):  # A real fault is raised again by the call on numbers.
        return None


def evaluate(expression: Any, arguments: Mapping[str, Any]) -> Any:
    """Return the value of an Expression or a constant. The user's function is not called."""
    if not isinstance(expression, Expression):
        return expression
    if expression.symbol:
        return arguments[expression.symbol]
    return expression.operation(*[evaluate(o, arguments) for o in expression.operands])


def names_of(expression: Any) -> frozenset[str]:
    """Return the symbols in an Expression or a constant."""
    return expression.names if isinstance(expression, Expression) else frozenset()


def extent_of(expression: Any) -> tuple[int, ...]:
    """Return the `extent` of an Expression, or the shape of a constant."""
    return expression.extent if isinstance(expression, Expression) else np.shape(expression)


def parts(expression: Any) -> Iterator[Expression]:
    """Yield every operation within `expression`."""
    if isinstance(expression, Expression) and not expression.symbol:
        yield expression
        for operand in expression.operands:
            yield from parts(operand)


def _unknown() -> Expression:
    return Expression(None, symbol=_UNKNOWN)


def _constant(value: Any) -> Any:
    if type(value) in (float, int, bool):
        return value
    array = np.array(value)
    if array.dtype.kind not in "biuf" or np.ma.isMaskedArray(value):
        raise _Opaque
    return array[()]


@cache
def _results(ufunc: np.ufunc) -> dict[bool, bool]:
    """Whether it gives truth values: for truth values, and for numbers."""
    loops = dict(loop.split("->") for loop in reversed(ufunc.types))
    return {truths: loops.get("d?"[truths] * ufunc.nin) == "?" for truths in (True, False)}


def _gives_truth(operation: Any, truths: bool) -> bool:
    if isinstance(operation, np.ufunc):
        return _results(operation)[truths]
    return operation is np.where and truths


def _is_truth(operand: Any) -> bool:
    if isinstance(operand, Expression):
        return operand.is_truth
    return np.asarray(operand).dtype.kind == "b"


constants_shape = extent_of
