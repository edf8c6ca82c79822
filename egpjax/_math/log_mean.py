"""The average of a non-negative function over an interval, adaptively and in log space."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_eager
from .._loops.blocks import block_for, flatten_batch, map_blocks
from .._loops.compiling import compiled, is_small
from .elementary import exp, log, safe_log
from .panels import Panels, subdivide
from .polynomials import by_precision

_ORDER = 16
_SPARE_PANELS = 120
"""The most splits. Isolating one step of the function to float64's rounding takes about 50."""
_EXCESS_AT_A_STEP = 30
"""A step in the function leaves a panel that rounding will not let be split any further. Its error
may be this many times the tolerance (empirical)."""


def log_mean(
    log_function: Callable[..., Array],
    start: Array,
    width: Array,
    *parameters: Any,
    pieces: int = 2,
    noise: float = 0.0,
    slack: float = 1.0,
) -> Array:
    """log ∫₀¹ exp(log_function(start + width u, *parameters)) du, or NaN if it does not converge.

    The function is elementwise; all else broadcasts. The rule includes the ends of each panel, so
    a step or a steep end cannot hide from it. An absolute error up to `noise` is let pass, and
    a function that is itself approximate gives the `slack` by which to multiply the tolerance.
    It is staged, so outside `jit` the function need not be one that JAX can trace.
    """
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in (start, width, *parameters)))
    if 0 in shape:
        return jnp.zeros(shape, start.dtype)
    start = jnp.broadcast_to(start, shape).reshape(-1)
    on_block = partial(_log_mean, log_function, pieces, noise, slack)
    columns = (start, *flatten_batch((width, *parameters), shape))
    if is_eager(columns):
        return on_block(*columns).reshape(shape)
    return map_blocks(on_block, *columns, block=block_for(256, 2**15)).reshape(shape)


def _log_mean(
    log_function: Callable[..., Array],
    pieces: int,
    noise: float,
    slack: float,
    start: Array,
    *rest: Array,
) -> Array:
    """`log_mean` on a flat batch.

    Each panel gets the Clenshaw-Curtis rule of 17 points, and its error is the difference from the
    rule on every other one. The panels are found without derivatives. Under differentiation, the
    rule is applied once more on the final panels.
    """
    nodes = _clenshaw_curtis(start.dtype)[0]

    # Panels live on [1, 2], where `subdivide` cuts them nearly in half.
    def integrate(lower: Array, upper: Array) -> tuple[Array, Array]:
        share = (lower - 1)[None] + (upper - lower)[None] * nodes
        share, origin, width, *parameters = jnp.broadcast_arrays(share, start, *rest)
        return _value_and_error(log_function(origin + width * share, *parameters), upper - lower)

    def assess(edges: Array) -> tuple[Array, Array]:
        return lax.stop_gradient(integrate(edges[:-1], edges[1:]))

    edges = jnp.tile(np.linspace(1, 2, pieces + 1, dtype=start.dtype)[:, None], (1, start.size))
    table, left = subdivide(assess, _Excess(noise, slack), edges, figures=2, rounds=_SPARE_PANELS)
    panels = Panels.of(table)
    total = _log_sum(panels.figures[0], panels.filled())
    # The search drops the derivatives, so only the function itself shows whether it has any.
    if not (is_eager(table) and is_eager(integrate(edges[:-1], edges[1:]))):
        total += _derivative_only(
            _log_sum(integrate(panels.lower, panels.upper)[0], panels.filled())
        )
    return jnp.where(left < _EXCESS_AT_A_STEP, total, np.nan)


@compiled(quick=is_small)
def _value_and_error(logs: Array, widths: Array) -> tuple[Array, Array]:
    """The logarithms of both for each panel, from those of the function at its nodes."""
    nodes, fine, coarse = _clenshaw_curtis(logs.dtype)
    peak = _finite_peak(logs)
    values = exp(logs - peak[None]) * widths[None]
    # The rules can agree by chance, but not on the first moment as well.
    gaps = [jnp.abs((values * ((fine - coarse) * tilt)).sum(0)) for tilt in (1, 2 * nodes - 1)]
    value, error = (values * fine).sum(0), jnp.maximum(*gaps)
    return peak + safe_log(value), lax.stop_gradient(peak + safe_log(error))


@dataclasses.dataclass(frozen=True)
class _Excess:
    """Each panel's error over the error that is allowed."""

    noise: float
    slack: float

    def __call__(self, panels: Panels) -> Array:
        figures, dtype = panels.figures, panels.lower.dtype
        total = _log_sum(figures[0], panels.filled())
        size = jnp.where(total > -np.inf, jnp.maximum(1, jnp.abs(total)), 1)
        allowed = total + log(by_precision(dtype, 2e-6, 1e-12) * self.slack * size)
        allowed = jnp.maximum(allowed, safe_log(jnp.asarray(self.noise, dtype)))
        return jnp.where(figures[1] == -np.inf, 0, exp(figures[1] - allowed[None]))


@jax.custom_jvp
def _derivative_only(x: Array) -> Array:
    """Zero with the derivative of x, which XLA then computes only under differentiation."""
    return jnp.zeros_like(x)


_derivative_only.defjvps(lambda dx, *_: dx)


def _finite_peak(logs: Array) -> Array:
    peak = lax.stop_gradient(logs).max(0)
    return jnp.where(peak == -np.inf, 0, peak)


@compiled(quick=is_small)
def _log_sum(logs: Array, filled: Array) -> Array:
    logs = jnp.where(filled, logs, -np.inf)
    peak = _finite_peak(logs)
    return peak + safe_log(exp(logs - peak[None]).sum(0))


@cache
def _clenshaw_curtis(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Nodes on [0, 1], their weights, and those of the rule on every other node."""

    def weights(order: int) -> np.ndarray:
        degrees = np.arange(order + 1)
        moments = [0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
        return np.linalg.solve(np.cos(np.outer(degrees, degrees) * np.pi / order), moments)

    coarse = np.zeros(_ORDER + 1)
    coarse[::2] = weights(_ORDER // 2)
    nodes = np.sin(np.linspace(0, np.pi / 2, _ORDER + 1)) ** 2
    return tuple(x.astype(dtype)[:, None, None] for x in (nodes, weights(_ORDER), coarse))
