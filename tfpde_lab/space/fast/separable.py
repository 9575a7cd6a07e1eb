"""Fast diagonalisation (Lynch, Rice and Thomas, 1964) of an operator that separates by axis.

If A = A_x ⊕ A_y ⊕ A_z, small eigenproblems along the axes diagonalise it, and a solve with
any shift is a few matrix products. On even grids with Dirichlet sides this is the sine
transform; it also covers uneven grids, cylinders and the other conditions.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...support.types import Array


class Separable:
    """The separable operator nearest to given conductances.

    Attributes
    ----------
    contrast : float
        The ratio by which the true conductances spread around these: 1 if they separate.
        It bounds the condition number when this operator preconditions the true one.
    """

    def __init__(self, faces: list[Array], measures: list[Array]) -> None:
        self._measures, self._shape = measures, tuple(map(len, measures))
        self._lines = []
        lowest = highest = 1.0
        for axis, conductance in enumerate(faces):
            section = reduce(np.multiply.outer, measures[:axis] + measures[axis + 1 :]).ravel()
            density = np.moveaxis(conductance, axis, 0).reshape(-1, section.size) / section
            line = density.mean(axis=1)
            ratio = density[line > 0] / line[line > 0, None]
            lowest, highest = min(lowest, ratio.min()), max(highest, ratio.max())
            self._lines.append(line)
        self.contrast = highest / lowest if lowest > 0 else np.inf

    @cached_property
    def _eigen(self) -> tuple[Array, list[Array], list[Array]]:
        spectra, forward, back = [], [], []
        for line, measure in zip(self._lines, self._measures, strict=True):
            root = np.sqrt(measure)
            diagonal, off = (line[:-1] + line[1:]) / measure, -line[1:-1] / (root[:-1] * root[1:])
            spectrum, vectors = eigh_tridiagonal(diagonal, off)
            spectra.append(np.maximum(spectrum, 0))
            forward.append(np.ascontiguousarray(vectors.T * root))
            back.append(np.ascontiguousarray(vectors / root[:, None]))
        # The last axis is multiplied from the right.
        forward[-1], back[-1] = forward[-1].T.copy(), back[-1].T.copy()
        return reduce(np.add.outer, spectra).ravel(), forward, back

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest eigenvalue."""
        return float(self._eigen[0].min()), float(self._eigen[0].max())

    def solver(self, shift: complex) -> Callable[[Array], Array]:
        """Return the map from r, shape (..., n), to (shift + A)⁻¹ r."""
        spectrum, forward, back = self._eigen
        gain = 1 / (shift + spectrum)
        return lambda r: self._transform(self._transform(r, forward) * gain, back)

    def _transform(self, rows: Array, matrices: list[Array]) -> Array:
        if rows.dtype.kind == "c":
            real, imaginary = self._transform(np.array([rows.real, rows.imag]), matrices)
            return real + 1j * imaginary
        trailing = self._shape[-1]
        result = rows.reshape(-1, trailing) @ matrices[-1]
        for matrix in reversed(matrices[:-1]):
            result = matrix @ result.reshape(-1, len(matrix), trailing)
            trailing *= len(matrix)
        return result.reshape(rows.shape)
