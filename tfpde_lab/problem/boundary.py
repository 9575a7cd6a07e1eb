"""Boundary conditions. The normal n points outward."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from .fields import FieldLike
from .functions import describe_field


@dataclass(frozen=True, repr=False)
class Condition:
    """A kind of condition declares what its fields do. What it leaves out, it does not do."""

    #: The field that u is held at.
    holds: ClassVar[str] = ""
    #: The fields whose product flows in.
    inflow: ClassVar[tuple[str, ...]] = ()
    #: The field that, times u, flows out.
    leak: ClassVar[str] = ""
    #: Whether the flow carries u across the side, on top of the above.
    open_to_flow: ClassVar[bool] = False
    #: Whether the side is the one opposite.
    wraps: ClassVar[bool] = False

    dirichlet_field = property(lambda self: self.holds)
    inflow_fields = property(lambda self: self.inflow)
    transfer_field = property(lambda self: self.leak)
    is_periodic = property(lambda self: self.wraps)

    def arguments(self) -> dict[str, Any]:
        """Return its fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(describe_field, self.arguments().values()))})"


@dataclass(frozen=True, repr=False)
class Dirichlet(Condition):
    """The condition u = value.

    Parameters
    ----------
    value : float, array_like or callable
        An array is shaped like the grid or like the side. See `Problem` for functions.
    """

    value: FieldLike
    holds = "value"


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
    inflow = ("flux",)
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
    inflow = ("transfer", "ambient")
    leak = "transfer"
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
    inflow = ("flux",)


@dataclass(frozen=True, repr=False)
class Periodic(Condition):
    """On both sides of an axis: what leaves one enters the other. Its last node is its first."""

    wraps = True
