"""The problems of the files in `models/` and `corrected/`, which 0.2.0 saved. Never change them."""

import numpy as np
from scipy import sparse
from scipy.interpolate import interp1d

import tfpde_lab as lab

line = np.linspace(0, 1, 13)
rates = interp1d([-1, 0.5, 3], [-0.2, 0.1, 2.0])
second_difference = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(12, 12))


def layered_cylinder():
    return lab.Problem(
        lab.Grid(line[::2], line, geometry="cylindrical"),
        diffusivity=lambda y, k: np.where(y > 0.45, k, 1.0),
        boundary={"x+": lab.Robin(2.0, lambda feed: feed), "y-": lab.TotalFlux()},
        parameters={"k": 0.3},
        schedules={"feed": ([0, 0.4], [1.0, 0.2])},
    )


def nonlinear_flux():
    return lab.Problem(
        lab.Grid(line),
        diffusivity=lambda u, k: k * (1 + u**2),
        velocity=lambda u: u / 4,
        reaction=lambda u: rates(u),
        source=lambda x, t: np.sin(3 * x * t),
        boundary={"x-": lab.Dirichlet(lambda t: 1 - np.exp(-4 * t)), "x+": lab.Neumann(0.0)},
        parameters={"k": 0.3},
    )


def periodic_with_memory():
    return lab.Problem(
        lab.Grid(line),
        diffusivity=lambda k: k,
        velocity=0.5,
        initial=lambda x: 1 + np.sin(2 * np.pi * x) ** 3,
        boundary=lab.Periodic(),
        memory=lambda s, beta: s + 2 * s**beta,
        parameters={"k": 0.3},
    )


def own_matrices():
    return lab.MatrixProblem(
        sparse.eye_array(12) - second_difference / 6,
        [(lambda k: 30 * k, second_difference)],
        load=[(lambda t: np.cos(t), np.arange(12) / 12)],
        reaction=lambda u: u**3,
        initial=np.linspace(0, 1, 12),
        parameters={"k": 0.3},
    )


# That release solved these two wrongly.
def centred_flow():
    grid = lab.Grid(np.linspace(1, 2, 17))
    fields = {"velocity": lambda x: x - x.mean(), "boundary": lab.Neumann(0.0)}
    return lab.Problem(grid, initial=lambda x: x, **fields)


def switched_flux():
    return lab.Problem(
        lab.Grid(np.linspace(0, 1, 17)),
        diffusivity=lambda u: 0.1 * (1 + u),
        boundary={"x-": lab.Dirichlet(lambda c: c)},
        schedules={"c": ([0, 0.5], [1.0, 0.0])},
    )
