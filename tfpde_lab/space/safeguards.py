"""What makes a linear solve right where LU factors alone are not.

**A nearly closed domain.** Diffusion only moves mass between cells. The total changes through the
boundary, the reaction and the shift, and these may be tiny beside the exchange, as in a droplet
that is watched for days. Their ratio is called the *closure*. Rounding in the diagonal of K then
acts as a leak. A product in flux form has no such leak, so iterative refinement on its residual
removes the error. At a still higher closure the matrix is singular to working precision. It is
then *grounded*: one node is tied to zero, and the balance of mass says how to undo the tie.

**An indefinite step.** If a mode grows faster than a step can follow, the step's matrix is not
positive definite, and solving with it would damp that mode, unnoticed. Such a matrix is refused.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..problem.mass import Mass, definite_factors
from ..support.errors import ConvergenceError, IndefiniteError
from ..support.types import Array, Matrix

#: A linear map on rows, shape (..., n).
Solve: TypeAlias = Callable[[Array], Array]
#: A shift plus the reaction's derivative: a number, or one for each unknown.
Diagonal: TypeAlias = Array | complex

#: Beyond this closure the leak from rounding shows, and solves are refined.
NEARLY_CLOSED = 3e3
#: From this closure on, the rounding of the right side shows too.
INEXACT = 1e8
#: From this closure on, refinement fails, and the matrix is grounded.
CLOSED = 1e12

_MOST_REFINEMENTS = 8
# Each pass gains as many digits as the first solve had. So after a correction of this relative
# size, twice as many digits are right.
_SMALL_CORRECTION = 1e-7
# The relative rounding of a right side, and of its sum.
_ENTRY_ROUNDING = 1e-15
_SUM_ROUNDING = 1e-14


class MassBalance(NamedTuple):
    """What is known of a matrix K that is a sum of fluxes between cells.

    Attributes
    ----------
    exchange : ndarray, shape (n,)
        The diagonal of K.
    outflow : ndarray, shape (n,)
        The sums of its columns, free of cancellation: what leaves the domain from each cell.
    is_m_matrix : bool
        Whether K is diffusion alone: symmetric, never negative, and with no positive entry off
        its diagonal.
    """

    exchange: Array
    outflow: Array
    is_m_matrix: bool


def refined(solve: Solve, apply: Solve, diagonal: Diagonal) -> Solve:
    """Return `solve` of (diagonal + A) x = r with iterative refinement. `apply` gives A x."""

    def refined_solve(r: Array) -> Array:
        x = solve(r)
        noise: Array | float = 0.0
        for refinement in range(_MOST_REFINEMENTS):
            correction = solve(r - diagonal * x - apply(x))
            x += correction
            if np.all(_largest(correction) <= _SMALL_CORRECTION * _largest(x) + noise):
                return x
            if refinement == 1:
                # Convergence is slow. No answer is better than the rounding of r allows.
                noise = _largest(solve(_ENTRY_ROUNDING * np.abs(r).astype(r.dtype)))
        raise ConvergenceError(
            "A linear solve is too ill-conditioned: a part of the domain is almost closed, and "
            "the times are vastly longer than diffusion takes to cross its finest cell. Use a "
            "shorter t_final, a coarser grid or a smaller contrast in the diffusivity."
        )

    return refined_solve


def grounded(
    solve_for: Callable[[Diagonal], Solve], diagonal: Diagonal, balance: MassBalance, volumes: Array
) -> Solve:
    """Return a solve of (diagonal + A) x = r in a closed domain.

    `solve_for` gives the solve for another diagonal, which here ties one node to zero. The true
    solution differs from the tied one by a multiple of the response to a source at that node. The
    multiple follows from the balance: all that r brings in, x must lose.
    """
    node = balance.exchange.argmax()
    tie = np.zeros_like(volumes)
    tie[node] = balance.exchange[node] / volumes[node]
    solve_tied = solve_for(diagonal + tie)
    losses = balance.outflow + diagonal * volumes
    response = solve_tied(tie.astype(losses.dtype))

    def balanced_solve(r: Array) -> Array:
        x = solve_tied(r)
        inflow = r @ volumes
        # While huge fluxes level the state, their rounding hides the total. The next pass sees it.
        is_resolved = np.abs(inflow) > _SUM_ROUNDING * (np.abs(r) @ volumes)
        imbalance = np.where(is_resolved, inflow, 0) - x @ losses
        return x + np.multiply.outer(imbalance / (response @ losses), response)

    return balanced_solve


def definite_solve(matrix: Matrix, mass: Mass) -> Solve:
    """Return the map from r to matrix⁻¹ M r. The symmetric `matrix` must be positive definite."""
    if sparse.issparse(matrix):
        factors = definite_factors(matrix)
        if factors is not None:
            return lambda r: factors.solve(mass.apply(r).T).T
    else:
        cholesky, failed = lapack.dpotrf(matrix)
        if not failed:
            return lambda r: lapack.dpotrs(cholesky, mass.apply(r).T)[0].T
    raise IndefiniteError


def _largest(rows: Array) -> Array:
    return np.abs(rows).max(axis=-1)
