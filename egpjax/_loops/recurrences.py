"""Recurrences along the first axis: in order on a CPU, and in few steps on an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays.types import PyTree
from .control import scan, short_scan
from .tuning import tuning


def compensated_add(total: Array, term: Array) -> tuple[Array, Array]:
    """The rounded sum, and what the rounding lost. Adding that to the next term keeps small terms
    from vanishing in a large total (Kahan 1965)."""
    rounded = total + term
    return rounded, term - (rounded - total)


def running(combine: Callable[[PyTree, PyTree], PyTree], values: PyTree, axis: int = 0) -> PyTree:
    """All the prefixes of an associative `combine(earlier, later)`, over a pytree of arrays."""
    if tuning().chunk is not None:
        return lax.associative_scan(combine, values, axis=axis % jax.tree.leaves(values)[0].ndim)

    def step(total: Any, value: Any) -> tuple[PyTree, PyTree]:
        total = combine(total, value)
        return total, total

    rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), values)
    first, rest = (jax.tree.map(lambda leaf, k=k: leaf[k], rows) for k in (0, slice(1, None)))
    return jax.tree.map(
        lambda head, tail: jnp.moveaxis(jnp.concatenate([head[None], tail]), 0, axis),
        first,
        scan(step, first, rest)[1],
    )


def in_order(sums: Array, terms: Array) -> Array:
    """Running sums of terms from 0 up, made to never fall, nor to rise at a term of 0. Summed out
    of order they can do either by a rounding, which the derivative ignores."""
    if tuning().chunk is None:
        return sums
    fixed = lax.stop_gradient(sums)
    ordered = running(jnp.maximum, jnp.where(terms == 0, 0, fixed))
    return ordered + jnp.where(jnp.isfinite(fixed), sums - fixed, 0)


def linear_recurrence(
    advance: Callable[[PyTree, PyTree], PyTree],
    as_input: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    inputs: PyTree,
) -> tuple[PyTree, PyTree]:
    """As `scan`, the last state and all states of a linear `state = advance(state, input)`.

    An accelerator runs all chunks of the inputs from a state of 0, side by side. For each,
    `as_input(last state, chunk)` gives one input with the same effect. Those make a shorter
    recurrence for the states between the chunks, from which the chunks are run again. So each
    state but a chunk's first follows from the one before as it does on a CPU.
    """
    chunk, length = tuning().chunk, len(jax.tree.leaves(inputs)[0])

    def in_turn(
        advance: Callable[[PyTree, PyTree], PyTree], start: PyTree, inputs: PyTree
    ) -> tuple[PyTree, PyTree]:
        return short_scan(lambda *step: (advance(*step),) * 2, start, inputs)

    if chunk is None or length <= 2 * chunk:
        return in_turn(advance, start, inputs)
    count = -(-length // chunk)

    def split(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, count * chunk - length)] + [(0, 0)] * (leaf.ndim - 1))
        return padded.reshape(count, chunk, *leaf.shape[1:]).swapaxes(0, 1)

    def join(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(count * chunk, *leaf.shape[2:])[:length]

    chunks, together = jax.tree.map(split, inputs), jax.vmap(advance)
    zero = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), start)
    merged = as_input(in_turn(together, zero, chunks)[0], chunks)
    _, ends = linear_recurrence(advance, as_input, start, merged)
    starts = jax.tree.map(
        lambda first, later: jnp.concatenate([first[None], later[:-1]]), start, ends
    )
    states = jax.tree.map(join, in_turn(together, starts, chunks)[1])
    return jax.tree.map(lambda leaf: leaf[-1], states), states
