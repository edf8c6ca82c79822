"""The first arrivals of a unit Poisson process."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ._stream import Stream


def draw_exponentials(stream: Stream, count: int, dtype: DTypeLike) -> Array:
    """Independent standard exponentials, of shape (count, lanes)."""
    return jax.vmap(lambda k: stream.fork(k).exponential(dtype))(lax.iota(np.int32, count))


def draw_arrivals(stream: Stream, count: int, dtype: DTypeLike) -> Array:
    """Γ₁ ≤ … ≤ Γ_count, of shape (count, lanes). The first ones do not depend on `count`."""
    return running(jnp.add, draw_exponentials(stream, count, dtype))


def running(combine: Callable[[Array, Array], Array], values: Array, axis: int = 0) -> Array:
    """Accumulate along an axis in order. A parallel prefix sum may round out of order."""

    def step(total: Array, value: Array) -> tuple[Array, Array]:
        total = combine(total, value)
        return total, total

    rows = jnp.moveaxis(values, axis, 0)
    return jnp.moveaxis(jnp.concatenate([rows[:1], lax.scan(step, rows[0], rows[1:])[1]]), 0, axis)
