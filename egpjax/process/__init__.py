"""The extended gamma process, and the laws that it gives."""

from ._bridge import Bridge
from ._bridge_law import BridgeMarginal
from ._gamma_sum import GammaSum
from ._increment import Increment
from ._lifetime import Lifetime
from ._limit import Limit
from ._process import ExtendedGammaProcess

__all__ = [
    "Bridge",
    "BridgeMarginal",
    "ExtendedGammaProcess",
    "GammaSum",
    "Increment",
    "Lifetime",
    "Limit",
]
