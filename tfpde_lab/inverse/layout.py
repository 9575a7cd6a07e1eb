"""How the measurements of a series lie in space and time: in tables, and next to each other."""

import numpy as np

from ..models.observations import Observations
from ..support.types import Array

# A series is read as one sequence if it falls into more tables than this,
MAX_TABLES = 256
# or if its tables have fewer readings than this on average.
SMALLEST_TABLE = 3


def sensor_coordinates(series: Observations) -> dict[str, Array]:
    """Return what tells the sensors of a series apart: their places, or their rows of weights."""
    return series.places if series.sensor is None else {"sensor": series.sensor}


def tables(series: Observations) -> list[Array]:
    """Return the series' row numbers as arrays of shape (times, *places), sorted along each axis.

    Places that were read at the same times make one table.
    """
    coordinates = list(sensor_coordinates(series).values())
    # `lexsort` sorts by its last key first.
    by_place = coordinates[::-1]
    order = np.lexsort([series.t, *by_place])
    is_new_place = np.any([np.diff(along[order]) for along in coordinates], axis=0)
    sensors_by_times: dict[bytes, list[Array]] = {}
    for sensor in np.split(order, np.flatnonzero(is_new_place) + 1):
        sensors_by_times.setdefault(series.t[sensor].tobytes(), []).append(sensor)

    most_tables = np.clip(len(series) / SMALLEST_TABLE, 1, MAX_TABLES)
    if len(sensors_by_times) > most_tables:
        # Scattered readings lie on no lines, and are taken in order of time.
        return [np.lexsort([*by_place, series.t])[:, None]]
    found = []
    for sensors in sensors_by_times.values():
        rows = np.column_stack(sensors)
        shape = [np.unique(along[rows[0]]).size for along in coordinates]
        is_grid = coordinates and np.prod(shape) == len(sensors)
        found.append(rows.reshape(-1, *shape) if is_grid else rows)
    return found


def neighbours(series: Observations) -> dict[str, Array]:
    """Return, for each coordinate and t, the pairs of rows that are adjacent along it, (2, m)."""
    coordinates = {**sensor_coordinates(series), "t": series.t}
    found = {}
    for axis, along in coordinates.items():
        others = [other for name, other in coordinates.items() if name != axis]
        order = np.lexsort([along, *others])
        pairs = np.array([order[:-1], order[1:]])
        for other in others:
            first, second = other[pairs]
            pairs = pairs[:, first == second]
        # An axis counts if at least half of the readings have a neighbour along it.
        if pairs.size >= order.size - 1:
            found[axis] = pairs
    return found or {"nearest": _nearest_pairs(coordinates)}


def _nearest_pairs(coordinates: dict[str, Array]) -> Array:
    """Scattered measurements lie on no lines: pair each with the nearest in space and time."""
    from scipy.spatial import KDTree

    points = np.column_stack([along / (np.ptp(along) or 1) for along in coordinates.values()])
    _, pairs = KDTree(points).query(points, k=2)
    return np.unique(np.sort(pairs, axis=1), axis=0).T
