"""Several sums in one pass."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def reduce_rows(
    sums: Sequence[Array] = (), minima: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> list[Array]:
    """The sums, then the minima, then the maxima of some arrays over their first axis.

    XLA compiles a loop for each reduction, and repeats in each the work that they have in common.
    This is one loop. It is not differentiable.
    """
    arrays = jnp.broadcast_arrays(*lax.stop_gradient([*sums, *minima, *maxima]))
    import os
    if os.environ.get("PLAIN"):
        return [f(a, 0) for f, a in zip([jnp.sum] * len(sums) + [jnp.min] * len(minima) + [jnp.max] * len(maxima), arrays)]
    kinds = [(lax.add, 0)] * len(sums)
    kinds += [(lax.min, np.inf)] * len(minima) + [(lax.max, -np.inf)] * len(maxima)

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [kind[0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    starts = [arrays[0].dtype.type(start) for _, start in kinds]
    return list(lax.reduce(list(arrays), starts, combine, (0,)))


@jax.custom_jvp
def sum_rows(arrays: list[Array]) -> list[Array]:
    """`reduce_rows` for sums alone, with their derivative."""
    return reduce_rows(arrays)


sum_rows.defjvp(lambda primals, moves: (sum_rows(*primals), [move.sum(0) for move in moves[0]]))
