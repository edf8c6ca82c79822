"""Poisson variates: inversion for small rates, transformed rejection (Hörmann 1993) for large."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._arrays.trees import as_floats
from .._loops.blocks import any_in_batch
from .._loops.compiling import compiled
from .._loops.control import cond, while_loop
from .._math.elementary import exp, expm1, log, log1pmx
from .._math.polynomials import by_precision
from .._math.stirling import HALF_LOG_TWO_PI, stirling_series
from .._shell.checks import draw_shape, require, require_nonnegative
from ._loops import draw_array, rejection
from ._no_gradient import refuse_gradient
from ._stream import Stream

_INVERSION_LIMIT = (10.0, 32.0)
"""In each precision. Inversion is the faster up to 32, but it adds a rounding for each term."""
_TERMS_A_ROUND = 8
_MAX_TERMS = 128


def poisson(
    key: Array, lam: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draws with P(k) = lam^k e^(−lam) / k!, for any finite rate from 0 up.

    The counts are floats by default, so that they cannot wrap around and bad input can give NaN.
    They are exact integers up to 2²⁴ in float32 and 2⁵³ in float64, and rounded beyond.

    Args:
        key: a PRNG key.
        lam: rates, which broadcast to `shape`.
        shape: the shape of the result; by default that of `lam`.
        dtype: by default the float dtype of `lam`. With a signed integer dtype, a traced rate
            that is invalid or whose count does not fit gives −1.

    >>> egp.random.poisson(jax.random.key(0), jnp.array([0.0, 0.0]), dtype=int).tolist()
    [0, 0]
    """
    integer = dtype is not None and jnp.issubdtype(dtype, jnp.signedinteger)
    (lam,) = as_floats(lam, dtype=None if integer else dtype)
    require_nonnegative("lam", lam)
    result = jax.dtypes.canonicalize_dtype(dtype) if integer else lam.dtype
    if integer:
        largest = float(jnp.iinfo(result).max)
        must_be = f"small enough for its counts to fit {result} (leave dtype out for floats)"
        require("lam", lam, lambda rate: rate + 10 * rate**0.5 < largest, must_be)
    return _poisson(key, lam, draw_shape(shape, lam), result)


@compiled("shape", "dtype")
def _poisson(key: Array, rate: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    rate = refuse_gradient("poisson", rate)
    if dtype == rate.dtype:
        return draw_array(draw_poisson, key, shape, rate)
    base, offset = draw_array(_draw_in_parts, key, shape, rate)
    fits = base + offset < float(jnp.iinfo(dtype).max)
    return jnp.where(fits, base.astype(dtype) + offset.astype(dtype), -1)


def draw_poisson(stream: Stream, rate: Array) -> Array:
    """One count a lane, as a float. A negative or infinite rate gives NaN."""
    base, offset = _draw_in_parts(stream, rate)
    return base + offset


def _draw_in_parts(stream: Stream, rate: Array) -> tuple[Array, Array]:
    """A count as a base and an offset, each an exact integer even where their sum is not."""
    rate = lax.stop_gradient(rate)
    limit = by_precision(rate.dtype, *_INVERSION_LIMIT)
    small, large = (rate >= 0) & (rate < limit), (rate >= limit) & (rate < np.inf)
    inverted = _invert(stream.fork(0), jnp.where(small, rate, 0))
    counts = jnp.where(small, inverted.astype(rate.dtype), np.nan)
    offset = cond(
        jnp.any(large),
        lambda: jnp.where(large, rejection(_propose, stream.fork(1), rate, valid=large), counts),
        lambda: counts,
    )
    return jnp.broadcast_to(jnp.where(large, jnp.floor(rate), 0), offset.shape), offset


def draw_modest_poisson(stream: Stream, rate: Array) -> Array:
    """One int32 count a lane, for a rate from 0 up, as a sum of counts that inversion can draw.

    Its cost grows with the rate. Where that is seldom large, it spares compiling the other method.
    """
    parts = jnp.ceil(rate * (1 / min(_INVERSION_LIMIT)))

    def add_part(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, count = carry
        part = jnp.where(done < parts, rate / parts, 0)
        return done + 1, count + _invert(stream.fork(done), part)

    start = jnp.zeros((), rate.dtype), jnp.zeros(stream.lane.shape, np.int32)
    return while_loop(lambda carry: any_in_batch(carry[0] < parts), add_part, start)[1]


def _invert(stream: Stream, rate: Array) -> Array:
    """Count the k with U < P(N > k). Working from the upper tail keeps tiny rates right."""
    level, positive = stream.uniform(rate.dtype), -expm1(-rate)
    # Past the mode and below this, the subtractions leave only rounding error.
    floor = positive * float(jnp.finfo(rate.dtype).eps) / 16

    def search(carry: Any) -> Any:
        k, mass, tail, count, _ = carry
        inverses = 1 / (k + np.arange(1, _TERMS_A_ROUND + 1, dtype=rate.dtype))
        for inverse in inverses:
            k, count = k + 1, count + (level < tail).astype(np.int32)
            mass = mass * rate * inverse
            tail = jnp.where((mass > floor) | (k < rate), tail - mass, 0)
        return k, mass, tail, count, (k < _MAX_TERMS) & any_in_batch(count == k.astype(np.int32))

    none = jnp.zeros(stream.lane.shape, np.int32)
    start = (jnp.zeros((), rate.dtype), exp(-rate), positive, none, jnp.asarray(True))
    return while_loop(lambda carry: carry[4], search, start)[3]


def _propose(stream: Stream, rate: Array) -> tuple[Array, Array]:
    """A candidate as its offset from floor(rate), so that no digits are lost at huge rates."""
    uniform, level = stream.uniforms(2, rate.dtype)
    centred = uniform - 0.5
    edge = jnp.minimum(uniform, 1 - uniform)
    width = 0.931 + 2.53 * jnp.sqrt(rate)
    spread = -0.059 + 0.02483 * width
    fraction = rate - jnp.floor(rate)
    offset = jnp.floor((2 * spread / edge + width) * centred + fraction + 0.43)
    hat = (1.1239 + 1.1328 / (width - 3.4)) / (spread / (edge * edge) + width)
    count = jnp.floor(rate) + offset
    return offset, (count >= 0) & (log(level * hat) <= _log_mass(count, offset - fraction, rate))


def _log_mass(count: Array, excess: Array, rate: Array) -> Array:
    """log P(N = count) in Stirling's centred form, with excess = count − rate."""
    # Stirling's series needs an argument of 10 or more, so small counts are shifted up by 10.
    shift = jnp.where(count < 10, 10, 0).astype(rate.dtype)
    rising = count + 1
    for step in range(2, 11):
        rising = rising * (count + step)
    ratio = jnp.where(count < 10, rising / rate**5 / rate**5, 1)
    count, excess = count + shift, excess + shift
    deviance = count * log1pmx(-excess / count)
    return deviance - stirling_series(1 / count) - HALF_LOG_TWO_PI + log(ratio / jnp.sqrt(count))
