"""The laws of a few increments, at thousands of points that they share.

Each density is a gamma density of the same shape and about its mean, times a factor that is
smooth in log y. That factor is 1 for a constant rate. Otherwise it is interpolated between a few
dozen contour integrals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.blocks import stored
from .._math.elementary import exp, log
from .._math.quadrature import chebyshev, chebyshev_sum
from .._math.stirling import HALF_LOG_TWO_PI, stirling_error
from .._math.tables import count_below
from ..curves import Constant
from ..curves._model import Model
from ..inversion._contour import log_values
from ..inversion._sources import Span
from ..inversion._table import log_gamma_density
from ..special._regularized import gamma_tails

_ORDER, _PROBES = 14, 17
_PIECES = np.array([-30.0, -14, -7.5, -4.5, -2.5, -1, 0])
"""Their edges, in the logarithm of y over the law's reach. The factor changes most near the top."""


class Laws(NamedTuple):
    """With a row for each increment: its `densities` times y, and its `cdf` and `sf` at its own
    few points. `error` estimates the greatest that interpolation causes in a probability."""

    densities: Array
    cdf: Array
    sf: Array
    error: Array


def laws_at(model: Model, starts: Array, stops: Array, y: Array, ends: Array, splits: int) -> Laws:
    """At the vector y, and at a row of `ends` for each increment's tails. Each piece of the
    interpolant is cut in `splits`."""
    shapes = model.total_growth(starts, stops)[:, None]
    idle = shapes == 0
    shapes = jnp.where(idle, 1, jnp.where(shapes > 0, shapes, np.nan))
    span, rates = Span(model, starts[:, None], stops[:, None]), model.rate_at(stops)[:, None]
    if not isinstance(model.rate, Constant):
        # With the same mean, the factor stays small however far the rate has moved.
        mean, reach = _mean_and_reach(lax.stop_gradient(span))
        rates = lax.stop_gradient(shapes) / mean
    rates = jnp.where(idle, 1, jnp.where(rates > 0, rates, np.nan))
    if isinstance(model.rate, Constant):
        cdf, sf = gamma_tails(*jnp.broadcast_arrays(shapes, rates * ends, log(rates * ends)))[1:3]
        factors, error = jnp.zeros_like(shapes), jnp.zeros((), ends.dtype)
    else:
        factors, cdf, sf, error = _interpolated(span, (shapes, rates), reach, idle, y, ends, splits)
    # Centred on the mean, with one exponential for each point and nothing else of any cost.
    constants = log(shapes) / 2 - HALF_LOG_TWO_PI - stirling_error(shapes)
    excess = shapes * (stored(log(y))[None] - log(shapes / rates)) - (rates * y[None] - shapes)
    densities = exp(excess + jnp.where(idle, -np.inf, constants) + factors)
    cdf, sf = jnp.where(idle, 1, exp(cdf)), jnp.where(idle, 0, exp(sf))
    return Laws(densities, cdf, sf, error)


def _interpolated(
    span: Span,
    gamma: tuple[Array, Array],
    reach: Array,
    idle: Array,
    y: Array,
    ends: Array,
    splits: int,
) -> tuple[Array, Array, Array, Array]:
    """The logarithms of the factors and of both tails, and the error."""
    count = len(_PIECES) - 1
    edges = np.interp(np.arange(count * splits + 1) / splits, np.arange(count + 1), _PIECES)
    edges, (positions, to_series) = edges.astype(y.dtype), chebyshev(_ORDER, y.dtype)
    depths = edges[:-1, None] + np.diff(edges)[:, None] * (positions + 1) / 2
    top = lax.stop_gradient(jnp.maximum(y.max(), ends.max()))
    reach = jnp.where(idle, top, jnp.fmin(reach, top))
    nodes = reach * np.exp(depths).reshape(1, -1)
    values = log_values(span, jnp.concatenate([nodes, jnp.where(ends > reach, reach, ends)], 1))
    (pdf, _), (below, cdf), (above, sf) = (jnp.split(v, [depths.size], 1) for v in values)
    at_nodes = jnp.where(idle, 0, pdf - log_gamma_density(*gamma, nodes))
    series = jnp.einsum(
        "kn,lpn->klp", to_series, at_nodes.reshape(-1, *depths.shape), precision="highest"
    )

    depth = stored(log(y))[None] - log(reach)
    inside = jnp.clip(depth, edges[0], 0)
    piece = count_below(jnp.asarray(edges[1:-1]), inside)
    position = 2 * (inside - jnp.asarray(edges)[piece]) / jnp.asarray(np.diff(edges))[piece] - 1
    factors = chebyshev_sum([jnp.take_along_axis(row, piece, 1) for row in series], position)
    is_cut = reach < top
    factors = jnp.where((depth > 0) & is_cut, -np.inf, factors)

    # The last term of each piece's series, times about the probability of that piece.
    below, above = (tail.reshape(-1, *depths.shape) for tail in (below, above))
    masses = exp(jnp.minimum(below[..., -1], above[..., 0]))
    errors = jnp.where(masses > 0, jnp.abs(series[-1]) * masses, 0).sum(1)
    errors += jnp.where(is_cut[:, 0], exp(above[:, -1, -1]), 0)
    return factors, cdf, jnp.where(ends > reach, -np.inf, sf), errors.max()


def _mean_and_reach(span: Span) -> tuple[Array, Array]:
    """Roughly the mean, and where the tail is below about 1e-11. Further out, a contour takes many
    times as long."""
    shares = np.linspace(0, 1, _PROBES, dtype=span.stop.dtype)[None]
    times = span.start + (span.stop - span.start) * shares
    steps, rates = jnp.diff(span.model.shape_at(times)), span.model.rate_at(times)
    scales = 1 / jnp.minimum(rates[:, 1:], rates[:, :-1])
    mean, var = ((steps * scales**n).sum(1, keepdims=True) for n in (1, 2))
    return mean, mean + 7 * jnp.sqrt(var) + 25 * scales.max(1, keepdims=True)
