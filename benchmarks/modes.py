"""POD and DEIM of Example 4's snapshots, against pyMOR."""

from functools import partial
from typing import Any

import numpy as np

import tfpde_lab as lab
from tfpde_lab.paper import problems

from .timing import duration, row, side_by_side

ORDERS = (0.2, 0.4, 0.6, 0.8)


def snapshots() -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices of u and of F = g(u) − f."""
    problem = problems.nonlinear_2d()
    fom = lab.FullModel(problem, t_final=1.0, steps=64)
    u = np.array([fom.solve(beta, source_order=beta).u[1:] for beta in ORDERS])
    f = np.array([problem.source(*problem.grid.mesh, fom.times[1:, None, None], b) for b in ORDERS])
    return tuple(a[..., 1:-1, 1:-1].reshape(256, -1).T for a in (u, u**3 - f))


def main() -> None:
    """Print the times, and how many singular values each method gets within 1 % of LAPACK's."""
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    states, nonlinear = snapshots()
    arrays = [NumpyVectorSpace.from_numpy(matrix) for matrix in (states, nonlinear)]
    exact = np.concatenate(
        [np.linalg.svd(m, compute_uv=False)[:n] for m, n in ((states, 4), (nonlinear, 10))]
    )

    def ours(_: float) -> list[np.ndarray]:
        first, second = lab.pod(states, r=4), lab.pod(nonlinear, r=10)
        lab.deim(second.basis)
        return [first.singular_values, second.singular_values]

    def theirs(method: str, _: float) -> list[np.ndarray]:
        first, second = (
            pod(a, modes=n, rtol=0, method=method) for a, n in zip(arrays, (4, 10), strict=True)
        )
        deim(second[0], pod=False)
        return [first[1], second[1]]

    tasks: dict[str, Any] = {"tfpde_lab": ours}
    tasks |= {f"pyMOR, {m}": partial(theirs, m) for m in ("qr_svd", "method_of_snapshots")}
    times = side_by_side(*tasks.values(), rounds=3)
    row("4 modes of u, 10 of F, 10 points", "Accurate of 14", "Time", "This / ours", header=True)
    for (label, task), seconds in zip(tasks.items(), times, strict=True):
        found = np.concatenate(
            [np.pad(v, (0, n))[:n] for v, n in zip(task(0), (4, 10), strict=True)]
        )
        accurate = (np.abs(found / exact - 1) < 0.01).sum()
        row(label, str(accurate), duration(seconds), f"{seconds / times[0]:.1f}")
