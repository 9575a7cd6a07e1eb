"""The user's functions, called with the arguments that they ask for by name."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..support.checks import choices, describe
from ..support.errors import blame_user_function, warn
from ..support.shortcuts import Cache
from ..support.types import Array
from .fast.expression import ARRAYS, evaluate, extent_of, trace
from .fast.isolation import isolated

LAPLACE_VARIABLE = "_s"
_Parameter = inspect.Parameter
_POSITIONAL = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)


class UserFunction:
    """A function bound to the names in its signature.

    Parameters
    ----------
    function : callable
    label : str
        The argument that it was given as, for error messages.
    known : sequence of str
        The names that it may ask for.
    first : str, optional
        What its first argument is, whatever it is called: ``"u"``, or a symbol's ``"_s"``.

    Attributes
    ----------
    names : frozenset of str
        What it asks for, `first` included.
    defaults : dict
        Its own defaults for those names, which are never used.
    """

    def __init__(
        self, function: Callable[..., Any], label: str, known: Sequence[str], first: str = ""
    ) -> None:
        self.function, self.label = function if first == "_s" else _in_floats(function), label
        self._kinds = "biufc" if first == "_s" else "biuf"
        self._positional: list[str] = [first] if first else []
        self._keywords: list[str] = []
        self.defaults: dict[str, Any] = {}
        arguments = _arguments(function)
        # SciPy's interpolants call their argument x even if they hold a time series.
        ambiguous = label.startswith(("source", "boundary", "load"))
        if arguments is None or (ambiguous and type(function).__module__.startswith("scipy.")):
            arguments = []
            if not first:
                self._positional = [_only_argument(label, known)]
        elif first:
            arguments = _after_first(arguments, label, known, first.lstrip("_"))
        for argument in arguments:
            self._bind(argument, known)
        self.names = frozenset(self._positional + self._keywords)
        self._traces: Cache = Cache(8)

    def _bind(self, argument: _Parameter, known: Sequence[str]) -> None:
        name, optional = argument.name, argument.default is not _Parameter.empty
        if argument.kind is _Parameter.VAR_KEYWORD:
            rest = [n for n in known if n not in (*self._positional, *self._keywords, "u")]
            self._keywords += rest
        elif name in known and not (name == "u" and optional):
            by_position = argument.kind is _Parameter.POSITIONAL_ONLY
            (self._positional if by_position else self._keywords).append(name)
            if optional:
                self.defaults[name] = argument.default
        elif not optional:
            remedy = f"To make it a parameter, add parameters={{{name!r}: ...}}."
            if name == "u":
                remedy = "Only the reaction, the diffusivity and the velocity may depend on u."
            raise ValueError(
                f"{self.label} asks for an unknown argument {name!r}. "
                f"{choices(name, known)} {remedy}"
            )

    def __call__(self, available: Mapping[str, Any]) -> Array:
        """Call the function. The result is an array of floats, not yet checked to be finite."""
        try:
            returned = self._call(self.function, available)
        except Exception as error:
            blame_user_function(error).add_note(
                f"Raised by the function given as {self.label}. It receives u, x, y, z and s as "
                "arrays: use NumPy (np.sin, np.where) on them rather than math or if."
            )
            raise
        result = np.asarray(returned)
        if result.dtype == float:
            return result
        if result.dtype.kind not in self._kinds:
            raise TypeError(f"{self.label} must return real numbers, not {describe(returned)}.")
        if result.dtype.kind == "c":
            return result
        if result.dtype.kind != "f" and result.size > 1 and self._wraps_vectorize:
            warn(
                f"{self.label} returned whole numbers through np.vectorize, which drops every "
                "fraction if its first result is an integer. Give np.vectorize otypes=[float]."
            )
        return result.astype(float)

    def _call(self, function: Any, available: Mapping[str, Any]) -> Any:
        return function(
            *[available[name] for name in self._positional],
            **{name: available[name] for name in self._keywords},
        )

    def expression(self, values: Mapping[str, float] | None = None) -> Any:
        """Return what the function computes, elementwise, or None; see `expression.trace`.

        Without `values`, every argument is a symbol. With them, only space, time and u are.
        """
        numbers = {n: values[n] for n in self.names - ARRAYS - {"t"}} if values else {}
        symbols = self.names - {*numbers}
        return trace(lambda given: self._call(isolated(self.function), given | numbers), symbols)

    trace = expression

    def at_scattered_points(self, arguments: Mapping[str, Any]) -> Any:
        expression = self.expression()
        if expression is None or extent_of(expression):
            return None
        try:
            with np.errstate(all="ignore"):
                return evaluate(expression, arguments)
        except (ValueError, TypeError):
            return None

    def extent(self, values: Mapping[str, float]) -> tuple[int, ...] | None:
        """Return the shape of the arrays that it holds if it is elementwise, else None.

        With (), it gives the same at a point and time whichever others it is called with.
        """

        if self._extent is not None:
            return self._extent
        key = tuple(values[name] for name in self.names - ARRAYS - {"t"})
        return self._traces.get(key, lambda: [_extent(self.expression(values))])[0]

    @functools.cached_property
    def _extent(self) -> tuple[int, ...] | None:
        return _extent(self.expression())

    @functools.cached_property
    def _wraps_vectorize(self) -> bool:
        if not inspect.isfunction(self.function):
            return False
        outer = inspect.getclosurevars(self.function)
        used = [*outer.nonlocals.values(), *outer.globals.values()]
        untyped = any(isinstance(one, np.vectorize) and not one.otypes for one in used)
        return untyped or "vectorize" in self.function.__code__.co_names


def describe_field(field: Any) -> str:
    """Return a number, an array or a function in a few words."""
    if isinstance(field, tuple):
        return f"({', '.join(map(describe_field, field))})"
    if isinstance(field, np.ufunc):
        return field.__name__
    if callable(field):
        names = [a.name for a in _arguments(field) or [] if a.default is _Parameter.empty]
        return f"function of {', '.join(names)}" if names else "function"
    if isinstance(field, int | float):
        return f"{field:g}"
    return f"array {np.shape(field)}" if np.ndim(field) else str(field)


def _extent(expression: Any) -> tuple[int, ...] | None:
    return None if expression is None else extent_of(expression)


def _in_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """np.vectorize takes its type from its first result, so an integer 0 truncates the rest."""
    if isinstance(function, np.vectorize) and not function.otypes and not function.signature:
        return np.vectorize(function.pyfunc, otypes=[float], excluded=function.excluded)
    return function


def _arguments(function: Callable[..., Any]) -> list[_Parameter] | None:
    """The arguments still to be supplied, or None if the function does not name them."""
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    if isinstance(function, np.ufunc):
        return None
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None
    if arguments and arguments[0].kind is _Parameter.VAR_POSITIONAL:
        return None
    settled = function.keywords if isinstance(function, functools.partial) else {}
    return [
        a for a in arguments if a.name not in settled and a.kind is not _Parameter.VAR_POSITIONAL
    ]


def _after_first(
    arguments: list[_Parameter], label: str, known: Sequence[str], first: str
) -> list[_Parameter]:
    names = [argument.name for argument in arguments]
    # Any other first name will do, even x: lambda x: x**3 is how many would write it.
    taken = set(known) - {"x", "y", "z", first}
    misplaced = (first in names[1:] and first not in known) or bool(taken & set(names[:1]))
    if not arguments or arguments[0].kind not in _POSITIONAL or misplaced:
        example = "lambda u, t: t * u" if first == "u" else "lambda s, beta: s**beta"
        raise ValueError(f"{label} must take {first} as its first argument, as in {example}.")
    return arguments[1:]


def _only_argument(label: str, known: Sequence[str]) -> str:
    """The meaning of a bare np.sin, where it can have only one."""
    if label.startswith("initial") and "x" in known and "y" not in known:
        return "x"
    raise ValueError(
        f"{label} is a function that does not name its arguments. "
        "Wrap it, as in lambda x: f(x) or lambda t: f(t)."
    )
