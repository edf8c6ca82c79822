"""The table of a law: all that its density needs of the curves, so that a point costs a polynomial.

log f(x) = log gamma(x; shape, rate) + log_factor + log(1 + Σ terms[k − 1] (x / farthest)^k)
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._loops.blocks import when_any
from .._loops.control import scan
from .._math.elementary import log, log1pmx, quotient
from .._math.polynomials import by_precision
from .._math.stirling import HALF_LOG_TWO_PI, stirling_error
from .._shell.checks import is_positive

EXACT, APPROXIMATE, INVALID = 0, 1, 2


class Table(NamedTuple):
    """The laws are the last axis. `status` is a float, since the table is differentiated."""

    shape: Array
    rate: Array
    log_factor: Array
    terms: Array
    status: Array

    def log_density(self, x: Array, farthest: Array) -> Array:
        """At points of shape (points, laws), none of which is finite and beyond `farthest`."""
        shape, rate, log_factor = self.shape[None], self.rate[None], self.log_factor[None]
        valid = (self.status < INVALID)[None] & ~jnp.isnan(x)
        inside = valid & (shape > 0) & is_positive(x)
        safe = jnp.where(inside, x, farthest[None])
        values = log_gamma_density(jnp.where(shape > 0, shape, 1), rate, safe) + log_factor
        if len(self.terms):
            values += log(self._series(safe / farthest[None]))
        at_one = log(rate) + log_factor
        at_zero = jnp.where(shape < 1, np.inf, jnp.where(shape == 1, at_one, -np.inf))
        edge = jnp.where(valid, jnp.where(x == 0, at_zero, -np.inf), np.nan)
        return jnp.where(inside, values, edge)

    def _series(self, shares: Array) -> Array:
        """An ordinary law has only its first few terms, and does not pay for the others."""
        count = terms_a_round(shares.dtype)
        usual, further = self.terms[: 2 * count], self.terms[2 * count :]

        @partial(jax.checkpoint, prevent_cse=False)
        def add_round(higher: Array, terms: Array) -> tuple[Array, None]:
            return polynomial_in_rows(terms, shares, higher), None

        @jax.checkpoint
        def sum_further(zero: Array) -> Array:
            return scan(add_round, zero, further.reshape(-1, count, shares.shape[1])[::-1])[0]

        higher = jnp.zeros_like(shares)
        if len(further):
            higher = when_any(further[:2] != 0, sum_further, higher)
        return 1 + polynomial_in_rows(usual, shares, higher)


def terms_a_round(dtype: np.dtype) -> int:
    """A table's terms come in rounds of this many, and those that it does not need are 0."""
    return by_precision(dtype, 6, 10)


def polynomial_in_rows(terms: Array, x: Array, higher: Any) -> Array:
    """Σ terms[k − 1] x^k over k = 1, …, n, plus `higher` × xⁿ, for a polynomial in each column."""
    for row in lax.split(terms, [1] * len(terms))[::-1]:
        higher = (higher + row) * x
    return higher


def log_gamma_density(shape: Array, rate: Array, x: Array) -> Array:
    """In Stirling's centred form, which loses no digits at a large shape."""
    constant = 0.5 * log(shape) - HALF_LOG_TWO_PI - stirling_error(shape)
    return _varying_part(shape, rate, x) + constant


def _centred(shape: Array, rate: Array, x: Array) -> tuple[Array, Array, Array]:
    """With e = x / mean − 1: shape × (log(1 + e) − e) − log x, then e, and log(1 + e)."""
    mean, log_x = quotient(shape, rate), log(x)
    excess, log_ratio = quotient(x, mean) - 1, log_x - log(mean)
    near = jnp.abs(x - mean) < 0.5 * mean
    deviance = jnp.where(near, log1pmx(jnp.where(near, excess, 0)), log_ratio - excess)
    return shape * deviance - log_x, excess, jnp.where(near, deviance + excess, log_ratio)


@jax.custom_jvp
def _varying_part(shape: Array, rate: Array, x: Array) -> Array:
    return _centred(shape, rate, x)[0]


def _varying_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In reverse, this is one sum over the points for the shape and one for the rate."""
    (shape, rate, x), (by_shape, by_rate, by_x) = primals, tangents
    value, excess, log_ratio = _centred(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(by_shape, SymbolicZero):
        change += by_shape * log_ratio
    if not isinstance(by_rate, SymbolicZero):
        change -= (quotient(by_rate, rate) * shape) * excess
    if not isinstance(by_x, SymbolicZero):
        change -= quotient(by_x, x) * (shape * excess + 1)
    return value, change


_varying_part.defjvp(_varying_part_jvp, symbolic_zeros=True)
