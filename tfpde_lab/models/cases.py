"""The cases of `solve_many`: many sets of values for one model."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..evolution.integrator import Stats, Trajectory
from ..evolution.system import System
from ..problem.fields import Values
from ..space.fields import DiscreteField
from ..support.types import Array
from .solution import Discretised


class Solvable(Discretised, Protocol):
    """What `solve_many` needs of a model. `Model` documents each part."""

    @property
    def times(self) -> Array: ...

    @property
    def unknowns(self) -> int: ...

    def checked_values(
        self, beta: float | None, parameters: Mapping[str, float]
    ) -> dict[str, float]: ...

    def output_times(self, t_eval: ArrayLike | None) -> Array | None: ...

    def check_functions(self, values: Values) -> None: ...

    def check_scope(self, values: Values, wanted: Array | None) -> None: ...

    def system(self, values: Values, quiet: bool = False) -> System: ...

    def solve_bytes(self, kept: int) -> float: ...

    def integrate(self, values: Values, wanted: Array | None) -> tuple[Trajectory, Stats]: ...


class Cases(NamedTuple):
    """Sets of checked values for β and the parameters."""

    #: How many there are.
    size: int
    #: A value for every name. It stands for all cases, unless the name is in `varying`.
    shared: dict[str, float]
    #: The values that differ between the cases, each of shape (size,).
    varying: dict[str, Array]

    def values_of(self, case: int) -> dict[str, float]:
        """Return one case's values."""
        return self.shared | {name: column.item(case) for name, column in self.varying.items()}

    def part(self, first: int, size: int) -> "Cases":
        """Return `size` cases from `first` on, or as many as are left."""
        stop = min(first + size, self.size)
        varying = {name: column[first:stop] for name, column in self.varying.items()}
        return Cases(stop - first, self.shared, varying)

    def differ_in(self, names: Iterable[str]) -> bool:
        """Whether any of the `names` varies."""
        return not self.varying.keys().isdisjoint(names)

    def groups(
        self, names: Iterable[str], among: Array | None = None
    ) -> Iterable[Array | list[int]]:
        """Return the cases, or those `among` them, grouped by their values of `names`."""
        among = np.arange(self.size) if among is None else among
        columns = [self.varying[name][among].tolist() for name in self.varying.keys() & names]
        if among.size and not columns:
            return [among]
        groups: dict[tuple[float, ...], list[int]] = {}
        for case, *values in zip(among.tolist(), *columns, strict=True):
            groups.setdefault(tuple(values), []).append(case)
        return groups.values()


class Solved(NamedTuple):
    """What is kept of a solution. Unlike a `Solution`, it can be sent from another process.

    For a batch, the arrays have the case as a further, first axis.
    """

    trajectory: Trajectory
    #: The coefficients of each of the `varying_sides`, shape (m or 1, q).
    dirichlet: dict[int, Array]
    stats: Stats


def varying_sides(model: Solvable, cases: Cases) -> dict[int, DiscreteField]:
    """Return the coefficients of the Dirichlet sides that differ between cases, by their index."""
    return {
        side: field.affine.coefficients
        for side, (_, field) in enumerate(model.space.dirichlet)
        if cases.differ_in(field.names)
    }
