"""Linear problems whose data are steady or scheduled, solved by inverting the Laplace transform.

The solution of D_t y + L y = b has the transform ŷ = (K(z) + L)⁻¹ (K(z) y(0) + b) / z. Each switch
of a schedule adds the response to its jump in b, delayed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..problem.base import BaseProblem
from ..space.fields import START
from ..support.errors import ConvergenceError
from ..support.shortcuts import Cache
from ..support.types import Array
from ..support.workers import Progress
from .integrator import Blocks, Integrator, TimeMesh, Trajectory
from .inversion import Window, on_hyperbolas, on_lines
from .linearity import settle_line
from .resolvent import resolvent_of
from .superposition import Response, joined, superpose
from .system import System

# exp(600) is near the end of floating point.
_MOST_GROWTH = 600.0
# One subspace serves times within this ratio.
_WIDEST_BAND = 1e5
# Where a subspace's pole does best, as s times the times' geometric mean; and what share of the
# solution the bound on its error may reach. On a line that adds up terms which cancel to 1e-4.
_ON_HYPERBOLA, _ON_LINE = (15.0, 1e-10), (50.0, 1e-7)
# A series notices an oscillation that has gone through this angle by its earliest time.
_RADIANS = 45.0


class Laplace(Integrator):
    """Inversion of the Laplace transform."""

    is_exact_in_time, max_order, reads_start, averaging = True, 1.0, True, None

    def __init__(self, name: str, mesh: TimeMesh) -> None:
        super().__init__(name, mesh)
        self._kept: Cache = Cache(1)

    def check(self, problem: BaseProblem) -> None:
        fields = [field for field in problem.fields.values() if field.location != "start"]
        if timed := sorted({field.label.split()[0] for field in fields if "t" in field.names}):
            raise ValueError(
                f'scheme="laplace" takes only data that are steady, but {" and ".join(timed)} '
                'asks for t. Use schedules, or scheme="bdf2" or "l1".'
            )
        if fluxes := [f.value.label for f in fields if f.location == "edges" and "u" in f.names]:
            raise ValueError(
                f'scheme="laplace" takes linear problems only, but the {fluxes[0]} asks for u. '
                'Use scheme="bdf2" or "l1".'
            )

    def solve(self, system: System, wanted: Array | None, stats: dict[str, Any]) -> Trajectory:
        times = self.mesh.span(0, self.mesh.steps) if wanted is None else wanted
        transform = Transform(system, float(times[-1]) or float(self.mesh.at(1)), self._kept)
        trajectory = transform.invert(times)
        stats.update(transform.counts)
        return trajectory

    def snapshots(self, system: System) -> Blocks:
        yield START, system.initial[None]
        # This scheme is asked about any time, and its exact past matters, however coarse the mesh.
        mesh = self.mesh
        earliest = min(float(mesh.at(1)) / 30, mesh.t_final / 1e4)
        count = 6 * int(np.log10(mesh.t_final / earliest))
        times = np.union1d(
            np.geomspace(earliest, mesh.t_final, count)[:-1], mesh.span(1, mesh.steps)
        )
        # Each switch of a schedule is a new start.
        switches = system.timeline.starts[1:]
        lags = np.geomspace(earliest, mesh.t_final, max(4, min(count, 512 // (len(switches) + 1))))
        later = np.add.outer(switches, lags).ravel()
        times = np.union1d(times, later[later < mesh.t_final])
        transform = Transform(system, mesh.t_final, Cache(1))
        for block in np.array_split(times, 1 + len(times) // max(64, 2**22 // len(system.initial))):
            yield block, transform.invert(block).states()

    def work(self, size: int) -> float:
        # A window of the transform, or a subspace of 100 vectors. More is checked when needed.
        return 400.0 * size


class Transform:
    """The transformed solution of `system`, for times up to `horizon`.

    What depends on neither the kernel nor the times is left in `kept`, for the next one.

    Attributes
    ----------
    counts : dict
        The ``contours``, the ``solves`` at their nodes, and the Krylov ``vectors`` behind those.
    """

    def __init__(self, system: System, horizon: float, kept: Cache) -> None:
        self._system, self._horizon, self._kernel, self._kept = system, horizon, system.kernel, kept
        self.counts = {"contours": 0, "solves": 0, "vectors": 0}
        starts = system.timeline.starts
        self._starts = starts[: starts.searchsorted(horizon)]
        self._given = self._loads = system.load(self._starts)
        if system.reaction is None:
            self._linearise(None, None)
        elif (line := system.reaction.as_affine(0.0)) is not None:
            self._linearise(*line)
        else:
            settle_line(system, self._linearise, self._starts, horizon)

    def invert(self, times: Array) -> Trajectory:
        """Return the states at the sorted `times`."""
        with Progress(None, "Solves") as self._progress:
            return superpose(self._respond, self._system.initial, self._loads, self._starts, times)

    def _linearise(
        self, offset: Array | None, slope: Array | None
    ) -> Callable[[Array], Trajectory]:
        """Take this line for the reaction."""
        system, horizon = self._system, self._horizon
        if offset is not None:
            self._loads = self._given - system.from_reaction_sites(offset)
        scale = self._kernel.size(1 / horizon)
        self._resolvent, self._ratio, self._level = resolvent_of(system, slope, scale, self._kept)
        self._low = min(self._ratio * self._resolvent.low + self._level, 0.0)
        self._spin, self._growth = self._ratio * self._resolvent.spin, 0.0
        if self._low < 0:
            # A growing mode is a pole on the right; the contour must pass beyond it.
            self._growth = self._kernel.rate(-self._low, 1e-3 / horizon, _MOST_GROWTH / horizon)
            if self._growth == np.inf:
                raise ConvergenceError(
                    f"The solution may overflow before t = {horizon:g}. Shorten t_final, or check "
                    "the signs of the reaction and the stiffness: decay is g = +k u. If it does "
                    'not grow, use scheme="bdf2".'
                )
        return self.invert

    def _respond(self, start: Array, load: Array, lags: Array) -> Response:
        self._kernel.check(lags[0], lags[-1], Laplace.max_order)
        # Only then are all singularities real by construction.
        real = self._kernel.beta is not None and not self._spin
        calm, bands = np.inf if real else self._calm(lags[-1]), [lags]
        if self._resolvent.projects and calm == np.inf and lags[-1] > _WIDEST_BAND * lags[0]:
            count = int(np.ceil(np.log(lags[-1] / lags[0]) / np.log(_WIDEST_BAND)))
            ends = np.geomspace(lags[0], lags[-1], count + 1)
            bands = [np.geomspace(ends[k], ends[k + 1], 40) for k in range(count)]
        response = joined([self._band(start, load, band, real, calm) for band in bands])
        self.counts["contours"] += len(response.windows)
        self.counts["solves"] += sum(len(window.nodes) for window in response.windows)
        self.counts["vectors"] += 0 if response.basis is None else len(response.basis) - len(bands)
        return response

    def _band(self, start: Array, load: Array, lags: Array, real: bool, calm: float) -> Response:
        kernel, growth, ratio, level = self._kernel, self._growth, self._ratio, self._level
        floor = np.abs(start).max()

        def inverted(change: Callable[[Array, Array], Array]) -> list[Window]:
            def transformed(nodes: Array, stakes: Array) -> Array:
                self._progress.advance(len(nodes))
                return change((kernel.symbol(nodes) + level) / ratio, stakes)

            if real:
                return on_hyperbolas(transformed, lags, growth, floor)
            typical = transformed(np.array([growth + (2 + 1j) / lags[-1]]), np.ones(1))
            return on_lines(transformed, lags, growth, max(floor, np.abs(typical).max()), calm)

        pole, tolerance = _ON_HYPERBOLA if real else _ON_LINE
        rate = kernel.size(pole / (min(lags[0], calm) ** 0.5 * lags[-1] ** 0.5))
        load, rate = (load - level * start) / ratio, (rate + level) / ratio
        return Response(*self._resolvent.serve(inverted, start, load, rate, tolerance))

    def _calm(self, latest: float) -> float:
        """A time up to which a series sees any oscillation; inf if there can be none.

        A pole lies about as far from s as K(s) does from the spectrum of −L, over |K'(s)|.
        """
        frequencies = 4 / latest * 1.5 ** np.arange(70)
        found = self._kernel.symbol(self._growth + 1 / latest + 1j * frequencies, checked=False)
        with np.errstate(all="ignore"):
            gaps = found.real + self._low, np.abs(found.imag) - self._spin
            distance = np.hypot(*np.maximum(gaps, 0))[1:]
            near = frequencies[1:][np.abs(np.diff(found)) > 1.5 * distance]
        return _RADIANS / near[-1] if near.size else np.inf
