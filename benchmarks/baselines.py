"""What we compare with: the paper's algorithm written plainly, and pycaputo's L1.

They take the paper's kind of problem (an even grid, zero on the boundary) and use nothing of
tfpde_lab but the problem's own functions, so the tests use them as references too.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import tfpde_lab as lab

Array = np.ndarray
_TOLERANCE = 1e-12


@dataclass
class Plain:
    """D^β u + matrix @ u + reaction(u) = source(t) on the interior nodes."""

    matrix: Any
    source: Callable[[float], Array]
    initial: Array
    reaction: Any
    slope: Any

    @classmethod
    def of(cls, problem: lab.Problem, **parameters: float) -> "Plain":
        """Assemble the centred differences of `problem`."""
        values = {**problem.parameters, **parameters}

        def bind(field: Any, points: list[Array]) -> Callable[[float], Array]:
            if not callable(field):
                return lambda t: np.full(points[0].shape, field)
            known = {**values, **dict(zip("xyz", points, strict=False))}
            names = inspect.signature(field).parameters
            return lambda t: field(**{name: t if name == "t" else known[name] for name in names})

        def flat(axes: list[Array]) -> list[Array]:
            return [c.ravel() for c in np.meshgrid(*axes, indexing="ij")]

        inner = [axis[1:-1] for axis in problem.grid.axes]
        matrix: Any = 0
        for k, axis in enumerate(problem.grid.axes):
            factors = [sparse.identity(len(nodes)) for nodes in inner]
            shape = (len(axis) - 1, len(axis) - 2)
            factors[k] = sparse.diags([1.0, -1.0], [0, -1], shape=shape) / (axis[1] - axis[0])
            gradient = reduce(sparse.kron, factors)
            middles = flat([*inner[:k], (axis[1:] + axis[:-1]) / 2, *inner[k + 1 :]])
            field = problem.diffusivity
            mu = bind(field[k] if isinstance(field, tuple) else field, middles)(0.0)
            matrix = matrix + gradient.T @ sparse.diags(mu) @ gradient
        source, initial = bind(problem.source, flat(inner)), bind(problem.initial, flat(inner))
        return cls(
            matrix.tocsc(), source, initial(0.0), problem.reaction, problem.reaction_derivative
        )

    def newton(self, shifted: Any, gamma: float, right: Array, u: Array) -> Array:
        """Solve shifted @ u + gamma g(u) = right, with `splu` at every iteration."""
        jacobian = shifted.copy()
        # Updated in place: building a sparse matrix anew would cost more than solving with it.
        diagonal = shifted.indices == np.repeat(np.arange(len(u)), np.diff(shifted.indptr))
        for _ in range(50):
            jacobian.data[diagonal] = shifted.data[diagonal] + gamma * self.slope(u)
            step = splu(jacobian).solve(right - shifted @ u - gamma * self.reaction(u))
            u = u + step
            if np.abs(step).max() <= _TOLERANCE * np.abs(u).max():
                return u
        raise RuntimeError("Newton's method did not converge.")


def textbook(plain: Plain, beta: float, t_final: float, steps: int) -> Array:
    """Return all steps of L1, with a direct history sum. A constant matrix is factorised once."""
    b = np.diff(np.arange(steps + 1) ** (1 - beta))
    gamma = (t_final / steps) ** beta * math.gamma(2 - beta)
    shifted = sparse.identity(len(plain.initial), format="csc") + gamma * plain.matrix
    factors = splu(shifted) if plain.reaction is None else None
    u = np.empty((steps + 1, len(plain.initial)))
    u[0] = plain.initial
    for m in range(1, steps + 1):
        history = (b[: m - 1] - b[1:m])[::-1].copy() @ u[1:m] + b[m - 1] * u[0]
        right = history + gamma * plain.source(t_final * m / steps)
        u[m] = factors.solve(right) if factors else plain.newton(shifted, gamma, right, u[m - 1])
    return u


def pycaputo_l1(plain: Plain, beta: float, t_final: float, steps: int, newton: bool) -> Array:
    """Return all steps of pycaputo's L1: as shipped, or with a sparse Newton `solve`."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import L1
    from pycaputo.stepping import evolve

    identity = sparse.identity(len(plain.initial), format="csc")

    class SparseL1(L1):
        def solve(self, t: float, y0: Array, c: Array, r: Array) -> Array:
            gamma = float(c[0])
            right = r + gamma * plain.source(t)
            return plain.newton(identity + gamma * plain.matrix, gamma, right, y0)

    method = (SparseL1 if newton else L1)(
        ds=(CaputoDerivative(beta),) * len(plain.initial),
        control=make_fixed_controller(t_final / steps, nsteps=steps),
        source=lambda t, u: plain.source(t) - plain.matrix @ u - plain.reaction(u),
        source_jac=lambda t, u: -plain.matrix.toarray() - np.diag(plain.slope(u)),
        y0=(plain.initial,),
    )
    events = evolve(method, dtinit=t_final / steps)
    return np.array([event.y for event in events if isinstance(event, StepCompleted)])
