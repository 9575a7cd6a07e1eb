import math
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import interp1d

import tfpde_lab as lab
from tfpde_lab.paper import problems

X = np.linspace(0, 1, 65)
ORDERS = [0.2, 0.4, 0.6, 0.8]


def distance(rom, beta, **parameters):
    full, reduced = (m.solve(beta, **parameters).u for m in (rom.full_model, rom))
    return rom.problem.grid.norm(full - reduced).max() / rom.problem.grid.norm(full).max()


def full(problem, **options):
    return lab.FullModel(problem, **{"t_final": 1.0, "steps": 32, **options})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*exceeds the rank")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from([("l1", 1), ("l1", 3), ("gl", 1), ("bdf2", 1), ("laplace", 2)]),
    st.sampled_from([((7,), "spherical"), ((4, 3), "cartesian"), ((3, 4), "cylindrical")]),
    st.booleans(),
    st.floats(0.25, 0.8),
)
def test_a_full_rank_model_equals_the_full_one(seed, time, layout, reacts, beta):
    generator, steady = np.random.default_rng(seed), time[0] == "laplace"
    grid = lab.Grid(
        *[generator.uniform(0.1, 0.4, n).cumsum() for n in layout[0]], geometry=layout[1]
    )
    noise = generator.random((3, *grid.shape))
    reaction = (lambda u, x, D: D * x * u) if steady else lambda u, x, t: (x + t) * u**3
    problem = lab.Problem(
        grid,
        diffusivity=(lambda x, D: D**x) if steady else lambda x, t, D: D ** (x + t),
        reaction=reaction if reacts else None,
        source=noise[0] if steady else lambda t: noise[0] * math.cos(5 * t),
        initial=lambda D: noise[1] + D * noise[2],
        initial_rate=noise[2],
        boundary={
            "x-": lab.Robin(lambda D: D, 2.0),
            "x+": lab.Dirichlet((lambda D: D) if steady else lambda t, beta: np.sin(t + beta)),
        },
        parameters={"D": 0.5},
    )
    stretch = 2 if time[0] == "bdf2" else 1
    fom = full(problem, steps=20, scheme=time[0], grading=time[1])
    samples = [{"beta": stretch * b, "D": D} for b in (0.2, 0.5, 0.8) for D in (0.1, 0.4, 0.9)]
    rom = lab.reduce(fom, samples, r=grid.size, s=grid.size)
    assert distance(rom, stretch * beta, D=0.63) < 1e-9


def test_the_reduced_equations_are_the_papers():
    problem, beta, steps = problems.nonlinear_1d(), 0.55, 32
    rom = lab.reduce(full(problem), ORDERS, r=3, s=4)
    phi, psi, at = rom.basis[1:-1] / 8, rom.nonlinear_basis[1:-1], rom.deim_points - 1
    matrix = 0.05 * 64**2 * (2 * np.eye(63) - np.eye(63, k=1) - np.eye(63, k=-1))
    b, gamma = np.diff(np.arange(steps + 1) ** (1 - beta)), steps**-beta * math.gamma(2 - beta)
    a = rom.solve(beta).u[:, 1:-1] @ phi
    for m in range(1, steps + 1):
        nonlinear = np.sin(phi[at] @ a[m]) - problem.source(X[1:-1][at], m / steps, 0.75)
        rate = phi.T @ (matrix @ phi @ a[m] + psi @ np.linalg.solve(psi[at], nonlinear))
        memory = b[:m][::-1] @ np.diff(a[: m + 1], axis=0)
        np.testing.assert_allclose(memory + gamma * rate, 0, atol=1e-10)


def test_modes_are_weighted_by_volume_and_boundary_values_are_exact():
    grid = lab.Grid(X**2, geometry="spherical")
    fom = full(lab.Problem(grid, boundary=lab.Dirichlet(lambda t: np.sin(3 * t))))
    rom = lab.reduce(fom, ORDERS, r=3)
    rows = np.vstack([fom.solve(beta).u[1:, :-1] for beta in ORDERS]) * np.sqrt(grid.volumes[:-1])
    np.testing.assert_allclose(rom.singular_values[:8], np.linalg.svd(rows)[1][:8], rtol=1e-6)
    np.testing.assert_allclose(rom.basis.T * grid.volumes @ rom.basis, np.eye(3), atol=1e-13)
    solution = rom.solve(0.5)
    np.testing.assert_array_equal(solution.u[:, -1], np.sin(3 * solution.t))


@pytest.mark.parametrize(
    "diffusivity",
    [
        lambda x, p: p * (1 + x),
        lambda x, p: np.where(x < 0.3004, p, 1 / p),
        lambda x, t, p: 1 + x * np.exp(-p * t),
        lambda u, x, p: 1 + p * x * u**2,
    ],
)
def test_nothing_is_evaluated_at_full_size_online(diffusivity):
    def peak(nodes):
        problem = lab.Problem(
            lab.Grid(np.linspace(0, 1, nodes)),
            diffusivity=diffusivity,
            reaction=lambda u, x: x * u**3,
            source=lambda x, t, p: np.cos(p * x * t),
            initial=lambda x, p: p * x**2,
            boundary={"x+": lab.Dirichlet(lambda p: p)},
            parameters={"p": 1.0},
        )
        samples = [{"beta": 0.5, "p": p} for p in (0.5, 1.0, 1.5)]
        rom = lab.reduce(full(problem, steps=6), samples, r=8, s=8)
        assert distance(rom, 0.5, p=0.81) < 5e-3
        tracemalloc.start()
        rom.solve(0.55, p=0.9)
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return allocated

    # One field on the finer grid would take 64 kB.
    assert peak(8001) < peak(101) + 20_000


@pytest.mark.parametrize(
    "fields",
    [
        {"source": lambda x, y, a, b: 1.0 * ((x - a) ** 2 + (y - b) ** 2 < 0.2**2)},
        {"source": lambda x, y: np.exp(3 * x * y), "diffusivity": lambda x, a: 1.0 + (x > a)},
        {"initial": lambda x, y, a, b: 1.0 * (abs(x - a) + abs(y - b) < 0.4)},
    ],
)
def test_a_field_that_moves_with_the_parameters_is_exact_between_the_samples(fields):
    grid, places = lab.Grid(X[::16], X[::16]), np.linspace(0, 1, 4)
    given = {"diffusivity": lambda x, y: 1 + x + 0.3 * y, "parameters": {"a": 0.5, "b": 0.5}}
    problem = lab.Problem(grid, **given | fields)
    samples = [{"beta": 0.7, "a": a, "b": b} for a in places for b in places]
    assert distance(lab.reduce(full(problem, steps=8), samples, r=9), 0.7, a=0.45) < 1e-12


def test_a_field_that_is_not_pointwise_is_still_right():
    problem = lab.Problem(
        lab.Grid(X),
        reaction=np.sin,
        source=lambda x, t: t * np.exp(-t * x) / np.exp(-t * x).mean(),
    )
    assert distance(lab.reduce(full(problem), ORDERS, tol=1e-8), 0.5) < 1e-7
    with pytest.raises(ValueError, match="node by node"):
        lab.reduce(full(problem.replace(reaction=lambda u: u * u.mean())), ORDERS, r=3)


def test_an_initial_state_outside_the_snapshots_is_kept_or_reported():
    # At β = 1 the ripple is gone, to 1e-5, by the first step.
    problem = lab.Problem(
        lab.Grid(X),
        diffusivity=10.0,
        initial=lambda x: np.sin(40 * np.pi * x),
        source=lambda x, t: 100 * np.cos(9 * x * t),
    )
    fom = full(problem, steps=8)
    assert distance(lab.reduce(fom, [1.0], r=4), 1.0) < 0.05
    with pytest.warns(UserWarning, match="miss .* of the initial state"):
        lab.reduce(fom, [1.0], r=4).truncate(r=1)


def test_truncating_equals_training_anew_and_solves_nothing(monkeypatch):
    fom = full(problems.nonlinear_1d())
    large, small = lab.reduce(fom, ORDERS, r=8, s=10), lab.reduce(fom, ORDERS, r=3, s=5)
    monkeypatch.setattr(fom, "system", None)
    cut = large.truncate(r=3, s=5)
    assert (cut.r, cut.s, large.r) == (3, 5, 8)
    np.testing.assert_allclose(cut.solve(0.5).u, small.solve(0.5).u, atol=1e-13)
    with pytest.warns(UserWarning, match="r = 9 exceeds"):
        assert large.truncate(r=9).r == 8


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_zero_data_and_steady_states_reduce_to_one_mode(level):
    problem = lab.Problem(
        lab.Grid(X),
        reaction=lambda u: u**3,
        source=level**3,
        initial=level,
        boundary=lab.Dirichlet(level),
    )
    with pytest.warns(UserWarning, match="exceeds the rank"):
        rom = lab.reduce(full(problem), ORDERS, r=4, s=10)
    assert (rom.r, rom.s) == (1, 1)
    np.testing.assert_allclose(rom.solve(0.5).u, level, rtol=1e-11)
    assert rom.estimate_error(0.5) < 1e-9


@pytest.mark.parametrize("plain", ["0", pytest.param("1", marks=pytest.mark.slow)])
def test_the_papers_sizes_are_within_the_rank_of_example_4(plain, monkeypatch):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", plain)
    samples = [{"beta": b, "source_order": b} for b in ORDERS]
    rom = lab.reduce(full(problems.nonlinear_2d(), steps=64), samples, r=4, s=10)
    assert (rom.r, rom.s, len(rom.deim_points)) == (4, 10, 10)


@pytest.mark.parametrize("options", [{"deim": "qdeim"}, {"oversample": 5}])
def test_other_choices_of_points(options):
    fom = full(problems.nonlinear_1d())
    rom = lab.reduce(fom, ORDERS, r=6, s=8, **options)
    assert len(rom.deim_points) == 8 + options.get("oversample", 0)
    assert list(rom.deim_points) != list(lab.reduce(fom, ORDERS, r=6, s=8).deim_points)
    assert distance(rom, 0.5) < 1e-5


def test_a_stiff_reaction_falls_back_to_shorter_windows():
    problem = lab.Problem(
        lab.Grid(X[::8]), reaction=lambda u: 1e4 * np.sinh(8 * u), initial=lambda x: x * 2
    )
    with warnings.catch_warnings(action="ignore"):
        rom = lab.reduce(full(problem), ORDERS, r=9, s=9)
    assert rom.solve(0.5).stats["fallbacks"] > 0
    assert distance(rom, 0.5) < 1e-9


def test_a_window_does_not_settle_on_an_unstable_root():
    problem = lab.Problem(
        lab.Grid(X[::16]),
        reaction=lambda u: -60 * u * (1 - u),
        initial=0.01,
        boundary=lab.Neumann(0.0),
    )
    with pytest.warns(RuntimeWarning, match="not resolved"):
        assert distance(lab.reduce(full(problem), [0.5], r=1, s=1), 0.5) < 1e-9


@pytest.mark.filterwarnings("ignore:.*not resolved")
def test_a_window_does_not_leap_to_a_far_root():
    drawn = np.random.default_rng(0).uniform([5, 0.3, 0.3], [25, 0.9, 0.9], (12, 3))
    for k, u, b in [(19.84, 0.541, 0.385), *drawn]:
        problem = lab.MatrixProblem(
            [[1]], [[0]], reaction=lambda u, k=k: k * np.sin(3 * u), initial=u
        )
        rom = lab.reduce(full(problem, t_final=10, steps=70), [b], r=1, s=1)
        np.testing.assert_allclose(rom.solve(b).u, rom.full_model.solve(b).u, atol=1e-9)


def test_solving_well_outside_the_training_warns():
    rom = lab.reduce(full(problems.linear_1d()), ORDERS, r=2)
    with warnings.catch_warnings(action="error"):
        rom.solve(0.1), rom.solve(0.9)
    for arguments in ({"beta": 1.0}, {"beta": 0.5, "source_order": 0.2}):
        with pytest.warns(lab.ExtrapolationWarning, match=list(arguments)[-1]) as caught:
            rom.solve(**arguments)
        assert caught[0].filename == __file__


@pytest.mark.slow
def test_snapshots_compressed_as_they_come_give_the_modes_of_them_all():
    problem = problems.nonlinear_1d()
    fom = full(problem, steps=1100)
    rom = lab.reduce(fom, ORDERS, r=5, s=7)
    u = np.vstack([fom.solve(beta).u[1:, 1:-1] for beta in ORDERS])
    source = problem.source(X[1:-1], np.tile(fom.times[1:], len(ORDERS))[:, None], 0.75)

    # Each cell has the volume 1/8².
    exact = np.linalg.svd(u / 8, compute_uv=False)
    assert rom.singular_values[-1] == 0 < exact[-1]
    np.testing.assert_allclose(rom.singular_values, exact, atol=1e-11 * exact[0])
    for basis, snapshots in (rom.basis, u), (rom.nonlinear_basis, np.sin(u) - source):
        modes = np.linalg.qr(basis[1:-1]).Q
        best = np.linalg.svd(snapshots, full_matrices=False).Vh[: modes.shape[1]].T
        np.testing.assert_allclose(
            snapshots @ modes @ modes.T, snapshots @ best @ best.T, rtol=0, atol=1e-9
        )


@pytest.mark.slow
def test_training_on_a_longer_run_takes_no_more_memory():
    def peak(steps):
        fom = full(lab.Problem(lab.Grid(X[::4]), initial=bump), steps=steps)
        tracemalloc.start()
        lab.reduce(fom, [0.5], r=5)
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return allocated

    assert peak(15_000) < 1.2 * peak(5_000)


def bump(x, centre=0.5):
    return np.exp(-(((x - centre) / 0.1) ** 2))


@pytest.mark.parametrize("nodes", [41, 2001])
def test_a_short_pulse_is_projected_exactly_between_the_samples(nodes):
    grid = lab.Grid(np.linspace(0, 1, nodes))
    problem = lab.Problem(
        grid, source=lambda x, t, c: 1 + (abs(t - 0.21) < 0.001) * bump(x, c), parameters={"c": 0.5}
    )
    rom = lab.reduce(full(problem, steps=200), [{"beta": 0.5, "c": c} for c in (0.3, 0.7)], r=8)
    load = rom.system({"beta": 0.5, "c": 0.4}).load(rom.times[[42]])
    exact = (1 + bump(grid.axes[0], 0.4)) * grid.volumes @ rom.basis
    np.testing.assert_allclose(load[0], exact, atol=1e-9)


def test_a_pulse_that_is_not_pointwise():
    problem = lab.Problem(lab.Grid(X), source=lambda x, t: (t < 0.2) * bump(x) / bump(x).sum())
    assert distance(lab.reduce(full(problem), ORDERS, tol=1e-8), 0.6) < 1e-7
    with pytest.raises(ValueError, match="node by node"):
        lab.reduce(full(problem.replace(reaction=lambda u, t: (t < 0.5) * u * u.mean())), ORDERS)


@pytest.mark.parametrize(
    "fields",
    [
        {"boundary": {"x-": lab.Neumann(lambda t: 1 / np.sqrt(t))}},
        {"source": lambda x, t: t**-0.3 * x},
        {"diffusivity": lambda t: 2 * t},
        {"diffusivity": lambda t, beta: t**-beta},
        {"reaction": lambda u, t: u * t**-0.3},
    ],
)
def test_data_that_are_singular_at_the_start(fields):
    rom = lab.reduce(full(lab.Problem(lab.Grid(X), initial=bump, **fields)), ORDERS, tol=1e-6)
    assert distance(rom, 0.5) <= rom.estimate_error(0.5).relative < 1e-4


@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_a_closed_domain_conserves_mass_with_any_number_of_modes(scheme):
    grid = lab.Grid(X**2, geometry="spherical")
    problem = lab.Problem(
        grid, diffusivity=0.05, initial=lambda x: 1 + x, boundary=lab.Neumann(0.0)
    )
    rom = lab.reduce(full(problem, scheme=scheme), ORDERS, r=3)
    np.testing.assert_allclose(
        rom.solve(0.5).u @ grid.volumes, (1 + X**2) @ grid.volumes, rtol=1e-12
    )
    assert distance(rom, 0.5) < 1e-2


def test_a_window_does_not_jump_over_a_pole():
    problem = lab.Problem(
        lab.Grid(X[::16]),
        reaction=lambda u: 5 * u / (1e-3 + u),
        initial=1.0,
        boundary=lab.Neumann(0.0),
    )
    rom = lab.reduce(full(problem), [0.9], r=1, s=1)
    assert rom.solve(0.9).u.min() > 0 and distance(rom, 0.9) < 1e-9


KELVIN = np.linspace(300, 350, 26)
RATES = 0.001 * (KELVIN - 300) ** 2


@pytest.mark.filterwarnings("error")
def test_a_table_that_ends_where_u_starts_reduces_and_leaving_it_warns():
    problem = lab.Problem(
        lab.Grid(X),
        reaction=interp1d(KELVIN, RATES),
        initial=350.0,
        boundary=lab.Dirichlet(lambda edge: edge),
        parameters={"edge": 300.0},
    )
    samples = [{"beta": beta, "edge": edge} for beta in (0.5, 0.9) for edge in (305, 340)]
    rom = lab.reduce(full(problem), samples, tol=1e-5)
    assert distance(rom, 0.7, edge=310) < 1e-5
    with pytest.warns(RuntimeWarning, match="cannot be trusted: reaction fails at u = 29"):
        rom.solve(0.9, edge=297)


def test_a_reaction_that_cannot_be_traced_is_checked_on_each_solve():
    def reaction(u, k):
        return np.asarray(u) ** 3 + (u.mean() if 0.4 < k < 0.41 else 0)

    problem = lab.Problem(lab.Grid(X), reaction=reaction, initial=bump, parameters={"k": 0.0})
    rom = lab.reduce(full(problem), [{"beta": 0.5, "k": k} for k in (0, 1)], tol=1e-6)
    assert distance(rom, 0.5, k=0.7) < 1e-6
    with pytest.raises(ValueError, match="node by node"):
        rom.solve(0.5, k=0.405)


def test_a_reaction_may_hold_one_rate_for_each_unknown():
    rates, stiffness = 1 + 9 * X, 400 * (2 * np.eye(65) - np.eye(65, k=1) - np.eye(65, k=-1))
    problem = lab.MatrixProblem(np.eye(65), stiffness, reaction=lambda u: rates * u**3, initial=1)
    rom = lab.reduce(full(problem), ORDERS, tol=1e-6)
    truth = rom.full_model.solve(0.5).u
    error = np.linalg.norm(rom.solve(0.5).u - truth, axis=1).max()
    assert rom.s < 30 and error <= rom.estimate_error(0.5) < 1e-4


@pytest.mark.parametrize(
    "fields",
    [
        {"diffusivity": lambda u: 0.05 * np.exp(3 * u), "boundary": {"x-": lab.Dirichlet(1.0)}},
        {"diffusivity": lambda u: u**2, "initial": bump, "boundary": lab.Neumann(0.0)},
        {
            "diffusivity": 0.02,
            "velocity": lambda u: u / 2,
            "initial": lambda x: np.sin(2 * np.pi * x),
            "boundary": lab.Periodic(),
        },
        {
            "grid": lab.Grid(X[::9], X[::12]),
            "diffusivity": lambda u, x: 0.1 + x * u**2,
            "reaction": np.sinh,
            "boundary": {
                "x-": lab.Dirichlet(lambda y, t: np.cos(3 * y * t)),
                "y-": lab.Dirichlet(lambda inlet: inlet),
            },
            "schedules": {"inlet": ([0, 0.4], [1.0, 0.2])},
        },
    ],
)
def test_fluxes_that_name_u_are_interpolated_on_the_faces(fields):
    problem = lab.Problem(**{"grid": lab.Grid(X), **fields})
    rom = lab.reduce(full(problem, steps=16), [0.5, 0.6, 0.8, 0.9], tol=1e-4)
    assert 0 < rom.s < 50 and distance(rom, 0.7) <= rom.estimate_error(0.7).relative < 1e-3
    if rom.space.conserves_mass:
        masses = rom.solve(0.7).u @ problem.grid.volumes
        np.testing.assert_allclose(masses, masses[0], atol=1e-11)


def test_times_before_the_first_snapshot_warn_unless_they_are_right():
    problem = lab.Problem(lab.Grid(np.linspace(0, 1, 401)), boundary=lab.Dirichlet(1.0))
    sudden = lab.reduce(full(problem, scheme="laplace"), [0.9, 1.0], tol=1e-6)
    with pytest.warns(lab.ExtrapolationWarning, match="t = 1e-05 is sooner"):
        sudden.solve(1.0, t_eval=[1e-5, 1])
    smooth = lab.Problem(problem.grid, initial=lambda x: np.sin(np.pi * x))
    rom = lab.reduce(full(smooth, scheme="laplace"), [0.9, 1.0], tol=1e-6)
    with warnings.catch_warnings(action="error"):
        assert distance(rom, 1.0, t_eval=[1e-5, 1]) < 1e-6
