"""Today's code against the latest release.

The commit is unpacked from git. Each side runs in a process of its own, and the two take turns.
The times are the least of five medians, since a busy machine can only add to them.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

RELEASE = "36510fe"
ROOT = Path(__file__).parents[1]


def tasks() -> dict[str, Callable[[float], object]]:
    """Return the work to time, for whichever package this process imports."""
    import tfpde_lab as lab
    from tfpde_lab import paper

    def stepping(problem: lab.Problem, steps: int = 64, **options: object) -> lab.FullModel:
        return lab.FullModel(problem, t_final=1.0, steps=steps, **options)

    found: dict[str, Callable[[float], object]] = {}
    samples = [{"beta": beta, "source_order": beta} for beta in (0.2, 0.4, 0.6, 0.8)]
    for name, problem, r in [
        ("Test I", paper.linear_1d(), 2),
        ("Test II", paper.nonlinear_1d(), 4),
        ("Example 4", paper.nonlinear_2d(), 4),
    ]:
        fom = stepping(problem)
        rom, data = lab.reduce(fom, samples, r=r, s=9), fom.solve(0.75).observe()
        found |= {
            f"{name}, full": lambda beta, m=fom: m.solve(beta).u,
            f"{name}, full, nothing kept": lambda beta, p=problem: stepping(p).solve(beta).u,
            f"{name}, reduced": rom.solve,
            f"{name}, reduced, new source": lambda b, m=rom: m.solve(b, source_order=b),
            f"{name}, estimate_error": rom.estimate_error,
            f"{name}, reduce": lambda _, m=fom, r=r: lab.reduce(m, samples, r=r, s=9),
            f"{name}, reduced fit": lambda _, m=rom, d=data: lab.identify(m, d, {"beta": 0.5}),
        }
    x = np.linspace(0, 1, 33)
    cube = lab.Problem(lab.Grid(x, x, x), diffusivity=lambda x, y: 1 + x * y, source=1.0)
    slab = stepping(lab.Problem(lab.Grid(np.linspace(0, 1, 301)), initial=1.0), scheme="laplace")
    long = stepping(paper.nonlinear_1d(), 2000, scheme="bdf2")
    return found | {
        "33³, variable μ, 16 steps": lambda beta: stepping(cube, 16).solve(beta),
        "Test II, 2,000 steps": lambda beta: long.solve(beta, t_eval=[1.0]),
        "A slab, laplace": lambda beta: slab.solve(beta).u,
        **_beyond_the_paper(),
    }


def _beyond_the_paper() -> dict[str, Callable[[float], object]]:
    import tfpde_lab as lab
    from tfpde_lab import paper

    def model(problem: lab.Problem, scheme: str = "bdf2", steps: int = 64) -> lab.FullModel:
        return lab.FullModel(problem, t_final=1.0, steps=steps, scheme=scheme)

    x = np.linspace(0, 1, 65)
    plate = lab.Problem(
        lab.Grid(x, x),
        diffusivity=lambda x, y, D: np.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.04, D, 1.0),
        boundary={"x-": lab.Dirichlet(1.0), "x+": lab.Robin(2.0, 0.0), "y-": lab.Neumann(0.0)},
        parameters={"D": 0.1},
    )
    line = lab.Problem(lab.Grid(x), boundary={"x-": lab.Dirichlet(1.0)})
    ranges = {"beta": (0.3, 0.9), "D": (0.05, 5.0)}
    stepped, transformed = model(plate), model(plate, "laplace")
    reduced_plate = lab.reduce(stepped, ranges=ranges, tol=1e-4)
    flowing = model(plate.replace(velocity=(3.0, 0.0)))
    flux = model(line.replace(diffusivity=lambda u: 0.1 + u**2), "l1")
    reduced_flux = lab.reduce(flux, [0.5, 0.9], r=8, s=12)
    column = line.replace(velocity=5.0, memory=lambda s, beta: s + s**beta)
    column_by_laplace, column_by_steps = model(column, "laplace"), model(column, "l1", 500)
    cubic = model(line.replace(reaction=lambda u: u**3), "l1")
    fom, rom = paper.models(paper.nonlinear_2d(32), s=8)
    data = fom.solve(0.75).observe(noise=0.01, seed=0)
    fit = lab.identify(rom, data, {"beta": 0.5})
    logger = Path("logger.csv")  # Each side works in a scratch folder of its own.
    np.savetxt(logger, np.random.default_rng(0).random((20_000, 4)), "%.5f", ",", header="t,a,b,c")
    return {
        "Plate, bdf2": lambda beta: stepped.solve(beta, D=beta).final,
        "Plate with flow, bdf2": lambda beta: flowing.solve(beta, D=beta).final,
        "Plate, laplace, a new D": lambda beta: transformed.solve(beta, D=beta).final,
        "Plate, laplace, the next β": lambda beta: transformed.solve(beta).final,
        "Plate, greedy training": lambda _: lab.reduce(stepped, ranges=ranges, tol=1e-4),
        "Plate, reduced": lambda beta: reduced_plate.solve(beta, D=beta),
        "Plate, estimate_error": lambda beta: reduced_plate.estimate_error(beta, D=beta),
        "μ(u), full": lambda beta: flux.solve(beta),
        "μ(u), reduced": lambda beta: reduced_flux.solve(beta),
        "Flow and memory=, laplace": lambda beta: column_by_laplace.solve(beta),
        "Flow and memory=, 500 steps": lambda beta: column_by_steps.solve(beta),
        "u³, greedy training": lambda _: lab.reduce(cubic, ranges={"beta": (0.3, 0.9)}, tol=1e-4),
        "solve_many, 500 orders": lambda beta: rom.solve_many(np.linspace(0.3, beta, 500)),
        "noise_study": lambda _: lab.noise_study(rom, data, {"beta": 0.5}, draws=50),
        "posterior": lambda _: fit.posterior(1000, seed=0),
        "analyse": lambda _: lab.analyse(),
        "read_table, 20,000 rows": lambda _: lab.read_table(logger),
    }


def serve() -> None:
    """Print the tasks' names; then, for each name read, the median CPU time of its calls."""
    work, generator = tasks(), np.random.default_rng(0)
    print("|".join(work), flush=True)
    for line in sys.stdin:
        taken: list[float] = []
        while sum(taken) < 0.1:
            beta, start = generator.uniform(0.55, 0.8), time.process_time()
            work[line.strip()](beta)
            taken.append(time.process_time() - start)
        print(np.median(taken), flush=True)


def main() -> None:
    """Print the table."""
    from .timing import duration, row

    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "tfpde_lab"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        sides = [
            subprocess.Popen(
                [sys.executable, "-W", "ignore", __file__],
                env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "PYTHONUTF8": "1"},
                cwd=tempfile.mkdtemp(dir=folder),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                encoding="utf-8",
            )
            for path in (folder, str(ROOT))
        ]

        def timed(side: subprocess.Popen, name: str) -> float:
            print(name, file=side.stdin, flush=True)
            return float(side.stdout.readline())

        names, _ = [side.stdout.readline().strip().split("|") for side in sides]
        row("Work", "Release", "Today", "Today / release", header=True)
        for name in names:
            then, now = np.min([[timed(side, name) for side in sides] for _ in range(5)], axis=0)
            row(name, duration(then), duration(now), f"{now / then:.2f}")
        for side in sides:
            side.communicate()


if __name__ == "__main__":
    serve()
