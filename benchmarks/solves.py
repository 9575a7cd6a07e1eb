"""The paper's problems: our full and reduced models against the baselines."""

from functools import partial

import numpy as np

import tfpde_lab as lab
from tfpde_lab.paper import problems

from .baselines import Plain, pycaputo_l1, textbook
from .timing import duration, row, side_by_side

SAMPLES = [{"beta": beta, "source_order": beta} for beta in (0.2, 0.4, 0.6, 0.8)]


def models(problem: lab.Problem, r: int) -> tuple[lab.FullModel, lab.ReducedModel]:
    """Return the paper's full and reduced model of `problem`."""
    fom = lab.FullModel(problem, t_final=1.0, steps=64)
    return fom, lab.reduce(fom, SAMPLES, r=r, s=10)


def compare(name: str, problem: lab.Problem, r: int, peers: dict[str, bool]) -> None:
    """Print the times of one problem, once all solvers are seen to agree."""
    (fom, rom), plain = models(problem, r), Plain.of(problem)
    ours = fom.solve(0.7).u.reshape(65, -1)[:, fom.space.free_nodes]
    np.testing.assert_allclose(ours, textbook(plain, 0.7, 1.0, 64), atol=1e-9, rtol=0)
    tasks = {
        "textbook": lambda beta: textbook(plain, beta, 1.0, 64),
        **{
            label: lambda beta, n=n: pycaputo_l1(plain, beta, 1.0, 64, n)
            for label, n in peers.items()
        },
        "full": lambda beta: fom.solve(beta).u,
        "full, nothing kept": lambda beta: (
            lab.FullModel(problem, t_final=1.0, steps=64).solve(beta).u
        ),
        "reduced": lambda beta: rom.solve(beta),
        "reduced, new source too": lambda beta: rom.solve(beta, source_order=beta),
        "estimate_error": lambda beta: rom.estimate_error(beta),
    }
    times = side_by_side(*tasks.values())
    for label, seconds in zip(tasks, times, strict=True):
        row(name, label, duration(seconds), f"{times[0] / seconds:,.2f}")


def more_nodes() -> None:
    """Print the cost of a reduced solve, and of a fit's iteration, on 4 times the nodes."""
    tasks, passes = [], []
    for cells in (64, 128):
        fom = lab.FullModel(problems.nonlinear_2d(cells), t_final=1.0, steps=64)
        rom, data = lab.reduce(fom, SAMPLES, r=4, s=9), fom.solve(0.75).observe()
        fit = partial(lab.identify, rom, data, {"beta": 0.3}, method="lm-armijo")
        tasks += [
            rom.solve,
            lambda _, f=fit: f(),
            lambda _, f=fit: f(options={"max_iterations": 1}),
        ]
        passes.append(fit().iterations)
    solve, whole, first = np.reshape(side_by_side(*tasks, rounds=150, turn=0.01), (2, 3)).T
    print()
    row("Example 4, reduced", "65² nodes", "129² nodes", "Ratio", header=True)
    for label, (small, large) in {
        "solve": solve,
        "each further iteration of a fit to the full field": (whole - first)
        / np.subtract(passes, 1),
        "its first iteration, with the one pass over the data": first,
    }.items():
        row(label, duration(small), duration(large), f"{large / small:.2f}")


def main() -> None:
    """Print the tables."""
    row("Problem", "Solver", "Time", "Textbook / this", header=True)
    sparse = {"pycaputo, sparse Newton": True}
    compare("Test I", problems.linear_1d(), 2, {})
    compare("Test II", problems.nonlinear_1d(), 4, {"pycaputo, as shipped": False, **sparse})
    compare("Example 4", problems.nonlinear_2d(), 4, sparse)
    more_nodes()
