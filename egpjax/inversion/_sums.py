"""From a Laplace transform at the nodes of a contour to the density and both tails.

The integrand is exp(sx + K(s)), for the logarithm K of the transform, in units of x. It is taken
relative to its value at the point s₀ where the contour crosses the real axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import libm
from .._numerics.elementary import (
    Pair,
    complex_product,
    complex_reciprocal,
    cos_and_sin,
    expm1,
    log,
    log1mexp,
)
from .._numerics.reductions import sum_rows

_NEGLIGIBLE = 40
"""A node whose term is this many e-folds down is not followed further."""


class Inverse(NamedTuple):
    """The logarithms of the density, of both tails, and of −∂F/∂w for the further atom. `relative`
    is that of −∂ log F/∂w, which keeps its digits where the others are huge."""

    pdf: Array
    cdf: Array
    sf: Array
    sensitivity: Array
    relative: Array


class Integrals(NamedTuple):
    """The density is exp(log_scale) density / x, and −∂F/∂w is exp(log_scale) sensitivity. The cdf
    is exp(log_scale) tail + left, and the survival function is right − exp(log_scale) tail."""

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
    further: Pair | None,
    peeling: Array,
    deferred: Array,
) -> list[Array]:
    """The sums over the nodes for the density, the tail and the sensitivity.

    `nodes` are s − s₀ and the weights. `exponents` are the logarithm of the integrand, and the
    K(s₀) − K(s) of the part whose transform is taken less its value at s₀ where that is `peeling`.
    `further` is log(1 + s/b) for the further atom, which is peeled too if it is `deferred`.
    """
    (offset, weight), (exponent, slow) = nodes, exponents
    # XLA repeats a product in every loop that uses it, but computes a quotient once.
    damping = libm.exp(jnp.minimum(-exponent[0], _NEGLIGIBLE))
    turned = complex_product(cos_and_sin(exponent[1]), weight)
    plain = turned[0] / damping, turned[1] / damping
    terms = select(peeling[None], complex_product(plain, _one_minus_exp(slow)), plain)
    pole = complex_reciprocal((crossing[None] + offset[0], offset[1]))
    parts = [terms[1], complex_product(terms, pole)[1]]
    if further is None:
        return [*sum_rows(parts), jnp.zeros_like(crossing)]
    own = select(deferred[None], terms, plain)
    return sum_rows([*parts, complex_product(own, complex_product(further, pole))[1]])


def logarithms(total: Integrals, log_x: Array) -> Inverse:
    """The smaller tail from its own integral, and the other from it."""
    idle = total.log_scale == -np.inf
    log_scale = jnp.where(idle, 0, total.log_scale)
    density, tail, sensitivity = (jnp.where(idle, 0, sum_) for sum_ in total[1:4])
    plain = libm.exp(jnp.minimum(log_scale, 30)) * tail
    use_left = plain + total.left < total.right - plain
    constant = jnp.where(use_left, total.left, total.right)
    alone = constant == 0
    size = jnp.where(use_left, 1, -1).astype(tail.dtype) * jnp.where(alone, tail, plain) + constant
    log_size = _log_or_limit(size)
    smaller = jnp.where(alone, log_scale, 0) + log_size
    larger = log1mexp(smaller)
    cdf, log_sensitivity = jnp.where(use_left, smaller, larger), _log_or_limit(sensitivity)
    relative = log_sensitivity + jnp.where(use_left & alone, -log_size, log_scale - cdf)
    return Inverse(
        log_scale + _log_or_limit(density) - log_x,
        cdf,
        jnp.where(use_left, larger, smaller),
        log_scale + log_sensitivity,
        relative,
    )


def _one_minus_exp(z: Pair) -> Pair:
    cos, sin = cos_and_sin(z[1] / 2)
    shrinkage = libm.exp(-z[0])
    return (2 * sin * sin + expm1(-z[0])) / shrinkage, -2 * sin * cos / shrinkage


def select(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _log_or_limit(value: Array) -> Array:
    """With a zero derivative at 0. A negative value is a failure, and gives NaN."""
    return jnp.where(value == 0, -np.inf, log(jnp.where(value == 0, 1, value)))
