"""The memory term: recent increments summed directly, older ones through exponentials."""

import numpy as np

from ..support.memory import require_memory
from ..support.types import Array
from .fast.exponentials import FORGOTTEN, decay
from .schemes import Scheme

LONGEST_BLOCK = 64
# Up to this many steps the direct sum, one matrix product per block, is the faster.
DIRECT_STEPS = 192
# Increments younger than this are never compressed. BDF2's weights hold terms that no positive
# rate gives: like 3^(−lag) for Caputo's derivative, but up to 2^(−lag) for other kernels.
_RECENT, _RECENT_FITTED = 32, 56


class History:
    """The past of a run, in space that does not grow with the number of steps.

    Only a kernel that no sum of exponentials matches has its whole past kept.

    Parameters
    ----------
    scheme : Scheme
    size : int
        The length of an increment.
    """

    def __init__(self, scheme: Scheme, size: int) -> None:
        self._scheme, self._mesh = scheme, scheme.mesh
        steps = self._mesh.steps
        self._recent = np.empty((steps if steps <= DIRECT_STEPS else 2 * LONGEST_BLOCK, size))
        self._compressed = self._done = 0
        self._rates = self._amplitudes = self._sums = np.empty(0)

    @property
    def exponentials(self) -> int:
        """How many exponentials stand for the old increments."""
        return len(self._rates)

    def ahead(self, count: int) -> tuple[Array, Array | float]:
        """Split D^β y on the next `count` steps into ``weights @ increments + past``."""
        if self._done - self._compressed + count > len(self._recent):
            self._compress()
        kept, first, last = self._done - self._compressed, self._done + 1, self._done + count
        weights = self._scheme.weights(self._compressed + 1, first, last)
        if not kept:
            return weights, 0.0
        past = weights[:, :kept] @ self._recent[:kept]
        if self._compressed:
            ages = self._mesh.span(first, last) - self._mesh.at(self._compressed)
            past += (decay(ages, self._rates) * self._amplitudes) @ self._sums
        return np.ascontiguousarray(weights[:, kept:]), past

    def record(self, increments: Array) -> None:
        """Add the increments of the steps just taken."""
        kept = self._done - self._compressed
        self._recent[kept : kept + len(increments)] = increments
        self._done += len(increments)

    def _compress(self) -> None:
        recent = _RECENT_FITTED if self._scheme.kernel.beta is None else _RECENT
        count = self._done - self._compressed - recent
        times = self._mesh.span(self._compressed, self._compressed + count)
        youngest = float(self._mesh.at(self._done + 1) - times[-1])
        if not self._compressed:
            if (found := self._scheme.exponentials(youngest)) is None:
                self._keep_all()
                return
            self._rates, self._amplitudes = found
            self._sums = np.zeros((len(self._rates), self._recent.shape[1]))
        # On a graded mesh the steps grow, so the fastest exponentials die out for good.
        alive = np.searchsorted(self._rates, FORGOTTEN / youngest)
        rates = self._rates = self._rates[:alive]
        self._amplitudes, self._sums = self._amplitudes[:alive], self._sums[:alive]
        widths = np.diff(times) if self._mesh.grading != 1 else self._mesh.at([1])
        entering = decay(times[-1] - times[1:], rates)
        entering *= self._scheme.spectral(np.outer(widths, rates))
        self._sums *= decay(times[-1:] - times[0], rates).T
        self._sums += entering.T @ self._recent[:count]
        self._recent[:recent] = self._recent[count : count + recent]
        self._compressed += count

    def _keep_all(self) -> None:
        steps, size = self._mesh.steps, self._recent.shape[1]
        require_memory(
            8.0 * steps * (size + 8 * LONGEST_BLOCK),
            f"No sum of exponentials matches this memory, and keeping all {steps:,} steps",
            "Use fewer steps or nodes.",
        )
        kept, self._recent = self._recent, np.empty((steps, size))
        self._recent[: self._done] = kept[: self._done]
