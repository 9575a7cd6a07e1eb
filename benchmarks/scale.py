"""Long runs and large grids."""

import multiprocessing
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import tfpde_lab as lab
from tfpde_lab.paper import problems

from .timing import duration, row, side_by_side

LARGE = {
    "512² nonlinear (Example 4)": (512, 2, (1.0, 2.0), True),
    "512² nonlinear, variable μ": (512, 2, lambda x, y: 1 + x * y, True),
    "64³, variable μ": (64, 3, lambda x, y, z: 1 + x * y + z, False),
    "64³ nonlinear, variable μ": (64, 3, lambda x, y, z: 1 + x * y + z, True),
    "64³, an inclusion with 1000 times the μ": (
        64, 3, lambda x, y, z: 1 + 999.0 * (x * x + y * y + z * z < 0.5), False
    ),
}  # fmt: skip


def long_runs(scheme: str, grading: float) -> None:
    """Print how time and peak memory grow from 10,000 to 100,000 steps of Test II."""
    fulls = [
        lab.FullModel(
            problems.nonlinear_1d(), t_final=1.0, steps=steps, scheme=scheme, grading=grading
        )
        for steps in (10_000, 100_000)
    ]
    reduced = [lab.reduce(fom, [0.7], r=4, s=5) for fom in fulls]
    for kind, pair in (("full", fulls), ("reduced", reduced)):
        tasks = [lambda _, model=model: model.solve(0.7, t_eval=[1.0]) for model in pair]
        short, long = side_by_side(*tasks, rounds=1 if kind == "full" else 3)
        peaks = []
        for task in tasks:
            tracemalloc.start()
            task(0)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        memory = f"{peaks[1]:.2f} MB", f"{peaks[1] / peaks[0]:.2f}"
        row(f"{scheme}, grading {grading}", kind, duration(long), f"{long / short:.1f}", *memory)


def large(name: str) -> tuple[float, float]:
    """Return the seconds and the process's peak gigabytes for 64 steps, all of them kept."""
    cells, ndim, diffusivity, reacts = LARGE[name]
    started = time.perf_counter()
    if ndim == 2:
        problem = problems.nonlinear_2d(cells).replace(diffusivity=diffusivity)
    else:
        problem = lab.Problem(
            lab.Grid(*[np.linspace(0, 1, cells + 1)] * 3),
            diffusivity=diffusivity,
            reaction=(lambda u: u**3) if reacts else None,
            source=1.0,
            initial=lambda x, y, z: 64 * x * (1 - x) * y * (1 - y) * z * (1 - z),
        )
    assert np.isfinite(lab.FullModel(problem, t_final=1.0, steps=64).solve(0.7).u).all()
    return time.perf_counter() - started, _peak_bytes() / 1e9


def _peak_bytes() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    usage: Any = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    """Print the tables."""
    row("64 steps", "Time", "Peak memory", header=True)
    for name in LARGE:
        # A process of its own, so that the peak is this solve's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, gigabytes = pool.submit(large, name).result()
        row(name, duration(seconds), f"{gigabytes:.2f} GB")
    print()
    row(
        "Scheme", "Model", "100,000 steps", "Over 10,000", "Peak memory", "Over 10,000", header=True
    )
    for scheme, grading in (("l1", 1), ("l1", 3), ("bdf2", 1)):
        long_runs(scheme, grading)
