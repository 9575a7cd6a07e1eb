"""What takes a system through time: a stepping scheme, or the Laplace transform."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..problem.base import BaseProblem
from ..problem.schedules import Averaging
from ..support.types import Array
from .system import System

Blocks = Iterator[tuple[Array, Array]]


@dataclass(frozen=True)
class TimeMesh:
    """The times t_m = t_final · (m / steps)^grading, computed when needed."""

    t_final: float
    steps: int
    grading: float

    def at(self, indices: Any) -> Array:
        """Return t_m for the given m."""
        fraction = np.asarray(indices) / self.steps
        return self.t_final * (fraction if self.grading == 1 else fraction**self.grading)

    def span(self, first: int, last: int) -> Array:
        """Return t_first, ..., t_last."""
        return self.at(np.arange(first, last + 1))

    def position(self, times: Array) -> Array:
        """Return the m, not always whole, at which t_m is each of `times`."""
        return self.steps * (times / self.t_final) ** (1 / self.grading)


class Trajectory(NamedTuple):
    """States at some times: the rows of `coefficients`, times the rows of `basis` if it has one."""

    coefficients: Array
    basis: Array | None = None

    def states(self, rows: Any = slice(None)) -> Array:
        """Return the states at the times `rows`, shape (m, n)."""
        chosen = self.coefficients[rows]
        return chosen if self.basis is None else chosen @ self.basis

    def read(self, matrix: Any, rows: Any = slice(None)) -> Array:
        """Return ``states(rows) @ matrix.T``, without forming the states."""
        if self.basis is None:
            return (matrix @ self.coefficients[rows].T).T
        return self.coefficients[rows] @ (matrix @ self.basis.T).T


class Integrator(ABC):
    """A method on a `mesh`. It declares what it is, so that nothing need look at its `name`."""

    #: Whether it has no error of a time step, at any time. Its mesh is then for output only.
    is_exact_in_time: bool
    #: The limit on β: 1, which is included, or 2, which is not.
    max_order: float
    #: Whether it evaluates the data at t = 0, where they might be singular.
    reads_start: bool
    #: How it reads schedules; see `System`.
    averaging: Averaging | None

    def __init__(self, name: str, mesh: TimeMesh) -> None:
        self.name, self.mesh = name, mesh

    @abstractmethod
    def check(self, problem: BaseProblem) -> None:
        """Raise ValueError if it cannot take this problem or its mesh, whatever the parameters."""

    @abstractmethod
    def solve(self, system: System, wanted: Array | None, stats: dict[str, Any]) -> Trajectory:
        """Return the states at the sorted times `wanted`, by default those of the mesh."""

    @abstractmethod
    def snapshots(self, system: System) -> Blocks:
        """Yield (times, states) for t = 0, then in blocks for times that stand for all others."""

    @abstractmethod
    def work(self, size: int) -> float:
        """Return about how many numbers a solve for `size` unknowns holds besides its result."""
