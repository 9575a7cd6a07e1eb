"""Long work: a progress bar, and independent tasks on any `concurrent.futures.Executor`."""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

from .checks import describe
from .widgets import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough tasks to keep a cluster busy, without holding every result of a long list at once.
_MOST_PENDING = 256


class Progress:
    """A progress bar that appears only once the work has proved to be long.

    A bar costs more than a whole reduced solve, so it is not even made until then.
    """

    #: The seconds after which it appears.
    delay = 2.0

    def __init__(self, total: int | None, description: str) -> None:
        self._total = total
        self._description = description
        self._done = 0
        self._started = time.monotonic()
        self._bar: tqdm | None = None

    def advance(self, amount: int = 1) -> None:
        """Count `amount` more pieces of work as done."""
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif time.monotonic() - self._started >= self.delay:
            self._show()

    def _show(self) -> None:
        if os.environ.get("TQDM_DISABLE"):  # tqdm's own notebook bar ignores this variable.
            return
        self._bar = progress_bar(self._total, self._done, self._description)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is None:
            return
        if self._total is not None:
            # A notebook keeps an unfinished bar on show, even with leave=False.
            self._bar.n = self._total
        self._bar.close()


def run_all(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    description: str,
) -> list[Result]:
    """Return ``[function(item) for item in items]``, with a progress bar if it takes long."""
    return list(run_each(function, items, executor, description))


def run_each(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    description: str,
    sizes: list[int] | None = None,
) -> Iterator[Result]:
    """Yield the results in the order of `items`, so that they do not depend on the executor.

    `sizes` say how much each item counts on the progress bar; by default 1.
    """
    items = list(items)
    sizes = sizes or [1] * len(items)
    results = map(function, items) if executor is None else _submit(function, items, executor)
    with Progress(sum(sizes), description) as progress:
        for result, size in zip(results, sizes, strict=True):
            progress.advance(size)
            yield result


def _submit(
    function: Callable[[Item], Result], items: list[Item], executor: Executor
) -> Iterator[Result]:
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {describe(executor)}. "
            "For Dask, pass client.get_executor()."
        )
    if not isinstance(executor, ThreadPoolExecutor):
        import cloudpickle

        # A process pool's own pickle cannot carry the user's lambdas.
        function = partial(_call_pickled, cloudpickle.dumps(function))
    # A generator, so that each task is submitted only when there is room for it.
    submitted = (executor.submit(function, item) for item in items)
    pending: deque[Future[Result]] = deque()
    try:
        pending.extend(islice(submitted, _MOST_PENDING))
        while pending:
            yield pending[0].result()
            pending.popleft()
            pending.extend(islice(submitted, 1))
    finally:
        for future in pending:
            future.cancel()


def _call_pickled(function: bytes, item: object) -> Any:
    return pickle.loads(function)(item)
