"""The time schemes against Mittag-Leffler functions, and the fast memory against direct sums."""

import tracemalloc
from decimal import Decimal, localcontext

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.special import binom, gamma

import tfpde_lab as lab

X = np.linspace(0, 1, 9)
MU = 0.2
# sin(πx) is an eigenvector of the differences too, so time is the only source of error.
RATE = MU * (16 * np.sin(np.pi / 16)) ** 2
MODE = lab.Problem(lab.Grid(X), diffusivity=MU, initial=lambda x: np.sin(np.pi * x))


def ml(z, beta, second=1.0):
    return np.real(mittag_leffler(z, beta, second))


def centre(problem, beta, **options):
    return lab.FullModel(problem, **{"t_final": 1.0, **options}).solve(beta).u[:, 4]


def order(error, steps=128):
    return np.log2(abs(error(steps) / error(2 * steps)))


@pytest.mark.parametrize("beta", [0.1, 0.5, 0.8, 1.0])
@pytest.mark.parametrize(("scheme", "expected"), [("l1", 1), ("gl", 1), ("bdf2", 2)])
def test_order_on_rough_solutions(scheme, expected, beta):
    def error(steps):
        return centre(MODE, beta, steps=steps, scheme=scheme)[-1] - ml(-RATE, beta)

    # L1's term of order 2 − β fades slowly for β near 1.
    assert order(error, 1024) == pytest.approx(expected, abs=0.1 if scheme == "l1" else 0.02)


@pytest.mark.parametrize("beta", [1.2, 1.6, 1.9])
def test_bdf2_on_the_diffusion_wave(beta):
    problem = MODE.replace(initial_rate=lambda x: 2 * np.sin(np.pi * x))
    exact = ml(-RATE, beta) + 2 * ml(-RATE, beta, 2.0)
    observed = order(lambda steps: centre(problem, beta, steps=steps, scheme="bdf2")[-1] - exact)
    assert observed == pytest.approx(2, abs=0.1)


def test_the_initial_rate_counts_above_one_only():
    moving = centre(MODE.replace(initial_rate=5.0), 1.0, steps=8, scheme="bdf2")
    np.testing.assert_array_equal(moving, centre(MODE, 1.0, steps=8, scheme="bdf2"))


@pytest.mark.parametrize("beta", [0.3, 1.6])
def test_bdf2_with_a_source_that_does_not_start_at_zero(beta):
    problem = MODE.replace(initial=0.0, source=lambda x, t: (1 + t) * np.sin(np.pi * x))
    exact = ml(-RATE, beta, beta + 1) + ml(-RATE, beta, beta + 2)
    observed = order(lambda steps: centre(problem, beta, steps=steps, scheme="bdf2")[-1] - exact)
    assert observed == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.6])
def test_grading_restores_the_order_of_l1_at_all_times(beta):
    def error(steps):
        solution = lab.FullModel(MODE, t_final=1.0, steps=steps, grading=(2 - beta) / beta).solve(
            beta
        )
        return np.abs(solution.u[:, 4] - ml(-RATE * solution.t**beta, beta)).max()

    # For small β a term of order 2 and opposite sign fades slowly, so fit both: on M, 2M and 4M
    # steps, error · M² = a M^β − b.
    rises = np.diff([error(steps) * steps**2 for steps in (1024, 2048, 4096)])
    assert 2 - np.log2(rises[1] / rises[0]) == pytest.approx(2 - beta, abs=0.05)


@pytest.mark.parametrize("beta", [0.4, 0.8])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_l1_has_order_two_minus_beta_on_smooth_solutions(ndim, beta):
    sides = [1.0, 2.0, 0.5][:ndim]
    grid = lab.Grid(*[np.linspace(0, L, n) for L, n in zip(sides, (7, 9, 5), strict=False)])
    # Centred differences are exact on a product of parabolas.
    parabolas = [c * (L - c) for c, L in zip(grid.mesh, sides, strict=True)]
    shape = np.prod(parabolas, axis=0)
    bend = sum(2 * np.prod(parabolas[:k] + parabolas[k + 1 :], axis=0) for k in range(ndim))
    problem = lab.Problem(
        grid,
        reaction=np.sin,
        source=lambda t: (
            2 * t ** (2 - beta) / gamma(3 - beta) * shape + t**2 * bend + np.sin(t**2 * shape)
        ),
    )

    def error(steps):
        return grid.norm(lab.FullModel(problem, t_final=1.0, steps=steps).solve(beta).final - shape)

    assert order(error) == pytest.approx(2 - beta, abs=0.03)


@pytest.mark.parametrize(("steps", "grading"), [(7, 1), (1000, 1), (1024, 9)])
@pytest.mark.parametrize("beta", [0.01, 0.2, 0.9, 1.0])
def test_l1_is_exact_on_u_equal_t(beta, steps, grading):
    problem = lab.Problem(
        lab.Grid(X),
        source=lambda t, beta: t ** (1 - beta) / gamma(2 - beta),
        boundary=lab.Dirichlet(lambda t: t),
    )
    solution = lab.FullModel(problem, t_final=2.0, steps=steps, grading=grading).solve(beta)
    np.testing.assert_allclose(solution.u, np.outer(solution.t, np.ones(9)), rtol=1e-11)


def test_graded_weights_do_not_cancel():
    """The first step is 1e-27 long, and yet y falls by most of its size in it."""
    problem = lab.MatrixProblem(np.eye(1), 1e6 * np.eye(1), initial=1.0)
    solution = lab.FullModel(problem, t_final=1.0, steps=3, grading=56).solve(0.2)
    with localcontext(prec=80):
        t = [Decimal(value) for value in solution.t]
        rate = Decimal(1e6 * gamma(1.8))
        y = [Decimal(1)]
        for m in (1, 2, 3):
            powers = [(t[m] - earlier) ** Decimal("0.8") for earlier in t[: m + 1]]
            *past, own = -np.diff(powers) / np.diff(t[: m + 1])
            y.append((own * y[-1] - sum(past * np.diff(y))) / (own + rate))
    np.testing.assert_allclose(solution.u[:, 0], np.array(y, float), rtol=1e-11)


def direct(scheme, beta, steps, grading):
    """D^β y = −RATE y with y(0) = 1, from the textbook form of each scheme."""
    t, y = (np.arange(steps + 1) / steps) ** grading, np.ones(steps + 1)
    k = np.arange(steps + 1)
    series = (-1.0) ** k * binom(beta, k)
    if scheme == "bdf2":
        series = 1.5**beta * np.convolve(series, series[:60] / 3.0 ** k[:60])
    for m in range(1, steps + 1):
        if scheme == "l1":
            w = -np.diff((t[m] - t[: m + 1]) ** (1 - beta)) / np.diff(t[: m + 1]) / gamma(2 - beta)
            y[m] = (w[-1] * y[m - 1] - w[:-1] @ np.diff(y[:m])) / (w[-1] + RATE)
        else:
            w = series[: m + 1] * steps**beta
            correction = RATE / 2 if scheme == "bdf2" and m == 1 else 0
            y[m] = (w[0] - w[1:] @ (y[m - 1 :: -1] - 1) - correction) / (w[0] + RATE)
    return y


@pytest.mark.parametrize(
    ("scheme", "grading", "beta"),
    [
        *[
            (s, g, b)
            for s, g in [("l1", 1), ("l1", 2), ("gl", 1), ("bdf2", 1)]
            for b in (0.02, 0.5, 0.99)
        ],
        ("gl", 1, 1.0),
        ("bdf2", 1, 1.0),
        ("bdf2", 1, 1.5),
        ("bdf2", 1, 1.95),
    ],
)
def test_the_fast_memory_equals_the_direct_sum(scheme, grading, beta):
    solution = lab.FullModel(MODE, t_final=1.0, steps=1500, scheme=scheme, grading=grading).solve(
        beta
    )
    assert solution.stats["exponentials"] > 0
    np.testing.assert_allclose(
        solution.u[:, 4], direct(scheme, beta, 1500, grading), atol=1e-9, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("grading", "fewest"), [(1, 2_000), (3, 600)])
def test_memory_does_not_grow_with_the_steps(grading, fewest):
    peaks = []
    for steps in (fewest, 10 * fewest):
        model = lab.FullModel(MODE, t_final=1.0, steps=steps, grading=grading)
        tracemalloc.start()
        final = model.solve(0.5, t_eval=[1.0]).final
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert final[4] == pytest.approx(ml(-RATE, 0.5), abs=1e-5)
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("plain", ["0", "1"])
def test_the_estimate_of_memory_covers_a_long_run(monkeypatch, plain):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", plain)
    problem = MODE.replace(grid=lab.Grid(np.linspace(0, 1, 1500)))
    model = lab.FullModel(problem, t_final=1.0, steps=600)
    tracemalloc.start()
    model.solve(0.5, t_eval=[1.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.4 < peak / model.solve_bytes(1) < 1


@pytest.mark.parametrize("beta", [0.02, 0.1, 0.5, 0.9, 1.0])
def test_laplace_has_no_time_error_over_many_decades(beta):
    k = np.arange(1, 8)
    modes, rates = np.sin(np.pi * np.outer(k, X)), MU * (16 * np.sin(k * np.pi / 16)) ** 2
    times = np.append(0, np.geomspace(1e-10, 1e6, 300))
    problem = MODE.replace(initial=modes.sum(axis=0))
    solution = lab.FullModel(problem, t_final=1e6, steps=1, scheme="laplace").solve(
        beta, t_eval=times
    )
    exact = ml(-np.outer(times**beta, rates).ravel(), beta).reshape(-1, 7) @ modes
    np.testing.assert_allclose(solution.u, exact, atol=1e-10, rtol=0)
    assert solution.stats["solves"] < 1.5 * len(times)


@pytest.mark.parametrize("k", [3.0, -1.0, -6.0])
def test_laplace_takes_a_linear_reaction_even_if_it_grows(k):
    problem = MODE.replace(
        reaction=lambda u, x, k: k * u - np.sin(np.pi * x), parameters={"k": 0.0}
    )
    solution = lab.FullModel(problem, t_final=1.0, steps=10, scheme="laplace").solve(0.7, k=k)
    z, t = -(RATE + k) * solution.t**0.7, solution.t
    np.testing.assert_allclose(solution.u[:, 4], ml(z, 0.7) + t**0.7 * ml(z, 0.7, 1.7), rtol=1e-9)


@pytest.mark.parametrize(
    ("fields", "options", "beta", "remedy"),
    [
        ({"reaction": np.sin}, {"scheme": "laplace"}, 0.5, "not linear.*bdf2"),
        ({"reaction": lambda u: np.maximum(u, 0.9)}, {"scheme": "laplace"}, 0.5, "not linear"),
        (
            {"reaction": lambda u: 1.0 * (abs(u - 0.7) < 0.1)},
            {"scheme": "laplace"},
            0.5,
            "not linear",
        ),
        ({"source": lambda t: t}, {"scheme": "laplace"}, 0.5, "source asks for t.*bdf2"),
        (
            {"boundary": lab.Dirichlet(lambda t: t)},
            {"scheme": "laplace"},
            0.5,
            "boundary asks for t",
        ),
        ({}, {"scheme": "laplace"}, 1.5, "beta.*bdf2"),
        ({}, {"scheme": "l1"}, 1.5, "beta.*bdf2"),
        ({}, {"scheme": "gl", "grading": 2}, 0.5, "grading.*l1"),
        ({}, {"scheme": "bdf2", "grading": 2}, 0.5, "grading.*l1"),
    ],
)
def test_a_scheme_that_cannot_says_which_can(fields, options, beta, remedy):
    with pytest.raises(ValueError, match=remedy):
        centre(MODE.replace(**fields), beta, steps=4, **options)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize(
    ("factor", "integral"),
    [
        (lambda t: 2 * t, 1.0),
        (lambda t: 1 - np.exp(-t), 1 / np.e),
        (lambda t: 3 * np.maximum(2 * t - 1, 0) ** 2, 0.5),
    ],
)
@pytest.mark.parametrize("axes", [(X,), (X, X[::4])])
def test_bdf2_takes_a_diffusivity_that_starts_from_zero(factor, integral, axes):
    problem = MODE.replace(
        grid=lab.Grid(*axes),
        diffusivity=lambda t: MU * factor(t),
        boundary=dict.fromkeys(lab.Grid(*axes).sides[2:], lab.Neumann(0.0)),
    )
    final = lab.FullModel(problem, t_final=1.0, steps=64, scheme="bdf2").solve(1.0).final
    np.testing.assert_allclose(final[4], np.exp(-RATE * integral), atol=1e-3)
