"""What full and reduced models share."""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..evolution.integrator import Integrator
from ..evolution.system import System
from ..problem.fields import Values
from ..space.discretisation import Discretisation
from ..support.checks import choices, real, real_array
from ..support.memory import require_memory
from ..support.summary import Summarised
from ..support.types import Array
from .many import Solutions, solve_many
from .solution import Solution


class Model(Summarised):
    """A discretisation, an integrator and a set of unknowns, behind one `solve`."""

    space: Discretisation
    integrator: Integrator
    #: The modes, shape (space.size, r), or None if the unknowns are those of `space`.
    modes: Array | None = None

    @property
    def problem(self) -> Any:
        """The `Problem` or `MatrixProblem` that is solved."""
        return self.space.problem

    @property
    def t_final(self) -> float:
        """The last time."""
        return self.integrator.mesh.t_final

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.integrator.mesh.steps

    @property
    def grading(self) -> float:
        """The exponent of the time mesh."""
        return self.integrator.mesh.grading

    @property
    def scheme(self) -> str:
        """The name of the time scheme."""
        return self.integrator.name

    @property
    def times(self) -> Array:
        """The time mesh, shape (steps + 1,)."""
        return self.integrator.mesh.span(0, self.steps)

    @property
    def max_order(self) -> float:
        """The scheme's limit on β: 1, which is included, or 2, which is not."""
        return self.integrator.max_order

    def solve(
        self, /, beta: float | None = None, *, t_eval: ArrayLike | None = None, **parameters: float
    ) -> Solution:
        """Solve the problem for one order.

        Parameters
        ----------
        beta : float
            The order: in (0, 1], or in (0, 2) with ``scheme="bdf2"``. It may be left out if the
            problem has a `memory`, and nothing in it asks for ``beta``.
        t_eval : array_like, shape (m,), optional
            Sorted times in [0, t_final]. Only these are kept. Stepping schemes interpolate
            linearly between steps; ``"laplace"`` is exact at any time. By default, `times`.
        **parameters : float
            Values for names in the problem's `parameters`; the rest keep their defaults.

        Returns
        -------
        Solution

        Raises
        ------
        ConvergenceError
            If a nonlinear step does not converge.
        MemoryError
            Before anything is allocated, if the result would not fit.
        """
        started = time.perf_counter()
        values, wanted = self.checked_values(beta, parameters), self.output_times(t_eval)
        kept = self.steps + 1 if wanted is None else len(wanted)
        # If the steps cost less than what is kept anyway, they let `observe` read any time.
        keeps_steps = (
            wanted is not None and kept > self.steps and not self.integrator.is_exact_in_time
        )
        require_memory(
            self.solve_bytes(kept + (kept + self.steps) * keeps_steps),
            f"Keeping {kept:,} times of {self.unknowns:,} unknowns",
            "Pass t_eval to keep only the times that you need.",
        )
        self.check_scope(values, wanted)
        stats: dict[str, Any] = {"scheme": self.scheme, "unknowns": self.unknowns}
        solved = wanted
        if wanted is not None and keeps_steps:
            solved = np.union1d(wanted, self.times[self.times < wanted[-1]])
        trajectory = self.integrator.solve(self.system(values), solved, stats)
        stats["seconds"] = time.perf_counter() - started
        parts = self.space, self.integrator, self.modes, wanted, trajectory, values, stats
        return Solution(*parts, solved=solved)

    def solve_many(
        self,
        /,
        beta: ArrayLike | None = None,
        *,
        t_eval: ArrayLike | None = None,
        executor: Executor | None = None,
        **parameters: ArrayLike,
    ) -> Solutions:
        """Solve the problem for k cases at once.

        Parameters
        ----------
        beta, **parameters : float or array_like, shape (k,)
            As for `solve`. They broadcast against each other, and are then flattened, so
            ``beta[:, None]`` and ``D`` give all pairs.
        t_eval : array_like, shape (m,), optional
            As for `solve`, and the same for all cases.
        executor : concurrent.futures.Executor, optional
            Threads, processes, or Dask's ``client.get_executor()``. It does not change the result.

        Returns
        -------
        sequence of Solution
            Also with ``u``, shape (k, m, ...), ``final``, shape (k, ...), and ``failures``, a
            dict from each case that has no solution to its error. Such cases are named in a
            warning, and are NaN in ``u`` and ``final``. If all cases fail, the error is raised.

        Raises
        ------
        MemoryError
            Before anything is solved, if the result would not fit.
        """
        return solve_many(self, {"beta": beta, **parameters}, t_eval, executor)

    @cached_property
    def batch_terms(self) -> dict[str, Array | None]:
        """Where batches keep the terms that they have projected."""
        return {}

    @property
    def unknowns(self) -> int:
        """The length of a state."""
        return self.space.size if self.modes is None else self.modes.shape[1]

    def system(self, values: Values, quiet: bool = False) -> System:
        """Return the equations at checked `values`."""
        raise NotImplementedError

    def solve_bytes(self, kept: int) -> float:
        """Return about how much memory a solve takes that keeps this many times."""
        return 8.0 * (kept * (self.unknowns + 1) + self.integrator.work(self.unknowns))

    def check_scope(self, values: Values, wanted: Array | None) -> None:
        """Warn if the model is not meant for these values or times."""
        if self.space.flows:
            self.space.check_resolution(values, self.times[1:])

    def checked_values(self, beta: Any, parameters: Mapping[str, Any]) -> dict[str, float]:
        """Return beta and every parameter, checked."""
        if beta is None and "beta" in self.problem.names_used:
            raise TypeError("beta has no value. Give the order, as in solve(0.7).")
        values = {"beta": 1.0 if beta is None else real("beta", beta), **self.problem.parameters}
        if not (0 < values["beta"] <= 1 or 0 < values["beta"] < self.max_order):
            allowed = "(0, 1]" if self.max_order == 1 else "(0, 2)"
            remedy = ' For 1 < beta < 2 use scheme="bdf2".' if 1 < values["beta"] < 2 else ""
            raise ValueError(
                f"beta must lie in {allowed} for scheme={self.scheme!r}, not {beta}.{remedy}"
            )
        for name, value in parameters.items():
            if name in self.problem.schedules:
                raise ValueError(f"{name!r} is a schedule. Use problem.replace(schedules=...).")
            if name not in values:
                raise ValueError(
                    f"Unknown parameter {name!r}. {choices(name, values)} "
                    "New names are declared in Problem(..., parameters={...})."
                )
            values[name] = real(name, value)
        return values

    def output_times(self, t_eval: ArrayLike | None) -> Array | None:
        """Return `t_eval`, checked."""
        if t_eval is None:
            return None
        times = np.atleast_1d(real_array("t_eval", t_eval))
        if times.ndim != 1 or not times.size:
            raise ValueError(f"t_eval must be a list of times, but has shape {times.shape}.")
        if times.size > 1 and (times[1:] < times[:-1]).any():
            raise ValueError("t_eval must be in increasing order. Sort it with np.sort.")
        if times[0] < 0 or times[-1] > self.t_final * (1 + 1e-12):
            raise ValueError(
                f"t_eval runs from {times[0]:g} to {times[-1]:g}, outside the model's span "
                f"[0, {self.t_final:g}]. Drop those times, or raise t_final."
            )
        return np.minimum(times, self.t_final)

    def _time_summary(self) -> tuple[str, str]:
        graded = f", grading {self.grading:g}" if self.grading != 1 else ""
        return "time", f"{self.scheme}, {self.steps} steps to t = {self.t_final:g}{graded}"
