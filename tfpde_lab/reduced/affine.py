"""Fields that depend on time or parameters, rebuilt from their values at a few sites.

This is empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), taken down to
rounding. It needs no solve, only evaluations of the field, and it does not matter how the
parameters enter. Where it has not been verified, the whole field is evaluated instead.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ..full.fields import START, Given, Picked, Sampler, Values
from ..full.schemes import Mesh
from ..problem.checks import Array
from .deim import deim
from .pod import decompose

Ranges = Mapping[str, tuple[float, float]]

_TOLERANCE = 1e-12
# The boxes tried in turn: how far beyond the trained ranges, and the most modes allowed.
_ATTEMPTS = ((4.0, 24), (0.25, 300), (0.0, 300))


class Expansion:
    """A field as ``coefficients(values, times) @ modes``, for the values that it `covers`.

    Parameters
    ----------
    field : Sampler
    samples : sequence of dict
        The parameter values trained on.
    ranges : dict of str to (float, float)
    mesh : Mesh
    """

    def __init__(
        self, field: Sampler, samples: Sequence[Values], ranges: Ranges, mesh: Mesh
    ) -> None:
        self.field, self._mesh = field, mesh
        self.modes: Array = np.empty((0, field.size))
        self._box: Ranges | None = None
        if not field.names and not field.timed:
            self.modes, self._box = field(samples[0]), {}
            self.coefficients: Sampler = Given(np.ones(1))
            return
        for margin, most in _ATTEMPTS:
            box = {name: _widened(name, *ranges[name], margin) for name in field.names}
            if self._span(samples, box, min(most, 2**26 // field.size)):
                self._box = box
                self._interpolate(samples)
                return
        self.modes = np.empty((0, field.size))

    def covers(self, values: Values) -> bool:
        """Whether the expansion holds at these parameter values."""
        return self._box is not None and all(
            low <= values[name] <= high for name, (low, high) in self._box.items()
        )

    def _span(self, samples: Sequence[Values], box: Ranges, most: int) -> bool:
        """Grow the modes until many random draws in a row add nothing; False if too many."""
        self.modes = np.empty((0, self.field.size))
        distinct = {tuple(values[n] for n in self.field.names): values for values in samples}
        for values in distinct.values():
            for times in self._all_times():
                self._absorb(self.field(values, times))
                if len(self.modes) > most:
                    return False
        quiet = failed = 0
        for values, times in self._draws(samples[0], box):
            if len(self.modes) == self.field.size:
                break
            if quiet > 20 + 3 * len(self.modes) or len(self.modes) > most or failed > 200:
                break
            try:
                quiet = 0 if self._absorb(self.field(values, times)) else quiet + 1
            except Exception:  # A draw may fall where the user's function is not defined.
                failed += 1
        return len(self.modes) <= most and failed <= 200

    def _all_times(self) -> Iterator[Array]:
        last, length = (
            self._mesh.steps * self.field.timed,
            max(4, min(2**21 // self.field.size, 1024)),
        )
        for first in range(0, last + 1, length):
            yield self._mesh.span(first, min(first + length - 1, last))

    def _draws(self, base: Values, box: Ranges) -> Iterator[tuple[Values, Array]]:
        generator = np.random.default_rng(0)
        while box:
            # A little beyond both ends, so that the ends themselves are drawn often.
            shares = np.clip(generator.uniform(-0.05, 1.05, len(box)), 0, 1)
            drawn = {n: between(*box[n], share) for n, share in zip(box, shares, strict=True)}
            steps = np.sort(generator.integers(0, self._mesh.steps + 1, 4))
            yield {**base, **drawn}, self._mesh.at(steps)

    def _absorb(self, rows: Array) -> bool:
        """Extend the modes to span `rows`; return whether that took new ones."""
        if not rows.any():
            return False
        rows = rows / np.abs(rows).max()
        goal = _TOLERANCE * np.linalg.norm(rows, axis=1).max()
        remainder = rows - rows @ self.modes.T @ self.modes
        if np.linalg.norm(remainder, axis=1).max() <= goal:
            return False
        found, values = decompose(remainder)
        found = found[values > 0.1 * goal]
        for _ in range(2):
            found = np.linalg.qr((found - found @ self.modes.T @ self.modes).T)[0].T
        self.modes = np.vstack([self.modes, found])
        return True

    def _interpolate(self, samples: Sequence[Values]) -> None:
        """Choose the sites, and turn the modes so that their coefficients are the values there."""
        if not len(self.modes):
            self.coefficients = Given(np.empty(0))
            return
        sites = deim(self.modes.T)
        self.modes = np.linalg.solve(self.modes[:, sites], self.modes)
        self.coefficients = restricted(self.field, sites, samples, self._mesh)


class Projection:
    """A linear function of a field, such as a projected load, through the field's expansion.

    Parameters
    ----------
    expansion : Expansion
    project : callable
        Takes the field, shape (m, size), to shape (m, k).
    """

    def __init__(self, expansion: Expansion, project: Callable[[Array], Array]) -> None:
        self._expansion, self._project = expansion, project
        self._projected = project(expansion.modes)

    def __call__(self, values: Values, times: Array = START) -> Array:
        """Return shape (len(times), k) if the field is timed, else (1, k)."""
        if self._expansion.covers(values):
            return self._expansion.coefficients(values, times) @ self._projected
        return self._project(self._expansion.field(values, times))


def restricted(field: Sampler, sites: Array, samples: Sequence[Values], mesh: Mesh) -> Sampler:
    """Return `field` evaluated at `sites` alone, if that gives the same values there."""
    part, times = field.subset(sites), mesh.at(np.rint(np.linspace(0.3, 1, 3) * mesh.steps + 0.25))
    for values in (samples[0], samples[-1]):
        whole = field(values, times)
        try:
            same = (
                np.abs(part(values, times) - whole[:, sites]).max() <= 1e-11 * np.abs(whole).max()
            )
        except Exception:  # Such as a function that mixes x with an array on the grid.
            same = False
        if not same:
            return Picked(field, sites)
    return part


def between(low: float, high: float, share: float) -> float:
    """Return a point of [low, high], on a log scale if that spans a factor of ten or more."""
    if share >= 1:
        return high
    if low > 0 and high >= 10 * low:
        return float(low * (high / low) ** share)
    return float(low + share * (high - low))


def _widened(name: str, low: float, high: float, margin: float) -> tuple[float, float]:
    if name == "beta" and margin:
        return min(low, 0.01), 1.0 if high <= 1 else 2.0
    reach = margin * (high - low or abs(high) or 1.0)
    # A parameter that has been positive throughout may well have to be.
    return (max(low - reach, low / (1 + 4 * margin)) if low > 0 else low - reach), high + reach
