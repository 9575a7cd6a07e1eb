"""A problem on a grid."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import choices, describe, real_array
from .base import BaseProblem
from .boundary import Condition, Dirichlet
from .fields import Field, FieldLike
from .grid import COORDINATES, Grid

_ZERO_VALUE = Dirichlet(0.0)


class Problem(BaseProblem):
    """The equation D_t u + ∇·(v u − μ ∇u) + g(u) = f. Immutable.

    D_t is Caputo's derivative of order β, unless `memory` says otherwise.

    A field is a number, an array shaped like the grid, or a NumPy function that asks for
    what it needs by argument name: ``x``, ``y``, ``z``, ``t``, ``beta`` and any name in
    `parameters`. Models keep what a function returned for as long as those arguments
    stay the same, so it must not read a variable that changes: make that a parameter.

    Parameters
    ----------
    grid : Grid
    diffusivity : field or tuple of fields
        μ > 0; a tuple has one entry per axis. A function may jump, on a node or between two.
        It may also ask for ``u``, and may then be 0.
    velocity : field or tuple of fields
        v; a tuple has one entry per axis, and a single field serves for every axis. A function
        may ask for ``u``: Burgers' equation has ``lambda u: u / 2``.
    reaction : callable, optional
        g, acting node by node. Its first argument is u. Mind the sign: decay at the rate k
        is ``lambda u, k: k * u``.
    reaction_derivative : callable or float, optional
        ∂g/∂u, with u first. Found by differences if not given.
    source : field
        f.
    initial : field
        u at t = 0. It need not agree with the boundary values.
    initial_rate : field
        ∂u/∂t at t = 0. Counts for β > 1 only.
    boundary : Dirichlet, Neumann, Robin, TotalFlux, Periodic, or dict of them
        One condition for all sides, or a dict on ``"x-"``, ``"x+"``, ``"y-"``, ...; a side
        left out is ``Dirichlet(0.0)``. A radius of 0 needs no condition.
    memory : callable, optional
        The Laplace symbol K(s) of D_t, whose transform is K(s) (û − u₀/s). Its first argument
        is s, a complex array. By default ``lambda s, beta: s**beta``.
    parameters : dict of str to float, optional
        Your own names and their default values.
    schedules : dict of str to (times, values), optional
        Each value holds from its time until the next; before the first time it is 0. The
        source and the boundary's values, fluxes and ambients may ask for a schedule by name.

    Examples
    --------
    >>> grid = Grid(np.linspace(0, 1, 65))
    >>> problem = Problem(grid, diffusivity=lambda x, D: D * (1 + x), parameters={"D": 0.1})
    """

    grid: Grid
    diffusivity: Any
    velocity: Any
    reaction_derivative: Any
    source: Any
    initial_rate: Any
    _boundary: dict[str, Condition]

    def __init__(
        self,
        grid: Grid,
        *,
        diffusivity: FieldLike | tuple[FieldLike, ...] = 1.0,
        velocity: FieldLike | tuple[FieldLike, ...] = 0.0,
        reaction: Callable[..., Any] | None = None,
        reaction_derivative: Callable[..., Any] | float | None = None,
        source: FieldLike = 0.0,
        initial: FieldLike = 0.0,
        initial_rate: FieldLike = 0.0,
        boundary: Condition | Mapping[str, Condition] = _ZERO_VALUE,
        memory: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        schedules: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {describe(grid)}. Use Grid(x_nodes, ...).")
        vars(self).update(grid=grid)
        self._begin(COORDINATES[: grid.ndim], parameters, schedules)
        self._finish(
            reaction,
            reaction_derivative,
            memory,
            diffusivity=self._per_axis("diffusivity", diffusivity, np.finfo(float).tiny),
            velocity=self._per_axis("velocity", velocity, -np.inf),
            source=self._field("source", source, location="nodes", is_forcing=True),
            initial=self._field("initial", initial, location="start"),
            initial_rate=self._field("initial_rate", initial_rate, location="start"),
            _boundary=self._sides(boundary),
        )
        if memory is not None and not self.fields["initial_rate"].is_zero:
            raise ValueError(
                "initial_rate belongs to Caputo's derivative of an order above 1, and has no "
                "meaning with memory=. Leave one of them out."
            )

    @property
    def boundary(self) -> Mapping[str, Condition]:
        """The condition on each side."""
        return MappingProxyType(self._boundary)

    def field_along(self, argument: str, axis: int) -> Field:
        return self.fields[f"{argument} along {COORDINATES[axis]}"]

    def field_on(self, side: str, name: str) -> Field:
        return self.fields[f"boundary {name} on {side}"]

    def brief(self) -> str:
        return self.grid.brief()

    def _field(self, name: str, given: Any, label: str = "", **place: Any) -> Any:
        """Enter a field, and return it as a float, a read-only array or the function."""
        if callable(given):
            also: tuple[str, ...] = ("u",) if place["location"] == "edges" else ()
            also += tuple(self._schedules) if place.get("is_forcing") else ()
            self._add(Field(label or name, self._function(given, name, also=also), **place))
            return given
        array, shapes = real_array(name, given), [self.grid.shape]
        if (side := place.get("side")) and self.grid.ndim > 1:
            shapes.append(tuple(np.delete(self.grid.shape, COORDINATES.index(side[0])).tolist()))
        if array.ndim and array.shape not in shapes:
            raise ValueError(
                f"{name} has shape {array.shape}, but must be a number, a function or an array "
                f"of shape {' or '.join(map(str, shapes))}, boundary nodes included."
            )
        field = Field(label or name, array if array.ndim else float(array), **place)
        if array.min() < field.minimum:
            wanted = "be positive" if field.minimum else "not be negative"
            raise ValueError(f"{name} must {wanted}, but is {array.min():g}.")
        self._add(field)
        return field.value

    def _per_axis(self, name: str, given: Any, minimum: float) -> Any:
        ndim = self.grid.ndim
        if isinstance(given, list) and len(given) == ndim != self.grid.shape[0]:
            given = tuple(given)
        if isinstance(given, tuple) and len(given) != ndim:
            raise ValueError(
                f"{name} is a tuple of {len(given)}, but needs one entry per axis, "
                f"{ndim} on this grid."
            )
        entries = tuple(
            self._field(
                name,
                entry,
                f"{name} along {COORDINATES[k]}",
                location="edges",
                axis=k,
                minimum=minimum,
            )
            for k, entry in enumerate(given if isinstance(given, tuple) else [given] * ndim)
        )
        return entries if isinstance(given, tuple) else entries[0]

    def _sides(self, given: Any) -> dict[str, Condition]:
        sides = self.grid.sides
        by_side = dict(given) if isinstance(given, Mapping) else dict.fromkeys(sides, given)
        for side, condition in by_side.items():
            if not isinstance(condition, Condition):
                raise TypeError(
                    "boundary must be Dirichlet(value), Neumann(flux), Robin(transfer, ambient), "
                    f"TotalFlux(flux), Periodic() or a dict of them by side, not "
                    f"{describe(condition)}."
                )
            if side == "x-" and side not in sides:
                fluxes = [np.asarray(flux) for flux in condition.arguments().values()]
                if not (len(condition.inflow) == 1 and np.array_equal(fluxes, [0])):
                    raise ValueError(
                        "boundary side 'x-' is a radius of 0, which takes no condition. "
                        "Leave it out, or start the radius above 0."
                    )
            elif side not in sides:
                raise ValueError(f"boundary names an unknown side {side!r}. {choices(side, sides)}")
        conditions = {side: by_side.get(side, _ZERO_VALUE) for side in sides}
        for side in (side for side in sides if conditions[side].wraps):
            if side[0] == "x" and self.grid.geometry != "cartesian":
                raise ValueError(
                    f"boundary side {side!r} cannot be Periodic: on a {self.grid.geometry} grid x "
                    "is the radius. Give it another condition."
                )
            if not all(conditions[side[0] + end].wraps for end in "-+"):
                raise ValueError(
                    f"Periodic joins two sides: give it for both '{side[0]}-' and '{side[0]}+'."
                )
        return {side: self._side(side, condition) for side, condition in conditions.items()}

    def _side(self, side: str, condition: Condition) -> Condition:
        checked = {
            name: self._field(
                f"boundary {name} on {side}",
                given,
                location="side",
                side=side,
                axis=COORDINATES.index(side[0]),
                is_forcing=name != condition.leak,
                minimum=0.0 if name == condition.leak else -np.inf,
            )
            for name, given in condition.arguments().items()
        }
        return type(condition)(**checked)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        sides_of: dict[str, list[str]] = {}
        for side, condition in self._boundary.items():
            sides_of.setdefault(repr(condition), []).append(side)
        return "Problem", [
            ("grid", self.brief()),
            *self._rows("diffusivity", "velocity", "reaction", "source", "memory"),
            *self._rows("initial", "initial_rate"),
            *[(", ".join(sides), text) for text, sides in sides_of.items()],
            *self._named_rows(),
        ]
