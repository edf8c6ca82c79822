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

_BLIND_GAP = 1e-3


class _Search(NamedTuple):
    """`at_bounds` are the function's values there, or 0 where it has not been tried. `anchor` is
    the latest point on the guess's side of the root where it was not NaN, and `last_value` is from
    before the `last_step`."""

    x: Array
    lower: Array
    upper: Array
    at_bounds: tuple[Array, Array]
    anchor: Array
    last_step: Array
    last_value: Array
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

    Make both the variable and the function of order 1, usually by taking logarithms. An element is
    done when its Newton step is below `tolerance` × max(1, |x|) and its residual is below the
    square root of `tolerance`; that last step is still taken. It is also done when the function
    changes sign within a rounding of x. The default suits a function that is good to rounding.

    If the function keeps one sign between finite bounds, the result is the nearer bound. The search
    backs away from a point where the function is NaN. The result is NaN if the root may lie beyond
    such a point, if the guess is one, or if `max_steps` is reached.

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
    lower, upper, nan, inf, reach = (
        jnp.full_like(guess, value) for value in (lower, upper, np.nan, np.inf, 2)
    )
    x, untried = jnp.clip(guess, lower, upper), (jnp.zeros_like(guess),) * 2
    return _Search(x, lower, upper, untried, nan, inf, inf, reach, ~jnp.isnan(guess))


@compiled(quick=is_small)
def _outcome(search: _Search) -> Array:
    return jnp.where(search.searching, np.nan, search.x)


@compiled("tolerance", quick=is_small)
def _advance(search: _Search, line: tuple[Array, Array], tolerance: float) -> _Search:
    value, slope = line
    x, eps = search.x, float(jnp.finfo(search.x.dtype).eps)
    lost = jnp.isnan(value)
    below, above = (
        (value < 0) | lost & (x < search.anchor),
        (value > 0) | lost & (x > search.anchor),
    )
    lower, upper = jnp.where(below, x, search.lower), jnp.where(above, x, search.upper)
    at_lower = jnp.where(below, value, search.at_bounds[0])
    at_upper = jnp.where(above, value, search.at_bounds[1])
    limit, rounding = (size * jnp.maximum(1, jnp.abs(x)) for size in (tolerance, 2 * eps))
    newton = -value / slope
    settled = (jnp.abs(newton) <= limit) & (jnp.abs(value) <= tolerance**0.5)
    usable = (slope > 0) & (slope < np.inf) & (x + newton >= lower) & (x + newton <= upper)
    # Inside a bracket Newton must beat bisection; outside one it must not leap into overflow.
    bracketed = jnp.isfinite(upper - lower)
    allowed = jnp.where(bracketed, jnp.maximum(0.75 * search.last_step, limit), search.reach)
    # A short step that left the residual as it was shows a slope that is far too steep.
    stalled = (search.last_step <= limit) & (value / search.last_value > 0.5) & ~settled
    trusted = usable & (jnp.abs(newton) <= allowed) & ~stalled
    # Until the residual is small, a step must be long enough to cross a root within rounding.
    least = jnp.where(settled, 0, jnp.minimum(rounding, (upper - lower) / 2))
    newton = -jnp.sign(value) * jnp.maximum(jnp.abs(newton), least)
    # Far from 0 a short stride would be lost in rounding.
    stride = jnp.maximum(search.reach, 16 * eps * jnp.abs(x))
    # Bounds may be very far off, so bisection too starts with short strides.
    left, right = (
        jnp.where(known == 0, bound * (1 - eps) + x * eps, (x + bound) / 2)
        for known, bound in ((at_lower, lower), (at_upper, upper))
    )
    fallback = jnp.clip(x + jnp.where(below, stride, -stride), left, right)
    fallback = jnp.where(lost, (x + search.anchor) / 2, fallback)
    moved = jnp.where(value == 0, x, jnp.where(trusted, x + newton, fallback))
    solved = (value == 0) | trusted & settled
    # There is no need to find the very edge of where the function is NaN.
    unsure = jnp.isnan(at_lower) | jnp.isnan(at_upper)
    closed = upper - lower <= jnp.where(unsure, jnp.maximum(_BLIND_GAP, rounding), 2 * rounding)
    moved = jnp.where(closed & unsure & ~solved, np.nan, moved)
    # The anchor stays on the guess's side, so that a patch of NaN beyond the root cannot hide it.
    crossed = (value > 0) & (x > search.anchor) | (value < 0) & (x < search.anchor)
    return _Search(
        jnp.where(search.searching, moved, x),
        lower,
        upper,
        (at_lower, at_upper),
        jnp.where(lost | crossed, search.anchor, x),
        jnp.abs(moved - x),
        value,
        jnp.where(trusted, search.reach, 4 * stride),
        search.searching & ~solved & ~closed & ~jnp.isnan(moved),
    )
