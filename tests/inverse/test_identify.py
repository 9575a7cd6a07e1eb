import itertools
import math
import warnings

import numpy as np
import pytest

import tfpde_lab as lab

METHODS = pytest.mark.parametrize("method", ["trf", "lm-armijo"])


@METHODS
@pytest.mark.parametrize(("beta", "D"), list(itertools.product([0.2, 1.0], [0.01, 1.0])))
def test_order_and_diffusivity_from_far_starts(decay, method, beta, D):
    fit = lab.identify(decay.model(), decay.data(), {"beta": beta, "D": D}, method=method)
    assert fit.converged
    assert fit.values == pytest.approx({"beta": 0.7, "D": 0.1}, rel=1e-4)
    assert fit.warnings == []


@METHODS
@pytest.mark.parametrize(("up", "down"), [(10, 10), (10, 0.1), (0.1, 10), (0.1, 0.1)])
def test_parameters_six_decades_apart(decay, method, up, down):
    model = decay.model(
        diffusivity=lambda T: T / 4e3,
        initial=lambda x, S: 1e4 * S * np.sin(np.pi * x),
        parameters={"T": 1.0, "S": 1.0},
    )
    start = {"beta": 0.5, "T": 4e2 * up, "S": 1e-4 * down}
    fit = lab.identify(model, decay.data(), start, method=method)
    assert fit.values == pytest.approx({"beta": 0.7, "T": 4e2, "S": 1e-4}, rel=1e-4)


@METHODS
@pytest.mark.parametrize("gain", [3e4, -2.0, 1e-9])
def test_unknown_gain_and_offset_of_any_size(decay, method, gain):
    data = decay.observe(gain * (decay.exact() + 5))
    start = {"beta": 0.5, "D": 0.5, "gain": 1, "offset": 0}
    fit = lab.identify(decay.model(), data, start, method=method)
    truth = {"beta": 0.7, "D": 0.1, "gain": gain, "offset": 5 * gain}
    assert fit.converged
    assert fit.values == pytest.approx(truth, rel=1e-4, abs=0)


def test_series_of_three_kinds_with_their_own_calibrations(decay):
    a = decay.amplitude(decay.t)
    series = [
        decay.data(),
        lab.Observations(3 * a * 2 / np.pi + 1, t=decay.t, kind="mean", gain="g", offset="tare"),
        lab.Observations(-0.1 * np.pi * a, t=decay.t, x=1, kind="flux"),
    ]
    fit = lab.identify(decay.model(), series, {"beta": 0.5, "D": 1, "g": 1}, fixed={"tare": 1})
    assert fit.values == pytest.approx({"beta": 0.7, "D": 0.1, "g": 3}, rel=1e-4)
    assert [r.size for r in fit.residuals] == [60, 30, 30]


def test_a_problem_s_own_gain_is_not_applied_twice(decay):
    model = decay.model(
        initial=lambda x, gain: gain * np.sin(np.pi * x), parameters={"D": 0.1, "gain": 1}
    )
    fit = lab.identify(model, decay.observe(4 * decay.exact()), {"beta": 0.5, "gain": 1})
    assert fit.values["gain"] == pytest.approx(4, rel=1e-4)


def test_sigma_weights_the_measurements(decay):
    values, sigma = decay.exact(), np.full((30, 2), 1e-3)
    values[-1], sigma[-1] = 5.0, 1e3
    weighted = lab.identify(decay.model(), decay.observe(values, sigma=sigma), {"beta": 0.5})
    plain = lab.identify(decay.model(), decay.observe(values), {"beta": 0.5})
    assert weighted.values["beta"] == pytest.approx(0.7, abs=1e-4)
    assert abs(plain.values["beta"] - 0.7) > 0.1


@METHODS
@pytest.mark.parametrize("start", [1.0, 0.0])
def test_a_parameter_may_change_sign(decay, method, start):
    model = decay.model(reaction=lambda u, k: k * u, parameters={"D": 0.1, "k": 0})
    fit = lab.identify(model, decay.data(k=-0.5), {"beta": 0.5, "k": start}, method=method)
    assert fit.values == pytest.approx({"beta": 0.7, "k": -0.5}, rel=1e-4)


@METHODS
@pytest.mark.parametrize("start", [0.4, 1.0])
def test_an_order_beyond_one_ends_on_the_bound(decay, method, start):
    data = decay.data(beta=1.1)
    fit = lab.identify(decay.model(), data, {"beta": start, "D": 0.3}, method=method)
    held = lab.identify(decay.model(), data, {"D": 0.3}, fixed={"beta": 1})
    assert fit.converged
    assert fit.values == {"beta": 1.0, "D": pytest.approx(held.values["D"], rel=1e-3)}
    assert fit.interval("beta")[1] == 1
    assert "beta sits on its upper bound" in repr(fit)


@METHODS
def test_classical_data_give_order_one(decay, method):
    model = decay.model("l1", nodes=21)
    fit = lab.identify(model, model.solve(1.0).observe([1, 2]), {"beta": 0.5}, method=method)
    assert fit.converged
    assert fit.values["beta"] == pytest.approx(1, abs=1e-6)


def test_bounds_open_orders_above_one(decay):
    model = decay.model("bdf2", steps=400, nodes=101)
    fit = lab.identify(model, decay.data(beta=1.4), {"beta": 0.8}, bounds={"beta": (0, 2)})
    assert fit.values["beta"] == pytest.approx(1.4, abs=1e-3)


@METHODS
def test_no_trial_leaves_the_bounds(decay, method):
    tried = []
    model = decay.model(diffusivity=lambda D, beta: tried.append((beta, D)) or D)
    bounds = {"beta": (0.75, 0.9), "D": (0.2, 0.5)}
    fit = lab.identify(model, decay.data(), {"beta": 0.9, "D": 0.5}, bounds=bounds, method=method)
    assert (fit.values["D"], fit.stderr["D"] > 0) == (0.2, True)
    assert np.all(np.min(tried, axis=0) >= [0.75, 0.2])
    assert np.all(np.max(tried, axis=0) <= [0.9, 0.5])


@METHODS
def test_a_trial_that_cannot_be_solved_is_stepped_back_from(decay, method):
    tried = []
    model = decay.model(diffusivity=lambda D: tried.append(D) or D - 0.9, parameters={"D": 1})
    fit = lab.identify(model, decay.data(), {"D": 2.0}, fixed={"beta": 0.7}, method=method)
    assert min(tried) < 0.9
    assert (fit.converged, fit.values["D"]) == (True, pytest.approx(1.0, rel=1e-5))


@METHODS
def test_stopping_against_unsolvable_values_is_not_convergence(decay, method):
    model = decay.model(diffusivity=lambda D: D if D > 0.2 else np.nan, nodes=21)
    fit = lab.identify(model, decay.data(), {"D": 0.5}, fixed={"beta": 0.7}, method=method)
    assert not fit.converged
    assert "cannot be solved" in fit.warnings[0]


@METHODS
def test_a_capped_search_says_that_it_did_not_converge(decay, method):
    options = {"max_iterations": 2}
    fit = lab.identify(decay.model(), decay.data(), {"beta": 0.1}, method=method, options=options)
    assert (fit.converged, fit.iterations) == (False, 2)
    assert "did not converge" in fit.warnings[0]


def test_history_follows_algorithm_4_1(decay):
    def residual(beta):
        return (decay.exact(beta=beta) - decay.exact()).ravel()

    fit = lab.identify(decay.model(nodes=801), decay.data(), {"beta": 0.5}, method="lm-armijo")
    r, J = residual(0.5), (residual(0.501) - residual(0.5)) / 1e-3
    step = -J @ r / (J @ J + 1)
    first = {"beta": 0.5, "objective": r @ r / 2, "step": abs(step), "alpha": 1}
    assert fit.history[0] == pytest.approx(first, rel=1e-4)
    assert fit.history[1]["beta"] == pytest.approx(0.5 + step, rel=1e-5)
    assert [row["alpha"] for row in fit.history] == [0.5**k for k in range(fit.iterations)]
    assert fit.history[-1]["beta"] == fit.values["beta"]
    assert fit.history[-1]["step"] <= 1e-7


def test_a_parameter_called_alpha_keeps_its_place_in_the_history(decay):
    model = decay.model(diffusivity=lambda alpha: alpha, parameters={"alpha": 1})
    fit = lab.identify(model, decay.data(), {"beta": 0.5, "alpha": 0.3}, method="lm-armijo")
    assert (fit.history[0]["alpha"], fit.history[0]["alpha_"]) == (0.3, 1)


@METHODS
def test_all_zero_data_fit_cleanly(decay, method):
    data = decay.observe(np.zeros((30, 2)))
    fit = lab.identify(decay.model(initial=0.0), data, {"beta": 0.5}, method=method)
    assert (fit.values, fit.rmse, fit.stderr) == ({"beta": 0.5}, 0, {"beta": np.inf})
    assert "cannot determine beta" in fit.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {}}, "start is empty"),
        ({"start": 0.5}, "start must be a dict"),
        ({"start": {"D": 1}}, "beta has no value"),
        ({"start": {"beta": np.nan}}, r"start\['beta'\]"),
        ({"start": {"beta": 1.5}}, "outside its bounds"),
        ({"start": {"beta": 0.5, "d": 1}}, "start names 'd'"),
        ({"start": {"beta": 0.5, "D": -1}}, "diffusivity must be positive"),
        ({"fixed": {"beta": 1}}, "both start and fixed"),
        ({"fixed": {"k": 1}}, "fixed names 'k'"),
        ({"bounds": {"k": (0, 1)}}, "bounds names 'k'"),
        ({"bounds": {"beta": 1}}, "must be a pair"),
        ({"bounds": {"beta": (0.9, 0.1)}}, "low < high"),
        ({"bounds": {"beta": (0, 1.5)}}, "bdf2"),
        ({"method": "newton"}, "method must be"),
        ({"options": {"rho": 0.5}}, r"options\['rho'\] is unknown"),
        ({"method": "lm-armijo", "options": {"rho": 1}}, "between 0 and 1"),
        ({"observations": [1.0]}, "observations must be"),
        ({"observations": []}, "observations must be"),
        ({"model": None}, "model must be"),
        (
            {"observations": lab.Observations(1, t=1, x=0.5), "start": {"beta": 1, "D": 1}},
            "too few",
        ),
    ],
)
def test_bad_input_is_named(decay, changes, message):
    arguments = {"model": decay.model(), "observations": decay.data(), "start": {"beta": 0.5}}
    with pytest.raises((ValueError, TypeError), match=message):
        lab.identify(**arguments | changes)


@pytest.mark.parametrize("beta", [0.5, 1.0])
@pytest.mark.parametrize("D", [0.01, 1.0])
def test_a_free_gain_does_not_trap_an_uptake_at_a_low_order(decay, beta, D):
    t, n = np.linspace(0.02, 2, 50), np.arange(1, 200, 2)
    left = sum(8 / (k * np.pi) ** 2 * decay.amplitude(t, beta, 0.1 * k**2) for k in n)
    data = lab.Observations(20 + 400 * (1 - left), t=t, kind="mean")
    model = decay.model(nodes=81, initial=0.0, boundary=lab.Dirichlet(1.0))
    fit = lab.identify(model, data, {"beta": 0.3, "D": D, "gain": 1, "offset": 0})
    assert (fit.values["beta"], fit.values["D"]) == pytest.approx((beta, 0.1), rel=0.01)


def test_a_gain_stays_within_its_bounds(decay):
    start, bounds = {"gain": 1, "offset": 0}, {"gain": (0, 2)}
    data = decay.observe(3 * decay.exact())
    fit = lab.identify(decay.model(), data, start, fixed={"beta": 0.7}, bounds=bounds)
    assert fit.values == pytest.approx({"gain": 2, "offset": decay.exact().mean()}, rel=1e-3)
    assert "gain sits on its upper bound" in repr(fit)


@pytest.mark.parametrize(("limit", "reported"), [(0.6, False), (0.8, True)])
def test_a_model_s_warning_is_passed_on_for_the_answer_only(decay, monkeypatch, limit, reported):
    def solve(self, beta, solve=lab.FullModel.solve, **keywords):
        if beta < limit:
            warnings.warn("Low order.", RuntimeWarning, stacklevel=1)
        return solve(self, beta, **keywords)

    monkeypatch.setattr(lab.FullModel, "solve", solve)
    with warnings.catch_warnings(action="error"):
        fit = lab.identify(decay.model(), decay.data(noise=0.01), {"beta": 0.3})
        assert fit.warnings == ["At the fitted values the model warns: Low order."] * reported


def test_a_gain_that_the_problem_only_declares_calibrates_the_signal(decay):
    model = decay.model(parameters={"D": 0.1, "gain": 3, "offset": 1})
    data = decay.observe(3 * decay.exact() + 2)
    fit = lab.identify(model, data, {"beta": 0.5, "D": 0.5, "offset": 0})
    assert fit.values == pytest.approx({"beta": 0.7, "D": 0.1, "offset": 2}, rel=1e-3)


@pytest.mark.parametrize("method", ["trf", "lm-armijo"])
def test_a_start_beyond_the_peak_of_a_flux(decay, method):
    t = np.linspace(0.05, 2, 20)
    data = lab.Observations(-0.1 * np.pi * decay.amplitude(t), t=t, x=0, kind="flux")
    fit = lab.identify(decay.model(), data, {"beta": 0.5, "D": 1}, method=method)
    assert fit.values == pytest.approx({"beta": 0.7, "D": 0.1}, rel=1e-3)


@pytest.mark.parametrize("beta", [0.4, 0.7])
def test_a_start_at_which_a_pulse_has_long_passed(beta):
    x, t, D = np.linspace(0, 0.01, 41), np.linspace(100, 7200, 25), 4e-6 / 7200**beta
    pulse, sealed = np.exp(-((x - 0.003) ** 2) / 5e-7), lab.Neumann(0.0)
    problem = lab.Problem(
        lab.Grid(x), diffusivity=lambda D: D, initial=pulse, boundary=sealed, parameters={"D": D}
    )
    model = lab.FullModel(problem, t_final=7200, steps=32, scheme="laplace")
    data = lab.Observations(model.solve(beta, t_eval=t).u[:, 20], t=t, x=x[20])
    fit = lab.identify(model, data, {"beta": 1, "D": 10 * D})
    assert fit.values == pytest.approx({"beta": beta, "D": D}, rel=1e-4, abs=0)


@METHODS
def test_a_bug_that_only_a_trial_point_meets_is_raised(decay, method):
    model = decay.model(diffusivity=lambda D: D if D > 0.2 else float("a typo"), nodes=21)
    with pytest.raises(ValueError, match="a typo") as caught:
        lab.identify(model, decay.data(), {"D": 0.5}, fixed={"beta": 0.7}, method=method)
    assert "The fit was trying D = " in caught.value.__notes__[-1]


def test_a_square_root_that_does_not_exist_is_stepped_back_from(decay):
    tried = []
    model = decay.model(
        diffusivity=lambda D: tried.append(D) or math.sqrt(D - 0.9) ** 2, parameters={"D": 1}
    )
    fit = lab.identify(model, decay.data(), {"D": 2.0}, fixed={"beta": 0.7})
    assert min(tried) < 0.9
    assert fit.values["D"] == pytest.approx(1.0, rel=1e-5)


@pytest.mark.parametrize(
    "fail", [lambda: 1 / 0, lambda: math.exp(1e3), lambda: np.linalg.inv(np.zeros((2, 2)))]
)
def test_failed_arithmetic_in_a_users_function_is_stepped_back_from(decay, fail):
    tried = []
    model = decay.model(
        diffusivity=lambda D: tried.append(D) or (D - 0.9 if D > 0.9 else fail()),
        parameters={"D": 1},
    )
    fit = lab.identify(model, decay.data(), {"D": 2.0}, fixed={"beta": 0.7})
    assert min(tried) < 0.9
    assert fit.values["D"] == pytest.approx(1.0, rel=1e-5)


@pytest.mark.parametrize(
    ("fail", "error"),
    [
        (lambda: math.sqrt(-1), ValueError),
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: np.linalg.inv(np.zeros((2, 2))), np.linalg.LinAlgError),
    ],
)
def test_failed_arithmetic_of_ours_is_not_stepped_back_from(decay, monkeypatch, fail, error):
    def solve(self, beta, solve=lab.FullModel.solve, **keywords):
        return fail() if beta > 0.6 else solve(self, beta, **keywords)

    monkeypatch.setattr(lab.FullModel, "solve", solve)
    with pytest.raises(error) as caught:
        lab.identify(decay.model(), decay.data(), {"beta": 0.5})
    assert caught.type is error


def test_a_source_that_follows_the_order_is_named_and_the_remedy_works():
    def source(x, t, order):
        """It makes u = t² sin πx for every order."""
        return (2 * t ** (2 - order) / math.gamma(3 - order) + np.pi**2 * t**2) * np.sin(np.pi * x)

    def fit(start, fixed=None, **fields):
        problem = lab.Problem(lab.Grid(np.linspace(0, 1, 65)), **fields)
        model = lab.FullModel(problem, t_final=1.0, steps=20, scheme="bdf2")
        t = model.times[1:]
        return lab.identify(model, lab.Observations(t**2, t=t, x=0.5), start, fixed=fixed)

    def is_named(fit):
        return any("The source asked for beta" in warning for warning in fit.warnings)

    following = {"source": lambda x, t, beta: source(x, t, beta)}
    assert is_named(fit({"beta": 0.6}, **following))
    assert not is_named(fit({"gain": 1.0}, {"beta": 0.4}, **following))
    held = fit({"beta": 0.6}, source=source, parameters={"order": 0.4})
    assert not is_named(held)
    assert held.values["beta"] == pytest.approx(0.4, abs=0.01)


def test_a_coefficient_that_follows_the_order_is_named_only_if_the_order_is_in_doubt(decay):
    model = decay.model(diffusivity=lambda D, beta: D / 2**beta, nodes=21)
    clear, vague = (
        lab.identify(model, decay.data(noise), {"beta": 0.5, "D": 0.2}) for noise in (0.01, 1.0)
    )
    assert not any("asked for beta" in warning for warning in clear.warnings)
    assert vague.stderr["beta"] > 0.25
    assert any("The diffusivity asked for beta" in warning for warning in vague.warnings)


def test_a_matrix_that_overflows_is_a_failed_solve():
    terms = [(lambda k: k, np.array([[3.0, -1.0], [-2.0, 3.0]]))]
    problem = lab.MatrixProblem(np.eye(2), terms, initial=1.0, parameters={"k": 1e308})
    with np.errstate(all="ignore"), pytest.raises(lab.ConvergenceError):
        lab.FullModel(problem, t_final=1.0, steps=1, scheme="laplace").solve(0.5)
