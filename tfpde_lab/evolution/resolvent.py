# BRIDGE
from ..support.types import Array
from .spectrum import spectrum_of
from .system import System


class Resolvent:
    def __init__(self, system: System, derivative: Array | None, scale: float) -> None:
        self.low = spectrum_of(system, derivative, scale).least_real_part
