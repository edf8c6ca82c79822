"""A user's `Curve` together with what it reads besides its fields."""

from typing import Any, Self

import numpy as np
from jax import Array

from ._numerics import libm
from ._numerics.functions import as_traced, digest
from ._numerics.trees import static
from .curves import Curve


class UserCurve(Curve):
    """`jit` knows a curve by its class alone. With `fingerprint` it notices a changed global."""

    curve: Curve
    fingerprint: bytes = static()

    @classmethod
    def of(cls, name: str, curve: Curve, dtype: np.dtype) -> Self:
        def everything(curve: Curve, t: Array, values: Array) -> Any:
            return curve(t), curve.breaks(), curve.inverse(values) if name == "shape" else None

        # The fields are arguments, so that new values of theirs leave the fingerprint as it is.
        traced = as_traced(name, everything, curve, np.zeros((), dtype), np.zeros(1, dtype))
        return cls(curve, traced.program.fingerprint + digest(traced.constants))

    def __call__(self, t: Any) -> Array:
        return self.curve(t)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.curve.monotone

    def breaks(self) -> Any:
        return self.curve.breaks()

    def inverse(self, value: Array) -> Array | None:
        return libm.accurately(self.curve.inverse)(value)
