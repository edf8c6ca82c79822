"""Work on a large batch a block at a time, so that temporaries stay small and in cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays.types import PyTree
from .control import cond
from .tuning import tuning

_FEW_FLAGS = 2**13
"""Up to this many, `any_in_batch` takes the form that compiles sooner."""


def batch_size(tree: PyTree) -> int:
    """The length of the last axis of the leaves that have one."""
    return max((leaf.shape[-1] for leaf in jax.tree.leaves(tree) if jnp.ndim(leaf)), default=1)


def flatten_batch(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Broadcast the leaves to `shape` and flatten them. Scalars stay scalars, which is faster."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, shape).reshape(-1) if jnp.ndim(leaf) else leaf, tree
    )


def padded_size(size: int) -> int:
    """XLA's CPU back end does not vectorise a loop that its threads cannot share equally."""
    return size if size < 256 or size % 16 == 0 else -(-size // 64) * 64


def map_blocks(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    block: int,
    size: int | None = None,
    recompute: bool = True,
) -> PyTree:
    """`function(*arguments)`, on about `block` elements of the batch at a time.

    The batch is the last axis, of the results too. Leaves that are scalars, or have length 1
    there, are shared by all blocks. With `recompute`, reverse mode does so instead of storing each
    block. If the batch's `size` is given, `function` first gets the positions of its elements.
    """
    numbered, size = size is not None, batch_size(arguments) if size is None else size
    fewest = max(-(-size // block), 1)
    # Blocks that divide the batch spare two copies of it.
    exact = (n for n in range(fewest, 2 * fewest) if padded_size(size // n) * n == size)
    count = next(exact, fewest)
    length = padded_size(-(-size // count))
    if length == size:
        return function(*[lax.iota(np.uint32, size)] * numbered, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    batched = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) and leaf.shape[-1] == size]

    def split(leaf: jax.Array) -> jax.Array:
        padding = jnp.broadcast_to(leaf[..., -1:], (*leaf.shape[:-1], count * length - size))
        padded = jnp.concatenate([leaf, padding], axis=-1)
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], count, length), -2, 0)

    def join(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], count * length)[..., :size]

    def on_block(row: tuple[jax.Array, dict[int, jax.Array]]) -> PyTree:
        in_block = jax.tree.unflatten(
            structure, [row[1].get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return function(*[row[0] + lax.iota(np.uint32, length)] * numbered, *in_block)

    firsts = np.arange(count, dtype=np.uint32) * np.uint32(length)
    rows = (firsts, {i: split(leaves[i]) for i in batched})
    if count == 1:
        return jax.tree.map(lambda x: x[..., :size], on_block(jax.tree.map(lambda x: x[0], rows)))
    return jax.tree.map(join, lax.map(jax.checkpoint(on_block) if recompute else on_block, rows))


def block_for(cached: int, bytes_each: int) -> int:
    """The block for elementwise work that a CPU does best on `cached` elements at a time, and
    whose temporaries take about this many bytes an element."""
    budget = tuning().wide_bytes
    return cached if budget is None else max(budget // max(bytes_each, 1), cached)


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, bytes_each: int) -> PyTree:
    """As `lax.map`: a row at a time on a CPU, and on an accelerator as many as memory allows."""
    block = block_for(1, bytes_each)
    if block == 1:
        return lax.map(function, rows)
    if len(jax.tree.leaves(rows)[0]) <= block:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=block)


def map_scalars(function: Callable[..., PyTree], *arguments: jax.Array) -> PyTree:
    """A `function` of scalars, such as a quadrature, for each element of a broadcast batch."""
    arrays = jnp.broadcast_arrays(*arguments)
    if not arrays[0].ndim:
        return function(*arrays)
    flat = map_rows(lambda row: function(*row), [array.ravel() for array in arrays], 2**21)
    return jax.tree.map(lambda leaf: leaf.reshape(arrays[0].shape + leaf.shape[1:]), flat)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: jax.Array) -> jax.Array:
    """Whether any flag is set. Under `vmap` it is one answer for the whole batch."""
    if not 1 < flags.size <= _FEW_FLAGS:
        return jnp.any(flags)
    # XLA compiles one loop for this, and three for `any`, which run five times faster.
    return lax.argmax(jnp.pad(flags.ravel(), (1, 0)), 0, np.int32) > 0


@any_in_batch.def_vmap
def _any_over_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags), False


def when_any(needed: Any, update: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`update(state)`, skipped if no element needs it. It must leave the other elements alone.

    Under `vmap` a plain `cond` would always run it; this one asks the whole batch.
    """
    return cond(any_in_batch(jnp.asarray(needed)), update, lambda state: state, state)


def skip_if_idle(needed: Any, update: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """`when_any` for a cheap update, which an accelerator does sooner than it could ask."""
    return when_any(needed, update, state) if tuning().splits_loops else update(state)


def stored(x: jax.Array) -> jax.Array:
    """The same array, computed once. XLA repeats any chain of cheap operations in each loop that
    uses it, which costs time to compile and to run, but it never repeats a division."""
    if not tuning().splits_loops:
        return x
    return lax.div(x, lax.optimization_barrier(lax.full_like(x, 1)))


def unfused(always: jax.Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` in loops of its own. Fused with a gather, it would not be vectorised, and fused
    into each consumer, it would be repeated. A conditional is the one boundary XLA respects."""
    return cond(always, compute, lambda: otherwise) if tuning().splits_loops else compute()
