"""Boundary conditions. The normal n points outward."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from numpy.typing import ArrayLike

from .functions import describe_field

Field = ArrayLike | Callable[..., Any]


@dataclass(frozen=True, repr=False)
class Condition:
    """What the three kinds of condition share."""

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(describe_field, self._fields().values()))})"


@dataclass(frozen=True, repr=False)
class Dirichlet(Condition):
    """The condition u = value.

    Parameters
    ----------
    value : float, array_like or callable
        An array is shaped like the grid or like the side. See `Problem` for functions.
    """

    value: Field


@dataclass(frozen=True, repr=False)
class Neumann(Condition):
    """The condition μ ∂u/∂n = flux, with n outward: a positive flux flows in.

    Parameters
    ----------
    flux : float, array_like or callable
        Per unit area. An array is shaped like the grid or like the side.
    """

    flux: Field


@dataclass(frozen=True, repr=False)
class Robin(Condition):
    """The condition μ ∂u/∂n = transfer · (ambient − u), with n outward.

    Parameters
    ----------
    transfer : float, array_like or callable
        The transfer coefficient, not negative.
    ambient : float, array_like or callable
        The value outside. Arrays are shaped like the grid or like the side.
    """

    transfer: Field
    ambient: Field
