"""The switch for all shortcuts, and the cache, which is the one that every folder uses.

A shortcut gives the plain method's answer, sooner. Each lies in a ``fast/`` folder, is called at
one place under ``if shortcuts_enabled():``, and may decline. ``TFPDE_LAB_PLAIN=1`` in the
environment turns them all off. Models keep what they have prepared, so set it before making them.
"""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Result = TypeVar("Result")


def shortcuts_enabled() -> bool:
    """Whether shortcuts may be taken: unless TFPDE_LAB_PLAIN is set to other than 0."""
    return os.environ.get("TFPDE_LAB_PLAIN", "") in ("", "0")


class Cache(Generic[Result]):
    """The most recently used results, by key. Threads may share it; a pickled copy starts empty.

    One that is made while shortcuts are off keeps nothing.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity if shortcuts_enabled() else 0
        # A dict keeps the order of insertion, so the first entry is the least recently used.
        self._results: dict[Hashable, Result] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return what is kept under `key`, computing it if it is not. None is never kept."""
        return self._kept_or_computed(key, compute) if self._capacity else compute()

    def _kept_or_computed(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        result = self._results.get(key)
        if result is None:
            result = compute()
        with self._lock:
            self._results.pop(key, None)
            self._results[key] = result
            if len(self._results) > self._capacity:
                oldest = next(iter(self._results))
                del self._results[oldest]
        return result

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Cache, (self._capacity,)
