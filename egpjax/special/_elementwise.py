"""What the two-argument special functions share: blocks, the form of x, and Halley's step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.blocks import flatten_batch, map_blocks
from .._numerics.checks import require
from .._numerics.elementary import log

# The loops pass over their arrays many times, so a block should stay in cache.
_BLOCK = 2**12


def map_elements(function: Callable[..., Any], *arrays: Array) -> Any:
    """An elementwise `function` of arrays that broadcast, a block at a time."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
    flat = map_blocks(function, *flatten_batch(arrays, shape), block=_BLOCK)
    return jax.tree.map(lambda leaf: leaf.reshape(shape), flat)


def require_argument(x: Any, in_logs: bool) -> None:
    if in_logs:
        require("x", x, lambda value: ~np.isnan(value), "a logarithm")
    else:
        require("x", x, lambda value: value >= 0, "at least 0")


def split_argument(x: Array, in_logs: bool) -> tuple[Array, Array, Array, Array]:
    """x and log x, with 1 in place of the limits, and where x is at 0 and at ∞."""
    zero = x == (-np.inf if in_logs else 0)
    infinite = (jnp.exp(x) if in_logs else x) == np.inf
    inner = jnp.where(zero | infinite, 0 if in_logs else 1, x)
    return (
        (jnp.exp(inner), inner, zero, infinite) if in_logs else (inner, log(inner), zero, infinite)
    )


def halley_slope(value: Array, slope: Array, bend: Array) -> Array:
    """The slope that turns Newton's step into Halley's, where bend = f″/f′."""
    return slope * jnp.clip(1 - 0.5 * bend * (value / slope), 0.5, 2)


def halley_tolerance(dtype: np.dtype) -> float:
    """A step of Halley's method this short leaves an error below rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.4
