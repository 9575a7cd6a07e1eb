"""How far `estimate_error` lies above the true error, over seeded random problems."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tfpde_lab as lab

from .timing import row

REACTIONS: dict[str, Any] = {
    "none": None,
    "linear": lambda u, x, k: (k - 1.5) * (1 + x) * u,
    "monotone": lambda u, k: 5 * k * u**3,
    "Fisher-KPP": lambda u, k: -2 * k * u * (1 - u),
}
#: Scheme, grading and the range of β.
SCHEMES = {
    "l1": ("l1", 1, (0.2, 1.0)),
    "l1, graded": ("l1", 3, (0.2, 1.0)),
    "gl": ("gl", 1, (0.2, 1.0)),
    "bdf2": ("bdf2", 1, (0.2, 1.0)),
    "bdf2, β > 1": ("bdf2", 1, (1.1, 1.8)),
    "laplace": ("laplace", 2, (0.2, 1.0)),
}


def ratios(scheme: str, reaction: str, cases: int, seed: int = 0) -> Iterator[tuple[Any, Any]]:
    """Yield the estimate and the true error at each time, for random problems and sizes."""
    generator = np.random.default_rng(seed)
    name, grading, orders = SCHEMES[scheme]
    for _ in range(cases):
        problem = _random_problem(generator, REACTIONS[reaction], timed=name != "laplace")
        fom = lab.FullModel(problem, t_final=1.0, steps=40, scheme=name, grading=grading)
        drawn = generator.uniform([orders[0], 0.05, 0.5], [orders[1], 0.5, 2.0], (5, 3))
        *samples, trial = (dict(zip(["beta", "D", "k"], case, strict=True)) for case in drawn)
        r = int(generator.integers(2, 9))
        with warnings.catch_warnings(action="ignore"):
            rom = lab.reduce(fom, samples, r=r, s=r + int(generator.integers(0, 6)))
            error = problem.grid.norm(fom.solve(**trial).u - rom.solve(**trial).u)
            estimate = rom.estimate_error(**trial)
        yield estimate, error


def _random_problem(generator: np.random.Generator, reaction: Any, timed: bool) -> lab.Problem:
    def pick(*options: Any) -> Any:
        return options[generator.integers(len(options))]

    x = np.linspace(0, 1, 49)
    return lab.Problem(
        pick(lab.Grid(x), lab.Grid(x**1.5, geometry="spherical"), lab.Grid(x[::3], x[::4])),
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
    """Print estimate / truth, for the largest error over time."""
    row("Scheme", "Reaction", "Bounds among 30", "Least", "Median", "Largest", header=True)
    for scheme in SCHEMES:
        for reaction in list(REACTIONS)[: 2 if scheme == "laplace" else None]:
            results = list(ratios(scheme, reaction, 30))
            over = np.percentile(
                [e / truth.max() for e, truth in results], [0, 50, 100], method="nearest"
            )
            bounds = sum(estimate.is_bound for estimate, _ in results)
            row(scheme, reaction, str(bounds), *(f"{v:,.1f}" for v in over))
