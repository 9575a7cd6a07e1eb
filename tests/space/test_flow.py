"""Flow, walls and periodic sides, against closed forms, manufactured solutions and peers."""

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.special import gamma

import tfpde_lab as lab

WALL = lab.TotalFlux()


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def line(cells, start=0.0):
    return np.linspace(start, start + 1, cells + 1)


@pytest.mark.parametrize("beta", [0.6, 1.0])
@pytest.mark.parametrize("velocity", [(0.5,), (0.5, -0.3), (0.5, -0.3, 0.2)])
def test_a_periodic_wave_converges_at_second_order(beta, velocity):
    rate = 0.05 * len(velocity) * (2 * np.pi) ** 2 + 2j * np.pi * sum(velocity)
    errors = []
    for cells in (8, 16) if len(velocity) == 3 else (16, 32):
        grid = lab.Grid(*[line(cells)] * len(velocity))
        wave = np.exp(2j * np.pi * sum(grid.mesh))
        problem = lab.Problem(
            grid, diffusivity=0.05, velocity=velocity, initial=wave.real, boundary=lab.Periodic()
        )
        u = lab.FullModel(problem, t_final=0.2, steps=64, scheme="bdf2").solve(beta).final
        errors.append(np.abs(u - (mittag_leffler(-rate * 0.2**beta, beta, 1.0) * wave).real).max())
        np.testing.assert_array_equal(u[0], u[-1])
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("kind", ["Dirichlet", "Neumann", "Robin", "TotalFlux"])
@pytest.mark.parametrize("power", [0, 1, 2], ids=["slab", "cylinder", "sphere"])
@pytest.mark.parametrize("speed", [1.5, -1.5])
def test_every_condition_and_geometry_is_of_second_order(kind, power, speed):
    """u = t cos x under v = speed · x, which L1 integrates exactly."""

    def source(x, t):
        outflow = speed * x * np.cos(x) + np.sin(x)
        divergence = (speed + 1) * np.cos(x) - speed * x * np.sin(x) + power * outflow / x
        return t**0.4 / gamma(1.4) * np.cos(x) + t * divergence

    def condition(n):
        return {
            "Dirichlet": lab.Dirichlet(lambda x, t: t * np.cos(x)),
            "Neumann": lab.Neumann(lambda x, t: -n * t * np.sin(x)),
            "Robin": lab.Robin(2.0, lambda x, t: t * (np.cos(x) - n * np.sin(x) / 2)),
            "TotalFlux": lab.TotalFlux(lambda x, t: -n * t * (np.sin(x) + speed * x * np.cos(x))),
        }[kind]

    errors, flux_errors = [], []
    for cells in (20, 40, 80):
        x = 0.5 + (line(cells) + line(cells) ** 2) / 2
        problem = lab.Problem(
            lab.Grid(x, geometry=["cartesian", "cylindrical", "spherical"][power]),
            velocity=lambda x: speed * x,
            source=source,
            boundary={"x-": condition(-1), "x+": condition(1)},
        )
        model = lab.FullModel(problem, t_final=1.0, steps=2)
        errors.append(np.abs(model.solve(0.6).final - np.cos(x)).max())
        flux = lab.Observations([np.sin(0.5), -np.sin(1.5)], t=1.0, x=[0.5, 1.5], kind="flux")
        held = lab.identify(model, flux, {"gain": 1.0}, fixed={"beta": 0.6})
        flux_errors.append(held.rmse + abs(held.values["gain"] - 1))
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)
    assert flux_errors[-1] < max(flux_errors[-2] / 3.5, 1e-12)


def test_a_pipe_with_a_periodic_height_and_a_sheared_flow():
    """u = t (1 + r²) sin 2πz under Poiseuille's flow, held at the wall."""
    k, errors = 2 * np.pi, []

    def source(x, y, t):
        profile = 1 + x**2
        moved = (1 - x**2) * k * profile * np.cos(k * y) + (k**2 * profile - 4) * np.sin(k * y)
        return profile * np.sin(k * y) + t * moved

    for cells in (16, 32):
        grid = lab.Grid(line(cells), line(cells), geometry="cylindrical")
        wall = lab.Dirichlet(lambda y, t: 2 * t * np.sin(k * y))
        problem = lab.Problem(
            grid,
            velocity=(0.0, lambda x: 1 - x**2),
            source=source,
            boundary={"x+": wall, "y-": lab.Periodic(), "y+": lab.Periodic()},
        )
        u = lab.FullModel(problem, t_final=1.0, steps=2).solve(1.0).final
        errors.append(grid.norm(u - (1 + grid.mesh[0] ** 2) * np.sin(k * grid.mesh[1])))
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("boundary", [WALL, lab.Periodic()])
@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
def test_a_closed_flow_conserves_mass(boundary, scheme):
    grid = lab.Grid(line(20) ** 1.3, line(15))
    problem = lab.Problem(
        grid,
        velocity=(lambda y, t: np.cos(5 * y + t), grid.mesh[0] - 0.3),
        diffusivity=0.1,
        initial=lambda x, y: 2 + np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y),
        boundary=boundary,
    )
    u = lab.FullModel(problem, t_final=1.0, steps=10, scheme=scheme).solve(0.7).u
    mass = (u * grid.volumes).sum(axis=(1, 2))
    assert np.ptp(mass) < 1e-13 * mass[0] and np.abs(u[-1] - u[0]).max() > 0.5


def test_sediment_settles_against_a_wall_into_the_barometric_profile():
    x = line(200)
    problem = lab.Problem(lab.Grid(x), velocity=-3.0, initial=1.0, boundary=WALL)
    u = lab.FullModel(problem, t_final=100.0, steps=20).solve(1.0).final
    np.testing.assert_allclose(u, 3 * np.exp(-3 * x) / (1 - np.exp(-3)), rtol=1e-4)


@pytest.mark.parametrize("scheme", ["bdf2", "laplace"])
@pytest.mark.parametrize(("inlet", "decay"), [("first", 0.1), ("third", 0.0)])
def test_a_column_agrees_with_adepy(inlet, decay, scheme, monkeypatch):
    # Compiling its formulas would take far longer than evaluating them.
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    from adepy.uniform import oneD

    v, D, t, x = 2.0, 0.5, np.array([2.0, 4.0, 6.0]), np.linspace(0, 40, 3201)
    problem = lab.Problem(
        lab.Grid(x),
        velocity=v,
        diffusivity=D,
        reaction=lambda u: decay * u,
        boundary={
            "x-": lab.Dirichlet(1.0) if inlet == "first" else lab.Robin(v, 1.0),
            "x+": lab.Neumann(0.0),
        },
    )
    u = lab.FullModel(problem, t_final=6.0, steps=600, scheme=scheme).solve(1.0, t_eval=t).u
    peer = oneD.seminf1 if inlet == "first" else oneD.seminf3
    theirs = [peer(1.0, x[::80], time, v, D / v, lamb=decay) for time in t]
    np.testing.assert_allclose(u[:, ::80], np.reshape(theirs, (3, -1)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_periodic_nonlinear_flow_agrees_with_fipy():
    import fipy

    cells, steps = 64, 5
    mesh = fipy.PeriodicGrid1D(nx=cells, dx=1 / cells)
    centres = np.array(mesh.cellCenters[0])
    theirs = fipy.CellVariable(mesh=mesh, value=np.sin(2 * np.pi * centres), hasOld=True)
    middle = theirs.arithmeticFaceValue
    flow = fipy.CentralDifferenceConvectionTerm(coeff=(0.3 + middle / 2) * [[1.0]])
    equation = fipy.TransientTerm() + flow == fipy.DiffusionTerm(coeff=0.02 * (1 + middle**2))
    for _ in range(steps):
        theirs.updateOld()
        for _ in range(10):
            equation.sweep(var=theirs, dt=0.01, solver=fipy.LinearLUSolver(tolerance=1e-14))
    problem = lab.Problem(
        lab.Grid(np.append(centres, centres[0] + 1)),
        velocity=lambda u: 0.3 + u / 2,
        diffusivity=lambda u: 0.02 * (1 + u**2),
        initial=lambda x: np.sin(2 * np.pi * x),
        boundary=lab.Periodic(),
    )
    ours = lab.FullModel(problem, t_final=0.01 * steps, steps=steps).solve(1.0).final
    np.testing.assert_allclose(ours[:-1], theirs.value, atol=1e-8)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("velocity", [lambda v: v, lambda v, t: v * t, lambda v, u: v + 0 * u])
def test_a_coarse_grid_warns_with_a_spacing_that_is_enough(velocity):
    def solve(cells, v):
        problem = lab.Problem(
            lab.Grid(line(cells)),
            velocity=velocity,
            diffusivity=0.01,
            boundary={"x-": lab.Dirichlet(1.0)},
            parameters={"v": 0.1},
        )
        return lab.FullModel(problem, t_final=1.0, steps=1).solve(1.0, v=v).final

    solve(20, 0.1)
    with pytest.warns(RuntimeWarning, match=r"too coarse.*along x.*at most 0\.005 .* is 0\.05"):
        assert np.diff(solve(20, 4.0)).max() > 0.01
    assert np.diff(solve(200, 4.0)).max() <= 1e-14


def test_a_large_box_with_flow_iterates_to_the_same_answer(always_iterate):
    problem = lab.Problem(lab.Grid(*[line(9)] * 3), velocity=(3.0, -2.0, 1.0), source=1.0)
    direct = lab.FullModel(problem, t_final=1.0, steps=3).solve(0.6)
    always_iterate()
    iterated = lab.FullModel(problem, t_final=1.0, steps=3).solve(0.6)
    assert iterated.stats["iterations"] > direct.stats["iterations"]
    np.testing.assert_allclose(iterated.u, direct.u, atol=1e-13)


@pytest.mark.parametrize(
    ("geometry", "arguments", "message"),
    [
        ("cartesian", {"boundary": {"x-": lab.Periodic()}}, "both 'x-' and 'x\\+'"),
        ("spherical", {"boundary": lab.Periodic()}, "cannot be Periodic.*radius"),
        ("cartesian", {"velocity": (1.0, 2.0)}, "velocity is a tuple of 2"),
        ("cartesian", {"velocity": np.nan}, "velocity holds NaN"),
        ("cartesian", {"source": lambda u: u}, "diffusivity and the velocity may depend on u"),
    ],
)
def test_what_has_no_meaning_is_refused(geometry, arguments, message):
    with pytest.raises(ValueError, match=message):
        lab.Problem(lab.Grid(line(8), geometry=geometry), **arguments)
