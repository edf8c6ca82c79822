"""The root finder: Newton's method, kept inside a bracket that it finds as it goes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


class _Search(NamedTuple):
    x: Array
    lower: Array
    upper: Array
    last_step: Array
    reach: Array
    done: Array


def find_root(
    function: Callable[[Array], Array],
    guess: Array,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    with_slope: Callable[[Array], tuple[Array, Array]] | None = None,
    tolerance: float | None = None,
    max_steps: int = 100,
) -> Array:
    """Solve function(x) = 0 for an increasing, elementwise function.

    Work in a variable of order 1, usually a logarithm: an element is done when its step is below
    `tolerance` × max(1, |x|), and that last step is still taken. The default suits a function that
    is good to rounding. An element gets NaN if the function gives NaN or `max_steps` is reached.
    If the function keeps one sign between finite bounds, the result is the nearer bound.

    `with_slope` returns the value and the derivative together, where that is cheaper than
    differentiating. Derivatives of the root, of any order, come from the implicit function theorem
    applied to `function`, which may close over the parameters.
    """
    step_limit = float(jnp.finfo(guess.dtype).eps) ** 0.7 if tolerance is None else tolerance

    def solve(traced: Callable[[Array], Array], start: Array) -> Array:
        evaluate = with_slope or (lambda x: jax.jvp(traced, (x,), (jnp.ones_like(x),)))
        low, high = (
            jnp.broadcast_to(jnp.asarray(b, start.dtype), start.shape) for b in (lower, upper)
        )
        first = _Search(
            jnp.clip(start, low, high),
            low,
            high,
            jnp.full_like(start, np.inf),
            jnp.full_like(start, 2),
            jnp.isnan(start),
        )
        _, last = lax.while_loop(
            lambda carry: (carry[0] < max_steps) & ~jnp.all(carry[1].done),
            lambda carry: (carry[0] + 1, _advance(carry[1], evaluate(carry[1].x), step_limit)),
            (0, first),
        )
        return jnp.where(last.done, last.x, np.nan)

    return lax.custom_root(function, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def _advance(search: _Search, line: tuple[Array, Array], tolerance: float) -> _Search:
    value, slope = line
    x = search.x
    lower = jnp.where(value < 0, x, search.lower)
    upper = jnp.where(value > 0, x, search.upper)
    newton = -value / slope
    limit = tolerance * jnp.maximum(1, jnp.abs(x))
    bracketed = jnp.isfinite(upper - lower)
    usable = (slope > 0) & (slope < np.inf) & (x + newton >= lower) & (x + newton <= upper)
    # Inside a bracket Newton must beat bisection; outside one it must not leap into overflow.
    allowed = jnp.where(bracketed, jnp.maximum(0.75 * search.last_step, limit), search.reach)
    # Far from 0 a short stride would be lost in rounding, and pass for convergence.
    stride = jnp.maximum(search.reach, 16 * float(jnp.finfo(x.dtype).eps) * jnp.abs(x))
    outward = jnp.clip(x - jnp.sign(value) * stride, (x + lower) / 2, (x + upper) / 2)
    fallback = jnp.where(bracketed, (lower + upper) / 2, outward)
    trusted = usable & (jnp.abs(newton) <= allowed)
    moved = jnp.where(value == 0, x, jnp.where(trusted, x + newton, fallback))
    moved = jnp.where(jnp.isnan(value), np.nan, moved)
    step = jnp.abs(moved - x)
    # A bisection step is as large as its error, so it has to go down to rounding.
    rounding = 2 * float(jnp.finfo(x.dtype).eps) * jnp.maximum(1, jnp.abs(x))
    done = search.done | ~(step > jnp.where(trusted, limit, rounding))
    reach = jnp.where(trusted, search.reach, 4 * stride)
    return _Search(jnp.where(search.done, x, moved), lower, upper, step, reach, done)
