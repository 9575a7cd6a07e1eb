"""With and without shortcuts, a step finds the right root, and a finished step is checked."""

import numpy as np
import pytest
from scipy.optimize import brentq

import tfpde_lab as lab

GRID = lab.Grid(np.linspace(0, 1, 9))


@pytest.fixture(autouse=True, params=["0", "1"], ids=["shortcuts", "plain"])
def both_ways(request, monkeypatch):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", request.param)


def solve(problem, steps=1):
    return lab.FullModel(problem, t_final=1.0, steps=steps).solve(1.0)


@pytest.mark.parametrize(
    ("reaction", "initial", "bracket"),
    [
        pytest.param(lambda u: 5 * u / (0.01 + u), 1.0, (0, 1), id="pole"),
        pytest.param(lambda u: 20 * np.sin(3 * u), 0.5, (0, 0.5), id="turn"),
        pytest.param(lambda u: 1e3 * np.sqrt(u), 1.0, (0, 1), id="root"),
        pytest.param(lambda u: np.exp(5 * u), 3.0, (0, 3), id="exponential"),
    ],
)
def test_one_long_step_finds_the_nearest_root(reaction, initial, bracket):
    problem = lab.MatrixProblem(np.eye(1), np.zeros((1, 1)), reaction=reaction, initial=initial)
    expected = brentq(lambda u: u - initial + reaction(u), *bracket, xtol=1e-16)
    solution = solve(problem)
    assert solution.final[0] == pytest.approx(expected, abs=1e-12)
    assert {"steps", "iterations", "factorisations", "fallbacks", "exponentials"} < {
        *solution.stats
    }


def test_leaving_the_domain_of_the_reaction_is_refused():
    problem = lab.Problem(GRID, reaction=np.sqrt, source=-30.0, initial=0.5)
    with pytest.raises(ValueError, match="reaction returned nan"):
        solve(problem)


def test_a_negative_diffusivity_is_refused():
    problem = lab.Problem(GRID, diffusivity=lambda u: 1 - u, source=3.0, boundary=lab.Neumann(0.0))
    with pytest.raises(ValueError, match="diffusivity must not be negative"):
        solve(problem, steps=4)


def test_a_flow_that_outruns_the_grid_is_reported():
    problem = lab.Problem(
        GRID, diffusivity=0.02, velocity=lambda u: u, initial=lambda x: np.sin(np.pi * x)
    )
    with pytest.warns(RuntimeWarning, match="Péclet"):
        solve(problem, steps=4)
