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

from ._model import Model
from ._numerics.blocks import when_any
from ._numerics.elementary import by_precision, log, power
from .curves import Constant, Exponential, Power, Step

_PROBES = 16
_RANGE = 0.75
"""Times, curves and slopes are trusted from the smallest float to this power, up to its inverse."""
_NOISY = 0.02
"""A drift above this shows rounding, as in 1 − exp(−t), or that the power law has not set in."""


class PowerLaws(NamedTuple):
    """For each of a batch of intervals from the origin.

    Attributes:
        share: t₀ over the interval's length. It is 0 where there is no continuation, and the other
            fields are then harmless stand-ins.
        mass: A.
        log_mass: log A, which is finite even if A underflows.
        rate: B.
        log_rate: log B, likewise.
        ratio: q / p.
        drift: how much the exponents still change near t₀, over p: about the error of `ratio`.
    """

    share: Array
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


def may_be_singular(model: Model) -> bool:
    """Whether the rate's kind allows it to tend to 0 or infinity at the origin."""
    return not isinstance(model.rate, Constant | Exponential | Step)


def first_piece(model: Model, stop: Array) -> Array:
    """The end of the part of each (0, stop] that has no break."""
    breaks = model.all_breaks()
    if not breaks.size:
        return stop
    first = jnp.where(breaks > 0, breaks, np.inf).min()
    return jnp.where(first < stop, first, stop)


def power_laws(model: Model, start: Array, horizon: Array) -> PowerLaws:
    """For each (start, horizon] with no break that begins at a singular origin. They can be
    differentiated, with `share` held fixed."""
    fixed, zero = lax.stop_gradient(model), jnp.zeros_like(horizon)
    at_origin = fixed.rate_at(jnp.zeros((), horizon.dtype))
    singular = ~((at_origin > 0) & (at_origin < np.inf)) | _is_power_law(fixed.rate)
    wanted = singular & (start == 0) & (horizon > 0)
    horizon = jnp.where(wanted, horizon, 1)

    def measure(none: PowerLaws) -> PowerLaws:
        # An interval that ends before t₀ is all continuation.
        least = float(jnp.finfo(horizon.dtype).tiny) ** (1 / 3)
        reach = jnp.where(horizon > least, horizon, least)
        depths, drift = _choose_depth(fixed, lax.stop_gradient(reach))
        laws = _through(model, horizon, reach, depths, drift)
        return laws.where(wanted & jnp.isfinite(laws.log_rate + laws.ratio) & (laws.mass >= 0))

    return when_any(wanted, measure, PowerLaws(*(zero + value for value in _NONE)))


def _is_power_law(curve: object) -> Array | bool:
    return curve.shift == 0 if isinstance(curve, Power) else False


def _log_ratio(earlier: Array, later: Array) -> Array:
    """0 for a curve that has underflowed or is flat."""
    usable = (earlier > 0) & (later > 0) & (earlier < np.inf) & (later < np.inf)
    return log(jnp.where(usable, later, 1) / jnp.where(usable, earlier, 1))


def _choose_depth(model: Model, horizon: Array) -> tuple[Array, Array]:
    """log(horizon / t) for t₀ and for the probe after it, and the change of the exponents there.

    t₀ is the earliest probe at which the curves, and their derivatives in time, have room in the
    dtype.
    """
    limit = -_RANGE * float(np.log(jnp.finfo(horizon.dtype).tiny))
    depths = np.geomspace(2, limit, _PROBES, dtype=horizon.dtype)[:, None]
    times = horizon[None] * np.exp(-depths)
    slopes, rates = model.slope_at(times), model.rate_at(times)
    log_times, log_slopes, log_rates = log(horizon)[None] - depths, log(slopes), log(rates)
    sizes = [log_times, log_slopes + log_times, log_rates]
    steepness = [log_slopes - log_times, log_rates - log_times]
    roomy = jnp.all(jnp.abs(jnp.stack(sizes)) < limit, 0)
    roomy &= jnp.all(jnp.stack(steepness) < 1.2 * limit, 0)
    exponents = (_log_ratio(x[1:], x[:-1]) / np.diff(depths, axis=0) for x in (slopes, rates))
    changes = [jnp.abs(jnp.diff(x, axis=0)) for x in exponents]
    drifts = sum(
        jnp.where(_is_power_law(curve), 0, change)
        for curve, change in zip((model.shape, model.rate), changes, strict=True)
    )
    rows = lax.iota(np.int32, _PROBES - 2)[:, None]
    chosen = jnp.where(roomy[2:] & (drifts < _NOISY), rows, 0).max(0)
    pair = jnp.stack([chosen + 2, chosen + 1])
    return jnp.asarray(depths[:, 0])[pair], jnp.where(rows == chosen[None], drifts, 0).sum(0)


def _through(model: Model, horizon: Array, reach: Array, depths: Array, drift: Array) -> PowerLaws:
    """The power laws through the curves' values at two times."""
    shares = jnp.exp(-depths)
    times, span = reach[None] * shares, log(shares[1] / shares[0])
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
    share = lax.stop_gradient(jnp.where(horizon == reach, shares[0], times[0] / horizon))
    share = jnp.minimum(share, 1)
    back = jnp.where(horizon == reach, 1, share * horizon / times[0])
    log_mass = log(times[0] / p) + model.log_slope_at(times[0]) + p * log(back)
    return PowerLaws(
        share,
        times[0] * slopes[0] / p * power(back, p),
        log_mass,
        rates[0] * power(back, q),
        model.log_rate_at(times[0]) + q * log(back),
        q / p,
        lax.stop_gradient(drift / p),
    )
