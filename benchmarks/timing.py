"""Timing several things in turn, so that a change in the machine's load hits them alike."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def side_by_side(*tasks: Callable[[float], Any], rounds: int = 5, turn: float = 0.2) -> list[float]:
    """Return each task's median time in seconds. Every call gets a β that it has not had.

    In each round every task is repeated for `turn` seconds, and at least once.
    """
    generator = np.random.default_rng(0)
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(rounds):
        for task, taken in zip(tasks, times, strict=True):
            until = time.perf_counter() + turn
            while (start := time.perf_counter()) < until:
                task(generator.uniform(0.55, 0.8))
                taken.append(time.perf_counter() - start)
    return [float(np.median(taken)) for taken in times]


def duration(seconds: float) -> str:
    """Return a time with three digits and its unit."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def row(*cells: str, header: bool = False) -> None:
    """Print a row of a Markdown table."""
    print(f"| {' | '.join(cells)} |" + ("\n|" + "---|" * len(cells) if header else ""), flush=True)
