"""From a Laplace transform at the nodes of a contour to the density and both tails.

With K the logarithm of the transform, and in units of x, the Bromwich integrals are

    x f(x) = ∫ exp(s + K(s)) ds / 2πi,        F(x) = ∫ exp(s + K(s)) / s ds / 2πi.

The second holds if the contour encloses the pole at 0, and is F − 1 if it does not. The integrand
is taken relative to its value at the point s₀ where the contour crosses the real axis, which gives
relative accuracy in both tails. `_kernel` and `_explicit` supply K, and the rule is that of
`_math.contours`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import select
from .._arrays.types import Pair
from .._math.angles import complex_product, complex_reciprocal, cos_and_sin
from .._math.elementary import exp, expm1, log1mexp, log_or_limit
from .._math.reductions import sum_rows

_MAX_LOG_SCALE = 30
"""Keeps exp(log_scale) finite. A valid law stays far below it."""
_NEGLIGIBLE = 40
"""The integrand is held at exp(−this) of its value at s₀, which is below rounding in float64."""
_UNIT_WEIGHT_ROUNDINGS = 32
"""A total weight within this many roundings of 1 is taken for 1 (empirical)."""


class Inverse(NamedTuple):
    """The result of an inversion, as logarithms.

    Attributes:
        pdf: log f.
        cdf: log F.
        sf: log(1 − F).
        sensitivity: log(−∂F/∂w), for the weight w of the extra atom (see `_kernel`).
        relative: log(−∂ log F/∂w). It keeps its digits where `sensitivity` − `cdf` would cancel.
    """

    pdf: Array
    cdf: Array
    sf: Array
    sensitivity: Array
    relative: Array


class Integrals(NamedTuple):
    """The Bromwich integrals, with the factor exp(`log_scale`) taken out of the first three.

    With that factor c, the density is c `density` / x, and −∂F/∂w is c `sensitivity`. The cdf is c
    `tail` + `left`, and the survival function is `right` − c `tail`. So `left` and `right` hold
    what the pole at 0 adds to each tail.
    """

    log_scale: Array
    density: Array
    tail: Array
    sensitivity: Array
    left: Array
    right: Array


def contour_sums(
    crossing: Array,
    nodes: tuple[Pair, Pair],
    exponents: tuple[Pair, Pair],
    extra: Pair | None,
    subtracting: Array,
    deferred: Array,
) -> list[Array]:
    """The quadrature sums for the `density`, the `tail` and the `sensitivity` of `Integrals`.

    Args:
        crossing: s₀.
        nodes: s − s₀ and the weights, each complex and of shape (nodes, points).
        exponents: the logarithm of the integrand over its value at s₀, and K_slow(s₀) − K_slow(s)
            for the slow factor of the transform.
        extra: log(1 + s/b) for the extra atom, if there is one.
        subtracting: where exp(K_slow(s)) is replaced by exp(K_slow(s)) − exp(K_slow(s₀)).
        deferred: where that is done in the sensitivity's integrand too.
    """
    (offset, weight), (exponent, slow) = nodes, exponents
    # XLA repeats a product in every loop that uses it, but computes a quotient once.
    damping = exp(jnp.minimum(-exponent[0], _NEGLIGIBLE))
    rotated = complex_product(cos_and_sin(exponent[1]), weight)
    plain = rotated[0] / damping, rotated[1] / damping
    terms = select(subtracting[None], complex_product(plain, _one_minus_exp(slow)), plain)
    pole = complex_reciprocal((crossing[None] + offset[0], offset[1]))
    parts = [terms[1], complex_product(terms, pole)[1]]
    if extra is None:
        return [*sum_rows(parts), jnp.zeros_like(crossing)]
    extra_terms = select(deferred[None], terms, plain)
    return sum_rows([*parts, complex_product(extra_terms, complex_product(extra, pole))[1]])


def logarithms(total: Integrals, log_x: Array) -> Inverse:
    """The logarithms of the density and both tails.

    The smaller tail comes from its integral, and the larger is its complement. Where the pole adds
    nothing to the smaller, the scale stays a logarithm, so that the tail cannot underflow.
    """
    empty = total.log_scale == -np.inf
    log_scale = jnp.where(empty, 0, total.log_scale)
    density, tail, sensitivity = (jnp.where(empty, 0, sum_) for sum_ in total[1:4])
    plain = exp(jnp.minimum(log_scale, _MAX_LOG_SCALE)) * tail
    use_left = plain + total.left < total.right - plain
    constant = jnp.where(use_left, total.left, total.right)
    no_constant = constant == 0
    size = (
        jnp.where(use_left, 1, -1).astype(tail.dtype) * jnp.where(no_constant, tail, plain)
        + constant
    )
    log_size = log_or_limit(size)
    smaller = jnp.where(no_constant, log_scale, 0) + log_size
    larger = log1mexp(smaller)
    cdf, log_sensitivity = jnp.where(use_left, smaller, larger), log_or_limit(sensitivity)
    relative = log_sensitivity + jnp.where(use_left & no_constant, -log_size, log_scale - cdf)
    return Inverse(
        log_scale + log_or_limit(density) - log_x,
        cdf,
        jnp.where(use_left, larger, smaller),
        log_scale + log_sensitivity,
        relative,
    )


def with_limits_at_zero(values: Inverse, x: Array, weight: Array) -> Inverse:
    """Next to 0 the density is a multiple of x^(weight − 1), so its limit is 0, finite or inf."""
    finite = jnp.abs(weight - 1) < _UNIT_WEIGHT_ROUNDINGS * jnp.finfo(x.dtype).eps
    pdf_at_zero = jnp.where(finite, values.pdf, jnp.where(weight < 1, np.inf, -np.inf))
    at_zero = (x == 0) & (weight > 0)
    return values._replace(
        pdf=jnp.where(x == 0, pdf_at_zero, values.pdf),
        cdf=jnp.where(at_zero, -np.inf, values.cdf),
        sf=jnp.where(at_zero, 0, values.sf),
    )


def _one_minus_exp(z: Pair) -> Pair:
    """1 − exp(z) for a complex z, without cancellation near 0."""
    cos, sin = cos_and_sin(z[1] / 2)
    shrinkage = exp(-z[0])
    return (2 * sin * sin + expm1(-z[0])) / shrinkage, -2 * sin * cos / shrinkage
