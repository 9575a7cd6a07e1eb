"""The operator of diffusion alone on a grid, whose structure gives it fast solvers."""

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..problem.mass import Mass
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array
from . import solvers
from .fast.separable import Separable
from .operators import CLOSED, ILL_CONDITIONED, Solver, SparseOperator
from .solvers import MOST_FACTORISED, Solve

# The most unknowns, by dimension, for which sparse LU is quick even if it is used only once.
_MOST_ONCE = {2: 3_000, 3: 1_500}
# Beyond this contrast multigrid preconditions better than the nearest separable operator.
_MOST_CONTRAST = 100.0
# A slope may be replaced by a constant if a chord iteration then contracts at least this fast.
_CONTRACTION = 0.4
# Diagonalising loses this condition number's worth of digits: as a solver, as a preconditioner.
_MOST_DIAGONALISED, _MOST_PRECONDITIONED = 1e9, 1e11


class DiffusionOperator(SparseOperator):
    """The operator of given conductances: a symmetric M-matrix over the cells' volumes.

    Parameters
    ----------
    faces : list of ndarray
        Per axis, the conductances before, between and after the free nodes.
    measures : list of ndarray
        Per axis, the cells' extents.
    mass : Mass
    """

    def __init__(self, faces: list[Array], measures: list[Array], mass: Mass) -> None:
        super().__init__(mass)
        self._faces, self._measures, self._volumes = faces, measures, mass.diagonal
        self._shape = shape = tuple(map(len, measures))
        leak, self._links = np.zeros(shape), []
        for axis, conductance in enumerate(faces):
            across, leaking = conductance.swapaxes(0, axis), leak.swapaxes(0, axis)
            leaking[0] += across[0]
            leaking[-1] += across[-1]
            if shape[axis] > 1:
                link = np.zeros(shape)
                link.swapaxes(0, axis)[:-1] = across[1:-1]
                stride = math.prod(shape[axis + 1 :])
                self._links.append((stride, link.ravel()[:-stride]))
        self._leak = leak.ravel()
        self._diagonal = self._leak.copy()
        for stride, link in self._links:
            self._diagonal[:-stride] += link
            self._diagonal[stride:] += link
        self._banded = len(self._links) <= 1
        self._off = -self._links[0][1] if self._links else np.empty(0)

    def apply(self, u: Array) -> Array:
        """Return A u for u of shape (..., n), summed from fluxes so that mass is conserved."""
        result = self._leak * u
        for stride, link in self._links:
            flux = u[..., stride:] - u[..., :-stride]
            flux *= link
            result[..., :-stride] -= flux
            result[..., stride:] += flux
        result /= self._volumes
        return result

    def is_symmetric(self, slope: Array | None = None) -> bool:
        return True

    def shifted(self, diagonal: Any) -> Any:
        bands = [self._diagonal + diagonal * self._volumes, *[-link for _, link in self._links] * 2]
        strides = [stride for stride, _ in self._links]
        return sparse.diags_array(bands, offsets=[0, *strides, *[-stride for stride in strides]])

    def solver(
        self,
        shift: float,
        slope: Array | None = None,
        *,
        approximate: bool = False,
        single_use: bool = False,
    ) -> Solver:
        if slope is None:
            return self._solver(shift, approximate, single_use)
        low, high = float(slope.min()), float(slope.max())
        if approximate and self._diagonalises(shift + low):
            mean = float(slope @ self._volumes / self._volumes.sum())
            centre = (mean + (low + high) / 2) / 2
            if high - centre < _CONTRACTION * (shift + centre + self._nearest.extremes[0]):
                return Solver(self._nearest.solver(shift + centre), exact=False, cost=8)
        if shift + low > 0:
            return self._solver(shift + (low if low == high else slope), approximate, single_use)
        with contextlib.suppress(ConvergenceError):
            solver = self._solver(shift + slope, False, single_use)
            # With no positive entry off the diagonal, definite means that this is positive.
            if solver.solve(np.ones(len(slope))).min() > 0:
                return solver
        raise IndefiniteError

    def solve_shifted(self, shifts: Array, slope: Array | None, r: Array) -> Array:
        if slope is not None and slope.min() == slope.max():
            shifts, slope = shifts + slope[0], None
        diagonals = shifts[:, None] if slope is None else shifts[:, None] + slope
        if self._banded and (closure := self._closure(diagonals)) < CLOSED:
            return self._direct(diagonals, closure, 2).solve(r)
        each = (self._solver(diagonal.squeeze(), False, True) for diagonal in diagonals)
        return np.array([solver.solve(row) for solver, row in zip(each, r, strict=True)])

    def least_rayleigh_quotient(self, slope: Array, scale: float) -> float:
        # A is never negative. The nearer the shift comes to that limit, the quicker the iteration.
        limit = float(slope.min())
        shift = min(scale, abs(limit) or scale) - limit
        return self._lowest(self.solver(shift, slope).solve, shift, limit)

    def _solver(self, diagonal: Any, approximate: bool, single_use: bool) -> Solver:
        """The first method that applies, from the quickest to the most general."""
        if (closure := self._closure(diagonal)) >= CLOSED:
            return self._grounded(diagonal, closure)
        if self._banded:
            return self._direct(diagonal, closure, cost=2)
        if np.ndim(diagonal) == 0 and self._diagonalises(diagonal):
            solve, (low, high) = self._nearest.solver(diagonal), self._nearest.extremes
            refine = high > ILL_CONDITIONED * abs(diagonal + low)
            return Solver(self._refined(solve, diagonal) if refine else solve, exact=True, cost=8)
        size, dimensions = len(self._volumes), len(self._links)
        near = self._near_preconditioner(diagonal) if size > _MOST_ONCE[dimensions] else None
        quicker_once = single_use and near is not None and np.isrealobj(diagonal)
        if quicker_once or size > MOST_FACTORISED[dimensions]:
            return self._iterative(diagonal, near, approximate)
        return self._direct(diagonal, closure, cost=30)

    def _factorised(self, diagonal: Any) -> Solve:
        if not self._banded:
            return super()._factorised(diagonal)
        factors = solvers.tridiagonal(self._diagonal + diagonal * self._volumes, self._off)
        return lambda r: factors(r * self._volumes)

    @cached_property
    def _nearest(self) -> Separable:
        return Separable(self._faces, self._measures)

    @cached_property
    def _compact(self) -> bool:
        """Whether a dense matrix per axis is small beside the grid: at most 50 fields' worth."""
        longest = max(self._shape)
        most = min(3000, max(200, 50 * len(self._volumes) // longest))
        return not self._banded and min(self._shape) > 1 and longest <= most

    def _diagonalises(self, shift: complex) -> bool:
        """Whether the axes separate, and their eigenvalues are accurate beside `shift`."""
        if not self._compact or self._nearest.contrast > 1 + 1e-12:
            return False
        low, high = self._nearest.extremes
        return high < _MOST_DIAGONALISED * abs(shift + low)

    def _near_preconditioner(self, diagonal: Any) -> Solve | None:
        """The nearest separable operator, if it is near enough."""
        if not self._compact or self._nearest.contrast > _MOST_CONTRAST:
            return None
        (low, high), sizes = self._nearest.extremes, np.abs(diagonal)
        contrast = self._nearest.contrast * (sizes.max() + low) / (sizes.min() + low + 1e-300)
        if contrast > _MOST_CONTRAST or high > _MOST_PRECONDITIONED * (sizes.mean() + low):
            return None
        solve = self._nearest.solver(np.mean(diagonal if np.iscomplexobj(diagonal) else sizes))
        return lambda r: solve(r / self._volumes)
