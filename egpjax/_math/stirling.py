"""Stirling's series, with which log Γ keeps its digits at a large argument."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .elementary import log
from .polynomials import by_precision, polynomial

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# B_2k / (2k (2k - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def stirling_series(inverse: Array) -> Array:
    """`stirling_error` at x = 1 / inverse, good to rounding for x ≥ 10."""
    return inverse * polynomial(inverse * inverse, _STIRLING)


@jax.jit
def stirling_error(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π: what is left of log Γ once it is centred."""
    # Below n, Γ(x + n) = x (x + 1) … (x + n − 1) Γ(x) leads to where the series is accurate.
    n = by_precision(x.dtype, 3, 10)
    large = x >= n
    small = jnp.where(large, 1, x)
    shifted = jnp.where(large, x, x + n)
    inverse = 1 / shifted
    product = math.prod((small + k) * inverse for k in range(1, n))
    recurrence = (
        -(small + 0.5) * log(jnp.where(large, 1, small * inverse))
        - log(jnp.where(large, 1, product))
        - n
    )
    return stirling_series(inverse) + jnp.where(large, 0, recurrence)
