"""A scheme that is added as `schemes.py` says gets its order everywhere, and no shortcut."""

from functools import partial

import numpy as np
import pytest
from scipy.special import gamma

import tfpde_lab as lab
from tfpde_lab.evolution.registry import INTEGRATORS
from tfpde_lab.evolution.schemes import L1, GrunwaldLetnikov, Scheme
from tfpde_lab.evolution.stepping import TimeStepping

X = np.linspace(0, 1, 7)


class Offset(Scheme):
    """The derivative of the piecewise linear interpolant, taken within each step."""

    takes_grading = True

    @staticmethod
    def order_of_accuracy(beta):
        return 2 - beta

    def theta(self):
        return 1 - self.beta / 2

    def weights(self, m, j):
        mesh, power = self.mesh, 1 - self.beta
        t = mesh.at(m - 1) + self.theta() * mesh.widths(m)
        older = (t - mesh.at(j - 1)) ** power
        younger = np.where(j < m, (t - mesh.at(j)) ** power, 0)
        return (older - younger) / (mesh.widths(j) * gamma(1 + power))


class Shifted(GrunwaldLetnikov):
    """Grünwald's sum is a second-order formula for the derivative at t_m − β τ / 2."""

    @staticmethod
    def order_of_accuracy(beta):
        return 2.0

    def theta(self):
        return 1 - self.beta / 2


class Doubled(L1):
    """A subclass that L1's shortcuts would get wrong."""

    def weights(self, m, j):
        return 2 * super().weights(m, j)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, kind in {"offset": Offset, "shifted": Shifted, "doubled": Doubled}.items():
        monkeypatch.setitem(INTEGRATORS, name, partial(TimeStepping, kind))


def exact(x, t):
    return (1 + t**3) * (1 + x**2)


def source(x, t, beta):
    derivative = 6 * t ** (3 - beta) / gamma(4 - beta) * (1 + x**2)
    return derivative - 0.2 * (1 + t) * (1 + t**3) + np.sin(exact(x, t))


# Centred differences are exact on a parabola, so time is the only source of error.
SMOOTH = lab.Problem(
    lab.Grid(X),
    diffusivity=lambda t: 0.1 * (1 + t),
    reaction=np.sin,
    source=source,
    initial=lambda x: exact(x, 0.0),
    boundary=lab.Dirichlet(exact),
)
ORDERS = np.array([0.4, 0.6, 0.8])
# The registry as it is shipped, so that a new entry is tested at once, and a scheme with θ < 1.
KINDS = {name: make.args[0] for name, make in INTEGRATORS.items() if isinstance(make, partial)}
KINDS["shifted"] = Shifted
MESHES = [(name, 1) for name in KINDS] + [(name, 2) for name in KINDS if KINDS[name].takes_grading]


@pytest.mark.parametrize(("scheme", "grading"), MESHES)
def test_every_scheme_attains_its_declared_order(scheme, grading):
    errors = []
    for steps in (48, 96):
        full = lab.FullModel(SMOOTH, t_final=1.0, steps=steps, scheme=scheme, grading=grading)
        reduced = lab.reduce(full, ORDERS[[0, -1]], r=5, s=5)
        found = [
            [full.solve(beta).final for beta in ORDERS],
            [reduced.solve(beta).final for beta in ORDERS],
            full.solve_many(ORDERS).final,
        ]
        errors.append(np.abs(np.array(found) - exact(X, 1.0)).max(axis=-1))
    declared = np.broadcast_to(full.integrator.kind.order_of_accuracy(ORDERS), errors[0].shape)
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), declared, atol=0.1)


def offset_by_hand(beta, times, rate):
    """D^β y = t − rate · y from y = 1, with the equation imposed on y_{m−1} + θ d_m."""
    theta, y = 1 - beta / 2, [1.0]
    for m in range(1, len(times)):
        t = times[m - 1] + theta * (times[m] - times[m - 1])
        powers = np.append((t - times[:m]) ** (1 - beta), 0)
        weights = -np.diff(powers) / np.diff(times[: m + 1]) / gamma(2 - beta)
        rest = t - rate * y[-1] - weights[:-1] @ np.diff(y)
        y.append(y[-1] + rest / (weights[-1] + theta * rate))
    return y


@pytest.mark.parametrize("plain", ["0", "1"])
@pytest.mark.parametrize("grading", [1, 2.5])
@pytest.mark.parametrize("beta", [0.3, 1.0])
def test_the_equation_is_imposed_within_the_step(monkeypatch, beta, grading, plain):
    monkeypatch.setenv("TFPDE_LAB_PLAIN", plain)
    problem = lab.MatrixProblem(np.eye(1), 3 * np.eye(1), load=lambda t: t, initial=1.0)
    model = lab.FullModel(problem, t_final=1.0, steps=200, scheme="offset", grading=grading)
    solution = model.solve(beta)
    np.testing.assert_allclose(solution.u[:, 0], offset_by_hand(beta, model.times, 3), rtol=1e-10)
    assert solution.stats["exponentials"] == 0


@pytest.mark.parametrize("scheme", KINDS)
def test_with_all_its_modes_a_reduced_model_repeats_its_training(scheme):
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 41)),
        diffusivity=0.05,
        reaction=lambda u: u**3,
        source=lambda x, t: 5 * t * np.exp(-(((x - 0.2 - 0.6 * t) / 0.07) ** 2)),
    )
    full = lab.FullModel(problem, t_final=1.0, steps=8, scheme=scheme)
    # A scheme that corrects its start evaluates the reaction once more.
    points = 9 if KINDS[scheme].start_correction else 8
    reduced = lab.reduce(full, [0.7], r=8, s=points)
    np.testing.assert_allclose(reduced.solve(0.7).u, full.solve(0.7).u, atol=1e-9)


@pytest.mark.parametrize(("scheme", "grading"), [*MESHES, ("offset", 3)])
@pytest.mark.parametrize("start", [0.0, 0.26, 0.3195])  # The last is late in a block's last step.
def test_a_dose_arrives_whole(start, scheme, grading):
    schedules = {"q": ([start, start + 1e-6], [1e6, 0.0])}
    problem = lab.MatrixProblem(np.eye(1), np.zeros((1, 1)), load=lambda q: q, schedules=schedules)
    model = lab.FullModel(problem, t_final=1.0, steps=200, scheme=scheme, grading=grading)
    assert model.solve(1.0).final[0] == pytest.approx(1, rel=1e-7)


def test_unresolved_growth_is_reported():
    problem = lab.MatrixProblem(np.eye(1), -5 * np.eye(1), initial=1.0)
    with pytest.warns(RuntimeWarning, match="growth of u is not resolved"):
        lab.FullModel(problem, t_final=1.0, steps=40, scheme="offset").solve(0.5)
    lab.FullModel(problem, t_final=1.0, steps=1000, scheme="offset").solve(0.5)


def test_no_shortcut_takes_a_subclass_for_l1():
    def model(rate, scheme):
        problem = lab.MatrixProblem(np.eye(1), rate * np.eye(1), initial=1.0)
        return lab.FullModel(problem, t_final=1.0, steps=300, scheme=scheme)

    expected = model(1, "l1").solve_many(ORDERS).u
    np.testing.assert_allclose(model(2, "doubled").solve_many(ORDERS).u, expected, rtol=1e-11)


def test_the_direct_sum_counts_towards_the_memory():
    problem = lab.Problem(lab.Grid(np.linspace(0, 1, 10_000)))
    lab.FullModel(problem, t_final=1.0, steps=10**9)
    with pytest.raises(MemoryError, match="steps"):
        lab.FullModel(problem, t_final=1.0, steps=10**9, scheme="offset")


def test_what_a_scheme_does_not_declare_is_refused(monkeypatch):
    options = {"t_final": 1.0, "steps": 4, "scheme": "offset"}
    with pytest.raises(ValueError, match="only Caputo's derivative"):
        lab.FullModel(SMOOTH.replace(memory=lambda s: s + s**0.5), **options)
    with pytest.raises(ValueError, match=r"beta must lie in \(0, 1\]"):
        lab.FullModel(SMOOTH, **options).solve(1.5)
    monkeypatch.delattr(Offset, "takes_grading")
    with pytest.raises(ValueError, match="needs equal steps"):
        lab.FullModel(SMOOTH, grading=2, **options)
    monkeypatch.setattr(Offset, "theta", lambda self: 0.3)
    with pytest.raises(ValueError, match="theta must lie in"):
        lab.FullModel(SMOOTH, **options).solve(0.5)
