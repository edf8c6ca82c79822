"""Polynomials of a length that suits the precision."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array, lax

Number = TypeVar("Number", int, float)


def by_precision(dtype: np.dtype, single: Number, double: Number) -> Number:
    """A setting that depends on the working precision."""
    return double if np.dtype(dtype).itemsize == 8 else single


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """The polynomial with these coefficients, the constant term first."""
    if len(coefficients) > 7:
        # Two independent chains hide the latency of the multiplications.
        square = x * x
        return polynomial(square, coefficients[::2]) + x * polynomial(square, coefficients[1::2])
    # These are a third of all that is traced, and lax takes a fraction of the time of jax.numpy.
    *rest, total = (x.dtype.type(c) if isinstance(c, int | float) else c for c in coefficients)
    for coefficient in reversed(rest):
        total = lax.add(lax.mul(total, x), coefficient)
    return total


def economize(series: Sequence[float], lower: float, upper: float, terms: int) -> list[float]:
    """A shorter polynomial that is as close as may be to a power series on [lower, upper]."""
    kept = np.array(series, float)
    # NumPy's own conversion to powers would add a tenth of a second to every first call.
    argument = np.array([-(lower + upper), 2]) / (upper - lower)
    chebyshev = [np.ones(1), argument]
    while len(chebyshev) < len(kept):
        chebyshev.append(2 * np.convolve(argument, chebyshev[-1]) - np.pad(chebyshev[-2], (0, 2)))
    for powers in reversed(chebyshev[terms:]):
        kept = (kept - powers * (kept[-1] / powers[-1]))[:-1]
    return kept.tolist()
