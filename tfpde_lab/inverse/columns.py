"""A released path; the code lives in `tfpde_lab.experiments`."""

from ..experiments.record import from_tables
from ..experiments.sources import read_files

__all__ = ["from_tables", "read_files"]
