import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest

import tfpde_lab as lab
from benchmarks.training import plate, trials

PROBLEM = lab.Problem(
    lab.Grid(np.linspace(0, 1, 65), geometry="spherical"),
    diffusivity=lambda x, D: D * (1 + x),
    reaction=lambda u, k: k * u**3,
    boundary=lab.Dirichlet(1.0),
    parameters={"D": 0.1, "k": 1.0},
)
FOM = lab.FullModel(PROBLEM, t_final=1.0, steps=24)


def distance(rom, **values):
    full, reduced = (m.solve(**values).u for m in (rom.full_model, rom))
    return PROBLEM.grid.norm(full - reduced).max() / PROBLEM.grid.norm(full).max()


def test_tol_chooses_r_and_s():
    sizes = []
    for tol in (1e-2, 1e-4, 1e-7):
        rom = lab.reduce(FOM, [0.2, 0.4, 0.6, 0.8], tol=tol)
        assert 1e-3 * tol < max(distance(rom, beta=beta) for beta in (0.2, 0.5, 0.7, 0.8)) < tol
        sizes.append((rom.r, rom.s))
    assert (np.diff(sizes, axis=0) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["l1", "bdf2", "laplace"])
def test_greedy_sampling_meets_tol_away_from_its_samples(scheme):
    problem = PROBLEM.replace(reaction=lambda u, k: k * u) if scheme == "laplace" else PROBLEM
    fom = lab.FullModel(problem, t_final=1.0, steps=24, scheme=scheme)
    ranges = {"beta": (0.2, 0.9), "D": (0.01, 1.0), "k": (0.0, 5.0)}
    rom = lab.reduce(fom, ranges=ranges, tol=1e-4)
    assert rom.ranges == ranges and 1 < len(rom.samples) < 20 and rom.r < 30
    generator = np.random.default_rng(0)
    for _ in range(20):
        assert (
            distance(rom, **{name: generator.uniform(*span) for name, span in ranges.items()})
            < 1e-4
        )


@pytest.mark.parametrize("how", [{"samples": [0.3, 0.7]}, {"ranges": {"beta": (0.3, 0.7)}}])
def test_a_tol_out_of_reach_is_reported(how):
    with pytest.warns(UserWarning, match="tol = 1e-08 was not reached"):
        assert lab.reduce(FOM, r=2, tol=1e-8, **how).r == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs samples"),
        ({"samples": []}, "needs samples"),
        ({"samples": 0.5}, "samples must be a list"),
        ({"samples": [1.5]}, "beta must lie"),
        ({"samples": [{"D": 1.0}]}, 'needs "beta"'),
        ({"samples": [{"beta": 0.5, "d": 1.0}]}, "Unknown parameter 'd'"),
        ({"samples": [0.5], "r": 0}, "r must"),
        ({"samples": [0.5], "s": -1}, "s must"),
        ({"samples": [0.5], "tol": 0}, "tol must"),
        ({"samples": [0.5], "executor": 4}, "executor must"),
        ({"ranges": {"beta": (0.9, 0.1)}}, "low, high"),
        ({"ranges": {"beta": (0.1, 1.5)}}, "beta must lie"),
        ({"ranges": {"D": (1, 2)}}, 'needs "beta"'),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lab.reduce(FOM, **arguments)


SMALL = lab.FullModel(PROBLEM.replace(grid=lab.Grid(np.linspace(0, 1, 17))), t_final=1.0, steps=6)
SEARCH = {"samples": [0.3, 0.7], "ranges": {"beta": (0.5, 0.5), "D": (0.005, 0.5)}, "tol": 1e-3}


@cache
def serial():
    return lab.reduce(SMALL, **SEARCH)


def assert_as_serial(executor, fom=SMALL):
    parallel = lab.reduce(fom, executor=executor, **SEARCH)
    assert parallel.samples == serial().samples and len(parallel.samples) > 2
    np.testing.assert_allclose(parallel.solve(0.45).u, serial().solve(0.45).u, atol=1e-12, rtol=0)


def test_threads_give_the_serial_result():
    with ThreadPoolExecutor(3) as executor:
        assert_as_serial(executor)


@pytest.mark.slow
def test_a_process_pool_takes_lambdas():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_as_serial(executor)


@pytest.mark.slow
def test_dask_gives_the_serial_result_even_if_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent = tmp_path / "died", os.getpid()

    def fatal_once(u, k):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return k * u**3

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_as_serial(client.get_executor())
        study = partial(lab.noise_study, SMALL, SMALL.solve(0.7).observe(), {"beta": 0.5}, draws=4)
        np.testing.assert_allclose(study(executor=client.get_executor())["beta"], study()["beta"])
        fom = lab.FullModel(SMALL.problem.replace(reaction=fatal_once), t_final=1.0, steps=6)
        assert_as_serial(client.get_executor(), fom)
    assert marker.exists()


def test_with_ranges_a_given_r_may_exceed_what_tol_needs():
    assert lab.reduce(SMALL, ranges={"beta": (0.3, 0.7)}, tol=0.3, r=4, s=4).r == 4


def test_a_laplace_model_is_trained_between_its_output_times_too():
    fom = lab.FullModel(PROBLEM.replace(reaction=None), t_final=1.0, steps=1, scheme="laplace")
    rom = lab.reduce(fom, [0.5, 0.9], tol=1e-6)
    assert distance(rom, beta=0.7, t_eval=np.geomspace(1e-3, 1, 20)) < 1e-4


def test_models_that_are_only_tried_out_do_not_warn():
    front = lab.Problem(
        lab.Grid(np.linspace(0, 20, 65)),
        reaction=lambda u: -u * (1 - u),
        initial=lambda x: np.exp(-(x**2)),
        boundary=lab.Neumann(0.0),
    )
    with warnings.catch_warnings(action="error"):
        rom = lab.reduce(
            lab.FullModel(front, t_final=10, steps=40), ranges={"beta": (0.5, 1)}, tol=1e-3
        )
    assert rom.r > 8


def test_a_narrow_window_in_a_parameter_is_found_and_trained_on():
    def source(x, k):
        return 20 * np.sin(25 * x) if abs(k - 3.21) < 0.01 else 0 * x

    fom = lab.FullModel(PROBLEM.replace(reaction=None, source=source), t_final=1.0, steps=8)
    rom = lab.reduce(fom, ranges={"beta": (0.6, 0.8), "k": (0, 5)}, tol=1e-4)
    assert distance(rom, beta=0.7, k=3.215) < 1e-4


def test_a_short_pulse_in_a_long_run_is_within_tol_at_the_samples():
    pulse = PROBLEM.replace(
        reaction=None, source=lambda x, t: 100 * (abs(t - 0.7012) < 1e-4) * np.sin(90 * x)
    )
    rom = lab.reduce(lab.FullModel(pulse, t_final=1.0, steps=5000), [0.9], tol=1e-3)
    assert distance(rom, beta=0.9) < 1e-3


def test_a_memory_that_does_not_name_beta_needs_none():
    problem = PROBLEM.replace(reaction=None, memory=lambda s, k: s + k * s**0.5)
    fom = lab.FullModel(problem, t_final=1.0, steps=8)
    assert distance(lab.reduce(fom, [{"k": 0.5}, {"k": 2}], tol=1e-6), k=1) < 1e-4
    rom = lab.reduce(fom, ranges={"k": (0.5, 2)}, tol=1e-5)
    assert distance(rom, k=1.3) <= rom.estimate_error(k=1.3).relative < 1e-5


@pytest.mark.slow
def test_greedy_training_ends_near_tol_and_its_bound_says_so():
    fom, ranges = plate(33), {"beta": (0.3, 0.95), "D": (0.1, 10.0)}
    rom, norm = lab.reduce(fom, ranges=ranges, tol=1e-4), fom.problem.grid.norm
    errors = []
    for values in trials(ranges["beta"]):
        truth = fom.solve(**values).u
        errors.append(norm(rom.solve(**values).u - truth).max() / norm(truth).max())
        bound = rom.estimate_error(**values)
        assert "bound" in repr(bound) and errors[-1] <= bound.relative <= 1e-4
    assert max(errors) > 1e-4 / 30
