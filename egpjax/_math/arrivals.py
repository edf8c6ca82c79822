"""Quadrature over Γₖ, the k-th arrival of a unit Poisson process, whose law is Gamma(k).

Ranked jumps and records are both monotone functions of the arrivals, so their moments are
integrals E f(Γₖ). These are taken by the trapezoid rule in a variable that runs over the whole real
line, where the rule converges geometrically. The nodes are placed in one of two ways:

- `adaptive_grids` follows one integrand. It is for an f that can move the integrand's mass any
  distance from that of the arrival, as the jumps of a process with a tiny mass do.
- `common_grid` serves a range of ranks at once, so that f is evaluated only once for all of them.
  It is for an f that grows no faster than a power.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.control import scan
from . import libm
from .elementary import exp, expm1, expm1mx, log, log1p
from .stirling import HALF_LOG_TWO_PI, stirling_error

# The passes of the search for an integrand's mass, and the nodes of each on each axis. Both are
# empirical: more would find a narrower peak, at the cost of more evaluations.
_REFINEMENTS = 4
_SEARCH_NODES = 48
# The arrival beyond which the spacing of `common_grid` grows as √Γ, as the standard deviation of an
# arrival does. It is empirical: a lower one saves nodes at high ranks, and resolves f less well.
_SQUARE_ROOT_SCALE = 100.0

Box = list[tuple[Array, Array]]


def log_density(rank: Array, t: Array) -> Array:
    """The log-density of t = log(Γₖ/k), for k = `rank`.

    It is k log k − log Γ(k) + k (t − eᵗ). Stirling's formula takes out the terms of size k, which
    would cancel.
    """
    return 0.5 * log(rank) - HALF_LOG_TWO_PI - stirling_error(rank) - rank * expm1mx(t)


def adaptive_grids(
    log_integrand: Callable[..., Array], ranks: list[Array], count: int
) -> tuple[list[Array], Array]:
    """Even grids in t = log(Γₖ/k) on the box where a log-concave integrand is not negligible.

    The search starts from all that floats can hold. Each pass evaluates the integrand on a coarse
    grid, and shrinks the box to the nodes at which it is not negligible beside its largest value.

    Args:
        log_integrand: takes a grid for each axis, and returns its values on their product.
        ranks: the k of each axis.
        count: the number of nodes on each axis.

    Returns:
        The grid of each axis, and the logarithm of the volume of one cell.
    """
    dtype = ranks[0].dtype
    depth = _negligible_depth(dtype)

    def refine(box: Box, _: None) -> tuple[Box, None]:
        grids = [jnp.linspace(*side, _SEARCH_NODES) for side in box]
        values = lax.stop_gradient(log_integrand(*grids))
        matters = values > values.max() - depth
        return [_span(grid, jnp.moveaxis(matters, i, 0)) for i, grid in enumerate(grids)], None

    lowest = math.log(jnp.finfo(dtype).tiny) - depth
    # The upper end is Γ = k + 12 √k + 40, beyond which the arrival's density is below rounding.
    start = [(jnp.full_like(k, lowest), log1p(12 / jnp.sqrt(k) + 40 / k)) for k in ranks]
    box = lax.stop_gradient(scan(refine, start, length=_REFINEMENTS)[0])
    log_cell = sum(log((upper - lower) / (count - 1)) for lower, upper in box)
    return [jnp.linspace(lower, upper, count) for lower, upper in box], jnp.asarray(log_cell)


def common_grid(ranks: Array, margin: Array, count: int) -> tuple[Array, Array]:
    """One set of nodes for the arrivals of all the increasing `ranks`, with weights for each.

    The nodes are Γ = s (1 + s/c), with s = log(1 + eᶻ), c = `_SQUARE_ROOT_SCALE` and z evenly
    spaced. So z is like log Γ near 0, like Γ in the middle and like √Γ far out, and one step size
    resolves every rank.

    Args:
        ranks: a vector, in increasing order.
        margin: how much further the nodes must reach than the last arrival alone would need.
        count: the number of nodes.

    Returns:
        The nodes, and a row of probabilities on them for each rank.
    """
    first, last, depth = ranks[0], ranks[-1], _negligible_depth(ranks.dtype)
    # Chernoff's bounds put less than e^(−depth) of the probability beyond each end.
    lowest = jnp.maximum(first - jnp.sqrt(2 * depth * first), first * exp(-1 - depth / first))
    highest = last + jnp.sqrt(2 * depth * last) + depth + margin
    z = jnp.linspace(_grid_variable(lowest), _grid_variable(highest), count)
    soft = libm.softplus(z)
    arrivals = soft * (1 + soft / _SQUARE_ROOT_SCALE)
    log_jacobian = log(libm.sigmoid(z) * (1 + 2 * soft / _SQUARE_ROOT_SCALE) / arrivals)
    rank, arrival = jnp.broadcast_arrays(ranks[:, None], arrivals[None])
    # Normalising the weights removes most of their rounding error.
    return arrivals, libm.softmax(log_density(rank, log(arrival / rank)) + log_jacobian[None])


def _negligible_depth(dtype: np.dtype) -> float:
    """How far a logarithm must lie below the largest for its term to be lost in rounding."""
    return -math.log(jnp.finfo(dtype).eps) + 2


def _span(grid: Array, matters: Array) -> tuple[Array, Array]:
    """The interval that holds the nodes whose rows matter, widened by one cell at each end."""
    kept, step = matters.reshape(grid.size, -1).any(1), grid[1] - grid[0]
    lower, upper = jnp.where(kept, grid, np.inf).min(), jnp.where(kept, grid, -np.inf).max()
    return jnp.maximum(lower - step, grid[0]), jnp.minimum(upper + step, grid[-1])


def _grid_variable(arrival: Array) -> Array:
    """The z of `common_grid` at which the node is `arrival`."""
    soft = 2 * arrival / (1 + jnp.sqrt(1 + 4 * arrival / _SQUARE_ROOT_SCALE))
    return soft + log(-expm1(-soft))
