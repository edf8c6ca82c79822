"""Look-ups in a sorted table."""

import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

_SHORT = 8
"""Up to this length, a comparison with each entry is faster than a binary search."""


def count_below(edges: Array, t: Array, inclusive: bool = False) -> Array:
    """How many of the sorted `edges` are below t, or with `inclusive` at most t. It has no loop."""
    if len(edges) > _SHORT:
        side = "right" if inclusive else "left"
        return jnp.searchsorted(edges, t, side=side, method="scan_unrolled").astype(np.int32)
    passes = operator.ge if inclusive else operator.gt
    return sum((passes(t, edge).astype(np.int32) for edge in edges), jnp.zeros(t.shape, np.int32))
