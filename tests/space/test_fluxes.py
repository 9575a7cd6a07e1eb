"""A diffusivity or a velocity that depends on u."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gamma

import tfpde_lab as lab


def order(errors):
    return np.log2(errors[-2] / errors[-1])


@pytest.mark.parametrize("side", ["Dirichlet", "Neumann", "TotalFlux"])
@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
def test_a_manufactured_solution_converges_at_second_order(side, scheme):
    """u = t² eˣ with μ = 1 + u² and v = u / 2; L1 is run at β = 0.1, where its order is 1.9."""
    beta = 0.1 if scheme == "l1" else 0.6

    def source(x, t):
        u = t**2 * np.exp(x)
        return 2 * t ** (2 - beta) / gamma(3 - beta) * np.exp(x) + u**2 - u - 3 * u**3

    end = lambda t: t**2 * np.e  # noqa: E731
    outlet = {
        "Dirichlet": lab.Dirichlet(end),
        "Neumann": lab.Neumann(lambda t: end(t) + end(t) ** 3),
        "TotalFlux": lab.TotalFlux(lambda t: end(t) + end(t) ** 3 - end(t) ** 2 / 2),
    }[side]
    errors = []
    for cells in (16, 32):
        x = np.linspace(0, 1, cells + 1)
        problem = lab.Problem(
            lab.Grid(x),
            diffusivity=lambda u: 1 + u**2,
            velocity=lambda u: u / 2,
            source=source,
            boundary={"x-": lab.Dirichlet(lambda t: t**2), "x+": outlet},
        )
        model = lab.FullModel(problem, t_final=1.0, steps=cells, scheme=scheme)
        errors.append(np.abs(model.solve(beta).final - np.exp(x)).max())
    assert order(errors) == pytest.approx(2, abs=0.25)
    flux = lab.Observations([-2, np.e + np.e**3], t=1.0, x=[0.0, 1.0], kind="flux")
    fit = lab.identify(model, flux, {"gain": 1.0}, fixed={"beta": beta})
    assert fit.values["gain"] == pytest.approx(1, abs=0.01) and fit.rmse < 0.01


def test_burgers_wave_travels_at_its_speed():
    def wave(x, t):
        return 0.5 - 0.5 * np.tanh((x - 0.5 * t) / 0.2)

    errors = []
    for cells in (40, 80):
        x = np.linspace(-1, 1, cells + 1)
        problem = lab.Problem(
            lab.Grid(x),
            diffusivity=0.05,
            velocity=lambda u: u / 2,
            initial=wave,
            boundary=lab.Dirichlet(wave),
        )
        u = lab.FullModel(problem, t_final=1.0, steps=cells, scheme="bdf2").solve(1.0).final
        errors.append(np.abs(u - wave(x, 1.0)).max())
    assert order(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("geometry", ["cartesian", "cylindrical", "spherical"])
def test_barenblatts_front_spreads_into_a_dry_medium_and_keeps_its_mass(geometry):
    d = 1 + ["cartesian", "cylindrical", "spherical"].index(geometry)

    def mound(x, t):
        age = 0.1 + t
        return age ** (-d / (d + 2)) * np.maximum(
            0.04 - x**2 / (4 * (d + 2) * age ** (2 / (d + 2))), 0
        )

    grid = lab.Grid(np.linspace(0, 1, 101), geometry=geometry)
    problem = lab.Problem(
        grid, diffusivity=lambda u: 2 * u, initial=mound, boundary=lab.Neumann(0.0)
    )
    u = lab.FullModel(problem, t_final=0.4, steps=100).solve(1.0).u
    exact = mound(grid.axes[0], 0.4)
    assert grid.norm(u[-1] - exact) < 0.01 * grid.norm(exact) and u.min() > -1e-13
    np.testing.assert_allclose(u @ grid.volumes, u[0] @ grid.volumes, rtol=1e-11)


@pytest.mark.parametrize("steps", [2, 16])
@pytest.mark.parametrize(
    ("mu", "steady"),
    [
        (lambda u: u**3, lambda x: (1 - x) ** 0.25),
        (lambda u: np.exp(8 * u), lambda x: np.log1p(np.expm1(8) * (1 - x)) / 8),
    ],
)
def test_a_steep_diffusivity_reaches_kirchhoffs_steady_state(mu, steady, steps):
    x = 1 - np.linspace(1, 0, 61) ** 3
    problem = lab.Problem(lab.Grid(x), diffusivity=mu, boundary={"x-": lab.Dirichlet(1.0)})
    u = lab.FullModel(problem, t_final=1e3, steps=steps).solve(1.0).final
    np.testing.assert_allclose(u[:50], steady(x[:50]), atol=3e-3)


@pytest.mark.parametrize("beta", [0.6, 1.0])
def test_a_diffusivity_that_jumps_in_u_stays_within_its_limits_or_raises(beta):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 31)),
        diffusivity=lambda u: np.where(u > 0.5, 1, 0.01),
        boundary={"x-": lab.Dirichlet(1.0), "x+": lab.Neumann(0.0)},
    )
    try:
        u = lab.FullModel(problem, t_final=1.0, steps=16).solve(beta).u
    except lab.ConvergenceError as error:
        assert "continuous" in str(error)
    else:
        assert u.min() > -1e-9 and u.max() < 1 + 1e-9


def test_a_negative_diffusivity_and_laplace_are_refused():
    problem = lab.Problem(lab.Grid(np.linspace(0, 1, 11)), diffusivity=lambda u: 1 - u, source=50.0)
    with pytest.raises(ValueError, match=r"diffusivity must not be negative.*for u = "):
        lab.FullModel(problem, t_final=1.0, steps=100).solve(1.0)
    with pytest.raises(ValueError, match="linear problems only"):
        lab.FullModel(problem, t_final=1.0, steps=4, scheme="laplace")


COLUMN = lab.Grid(np.linspace(0, 1, 11))


def switched(switch, **fields):
    return lab.Problem(
        COLUMN,
        boundary={"x-": lab.Dirichlet(lambda c: c), "x+": lab.TotalFlux()},
        schedules={"c": ([0, switch], [1.0, 0.0])},
        **fields,
    )


@pytest.mark.parametrize("switch", [0.5, 1 / 3])
@pytest.mark.parametrize(("slope", "speed"), [(0.1, 0.0), (0.0, 0.3)])
def test_bdf2_keeps_its_order_across_a_switch_of_a_dirichlet_value(switch, slope, speed):
    def rate(t, inner, value):
        u = np.append(value, inner)
        mean = (u[1:] + u[:-1]) / 2
        inward = np.append(speed * mean**2 - (0.1 + slope * mean) * 10 * np.diff(u), 0.0)
        return -np.diff(inward) / COLUMN.volumes[1:]

    exact = np.zeros(10)
    for value, span in ((1.0, (0, switch)), (0.0, (switch, 1))):
        exact = solve_ivp(rate, span, exact, args=(value,), rtol=1e-9, atol=1e-12).y[:, -1]
    problem = switched(
        switch,
        diffusivity=(lambda u: 0.1 + slope * u) if slope else 0.1,
        velocity=(lambda u: speed * u) if speed else 0.0,
    )
    # Four times as many steps leave the switch at the same place within its step.
    models = [lab.FullModel(problem, t_final=1.0, steps=m, scheme="bdf2") for m in (32, 128)]
    errors = [np.abs(model.solve(1.0).final[1:] - exact).max() for model in models]
    assert order(errors) / 2 > 1.85


@pytest.mark.usefixtures("both_ways")
def test_a_reduced_model_corrects_a_switch_as_the_full_one_does():
    problem = switched(0.5, diffusivity=lambda u: 0.1 * (1 + u))
    full = lab.FullModel(problem, t_final=1.0, steps=8, scheme="bdf2")
    reduced = lab.reduce(full, [0.5, 0.9], r=10, s=10)
    np.testing.assert_allclose(reduced.solve_many([0.7]).u[0], full.solve(0.7).u, atol=1e-9)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
@pytest.mark.parametrize("name", ["diffusivity", "velocity", "reaction"])
@pytest.mark.parametrize(
    "function", [lambda u: u**2 / u, lambda u: 1 / u, lambda u, t: 0.1 * np.sqrt(0.6 - t)]
)
def test_a_function_of_u_that_is_not_finite_is_named(scheme, name, function):
    model = lab.FullModel(switched(2.0, **{name: function}), t_final=1.0, steps=2, scheme=scheme)
    with pytest.raises(ValueError, match=f"^{name} returned (nan|inf) for u = "):
        model.solve(0.7)


def test_a_diffusivity_of_minus_infinity_is_refused():
    model = lab.FullModel(switched(2.0, diffusivity=lambda u: np.log(u)), t_final=1.0, steps=2)
    with pytest.raises(ValueError, match="diffusivity must not be negative"):
        model.solve(0.7)
