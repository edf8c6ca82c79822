"""The error of a law's logarithms: the methods' backward error times the condition number.

Rounding and quadrature act as small relative changes of the law's weights and rates. A change of
all the rates is a change of x, so the effect of nudging x shows how much they are magnified.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._loops.compiling import compiled, is_small
from .._math.elementary import exp
from .._math.polynomials import by_precision

_TOLERANCE = (6e-6, 5e-12)
"""In each precision: the error of a well-conditioned logarithm of order 1."""
_BACKWARD_ERROR = (6e-7, 1e-13)
"""In each precision: the relative change of scale that the errors amount to."""


class ErrorEstimate(NamedTuple):
    """Estimated absolute errors of the three logarithms. An infinite logarithm has the error 0."""

    logpdf: Array
    logcdf: Array
    logsf: Array


def nudge(dtype: np.dtype) -> float:
    """A relative change whose effect is far above rounding, and yet nearly linear."""
    return by_precision(dtype, 2.0**-12, 2.0**-24)


@compiled(quick=is_small)
def estimate_errors(values: Any, nudged: list[Any]) -> ErrorEstimate:
    """From the `LogValues` at x, and those after each nudge."""
    dtype, left = values.pdf.dtype, values.cdf < values.sf

    def smaller_tail(values: Any) -> Array:
        return jnp.where(left, values.cdf, values.sf)

    def error_of(value: Array, others: list[Array]) -> Array:
        changes = (jnp.abs(other - value) for other in others)
        condition = sum(jnp.where(jnp.isfinite(change), change, 0) for change in changes)
        error = by_precision(dtype, *_TOLERANCE) * (1 + jnp.abs(value))
        error += by_precision(dtype, *_BACKWARD_ERROR) / nudge(dtype) * condition
        return jnp.where(jnp.isinf(value), 0, error)

    tail = smaller_tail(values)
    smaller = error_of(tail, [*map(smaller_tail, nudged)])
    # At the mode the density is flat, and yet it is as hard to compute as the tails are.
    density = jnp.maximum(error_of(values.pdf, [other.pdf for other in nudged]), smaller)
    larger = smaller * exp(tail - jnp.maximum(values.cdf, values.sf))
    return ErrorEstimate(
        jnp.where(jnp.isinf(values.pdf), 0, density),
        jnp.where(left, smaller, larger),
        jnp.where(left, larger, smaller),
    )
