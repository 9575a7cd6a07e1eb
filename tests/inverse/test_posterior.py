import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfpde_lab as lab

CALIBRATION = {"gain": 1, "offset": 0}
QUANTILES = [0.025, 0.16, 0.5, 0.84, 0.975]
pytestmark = pytest.mark.slow


def test_a_straight_line_has_student_s_posterior(decay):
    data = decay.data(noise=0.01)
    fit = lab.identify(decay.model(nodes=101), data, CALIBRATION, fixed={"beta": 0.7})
    draws = fit.posterior(seed=0)
    line = stats.linregress(decay.exact().ravel(), data.values)
    expected = stats.t.ppf(QUANTILES, 58, line.slope, line.stderr)
    assert draws.shape == (4000, 2)
    assert draws.attrs["converged"]
    np.testing.assert_allclose(draws["gain"].quantile(QUANTILES), expected, atol=0.2 * line.stderr)
    pd.testing.assert_frame_equal(draws, fit.posterior(seed=0))
    assert sum(ax.get_visible() for ax in fit.plot_posterior(draws).axes) == 3
    plt.close("all")


def test_order_and_diffusivity_against_a_quadrature_with_a_bound(decay):
    data = decay.data(noise=0.05, beta=0.97)
    rom = lab.reduce(decay.model(nodes=101), ranges={"beta": (0.6, 1), "D": (0.05, 0.2)}, r=1)
    draws = lab.identify(rom, data, {"beta": 0.5, "D": 0.3}).posterior(seed=0)
    orders, Ds = np.arange(0.751, 1, 0.002), np.linspace(0.07, 0.13, 61)
    squares = [
        [np.sum((decay.exact(beta=b, D=D).ravel() - data.values) ** 2) for D in Ds] for b in orders
    ]
    density = np.array(squares) ** -30
    assert draws["beta"].max() <= 1
    for name, grid, weights in (("beta", orders, density.sum(1)), ("D", Ds, density.sum(0))):
        mean = np.average(grid, weights=weights)
        deviation = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert draws[name].mean() == pytest.approx(mean, abs=0.1 * deviation)
        assert draws[name].std() == pytest.approx(deviation, rel=0.08)


def test_it_is_drawn_under_the_fit_s_noise(decay):
    values = decay.amplitude(decay.t) + 0.005 * np.random.default_rng(1).normal(size=30).cumsum()
    data = lab.Observations(values, t=decay.t, x=0.5)
    fit = lab.identify(decay.model(), data, CALIBRATION, fixed={"beta": 0.7}, noise="auto")
    ends = fit.posterior(seed=0)["gain"].quantile([0.025, 0.975])
    np.testing.assert_allclose(ends, fit.interval("gain"), atol=0.3 * fit.stderr["gain"])


def test_walkers_that_do_not_agree_draw_a_warning(decay, monkeypatch):
    monkeypatch.setattr("tfpde_lab.inverse.posterior._Proposal.__call__", lambda _, z, r: (z, 0))
    monkeypatch.setattr("tfpde_lab.inverse.posterior.MOST_STRETCHES", 1)
    fit = lab.identify(decay.model(), decay.data(0.01), CALIBRATION, fixed={"beta": 0.7})
    with pytest.warns(UserWarning, match="has not converged"):
        assert not fit.posterior(500, seed=0).attrs["converged"]


def test_a_posterior_that_does_not_exist_is_refused(decay):
    model = decay.model(parameters={"D": 0.1, "idle": 1}, nodes=21)
    with pytest.raises(ValueError, match="cannot determine idle"):
        lab.identify(model, decay.data(0.01), {"beta": 0.5, "idle": 1}).posterior()
    with pytest.raises(ValueError, match="no noise"):
        lab.identify(model, model.solve(0.7).observe(), {"beta": 0.5}).posterior()
