"""How the measurements of a series lie in space and time."""

from .spectra import coordinates as sensor_coordinates

__all__ = ["sensor_coordinates"]
