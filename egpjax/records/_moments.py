"""Moments of records, as integrals over the arrivals Γₖ = −log sf(X(k)).

The trapezoid rule runs in a variable z that is like log Γ near 0, like Γ in the middle and like √Γ
far out, so that one step size resolves the arrivals of every rank.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.polynomials import by_precision
from ..special._regularized import log_kernel
from ..special._regularized_inverse import gamma_quantile

_BEND = 100.0


def _rule(first: Array, last: Array, shape: Array, count: int) -> tuple[Array, Array]:
    """Values of Γ that cover the ranks from `first` to `last`, and the log of their spacing/Γ."""
    depth = -math.log(jnp.finfo(shape.dtype).eps) + 2
    lowest = jnp.maximum(first - jnp.sqrt(2 * depth * first), first * libm.exp(-1 - depth / first))
    # The records of a tiny shape stay near 0 until Γ passes −log(shape).
    delay = -libm.log(jnp.minimum(lax.stop_gradient(shape), 1))
    highest = last + jnp.sqrt(2 * depth * last) + depth + delay
    z = jnp.linspace(_to_grid(lowest), _to_grid(highest), count)
    soft = libm.softplus(z)
    arrivals = soft * (1 + soft / _BEND)
    return arrivals, libm.log(libm.sigmoid(z) * (1 + 2 * soft / _BEND) / arrivals)


def _to_grid(arrival: Array) -> Array:
    soft = 2 * arrival / (1 + jnp.sqrt(1 + 4 * arrival / _BEND))
    return soft + libm.log(-libm.expm1(-soft))


def _weights(ranks: Array, arrivals: Array, log_spacing: Array) -> Array:
    """For each rank, probabilities on the grid. Normalising them removes most of their rounding."""
    rank, arrival = jnp.broadcast_arrays(ranks[..., None], arrivals[None])
    return libm.softmax(log_kernel(rank, arrival, libm.log(arrival)) + log_spacing[None])


def mean_and_variance(shape: Array, rank: Array) -> tuple[Array, Array]:
    """Of one record at rate 1, for scalar arguments."""
    arrivals, log_spacing = _rule(rank, rank, shape, by_precision(shape.dtype, 160, 384))
    weights = _weights(rank[None], arrivals, log_spacing)[0]
    values = gamma_quantile(shape, -arrivals, upper=True)[0]
    mean = jnp.sum(weights * values)
    return mean, jnp.sum(weights * (values - mean) ** 2)


def covariance(shape: Array, n: int) -> Array:
    """Of the first n records at rate 1, for a scalar shape.

    A later arrival is an earlier one plus an independent arrival, the gap. So one table of the
    record at every sum of two nodes serves all pairs, through two matrix products.
    """
    ranks = jnp.arange(1, n + 1, dtype=shape.dtype)
    count = math.ceil(by_precision(shape.dtype, 160, 320) + 24 * math.sqrt(n))
    arrivals, log_spacing = _rule(ranks[0], ranks[-1], shape, count)
    weights = _weights(ranks, arrivals, log_spacing)
    gaps = jnp.pad(arrivals, (1, 0))
    table = gamma_quantile(shape, -(arrivals[:, None] + gaps[None]), upper=True)[0]
    # A shift leaves a covariance as it is, and this one keeps a large shape from cancelling.
    table = table - lax.stop_gradient(shape) * (shape > 1)
    values = table[:, 0]
    ahead = jnp.matmul(table[:, 1:], weights[:-1].T, precision="highest")
    means = jnp.sum(weights * values[None], axis=1)
    centred = weights * (values[None] - means[:, None])
    # Row k, column d: the covariance of the records k + 1 and k + 1 + d.
    by_gap = jnp.matmul(centred, jnp.column_stack([values, ahead]), precision="highest")
    rows, columns = lax.iota(np.int32, n)[:, None], lax.iota(np.int32, n)[None]
    earlier, later = jnp.minimum(rows, columns), jnp.maximum(rows, columns)
    return by_gap[earlier, later - earlier] - centred.sum(1)[earlier] * means[later]
