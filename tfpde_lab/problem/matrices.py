"""A problem on the user's own matrices."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..support.checks import real, real_array
from ..support.types import Array
from .base import BaseProblem
from .fields import Field, FieldLike
from .mass import ConsistentMass, Mass, is_symmetric


class MatrixProblem(BaseProblem):
    """The equations M D_t u + K u + M g(u) = b for n unknowns. Immutable.

    It goes wherever a `Problem` does: for finite elements on any mesh, or an operator of your
    own. Eliminate constraints first. `Solution.u` has shape (len(t), n), norms are those of M,
    and `Observations` say by their `weights` what was measured.

    Parameters
    ----------
    mass : sparse or dense matrix, shape (n, n)
        M, symmetric and positive definite.
    stiffness : matrix of shape (n, n), or list of (coefficient, matrix)
        K, or its terms. It need not be symmetric or sparse. A coefficient is a number, or a
        function that asks by name for ``t``, ``beta`` or `parameters`.
    load : float, vector of shape (n,), callable, or list of (coefficient, vector)
        b, or its terms. These functions may also ask for `schedules`.
    reaction : callable, optional
        g, acting on each unknown alone. Its first argument is u.
    initial : float, vector of shape (n,), or callable
    memory, parameters, schedules
        As for `Problem`.

    Examples
    --------
    Two compartments that exchange at the rate k:

    >>> exchange = np.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> problem = MatrixProblem(
    ...     np.eye(2), [(lambda k: k, exchange)], initial=[1.0, 0.0], parameters={"k": 2.0}
    ... )
    """

    grid = None
    mass: Any
    stiffness: Any
    load: Any
    size: int
    inner_product: Mass
    #: For each term of K and of b, the label of its coefficient in `fields`, and its array.
    stiffness_terms: dict[str, Any]
    load_terms: dict[str, Array]

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        *,
        load: Any = 0.0,
        reaction: Callable[..., Any] | None = None,
        initial: FieldLike = 0.0,
        memory: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        schedules: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    ) -> None:
        self._begin((), parameters, schedules)
        mass = _matrix("mass", mass)
        vars(self).update(
            size=mass.shape[0],
            inner_product=_inner_product(sparse.csr_array(mass)),
            stiffness_terms={},
            load_terms={},
        )
        if _are_terms(stiffness, 2):
            stiffness = [self._stiffness_term(k, *term) for k, term in enumerate(stiffness)]
        else:
            stiffness = self._stiffness_term(0, 1.0, stiffness)[1]
        if _are_terms(load, 1):
            load = [self._load_term(k, *term) for k, term in enumerate(load)]
            self._nodal("load", 0.0, location="nodes", is_forcing=True)
        else:
            load = self._nodal("load", load, location="nodes", is_forcing=True)
        initial = self._nodal("initial", initial, location="start")
        self._nodal("initial_rate", 0.0, location="start")
        self._finish(
            reaction, None, memory, mass=mass, stiffness=stiffness, load=load, initial=initial
        )

    def brief(self) -> str:
        return f"{self.size} unknowns, on given matrices"

    def _coefficient(self, label: str, given: Any, is_forcing: bool) -> Any:
        given = given if callable(given) else real(label, given)
        also = tuple(self._schedules) if is_forcing else ()
        value = self._function(given, label, also=also) if callable(given) else given
        self._add(Field(label, value, "nowhere", is_forcing=is_forcing))
        return given

    def _stiffness_term(self, k: int, coefficient: Any, given: Any) -> tuple[Any, Any]:
        label = f"stiffness coefficient {k}"
        self.stiffness_terms[label] = _matrix("stiffness", given, self.size)
        return self._coefficient(label, coefficient, False), self.stiffness_terms[label]

    def _load_term(self, k: int, coefficient: Any, given: Any) -> tuple[Any, Array]:
        label = f"load coefficient {k}"
        self.load_terms[label] = np.broadcast_to(self._vector("load", given), self.size)
        return self._coefficient(label, coefficient, True), self.load_terms[label]

    def _nodal(self, label: str, given: Any, **place: Any) -> Any:
        given = given if callable(given) else self._vector(label, given)
        also = tuple(self._schedules) if place.get("is_forcing") else ()
        value = self._function(given, label, also=also) if callable(given) else given
        self._add(Field(label, value, **place))
        return given

    def _vector(self, label: str, given: Any) -> Any:
        vector = real_array(label, given)
        if vector.shape not in ((), (self.size,)):
            raise ValueError(
                f"{label} has shape {vector.shape}, but must be a number or have shape "
                f"({self.size},), like the mass matrix. Restrict it to the same unknowns."
            )
        return vector if vector.ndim else float(vector)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        terms = f"{len(self.stiffness_terms)} of the stiffness, {len(self.load_terms)} of the load"
        return "MatrixProblem", [
            ("mass", f"{self.size} × {self.size}"),
            ("terms", terms),
            *self._rows("reaction", "memory", "initial"),
            *self._named_rows(),
        ]


def _are_terms(given: Any, ndim: int) -> bool:
    """Whether `given` is a list of (coefficient, array), and not an array written as a list."""
    if not isinstance(given, list | tuple) or not given:
        return False
    pairs = all(isinstance(term, list | tuple) and len(term) == 2 for term in given)
    return pairs and (ndim == 1 or any(sparse.issparse(a) or np.ndim(a) for _, a in given))


def _matrix(label: str, given: Any, size: int | None = None) -> Any:
    """Return a checked copy, as a CSR array or a dense one."""
    if sparse.issparse(given):
        matrix = sparse.csr_array(given, copy=True)
        matrix.data = real_array(label, matrix.data).copy()
    else:
        matrix = real_array(label, given)
    side = size or max(matrix.shape, default=0) or 1
    if matrix.shape != (side, side):
        wanted = "square" if size is None else f"{size} × {size}, like the mass matrix"
        raise ValueError(
            f"{label} has shape {matrix.shape}, but must be {wanted}. If you eliminated "
            "constraints, do so in its rows and its columns alike."
        )
    return matrix


def _inner_product(mass: Any) -> Mass:
    diagonal = mass.diagonal()
    if diagonal.min() > 0:
        if mass.count_nonzero() == len(diagonal):
            return Mass(diagonal)
        if not is_symmetric(mass):
            raise ValueError(
                "mass is not symmetric. Multiply the equations through by its inverse or its "
                "transpose, so that it is."
            )
        try:
            return ConsistentMass(mass)
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        "mass is singular, or not positive definite. Eliminate the constrained unknowns, such "
        "as Dirichlet nodes, from all matrices, rather than zeroing their rows."
    )
