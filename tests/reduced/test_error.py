import numpy as np
import pytest

import tfpde_lab as lab
from benchmarks.effectivity import SCHEMES, ratios
from tfpde_lab.paper import problems

BOUNDED = [
    (scheme, reaction)
    for scheme in SCHEMES
    for reaction in ("none", "linear", "monotone")
    if reaction != "monotone" or scheme not in ("laplace", "bdf2, β > 1")
]


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "reaction"), BOUNDED)
def test_the_bound_holds_at_every_time_and_is_useful(scheme, reaction):
    results = list(ratios(scheme, reaction, cases=9, seed=1))
    for estimate, error in results:
        assert estimate.is_bound and (estimate.history >= error).all()
    assert np.median([estimate / error.max() for estimate, error in results]) < 100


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
