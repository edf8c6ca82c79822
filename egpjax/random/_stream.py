"""Counter-based random numbers: every element of a batch has a stream of its own.

A number depends only on the key, the element's index (its lane) and the forks taken, so a loop can
redraw single lanes, and the batch can be blocked or sharded without changing a draw.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree, static
from .._math.angles import sin_pi
from .._math.elementary import log1p, log_of_positive
from .._shell.batches import MemberKey

_CIPHER = "threefry2x32"
_GOLDEN = np.uint32(0x9E3779B9)
# For words of 32 and of 64 bits.
_ROTATIONS = {32: ((13, 15, 26, 6), (17, 29, 16, 24)), 64: ((16, 42, 12, 31), (16, 32, 24, 21))}
_KEY_PARITY = {32: 0x1BD11BDA, 64: 0x1BD11BDAA9FC1A22}


@jax.jit
def threefry(key0: Array, key1: Array, count0: Array, count1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 or 2x64 with 20 rounds (Salmon et al. 2011), unrolled so that XLA fuses it."""
    word, width = key0.dtype.type, 8 * key0.dtype.itemsize
    schedule = (key0, key1, key0 ^ key1 ^ word(_KEY_PARITY[width]))
    left, right = jnp.broadcast_arrays(count0 + key0, count1 + key1)
    for group in range(1, 6):
        for bits in _ROTATIONS[width][(group - 1) % 2]:
            left = lax.add(left, right)
            high, low = word(bits), word(width - bits)
            rotated = lax.bitwise_or(
                lax.shift_left(right, high), lax.shift_right_logical(right, low)
            )
            right = lax.bitwise_xor(rotated, left)
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + word(group))
    return left, right


def _scramble(word: Array) -> Array:
    """A bijection of 32-bit words in which each input bit affects every output bit."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return word ^ (word >> np.uint32(16))


@pytree
class ShardKey:
    """A key for one of `shards` equal parts of a batch, which gives the whole batch's numbers."""

    key: Array
    position: Array
    shards: int = static()


@pytree
class Stream:
    """The random numbers of a batch. Like a key, it gives the same numbers each time it is asked.

    Use a stream for one purpose: either draw from it once, or fork it.
    """

    key0: Array
    key1: Array
    lane: Array
    brief: bool = static(default=False)
    """Whether the whole job is so small that loops should be quick to compile, not to run."""

    @classmethod
    def from_key(cls, key: Array | ShardKey | MemberKey, size: int) -> "Stream":
        """`size` lanes from a typed key of any implementation, or a raw uint32 key."""
        if isinstance(key, MemberKey):
            return cls.from_key(key.key, size).fork(key.number)
        whole = size * key.shards if isinstance(key, ShardKey) else size
        if whole >= 2**31:
            raise ValueError(
                f"A call can make fewer than 2**31 draws, got {whole}. Use egpjax.scale.summarize."
            )
        lanes = lax.iota(np.uint32, size)
        if isinstance(key, ShardKey):
            lanes += key.position.astype(np.uint32) * np.uint32(size)
            key = key.key
        words = _key_words(key)
        # Seeds differ in one word only: spread them over both before any fork.
        stream = cls(words[0], words[1], lanes).fork(0).fork(0).fork(0)
        for position in range(2, words.shape[0]):
            stream = stream.fork(words[position])
        return stream

    def fork(self, tag: Any) -> "Stream":
        """An independent stream for each integer `tag`, which may be traced or differ by lane."""
        # A Feistel round: distinct tags give distinct keys, and the cipher does the rest.
        mixed = _scramble(self.key0 + (jnp.asarray(tag).astype(np.uint32) + np.uint32(1)) * _GOLDEN)
        return Stream(self.key1 ^ mixed, self.key0, self.lane, self.brief)

    def split(self, count: int) -> tuple["Stream", ...]:
        return tuple(self.fork(tag) for tag in range(count))

    def keys(self) -> Array:
        """A PRNG key for each lane, for a sampler of the user's."""
        words = threefry(self.key0, self.key1, self.lane, np.uint32(0))
        return jax.random.wrap_key_data(jnp.stack(words, -1), impl=_CIPHER)

    def uniforms(self, count: int, dtype: Any) -> tuple[Array, ...]:
        """`count` independent uniforms a lane, strictly inside (0, 1).

        Ask for all that a step needs at once, since two share a cipher call. Each has one of its
        words as the leading 32 bits, so values near 0 are finer than rounding near 1. In float64,
        or for a single uniform, the other word times the golden ratio gives 32 more. Each uniform
        then takes all 2⁶⁴ values, and the two are a point of a lattice that fills the square.
        """
        double = np.dtype(dtype).itemsize == 8
        fine, counts = double or count == 1, []
        for pair in self._word_pairs((count + 1) // 2, wide=double and count > 2):
            for word, other in (pair, pair[::-1]):
                leading = word.astype(dtype)
                counts.append(
                    leading * 2.0**32 + (other * _GOLDEN).astype(dtype) if fine else leading
                )
        span = 2.0 ** (64 if fine else 32)
        largest = span * (1 - float(jnp.finfo(dtype).epsneg))
        return tuple(jnp.where(n < largest, n + 0.5, largest) * (1 / span) for n in counts[:count])

    def _word_pairs(self, count: int, wide: bool) -> list[tuple[Array, Array]]:
        """At least `count` pairs of 32-bit words. A loop over float64 values has room for words of
        64 bits, so the `wide` cipher gives it two pairs for the price of one."""
        inputs = self.key0, self.key1, self.lane
        if not wide:
            return [threefry(*inputs, np.uint32(slot)) for slot in range(count)]
        key0, key1, lane = (x.astype(np.uint64) for x in inputs)
        calls = [threefry(key0, key1, lane, np.uint64(slot)) for slot in range((count + 1) // 2)]
        return [
            ((word >> np.uint64(32)).astype(np.uint32), word.astype(np.uint32))
            for call in calls
            for word in call
        ]

    def uniform(self, dtype: Any) -> Array:
        return self.uniforms(1, dtype)[0]

    def exponential(self, dtype: Any) -> Array:
        return to_exponential(self.uniform(dtype))

    def normal(self, dtype: Any) -> Array:
        return to_normal(*self.uniforms(2, dtype))


def example_key() -> jax.ShapeDtypeStruct:
    """Of the type that `Stream.keys` gives, to trace a function with."""
    return jax.eval_shape(lambda: jax.random.key(0, impl=_CIPHER))


def to_exponential(uniform: Array) -> Array:
    """A standard exponential, finely resolved near 0."""
    return -log1p(-uniform)


def to_normal(radial: Array, angular: Array) -> Array:
    """A standard normal from two uniforms (Box and Muller 1958)."""
    return jnp.sqrt(-2 * log_of_positive(radial)) * sin_pi(angular - 0.5)


def to_squared_normal(radial: Array, angular: Array) -> Array:
    """The square of `to_normal`, without its root."""
    return -2 * log_of_positive(radial) * sin_pi(angular - 0.5) ** 2


def stream_for(key: Array, shape: tuple[int, ...]) -> Stream:
    """One lane for each element of an array of this shape, in row-major order."""
    return Stream.from_key(key, math.prod(shape))


def _key_words(key: Array) -> Array:
    typed = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if typed and words.shape[-1] == 1:
        words = jnp.concatenate([words, jnp.zeros_like(words)], axis=-1)
    if getattr(words, "dtype", None) != np.uint32 or words.ndim == 0 or words.shape[-1] < 2:
        raise ValueError(f"key must be a PRNG key such as jax.random.key(0), got {key!r}.")
    if words.ndim > 1:
        raise ValueError(f"key must be a single key, got {words.shape[:-1]} of them. Use jax.vmap.")
    return words
