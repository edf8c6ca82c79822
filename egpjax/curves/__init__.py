"""Shape and rate functions of time.

A curve is a callable pytree: its fields are parameters that can be differentiated and fitted.
Those of the built-in curves may be arrays, which broadcast to a batch of curves. Subclass
`Curve` to write your own.
"""

from ._base import Curve
from ._formulas import Constant, Exponential, Interpolated, Linear, Power, Saturating, Step

__all__ = [
    "Constant",
    "Curve",
    "Exponential",
    "Interpolated",
    "Linear",
    "Power",
    "Saturating",
    "Step",
]
