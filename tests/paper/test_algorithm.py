"""The library computes what `paper/algorithm.py` does, on all four of the paper's problems.

That file shares no code with the library. Its dense matrices limit the 2D grids to 12 cells a side.
"""

import ast
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab import paper
from tfpde_lab.paper import algorithm

TRAINING_ORDERS = (0.2, 0.4, 0.6, 0.8)
CELLS_2D = 12


def stiffness_2d(mu_x, mu_y, h):
    along_x = algorithm.stiffness(np.full(CELLS_2D, mu_x), h)
    along_y = algorithm.stiffness(np.full(CELLS_2D, mu_y), h)
    identity = np.eye(CELLS_2D - 1)
    return np.kron(along_x, identity) + np.kron(identity, along_y)


def interior(field):
    return field[(slice(1, -1),) * field.ndim].ravel()


def example_1(problem, order):
    x = interior(problem.grid.axes[0])
    A = algorithm.stiffness(1 + (np.arange(64) + 0.5) / 64, 1 / 64)
    zero = np.zeros_like
    return algorithm.Problem(A, zero, zero, lambda t: problem.source(x, t, order), zero(x))


def example_2(problem, order):
    return algorithm.example(order)


def example_3(problem, order):
    x, y = map(interior, problem.grid.mesh)
    A = stiffness_2d(1.0, 1.0, 2 / CELLS_2D)
    zero = np.zeros_like
    return algorithm.Problem(A, zero, zero, lambda t: zero(x), (x**2 - 1) * (y**2 - 1))


def example_4(problem, order):
    x, y = map(interior, problem.grid.mesh)
    return algorithm.Problem(
        stiffness_2d(1.0, 2.0, 1 / CELLS_2D),
        lambda u: u**3,
        lambda u: 3 * u**2,
        lambda t: problem.source(x, y, t, order),
        np.sin(2 * np.pi * x) * np.sin(np.pi * y),
    )


# The library's problem, the same for the plain file, and r and s. On so coarse a grid, Example 4's
# later modes of F are rounding, and would differ between the two.
EXAMPLES = {
    1: (paper.linear_1d, example_1, 2, None),
    2: (paper.nonlinear_1d, example_2, 4, 10),
    3: (functools.partial(paper.linear_2d, CELLS_2D), example_3, 4, None),
    4: (functools.partial(paper.nonlinear_2d, CELLS_2D), example_4, 4, 5),
}


@functools.cache
def by_the_plain_file(number):
    """Return the full and the reduced solve with the source for β = 0.75, and the modes."""
    make_problem, restate, r, s = EXAMPLES[number]
    restated = functools.partial(restate, make_problem())
    Phi, Psi = algorithm.train({beta: restated(beta) for beta in TRAINING_ORDERS}, r, s or 0)
    Psi = Psi if s else None
    full = functools.partial(algorithm.solve_full, restated(0.75))
    reduced = functools.partial(algorithm.solve_reduced, restated(0.75), Phi, Psi)
    return full, reduced, Phi, Psi


@pytest.fixture(params=EXAMPLES, ids="example {}".format)
def number(request):
    return request.param


@functools.cache
def by_the_library(number, plain):
    """Models keep what they have prepared, so each setting of the switch has its own."""
    make_problem, _, r, s = EXAMPLES[number]
    return paper.models(make_problem(), r=r, s=s)


@pytest.fixture
def models(number, both_ways):
    return by_the_library(number, os.environ["TFPDE_LAB_PLAIN"])


def assert_same_states(solution, expected, tolerance):
    states = [interior(field) for field in solution.u]
    np.testing.assert_allclose(states, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_the_full_and_the_reduced_solution(number, models):
    fom, rom = models
    full, reduced, _, _ = by_the_plain_file(number)
    assert_same_states(fom.solve(0.55), full(0.55), 1e-11)
    assert_same_states(rom.solve(0.55), reduced(0.55), 1e-10)
    # The two models differ by over ten times that, so neither could pass for the other.
    assert np.abs(reduced(0.55) - full(0.55)).max() > 1e-9 * np.abs(full(0.55)).max()


def test_the_order_found_and_the_iterations(number, models):
    fom, rom = models
    _, reduced, _, _ = by_the_plain_file(number)
    data = fom.solve(0.75).observe(noise=0.001, seed=0)
    beta, iterations = algorithm.identify(lambda beta: reduced(beta)[-1], data.values, 0.3)
    fit = lab.identify(rom, data, {"beta": 0.3}, method="lm-armijo")
    assert fit.iterations == iterations
    assert fit.values["beta"] == pytest.approx(beta, abs=1e-9)


def test_pod_and_deim_by_themselves():
    snapshots = np.random.default_rng(0).standard_normal((40, 25)) * 0.7 ** np.arange(25)
    expected = algorithm.pod(snapshots, 8)
    modes = lab.pod(snapshots, r=8).basis
    np.testing.assert_allclose(np.abs(modes.T @ expected), np.eye(8), atol=1e-12)
    assert lab.deim(modes).tolist() == algorithm.deim(expected)


def test_the_file_runs_alone_and_gives_a_row_of_table_6(tmp_path):
    source = Path(algorithm.__file__).read_text(encoding="utf-8")
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert not any("tfpde_lab" in ast.unparse(n) or getattr(n, "level", 0) for n in imports)
    script = tmp_path / "copied.py"
    script.write_text(source, encoding="utf-8")
    said = subprocess.check_output([sys.executable, script], text=True)
    beta, iterations = re.fullmatch(r"beta = (\S+) after (\d+) iterations\n", said).groups()
    printed = paper.printed_table(6).query("noise == 0 and beta0 == 0.5").iloc[0]
    assert int(iterations) == printed.iterations
    assert abs(float(beta) - 0.75) == pytest.approx(printed.error, abs=1e-10)
