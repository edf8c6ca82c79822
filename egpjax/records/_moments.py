"""Moments of the records X(k), as integrals over the Poisson arrivals Γₖ = −log sf(X(k))."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._math.arrivals import common_grid
from .._math.elementary import log
from .._math.polynomials import by_precision
from ..special._regularized_inverse import gamma_quantile


def _rule(ranks: Array, shape: Array, count: int) -> tuple[Array, Array]:
    # The records of a tiny shape stay near 0 until Γ passes −log(shape), so the grid goes further.
    return common_grid(ranks, -log(jnp.minimum(lax.stop_gradient(shape), 1)), count)


def mean_and_variance(shape: Array, rank: Array) -> tuple[Array, Array]:
    """The mean and variance of one record at rate 1, for scalar arguments."""
    arrivals, (weights,) = _rule(rank[None], shape, by_precision(shape.dtype, 160, 384))
    values = gamma_quantile(shape, -arrivals, upper=True)[0]
    mean = jnp.sum(weights * values)
    return mean, jnp.sum(weights * (values - mean) ** 2)


def covariance(shape: Array, n: int) -> Array:
    """The covariance matrix of the first n records at rate 1, for a scalar shape.

    With q(Γ) the record that belongs to an arrival, E[X(k) X(k + d)] = E[q(Γₖ) q(Γₖ + Γ′)], where
    the gap Γ′ is an independent arrival of rank d. So one table of q at every sum of two nodes
    serves all pairs, through two matrix products.
    """
    ranks = jnp.arange(1, n + 1, dtype=shape.dtype)
    count = math.ceil(by_precision(shape.dtype, 160, 320) + 24 * math.sqrt(n))
    arrivals, weights = _rule(ranks, shape, count)
    gaps = jnp.pad(arrivals, (1, 0))
    table = gamma_quantile(shape, -(arrivals[:, None] + gaps[None]), upper=True)[0]
    # A shift leaves a covariance as it is, and this one keeps a large shape from cancelling.
    table = table - lax.stop_gradient(shape) * (shape > 1)
    values = table[:, 0]
    mean_after_gap = jnp.matmul(table[:, 1:], weights[:-1].T, precision="highest")
    means = jnp.sum(weights * values[None], axis=1)
    centred = weights * (values[None] - means[:, None])
    # Row k, column d: the covariance of the records k + 1 and k + 1 + d.
    by_gap = jnp.matmul(centred, jnp.column_stack([values, mean_after_gap]), precision="highest")
    rows, columns = lax.iota(np.int32, n)[:, None], lax.iota(np.int32, n)[None]
    earlier, later = jnp.minimum(rows, columns), jnp.maximum(rows, columns)
    return by_gap[earlier, later - earlier] - centred.sum(1)[earlier] * means[later]
