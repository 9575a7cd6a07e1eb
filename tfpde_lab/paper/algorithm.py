"""The whole method of Fu, Wang and Wang in one file, with dense NumPy and nothing else.

The equation is D^β u − ∇·(μ ∇u) + g(u) = f, with u = 0 on the boundary. Numbers in brackets are
the paper's equations. The library computes the same, faster and for many more problems, and its
tests hold it to this file. Run the file to reduce Test II and find its order.
"""

from collections.abc import Callable, Mapping
from math import gamma
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The time mesh of Section 2, and the constants of Algorithm 4.1 as Section 4.2 chooses them.
TIMES = np.linspace(0, 1, 65)
FIRST_PENALTY = 1.0  # α₀
BACKTRACKING = 0.75  # ρ
ARMIJO_SLOPE = 0.25  # σ
DIFFERENCE_STEP = 1e-3  # δ
ORDER_TOLERANCE = 1e-7  # Tol
# Newton's method converges quadratically, so after a correction this small only rounding is left.
NEWTON_TOLERANCE = 1e-10
MOST_ITERATIONS = 100


class Problem(NamedTuple):
    """D^β u + A u + g(u) = f(t) on the N interior nodes, from u(0) = u0. `dg` is ∂g/∂u."""

    A: Array
    g: Callable[[Array], Array]
    dg: Callable[[Array], Array]
    f: Callable[[float], Array]
    u0: Array


def stiffness(mu: Array, h: float) -> Array:
    """Return A (8) for μ at the N + 1 midpoints. In 2D, A is kron(A_x, I) + kron(I, A_y)."""
    eta = mu / h**2
    coupling = np.diag(eta[1:-1], 1)
    return np.diag(eta[:-1] + eta[1:]) - coupling - coupling.T


def l1_newton(
    A: Array,
    F: Callable[[Array, float], Array],
    dF: Callable[[Array], Array],
    y0: Array,
    beta: float,
) -> Array:
    """Solve D^β y + A y + F(y, t) = 0, where `dF` is the Jacobian of F. Row m is y at TIMES[m]."""
    b = np.diff(np.arange(len(TIMES)) ** (1 - beta))  # The weights of the L1 formula (3).
    scale = TIMES[1] ** beta * gamma(2 - beta)  # The paper's γ.
    matrix = np.eye(len(y0)) + scale * A
    y = np.tile(y0, (len(TIMES), 1))
    for m in range(1, len(TIMES)):
        j = np.arange(1, m)
        history = (b[j - 1] - b[j]) @ y[m - j] + b[m - 1] * y0  # The right side of (7).
        y[m] = y[m - 1]
        for _ in range(MOST_ITERATIONS):
            residual = matrix @ y[m] + scale * F(y[m], TIMES[m]) - history  # (11) and (26)
            jacobian = matrix + scale * dF(y[m])  # (9) and (25)
            correction = np.linalg.solve(jacobian, -residual)  # (12) and (27)
            y[m] += correction
            if np.linalg.norm(correction) <= NEWTON_TOLERANCE * np.linalg.norm(y[m]):
                break
        else:
            raise RuntimeError(f"Newton's method did not converge at t = {TIMES[m]}.")
    return y


def solve_full(problem: Problem, beta: float) -> Array:
    """Solve the full-order model (7), in which F = g(u) − f. The result has shape (M + 1, N)."""
    A, g, dg, f, u0 = problem
    return l1_newton(A, lambda u, t: g(u) - f(t), lambda u: np.diag(dg(u)), u0, beta)


def pod(snapshots: Array, r: int) -> Array:
    """Return the r modes that best approximate the columns (19): their left singular vectors."""
    modes, _, _ = np.linalg.svd(snapshots, full_matrices=False)
    return modes[:, :r]


def deim(Psi: Array) -> list[int]:
    """Algorithm 1: put each point where the points so far interpolate the next mode worst."""
    points: list[int] = []
    for k, mode in enumerate(Psi.T):
        weights = np.linalg.solve(Psi[points, :k], mode[points])
        residual = mode - Psi[:, :k] @ weights
        points.append(int(np.abs(residual).argmax()))
    return points


def train(problems: Mapping[float, Problem], r: int, s: int) -> tuple[Array, Array]:
    """Return the modes Φ of u and Ψ of F (Section 3.3), from a problem for each order."""
    states = []
    nonlinear = []
    for beta, problem in problems.items():
        for t, u in zip(TIMES[1:], solve_full(problem, beta)[1:], strict=True):
            states.append(u)
            nonlinear.append(problem.g(u) - problem.f(t))
    return pod(np.transpose(states), r), pod(np.transpose(nonlinear), s)


def solve_reduced(problem: Problem, Phi: Array, Psi: Array | None, beta: float) -> Array:
    """Solve the Galerkin model (24), and return u = Φ a. A linear problem needs no Ψ."""
    A, g, dg, f, u0 = problem
    if Psi is None:
        points = list(range(len(u0)))
        projection = Phi.T
    else:
        points = deim(Psi)
        projection = Phi.T @ Psi @ np.linalg.inv(Psi[points])  # Φᵀ times DEIM's formula (22).
    at_points = Phi[points]

    def F(a: Array, t: float) -> Array:
        return projection @ (g(at_points @ a) - f(t)[points])

    def dF(a: Array) -> Array:
        return projection @ np.diag(dg(at_points @ a)) @ at_points

    return l1_newton(Phi.T @ A @ Phi, F, dF, Phi.T @ u0, beta) @ Phi.T


def identify(final_state: Callable[[float], Array], data: Array, beta: float) -> tuple[float, int]:
    """Algorithm 4.1: return the order that minimises (31), from `beta`, and the iterations."""

    def objective(order: float) -> float:
        return float(np.sum((final_state(order) - data) ** 2) / 2)

    penalty = FIRST_PENALTY
    for iteration in range(1, MOST_ITERATIONS):
        u = final_state(beta)
        J = (final_state(beta + DIFFERENCE_STEP) - u) / DIFFERENCE_STEP  # (34)
        gradient = float(J @ (u - data))
        step = -gradient / float(J @ J + penalty)  # Levenberg-Marquardt (35).
        current = objective(beta)
        while abs(step) > ORDER_TOLERANCE:
            is_an_order = 0 < beta + step < 1
            if is_an_order and objective(beta + step) <= current + ARMIJO_SLOPE * step * gradient:
                break
            step *= BACKTRACKING
        if abs(step) <= ORDER_TOLERANCE:
            return beta, iteration
        beta += step
        penalty /= 2
    raise RuntimeError("Levenberg-Marquardt did not converge. Start from another order.")


def example(order: float, cells: int = 64) -> Problem:
    """Return Test II, with the source (30) that makes u = t² · profile exact for this `order`."""
    mu = 0.05
    x = np.arange(1, cells) / cells
    bell = 4 * np.exp(-50 * (x - 0.5) ** 2)
    profile = x * (1 - x) * bell
    curvature = np.polyval([-10000, 20000, -12000, 2000, 98], x) * bell

    def f(t: float) -> Array:
        caputo = 2 * t ** (2 - order) / gamma(3 - order) * profile
        return caputo - mu * t**2 * curvature + np.sin(t**2 * profile)

    return Problem(stiffness(np.full(cells, mu), 1 / cells), np.sin, np.cos, f, np.zeros_like(x))


if __name__ == "__main__":
    Phi, Psi = train({beta: example(beta) for beta in (0.2, 0.4, 0.6, 0.8)}, r=4, s=10)
    truth = example(0.75)  # In a fit the source is data, and does not follow the trial order.
    simulated = solve_full(truth, 0.75)[-1]
    found, count = identify(lambda beta: solve_reduced(truth, Phi, Psi, beta)[-1], simulated, 0.5)
    print(f"beta = {found:.10f} after {count} iterations")
