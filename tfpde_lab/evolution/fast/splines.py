"""Summing delayed responses in the basis of their spline, so that no state is formed.

The value of a spline is a combination of a few of its coefficients. So is a sum of delayed values.
The solution at many times is then a sparse matrix times the coefficients, and a fit that reads
only a few sensors never multiplies that out.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ...support.types import Array
from ..integrator import Trajectory

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# For states of up to this many numbers, forming them is the quicker.
_WIDEST_FORMED = 8


def sum_in_spline_basis(
    spline: "BSpline",
    origin: Array,
    basis: Array | None,
    jumps: Iterable[tuple[float, Array]],
    count: int,
) -> Trajectory | None:
    """Return origin + Σ size · spline(log lags) at `count` times, or None if states are small.

    Each of the `jumps` is a size, and its lags at the last few of the times. The origin and the
    spline's values are coefficients of the `basis`, if there is one.
    """
    if origin.size <= _WIDEST_FORMED:
        return None
    width = len(spline.c)
    weights = sparse.csr_array((count, width))
    for size, lags in jumps:
        before = sparse.csr_array((count - lags.size, width))
        after = spline.design_matrix(np.log(lags), spline.t, spline.k, extrapolate=True)
        weights += sparse.vstack([before, size * after], format="csr")
    of_origin = sparse.csr_array(np.ones((count, 1)))
    weights = sparse.hstack([of_origin, weights], format="csr")
    vectors = np.vstack([origin, spline.c])
    return Trajectory(weights, vectors if basis is None else vectors @ basis)
