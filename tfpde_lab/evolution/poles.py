"""Noticing that an iteration has jumped over a pole of the reaction.

Michaelis-Menten's V u / (K + u) is increasing on both sides of u = −K, so a step has a second
root beyond the pole, and Newton's method happily converges to it.
"""

from collections.abc import Callable

import numpy as np

from ..support.types import Array

Point = tuple[Array, Array]


def pole_between(g: Callable[[Array], Array], start: Point, end: Point) -> Array | None:
    """Return how far along each node's move a pole lies (inf for none), or None if none does.

    `start` and `end` are each u and g(u).
    """
    (u, g_low), move, g_high = start, end[0] - start[0], end[1]
    suspect = (g_high - g_low) * move < 0
    if not suspect.any():
        return None
    suspect &= np.abs(move) > 1e-11 * np.abs(u).max()
    ordinary, low, width = np.abs(g_low) + np.abs(g_high), np.zeros_like(u), 1.0
    poles = np.full(u.shape, np.inf)
    while suspect.any() and width > 1e-15:
        width /= 2
        middle = g(u + (low + width) * move)
        # A reaction that simply decreases lies between its end values; around a pole it cannot.
        suspect &= ~((middle - g_low) * (g_high - middle) >= 0)
        found = suspect & (np.abs(middle) > 1e3 * ordinary)
        poles[found], suspect = low[found] + width, suspect & ~found
        first_half = ~((middle - g_low) * move >= 0)
        g_low, g_high = np.where(first_half, g_low, middle), np.where(first_half, middle, g_high)
        low = np.where(first_half, low, low + width)
    return poles if np.isfinite(poles).any() else None
