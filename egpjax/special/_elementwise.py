"""What the two-argument special functions share: blocks, the form of x, and Halley's method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.types import PyTree
from .._loops.blocks import block_for, flatten_batch, map_blocks
from .._math.elementary import exp, log
from .._math.roots import find_root
from .._shell.checks import is_number, require

# Elements in a block on a CPU. The loops pass over their arrays many times, so a block should stay
# in cache.
_CPU_BLOCK = 2**12
# Halley's method converges cubically, so after a step below eps^(1/3) the error is below rounding.
# This power of eps leaves a margin.
_TOLERANCE_POWER = 0.4


def map_elements(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """An elementwise `function` of arrays that broadcast, a block at a time."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
    flat = map_blocks(function, *flatten_batch(arrays, shape), block=block_for(_CPU_BLOCK, 256))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), flat)


def require_argument(x: Array, in_logs: bool) -> None:
    if in_logs:
        require("x", x, is_number, "a logarithm")
    else:
        require("x", x, lambda value: value >= 0, "at least 0")


def split_argument(x: Array, in_logs: bool) -> tuple[Array, Array, Array, Array]:
    """x and log x with x = 1 in place of 0 and ∞, and the masks of where x was 0 and where ∞."""
    zero = x == (-np.inf if in_logs else 0)
    infinite = (exp(x) if in_logs else x) == np.inf
    inner = jnp.where(zero | infinite, 0 if in_logs else 1, x)
    return (exp(inner), inner, zero, infinite) if in_logs else (inner, log(inner), zero, infinite)


def solve_by_halley(
    derivatives: Callable[[Array], tuple[Array, Array, Array]], guess: Array
) -> Array:
    """The root of an increasing f by Halley's method, where `derivatives` gives f, f′ and f″/f′.

    A step is f / (f′ − f f″/(2f′)). Far from the root that correction is unreliable, so the step is
    kept between half and twice Newton's.
    """

    def with_slope(x: Array) -> tuple[Array, Array]:
        value, slope, curvature = derivatives(x)
        # XLA repeats a cheap producer in each consumer, but not a quotient: so hand over the step.
        step = value / jnp.clip(slope - 0.5 * curvature * value, 0.5 * slope, 2 * slope)
        # The root finder wants a residual of order 1, and a huge x has too few digits for that.
        size = jnp.maximum(1, jnp.abs(x))
        return step / size, 1 / size

    tolerance = float(jnp.finfo(guess.dtype).eps) ** _TOLERANCE_POWER
    return find_root(lambda x: derivatives(x)[0], guess, with_slope=with_slope, tolerance=tolerance)
