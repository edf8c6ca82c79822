"""Symmetric laws given only by a characteristic function of Pólya's kind."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._arrays.trees import as_floats
from .._loops.compiling import compiled
from .._math.decreasing import is_decreasing, log_inverse, log_of_function, trace_scalar
from .._math.elementary import exp, log
from .._math.programs import Traced, accurately
from .._shell.checks import as_shape, refuse_nan
from ..random._heavy_tailed import draw_fejer
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient
from ..random._stream import Stream

# How far phi(0) may be from 1. It leaves room for rounding in float32.
_ORIGIN_TOLERANCE = 1e-5


def polya(
    key: Array,
    phi: Callable[[Array], Array],
    shape: Sequence[int] = (),
    dtype: DTypeLike | None = None,
) -> Array:
    """Draws from the symmetric law with characteristic function phi(|t|).

    A draw is Y/Z, where Y is Fejér-de la Vallée Poussin and P(Z > t) = phi(t) − t phi′(t)
    (Devroye 1984). Z is found by a root search. Differentiating a draw raises.

    Args:
        key: a PRNG key.
        phi: a scalar function that JAX can trace and differentiate, convex on t > 0, and falling
            from phi(0) = 1 towards 0. A positive limit is an atom at 0.
        shape: the shape of the result.
        dtype: float32 or float64; by default JAX's own default.

    Raises:
        ValueError: if `phi` is not 1 at 0, or is found not to be convex and decreasing.

    >>> egp.branching.polya(jax.random.key(0), lambda t: jnp.exp(-t), (3,)).shape  # Cauchy
    (3,)
    """
    (one,) = as_floats(1, dtype=dtype)
    draws = _polya(key, trace_scalar("phi", phi, one), one, as_shape("shape", shape))
    refuse_nan(
        draws,
        f"phi must be 1 at 0, and convex and decreasing for t > 0, got {phi!r}. "
        "Other characteristic functions need another sampler.",
    )
    return draws


@compiled("shape")
def _polya(key: Array, phi: Traced, one: Array, shape: tuple[int, ...]) -> Array:
    """Y/Z, with Z found by inverting its survival function. It is NaN if `phi` fails the checks."""
    function = accurately(refuse_gradient("The Pólya sampler", phi))

    def survival(t: Array) -> Array:
        value, change = jax.jvp(function, (t,), (t,))
        # Where a part of the formula underflows or overflows, it is flat, and its slope inf × 0.
        return value - jnp.where(jnp.isfinite(change), change, 0)

    log_survival = partial(log_of_function, survival)
    # The survival function falls exactly where phi is convex.
    at_zero, near_zero = function(0 * one), function(one * jnp.finfo(one.dtype).tiny ** 0.5)
    starts_at_one = (
        jnp.abs(jnp.where(jnp.isnan(at_zero), near_zero, at_zero) - 1) < _ORIGIN_TOLERANCE
    )
    valid = is_decreasing(log_survival, one.dtype) & starts_at_one & (function(one) <= 1)

    def draw(stream: Stream) -> Array:
        log_level = jnp.where(valid, log(stream.fork(0).uniform(one.dtype)), np.nan)
        return draw_fejer(stream.fork(1), one) * exp(-log_inverse(log_survival, log_level))

    return draw_array(draw, key, shape)
