"""A workbench for time-fractional diffusion-reaction equations.

    D_t^β u + ∇·(v u − μ ∇u) + g(u) = f

State a `Problem` on a `Grid`, solve it with a `FullModel`, `reduce` that to a fast model, and
`identify` β and other parameters from `Observations`. Or `analyse` a file of measurements.
"""

import importlib
from typing import TYPE_CHECKING

from .support.version import __version__ as __version__

# The public names are imported at their first use. Every Jupyter server of the environment imports
# this package on the way to `runner.server`, and should not have to load NumPy and SciPy.
if TYPE_CHECKING:
    from .public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        public = importlib.import_module(".public", __name__)
        names = globals()
        names.update({each: getattr(public, each) for each in ["__all__", *public.__all__]})
        # That import has added the subpackages too.
        if name not in names:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return names[name]

    def __dir__() -> list[str]:
        return list({*__getattr__("__all__"), *globals()})
