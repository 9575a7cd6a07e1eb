import collections
import io
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab.support import memory as resources
from tfpde_lab.support.shortcuts import Cache
from tfpde_lab.support.summary import printable
from tfpde_lab.support.workers import Progress

X = np.linspace(0, 1, 17)
PROBLEM = lab.Problem(
    lab.Grid(X),
    diffusivity=lambda x, D: D * (1 + x),
    reaction=lambda u, k: k * u**3,
    source=lambda x, t, f: f * x * t,
    initial=lambda x, a: a * x,
    boundary={"x-": lab.Robin(lambda h: h, 1.0), "x+": lab.Dirichlet(lambda a, beta: a * beta)},
    parameters={"D": 0.1, "k": 1.0, "f": 1.0, "a": 1.0, "h": 1.0},
)


def model(problem=PROBLEM, **options):
    return lab.FullModel(problem, **{"t_final": 1.0, "steps": 16, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"t_final": -1}, "t_final"),
        ({"t_final": np.nan}, "t_final"),
        ({"scheme": "bdf"}, "Did you mean 'bdf2'"),
        ({"grading": 0.5}, "grading"),
        ({"grading": 400}, "grading"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[({"beta": beta}, "beta") for beta in (0, -0.5, 1.01, np.nan, np.inf, "0.5", [0.5], True)],
        ({"beta": 0.5, "DD": 1}, "Unknown parameter 'DD'.*Did you mean 'D'"),
        ({"beta": 0.5, "D": np.nan}, "D must be a finite"),
        ({"beta": 0.5, "D": -1}, "diffusivity must be positive.*D = -1"),
        *[
            ({"beta": 0.5, "t_eval": t}, "t_eval")
            for t in ([], [2], [-1], [1, 0], [np.nan], [[0.5]])
        ],
    ],
)
def test_bad_arguments_of_solve_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model().solve(**arguments)


@pytest.mark.parametrize("scheme", ["l1", "gl", "bdf2", "laplace"])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_steady_states_stay(scheme, level):
    problem = lab.Problem(
        lab.Grid(X, X[:9]),
        reaction=(lambda u: 2 * (u - level))
        if scheme == "laplace"
        else lambda u: np.sin(u - level),
        initial=level,
        boundary=lab.Dirichlet(level),
    )
    np.testing.assert_allclose(model(problem, scheme=scheme).solve(0.4).u, level, rtol=1e-13)


def test_t_eval_keeps_steps_and_interpolates_between_them():
    fom = model(steps=200, grading=2)
    whole = fom.solve(0.5)
    wanted = np.sort([0, 0, 1e-6, *whole.t[[64, 65, 128]], whole.t[64:66].mean(), 0.7, 1])
    part = fom.solve(0.5, t_eval=wanted)
    expected = np.transpose([np.interp(wanted, whole.t, column) for column in whole.u.T])
    np.testing.assert_array_equal(part.t, wanted)
    np.testing.assert_allclose(part.u, expected, atol=1e-14)
    assert fom.solve(0.5, t_eval=0.01).stats["steps"] < 200


def test_no_cache_returns_a_stale_answer():
    used = model()
    used.solve(0.5).u[:] = np.nan
    for change in [{"beta": 0.7}, *({name: 2.0} for name in PROBLEM.parameters), {}]:
        arguments = {"beta": 0.5, **change}
        np.testing.assert_array_equal(used.solve(**arguments).u, model().solve(**arguments).u)


def test_what_does_not_vary_is_computed_once():
    calls = collections.Counter()

    def counted(name, value):
        calls[name] += 1
        return value

    fom = model(
        PROBLEM.replace(
            diffusivity=lambda x, D: counted("diffusivity", D + x),
            source=lambda x, t: counted("source", x * t),
            initial=lambda x: counted("initial", x),
        )
    )
    fom.solve(0.5)
    first = calls.copy()
    fom.solve(0.6, k=2.0)
    assert calls == first
    fom.solve(0.6, D=2.0)
    assert set(calls - first) == {"diffusivity"}


def test_a_memo_is_bounded_and_keeps_what_is_in_use():
    memo = Cache(2)
    results = [memo.get(key, lambda i=i: i) for i, key in enumerate("abacab")]
    assert results == [0, 1, 0, 3, 0, 5]


def test_work_that_cannot_fit_is_refused_before_it_starts():
    with pytest.raises(MemoryError, match=r"GB.*t_eval"):
        model(steps=10**11).solve(0.5)
    with pytest.raises(MemoryError, match="fewer nodes"):
        model(lab.Problem(lab.Grid(*[np.linspace(0, 1, 5000)] * 3)))


def test_long_work_shows_progress_and_survives_an_interrupt(monkeypatch, capsys):
    interrupts = [KeyboardInterrupt]

    def reaction(u, t):
        if 0.9 < t < 1 and interrupts:
            raise interrupts.pop()
        return u**3

    fom = model(PROBLEM.replace(reaction=reaction), steps=200)
    monkeypatch.setattr(Progress, "delay", 0.0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    with pytest.raises(KeyboardInterrupt):
        fom.solve(0.5)
    assert "Time steps" in capsys.readouterr().err
    np.testing.assert_allclose(fom.solve(0.5).u, model(steps=200).solve(0.5).u, atol=1e-11)


def test_a_used_model_can_be_sent_to_another_process():
    fom = model()
    expected = fom.solve(0.5).u
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(fom)).solve(0.5).u, expected)


def test_observe_gives_the_free_nodes_with_relative_noise():
    solution = model().solve(0.5)
    clean = solution.observe()
    np.testing.assert_array_equal(clean.values, solution.final[:-1])
    np.testing.assert_array_equal(clean.x, X[:-1])
    noise = np.random.default_rng(3).standard_normal(32)
    noisy = solution.observe(t=[0.5, 1.0], noise=0.01, seed=3)
    np.testing.assert_allclose(noisy.values, solution.u[[8, 16], :-1].ravel() * (1 + 0.01 * noise))
    with pytest.raises(ValueError, match="not among the kept times"):
        model().solve(0.5, t_eval=[0.1, 1.0]).observe(t=0.5)
    with pytest.raises(ValueError, match="within the kept times"):
        solution.observe(t=2.0)


def test_a_finished_solution_never_changes():
    solutions, level = [], np.zeros(())
    for c in (1.0, 2.0):
        level[...] = c
        sides = {
            "x-": lab.Dirichlet(lambda t: level * t),
            "x+": lab.Dirichlet(lambda: float(level)),
        }
        fom = model(lab.Problem(lab.Grid(np.linspace(0, 1, 5)), boundary=sides))
        solutions += [fom.solve(0.7), lab.reduce(fom, [0.7], r=1).solve(0.7)]
    level[...] = np.nan
    solutions[0].t[:] = 0
    assert [s.u[-1, [0, -1]].tolist() for s in solutions] == [[1, 1]] * 2 + [[2, 2]] * 2


def test_observing_never_bridges_a_gap_between_kept_times():
    fom = model(steps=8)
    right = fom.solve(0.8).observe(t=0.45).values
    crowded = fom.solve(0.8, t_eval=[*np.linspace(0, 0.02, 20), 1])
    np.testing.assert_allclose(crowded.observe(t=0.45).values, right, rtol=1e-13)
    assert crowded.u.shape[0] == 21
    within_a_step = fom.solve(0.8, t_eval=[0.375, 0.5])
    np.testing.assert_allclose(within_a_step.observe(t=0.45).values, right, rtol=1e-13)
    with pytest.raises(ValueError, match="not among the kept times"):
        fom.solve(0.8, t_eval=[0.37, 0.5]).observe(t=0.45)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, folder, limit, used):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line + "\n")
    (job := tmp_path / "sys/fs/cgroup" / folder).joinpath("step").mkdir(parents=True)
    (job / limit).write_text("1000\n")
    (job / "memory.stat").write_text(f"file 500\n{used} 300\n")
    (job / "step" / limit).write_text("max\n")
    assert list(resources.cgroup_rooms(tmp_path, own_usage=100)) == [700]


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is honoured on Linux")
def test_a_limit_on_the_address_space_counts():
    code = """import resource, numpy as np, tfpde_lab as lab
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
problem = lab.Problem(lab.Grid(np.linspace(0, 1, 1000)), initial=1.0)
lab.FullModel(problem, t_final=1, steps=150_000).solve(0.5)"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError" in said and "t_eval" in said


def test_the_factors_of_a_plane_count_towards_its_memory(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 0.4e9)
    grid = lab.Grid(*[np.linspace(0, 1, 513)] * 2)
    model(lab.Problem(grid), steps=4)
    with pytest.raises(MemoryError, match="fewer nodes"):
        model(lab.Problem(grid, diffusivity=lambda x, y: 1 + x * y), steps=4)


def test_summaries_print_where_there_are_no_greek_letters(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert printable("β = 0.7 ± 0.1, −µ²") == "beta = 0.7 ± 0.1, -µ²"
    print(lab.Problem(lab.Grid([0, 1, 2]), parameters={"κ": 1.0}))
