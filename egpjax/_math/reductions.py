"""Several sums in one pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class _Kind(NamedTuple):
    combine: Callable[[Array, Array], Array]
    start: float
    reduce: Callable[[Array, int], Array]


_KINDS = (
    _Kind(lax.add, 0, jnp.sum),
    _Kind(lax.min, np.inf, jnp.min),
    _Kind(lax.max, -np.inf, jnp.max),
)


def reduce_rows(
    sums: Sequence[Array] = (), minima: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> list[Array]:
    """The sums, then the minima, then the maxima of some arrays over their first axis.

    For a CPU, XLA compiles a loop for each reduction, and repeats in each the work that they have
    in common. This is one loop there. It is not differentiable.
    """
    arrays = jnp.broadcast_arrays(*lax.stop_gradient([*sums, *minima, *maxima]))
    return _reduce(arrays, (len(sums), len(minima), len(maxima)))


@partial(jax.jit, static_argnums=1)
def _reduce(arrays: list[Array], counts: tuple[int, int, int]) -> list[Array]:
    kinds = [kind for kind, count in zip(_KINDS, counts, strict=True) for _ in range(count)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [kind.combine(a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    def together(arrays: list[Array]) -> list[Array]:
        starts = [arrays[0].dtype.type(kind.start) for kind in kinds]
        return list(lax.reduce(list(arrays), starts, combine, (0,)))

    def separately(arrays: list[Array]) -> list[Array]:
        return [kind.reduce(array, 0) for kind, array in zip(kinds, arrays, strict=True)]

    return lax.platform_dependent(arrays, cpu=together, default=separately)


@jax.custom_jvp
def sum_rows(arrays: list[Array]) -> list[Array]:
    """`reduce_rows` for sums alone, with their derivative."""
    return reduce_rows(arrays)


sum_rows.defjvp(lambda primals, moves: (sum_rows(*primals), [move.sum(0) for move in moves[0]]))
