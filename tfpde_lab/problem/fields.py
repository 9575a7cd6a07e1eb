"""A problem's fields: what the user gave, and where each lives."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..support.errors import warn
from .fast.expression import parts

FieldLike = ArrayLike | Callable[..., Any]
Values = Mapping[str, float]


@dataclass(frozen=True)
class Field:
    """One entry of a problem's `fields`.

    Attributes
    ----------
    label : str
        Its key there, such as ``"diffusivity along x"`` or ``"boundary flux on y+"``.
    value : float, ndarray or UserFunction
    location : {"nodes", "start", "edges", "side", "nowhere"}
        On the nodes or unknowns; on those at t = 0 only; on the edges along `axis`; on the
        nodes of `side`; or not in space at all, like a matrix's coefficient or the memory.
    is_forcing : bool
        Whether it drives the equation rather than shapes it, and so may follow a schedule.
    minimum : float
        The least value that is allowed.
    """

    label: str
    value: Any
    location: Literal["nodes", "start", "edges", "side", "nowhere"]
    axis: int = 0
    side: str = ""
    is_forcing: bool = False
    minimum: float = -np.inf

    @property
    def argument(self) -> str:
        return self.label.split()[0]

    @property
    def name(self) -> str:
        return self.label.split()[bool(self.side)]

    @property
    def is_diffusivity(self) -> bool:
        return self.argument == "diffusivity"

    @property
    def names(self) -> frozenset[str]:
        """What it asks for."""
        return self.value.names if callable(self.value) else frozenset()

    @property
    def is_zero(self) -> bool:
        return not callable(self.value) and not np.any(self.value)


def _misreadings(field: Field, parameters: Values) -> list[str]:
    """Return the ways in which a function's arguments may not mean what its author thinks."""
    function, found = field.value, []
    for name, default in function.defaults.items():
        # In a def, a default for a coordinate or t is the usual way to make it optional.
        optional = name in ("x", "y", "z", "t") and not _is_lambda(function.function)
        if isinstance(default, numbers.Real) and default != parameters.get(name) and not optional:
            found.append(
                f"{function.label} has {name}={default} as a default, but is given the solver's "
                f"{name}. To bind a value of your own, call the argument something else; "
                "otherwise drop the default."
            )
    if field.is_forcing and field.names == {"x"} and _may_be_a_series(field):
        found.append(
            f"{function.label} calls its argument x, so it is read as a function of the position. "
            "If it is a time series, write lambda t: f(t); if not, lambda x, t: f(x)."
        )
    return found


def warn_of_misreadings(fields: list[Field], parameters: Values) -> None:
    """Warn, and do not refuse, since a right program could look the same."""
    functions = [field for field in fields if callable(field.value)]
    for text in dict.fromkeys(t for field in functions for t in _misreadings(field, parameters)):
        warn(text)


def _is_lambda(function: Any) -> bool:
    return getattr(function, "__name__", "") == "<lambda>"


def _may_be_a_series(field: Field) -> bool:
    """Whether x is a library's word for a table's argument, or a table is read where x is fixed."""
    function = field.value.function
    inner = function.func if isinstance(function, functools.partial) else function
    if str(getattr(inner, "__module__", "")).startswith(("numpy", "scipy")):
        return not inspect.isfunction(getattr(inner, "pyfunc", None))
    if not field.side.startswith("x"):
        return False
    expression = field.value.expression()
    return expression is None or any(
        isinstance(part.operation, functools.partial) for part in parts(expression)
    )
