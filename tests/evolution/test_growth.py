"""Growth is followed, or the user is told; and nobody is told of growth that is followed."""

import warnings

import numpy as np
import pytest
from scipy.special import erfcx

import tfpde_lab as lab

GRID = lab.Grid(np.linspace(0, 1, 11))
CLOSED = lab.Problem(GRID, initial=1.0, boundary=lab.Neumann(0.0))
MESHES = [("l1", 1), ("l1", 3), ("gl", 1), ("bdf2", 1)]


def run(problem, beta, **options):
    """The last value at the first node, and whether there was a warning or a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            final = lab.FullModel(problem, **{"t_final": 1.0, **options}).solve(beta).final[0]
        except lab.ConvergenceError:
            return np.nan, True
    return final, any("not resolved" in str(one.message) for one in caught)


@pytest.mark.parametrize(("scheme", "grading"), MESHES)
@pytest.mark.parametrize(
    ("problem", "beta"),
    [
        (CLOSED.replace(reaction=lambda u: -5 * u), 0.5),
        (CLOSED.replace(reaction=lambda u: -2 * u), 0.2),
        (CLOSED.replace(reaction=lambda u: -0.9 * u), 1.0),
        (CLOSED.replace(reaction=lambda u: -30 * u, initial=1e-200), 1.0),
        (CLOSED.replace(reaction=lambda u: -30 * u, memory=lambda s: s + 2 * s**0.5), None),
        (CLOSED.replace(velocity=lambda x: -5 * x), 0.5),
        (CLOSED.replace(velocity=lambda x: 3 - 6 * x, boundary=lab.Robin(0.2, 0.0)), 0.5),
        (lab.MatrixProblem(np.eye(2), np.array([[-12.0, 1], [0, 50]]), initial=[1.0, 0.1]), 0.8),
    ],
)
def test_a_warning_comes_when_growth_is_far_off_and_only_then(problem, beta, scheme, grading):
    truth = run(problem, beta, steps=1, scheme="laplace")[0]
    for steps in (1, 3, 21, 40, 65, 150, 600):
        found, warned = run(problem, beta, steps=steps, scheme=scheme, grading=grading)
        assert not 0.8 < found / truth < 1.25 if warned else 1 / 3 < found / truth < 3, steps


def test_growth_that_has_since_saturated_is_reported():
    logistic = CLOSED.replace(reaction=lambda u: -40 * u * (1 - u), initial=1e-8)
    assert run(logistic, 1.0, steps=64) == (pytest.approx(1, abs=1e-5), True)
    assert run(logistic, 1.0, steps=1000, scheme="bdf2") == (pytest.approx(1, abs=1e-5), False)


@pytest.mark.parametrize(("scheme", "grading"), MESHES)
@pytest.mark.parametrize(
    "problem",
    [
        CLOSED.replace(initial=0.0, reaction=lambda u: -0.1 * u, source=lambda t: t**8),
        CLOSED.replace(initial=0.0, reaction=lambda u, t: u - np.exp(40 * t)),
        CLOSED.replace(reaction=lambda u: 1e4 * (u**3 - 8)),
        lab.MatrixProblem(np.eye(2), np.array([[0, -1.0], [1e3, 1]]), initial=[1.0, 0.0]),
    ],
)
def test_forced_growth_a_steady_state_and_an_oscillation_raise_no_alarm(problem, scheme, grading):
    for steps in (8, 200):
        assert not run(problem, 0.9, steps=steps, scheme=scheme, grading=grading)[1]


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize(
    "fields",
    [
        {"velocity": lambda x, t: -5 * x * (t < 2)},
        {"velocity": lambda x, u: -5 * x * np.sign(u)},
        {"velocity": lambda x: -5 * x, "diffusivity": lambda u: 1 + np.tanh(u)},
    ],
)
def test_any_converging_flow_through_open_sides_is_watched(fields):
    found, warned = run(CLOSED.replace(**fields), 0.5, steps=30)
    assert warned and found > 3 * erfcx(-5.0)


@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
@pytest.mark.parametrize("reaction", [None, lambda u: 0.01 * u])
def test_a_flow_that_heaps_u_against_a_wall_raises_no_alarm(scheme, reaction):
    problem = CLOSED.replace(
        velocity=1.5, diffusivity=0.1, reaction=reaction, boundary=lab.TotalFlux()
    )
    for steps in (3, 12, 70):
        assert not run(problem, 0.5, t_final=20.0, steps=steps, scheme=scheme)[1]


@pytest.mark.parametrize("velocity", [1.0, lambda t: np.cos(t), lambda u: u / 2, lambda x: x])
def test_a_flow_that_only_passes_through_raises_no_alarm(velocity):
    problem = CLOSED.replace(velocity=velocity, diffusivity=0.1, initial=lambda x: np.exp(-9 * x))
    for steps in (4, 20):
        assert not run(problem, 0.9, t_final=3.0, steps=steps)[1]


@pytest.mark.usefixtures("both_ways")
def test_a_converging_flow_is_watched_in_reduced_models_and_batches():
    problem = CLOSED.replace(velocity=lambda x, k: -k * x, parameters={"k": 1.0})
    model = lab.FullModel(problem, t_final=1.0, steps=21)
    reduced = lab.reduce(model, [{"beta": 0.5, "k": 0.1}, {"beta": 1.0, "k": 4.0}], r=1)
    for one in (model, reduced):
        with pytest.warns(RuntimeWarning, match="growth of u is not resolved.*Case 11"):
            one.solve_many(0.5, k=[*np.linspace(0.1, 1, 11), 4.0])


def test_a_reduced_model_warns_too():
    problem = CLOSED.replace(reaction=lambda u, k: -k * u, parameters={"k": 1.0})
    model = lab.FullModel(problem, t_final=1.0, steps=21)
    reduced = lab.reduce(model, [0.5, 0.9], r=1)
    with pytest.warns(Warning) as caught:
        reduced.solve(0.5, k=5.0)
    assert any("growth of u is not resolved" in str(one.message) for one in caught)


@pytest.mark.parametrize("memory", [None, lambda s: s**0.5])
@pytest.mark.parametrize("t", [1e-12, 1e-5, 1.0, 20.0])
def test_laplace_follows_growth_at_any_time(memory, t):
    problem = CLOSED.replace(reaction=lambda u: -5 * u, memory=memory)
    model = lab.FullModel(problem, t_final=30.0, steps=1, scheme="laplace")
    assert model.solve(0.5, t_eval=[t]).final[0] == pytest.approx(erfcx(-5 * t**0.5), rel=1e-7)
    with pytest.raises(lab.ConvergenceError, match="overflow"):
        model.solve(0.5)


def test_laplace_refuses_when_a_mode_that_is_not_excited_would_drown_the_rest():
    x = GRID.axes[0]
    problem = CLOSED.replace(initial=np.cos(np.pi * x), diffusivity=6.0, reaction=lambda u: -60 * u)
    model = lab.FullModel(problem, t_final=1.0, steps=1, scheme="laplace")
    rate = 60 - 6 * (20 * np.sin(np.pi / 20)) ** 2
    expected = np.exp(rate * 0.1)
    assert model.solve(1.0, t_eval=[0.1]).final[0] == pytest.approx(expected, rel=1e-8)
    with pytest.raises(lab.ConvergenceError, match="grows too fast"):
        model.solve(1.0)


def test_a_step_just_after_time_zero_keeps_the_order_of_bdf2():
    problem = lab.Problem(GRID, diffusivity=0.1, boundary=lab.Dirichlet(1.0))
    switched = problem.replace(boundary=lab.Dirichlet(lambda t: np.where(t > 0, 1.0, 0.0)))
    finals = [
        lab.FullModel(one, t_final=1.0, steps=50, scheme="bdf2").solve(0.7).final
        for one in (problem, switched)
    ]
    np.testing.assert_allclose(*finals, rtol=1e-12)
