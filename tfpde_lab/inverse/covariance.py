"""The covariance of the fitted values, and their standard errors and confidence intervals.

The model is linearised about the fit, with the Jacobian J of the weighted residual r. What follows
depends on the noise: `Sandwich` is for independent noise, and `Mixture` for a family of models.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..support.types import Array
from .noise import TINY, NoiseFamily
from .noise_models import INDEPENDENT

#: The level of the intervals that summaries, plots and warnings use.
USUAL_LEVEL = 0.95
# The Jacobian is a finite difference: below this, a singular value is the differences' own error.
RANK_TOLERANCE = 1e-6
# A parameter is undetermined if it has more than this share in the Jacobian's null space.
IN_NULL_SPACE = 1e-3
# The degrees of freedom of a stated sigma, which is taken as exact.
EXACT_DOF = 1e9
# A measurement whose leverage is this near to 1 is fitted exactly by construction.
FULL_LEVERAGE = 1e-6
# An influential measurement has this many times the usual variance: it is ten σ off,
OUTLYING = 100
# and it makes this share of some parameter's variance.
DOMINANT = 0.9
# A standard error below this is that of an exact fit, in which only TINY stands for the RSS.
NO_ERROR = 1e-140
# An interval leaves out the noise models whose probability is below this share of its tails,
NEGLIGIBLE_IN_INTERVAL = 1e-6
# and so does a band, which is only drawn.
NEGLIGIBLE_IN_BAND = 1e-3
# The ends of an interval are found to this share of the standard error.
END_TOLERANCE = 1e-6
# Enough to find a band to a percent, where the widest noise model's is a hundred times as wide.
BISECTIONS = 13
#: Times a half width, the way to the lower and to the upper end of an interval.
BOTH_SIDES = np.array([-1, 1])


def t_quantile(dof: float, level: float) -> float:
    """Return how many standard errors either side make Student's interval of this level."""
    from scipy.special import stdtrit

    return stdtrit(dof, (1 + level) / 2)


def t_tail(dof: float, scores: Array | float) -> Array:
    """Return the probability that Student's t exceeds each of the `scores`."""
    from scipy.special import stdtr

    return stdtr(dof, -scores)


class Uncertainty(ABC):
    """How far a fit's p values may be off, for a Jacobian of shape (n, p).

    Attributes
    ----------
    covariance : ndarray, shape (p, p)
    stderr : ndarray, shape (p,)
        It is infinite for a parameter that is `undetermined`.
    without_effect, undetermined : ndarray of bool, shape (p,)
        The parameters that change nothing; and those, with all whose effect others can undo.
    dof : int
        The residual degrees of freedom: n minus the rank of J.
    """

    covariance: Array
    stderr: Array

    def __init__(self, jacobian: Array) -> None:
        self._norms = np.linalg.norm(jacobian, axis=0)
        self.without_effect = self._norms == 0
        self._norms[self.without_effect] = 1
        U, s, Vt = np.linalg.svd(jacobian / self._norms, full_matrices=False)
        kept = s > RANK_TOLERANCE
        self.undetermined = np.linalg.norm(Vt[~kept], axis=0) > IN_NULL_SPACE
        # An orthonormal basis of the changes in r that the parameters can make, shape (n, rank),
        self._range = U[:, kept]
        # and the change in the parameters that makes each, shape (p, rank).
        self._to_parameters = Vt[kept].T / s[kept] / self._norms[:, None]
        size, self._rank = self._range.shape
        self.dof = size - self._rank

    @abstractmethod
    def margins(self, j: int, level: float) -> Array:
        """Return the signed distances from parameter j to the two ends of its interval."""

    @abstractmethod
    def shift(self, change: Array) -> Array:
        """Return how far the values would move if the weighted data changed by this much."""

    @abstractmethod
    def band(self, gradients: Array, level: float) -> Array:
        """Return the half width of the interval of k quantities with `gradients`, shape (k, p)."""

    def correlation(self) -> Array:
        """Return the correlations, shape (p, p), with NaN for an undetermined parameter."""
        covariance = self.covariance
        if not covariance.any():
            # An exact fit has no scatter, but its parameters are as confounded as in any other.
            covariance = self._to_parameters @ self._to_parameters.T
        deviations = np.sqrt(np.diag(covariance))
        deviations[self.undetermined | (deviations == 0)] = np.nan
        return np.clip(covariance / np.outer(deviations, deviations), -1, 1)

    def _standard_errors(self, noise_is_known: bool) -> Array:
        if not noise_is_known:
            return np.full(self.undetermined.size, np.inf)
        return np.where(self.undetermined, np.inf, np.sqrt(np.diag(self.covariance)))


def _deviations(gradients: Array, covariance: Array) -> Array:
    """√(gᵀ covariance g) for each row g of `gradients`: the delta method. Covariances may stack."""
    return np.sqrt(np.abs(np.sum(gradients @ covariance * gradients, axis=-1)))


class Sandwich(Uncertainty):
    """The uncertainty under independent noise, by the heteroscedasticity-consistent estimator HC3.

    With the pseudoinverse J⁺ and the leverages hᵢ, which are the diagonal of JJ⁺, it is

        covariance = J⁺ diag(rᵢ² / (1 − hᵢ)²) J⁺ᵀ

    (MacKinnon and White, 1985). Unlike s²(JᵀJ)⁻¹ it holds when the noise varies between
    measurements in a way that the weights do not describe. Intervals are Student's. `has_sigma`
    says whether the residuals are in units of a stated sigma.

    Attributes
    ----------
    residual_variance : float
        s² = ‖r‖² / dof.
    t_dof : float
        The degrees of freedom of Student's t.
    """

    def __init__(self, jacobian: Array, residual: Array, has_sigma: bool) -> None:
        super().__init__(jacobian)
        self.residual_variance = residual @ residual / self.dof if self.dof else 1.0
        self.t_dof = self.dof or EXACT_DOF
        self._pseudoinverse = self._to_parameters @ self._range.T
        self._leverages = np.sum(self._range**2, axis=1)
        left_over = np.maximum(1 - self._leverages, FULL_LEVERAGE)
        # A measurement that the fit passes through by construction says nothing of its own noise.
        self._variances = np.where(
            left_over > FULL_LEVERAGE, (residual / left_over) ** 2, self.residual_variance
        )
        self.covariance = (self._pseudoinverse * self._variances) @ self._pseudoinverse.T
        self.stderr = self._standard_errors(noise_is_known=self.dof > 0 or has_sigma)

    def margins(self, j: int, level: float) -> Array:
        return t_quantile(self.t_dof, level) * self.stderr[j] * BOTH_SIDES

    def shift(self, change: Array) -> Array:
        return self._pseudoinverse @ change

    def band(self, gradients: Array, level: float) -> Array:
        return t_quantile(self.t_dof, level) * _deviations(gradients, self.covariance)

    def rss_rise(self, j: int) -> float:
        """Return the rise in ‖r‖² if parameter j moves by a standard error and the rest follow."""
        stderr = self.stderr[j]
        if not np.isfinite(stderr):
            return self.residual_variance if self.dof else np.inf
        row = self._pseudoinverse[j]
        return stderr**2 / (row @ row)

    def influential_measurement(self) -> int | None:
        """Return the one row, if any, that both steers the fit and makes most of its variance."""
        i = int(self._leverages.argmax())
        variance = self._variances[i]
        steers = self._leverages[i] > 0.5
        is_outlier = variance > OUTLYING * self.residual_variance
        contributions = self._pseudoinverse[:, i] ** 2 * variance
        dominates = np.any(contributions > DOMINANT * self.stderr**2)
        return i if steers and is_outlier and dominates else None

    def variance_inflation(self) -> float:
        """Return the mean factor by which uneven noise raises the variances; 1 if within chance."""
        h = self._leverages
        rank = self._rank or 1
        factor = h * (1 - h) @ self._variances / (rank * self.residual_variance)
        deviation_by_chance = np.sqrt(2 * h @ h) / rank
        return factor if factor > 1 + 2 * deviation_by_chance else 1.0


class Mixture(Uncertainty):
    """The uncertainty under a family of noise models, each counted by its probability.

    Under a model with the covariance σ²C, the posterior of the values is Student's t about their
    generalised least-squares estimate, with the scale matrix (JᵀC⁻¹J)⁻¹ · RSS / (n − p). The
    model's own posterior probability is in proportion to

        prior · |C|^−½ · |JᵀC⁻¹J|^−½ · RSS^−(n−p)/2,

    its restricted likelihood. The second determinant allows for the part of the noise that the fit
    has absorbed. Intervals are those of the mixture of all these t distributions. `on_bound` marks
    the parameters that sit on a bound.

    Attributes
    ----------
    probabilities, rss : ndarray, shape (m,)
        Each model's posterior probability, and its least sum of squares.
    """

    def __init__(
        self, jacobian: Array, residual: Array, noise: NoiseFamily, on_bound: Array
    ) -> None:
        super().__init__(jacobian)
        self.noise = noise
        self._t_dof = self.dof or 1
        equations = noise.normal_equations(self._range, residual)
        self._inverses = np.linalg.inv(equations.matrix)

        # Each model's estimate lies a step from the fit's values.
        free = self._directions_that_keep(on_bound & ~self.undetermined)
        steps = -free @ np.linalg.solve(
            free.T @ equations.matrix @ free, free.T @ equations.gradient
        )
        self.rss = np.maximum(equations.rss_after(steps), TINY)
        self._centres = steps[..., 0] @ self._to_parameters.T

        _, log_determinants = np.linalg.slogdet(equations.matrix)
        log_terms = noise.log_weights - log_determinants / 2 - self._t_dof / 2 * np.log(self.rss)
        self.probabilities = np.exp(log_terms - log_terms.max())
        self.probabilities /= self.probabilities.sum()

        variances = self.rss / self._t_dof
        unscaled = self._to_parameters @ self._inverses @ self._to_parameters.T
        self._scale_matrices = unscaled * variances[:, None, None]
        within_models = np.tensordot(self.probabilities, self._scale_matrices, 1)
        between_models = (self._centres.T * self.probabilities) @ self._centres
        self.covariance = within_models + between_models
        self.stderr = self._standard_errors(noise_is_known=self.dof > 0)

    def _directions_that_keep(self, pinned: Array) -> Array:
        """An orthonormal basis of the steps that leave the `pinned` parameters where they are."""
        if not pinned.any():
            return np.eye(self._rank)
        constraints = (self._to_parameters * self._norms[:, None])[pinned]
        return np.linalg.svd(constraints).Vh[len(constraints) :].T

    def probability_of_dependence(self) -> float:
        """Return the probability that the noise is not independent."""
        is_dependent = [kind not in INDEPENDENT for kind in self.noise.kinds]
        return self.probabilities[is_dependent].sum()

    def margins(self, j: int, level: float) -> Array:
        from scipy.optimize import brentq

        stderr = self.stderr[j]
        if not NO_ERROR < stderr < np.inf:
            return stderr * BOTH_SIDES
        outside = 1 - level
        counted = self.probabilities > NEGLIGIBLE_IN_INTERVAL * outside
        probabilities = self.probabilities[counted]
        scales = np.sqrt(self._scale_matrices[counted, j, j])

        def upper_margin(centres: Array) -> float:
            def excess(x: float) -> float:
                return probabilities @ t_tail(self.dof, (x - centres) / scales) - outside / 2

            if excess(0) <= 0:
                return 0.0  # An interval always holds the fitted value.
            beyond_all = np.max(centres + 2 * scales * t_quantile(self.dof, level))
            return brentq(excess, 0, beyond_all, xtol=END_TOLERANCE * stderr)

        centres = self._centres[counted, j]
        return np.array([-upper_margin(-centres), upper_margin(centres)])

    def shift(self, change: Array) -> Array:
        steps = self._inverses @ self.noise.normal_equations(self._range, change).gradient
        return self._to_parameters @ (self.probabilities @ steps[..., 0])

    def band(self, gradients: Array, level: float) -> Array:
        # A multiple of the standard deviation would be ruled by rare models that are very wide.
        # So the half width is found by bisection, for all quantities at once.
        outside = 1 - level
        counted = self.probabilities > NEGLIGIBLE_IN_BAND * outside
        centres = self._centres[counted] @ gradients.T
        scales = _deviations(gradients, self._scale_matrices[counted]) + TINY
        widest = np.max(abs(centres) + scales * t_quantile(self.dof, level), axis=0)
        half_width = widest / 2
        step = half_width
        for _ in range(BISECTIONS):
            above = t_tail(self.dof, (half_width - centres) / scales)
            below = t_tail(self.dof, (half_width + centres) / scales)
            is_too_narrow = self.probabilities[counted] @ (above + below) > outside
            step = step / 2
            half_width = half_width + np.where(is_too_narrow, step, -step)
        return half_width

    def tail_probability(self, j: int, distance: float, constrained: "Mixture") -> float:
        """Return the probability that parameter j lies beyond its value plus `distance`.

        `constrained` belongs to the best fit with the parameter fixed there. Under each model, the
        rise in the RSS gives the profile t statistic (Bates and Watts, 1988).
        """
        scores = np.sqrt(self._t_dof * np.maximum(constrained.rss / self.rss - 1, 0))
        # A model whose own estimate lies beyond that value has more than half of its mass there.
        signs = np.sign(distance) * np.sign(distance - self._centres[:, j])
        return float(self.probabilities @ t_tail(self._t_dof, signs * scores))
