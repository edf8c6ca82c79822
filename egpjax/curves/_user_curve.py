"""A user's curve in the forms that compiled code needs."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import static
from .._math.programs import accurately, as_traced, digest
from .._shell.batches import Batched, Field
from ._base import Curve


class UserCurve(Curve):
    """`jit` knows a curve by its class alone. With `fingerprint` it notices a changed global."""

    curve: Curve
    fingerprint: bytes = static()

    @classmethod
    def of(cls, name: str, curve: Curve, dtype: np.dtype, *, is_inverted: bool) -> Self:
        def everything(curve: Curve, t: Array, values: Array) -> Any:
            return curve(t), curve.breaks(), curve.inverse(values) if is_inverted else None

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
        return accurately(self.curve.inverse)(value)


class Entry(Curve, Batched):
    """Of a user's curve that gives an array for one time: the entries at these flat `positions`."""

    curve: Any
    positions: Any

    def __call__(self, t: Any) -> Array:
        return jnp.ravel(self.curve(t))[self.positions]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return isinstance(self.curve, Curve) and self.curve.monotone

    def breaks(self) -> Any:
        return self.curve.breaks() if isinstance(self.curve, Curve) else ()

    def _batch_fields(self) -> dict[str, Field]:
        return {"positions": Field()}
