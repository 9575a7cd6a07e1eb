"""How far the offline bound of `estimate_error` lies above the true error, on random problems."""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

import tfpde_lab as lab
from tfpde_lab.reduced.error import ErrorEstimate

from .timing import row

Option = TypeVar("Option")

#: The linear reaction feeds growth in two cases of three.
REACTIONS = {"none": None, "linear": lambda u, k: (k - 1.5) * u}
#: Scheme, grading and the range of β.
SCHEMES = {
    "l1": ("l1", 1, (0.2, 1.0)),
    "l1, graded": ("l1", 3, (0.2, 1.0)),
    "gl": ("gl", 1, (0.2, 1.0)),
    "bdf2": ("bdf2", 1, (0.2, 1.0)),
    "bdf2, β > 1": ("bdf2", 1, (1.1, 1.8)),
    "laplace": ("laplace", 2, (0.2, 1.0)),
}
#: The nodes of a line, and of a rectangle. Only the large grids get the bound by default.
SMALL = (49, (17, 13))
LARGE = (1101, (41, 33))
CASES = 30


def ratios(
    scheme: str,
    reaction: str,
    cases: int,
    seed: int = 0,
    nodes: tuple[int, tuple[int, int]] = SMALL,
) -> Iterator[tuple[ErrorEstimate, np.ndarray]]:
    """Yield the estimate and the true error at each time, for random problems and sizes."""
    generator = np.random.default_rng(seed)
    name, grading, orders = SCHEMES[scheme]
    for _ in range(cases):
        problem = _random_problem(generator, nodes, REACTIONS[reaction], timed=name != "laplace")
        fom = lab.FullModel(problem, t_final=1.0, steps=40, scheme=name, grading=grading)
        drawn = generator.uniform([orders[0], 0.05, 0.5], [orders[1], 0.5, 2.0], (5, 3))
        *samples, trial = (dict(zip(["beta", "D", "k"], case, strict=True)) for case in drawn)
        r = int(generator.integers(2, 9))
        with warnings.catch_warnings(action="ignore"):
            rom = lab.reduce(fom, samples, r=r, s=r + int(generator.integers(0, 6)))
            error = problem.grid.norm(fom.solve(**trial).u - rom.solve(**trial).u)
            estimate = rom.estimate_error(**trial)
        yield estimate, error


def _random_problem(
    generator: np.random.Generator,
    nodes: tuple[int, tuple[int, int]],
    reaction: Callable[..., np.ndarray] | None,
    timed: bool,
) -> lab.Problem:
    def pick(*options: Option) -> Option:
        return options[generator.integers(len(options))]

    along_line, along_sides = nodes
    x = np.linspace(0, 1, along_line)
    rectangle = lab.Grid(*(np.linspace(0, 1, count) for count in along_sides))
    return lab.Problem(
        pick(lab.Grid(x), lab.Grid(x**1.5, geometry="spherical"), rectangle),
        diffusivity=pick(lambda D: D, lambda x, D: D * np.where(x < 0.5, 1, 4), lambda x, D: D**x),
        reaction=reaction,
        source=pick(0.0, (lambda x, t: x * np.sin(4 * t) ** 2) if timed else lambda x: x),
        initial=pick(lambda x: 4 * x * (1 - x), lambda x: 1.0 * (x < 0.4)),
        initial_rate=lambda x: np.sin(2 * np.pi * x),
        boundary=pick(
            lab.Dirichlet(0.0), lab.Dirichlet(1.0), lab.Neumann(0.0), lab.Robin(2.0, 0.5)
        ),
        parameters={"D": 0.1, "k": 1.0},
    )


def main() -> None:
    """Print bound / truth, for the largest error over time. Exact errors are left out."""
    row("Scheme", "Reaction", f"Bounds among {CASES}", "Least", "Median", "Largest", header=True)
    for scheme in SCHEMES:
        for reaction in REACTIONS:
            effectivities = [
                estimate / truth.max()
                for estimate, truth in ratios(scheme, reaction, CASES, nodes=LARGE)
                if repr(estimate).endswith("(bound)")
            ]
            figures = ["–"] * 3
            if effectivities:
                spread = np.percentile(effectivities, [0, 50, 100], method="nearest")
                figures = [f"{figure:,.1f}" for figure in spread]
            row(scheme, reaction, str(len(effectivities)), *figures)
