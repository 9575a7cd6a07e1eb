"""Noticing growth that the steps follow badly.

Errors in a decaying solution fade. In a growing one each step's error multiplies the rest, so that
steps which all look harmless can end many orders of magnitude off.
"""

from contextlib import suppress

import numpy as np

from ..support.errors import DomainError
from ..support.types import Array
from .integrator import TimeMesh
from .resolvent import Resolvent
from .schemes import Scheme
from .system import System

# The estimated error in log u at which the user is told.
_MOST_DRIFT = 0.5
# Increments below this share of the state are the rounding of a steady one.
_ROUNDING = 1e-9


def harmless_rate(mesh: TimeMesh) -> float:
    """Return a rate of growth at which a first-order scheme gathers half of the error allowed."""
    return (_MOST_DRIFT * mesh.steps / mesh.grading) ** 0.5 / mesh.t_final


class Growth:
    """Adds up the error that a run's growth causes, and warns once if it becomes large."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self._system, self._scheme, self._drift = system, scheme, 0.0
        # Diffusion and flow alone make nothing grow.
        self._watching = system.reaction is not None or system.space.grid is None
        if self._watching:
            self._harmless = harmless_rate(scheme.mesh)
            self._least = system.kernel.size(self._harmless)

    def watch(
        self, state: Array, times: Array, increments: Array, weights: Array, target: Array
    ) -> None:
        """Look at the steps from `state` that solved ``weights @ increments + losses = target``."""
        if not self._watching:
            return
        if len(times) > 1:
            # The losses are known with no call, and mostly show at once that all is well.
            gains = weights @ increments - target
            excess = gains[1:] - gains[:-1] - self._least * increments[1:]
            if self._inner(increments[1:], excess).max() < 0 or not increments.any():
                return
        with suppress(DomainError):
            self._drift += self._error(state, times, increments, weights.diagonal())
        if self._drift > _MOST_DRIFT:
            self._watching, system = False, self._system
            # A stable matrix that is far from normal looks like growth for a step or two.
            linear = system.reaction is None and not system.space.transport_varies
            if linear and -Resolvent(system, None, self._least).low < self._least:
                return
            system.warn(
                f"By t = {times[-1]:g} the growth of u is not resolved: the errors of the steps "
                "multiply, and may have changed it by a large factor."
            )

    def _inner(self, a: Array, b: Array) -> Array:
        weighted = self._system.space.mass.apply(a) if self._system.is_nodal else a
        return np.einsum("ij,ij->i", weighted, b)

    def _error(self, state: Array, times: Array, increments: Array, own: Array) -> float:
        """The error in log u over these steps, whose `own` weights are given."""
        system, mesh = self._system, self._scheme.mesh
        states = np.vstack([state, state + increments.cumsum(axis=0)])
        # At equal times, so that growth which is forced does not count.
        pull = system.rate(times, states[1:]) - system.rate(times, states[:-1])
        scales = np.abs(increments).max(axis=1, keepdims=True)
        directions = increments / scales
        lengths = self._inner(directions, directions)
        levels = self._inner(directions, pull / scales) / lengths
        widths = times - mesh.at(np.rint(mesh.position(times)) - 1)
        # D_t u = level · u grows at the rate s for which K(s) = level.
        rates = np.log(np.geomspace(self._harmless, 30 / widths[0], 40))
        sizes = np.maximum.accumulate(np.log(system.kernel.size(np.exp(rates))))
        rises = widths * np.exp(np.interp(np.log(levels), sizes, rates))
        orders = np.interp(np.log(levels), sizes, np.gradient(sizes, rates))
        if len(times) > 1:
            seen = np.diff(np.log(np.sqrt(lengths) * scales[:, 0] / widths))
            # A level beyond the step's own weight turns growth into decay, and is not seen.
            rises = np.clip(np.where(levels < own, np.append(np.inf, seen), np.inf), 0, rises)
        counted = (levels > self._least) & (
            scales[:, 0] > _ROUNDING * np.abs(states[1:]).max(axis=1)
        )
        return float(np.nansum(((1 + rises) * self._scheme.drift(rises, orders))[counted]))
