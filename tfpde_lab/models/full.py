"""The full-order model, whose unknowns are u on every node that no Dirichlet condition fixes."""

import numpy as np

from ..evolution.integrator import checked_mesh
from ..evolution.registry import INTEGRATORS
from ..evolution.system import System
from ..problem.fields import Values
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..problem.schedules import Averaging
from ..space.cells import Cells
from ..space.discretisation import Discretisation, MatrixSpace
from ..space.flux import CheckedTransport, Fluxes
from ..space.operators import MatrixOperator, Operator, Transport
from ..support.checks import FLOAT_BYTES, choices, describe, require_memory
from ..support.summary import Summary
from ..support.types import Array
from .model import Model


class FullModel(Model):
    """The model on every node of the grid, or every unknown of the matrices.

    Parameters
    ----------
    problem : Problem or MatrixProblem
    t_final : float
        The last time.
    steps : int
        The mesh is t_m = t_final · (m / steps)^grading for m = 0, ..., steps.
    scheme : {"l1", "gl", "bdf2", "laplace"}
        ``"l1"`` has order 2 − β on smooth solutions, and order 1 on rough ones unless graded.
        ``"gl"``, Grünwald-Letnikov, has order 1. ``"bdf2"`` has order 2 at a fixed time, on
        rough data too, and takes 0 < β < 2. ``"laplace"`` has no time-stepping error; it takes
        linear problems whose data do not name t, and uses the mesh for output only.
    grading : float
        At least 1, for ``"l1"`` and ``"laplace"``. (2 − β) / β restores L1's order.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpde_lab import Grid, Problem
    >>> problem = Problem(Grid(np.linspace(0, 1, 65)), initial=lambda x: np.sin(np.pi * x))
    >>> FullModel(problem, t_final=1.0, steps=32).solve(beta=0.5).u.shape
    (33, 65)
    """

    def __init__(
        self,
        problem: Problem | MatrixProblem,
        *,
        t_final: float,
        steps: int,
        scheme: str = "l1",
        grading: float = 1.0,
    ) -> None:
        if not isinstance(problem, Problem | MatrixProblem):
            raise TypeError(
                f"problem must be a Problem or a MatrixProblem, not {describe(problem)}."
            )
        if not isinstance(scheme, str) or scheme not in INTEGRATORS:
            raise ValueError(f"Unknown scheme {scheme!r}. {choices(scheme, INTEGRATORS)}")
        self.integrator = INTEGRATORS[scheme](scheme, checked_mesh(t_final, steps, grading))
        self.integrator.check(problem)

        # The first check comes before the discretisation, which is itself large.
        nodes = problem.grid.size if isinstance(problem, Problem) else problem.size
        what = f"A grid of {nodes:,} nodes"
        remedy = "Use fewer nodes or steps."
        work_bytes = FLOAT_BYTES * self.integrator.work(nodes)
        require_memory(work_bytes, what, remedy)
        self.space = Cells(problem) if isinstance(problem, Problem) else MatrixSpace(problem)
        self._solver_bytes = self.space.solver_bytes()
        require_memory(work_bytes + self._solver_bytes, what, remedy)

    def system(self, values: Values, quiet: bool = False) -> System:
        self.check_functions(values)
        return FullSystem(self.space, values, self.integrator.averaging, quiet)

    def check_scope(self, values: Values, wanted: Array | None) -> None:
        super().check_scope(values, wanted)
        if not self.space.mass.is_diagonal:
            self.space.check_scaling(values, self.t_final)

    def solve_bytes(self, kept: int) -> float:
        # The solution is held twice: as states, and as u on the whole grid.
        field_bytes = FLOAT_BYTES * kept * self.space.numbering.size
        return super().solve_bytes(kept) + field_bytes + self._solver_bytes

    def _summary(self) -> Summary:
        kind = "no reaction" if self.space.reaction is None else "with a reaction"
        return "FullModel", [
            ("grid", self.problem.brief()),
            ("unknowns", f"{self.space.size}, {kind}"),
            self._time_summary(),
        ]


class FullSystem(System):
    """The equations on all unknowns."""

    def __init__(
        self, space: Discretisation, values: Values, averaging: Averaging | None, quiet: bool
    ) -> None:
        super().__init__(space, values, averaging, quiet)
        self.initial = space.initial(values)[0]
        if self.kernel.takes_initial_rate:
            self.initial_rate = space.initial_rate(values)[0]
        if space.reaction is not None:
            self.reaction = space.reaction.at(values)
        if space.fluxes:
            # The flows whose Péclet number is watched as the solution goes.
            watched = [] if quiet else space.flows
            self._fluxes = Fluxes(space.fluxes, watched, values)

    def operator(self, t: float) -> Operator:
        return self.space.operator(self.values, t)

    def transport(self, t: float) -> Transport:
        return self._with_fluxes(t) if self.space.fluxes else self.operator(t)

    def piece_load(self, values: Values, times: Array) -> Array:
        return self.space.load(values, times)

    def _with_fluxes(self, t: float) -> Transport:
        operator = self.operator(t)
        assert isinstance(operator, MatrixOperator)
        dirichlet = self.space.dirichlet_values(self.values, np.array([t]), self.step_mean)
        return CheckedTransport(operator, self._fluxes, dirichlet.at(0, 1)[0], t)
