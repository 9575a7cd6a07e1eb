"""Memory kernels and schedules under every scheme, against Talbot's inversion and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erfcx

import tfpde_lab as lab

SCHEMES = ["l1", "gl", "bdf2", "laplace"]
KERNELS = {
    "multi-term": lambda s: s**0.8 + 2 * s**0.3,
    "mobile-immobile": lambda s: s + 0.7 * s**0.5,
    "tempered": lambda s: (s + 3) ** 0.6 - 3**0.6,
    "distributed": lambda s: (s - 1) / np.log(s),
    "two-region": lambda s: 0.6 * s + 0.4 * s * 5 / (5 + 0.4 * s),
    "fast exchange": lambda s: s + 4 * s * 300 / (300 + s),
    "matrix diffusion": lambda s: s + np.sqrt(s) * np.tanh(np.sqrt(s)),
    "bounded": lambda s: 2 * s / (s + 1),
}


def relaxation(memory, beta=None, t_final=1.0, **options):
    """D_t y = −2 y from y = 1."""
    problem = lab.MatrixProblem(np.eye(1), 2 * np.eye(1), initial=1.0, memory=memory)
    return lab.FullModel(problem, t_final=t_final, **options).solve(beta)


def truth(name, t=1.0):
    """The midpoint rule on Talbot's contour, which the package does not use."""
    angle = np.pi * (np.arange(24) + 0.5) / 24
    s = 9.6 / t * angle * (1 / np.tan(angle) + 1j)
    slope = 1 + 1j * (angle / np.sin(angle) ** 2 - 1 / np.tan(angle))
    return 0.4 / t * (np.exp(s * t) * slope / (s + 2 * s / KERNELS[name](s))).real.sum()


@pytest.mark.parametrize("name", KERNELS)
def test_laplace_inverts_any_kernel(name):
    solution = relaxation(KERNELS[name], t_final=100.0, steps=4, grading=8, scheme="laplace")
    expected = [truth(name, t) for t in solution.t[1:]]
    np.testing.assert_allclose(solution.u[1:, 0], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    ("scheme", "grading", "least", "most"),
    [("gl", 1, 0.95, 1.05), ("bdf2", 1, 1.9, 2.1), ("l1", 1, 0.9, 2.1), ("l1", 3, 0.9, 2.1)],
)
def test_order_on_both_sides_of_the_switch_to_exponentials(name, scheme, grading, least, most):
    runs = [relaxation(KERNELS[name], steps=m, scheme=scheme, grading=grading) for m in (192, 768)]
    assert [run.stats["exponentials"] > 0 for run in runs] == [False, True]
    coarse, fine = (abs(run.final[0] - truth(name)) for run in runs)
    assert least < np.log2(coarse / fine) / 2 < most
    assert fine < 1e-3


@pytest.mark.parametrize("steps", [1, 50, 900])
@pytest.mark.parametrize(
    ("scheme", "grading", "beta"),
    [
        *[(s, g, b) for s, g in [("l1", 1), ("l1", 9), ("gl", 1)] for b in (0.1, 0.7, 1.0)],
        *[("bdf2", 1, b) for b in (0.1, 1.0, 1.8)],
    ],
)
def test_the_power_law_as_a_symbol_gives_the_closed_forms(scheme, grading, beta, steps):
    options = {"t_final": 3e4 if beta < 1 else 1.0, "steps": steps, "grading": grading}
    found = relaxation(lambda s, beta: s**beta, beta, scheme=scheme, **options)
    expected = relaxation(None, beta, scheme=scheme, **options)
    assert (found.stats["exponentials"] > 0) == (steps == 900)
    np.testing.assert_allclose(found.u, expected.u, atol=2e-8, rtol=0)


@pytest.mark.parametrize(
    ("scheme", "error"), [("l1", 2e-3), ("gl", 2e-3), ("bdf2", 2e-5), ("laplace", 1e-9)]
)
def test_a_kernel_that_oscillates_keeps_its_whole_past(scheme, error):
    solution = relaxation(lambda s: s + 50 * s / (s**2 + s + 900), steps=1000, scheme=scheme)
    equivalent = np.array([[-2, 0, 0], [0, 0, 1], [0, -900, -1.0]])
    # y' = −2 y − 50 w', with w'' + w' + 900 w = y − 1.
    equivalent[0, 2], equivalent[2, 0] = -50, 1
    expected = (expm(equivalent) @ [1, 1 / 900, 0])[0]
    assert solution.final[0] == pytest.approx(expected, abs=error)
    assert not solution.stats.get("exponentials")


def test_bdf2_takes_the_telegraph_equation():
    found = relaxation(lambda s: s**2 + 2 * s, steps=400, scheme="bdf2").final[0]
    assert found == pytest.approx((np.cos(1) + np.sin(1)) / np.e, abs=1e-5)


@pytest.mark.parametrize("damping", [1e-3, 1e-7])
def test_a_lightly_damped_wave_is_taken_on_short_steps_too(damping):
    found = relaxation(lambda s: s**2 + damping * s, steps=1500, scheme="bdf2").final[0]
    assert found == pytest.approx(expm(np.array([[0, 1], [-2, -damping]]))[0, 0], abs=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("memory", "reason"),
    [
        (lambda s: (1 + 0.1j) * s**0.5, "not real"),
        (lambda s: np.abs(s) ** 0.5, "not an analytic"),
        (lambda s: s.real + s**0.5, "not an analytic"),
        (lambda s: np.sinh(s**0.5 * 1e3) / np.cosh(s**0.5 * 1e3), "must be finite"),
        (lambda s: s - 3 * s**0.5, "not positive"),
        (lambda s: 0.0, "not positive"),
        (lambda s: s**2.5, "order 2 or more"),
        (lambda s: s**2, "order 2 or more"),
        (lambda s: s**2 - 1e-6 * s, "order 2 or more"),
        (lambda s: s * np.exp(-0.1 * s), "delay"),
        (lambda s: s + s / ((s - 30) ** 2 + 1e3), "not causal"),
        (lambda s: np.ones(3), "one value for each s"),
    ],
)
def test_what_is_no_memory_is_refused(memory, reason, scheme):
    with pytest.raises((ValueError, lab.ConvergenceError), match=reason):
        relaxation(memory, steps=100, scheme=scheme)


@pytest.mark.parametrize("scheme", ["l1", "gl", "laplace"])
def test_an_order_above_one_needs_bdf2(scheme):
    with pytest.raises(ValueError, match=r"order 1\.\d+.*bdf2"):
        relaxation(lambda s: s**1.5 + s**0.5, steps=10, scheme=scheme)


@pytest.mark.parametrize("scheme", ["l1", "gl", "bdf2"])
@pytest.mark.parametrize("steps", [1, 50])
def test_many_orders_at_once(scheme, steps):
    problem = lab.MatrixProblem(np.eye(1), 2 * np.eye(1), initial=1.0)
    model = lab.FullModel(problem, t_final=1.0, steps=steps, scheme=scheme)
    orders = [0.2, 0.9, 1.0]
    each = [model.solve(beta).u for beta in orders]
    np.testing.assert_allclose(model.solve_many(orders).u, each, atol=1e-15)


@pytest.mark.parametrize(("scheme", "grading"), [*[(s, 1) for s in SCHEMES], ("l1", 3)])
@pytest.mark.parametrize("start", [0.0, 0.01, 0.25, 0.2499995, 0.33])
def test_a_dose_shorter_than_a_step_arrives_whole(scheme, grading, start):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 11)),
        source=lambda q: q,
        boundary={"x-": lab.Neumann(lambda q: 2 * q), "x+": lab.Neumann(0.0)},
        schedules={"q": ([start, start + 1e-6], [1e6, 0.0])},
    )
    model = lab.FullModel(problem, t_final=1.0, steps=32, scheme=scheme, grading=grading)
    assert model.solve(1.0).final @ problem.grid.volumes == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize("memory", [None, lambda s, beta: s**beta])
@pytest.mark.parametrize("switches", [(0, 0.25), (0.125, 0.5), (1 / 3, 0.6), (1e-4, 0.4321)])
def test_bdf2_keeps_second_order_through_switches(memory, switches):
    problem = lab.MatrixProblem(
        np.eye(1), np.eye(1), load=lambda q: q, memory=memory, schedules={"q": (switches, [1, 0])}
    )
    expected = erfcx(np.sqrt(1 - switches[1])) - erfcx(np.sqrt(1 - switches[0]))
    for steps in (32, 128, 512, 2048):
        found = lab.FullModel(problem, t_final=1.0, steps=steps, scheme="bdf2").solve(0.5).final
        assert abs(found[0] - expected) < 0.5 / steps**2
