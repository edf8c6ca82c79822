"""The first arrivals of a unit Poisson process."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._loops.recurrences import in_order, running
from ._stream import Stream


def draw_exponentials(stream: Stream, count: int, dtype: DTypeLike) -> Array:
    """Independent standard exponentials, of shape (count, lanes)."""
    return jax.vmap(lambda k: stream.fork(k).exponential(dtype))(lax.iota(np.int32, count))


def draw_arrivals(stream: Stream, count: int, dtype: DTypeLike) -> Array:
    """Γ₁ ≤ … ≤ Γ_count, of shape (count, lanes). The first ones do not depend on `count`."""
    gaps = draw_exponentials(stream, count, dtype)
    return in_order(running(jnp.add, gaps), gaps)
