"""What a greedy `reduce` and `estimate_error` cost on a plate, in full solves, and beside pyMOR."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import tfpde_lab as lab

from .timing import duration, row

TOL, STEPS = 1e-4, 64
ORDERS, INCLUSION = (0.3, 0.95), (0.1, 10.0)


def plate(nodes: int = 129) -> lab.FullModel:
    """Return the model of a plate with a round inclusion, and a side of each kind."""
    line = np.linspace(0, 1, nodes)
    problem = lab.Problem(
        lab.Grid(line, line),
        diffusivity=lambda x, y, D: np.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.25**2, D, 1.0),
        boundary={
            "x-": lab.Dirichlet(1.0),
            "x+": lab.Robin(2.0, 0.0),
            "y-": lab.Neumann(0.0),
            "y+": lab.Neumann(0.0),
        },
        parameters={"D": 1.0},
    )
    return lab.FullModel(problem, t_final=1.0, steps=STEPS, scheme="bdf2")


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time of `task`, and its result."""
    start, result = time.process_time(), task()
    return time.process_time() - start, result


def trials(orders: tuple[float, float], count: int = 12) -> list[dict[str, float]]:
    """Return seeded random values within the ranges."""
    drawn = np.random.default_rng(0).random((count, 2))
    low, high = INCLUSION
    return [{"beta": np.interp(a, (0, 1), orders), "D": low * (high / low) ** b} for a, b in drawn]


def median_time(task: Callable[..., Any], cases: list[dict[str, float]]) -> float:
    """Return the median processor time of `task` over `cases`."""
    return float(np.median([timed(partial(task, **case))[0] for case in cases]))


def worst_error(fom: lab.FullModel, solve: Callable[..., Any], cases: list[Any]) -> float:
    """Return the largest relative error of `solve`, which gives the unknowns at each step."""
    norm, errors = fom.space.mass.norm, []
    for case in cases:
        truth = fom.solve(**case).trajectory.states()
        errors.append(norm(solve(**case) - truth).max() / norm(truth).max())
    return max(errors)


def ours(fom: lab.FullModel, orders: tuple[float, float]) -> tuple[float, int, int, Any]:
    """Return the time, the samples, the modes and the solver of a greedy `reduce`."""
    seconds, rom = timed(lambda: lab.reduce(fom, ranges={"beta": orders, "D": INCLUSION}, tol=TOL))
    return (
        seconds,
        len(rom.samples),
        rom.r,
        lambda **c: rom.solve(**c).trajectory.states() @ rom.modes.T,
    )


def as_matrices(fom: lab.FullModel) -> lab.FullModel:
    """Return the plate as K₀ + D K₁ under backward Euler, which is what pyMOR can take."""
    space, values = fom.space, {"beta": 1.0, "D": 1.0}
    one, two = (space.operator({"D": D}).shifted(0.0) for D in (1.0, 2.0))  # type: ignore[attr-defined]
    problem = lab.MatrixProblem(
        space.mass.matrix,
        [(1.0, 2 * one - two), (lambda D: D, two - one)],
        load=space.mass.apply(space.load(values, np.zeros(1))[0]),
        parameters={"D": 1.0},
    )
    return lab.FullModel(problem, t_final=1.0, steps=STEPS)


def pymors(fom: lab.FullModel) -> tuple[float, int, int, Any]:
    """The same for pyMOR's POD-greedy, run until its own estimate is within the same tolerance."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.basic import InstationaryModel, NumpyMatrixOperator, VectorOperator
    from pymor.core.logger import set_log_levels
    from pymor.parameters.functionals import ExpressionParameterFunctional as Functional
    from pymor.reductors.parabolic import ParabolicRBReductor

    set_log_levels({"pymor": "ERROR"})
    problem = fom.problem
    outer, inner = (NumpyMatrixOperator(matrix.tocsc()) for _, matrix in problem.stiffness)
    mass, space = NumpyMatrixOperator(problem.mass.tocsc()), outer.source
    model = InstationaryModel(
        1.0,
        space.zeros(),
        outer + inner * Functional("D[0]", {"D": 1}),
        VectorOperator(space.from_numpy(problem.load[:, None])),
        mass,
        time_stepper=ImplicitEulerTimeStepper(STEPS),
        products={"l2": mass},
    )
    reductor = ParabolicRBReductor(
        model,
        product=(outer + inner).assemble(),
        coercivity_estimator=Functional("min([D[0], 1.0])", {"D": 1}),
    )
    training = [model.parameters.parse(D) for D in np.geomspace(*INCLUSION, 27)]
    size = fom.space.mass.norm(fom.solve(1.0).u).max()
    # With 10 or 20 modes a sample it overshoots, and takes twice as long or more.
    options = {"atol": TOL * size, "extension_params": {"method": "pod", "pod_modes": 5}}
    seconds, found = timed(lambda: rb_greedy(model, reductor, training, **options))

    def solve(beta: float, D: float) -> Any:
        return reductor.reconstruct(found["rom"].solve(D)).to_numpy().T

    return seconds, found["extensions"], found["rom"].order, solve


def main() -> None:
    """Print processor times as multiples of a full solve at a new D."""
    row("Training to 1e-4", "Time", "Full solves' time", "Samples", "r", "True error", header=True)
    fom = plate()
    matrices, classical = as_matrices(fom), (1.0, 1.0)
    for label, model, orders, train in (
        ("β and D", fom, ORDERS, partial(ours, fom, ORDERS)),
        ("D at β = 1", matrices, classical, partial(ours, matrices, classical)),
        ("D at β = 1, pyMOR", matrices, classical, partial(pymors, matrices)),
    ):
        cases, (seconds, samples, r, solve) = trials(orders), train()
        unit, error = median_time(model.solve, cases[:5]), worst_error(model, solve, cases)
        row(label, duration(seconds), f"{seconds / unit:.0f}", str(samples), str(r), f"{error:.1e}")

    print()
    row("estimate_error", "Set-up, in full solves", "Each", "In full solves", header=True)
    for nodes in (65, 129, 257):
        fom, cases = plate(nodes), trials(ORDERS)
        rom = lab.reduce(fom, ranges={"beta": ORDERS, "D": INCLUSION}, tol=TOL)
        unit, first = median_time(fom.solve, cases[:3]), timed(partial(rom.estimate_error, 0.5))[0]
        each = median_time(rom.estimate_error, cases)
        row(f"{nodes}² nodes", f"{first / unit:.0f}", duration(each), f"{each / unit:.3f}")
