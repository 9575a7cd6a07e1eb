"""Thin layers, closed domains, and reactions as steep as a root."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import tfpde_lab as lab

X, CLOSED = np.linspace(0, 1, 11), lab.Neumann(0.0)


@pytest.mark.parametrize(("low", "high"), [(0.41, 0.49), (0.39, 0.51), (0.4, 0.5), (0.0, 0.03)])
@pytest.mark.parametrize("geometry", ["cartesian", "cylindrical"])
@pytest.mark.parametrize("form", ["fixed", "parameter", "moving"])
def test_a_layer_along_the_flux_conducts_in_parallel(low, high, geometry, form):
    diffusivity = {
        "fixed": lambda x: np.where((x >= low) & (x < high), 1000.0, 1.0),
        "parameter": lambda x, D: np.where((x >= low) & (x < high), D, 1.0),
        "moving": lambda x, top: np.where((x >= low) & (x < top), 1000.0, 1.0),
    }[form]
    problem = lab.Problem(
        lab.Grid(X, 1e4 * X, geometry=geometry),
        diffusivity=diffusivity,
        boundary={"x-": CLOSED, "x+": CLOSED, "y-": lab.Neumann(1.0)},
        parameters={"D": 1000.0, "top": high},
    )
    u = lab.FullModel(problem, t_final=1e14, steps=2).solve(1.0).final
    share = high - low if geometry == "cartesian" else high**2 - low**2
    np.testing.assert_allclose(5000 / u[:, 5], 1 + 999 * share, rtol=1e-5)


def test_a_batch_projects_the_faces_that_an_interface_cuts():
    problem = lab.Problem(
        lab.Grid(X),
        diffusivity=lambda x, D: np.where(x < 0.43, D, 1.0),
        source=1.0,
        parameters={"D": 1.0},
    )
    model = lab.FullModel(problem, t_final=1.0, steps=4)
    contrasts = np.geomspace(0.1, 10, 30)
    expected = [model.solve(0.7, D=D).final for D in contrasts]
    np.testing.assert_allclose(model.solve_many(0.7, D=contrasts).final, expected, atol=1e-13)


def test_a_fibre_along_the_flux_conducts_in_parallel():
    def fibre(y, z):
        return np.where((abs(y - 0.43) < 0.04) & (abs(z - 0.51) < 0.03), 1000.0, 1.0)

    sides = dict.fromkeys(["y-", "y+", "z-", "z+"], CLOSED) | {"x-": lab.Neumann(1.0)}
    problem = lab.Problem(lab.Grid(1e4 * X[::2], X, X), diffusivity=fibre, boundary=sides)
    u = lab.FullModel(problem, t_final=1e14, steps=2).solve(1.0).final
    np.testing.assert_allclose(4000 / u[3], 1 + 999 * 0.08 * 0.06, rtol=1e-4)


def test_a_fast_layer_carries_its_share_of_the_flow():
    layer = lambda y: np.where((y > 0.41) & (y < 0.49), 1.0, 0.0)  # noqa: E731
    problem = lab.Problem(
        lab.Grid(X, X),
        velocity=(layer, 0.0),
        initial=1.0,
        boundary={"x-": lab.TotalFlux(), "x+": CLOSED, "y-": CLOSED, "y+": CLOSED},
    )
    u = lab.FullModel(problem, t_final=1e-6, steps=1).solve(1.0).final
    assert np.sum((1 - u) * problem.grid.volumes) == pytest.approx(0.08e-6, rel=1e-4)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize(("size", "T"), [(1e-3, 1e6), (1e-6, 1e6), (1e-7, 1e7), (1e-9, 1e9)])
@pytest.mark.parametrize("shape", ["sphere", "square", "ring"])
def test_a_closed_and_well_mixed_domain_decays_as_a_whole(size, T, shape):
    x = np.linspace(0, size, 21)
    grid = lab.Grid(
        *[x] * (1 + (shape == "square")), geometry="spherical" if shape == "sphere" else "cartesian"
    )
    start = 2 + np.cos(2 * np.pi * grid.mesh[0] / size)
    problem = lab.Problem(
        grid,
        diffusivity=1e-9,
        reaction=lambda u: u / T,
        initial=start,
        boundary=lab.Periodic() if shape == "ring" else CLOSED,
    )
    u = lab.FullModel(problem, t_final=T, steps=20).solve(1.0).final
    np.testing.assert_allclose(u, np.average(start, weights=grid.volumes) * 1.05**-20, rtol=1e-9)


def test_a_stalled_iteration_falls_back_to_factorising(always_iterate, monkeypatch):
    problem = lab.Problem(
        lab.Grid(X, X, X), diffusivity=lambda x, y: np.exp(-9 * x * y), source=1.0
    )
    direct = lab.FullModel(problem, t_final=1.0, steps=2).solve(0.6).final
    always_iterate()
    monkeypatch.setattr("tfpde_lab.space.fast.iterative._MOST_ITERATIONS", 1)
    np.testing.assert_allclose(lab.FullModel(problem, t_final=1, steps=2).solve(0.6).final, direct)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e20])
@pytest.mark.parametrize(
    "g",
    [
        lambda u: 20 * np.sqrt(np.maximum(u, 0)),
        lambda u: 20 * np.sqrt(u),
        lambda u: 20 * np.maximum(u, 0) ** 0.1,
        lambda u: 20 * u / (1e-9 + np.abs(u)),
    ],
)
def test_a_reaction_as_steep_as_a_root_runs_to_extinction(g, unit):
    problem = lab.Problem(lab.Grid(X), reaction=lambda u: unit * g(u / unit), initial=unit)
    assert np.abs(lab.FullModel(problem, t_final=1, steps=64).solve(1.0).final).max() < 1e-10 * unit
    expected = [1.0]
    for _ in range(16):
        last = expected[-1]
        expected.append(brentq(lambda u: u + g(u) / 64 - last, 0, 1, xtol=1e-300, maxiter=2000))  # noqa: B023
    stirred = lab.FullModel(problem.replace(boundary=CLOSED), t_final=0.25, steps=16).solve(1.0)
    np.testing.assert_allclose(stirred.u[:, 5] / unit, expected, atol=1e-10)


@pytest.mark.parametrize("start", [0.45, 0.53, 0.541, 0.56, 0.58, 0.8, 1.0])
def test_a_long_step_takes_the_nearest_root_and_not_a_far_one(start):
    """sin 3u draws u to 0 from anywhere below π/3, but a long step has roots at −2π/3 too."""
    problem = lab.Problem(
        lab.Grid(X), reaction=lambda u: 20 * np.sin(3 * u), initial=start, boundary=CLOSED
    )
    with warnings.catch_warnings(action="ignore"):
        u = lab.FullModel(problem, t_final=10.0, steps=70).solve(0.385).u
    assert u.min() > 0 and (np.diff(u[:, 0]) < 0).all()
