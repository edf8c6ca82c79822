"""The root finder: Newton's method, kept inside a bracket that it finds as it goes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .compiling import compiled, is_small
from .loops import repeat


class _Search(NamedTuple):
    x: Array
    lower: Array
    upper: Array
    last_step: Array
    reach: Array
    searching: Array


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

    def solve(traced: Callable[[Array], Array], start: Array) -> Array:
        line = with_slope or (lambda x: jax.jvp(traced, (x,), (jnp.ones_like(x),)))
        return search_root(line, start, lower, upper, tolerance, max_steps)

    return lax.custom_root(function, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def search_root(
    with_slope: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    tolerance: float | None = None,
    max_steps: int = 100,
) -> Array:
    """The iteration of `find_root`, without its derivative. It is staged if `with_slope` is."""
    limit = float(jnp.finfo(guess.dtype).eps) ** 0.7 if tolerance is None else tolerance
    search = repeat(
        lambda _, search: search.searching,
        lambda _, search: _advance(search, with_slope(search.x), limit),
        _begin(guess, lower, upper),
        max_steps,
    )
    return _outcome(search)


@compiled(quick=is_small)
def _begin(guess: Array, lower: Any, upper: Any) -> _Search:
    lower, upper = (jnp.full_like(guess, bound) for bound in (lower, upper))
    step, reach = jnp.full_like(guess, np.inf), jnp.full_like(guess, 2)
    return _Search(jnp.clip(guess, lower, upper), lower, upper, step, reach, ~jnp.isnan(guess))


@compiled(quick=is_small)
def _outcome(search: _Search) -> Array:
    return jnp.where(search.searching, np.nan, search.x)


@compiled("tolerance", quick=is_small)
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
    # Bounds may be very far off, so bisection too starts with short strides.
    fallback = jnp.clip(x - jnp.sign(value) * stride, (x + lower) / 2, (x + upper) / 2)
    trusted = usable & (jnp.abs(newton) <= allowed)
    moved = jnp.where(value == 0, x, jnp.where(trusted, x + newton, fallback))
    moved = jnp.where(jnp.isnan(value), np.nan, moved)
    step = jnp.abs(moved - x)
    # A bisection step is as large as its error, so it has to go down to rounding.
    rounding = 2 * float(jnp.finfo(x.dtype).eps) * jnp.maximum(1, jnp.abs(x))
    searching = search.searching & (step > jnp.where(trusted, limit, rounding))
    reach = jnp.where(trusted, search.reach, 4 * stride)
    return _Search(jnp.where(search.searching, moved, x), lower, upper, step, reach, searching)
