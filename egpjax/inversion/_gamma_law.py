"""An increment at a constant rate b, in closed form: its cdf is the incomplete gamma P(a, bx)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._math.elementary import log
from .._shell.checks import is_nonnegative, is_positive
from ..random._gamma_gradient import log_gamma_slope
from ..special._regularized import gamma_tails, log_kernel
from ._sources import Span
from ._sums import Inverse, with_limits_at_zero


def gamma_inverse(span: Span, x: Array) -> Inverse:
    """What the contour kernel would give, for vectors of laws and of points from 0 up."""
    limits, shape, rate = jnp.finfo(x.dtype), span.growth(), span.model.rate.value
    valid = is_nonnegative(shape) & is_positive(rate) & ~jnp.isnan(x)
    empty, rate = ~valid | (shape < limits.tiny), jnp.where(is_positive(rate), rate, 1)
    # A point just above underflow stands in for 0.
    point = jnp.where(x > 0, x, float(limits.tiny) ** 0.8)
    beyond = rate * point > limits.max / 4
    point = jnp.where(beyond, 1, point)
    y, log_x = rate * point, log(point)
    log_y = jnp.where(y > limits.tiny, log(jnp.where(y > limits.tiny, y, 1)), log(rate) + log_x)
    # Below this shape log P is proportional to it, and −∂P/∂a is at its limit.
    least = float(limits.eps) ** 2
    tails = gamma_tails(jnp.where(empty, least, shape), y, log_y)

    # −∂P/∂a is the kernel times the slope of log y at a fixed quantile.
    is_small = empty | (shape < least)
    resolved = jnp.where(is_small, least, shape)
    log_slope = log(log_gamma_slope(resolved, log_y))
    sensitivity = log_slope + log_kernel(resolved, y, log_y)
    values = Inverse(
        jnp.where(empty | beyond, -np.inf, tails.kernel - log_x),
        jnp.where(beyond, 0, tails.lower * jnp.where(empty, shape / least, 1)),
        jnp.where(empty | beyond, -np.inf, tails.upper),
        jnp.where(beyond, -np.inf, sensitivity),
        jnp.where(beyond, -np.inf, jnp.where(is_small, sensitivity, log_slope - tails.lower_ratio)),
    )
    return Inverse(*(jnp.where(valid, v, np.nan) for v in with_limits_at_zero(values, x, shape)))
