"""What a trace gains for a function of u.

An elementwise function is called for many times at once. On a subset, it is called on those sites
alone, so that a reduced model does not visit the grid; arrays in it that have an entry for each
site are cut to match. And a function that is affine in u is known to be so without a check.
"""

import copy
from functools import partial
from typing import Self

import numpy as np

from ...problem.fast.expression import Expression, Traced, constants_shape, evaluate
from ...problem.fast.structure import elementwise_shape, is_affine
from ...problem.fields import UserFunction
from ...support.checks import frozen
from ...support.types import Array
from ..state import StateFunction

# Over this span, a + b u changes by b u alone, to rounding, and nothing overflows.
_FAR = 2.0**300


class TracedStateFunction(StateFunction):
    """A `StateFunction` that reads the trace of its function, if there is one."""

    _has_cut_arrays = False

    def subset(self, sites: Array) -> Self:
        """Return the function on `sites` alone. Unless that `is_pointwise`, check its results."""
        part = copy.copy(self)
        part.size = len(sites)
        part._coordinates = {name: frozen(x[sites]) for name, x in self._coordinates.items()}
        part.arguments = {**self.arguments, **part._coordinates}
        traced = self.function.trace()
        if traced is not None and constants_shape(traced) == (self.size,):
            function = partial(_evaluate_with_u_first, _cut_to_sites(traced, sites))
            other_names = sorted(self.function.names - {"u"})
            part.function = UserFunction(function, self.function.label, other_names, "reaction")
            part._has_cut_arrays = True
            # The derivative holds such arrays too. A difference leads to the same solution.
            part._derivative = None
        return part

    @property
    def is_pointwise(self) -> bool:
        return self._has_cut_arrays or all(
            elementwise_shape(function, self.arguments) == ()
            for function in (self.function, self._derivative)
            if isinstance(function, UserFunction)
        )

    def as_affine(self, t: float = 0.0) -> tuple[Array, Array] | None:
        traced = self.function.trace(self.arguments)
        if traced is None or not (self._fits_sites(constants_shape(traced)) and is_affine(traced)):
            return None
        zeros = np.zeros(self.size)
        with np.errstate(all="ignore"):
            offset = zeros + evaluate(traced, {**self.arguments, "t": t, "u": 0.0})
            rise = evaluate(traced, {**self.arguments, "t": t, "u": _FAR}) - offset
        return (offset, rise / _FAR) if np.isfinite(rise).all() else None

    def _call_at_times(self, function: UserFunction, u: Array, t: float | Array) -> Array:
        times = np.asarray(t).reshape(-1, 1)
        if len(u) == 1:
            return self._call(function, u[0], times.item())[None]
        if not self._fits_sites(elementwise_shape(function, self.arguments)):
            return super()._call_at_times(function, u, t)
        result = function({**self.arguments, "u": u.copy(), "t": times})
        return result if result.shape == u.shape else np.broadcast_to(result, u.shape).copy()

    def _fits_sites(self, shape_of_constants: tuple[int, ...] | None) -> bool:
        return shape_of_constants in ((), (self.size,))


def _cut_to_sites(traced: Traced, sites: Array) -> Traced:
    """Return an expression whose constant arrays keep only their entries at `sites`."""
    if constants_shape(traced) in ((), (1,)):
        return traced
    if not isinstance(traced, Expression):
        return traced[sites]
    operands = [_cut_to_sites(operand, sites) for operand in traced.operands]
    return Expression(traced.operation, *operands)


def _evaluate_with_u_first(traced: Traced, u: Array, **others: float | Array) -> Array:
    """Evaluate an expression as a function with the signature of a reaction."""
    return evaluate(traced, {"u": u, **others})
