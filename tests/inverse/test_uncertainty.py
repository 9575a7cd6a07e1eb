from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import tfpde_lab as lab

START = {"beta": 0.5, "D": 0.3}


def test_errors_of_a_straight_line_match_the_textbook_sandwich(decay):
    model, data = decay.model(nodes=2001), decay.data(noise=0.01)
    fit = lab.identify(model, data, {"gain": 1, "offset": 0}, fixed={"beta": 0.7})
    X = np.column_stack([decay.exact().ravel(), np.ones(60)])
    bread = np.linalg.inv(X.T @ X)
    best = bread @ X.T @ data.values
    e = (data.values - X @ best) / (1 - np.diag(X @ bread @ X.T))
    covariance = bread @ X.T @ np.diag(e**2) @ X @ bread
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=1e-4)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), rtol=1e-4)
    interval = stats.t.interval(0.9, 58, best[0], errors[0])
    assert fit.interval("gain", 0.9) == pytest.approx(interval, rel=1e-5)
    assert fit.interval("gain", 0.9, profile=True) == pytest.approx(interval, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("relative", [False, True])
def test_intervals_cover_the_truth(decay, relative):
    # One mode holds the solution exactly, and a reduced model's draws are solved in batches.
    rom = lab.reduce(decay.model(nodes=101), [0.5, 0.9], r=1)
    study = lab.noise_study(rom, decay.data(), START, noise=0.02, relative=relative, draws=500)
    assert study["converged"].all()
    for name, truth in {"beta": 0.7, "D": 0.1}.items():
        covered = (study[f"{name}_low"] <= truth) & (truth <= study[f"{name}_high"])
        assert 0.92 <= covered.mean() <= 0.98


@pytest.mark.slow
def test_profile_ends_have_equal_misfits_and_follow_a_lopsided_one(decay):
    data = decay.data(noise=0.2, D=0.3)
    fit = lab.identify(decay.model(), data, START)
    low, high = fit.interval("D", profile=True)

    def least(D):
        def misfit(beta):
            return np.sum((decay.exact(beta=beta, D=D).ravel() - data.values) ** 2)

        return optimize.minimize_scalar(misfit, bounds=(0.05, 1)).fun

    best = fit.values["D"]
    assert least(low) - least(best) == pytest.approx(least(high) - least(best), rel=0.01)
    assert high - best > 1.2 * (best - low)


def test_a_parameter_with_no_effect_gets_a_reason_and_spares_the_rest(decay):
    model, data = decay.model(parameters={"D": 0.1, "idle": 1}), decay.data(noise=0.01)
    fit = lab.identify(model, data, START | {"idle": 1})
    alone = lab.identify(model, data, START)
    assert fit.stderr == pytest.approx(alone.stderr | {"idle": np.inf}, rel=1e-4)
    assert fit.interval("idle") == fit.interval("idle", profile=True) == (-np.inf, np.inf)
    assert [w[:30] for w in fit.warnings] == ["The data cannot determine idle"]


@pytest.mark.parametrize("method", ["trf", "lm-armijo"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_parameters_that_act_only_together_are_named(decay, noise, method):
    model = decay.model(reaction=lambda u, k: k * u, parameters={"D": 0.1, "k": 0})
    fit = lab.identify(model, decay.data(noise, k=1), START | {"k": 0.5}, method=method)
    assert fit.stderr["D"] == fit.stderr["k"] == np.inf
    assert fit.stderr["beta"] < 0.02
    assert "cannot determine D and k separately" in repr(fit)


def test_a_parameter_drowned_in_noise_is_named(decay):
    fit = lab.identify(decay.model(), decay.data(noise=2.0), START)
    assert "to any useful accuracy" in repr(fit)


def test_with_no_spare_measurement_only_sigma_gives_an_error_bar(decay):
    def fit(**sigma):
        data = lab.Observations(decay.amplitude(0.1), t=0.1, x=0.5, **sigma)
        return lab.identify(decay.model(), data, {"beta": 0.5})

    assert fit().stderr["beta"] == np.inf
    assert "no more measurements than parameters" in fit().warnings[0]
    slope = (decay.amplitude(0.1, beta=0.7001) - decay.amplitude(0.1, beta=0.6999)) / 2e-4
    assert fit(sigma=0.01).stderr["beta"] == pytest.approx(0.01 / slope, rel=1e-3)


def test_a_misstated_sigma_is_reported_and_changes_no_error_bar(decay):
    values = decay.data(noise=0.01).values.reshape(30, 2)
    right, wrong = (
        lab.identify(decay.model(), decay.observe(values, sigma=s), START) for s in (0.01, 0.001)
    )
    assert wrong.stderr == pytest.approx(right.stderr, rel=1e-4)
    assert right.warnings == []
    assert "times the size that sigma states" in wrong.warnings[0]


def test_an_answer_that_hangs_on_one_measurement_is_reported(decay):
    t = np.append(0.001, np.linspace(1.5, 2, 40))
    values = decay.amplitude(t) + np.append(0.5, 1e-3 * np.random.default_rng(0).normal(size=40))
    data = lab.Observations(values, t=t, x=0.5)
    fit = lab.identify(decay.model(), data, {"gain": 1, "offset": 0}, fixed={"beta": 0.7})
    assert "hangs on one measurement, 1.491 at t = 0.001" in repr(fit)


@pytest.mark.parametrize("layout", ["sensors", "profile", "scattered"])
def test_correlated_residuals_are_found_in_any_row_order(decay, layout):
    rng = np.random.default_rng(0)
    t, x = {
        "sensors": (np.tile(np.linspace(0.1, 2, 100), 2), np.repeat([0.3, 0.6], 100)),
        "profile": (np.full(200, 0.3), np.linspace(0.1, 0.9, 200)),
        "scattered": (np.linspace(0.1, 2, 200), np.linspace(0.1, 0.9, 200)),
    }[layout]
    clean, white = decay.amplitude(t) * np.sin(np.pi * x), 0.003 * rng.standard_normal(200)
    rows = rng.permutation(200)
    for noise, expected in ((white, False), (signal.lfilter([1], [1, -0.8], white), True)):
        data = lab.Observations((clean + noise)[rows], t=t[rows], x=x[rows])
        fit = lab.identify(decay.model(), data, {"beta": 0.5})
        assert ("residuals are correlated" in repr(fit)) == expected


def test_fractional_data_are_told_from_classical(decay):
    fractional = lab.identify(decay.model(), decay.data(noise=0.01), START).compare_classical()
    held = lab.identify(decay.model(), decay.data(noise=0.01), {"D": 0.3}, fixed={"beta": 1})
    assert fractional.p_value < 1e-6
    assert fractional.classical.values == pytest.approx(held.values, rel=1e-5)
    assert "does not prove" in repr(fractional)
    with pytest.raises(ValueError, match="held beta fixed"):
        held.compare_classical()


def test_noise_free_classical_data_are_not_called_fractional(decay):
    model = decay.model("l1", nodes=21)
    fit = lab.identify(model, model.solve(1.0).observe([1, 2]), {"beta": 0.5}, method="lm-armijo")
    assert fit.compare_classical().p_value > 0.05


@pytest.mark.slow
def test_classical_data_are_called_fractional_one_time_in_twenty(decay):
    rom = lab.reduce(decay.model(nodes=101), ranges={"beta": (0.6, 1), "D": (0.05, 0.2)}, r=1)
    start = {"beta": 0.9, "D": 0.1}
    fits = [lab.identify(rom, decay.data(0.01, seed, beta=1), start) for seed in range(300)]
    assert 0.02 <= np.mean([fit.compare_classical().p_value < 0.05 for fit in fits]) <= 0.08
    assert 0.4 <= np.mean([fit.values["beta"] == 1 for fit in fits]) <= 0.6
    assert np.mean(["correlated" in repr(fit) for fit in fits]) <= 0.02


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)]
)
def test_a_noise_study_depends_on_its_seed_alone(decay, pool):
    arguments = decay.model(nodes=21), decay.data(), {"beta": 0.5}
    serial = lab.noise_study(*arguments, draws=4, seed=3)
    with pool(2) as executor:
        pooled = lab.noise_study(*arguments, draws=6, seed=3, executor=executor)
    pd.testing.assert_frame_equal(pooled[:4], serial)
    assert not np.isin(lab.noise_study(*arguments, draws=4, seed=4)["beta"], serial["beta"]).any()


@pytest.mark.parametrize(
    ("arguments", "message"), [(("D",), "name must be a fitted"), (("beta", 95), "level must")]
)
def test_a_bad_interval_request_is_named(decay, arguments, message):
    with pytest.raises(ValueError, match=message):
        lab.identify(decay.model(), decay.data(), {"beta": 0.5}).interval(*arguments)


def test_a_series_without_sigma_beside_one_with_it_is_named(decay):
    series = [decay.observe(decay.exact(), sigma=0.01), decay.observe(decay.exact(), name="probe")]
    assert "no sigma for probe," in repr(lab.identify(decay.model(), series, START))


@pytest.mark.parametrize(("steps", "warned"), [(64, [6]), (100, [])])
def test_measurements_inside_the_first_step_are_counted(decay, steps, warned):
    fit = lab.identify(decay.model("l1", steps, nodes=21), decay.data(noise=0.01), START)
    counts = [int(text.split()[0]) for text in fit.warnings if "first time step" in text]
    assert counts == warned


@pytest.mark.parametrize("beta", [0.7, 0.995])
def test_draws_in_lockstep_end_where_single_fits_do(decay, beta):
    rom = lab.reduce(decay.model(nodes=41), [0.5, 0.9], r=1)
    arguments = rom, decay.data(beta=beta), START | {"gain": 1}
    together = lab.noise_study(*arguments, draws=12).drop(columns="iterations")
    alone = lab.noise_study(*arguments, draws=12, method="trf").drop(columns="iterations")
    pd.testing.assert_frame_equal(together, alone, rtol=1e-4)
    assert (together["beta"] == 1).any() == (beta > 0.9)
