"""Subspaces against the eigenvectors of the assembled matrix, and what is kept between solves."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.linalg import expm
from scipy.sparse.linalg import splu

import tfpde_lab as lab

# No problem that is small enough for a test needs more vectors than are allowed.
MOST_VECTORS = "tfpde_lab.evolution.fast.resolvent._MOST_VECTORS"
AXIS = np.linspace(0, 1, 13)
PLATE = lab.Problem(
    lab.Grid(AXIS, AXIS**2),
    diffusivity=lambda x, y, D, inner: D * np.where(np.hypot(x - 0.5, y - 0.5) < 0.2, inner, 1.0),
    reaction=lambda u, k: k * u,
    source=lambda x, q: q * x,
    initial=lambda y, c: c * (y < 0.3),
    boundary={"x-": lab.Dirichlet(1.0), **dict.fromkeys(["x+", "y-", "y+"], lab.Neumann(0.0))},
    parameters={"D": 1.0, "inner": 1e3, "k": 0.0, "q": 0.0, "c": 0.0},
)


def exact(problem, steps=8):
    return lab.FullModel(problem, t_final=1.0, steps=steps, scheme="laplace", grading=3)


def linear_parts(model, **changes):
    system = model.system({"beta": 1.0, **model.problem.parameters, **changes})
    units = np.eye(len(system.initial))
    matrix = system.operator(0.0).apply(units).T + changes.get("k", 0.0) * units
    return matrix, system.initial, np.linalg.solve(matrix, system.load(np.zeros(1))[0])


def by_modes(model, beta, **changes):
    matrix, start, steady = linear_parts(model, **changes)
    root = np.sqrt(model.space.mass.diagonal)
    rates, modes = np.linalg.eigh(root[:, None] * matrix / root)
    decay = mittag_leffler(-np.outer(model.times**beta, rates).ravel(), beta, 1.0).real
    return (
        steady
        + (decay.reshape(-1, len(rates)) * (root * (start - steady) @ modes)) @ modes.T / root
    )


@pytest.fixture
def factorisations(monkeypatch):
    """The types of the matrices that have been factorised."""
    made = []

    def counted(matrix, **options):
        made.append(matrix.dtype)
        return splu(matrix, **options)

    monkeypatch.setattr("tfpde_lab.space.operators.splu", counted)
    return made


def test_one_real_factorisation_serves_until_the_operator_changes_shape(factorisations):
    model = exact(PLATE)
    for count, beta, changes in [
        (1, 0.7, {}),
        (1, 1.0, {}),
        (1, 0.8, {"D": 0.3}),
        (1, 0.8, {"D": 0.3, "k": 2.0}),
        (1, 0.6, {"q": 5.0, "c": -2.0}),
        (1, 0.6, {"q": 10.0, "c": -2.0, "D": 2.0}),
        (2, 0.7, {"inner": 1.001e3}),
        (4, 0.7, {"inner": 1.001e3, "k": -5.0}),  # One more finds the rate of growth.
    ]:
        found = model.solve(beta, **changes).trajectory.states()
        np.testing.assert_allclose(found, by_modes(model, beta, **changes), atol=1e-8, rtol=0)
        assert factorisations == [float] * count


def test_flow_in_two_dimensions(factorisations):
    model = exact(PLATE.replace(diffusivity=0.05, velocity=(1.0, 0.0)))
    matrix, start, steady = linear_parts(model, c=3.0)
    expected = [steady + expm(-t * matrix) @ (start - steady) for t in model.times]
    found = model.solve(1.0, c=3.0).trajectory.states()
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)
    assert factorisations == [float]


def test_direct_solves_take_over_from_a_subspace_that_does_not_converge(monkeypatch):
    quick = exact(PLATE).solve(1.0, c=2.0)
    monkeypatch.setattr(MOST_VECTORS, 10)
    safe = exact(PLATE).solve(1.0, c=2.0)
    assert quick.stats["vectors"] > 16 and safe.stats["vectors"] == 0
    np.testing.assert_allclose(quick.u, safe.u, atol=1e-11, rtol=0)


def test_the_plain_method_solves_at_each_node(factorisations, monkeypatch):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1")
    model = exact(PLATE.replace(reaction=None), steps=2)
    solution = model.solve(0.7, c=2.0)
    assert factorisations == [complex] * solution.stats["solves"]
    expected = by_modes(model, 0.7, c=2.0)
    np.testing.assert_allclose(solution.trajectory.states(), expected, atol=1e-8, rtol=0)


def test_a_line_gets_a_subspace_once_it_is_used_again_and_again():
    slab = lab.Problem(
        lab.Grid(1 - np.linspace(1, 0, 301) ** 2.5),
        diffusivity=lambda D: D,
        boundary={"x-": lab.Neumann(0.0), "x+": lab.Dirichlet(1.0)},
        parameters={"D": 1.0},
    )
    model = exact(slab, 30)
    runs = [model.solve(0.8, D=D) for D in (0.5, 0.6, 0.7, 0.8, 0.9, 0.5)]
    assert runs[0].stats["vectors"] == 0 < runs[-1].stats["vectors"]
    np.testing.assert_allclose(runs[-1].u, runs[0].u, atol=1e-11, rtol=0)


def test_many_times_and_a_schedule_stay_unlifted():
    problem = PLATE.replace(source=lambda x, on: on * x, schedules={"on": ([0.2, 0.5], [4, 0])})
    times = np.linspace(0, 1, 20_001)
    many = exact(problem).solve(0.7, t_eval=times, c=1.0).trajectory
    few = exact(problem).solve(0.7, t_eval=times[::500], c=1.0).trajectory
    assert many.coefficients.nnz < 40 * len(times)
    np.testing.assert_allclose(many.states(slice(None, None, 500)), few.states(), atol=1e-9, rtol=0)


def test_a_used_model_can_be_pickled_and_shared_by_threads():
    problem = lab.Problem(PLATE.grid, initial=1.0)
    model, orders = exact(problem), np.linspace(0.3, 1, 8)
    first = model.solve(0.3)
    copied = pickle.loads(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        finals = list(pool.map(lambda beta: model.solve(beta).final, orders))
    np.testing.assert_allclose(finals, [copied.solve(b).final for b in orders], atol=1e-11, rtol=0)
    np.testing.assert_array_equal(first.u, exact(problem).solve(0.3).u)


@pytest.mark.slow
def test_a_millionfold_contrast_in_three_dimensions():
    problem = lab.Problem(
        lab.Grid(*[np.linspace(0, 1, 24)] * 3),
        diffusivity=lambda x, y, z: np.where(np.hypot(np.hypot(x, y), z) < 0.5, 1e6, 1.0),
        initial=lambda x: x,
        boundary=lab.Neumann(0.0),
    )
    final = exact(problem, 1).solve(0.7).final
    stepped = lab.FullModel(problem, t_final=1.0, steps=16, scheme="bdf2").solve(0.7).final
    assert np.average(final, weights=problem.grid.volumes) == pytest.approx(0.5, abs=1e-8)
    np.testing.assert_allclose(final, stepped, atol=2e-4)


@pytest.mark.parametrize("memory", [None, lambda s, beta: s**beta])
@pytest.mark.parametrize("most", [400, 17])
def test_times_over_many_decades_get_several_subspaces(memory, most, monkeypatch):
    monkeypatch.setattr(MOST_VECTORS, most)
    model = lab.FullModel(
        PLATE.replace(memory=memory), t_final=1e3, steps=10, scheme="laplace", grading=12
    )
    solution = model.solve(0.9, c=2.0)
    assert (solution.stats["vectors"] > 0) == (most == 400)
    expected = by_modes(model, 0.9, c=2.0)
    np.testing.assert_allclose(solution.trajectory.states(), expected, atol=1e-8, rtol=0)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("t_final", [1.5, 2.25])
def test_a_turing_pair_that_might_grow_faster_than_it_does_keeps_its_accuracy(t_final):
    cells = 40
    differences = cells * np.diff(np.eye(cells), axis=0)
    diffusion = np.kron(np.diag([0.002, 0.1]), differences.T @ differences)
    stiffness = diffusion - np.kron([[1.0, -10.0], [0.25, -2.0]], np.eye(cells))
    start = np.eye(2 * cells)[0]
    problem = lab.MatrixProblem(np.eye(2 * cells), stiffness, initial=start)
    model = lab.FullModel(problem, t_final=t_final, steps=1, scheme="laplace")
    truth = expm(-t_final * stiffness) @ start
    np.testing.assert_allclose(model.solve(1.0).final, truth, atol=1e-7 * abs(truth).max(), rtol=0)
