"""Fast diagonalisation of an operator that separates by axis (Lynch, Rice and Thomas, 1964).

If A is a Kronecker sum A_x ⊕ A_y ⊕ A_z, then its eigenvectors are products of those of the small
matrices, and its eigenvalues are sums of theirs. A solve with any shift is then a few dense matrix
products along the axes. On even grids with Dirichlet sides this is the sine transform, but it also
covers uneven grids, cylinders and the other conditions.

An operator that does not separate can be preconditioned by the nearest one that does.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...support.types import Array
from ..safeguards import Solve

# The method needs dense matrices as wide as each axis is long. Up to the first length that is
# always cheap, and beyond the second never. Between them, one may hold this many fields' numbers.
_SHORT_AXIS = 200
_LONGEST_AXIS = 3000
_MOST_FIELDS = 50


class _Eigensystem(NamedTuple):
    #: Those of the whole operator, shape (n,).
    eigenvalues: Array
    #: For each axis, the matrix that takes values on the nodes to coefficients; and its inverse.
    to_modes: list[Array]
    to_nodes: list[Array]


def is_worth_separating(shape: tuple[int, ...]) -> bool:
    """Whether unknowns of this `shape` span several axes, none too long for a dense matrix."""
    longest = max(shape)
    is_affordable = longest <= _SHORT_AXIS or longest**2 <= _MOST_FIELDS * math.prod(shape)
    return len(shape) > 1 and min(shape) > 1 and longest <= _LONGEST_AXIS and is_affordable


class Separable:
    """The separable operator that is nearest to the given conductances.

    The arguments are those of `DiffusionOperator`.

    Attributes
    ----------
    contrast : float
        The ratio by which the true conductances spread around these: 1 if they separate.
        It bounds the condition number when this operator preconditions the true one.
    """

    def __init__(self, conductances: list[Array], measures: list[Array]) -> None:
        self._measures = measures
        self._mean_conductances = []
        least_ratio = 1.0
        largest_ratio = 1.0
        for axis, conductance in enumerate(conductances):
            other_measures = measures[:axis] + measures[axis + 1 :]
            areas = reduce(np.multiply.outer, other_measures).ravel()
            # One row for each layer of faces.
            per_area = np.moveaxis(conductance, axis, 0).reshape(-1, areas.size) / areas
            means = per_area.mean(axis=1)
            conducts = means > 0
            ratios = per_area[conducts] / means[conducts, None]
            least_ratio = ratios.min(initial=least_ratio)
            largest_ratio = ratios.max(initial=largest_ratio)
            self._mean_conductances.append(means)
        self.contrast = largest_ratio / least_ratio if least_ratio > 0 else np.inf

    @cached_property
    def lowest(self) -> float:
        """The lowest eigenvalue."""
        return self._eigensystem.eigenvalues.min()

    @cached_property
    def highest(self) -> float:
        """The highest eigenvalue."""
        return self._eigensystem.eigenvalues.max()

    def inverse(self, shift: complex) -> Solve:
        """Return the map from r, shape (..., n), to (shift + A)⁻¹ r."""
        eigenvalues, to_modes, to_nodes = self._eigensystem
        gains = 1 / (shift + eigenvalues)
        return lambda r: _along_each_axis(to_nodes, gains * _along_each_axis(to_modes, r))

    @cached_property
    def _eigensystem(self) -> _Eigensystem:
        spectra = []
        to_modes = []
        to_nodes = []
        for conductance, measure in zip(self._mean_conductances, self._measures, strict=True):
            # Scaling by the root of the cells' extents makes the axis's operator symmetric.
            root = np.sqrt(measure)
            diagonal = (conductance[:-1] + conductance[1:]) / measure
            off_diagonal = -conductance[1:-1] / (root[:-1] * root[1:])
            spectrum, vectors = eigh_tridiagonal(diagonal, off_diagonal)
            spectra.append(np.maximum(spectrum, 0))
            to_modes.append(vectors.T * root)
            to_nodes.append((vectors.T / root).T)
        return _Eigensystem(reduce(np.add.outer, spectra).ravel(), to_modes, to_nodes)


def _along_each_axis(matrices: list[Array], rows: Array) -> Array:
    """Apply the Kronecker product of the real `matrices` to `rows`, shape (..., n)."""
    if np.iscomplexobj(rows):
        real, imaginary = _along_each_axis(matrices, np.array([rows.real, rows.imag]))
        return real + 1j * imaginary
    *others, last = matrices
    stride = len(last)
    result = rows.reshape(-1, stride) @ last.T
    for matrix in reversed(others):
        length = len(matrix)
        result = matrix @ result.reshape(-1, length, stride)
        stride *= length
    return result.reshape(rows.shape)
