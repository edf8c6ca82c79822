"""The law of a gamma innovation at rate 1: an atom, and a negative binomial mixture of gammas.

With z = w (1 − rho)/rho and Kummer's function M, the density at w > 0 is
rho^shape shape (z/w) e^(−w/rho) M(1 + shape, 2, z). For a small w, P(W ≤ w) is
rho^shape e^(−z) M(1 + shape, 1, z), too high by less than the factor e^w. Both are sums over the
number n of gammas, taken term by term, as an integral in n, or expanded in 1/z.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.arithmetic import HALF_LOG_TWO_PI, stirling_series
from .._numerics.blocks import map_rows, when_any
from .._numerics.control import short_scan
from .._numerics.elementary import log, log1mexp, log1pmx, stirling_error
from .._numerics.polynomials import by_precision


class _Point(NamedTuple):
    shape: Array
    step: Array
    w: Array


def log_innovation_law(shape: Array, step: Array, w: Array, censored: Array) -> Array:
    """The log-density at w, or log P(W ≤ w) where `censored`. Both step and w are positive."""
    point = _Point(*jnp.broadcast_arrays(shape, step, w))
    log_z = lax.stop_gradient(_log_z(point))
    # The expansion's terms go as (shape²/z)^k / k!, and later as k!/z^k.
    limiting = log_z > jnp.maximum(2 * libm.log1p(shape) - math.log(10), math.log(64))
    peak = _peak(lax.stop_gradient(shape), libm.exp(jnp.where(limiting, 0, log_z)))
    wide = ~limiting & (peak > by_precision(w.dtype, 25, 50))

    def only(chosen: Array, harmless: tuple[float, ...]) -> _Point:
        return _Point(*(jnp.where(chosen, *pair) for pair in zip(point, harmless, strict=True)))

    value = jnp.where(
        limiting,
        _by_limit(only(limiting, (1, 1, 100)), censored),
        _by_series(only(~limiting & ~wide, (1, 1, 1)), censored),
    )
    return when_any(
        wide,
        lambda value: jnp.where(wide, _by_integral(only(wide, (1, 1, 50)), censored), value),
        value,
    )


def _log_z(point: _Point) -> Array:
    return log(point.w) + point.step + log1mexp(-point.step)


def _peak(shape: Array, z: Array) -> Array:
    """The n of the largest term, from (shape + n) z = n²."""
    return z / 2 + jnp.sqrt(z) * jnp.sqrt(z / 4 + shape)


def _by_series(point: _Point, censored: Array) -> Array:
    shape, step, w = point
    z = libm.exp(_log_z(point))
    second = jnp.where(censored, 1, 2).astype(w.dtype)

    def nest(total: Array, n: Any) -> tuple[Array, None]:
        return 1 + total * (shape + n) * z / (n * (n - 1 + second)), None

    orders = np.arange(by_precision(w.dtype, 64, 124), 0, -1, dtype=w.dtype)
    kummer = short_scan(nest, jnp.ones_like(z), orders, unroll=4)[0]
    density_factor = log(shape) + step + log1mexp(-step) - w
    return log(kummer) - z - shape * step + jnp.where(censored, 0, density_factor)


def _by_integral(point: _Point, censored: Array) -> Array:
    """Terms this wide in n sum to their integral, which the trapezoid rule gives to rounding."""
    shape, step, w = point
    rho, rest = libm.exp(-step), -libm.expm1(-step)
    mean = jnp.where(step < 20, w * libm.exp(jnp.minimum(step, 20)), libm.exp(log(w) + step))
    centre = lax.stop_gradient(_peak(shape, mean * rest))
    spread = lax.stop_gradient(lax.rsqrt(2 / centre - 1 / (shape + centre)))
    spacing = spread * by_precision(w.dtype, 1.0, 0.7)

    @jax.checkpoint
    def log_term(node: Array) -> Array:
        """Loader's (2000) centred forms of the Poisson and negative binomial masses."""
        offset = jnp.maximum(node * spacing, 1 - centre)
        n = centre + offset
        total = shape + n
        excess = (centre * rho - shape * rest) + offset * rho
        deviance = (
            _deviance(n, mean, (mean - centre) - offset)
            + _deviance(shape, total * rho, excess)
            + _deviance(n, total * rest, -excess)
        )
        stirling = stirling_series(1 / total) - 2 * stirling_series(1 / n)
        value = stirling - deviance + jnp.where(censored, log(total / n), 0) - log(total) / 2
        return jnp.where(n > 2, value, -np.inf)

    nodes = np.arange(-by_precision(w.dtype, 7, 14), by_precision(w.dtype, 10, 19), dtype=w.dtype)
    logs = map_rows(log_term, nodes, 16 * w.size)
    constant = log(spacing) + log(shape) / 2 - stirling_error(shape) - 2 * HALF_LOG_TWO_PI
    value = libm.logsumexp(logs, axis=0) + constant + jnp.where(censored, w - log(shape), -log(w))
    # The window misses the peak only where rounding has misplaced its centre.
    inside = jnp.maximum(logs[0], logs[-1]) < logs.max(0) - 10
    return jnp.where(inside, value, np.nan)


def _by_limit(point: _Point, censored: Array) -> Array:
    """The gamma law times a series in 1/z. Here the integral's derivative in step would cancel."""
    shape, step, w = point
    inverse_z, other = libm.exp(-_log_z(point)), jnp.where(censored, shape, shape - 1)

    def nest(total: Array, k: Any) -> tuple[Array, None]:
        return (1 + total) * ((shape - k) * inverse_z * (other - k) / (k + 1)), None

    orders = np.arange(by_precision(w.dtype, 32, 48), dtype=w.dtype)[::-1]
    correction = libm.log1p(short_scan(nest, jnp.zeros_like(w), orders)[0])
    centred = log(shape) / 2 - _deviance(shape, w, w - shape) - stirling_error(shape)
    value = centred - HALF_LOG_TWO_PI + shape * log1mexp(-step) + correction
    return value + jnp.where(censored, w - log(shape), -log(w))


def _deviance(count: Array, mean: Array, excess: Array) -> Array:
    """count log(count/mean) + excess, given excess = mean − count."""
    near = jnp.abs(excess) < count / 2
    far = count * (log(count) - log(mean)) + excess
    return jnp.where(near, -count * log1pmx(jnp.where(near, excess / count, 0)), far)
