# BRIDGE
from .fast.iterative import MOST_FACTORISED
from .safeguards import Solve

__all__ = ["MOST_FACTORISED", "Solve"]
