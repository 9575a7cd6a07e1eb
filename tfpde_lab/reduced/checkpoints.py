"""The states of a full solve that are kept to measure a reduced model's error by."""

import heapq

import numpy as np

from ..models.full import FullModel
from ..support.types import Array

# About this many numbers are kept of a solve, within the limits on the number of steps.
_KEPT_NUMBERS = 2**20
_FEWEST_STEPS = 12
_MOST_STEPS = 256


class Checkpoints:
    """All steps of a short solve. Of a long one, a spread of steps, and those where u turns most.

    Times that lie between the steps, as a scheme without steps gives them, are all kept.
    """

    def __init__(self, fom: FullModel) -> None:
        self._mesh = fom.integrator.mesh
        most = int(np.clip(_KEPT_NUMBERS // fom.space.size, _FEWEST_STEPS, _MOST_STEPS))
        self._mass = fom.space.mass
        self._states: dict[float, Array] = {}
        #: The size of the second difference, the time and the state.
        self._turns: list[tuple[float, float, Array]] = []
        self._most_turns = 0
        self._steps = np.arange(most + 1)
        if fom.steps > most:
            # Half are spread evenly, and half are crowded at the start, where u changes fastest.
            early = np.geomspace(1, fom.steps, most // 2)
            even = np.linspace(0, fom.steps, most // 2)
            self._steps = np.rint([early, even])
            self._most_turns = most // 4

    def offer(self, times: Array, states: Array) -> None:
        """Keep what is needed of a block of states."""
        steps = np.rint(self._mesh.position(times))
        is_kept = np.isin(steps, self._steps) | (times != self._mesh.at(steps))
        self._states.update(zip(times[is_kept], states[is_kept], strict=True))
        # A short pulse would fall between steps that are merely spread out.
        if self._most_turns and len(times) > 2:
            turns = self._mass.norm(np.diff(states, 2, axis=0))
            sharpest = 1 + turns.argmax()
            turn = (turns.max(), times[sharpest], states[sharpest].copy())
            self._turns = heapq.nlargest(self._most_turns, [*self._turns, turn])

    def solution(self) -> tuple[Array, Array]:
        """Return the kept times, in order, and the states there."""
        states = self._states | {time: state for _, time, state in self._turns}
        times = sorted(states)
        return np.array(times), np.array([states[time] for time in times])
