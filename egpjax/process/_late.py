"""A lifetime at times so late that the shape leaves the range of floats, or at infinity.

If the rate has kept up with the shape, the jumps are by then so small that wear is a steady drift.
From a handover time T on, the path gains D = ∫ da / b, so the reliability at t is the cdf of the
wear up to T at the margin less D. If the rate has not kept up, every unit has failed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.compiling import compiled, is_small
from .._math.elementary import exp, log
from .._math.polynomials import by_precision
from .._math.quadrature import tanh_sinh
from .._math.roots import search_root
from ..curves._model import Model
from ..inversion._atoms import huge_rate

_STEADY_SHAPE = (1e28, 1e36)
"""In each precision: a shape whose scatter is far below rounding."""
_NEGLIGIBLE_VARIANCE = (1e-5, 1e-13)
"""In each precision: the variance, over the margin squared, that a drift may leave out."""
_TREND = 8.0
"""The stretch of log t from which the drift is extrapolated to infinity."""


class Handover(NamedTuple):
    """Where the random part of the wear ends and the drift takes over, for each time.

    Attributes:
        time: after the start, at which to take the increment's cdf. It is NaN if none will do.
        margin: at which to take it: what the drift has left of the whole margin.
        drifts: whether a drift stands for the wear after `time`.
        log_speed: log(a′/b) of that drift, at its end.
        failed: whether the drift alone has passed the margin.
    """

    time: Array
    margin: Array
    drifts: Array
    log_speed: Array
    failed: Array


def forever(dtype: np.dtype) -> float:
    """The time that stands for infinity. It is beyond the range in which quantiles are sought."""
    return 0.998 * float(jnp.finfo(dtype).max)


@compiled(quick=is_small)
def without_handover(model: Model, start: Array, margin: Array, t: Array) -> tuple[Handover, Array]:
    """What holds at ordinary times, and which times are late."""
    start, margin, t = jnp.broadcast_arrays(start, margin, t)
    no = jnp.zeros(t.shape, bool)
    growth = model.shape_at(start + t) - model.shape_at(start)
    late = (growth > by_precision(t.dtype, *_STEADY_SHAPE)) | (t >= forever(t.dtype))
    return Handover(t, margin, no, jnp.zeros_like(t), no), late & (margin > 0)


@compiled()
def hand_over(
    model: Model, start: Array, plain: Handover, late: Array, far_tail: Array
) -> Handover:
    """`plain`, with the handover for the `late` times.

    Once a steady drift alone has passed the margin, the reliability is far below any float. Its
    logarithm can take a rule in time over hundreds of decades of the rate, so it is followed only
    if the `far_tail` is wanted. Otherwise the unit counts as failed.
    """
    dtype = plain.time.dtype
    start, infinite = jnp.broadcast_to(start, late.shape), plain.time >= forever(dtype)
    stop = jnp.where(late, jnp.minimum(start + plain.time, forever(dtype)), start + 1)
    latest = jnp.where(infinite, jnp.minimum(stop, forever(dtype) ** 0.6), stop)
    time = _handover_time(*lax.stop_gradient((model, start, jnp.maximum(latest, start))))
    drift, log_speed = _drift(model, time, stop, late & infinite)
    margin = jnp.where(late, plain.margin, 1)
    # The scatter of what the drift stands for is at most about √(D / b).
    log_variance = log(jnp.minimum(drift, margin)) - model.log_rate_at(time)
    steady = log_variance - 2 * log(margin) < math.log(by_precision(dtype, *_NEGLIGIBLE_VARIANCE))
    drifts = late & steady & (drift < margin)
    out_of_range = infinite | (model.shape_at(stop) > huge_rate(dtype) / 256)
    failed = late & (out_of_range | steady & ~far_tail) & (drift >= margin)
    unknown = late & infinite & ~drifts & ~failed
    return Handover(
        jnp.where(
            drifts, time - start, jnp.where(failed, 0, jnp.where(unknown, np.nan, plain.time))
        ),
        plain.margin - jnp.where(drifts, drift, 0),
        drifts,
        jnp.where(drifts, log_speed, 0),
        failed,
    )


def _handover_time(model: Model, start: Array, stop: Array) -> Array:
    """When the shape has grown enough to be steady, or else `stop`."""
    limits, base = jnp.finfo(stop.dtype), model.shape_at(start)
    level = by_precision(stop.dtype, *_STEADY_SHAPE)

    def side(log_time: Array) -> tuple[Array, Array]:
        now, later = model.shape_at(jnp.stack([exp(log_time), 1.25 * exp(log_time)]))
        # With a small coefficient, a formula overflows on the way to a modest value.
        growth = jnp.where(later < np.inf, now - base, np.inf)
        return log(jnp.maximum(growth / level, limits.tiny)), jnp.full_like(growth, np.nan)

    lower = log(jnp.maximum(start, limits.tiny))
    upper = jnp.maximum(log(stop), lower)
    return jnp.clip(exp(search_root(side, upper, lower, upper)), start, stop)


def _drift(model: Model, time: Array, stop: Array, infinite: Array) -> tuple[Array, Array]:
    """∫ da / b from `time` to `stop`, or to infinity as a power law, and log(a′/b) at `stop`."""
    nodes, _, weights = tanh_sinh(by_precision(time.dtype, 65, 257), time.dtype, 3.2)
    first, last = log(time)[..., None], log(stop)[..., None]
    log_times = jnp.concatenate(
        [first + jnp.tensordot((last - first)[..., 0], nodes, 0), last - _TREND, last], -1
    )
    log_slopes, log_rates = (f(exp(log_times)) for f in (model.log_slope_at, model.log_rate_at))
    # Where both overflow even as logarithms, earlier times have shown which of them wins.
    log_speeds = jnp.where(log_rates == np.inf, -np.inf, log_slopes - log_rates)
    densities = log_speeds + log_times
    terms = exp(densities[..., :-2]) * jnp.broadcast_to(weights, densities[..., :-2].shape)
    drift = (last - first)[..., 0] * terms.sum(-1)
    earlier, final = densities[..., -2], densities[..., -1]
    fades = infinite & (final > -np.inf) & (final < earlier)
    rest = exp(final) * _TREND / jnp.where(fades, earlier - final, 1)
    rest = jnp.where(fades, rest, jnp.where(infinite & (final > -np.inf), np.inf, 0))
    return drift + rest, log_speeds[..., -1]
