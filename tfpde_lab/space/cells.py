"""Conservative centred differences on a grid.

Each node owns a cell, whose volume is its mass. Across the face between two neighbours flows

    area · (μ (u_tail − u_head) / distance + v (u_tail + u_head) / 2).

The unknowns are the nodes that no Dirichlet condition holds and no periodic side repeats.
"""

from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..problem.fields import Field, Values
from ..problem.grid import COORDINATES, Grid
from ..problem.mass import Mass
from ..problem.problem import Problem
from ..support.checks import frozen
from ..support.types import Array
from .diffusion import DiffusionOperator
from .discretisation import Discretisation
from .edges import on_edges
from .fields import DiscreteField, Picked, Product, node_coordinates, on_nodes, on_side, side_nodes
from .operators import MatrixOperator, Operator
from .peclet import FlowAndDiffusion
from .solvers import MOST_FACTORISED, factor_bytes
from .state import StateFunction
from .terms import AVERAGE, DIFFERENCE, TAIL, Faces, FaceTerm, FluxTerm, SideLoad, Source

_ALL, _FIRST, _LAST = slice(None), slice(1), slice(-1, None)


class Cells(Discretisation):
    """A `Problem`, discretised in space."""

    problem: Problem
    grid: Grid

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        grid, fields = problem.grid, problem.fields
        self.grid, self.shape = grid, grid.shape
        self._nodes = np.arange(grid.size).reshape(grid.shape)
        held = [side for side, condition in problem.boundary.items() if condition.holds]
        names = COORDINATES[: grid.ndim]
        self._wrapped = [k for k, name in enumerate(names) if problem.boundary[name + "+"].wraps]
        # Faces are laid out on this block, with both ends of a periodic axis, each half a cell.
        self._open = tuple(
            slice(int(name + "-" in held), count - int(name + "+" in held))
            for name, count in zip(names, grid.shape, strict=True)
        )
        crop = tuple(slice(-1) if k in self._wrapped else c for k, c in enumerate(self._open))
        self._number(crop)
        self._measures = [grid.measures(k)[part] for k, part in enumerate(self._open)]
        self.mass = Mass(frozen(np.bincount(self.numbering, grid.volumes.ravel())[: self.size]))
        self.initial = on_nodes(grid, fields["initial"], crop)
        self.initial_rate = on_nodes(grid, fields["initial_rate"], crop)
        if not fields["source"].is_zero:
            self.source = Source(on_nodes(grid, fields["source"], crop), self.mass)
        self._react(node_coordinates(grid, self.free_nodes) if problem.reaction else [])
        for side in held:
            positions = self.numbering[side_nodes(grid, side).ravel()] - self.size
            self.dirichlet.append(
                (positions, self._on_side(side, problem.boundary[side].holds, ()))
            )
        self._face_terms: list[FaceTerm] = []
        self.conserves_mass = not held
        for axis in range(grid.ndim):
            self._add_axis(axis)
        self.stiffness, self.is_symmetric = [*self._face_terms], not self.flows

    def assemble(self, rows: list[Array]) -> Operator:
        if self.flows or self.fluxes or self._wrapped:
            return self._assemble_sparse(rows)
        shape = tuple(map(len, self._measures))
        across = [np.zeros(np.add(shape, unit)) for unit in np.eye(len(shape), dtype=int)]
        for term, row in zip(self._face_terms, rows, strict=True):
            faces = term.faces
            across[faces.axis][faces.block] = row.reshape(faces.weights.shape) * faces.weights
        return DiffusionOperator(across, self._measures, self.mass)

    def initial_field(self, values: Values) -> Array:
        return on_nodes(self.grid, self.problem.fields["initial"])(values)[0]

    def mean_weights(self) -> Array:
        return self.grid.volumes.ravel() / self.grid.volumes.sum()

    def solver_bytes(self) -> float:
        uniform = all(
            np.ndim(f.value) == 0 and not f.names.intersection(COORDINATES)
            for f in self.problem.fields.values()
            if f.location == "edges" or f.minimum == 0
        )
        separates = uniform and not (self.flows or self.fluxes or self._wrapped)
        return 0.0 if separates else factor_bytes(self.size, self.grid.ndim)

    def _number(self, crop: tuple[slice, ...]) -> None:
        self.free_nodes = frozen(self._nodes[crop].flatten())
        self.dirichlet_nodes = frozen(np.delete(self._nodes, self._nodes[self._open].ravel()))
        self.size = len(self.free_nodes)
        self.numbering = np.empty(self.grid.size, dtype=np.intp)
        self.numbering[np.concatenate([self.free_nodes, self.dirichlet_nodes])] = np.arange(
            self.size + len(self.dirichlet_nodes)
        )
        inner = self.numbering.reshape(self.shape)[self._open]
        for axis in self._wrapped:
            inner[_along(axis, _LAST)] = inner[_along(axis, _FIRST)]

    def _add_axis(self, axis: int) -> None:
        name, line = COORDINATES[axis], self.grid.axes[axis]
        mu, v = (
            self.problem.fields[f"{kind} along {name}"] for kind in ("diffusivity", "velocity")
        )
        tails, heads = self._layers(axis, slice(-1)), self._layers(axis, slice(1, None))
        areas, first = self.grid.area(axis, (line[:-1] + line[1:]) / 2), 1 - self._open[axis].start
        faces = partial(self._faces, axis, tails, heads, slice(first, first + len(areas)))
        edges = [self._add(mu, faces(areas / np.diff(line), DIFFERENCE), tails, heads)]
        if not v.is_zero:
            edges.append(self._add(v, faces(areas, AVERAGE), tails, heads))
            spacing = np.diff(line).reshape(-1, *[1] * (self.grid.ndim - axis - 1))
            spacing = np.broadcast_to(spacing, tails.shape).ravel()
            self.flows.append(FlowAndDiffusion(edges[0], edges[1], spacing))
        for side, end in ((name + "-", _FIRST), (name + "+", _LAST)):
            if side not in self.problem.boundary:
                continue
            if self.problem.boundary[side].holds:
                for term in edges:
                    self._add_held(side, end, term)
            else:
                self._add_open(side, end, v)

    def _add(self, field: Field, faces: Faces, tails: Array, heads: Array) -> FaceTerm | FluxTerm:
        """Add the term with the coefficient `field` on the edges between those nodes."""
        tails, heads = tails.ravel(), heads.ravel()
        if "u" not in field.names:
            self._face_terms.append(FaceTerm(on_edges(self.grid, field, tails, heads), faces))
            return self._face_terms[-1]
        middles = np.mean([node_coordinates(self.grid, nodes) for nodes in (tails, heads)], axis=0)
        function = StateFunction(field, None, list(middles), tails.size, self.initial)
        self.fluxes.append(FluxTerm(function, faces))
        return self.fluxes[-1]

    def _add_held(self, side: str, end: slice, term: FaceTerm | FluxTerm) -> None:
        """The outermost faces take the held value from one end, and pass it to the other."""
        if isinstance(term, FluxTerm):
            return  # It reads the held nodes itself.
        faces, holds = term.faces, self.problem.boundary[side].holds
        block = _along(faces.axis, end)
        sites = np.arange(term.field.size).reshape(faces.weights.shape)[block].ravel()
        inner, share = (
            (faces.head, faces.stencil[0]) if end is _FIRST else (faces.tail, -faces.stencil[1])
        )
        self._add_inflow(
            side, [holds], share * faces.weights[block], inner[block], Picked(term.field, sites)
        )

    def _add_open(self, side: str, end: slice, velocity: Field) -> None:
        axis, condition = velocity.axis, self.problem.boundary[side]
        nodes, area = self._layers(axis, end), self.grid.area(axis, self.grid.axes[axis][end])
        faces = self._faces(axis, nodes, None, end, area, TAIL)
        if condition.inflow:
            self._add_inflow(side, list(condition.inflow), faces.weights, faces.tail)
        if condition.leak:
            self._face_terms.append(FaceTerm(self._on_side(side, condition.leak), faces))
            self.conserves_mass = False
        if condition.open_to_flow and not velocity.is_zero:
            outward = area if end is _LAST else -area
            self._add(velocity, self._faces(axis, nodes, None, end, outward, TAIL), nodes, nodes)
            self.conserves_mass = False

    def _add_inflow(
        self, side: str, names: list[str], weights: Array, nodes: Array, *factors: DiscreteField
    ) -> None:
        if not any(self.problem.fields[f"boundary {name} on {side}"].is_zero for name in names):
            field = reduce(Product, [*factors, *(self._on_side(side, name) for name in names)])
            self.loads.append(SideLoad(field, weights.ravel(), nodes.ravel(), self.size))

    def _on_side(
        self, side: str, name: str, crop: tuple[slice, ...] | None = None
    ) -> DiscreteField:
        axis = COORDINATES.index(side[0])
        crop = (*self._open[:axis], *self._open[axis + 1 :]) if crop is None else crop
        return on_side(self.grid, self.problem.fields[f"boundary {name} on {side}"], crop)

    def _layers(self, axis: int, part: slice) -> Array:
        """The nodes that have faces across `axis`, in the layers `part` along it."""
        return self._nodes[(*self._open[:axis], part, *self._open[axis + 1 :])]

    def _faces(
        self,
        axis: int,
        tails: Array,
        heads: Array | None,
        part: slice,
        along: Array,
        stencil: tuple[float, float],
    ) -> Faces:
        """The faces from `tails` to `heads` or the outside, with weights `along` per unit area."""
        factors = [*self._measures[:axis], along, *self._measures[axis + 1 :]]
        weights, count = reduce(np.multiply.outer, factors), self.size + len(self.dirichlet_nodes)
        head = np.full(tails.shape, count) if heads is None else self.numbering[heads]
        block = _along(axis, part)
        return Faces(self.numbering[tails], head, weights, stencil, self.size, count, axis, block)

    @cached_property
    def _stencils(self) -> tuple[Any, Any]:
        """The scatter and the gather of all terms together."""
        none = sparse.csr_array((0, self.size))
        return (
            sparse.hstack([none.T, *(term.faces.scatter for term in self._face_terms)], "csr"),
            sparse.vstack([none, *(term.gather for term in self._face_terms)], "csr"),
        )

    def _assemble_sparse(self, rows: list[Array]) -> Operator:
        (scatter, gather), coefficients = self._stencils, np.concatenate([[], *rows])
        weighted = gather.copy()
        weighted.data *= coefficients.repeat(np.diff(gather.indptr))
        return MatrixOperator(
            self.mass,
            scatter @ weighted,
            symmetric=self.is_symmetric,
            fluxes=(scatter, coefficients, gather),
            iterates=self.size > MOST_FACTORISED[self.grid.ndim],
        )


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[_ALL] * axis, part)
