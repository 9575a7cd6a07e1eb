"""Export and pictures of a fit."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tfpde_lab as lab

AWKWARD = r"<b>$\frac$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fit(decay):
    values = decay.data(noise=0.01).values.reshape(30, 2).copy()
    values[3, 0] = np.nan
    model = decay.model(parameters={"D": 0.1, AWKWARD: 1.0})
    return lab.identify(model, decay.observe(values, name=AWKWARD), {"beta": 0.5, AWKWARD: 1.0})


def test_json_is_strict_and_complete(fit, tmp_path):
    fit.to_json(tmp_path / "fit.json")
    report = json.loads((tmp_path / "fit.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert report["values"] == fit.values
    assert report["stderr"] == {"beta": fit.stderr["beta"], AWKWARD: None}
    assert report["fixed"] == {"D": 0.1, "gain": 1, "offset": 0}
    assert report["observations"] == [{"name": AWKWARD, "kind": "value", "count": 59, "dropped": 1}]
    assert report["warnings"] == fit.warnings != []


def test_frame(fit):
    row = [fit.values["beta"], fit.stderr["beta"], *fit.interval("beta", 0.8)]
    assert fit.to_frame(0.8).loc["beta"].tolist() == row


def test_names_stay_text(fit):
    for shown in (fit, fit.compare_classical(), fit.to_frame(), fit.error_budget()):
        assert "<b>" not in shown._repr_html_()
    fit.plot().figure.canvas.draw()  # As mathematics, the name would not parse.


def test_the_picture_shows_data_fit_and_residuals(decay):
    data = decay.data(noise=0.01)
    fit = lab.identify(decay.model(), data, {"beta": 0.5})
    left, right = fit.plot().figure.axes
    exact = decay.exact(**fit.values)[:, 0]
    np.testing.assert_array_equal(left.lines[0].get_ydata(), data.values[::2])
    t, curve = left.lines[1].get_data()
    expected = decay.amplitude(t, **fit.values) * np.sin(0.21 * np.pi)
    np.testing.assert_allclose(curve, expected, atol=1e-4)
    np.testing.assert_allclose(right.lines[1].get_ydata(), data.values[::2] - exact, atol=1e-4)


def test_each_kind_of_series_gets_its_own_row(decay):
    model, rng = decay.model(), np.random.default_rng(0)
    series = [
        model.solve(0.7).observe([1, 2]),
        lab.Observations(0.3, t=decay.t, kind="mean", name=AWKWARD),
        lab.Observations(0.3, t=rng.random(20), x=rng.random(20)),
    ]
    fit = lab.identify(model, series, {"beta": 0.5})
    figure = fit.plot().figure
    figure.canvas.draw()
    assert [ax.get_xlabel() for ax in figure.axes[::2]] == ["$x$", "$t$", "fitted"]
    with pytest.raises(ValueError, match="ax must hold 6 Axes"):
        fit.plot(figure.axes[:2])
