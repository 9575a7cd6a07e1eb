import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy.interpolate import interp1d

import tfpde_lab as lab
from benchmarks.effectivity import SCHEMES, ratios
from benchmarks.training import plate
from tfpde_lab.evolution.registry import INTEGRATORS
from tfpde_lab.evolution.schemes import L1
from tfpde_lab.evolution.stepping import TimeStepping
from tfpde_lab.paper import problems
from tfpde_lab.reduced.fast import offline
from tfpde_lab.reduced.galerkin import Galerkin

X = np.linspace(0, 1, 41)
TABLE = np.linspace(-1, 3, 200)
# Large enough to have an offline bound.
ROD = lab.Problem(
    lab.Grid(np.linspace(0, 1, 1100)),
    diffusivity=lambda x, D: D * (1 + x),
    initial=lambda x: 1.0 * (x < 0.4),
    parameters={"D": 0.1},
)


@pytest.fixture
def on_any_grid(monkeypatch):
    monkeypatch.setattr(offline, "FEWEST_UNKNOWNS", 0)


def drop_spare_modes(monkeypatch):
    """They would hide a fault in the bound from residuals."""
    monkeypatch.setattr(Galerkin, "enriched", property(lambda galerkin: galerkin))


def truth(rom, beta, **arguments):
    full, reduced = (m.solve(beta, **arguments).u for m in (rom.full_model, rom))
    return rom.problem.grid.norm(full - reduced)


def is_exact(estimate):
    assert estimate.is_bound and estimate.reason == ""
    assert repr(estimate).endswith(("(bound)", "(exact error)"))
    return repr(estimate).endswith("(exact error)")


def assert_is_the_error(rom, beta, **arguments):
    estimate, error = rom.estimate_error(beta, **arguments), truth(rom, beta, **arguments)
    assert is_exact(estimate) and (error <= estimate.history).all()
    size = estimate / estimate.relative
    np.testing.assert_allclose(estimate.history, error, rtol=0, atol=1e-10 * size)
    return estimate


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_the_exact_error_at_chosen_times_and_over_a_long_run(scheme):
    fom = lab.FullModel(problems.linear_2d(8), t_final=5.0, steps=400, scheme=scheme)
    rom, times = lab.reduce(fom, [0.3, 0.8], r=3), [0.0, 0.003, 0.77, 0.805, 5.0]
    estimate = assert_is_the_error(rom, 0.5, t_eval=times)
    assert list(estimate.t) == times and estimate == estimate.history.max()
    estimate = assert_is_the_error(rom, 0.5)
    size = fom.problem.grid.norm(fom.solve(0.5).u).max()
    assert estimate.relative == pytest.approx(estimate / size)
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        {"reaction": lambda u: u**3},
        {"reaction": lambda u: -2 * u * (1 - u)},
        {"reaction": interp1d(TABLE, TABLE**3)},
        {"diffusivity": lambda u: 1 + u**2},
    ],
)
def test_a_nonlinear_problem_has_its_exact_error(fields):
    boundary = {"x-": lab.Dirichlet(1.0), "x+": lab.Neumann(0.0)}
    problem = lab.Problem(lab.Grid(X), initial=0.2, boundary=boundary, **fields)
    rom = lab.reduce(lab.FullModel(problem, t_final=1, steps=8), [0.5, 0.7, 0.9], r=5, s=7)
    assert_is_the_error(rom, 0.6)


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
@pytest.mark.parametrize("t_final", [3.0, 100.0])
def test_a_flow_between_walls_does_not_inflate_the_estimate(scheme, t_final):
    problem = lab.Problem(
        lab.Grid(np.linspace(-2, 2, 1001)),
        diffusivity=0.2,
        velocity=lambda x: -x,
        boundary=lab.TotalFlux(),
        initial=lambda x: np.exp(-10 * (x - 1) ** 2),
    )
    fom = lab.FullModel(problem, t_final=t_final, steps=30, scheme=scheme)
    rom = lab.reduce(fom, [0.5, 0.9], r=8)
    error = truth(rom, 0.7).max()
    assert error <= rom.estimate_error(0.7) < 1e3 * error


def test_a_poor_deim_shows_in_the_error():
    problem = problems.nonlinear_1d().replace(reaction=np.sinh)
    rom = lab.reduce(lab.FullModel(problem, t_final=1.0, steps=32), [0.2, 0.5, 0.8], r=8, s=10)
    assert 100 * rom.estimate_error(0.6) < assert_is_the_error(rom.truncate(s=1), 0.6)


@pytest.mark.slow
def test_the_exact_error_never_holds_the_full_solution():
    problem = ROD.replace(diffusivity=lambda x, D: D**x)
    fom = lab.FullModel(problem, t_final=1.0, steps=2000)
    rom = lab.reduce(fom, [0.5], r=6)
    tracemalloc.start()
    assert is_exact(rom.estimate_error(0.5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * fom.steps * problem.grid.size / 2


@pytest.mark.parametrize("scheme", ["l1", "gl", "bdf2", "laplace"])
def test_a_large_linear_problem_has_a_bound_unless_shortcuts_are_off(scheme, monkeypatch):
    def reduced():
        fom = lab.FullModel(ROD.replace(), t_final=1.0, steps=16, scheme=scheme)
        return lab.reduce(fom, [0.3, 0.8], r=8)

    rom, times = reduced(), [0.0, 0.003, 0.77, 1.0]
    bound = rom.estimate_error(0.5, t_eval=times)
    assert not is_exact(bound) and list(bound.t) == times
    assert (truth(rom, 0.5, t_eval=times) <= bound.history).all()
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1")
    assert_is_the_error(reduced(), 0.5, t_eval=times)


@pytest.mark.filterwarnings("ignore:.*not resolved")
@pytest.mark.parametrize(
    ("scheme", "beta", "fields"),
    [
        ("l1", 0.5, {"reaction": lambda u: u**3}),
        ("l1", 0.5, {"reaction": lambda u, t: t * u}),
        ("l1", 0.5, {"reaction": lambda u, x: x * u}),
        ("l1", 1.0, {"reaction": lambda u: -12 * u, "initial": lambda x: 1e-6 * (x < 0.4)}),
        ("gl", 0.5, {"memory": lambda s, beta: s**beta + 30 * s / (1 + s) ** 2}),
        ("bdf2", 0.5, {"memory": lambda s, beta: s + s**beta}),
        ("bdf2", 1.5, {"velocity": 0.3}),
        ("laplace", 0.5, {"velocity": 0.3}),
        ("laplace", 0.5, {"memory": lambda s, beta: s + s**beta}),
    ],
)
def test_where_no_finite_bound_is_proved_the_error_is_exact(scheme, beta, fields, on_any_grid):
    problem = ROD.replace(grid=lab.Grid(X), **fields)
    fom = lab.FullModel(problem, t_final=1.0, steps=16, scheme=scheme)
    assert_is_the_error(lab.reduce(fom, [beta], r=6), beta)


def test_a_scheme_of_the_users_has_no_bound(monkeypatch):
    class Mine(L1):
        pass

    monkeypatch.setitem(INTEGRATORS, "mine", partial(TimeStepping, Mine))
    fom = lab.FullModel(ROD, t_final=1.0, steps=16, scheme="mine")
    assert_is_the_error(lab.reduce(fom, [0.5], r=6), 0.5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("spares", [True, False])
def test_the_bound_holds_at_every_time_and_is_useful(scheme, spares, on_any_grid, monkeypatch):
    if not spares:
        drop_spare_modes(monkeypatch)
    results = [pair for pair in ratios(scheme, "none", cases=8, seed=1) if not is_exact(pair[0])]
    assert len(results) >= 3
    for estimate, error in results:
        assert (estimate.history >= error).all()
    effectivity = np.median([estimate / error.max() for estimate, error in results])
    assert effectivity < (10 if spares else 100)


@pytest.mark.parametrize("beta", [0.02, 0.5, 1.0, 1.3, 1.7, 1.999])
def test_under_bdf2_no_mode_outgrows_its_initial_data(beta):
    # With next to no diffusion, each node is one mode, of its own rate.
    grid = lab.Grid(np.linspace(-3, 12, 600))
    problem = lab.Problem(grid, diffusivity=1e-300, reaction=lambda u, x: 10**x * u)
    for start, limit in (("initial", lambda t: 1), ("initial_rate", lambda t: t[:, None])):
        fom = lab.FullModel(problem.replace(**{start: 1.0}), t_final=1.0, steps=400, scheme="bdf2")
        solution = fom.solve(beta)
        assert (np.abs(solution.u) <= limit(solution.t) * (1 + 1e-12)).all()


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_online_the_bound_needs_no_operator_and_sees_tiny_errors(scheme, on_any_grid, monkeypatch):
    problem = plate(13).problem.replace(reaction=lambda u, D: D * u, initial=lambda x, D: D * x)
    fom = lab.FullModel(problem, t_final=1.0, steps=12, scheme=scheme)
    samples = [{"beta": beta, "D": D} for beta in (0.4, 0.8) for D in (0.3, 1.0, 3.0)]
    rom = lab.reduce(fom, samples, tol=1e-10)
    errors = [truth(rom, 0.4, D=0.3), truth(rom, 0.6, D=2.0)]
    rom.estimate_error(0.5)
    monkeypatch.setattr(fom, "system", None)
    monkeypatch.setattr(fom.space, "assemble", None)
    at_sample, between = rom.estimate_error(0.4, D=0.3), rom.estimate_error(0.6, D=2.0)
    assert errors[0].max() <= at_sample < 2e-9
    assert (errors[1] <= between.history).all()
    assert between < 1000 * errors[1].max()


@pytest.mark.parametrize("scheme", ["gl", "bdf2"])
@pytest.mark.parametrize(
    "inlet", [lab.Dirichlet(1.0), lab.Robin(lambda v: v, 1.0), lab.TotalFlux(1)]
)
@pytest.mark.parametrize("velocity", [lambda v: v, lambda x, v, t: v * (1 + t) * (1.1 - x)])
def test_a_flow_far_from_its_reference(scheme, inlet, velocity, on_any_grid, monkeypatch):
    drop_spare_modes(monkeypatch)
    problem = lab.Problem(
        lab.Grid(X),
        diffusivity=lambda D: D,
        velocity=velocity,
        initial=lambda x: np.sin(7 * x),
        boundary={"x-": inlet, "x+": lab.Neumann(0.0)},
        parameters={"v": 1.0, "D": 1.0},
    )
    samples = [{"beta": 0.7, "v": 0.1, "D": 0.05}, {"beta": 0.7, "v": 1.5, "D": 2.0}]
    rom = lab.reduce(lab.FullModel(problem, t_final=1, steps=16, scheme=scheme), samples, r=5)
    for v, D in ((0.1, 2.0), (1.5, 0.05), (0.1, 0.05), (0.4, 0.3)):
        estimate = rom.estimate_error(0.7, v=v, D=D)
        assert (truth(rom, 0.7, v=v, D=D) <= estimate.history).all()
    assert estimate < 100 * truth(rom, 0.7, v=v, D=D).max()
