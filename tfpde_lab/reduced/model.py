"""The POD/DEIM reduced model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from ..models.full import FullModel
from ..models.model import Model
from ..problem.fields import Values
from ..support.checks import count, frozen
from ..support.errors import ExtrapolationWarning, warn
from ..support.types import Array
from . import archive
from .bases import LOST_SHARE, Bases, Ranges, Scope
from .error import ErrorBound, ErrorEstimate, exact_error
from .galerkin import Galerkin, ReducedSystem
from .pod import at_most


class ReducedModel(Model):
    """A Galerkin model on r modes, whose nonlinear terms are evaluated at a few points only.

    Made by `reduce` or `load`. Its `solve` is that of the full model.

    Attributes
    ----------
    full_model : FullModel
    """

    modes: Array

    def __init__(
        self,
        fom: FullModel,
        bases: Bases,
        size: tuple[int, int],
        scope: Scope,
        points: Sequence[Array] | None = None,
    ) -> None:
        # The modes of `bases` beyond `size` are spares, which sharpen `estimate_error`.
        self.full_model, self.scope, self._bases = fom, scope, bases
        self.space, self.integrator = fom.space, fom.integrator
        self._galerkin = Galerkin(fom, bases.cut(*size), points, bases)
        self.modes = self._galerkin.modes

    @property
    def r(self) -> int:
        """The number of modes."""
        return self.modes.shape[1]

    @property
    def s(self) -> int:
        """The number of modes of F = g(u) − f, and of each flux that names u; else 0."""
        return self._galerkin.bases.size[1]

    @cached_property
    def basis(self) -> Array:
        """The modes, shape (grid.size, r): 0 on Dirichlet nodes, orthonormal in the volumes."""
        return self._on_grid(self.modes)

    @cached_property
    def nonlinear_basis(self) -> Array:
        """The modes of F, shape (grid.size, s); none without a reaction."""
        reacts, nonlinear = self.space.reaction is not None, self._galerkin.bases.nonlinear
        return self._on_grid(nonlinear[0].basis if reacts else self.modes[:, :0])

    @property
    def singular_values(self) -> Array:
        """The whole spectrum of the volume-weighted snapshots; 0 may stand for rounding."""
        return frozen(self._bases.states.singular_values)

    @property
    def nonlinear_singular_values(self) -> Array:
        """The whole spectrum of the snapshots of F, or with no reaction, of the first flux."""
        nonlinear = self._bases.nonlinear
        return frozen(nonlinear[0].singular_values if nonlinear else np.empty(0))

    @property
    def deim_points(self) -> Array:
        """Where the reaction is evaluated: flat grid indices, shape (s + oversample,).

        With no reaction, the nodes beside the faces on which the first flux is evaluated.
        """
        if not self._galerkin.terms:
            return self.space.free_nodes[:0]
        faces, points = self._galerkin.terms[0].faces, self._galerkin.points[0]
        sites = points if faces is None else faces.tail.ravel()[points]
        return np.append(self.space.free_nodes, self.space.dirichlet_nodes)[sites]

    @property
    def samples(self) -> list[dict[str, float]]:
        """The values of beta and the parameters at which the full model was solved."""
        return [dict(values) for values in self.scope.samples]

    @property
    def ranges(self) -> Ranges:
        """The lowest and highest value trained on, for beta and each parameter."""
        return MappingProxyType(self.scope.ranges)

    def truncate(self, r: int | None = None, s: int | None = None) -> "ReducedModel":
        """Return a smaller model, with no new full solve.

        Parameters
        ----------
        r, s : int, optional
            By default unchanged. More than this model has gives what it has, and a warning.

        Returns
        -------
        ReducedModel
        """
        limit = "what the model has (the rank, or the number that it was reduced with)"
        r = self.r if r is None else at_most("r", count("r", r), self.r, limit)
        s = self.s if s is None or not self.s else at_most("s", count("s", s), self.s, limit)
        smaller = ReducedModel(self.full_model, self._bases, (r, s), replace(self.scope, tol=None))
        smaller.warn_if_start_is_lost(*self.scope.samples)
        return smaller

    def estimate_error(
        self, /, beta: float | None = None, *, t_eval: ArrayLike | None = None, **parameters: float
    ) -> ErrorEstimate:
        """Bound the distance to the full model's solution, without solving for that.

        The figure is the largest, over the kept times, of ``grid.norm(u_full − u_reduced)``.
        It includes the errors of DEIM and of projecting the initial state. It is a bound
        where that is proved, as for linear problems and monotone reactions. Otherwise it is an
        estimate, and warns so.

        Parameters
        ----------
        beta, t_eval, **parameters
            As for `solve`.

        Returns
        -------
        float
            With the attributes ``is_bound``, ``relative`` (over the solution's largest norm),
            and ``t`` and ``history``, shape (m,), for the figure at each time.
        """
        values = self.checked_values(beta, parameters)
        return self._estimate(values, self.output_times(t_eval))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to a file of arrays and plain metadata, which `load` reads.

        Parameters
        ----------
        path : path-like
            Used as given; ``.npz`` is a fitting suffix. The file appears whole or not at all.
        overwrite : bool
            Whether to replace an existing file.
        """
        archive.save(path, self._galerkin, self._bases, self.scope, overwrite)

    def system(self, values: Values, quiet: bool = False) -> ReducedSystem:
        return ReducedSystem(self._galerkin, values, quiet)

    def check_scope(self, values: Values, wanted: Array | None) -> None:
        super().check_scope(values, wanted)
        if outside := self.scope.outside(values, far=True):
            named = (
                f"{name} = {values[name]:g} (trained on [{low:g}, {high:g}])"
                for name, (low, high) in outside.items()
            )
            warn(
                f"The reduced model is solved well outside its training: {', '.join(named)}. "
                "Check estimate_error, or reduce again with samples or ranges that cover this.",
                ExtrapolationWarning,
            )
            return
        if self.space.initial.names:
            self.warn_if_start_is_lost(values)
        if self.integrator.is_exact_in_time and wanted is not None:
            self._check_early_times(values, wanted)

    def warn_if_start_is_lost(self, *samples: Values) -> None:
        """Warn if much of the initial state, at any of `samples`, lies outside the modes."""
        parts, lost = (self._galerkin.initial_missed, self._galerkin.initial), 0.0
        for values in samples:
            missed, kept = (float(np.linalg.norm(part(values, np.zeros(1)))) for part in parts)
            lost = max(lost, missed / (np.hypot(missed, kept) or 1.0))
        if lost > 5 * LOST_SHARE:
            warn(
                f"With r = {self.r} the modes miss {lost:.0%} of the initial state, so early "
                "times are inaccurate. Use a larger r, or let tol choose it."
            )

    def _check_early_times(self, values: Values, wanted: Array) -> None:
        """A scheme without steps can be asked for times before its first snapshot."""
        starts = self.space.problem.timeline.starts
        ages = wanted - starts[starts.searchsorted(wanted, "right") - 1]
        if not (early := wanted[(ages > 0) & (ages < self._earliest)]).size:
            return
        later = np.geomspace(self._earliest, self.t_final, 9)
        found = self._estimate(values, np.union1d(early, later))
        errors = found.history * (found.relative / found if 0 < found < np.inf else 1.0)
        at_early = np.isin(found.t, early)
        if (worst := errors[at_early].max()) > (self.scope.tol or 3 * errors[~at_early].max()):
            warn(
                f"t = {early[0]:g} is sooner after a start than the reduced model was trained for "
                f"({self._earliest:g}), and its relative error there may be {worst:.0e}. Reduce a "
                "model with more steps or a larger grading, or use the full model.",
                ExtrapolationWarning,
            )

    @cached_property
    def _earliest(self) -> float:
        blocks = self.integrator.snapshots(self.system(self.scope.samples[0], quiet=True))
        return next(float(times[0]) for times, _ in blocks if times[0] > 0) * (1 - 1e-9)

    @cached_property
    def _bound(self) -> ErrorBound:
        return ErrorBound(self.full_model, self.scope.ranges)

    def _estimate(self, values: Values, wanted: Array | None) -> ErrorEstimate:
        bound = self._bound.at(self._galerkin, values, wanted)
        return exact_error(self._galerkin, values, wanted) if bound is None else bound

    def _on_grid(self, modes: Array) -> Array:
        held = np.zeros((len(self.space.dirichlet_nodes), modes.shape[1]))
        return frozen(np.vstack([modes, held])[self.space.numbering])

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        spans = [
            f"{name} in [{low:g}, {high:g}]" if low < high else f"{name} = {low:g}"
            for name, (low, high) in self.ranges.items()
        ]
        size = f"r = {self.r}" + (f", s = {self.s}" if self.s else "")
        return "ReducedModel", [
            ("size", f"{size}, from {self.space.size} unknowns"),
            ("trained", f"{len(self.scope.samples)} full solves: {', '.join(spans)}"),
            self._time_summary(),
        ]
