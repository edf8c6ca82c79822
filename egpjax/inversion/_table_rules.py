"""Atoms for an interval over which the rate changes little, by a rule in time."""

from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.blocks import any_in_batch, stored, unfused
from .._loops.loops import Mode
from .._math.panels import gauss_nodes
from .._math.polynomials import by_precision
from .._math.quadrature import gauss_legendre, tanh_sinh
from .._math.reductions import reduce_rows, sum_rows
from ..curves._formulas import _Formula
from ..curves._model import Model
from ._atoms import huge_rate
from ._sources import Span

_FEW_ROWS = 12
"""XLA vectorises up to this many operations in a row, but not a reduction so short."""


class Rule(NamedTuple):
    """Atoms of shape (nodes, intervals), and an estimate of their relative error."""

    weights: Array
    rates: Array
    error: Array


@cache
def _end_weights(count: int, dtype: np.dtype) -> np.ndarray:
    """The weights that extrapolate from Gauss nodes to 0 and to 1, of shape (count, 2)."""
    nodes = 2 * gauss_legendre(count, np.dtype(float))[0] - 1
    basis = partial(np.polynomial.legendre.legvander, deg=count - 1)
    return np.linalg.solve(basis(nodes).T, basis(np.array([-1.0, 1.0])).T).astype(dtype)


def coarse_rule(model: Model, start: Array, stop: Array) -> Rule:
    """A few Gauss nodes, trusted if they predict the rate at the ends and the shape's growth."""
    count, eps = by_precision(start.dtype, 4, 6), float(jnp.finfo(start.dtype).eps)
    times, steps = gauss_nodes(start, stop, count)
    weights, rates = unfused(
        any_in_batch(stop > start),
        lambda: (steps * model.slope_at(times), model.rate_at(times)),
        (times, times),
    )
    fixed, lower, upper, total, inner = lax.stop_gradient(
        (model, start, stop, add_rows(weights), rates)
    )
    rise, noise = fixed.rise(lower, upper, total)
    ends = fixed.rate_at(jnp.stack([lower, upper]))
    predicted = add_rows(
        (inner - inner[:1])[:, None] * _end_weights(count, start.dtype)[:, :, None]
    )
    misses = jnp.maximum(jnp.abs(predicted + inner[:1] - ends) / ends - 16 * eps, 0)
    if isinstance(model.rate, _Formula):
        # Of an analytic curve, Gauss's rule gets twice as many digits as extrapolation does.
        misses *= jnp.fmin(100 * misses * ends / jnp.abs(ends[1] - ends[0])[None], 1)
    error = add_rows(misses) + jnp.maximum(jnp.abs(rise - total) - noise, 0) / total
    return Rule(weights, rates, jnp.where(lower > 0, error, np.inf))


def fine_rule(model: Model, start: Array, stop: Array) -> Rule:
    """A tanh-sinh rule, which allows an infinite slope at 0, checked by every other node."""
    count, eps = by_precision(start.dtype, 29, 57), float(jnp.finfo(start.dtype).eps)
    nodes, _, steps = tanh_sinh(count, start.dtype, by_precision(start.dtype, 2.5, 3.2))
    width = (stop - start)[None]
    times = start[None] + width * nodes[:, None]
    slopes, rates = width * steps[:, None] * model.slope_at(times), model.rate_at(times)
    # Every other node makes a rule of its own, so alternating signs give the difference.
    signs = np.where(np.arange(count) % 2, 1, -1).astype(start.dtype)[:, None]
    levels = lax.stop_gradient(rates / rates[:1] - 1)
    mass, *differences = sum_rows([slopes, *(signs * slopes * levels**n for n in (1, 2))])
    rise, noise = model.rise(start, stop, mass)
    missed = rise - mass
    # What lies before the first node of an interval from the origin is lumped into that node.
    lumped = (np.arange(count) == 0)[:, None] & (start == 0)[None]
    weights = jnp.where(lumped, jnp.maximum(slopes + missed[None], 0), slopes)
    before, early = model.shape_at(jnp.stack([start, times[1]]))
    allowed = noise + jnp.where(start == 0, early - before, 0)
    error = (sum(map(jnp.abs, differences)) + jnp.maximum(jnp.abs(missed) - allowed, 0)) / mass
    return Rule(stored(weights), rates, lax.stop_gradient(jnp.maximum(error - 4 * eps, 0)))


def adaptive_rule(model: Model, start: Array, stop: Array, least: Array, greatest: Array) -> Rule:
    """The contour's own panels, for points from `least` to `greatest`."""
    atoms = Span(model, start, stop, jnp.zeros_like(start)).atoms_for_law(
        least, greatest, Mode.REVERSE
    )
    assert atoms.unit is not None
    weights, rates = (x.reshape(-1, len(start)) for x in (atoms.weights, atoms.rates))
    heaviest = jnp.take_along_axis(lax.stop_gradient(rates), jnp.argmax(weights, 0)[None], 0)
    rates = jnp.where(rates < huge_rate(rates.dtype), rates, heaviest) / atoms.unit[None]
    error = jnp.where(atoms.valid & (atoms.killing == 0), 0, np.inf).astype(start.dtype)
    return Rule(weights, rates, error)


def extremes(*arrays: Array) -> list[Array]:
    """The minima and then the maxima, over the first axis."""
    if len(arrays[0]) > _FEW_ROWS:
        return reduce_rows(minima=arrays, maxima=arrays)
    fixed = lax.stop_gradient(arrays)
    return [reduce(combine, rows) for combine in (jnp.minimum, jnp.maximum) for rows in fixed]


def sums(*arrays: Array) -> list[Array]:
    return sum_rows(list(arrays)) if len(arrays[0]) > _FEW_ROWS else [*map(add_rows, arrays)]


@jax.custom_jvp
def add_rows(rows: Array) -> Array:
    return rows.sum(0) if len(rows) > _FEW_ROWS else reduce(jnp.add, rows)


# In reverse mode the slices would become padding, which stops the loops from being vectorised.
add_rows.defjvps(lambda tangent, *_: tangent.sum(0))
