"""A stand-in for a user's function, so that calling it on symbols leaves no mark."""

import copy
from collections import deque
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any


def isolated(function: Any) -> Any:
    """Return a copy with variables, lists and dicts of its own, and a silent `print`.

    A function may log its arguments, and the log must hold only numbers. The functions of its
    own module that it calls are copied too.
    """
    copies: dict[int, Any] = {}

    def own(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, list | dict | set | deque):
            return copies.setdefault(id(value), copy.copy(value))
        if not isinstance(value, FunctionType) or value.__module__ != function.__module__:
            return value
        names, cells = {"print": _silent, **value.__globals__}, value.__closure__ or ()
        fresh = tuple(CellType() for _ in cells)
        twin = copies[id(value)] = FunctionType(value.__code__, names, None, None, fresh)
        twin.__defaults__ = tuple(map(own, value.__defaults__ or ()))
        twin.__kwdefaults__ = value.__kwdefaults__
        for cell, original in zip(fresh, cells, strict=True):
            cell.cell_contents = own(original.cell_contents)
        names.update({name: own(names[name]) for name in _names(value.__code__) if name in names})
        return twin

    return own(function) if isinstance(function, FunctionType) else function


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _silent(*args: Any, **kwargs: Any) -> None:
    pass
