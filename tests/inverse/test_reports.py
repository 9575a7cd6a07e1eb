"""Export and pictures of a fit."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


def test_every_result_can_be_printed_where_there_is_no_greek(decay, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    fit = lab.identify(
        decay.model(),
        decay.observe(decay.data(0.01).values.reshape(30, 2), name="Δm"),
        {"beta": 0.5},
        noise="auto",
    )
    comparison = fit.compare_classical()
    print(fit, fit.noise, fit.warnings, fit.error_budget(), comparison, comparison.verdict)
    print(fit.to_json())
    assert b"fits better than beta = 1" in stream.buffer.getvalue()
    assert json.loads(fit.to_json())["observations"][0]["name"] == "Δm"


def test_the_picture_has_the_data_s_names_a_band_and_the_classical_fit(decay):
    values = decay.data(noise=0.01).values[1::2]
    table = pd.DataFrame({"time (s)": decay.t, "mass ($)": values})
    data = lab.Observations(table["mass ($)"], t=table["time (s)"], x=0.53)
    model, shape = decay.model(), np.sin(0.53 * np.pi)
    fit = lab.identify(model, data, {"beta": 0.5, "D": 0.3})
    left = fit.plot()
    assert (left.get_xlabel(), left.get_ylabel()) == ("time (s)", r"mass (\$)")
    t, curve = next(line for line in left.lines if line.get_label() == "β = 1").get_data()
    D = fit.compare_classical().classical.values["D"]
    np.testing.assert_allclose(curve, np.exp(-(np.pi**2) * D * t) * shape, atol=1e-4)

    fit = lab.identify(model, data, {"gain": 1}, fixed={"beta": 0.7})
    left = fit.plot(xlabel="age", rivals={})
    t, edge = left.collections[0].get_paths()[0].vertices.T
    gains = edge / (decay.amplitude(t) * shape)
    assert (gains.min(), gains.max()) == pytest.approx(fit.interval("gain"), abs=1e-4)
    assert left.get_xlabel() == "age"


def test_a_tail_is_drawn_on_a_logarithmic_scale(decay):
    values = decay.amplitude(decay.t, D=5.0) + np.random.default_rng(0).normal(0, 1e-4, 30)
    t = np.append(0, decay.t)
    fit = lab.identify(
        decay.model(), lab.Observations([1, *values], t=t, x=0.5), {"beta": 0.5, "D": 3}
    )
    assert fit.plot().get_yscale() == "log"


def test_own_matrices_are_fitted_budgeted_exported_and_drawn(decay):
    rates = np.pi**2 * np.array([1, 4])
    problem = lab.MatrixProblem(
        np.eye(2), [(lambda D: D, np.diag(rates))], initial=1.0, parameters={"D": 1}
    )
    modes = np.column_stack([decay.amplitude(decay.t, D=D) for D in (0.1, 0.4)])
    weights = np.array([[1, 0.5], [0, 2]])
    values = modes @ weights.T + np.random.default_rng(0).normal(0, 1e-3, (30, 2))
    data = lab.Observations(values, t=decay.t[:, None], weights=weights)
    model = lab.FullModel(problem, t_final=2, steps=8, scheme="laplace")
    fit = lab.identify(model, data, {"beta": 0.5, "D": 0.3}, noise="auto")
    assert fit.values == pytest.approx({"beta": 0.7, "D": 0.1}, rel=0.005)
    row = fit.error_budget().loc["D"]
    assert np.isnan(row["grid"])
    assert row["refine"].startswith("noise")
    assert "mesh's share is unknown" in row["refine"]
    assert json.loads(fit.to_json())["model"]["nodes"] == [2]
    labels = [text.get_text() for text in fit.plot().get_legend().get_texts()]
    assert labels == ["sensor = 0", "sensor = 1", "fit", "β = 1"]


def test_a_rival_may_have_fewer_rows_and_another_kind_of_model(decay):
    values = decay.data(noise=0.01).values[1::2]
    fit = lab.identify(decay.model(), lab.Observations(values, t=decay.t, x=0.53), {"beta": 0.5})
    problem = lab.MatrixProblem(
        np.eye(1), [(lambda k: k, np.eye(1))], initial=1.0, parameters={"k": 1}
    )
    model = lab.FullModel(problem, t_final=2, steps=8, scheme="laplace")
    thinned = lab.Observations(values[::3], t=decay.t[::3], weights=[1.0])
    rival = lab.identify(model, thinned, {"k": 1}, fixed={"beta": 1})
    lines = fit.plot(rivals={"one rate": rival}).lines
    t, curve = next(line for line in lines if line.get_label() == "one rate").get_data()
    np.testing.assert_allclose(curve, np.exp(-rival.values["k"] * t), atol=1e-8)


def test_the_band_under_many_noise_models_is_as_wide_as_the_interval(decay):
    data = lab.Observations(decay.data(noise=0.01).values[1::2], t=decay.t, x=0.53)
    fit = lab.identify(decay.model(), data, {"offset": 0}, fixed={"beta": 0.7}, noise="auto")
    edges = fit.plot().figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert np.ptp(edges) == pytest.approx(np.ptp(fit.interval("offset")), rel=0.03)
