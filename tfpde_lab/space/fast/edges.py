"""What a trace gains for a diffusivity or a velocity on edges.

A continuous function need not be searched for jumps. A separable one, Σ_k a_k(t, parameters)
φ_k(x), can jump only where a profile φ_k does, so one quadrature of the faces serves for all times
and parameters.

Its means over the faces then have an affine decomposition too. Sub-faces conduct in parallel, so
a face's mean is Σ_k a_k times the mean of φ_k. Layers conduct in series, which is not linear in
the a_k. So each face that has layers gets a term of its own, whose profile is 1 on that face and
whose coefficient is the face's value.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...problem.fast.expression import Expression
from ...problem.fast.structure import SeparatedTerm, is_continuous, separate
from ...problem.fields import Arguments, Values
from ...problem.grid import COORDINATES
from ...support.types import Array
from ..edges import EdgeField
from ..fields import AffineDecomposition, DiscreteField
from ..jumps import FaceQuadrature, PointFunction
from .fields import AffineSubsetField, BatchableField, Coefficients, profiles_at


class TracedEdgeField(EdgeField):
    """An `EdgeField` that reads the trace of its function, if there is one."""

    @cached_property
    def _trace(self) -> Expression | None:
        """The trace, if it holds at any points, and so has no arrays of its own."""
        traced = self._function.trace()
        is_usable = isinstance(traced, Expression) and not traced.constants_shape
        return traced if is_usable else None

    @cached_property
    def _terms(self) -> list[SeparatedTerm]:
        varies = self.names or self.depends_on_time
        if self._trace is None or not varies:
            return []
        return separate(self._trace) or []

    @cached_property
    def _jump_axes(self) -> list[int]:
        if self._trace is not None and is_continuous(self._trace):
            return []
        return super()._jump_axes

    def _acts_point_by_point(self, values: Values) -> bool:
        return self._trace is not None or super()._acts_point_by_point(values)

    def subset(self, sites: Array) -> DiscreteField:
        return AffineSubsetField(self, sites)

    def _quadrature(self, function: PointFunction) -> FaceQuadrature:
        return self._fixed_quadrature if self._terms else super()._quadrature(function)

    @cached_property
    def _fixed_quadrature(self) -> FaceQuadrature:
        """The quadrature for a weighted sum of the profiles, which has the jumps of them all."""
        count = len(self._terms)
        # Unequal weights, so that no two jumps cancel.
        weights = np.sqrt(np.arange(count) + 2)
        # Each profile counts relative to its size where it is first seen not to be 0.
        sizes = np.zeros(count)

        def weighted_sum(points: Array) -> Array:
            profiles = np.nan_to_num(self._profiles_at(points), posinf=0, neginf=0)
            np.copyto(sizes, np.abs(profiles).max(axis=1), where=sizes == 0)
            return np.divide(weights, sizes, out=np.zeros(count), where=sizes > 0) @ profiles

        return super()._quadrature(weighted_sum)

    def _decomposition(self) -> AffineDecomposition | None:
        if not self._terms:
            return None
        rule = self._fixed_quadrature
        on_subfaces = self._profiles_at(rule.points)
        in_layers = self._profiles_at(rule.layer_points)
        everywhere = np.hstack([on_subfaces, in_layers])
        if not np.isfinite(everywhere).all():
            return None
        # The part of each face's mean that is linear in the coefficients.
        on_subfaces[:, rule.layered] = 0
        means = np.array([np.bincount(rule.faces, rule.weights * row) for row in on_subfaces])
        linear = Coefficients(self, self._terms, everywhere, self._field.minimum)
        if not rule.layered.size:
            return AffineDecomposition(linear, means)

        coefficients = _LayeredCoefficients(linear, rule, means, in_layers)
        means[:, coefficients.faces] = 0
        single_faces = sparse.eye_array(self.size, format="csr")[coefficients.faces]
        profiles = sparse.vstack([sparse.csr_array(means), single_faces], format="csr")
        return AffineDecomposition(coefficients, profiles)

    def _profiles_at(self, points: Array) -> Array:
        coordinates = dict(zip(COORDINATES, points, strict=False))
        return profiles_at(self._terms, coordinates, points.shape[1:])


class _LayeredCoefficients(BatchableField):
    """The q coefficients of a separable field, followed by its values on the faces with layers.

    Parameters
    ----------
    linear : Coefficients
    rule : FaceQuadrature
    means : ndarray, shape (q, all faces)
        What each profile adds to each face's mean, through the sub-faces that have no layers.
    in_layers : ndarray, shape (q, 3 c)
        The profiles at the rule's `layer_points`.
    """

    def __init__(
        self, linear: Coefficients, rule: FaceQuadrature, means: Array, in_layers: Array
    ) -> None:
        self.faces, owners = np.unique(rule.faces[rule.layered], return_inverse=True)
        super().__init__(linear.size + self.faces.size, linear.arguments)
        self._linear = linear
        self._unlayered_means = means[:, self.faces].T
        self._layer_shares = rule.layer_shares[..., None]
        self._in_layers = in_layers.T.reshape(*rule.layer_shares.shape, linear.size)
        positions = (owners, np.arange(owners.size))
        self._weights = sparse.csr_array((rule.weights[rule.layered], positions))

    def for_cases(self, values: Arguments, times: Array) -> Array:
        at_each_time = self._linear.for_cases(values, times)
        return np.array([self._with_faces(columns) for columns in at_each_time])

    def _evaluate(self, values: Values, times: Array) -> Array:
        return self._with_faces(self._linear(values, times).T).T

    def _with_faces(self, columns: Array) -> Array:
        """Append the faces' values to coefficients of shape (q, k), as `FaceQuadrature.mean`."""
        with np.errstate(divide="ignore"):  # A diffusivity that names t may be 0.
            resistances = self._layer_shares / (self._in_layers @ columns)
        in_series = 1 / resistances.sum(axis=1)
        on_faces = self._unlayered_means @ columns + self._weights @ in_series
        return np.vstack([columns, on_faces])
