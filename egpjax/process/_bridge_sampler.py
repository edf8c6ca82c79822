"""Paths of a bridge, by scaling free paths to their end and rejecting a few.

The rule in time makes the increments gamma sums Σ Gᵢ / bᵢ, to working precision. Let D be the
shares of the terms in their total, A the sum of the shapes, and u = x Σ bᵢ Dᵢ. Against the
Dirichlet law, D has a density proportional to u^(−A), and to exp(−u) given that the total is x. So
a free draw is accepted with probability (u/A)^A exp(A − u). Adding a constant to the rates changes
no bridge. The one that makes the mean x gives the most acceptances, however large the shape is.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.loops import Mode, repeat
from .._math import libm
from .._math.elementary import exp, expm1mx, log
from .._math.roots import search_root
from .._shell.checks import is_positive
from ..inversion._atoms import Atoms, huge_rate
from ..inversion._sources import Span
from ..random._gamma import draw_log_gamma
from ..random._loops import draw_array, rejection
from ..random._stream import Stream

MAX_TRIES = 20_000
"""For one path. An ordinary bridge accepts most of its proposals."""


def draw_bridge(span: Span, key: Array, change: Array, shape: tuple[int, ...]) -> Array:
    """Draws of the rise where the span's intervals meet, on a last axis, given the whole `change`.

    Each proposal is a free path under the shifted rates, scaled so that it ends at `change`. The
    module's docstring gives its probability of acceptance.
    """
    eps = float(jnp.finfo(change.dtype).eps)
    size = jnp.full(span.batch_shape, jnp.where(is_positive(change), change, np.nan))
    atoms = span.atoms_for_law(eps * size, size, Mode.VALUE)
    assert atoms.unit is not None
    atoms = _tilted(atoms, size[0] / atoms.unit[0])
    total_shape = atoms.sum(lambda weights, _: weights).sum()
    valid = atoms.valid.all() & (total_shape > 0) & is_positive(change)

    def propose(stream: Stream, _: Any) -> tuple[Array, Array]:
        increments, gammas = _log_sums(atoms, stream.fork(0))
        log_total = libm.logsumexp(increments, axis=0)
        log_ratio = libm.logsumexp(gammas, axis=0) - log_total - log(total_shape)
        accepted = stream.fork(1).exponential(change.dtype) > total_shape * expm1mx(log_ratio)
        return exp(increments - log_total[None]), accepted

    def draw(stream: Stream) -> Array:
        sums = jnp.cumsum(rejection(propose, stream, (), valid=valid, max_tries=MAX_TRIES), axis=0)
        return change * lax.cummax(sums[:-1] / sums[-1:], axis=0).clip(max=1)

    terms = atoms.weights[0].size
    return draw_array(draw, key, shape, lanes_each=terms)


def _tilted(atoms: Atoms, x: Array) -> Atoms:
    """With the rates shifted, and in units of 1/x, so that the sum of all the laws has mean 1."""
    huge = huge_rate(x.dtype)
    lowest = jnp.where(atoms.weights > 0, atoms.rates, huge).min()
    distances = jnp.clip((atoms.rates - lowest) * x, 0, huge)
    atoms = dataclasses.replace(atoms, rates=distances)

    def shortfall(log_gap: Array) -> tuple[Array, Array]:
        gap = exp(log_gap)

        def terms(weights: Array, distances: Array) -> list[Array]:
            means = weights / (distances + gap)
            return [means, means * (gap / (distances + gap))]

        mean, fall = (total.sum() for total in atoms.sum(terms))
        return -log(mean), fall / mean

    bound = float(np.log(huge)) / 2
    # Any shift gives the same law, so it need not be precise.
    gap = exp(search_root(shortfall, jnp.zeros_like(x), -bound, bound))
    return dataclasses.replace(atoms, rates=distances + gap)


def _log_sums(atoms: Atoms, stream: Stream) -> tuple[Array, Array]:
    """The logarithms of Σ G / b and of Σ G, of shape (laws, lanes)."""
    _, size, laws = atoms.weights.shape
    shape = (size, laws, stream.lane.size)

    def spread(array: Array, axes: tuple[int, ...]) -> Array:
        return lax.broadcast_in_dim(array, shape, axes).reshape(-1)

    tags = spread(lax.iota(np.int32, size * laws).reshape(size, laws), (0, 1))
    wide = dataclasses.replace(stream, lane=spread(stream.lane, (2,)))
    if jnp.ndim(stream.key0) or jnp.ndim(stream.key1):
        keys = [spread(jnp.broadcast_to(k, shape[2:]), (2,)) for k in (stream.key0, stream.key1)]
        wide = Stream(keys[0], keys[1], wide.lane)

    def add(group: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = spread(atoms.weights[group], (0, 1))
        logs = draw_log_gamma(wide.fork(group).fork(tags), weights).reshape(shape)
        terms = logs - log(atoms.rates[group])[..., None], logs
        increments, gammas = (
            libm.logsumexp(jnp.concatenate([total[None], more]), axis=0)
            for total, more in zip(totals, terms, strict=True)
        )
        return increments, gammas

    nothing = jnp.full(shape[1:], -np.inf, atoms.weights.dtype)
    return repeat(lambda k, _: k < atoms.used, add, (nothing, nothing), len(atoms.weights))
