"""A function means what Python says, however it is written and whichever way it is solved.

Functions are put together from small factors in many idioms. `TFPDE_LAB_CASES` sets how many are
drawn, and every idiom is among the first ones.
"""

import contextlib
import functools
import math
import numbers
import os
import warnings
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, interp1d
from scipy.special import erf, expit

import tfpde_lab as lab

X = np.linspace(1, 2, 9)
TABLE = pd.DataFrame({"at": [-9.0, 0.5, 9.0], "value": [1.0, 2.0, 1.5]})
BY_HALF = TABLE.set_index(pd.Index([0, 1, 2]))["value"]
SETTINGS = SimpleNamespace(levels={"low": 1.0, "high": 2.0}, edge=Fraction(1, 2))


# Positive factors in a number s, which is t or a parameter. Most change where s passes 1/2, so a
# check at the first value of a parameter cannot see all that they do.
def with_if(s):
    return 1.0 if s < 0.5 else 2.0


def with_handler(s):
    try:
        return [1.0, 2.0, 3.0][round(2 * s)] if s > 0.5 else 1.0
    except Exception:
        return 1.0


def with_bare_handler(s):
    try:
        return 1.0 + (float(s) > 0.5)
    except:  # noqa: E722
        return 1.0


def with_handler_of_one_value(s):
    try:
        return 1 + 1 / (1 + (1 / (s - 0.75)) ** 2)
    except ZeroDivisionError:
        return 3.0


def with_suppress(s):
    result = 1.0
    with contextlib.suppress(TypeError):
        result += round(s)
    return result


def with_finally(s):
    result = 1.0
    try:
        result += round(s)
    finally:
        return result  # noqa: B012


def with_errstate(s):
    with np.errstate(all="ignore"):
        return 1 + np.exp(-s)


def with_import(s):
    from numpy import cos

    return 2 + cos(s)


def with_loop(s):
    total = 1.0
    for power in range(1, 4):
        total = total + s**power / math.factorial(power)
    return total


@functools.cache
def with_cache(s):
    return 1.0 + s


OF_A_NUMBER = [
    with_if,
    with_handler,
    with_bare_handler,
    with_handler_of_one_value,
    with_suppress,
    with_finally,
    with_errstate,
    with_import,
    with_loop,
    with_cache,
    lambda s: 2.0 if isinstance(s, float) and s > 0.5 else 1.0,
    lambda s: 2.0 if isinstance(s, numbers.Real) and s > 0.5 else 1.0,
    lambda s: 2.0 if type(s) is float and s > 0.5 else 1.0,
    lambda s: 2.0 if np.isscalar(s) and s > 0.5 else 1.0,
    lambda s: 2.0 if not hasattr(s, "shape") and s > 0.5 else 1.0,
    lambda s: 2.0 if np.ndim(s) == 0 and s > 0.5 else 1.0,
    lambda s: {"0.75": 2.0}.get(str(s), 1.0),
    lambda s: {0.75: 2.0}.get(s, 1.0),
    lambda s: 2 + -(s > 0.5),
    lambda s: 3 + ~(s > 0.5),
    lambda s: 1 + ((s > 0.4) + (s > 0.6)),
    lambda s: 2 ** (-2 * (s > 0.5)),
    lambda s: 1 + 1e-20 * 10 ** (20 * (s > 0.5)),
    lambda s: 1 + (s % 0.4) + s // 0.4,
    lambda s: max(s, 0.5),
    lambda s: 1 + sum(s**n for n in range(3)),
    lambda s: math.exp(-s),
    lambda s: 1 + erf(s) + expit(s),
    lambda s: np.where(s > 0.5, 2, 1),
    lambda s: np.interp(s, TABLE["at"], TABLE.value),
    lambda s: BY_HALF.get(round(2 * s), 1.0),
    lambda s: 1.0 + pd.notna(s) * s,
    lambda s: interp1d(TABLE["at"], TABLE["value"])(s),
    lambda s: SETTINGS.levels["high"] if s > SETTINGS.edge else SETTINGS.levels["low"],
    lambda s: SETTINGS.levels["low"] + SETTINGS.levels["high"] * s,
]
SPLINE = CubicSpline([0, 1.5, 3], [1, 2, 1.5])
OF_X = [
    lambda x: 1 + np.sin(x),
    lambda x: 1 + x - x.mean(),
    lambda x: x / x.max(),
    lambda x: 1 + (x - x[0]),
    lambda x: x[::-1],
    lambda x: x * len(x) / 9,
    lambda x: 1 + np.cumsum(x) / x.sum(),
    lambda x: np.gradient(x**2, x),
    lambda x: np.linspace(1, 3, x.size),
    lambda x: X * x,
    lambda x: np.where(x < 1.4, 1, 2),
    lambda x: np.array([math.sqrt(one) for one in x]),
    lambda x: pd.Series(x).rolling(2, min_periods=1).mean().to_numpy(),
    lambda x: x if isinstance(x, np.ndarray) else 1.0,
    lambda x: SPLINE(x),
]


def in_place(u):
    u *= 2
    return u


OF_U = [
    lambda u: u,
    lambda u: u**3 + np.tanh(u),
    lambda u: np.asarray(u) ** 3,
    lambda u: u * (u > 0.3) ** 2 * (u - 0.3),
    lambda u: np.interp(u, TABLE["at"], TABLE["at"] * 0.5),
    in_place,
]


# Ways to carry a source, given its factors in x, t and the parameter k.
def as_closure(of_x, of_t, of_k):
    return lambda x, t, k: of_x(x) * of_t(t) * of_k(k)


def as_partial(of_x, of_t, of_k):
    def source(factors, x, t, k):
        return factors["x"](x) * factors["t"](t) * factors["k"](k)

    return functools.partial(source, {"x": of_x, "t": of_t, "k": of_k})


def as_caching_object(of_x, of_t, of_k):
    class Source:
        profile = None

        def __call__(self, x, t, k):
            if self.profile is None:
                self.profile = of_x(x)
            return self.profile * of_t(t) * of_k(k)

    return Source()


def as_method_with_a_cache_in_its_class(of_x, of_t, of_k):
    class Source:
        profiles = {}  # noqa: RUF012

        def heat(self, x, t, k):
            return Source.profiles.setdefault("x", of_x(x)) * of_t(t) * of_k(k)

    return Source().heat


def as_writer_of_one_buffer(of_x, of_t, of_k):
    buffer = np.empty(X.shape)
    return lambda x, t, k: np.multiply(of_x(x), of_t(t) * of_k(k), out=buffer)


CARRIERS = [
    as_closure,
    as_partial,
    as_closure,
    as_caching_object,
    as_method_with_a_cache_in_its_class,
    as_closure,
    as_writer_of_one_buffer,
]
ROLES = ["source", "reaction", "diffusivity", "velocity", "boundary", "initial"]
CASES = int(os.environ.get("TFPDE_LAB_CASES", 2 * len(OF_A_NUMBER)))
# The first is where a model checks its functions.
K = [0.25, 0.75]


def fields_of(seed):
    """Return the arguments of a problem with one function, which has one number in an idiom."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    # Mostly the other factors have a trace, so that all depends on this one.
    idiom = OF_A_NUMBER[seed // 2 % len(OF_A_NUMBER)]
    of_t, of_k = (idiom, np.exp) if seed % 2 else (np.exp, idiom)
    of_x = pick(OF_X) if rng.random() < 0.5 else OF_X[0]
    of_u = pick(OF_U)
    role = pick(ROLES[:-1] if seed % 2 else ROLES)
    product = as_closure(of_x, of_t, of_k)
    functions = {
        "source": pick(CARRIERS)(of_x, of_t, of_k),
        "reaction": lambda u, x, t, k: of_u(u) * product(x, t, k) / 10,
        "diffusivity": product,
        "velocity": lambda x, t, k: product(x, t, k) / 10,
        "boundary": pick([lab.Dirichlet, lab.Neumann])(lambda t, k: of_t(t) * of_k(k)),
        "initial": lambda x, k: of_x(x) * of_k(k),
    }
    return {"source": 1.0, "initial": 0.5, role: functions[role]}


def every_kind_of_solve(fields, repeats):
    problem = lab.Problem(lab.Grid(X), parameters={"k": K[0]}, **fields)
    model = lab.FullModel(problem, t_final=1.0, steps=4)
    reduced = lab.reduce(model, [{"beta": 0.3, "k": K[0]}, {"beta": 0.8, "k": K[1]}], r=3, s=3)
    return {
        "full": model.solve(0.6, k=K[1]).u,
        "many": model.solve_many(0.6, k=repeats * K).u[: len(K)],
        "bdf2": lab.FullModel(problem, t_final=1.0, steps=4, scheme="bdf2").solve(0.6, k=K[1]).u,
        "reduced": reduced.solve(0.6, k=K[1]).u,
        "many reduced": reduced.solve_many(0.6, k=repeats * K).u[: len(K)],
    }


@pytest.mark.parametrize("seed", range(CASES))
def test_every_kind_of_solve_gives_the_plain_answer(seed, monkeypatch):
    outcomes = []
    # A batch needs a dozen cases.
    for plain, repeats in [("0", 6), ("1", 1)]:
        monkeypatch.setenv("TFPDE_LAB_PLAIN", plain)
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcomes.append(every_kind_of_solve(fields_of(seed), repeats))
        assert not [one for one in caught if "two results" in str(one.message)]
    fast, plain = outcomes
    for kind, expected in plain.items():
        np.testing.assert_allclose(fast[kind], expected, rtol=0, atol=1e-9, err_msg=kind)


@pytest.mark.parametrize("seed", range(CASES // 2))
def test_laplace_gives_the_plain_answer(seed, monkeypatch):
    """This scheme takes only steady, linear problems, and reads a reaction's line off its trace."""
    rng = np.random.default_rng(seed)
    of_k = OF_A_NUMBER[seed % len(OF_A_NUMBER)]
    of_x = OF_X[rng.integers(len(OF_X))] if rng.random() < 0.5 else OF_X[0]

    def solutions(plain):
        monkeypatch.setenv("TFPDE_LAB_PLAIN", plain)
        problem = lab.Problem(
            lab.Grid(X),
            diffusivity=lambda x, k: of_x(x) * of_k(k),
            reaction=lambda u, x, k: of_x(x) * of_k(k) * u,
            source=lambda x, k: of_x(x) * of_k(k),
            initial=0.5,
            parameters={"k": K[0]},
        )
        model = lab.FullModel(problem, t_final=0.1, steps=4, scheme="laplace")
        reduced = lab.reduce(model, [{"beta": 0.6, "k": k} for k in K], r=3, s=3)
        return [one.solve_many(0.6, k=K).u for one in (model, reduced)]

    np.testing.assert_allclose(solutions("0"), solutions("1"), rtol=0, atol=1e-9)


@pytest.mark.parametrize("of_x", OF_X)
@pytest.mark.usefixtures("both_ways")
def test_a_function_of_x_means_its_values_on_the_whole_grid(of_x):
    def solve(**fields):
        problem = lab.Problem(lab.Grid(X), initial=1.0, **fields)
        return lab.FullModel(problem, t_final=0.1, steps=4, scheme="laplace").solve(0.6).u

    on_nodes = of_x(X)
    ours = solve(source=of_x, reaction=lambda u, x: of_x(x) * u)
    # The same equations, as matrices on the inner nodes.
    size = X.size - 2
    stiffness = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) / (X[1] - X[0]) ** 2
    inner = on_nodes[1:-1]
    matrices = lab.MatrixProblem(np.eye(size), stiffness + np.diag(inner), load=inner, initial=1.0)
    expected = lab.FullModel(matrices, t_final=0.1, steps=4, scheme="laplace").solve(0.6).u
    np.testing.assert_allclose(ours[:, 1:-1], expected, atol=1e-6)
