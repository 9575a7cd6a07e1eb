"""The result of a solve."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..evolution.integrator import Integrator, Trajectory
from ..problem.fields import Values
from ..problem.grid import COORDINATES
from ..space.discretisation import Discretisation
from ..space.fields import node_coordinates
from ..space.stencils import lagrange
from ..support.checks import real, real_array
from ..support.memory import require_memory
from ..support.summary import Summarised, assignments
from ..support.types import Array
from .observations import Observations


class Solution(Summarised):
    """The solution at the kept times, as returned by a model's `solve`.

    Attributes
    ----------
    t : ndarray, shape (m,)
    grid : Grid or None
        None for a `MatrixProblem`, whose fields have shape (n,).
    beta : float
    parameters : dict of str to float
        The values that the problem's parameters had.
    stats : dict
        ``scheme``, ``unknowns`` and ``seconds``. For stepping schemes also ``steps``,
        ``iterations``, ``factorisations``, ``fallbacks`` to a safer iteration, and the
        ``exponentials`` in the memory term; for ``"laplace"``, ``contours`` and ``solves``.
    """

    def __init__(
        self,
        space: Discretisation,
        integrator: Integrator,
        modes: Array | None,
        wanted: Array | None,
        trajectory: Trajectory,
        values: Values,
        stats: dict[str, Any],
        solved: Array | None = None,
    ) -> None:
        self._space, self._integrator, self._modes, self._values = space, integrator, modes, values
        self._times = integrator.mesh.span(0, integrator.mesh.steps) if wanted is None else wanted
        # The trajectory's own times, which may be more than were wanted.
        self._solved, self._whole = self._times if solved is None else solved, trajectory
        if solved is not None and solved is not wanted:
            rows = trajectory.coefficients[solved.searchsorted(self._times)]
            trajectory = trajectory._replace(coefficients=rows)
        #: The model's unknowns at the kept times, and the values on the held nodes.
        self.trajectory, self.dirichlet = trajectory, space.dirichlet_values(values, self._times)
        self.t, self.stats = self._times.copy(), stats
        self.grid: Any = space.grid
        self.parameters = dict(values)
        self.beta = self.parameters.pop("beta")

    @cached_property
    def u(self) -> Array:
        """The field at every kept time, shape (m, *grid.shape), boundary nodes included."""
        count, nodes = len(self._times), self._space.numbering.size
        require_memory(
            8.0 * count * nodes,
            f"u at {count:,} times on {nodes:,} nodes",
            "Use .final, or pass t_eval to solve to keep only the times that you need.",
        )
        u, length = np.empty((count, *self._space.shape)), max(1, 2**18 // nodes)
        for first in range(0, count, length):
            self._lift(rows := slice(first, first + length), u[rows])
        return u

    @cached_property
    def final(self) -> Array:
        """The field at the last kept time, shaped like the grid."""
        self._lift(slice(-1, None), u := np.empty((1, *self._space.shape)))
        return u[0]

    def observe(
        self, t: ArrayLike | None = None, noise: float = 0.0, seed: Any = None
    ) -> Observations:
        """Simulate measurements at every node that no Dirichlet condition fixes.

        Parameters
        ----------
        t : float or array_like, optional
            Times within those kept, by default the last. Between two, u is linear.
        noise : float
            Each value is multiplied by 1 + noise · N(0, 1), so 0.01 means 1 %.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Observations
            Flat, ordered by time and then by node.
        """
        if real("noise", noise) < 0:
            raise ValueError(f"noise must not be negative, but is {noise}.")
        times, values = self._at(self._times[-1] if t is None else t)
        values = values * (1 + noise * np.random.default_rng(seed).standard_normal(values.shape))
        if self.grid is None:
            return Observations(values, t=times[:, None], weights=sparse.eye_array(values.shape[1]))
        points = node_coordinates(self.grid, self._space.free_nodes)
        places: dict[str, Any] = dict(zip(COORDINATES, points, strict=False))
        return Observations(values, t=times[:, None], **places)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the solution: curves in 1D, a map in 2D, slices in 3D.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        **options
            See `tfpde_lab.views.solution.plot_solution`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from ..views.solution import plot_solution

        return plot_solution(self, ax, **options)

    def animate(self, **options: Any) -> Any:
        """Return a panel in which time can be moved or played.

        Parameters
        ----------
        **options
            See `tfpde_lab.views.solution.animate_solution`.
        """
        from ..views.solution import animate_solution

        return animate_solution(self, **options)

    def _at(self, t: ArrayLike) -> tuple[Array, Array]:
        times, (kept, rows) = real_array("t", t).ravel(), np.unique(self._solved, return_index=True)
        first, last = self._times[[0, -1]]
        if not times.size or times.min() < first * (1 - 1e-12) or times.max() > last * (1 + 1e-12):
            raise ValueError(
                f"t must lie within the kept times, [{first:g}, {last:g}]. "
                "Solve with a t_eval that holds the times to observe."
            )
        pair, shares = lagrange(kept, np.clip(times, first, last), 2)
        off = np.abs(kept[pair] - times[:, None]).min(axis=1) > 1e-12 * times
        if not self._integrator.is_exact_in_time:
            # A line between two kept times is the model only if they lie within one step.
            start, end = self._integrator.mesh.position(kept[pair.T[[0, -1]]])
            off &= end > np.floor(start + 1e-6) + 1 + 1e-6
        if off.any():
            raise ValueError(
                f"t = {times[off][0]:g} is not among the kept times. "
                "Solve with a t_eval that holds the times to observe."
            )
        parts = zip(shares.T, rows[pair].T, strict=True)
        return times, self._unknowns(
            np.sum([w[:, None] * self._whole.states(k) for w, k in parts], 0)
        )

    def _unknowns(self, states: Array) -> Array:
        return states if self._modes is None else states @ self._modes.T

    def _lift(self, rows: slice, out: Array) -> None:
        self._space.lift(
            self._unknowns(self.trajectory.states(rows)), self.dirichlet.at(rows, len(out)), out
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        kind = "full" if self._modes is None else f"reduced, r = {self._modes.shape[1]}"
        return "Solution", [
            ("model", f"{kind}, {self._integrator.name}"),
            ("values", assignments(self._values)),
            ("times", f"{len(self.t)}, from {self.t[0]:g} to {self.t[-1]:g}"),
            ("grid", self._space.problem.brief()),
            ("final u", f"{self.final.min():.4g} to {self.final.max():.4g}"),
        ]
