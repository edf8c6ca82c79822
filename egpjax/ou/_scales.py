"""Integrals against a Lévy density, over all scales of the jump."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._math.decreasing import LogFunction, is_decreasing, probes
from .._math.elementary import exp
from .._math.log_mean import log_mean
from .._math.polynomials import by_precision

_STRIDE = 3.0
"""The distance in log y between the three points to which a tail's power is fitted."""
_LOG_RANGE_SHARE = 0.6
"""The quadrature ends where G falls below this power of the smallest float. It is empirical: a
higher one integrates further, but leaves G less room before it underflows."""
_TAIL_TOLERANCES = (1e-4, 1e-9)
"""The largest relative uncertainty that the two tails may add, in float32 and in float64."""
_FLAT = 1e-4
"""An integrand that decays more slowly than y to this power is taken to diverge."""


def is_resolved(log_g: LogFunction, dtype: np.dtype) -> Array:
    """Whether G is decreasing, and falls within the range that the integrals cover."""
    first, last = lax.stop_gradient(log_g(jnp.asarray(probes(dtype)[[0, -1]])))
    return is_decreasing(log_g, dtype) & (last < first)


def integral_over_scales(
    log_g: LogFunction, log_weight: Callable[..., Array], dtype: np.dtype, *parameters: Array
) -> Array:
    """∫ G(y) w(y) dy/y over (0, ∞), given log G and log w against t = log y.

    Past the range in which G can be evaluated, the integrand is continued as a power of y. The
    result is inf if that diverges, and NaN if it matters but the integrand is not yet a power.
    """
    grid = jnp.asarray(probes(dtype))
    representable = lax.stop_gradient(log_g(grid)) > _LOG_RANGE_SHARE * math.log(
        jnp.finfo(dtype).tiny
    )
    lower, upper = grid[0], grid[jnp.clip(jnp.sum(representable, dtype=np.int32), 1, grid.size - 1)]

    def log_integrand(t: Array, *parameters: Array) -> Array:
        t, *rest = jnp.broadcast_arrays(t, *parameters)
        return log_g(t) + log_weight(t, *rest)

    width = upper - lower
    total = width * exp(log_mean(log_integrand, lower, width, *parameters, pieces=16))
    uncertainty = jnp.zeros_like(total)
    for end, inward in ((lower, _STRIDE), (upper, -_STRIDE)):
        logs = [log_integrand(end + k * inward, *parameters) for k in range(3)]
        tail, error = _power_tail(*logs)
        total, uncertainty = total + tail, uncertainty + error
    return jnp.where(uncertainty <= by_precision(dtype, *_TAIL_TOLERANCES) * total, total, np.nan)


def _power_tail(last: Array, second: Array, third: Array) -> tuple[Array, Array]:
    """The integral beyond the last of three equally spaced logarithms, and its uncertainty.

    An integrand that falls as e^(−c t) leaves its last value over c. The two gaps give two
    estimates of c, and the difference between their results is the uncertainty.
    """
    height = exp(last)
    ended = height == 0
    near, far = (jnp.where(ended, 1, gap / _STRIDE) for gap in (second - last, third - second))
    diverges = (near < _FLAT) & (far < _FLAT) & (jnp.abs(near - far) < 100 * _FLAT)
    tail, other = (height / jnp.maximum(decay, _FLAT**2) for decay in (near, far))
    # An integrand that is still rising has no small remainder, however low it is.
    error = jnp.where(near < _FLAT, np.inf, jnp.abs(tail - other))
    return jnp.where(diverges, np.inf, tail), jnp.where(diverges, 0, error)
