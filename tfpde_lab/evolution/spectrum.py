"""Where the eigenvalues of L = derivative + A lie, the linear part of a system.

An eigenvalue λ gives the Laplace transform a pole where K(z) = −λ. A negative real part means
growth, and an imaginary part means oscillation. So limits on the two say where a contour may run.
"""

from typing import NamedTuple

import numpy as np

from ..space.operators import DenseOperator, Operator, SparseOperator
from ..support.errors import IndefiniteError
from ..support.types import Array
from .system import System

# Up to this size the user's matrices are treated as dense ones, as a reduced model's always are.
_LARGEST_DENSE = 16
# A hyperbola keeps its accuracy with eigenvalues this far off the real axis, in radians.
_NEARLY_REAL = 0.02
# It loses as many digits as the condition number of the eigenvectors has.
_NEARLY_NORMAL = 100.0
# The error of a computed eigenvalue, relative to the largest.
_ROUNDING = 1e-15
# A consistent mass matrix has eigenvalues up to about this many times below its diagonal.
_CONSISTENT_MASS_FACTOR = 4.0


class Spectrum(NamedTuple):
    """Limits on the eigenvalues of a linear operator."""

    #: At most 0, and no more than the real part of any eigenvalue.
    least_real_part: float
    #: About the most that the imaginary part of an eigenvalue, or of a pseudo-eigenvalue, can be.
    #: It is 0 only if the spectrum can be treated as real.
    largest_imaginary_part: float

    def distances(self, shifts: Array) -> Array:
        """Return how far each complex shift is from where shift + L may be singular."""
        real_gaps = np.maximum(shifts.real + self.least_real_part, 0)
        imaginary_gaps = np.maximum(np.abs(shifts.imag) - self.largest_imaginary_part, 0)
        return np.hypot(real_gaps, imaginary_gaps)


def linear_operator(system: System) -> Operator:
    """Return the steady operator A of `system`, as a dense matrix if it is a user's tiny one."""
    operator = system.operator(0.0)
    size = system.space.size
    is_tiny = system.is_nodal and system.space.grid is None and size <= _LARGEST_DENSE
    if not is_tiny:
        return operator
    identity = np.eye(size)
    # The derivative at unknown k adds to the entry (k, k).
    coupling = (identity[:, :, None] * identity).reshape(size, -1)
    return DenseOperator(operator.apply(identity).T, coupling)


def spectrum_of(system: System, derivative: Array | None, scale: float) -> Spectrum:
    """Return limits on the spectrum of derivative + A. Rates far below `scale` do not matter."""
    is_symmetric = derivative is None and system.space.is_symmetric
    if is_symmetric and system.space.grid is not None:
        # Diffusion alone only makes things decay.
        return Spectrum(0.0, 0.0)
    operator = linear_operator(system)
    if isinstance(operator, DenseOperator):
        return _dense_spectrum(operator.jacobian(derivative), is_symmetric, scale)
    assert isinstance(operator, SparseOperator)
    if derivative is None:
        derivative = np.zeros(system.space.size)
    least = min(operator.least_real_part(derivative, scale), 0.0)
    if operator.is_symmetric(derivative):
        return Spectrum(least, 0.0)
    # By Bendixson's theorem, the norm of the skew part limits the imaginary parts.
    matrix = operator.shifted(derivative)
    skew = (abs(matrix - matrix.T).sum(axis=1) / operator.mass.diagonal).max() / 2
    return Spectrum(least, skew if operator.mass.is_diagonal else _CONSISTENT_MASS_FACTOR * skew)


def _dense_spectrum(matrix: Array, is_symmetric: bool, scale: float) -> Spectrum:
    try:
        eigenvalues, eigenvectors = np.linalg.eig(matrix)
    except np.linalg.LinAlgError as error:  # The matrix has overflowed.
        raise IndefiniteError from error
    least = min(eigenvalues.real.min() + _ROUNDING * np.abs(eigenvalues).max(), 0.0)
    if is_symmetric:
        return Spectrum(least, 0.0)
    frequencies = np.abs(eigenvalues.imag)
    is_nearly_real = np.all(frequencies <= _NEARLY_REAL * (eigenvalues.real - least + scale))
    if is_nearly_real and np.linalg.cond(eigenvectors) <= _NEARLY_NORMAL:
        return Spectrum(least, 0.0)
    skew = np.abs(matrix - matrix.T).sum(axis=1).max() / 2
    return Spectrum(least, max(skew, frequencies.max()))
