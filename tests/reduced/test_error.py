import numpy as np
import pytest
from scipy.interpolate import interp1d

import tfpde_lab as lab
from benchmarks.effectivity import SCHEMES, ratios
from benchmarks.training import plate
from tfpde_lab.paper import problems
from tfpde_lab.reduced.fast import offline

BOUNDED = [
    (scheme, reaction)
    for scheme in SCHEMES
    for reaction in ("none", "linear", "monotone")
    if reaction != "monotone" or scheme not in ("laplace", "bdf2, β > 1")
]


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "reaction"), BOUNDED)
@pytest.mark.parametrize("spares", [True, False])
def test_the_bound_holds_at_every_time_and_is_useful(scheme, reaction, spares, monkeypatch):
    if not spares:  # They would hide a fault in the bound from residuals.
        monkeypatch.setattr(lab.ReducedModel, "_rich", property(lambda rom: rom._galerkin))
    results = list(ratios(scheme, reaction, cases=5, seed=1))
    for estimate, error in results:
        assert estimate.is_bound and (estimate.history >= error).all()
    assert np.median([estimate / error.max() for estimate, error in results]) < (
        10 if spares else 100
    )


def test_a_poor_deim_shows_in_the_bound():
    problem = problems.nonlinear_1d().replace(reaction=np.sinh)
    fom = lab.FullModel(problem, t_final=1.0, steps=32)
    rom = lab.reduce(fom, [0.2, 0.5, 0.8], r=8, s=10)
    poor = rom.truncate(s=1)
    error = fom.problem.grid.norm(fom.solve(0.6).u - poor.solve(0.6).u).max()
    assert 100 * rom.estimate_error(0.6) < error <= poor.estimate_error(0.6)


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_the_bound_at_chosen_times_and_over_a_long_run(scheme):
    fom = lab.FullModel(problems.linear_2d(8), t_final=5.0, steps=400, scheme=scheme)
    rom, times = lab.reduce(fom, [0.3, 0.8], r=3), [0.0, 0.003, 0.77, 5.0]
    estimate = rom.estimate_error(0.5, t_eval=times)
    error = fom.problem.grid.norm(fom.solve(0.5, t_eval=times).u - rom.solve(0.5, t_eval=times).u)
    assert list(estimate.t) == times and (error <= estimate.history).all()
    assert estimate == estimate.history.max()


@pytest.mark.parametrize(
    ("reaction", "beta", "reason"),
    [(lambda u: -u * (1 - u), 0.5, "not monotone"), (lambda u: u**3, 1.5, "beta > 1")],
)
def test_it_says_when_it_is_only_an_estimate(reaction, beta, reason):
    problem = problems.linear_2d(8).replace(reaction=reaction)
    rom = lab.reduce(lab.FullModel(problem, t_final=1.0, steps=16, scheme="bdf2"), [beta], r=4)
    with pytest.warns(UserWarning, match=f"estimate, not a bound.*{reason}"):
        estimate = rom.estimate_error(beta)
    assert not estimate.is_bound and "not a bound" in repr(estimate) and 0 < estimate < 1


@pytest.mark.parametrize("beta", [0.02, 0.5, 1.0, 1.3, 1.7, 1.999])
def test_under_bdf2_no_mode_outgrows_its_initial_data(beta):
    # With next to no diffusion, each node is one mode, of its own rate.
    grid = lab.Grid(np.linspace(-3, 12, 600))
    problem = lab.Problem(grid, diffusivity=1e-300, reaction=lambda u, x: 10**x * u)
    for start, limit in (("initial", lambda t: 1), ("initial_rate", lambda t: t[:, None])):
        fom = lab.FullModel(problem.replace(**{start: 1.0}), t_final=1.0, steps=400, scheme="bdf2")
        solution = fom.solve(beta)
        assert (np.abs(solution.u) <= limit(solution.t) * (1 + 1e-12)).all()


def test_no_bound_is_claimed_if_the_truth_may_reach_where_the_reaction_falls():
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 41)),
        diffusivity=0.01,
        reaction=lambda u: -20 * np.maximum(u - 0.5, 0),
        source=lambda x, c: (0.3 + 8 * c * (1 - c)) * np.exp(-100 * (x - c) ** 2),
        boundary=lab.Neumann(0.0),
        parameters={"c": 0.5},
    )
    rom = lab.reduce(
        lab.FullModel(problem, t_final=1, steps=50), [{"beta": 0.9, "c": c} for c in (0, 1)]
    )
    with pytest.warns(UserWarning, match="not a bound"):
        rom.estimate_error(0.9, c=0.5)


X = np.linspace(0, 1, 41)
TABLE = np.linspace(-1, 3, 200)


def truth(rom, beta, **parameters):
    full, reduced = (m.solve(beta, **parameters).u for m in (rom.full_model, rom))
    return rom.problem.grid.norm(full - reduced)


@pytest.mark.filterwarnings("ignore:This error is an estimate")
@pytest.mark.parametrize(
    ("reaction", "proved"),
    [
        (lambda u: u * u * u, True),
        (lambda u: 3 * u**2, True),
        (lambda u: u**1.5, True),
        (lambda u, x, t: (1 + np.sin(9 * x * t)) * u * np.abs(u), True),
        (lambda u: 2 * u / (0.1 + u), True),
        (lambda u: u**4 / (0.5**4 + u**4), True),
        (lambda u: 50 * np.exp(-3 / (1 + u)), True),
        (lambda u: np.where(u > 0.5, 4 * (u - 0.5), 0), True),
        (lambda u: np.interp(u, TABLE, np.sinh(TABLE)), True),
        (np.sin, True),
        (lambda u: np.sin(3 * u), False),
        (lambda u: u**3 - 0.01 * np.exp(-(((u - 0.6123) / 1e-5) ** 2)), False),
        (lambda u: np.exp(20 * (u - 1)) - 1e-6 * (u > 0.6123), False),
        (lambda u: np.interp(u, TABLE, TABLE - 0.1 * (TABLE[80] == TABLE)), False),
        (lambda u, t: u**3 * (1 - 2 * (t == 0.5)), False),
        (lambda u: interp1d(TABLE, TABLE**3)(u), False),
    ],
)
def test_a_bound_needs_a_proof_that_the_reaction_never_falls(reaction, proved):
    boundary = {"x-": lab.Dirichlet(1.0), "x+": lab.Neumann(0.0)}
    problem = lab.Problem(lab.Grid(X), reaction=reaction, initial=0.2, boundary=boundary)
    rom = lab.reduce(lab.FullModel(problem, t_final=1, steps=8), [0.5, 0.7, 0.9], r=5, s=7)
    estimate, error = rom.estimate_error(0.6), truth(rom, 0.6).max()
    assert estimate.is_bound == proved and error <= estimate < 30 * error


def test_a_reaction_that_falls_only_near_zero_has_no_bound():
    problem = lab.Problem(
        lab.Grid(X),
        diffusivity=1e-3,
        reaction=lambda u: -10 * u * (1 - u / 0.01),
        initial=lambda x: np.exp(-((x / 0.1) ** 2)),
        boundary=lab.Neumann(0.0),
    )
    rom = lab.reduce(lab.FullModel(problem, t_final=1, steps=30), [0.8, 0.9, 1.0], tol=1e-3)
    with pytest.warns(UserWarning, match="not monotone"):
        assert not rom.estimate_error(0.85).is_bound


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_after_a_set_up_a_linear_bound_needs_no_operator_and_sees_tiny_errors(scheme, monkeypatch):
    monkeypatch.setattr(offline, "FEWEST_UNKNOWNS", 0)
    problem = plate(13).problem.replace(reaction=lambda u, D: D * u, initial=lambda x, D: D * x)
    fom = lab.FullModel(problem, t_final=1.0, steps=12, scheme=scheme)
    samples = [{"beta": beta, "D": D} for beta in (0.4, 0.8) for D in (0.3, 1.0, 3.0)]
    rom = lab.reduce(fom, samples, tol=1e-10)
    errors = [truth(rom, 0.4, D=0.3), truth(rom, 0.6, D=2.0)]
    rom.estimate_error(0.5)
    monkeypatch.setattr(fom, "system", None)
    monkeypatch.setattr(fom.space, "assemble", None)
    at_sample, between = rom.estimate_error(0.4, D=0.3), rom.estimate_error(0.6, D=2.0)
    assert at_sample.is_bound and errors[0].max() <= at_sample < 2e-9
    assert between.is_bound and (errors[1] <= between.history).all()
    assert between < 1000 * errors[1].max()


@pytest.mark.parametrize("scheme", ["gl", "bdf2"])
@pytest.mark.parametrize(
    "inlet", [lab.Dirichlet(1.0), lab.Robin(lambda v: v, 1.0), lab.TotalFlux(1)]
)
@pytest.mark.parametrize("velocity", [lambda v: v, lambda x, v, t: v * (1 + t) * (1.1 - x)])
def test_a_set_up_bounds_a_flow_far_from_its_reference(scheme, inlet, velocity, monkeypatch):
    monkeypatch.setattr(offline, "FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr(lab.ReducedModel, "_rich", property(lambda rom: rom._galerkin))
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
        assert estimate.is_bound and (truth(rom, 0.7, v=v, D=D) <= estimate.history).all()
    assert estimate < 100 * truth(rom, 0.7, v=v, D=D).max()
