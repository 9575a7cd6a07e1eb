"""The observation operator, against closed-form solutions."""

import numpy as np
import pytest

import tfpde_lab as lab


def read(model, beta=0.7, **where):
    """What the model gives there: a fit to zeros leaves minus that, and minus its offset."""
    fit = lab.identify(model, lab.Observations(0.0, **where), {"offset": 0}, fixed={"beta": beta})
    return -fit.residuals[0] - fit.values["offset"]


def uneven(cells, low=0.0, high=1.0):
    s = np.linspace(0, 1, cells + 1)
    return low + (high - low) * (s + s**2) / 2


def exact_in_time(grid, t_final=1.0, **fields):
    return lab.FullModel(lab.Problem(grid, **fields), t_final=t_final, steps=8, scheme="laplace")


@pytest.mark.parametrize("kind", ["value", "mean", "flux"])
def test_second_order_on_an_uneven_2d_grid(decay, kind):
    t = np.array([0.3, 1.0, 0.05])
    where, shape = {
        "value": ({"x": 0.37, "y": 1.23}, np.sin(0.37 * np.pi) * np.sin(0.615 * np.pi)),
        "mean": ({}, 4 / np.pi**2),
        "flux": (
            {"x": [0, 1, 0.37], "y": [1.23, 1.23, 2]},
            -np.pi * np.array([0.1, 0.1, 0.2]) * np.sin(np.pi * np.array([0.615, 0.615, 0.37])),
        ),
    }[kind]
    errors = []
    for cells in (32, 64):
        model = exact_in_time(
            lab.Grid(uneven(cells), uneven(cells * 3 // 4, high=2)),
            diffusivity=(0.1, 0.4),
            initial=lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y / 2),
        )
        exact = decay.amplitude(t, D=0.2) * shape
        errors.append(np.abs(read(model, t=t, kind=kind, **where) / exact - 1).max())
    assert errors[1] < 1.5e-3
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_a_cubic_is_interpolated_exactly_in_3d():
    def cubic(x, y, z):
        return x**3 * y + y**2 * z**3 - x * z

    grid = lab.Grid(uneven(5), uneven(6), uneven(7))
    model = exact_in_time(grid, initial=cubic, boundary=lab.Dirichlet(cubic))
    x, y, z = np.random.default_rng(0).random((3, 50))
    np.testing.assert_allclose(read(model, t=0, x=x, y=y, z=z), cubic(x, y, z), atol=1e-13)


def test_a_jump_in_spacing_does_not_magnify_errors():
    nodes, points = np.array([0, 1e-6, 2e-6, 1, 2]), np.array([0.5, 1.5e-6, 1.0])
    # What is read of a state that is 1 on one node is that node's weight.
    models = [exact_in_time(lab.Grid(nodes), initial=u, boundary=lab.Neumann(0)) for u in np.eye(5)]
    weights = np.array([read(model, t=0, x=points) for model in models])
    assert np.abs(weights).sum(axis=0).max() <= 3
    np.testing.assert_allclose(nodes @ weights, points)


def test_mean_and_flux_of_a_sphere(decay):
    grid = lab.Grid(uneven(200), geometry="spherical")
    model, t = exact_in_time(grid, diffusivity=0.1, initial=lambda x: np.sinc(x)), [0, 0.5]
    amplitude = decay.amplitude(t)
    np.testing.assert_allclose(read(model, t=t, kind="mean"), 3 / np.pi**2 * amplitude, rtol=1e-4)
    np.testing.assert_allclose(read(model, t=t, x=1, kind="flux"), -0.1 * amplitude, rtol=1e-4)


def test_flux_through_layers_is_exact_at_steady_state():
    # The interface lies between the first two nodes, where a gradient would be meaningless.
    model = exact_in_time(
        lab.Grid(np.linspace(0, 1, 11)),
        t_final=1e4,
        diffusivity=lambda x: np.where(x < 0.13, 1.0, 5.0),
        boundary={"x+": lab.Robin(2.0, 3.0)},
    )
    flow = 3 / (0.13 / 1 + 0.87 / 5 + 1 / 2)
    flux = read(model, beta=1, t=1e4, x=[0, 1], kind="flux")
    np.testing.assert_allclose(flux, [-flow, flow], rtol=1e-7)


def test_flux_on_a_neumann_side_is_the_one_prescribed():
    problem = lab.Problem(lab.Grid(uneven(8)), boundary={"x-": lab.Neumann(lambda t: 2 * t)})
    model = lab.FullModel(problem, t_final=1, steps=8)
    np.testing.assert_allclose(read(model, t=[0.3, 0.9], x=0, kind="flux"), [0.6, 1.8])


def test_a_sample_is_empty_at_time_zero():
    model = exact_in_time(lab.Grid(uneven(8)), boundary=lab.Dirichlet(1.0))
    assert read(model, t=0, kind="mean") == 0


@pytest.mark.parametrize("scheme", ["laplace", "l1"])
@pytest.mark.parametrize("beta", [0.3, 1.0])
def test_a_long_record_is_read_from_few_times(decay, monkeypatch, scheme, beta):
    model, t = decay.model(scheme, nodes=21), np.linspace(0, 2, 5000)
    direct = model.solve(beta, t_eval=t).u[:, 10]

    def solve_at_few_times(self, *, t_eval, solve=lab.FullModel.solve, **values):
        assert len(t_eval) < 200
        return solve(self, t_eval=t_eval, **values)

    monkeypatch.setattr(lab.FullModel, "solve", solve_at_few_times)
    np.testing.assert_allclose(read(model, beta, t=t, x=0.5), direct, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"t": 1, "x": [0.5, 1.01]}, r"probe: x = 1.01 lies outside the domain.*1 of 2"),
        ({"t": 2.5, "x": 0.5}, "probe: t = 2.5 lies outside the model's time span"),
        ({"t": -1, "x": 0.5}, "t = -1 lies outside"),
        ({"t": 1, "x": 0.5, "y": 0.5}, "given by x, not by x, y"),
        ({"t": 1, "x": 0.5, "kind": "flux"}, "x = 0.5 is not on it"),
    ],
)
def test_points_outside_are_refused_by_name(decay, where, message):
    with pytest.raises(ValueError, match=message):
        read(decay.model(), name="probe", **where)


def test_rounding_does_not_put_a_point_outside(decay):
    assert read(decay.model(), t=np.nextafter(2, 3), x=np.nextafter(1, 2)) == 0


def test_flux_at_a_corner_is_refused():
    with pytest.raises(ValueError, match="corner"):
        read(exact_in_time(lab.Grid(uneven(4), uneven(4))), t=1, x=0, y=1, kind="flux")
