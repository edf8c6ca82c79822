"""The sum of a law's log-densities at many known points, from its table at a few.

Less its term (A − 1) log x, where A is the total shape, a log-density that has a table is smooth in
x. So its sum over the points is that of its Chebyshev interpolant: a weighted sum over the nodes,
whose weights depend on the points alone. A likelihood then costs the same for any number of units.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.compiling import compiled
from .._loops.loops import Mode
from .._loops.stages import redo_where
from .._math.partials import with_partials
from .._math.polynomials import by_precision
from .._math.quadrature import chebyshev
from ..curves import Constant
from ..curves._model import Model
from ._contour import at_each
from ._densities import log_density
from ._sources import Span

NODES = 24
_TOLERANCE = (1e-5, 1e-11)


class Points(NamedTuple):
    """Positive points `x`, of which some are `counted`, with the laws as the last axis.

    Attributes:
        nodes: Chebyshev's, over the range of the points.
        weights: those of the nodes.
        log_nodes: their logarithms, over the middle of the range.
        missed: Σ log x, less what the weights make of it.
    """

    x: Any
    counted: Any
    nodes: Any
    weights: Any
    log_nodes: Any
    missed: Any

    @classmethod
    def of(cls, x: np.ndarray, counted: np.ndarray, dtype: np.dtype) -> "Points":
        positions, to_series = chebyshev(NODES, np.dtype(float))
        low, high = np.minimum(x.min(0), 0.999 * x.max(0)), x.max(0)
        middle, half = (high + low) / 2, (high - low) / 2
        place, sums = (x - middle) / half, []
        previous, current = counted * place, counted * 1.0
        for _ in range(NODES):
            sums.append(current.sum(0))
            previous, current = current, 2 * place * current - previous
        nodes, weights = middle + half * positions[:, None], to_series.T @ np.array(sums)
        log_nodes = np.log(nodes / middle)
        missed = (counted * np.log(x / middle)).sum(0) - (weights * log_nodes).sum(0)
        x, *rest = (array.astype(dtype) for array in (x, nodes, weights, log_nodes, missed))
        return cls(x, counted, *rest)


@compiled()
def summed_log_density(span: Span, points: Points) -> Array:
    """For each law. One that has no table takes a contour for every point."""
    values, failed = log_density(span, points.nodes, fall_back=False)
    power, finite = span.growth() - 1, jnp.isfinite(values[0])
    sums = (points.weights * jnp.where(finite[None], values, 0)).sum(0) + power * points.missed
    sums = jnp.where(finite, sums, values[0])
    if isinstance(span.model.rate, Constant):
        return sums
    smooth = lax.stop_gradient(values - power[None] * points.log_nodes)
    last = jnp.matmul(chebyshev(NODES, sums.dtype)[1][-2:], smooth, precision="highest")
    allowed = by_precision(sums.dtype, *_TOLERANCE) * jnp.abs(smooth).max(0, initial=1)
    failed |= ~(jnp.abs(last).max(0) < allowed)
    columns = span.split(sums.shape)[1], points.x, points.counted
    return redo_where(failed, partial(_by_contour, span.model), sums, columns, least=1, most=1024)


@with_partials
def _by_contour(model: Model, columns: Any, mode: Mode) -> Array:
    """With the sum inside, a gradient keeps no room for each point's partial derivatives."""
    ends, x, counted = columns
    return jnp.where(counted, at_each(Span(model, *ends), x).pdf, 0).sum(0)
