"""From a file and a problem back to a reduced model. The projections are made anew."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..models.full import FullModel
from ..problem.matrices import MatrixProblem
from ..problem.problem import Problem
from ..support.checks import count, describe, real
from ..support.errors import warn
from ..support.types import Array
from .archive import DAMAGE, answers, damaged, nonlinear_members, read
from .bases import Bases, Scope
from .deim import checked_options
from .fingerprint import description, difference, fingerprint, fingerprint_1
from .galerkin import FAILURES, Galerkin
from .model import ReducedModel
from .nonlinear import nonlinearities
from .pod import Pod, tails

# What every problem of version 1 was.
_VERSION_1 = {"schedules": {}, "memory": False, "velocity": False}
# Other hardware may move a reduced solution by this share, through an ill-conditioned step.
_SAME_ANSWER = 1e-7


def load(path: str | os.PathLike[str], problem: Problem | MatrixProblem) -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote. No full solve is made.

    Parameters
    ----------
    path : path-like
    problem : Problem or MatrixProblem
        The problem that the model was trained on; a file holds no code. The defaults of its
        parameters may differ.

    Returns
    -------
    ReducedModel

    Raises
    ------
    ValueError
        If the file is damaged, from a newer release, or for another problem.
    """
    if not isinstance(problem, Problem | MatrixProblem):
        raise TypeError(f"problem must be a Problem or a MatrixProblem, not {describe(problem)}.")
    metadata, arrays = read(Path(path))
    try:
        found = _restored(problem, metadata, arrays)
    except DAMAGE as error:
        raise damaged(path, error) from error
    if isinstance(found, str):
        raise ValueError(
            f"{path} was trained on another problem: they differ in the {found}. "
            "Pass the problem that it was trained on, or reduce this one anew."
        )
    return found


def _restored(problem: Any, metadata: Any, arrays: dict[str, Array]) -> ReducedModel | str:
    """The model, or the first thing in which the problem is not the saved one."""
    is_old, saved = metadata["version"] == 1, _VERSION_1 | metadata["problem"]
    for name, fact in description(problem).items():
        if saved.get(name, fact) != fact:
            return name
    try:
        fom = FullModel(problem, **metadata["time"])
    except ValueError as error:
        return f"schemes that they can take ({str(error).split('. ')[0]})"
    if is_old and (fom.space.fluxes or bool(fom.space.reaction) != bool(arrays["points"].size)):
        return "diffusivity" if fom.space.fluxes else "reaction"
    ranges = {n: (real(n, low), real(n, high)) for n, (low, high) in metadata["ranges"].items()}
    scope, mesh = Scope(metadata["samples"], ranges, metadata.get("tol")), fom.integrator.mesh
    span = metadata.get("span", (0.0, 0.0))
    ours = (
        fingerprint_1(problem, mesh, scope) if is_old else fingerprint(problem, mesh, scope, span)
    )
    if changed := difference(ours, arrays):
        return changed

    terms, (method, oversample) = nonlinearities(fom.space), metadata["deim"]
    members = [[arrays[name] for name in nonlinear_members(k)] for k in range(len(terms))]
    bases = Bases(
        _pod(fom.space.size, arrays["modes"], arrays["singular_values"]),
        tuple(_pod(t.function.size, *m[:2]) for t, m in zip(terms, members, strict=True)),
        method,
        checked_options(method, oversample),
        (real("span", span[0]), real("span", span[1])),
    )
    r, s = metadata.get("size", bases.size)
    size, points = (count("r", r), count("s", s, 0)), [m[2] for m in members]
    galerkin = Galerkin(fom, bases.cut(*size), points)
    if is_old:
        bases = replace(bases, span=_replay(galerkin, scope))
    else:
        now, then = answers(galerkin, scope), arrays["answers"]
        sizes = np.abs(then).max(axis=(1, 2), keepdims=True)
        if not ((np.abs(now - then) <= _SAME_ANSWER * sizes) | np.isnan(then)).all():
            return "solution at the samples"
    return ReducedModel(fom, bases, size, scope, points)


def _pod(size: int, modes: Array, values: Array) -> Pod:
    fits = modes.ndim == 2 and len(modes) == size and modes.size and values.ndim == 1
    if not fits or not (np.isfinite(modes).all() and np.isfinite(values).all()):
        raise ValueError("its modes do not fit the grid")
    return Pod(modes, values)


def _replay(galerkin: Galerkin, scope: Scope) -> tuple[float, float]:
    """Solve at the samples for the span of u, which version 1 lacks, and compare the spectrum.

    That version probed the reaction at fixed values of u. But the snapshots have the norm of
    their singular values, whatever values u took.
    """
    fom, values = galerkin.fom, galerkin.bases.states.singular_values
    try:
        runs = [galerkin.states(sample) for sample in scope.samples]
    except FAILURES:
        runs = []
    ends = [end(galerkin.modes @ run[k]) for run in runs for k in (0, -1) for end in (min, max)]
    if runs and not fom.integrator.is_exact_in_time and values.any():
        # The initial states may or may not have been among the snapshots.
        norms = [np.linalg.norm([run[first:] for run in runs]) for first in (0, 1)]
        allowed = 0.01 + 30 * sum(
            tails(p.singular_values)[: p.basis.shape[1] + 1][-1]
            for p in (galerkin.bases.states, *galerkin.bases.nonlinear)
        )
        if (miss := min(abs(norm / np.linalg.norm(values) - 1) for norm in norms)) > allowed:
            warn(
                f"At its own samples this model misses what it was trained on by {miss:.0%}, so "
                "the problem may not be the one that it was saved with. If in doubt, reduce anew."
            )
    return float(min(ends, default=0.0)), float(max(ends, default=0.0))
