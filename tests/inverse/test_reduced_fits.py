from functools import cache

import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab.paper import problems

ORDERS = [0.2, 0.4, 0.6, 0.8]


@cache
def example(make):
    problem = make()
    fom = lab.FullModel(problem, t_final=1, steps=64)
    samples = [{"beta": b} | dict.fromkeys(problem.parameters, b) for b in ORDERS]
    points = {"s": 10} if problem.reaction else {}
    return lab.reduce(fom, samples, r=4, **points), fom.solve(0.75).observe()


def heated(nodes):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, nodes)),
        diffusivity=0.3,
        boundary={"x-": lab.Dirichlet(lambda t, level: level * t)},
        parameters={"level": 2.0},
    )
    return lab.FullModel(problem, t_final=1, steps=16)


def test_the_default_method_takes_fewer_solves_than_algorithm_4_1(monkeypatch):
    solves = {"trf": 0, "lm-armijo": 0}
    for make in (
        problems.linear_1d,
        problems.nonlinear_1d,
        problems.linear_2d,
        problems.nonlinear_2d,
    ):
        rom, data = example(make)
        for method in solves:

            def counted(*arguments, method=method, solve=lab.ReducedModel.solve, **keywords):
                solves[method] += 1
                return solve(*arguments, **keywords)

            with monkeypatch.context() as patch:
                patch.setattr(lab.ReducedModel, "solve", counted)
                for start in (0.1, 0.5, 0.9):
                    fit = lab.identify(rom, data, {"beta": start}, method=method)
                    assert fit.values["beta"] == pytest.approx(0.75, abs=1e-6)
    assert 0 < solves["trf"] < solves["lm-armijo"]


@pytest.mark.slow
@pytest.mark.parametrize("make", [problems.linear_1d, problems.nonlinear_1d, problems.linear_2d])
@pytest.mark.parametrize("relative", [True, False])
def test_intervals_cover_the_truth_in_the_paper_s_examples(make, relative):
    rom, data = example(make)
    noise = 0.01 if relative else 0.01 * data.values.max()
    study = lab.noise_study(rom, data, {"beta": 0.7}, noise=noise, relative=relative, draws=400)
    assert 0.92 <= np.mean((study["beta_low"] <= 0.75) & (study["beta_high"] >= 0.75)) <= 0.98


def test_means_and_fluxes_of_a_reduced_model():
    fom = heated(101)
    solution, x = fom.solve(0.55), fom.problem.grid.axes[0]
    slope = np.gradient(solution.u, x, axis=1, edge_order=2)[:, -1]
    means = solution.u[:, 1:-1].sum(axis=1) / 100 + solution.u[:, 0] / 200
    rom = lab.reduce(fom, ORDERS, r=8)
    for data in (
        lab.Observations(means, t=solution.t, kind="mean"),
        lab.Observations(0.3 * slope, t=solution.t, x=1, kind="flux"),
    ):
        assert lab.identify(rom, data, {"beta": 0.3}).values["beta"] == pytest.approx(
            0.55, abs=1e-3
        )


def test_an_answer_outside_the_training_is_reported_and_trials_are_silent(recwarn):
    fom = heated(41)
    rom = lab.reduce(fom, [0.2, 0.3, 0.4], r=6)
    outside = lab.identify(rom, fom.solve(0.9).observe(), {"beta": 0.3})
    within = lab.identify(rom, fom.solve(0.3).observe(), {"beta": 0.95})
    assert "outside the reduced model's training range, 0.2 to 0.4" in repr(outside)
    assert "training" not in repr(within)
    assert not recwarn


def test_the_budget_finds_the_error_of_reduction():
    fom = heated(41)
    fit = lab.identify(lab.reduce(fom, ORDERS, r=2), fom.solve(0.7).observe(), {"beta": 0.5})
    error = abs(fit.values["beta"] - 0.7)
    assert error > 1e-4
    assert fit.error_budget().loc["beta", "reduction"] == pytest.approx(error, rel=0.2)
