"""Moments of the ranked jumps, as integrals over the arrivals Γₖ, of which they are functions.

In t = log(Γₖ/k) every integrand is log-concave, so a grid that zooms in on its largest values finds
it wherever the parameters put it, and the trapezoid rule there converges geometrically.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.arithmetic import HALF_LOG_TWO_PI
from .._numerics.control import scan
from .._numerics.elementary import expm1mx, stirling_error
from .._numerics.polynomials import by_precision
from ._levy import log_jump

_ZOOMS = 4
_ZOOM_NODES = 48


def mean_and_variance(alpha: Array, sigma: Array, rank: Array) -> tuple[Array, Array]:
    def logs(t: Array) -> tuple[Array, Array]:
        return _log_density(rank, t), log_jump(alpha, sigma, libm.log(rank) + t)

    def integrands(t: Array) -> Array:
        density, jump = logs(t)
        first, second = density + jump, density + 2 * jump
        return jnp.maximum(first - first.max(), second - second.max())

    (t,), log_cell = _cover(integrands, [rank], by_precision(rank.dtype, 128, 256))
    density, jump = logs(t)
    mean, square = (libm.exp(libm.logsumexp(density + p * jump) + log_cell) for p in (1, 2))
    # For a narrow law the difference would cancel, but then the grid covers the density too.
    weights = libm.softmax(density)
    centred = jnp.sum(weights * (libm.exp(jump) - jnp.sum(weights * libm.exp(jump))) ** 2)
    return mean, jnp.where(square < 1.02 * mean**2, centred, square - mean**2)


def product_moment(alpha: Array, sigma: Array, first: Array, second: Array) -> Array:
    """E[J_m J_n], over the earlier arrival and the independent gap to the later one."""
    rank, gap = jnp.minimum(first, second), jnp.abs(first - second)
    # Equal ranks have no gap: any density, which integrates to 1, may stand in for it.
    stand_in = jnp.maximum(gap, 1)

    def integrand(t: Array, s: Array) -> Array:
        earlier = libm.log(rank) + t
        later = libm.logaddexp(earlier[:, None], (libm.log(gap) + s)[None])
        jumps = log_jump(alpha, sigma, jnp.concatenate([earlier[:, None], later], axis=1))
        densities = _log_density(rank, t)[:, None] + _log_density(stand_in, s)[None]
        return densities + jumps[:, :1] + jumps[:, 1:]

    grids, log_cell = _cover(integrand, [rank, stand_in], by_precision(rank.dtype, 64, 160))
    return libm.exp(libm.logsumexp(integrand(*grids)) + log_cell)


def _log_density(rank: Array, t: Array) -> Array:
    """The density of log(Γ/rank) for the arrival Γ of that rank."""
    return 0.5 * libm.log(rank) - HALF_LOG_TWO_PI - stirling_error(rank) - rank * expm1mx(t)


def _cover(
    log_integrand: Callable[..., Array], ranks: list[Array], count: int
) -> tuple[list[Array], Array]:
    """A grid for each axis on the box where the integrand matters, and the log of a cell's size."""
    limits = jnp.finfo(ranks[0].dtype)
    depth = -math.log(limits.eps) + 2

    def zoom(box: list[tuple[Array, Array]], _: None) -> tuple[list[tuple[Array, Array]], None]:
        grids = [jnp.linspace(*side, _ZOOM_NODES) for side in box]
        values = lax.stop_gradient(log_integrand(*grids))
        matters = values > values.max() - depth
        return [_span(grid, jnp.moveaxis(matters, i, 0)) for i, grid in enumerate(grids)], None

    lowest = math.log(limits.tiny) - depth
    start = [(jnp.full_like(k, lowest), libm.log1p(12 / jnp.sqrt(k) + 40 / k)) for k in ranks]
    box = lax.stop_gradient(scan(zoom, start, length=_ZOOMS)[0])
    log_cell = sum(libm.log((upper - lower) / (count - 1)) for lower, upper in box)
    return [jnp.linspace(lower, upper, count) for lower, upper in box], jnp.asarray(log_cell)


def _span(grid: Array, matters: Array) -> tuple[Array, Array]:
    """The ends of the nodes whose rows matter, one cell further out."""
    kept, step = matters.reshape(grid.size, -1).any(1), grid[1] - grid[0]
    lower, upper = jnp.where(kept, grid, np.inf).min(), jnp.where(kept, grid, -np.inf).max()
    return jnp.maximum(lower - step, grid[0]), jnp.minimum(upper + step, grid[-1])
