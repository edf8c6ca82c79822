"""The right tail where it is owed to one jump, from a time whose weight is too small for a float.

If b = B u^r near the origin, in the share u of a mass A, and α = 1/r, those atoms give

    P(X > x) = A Γ(α + 1) / α × (Bx)^(−α) × E (1 − Y/x)^(−α),

where Y is the sum of the others. The expectation is (x^α / Γ(α)) ∫ s^(α − 1) exp(K(−s) − sx) ds,
which Laplace's method gives relative to its value for Y = 0. The peak s is the rate of the atom
that makes the jump. The error of the logarithm is of order 1/α where Y matters at all.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.loops import repeat
from .._math.elementary import log, log1p, quotient
from .._math.reductions import sum_rows
from .._math.stirling import HALF_LOG_TWO_PI, stirling_error
from ._atoms import Atoms, negligible_weight

_MAX_STEPS, _TOLERANCE = 12, 1e-4
"""For Newton's method (empirical). One more step follows, which carries the derivatives."""
_MAX_FLATNESS = 0.9
"""The peak is lost as s² K″ / α nears 1, and Laplace's method is refused above this (empirical)."""
_PEAK_DEVIATIONS, _PEAK_MARGIN = 5, 8
"""In log weight, the peak is taken to reach this many times √α, plus this margin (empirical)."""


class DeepTail(NamedTuple):
    """log P(X > x), which is −inf where other atoms matter, and the rate s in the atoms' units."""

    sf: Array
    rate: Array


def log_deep_level(dtype: np.dtype) -> float:
    """Only probabilities and weights below the cube root of the smallest float count as deep."""
    return float(np.log(jnp.finfo(dtype).tiny)) / 3


def deep_tail(atoms: Atoms, x: Array) -> DeepTail:
    """The module's formula, for atoms with an `origin`, and x > 0 in their units.

    Newton's method finds the peak, where s (x − m) = α for the tilted mean m = −K′(−s). With W the
    weight of the atoms slower than s, and v = K″(−s), Laplace's method then gives

        P(X > x) ≈ W Γ(α) (e/α)^α exp(K(−s) − sx) / √(1 − s² v / α).
    """
    laws, unit = atoms.origin, atoms.unit
    assert laws is not None and unit is not None
    vanishes = (laws.time > 0) & (laws.ratio > 0) & (laws.log_mass > -np.inf)
    order = 1 / jnp.where(vanishes, laws.ratio, 1)

    def newton(atoms: Atoms, order: Array, x: Array, s: Array) -> tuple[Array, Array, Array]:
        """A step on s (x − m) − α, which is concave, so from 0 the steps rise to its least root.
        Also gives K(−s) and v."""
        exponent, mean, variance = _tilted_cumulants(atoms, s)
        slope = x - mean - s * variance
        moved = s + quotient(order - s * (x - mean), jnp.where(slope > 0, slope, np.nan))
        return moved, exponent, variance

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = newton(atoms.fixed(), *lax.stop_gradient((order, x)), state[0])[0]
        return moved, vanishes & (moved - state[0] > _TOLERANCE * moved)

    s, moving = repeat(
        lambda _, state: state[1], advance, (jnp.zeros_like(x), vanishes), _MAX_STEPS
    )
    found = vanishes & ~moving & (s > 0)
    s = jnp.where(found, s, float(jnp.finfo(x.dtype).eps))
    rate, exponent, variance = newton(atoms, order, x, s)
    flatness = s * s * variance / order
    found &= (flatness < _MAX_FLATNESS) & (rate > 0)
    # The weight of the atoms that are slower than s.
    log_weight = laws.log_mass + order * (log(s) - laws.log_rate - log(unit))
    log_gamma = HALF_LOG_TWO_PI - 0.5 * log(order) + stirling_error(order)
    sf = log_weight + log_gamma + exponent - s * x - 0.5 * log1p(-jnp.where(found, flatness, 0))
    # Until the weights on the slow side of the peak are negligible, the contour has all it needs.
    lightest = log_weight - _PEAK_DEVIATIONS * jnp.sqrt(order) - _PEAK_MARGIN
    found &= (lightest < math.log(negligible_weight(x.dtype))) & (
        log_weight < log_deep_level(x.dtype)
    )
    return DeepTail(jnp.where(found, sf, -np.inf), jnp.where(found, rate, 1))


def _tilted_cumulants(atoms: Atoms, s: Array) -> list[Array]:
    """K(−s), and the mean and the variance under the tilt exp(sX). They are NaN if an atom of more
    than negligible weight is slower than s."""
    negligible = float(jnp.finfo(s.dtype).eps) ** 1.5

    def add(totals: list[Array], weights: Array, rates: Array) -> list[Array]:
        # Light atoms next to s would add only poles, with no weight to speak of.
        counted = (weights > negligible) | (rates > 2 * s[None])
        rates = jnp.where(counted, rates, 2 * s[None] + 1)
        weights, gaps = jnp.where(counted, weights, 0), rates - s[None]
        means = quotient(weights, jnp.where(gaps > 0, gaps, np.nan))
        sums = sum_rows([-weights * log1p(-quotient(s[None], rates)), means, quotient(means, gaps)])
        return [total + more for total, more in zip(totals, sums, strict=True)]

    return atoms.fold(add, [jnp.zeros_like(s)] * 3)
