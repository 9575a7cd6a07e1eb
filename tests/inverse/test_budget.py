"""Each budget is checked against the true error of a fit to an exact solution."""

import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab.paper import problems

START = {"beta": 0.5, "D": 0.3}


def example_3(scheme):
    problem = problems.linear_2d()
    x, y = (a[1:-1, 1:-1] for a in problem.grid.mesh)
    data = lab.Observations(problems.linear_2d_exact(x, y, 1.0, 0.75), t=1, x=x, y=y)
    model = lab.FullModel(problem, t_final=1, steps=64, scheme=scheme)
    return lab.identify(model, data, {"beta": 0.5})


def test_the_bias_of_l1_in_example_3_is_found():
    fit = example_3("l1")
    row = fit.error_budget().loc["beta"]
    assert fit.values["beta"] - 0.75 == pytest.approx(3.07e-3, rel=0.01)
    assert row["time step"] == pytest.approx(3.07e-3, rel=0.1)
    assert row["grid"] == pytest.approx(8.2e-5, rel=0.1)
    assert row["refine"].startswith("time step")


def test_bdf2_removes_it():
    assert example_3("bdf2").values["beta"] == pytest.approx(0.75, abs=1.5e-4)


@pytest.mark.parametrize("scheme", ["l1", "gl", "bdf2"])
def test_time_step_error_of_each_scheme(decay, scheme):
    t = np.array([0.5, 1, 1.5, 2])
    data = lab.Observations(decay.amplitude(t), t=t, x=0.5)
    fit = lab.identify(decay.model(scheme, steps=32, nodes=401), data, START)
    errors = np.abs([fit.values["beta"] - 0.7, fit.values["D"] - 0.1])
    np.testing.assert_allclose(fit.error_budget()["time step"], errors, rtol=0.25)


NODES = np.linspace(0, 1, 21) ** 1.3
SINE = np.sin(np.pi * NODES)


@pytest.mark.parametrize(
    "fields",
    [
        {"initial": lambda x: np.sin(np.pi * x), "diffusivity": lambda D: D},
        {"initial": SINE, "diffusivity": lambda D: D},
        {"initial": lambda: SINE, "diffusivity": lambda D: np.full(21, D)},
    ],
)
def test_grid_error_on_an_uneven_grid_however_the_fields_are_given(decay, fields):
    problem = lab.Problem(lab.Grid(NODES), parameters={"D": 1}, **fields)
    model = lab.FullModel(problem, t_final=2, steps=8, scheme="laplace")
    fit = lab.identify(model, decay.data(), START)
    row = fit.error_budget().loc["D"]
    assert row["grid"] == pytest.approx(abs(fit.values["D"] - 0.1), rel=0.2)
    assert (row["time step"], row["reduction"], row["refine"][:4]) == (0, 0, "grid")


@pytest.mark.parametrize("shape", [(21, 26), (133, 134)], ids=["refined", "coarsened"])
def test_grid_error_in_2d_by_refining_or_coarsening(decay, shape):
    x, y = (np.linspace(0, 1, nodes) for nodes in shape)
    problem = lab.Problem(
        lab.Grid(x, y),
        diffusivity=(lambda D: D / 2, lambda D: D / 2),
        initial=lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y) + x,
        boundary={"x+": lab.Dirichlet(1.0), "y-": lab.Dirichlet(x), "y+": lab.Dirichlet(x)},
        parameters={"D": 1},
    )
    data = lab.Observations(decay.amplitude(decay.t) + 0.5, t=decay.t, x=0.5, y=0.5)
    fit = lab.identify(lab.FullModel(problem, t_final=2, steps=8, scheme="laplace"), data, START)
    error = abs(fit.values["D"] - 0.1)
    assert fit.error_budget().loc["D", "grid"] == pytest.approx(error, rel=0.25)


def test_noise_is_named_when_it_is_largest(decay):
    fit = lab.identify(decay.model(), decay.data(noise=0.01), START)
    assert fit.error_budget()["noise"].to_dict() == fit.stderr
    assert fit.error_budget()["refine"].str.startswith("noise").all()


def test_a_share_that_cannot_be_estimated_says_why(decay):
    problem = lab.Problem(lab.Grid(NODES), diffusivity=0.1, initial=lambda x: SINE + 0 * x)
    fit = lab.identify(lab.FullModel(problem, t_final=2, steps=8), decay.data(), {"beta": 0.5})
    row = fit.error_budget().loc["beta"]
    assert np.isnan(row["grid"])
    assert "The grid's share is unknown" in row["refine"]
