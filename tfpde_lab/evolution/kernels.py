"""History kernels: the time operator D_t, known by its Laplace symbol K(s).

D_t u has the transform K(s) (û − u(0) / s). A symbol is only ever evaluated where Re s > 0.
"""

from typing import Any

import numpy as np

from ..problem.base import BaseProblem
from ..problem.fields import Values
from ..problem.functions import UserFunction
from ..support.errors import DomainError
from ..support.types import Array

# A symbol is examined on arcs from the real axis to all but the imaginary one.
_ARC = np.exp(1j * np.linspace(0, np.pi / 2 - 1e-6, 7))
# Beside each arc: the mirror image of a point, and four neighbours that give two derivatives.
_NUDGE = 1e-4
_PROBES = np.concatenate([_ARC, [_ARC[3].conj()], _ARC[3] * (1 + _NUDGE * 1j ** np.arange(4))])
# Frequencies from 0 to far beyond any rate, in units of the real part.
_LINE = 1 + 1j * np.append(0, np.geomspace(0.1, 1e4, 40))


class Kernel:
    """The user's `memory`, at the parameter `values`."""

    #: The order, if this is Caputo's derivative, which has closed forms.
    beta: float | None = None
    #: Whether ∂u/∂t at t = 0 is part of the data.
    takes_initial_rate = False

    def __init__(self, function: UserFunction, values: Values) -> None:
        self._function, self._values = function, values

    def symbol(self, s: Array, checked: bool = True) -> Array:
        """Return K(s) for complex `s` of any shape; if `checked`, refuse it unless finite."""
        flat = np.array(s, complex).ravel()
        with np.errstate(all="ignore"):
            result = self._function({**self._values, "_s": flat})
        if result.shape not in ((), flat.shape):
            raise ValueError(
                f"memory returned shape {result.shape}, but must return one value for each s, "
                f"here {flat.shape}."
            )
        result = (result + np.zeros(flat.shape, complex)).reshape(np.shape(s))
        if checked and not (finite := np.isfinite(result)).all():
            raise DomainError(
                f"memory returned {result[~finite][0]:g} at s = {flat[finite.argmin()]:.3g}, but "
                "must be finite wherever Re s > 0. Write it so that it cannot overflow, for "
                "example with tanh for sinh / cosh, or scipy.special.ive for iv."
            )
        return result

    def size(self, rate: Any) -> Any:
        """Return about |K| at a positive `rate`, or at each of an array of them."""
        # Beside the real axis, on which (s − 1) / log(s) has its 0 / 0.
        return np.abs(self.symbol(np.multiply(rate, 1 + 1e-3j)))

    def check(self, shortest: float, longest: float, max_order: float) -> None:
        """Refuse what, over these times, is not the symbol of a memory of at most this order.

        The order of derivative that K acts as is its largest phase, in right angles.
        """
        radii = np.geomspace(0.7 / longest, 30 / shortest, 8 + int(2 * np.log(longest / shortest)))
        found = self.symbol(np.outer(radii, _PROBES))
        arcs, mirrored, (out, up, back, down) = found[:, :7], found[:, 7], found[:, 8:].T
        size, phases = np.abs(arcs[:, 3]), np.unwrap(np.angle(arcs))
        skew = np.abs(1j * (out - back) - (up - down)) - 1e-2 * np.abs(out - back)
        order = np.abs(phases).max(axis=1) / (np.pi / 2)
        faults = {
            "is not real for real s, so u would be complex": (
                np.abs(mirrored.conj() - arcs[:, 3]) > 1e-6 * size
            ),
            "is not an analytic function of the complex s. Use no abs, real part or comparison": (
                skew > 1e-7 * size
            ),
            "is not positive for positive s. Check its signs": arcs[:, 0].real <= 0,
            "acts as a derivative of order 2 or more, or as a delay: it is not causal and stable": (
                order >= 2 - 2e-6
            ),
        }
        if (wrong := np.argwhere(np.transpose(list(faults.values())))).size:
            raise DomainError(
                f"Near |s| = {radii[wrong[0, 0]]:.3g}, memory {[*faults][wrong[0, 1]]}."
            )
        if order.max() > max_order + 1e-9:
            raise DomainError(
                f"Near |s| = {radii[order.argmax()]:.3g}, memory acts as a derivative of order "
                f'{order.max():.6g}, but this scheme takes orders up to 1. Use scheme="bdf2", '
                "unless it has a pole where Re s > 0, and so is not causal and stable."
            )

    def rate(self, level: float, slowest: float, fastest: float) -> float:
        """Return how fast D_t u = level · u can grow: about the least γ with Re K ≥ level beyond.

        It is no less than `slowest`, and inf if it exceeds `fastest`.
        """
        for narrowing in range(4):
            rates = np.geomspace(slowest, fastest, 12)
            enough = self.symbol(np.outer(rates, _LINE)).real.min(axis=1) >= level
            if enough[0] or not (narrowing or enough.any()):
                return slowest if enough[0] else np.inf
            slowest, fastest = rates[enough.argmax() - 1], rates[enough.argmax()]
        return float(fastest)


class PowerLaw(Kernel):
    """Caputo's derivative of order `beta`, for which all is known in closed form."""

    beta: float

    def __init__(self, beta: float) -> None:
        self.beta, self.takes_initial_rate = beta, beta > 1

    def symbol(self, s: Array, checked: bool = True) -> Array:
        return s**self.beta

    def size(self, rate: Any) -> Any:
        return rate**self.beta

    def check(self, shortest: float, longest: float, max_order: float) -> None:
        """The model has checked β."""

    def rate(self, level: float, slowest: float, fastest: float) -> float:
        return np.inf if level > fastest**self.beta else max(level ** (1 / self.beta), slowest)


def kernel_of(problem: BaseProblem, values: Values) -> Kernel:
    """Return the problem's kernel at these values."""
    if problem.memory is None:
        return PowerLaw(values["beta"])
    return Kernel(problem.fields["memory"].value, values)
