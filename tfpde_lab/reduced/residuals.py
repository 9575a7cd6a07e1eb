"""What a reduced solution leaves in the full equations: `evolution.bounds.Residuals`.

The residual ρ holds all that the reduction neglects, DEIM's error included. The error e obeys

    D_t e + (A + slope) e = ρ,

with the reaction's slope somewhere between the two solutions. If that is at least a known
`least`, energy arguments bound ‖e‖ by the norm of ρ dual to B = A + least + shift.
"""

from typing import Any

import numpy as np

from ..evolution.stepping import block_length
from ..evolution.system import System
from ..problem.fields import Values
from ..problem.grid import COORDINATES
from ..space.fields import START
from ..space.operators import Operator
from ..space.terms import DIFFERENCE, FaceTerm
from ..support.types import Array
from .affine import missed
from .fast.offline import Expanded, Line, Offline, lowest_of, slow_rate
from .galerkin import Galerkin, ReducedSystem
from .slopes import slope_is_above

# A reaction counts as monotone if it falls no faster than this share of `slow_rate`.
_DIP = 0.1
# An estimate lets errors grow by about e^6 at most: the worst growth anywhere, compounded over the
# whole run, would say nothing.
_MOST_FOLDS = 6
# The instants at which `System.rate_at_start` looks for a limit, as shares of the first step.
_INSTANTS = np.array([0.0, 1e-100, 1e-50])


class ReducedResiduals:
    """The residuals of `galerkin`'s solution at `times`. `reason` says why they give no bound."""

    def __init__(self, galerkin: Galerkin, offline: Offline, values: Values, times: Array) -> None:
        self._galerkin, self.times, self.reason = galerkin, times, ""
        self.system: System = ReducedSystem(galerkin, values, quiet=True)
        integrator = galerkin.fom.integrator
        self.states = self.states_at(times)
        self._drifts = self.system.initial_rate is not None
        self.start_errors = (
            float(np.linalg.norm(galerkin.initial_missed(values))),
            float(np.linalg.norm(galerkin.rate_missed(values))) if self._drifts else 0.0,
        )
        # Data may be singular at t = 0, where not every scheme looks.
        self._moments = times if integrator.reads_start else times[1:]
        self._rate = slow_rate(self.system, integrator.mesh.t_final)
        self._span: Any = None
        self.separates, self._measure = self._measured(offline, _line(self.system, self._moments))
        self.shift, self.coercivity = self._measure.shift, self._measure.coercivity

    def states_at(self, times: Array) -> Array:
        return self._galerkin.fom.integrator.solve(self.system, times, {}).states()

    def at(self, times: Array, states: Array, moved: bool = False) -> Array:
        return self._rows(times, states, self.system.rate(times, states), moved)

    def at_start(self, moved: bool) -> Array:
        timed = "t" in self.system.space.problem.names_used
        instants = self.times[1] * _INSTANTS if timed else START
        rate = self.system.rate_at_start(self.states[0], self.times[1])
        states, rates = (np.tile(row, (len(instants), 1)) for row in (self.states[0], rate))
        rows = self._rows(instants, states, rates, moved)
        has_limit = len(rows) > 1 and np.abs(rows[1]).max() <= 10 * np.abs(rows[2]).max()
        return rows[: 1 + has_limit]

    def dual_squared(self, rows: Array) -> Array:
        return self._measure.dual_squared(rows)

    def squares(self, times: Array, states: Array, moved: bool = False) -> Array:
        length = self._measure.block
        blocks = (slice(first, first + length) for first in range(0, len(times), length))
        parts = [self.dual_squared(self.at(times[b], states[b], moved)) for b in blocks]
        return np.concatenate([[], *parts])

    def doubt(self, reason: str) -> None:
        self.reason = self.reason or reason

    def confirm(self, bound: float) -> None:
        """Withdraw the bound unless g is monotone wherever the bound lets the full solution be.

        Then the full equations, with g made monotone beyond, have their solution in that span.
        """
        if self._span is not None and not self.reason:
            reach = 2 * bound / np.sqrt(self.system.space.mass.diagonal.min())
            self._prove(self._span + min(reach, 1e100) * np.array([-1.0, 1.0]))

    def _measured(self, offline: Offline, line: Line | None) -> tuple[bool, "Expanded | InFull"]:
        """Whether the error separates, and the quickest measure that the reaction allows."""
        system, space = self.system, self.system.space
        steady = line is not None and not (system.reaction and system.reaction.depends_on_time)
        uniform = line is not None and len(line[1]) == 1
        symmetric = space.is_symmetric and (uniform or space.mass.is_diagonal)
        separates, measure = steady and symmetric and not space.transport_varies, None
        if line is not None and steady and uniform:
            measure = offline.measure(self._galerkin, system, self._moments, line)
        elif not (space.mass.is_diagonal or steady or uniform):
            self.doubt("the mass matrix is not diagonal, and the reaction is not linear and steady")
        return separates, measure or self._in_full(line[1] if line else self._least_slope())

    def _rows(self, times: Array, states: Array, rates: Array, moved: bool) -> Array:
        offsets = moved * np.column_stack([np.ones(len(times)), self._drifts * times])
        return self._measure.rows(times, states, rates, offsets)

    def _least_slope(self) -> Array:
        """A limit that `confirm` may prove; failing that, the least slope along the solution."""
        space, modes = self.system.space, self._galerkin.modes
        blocks = np.array_split(self.states, 1 + len(self.states) // block_length(space.size))
        ends = np.array([(lifted.min(), lifted.max()) for b in blocks for lifted in [b @ modes.T]])
        self._span = np.array([ends.min(), ends.max()])
        if not self.reason and self._prove(self._span):
            return np.full(1, -_DIP * self._rate)
        assert space.reaction is not None
        some = slice(-1, -len(self._moments) - 1, -1 - len(self.times) // 16)
        with np.errstate(all="ignore"):
            g = space.reaction.at(self.system.values)
            slopes = g.derivative(self.states[some] @ modes.T, self.times[some])
        return np.nan_to_num(slopes, neginf=0.0).min(axis=0, initial=0.0)

    def _prove(self, span: Array) -> bool:
        assert self.system.space.reaction is not None
        g = self.system.space.reaction.at(self.system.values)
        if (expression := g.function.expression(g.arguments)) is None:
            self.doubt("the reaction is not written in NumPy alone, so its slope is unknown")
        elif not slope_is_above(-_DIP * self._rate, expression, g.arguments, self._moments, span):
            self.doubt("the reaction is not monotone, provably, over the values that u may take")
        return not self.reason

    def _in_full(self, least: Array) -> "InFull":
        fom = self._galerkin.fom
        full = fom.system(self.system.values, quiet=True)
        operator, diagonal = self._weakest_operator(full)
        least = least + diagonal + np.zeros(full.space.size)
        lowest = lowest_of(operator, least, self._rate)
        folds = min(_MOST_FOLDS, fom.steps / (2 * fom.grading))
        limit = min(self._rate / 2 - slow_rate(full, fom.t_final / folds), 0.0)
        if self.reason and lowest < limit:
            least, lowest = least + (limit - lowest), limit
        return InFull(full, self._galerkin.modes, operator, least, lowest, self._rate)

    def _weakest_operator(self, full: System) -> tuple[Operator, Any]:
        """An operator and a diagonal whose energy together is at most that of A(t), at any step."""
        space, end = full.space, float(self.times[-1])
        if space.fluxes:
            self.doubt("a diffusivity or velocity depends on u")
            last = self._galerkin.modes @ self.states[-1]
            return full.transport(end).linearised(last, frozen=True), 0.0
        if space.operator_depends_on_time and space.grid is None:
            self.doubt("a matrix's coefficient depends on t")
        if not space.operator_depends_on_time or space.grid is None:
            return full.operator(end), 0.0
        rows, diagonals = [], np.zeros((1, space.size))
        for term in space.stiffness:
            assert isinstance(term, FaceTerm)
            found = term.field(full.values, self._moments)
            diffuses = term.faces.stencil == DIFFERENCE
            rows.append(found.min(axis=0) * diffuses)
            if not diffuses:  # The symmetric part of a flow, or of a leak, is its diagonal.
                diagonals = diagonals + found @ (term.faces.scatter.T * term.gather)
        return space.assemble(rows), space.mass.solve(diagonals.min(axis=0))


class InFull:
    """Residuals on all unknowns, and their dual norm by a solve of full size for each."""

    def __init__(
        self, full: System, modes: Array, operator: Any, least: Array, lowest: float, rate: float
    ) -> None:
        self._full, self._modes, self.block = full, modes, block_length(len(modes))
        self.shift = max(rate - lowest, 0.0)
        self.coercivity = lowest + self.shift
        if operator.is_symmetric(least):
            self._solve = operator.solver(self.shift, least).solve
        else:
            matrix = operator.shifted(least)
            self._solve = operator.with_matrix((matrix + matrix.T) / 2).solver(self.shift).solve
        drift = 0 * full.initial if full.initial_rate is None else full.initial_rate
        self._missed = missed(full.space.mass, modes, np.array([full.initial, drift]))

    def rows(self, times: Array, states: Array, rates: Array, offsets: Array) -> Array:
        """Return ρ for reduced `states` and `rates`, plus `offsets` of what the start misses."""
        lifted = states @ self._modes.T + offsets @ self._missed
        return self._full.rate(times, lifted) - rates @ self._modes.T

    def dual_squared(self, rows: Array) -> Array:
        return np.abs(np.einsum("ij,ij->i", self._full.space.mass.apply(rows), self._solve(rows)))


def _line(system: System, moments: Array) -> Line | None:
    """g(0) and the least slope if g is linear: of length 1 if it is the same at every site."""
    if (g := system.space.reaction) is None:
        return np.zeros(1), np.zeros(1)
    g, found = g.at(system.values), None
    if g.is_pointwise and g.function.names.isdisjoint(COORDINATES):
        g = g.subset(np.arange(1))
    for t in moments.tolist() if g.depends_on_time else [0.0]:
        if (line := g.as_affine(t)) is None:
            return None
        found = line[0], np.minimum(line[1], (found or line)[1])
    return found
