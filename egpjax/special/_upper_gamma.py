"""The upper incomplete gamma function of order at most 0, and its inverse, in log space."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._loops.control import short_scan
from .._math.elementary import exp, log, log1p
from .._shell.checks import is_number, require
from ._elementwise import (
    map_elements,
    require_argument,
    solve_by_halley,
    split_argument,
)
from ._expansions import SERIES_LIMIT, continued_fraction, upper_series

# Below this order the continued fraction converges for every x.
_LOWEST_BY_SERIES = -20

# Beyond this slope, a − x + slope cancels, and f″/f′ is taken as x/slope. It is empirical, and
# affects only the speed of convergence.
_STEEP_SLOPE = 1e3


def log_upper_gamma(a: Numbers, x: Numbers, *, log_x: bool = False) -> Array:
    """log Γ(a, x) = log ∫ₓ^∞ w^(a−1) e^(−w) dw for a ≤ 0, differentiable in both arguments.

    The arguments broadcast. With `log_x`, the second is log x, so that x may underflow.
    For a positive order use `log_gammaincc`.

    >>> round(float(egp.special.log_upper_gamma(-0.5, -2000.0, log_x=True)), 2)
    1000.69
    """
    a, x = as_floats(a, x)
    _require_order(a)
    require_argument(x, log_x)
    return _log_upper_gamma(a, x, log_x)


def log_upper_gamma_inverse(a: Numbers, log_y: Numbers, *, log_x: bool = False) -> Array:
    """The x with log Γ(a, x) = log_y for a ≤ 0, differentiable in both arguments.

    The arguments broadcast. With `log_x`, the result is log x.

    >>> round(float(egp.special.log_upper_gamma_inverse(-0.5, 1000.693, log_x=True)))
    -2000
    """
    a, log_y = as_floats(a, log_y)
    _require_order(a)
    require("log_y", log_y, is_number, "a logarithm")
    return _inverse(a, log_y, log_x)


def _require_order(a: Array) -> None:
    must_be = "finite and at most 0 (log_gammaincc takes positive orders)"
    require("a", a, _is_order, must_be)


def _is_order(a: Array) -> Array:
    return (a <= 0) & (a > -np.inf)


@compiled("in_logs")
def _log_upper_gamma(a: Array, x: Array, in_logs: bool) -> Array:
    def evaluate(a: Array, x: Array) -> Array:
        x, log_x, zero, infinite = split_argument(x, in_logs)
        value = upper_gamma(a, x, log_x, any_order=True)[0]
        value = jnp.where(zero, np.inf, jnp.where(infinite, -np.inf, value))
        return jnp.where(_is_order(a), value, np.nan)

    return map_elements(evaluate, a, x)


@compiled("in_logs")
def _inverse(a: Array, log_y: Array, in_logs: bool) -> Array:
    def solve(a: Array, log_y: Array) -> Array:
        limit = jnp.isinf(log_y)
        order = jnp.where(_is_order(a), a, np.nan)
        log_x = invert_upper_gamma(order, jnp.where(limit, 0, log_y), any_order=True)
        log_x = jnp.where(limit & _is_order(a), -log_y, log_x)
        return log_x if in_logs else exp(log_x)

    return map_elements(solve, a, log_y)


def upper_gamma(a: Array, x: Array, log_x: Array, any_order: bool = False) -> tuple[Array, Array]:
    """log Γ(a, x), and its slope x^a e^(−x)/Γ(a, x) in −log x, for a finite log x.

    A small x takes `upper_series`, and a large one `continued_fraction`. The order must lie in
    [−1, 0], unless `any_order` adds the recurrence that reaches lower ones.
    """
    far = (x > SERIES_LIMIT) | (a < _LOWEST_BY_SERIES)
    near = jnp.where(far, 1, x), jnp.where(far, 0, log_x)
    scaled = _series_by_recurrence(a, *near) if any_order else upper_series(a, *near)
    fraction = continued_fraction(a, jnp.where(far, x, 2))
    slope = jnp.where(far, fraction, exp(-x)) / jnp.where(far, 1, scaled)
    return a * log_x - x - log(slope), slope


def _series_by_recurrence(a: Array, x: Array, log_x: Array) -> Array:
    """Γ(a, x) x^(−a) for any a ≥ −20, from `upper_series` at an order in [−1, 0].

    Each step lowers the order by 1, with Γ(a, x) = (Γ(a + 1, x) − x^a e^(−x)) / a.
    """
    steps = jnp.maximum(jnp.ceil(-lax.stop_gradient(a)) - 1, 0)
    top, decay = a + steps, exp(-x)

    def descend(scaled: Array, k: Array) -> tuple[Array, None]:
        return jnp.where(k <= steps, (decay - x * scaled) / (k - top), scaled), None

    orders = np.arange(1, -_LOWEST_BY_SERIES, dtype=x.dtype)
    return short_scan(descend, upper_series(top, x, log_x), orders)[0]


def invert_upper_gamma(a: Array, log_y: Array, any_order: bool = False) -> Array:
    """log x from a finite log Γ(a, x). It is −∞ where even log x is about to overflow."""
    guess = _guess(*lax.stop_gradient((-a, log_y)))
    overflows = guess < -0.99 / float(jnp.finfo(guess.dtype).tiny)
    target = jnp.where(overflows, 0, log_y)

    def derivatives(log_x: Array) -> tuple[Array, Array, Array]:
        x = exp(log_x)
        value, slope = upper_gamma(a, x, log_x, any_order)
        # A large slope is nearly x − a, and the exact f″/f′ would cancel.
        return target - value, slope, jnp.where(slope > _STEEP_SLOPE, x / slope, a - x + slope)

    root = solve_by_halley(derivatives, jnp.where(overflows, 0, guess))
    return jnp.where(overflows, -np.inf, root)


def _guess(index: Array, log_y: Array) -> Array:
    """A start for the log x with log Γ(−s, x) = `log_y`, where s is the `index`.

    It inverts Γ(−s, x) ≈ (x^(−s) − 1)/s − γ for a small x, and e^(−x) x^(−s)/(x + 1) for a large
    one. The constants that join the two are empirical.
    """
    log_index = log(index)
    log_share = log_index + log_y
    huge = log_share > 30
    share = jnp.where(huge, 0, exp(log_share) + 0.5 * index / (1 + index))
    small = -jnp.where(huge, log_share, log1p(share))
    # The solver cannot cross the distances that a huge log x brings, so the limit must be exact.
    at_limit = log_index + jnp.maximum(log_y, 0) < -40
    small, divisor = (
        jnp.where(at_limit, -0.5 - exp(log_y), small),
        jnp.where(at_limit, 1, index),
    )
    large = log(-log_y - (1 + index) * log(-log_y / (1 + 0.3 * index)) * 0.9)
    # Dividing last keeps XLA from repeating all this in each of the solver's arrays.
    return jnp.where((log_y < -2) & (large > 0), large * divisor, small) / divisor
