"""A reaction whose value at a node depends on u at other nodes, as through ``u.mean()``.

Such a function must see the true values on the Dirichlet nodes. Its Jacobian is not diagonal, but
the solvers take a diagonal one. Any diagonal leads to the same solution if the iteration converges,
and one that is too large only slows it down. So the larger of two guesses is used: the Jacobian's
row sums, and its own diagonal.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..problem.fields import Field, Values
from ..support.types import Array
from .fields import DiscreteField
from .state import DIFFERENCE_STEP, StateFunction

#: Takes parameter values and a time to a whole field that is right on the Dirichlet nodes.
BoundaryField: TypeAlias = Callable[[Values, float], Array]


class CoupledFunction(StateFunction):
    """A `StateFunction` that does not act site by site.

    It needs a `boundary_field` unless it is called on its sites alone.
    """

    def __init__(
        self,
        field: Field,
        derivative: Field | None,
        coordinates: Sequence[Array],
        shape: tuple[int, ...],
        initial: DiscreteField,
        boundary_field: BoundaryField | None = None,
    ) -> None:
        super().__init__(field, derivative, coordinates, shape, initial)
        self._boundary_field = boundary_field

    def _beside_sites(self, u: Array, t: float | Array) -> Array:
        if self._boundary_field is None:
            return super()._beside_sites(u, t)
        return self._boundary_field(self.arguments, float(t))

    def _difference_quotient(
        self, u: Array, t: float | Array, value: Array, scale: float, fineness: float
    ) -> Array:
        step = DIFFERENCE_STEP * fineness * (np.abs(u).max() or scale)
        row_sums = (self(u + step, t) - value) / step
        # With alternating signs, what the other sites add to a sum or a mean cancels.
        alternating = np.resize([step, -step], self.size)
        diagonal = (self(u + alternating, t) - value) / alternating
        return np.fmax(row_sums, diagonal)
