"""Variable projection: gains and offsets are solved for exactly at every trial point.

The signal is linear in its gains and offsets. At given values of the other parameters, their best
values therefore follow by linear least squares, and the search moves only those others (Golub and
Pereyra, 1973). To search for them too would cost many solves in a long, curved valley, and a
detector's counts may be any number of decades from 1.
"""

import numpy as np

from ..problem.fields import Values
from ..support.types import Array
from .misfit import Misfit
from .search import Minimiser, Search
from .trust_region import trust_region
from .unknowns import Unknowns

# Variation below this share of a flat signal is the solver's noise, and must not be fitted.
RANK_TOLERANCE = 1e-8


class VariableProjection:
    """The least-squares problem for the nonlinear parameters alone.

    Parameters
    ----------
    misfit : Misfit
    unknowns : Unknowns
        All that is fitted, gains and offsets included.
    fixed : dict
        The values of the other parameters.
    minimiser : callable
    """

    def __init__(
        self, misfit: Misfit, unknowns: Unknowns, fixed: Values, minimiser: Minimiser = trust_region
    ) -> None:
        self.misfit = misfit
        self.nonlinear = unknowns.without(*misfit.linear_names)
        self.is_nonlinear = np.isin(unknowns.names, self.nonlinear.names)
        self._linear = unknowns.without(*self.nonlinear.names)
        self._unknowns = unknowns
        self._fixed = fixed
        # There may be no nonlinear parameter, which only `trust_region` allows for.
        self._minimiser = minimiser if self.nonlinear.names else trust_region
        # For each point that was tried, all values: its own, and the best gains and offsets.
        self._completed: dict[bytes, Array] = {}

    def residual(self, nonlinear: Array) -> Array:
        """Return the compressed residual at these values, with the best gains and offsets."""
        misfit = self.misfit
        linear = self._linear
        # The linear parameters are 0 at first.
        fitted = np.zeros(self.is_nonlinear.size)
        fitted[self.is_nonlinear] = nonlinear
        values = {**self._fixed, **self._unknowns.named(fitted)}
        readings = misfit.forward.readings(values, compress=True)
        r = misfit.residual_of(readings, values)
        if linear.names:
            columns = np.column_stack([misfit.derivative(readings, name) for name in linear.names])
            best = bounded_least_squares(columns, -r, linear.low, linear.high)
            fitted[~self.is_nonlinear] = best
            r = r + columns @ best
        self._completed[nonlinear.tobytes()] = fitted
        return r

    def minimise(self, start: Array | None = None) -> Search:
        """Search, by default from the unknowns' start. The result has gains and offsets too."""
        unknowns = self.nonlinear if start is None else self.nonlinear.starting_at(start)
        search = self._minimiser(self.residual, unknowns, self.misfit.data_norm)
        history = [
            iteration._replace(values=self._completed[iteration.values.tobytes()])
            for iteration in search.history
        ]
        return Search.ending(history, search.failure)


def bounded_least_squares(columns: Array, target: Array, low: Array, high: Array) -> Array:
    """Return the x between `low` and `high` that brings ``columns @ x`` nearest to `target`."""
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    unit_columns = columns / norms
    best = np.linalg.lstsq(unit_columns, target, RANK_TOLERANCE)[0] / norms
    if np.any((best < low) | (best > high)):
        from scipy.optimize import lsq_linear

        # SciPy's tolerances are absolute, so it is given a target of size 1.
        size = np.linalg.norm(target) or 1.0
        bounds = low * norms / size, high * norms / size
        best = lsq_linear(unit_columns, target / size, bounds, "bvls").x * size / norms
    return np.clip(best, low, high)
