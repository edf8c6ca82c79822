"""A decreasing function on (0, ∞) of unknown scale, given as log f against t = log y."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import exp, safe_log
from .programs import Traced, accurately, apply_scalar, as_traced
from .roots import find_root

LogFunction = Callable[[Array], Array]
_SPACING = 0.125
"""The step in t at which a function is checked, the same at every scale."""


def log_largest(dtype: np.dtype) -> float:
    return math.log(jnp.finfo(dtype).max) - 2


@cache
def probes(dtype: np.dtype) -> np.ndarray:
    """Values of t, densest near 0, over a range in which y² neither overflows nor underflows."""
    reach = math.asinh(0.46 * log_largest(dtype))
    return np.sinh(np.linspace(-reach, reach, 97)).astype(dtype)


def is_decreasing(log_function: LogFunction, dtype: np.dtype) -> Array:
    """Whether it falls somewhere in the range of floats, and never rises beyond rounding."""
    t = np.arange(-log_largest(dtype), log_largest(dtype), _SPACING, dtype=dtype)
    values = exp(lax.stop_gradient(log_function(jnp.asarray(t))))
    # Beyond the probes, parts of a formula may leave the floats. Such values show nothing.
    out_of_range = ~(values < np.inf) | (values == 0) & (t < 0)
    seen = (np.abs(t) <= probes(dtype)[-1]) | ~out_of_range
    top, bottom = jnp.where(seen, values, 0).max(), jnp.where(seen, values, np.inf).min()
    slack = 256 * float(jnp.finfo(dtype).eps) * jnp.maximum(values[:-1], jnp.minimum(top, 1))
    falls = (values[1:] <= values[:-1] + slack) | ~(seen[1:] & seen[:-1])
    return jnp.all(falls) & (bottom < top) & (top < np.inf)


def log_inverse(log_function: LogFunction, log_level: Array) -> Array:
    """The t at which the function falls to `log_level`: ±inf if that is beyond the floats."""
    grid = probes(log_level.dtype)
    values = lax.cummin(lax.stop_gradient(log_function(jnp.asarray(grid))))
    above = jnp.searchsorted(-values, -lax.stop_gradient(log_level), method="compare_all")
    largest = log_largest(log_level.dtype)
    edges = jnp.asarray(np.concatenate([[-largest], grid, [largest]]), log_level.dtype)
    lower, upper = edges[above], edges[above + 1]
    root = find_root(lambda t: log_level - log_function(t), (lower + upper) / 2, lower, upper)
    return jnp.where(jnp.abs(root) > largest - 1, root * np.inf, root)


def trace_scalar(name: str, function: Any, example: Any) -> Traced:
    """`as_traced`, for a function that must map one argument to one number."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, got {function!r}.")
    traced = as_traced(name, function, example)
    result = jax.eval_shape(lambda traced, x: traced(x), traced, example)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"{name} must return one number for one argument, got {result}.")
    return traced


def log_of_function(function: Callable[[Array], Array], t: Array) -> Array:
    """log f(e^t) for a scalar function f, with −inf where it has fallen to 0."""
    value = apply_scalar(accurately(function), exp(t), t.dtype)
    # Far out, a formula such as y² e^(−y) is inf × 0.
    return safe_log(jnp.where(jnp.isnan(value) & (t > 0), 0, value))
