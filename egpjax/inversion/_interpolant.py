"""One law at many points: a piecewise Chebyshev series in log x, checked piece by piece."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.blocks import map_blocks, redo_where, when_any
from .._numerics.elementary import by_precision, log, log1p
from .._numerics.law import LogValues
from .._numerics.quadrature import chebyshev, chebyshev_sum

_BLOCK = 256
MANY = 6 * _BLOCK
"""From this many points on, the series saves more than it costs."""


def interpolated(evaluate: Callable[[Array], LogValues], x: Array) -> LogValues:
    """`evaluate(x)` for a long vector. It is called only at the nodes, and where a piece fails."""
    dtype, order = x.dtype, by_precision(x.dtype, 8, 16)
    pieces = (1 if len(x) < 2**14 else 2) * _BLOCK // order
    positive = (x > float(jnp.finfo(dtype).tiny) ** 0.5) & (x < np.inf)
    fixed = lax.stop_gradient(x)
    high = jnp.where(positive.any(), jnp.where(positive, fixed, 0).max(), 1)
    low = jnp.minimum(jnp.where(positive, fixed, np.inf).min(), high)
    # On narrower pieces, rounding at the nodes would spoil the derivative in x.
    width = jnp.maximum(jnp.log(high / low) / pieces, 0.1)
    edges = high * jnp.exp(width * np.arange(-pieces, 0, dtype=dtype))
    nodes, to_series = chebyshev(order, dtype)
    grid = (edges[None] * jnp.exp(width * (nodes[:, None] + 1) / 2)).reshape(-1)

    def from_nodes(values: LogValues) -> tuple[LogValues, Array]:
        known = jnp.stack([values.pdf, values.cdf - values.sf])[:, : len(grid)].reshape(
            2, order, pieces
        )
        finite = jnp.isfinite(known).all((0, 1))
        known = jnp.where(finite[None, None], known, 0)
        series = jnp.einsum("kn,fnp->kfp", to_series, known, precision="highest")
        allowed = by_precision(dtype, 4e-6, 3e-11) * jnp.maximum(1, jnp.abs(known).min(1))
        good = finite & (jnp.abs(series[-2:]).max(0) < allowed).all(0)

        def on_block(x: Array, positive: Array) -> tuple[LogValues, Array]:
            safe = jnp.where(positive, x, high)
            depth = log(lax.stop_gradient(safe) / edges[0]) / width
            piece = jnp.clip(depth, 0, pieces - 1).astype(np.int32)
            # Measured from its own edge, a point's position keeps its digits.
            position = 2 * log1p((safe - edges[piece]) / edges[piece]) / width - 1
            pdf, odds = (chebyshev_sum([c[piece] for c in series[:, f]], position) for f in (0, 1))
            left, right = jnp.where(odds < 0, odds, 0), jnp.where(odds < 0, 0, -odds)
            larger = -log1p(jnp.exp(left + right))
            return LogValues(pdf, larger + left, larger + right), ~(positive & good[piece])

        found = map_blocks(on_block, x, positive, block=2**13)
        return jax.tree.map(lambda leaf: jnp.pad(leaf, (len(grid), 0)), found)

    # Both stages go through one call of `evaluate`, which is then compiled once.
    def stage(state: tuple[LogValues, Array], first: Array) -> tuple[tuple[LogValues, Array], None]:
        values = redo_where(state[1], evaluate, state[0], jnp.concatenate([grid, x]), block=_BLOCK)
        return when_any(first, lambda state: from_nodes(state[0]), (values, state[1])), None

    zero = jnp.zeros(len(grid) + len(x), dtype)
    start = (LogValues(zero, zero, zero), lax.iota(np.int32, len(zero)) < len(grid))
    (values, _), _ = lax.scan(stage, start, jnp.array([True, False]))
    return LogValues(*(value[len(grid) :] for value in values))
