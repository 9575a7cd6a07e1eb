"""The paper's four problems, their exact solutions, and the samples that it trains on.

Where a source depends on the order, it does so through the parameter ``source_order``. Set
it equal to β to train or to compare with the exact solution, and leave it at 0.75 in a fit.
"""

from collections.abc import Sequence

import numpy as np
from numpy import pi, sin
from numpy.typing import ArrayLike
from scipy.special import gamma

from ..problem.base import BaseProblem
from ..problem.grid import Grid
from ..problem.problem import Problem
from ..support.checks import count
from ..support.types import Array

_DEFAULTS = {"source_order": 0.75}
_TRAINING_ORDERS = (0.2, 0.4, 0.6, 0.8)


def samples(
    problem: BaseProblem, orders: Sequence[float] = _TRAINING_ORDERS
) -> list[dict[str, float]]:
    """Return the arguments of one solve per order, with the source made for that order.

    Parameters
    ----------
    problem : Problem
    orders : sequence of float
        By default the four on which the paper trains.

    Returns
    -------
    list of dict
        ``{"beta": b, "source_order": b}``, or ``{"beta": b}`` for a problem without a source.
    """
    names = ["beta", "source_order"] if "source_order" in problem.parameters else ["beta"]
    return [dict.fromkeys(names, order) for order in orders]


def linear_1d(cells: int = 64) -> Problem:
    """Return Test I and Example 1: μ = 1 + x on [0, 1], with no reaction."""

    def source(x: Array, t: float, source_order: float) -> Array:
        memory = gamma(2 + source_order) * t * sin(pi * x)
        diffusion = (1 + x) * pi**2 * sin(pi * x) - pi * np.cos(pi * x)
        return memory + t ** (1 + source_order) * diffusion

    grid = Grid(_nodes(0, cells))
    return Problem(grid, diffusivity=lambda x: 1 + x, source=source, parameters=_DEFAULTS)


def linear_1d_exact(x: Array, t: float, beta: float) -> Array:
    """Return t^(1+β) sin πx."""
    return t ** (1 + beta) * sin(pi * x)


def nonlinear_1d(cells: int = 64) -> Problem:
    """Return Test II and Example 2: μ = 0.05 and g = sin u on [0, 1]."""
    diffusivity = 0.05

    def source(x: Array, t: float, source_order: float) -> Array:
        bell = 4 * np.exp(-50 * (x - 0.5) ** 2)
        profile = x * (1 - x) * bell
        curvature = (98 + x * (2000 + x * (-12000 + x * (20000 - 10000 * x)))) * bell
        memory = 2 / gamma(3 - source_order) * t ** (2 - source_order)
        return sin(t**2 * profile) + memory * profile - diffusivity * t**2 * curvature

    return Problem(
        Grid(_nodes(0, cells)),
        diffusivity=diffusivity,
        reaction=np.sin,
        reaction_derivative=np.cos,
        source=source,
        parameters=_DEFAULTS,
    )


def nonlinear_1d_exact(x: Array, t: float, beta: float) -> Array:
    """Return 4 t² x (1 − x) exp(−50 (x − ½)²), which is the same for every β."""
    return 4 * t**2 * x * (1 - x) * np.exp(-50 * (x - 0.5) ** 2)


def linear_2d(cells: int = 64) -> Problem:
    """Return Example 3: free decay of (x² − 1)(y² − 1) on [−1, 1]²."""
    nodes = _nodes(-1, cells)
    return Problem(Grid(nodes, nodes), initial=lambda x, y: (x**2 - 1) * (y**2 - 1))


def linear_2d_exact(x: ArrayLike, y: ArrayLike, t: float, beta: float) -> Array:
    """Return the sine series of Example 3, with 100 odd terms along each axis."""
    from pymittagleffler import mittag_leffler

    k = np.arange(1, 200, 2)
    rates = (k * pi / 2) ** 2
    pair_rates = np.add.outer(rates, rates)
    decay = mittag_leffler(-pair_rates.ravel() * t**beta, beta, 1.0)
    decay = np.real(decay).reshape(pair_rates.shape)

    def terms(coordinate: ArrayLike) -> Array:
        """The terms of the sine series of x² − 1, along a last axis."""
        phases = np.multiply.outer(np.add(coordinate, 1), k * pi / 2)
        return -32 / (k * pi) ** 3 * sin(phases)

    return (terms(x) @ decay * terms(y)).sum(axis=-1)


def nonlinear_2d(cells: int = 64) -> Problem:
    """Return Example 4: μ = (1, 2) and g = u³ on [0, 1]²."""

    def source(x: Array, y: Array, t: float, source_order: float) -> Array:
        order = source_order
        mode = sin(2 * pi * x) * sin(pi * y)
        size = t ** (2 + order) + t**2 + 1
        memory = gamma(3 + order) / 2 * t**2 + 2 / gamma(3 - order) * t ** (2 - order)
        return size**3 * (mode * mode * mode) + (6 * pi**2 * size + memory) * mode

    nodes = _nodes(0, cells)
    return Problem(
        Grid(nodes, nodes),
        diffusivity=(1.0, 2.0),
        reaction=lambda u: u * u * u,
        reaction_derivative=lambda u: 3 * u * u,
        source=source,
        initial=lambda x, y: nonlinear_2d_exact(x, y, 0.0, 0.0),
        parameters=_DEFAULTS,
    )


def nonlinear_2d_exact(x: Array, y: Array, t: float, beta: float) -> Array:
    """Return (t^(2+β) + t² + 1) sin 2πx sin πy."""
    return (t ** (2 + beta) + t**2 + 1) * sin(2 * pi * x) * sin(pi * y)


def _nodes(start: float, cells: int) -> Array:
    return np.linspace(start, 1, count("cells", cells, minimum=2) + 1)
