"""What problems on a grid and on the user's own matrices share."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, Self

from ..support.checks import describe, real
from ..support.summary import Summarised, assignments
from ..support.types import Array
from .fields import Field, warn_of_misreadings
from .functions import UserFunction, describe_field
from .grid import COORDINATES
from .schedules import Timeline, checked_schedule

_RESERVED = (*COORDINATES, "t", "u", "beta", "t_eval")


class BaseProblem(Summarised):
    """An immutable equation, with its arguments as attributes.

    Attributes
    ----------
    fields : dict of str to Field
        Every number, array and function in it. Whatever concerns all fields reads this list.
    names_used : frozenset of str
        What the functions ask for; ``"beta"`` too, if the memory is the default.
    timeline : Timeline
    """

    reaction: Callable[..., Any] | None
    initial: Any
    memory: Callable[..., Any] | None
    fields: dict[str, Field]
    names_used: frozenset[str]
    timeline: Timeline
    _parameters: dict[str, float]
    _schedules: dict[str, tuple[Array, Array]]
    _coordinates: tuple[str, ...]

    def _begin(self, coordinates: tuple[str, ...], parameters: Any, schedules: Any) -> None:
        """Take the names that functions may ask for."""
        defaults = {n: real(f"parameter {n!r}", v) for n, v in _named("parameters", parameters)}
        plans = {name: checked_schedule(name, v) for name, v in _named("schedules", schedules)}
        if both := sorted(defaults.keys() & plans.keys()):
            raise ValueError(f"{both[0]!r} is in both parameters and schedules. Keep it in one.")
        vars(self).update(
            _parameters=defaults,
            _schedules=plans,
            _coordinates=coordinates,
            timeline=Timeline(plans),
            fields={},
        )

    def _finish(self, reaction: Any, derivative: Any, memory: Any, **arguments: Any) -> None:
        """Take the reaction and the memory, and keep the other `arguments`."""
        if isinstance(reaction, int | float) and reaction == 0:
            reaction = None
        if reaction is not None:
            if not callable(reaction):
                # A number could be meant as a rate or as a constant term; do not guess.
                raise TypeError(
                    f"reaction must be a function of u, not {describe(reaction)}. For decay at "
                    "the rate k write lambda u: k * u; a term free of u belongs in source."
                )
            self._add(Field("reaction", self._function(reaction, "reaction", "u"), "nodes"))
        if derivative is not None:
            if reaction is None:
                raise ValueError("reaction_derivative is given without a reaction. Give both.")
            label = "reaction_derivative"
            derivative = derivative if callable(derivative) else real(label, derivative)
            bound = self._function(derivative, label, "u") if callable(derivative) else derivative
            self._add(Field(label, bound, "nodes"))
        if memory is not None:
            if not callable(memory):
                raise TypeError(
                    "memory must be a function of the Laplace variable, such as "
                    f"lambda s, beta: s + s**beta, not {describe(memory)}."
                )
            symbol = UserFunction(memory, "memory", ["beta", *self._parameters], "_s")
            self._add(Field("memory", symbol, "nowhere"))
        used = frozenset(["beta"] * (memory is None)).union(
            *(f.names for f in self.fields.values())
        )
        vars(self).update(
            arguments,
            reaction=reaction,
            reaction_derivative=derivative,
            memory=memory,
            names_used=used,
        )
        warn_of_misreadings(list(self.fields.values()), self._parameters)

    def _function(
        self, function: Any, label: str, first: str = "", also: tuple[str, ...] = ()
    ) -> UserFunction:
        known = [*self._coordinates, "t", "beta", *self._parameters, *also]
        try:
            return UserFunction(function, label, known, first)
        except ValueError:
            asked = UserFunction(function, label, [*known, *self._schedules], first).names
        raise ValueError(
            f"{label} asks for the schedule {min(asked & self._schedules.keys())!r}, but only "
            "sources and the boundary's values, fluxes and ambients may. Write it as a function "
            "of t instead."
        )

    def _add(self, field: Field) -> None:
        self.fields[field.label] = field

    @property
    def parameters(self) -> Mapping[str, float]:
        """The user's parameters and their default values."""
        return MappingProxyType(self._parameters)

    @property
    def schedules(self) -> Mapping[str, tuple[Array, Array]]:
        """The times and the values of each schedule."""
        return MappingProxyType(self._schedules)

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the given arguments are changed."""
        arguments = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        if "reaction" in changes:
            arguments.pop("reaction_derivative", None)
        return type(self)(**arguments | changes)

    def brief(self) -> str:
        """Return the domain in a few words."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"A {type(self).__name__} cannot be changed. Use problem.replace({name}=...)."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _rows(self, *names: str) -> Iterator[tuple[str, str]]:
        for name in names:
            text = describe_field(getattr(self, name))
            if text not in ("None", "0") or name == "initial":
                yield name, text

    def _named_rows(self) -> Iterator[tuple[str, str]]:
        if self._parameters:
            yield "parameters", assignments(self._parameters)
        for name, (times, _) in self._schedules.items():
            yield name, f"a schedule of {len(times)} values, the last from t = {times[-1]:g}"


def _named(argument: str, given: Any) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        example = "{'D': 1.0}" if argument == "parameters" else "{'inlet': ([0, 2], [1, 0])}"
        raise TypeError(f"{argument} must map names to values, as in {example}.")
    for name in given:
        if not isinstance(name, str) or name in _RESERVED:
            raise ValueError(
                f"{argument} cannot have the name {name!r}. "
                f"Use a string other than {', '.join(_RESERVED)}."
            )
    return list(given.items())
