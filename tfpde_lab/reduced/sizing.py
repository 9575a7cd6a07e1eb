"""Choosing r and s for a set of snapshots."""

import numpy as np

from ..support.types import Array
from .bases import LOST_SHARE, Bases
from .galerkin import FAILURES, Galerkin
from .nonlinear import nonlinearities
from .pod import Pod, decompose, modes_for, signed, tails
from .snapshots import Snapshots, Stream

Size = tuple[int, int]


class Sizer:
    """All modes of the `snapshots`, and sizes to cut them to. An r or s of None is chosen."""

    def __init__(
        self, snapshots: Snapshots, r: int | None, s: int | None, method: str, oversample: int
    ) -> None:
        self._fom, self._runs, self._r, self._s = snapshots.fom, list(snapshots.runs), r, s
        pairs = zip(snapshots.nonlinear, nonlinearities(self._fom.space), strict=True)
        nonlinear = tuple(stream.pod(term.mass) for stream, term in pairs)
        spans = np.array([run.span for run in self._runs])
        span = float(spans.min()), float(spans.max())
        self.bases = Bases(self._state_modes(snapshots), nonlinear, method, oversample, span)

    def for_tail(self, tail: float) -> Size:
        """Return the size that leaves out this share of the snapshots, whatever was asked."""
        r, (most_r, most_s) = modes_for(self.bases.states.singular_values, tail), self.bases.size
        return min(r, most_r), min(max(r, self._nonlinear_modes_for(0.1 * tail)), most_s)

    def as_asked(self) -> Size:
        """Return the size with the given r. By default F is resolved well beyond u."""
        r = self._fixed(0, 0)[0]
        tail = float(tails(self.bases.states.singular_values)[: r + 1][-1])
        return self._fixed(r, max(r, self._nonlinear_modes_for(0.01 * tail)))

    def ladder(self, goal: float, per_decade: int = 2, last: Size | None = None) -> list[Size]:
        """Return growing sizes to try for `goal`: Galerkin's error exceeds the projection's."""
        tails = np.geomspace(3 * goal, 1e-17, 2 + max(1, int(per_decade * np.log10(3e16 * goal))))
        most_r, most_s = last or self.bases.size
        sizes = [*map(self.for_tail, tails), (most_r, most_s)]
        return list(dict.fromkeys(self._fixed(min(r, most_r), min(s, most_s)) for r, s in sizes))

    def within(self, goal: float) -> tuple[Size, float]:
        """Return a small size whose true relative error at the samples is within `goal`.

        If there is none, return the best that was tried. The error is returned too.
        """
        errors = {}
        for size in self.ladder(goal):
            errors[size] = self.error(self.galerkin(size))
            if errors[size] <= goal:
                break
        return min(reversed(errors.items()), key=lambda pair: pair[1])

    def galerkin(self, size: Size) -> Galerkin:
        """Return the reduced equations of this size."""
        return Galerkin(self._fom, self.bases.cut(*size))

    def error(self, galerkin: Galerkin) -> float:
        """Return the largest true relative error at the samples."""
        rooted = self._fom.space.mass.to_euclidean(galerkin.modes.T)
        try:
            pairs = ((galerkin.states(r.values, r.times) @ rooted, r.states) for r in self._runs)
            return max(distance(*pair) for pair in pairs)
        except FAILURES:
            return np.inf

    def _fixed(self, r: int, s: int) -> Size:
        most_r, most_s = self.bases.size
        return min(self._r or r, most_r), min(self._s or s, most_s)

    def _nonlinear_modes_for(self, tail: float) -> int:
        return max([0, *(modes_for(pod.singular_values, tail) for pod in self.bases.nonlinear)])

    def _state_modes(self, snapshots: Snapshots) -> Pod:
        states = snapshots.states
        if snapshots.holds_starts:
            return self._pod(states)
        starts = np.array([run.states[0] for run in self._runs])
        if self._r is not None:
            pod = self._pod(states)
            kept = self._fom.space.mass.to_euclidean(pod.basis[:, : self._r].T)
            lost = np.linalg.norm(starts - starts @ kept.T @ kept, axis=1)
            if len(kept) == self._r and (lost <= LOST_SHARE * np.linalg.norm(starts, axis=1)).all():
                return pod
        with_starts = Stream()
        with_starts.add(states.rows(), states.count)
        with_starts.add(starts)
        return self._pod(with_starts)

    def _pod(self, states: Stream) -> Pod:
        """POD; but where only given fluxes change the mass, the constant is the first mode.

        Galerkin's equation for that mode is the mass balance, which then holds to rounding.
        """
        space = self._fom.space
        pod = states.pod(space.mass)
        if space.reaction is not None or not space.conserves_mass:
            return pod
        constant = space.mass.to_euclidean(np.ones(space.size)) / space.mass.norm(
            np.ones(space.size)
        )
        means, largest = states.rows() @ constant, pod.singular_values[0]
        if np.linalg.norm(means) <= 1e-12 * largest:
            return pod
        others, sizes = decompose(states.rows() - np.outer(means, constant))
        others = others[: min((sizes > 1e-14 * largest).sum(), space.size - 1)]
        orthonormal = np.linalg.qr(np.vstack([constant, others]).T)[0]
        return Pod(signed(space.mass.from_euclidean(orthonormal.T)).T, pod.singular_values)


def distance(states: Array, truth: Array) -> float:
    """Return the largest norm of a row of the difference, over the largest of `truth`."""
    miss, size = (np.linalg.norm(rows, axis=1).max() for rows in (states - truth, truth))
    return float(miss / size) if size else np.inf if miss else 0.0
