"""Many cases of one model, and their equations, with the case as the last axis of every array.

That axis has length 1 for what all cases share. What cannot be evaluated for a case is NaN.
"""

import contextlib
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from ...problem.fast.expression import names_of, parts
from ...space.fields import START, DiscreteField
from ...support.types import Array

_POLE_FREE = {np.add, np.subtract, np.negative, np.multiply, np.square, np.sin, np.cos, np.exp}


class Cases:
    """`count` sets of values for a `model`. Each value is a number, or has shape (count,)."""

    def __init__(self, model: Any, values: dict[str, Any], count: int) -> None:
        self.model, self.values, self.count = model, values, count
        self.varying = [name for name, value in values.items() if isinstance(value, np.ndarray)]

    def one(self, case: int) -> dict[str, float]:
        return self.values | {name: self.values[name].item(case) for name in self.varying}

    def differ(self, names: Iterable[str]) -> bool:
        return not set(names).isdisjoint(self.varying)

    def groups(self, names: Iterable[str], among: Any = None) -> Iterable[Any]:
        """Return the cases, or those `among` them, grouped by their values of `names`."""
        among = np.arange(self.count) if among is None else among
        if not self.differ(names):
            return [among] if len(among) else []
        columns = [self.values[name][among].tolist() for name in set(names) & {*self.varying}]
        groups: dict[tuple[float, ...], list[int]] = {}
        for case, *key in zip(among.tolist(), *columns, strict=True):
            groups.setdefault(tuple(key), []).append(case)
        return groups.values()

    def traced_reaction(self) -> Any:
        """Return the reaction, if it is elementwise in all that differs between sites and cases."""
        function = self.model.space.reaction.function
        return function.expression(None if self.differ(function.names) else self.values)

    def read(self, fields: list[DiscreteField], times: Array, over: Any = None) -> Array:
        """Return the fields side by side, shape (len(times) or 1, size, count); NaN for faults."""
        timed = any(field.depends_on_time for field in fields)

        def one(field: DiscreteField, values: Any, times: Array) -> Array:
            rows = np.empty((len(times) if timed else 1, field.size, self.count))
            rows[:] = field.for_cases(values, times)
            for group in self.groups(field.names, np.flatnonzero(faulty(rows))):
                rows[..., group] = np.nan
                with contextlib.suppress(Exception):
                    rows[..., group] = field(values | self.one(group[0]), times)[..., None]
            return rows.reshape(len(rows), -1)

        rows = self.model.problem.timeline.read(
            lambda *at: np.hstack([one(field, *at) for field in fields]), self.values, times, over
        )
        return rows.reshape(len(rows), -1, self.count)


class Equations:
    """What `System` is for one case."""

    def __init__(self, cases: Cases) -> None:
        self.cases, self.model, self.space = cases, cases.model, cases.model.space
        self._system = cache(lambda case: cases.model.system(cases.one(case), quiet=True))
        for case in range(cases.count):
            with contextlib.suppress(Exception):
                self._system(case)
                break
        self.first, self.size = self._system(case), self.model.unknowns
        self._matrices: Array | None = None
        memory = self.space.problem.fields.get("memory")
        self.kernel_names = {"beta"} if memory is None else memory.names
        self.reaction = self.first.reaction
        if self.reaction is not None:
            self.may_have_poles = not all(map(_is_pole_free, parts(cases.traced_reaction())))
            columns = {name: cases.values[name][:, None] for name in cases.varying}
            self._arguments = self.reaction.arguments | columns
            self.sampling = self.first.to_reaction_sites(np.eye(self.size)).T.copy()
            self.spreading = self.first.from_reaction_sites(np.eye(self.reaction.size)).T.copy()
            self.coupling = (self.spreading[:, None] * self.sampling.T).reshape(self.size**2, -1)

    def g(self, u: Array, t: float) -> Array:
        """Return the reaction for u of shape (sites, k)."""
        assert self.reaction is not None
        result = self.reaction.function({**self._arguments, "u": u.T, "t": t})
        return (result if result.shape == u.T.shape else result + np.zeros_like(u.T)).T

    def part(self, part: str, times: Array = START) -> Array:
        """Return a linear part of the equations, shape (len(times) or 1, entries, k)."""
        terms, cases = self._terms(part), self.cases
        names = {name for field, _ in terms for name in field.names}
        if part == "initial_rate" and not self.space.problem.fields[part].is_zero:
            names |= self.kernel_names  # A system has one only if its kernel takes it.
        if not cases.differ(names):
            return self._part_of(self.first, part, times)[..., None]
        if (projected := self._projected(part)) is not None:
            fields = [field.affine.coefficients for field, _ in terms]
            return projected @ cases.read(fields, times, self.first.averaging)
        shape = len(times), self.size ** (1 + (part == "matrix")), cases.count
        rows = np.full(shape, np.nan)
        for group in cases.groups(names):
            with contextlib.suppress(Exception):
                rows[..., group] = self._part_of(self._system(group[0]), part, times)[..., None]
        return rows

    def matrices(self, times: Array) -> Array:
        """Return A, shape (len(times) or 1, size, size, k)."""
        if self._matrices is None or self.space.operator_depends_on_time:
            rows = self.part("matrix", times if self.space.operator_depends_on_time else START)
            self._matrices = rows.reshape(len(rows), self.size, self.size, -1)
        return self._matrices

    def rate_at_start(self, state: Array, step: float) -> Array:
        """As `System.rate_at_start`."""

        def rate(t: float) -> Array:
            at = np.array([t])
            rate = self.part("load", at)[0] - product(self.matrices(at)[0], state)
            return rate - self.spreading @ self.g(self.sampling @ state, t) if reacts else rate

        reacts = self.reaction is not None
        if "t" not in self.space.problem.names_used:
            return rate(0.0)
        start, first, second, later = (rate(step * share) for share in (0, 1e-100, 1e-50, 1))
        size = np.abs([start, second, later]).max(axis=(0, 1))
        return np.where(np.abs(first - second).max(axis=0) <= 1e-6 * size, first, start) + 0 * size

    def _terms(self, part: str) -> list[tuple[DiscreteField, Any]]:
        """A part's fields, each with what takes its rows to their share of the part."""
        space, modes = self.space, self.model.modes
        trial = np.eye(self.size) if modes is None else modes

        def tested(loads: Array) -> Array:
            return space.mass.solve(loads) if modes is None else loads @ modes

        def matrix(term: Any, rows: Array) -> Array:
            matrices = term.project(trial)(rows)
            if modes is None:
                columns = matrices.reshape(-1, self.size, self.size).swapaxes(1, 2)
                return np.reshape([tested(one).T for one in columns], matrices.shape)
            return matrices

        def at_sites(rows: Array) -> Array:
            return self.first.from_reaction_sites(rows[:, space.numbering[self.model.deim_points]])

        if part == "matrix":
            return [(term.field, partial(matrix, term)) for term in space.stiffness]
        if part != "load":
            return [(getattr(space, part), lambda rows: tested(space.mass.apply(rows)))]
        loads = [*space.loads, space.source] if space.source else space.loads
        sampled = space.source if modes is not None and self.reaction is not None else None
        return [
            (term.field, at_sites if term is sampled else lambda r, t=term: tested(t.assemble(r)))
            for term in loads
        ]

    def _projected(self, part: str) -> Array | None:
        """What takes the coefficients of a part's fields to it, if they all have a few."""
        if part not in (known := self.model.batch_terms):
            pairs = [(field.affine.profiles, share) for field, share in self._terms(part)]
            few = all(profiles is not None for profiles, _ in pairs)
            known[part] = np.vstack([share(p) for p, share in pairs]).T if few else None
        return known[part]

    def _part_of(self, system: Any, part: str, times: Array) -> Array:
        if part == "matrix":
            unit = np.eye(self.size)
            return np.array([system.operator(t).apply(unit).T.ravel() for t in times.tolist()])
        if part == "load":
            return system.load(times)
        return np.zeros((1, self.size)) if (y := getattr(system, part)) is None else y[None]


def product(matrix: Array, vectors: Array) -> Array:
    """Return each case's matrix times its vector."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ vectors
    return np.einsum("ijk,jk->ik", matrix, vectors)


def faulty(array: Array) -> Array:
    """Return which cases hold NaN or infinity."""
    return ~np.isfinite(array.sum(axis=(0, 1)))


def _is_pole_free(part: Any) -> bool:
    last = part.operands[-1]
    return (
        part.operation in _POLE_FREE
        or "u" not in part.names
        or (part.operation is np.divide and "u" not in names_of(last))
        or (part.operation is np.power and isinstance(last, int | float) and last >= 0)
    )
