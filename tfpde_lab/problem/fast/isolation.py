"""A copy of a user's function that can be called on symbols, safely and without leaving a mark.

A function may fill a cache, append to a log or draw a random number. It may also catch an error or
ask for an argument's type, and so treat a symbol otherwise than a number. A list of such idioms
would never be complete. So the copy is built the other way round, from what is known to be safe:

- It has its own variables, lists and dicts, and sees arrays through read-only views.
- It sees every other object, class or module through a `StandIn`, which takes what is written.
- Every Python function that it reaches is copied in the same way. None may have a ``try``.
- Of compiled code, it can call only NumPy's and `math`'s functions, ufuncs, and a few builtins.

Anything else raises an error. Nothing can catch that, so the function then has no trace.
"""

import builtins
import dis
import functools
from collections import deque
from collections.abc import Callable
from numbers import Number
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NoReturn

import numpy as np

from ...support.types import Array

_IMMUTABLE = (Number, str, bytes, range, slice, np.generic, np.ufunc, type(None), type(...))
_SEQUENCES = (list, tuple, set, deque)
# The compiled functions of these modules have no state. Those of numpy.random are not among them.
_PURE_MODULES = ("numpy", "math")
# None of these tells a symbol from a number without an error, as type and isinstance would.
_SAFE_BUILTINS = {
    name: getattr(builtins, name)
    for name in [
        *("abs", "divmod", "max", "min", "pow", "round", "sum"),
        *("all", "any", "enumerate", "len", "map", "range", "reversed", "sorted", "zip"),
        *("bool", "dict", "float", "int", "list", "set", "slice", "str", "tuple"),
    ]
}
# For this many pieces of code, what they look up is remembered.
_KEPT_CODES = 256


class NotIsolatedError(Exception):
    """A function does something that its copy cannot do safely."""


class Copier:
    """Makes the copies for one trace. What is shared among originals is shared among copies."""

    def __init__(self) -> None:
        self._copies: dict[int, object] = {}
        # An id stays unique only while its object lives.
        self._originals: list[object] = []
        self._builtins = {**_SAFE_BUILTINS, "print": _print_nothing, "__import__": self._import}

    def __call__(self, value: object) -> Any:
        """Return what the copy of a function sees in place of `value`."""
        if isinstance(value, _IMMUTABLE):
            return value
        key = id(value)
        if key not in self._copies:
            self._originals.append(value)
            self._copies[key] = self._new_copy(value)
        return self._copies[key]

    def _new_copy(self, value: Any) -> object:
        # By exact type, since a subclass may have any behaviour.
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind is np.ndarray:
            return np.broadcast_to(value, value.shape)
        if kind is dict:
            return {key: self(entry) for key, entry in value.items()}
        if kind in _SEQUENCES:
            return kind(map(self, value))
        if getattr(value, "__module__", None) in _PURE_MODULES:
            return value
        return StandIn(value, self)

    def _function(self, function: FunctionType) -> FunctionType:
        names = _names_looked_up(function.__code__)
        namespace = {"__builtins__": self._builtins}
        original_cells = function.__closure__ or ()
        cells = tuple(CellType() for _ in original_cells)
        duplicate = FunctionType(function.__code__, namespace, closure=cells)
        # It is entered before it is filled in, since a function may refer to itself.
        self._copies[id(function)] = duplicate
        duplicate.__defaults__ = self(function.__defaults__)
        duplicate.__kwdefaults__ = self(function.__kwdefaults__)
        for cell, original in zip(cells, original_cells, strict=True):
            cell.cell_contents = self(original.cell_contents)
        for name in function.__globals__.keys() & names:
            namespace[name] = self(function.__globals__[name])
        return duplicate

    def _import(self, *arguments: Any) -> object:
        return self(builtins.__import__(*arguments))


class StandIn:
    """An object's attributes, copied when they are first read. What is written stays here."""

    def __init__(self, original: Any, copier: Copier) -> None:
        self.__original = original
        self.__copier = copier

    def __getattr__(self, name: str) -> object:
        value = self.__copier(getattr(self.__original, name))
        setattr(self, name, value)
        return value

    def __call__(self, *args: object, **kwargs: object) -> object:
        method = type(self.__original).__call__
        if not isinstance(method, FunctionType):
            raise NotIsolatedError
        return self.__copier(method)(self, *args, **kwargs)

    def __getitem__(self, key: object) -> object:
        """A table's column or a mapping's entry, by its name."""
        if not isinstance(key, str):
            raise NotIsolatedError
        return self.__copier(self.__original[key])

    def __array__(self, *args: object, **kwargs: object) -> Array:
        return np.array(self.__original)

    def _refuse(self, *args: object) -> NoReturn:
        raise NotIsolatedError

    # Python's default answers to these need not be the original's.
    __bool__ = __eq__ = __str__ = _refuse


def isolated(function: Callable) -> Callable:
    """Return a copy of `function`, as above. Making or calling it may raise any error."""
    return Copier()(function)


@functools.lru_cache(_KEPT_CODES)
def _names_looked_up(code: CodeType) -> frozenset[str]:
    """Return the global names that `code` and the functions within it read. Refuse a ``try``."""
    instructions = list(dis.get_instructions(code))
    operations = [instruction.opname for instruction in instructions]
    # Each `with` has a handler too. Only np.errstate can be entered, and that catches nothing.
    if operations.count("PUSH_EXC_INFO") > operations.count("WITH_EXCEPT_START"):
        raise NotIsolatedError
    names = {one.argval for one in instructions if one.opname == "LOAD_GLOBAL"}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_looked_up(constant)
    return frozenset(names)


def _print_nothing(*args: object, **kwargs: object) -> None:
    pass
