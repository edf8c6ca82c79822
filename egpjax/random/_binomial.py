"""Binomial variates: inversion for small means, transformed rejection (Hörmann 1993) for large."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._loops.blocks import when_any
from .._math.elementary import exp, expm1, log, log1p
from .._math.polynomials import by_precision
from .._shell.checks import is_nonnegative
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
    small = count * share < _INVERSION_LIMIT
    rare = rejection(_propose, stream.fork(0), _Hat.of(count, share), valid=valid & ~small)

    def invert(rare: Array) -> Array:
        return jnp.where(valid & small, _invert(count, share, stream.fork(1)), rare)

    rare = when_any(valid & small, invert, rare)
    flipped = left > right
    return jnp.where(flipped, count - rare, rare), jnp.where(flipped, rare, count - rare)


def _invert(count: Array, share: Array, stream: Stream) -> Array:
    """Count the k with U < P(N > k). Working from the upper tail keeps tiny means right."""
    level, log_none = stream.uniform(count.dtype), count * log1p(-share)
    mass, tail, odds = exp(log_none), -expm1(log_none), share / (1 - share)
    # Below this the subtractions leave only rounding error, and the search has to end.
    floor = tail * float(jnp.finfo(count.dtype).eps) / 16
    successes = jnp.zeros_like(level)
    for k in range(by_precision(count.dtype, 34, 48)):
        successes = jnp.where(level < tail, k + 1, successes)
        mass = mass * ((count - k) * odds * (1 / (k + 1)))
        tail = jnp.where(mass > floor, tail - mass, 0)
    return jnp.minimum(successes, count)


class _Hat(NamedTuple):
    """What all the tries of a draw share: Hörmann's b, and the logarithm of his α times the weight
    of the mode."""

    trials: Array
    share: Array
    width: Array
    log_height: Array

    @classmethod
    def of(cls, count: Array, share: Array) -> "_Hat":
        mean = count * share
        deviation = jnp.sqrt(mean * (1 - share))
        width = 1.15 + 2.53 * deviation
        at_mode = _log_weight(count, mean, jnp.floor(mean - jnp.floor(mean) + share))
        return cls(count, share, width, at_mode + log((2.83 + 5.1 / width) * deviation))


def _propose(stream: Stream, hat: _Hat) -> tuple[Array, Array]:
    """A candidate, found as its offset from the mean so that no digits are lost at huge counts."""
    count, share, width, log_height = hat
    uniform, level = stream.uniforms(2, count.dtype)
    mean = count * share
    base, edge = jnp.floor(mean), jnp.minimum(uniform, 1 - uniform)
    spread = -0.0873 + 0.0248 * width + 0.01 * share
    offset = jnp.floor((2 * spread / edge + width) * (uniform - 0.5) + (mean - base) + 0.5)
    log_hat = log(level / (spread / (edge * edge) + width)) + log_height
    inside = (base + offset >= 0) & (base + offset <= count)
    return base + offset, inside & (log_hat <= _log_weight(count, mean, offset))


def _log_weight(count: Array, mean: Array, offset: Array) -> Array:
    """Of floor(mean) + offset. A binomial mass is proportional to a product of Poisson masses."""
    successes, excess = jnp.floor(mean) + offset, offset - (mean - jnp.floor(mean))
    return _log_mass(successes, excess, mean) + _log_mass(count - successes, -excess, count - mean)
