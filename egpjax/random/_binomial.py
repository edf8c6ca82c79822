"""Binomial variates: inversion for small means, transformed rejection (Hörmann 1993) for large."""

import jax.numpy as jnp
from jax import Array

from .._numerics import libm
from .._numerics.arithmetic import log1p
from .._numerics.checks import is_nonnegative
from .._numerics.elementary import log
from .._numerics.polynomials import by_precision
from ._loops import rejection
from ._poisson import _log_mass
from ._stream import Stream

_INVERSION_LIMIT = 10.0


def draw_split(stream: Stream, count: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """How many of `count` go left and right, at odds of `left` to `right`. Counts are floats.

    The rarer side is the one drawn, so it is right however uneven the odds are.
    """
    share = jnp.minimum(left, right) / (left + right)
    valid = is_nonnegative(count) & (share >= 0)
    rare = rejection(_propose, stream, (count, share), valid=valid)
    flipped = left > right
    return jnp.where(flipped, count - rare, rare), jnp.where(flipped, rare, count - rare)


def _propose(stream: Stream, parameters: tuple[Array, Array]) -> tuple[Array, Array]:
    count, share = parameters
    uniform, level = stream.uniforms(2, count.dtype)
    small = count * share < _INVERSION_LIMIT
    candidate, accepted = _transformed(count, share, uniform, level)
    return jnp.where(small, _invert(count, share, level), candidate), small | accepted


def _invert(count: Array, share: Array, level: Array) -> Array:
    """Count the k with U < P(N > k). Working from the upper tail keeps tiny means right."""
    log_none = count * log1p(-share)
    mass, tail, odds = libm.exp(log_none), -libm.expm1(log_none), share / (1 - share)
    # Below this the subtractions leave only rounding error, and the search has to end.
    floor = tail * float(jnp.finfo(count.dtype).eps) / 16
    successes = jnp.zeros_like(level)
    for k in range(by_precision(count.dtype, 34, 48)):
        successes = jnp.where(level < tail, k + 1, successes)
        mass = mass * ((count - k) * odds * (1 / (k + 1)))
        tail = jnp.where(mass > floor, tail - mass, 0)
    return jnp.minimum(successes, count)


def _transformed(count: Array, share: Array, uniform: Array, level: Array) -> tuple[Array, Array]:
    """A candidate, found as its offset from the mean so that no digits are lost at huge counts."""
    mean = count * share
    base, deviation = jnp.floor(mean), jnp.sqrt(mean * (1 - share))
    fraction = mean - base
    width = 1.15 + 2.53 * deviation
    spread = -0.0873 + 0.0248 * width + 0.01 * share
    edge = jnp.minimum(uniform, 1 - uniform)
    offset = jnp.floor((2 * spread / edge + width) * (uniform - 0.5) + fraction + 0.5)
    hat = (2.83 + 5.1 / width) * deviation / (spread / (edge * edge) + width)

    def log_weight(offset: Array) -> Array:
        """A binomial mass is proportional to the product of two Poisson masses."""
        successes, excess = base + offset, offset - fraction
        failures = _log_mass(count - successes, -excess, count - mean)
        return _log_mass(successes, excess, mean) + failures

    log_ratio = log_weight(offset) - log_weight(jnp.floor(fraction + share))
    inside = (base + offset >= 0) & (base + offset <= count)
    return base + offset, inside & (log(level * hat) <= log_ratio)
