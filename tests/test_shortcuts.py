"""Every shortcut gives the plain method's answer, and TFPDE_LAB_PLAIN=1 turns them all off.

The problems are drawn at random from fixed seeds. Set TFPDE_LAB_CASES to hunt with more of them.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import interp1d

import tfpde_lab as lab

SEEDS = range(int(os.environ.get("TFPDE_LAB_CASES", "30")))
LEVELS = np.linspace(-20, 20, 41)
TABLE = interp1d(LEVELS, LEVELS * abs(LEVELS))


@pytest.fixture
def compare(monkeypatch):
    """Run `work` both ways. Its named arrays must agree, and so must the warnings' categories."""

    def run(work, plain):
        monkeypatch.setenv("TFPDE_LAB_PLAIN", "1" if plain else "0")
        with warnings.catch_warnings(record=True, action="always") as caught:
            results = work()
        return results, {warning.category for warning in caught}

    def both_ways(work, tolerance):
        fast, fast_warnings = run(work, plain=False)
        plain, plain_warnings = run(work, plain=True)
        assert fast_warnings == plain_warnings
        for name, expected in plain.items():
            assert np.isfinite(expected).all(), name
            allowed = tolerance * np.abs(expected).max()
            np.testing.assert_allclose(fast[name], expected, rtol=0, atol=allowed, err_msg=name)

    return both_ways


class Draw:
    """A model with one parameter p. Two draws with one seed are equal, and share no object."""

    def __init__(self, seed, shapes, step_counts=(12,)):
        self.generator = np.random.default_rng([seed, len(shapes)])
        scheme, grading = self.pick(("l1", 1), ("l1", 2), ("gl", 1), ("bdf2", 1), ("laplace", 1))
        self.is_stepped = scheme != "laplace"
        shared = {
            "reaction": self.reaction(),
            "memory": self.pick(None, None, None, lambda s, beta, p: p * s + s**beta),
            "parameters": {"p": 0.5},
            "schedules": {"feed": ([0, 0.3, 0.55], [1.0, 3.0, 0.0])},
        }
        make = self.pick(self.on_grid, self.on_grid, self.on_grid, self.on_matrices)
        problem = make(self.pick(*shapes), shared)
        steps = self.pick(*step_counts)
        self.model = lab.FullModel(problem, t_final=1, steps=steps, scheme=scheme, grading=grading)
        takes_waves = scheme == "bdf2" and problem.memory is None and problem.reaction is None
        self.orders = (0.3, 1.4 if takes_waves else 1.0)

    def pick(self, *options):
        return options[self.generator.integers(len(options))]

    def pick_field(self, steady, others):
        """The Laplace scheme takes no field that names t, and none that is nonlinear in u."""
        return self.pick(*steady, *(others if self.is_stepped else []))

    def values(self, count=None):
        uniform = self.generator.uniform
        return {"beta": uniform(*self.orders, count), "p": uniform(0.2, 0.9, count)}

    def reaction(self):
        return self.pick_field(
            [None, None, lambda u, p: (3 * p - 1) * u - 1, lambda u: np.polyval([2.0, 0.0], u)],
            [
                lambda u, p: p * u**3,
                lambda u, t: np.sin(u + t),
                lambda u: 3 * u / (0.5 + abs(u)),
                lambda u: TABLE(u),
            ],
        )

    def on_grid(self, shape, shared):
        axes = [np.linspace(0, 1, nodes) ** self.pick(1, 1, 1.5) for nodes in shape]
        geometry = self.pick("cartesian", "cartesian", "cylindrical")
        grid = lab.Grid(*axes, geometry=geometry if len(shape) < 3 else "cartesian")
        conditions = [
            lab.Dirichlet(lambda feed, p: p + feed / 3),
            lab.Dirichlet(0.0),
            lab.Neumann(0.0),
            lab.TotalFlux(lambda p: p / 5),
            lab.Robin(lambda p: 1 + p, 0.5),
        ]
        boundary = {side: self.pick(*conditions) for side in grid.sides}
        if grid.geometry == "cartesian" and self.pick(True, False, False, False):
            boundary |= {"x-": lab.Periodic(), "x+": lab.Periodic()}
        diffusivity = self.pick_field(
            [
                0.4,
                lambda p: p,
                lambda x, p: np.where(x < 0.43, 0.3, 8 * p),
                lambda x, p: np.where(x < p, 0.3, 1.0),
                lambda x, p: np.exp(-p * x),
            ],
            [lambda x, t: 0.3 + t * x, lambda u: 0.3 + u**2 / 4],
        )
        source = self.pick_field(
            [0.0, lambda x, feed: feed * (x > 0.5), lambda x, p: np.cos(7 * p * x)],
            [lambda x, t, p: t**p * x + 1, lambda x, t: x if t < 0.4 else -x],
        )
        return lab.Problem(
            grid,
            diffusivity=diffusivity,
            velocity=self.pick_field([0.0, 0.0, 0.0, lambda p: p / 2], [lambda u: u / 8]),
            source=source,
            initial=self.pick(1.0, lambda x, p: p * (x < 0.4)),
            boundary=boundary,
            **shared,
        )

    def on_matrices(self, shape, shared):
        size = shape[0]

        def tridiagonal(*entries):
            return sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(size, size))

        stiffness = [(lambda p: p * size, tridiagonal(-1.0, 2.0, -1.0))]
        if self.pick(True, False):
            stiffness.append((1.0, tridiagonal(-1.0, 0.0, 1.0)))
        return lab.MatrixProblem(
            self.pick(tridiagonal(1 / 6, 2 / 3, 1 / 6), sparse.eye_array(size)),
            stiffness,
            load=[(lambda feed: feed, np.linspace(0, 1, size))],
            initial=1.0 * (np.arange(size) < size / 3),
            **shared,
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_solve(compare, seed):
    def work():
        draw = Draw(seed, [(9,), (90,), (12, 9), (6, 5, 5)], step_counts=(12, 12, 70, 210))
        times = np.sort(draw.generator.random(5))
        return {
            "at each step": draw.model.solve(**draw.values()).u,
            "again, at other times": draw.model.solve(**draw.values(), t_eval=times).u,
        }

    compare(work, 1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reduction(compare, seed):
    def work():
        draw = Draw(seed, [(25,), (9, 7)], step_counts=(12, 40))
        rom = lab.reduce(draw.model, [draw.values() for _ in range(3)], r=4, s=5)
        values = rom.samples[0] | {"beta": rom.samples[1]["beta"]}
        return {
            "singular values": rom.singular_values[:4],
            "solution": rom.solve(**values).u,
            "error": 1 + rom.estimate_error(**values).history,
        }

    compare(work, 1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_batch(compare, seed):
    def work():
        draw = Draw(seed, [(9,), (5, 4), (7,)])
        model = draw.model
        if draw.pick(True, False):
            model = lab.reduce(model, [draw.values() for _ in range(3)], r=4, s=5)
        return {"solutions": model.solve_many(**draw.values(9)).u}

    compare(work, 1e-8)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 5])
def test_a_greedy_training_meets_its_tolerance(both_ways, seed):
    draw = Draw(seed, [(15,)], step_counts=(6,))
    with warnings.catch_warnings(action="ignore"):
        rom = lab.reduce(draw.model, ranges={"beta": draw.orders, "p": (0.5, 0.5)}, tol=1e-3)
        beta = draw.values()["beta"]
        full = draw.model.solve(beta).u
        assert np.abs(rom.solve(beta).u - full).max() <= 1e-2 * np.abs(full).max()
        assert rom.estimate_error(beta).relative <= 1e-3


def test_a_reaction_and_its_derivative_may_hold_an_array_for_the_nodes(compare):
    def work():
        x = np.linspace(0, 1, 21)
        rate = 1 + x[1:-1]
        problem = lab.Problem(
            lab.Grid(x),
            reaction=lambda u: rate * u**3,
            reaction_derivative=lambda u: 3 * rate * u**2,
            source=5.0,
        )
        rom = lab.reduce(lab.FullModel(problem, t_final=1, steps=8), [0.4, 0.8], r=4, s=5)
        return {"one": rom.solve(0.5).u, "many": rom.solve_many(np.linspace(0.4, 0.8, 9)).u}

    compare(work, 1e-8)


def plate(nodes, **more):
    axis = np.linspace(0, 1, nodes)
    return lab.Problem(
        lab.Grid(axis, axis),
        diffusivity=lambda x, y, p: np.where(np.hypot(x - 0.5, y - 0.5) < 0.22, p, 1.0),
        boundary={"x-": lab.Dirichlet(1.0), "x+": lab.Robin(2.0, 0.0)},
        parameters={"p": 0.3},
    ).replace(**more)


def large_cube():
    axis = np.linspace(0, 1, 15)
    problem = lab.Problem(lab.Grid(axis, axis, axis), diffusivity=lambda x, t: 1 + x * t, source=1)
    return {"u": lab.FullModel(problem, t_final=1, steps=3).solve(0.6).u}


def long_run():
    problem = lab.Problem(lab.Grid(np.linspace(0, 1, 9)), reaction=np.sin, source=lambda t: t)
    return {"u": lab.FullModel(problem, t_final=1, steps=300).solve(0.6).u}


def separable_square():
    problem = plate(12, diffusivity=1.0, velocity=0.0, reaction=lambda u: u**3)
    return {"u": lab.FullModel(problem, t_final=1, steps=8).solve(0.6).u}


def laplace_with_flow():
    model = lab.FullModel(plate(12, velocity=(1.0, 0.0)), t_final=1, steps=8, scheme="laplace")
    return {"u": model.solve(0.6).u, "the next order": model.solve(0.7).u}


def reduced_batch_and_fit():
    fom = lab.FullModel(plate(12, reaction=lambda u: u**3), t_final=1, steps=32)
    rom = lab.reduce(fom, [{"beta": b, "p": p} for b in (0.4, 0.9) for p in (0.2, 1)], r=6, s=8)
    data = fom.solve(0.7).observe(t=[0.25, 1], noise=0.001, seed=0)
    fit = lab.identify(rom, data, {"beta": 0.5})
    batch = rom.solve_many(np.linspace(0.4, 0.9, 12), p=np.linspace(0.2, 1, 12))
    return {"batch": batch.final, "order": fit.values["beta"]}


def brief_dose():
    problem = lab.Problem(
        lab.Grid(np.linspace(0, 1, 21)),
        source=lambda dose: dose,
        schedules={"dose": ([0, 0.2, 0.2001], [0.0, 1e4, 0.0])},
    )
    return {"u": lab.FullModel(problem, t_final=1, steps=16, scheme="laplace").solve(0.6).u}


def noise_study():
    problem = lab.Problem(lab.Grid(np.linspace(0, 1, 9)), initial=1.0)
    model = lab.FullModel(problem, t_final=1, steps=6)
    study = lab.noise_study(model, model.solve(0.7).observe(), {"beta": 0.5}, noise=1e-4, draws=3)
    return {"orders": study["beta"].to_numpy()}


def offline_bound():
    fom = lab.FullModel(plate(35), t_final=1, steps=8)
    rom = lab.reduce(fom, ranges={"beta": (0.4, 0.9), "p": (0.3, 0.3)}, tol=1e-4)
    error = fom.problem.grid.norm(fom.solve(0.6).u - rom.solve(0.6).u)
    return {"is above the error": 1.0 * (rom.estimate_error(0.6).history >= error).all()}


WORKLOADS = [
    large_cube,
    long_run,
    separable_square,
    laplace_with_flow,
    reduced_batch_and_fit,
    brief_dose,
    noise_study,
    offline_bound,
]


@pytest.mark.slow
def test_each_shortcut_is_compared_and_the_switch_turns_it_off(compare):
    package = Path(lab.__file__).parent
    shortcuts = {str(path) for path in package.glob("*/fast/*.py") if path.stem != "__init__"}
    entered = {"0": set(), "1": set()}

    def traced(work):
        files = entered[os.environ["TFPDE_LAB_PLAIN"]]
        earlier = sys.gettrace()
        sys.settrace(lambda frame, *_: files.add(frame.f_code.co_filename))
        try:
            return work()
        finally:
            sys.settrace(earlier)

    for work in WORKLOADS:
        compare(lambda work=work: traced(work), 1e-7)
    assert shortcuts - entered["0"] == set()
    assert shortcuts & entered["1"] == set()
