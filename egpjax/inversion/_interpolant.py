"""One law at many points: a piecewise Chebyshev series in log x, checked piece by piece."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.blocks import map_blocks
from .._loops.compiling import compiled, is_small
from .._loops.stages import flatten, map_padded, redo_where
from .._loops.tuning import tuning
from .._math.elementary import exp, log, log1p
from .._math.polynomials import by_precision
from .._math.quadrature import chebyshev, chebyshev_sum
from .._shell.law import LogValues

NODES = 256
MANY = 6 * NODES
"""From this many points on, the series saves more than it costs."""


class _Pieces(NamedTuple):
    """Each starts at one of the `edges`, and has this `width` in log x."""

    edges: Array
    width: Array


def interpolant_length(size: int) -> int:
    """How many points an eager call interpolates at a time: a power of two."""
    return min(1 << (size - 1).bit_length(), tuning().interpolated_block)


def interpolated(evaluate: Callable[[Any, Array], LogValues], law: Any, x: Array) -> LogValues:
    """A staged `evaluate(law, x)` for a long vector. It is called only at the nodes, and where a
    piece fails its check."""

    def at(law: Any, x: Array) -> LogValues:
        return jax.tree.map(lambda value: flatten(value, value.shape), evaluate(law, x))

    def on_block(law: Any, x: Array) -> LogValues:
        pieces, nodes = _lay_out(x)
        values, failed = _look_up(pieces, at(law, nodes), x)
        most = tuning().contour_block
        return redo_where(failed, partial(at, law), values, x, least=NODES, most=most)

    length, block = interpolant_length(len(x)), tuning().interpolated_block
    return map_padded(on_block, law, x, length=length, block=block)


def _order(dtype: np.dtype) -> int:
    return by_precision(dtype, 8, 16)


def _is_regular(x: Array) -> Array:
    return (x > float(jnp.finfo(x.dtype).tiny) ** 0.5) & (x < np.inf)


@compiled(quick=is_small)
def _lay_out(x: Array) -> tuple[_Pieces, Array]:
    x, order = lax.stop_gradient(x), _order(x.dtype)
    count = (1 if len(x) < 2**14 else 2 if len(x) <= 2**17 else 8) * NODES // order
    high = jnp.where(_is_regular(x), x, 0).max()
    high = jnp.where(high > 0, high, 1)
    low = jnp.where(_is_regular(x), x, high).min()
    # On narrower pieces, rounding at the nodes would spoil the derivative in x.
    width = jnp.maximum(log(high / low) / count, 0.1)
    lowest = float(jnp.finfo(x.dtype).tiny) ** 0.75
    edges = jnp.maximum(high * exp(width * np.arange(-count, 0, dtype=x.dtype)), lowest)
    nodes = edges[None] * exp(width * (chebyshev(order, x.dtype)[0][:, None] + 1) / 2)
    return _Pieces(edges, width), nodes.reshape(-1)


@compiled()
def _look_up(pieces: _Pieces, at_nodes: LogValues, x: Array) -> tuple[LogValues, Array]:
    """The values, and which of them cannot be trusted. The series are of the log-density and of
    the log-odds, from which both tails follow."""
    (edges, width), dtype, order = pieces, x.dtype, _order(x.dtype)
    known = jnp.stack([at_nodes.pdf, at_nodes.cdf - at_nodes.sf]).reshape(2, order, len(edges))
    finite = jnp.isfinite(known).all((0, 1))
    known = jnp.where(finite[None, None], known, 0)
    series = jnp.einsum("kn,fnp->kfp", chebyshev(order, dtype)[1], known, precision="highest")
    allowed = by_precision(dtype, 4e-6, 3e-11) * jnp.maximum(1, jnp.abs(known).min(1))
    good = finite & (jnp.abs(series[-2:]).max(0) < allowed).all(0)

    def on_block(x: Array) -> tuple[LogValues, Array]:
        regular = _is_regular(x)
        safe = jnp.where(regular, x, edges[-1])
        depth = log(lax.stop_gradient(safe) / edges[-1]) / width + (len(edges) - 1)
        piece = jnp.clip(depth, 0, len(edges) - 1).astype(np.int32)
        # Measured from its own edge, a point's position keeps its digits.
        position = 2 * log1p((safe - edges[piece]) / edges[piece]) / width - 1
        pdf, odds = (chebyshev_sum([c[piece] for c in series[:, f]], position) for f in (0, 1))
        left, right = jnp.where(odds < 0, odds, 0), jnp.where(odds < 0, 0, -odds)
        larger = -log1p(exp(left + right))
        return LogValues(pdf, larger + left, larger + right), ~(regular & good[piece])

    return map_blocks(on_block, x, block=tuning().lookup_block)
