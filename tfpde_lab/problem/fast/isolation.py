"""A copy of a user's function, so that calling it on symbols leaves no mark.

A function may print its arguments, count its calls or append to a log. The user never asked for a
call on symbols, so none of that may show: a log must hold only numbers. The copy runs the same
code, but has its own global and enclosed variables, its own lists and dicts, and a silent `print`.
The functions of its own module that it calls are copied too. Other objects are shared.
"""

import copy
from collections import deque
from types import CellType, CodeType, FunctionType
from typing import Any, TypeVar

Value = TypeVar("Value")

_CONTAINERS = (list, dict, set, deque)


def isolated(function: Value) -> Value:
    """Return a copy of a Python function, as above. Any other callable is returned as it is."""
    if not isinstance(function, FunctionType):
        return function
    # By id, so that what the function shares between two names stays shared, and recursion ends.
    copies: dict[int, object] = {}
    module = function.__module__

    def copy_of(value: object) -> Any:
        key = id(value)
        if key in copies:
            return copies[key]
        if isinstance(value, _CONTAINERS):
            return copies.setdefault(key, copy.copy(value))
        if not isinstance(value, FunctionType) or value.__module__ != module:
            return value

        namespace = {"print": _print_nothing, **value.__globals__}
        original_cells = value.__closure__ or ()
        cells = tuple(CellType() for _ in original_cells)
        duplicate = FunctionType(value.__code__, namespace, closure=cells)
        copies[key] = duplicate
        duplicate.__defaults__ = tuple(map(copy_of, value.__defaults__ or ()))
        duplicate.__kwdefaults__ = value.__kwdefaults__
        for cell, original in zip(cells, original_cells, strict=True):
            cell.cell_contents = copy_of(original.cell_contents)
        for name in _names_in(value.__code__):
            if name in namespace:
                namespace[name] = copy_of(namespace[name])
        return duplicate

    return copy_of(function)


def _names_in(code: CodeType) -> set[str]:
    """Return the names that `code` and the functions within it look up."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
    return names


def _print_nothing(*args: object, **kwargs: object) -> None:
    pass
