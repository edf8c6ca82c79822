"""Look-ups in a sorted table."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SHORT = 8
"""Up to this length, a comparison with each entry is faster than a binary search."""
_MOST_PAIRS = 2**15
"""Up to this many comparisons are quicker to compile, and no slower to run, than a search."""


def count_below(edges: Array, t: Array, inclusive: bool = False) -> Array:
    """How many of the sorted `edges` are below t, or with `inclusive` at most t. It has no loop."""
    passes = jnp.greater_equal if inclusive else jnp.greater
    if len(edges) <= _SHORT:
        counts = (passes(t, edge).astype(np.int32) for edge in edges)
        return sum(counts, jnp.zeros(t.shape, np.int32))
    if edges.size * t.size <= _MOST_PAIRS:
        passed = passes(t.reshape(-1, 1), edges[None])
        # This is one loop for XLA, where a count would be three.
        return lax.argmin(jnp.pad(passed, ((0, 0), (0, 1))), 1, np.int32).reshape(t.shape)
    side = "right" if inclusive else "left"
    return jnp.searchsorted(edges, t, side=side, method="scan_unrolled").astype(np.int32)
