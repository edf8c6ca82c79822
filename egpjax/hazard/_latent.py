"""The jumps of the hazard that the failures are owed to, drawn with no Markov chain.

Failures that share a jump form a cluster, led by the earliest. A cluster of k that is led at the
time T has the weight (k − 1)! Kₖ(T), with Kₖ(T) = ∫ da / b*ᵏ up to T (Lo and Weng 1989). Only the
number of later failures that still lack a leader matters, so the sum over all partitions is a
recursion in that number r (Ho 2006). Going back through the failures,

    Vᵢ(r) = r Vᵢ₊₁(r − 1) + Σₖ Kₖ(Tᵢ) Vᵢ₊₁(r + k − 1),

where the first term has failure i wait for an earlier leader, and the second has it lead k. Going
forward from r = 0 then gives a draw. A cluster's jump lies at a time u ≤ T with a law proportional
to da / b*ᵏ, and its size is G(k) / b*(u).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.control import scan
from .._numerics.elementary import log
from .._numerics.log_mean import safe_log
from .._numerics.loops import Mode
from .._numerics.tables import count_below
from .._numerics.tuning import tuning
from ..inversion._atoms import Atoms, Units, huge_rate
from ..inversion._purposes import ForIntegrals
from ..inversion._sources import Span
from ..random._gamma import draw_gamma
from ..random._loops import iterate, map_lanes
from ..random._stream import Stream
from ._rates import PosteriorRate


class _Cells(NamedTuple):
    """Time, cut at the lives and at the path's own times.

    The `atoms` of each cell have rates in units of its `lowest`. `sums` are Σ w / rateᵏ over them,
    and `log_totals` are log Kₖ at its end, up to a factor cᵏ. Both have a row for each k from 1.
    """

    stops: Array
    atoms: Atoms
    lowest: Array
    sums: Array
    log_totals: Array


class _Walk(NamedTuple):
    """In each lane: the next failure, how many from it on are `owed` to the clusters so far, and
    the jumps so far in each interval. All are floats, as the loop's driver needs."""

    failure: Array
    owed: Array
    jumps: Array


def draw_latent_jumps(rate: PosteriorRate, failures: Array, stream: Stream, edges: Array) -> Array:
    """Their sum in each interval, of shape (intervals, lanes). `failures` are sorted, and negative
    where they are padding."""
    count, dtype = len(failures), edges.dtype
    cells = _cells(rate, failures, edges)
    own_cell = count_below(cells.stops, failures)
    log_weights = cells.log_totals.T[own_cell]
    log_values, log_waits = _sum_over_partitions(log_weights)
    intervals = count_below(edges[1:], cells.stops)
    places = lax.iota(np.int32, count)[:, None]
    first = jnp.sum(failures < 0, dtype=np.int32)
    possible = cells.atoms.valid.all() & ((first == count) | (log_weights[first, 0] > -np.inf))

    def add_cluster(stream: Stream, walk: _Walk, _: Any) -> _Walk:
        for_leader, for_size, for_cell, for_atom = stream.fork(0).uniforms(4, dtype)
        start, owed = (x.astype(np.int32)[None] for x in walk[:2])
        waits = log_waits[jnp.minimum(start + places, count - 1), jnp.maximum(owed - places, 0)]
        waited = jnp.sum(jnp.cumsum(waits, 0) > log(for_leader)[None], 0, dtype=np.int32)
        leader, owed = start[0] + waited, owed[0] - waited
        row = jnp.minimum(leader, count - 1)
        later = log_values[row[None], jnp.minimum(owed[None] + places, count)]
        followers = _choose(log_weights[row].T + later, for_size)
        level = log_weights[row, followers] + log(for_cell)
        cell = jnp.sum(cells.log_totals[followers] < level[:, None], 1, dtype=np.int32)
        cell, size = jnp.minimum(cell, own_cell[row]), (followers + 1).astype(dtype)
        at_jump = _choose_rate(cells.atoms, cell, size, for_atom * cells.sums[followers, cell])
        jump = draw_gamma(stream.fork(1), size) / (at_jump * cells.lowest[cell])
        is_own = lax.iota(np.int32, len(edges) - 1)[:, None] == intervals[cell][None]
        return _Walk(
            (leader + 1).astype(dtype),
            (owed + followers).astype(dtype),
            walk.jumps + jnp.where(is_own & (leader < count)[None], jump[None], 0),
        )

    def draw(stream: Stream) -> Array:
        zero = jnp.where(possible, jnp.zeros(stream.lane.shape, dtype), np.nan)
        walk = _Walk(zero + first.astype(dtype), zero, jnp.tile(zero, (len(edges) - 1, 1)))
        return iterate(
            lambda _, walk, __: walk.failure + walk.owed < count,
            add_cluster,
            stream,
            walk,
            (),
            max_steps=count + 1,
        ).jumps

    return map_lanes(draw, stream, block=max(2 * tuning().draw_block // len(cells.stops), 1))


def _cells(rate: PosteriorRate, failures: Array, edges: Array) -> _Cells:
    model, dtype = rate.model(), edges.dtype
    cuts = jnp.sort(jnp.concatenate([edges, rate.lives]))
    # No latent time is after the last failure.
    start, stop = (jnp.minimum(x, jnp.maximum(failures[-1], 0)) for x in (cuts[:-1], cuts[1:]))
    ends = model.rate_at(jnp.stack([start, stop]))
    least = jnp.where(stop > 0, jnp.fmin(*ends), 1)
    largest = jnp.maximum(len(failures) - count_below(failures, stop), 1).astype(dtype)
    at_risk = (len(rate.lives) - count_below(rate.lives, stop)).astype(dtype)
    purpose = ForIntegrals([largest, at_risk * (stop - start) / least], _inverse_powers, False)
    units = Units(1 / least, 4 * jnp.finfo(dtype).tiny)
    span = Span(model, start, stop, jnp.zeros_like(stop))
    atoms = span.atoms_for_integral(purpose, units, Mode.VALUE)

    lowest = jnp.where(atoms.weights > 0, atoms.rates, huge_rate(dtype)).min((0, 1))
    lowest = jnp.where(lowest < huge_rate(dtype), lowest, 1)
    rates = jnp.clip(atoms.rates / lowest[None, None], 1, huge_rate(dtype))
    atoms = Atoms(atoms.weights, rates, atoms.used, atoms.valid, Mode.VALUE)
    sizes = np.arange(1, len(failures) + 1, dtype=dtype)[:, None]

    def add(sums: Array, weights: Array, rates: Array) -> Array:
        return sums + weights * libm.exp(-sizes * log(rates))

    sums = atoms.fold(add, jnp.zeros((len(failures), len(stop)), dtype), most=1)
    # In units of a typical rate, the logarithms stay small and keep their digits.
    lowest *= least
    typical = model.rate_at(jnp.maximum(failures[-1], 0) / 2)
    terms = safe_log(sums) - sizes * log(lowest / jnp.where(typical > 0, typical, 1))[None]
    return _Cells(
        cuts[1:], atoms, lowest, sums, lax.associative_scan(libm.logaddexp, terms, axis=1)
    )


def _inverse_powers(rates: Array, arguments: list[Array]) -> list[Array]:
    """What the rule on a cell must integrate, for clusters from 1 to the `largest`. Each is scaled
    by the inverse of the share of the cell that it sees, as the rate falls by this `fall`."""
    largest, fall = (x[None] for x in arguments)
    sizes = (jnp.ones_like(largest), jnp.sqrt(largest), largest)
    return [(1 + k * fall) * libm.exp(jnp.minimum(-k * log(rates), 30)) for k in sizes]


def _sum_over_partitions(log_weights: Array) -> tuple[Array, Array]:
    """From log Kₖ(Tᵢ) in row i: log Vᵢ₊₁(r) up to a constant for each row, and the
    log-probability that failure i is one of r that wait. Both have r from 0 to the count."""
    count = len(log_weights)
    waiting = jnp.arange(count + 1, dtype=log_weights.dtype)
    shifts = lax.iota(np.int32, count)[:, None] + lax.iota(np.int32, count + 1)[None]

    def step_back(later: Array, weights: Array) -> tuple[Array, tuple[Array, Array]]:
        shifted = jnp.pad(later, (0, count), constant_values=-np.inf)[shifts]
        leads = libm.logsumexp(weights[:, None] + shifted, axis=0)
        waits = safe_log(waiting) + jnp.roll(later, 1)
        total = libm.logaddexp(waits, leads)
        chance = jnp.where(waits == -np.inf, waits, libm.log_sigmoid(waits - leads))
        return total - total.max(), (later, chance)

    last = jnp.where(waiting == 0, waiting, -np.inf)
    log_values, log_waits = scan(step_back, last, log_weights[::-1])[1]
    return log_values[::-1], log_waits[::-1]


def _choose(log_weights: Array, uniform: Array) -> Array:
    """A place on the first axis, in proportion to the weights."""
    sums = jnp.cumsum(libm.exp(log_weights - log_weights.max(0, keepdims=True)), axis=0)
    return jnp.sum(sums < (uniform * sums[-1])[None], 0, dtype=np.int32)


def _choose_rate(atoms: Atoms, cell: Array, size: Array, level: Array) -> Array:
    """That of the atom in each lane's cell at which Σ w / rateᵏ passes the `level`."""

    def visit(state: tuple[Array, Array], weights: Array, rates: Array) -> tuple[Array, Array]:
        left, chosen = state
        weights, rates = weights[:, cell], rates[:, cell]
        terms = weights * libm.exp(-size[None] * log(rates))
        reached = (jnp.cumsum(terms, 0) - terms <= left[None]) & (terms > 0)
        last = len(terms) - 1 - lax.argmax(reached[::-1], 0, np.int32)
        candidate = jnp.take_along_axis(rates, last[None], 0)[0]
        return left - terms.sum(0), jnp.where(reached.any(0), candidate, chosen)

    return atoms.fold(visit, (level, jnp.ones_like(level)))[1]
