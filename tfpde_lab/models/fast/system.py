"""The equations of many cases of one model, with the case as the last axis of every array.

That axis has length 1 for what all cases share. What cannot be evaluated for a case is NaN, so that
the batch gives the case up.

The load, the matrix and the initial state are each linear in some of the problem's fields. Where
those fields are affine, a sum of fixed profiles times coefficients, the profiles are projected once
and the coefficients are evaluated for all cases together. Otherwise each case's own `System` is
asked.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from numbers import Real
from typing import NamedTuple, Protocol, cast
from weakref import WeakKeyDictionary

import numpy as np

from ...evolution.step import ReactionValues
from ...evolution.system import System, limit_at_start
from ...problem.fast.expression import Expression, Traced, evaluate, names_of, parts
from ...problem.fields import Values
from ...problem.schedules import Averaging
from ...space.fast.fields import for_cases
from ...space.fast.state import TracedStateFunction
from ...space.fields import START, DiscreteField
from ...space.state import DIFFERENCE_STEP, LEAST_SHARE_OF_SIZE
from ...space.terms import Load, Stiffness
from ...support.errors import suppress_solve_failure
from ...support.types import Array
from ..cases import Cases, Solvable

# The operations that are finite wherever their operands are.
_FREE_OF_POLES = {np.add, np.subtract, np.negative, np.multiply, np.square, np.sin, np.cos, np.exp}

# For each model, the projected profiles of each part of its equations; None if it is not affine.
_PROJECTED: WeakKeyDictionary[Solvable, dict[str, list[Array] | None]] = WeakKeyDictionary()


class _Term(NamedTuple):
    """A field, and the linear map from rows of its values to what they add to the equations."""

    field: DiscreteField
    project: Callable[[Array], Array]


class _HasDeimPoints(Protocol):
    deim_points: Array


class BatchSystem:
    """What `System` is for one case. States have shape (n, k).

    Attributes
    ----------
    of_case : callable
        Returns a case's own `System`, which gives no warnings.
    any_case : System
        One that could be made, for all that the cases share.
    kernel_names : set of str
        The values that the kernel depends on.
    """

    def __init__(self, model: Solvable, cases: Cases) -> None:
        self.model = model
        self.cases = cases
        self.space = model.space
        self.size = model.unknowns
        self.of_case = cache(lambda case: model.system(cases.values_of(case), quiet=True))
        self.any_case = self._first_valid_system()
        memory = self.space.problem.fields.get("memory")
        self.kernel_names = {"beta"} if memory is None else memory.names
        self.reaction = None if self.space.reaction is None else BatchReaction(self.any_case, cases)
        # A load b enters the equations as b @ test, and the unknowns y stand for trial @ y.
        if model.modes is None:
            self._trial = np.eye(self.size)
            self._test = self.space.mass.solve(self._trial)
        else:
            self._trial = self._test = model.modes
        self._steady = None if self.space.operator_depends_on_time else self._matrices(START)

    def initial(self) -> Array:
        """Return y at t = 0, shape (n, k)."""
        terms = [_Term(self.space.initial, self._project_state)]
        states = self._evaluate("initial", terms, lambda system: system.initial[None], START)
        return np.broadcast_to(states[0], (self.size, self.cases.size))

    def initial_rate(self) -> Array:
        """Return ∂y/∂t at t = 0, shape (n, k or 1), for the cases whose kernel takes it."""

        def of_system(system: System) -> Array:
            rate = system.initial_rate
            return np.zeros((1, 1)) if rate is None else rate[None]

        terms = [_Term(self.space.initial_rate, self._project_state)]
        return self._evaluate("initial rate", terms, of_system, START, self.kernel_names)[0]

    def load(self, times: Array) -> Array:
        """Return the right side, shape (len(times) or 1, n, k or 1)."""
        terms = [_Term(term.field, partial(self._project_load, term)) for term in self.space.loads]
        source = self.space.source
        if source is not None:
            terms.append(_Term(source.field, partial(self._project_source, source)))
        return self._evaluate("load", terms, lambda system: system.load(times), times)

    def matrices(self, times: Array) -> Array:
        """Return A, shape (len(times) or 1, n, n, k or 1)."""
        return self._matrices(times) if self._steady is None else self._steady

    def rate_at_start(self, state: Array, step: float) -> Array:
        """Return what the equation makes D_t y just after t = 0, shape (n, k)."""

        def rate(t: float) -> Array:
            times = np.array([t])
            result = self.load(times)[0] - multiply(self.matrices(times)[0], state)
            if self.reaction is not None:
                result -= self.reaction.spread(self.reaction.at(state, t).g)
            return result

        def rates(times: Array) -> Array:
            return np.array([rate(t) for t in times])

        return limit_at_start(rates, step, "t" in self.space.problem.names_used)

    def read(self, field: DiscreteField, times: Array, averaging: Averaging | None = None) -> Array:
        """Return a field with its schedules, shape (len(times) or 1, field.size, k)."""
        evaluation = partial(self._read_piece, field)
        rows = self.space.problem.timeline.read(evaluation, self.cases.shared, times, averaging)
        return rows.reshape(-1, field.size, self.cases.size)

    def _read_piece(self, field: DiscreteField, values: Values, times: Array) -> Array:
        """The field for all cases at once, and for each alone where that leaves NaN."""
        count = len(times) if field.depends_on_time else 1
        rows = np.empty((count, field.size, self.cases.size))
        rows[:] = for_cases(field, {**values, **self.cases.varying}, times)
        for group in self.cases.groups(field.names, np.flatnonzero(~is_finite(rows))):
            rows[..., group] = np.nan
            with suppress_solve_failure():
                own = {**values, **self.cases.values_of(group[0])}
                rows[..., group] = field(own, times)[..., None]
        return rows.reshape(count, -1)

    def _first_valid_system(self) -> System:
        for case in range(self.cases.size):
            with suppress_solve_failure():
                return self.of_case(case)
        return self.of_case(0)  # This raises.

    def _matrices(self, times: Array) -> Array:
        def of_system(system: System) -> Array:
            unit = np.eye(self.size)
            return np.array([system.operator(t).apply(unit).T.ravel() for t in times.tolist()])

        terms = [
            _Term(term.field, partial(self._project_matrix, term)) for term in self.space.stiffness
        ]
        rows = self._evaluate("matrix", terms, of_system, times, entries=self.size**2)
        return rows.reshape(len(rows), self.size, self.size, -1)

    def _evaluate(
        self,
        part: str,
        terms: list[_Term],
        of_system: Callable[[System], Array],
        times: Array,
        other_names: Iterable[str] = (),
        entries: int | None = None,
    ) -> Array:
        """The sum of the `terms`, which `of_system` gives for one case.

        The result has shape (len(times) or 1, entries, k or 1), by default with n entries.
        """
        names = {name for term in terms for name in term.field.names}.union(other_names)
        if not self.cases.differ_in(names):
            return of_system(self.any_case)[..., None]

        projected = _PROJECTED.setdefault(self.model, {})
        if part not in projected:
            projected[part] = _project_profiles(terms)
        profiles = projected[part]
        if profiles is not None:
            total = np.zeros(1)
            for matrix, term in zip(profiles, terms, strict=True):
                coefficients = term.field.affine.coefficients
                total = total + matrix @ self.read(coefficients, times, self.any_case.averaging)
            return total

        result = np.full((len(times), entries or self.size, self.cases.size), np.nan)
        for group in self.cases.groups(names):
            with suppress_solve_failure():
                result[..., group] = of_system(self.of_case(group[0]))[..., None]
        return result

    def _project_state(self, rows: Array) -> Array:
        return self.space.mass.apply(rows) @ self._test

    def _project_load(self, term: Load, rows: Array) -> Array:
        return term.assemble(rows) @ self._test

    def _project_source(self, term: Load, rows: Array) -> Array:
        if self.model.modes is None or self.reaction is None:
            return self._project_load(term, rows)
        # A reduced model interpolates the source together with the reaction.
        sites = self.space.numbering[cast(_HasDeimPoints, self.model).deim_points]
        return self.any_case.from_reaction_sites(rows[:, sites])

    def _project_matrix(self, term: Stiffness, rows: Array) -> Array:
        flat = term.project(self._trial)(rows)
        if self.model.modes is not None:
            return flat
        return (self._test @ flat.reshape(-1, self.size, self.size)).reshape(flat.shape)


class BatchReaction:
    """An elementwise reaction for all cases at once. Here u and g have shape (..., k, sites).

    Attributes
    ----------
    coupling : ndarray, shape (n², sites)
        What ∂g/∂u = 1 at each site adds to the Jacobian.
    may_have_poles, depends_on_time : bool
    """

    def __init__(self, system: System, cases: Cases) -> None:
        reaction = system.reaction
        assert isinstance(reaction, TracedStateFunction)
        self.depends_on_time = reaction.depends_on_time
        self._formula = _formula(reaction, cases)
        self.may_have_poles = any(map(_may_have_pole, parts(self._formula)))
        columns = {name: column[:, None] for name, column in cases.varying.items()}
        self._arguments = {**reaction.site_arguments, **columns}

        size = len(system.initial)
        self._sampling = system.to_reaction_sites(np.eye(size)).T.copy()
        self._spreading = system.from_reaction_sites(np.eye(reaction.size)).T.copy()
        self.coupling = (self._spreading[:, None] * self._sampling.T).reshape(-1, reaction.size)

    def __call__(self, u: Array, t: float) -> Array:
        """Return g(u)."""
        g = np.asarray(evaluate(self._formula, {**self._arguments, "u": u, "t": t}), dtype=float)
        return g if g.shape == u.shape else np.broadcast_to(g, u.shape)

    def at(self, y: Array, t: float) -> ReactionValues:
        """Return u and g(u) for the states y."""
        u = (self._sampling @ y).T
        return ReactionValues(u, self(u, t))

    def spread(self, g: Array) -> Array:
        """Return what g adds to the equations, shape (n, k)."""
        return self._spreading @ g.T

    def derivative(self, at: ReactionValues, t: float) -> Array:
        """Return ∂g/∂u, by the difference of `StateFunction`, sized for each case by itself."""
        size = np.abs(at.u)
        largest = size.max(axis=1, keepdims=True)
        least = np.where(largest > 0, LEAST_SHARE_OF_SIZE * largest, 1.0)
        width = DIFFERENCE_STEP * (size + least)
        return (self(at.u + width, t) - at.g) / width


def is_elementwise(model: Solvable, cases: Cases) -> bool:
    """Whether the model has no reaction, or one that a `BatchReaction` can evaluate."""
    reaction = model.space.reaction
    if isinstance(reaction, TracedStateFunction):
        return _formula(reaction, cases) is not None
    return reaction is None


def multiply(matrices: Array, vectors: Array) -> Array:
    """Return each case's matrix times its vector."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] @ vectors
    return np.einsum("ijk,jk->ik", matrices, vectors)


def is_finite(array: Array) -> Array:
    """Return which cases of an array with three axes hold neither NaN nor infinity."""
    return np.isfinite(array.sum(axis=(0, 1)))


def _project_profiles(terms: list[_Term]) -> list[Array] | None:
    """For each term a matrix with a column for each profile, or None if a field has no profiles."""
    projected = []
    for field, project in terms:
        if field.affine.profiles is None:
            return None
        projected.append(project(field.affine.profiles).T)
    return projected


def _formula(reaction: TracedStateFunction, cases: Cases) -> Traced | None:
    """The reaction's formula. It may branch on the parameters only if the cases share them."""
    function = reaction.function
    return reaction.formula(function, None if cases.differ_in(function.names) else cases.shared)


def _may_have_pole(part: Expression) -> bool:
    if part.operation in _FREE_OF_POLES or "u" not in part.names:
        return False
    last = part.operands[-1]
    if part.operation is np.divide:
        return "u" in names_of(last)
    if part.operation is np.power and isinstance(last, Real):
        return last < 0
    return True
