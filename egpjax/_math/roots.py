"""The root finder: Newton's method, kept inside a bracket that it finds as it goes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._loops.compiling import compiled, is_small
from .._loops.loops import repeat

_NAN_BRACKET = 1e-3
"""A bracket with a NaN at one end is given up at this width: its exact edge is of no use."""
_FIRST_STRIDE, _STRIDE_GROWTH = 2, 4
"""Of the steps that look for a bracket. The variable is a logarithm, so e² is a modest factor."""
_CONTRACTION = 0.75
"""Inside a bracket, a Newton step must be this much shorter than the last, or bisection is used."""


class _Search(NamedTuple):
    """The state of the iteration, for each element.

    Attributes:
        x: the point that is evaluated next.
        lower: the bracket's lower end, which may be infinite.
        upper: its upper end.
        at_bounds: the function's values there, or 0 where it has not been tried.
        anchor: the latest point on the guess's side of the root at which it was not NaN.
        last_step: the length of the step to `x`.
        last_value: the function's value before that step.
        reach: the longest step allowed while there is no bracket.
        searching: whether the element is unfinished.
    """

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
def _begin(guess: Array, lower: ArrayLike, upper: ArrayLike) -> _Search:
    # On JAX 0.7, `full_like` refuses a value that varies by device.
    lower, upper = (
        jnp.broadcast_to(jnp.asarray(bound, guess.dtype), guess.shape) for bound in (lower, upper)
    )
    nan, inf, reach = (jnp.full_like(guess, value) for value in (np.nan, np.inf, _FIRST_STRIDE))
    x, untried = jnp.clip(guess, lower, upper), (jnp.zeros_like(guess),) * 2
    return _Search(x, lower, upper, untried, nan, inf, inf, reach, ~jnp.isnan(guess))


@compiled(quick=is_small)
def _outcome(search: _Search) -> Array:
    return jnp.where(search.searching, np.nan, search.x)


@compiled("tolerance", quick=is_small)
def _advance(search: _Search, line: tuple[Array, Array], tolerance: float) -> _Search:
    """One step, given the function's value and slope at `search.x`.

    The value narrows the bracket. Newton's step is then taken where it is safe, and elsewhere a
    step that bisects the bracket or looks for one.
    """
    value, slope = line
    x, is_nan = search.x, jnp.isnan(value)
    rounding = 2 * float(jnp.finfo(x.dtype).eps) * jnp.maximum(1, jnp.abs(x))
    search, below = _narrowed(search, value)
    newton, safe, converged = _newton_step(search, value, slope, tolerance, rounding)
    fallback, stride = _safeguard_step(search, below)
    fallback = jnp.where(is_nan, (x + search.anchor) / 2, fallback)
    moved = jnp.where(value == 0, x, jnp.where(safe, x + newton, fallback))
    solved = (value == 0) | safe & converged
    nan_end = jnp.isnan(search.at_bounds[0]) | jnp.isnan(search.at_bounds[1])
    least_width = jnp.where(nan_end, jnp.maximum(_NAN_BRACKET, rounding), 2 * rounding)
    closed = search.upper - search.lower <= least_width
    moved = jnp.where(closed & nan_end & ~solved, np.nan, moved)
    # The anchor stays on the guess's side, so that a patch of NaN beyond the root cannot hide it.
    crossed = (value > 0) & (x > search.anchor) | (value < 0) & (x < search.anchor)
    return search._replace(
        x=jnp.where(search.searching, moved, x),
        anchor=jnp.where(is_nan | crossed, search.anchor, x),
        last_step=jnp.abs(moved - x),
        last_value=value,
        reach=jnp.where(safe, search.reach, _STRIDE_GROWTH * stride),
        searching=search.searching & ~solved & ~closed & ~jnp.isnan(moved),
    )


def _narrowed(search: _Search, value: Array) -> tuple[_Search, Array]:
    """With x as an end of the bracket, and whether it is the lower one. A NaN becomes the end that
    lies away from the anchor."""
    x, is_nan = search.x, jnp.isnan(value)
    below = (value < 0) | is_nan & (x < search.anchor)
    above = (value > 0) | is_nan & (x > search.anchor)
    at_lower, at_upper = search.at_bounds
    narrowed = search._replace(
        lower=jnp.where(below, x, search.lower),
        upper=jnp.where(above, x, search.upper),
        at_bounds=(jnp.where(below, value, at_lower), jnp.where(above, value, at_upper)),
    )
    return narrowed, below


def _newton_step(
    search: _Search, value: Array, slope: Array, tolerance: float, rounding: Array
) -> tuple[Array, Array, Array]:
    """The step, whether it is safe to take, and whether both it and the residual are small."""
    x, lower, upper = search.x, search.lower, search.upper
    small = tolerance * jnp.maximum(1, jnp.abs(x))
    step = -value / slope
    converged = (jnp.abs(step) <= small) & (jnp.abs(value) <= tolerance**0.5)
    inside = (slope > 0) & (slope < np.inf) & (x + step >= lower) & (x + step <= upper)
    # Inside a bracket Newton must beat bisection; outside one it must not leap into overflow.
    contracting = jnp.maximum(_CONTRACTION * search.last_step, small)
    longest = jnp.where(jnp.isfinite(upper - lower), contracting, search.reach)
    # A short step that left the residual as it was shows a slope that is far too steep.
    stalled = (search.last_step <= small) & (value / search.last_value > 0.5) & ~converged
    safe = inside & (jnp.abs(step) <= longest) & ~stalled
    # Until the residual is small, a step must be long enough to cross a root within rounding.
    shortest = jnp.where(converged, 0, jnp.minimum(rounding, (upper - lower) / 2))
    return -jnp.sign(value) * jnp.maximum(jnp.abs(step), shortest), safe, converged


def _safeguard_step(search: _Search, below: Array) -> tuple[Array, Array]:
    """The point one stride towards the root, and that stride. It goes no further than halfway to
    an end that has been tried, which is bisection, or than just short of one that has not."""
    x, eps = search.x, float(jnp.finfo(search.x.dtype).eps)
    # Far from 0 a short stride would be lost in rounding.
    stride = jnp.maximum(search.reach, 16 * eps * jnp.abs(x))
    left, right = (
        jnp.where(known == 0, bound * (1 - eps) + x * eps, (x + bound) / 2)
        for known, bound in zip(search.at_bounds, (search.lower, search.upper), strict=True)
    )
    return jnp.clip(x + jnp.where(below, stride, -stride), left, right), stride
