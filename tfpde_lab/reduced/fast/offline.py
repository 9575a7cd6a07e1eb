"""A bound on the error of a linear reduced model, at a cost that does not depend on the grid.

This is the a posteriori bound of reduced basis methods. Put into the full equations, the reduced
solution leaves a residual ρ, and its error e obeys the same equation with ρ as the source:

    D_t e + (A + g′) e = ρ.

`coercivity` says how strongly A + g′ damps e, `residual` measures ρ, and `stability` turns the two
into a bound for each time scheme. The work of full size is done once, in an offline stage. That
needs affine fields, and a reaction that is linear, steady and the same everywhere.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...evolution.system import System
from ...models.full import FullModel
from ...problem.fast.expression import constants_shape
from ...problem.fields import Values
from ...problem.grid import COORDINATES
from ...space.discretisation import Discretisation
from ...space.fast.iterative import MOST_FACTORISED
from ...space.terms import MatrixTerm
from ...support.checks import FLOAT_BYTES, require_memory
from ...support.shortcuts import Cache
from ...support.types import Array
from ..bases import Ranges, between
from ..galerkin import Galerkin, ReducedSystem
from .affine import Term, split_profiles
from .coercivity import ReferenceOperator
from .residual import AffineReaction, Residual, ResidualBasis, load_terms
from .stability import stability_bound

#: Below this many unknowns a full solve is about as quick as the bound, and is exact.
FEWEST_UNKNOWNS = 1000
# The most numbers that an offline stage may hold: 0.5 GB, and twice that for a moment.
_MOST_NUMBERS = 2**26
# One reference operator serves the values of a parameter within this ratio.
_WIDEST_RATIO = 100.0
# How many offline stages are kept.
_KEPT_STAGES = 8
# A bound that lets errors grow by more than e to this power says too little.
_MOST_GROWTH = 4.0


class BoundedSolution(NamedTuple):
    """Reduced states, shape (m, r), and a bound on the error of each, shape (m,)."""

    states: Array
    errors: Array


def offline_bound(fom: FullModel, ranges: Ranges, sketched: bool) -> "OfflineBound | None":
    """Return the bound for reduced models of `fom`, or None if its problem can have none."""
    space = fom.space
    if space.fluxes or not _is_worth_factorising(space):
        return None
    terms: list[Term] = [*space.stiffness, *load_terms(space)]
    fields = [space.initial, space.initial_rate, *(term.field for term in terms)]
    if any(field.affine.profiles is None for field in fields):
        return None
    profile_count = sum(field.affine.coefficients.size for field in fields)
    return OfflineBound(fom, ranges, sketched, profile_count)


def _is_worth_factorising(space: Discretisation) -> bool:
    """Whether the operator is large enough to need a shortcut, and has sparse factors that fit."""
    for term in space.stiffness:
        if isinstance(term, MatrixTerm) and not sparse.issparse(term.given):
            return False
    dimension = 2 if space.grid is None else space.grid.ndim
    return FEWEST_UNKNOWNS <= space.size <= MOST_FACTORISED[dimension]


class OfflineBound:
    """The offline stages for models of `fom`, each made when it is first needed."""

    def __init__(self, fom: FullModel, ranges: Ranges, sketched: bool, profile_count: int) -> None:
        self._fom = fom
        self._ranges = ranges
        self._sketched = sketched
        self._profile_count = profile_count
        self._splits = [split_profiles(term, fom.space.size) for term in fom.space.stiffness]
        self._references: Cache[ReferenceOperator] = Cache(_KEPT_STAGES)
        self._bases: Cache[ResidualBasis] = Cache(_KEPT_STAGES)

    def solve(self, galerkin: Galerkin, values: Values, times: Array) -> BoundedSolution | None:
        """Return the reduced solution with its bound, or None if there is no finite bound.

        For a stepping scheme, `times` must be its whole mesh.
        """
        integrator = self._fom.integrator
        system = ReducedSystem(galerkin, values, quiet=True)
        reaction = _uniform_affine_reaction(system)
        bound = stability_bound(integrator, system)
        vectors_per_mode = sum((split.wide.size for split in self._splits), 1)
        numbers = (self._profile_count + vectors_per_mode * galerkin.size.r) * system.space.size
        if reaction is None or bound is None or numbers > _MOST_NUMBERS:
            return None

        centre = {name: self._reference_value(name, value) for name, value in values.items()}
        key = tuple(centre.values())
        try:
            reference = self._references.get(key, lambda: ReferenceOperator(self._fom, centre))
        except np.linalg.LinAlgError:  # Its energy is too ill-conditioned to be factorised.
            return None
        # Data may be singular at t = 0, where not every scheme reads them.
        times_read = times if integrator.reads_start else times[1:]
        coercivity = reference.coercivity(system, times_read, reaction.slope)
        if coercivity is None:
            return None
        # The proof lets errors grow by the shift, even where a flow only heaps u against a wall.
        if coercivity.shift > system.kernel.size(_MOST_GROWTH / self._fom.t_final):
            return None

        def offline_stage() -> ResidualBasis:
            require_memory(2 * FLOAT_BYTES * numbers, "The error bound", "Use fewer modes.")
            return ResidualBasis(galerkin, self._splits, reference, self._sketched)

        basis = self._bases.get((key, galerkin), offline_stage)
        states = integrator.solve(system, times, {}).states()
        with np.errstate(all="ignore"):
            errors = bound(Residual(basis, system, reaction, coercivity), times, states)
        return BoundedSolution(states, errors) if np.isfinite(errors).all() else None

    def _reference_value(self, name: str, value: float) -> float:
        """The middle of a parameter's range, or of the part of a wide range that holds `value`."""
        low, high = self._ranges[name]
        is_wide = 0 < _WIDEST_RATIO * low < high
        if not (is_wide and name in self._fom.space.operator_names):
            # A reference without some term could not stand for an operator that has it.
            return between(low, high, 0.5) or high / 2
        width = np.log(high / low)
        parts = np.ceil(width / np.log(_WIDEST_RATIO))
        part = np.floor(parts * np.log(max(value, low) / low) / width)
        return between(low, high, (min(part, parts - 1) + 0.5) / parts)


def _uniform_affine_reaction(system: System) -> AffineReaction | None:
    """Return the reaction if it is affine in u, steady and the same at every node."""
    if system.space.reaction is None:
        return AffineReaction(offset=0.0, slope=0.0)
    reaction = system.space.reaction.at(system.values)
    traced = reaction.function.trace(system.values)
    if reaction.function.names.intersection(("t", *COORDINATES)) or constants_shape(traced):
        return None
    line = reaction.subset(np.arange(1)).as_affine()
    return None if line is None else AffineReaction(*np.concatenate(line))
