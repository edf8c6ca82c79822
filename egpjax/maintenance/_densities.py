"""The laws of a few increments, at thousands of points that they share.

Each density is a gamma density of the same shape times a factor that is smooth in log y. That
factor is 1 for a constant rate. Otherwise it is interpolated between a few dozen contour integrals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics import libm
from .._numerics.arithmetic import HALF_LOG_TWO_PI
from .._numerics.elementary import log, stirling_error
from .._numerics.quadrature import chebyshev, chebyshev_basis
from .._numerics.tables import count_below
from ..curves import Constant
from ..inversion._contour import log_values
from ..inversion._short import log_gamma_density, total_shape
from ..inversion._sources import Span
from ..special._regularized import gamma_tails

_ORDER = 14
_PIECES = np.array([-30.0, -14, -7.5, -4.5, -2.5, -1, 0])
"""Their edges, in the logarithm of y over the greatest point. A rate changes much only over a long
interval, whose wear is near the top."""


class Points(NamedTuple):
    """A vector `y` with its `logs`. `basis` interpolates to it from values at the `nodes`."""

    y: Array
    logs: Array
    nodes: Array
    basis: Array

    @classmethod
    def of(cls, y: Array, splits: int) -> "Points":
        """With each piece of the interpolant cut in this many."""
        edges = np.interp(np.arange(6 * splits + 1) / splits, np.arange(7), _PIECES).astype(y.dtype)
        positions, to_series = chebyshev(_ORDER, y.dtype)
        depths = edges[:-1, None] + np.diff(edges)[:, None] * (positions + 1) / 2
        top = lax.stop_gradient(y.max())
        depth = jnp.maximum(libm.log(y / top), edges[0])
        piece = count_below(jnp.asarray(edges[1:-1]), depth)
        lower, width = jnp.asarray(edges)[piece], jnp.asarray(np.diff(edges))[piece]
        series = chebyshev_basis(2 * (depth - lower) / width - 1, _ORDER)
        weights = jnp.matmul(to_series.T, series, precision="highest")
        is_own = lax.iota(np.int32, len(depths))[:, None, None] == piece[None, None]
        basis = jnp.where(is_own, weights[None], 0).reshape(-1, len(y))
        return cls(y, log(y), top * np.exp(depths).ravel(), basis)


class Laws(NamedTuple):
    """With a row for each increment: its `densities` times y, and its `cdf` and `sf` at its own
    few points. `error` estimates the greatest that interpolation causes in a probability."""

    densities: Array
    cdf: Array
    sf: Array
    error: Array


def laws_at(model: Model, starts: Array, stops: Array, points: Points, ends: Array) -> Laws:
    """`ends` has a row of points for each increment's tails."""
    shapes = total_shape(model, starts, stops)[:, None]
    idle = shapes == 0
    shapes = jnp.where(idle, 1, jnp.where(shapes > 0, shapes, np.nan))
    rates = model.rate_at((starts + stops) / 2)[:, None]
    rates = jnp.where(idle, 1, jnp.where(rates > 0, rates, np.nan))
    if isinstance(model.rate, Constant):
        arguments = jnp.broadcast_arrays(shapes, rates * ends, log(rates * ends))
        cdf, sf = gamma_tails(*arguments)[1:3]
        factors, error = jnp.zeros_like(shapes), jnp.zeros((), ends.dtype)
    else:
        nodes = jnp.broadcast_to(points.nodes, (len(starts), len(points.nodes)))
        span = Span(model, starts[:, None], stops[:, None])
        values = log_values(span, jnp.concatenate([nodes, ends], axis=1))
        (pdf, _), (below, cdf), (above, sf) = (jnp.split(v, [nodes.shape[1]], 1) for v in values)
        factors = jnp.where(idle, 0, pdf - log_gamma_density(shapes, rates, nodes))
        error = _interpolation_error(*lax.stop_gradient((factors, below, above)))
        factors = jnp.matmul(factors, points.basis, precision="highest")
    # Centred on the mean, with one exponential for each point and nothing else of any cost.
    constants = log(shapes) / 2 - HALF_LOG_TWO_PI - stirling_error(shapes)
    excess = shapes * (points.logs[None] - log(shapes / rates)) - (rates * points.y[None] - shapes)
    densities = libm.exp(excess + jnp.where(idle, -np.inf, constants) + factors)
    return Laws(
        densities, jnp.where(idle, 1, libm.exp(cdf)), jnp.where(idle, 0, libm.exp(sf)), error
    )


def _interpolation_error(factors: Array, below: Array, above: Array) -> Array:
    """The last term of each piece's series, times about the probability of that piece."""
    factors, below, above = (x.reshape(len(x), -1, _ORDER) for x in (factors, below, above))
    last = jnp.matmul(factors, chebyshev(_ORDER, factors.dtype)[1][-1], precision="highest")
    masses = libm.exp(jnp.minimum(below[..., -1], above[..., 0]))
    return jnp.where(masses > 0, jnp.abs(last) * masses, 0).sum(1).max()
