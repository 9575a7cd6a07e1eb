"""What is known of a user's function holds everywhere; what is not known is not assumed."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.special import erf

import tfpde_lab as lab

X = np.linspace(0, 1, 21)
GRID = lab.Grid(X)
PLANE = lab.Grid(X, X[::2])


def space(grid=GRID, **fields):
    problem = lab.Problem(grid, parameters={"a": 0.5, "b": 2.0}, **fields)
    model = lab.FullModel(problem, t_final=1.0, steps=8)
    model.check_functions(model.checked_values(0.5, {}))
    return model.space


@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: x * ((t > 0.3) + (t > 0.6)),
        lambda x, t: x * ~(t > 0.3),
        lambda x, t: x * t - (0.4 < np.mean(t) < 0.6),
        lambda x, t: t * x / x.max() + np.max(t * x),
        lambda x, t: np.where(np.abs(t - 0.5) < 0.01, np.cumsum(x + 0 * t), t * x),
        lambda x, t: t * x[::-1],
        lambda x, t: t * np.asarray(x).sum() + x,
        lambda x, t: t * x / x.size,
        lambda x, t: math.exp(t) * x,
        lambda x, t: t * X * np.interp(t, [0, 1], [2, 3]) + erf(np.clip(x, 0.2, None)),
    ],
)
def test_many_times_or_few_nodes_give_what_the_plain_call_gives(source):
    field = space(source=source).source.field
    times = np.linspace(0, 1, 9)
    sites = np.array([3, 7])
    plain = np.array([source(X, t)[1:-1] for t in times.tolist()])
    np.testing.assert_allclose(field({}, times), plain, rtol=1e-14)
    np.testing.assert_allclose(field.subset(sites)({}, times), plain[:, sites], rtol=1e-14)


@pytest.mark.parametrize(
    ("function", "separates"),
    [
        (lambda x, a, t: a * (1 + x) + t * np.exp(-x) / (2 + a), True),
        (lambda x, y, a, b: np.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.09, a, b), True),
        (lambda x, a, b: 1 / np.where(x < 0.43, a, b * (1 + x)) + (a * (1 + x)) ** 2, True),
        (lambda y, a: np.where(np.abs(a - 0.71) < 0.02, 5 + y, 1.0), True),
        (lambda y, a: np.exp(np.where(y < 0.33, a, 1.0)), True),
        (lambda x, a: np.where(x < a, 1.0, 3.0), False),
        (lambda x, a: (1 + x) ** a, False),
        (lambda x, a: 1.0 + ((x > 0.3) * (a > 0.1) + np.logical_not(x < 0.6) * (a > 0.2)), False),
        (lambda x, a: 1 + x * math.sqrt(a), False),
    ],
)
def test_a_factored_field_is_the_field_at_any_values(function, separates):
    cells = space(
        PLANE, source=function, diffusivity=function, boundary=lab.Robin(function, function)
    )
    fields = [term.field for term in (cells.source, *cells.stiffness, *cells.loads)]
    assert (fields[0].affine.profiles is not None) == separates
    assert (fields[1].affine.profiles is not None) == separates
    times = np.array([0.2, 0.9])
    for a in (1e-9, 0.3, 0.7, 300.0):
        values = {"a": a if separates else min(a, 2), "b": 3.0}
        for field in fields:
            rebuilt = field.affine.expand(field.affine.coefficients(values, times))
            np.testing.assert_allclose(rebuilt, field(values, times), rtol=1e-13)


@pytest.mark.parametrize(
    "diffusivity",
    [
        lambda x, y, a: 1 + a * x * y,
        lambda x, y, a: np.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.09, a, 3.0),
        lambda x, y, a: np.where(x + y < a, 1.0, 3.0),
    ],
    ids=["smooth", "fixed interface", "moving interface"],
)
def test_a_traced_diffusivity_gives_what_the_plain_search_for_jumps_gives(diffusivity, monkeypatch):
    def solve():
        problem = lab.Problem(PLANE, diffusivity=diffusivity, source=1.0, parameters={"a": 0.73})
        return lab.FullModel(problem, t_final=1.0, steps=2).solve(0.5).u

    traced = solve()
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1")
    np.testing.assert_allclose(solve(), traced, rtol=1e-11)


@pytest.mark.usefixtures("both_ways")
def test_a_reaction_with_a_rate_for_each_unknown_can_be_reduced():
    rates = 1 + X[1:-1]
    problem = lab.Problem(GRID, reaction=lambda u: rates * u**2, source=1.0)
    ours, by_position = (
        lab.reduce(lab.FullModel(p, t_final=1.0, steps=4), [0.4, 0.8], r=3, s=3).solve(0.5).u
        for p in (problem, problem.replace(reaction=lambda u, x: (1 + x) * u**2))
    )
    np.testing.assert_allclose(ours, by_position, rtol=1e-11)


@pytest.mark.parametrize("source", [lambda x, a: x[1:] * a, lambda x, a: 1j * a * x])
def test_a_wrong_result_is_blamed_on_the_function(source):
    problem = lab.Problem(GRID, source=source, parameters={"a": 0.5})
    model = lab.FullModel(problem, t_final=1.0, steps=8)
    # An error of ours would be raised as it is. The user's is reported as that of a case.
    with pytest.raises((ValueError, TypeError), match=r"(?s)source .*return.*Case 0"):
        model.solve_many([0.4, 0.6])


def test_factored_coefficients_refuse_what_the_field_refuses():
    field = space(diffusivity=lambda x, a: 1 + a * x).stiffness[0].field
    field.affine.coefficients({"a": -0.5})
    with pytest.raises(ValueError, match="diffusivity must be positive"):
        field.affine.coefficients({"a": -2.0})


@pytest.mark.parametrize(
    ("reaction", "line"),
    [
        (lambda u, a, x: a * (u - 300) / (1 + x), (-150 / (1 + X[1:-1]), 0.5 / (1 + X[1:-1]))),
        (lambda u, a: math.exp(a) * 1e-30 * u + 1e10, (1e10, math.exp(0.5) * 1e-30)),
        (lambda u: np.maximum(u - 1e30, 0), None),
        (lambda u: u + 1e-300 * u * u, None),
        (lambda u: u - u.mean(), None),
    ],
)
def test_a_reaction_is_linear_only_by_construction(reaction, line):
    found = space(reaction=reaction).reaction.at({"a": 0.5}).as_affine()
    if line is None:
        assert found is None
    else:
        np.testing.assert_allclose(found[0], line[0], rtol=1e-14)
        np.testing.assert_allclose(found[1], line[1], rtol=1e-14)


@pytest.mark.parametrize("scheme", ["l1", "gl"])
@pytest.mark.parametrize(("start", "edge"), [(400.0, 300.0), (280.0, 400.0), (400.0, 280.0)])
def test_a_table_may_end_where_the_solution_starts(start, edge, scheme):
    T = np.linspace(280, 400, 25)
    rates = 0.01 * (T - edge) * np.abs(T - edge)
    problem = lab.Problem(
        GRID, reaction=interp1d(T, rates), initial=start, boundary=lab.Dirichlet(edge)
    )
    ours, unlimited = (
        lab.FullModel(p, t_final=5.0, steps=40, scheme=scheme).solve(1.0).u
        for p in (problem, problem.replace(reaction=lambda u: np.interp(u, T, rates)))
    )
    np.testing.assert_allclose(ours, unlimited, rtol=1e-10)


def test_a_solution_that_leaves_its_table_is_refused():
    problem = lab.Problem(GRID, reaction=interp1d([0, 1], [0, 1]), source=50.0)
    with pytest.raises(
        ValueError, match=r"reaction fails at u = 1\.\d+, which the solution reaches"
    ):
        lab.FullModel(problem, t_final=1.0, steps=100).solve(1.0)


def test_a_bug_in_a_reaction_is_raised_as_it_is():
    problem = lab.Problem(GRID, reaction=lambda u: u * np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        lab.FullModel(problem, t_final=1.0, steps=2).solve(1.0)


def test_vectorize_does_not_truncate():
    ramp = np.vectorize(lambda x: 0 if x < 0.5 else x)
    np.testing.assert_array_equal(space(initial=ramp).initial({})[0], (X * (X >= 0.5))[1:-1])
    with pytest.warns(UserWarning, match="otypes"):
        space(initial=lambda x: ramp(x)).initial({})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"source": lambda x, beta=0.3: x**beta}, "beta=0.3 as a default"),
        ({"source": lambda x, a=0.7: a * x}, "a=0.7 as a default"),
        ({"source": lambda x, t=0.2: t * x}, "t=0.2 as a default"),
        ({"source": partial(np.interp, xp=[0, 1], fp=[0, 2])}, "time series"),
        ({"boundary": lab.Neumann(lambda x: np.interp(x, [0, 1], [0, 2]))}, "time series"),
        ({"source": lambda x, a=0.5: np.interp(x, [0, 1], [0, a])}, None),
        ({"boundary": lab.Dirichlet(lambda x: 1 - x)}, None),
    ],
)
def test_arguments_that_may_be_misread_warn(fields, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        space(**fields)
    assert all(message in str(w.message) for w in caught) and bool(caught) == bool(message)


def test_without_a_trace_a_formula_on_a_side_is_not_taken_for_a_table(monkeypatch):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1")
    with warnings.catch_warnings(action="error"):
        lab.Problem(GRID, boundary=lab.Dirichlet(lambda x: 1 - x))
    with pytest.warns(UserWarning, match="time series"):
        lab.Problem(GRID, source=partial(np.interp, xp=[0, 1], fp=[0, 2]))
