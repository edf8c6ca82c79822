"""The binary exponent of a float, read from its bits and written to them.

A TPU keeps a float64 as two float32s, and has no such bits. There both are done by arithmetic.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SQRT_HALF = math.sqrt(0.5)


def split_exponent(x: Array) -> tuple[Array, Array]:
    """k and f with x = 2^k (1 + f) and 1 + f in [√½, √2)."""
    normal, shift = normalised(x)
    exponent, fraction = split_normal(normal)
    return exponent + shift, fraction


def normalised(x: Array) -> tuple[Array, Array]:
    """y and k with x = 2^k y, where y is not subnormal. A GPU keeps such numbers, and their bits
    hold no exponent."""
    limits = jnp.finfo(x.dtype)
    subnormal = x < limits.tiny
    shift = jnp.where(subnormal, -limits.nmant, jnp.zeros_like(x))
    return jnp.where(subnormal, x * 2.0**limits.nmant, x), shift


def split_normal(x: Array) -> tuple[Array, Array]:
    """`split_exponent` for an x that is not subnormal."""
    return _split_bits(x) if x.dtype == np.float32 else _split_double(x)


def two_to_the(whole: Array) -> Array:
    """For a whole number, which is clipped to the exponents of the normal floats."""
    return _from_bits(whole) if whole.dtype == np.float32 else _double_two_to_the(whole)


@jax.jit
def _split_double(x: Array) -> tuple[Array, Array]:
    return lax.platform_dependent(x, tpu=_split_by_arithmetic, default=_split_bits)


@jax.jit
def _double_two_to_the(whole: Array) -> Array:
    return lax.platform_dependent(whole, tpu=_from_halves, default=_from_bits)


def _split_bits(x: Array) -> tuple[Array, Array]:
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    mantissa_bits = integer.type(jnp.finfo(x.dtype).nmant)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.asarray(SQRT_HALF, x.dtype).view(integer)) >> mantissa_bits
    mantissa = lax.bitcast_convert_type(bits - (exponent << mantissa_bits), x.dtype)
    return exponent.astype(np.int32).astype(x.dtype), mantissa - 1


def _from_bits(whole: Array) -> Array:
    limits = jnp.finfo(whole.dtype)
    integer = np.dtype(f"int{limits.bits}")
    biased = jnp.clip(whole, limits.minexp, limits.maxexp - 1) + (limits.maxexp - 1)
    bits = biased.astype(np.int32).astype(integer) << integer.type(limits.nmant)
    return lax.bitcast_convert_type(bits, whole.dtype)


def _split_by_arithmetic(x: Array) -> tuple[Array, Array]:
    """Within the range of float32, which is all that a TPU has."""
    x = lax.stop_gradient(x)
    exponent = _split_bits(x.astype(np.float32))[0].astype(x.dtype)
    return exponent, x * _from_halves(-exponent) - 1


def _from_halves(whole: Array) -> Array:
    whole = whole.astype(np.float32)
    half = jnp.floor(whole * 0.5)
    first, second = (_from_bits(part).astype(np.float64) for part in (half, whole - half))
    return first * second
