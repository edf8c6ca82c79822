"""The curves next to a singular origin, continued as power laws to where floats cannot go.

With a = t^0.1, a thousandth of the shape lies before t = 1e-30. If the rate tends to 0 or infinity
there, that part decides the moments and the far tails. Below some small time t₀ the curves are
therefore taken to be a(t) − a(0) = A (t/t₀)^p and b(t) = B (t/t₀)^q, with measured exponents. In
terms of the share u of A, the rate is then B u^(q/p), and no time is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.blocks import when_any
from .._math.elementary import exp, log, power, quotient
from .._math.polynomials import by_precision
from ._formulas import Power
from ._model import Model

_PROBES = 32
_RANGE = 0.75
"""Times, curves and slopes are trusted from the smallest float to this power, up to its inverse."""
_NOISY = 0.02
"""A drift above this shows rounding, as in 1 − exp(−t), or that the power law has not set in."""


class PowerLaws(NamedTuple):
    """For each of a batch of intervals from the origin.

    Attributes:
        time: t₀. It is 0 where there is no continuation, and the other fields are then harmless
            stand-ins.
        mass: A.
        log_mass: log A, which is finite even if A underflows.
        rate: B.
        log_rate: log B, likewise.
        ratio: q / p.
        drift: how much the exponents still change near t₀, over p: about the error of `ratio`.
    """

    time: Array
    mass: Array
    log_mass: Array
    rate: Array
    log_rate: Array
    ratio: Array
    drift: Array

    def where(self, kept: Array) -> "PowerLaws":
        """With no continuation for the other intervals."""
        return PowerLaws(*(jnp.where(kept, *pair) for pair in zip(self, _NONE, strict=True)))

    def are_accurate(self) -> Array:
        """Whether the law of the increment is right to working precision."""
        return self.mass * self.drift <= by_precision(self.mass.dtype, 1e-4, 1e-11)


_NONE = PowerLaws(0, 0, 0, 1, 0, 0, 0)  # type: ignore[arg-type]


def first_piece(model: Model, stop: Array) -> Array:
    """The end of the part of each (0, stop] that has no break."""
    breaks = model.all_breaks()
    if not breaks.size:
        return stop
    first = jnp.where(breaks > 0, breaks, np.inf).min()
    return jnp.where(first < stop, first, stop)


def power_laws(model: Model, start: Array, horizon: Array) -> PowerLaws:
    """For each (start, horizon] with no break that begins at a singular origin. They can be
    differentiated, with t₀ a fixed share of the horizon."""
    fixed, zero = lax.stop_gradient(model), jnp.zeros_like(horizon)
    at_origin = fixed.rate_at(jnp.zeros((), horizon.dtype))
    singular = ~((at_origin > 0) & (at_origin < np.inf)) | _is_power_law(fixed.rate)
    wanted = singular & (start == 0) & (horizon > 0)
    horizon = jnp.where(wanted, horizon, 1)

    def measure(none: PowerLaws) -> PowerLaws:
        # An interval that ends before t₀ is all continuation.
        least = float(jnp.finfo(horizon.dtype).tiny) ** (1 / 3)
        reach = jnp.maximum(lax.stop_gradient(horizon), least)
        depths, drift = _choose_depth(fixed, reach)
        laws = _through(model, horizon, reach, depths, drift)
        # A rate that has levelled off at t₀ has its singularity still to come.
        fits = jnp.where(at_origin == 0, laws.ratio > 0, (at_origin != np.inf) | (laws.ratio < 0))
        found = fits & jnp.isfinite(laws.log_rate + laws.ratio) & (laws.mass >= 0)
        return laws.where(wanted & found)

    return when_any(wanted, measure, PowerLaws(*(zero + value for value in _NONE)))


def _is_power_law(curve: object) -> Array | bool:
    return curve.shift == 0 if isinstance(curve, Power) else False


def _log_ratio(earlier: Array, later: Array) -> Array:
    """0 for a curve that has underflowed or is flat."""
    usable = (earlier > 0) & (later > 0) & (earlier < np.inf) & (later < np.inf)
    return log(quotient(jnp.where(usable, later, 1), jnp.where(usable, earlier, 1)))


def _earlier(horizon: Array, depths: Array) -> Array:
    """horizon × exp(−depths), where the second factor alone may underflow."""
    root = exp(-depths / 2)
    return horizon[None] * root * root


def _choose_depth(model: Model, horizon: Array) -> tuple[Array, Array]:
    """log(horizon / t) for t₀ and for a time soon after it, and the change of the exponents there.

    t₀ is the earliest probe at which the curves, and their derivatives in time, have room in the
    dtype.
    """
    limits = jnp.finfo(horizon.dtype)
    limit = -_RANGE * float(np.log(limits.tiny))
    shares = np.linspace(0, 1, _PROBES, dtype=horizon.dtype)[:, None] ** 2
    deepest = 2 + shares * (limit - 2.1 + jnp.maximum(log(horizon), 0))[None]
    span = jnp.minimum(deepest / 2, limit / 16)
    depths = jnp.stack([deepest, deepest - span, deepest - 2 * span])
    times = _earlier(horizon[None], depths)
    slopes, rates = model.slope_at(times), model.rate_at(times)
    log_time, log_slope, log_rate = log(horizon)[None] - deepest, log(slopes[0]), log(rates[0])
    roomy = jnp.all(jnp.abs(jnp.stack([log_time, log_slope + log_time, log_rate])) < limit, 0)
    roomy &= jnp.maximum(log_slope, log_rate) - log_time < 1.2 * limit
    drifts, spans = 0 * span, _log_ratio(times[:-1], times[1:])
    for curve, values in ((model.shape, slopes), (model.rate, rates)):
        earlier, later = _log_ratio(values[:-1], values[1:]) / spans
        noise = 4 * float(limits.eps) * (jnp.abs(earlier) + 1 / span)
        change = jnp.maximum(jnp.abs(later - earlier) - noise, 0)
        drifts += jnp.where(_is_power_law(curve), 0, change)
    rows = lax.iota(np.int32, _PROBES)[:, None]
    chosen = rows == jnp.where(roomy & (drifts < _NOISY), rows, 0).max(0)[None]
    return jnp.where(chosen[None], depths[:2], 0).sum(1), jnp.where(chosen, drifts, 0).sum(0)


def _through(model: Model, horizon: Array, reach: Array, depths: Array, drift: Array) -> PowerLaws:
    """The power laws through the curves' values at two times."""
    times = _earlier(reach, depths)
    span = log(times[1] / times[0])
    times *= jnp.where(horizon < times[0], 1, horizon / lax.stop_gradient(horizon))[None]
    slopes, rates = model.slope_at(times), model.rate_at(times)
    exponents = []
    for curve, values, offset in ((model.shape, slopes, 1), (model.rate, rates, 0)):
        exponent = offset + _log_ratio(*values) / span
        if isinstance(curve, Power):
            exponent = jnp.where(curve.shift == 0, curve.exponent, exponent)
            # The probes cannot see a shift that is far below them.
            drift = jnp.where((curve.shift != 0) & (curve.shift < times[0]), 1, drift)
        exponents.append(exponent)
    p, q = exponents
    p = jnp.where(p > 0, p, np.nan)
    back = jnp.where(horizon < times[0], horizon / lax.stop_gradient(times[0]), 1)
    log_mass = log(times[0] / p) + model.log_slope_at(times[0]) + p * log(back)
    return PowerLaws(
        jnp.where(horizon < times[0], horizon, times[0]),
        times[0] * slopes[0] / p * power(back, p),
        log_mass,
        rates[0] * power(back, q),
        model.log_rate_at(times[0]) + q * log(back),
        q / p,
        lax.stop_gradient(drift / p),
    )
