"""Seeded random problems. Set TFPDE_LAB_CASES to hunt with more of them."""

import os
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import interp1d

import tfpde_lab as lab
from tfpde_lab.reduced.fast import offline
from tfpde_lab.reduced.galerkin import Galerkin

CASES = range(int(os.environ.get("TFPDE_LAB_CASES", "28")))
ORDERS = (0.35, 0.95)
pytestmark = pytest.mark.filterwarnings("ignore")


class Draw:
    """A problem with jumps, thresholds and narrow windows in p, in plain or in SI magnitudes."""

    def __init__(self, seed, nodes):
        self.generator = np.random.default_rng([seed, nodes])
        self.length, self.time, self.level = self.pick(
            (1, 1, 1), (1e-6, 1e5, 1e23), (40, 1e-3, 1e-12)
        )
        scheme, grading = self.pick(("l1", 1), ("l1", 2), ("gl", 1), ("bdf2", 1), ("laplace", 2))
        self.steady = scheme == "laplace"
        self.window = self.generator.uniform(0.2, 0.8)
        shared = {
            "reaction": self.reaction(),
            "memory": self.memory(),
            "parameters": {"p": 0.5},
            "schedules": {"pump": (self.time * np.array([0, 0.31, 0.33]), [1.0, 9.0, 0.0])},
        }
        self.problem = self.pick(self.on_grid, self.on_grid, self.on_matrices)(nodes, shared)
        self.fom = lab.FullModel(
            self.problem, t_final=self.time, steps=12, scheme=scheme, grading=grading
        )

    def pick(self, *options):
        return options[self.generator.integers(len(options))]

    def values(self, p=None):
        p = self.pick(self.window, self.generator.random()) if p is None else p
        return {"beta": self.generator.uniform(*ORDERS), "p": p}

    def rate(self, beta):
        return self.time**-beta

    def inside(self, p):
        return abs(p - self.window) < 0.004

    def reaction(self):
        rate, level, inside = self.rate, self.level, self.inside
        table = level * np.linspace(-40, 40, 161)
        interpolant = interp1d(table, table * abs(table) / level)
        linear = [None, None, lambda u, beta, p: rate(beta) * ((4 * p - 1) * u - level)]
        others = [
            lambda u, beta, p: rate(beta) * (1 + 9 * inside(p)) * u * (u / level) ** 2,
            lambda u, beta: 3 * rate(beta) * level * u / (0.3 * level + abs(u)),
            lambda u, beta: 20 * rate(beta) * np.maximum(u - 0.7 * level, 0),
            lambda u, beta: -2 * rate(beta) * np.clip(u - 0.9 * level, 0, level),
            lambda u, beta: rate(beta) * np.interp(u, table, table * abs(table) / level),
            lambda u, beta: rate(beta) * interpolant(u),
        ]
        return self.pick(*linear, *([] if self.steady else others))

    def memory(self):
        time = self.time
        return self.pick(None, None, None, lambda s, beta: s**beta + s * time ** (1 - beta))

    def on_grid(self, nodes, shared):
        size, level, rate, inside, time = self.length, self.level, self.rate, self.inside, self.time
        line, side = (size * np.linspace(0, 1, n) for n in (nodes, round(nodes**0.5) + 1))
        grid = self.pick(lab.Grid(line), lab.Grid(line, geometry="spherical"), lab.Grid(side, side))

        def unit(beta):
            return 0.3 * size**2 * rate(beta)

        diffusivities = [
            lambda beta, p: unit(beta) * (0.5 + 5 * p),
            lambda x, beta, p: unit(beta) * np.where(x < 0.43 * size, 1, 1 + 30 * p),
            lambda x, beta, p: unit(beta) * np.where(x < p * size, 1, 4),
            lambda x, beta, p: unit(beta) * (1 + 5 * inside(p) * x / size),
        ]
        sources = [
            lambda x, beta, pump: level * rate(beta) * pump * (x > 0.5 * size),
            lambda x, beta, p: level * rate(beta) * (abs(x / size - p) < 0.2),
            lambda x, beta, p: level * rate(beta) * (1 + 5 * inside(p) * np.sin(9 * x / size)),
        ]
        velocities = [0.0, 0.0, lambda beta, p: 2 * unit(beta) / size * p]
        if not self.steady:
            diffusivities += [
                lambda x, t, beta: unit(beta) * (1 + t / time * x / size),
                lambda u, beta: unit(beta) * (1 + (u / level) ** 2),
            ]
            sources += [
                lambda x, t, beta: level * rate(beta) * (t > 0) * np.cos(x / size * t / time)
            ]
            velocities += [0.0, lambda u, beta: 0.3 * unit(beta) / size * u / level]
        conditions = [
            lab.Dirichlet(lambda pump, p: level * (p + pump / 9)),
            lab.Neumann(0.0),
            lab.TotalFlux(lambda beta: unit(beta) * level / size),
            lab.Robin(lambda beta, p: unit(beta) / size * (1 + p), level),
        ]
        boundary = {name: self.pick(*conditions) for name in grid.sides}
        if grid.geometry == "cartesian" and self.pick(True, False, False):
            boundary |= {"x-": lab.Periodic(), "x+": lab.Periodic()}
        return lab.Problem(
            grid,
            diffusivity=self.pick(*diffusivities),
            velocity=self.pick(*velocities),
            source=self.pick(*sources),
            initial=self.pick(0.0, lambda x, p: level * (x < 0.4 * size) * (1 + inside(p))),
            boundary=boundary,
            **shared,
        )

    def on_matrices(self, nodes, shared):
        level, rate, x = self.level, self.rate, np.linspace(0, 1, nodes)

        def band(*entries):
            return sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(nodes, nodes))

        mass = self.pick(band(1 / 6, 2 / 3, 1 / 6), band(0.0, 1.0, 0.0)) * self.length
        stiffness = [
            (lambda beta, p: rate(beta) * (0.1 + p), self.length * nodes**2 * band(-1.0, 2.0, -1.0))
        ]
        if self.pick(True, False):
            stiffness.append((lambda beta: rate(beta), self.length * nodes * band(-1.0, 0.0, 1.0)))
        return lab.MatrixProblem(
            mass,
            stiffness,
            load=[(lambda pump, beta: level * rate(beta) * pump, mass @ x)],
            initial=level * (x < 0.4),
            **shared,
        )

    def errors(self, rom, values):
        """The L² error at each time, and the largest norm."""
        full, reduced = (m.solve(**values).u.reshape(13, -1) for m in (self.fom, rom))
        space = self.fom.space
        miss, size = (space.mass.norm(u[:, space.free_nodes]) for u in (full - reduced, full))
        return miss, size.max()


@pytest.mark.parametrize("seed", CASES)
def test_a_complete_basis_gives_the_full_model_also_when_loaded(seed, tmp_path):
    draw = Draw(seed, nodes=5)
    samples = [draw.values(p) for p in (0.0, 0.3, 0.7, 1.0)]
    rom, space = lab.reduce(draw.fom, samples, r=99, s=99), draw.fom.space
    rom.save(tmp_path / "model.npz")
    loaded = lab.load(tmp_path / "model.npz", draw.problem)
    # Symmetry or a threshold can keep the snapshots from filling the space.
    complete = rom.r == space.size and not space.fluxes and rom.s in (0, space.size)
    for values in [*samples[1:3], *([draw.values(draw.window), draw.values()] * complete)]:
        miss, size = draw.errors(rom, values)
        assert miss.max() <= 1e-8 * size
        np.testing.assert_array_equal(loaded.solve(**values).u, rom.solve(**values).u)


@pytest.mark.parametrize("seed", CASES)
def test_the_estimate_is_never_below_the_error(seed, monkeypatch):
    draw = Draw(seed, nodes=30)
    monkeypatch.setattr(offline, "FEWEST_UNKNOWNS", draw.pick(0, 0, 1000))
    r = int(draw.generator.integers(2, 9))
    rom = lab.reduce(draw.fom, [draw.values(p) for p in (0.1, 0.5, 0.9)], r=r, s=r + 3)
    if seed % 4:  # Spare modes would hide a fault in the bound from residuals.
        monkeypatch.setattr(Galerkin, "enriched", property(lambda galerkin: galerkin))
    for values in (draw.values(draw.window), draw.values()):
        try:
            miss = draw.errors(rom, values)[0]
        except lab.ConvergenceError:
            continue
        assert (miss <= rom.estimate_error(**values).history).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", CASES[: len(CASES) // 7])
def test_a_greedy_tol_is_met(seed):
    draw = Draw(seed, nodes=20)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rom = lab.reduce(draw.fom, ranges={"beta": ORDERS, "p": (0, 1)}, tol=1e-3)
    assert not any("was not reached" in str(warning.message) for warning in caught)
    for p in (draw.window, *draw.generator.random(4)):
        miss, size = draw.errors(rom, draw.values(p))
        assert miss.max() <= 1e-3 * size
