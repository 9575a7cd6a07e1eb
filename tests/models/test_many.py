"""`solve_many` gives what single solves give, whichever way it takes."""

import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.interpolate import PchipInterpolator

import tfpde_lab as lab
from tfpde_lab.evolution.stepping import TimeStepping
from tfpde_lab.models.many import solve_cases
from tfpde_lab.paper import problems
from tfpde_lab.support import memory as resources
from tfpde_lab.support import workers
from tfpde_lab.support.errors import DomainError

LINE = lab.Grid(np.linspace(0, 1, 17))
BETAS = np.linspace(0.3, 1.0, 12)


def spread(low, high):
    return np.random.default_rng(1).permutation(np.linspace(low, high, len(BETAS)))


@pytest.fixture
def alone(monkeypatch):
    """The values of the cases that the single solver is given."""
    seen, solve = [], TimeStepping.solve

    def counted(self, system, *arguments):
        seen.append(system.values)
        return solve(self, system, *arguments)

    monkeypatch.setattr(TimeStepping, "solve", counted)
    return seen


def assert_as_single(model, many, t_eval=None, tolerance=3e-12, **given):
    columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
    for case in set(range(len(many))) - many.failures.keys():
        with warnings.catch_warnings(action="ignore"):
            one = model.solve(t_eval=t_eval, **{n: c.flat[case] for n, c in columns.items()})
        assert_case_equals(many, case, one, tolerance)


def assert_case_equals(many, case, one, tolerance=3e-12):
    limit = tolerance * np.abs(one.u).max()
    assert np.abs(many.u[case] - one.u).max() <= limit
    assert np.abs(many[case].u - one.u).max() <= limit
    assert np.abs(many.final[case] - one.final).max() <= limit
    assert (many[case].beta, many[case].parameters) == (one.beta, one.parameters)
    assert many[case].stats.keys() == one.stats.keys()


def ode(reaction, *, initial=1.0, t_final=1.0, steps=16, scheme="l1", **parameters):
    problem = lab.MatrixProblem(
        np.eye(1), np.zeros((1, 1)), reaction=reaction, initial=initial, parameters=parameters
    )
    return lab.FullModel(problem, t_final=t_final, steps=steps, scheme=scheme)


def everything(**changes):
    """A problem with a parameter in each of its parts."""
    arguments = {
        "diffusivity": lambda x, D: D * (1 + x),
        "velocity": lambda v: v,
        "reaction": lambda u, x, k: k * (1 + x) * u**3,
        "source": lambda x, t, q: np.sin(3 * x) * np.cos(q * t) + x,
        "initial": lambda x, a: a * np.sin(np.pi * x) + x,
        "initial_rate": lambda x, a: a * x * (1 - x),
        "boundary": {
            "x-": lab.Dirichlet(lambda t, a, dose: a * t + 0.1 * dose),
            "x+": lab.Robin(lambda k: k, lambda q, dose: q * dose),
        },
        "schedules": {"dose": ([0.1, 0.43], [2.0, 0.5])},
        "parameters": {"D": 0.3, "v": 0.2, "k": 1.0, "q": 1.0, "a": 1.0},
    }
    if "memory" in changes:
        del arguments["initial_rate"]
    return lab.Problem(LINE, **arguments | changes)


SWEEP = {name: spread(0.2 + 0.1 * i, 1 + 0.1 * i) for i, name in enumerate("Dvkqa")}


def reduced(fom, **given):
    samples = [
        {n: pick(v) for n, v in given.items()} for pick in (np.min, np.median, np.max, np.mean)
    ]
    with warnings.catch_warnings(action="ignore"):
        return lab.reduce(fom, samples, r=6, s=9)


@pytest.fixture(scope="module")
def example_4():
    fom = lab.FullModel(problems.nonlinear_2d(16), t_final=1.0, steps=64)
    return lab.reduce(fom, [{"beta": b, "source_order": b} for b in (0.2, 0.5, 0.9)], r=4, s=8)


@pytest.mark.parametrize("source_order", [0.75, BETAS * 0.9])
def test_example_4_is_marched_and_equals_single_solves(example_4, alone, source_order):
    many = example_4.solve_many(BETAS, source_order=source_order)
    assert not alone and many.u.shape == (12, 65, 17, 17)
    assert_as_single(example_4, many, tolerance=1e-12, beta=BETAS, source_order=source_order)


def test_relaxation_follows_the_mittag_leffler_function(alone):
    beta, k = np.linspace(0.2, 1.8, 9)[:, None], np.array([0.5, 1.0, 2.0])
    many = ode(lambda u, k: k * u, steps=512, scheme="bdf2", k=1.0).solve_many(beta, k=k)
    exact = [mittag_leffler(-k, b, 1.0).real for b in beta.ravel()]
    assert not alone
    np.testing.assert_allclose(many.final.reshape(9, 3), exact, atol=1e-5)


@pytest.mark.parametrize("reduce", [False, True])
@pytest.mark.parametrize(
    ("time", "changes", "given"),
    [
        ({}, {}, {}),
        ({"scheme": "gl"}, {}, {"beta": 0.6}),
        ({"scheme": "bdf2"}, {}, {"beta": 1.9 * BETAS}),
        ({"scheme": "bdf2"}, {"source": lambda t, q: q * (t > 0)}, {}),
        ({"grading": 3}, {}, {}),
        ({"grading": 2}, {"reaction": None}, {}),
        ({"scheme": "bdf2"}, {"reaction": None}, {}),
        ({}, {"diffusivity": lambda t, D: D * (1 + t)}, {}),
        ({}, {"diffusivity": lambda x, D: np.where(x < 0.52, D, 1.0)}, {}),
        ({}, {"diffusivity": lambda x, v: 1 + (v - 0.6) * np.cos(9 * x)}, {}),
        ({}, {"source": lambda x, t, q: np.exp(-9 * (x - q * t) ** 2)}, {}),
        ({}, {"initial": lambda x, a: np.sin(a * x)}, {}),
        ({"scheme": "bdf2"}, {"source": lambda x, q, dose: q * dose * x}, {}),
        ({}, {"memory": lambda s, beta, k: s + k * s**beta}, {}),
        ({"grading": 2}, {"memory": lambda s, beta, k: (s + k) ** beta}, {}),
        ({"scheme": "bdf2"}, {"memory": lambda s: s + s**0.5}, {}),
        ({}, {"reaction": lambda u, t, k: k * t * u / (3 + u**2)}, {}),
        ({"scheme": "bdf2"}, {"initial_rate": lambda x, a: np.sin(a * x)}, {"beta": 1.9 * BETAS}),
        pytest.param({"steps": 200, "grading": 2}, {}, {}, marks=pytest.mark.slow),
        pytest.param(
            {"steps": 260, "scheme": "bdf2"}, {}, {"beta": 1.5 * BETAS}, marks=pytest.mark.slow
        ),
    ],
)
def test_cases_may_differ_in_everything(alone, reduce, time, changes, given):
    given = {"beta": BETAS, **SWEEP, **given}
    model = lab.FullModel(everything(**changes), **{"t_final": 1.0, "steps": 20} | time)
    model = reduced(model, **given) if reduce else model
    alone.clear()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        many = model.solve_many(**given)
    assert not alone and not many.failures
    assert_as_single(model, many, **given)


@pytest.mark.slow
@pytest.mark.parametrize("t_eval", [None, [0.3, 0.61]])
def test_a_long_run(alone, t_eval):
    fom = lab.FullModel(problems.nonlinear_1d(16), t_final=1.0, steps=1100)
    rom = lab.reduce(fom, [0.5], r=4, s=6)
    alone.clear()
    with pytest.warns(lab.ExtrapolationWarning):
        many = rom.solve_many(BETAS, t_eval=t_eval)
    assert not alone
    assert_as_single(rom, many, t_eval, beta=BETAS)


@pytest.mark.parametrize("t_eval", [0.0, 0.5, [0.0, 0.013, 0.5, 0.5, 0.77], np.linspace(0, 1, 99)])
@pytest.mark.parametrize("count", [1, 3, 12])
def test_t_eval_and_the_stacks(t_eval, count):
    model = lab.FullModel(everything(), t_final=1.0, steps=10)
    given = {"beta": BETAS[:count], "a": SWEEP["a"][:count]}
    many = model.solve_many(t_eval=t_eval, **given)
    assert_as_single(model, many, t_eval, **given)
    np.testing.assert_array_equal(many.t, np.atleast_1d(t_eval))
    np.testing.assert_array_equal(many.u, [one.u for one in many])
    np.testing.assert_array_equal(many.final, many.u[:, -1])


@pytest.mark.parametrize(
    "changes",
    [
        {"reaction": PchipInterpolator([-9, 0, 1, 9], [-1, 0, 1, 2])},
        {"reaction": lambda u, k: u**3 if k > 0.8 else u},
        {"reaction": lambda u: u - u.mean()},
        {"diffusivity": lambda u, D: D + u**2},
    ],
)
def test_what_is_not_elementwise_is_solved_alone(alone, changes):
    model = lab.FullModel(everything(**changes), t_final=1.0, steps=3)
    many = model.solve_many(BETAS, k=SWEEP["k"])
    assert len(alone) == 12
    assert_as_single(model, many, tolerance=1e-14, beta=BETAS, k=SWEEP["k"])


def test_a_reaction_may_hold_an_array_and_the_mass_be_full(alone):
    generator = np.random.default_rng(0)
    root, rates = generator.normal(size=(12, 12)), generator.uniform(1, 2, 12)
    problem = lab.MatrixProblem(
        np.eye(12) + 0.02 * root @ root.T,
        [(lambda k: k, root.T @ root), (1.0, root - root.T)],
        load=[(lambda k, t: k * t, rates)],
        reaction=lambda u, k: k * rates * u**3,
        initial=rates,
        parameters={"k": 1.0},
    )
    model = lab.FullModel(problem, t_final=1.0, steps=20)
    many = model.solve_many(BETAS, k=SWEEP["k"])
    assert not alone
    assert_as_single(model, many, beta=BETAS, k=SWEEP["k"])


def test_an_inclusion_is_read_for_all_cases_at_once(alone):
    problem = lab.Problem(
        lab.Grid(*[np.linspace(0, 1, 14)] * 2),
        diffusivity=lambda x, y, D: np.where(np.hypot(x - 0.3, y - 0.5) < 0.35, D, 1.0),
        boundary={"x-": lab.Dirichlet(1.0)},
        parameters={"D": 1.0},
    )
    given = {"beta": BETAS, "D": spread(0.05, 20)}
    rom = reduced(lab.FullModel(problem, t_final=1.0, steps=20, scheme="bdf2"), **given)
    alone.clear()
    many = rom.solve_many(**given)
    assert not alone
    assert_as_single(rom, many, **given)


@pytest.mark.parametrize("reduce", [False, True])
def test_laplace(reduce):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 201)),
        diffusivity=lambda D: D,
        boundary={"x-": lab.Dirichlet(lambda a: a)},
        parameters={"D": 1.0, "a": 1.0},
    )
    given = {"beta": BETAS, "D": SWEEP["D"], "a": SWEEP["a"]}
    model = lab.FullModel(problem, t_final=1.0, steps=200, scheme="laplace")
    model = reduced(model, **given) if reduce else model
    many = model.solve_many(**given)
    assert_as_single(model, many, **given)
    np.testing.assert_allclose(many.u[5], many[5].u, atol=1e-14)


@pytest.mark.parametrize(
    ("reaction", "initial", "k"),
    [
        (lambda u, k: k * u / (0.01 + u), 1.0, np.geomspace(0.1, 300, 20)),
        (lambda u, k: k * u / (1e-4 + u), 1.0, np.linspace(0.5, 30, 20)),
        (lambda u, k: -k * u * (1 - u), 0.01, np.geomspace(0.1, 300, 20)),
        (lambda u, k: k * u * (1 - u) * (0.3 - u), 0.31, np.geomspace(0.1, 900, 20)),
        (lambda u, k: k * np.sin(u), 3.0, np.geomspace(0.1, 300, 20)),
        (lambda u, k: k * np.sqrt(u), 1.0, np.geomspace(0.1, 30, 20)),
        (lambda u, k: k * np.abs(u) ** 0.3 - 1, 0.0, np.geomspace(0.1, 30, 20)),
        (lambda u, k: -k * u * u, 1.0, np.geomspace(0.01, 1, 8)),
        (lambda u, k: k * np.exp(5 * u), 1.0, np.geomspace(1e-4, 1e4, 20)),
        (lambda u, k: -k * u, 1.0, np.geomspace(0.1, 9, 8)),
    ],
)
@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
def test_hard_cases_end_as_single_solves_do(reaction, initial, k, scheme):
    model = ode(reaction, initial=initial, steps=8, scheme=scheme, k=1.0)
    many, failed, kinds = solve_cases(model, {"beta": 0.7, "k": k}), [], set()
    for case, rate in enumerate(k):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                one = model.solve(0.7, k=rate)
            except (lab.ConvergenceError, DomainError):
                failed.append(case)
            else:
                assert_case_equals(many, case, one)
        kinds |= {(one.category, str(one.message).split()[-1]) for one in caught}
    assert list(many.failures) == failed
    assert bool(many.remarks) == bool(kinds)


@pytest.mark.parametrize("scheme", ["l1", "bdf2"])
@pytest.mark.parametrize("matrix", [False, True])
def test_growth_is_marched_until_a_single_solve_would_warn(alone, scheme, matrix):
    growth = {"stiffness": [(lambda k: -k, np.eye(1))], "reaction": None} if matrix else {}
    problem = ode(lambda u, k: -k * u, k=1.0).problem.replace(**growth)
    model = lab.FullModel(problem, t_final=1.0, steps=100, scheme=scheme)
    rates, warned = np.linspace(0.5, 14, 16), []
    for k in rates:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.solve(0.7, k=k)
        warned += [k] * bool(caught)
    alone.clear()
    with pytest.warns(RuntimeWarning, match="growth"):
        model.solve_many(0.7, k=rates)
    assert [values["k"] for values in alone] == warned and 0 < len(warned) < 13


def test_a_leap_to_a_far_root_is_left_to_the_single_solver(alone):
    # Newton's first move from u = 0.5, where sin 3u is flat, lands some periods away.
    model = ode(lambda u, k: k * np.sin(3 * u), initial=0.5, steps=1, k=1.0)
    k = np.linspace(5, 40, 30)
    far = np.abs(solve_cases(model, {"beta": 1.0, "k": k}).final[:, 0]) > 1
    assert alone and set(k[far]) <= {values["k"] for values in alone}


def test_a_pole_is_seen_in_a_case_far_smaller_than_the_others():
    model = ode(lambda u, a: 9 * a * u / (0.01 * a + u), initial=lambda a: a, steps=4, a=1.0)
    many = model.solve_many(0.7, a=(a := np.geomspace(1e-30, 1e30, 13)))
    np.testing.assert_allclose(many.u[..., 0] / a[:, None], [model.solve(0.7).u[:, 0]] * 13, 1e-9)


def test_a_closed_domain_at_very_long_times_keeps_its_digits():
    sides = dict.fromkeys(["x-", "x+"], lab.Neumann(0.0))
    model = lab.FullModel(lab.Problem(LINE, initial=np.sin, boundary=sides), t_final=1e9, steps=8)
    assert_as_single(model, model.solve_many(BETAS), beta=BETAS)


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize(("name", "bad"), [("D", -1.0), ("a", -2.0), ("k", -900.0)])
def test_a_case_that_fails_is_named_and_spoils_no_other(alone, count, name, bad):
    sides = {"x-": lab.Dirichlet(lambda a: np.sqrt(a))}
    model = lab.FullModel(everything(boundary=sides, initial=1.0), t_final=1.0, steps=10)
    given = {"beta": BETAS[:count], name: SWEEP[name][:count].copy()}
    given[name][[0, 2]] = bad
    with pytest.warns(RuntimeWarning) as caught:
        many = model.solve_many(**given)
    assert f"2 of {count} cases failed" in (text := str(caught[-1].message))
    assert "Case 0 (beta = 0.3" in text and list(many.failures) == [0, 2]
    assert count == 4 or len(alone) <= 2
    assert np.isnan(many.final[2]).all() and np.isnan(many.u[2]).all()
    with pytest.raises((DomainError, lab.ConvergenceError), match="Case 2"):
        many[2]
    assert_as_single(model, many, **given)


def test_any_error_of_a_users_function_or_kernel_fails_only_its_case():
    def source(x, q):
        return x * [1.0, 2.0][int(q)]

    problem = everything(source=source, memory=lambda s, beta, v: v * s**beta)
    model, given = lab.FullModel(problem, t_final=1.0, steps=4), {"q": [0, 1, 7, 0, 1]}
    given |= {"beta": 0.5, "v": [1, -1, 1, 1, 2]}
    with pytest.warns(RuntimeWarning, match="2 of 5 cases failed"):
        many = model.solve_many(**given)
    assert_as_single(model, many, **given)
    assert [type(error) for error in many.failures.values()] == [DomainError, IndexError]


@pytest.mark.parametrize("count", [2, 12])
def test_a_bug_of_ours_is_not_taken_for_a_failed_case(monkeypatch, count):
    model = ode(lambda u: u)
    monkeypatch.setattr(lab.FullModel, "system", lambda *_, **__: {}["a bug"])
    with pytest.raises(KeyError) as caught:
        model.solve_many(BETAS[:count])
    assert not hasattr(caught.value, "__notes__")


def test_without_shortcuts_it_is_a_loop(alone, monkeypatch):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1")
    model = ode(lambda u, k: k * u**3, steps=4, k=1.0)
    many = model.solve_many(BETAS, k=SWEEP["k"])
    assert len(alone) == 12
    assert_as_single(model, many, tolerance=0, beta=BETAS, k=SWEEP["k"])


def test_if_all_cases_fail_the_error_is_raised():
    model = lab.FullModel(everything(), t_final=1.0, steps=4)
    with pytest.raises(DomainError, match="diffusivity"):
        model.solve_many(BETAS, D=-SWEEP["D"])
    assert len(solve_cases(model, {"beta": BETAS, "D": -SWEEP["D"]}).failures) == 12


@pytest.mark.parametrize("threads", [False, True])
def test_each_warning_is_given_once(example_4, threads):
    beta = np.append(np.linspace(0.2, 0.8, 2500), [1e-3, 0.5, 2e-3])
    growing = ode(lambda u, k: -k * u * (1 - u), initial=0.01, steps=4, k=1.0)
    with ThreadPoolExecutor(2) as pool:
        executor = pool if threads else None
        with pytest.warns(lab.ExtrapolationWarning, match="Case 2500 ") as caught:
            example_4.solve_many(beta, t_eval=0.1, executor=executor)
        assert len(caught) == 1 and caught[0].filename == __file__
        with pytest.warns(RuntimeWarning, match="grow") as caught:
            growing.solve_many(0.7, k=np.linspace(20, 90, 30), executor=executor)
        assert len(caught) == 1


def test_a_lost_initial_state_is_noticed_inside_the_range():
    problem = lab.Problem(LINE, initial=lambda x, n: np.sin(n * np.pi * x), parameters={"n": 1.0})
    fom = lab.FullModel(problem, t_final=0.1, steps=8)
    rom = lab.reduce(fom, [{"beta": 0.5, "n": n} for n in (1, 3)], r=2)
    with pytest.warns(UserWarning, match=r"initial state.*Case 6 \(n = 2"):
        rom.solve_many(0.5, n=[1] * 6 + [2] + [3] * 6)


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors_change_nothing(example_4, kind):
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        # By default Dask looks for a route to the internet, and listens on that interface.
        local = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
        pool = distributed.Client(
            processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", **local
        )
    else:
        pool = ThreadPoolExecutor(2) if kind == "threads" else processes()
    full = lab.FullModel(everything(), t_final=1.0, steps=4)
    with pool:
        executor = pool.get_executor() if kind == "dask" else pool
        beta = np.linspace(0.2, 0.8, 2100)
        there = example_4.solve_many(beta, t_eval=0.2, executor=executor)
        with pytest.warns(RuntimeWarning, match="Case 1 .*diffusivity"):
            mixed = full.solve_many(0.5, D=[1, -1, 2], executor=executor)
    np.testing.assert_array_equal(there.u, example_4.solve_many(beta, t_eval=0.2).u)
    np.testing.assert_allclose(mixed.final[2], full.solve(0.5, D=2).final, rtol=1e-13)


def test_the_progress_bar_counts_cases(example_4, monkeypatch, capsys):
    monkeypatch.setattr(workers.Progress, "delay", 0.0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    example_4.solve_many(np.linspace(0.2, 0.8, 2100), t_eval=0.05)
    assert "Cases" in (shown := capsys.readouterr().err) and "/2100" in shown


@pytest.mark.slow
def test_very_many_cases_take_little_more_memory_than_their_result():
    model, k = ode(lambda u, k: k * u, steps=2, k=1.0), np.linspace(0, 1, 300_000)
    tracemalloc.start()
    try:
        many = model.solve_many(1.0, k=k, t_eval=1.0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * k.nbytes
    np.testing.assert_allclose(many.final[:, 0], (1 + k / 2) ** -2, rtol=1e-13)


def test_what_cannot_fit_is_refused_up_front(example_4, monkeypatch):
    many = example_4.solve_many(np.linspace(0.2, 0.8, 900))
    monkeypatch.setattr(resources, "available_memory", lambda: 1e8)
    with pytest.raises(MemoryError, match="one by one"):
        _ = many.u
    assert many.final.shape == (900, 17, 17)
    orders = np.linspace(0.2, 0.8, 10**6)
    with pytest.raises(MemoryError, match=r"1,000,000,000,000 cases.*t_eval"):
        example_4.solve_many(orders[:, None], source_order=orders)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"beta": [0.3, 0.4], "source_order": [1, 2, 3]}, ValueError, r"beta has shape \(2,\)"),
        ({"beta": []}, ValueError, "one or more cases"),
        ({"beta": [0.5, 1.5, 0.6]}, ValueError, "beta must lie in .* not 1.5"),
        ({"beta": [0.5, 0.0]}, ValueError, "beta must lie in"),
        ({"beta": [0.5, np.nan]}, ValueError, "beta holds NaN"),
        ({"beta": [[0.5], [0.5, 0.6]]}, TypeError, "beta must hold real numbers"),
        ({"beta": 0.5, "source_order": None}, TypeError, "source_order must hold real"),
        ({"source_order": [0.5, 0.6]}, TypeError, "beta has no value"),
        ({"beta": 0.5, "source_ordre": [1, 2]}, ValueError, "Did you mean 'source_order'"),
        ({"beta": 0.5, "t_eval": [[0.1], [0.2]]}, ValueError, "t_eval must be a list"),
        ({"beta": 0.5, "executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_arguments_are_named(example_4, given, error, message):
    with pytest.raises(error, match=message):
        example_4.solve_many(**given)


def test_the_result_is_a_sequence(example_4):
    many = example_4.solve_many([0.3, 0.4, 0.5])
    assert [one.beta for one in many] == [0.3, 0.4, 0.5] and many[np.int64(-1)].beta == 0.5
    assert [one.beta for one in many[1:]] == [0.4, 0.5] and "0.3 to 0.5" in repr(many)
    with pytest.raises(IndexError, match="no case 3"):
        many[3]
