"""The mean of a parameter that was fitted to each of several series, and its interval.

The mean is an estimate for further replicates. Its variance has two parts. The scatter between the
replicates holds their own noise too. It cannot show the error that they have in common, through β
for one, which is therefore added. Each part has its own degrees of freedom, as in Banerjee's
interval for the difference of two means.
"""

import numpy as np

from ..support.types import Array
from .covariance import BOTH_SIDES, Uncertainty, t_quantile
from .unknowns import Unknowns


class Replicates:
    """The values of one parameter, which stand at `indices` among the fitted values `best`.

    Attributes
    ----------
    mean : float
        It is geometric for a logarithmic parameter whose values clearly have one sign.
    stderr : float
    """

    def __init__(
        self, indices: list[int], unknowns: Unknowns, best: Array, uncertainty: Uncertainty
    ) -> None:
        self.indices = indices
        values = best[indices]
        errors = uncertainty.stderr[indices]
        covariance = uncertainty.covariance[np.ix_(indices, indices)]
        sizes = np.abs(values)
        sign = np.sign(values[0])
        has_clear_sign = (errors < sizes) & (np.sign(values) == sign)
        self._is_geometric = np.all(unknowns.logarithmic[indices] & has_clear_sign)
        if self._is_geometric:
            averaged = np.log(sizes)
            covariance = covariance / np.outer(values, values)
            self.mean = float(sign * np.exp(averaged.mean()))
            unit = abs(self.mean)
        else:
            averaged = values
            self.mean = float(values.mean())
            unit = 1.0

        self._scatter, self._common = _variances_of_mean(averaged, covariance)
        if not np.isfinite(errors).all():
            self._common = np.inf
        self.stderr = float(np.sqrt(self._scatter + self._common) * unit)
        self._scatter_dof = values.size - 1 or 1
        self._common_dof = uncertainty.dof or 1
        self._low = unknowns.low[indices].min()
        self._high = unknowns.high[indices].max()

    def interval(self, level: float) -> tuple[float, float]:
        """Return the confidence interval of the mean, within the parameter's bounds."""
        of_scatter = t_quantile(self._scatter_dof, level) ** 2 * self._scatter
        of_common = t_quantile(self._common_dof, level) ** 2 * self._common
        margins = np.sqrt(of_scatter + of_common) * BOTH_SIDES
        ends = self.mean * np.exp(margins) if self._is_geometric else self.mean + margins
        low, high = np.clip(np.sort(ends), self._low, self._high).tolist()
        return low, high


def _variances_of_mean(values: Array, covariance: Array) -> tuple[float, float]:
    """The part that the scatter between the values shows, and the part that they have in common."""
    count = values.size
    from_fit = covariance.mean()
    if count == 1:
        return 0.0, from_fit
    scatter = np.var(values, ddof=1) / count
    # The scatter that the fit's own errors are expected to cause must not count twice.
    expected_scatter = (np.trace(covariance) / count - from_fit) / (count - 1)
    return scatter, from_fit - min(scatter, expected_scatter)
