"""What the shortcuts gain: the same work with them, and under TFPDE_LAB_PLAIN=1."""

import os
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

import tfpde_lab as lab
from tfpde_lab import paper

from .timing import duration, row, side_by_side

Task = Callable[[float], object]


def tasks() -> dict[str, Task]:
    """Return the work to time. Its models keep the mode in which they were made."""
    found: dict[str, Task] = {}
    for name, problem in (("Test II", paper.nonlinear_1d()), ("Example 4", paper.nonlinear_2d())):
        fom, rom = paper.models(problem, s=9)
        found[f"{name}, full"] = fom.solve
        found[f"{name}, reduced"] = rom.solve
    found["Example 4, reduced, 20 orders"] = lambda beta: rom.solve_many(np.linspace(0.3, beta, 20))
    slab = lab.Problem(lab.Grid(np.linspace(0, 1, 301)), initial=1.0)
    found["A slab, laplace"] = lab.FullModel(slab, t_final=1.0, steps=64, scheme="laplace").solve
    return found


def in_mode(switch: str, work: Callable[..., object], *arguments: float) -> object:
    """Return what `work` gives with the switch set so."""
    with mock.patch.dict(os.environ, TFPDE_LAB_PLAIN=switch):
        return work(*arguments)


def main() -> None:
    """Print the table."""
    fast = in_mode("0", tasks)
    plain = in_mode("1", tasks)
    row("Work", "With shortcuts", "Plain", "Plain / with", header=True)
    for name in fast:
        both = partial(in_mode, "0", fast[name]), partial(in_mode, "1", plain[name])
        quick, slow = side_by_side(*both, rounds=3)
        row(name, duration(quick), duration(slow), f"{slow / quick:,.0f}")
