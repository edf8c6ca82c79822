"""The Lévy density α w^(−1−σ) e^(−w): its checks, its tail N(x) = α Γ(−σ, x), and N⁻¹."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._loops.compiling import compiled
from .._math.elementary import exp, log
from .._shell.checked import POSITIVE, Domain
from .._shell.checks import is_positive
from ..special._elementwise import map_elements
from ..special._upper_gamma import invert_upper_gamma, upper_gamma


def is_sigma(sigma: Array) -> Array:
    return (sigma >= 0) & (sigma < 1)


ALPHA = POSITIVE._replace(pointwise=True)
SIGMA = Domain(is_sigma, "at least 0 and below 1", pointwise=True)


def masked(alpha: Array, sigma: Array) -> tuple[Array, Array]:
    """The parameters, with NaN for bad values."""
    return jnp.where(is_positive(alpha), alpha, np.nan), jnp.where(is_sigma(sigma), sigma, np.nan)


@compiled()
def log_tail(alpha: Array, sigma: Array, log_x: Array) -> tuple[Array, Array]:
    """log N(x), the log of the mean number of jumps above x, and its slope in −log x."""

    def evaluate(log_alpha: Array, order: Array, log_x: Array) -> tuple[Array, Array]:
        value, slope = upper_gamma(order, exp(log_x), log_x)
        return log_alpha + value, slope + jnp.zeros_like(log_alpha)

    return map_elements(evaluate, log(alpha), -sigma, log_x)


@compiled()
def log_jump(alpha: Array, sigma: Array, log_arrival: Array) -> Array:
    """log N⁻¹(Γ), the jump that belongs to an arrival of a unit Poisson process."""

    def solve(log_alpha: Array, order: Array, log_arrival: Array) -> Array:
        return invert_upper_gamma(order, log_arrival - log_alpha)

    return map_elements(solve, log(alpha), -sigma, log_arrival)
