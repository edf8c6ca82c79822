"""Inverse Gaussian variates, by the method of Michael, Schucany and Haas (1976)."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._arrays.trees import as_floats
from .._loops.compiling import compiled
from .._loops.control import short_scan
from .._math.elementary import exp
from .._math.polynomials import by_precision
from .._shell.checks import draw_shape, is_positive, require_positive
from ._loops import draw_array
from ._stream import Stream, to_squared_normal

_FRACTION_FROM = 3.0


def inverse_gaussian(
    key: Array,
    mean: ArrayLike,
    lam: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draws with density √(lam / 2πx³) exp(−lam (x − mean)² / (2 mean² x)).

    The method is that of Michael, Schucany and Haas (1976), with the root taken in a form that
    does not cancel, so draws are positive and right at any mean / lam. They are differentiable in
    both parameters, at a fixed quantile.

    Args:
        key: a PRNG key.
        mean: positive means.
        lam: positive shape parameters. The variance is mean³ / lam.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    >>> bool((egp.random.inverse_gaussian(jax.random.key(0), 1e8, 1.0, (1000,)) > 0).all())
    True
    """
    mean, lam = as_floats(mean, lam, dtype=dtype)
    require_positive("mean", mean)
    require_positive("lam", lam)
    return _inverse_gaussian(key, mean, lam, draw_shape(shape, mean, lam))


@compiled("shape")
def _inverse_gaussian(key: Array, mean: Array, lam: Array, shape: tuple[int, ...]) -> Array:
    def draw(stream: Stream, mean: Array, lam: Array) -> Array:
        value = mean * draw_unit_inverse_gaussian(stream, lam / mean)
        return jnp.where(is_positive(mean) & is_positive(lam), value, np.nan)

    return draw_array(draw, key, shape, mean, lam)


@jax.custom_jvp
def draw_unit_inverse_gaussian(stream: Stream, lam: Array) -> Array:
    """One draw a lane with mean 1 and variance 1 / lam. A `lam` of 0 gives 0."""
    radial, angular, level = stream.uniforms(3, lam.dtype)
    excess = to_squared_normal(radial, angular) * (0.25 / lam)
    # The larger root is a sum of positive terms, and the smaller is its reciprocal.
    larger = 1 + 2 * (excess + jnp.sqrt(excess) * jnp.sqrt(1 + excess))
    return jnp.where(lam == 0, 0, jnp.where(level * (1 + larger) < 1, larger, 1 / larger))


@draw_unit_inverse_gaussian.defjvp
def _draw_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The choice of root depends on lam, so the slope is −(∂F/∂lam) / f, not the formula's."""
    stream, lam = primals
    x = draw_unit_inverse_gaussian(stream, lam)
    shortfall = _mills_shortfall(jnp.sqrt(lam / x) * (1 + x))
    slope = x / lam * (1 - x + 2 * x * shortfall) / (1 + x)
    return x, jnp.where(x == 0, 0, slope) * tangents[1]


def _mills_shortfall(z: Array) -> Array:
    """1 − z P(N > z) / φ(z), by Laplace's continued fraction where that would cancel."""
    near, far = jnp.minimum(z, _FRACTION_FROM), jnp.maximum(z, _FRACTION_FROM)
    mills = math.sqrt(math.pi / 2) * lax.erfc(near * math.sqrt(0.5)) * exp(near * near / 2)
    orders = np.arange(by_precision(z.dtype, 16, 60), 0, -1, dtype=z.dtype)
    tail = short_scan(lambda tail, k: (k / (far + tail), None), jnp.zeros_like(far), orders)[0]
    return jnp.where(z < _FRACTION_FROM, 1 - near * mills, tail / (far + tail))
