"""The solves at a contour's nodes, projected on Krylov subspaces that are kept between solves.

A subspace (see `krylov`) grows until a bound on its error is met on the solve at hand. If it never
is, this shortcut declines, and each node is solved directly.

A subspace depends on neither the kernel nor the times, so it serves the next β too. It also serves
any operator ratio · L + level, as when a fit changes a uniform diffusivity or a rate of decay:

    (z + ratio · L + level)⁻¹ = ((z + level) / ratio + L)⁻¹ / ratio.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ...space.operators import SparseOperator
from ...support.errors import ConvergenceError
from ...support.shortcuts import Cache
from ...support.types import Array
from ..contour import Contour
from ..kernels import Rates
from ..spectrum import Spectrum, spectrum_of
from ..superposition import Response
from ..system import System
from .krylov import Subspace

# Up to this many unknowns, direct solves are always the quicker.
_MOST_DIRECT_UNKNOWNS = 64
# Tridiagonal solves are so cheap that a subspace pays only after this many uses of one operator.
_TRIDIAGONAL_USES = 5
_MOST_VECTORS = 400
_MOST_SUBSPACES = 6
# What was made for one rate is used again for rates within this factor.
_NEAR_RATES = 30.0
# Two vectors are multiples of each other if they agree to this share of each entry.
_ROUNDING = 2e-15
# One subspace serves a band of times within this ratio. A band is covered by this many times.
_WIDEST_BAND = 1e5
_TIMES_PER_BAND = 40
# The pole does best at K(s) for this s, in units of one over the times' geometric mean.
_POLE_ON_HYPERBOLA = 15.0
_POLE_ON_LINE = 50.0
# What share of the solution the bound on a subspace's error may reach. On a line the bound adds up
# terms that cancel to 1e-4.
_TOLERANCE_ON_HYPERBOLA = 1e-10
_TOLERANCE_ON_LINE = 1e-7
# Rounding in a subspace grows with a shift's distance from the pole. It may do so by this factor.
_MOST_ROUNDING_GAIN = 1e5


class _TooSmall(Exception):
    """A subspace does not give the accuracy that is asked for."""


class _TooFar(Exception):
    """Rounding would spoil a subspace's answer at these shifts."""


@dataclass(eq=False)
class _KeptOperator:
    """An operator L = derivative + A, with what has been computed for it."""

    operator: SparseOperator
    derivative: Array | None
    #: The values of the fields that L is linear in, by which its multiples are recognised.
    coefficients: Array
    #: Rates far below this one did not matter when the `spectrum` was found.
    scale: float
    spectrum: Spectrum
    #: How many more responses are left to direct solves; inf once a subspace has failed.
    direct_uses: float
    #: The most recently used come first.
    subspaces: list[Subspace] = field(default_factory=list)


def krylov_resolvent(
    system: System, derivative: Array | None, scale: float, cache: Cache[list[_KeptOperator]]
) -> "KrylovResolvent | None":
    """Return the resolvent of derivative + A, or None if `system` is too small to gain by it.

    Rates far below `scale` do not matter. `cache` keeps the latest operator.
    """
    space = system.space
    if not system.is_nodal or space.size <= _MOST_DIRECT_UNKNOWNS:
        return None
    level = 0.0
    if derivative is not None and 0 <= derivative.min() == derivative.max():
        level = derivative[0]
        derivative = None
    rows = [term.field(system.values)[0] for term in space.stiffness]
    coefficients = np.concatenate(rows if derivative is None else [*rows, derivative])

    latest = cache.get(space, list)
    for kept in latest:
        ratio = _multiple(coefficients, kept.coefficients)
        if ratio > 0 and _are_near(scale + level, ratio * kept.scale):
            return KrylovResolvent(kept, ratio, level)
    operator = space.operator(system.values)
    spectrum = spectrum_of(system, derivative, scale)
    direct_uses = 0 if operator.bands is None else _TRIDIAGONAL_USES
    kept = _KeptOperator(operator, derivative, coefficients, scale + level, spectrum, direct_uses)
    latest[:] = [kept]
    return KrylovResolvent(kept, 1.0, level)


class KrylovResolvent:
    """Solves with the operator ratio · L + level, for a `kept` L."""

    def __init__(self, kept: _KeptOperator, ratio: float, level: float) -> None:
        self._kept = kept
        self._ratio = ratio
        self._level = level
        least, largest_imaginary = kept.spectrum
        self.spectrum = Spectrum(min(ratio * least + level, 0.0), ratio * largest_imaginary)

    def respond(self, contour: Contour, start: Array, load: Array, lags: Array) -> Response | None:
        """Return the change from `start` under a steady `load` at `lags`, or None."""
        kept = self._kept
        if kept.direct_uses > 0:
            kept.direct_uses -= 1
            return None
        load = (load - self._level * start) / self._ratio
        responses = []
        for band in _bands(lags, contour.safe_time):
            response = self._respond_in_band(contour, start, load, band)
            if response is None:
                kept.direct_uses = np.inf
                return None
            responses.append(response)
        return responses[0] if len(responses) == 1 else _joined(responses)

    def _respond_in_band(
        self, contour: Contour, start: Array, load: Array, lags: Array
    ) -> Response | None:
        """Invert in one subspace, which grows until it is accurate at all nodes."""
        kept = self._kept
        found = self._subspace_for(start, load, self._best_pole(contour, lags))
        if found is None:
            return None
        subspace, multiple = found
        tolerance = _TOLERANCE_ON_HYPERBOLA if contour.is_hyperbola else _TOLERANCE_ON_LINE
        floor = np.abs(start).max() / abs(multiple)

        def change(symbols: Array, sensitivities: Array) -> Array:
            shifts = self._shift(symbols)
            return multiple * self._checked_change(
                subspace, shifts, sensitivities, tolerance, floor
            )

        windows = None
        while windows is None:
            try:
                windows = contour.invert(change, start, lags)
            except _TooFar:
                return None
            except _TooSmall:
                larger = _grown(subspace, most=min(_MOST_VECTORS, start.size))
                if larger is None:
                    return None
                subspace = larger
        # A grown subspace has the same data as the one that it replaces.
        others = [other for other in kept.subspaces if other.data is not subspace.data]
        kept.subspaces = [subspace, *others][:_MOST_SUBSPACES]
        origin = np.zeros(1 + subspace.size)
        origin[0] = multiple
        return Response(windows, origin, subspace.basis())

    def _best_pole(self, contour: Contour, lags: Array) -> float:
        """A pole that suits these times, and lies to the right of all singularities."""
        best = _POLE_ON_HYPERBOLA if contour.is_hyperbola else _POLE_ON_LINE
        mean_time = math.sqrt(min(lags[0], contour.safe_time)) * math.sqrt(lags[-1])
        shift = self._shift(contour.kernel.size(best / mean_time))
        return shift - self._kept.spectrum.least_real_part

    def _checked_change(
        self,
        subspace: Subspace,
        shifts: Array,
        sensitivities: Array,
        tolerance: float,
        floor: float,
    ) -> Array:
        """The change in `subspace`. Its error must be within `tolerance` of its size or `floor`."""
        coefficients, residuals = subspace.change(shifts)
        # The error is (1 + (σ − z) (z + L)⁻¹) times the residual.
        offsets = np.abs(shifts - subspace.pole)
        gains = 1 + offsets / self._kept.spectrum.distances(shifts)
        size = max(floor, np.abs(coefficients[0]).max())
        is_accurate = sensitivities @ (gains * residuals) <= tolerance * size
        if not is_accurate:
            raise _TooSmall
        rounding_gains = gains + offsets / subspace.pole
        if sensitivities @ rounding_gains > _MOST_ROUNDING_GAIN * sensitivities.sum():
            raise _TooFar
        return coefficients

    def _shift(self, symbol: Rates) -> Rates:
        """The shift of the kept L that stands for this value of K(z)."""
        return (symbol + self._level) / self._ratio

    def _subspace_for(
        self, start: Array, load: Array, pole: float
    ) -> tuple[Subspace, float] | None:
        """A subspace near `pole`, kept or new, and what multiple of its data these are."""
        kept = self._kept
        data = np.concatenate([start, load])
        near = [subspace for subspace in kept.subspaces if _are_near(pole, subspace.pole)]
        for subspace in near:
            multiple = _multiple(data, subspace.data)
            if multiple != 0:
                return subspace, multiple
        with suppress(ConvergenceError, MemoryError):
            if near:
                # Its factorisation serves other data too.
                solve = near[0].solve
                pole = near[0].pole
            else:
                solver = kept.operator.solver(pole, kept.derivative)
                if not solver.exact:
                    return None
                solve = solver.solve
            is_symmetric = kept.spectrum.largest_imaginary_part == 0
            return Subspace(solve, pole, kept.operator.mass, is_symmetric, start, load), 1.0
        return None


def _grown(subspace: Subspace, most: int) -> Subspace | None:
    if subspace.size < most:
        with suppress(ConvergenceError, MemoryError):
            return subspace.grown()
    return None


def _bands(lags: Array, safe_time: float) -> list[Array]:
    """Split the span of `lags` into bands that one subspace can serve.

    Series that must continue one another, from a finite `safe_time` on, cannot be split.
    """
    first = lags[0]
    last = lags[-1]
    if safe_time < np.inf or last <= _WIDEST_BAND * first:
        return [lags]
    count = math.ceil(math.log(last / first, _WIDEST_BAND))
    ends = np.geomspace(first, last, count + 1)
    return [np.geomspace(begin, end, _TIMES_PER_BAND) for begin, end in pairwise(ends)]


def _joined(responses: list[Response]) -> Response:
    """One response from those for consecutive bands, with all their vectors as its basis."""
    bases = [response.basis for response in responses if response.basis is not None]
    # Each basis begins with a multiple of the start, which is needed only once.
    basis = np.vstack([bases[0], *(later[1:] for later in bases[1:])])
    windows = []
    before = 1
    for response in responses:
        width = response.origin.size - 1
        margins = ((0, 0), (before, len(basis) - before - width))
        for window in response.windows:
            windows.append(window._replace(values=np.pad(window.values[:, 1:], margins)))
        before += width
    origin = responses[0].origin
    return Response(windows, np.pad(origin, (0, len(basis) - origin.size)), basis)


def _multiple(vector: Array, known: Array) -> float:
    """The a with `vector` = a · `known`, to the rounding of each entry; 0 if there is none."""
    largest = np.abs(known).argmax()
    if vector.size != known.size or known[largest] == 0:
        return 0.0
    ratio = float(vector[largest] / known[largest])
    agrees = np.abs(vector - ratio * known) <= _ROUNDING * np.abs(vector)
    return ratio if agrees.all() else 0.0


def _are_near(rate: float, other: float) -> bool:
    return rate < _NEAR_RATES * other and other < _NEAR_RATES * rate
