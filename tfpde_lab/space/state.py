"""Functions of u on a set of sites: the reaction, and a diffusivity or velocity that names u."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..problem.fast.expression import Expression, evaluate, extent_of
from ..problem.fast.structure import is_affine
from ..problem.fields import Field, Values
from ..problem.functions import UserFunction
from ..problem.grid import COORDINATES
from ..support.checks import frozen
from ..support.errors import DomainError
from ..support.types import Array
from .fields import DiscreteField, wrong_shape

# The width of a forward difference, relative to u: the root of the machine's precision.
_WIDTH = 1.5e-8
# How far rounding may take a solution past the end of a function's domain, relative to its size.
_ROUNDING = 1e-9
# A line's rise over this span is all slope, to rounding, and overflows nothing.
_FAR = 2.0**300


class StateFunction:
    """g(u) on `size` sites, for the parameter values passed to `at`.

    `u` has shape (size,) with one time, or (m, size) with m times.

    An iteration tries states that the solution never takes, where a table may end or a root turn
    NaN. There g is continued by its last value, and `check_domain` refuses a solution that stays.

    Parameters
    ----------
    field : Field
    derivative : Field or None
    coordinates : sequence of ndarray, each of shape (size,)
    start : DiscreteField
        The initial state, at which g must be defined.
    """

    def __init__(
        self,
        field: Field,
        derivative: Field | None,
        coordinates: Sequence[Array],
        size: int,
        start: DiscreteField,
    ) -> None:
        self.function: UserFunction = field.value
        self._derivative = None if derivative is None else derivative.value
        self.depends_on_time, self.size, self._start = "t" in field.names, size, start
        self._points = dict(zip(COORDINATES, map(frozen, coordinates), strict=False))
        #: Everything that the function may ask for, but u and t.
        self.arguments: dict[str, Any] = self._points
        self._is_cut = False
        self._domain: tuple[float, float] | None = None

    def at(self, values: Values) -> "StateFunction":
        """Return the function with its parameters set."""
        bound = copy.copy(self)
        bound.arguments = {**self._points, **values}
        return bound

    def subset(self, sites: Array) -> "StateFunction":
        """Return the function on `sites` alone, which is the same only where `is_pointwise`."""
        part = copy.copy(self)
        part._points = {name: frozen(c[sites]) for name, c in self._points.items()}
        part.arguments, part.size = {**self.arguments, **part._points}, len(sites)
        whole = self.function
        if extent_of(expression := whole.expression()) == (self.size,):
            cut = partial(_evaluated, _cut(expression, sites))
            part.function = UserFunction(cut, whole.label, sorted(whole.names - {"u"}), "u")
            part._is_cut = True
        return part

    @property
    def is_pointwise(self) -> bool:
        """Whether, by construction, it gives the same on some sites as on all."""
        functions = [f for f in (self.function, self._derivative) if callable(f)]
        return self._is_cut or all(function.extent(self.arguments) == () for function in functions)

    def __call__(self, u: Array, t: Any) -> Array:
        """Return g(u). It may hold NaN: solvers step back from trial states that give it."""
        result = self._attempt(self.function, u, t)
        if math.isnan(result.sum()):
            for known in (self._domain, None):
                self._domain = known or self._find_domain(u, t)
                inside = self._attempt(self.function, np.clip(u, *self._domain), t)
                if not known or not np.isnan(inside).any():
                    return np.where(np.isnan(result), inside, result)
        return result

    def derivative(
        self,
        u: Array,
        t: Any,
        value: Array | None = None,
        scale: float = 1.0,
        fineness: float = 1.0,
    ) -> Array:
        """Return ∂g/∂u.

        `value` is g(u), if at hand. Differences take their width from u, or from `scale` if u is
        all 0, times `fineness`.
        """
        if isinstance(self._derivative, float):
            return np.full(u.shape, self._derivative)
        value, size = self(u, t) if value is None else value, np.abs(u)
        if self._derivative is not None:
            inside = u if self._domain is None else np.clip(u, *self._domain)
            slope = self._evaluate(self._derivative, inside, t)
            # A near-infinite slope, as of a root at 0, would freeze its node; a difference won't.
            steepest = np.abs(slope).max()
            if steepest < 1e4 or 0 < steepest * size.max() <= 1e6 * np.abs(value).max():
                return slope
            if (wrong := np.isnan(slope) & (u >= 0) & np.isfinite(value)).any():
                raise self.not_finite(slope[wrong], u[wrong], t, "reaction_derivative")
        step = _WIDTH * fineness * (size + (1e-6 * size.max() or scale))
        slope = (self(u + step, t) - value) / step
        backward = ~np.isfinite(slope)
        if self._domain is not None:
            backward |= u + step > self._domain[1]
        if backward.any():
            slope = np.where(backward, (value - self(u - step, t)) / step, slope)
        return slope

    def check_domain(self, u: Array, t: Any, scale: float) -> None:
        """Raise if a solution lies, by more than rounding, where the function is not defined."""
        if self._domain is None:
            return
        inside = np.clip(u, *self._domain)
        beyond = np.abs(u - inside) > _ROUNDING * max(scale, np.abs(u).max())
        if not beyond.any():
            return
        try:
            result = self._evaluate(self.function, np.where(beyond, u, inside), t)
        except (ValueError, ArithmeticError, LookupError) as error:
            raise DomainError(
                f"{self.function.label} fails at u = {u[beyond][0]:g}, which the solution reaches "
                f'by t = {np.max(t):g}: {error} Extend it that far. If u overshoots, scheme="l1" '
                "does not."
            ) from error
        if np.isnan(result).any():
            raise self.not_finite(result, u, t)

    def as_affine(self, t: float = 0.0) -> tuple[Array, Array] | None:
        """Return g(0) and the slope if g is linear in u by construction, else None."""
        expression = self.function.expression(self.arguments)
        if expression is None or extent_of(expression) not in ((), (self.size,)):
            return None
        if not is_affine(expression):
            return None
        with np.errstate(all="ignore"):
            offset, far = (
                np.zeros(self.size) + evaluate(expression, {**self.arguments, "t": t, "u": u})
                for u in (0.0, _FAR)
            )
        return (offset, (far - offset) / _FAR) if np.isfinite(far - offset).all() else None

    def not_finite(self, result: Array, u: Array, t: Any, label: str = "") -> DomainError:
        """Return the error for a result that holds NaN or infinity."""
        site = np.argmin(np.isfinite(result))
        return DomainError(
            f"{label or self.function.label} returned {result.flat[site]:g} for u = "
            f"{u.flat[site]:g} at t = {np.min(t):g}. It must be finite, with no NaN, wherever the "
            "solution goes: guard it, for example with np.maximum(u, 0). If u overshoots, "
            'scheme="l1" does not.'
        )

    def _find_domain(self, u: Array, t: Any) -> tuple[float, float]:
        """Where g stops being defined, between the initial state's values and those of `u`."""
        start, t = self._start(self.arguments), float(np.max(t))
        # An error at the initial state is no matter of the domain, and is raised as it is.
        self._evaluate(self.function, np.resize(start, self.size), t)

        def defined(level: float) -> bool:
            return not np.isnan(self._attempt(self.function, np.full(self.size, level), t)).any()

        def edge(good: float, bad: float, unlimited: float) -> float:
            if not math.isfinite(bad) or (bad - good) * unlimited <= 0 or defined(bad):
                return unlimited
            good = 0.0 if good * bad < 0 and defined(0.0) else good
            # Roots end at 0, and tables often where u starts.
            middle = good + 1e-15 * (bad - good)
            while middle not in (good, bad):
                good, bad = (middle, bad) if defined(middle) else (good, middle)
                middle = (good + bad) / 2 if good or abs(bad) > 1e-14 * np.abs(u).max() else good
            return good

        low, high = self._domain or (-np.inf, np.inf)
        return (
            max(low, edge(float(start.min()), float(u.min()), -np.inf)),
            min(high, edge(float(start.max()), float(u.max()), np.inf)),
        )

    def _attempt(self, function: UserFunction, u: Array, t: Any) -> Array:
        try:
            return self._evaluate(function, u, t)
        except (ValueError, ArithmeticError, LookupError):
            return np.full(u.shape, np.nan)

    def _evaluate(self, function: UserFunction, u: Array, t: Any) -> Array:
        if u.ndim == 2:
            times = np.asarray(t).reshape(-1, 1)
            if len(u) == 1:
                return self._evaluate(function, u[0], times.item())[None]
            if function.extent(self.arguments) not in ((), (self.size,)):
                rows = zip(u, np.resize(times, len(u)).tolist(), strict=True)
                return np.array([self._evaluate(function, *row) for row in rows])
            t = times
        # A copy, so that a function that works in place cannot spoil the state.
        result = function({**self.arguments, "u": u.copy(), "t": t})
        if result.shape == u.shape:
            return result
        if u.ndim == 2 or result.size == 1:
            return np.broadcast_to(result if u.ndim == 2 else result.item(), u.shape).copy()
        raise wrong_shape(function, result, u.shape)


def _cut(expression: Any, sites: Array) -> Any:
    if not isinstance(expression, Expression):
        return expression[sites] if np.size(expression) > 1 else expression
    if not expression.extent:
        return expression
    return Expression(expression.operation, *(_cut(o, sites) for o in expression.operands))


def _evaluated(expression: Expression, u: Array, **others: Any) -> Array:
    return evaluate(expression, {"u": u, **others})
