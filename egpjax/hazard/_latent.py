"""The latent jumps of the hazard that caused the failures, drawn with no Markov chain.

Each failure is attributed to one jump of the hazard at or before its time. Failures that share a
jump form a cluster, and the earliest of them is its leader. With b* the posterior rate, a cluster
of k failures whose leader is at the time T has the weight (k − 1)! Kₖ(T), where Kₖ(T) = ∫ da / b*ᵏ
up to T (Lo and Weng 1989).

In the sum over all partitions into clusters, all that matters at failure i is the number r of
failures from i on that belong to clusters with earlier leaders. So the sum is a recursion in r (Ho
2006). Going back through the failures,

    Vᵢ(r) = r Vᵢ₊₁(r − 1) + Σₖ Kₖ(Tᵢ) Vᵢ₊₁(r + k − 1).

In the first term failure i joins an earlier leader, and in the second it leads a cluster of k.
Going forward from r = 0, and choosing each term in proportion to its size, gives a draw. A
cluster's jump lies at a time u ≤ T with a law proportional to da / b*ᵏ, and its size is a Gamma(k)
variate divided by b*(u).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.control import scan
from .._loops.loops import Mode
from .._loops.tuning import tuning
from .._math import libm
from .._math.elementary import exp, log, safe_log
from .._math.tables import count_below
from ..inversion._atoms import Atoms, Units, huge_rate
from ..inversion._purposes import ForIntegrals
from ..inversion._sources import Span
from ..random._gamma import draw_gamma
from ..random._loops import iterate, map_lanes
from ..random._stream import Stream
from ._rates import PosteriorRate

# A cap on the logarithm of the integrands in `_inverse_powers`, which keeps them finite in float32.
_MAX_LOG_INTEGRAND = 30


class _Cells(NamedTuple):
    """The cells into which the lives and the path's times cut time, with a quadrature rule on each.

    Attributes:
        stops: the end of each cell.
        atoms: the rule's weights w and rates, the latter in units of the cell's `lowest`.
        lowest: the least rate among each cell's atoms.
        sums: Σ w / rateᵏ over each cell's atoms, with a row for each k from 1.
        log_totals: log Kₖ at the end of each cell, in the same rows. Kₖ is scaled by cᵏ for a
            constant c, which gives every partition the same factor.
    """

    stops: Array
    atoms: Atoms
    lowest: Array
    sums: Array
    log_totals: Array


class _Walk(NamedTuple):
    """The state of the forward pass in each lane. All are floats, as the loop's driver needs.

    Attributes:
        failure: the index of the next failure.
        pending: how many failures from that one on belong to the clusters drawn so far.
        jumps: the sum of those clusters' jumps in each interval.
    """

    failure: Array
    pending: Array
    jumps: Array


def draw_latent_jumps(rate: PosteriorRate, failures: Array, stream: Stream, edges: Array) -> Array:
    """The sum of the latent jumps in each interval between `edges`, of shape (intervals, lanes).

    The backward recursion runs once for all lanes. Each lane then adds one cluster at a step, until
    every failure has one. `failures` are sorted, and negative where they are padding.
    """
    count, dtype = len(failures), edges.dtype
    cells = _cells(rate, failures, edges)
    failure_cell = count_below(cells.stops, failures)
    log_weights = cells.log_totals.T[failure_cell]
    log_values, log_waits = _sum_over_partitions(log_weights)
    intervals = count_below(edges[1:], cells.stops)
    places = lax.iota(np.int32, count)[:, None]
    first = jnp.sum(failures < 0, dtype=np.int32)
    possible = cells.atoms.valid.all() & ((first == count) | (log_weights[first, 0] > -np.inf))

    def add_cluster(stream: Stream, walk: _Walk, _: object) -> _Walk:
        """Draw the next cluster's leader, its size, and the cell and the size of its jump."""
        for_leader, for_size, for_cell, for_atom = stream.fork(0).uniforms(4, dtype)
        leader, pending = _next_leader(walk, log_waits, places, for_leader)
        row = jnp.minimum(leader, count - 1)
        later = log_values[row[None], jnp.minimum(pending[None] + places, count)]
        followers = _choose(log_weights[row].T + later, for_size)
        level = log_weights[row, followers] + log(for_cell)
        cell = jnp.sum(cells.log_totals[followers] < level[:, None], 1, dtype=np.int32)
        cell, size = jnp.minimum(cell, failure_cell[row]), (followers + 1).astype(dtype)
        at_jump = _choose_rate(cells.atoms, cell, size, for_atom * cells.sums[followers, cell])
        jump = draw_gamma(stream.fork(1), size) / (at_jump * cells.lowest[cell])
        in_interval = lax.iota(np.int32, len(edges) - 1)[:, None] == intervals[cell][None]
        return _Walk(
            (leader + 1).astype(dtype),
            (pending + followers).astype(dtype),
            walk.jumps + jnp.where(in_interval & (leader < count)[None], jump[None], 0),
        )

    def draw(stream: Stream) -> Array:
        zero = jnp.where(possible, jnp.zeros(stream.lane.shape, dtype), np.nan)
        walk = _Walk(zero + first.astype(dtype), zero, jnp.tile(zero, (len(edges) - 1, 1)))
        return iterate(
            lambda _, walk, __: walk.failure + walk.pending < count,
            add_cluster,
            stream,
            walk,
            (),
            max_steps=count + 1,
        ).jumps

    return map_lanes(draw, stream, block=max(2 * tuning().draw_block // len(cells.stops), 1))


def _next_leader(
    walk: _Walk, log_waits: Array, places: Array, uniform: Array
) -> tuple[Array, Array]:
    """The next failure that starts a cluster, and how many are still pending there.

    The failures before it join earlier clusters. Their number is drawn by inversion, from the
    running product of the probabilities that each does.
    """
    start, pending = (x.astype(np.int32)[None] for x in walk[:2])
    rows = jnp.minimum(start + places, len(places) - 1)
    waits = log_waits[rows, jnp.maximum(pending - places, 0)]
    waited = jnp.sum(jnp.cumsum(waits, 0) > log(uniform)[None], 0, dtype=np.int32)
    return start[0] + waited, pending[0] - waited


def _cells(rate: PosteriorRate, failures: Array, edges: Array) -> _Cells:
    """Cut time at the lives and the `edges`, and integrate da / b*ᵏ over each cell for every k.

    b* has a kink at each life, so within a cell it is as smooth as the prior's rate. One rule on
    each cell serves all k, and later gives the place of a jump within the cell.
    """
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
        return sums + weights * exp(-sizes * log(rates))

    sums = atoms.fold(add, jnp.zeros((len(failures), len(stop)), dtype), most=1)
    # In units of a typical rate, the logarithms stay small and keep their digits.
    lowest *= least
    typical = model.rate_at(jnp.maximum(failures[-1], 0) / 2)
    terms = safe_log(sums) - sizes * log(lowest / jnp.where(typical > 0, typical, 1))[None]
    return _Cells(
        cuts[1:], atoms, lowest, sums, lax.associative_scan(libm.logaddexp, terms, axis=1)
    )


def _inverse_powers(rates: Array, arguments: list[Array]) -> list[Array]:
    """The integrands that a cell's rule must resolve: 1/rateᵏ for three cluster sizes k.

    The sizes are 1, the `largest` possible and their geometric mean. If the rate falls by the share
    `fall` over the cell, 1/rateᵏ is concentrated in about 1/(1 + k fall) of it, so each integrand
    is scaled by the inverse of that.
    """
    largest, fall = (x[None] for x in arguments)
    sizes = (jnp.ones_like(largest), jnp.sqrt(largest), largest)
    return [(1 + k * fall) * exp(jnp.minimum(-k * log(rates), _MAX_LOG_INTEGRAND)) for k in sizes]


def _sum_over_partitions(log_weights: Array) -> tuple[Array, Array]:
    """The backward recursion for V, given log Kₖ(Tᵢ) in row i and column k − 1.

    Returns:
        log Vᵢ₊₁(r), up to a constant for each row i, and the log-probability that failure i joins
            an earlier leader when r are pending. Both have a column for each r from 0 to the number
            of failures.
    """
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
    """An index into the first axis, drawn in proportion to the weights by inversion."""
    sums = jnp.cumsum(exp(log_weights - log_weights.max(0, keepdims=True)), axis=0)
    return jnp.sum(sums < (uniform * sums[-1])[None], 0, dtype=np.int32)


def _choose_rate(atoms: Atoms, cell: Array, size: Array, level: Array) -> Array:
    """The rate of the atom, in each lane's cell, at which the sum of w / rateᵏ passes `level`."""

    def visit(state: tuple[Array, Array], weights: Array, rates: Array) -> tuple[Array, Array]:
        left, chosen = state
        weights, rates = weights[:, cell], rates[:, cell]
        terms = weights * exp(-size[None] * log(rates))
        reached = (jnp.cumsum(terms, 0) - terms <= left[None]) & (terms > 0)
        last = len(terms) - 1 - lax.argmax(reached[::-1], 0, np.int32)
        candidate = jnp.take_along_axis(rates, last[None], 0)[0]
        return left - terms.sum(0), jnp.where(reached.any(0), candidate, chosen)

    return atoms.fold(visit, (level, jnp.ones_like(level)))[1]
