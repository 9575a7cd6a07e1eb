"""What a user's function gets, what trying a shortcut leaves behind, and what is said of both."""

import copy
import itertools
import math
import random
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp, trapezoid
from scipy.special import erfcx

import tfpde_lab as lab

X = np.linspace(1, 2, 21)
GRID = lab.Grid(X)
PLANE = lab.Grid(X[::2], X[::4])

pytestmark = pytest.mark.filterwarnings("error")


def model(grid=GRID, steps=8, **fields):
    return lab.FullModel(lab.Problem(grid, **fields), t_final=1.0, steps=steps)


def solve_in_every_way(full):
    reduced = lab.reduce(full, [0.3, 0.8], r=2, s=2)
    for one in (full, reduced):
        one.solve_many(np.linspace(0.3, 0.8, 12))
    return reduced.solve(0.5)


# Leaving no mark


class Log:
    shared = []  # noqa: RUF012

    def __init__(self):
        self.own = []
        self.nested = {"calls": [[]]}
        self.last = None

    def note(self, array, t):
        for place in (self.own, Log.shared, self.nested["calls"][0], NOTES.calls):
            place.append((array, t))
        self.last = Log.latest = NOTES.latest = (array, t)
        print(t)
        return array * t

    def everything(self):
        places = [self.own, Log.shared, self.nested["calls"][0], NOTES.calls]
        return [self.last, Log.latest, NOTES.latest, *itertools.chain(*places)]


NOTES = ModuleType("notes")


@pytest.mark.parametrize("role", ["source", "reaction"])
@pytest.mark.usefixtures("both_ways")
def test_an_object_sees_only_floats_and_the_whole_grid(role, capsys):
    log = Log()
    Log.shared = []
    NOTES.calls = []
    functions = {"source": lambda x, t: log.note(x, t), "reaction": lambda u, t: log.note(u, t)}
    solution = solve_in_every_way(model(PLANE, initial=1.0, **{role: functions[role]}))
    assert "plain" not in solution.stats
    seen = {(type(array), array.shape, type(t)) for array, t in log.everything()}
    assert seen == {(np.ndarray, PLANE.shape, float)}
    assert capsys.readouterr().out.split() == [str(t) for _, t in log.own]


@pytest.mark.parametrize("generator", [np.random.default_rng(1), random.Random(1)])
def test_making_a_model_draws_no_random_number(generator):
    twin = copy.deepcopy(generator)
    model(diffusivity=lambda x: x + generator.random(), source=lambda t: generator.random())
    with pytest.warns(UserWarning, match="time series"):  # That check tries a trace.
        model(boundary=lab.Dirichlet(lambda x: generator.random() * x))
    assert generator.random() == twin.random()


def test_a_function_that_writes_to_an_array_is_not_traced():
    scratch = np.zeros(X.shape)

    def source(x, t):
        scratch[0] = 1.0
        return x * t * scratch[0]

    assert model(source=source).solve(0.5).stats["plain"] == "source"


# Impure functions


def counter():
    calls = itertools.count()
    return lambda t: next(calls)


def counter_in_a_variable():
    calls = 0

    def source(x, t):
        nonlocal calls
        calls += 1
        return calls * x * t

    return source


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("label", "fields"),
    [
        ("source", {"source": lambda t: RNG.normal()}),
        ("source", {"source": lambda x, t: x + (t > 0.9) * random.random()}),
        ("source", {"source": counter()}),
        ("source", {"source": counter_in_a_variable()}),
        ("initial", {"initial": lambda x: RNG.normal(size=x.shape)}),
        ("diffusivity", {"diffusivity": lambda t: 1 + RNG.random()}),
        ("boundary value on x-", {"boundary": {"x-": lab.Dirichlet(lambda t: RNG.random())}}),
    ],
)
@pytest.mark.usefixtures("both_ways")
def test_an_impure_function_is_warned_of_once(label, fields):
    full = model(**fields)
    with pytest.warns(UserWarning, match=f"{label} gave two results for the same arguments"):
        full.solve(0.5)
    full.solve(0.6)


def test_a_reaction_reads_a_variable_as_it_is_at_each_solve():
    rate = 1.0
    full = model(initial=1.0, boundary=lab.Neumann(0.0), reaction=lambda u: rate * u, steps=1)
    assert full.solve(1.0).final == pytest.approx(1 / 2)
    rate = 3.0
    assert full.solve(1.0).final == pytest.approx(1 / 4)


# Which way a function is called


def test_stats_name_the_functions_that_are_called_the_plain_way():
    full = model(
        source=lambda x, t: math.exp(t) * x,
        diffusivity=lambda x: x / x.max(),
        reaction=lambda u: u**2,
    )
    assert full.solve(0.5).stats["plain"] == "diffusivity, source"
    assert full.solve_many([0.4, 0.5, 0.6])[1].stats["plain"] == "diffusivity, source"


class Heater:
    def __init__(self):
        self.profile = None
        self.record = pd.DataFrame({"t": [0, 1], "power": [0, 2]})

    def __call__(self, x, t):
        if self.profile is None:
            self.profile = np.sin(np.pi * x)
        return self.profile * np.interp(t, self.record["t"], self.record.power)


@pytest.mark.parametrize(
    "source",
    [
        Heater(),
        lambda x, t: t**-0.3 * x,
        lambda x, t, beta: math.gamma(1 + beta) * x * t,
        lambda x, t: 10 ** (-3 * (t > 0.5)) * np.ones_like(x),
    ],
)
def test_ordinary_functions_keep_their_shortcuts(source):
    assert "plain" not in model(source=source).solve(0.5).stats


def test_a_trace_is_checked_at_every_time_of_each_model():
    def source(t):
        match t:
            case float() if t == 0.35:  # Tells a symbol from a float, and raises nothing.
                return 1.0
        return 0.0 * t

    problem = lab.Problem(GRID, source=source, boundary=lab.Neumann(0.0))
    assert "plain" not in lab.FullModel(problem, t_final=1.0, steps=8).solve(1.0).stats
    solution = lab.FullModel(problem, t_final=1.0, steps=20).solve(1.0)
    assert solution.stats["plain"] == "source"
    assert solution.final == pytest.approx(1 / 20)


@pytest.mark.parametrize("name", ["reaction", "diffusivity"])
def test_a_reduced_model_reads_a_table_on_the_whole_grid_once_a_step(name):
    sizes = []

    def table(u):
        sizes.append(u.size)
        return 1 + np.asarray(u) ** 2

    def solve(function):
        reduced = lab.reduce(model(source=20.0, **{name: function}), [0.3, 0.8], r=3, s=3)
        sizes.clear()
        return reduced.solve(0.5).u

    expected = solve(lambda u: 1 + u**2)
    np.testing.assert_allclose(solve(table), expected, atol=1e-10)
    assert sum(size > 3 for size in sizes) == 8


def test_a_model_checks_only_once():
    times = []

    def source(x, t, a):
        times.append(t)
        return a * x * t

    full = model(source=source, parameters={"a": 1.0})
    full.solve(0.5)
    assert set(times) == set(full.times)
    times.clear()
    full.solve(0.6, a=2.0)
    assert not times


# The whole grid


@pytest.mark.parametrize(
    ("name", "relative", "explicit"),
    [
        ("velocity", lambda x, a: a * (x - x.mean()), lambda x, a: a * (x - 1.5)),
        ("velocity", lambda y, a: a * y / y.max(), lambda y, a: a * y / 2),
        ("velocity", lambda y, a: a * (y - y.min()), lambda y, a: a * (y - 1)),
        ("velocity", lambda x, a: a * x * (x[1, 0] - x[0, 0]), lambda x, a: a * x / 10),
        ("diffusivity", lambda x, a: 1 + a / x.size + 0 * x, lambda a: 1 + a / PLANE.size),
        ("diffusivity", lambda x, a: 1 + a * PLANE.mesh[0] / x, lambda a: 1 + a),
        ("reaction", lambda u, x, a: a * u * x / x.max(), lambda u, x, a: a * u * x / 2),
        ("reaction", lambda u, a: a * PLANE.mesh[1] * u**2, lambda u, y, a: a * y * u**2),
        ("reaction", lambda u, a: a * PLANE.mesh[1] * np.asarray(u), lambda u, y, a: a * y * u),
        ("reaction", lambda u, a: a * u / u.size, lambda u, a: a * u / PLANE.size),
        ("reaction", lambda u, a: a * X[::4] * u**2, lambda u, y, a: a * y * u**2),
    ],
)
@pytest.mark.usefixtures("both_ways")
def test_a_coefficient_that_reads_the_grid_reads_all_of_it(name, relative, explicit):
    def solutions(function):
        boundary = {"x-": lab.Neumann(0.0), "y+": lab.Robin(1.0, 2.0)}
        fields = {name: function, "boundary": boundary, "parameters": {"a": 0.0}}
        full = model(PLANE, steps=3, initial=1.0, **fields)
        # The first solve, at a = 0, shows nothing of how the function reads the grid.
        full.solve(0.5)
        reduced = lab.reduce(full, [{"beta": 0.5, "a": 2.0}], r=2, s=2)
        return [one.solve(0.5, a=2.0).u for one in (full, reduced)]

    np.testing.assert_allclose(solutions(relative), solutions(explicit), atol=1e-10)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"diffusivity": lambda x: np.where(x < x.mean(), 1, 5)}, "only to within a cell"),
        ({"diffusivity": lambda u, x: x / x.max() + u**2}, "only the midpoints"),
        ({"velocity": lambda u: u.mean()}, "only the midpoints"),
        ({"boundary": lab.Dirichlet(lambda x, t: x / x.max())}, "only the nodes of its side"),
    ],
)
@pytest.mark.usefixtures("both_ways")
def test_a_function_that_cannot_get_all_that_it_reads_is_warned_of(fields, message):
    with pytest.warns(UserWarning, match=message):
        model(initial=1.0, **fields).solve(0.5)


def test_a_profile_on_a_side_may_be_normalised():
    inlet = lab.Neumann(lambda y: y / trapezoid(y, y))
    closed = dict.fromkeys(PLANE.sides, lab.Neumann(0.0))
    final = model(PLANE, boundary=closed | {"x-": inlet}).solve(1.0).final
    assert np.sum(final * PLANE.volumes) == pytest.approx(1.0)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda u, x: 2 * (u - u.mean()),
        lambda u, x: 20 * (u - u.mean()),
        lambda u, x: 20 * u.mean() + 0 * u,
        lambda u, x: 3 * u * (trapezoid(u, x) - 2),
        lambda u, x: u * u.max(),
        lambda u, x: 0.2 * np.gradient(u, x),
        lambda u, x: u[0] * u[5] + u,
    ],
)
def test_a_reaction_that_couples_nodes_sees_the_boundary_too(reaction):
    x = X[::2]

    def whole(t, inner):
        return np.concatenate([[1 + t], inner, [0.0]])

    def rate(t, inner):
        u = whole(t, inner)
        return 0.1 * np.diff(u, 2) / (x[1] - x[0]) ** 2 - reaction(u, x)[1:-1]

    exact = solve_ivp(rate, (0, 1), 2 - x[1:-1], "Radau", rtol=1e-6, atol=1e-8).y[:, -1]
    problem = lab.Problem(
        lab.Grid(x),
        diffusivity=0.1,
        reaction=reaction,
        initial=2 - x,
        boundary={"x-": lab.Dirichlet(lambda t: 1 + t)},
    )
    final = lab.FullModel(problem, t_final=1.0, steps=32, scheme="bdf2").solve(1.0).final
    np.testing.assert_allclose(final, whole(1.0, exact), atol=2e-3)


@pytest.mark.parametrize("rate", [2.0, 20.0])
@pytest.mark.usefixtures("both_ways")
def test_on_a_periodic_grid_the_mean_of_u_counts_no_node_twice(rate):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 41)),
        diffusivity=0.01,
        reaction=lambda u: rate * (u - u.mean()),
        initial=lambda x: 1 + np.cos(2 * np.pi * x),
        boundary=lab.Periodic(),
    )
    final = lab.FullModel(problem, t_final=1.0, steps=20, scheme="bdf2").solve(0.5).final
    assert final[0] == pytest.approx(1 + erfcx(rate + 0.04 * np.pi**2), abs=3e-4)


@pytest.mark.parametrize("rates", [X, X[1:-1]], ids=["nodes", "unknowns"])
def test_a_derivative_may_hold_an_array_of_either_size(rates):
    fields = {"source": 9.0, "reaction": lambda u, x: x * u**2}
    ours = model(reaction_derivative=lambda u: 2 * rates * u, **fields).solve(0.5).u
    np.testing.assert_allclose(ours, model(**fields).solve(0.5).u, atol=1e-11)


@pytest.mark.usefixtures("both_ways")
def test_a_reaction_may_multiply_the_unknowns_by_a_matrix():
    mixing = 3 * (np.eye(X.size - 2) - 1 / (X.size - 2))
    ours = model(initial=lambda x: x, reaction=lambda u: mixing @ u).solve(0.6).final
    laplacian = (2 * np.eye(X.size - 2) - np.eye(X.size - 2, k=1) - np.eye(X.size - 2, k=-1)) * 400
    matrices = lab.MatrixProblem(np.eye(X.size - 2), laplacian + mixing, initial=X[1:-1])
    expected = lab.FullModel(matrices, t_final=1.0, steps=8).solve(0.6).final
    np.testing.assert_allclose(ours[1:-1], expected, atol=1e-10)
