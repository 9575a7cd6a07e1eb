"""Boundary conditions. The normal n points outward.

A condition either gives u on its side, or joins the side to the opposite one, or gives what flows
in through a unit area as

    (the product of some fields) − transfer · u.

Each class only declares which of its fields plays which part. The terms of the equations, their
reduction and the measured fluxes all follow from that.
"""

from dataclasses import dataclass
from typing import ClassVar

from .fields import FieldLike, describe_field


@dataclass(frozen=True, repr=False)
class Condition:
    """A kind of boundary condition. ``vars(condition)`` gives its fields by name."""

    #: The name of the field that u equals on the side, if there is one.
    dirichlet_field: ClassVar[str] = ""
    #: The names of the fields whose product flows in.
    inflow_fields: ClassVar[tuple[str, ...]] = ()
    #: The name of the transfer coefficient, which times u flows out, if there is one.
    transfer_field: ClassVar[str] = ""
    #: Whether the velocity carries u across the side, on top of the above.
    open_to_flow: ClassVar[bool] = False
    #: Whether the side is joined to the opposite one.
    is_periodic: ClassVar[bool] = False

    def __repr__(self) -> str:
        fields = map(describe_field, vars(self).values())
        return f"{type(self).__name__}({', '.join(fields)})"


@dataclass(frozen=True, repr=False)
class Dirichlet(Condition):
    """The condition u = value.

    Parameters
    ----------
    value : float, array_like or callable
        An array is shaped like the grid or like the side. See `Problem` for functions.
    """

    value: FieldLike
    dirichlet_field = "value"


@dataclass(frozen=True, repr=False)
class Neumann(Condition):
    """The condition μ ∂u/∂n = flux, with n outward: a positive flux flows in.

    A flow crosses the side freely, so ``Neumann(0.0)`` is an outlet; a wall is `TotalFlux`.

    Parameters
    ----------
    flux : float, array_like or callable
        Per unit area. An array is shaped like the grid or like the side.
    """

    flux: FieldLike
    inflow_fields = ("flux",)
    open_to_flow = True


@dataclass(frozen=True, repr=False)
class Robin(Condition):
    """The condition μ ∂u/∂n = transfer · (ambient − u), with n outward.

    Where a flow enters at the speed v, ``Robin(v, c)`` feeds it with the concentration c.

    Parameters
    ----------
    transfer : float, array_like or callable
        The transfer coefficient, not negative.
    ambient : float, array_like or callable
        The value outside. Arrays are shaped like the grid or like the side.
    """

    transfer: FieldLike
    ambient: FieldLike
    inflow_fields = ("transfer", "ambient")
    transfer_field = "transfer"
    open_to_flow = True


@dataclass(frozen=True, repr=False)
class TotalFlux(Condition):
    """The condition (μ ∇u − v u)·n = flux, with n outward: a positive flux flows in.

    Parameters
    ----------
    flux : float, array_like or callable
        By diffusion and flow together, per unit area. With 0, the side is a wall.
    """

    flux: FieldLike = 0.0
    inflow_fields = ("flux",)


@dataclass(frozen=True, repr=False)
class Periodic(Condition):
    """On both sides of an axis: what leaves one enters the other. Its last node is its first."""

    is_periodic = True
