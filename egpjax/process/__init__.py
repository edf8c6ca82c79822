"""The extended gamma process and its laws."""

from ._gamma_sum import GammaSum
from ._increment import Increment
from ._lifetime import Lifetime
from ._limit import Limit
from ._process import ExtendedGammaProcess

__all__ = ["ExtendedGammaProcess", "GammaSum", "Increment", "Lifetime", "Limit"]
