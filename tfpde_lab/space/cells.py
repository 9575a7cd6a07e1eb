"""Conservative centred differences on a grid: a finite volume method with a node in each cell.

Each node owns the cell that reaches halfway to its neighbours, and the cell's volume is its mass.
Across the face between two neighbours, from the tail to the head, flows

    area · (μ (u_tail − u_head) / distance + v (u_tail + u_head) / 2).

Whatever one cell loses the other gains, so mass is conserved, and the error is of second order.
A node on the boundary has half a cell, and its condition says what crosses the outer face.

The unknowns are the nodes that no Dirichlet condition fixes and no periodic side repeats.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Protocol, TypeVar

import numpy as np

from ..problem.fields import Arguments, Field, Values
from ..problem.grid import COORDINATES, Grid, is_upper
from ..problem.mass import Mass
from ..problem.problem import Problem
from ..support.checks import frozen
from ..support.shortcuts import shortcuts_enabled
from ..support.types import Array
from .discretisation import Discretisation
from .edges import warn_if_not_pointwise
from .fast.assembly import fast_assembly
from .fields import DiscreteField, side_nodes, whole_coordinates
from .operators import SparseOperator
from .peclet import FlowAndDiffusion
from .sampling import on_edges, on_nodes, on_side, product, state_function_on_edges
from .terms import (
    AVERAGE,
    DIFFERENCE,
    TAIL,
    Faces,
    FaceStencil,
    FaceTerm,
    FluxTerm,
    SideLoad,
    Source,
    SparseAssembly,
)

Item = TypeVar("Item")

# The lower and the upper side of each axis.
_SIDES = [(name + "-", name + "+") for name in COORDINATES]
# Layers of nodes along an axis.
_FIRST = slice(1)
_LAST = slice(-1, None)
_ALL_BUT_FIRST = slice(1, None)
_ALL_BUT_LAST = slice(-1)


class Assembly(Protocol):
    """What turns the values of the terms' fields into an operator; see `SparseAssembly`."""

    def assemble(self, rows: list[Array]) -> SparseOperator: ...

    def solver_bytes(self) -> float: ...


class Cells(Discretisation):
    """A `Problem`, discretised in space."""

    problem: Problem
    grid: Grid

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        grid = problem.grid
        self.grid = grid
        self.shape = grid.shape
        self._nodes = np.arange(grid.size).reshape(grid.shape)
        self._periodic_axes: list[int] = []
        # The block of nodes that have cells. It has both ends of a periodic axis, each half a cell.
        self._cells: tuple[slice, ...] = ()
        self._measures: list[Array] = []
        for axis in range(grid.ndim):
            self._lay_out_cells(axis)
        unknowns = self._number_nodes()
        volumes = np.bincount(self.numbering, grid.volumes.ravel())
        self.mass = Mass(frozen(volumes[: self.size]))

        self.initial = on_nodes(grid, problem.fields["initial"], unknowns)
        self.initial_rate = on_nodes(grid, problem.fields["initial_rate"], unknowns)
        source = problem.fields["source"]
        if not source.is_zero:
            self.source = Source(on_nodes(grid, source, unknowns), self.mass)
        if problem.reaction is not None:
            self.reaction = self._reaction_on(grid.mesh, grid.shape).subset(self.free_nodes)

        self.conserves_mass = True
        self.transport_can_grow = False
        self._face_terms: list[FaceTerm] = []
        for axis in range(grid.ndim):
            self._add_terms_along(axis)
        self.stiffness = self._face_terms
        self.is_symmetric = not self.flows
        self._assembly = self._choose_assembly()

    def assemble(self, rows: list[Array]) -> SparseOperator:
        return self._assembly.assemble(rows)

    def solver_bytes(self) -> float:
        return self._assembly.solver_bytes()

    def initial_field(self, values: Values) -> Array:
        return on_nodes(self.grid, self.problem.fields["initial"])(values)[0]

    def mean_weights(self) -> Array:
        return self.grid.volumes.ravel() / self.grid.volumes.sum()

    def _coordinates_for(self, field: Field) -> dict[str, Array]:
        return whole_coordinates(self.grid, field.side)

    def _check_function(self, field: Field, arguments: Arguments, times: Array) -> None:
        super()._check_function(field, arguments, times)
        if field.location in ("side", "edges"):
            warn_if_not_pointwise(self.grid, field, {**arguments, "t": times.item(-1)})

    def _choose_assembly(self) -> Assembly:
        if shortcuts_enabled():
            is_periodic = bool(self._periodic_axes)
            assembly = fast_assembly(self, self._face_terms, self._measures, is_periodic)
            if assembly is not None:
                return assembly
        return SparseAssembly(self._face_terms, self.mass, self.is_symmetric, self.grid.ndim)

    def _lay_out_cells(self, axis: int) -> None:
        """Find the nodes along `axis` that have cells, and the cells' extents."""
        lower_side, upper_side = _SIDES[axis]
        # A radius of 0 has no condition.
        lower = self.problem.boundary.get(lower_side)
        upper = self.problem.boundary[upper_side]
        first = 1 if lower and lower.dirichlet_field else 0
        stop = -1 if upper.dirichlet_field else None
        cells = slice(first, stop)
        self._cells = (*self._cells, cells)
        self._measures.append(self.grid.measures(axis)[cells])
        if upper.is_periodic:
            self._periodic_axes.append(axis)

    def _number_nodes(self) -> tuple[slice, ...]:
        """Number the unknowns, then the Dirichlet nodes. Return the block of the unknowns."""
        unknowns = self._cells
        for axis in self._periodic_axes:
            unknowns = _replaced(unknowns, axis, _ALL_BUT_LAST)
        self.free_nodes = frozen(self._nodes[unknowns].flatten())
        self.dirichlet_nodes = frozen(np.delete(self._nodes, self._nodes[self._cells]))
        self.size = self.free_nodes.size
        in_order = np.concatenate([self.free_nodes, self.dirichlet_nodes])
        self.numbering = np.empty(self.grid.size, dtype=np.intp)
        self.numbering[in_order] = np.arange(in_order.size)
        for axis in self._periodic_axes:
            self._join_ends(axis)
        return unknowns

    def _join_ends(self, axis: int) -> None:
        """Along a periodic axis, the last layer of nodes is the first one again."""
        self.numbering[self._layers(axis, _LAST)] = self.numbering[self._layers(axis, _FIRST)]

    def _add_terms_along(self, axis: int) -> None:
        """Add the diffusion and the flow along `axis`, and the conditions at its ends."""
        line = self.grid.axes[axis]
        areas = self.grid.area(axis, (line[:-1] + line[1:]) / 2)
        diffusivity = self.problem.field_along("diffusivity", axis)
        velocity = self.problem.field_along("velocity", axis)
        diffusion = self._add_between_nodes(diffusivity, areas / np.diff(line), DIFFERENCE)
        terms = [diffusion]
        if not velocity.is_zero:
            terms.append(self._add_flow(velocity, areas, diffusion))
        for side in _SIDES[axis]:
            condition = self.problem.boundary.get(side)
            if condition is None:
                continue
            if condition.dirichlet_field:
                value = self.problem.field_on(side, condition.dirichlet_field)
                self._add_dirichlet(value, terms)
            else:
                self._add_flux_condition(side, velocity)

    def _add_between_nodes(
        self, field: Field, per_area: Array, stencil: FaceStencil
    ) -> FaceTerm | FluxTerm:
        """Add the term with the coefficient `field` on all inner faces across its axis."""
        axis = field.axis
        tails = self._layers(axis, _ALL_BUT_LAST)
        heads = self._layers(axis, _ALL_BUT_FIRST)
        # Without a Dirichlet condition, the first layer of faces is the boundary itself.
        first = 1 - self._cells[axis].start
        layers = slice(first, first + per_area.size)
        faces = self._faces(axis, tails, heads, per_area, stencil, layers)
        return self._add_term(field, faces, tails.ravel(), heads.ravel())

    def _add_flow(
        self, velocity: Field, areas: Array, diffusion: FaceTerm | FluxTerm
    ) -> FaceTerm | FluxTerm:
        flow = self._add_between_nodes(velocity, areas, AVERAGE)
        axis = velocity.axis
        spacing = np.diff(self.grid.axes[axis])
        # Each face has the spacing of its layer.
        layer_of_face = np.indices(flow.faces.weights.shape)[axis].ravel()
        self.flows.append(FlowAndDiffusion(diffusion, flow, spacing[layer_of_face]))
        return flow

    def _add_term(
        self, field: Field, faces: Faces, tails: Array, heads: Array
    ) -> FaceTerm | FluxTerm:
        """Add a term whose coefficient is `field` on the edges from `tails` to `heads`."""
        if "u" in field.names:
            function = state_function_on_edges(self.grid, field, tails, heads, self.initial)
            flux = FluxTerm(function, faces)
            self.fluxes.append(flux)
            return flux
        term = FaceTerm(on_edges(self.grid, field, tails, heads), faces)
        self._face_terms.append(term)
        return term

    def _add_dirichlet(self, value: Field, terms: list[FaceTerm | FluxTerm]) -> None:
        """Fix u at `value` on its side, which the outermost faces of the `terms` reach."""
        positions = self.numbering[side_nodes(self.grid, value.side).ravel()] - self.size
        self.dirichlet.append((positions, on_side(self.grid, value)))
        self.conserves_mass = False
        if not value.is_zero:
            self._add_dirichlet_loads(value, terms)

    def _add_dirichlet_loads(self, value: Field, terms: list[FaceTerm | FluxTerm]) -> None:
        """The part of a flux that comes from a Dirichlet node is known, and so is a load."""
        for term in terms:
            if isinstance(term, FluxTerm):
                continue  # It reads the Dirichlet nodes itself.
            faces = term.faces
            if is_upper(value.side):
                layer = -1
                receivers = faces.tail
                share = -faces.stencil.head
            else:
                layer = 0
                receivers = faces.head
                share = faces.stencil.tail
            all_faces = np.arange(term.field.size).reshape(faces.weights.shape)
            outermost = all_faces.take(layer, faces.axis).ravel()
            inflow = product([term.field.subset(outermost), self._on_side(value)])
            weights = share * faces.weights.take(outermost)
            self.loads.append(SideLoad(inflow, weights, receivers.take(outermost), self.size))

    def _add_flux_condition(self, side: str, velocity: Field) -> None:
        """Add what crosses the outer faces of the cells on `side`, where this is the `velocity`."""
        axis = velocity.axis
        end = _LAST if is_upper(side) else _FIRST
        condition = self.problem.boundary[side]
        nodes = self._layers(axis, end)
        area = self.grid.area(axis, self.grid.axes[axis][end])
        faces = self._faces(axis, nodes, None, area, TAIL, end)

        factors = [self.problem.field_on(side, name) for name in condition.inflow_fields]
        if factors and not any(factor.is_zero for factor in factors):
            inflow = product(map(self._on_side, factors))
            load = SideLoad(inflow, faces.weights.ravel(), faces.tail.ravel(), self.size)
            self.loads.append(load)
        if condition.transfer_field:
            transfer = self.problem.field_on(side, condition.transfer_field)
            self._face_terms.append(FaceTerm(self._on_side(transfer), faces))
            self.conserves_mass = False
        if condition.open_to_flow and not velocity.is_zero:
            # At the lower end, a positive velocity points inward.
            outward = faces if is_upper(side) else replace(faces, weights=-faces.weights)
            self._add_term(velocity, outward, nodes.ravel(), nodes.ravel())
            self.conserves_mass = False
            self.transport_can_grow = True

    def _on_side(self, field: Field) -> DiscreteField:
        """A field of a condition, on those nodes of its side that have cells."""
        along_side = list(self._cells)
        del along_side[field.axis]
        return on_side(self.grid, field, tuple(along_side))

    def _layers(self, axis: int, part: slice) -> Array:
        """The grid's layers `part` along `axis`, as far as there are cells along the other axes."""
        return self._nodes[_replaced(self._cells, axis, part)]

    def _faces(
        self,
        axis: int,
        tails: Array,
        heads: Array | None,
        per_area: Array,
        stencil: FaceStencil,
        layers: slice,
    ) -> Faces:
        """The faces from the nodes `tails` to `heads`, or to the outside.

        `per_area` is the weight of each layer, per unit extent along the other axes.
        """
        weights = reduce(np.multiply.outer, _replaced(self._measures, axis, per_area))
        nodes = self.size + self.dirichlet_nodes.size
        head = np.full_like(tails, nodes) if heads is None else self.numbering[heads]
        return Faces(self.numbering[tails], head, weights, stencil, self.size, nodes, axis, layers)


def _replaced(items: Sequence[Item], axis: int, item: Item) -> tuple[Item, ...]:
    """`items`, with `item` in place of the one for `axis`."""
    return (*items[:axis], item, *items[axis + 1 :])
