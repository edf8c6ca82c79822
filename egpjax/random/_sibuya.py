"""Counts whose hazard is P(N = k | N ≥ k) = index / k (Sibuya 1979), by inversion.

With R(y) = Γ(y − index) / Γ(y), the tail is P(N ≥ k | N ≥ m) = R(k) / R(m). Its first few values
are products. Beyond them R is a power law with a small correction, which is inverted directly.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._loops.blocks import skip_if_idle
from .._math.elementary import expm1, log_of_positive
from .._math.polynomials import by_precision, polynomial
from ._no_gradient import refuse_gradient
from ._stream import Stream


def draw_sibuya_excess(stream: Stream, index: Array, least: Any) -> Array:
    """N − least given N ≥ least, for an index in (0, 2] that is at most `least`."""
    index = refuse_gradient("The Sibuya sampler", index)
    level, least = stream.uniform(index.dtype), jnp.asarray(least, index.dtype)
    # From this size on, the series of `_log_correction` is good to rounding.
    large = by_precision(index.dtype, 4, 16)
    is_small = least < large

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """How many of the next sizes N passes, and the level given that it passes them all."""
        passed, numerator, denominator = state[0], jnp.ones_like(index), jnp.ones_like(least)
        for k in range(large):
            numerator, denominator = numerator * (least + k - index), denominator * (least + k)
            passed = jnp.where(is_small & (level * denominator < numerator), k + 1, passed)
        return passed, jnp.where(is_small, level * denominator / numerator, level)

    passed, level = skip_if_idle(is_small, walk, (jnp.zeros_like(level), level))
    farther = _invert_tail(-log_of_positive(level), index, least + passed)
    count = jnp.where(is_small & (passed < large), passed, passed + jnp.floor(farther))
    return jnp.where(jnp.isnan(index), np.nan, count)


def _invert_tail(fall: Array, index: Array, start: Array) -> Array:
    """The d ≥ 0 for which log R(start + d) is `fall` below log R(start)."""
    centre = start - (1 + index) / 2
    # The first guess is x = centre (1 + growth), where R would be if ψ were 0 there.
    growth = expm1(fall * (1 / index) - _log_correction(1 / centre**2, index))
    inverse_square, excess = 1 / (centre * (1 + growth)) ** 2, jnp.zeros_like(growth)
    # ψ is below 0.01, so each pass gains over two digits in float32 and three in float64.
    for _ in range(by_precision(fall.dtype, 3, 4)):
        shrinkage = polynomial(excess, [1, -2, 3, -4, 5])
        correction = _log_correction(inverse_square * shrinkage, index)
        excess = correction * polynomial(correction, [1, 1 / 2, 1 / 6, 1 / 24])
    return centre * jnp.maximum(growth * (1 + excess) + excess, 0)


def _log_correction(inverse_square: Array, index: Array) -> Array:
    """ψ in R(y) = (x e^−ψ)^−index, at x = y − (1 + index) / 2.

    By Stirling's series (DLMF 5.11.8), ψ = Σ B_{2j+1}(½ + h) / (2h j (2j + 1) x^2j), with
    h = index / 2 and the Bernoulli polynomials B.
    """
    square = index * index / 4
    bernoulli_over_h = (
        [-1 / 4, 1],
        [7 / 48, -5 / 6, 1],
        [-31 / 192, 49 / 48, -7 / 4, 1],
        [381 / 1280, -31 / 16, 147 / 40, -3, 1],
    )
    terms = [
        polynomial(square, row) * (1 / (2 * j * (2 * j + 1)))
        for j, row in enumerate(bernoulli_over_h, 1)
    ]
    return inverse_square * polynomial(inverse_square, terms)
