"""A problem in space: M D_t u + K u + (fluxes that depend on u) + M g(u) = b, for n unknowns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..problem.base import BaseProblem
from ..problem.fields import Field, Values
from ..problem.grid import Grid
from ..problem.mass import Mass, is_symmetric
from ..problem.matrices import MatrixProblem
from ..problem.schedules import Averaging
from ..support.shortcuts import Cache
from ..support.types import Array
from .fields import AffineDecomposition, Computed, DiscreteField, Given
from .operators import MatrixOperator, Operator
from .peclet import FlowAndDiffusion, check_flow
from .solvers import factor_bytes
from .state import StateFunction
from .terms import FluxTerm, Load, MatrixTerm, Source, Stiffness, VectorLoad


class DirichletValues(NamedTuple):
    """u on the held nodes at some times: for each side, its nodes, coefficients and profiles."""

    size: int
    sides: list[tuple[Array, Array, AffineDecomposition]]

    def at(self, rows: Any, length: int) -> Array:
        """Return the values at the `length` times `rows`, shape (length, size)."""
        result = np.empty((length, self.size))
        for positions, coefficients, factored in self.sides:
            steady = len(coefficients) == 1
            result[:, positions] = factored.expand(coefficients if steady else coefficients[rows])
        return result


class Discretisation:
    """What models, reduction and fitting know of space.

    Attributes
    ----------
    grid : Grid or None
    shape : tuple of int
        Of a whole field, such as `Solution.final`.
    size : int
        The number of unknowns.
    free, fixed : ndarray of int
        Where the unknowns and the held nodes lie in a flattened field.
    place : ndarray of int
        For each entry of a flattened field, its position in (unknowns, held nodes).
    mass : Mass
    stiffness : list of Stiffness
    fluxes : list of FluxTerm
    flows : list of FlowAndDiffusion
        For each axis with a flow, its diffusion and its flow on the same faces.
    loads : list of Load
        The terms of b, but for the source.
    source : Source or None
    held : list of (ndarray, DiscreteField)
        For each side that is held, its positions among `fixed`, and its values.
    initial, initial_rate : DiscreteField
    reaction : StateFunction or None
    is_symmetric : bool
        Whether K is, by construction.
    conserves_mass : bool
        Whether, by construction, only b and the reaction change the sum of M u.
    """

    problem: BaseProblem
    grid: Grid | None
    shape: tuple[int, ...]
    size: int
    free_nodes: Array
    dirichlet_nodes: Array
    numbering: Array
    mass: Mass
    source: Source | None = None
    initial: DiscreteField
    initial_rate: DiscreteField
    reaction: StateFunction | None = None
    is_symmetric: bool
    conserves_mass = False

    def __init__(self, problem: BaseProblem) -> None:
        self.problem = problem
        self.stiffness: list[Stiffness] = []
        self.fluxes: list[FluxTerm] = []
        self.loads: list[Load] = []
        self.dirichlet: list[tuple[Array, DiscreteField]] = []
        self.flows: list[FlowAndDiffusion] = []
        self._operators: Cache = Cache(2)

    @cached_property
    def operator_names(self) -> list[str]:
        """The parameters that K depends on."""
        return sorted({name for term in self.stiffness for name in term.field.names})

    @cached_property
    def operator_depends_on_time(self) -> bool:
        """Whether K depends on t."""
        return any(term.field.depends_on_time for term in self.stiffness)

    @property
    def transport_varies(self) -> bool:
        """Whether K, a flux or the held values that it reads may differ from step to step."""
        return self.operator_depends_on_time or bool(self.fluxes)

    def operator(self, values: Values, t: float = 0.0) -> Operator:
        """Return A = M⁻¹ K."""
        key = (*[values[name] for name in self.operator_names], self.operator_depends_on_time and t)
        times = np.array([t])
        return self._operators.get(
            key, lambda: self.assemble([term.field(values, times)[0] for term in self.stiffness])
        )

    def assemble(self, rows: list[Array]) -> Operator:
        """Return the operator for one row of the field of each term in `stiffness`."""
        raise NotImplementedError

    def load(self, values: Values, times: Array) -> Array:
        """Return M⁻¹ b, shape (len(times), size). `values` holds the schedules' too."""
        load = np.zeros((len(times), self.size))
        if self.loads:
            parts = (term.assemble(term.field(values, times)) for term in self.loads)
            load += self.mass.solve(sum(parts, np.zeros((1, 1))))
        if self.source is not None:
            load += self.source.field(values, times)
        return load

    def dirichlet_values(
        self, values: Values, times: Array, over: Averaging | None = None
    ) -> DirichletValues:
        """Evaluate the held values now, compactly, so that nothing can change them later."""
        if self._given_held is not None:
            return self._given_held
        read = self.problem.timeline.read
        sides = [
            (positions, read(field.affine.coefficients, values, times, over), field.affine)
            for positions, field in self.dirichlet
        ]
        return DirichletValues(len(self.dirichlet_nodes), sides)

    @cached_property
    def _given_held(self) -> DirichletValues | None:
        if not all(isinstance(field, Given) for _, field in self.dirichlet):
            return None
        sides = [(positions, np.ones((1, 1)), field.affine) for positions, field in self.dirichlet]
        return DirichletValues(len(self.dirichlet_nodes), sides)

    def lift(self, states: Array, held: Array, out: Array) -> None:
        """Fill `out`, shape (m, *shape), with the fields of rows of unknowns and held values."""
        np.hstack([states, held]).take(
            self.numbering, axis=1, out=out.reshape(len(out), -1), mode="clip"
        )

    def restrict(self, matrix: Any) -> tuple[Any, Any]:
        """Split a sparse matrix on flattened fields into one on unknowns and one on held nodes."""
        entries = np.ones(self.numbering.size), self.numbering, np.arange(self.numbering.size + 1)
        both = matrix @ sparse.csr_array(
            entries, (self.numbering.size, self.size + len(self.dirichlet_nodes))
        )
        return both[:, : self.size], both[:, self.size :]

    def initial_field(self, values: Values) -> Array:
        """Return the initial state as given, as a whole flattened field."""
        return self.initial(values)[0]

    def mean_weights(self) -> Array:
        """Return the weights of the mean over the domain, on a flattened field."""
        weights = self.mass.apply(np.ones(self.size))
        return weights / weights.sum()

    def check_resolution(self, values: Values, times: Array) -> None:
        """Warn if the grid is too coarse for the flow at these values."""
        for crossing in self.flows:
            check_flow(crossing, values, times)

    def solver_bytes(self) -> float:
        """Return about how much memory the linear solvers take."""
        raise NotImplementedError

    def _react(self, coordinates: list[Array]) -> None:
        if "reaction" in (fields := self.problem.fields):
            derivative = fields.get("reaction_derivative")
            self.reaction = StateFunction(
                fields["reaction"], derivative, coordinates, self.size, self.initial
            )


class MatrixSpace(Discretisation):
    """The user's own matrices."""

    def __init__(self, problem: MatrixProblem) -> None:
        super().__init__(problem)
        fields, size = problem.fields, problem.size
        self.grid, self.shape, self.size, self.mass = None, (size,), size, problem.inner_product
        self.free_nodes = self.numbering = np.arange(size)
        self.dirichlet_nodes = self.free_nodes[:0]
        self.initial = _sampler(fields["initial"], size)
        self.initial_rate = _sampler(fields["initial_rate"], size)
        self._react([])
        self._matrices = list(problem.stiffness_terms.values())
        self.is_symmetric = all(map(is_symmetric, self._matrices))
        for label, matrix in problem.stiffness_terms.items():
            self.stiffness.append(MatrixTerm(_sampler(fields[label], 1), matrix))
        for label, vector in problem.load_terms.items():
            self.loads.append(VectorLoad(_sampler(fields[label], 1), vector))
        if not fields["load"].is_zero:
            self.loads.append(VectorLoad(_sampler(fields["load"], size)))

    def assemble(self, rows: list[Array]) -> Operator:
        first, *others = (term.matrix(row) for term, row in zip(self.stiffness, rows, strict=True))
        return MatrixOperator(self.mass, sum(others, first), self.is_symmetric)

    def solver_bytes(self) -> float:
        if all(map(sparse.issparse, self._matrices)):
            return factor_bytes(self.size, 2)
        # The sum of the terms, the shifted matrix, and its complex factors.
        return 32.0 * self.size**2


def _sampler(field: Field, size: int) -> DiscreteField:
    if callable(field.value):
        return Computed(field, [], np.arange(size), (size,))
    return Given(np.broadcast_to(field.value, size))
