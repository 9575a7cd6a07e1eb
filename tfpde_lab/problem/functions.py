# BRIDGE: import these from .fields
from .fields import LAPLACE_VARIABLE, UserFunction  # noqa: F401
