"""A low-rank factorisation by random sketches, which makes the SVD of snapshots much smaller.

Random combinations of the rows span nearly all of a matrix of low rank (Halko, Martinsson and
Tropp, 2011). Their span is removed, block by block, until only rounding is left. The remainder is
measured, so nothing rests on luck.
"""

import numpy as np

from ...support.types import Array

# The least number of random combinations in a block.
_BLOCK = 24
# The share of the matrix's norm that may be left out.
_ROUNDING = 1e-14
# Beyond these sizes of the largest entry, its square could overflow or underflow in a norm.
_SMALLEST_ENTRY = 1e-100
_LARGEST_ENTRY = 1e100


def low_rank_factors(rows: Array) -> tuple[Array, Array] | None:
    """Return coordinates and orthonormal rows whose product is `rows`, or None if too many."""
    most = min(rows.shape) // 2
    largest = max(rows.max(), -rows.min())
    if most < 2 * _BLOCK or not _SMALLEST_ENTRY < largest < _LARGEST_ENTRY:
        return None
    generator = np.random.default_rng(0)
    goal = _ROUNDING * np.linalg.norm(rows)
    remainder = rows
    basis = rows[:0]
    coordinates = rows[:, :0]
    while np.linalg.norm(remainder) > goal:
        rank = len(basis)
        width = max(_BLOCK, rank // 2)
        if rank + width > most:
            return None
        block = generator.standard_normal((width, len(rows))) @ remainder
        # Orthogonalising against the basis takes two passes to be exact to rounding.
        for _ in range(2 if rank else 1):
            block = np.linalg.qr((block - block @ basis.T @ basis).T).Q.T
        in_block = remainder @ block.T
        removed = in_block @ block
        remainder = np.subtract(remainder, removed, out=removed)
        basis = np.vstack([basis, block])
        coordinates = np.hstack([coordinates, in_block])
    return coordinates, basis
