# BRIDGE: views/form.py imports this.
from .tables import read_files

__all__ = ["read_files"]
