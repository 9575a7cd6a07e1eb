"""The names that annotations share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

#: An array of any dtype. Docstrings give the shape.
Array: TypeAlias = NDArray[Any]
SparseMatrix: TypeAlias = sparse.sparray
#: A dense or a sparse matrix.
Matrix: TypeAlias = "Array | sparse.sparray"
#: A choice of an array's rows.
Rows: TypeAlias = slice | Array | list[int]
#: What `numpy.random.default_rng` takes.
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
