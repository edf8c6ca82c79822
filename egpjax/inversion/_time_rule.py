"""An increment as a gamma sum: a quadrature rule for da, with an atom (w, b(t)) at each node.

The interval is cut at the breaks into pieces, and each piece into panels with a Gauss rule on each.
The panel at the start of a piece is spaced evenly in t. At the origin it has the Jacobi rule for
the power law of the shape, so an infinite slope there costs nothing. The other panels are spaced in
the logarithm of the time since the piece's start, so that any range of scales takes few of them.

The panels are found by marching back from the end of the interval, with control of the step as in a
solver for differential equations. Each trial is the whole rest of the piece or, if that has just
failed, one step. An ordinary model takes one panel and one trial.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics.blocks import stored
from .._numerics.elementary import Pair, by_precision, log
from .._numerics.jacobi import jacobi_rules, legendre_rules
from .._numerics.loops import Mode, repeat, tabulate
from .._numerics.reductions import reduce_rows
from .._numerics.tables import count_below
from ..curves import _Formula
from ._atoms import Atoms, huge_rate, usable_rates
from ._purposes import Purpose, Survey, Verdict

_TRIALS_A_PANEL = 6
_FIRST_STEP = 2.0
"""In the logarithm of time."""
_DEPTH = 0.8
"""Panels reach down to the smallest float to this power."""
_FINAL_SLACK = 8
"""The one panel that cannot be made shorter may have the error of this many."""
_FINEST = 0.01
"""A panel is as short as is useful when the rounding of a time is this share of it."""


class Intervals(NamedTuple):
    """Each (start, stop]. `shortfall` is what the rounding of `stop` took from its length."""

    start: Array
    stop: Array
    shortfall: Array


class _Panel(NamedTuple):
    """The shares from `lower` to `upper` of the piece that has this many breaks before it."""

    piece: Array
    lower: Array
    upper: Array


class _Nodes(NamedTuple):
    """Quadrature weights for da, and the rate, at a panel's nodes. `rise` is the exact growth of
    the shape over the panel, and `level` the size of the two numbers whose difference that is.
    `blur` is the rounding error of a time, as a share of the panel's width."""

    weights: Array
    rates: Array
    rise: Array
    level: Array
    blur: Array


class _March(NamedTuple):
    """`found` has a row for each panel so far. The next trial ends at the share `upper` of `piece`,
    and is one `step` long if `stepping`."""

    found: _Panel
    count: Array  # type: ignore[assignment]
    piece: Array
    upper: Array
    step: Array
    stepping: Array
    memory: Any


def time_rule(model: Model, intervals: Intervals, purpose: Purpose, mode: Mode) -> Atoms:
    """Atoms for the continuous part of each increment. They are invalid if the model is, or if
    its room for panels is too small."""
    start, stop, shortfall = intervals
    ordered = (start >= 0) & (stop >= start) & (stop < np.inf)
    intervals = Intervals(*(jnp.where(ordered, x, 0) for x in (start, stop, shortfall)))
    origin = _origin_rule(model, intervals.stop)
    slots = 2 * model.panels + model.all_breaks().size + 1
    panels, count, resolved = _find_panels(
        *lax.stop_gradient((model, intervals, origin)), purpose, mode is not Mode.VALUE, slots
    )
    valid = ordered & resolved
    count = jnp.where(valid, count, 0)
    used = count.max()

    def atoms_of(slot: Array) -> tuple[Array, Array]:
        panel = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, slot, 0, False), panels)
        return _panel_atoms(model, intervals, origin, panel, slot < count)

    nothing = jnp.zeros((_order(start.dtype), len(start)), start.dtype)
    blank = (nothing, nothing + huge_rate(start.dtype))
    weights, rates = tabulate(atoms_of, used, blank, slots, mode)
    return Atoms(weights, rates, used, valid, mode)


def _order(dtype: np.dtype) -> int:
    return by_precision(dtype, 8, 12)


def _tolerance(dtype: np.dtype) -> float:
    return by_precision(dtype, 1e-6, 2e-12)


def _origin_rule(model: Model, horizon: Array) -> Pair | None:
    """The nodes and weights on (0, 1) for a panel at the origin, unless they are the usual ones."""
    exponent, order = model.origin_exponent(horizon), _order(horizon.dtype)
    if exponent is None:
        return None
    exponent = jnp.where((exponent > 0) & (exponent < np.inf), exponent, 1)
    # Whole powers of t are left to the smooth factor, which makes a″ as easy as a′.
    nodes, weights = jacobi_rules(order, exponent - (jnp.ceil(lax.stop_gradient(exponent)) - 1))
    vanishes = (np.arange(len(nodes)) == order)[:, None] & (exponent > 1)[None]
    return nodes, jnp.where(vanishes, 0, weights)


@partial(jax.jit, static_argnames="slots")
def _find_panels(
    model: Model,
    intervals: Intervals,
    origin: Pair | None,
    purpose: Purpose,
    differentiated: Array,
    slots: int,
) -> tuple[_Panel, Array, Array]:
    """The panels, their number, and whether they cover the interval. With `differentiated` as data,
    the value and its derivative share one trace."""
    start, stop, shortfall = intervals
    dtype, breaks = start.dtype, model.all_breaks()
    order, limits = _order(dtype), jnp.finfo(dtype)
    first = count_below(breaks, start, inclusive=True)
    last = jnp.where((stop > start) | (shortfall > 0), count_below(breaks, stop), first - 1)
    last = jnp.where(shortfall > 0, jnp.maximum(last, first), last)
    slot = lax.iota(np.int32, slots)[:, None]

    def pending(_: Array, march: _March) -> Array:
        # A step of NaN marks a bad model, and one below rounding a feature too sharp to follow.
        can_step = march.step > jnp.where(march.stepping, float(limits.eps), -np.inf)
        return (march.piece >= first) & (march.count < slots) & can_step

    def advance(trial: Array, march: _March) -> _March:
        lower = jnp.where(march.stepping, march.upper * jnp.exp(-march.step), 0)
        panel = _Panel(march.piece, lower, march.upper)
        nodes = _nodes(model, intervals, origin, panel, both=True)
        # Nearer to the origin than this, the curves would underflow.
        room = log(march.upper * jnp.minimum(stop, 1)) - _DEPTH * float(np.log(limits.tiny))
        final = ~march.stepping & (room < 0.1)
        excess, verdict = _assess(model, nodes, purpose, march.memory, final)
        hidden = _hides_logarithm(model, intervals, panel, nodes)
        excess = jnp.where(differentiated, jnp.maximum(excess, hidden), excess)
        active = pending(trial, march)
        accepted = active & (excess <= 1)
        completes = accepted & ~march.stepping
        step = march.step * jnp.where(march.stepping, _step_factor(excess, order), 1)
        step = jnp.where(accepted, step, jnp.minimum(step, room))
        step = jnp.where(completes, _FIRST_STEP, step)
        written = accepted[None] & (slot == march.count[None])
        return _March(
            jax.tree.map(lambda new, old: jnp.where(written, new[None], old), panel, march.found),
            march.count + accepted,
            march.piece - completes,
            jnp.where(completes, 1, jnp.where(accepted, lower, march.upper)),
            jnp.where(active, jnp.where(jnp.isnan(excess), np.nan, step), march.step),
            jnp.where(active, ~accepted, march.stepping),
            jax.tree.map(partial(jnp.where, accepted), verdict.accepted, verdict.rejected),
        )

    # Unused slots hold a panel that is safe to evaluate, so that no NaN reaches a derivative.
    one = jnp.ones_like(start)
    unused = _Panel(jnp.maximum(first, last), one / 2, one)
    march = _March(
        jax.tree.map(lambda row: jnp.broadcast_to(row, (slots, len(row))), unused),
        jnp.zeros_like(first),
        last,
        one,
        one * _FIRST_STEP,
        jnp.zeros(start.shape, bool),
        purpose.start(start),
    )
    march = repeat(pending, advance, march, _TRIALS_A_PANEL * slots)
    return march.found, march.count, march.piece < first


def _step_factor(excess: Array, order: int) -> Array:
    """The error of a Gauss rule falls as the step to the power 2 × order, but only once the step is
    short. After a failure the step is cut by more than that predicts."""
    failed = excess > 1
    factor = 0.9 * jnp.exp(log(excess) * jnp.where(failed, -0.7, -0.5).astype(excess.dtype) / order)
    return jnp.where(failed, jnp.clip(factor, 0.2, 0.6), jnp.minimum(factor, 4))


def _hides_logarithm(model: Model, intervals: Intervals, panel: _Panel, nodes: _Nodes) -> Array:
    """Above 1 for a panel at the origin that is too heavy for derivatives that may hold log t.

    Gauss's rule misses about a hundredth of ∫ log t, and the test of the values cannot see that.
    """
    dtype = panel.upper.dtype
    whole = model.shape_at(intervals.stop) - model.shape_at(intervals.start)
    heavy = nodes.rise > by_precision(dtype, 1e-3, 1e-7) * whole
    at_origin = (intervals.start == 0) & (panel.lower == 0) & (panel.upper > 1e-12)
    at_origin &= panel.piece == count_below(model.all_breaks(), intervals.start, inclusive=True)
    return 2 * (heavy & at_origin & ~jnp.asarray(model.is_plain_at_origin())).astype(dtype)


def _nodes(
    model: Model, intervals: Intervals, origin: Pair | None, panel: _Panel, both: bool
) -> _Nodes:
    """Gauss's nodes and, with `both`, Lobatto's after them."""
    dtype = panel.upper.dtype
    order = _order(dtype)
    base, top, width = _piece(model, intervals, panel.piece)
    u, weights = legendre_rules(order, dtype, both)
    opening = panel.lower == 0
    length = log(panel.upper / jnp.where(opening, panel.upper, panel.lower))[None]
    spaced = jnp.exp((u - 1) * length)
    shares = jnp.where(opening[None], u, spaced)
    steps = weights * jnp.where(opening[None], 1, spaced * length)
    if origin is not None:
        own_shares, own_steps = (x[: len(u)] for x in origin)
        at_origin = (opening & (base == 0))[None]
        shares = jnp.where(at_origin, own_shares, shares)
        steps = jnp.where(at_origin, own_steps, steps)
    extent = width * panel.upper
    times = base[None] + extent[None] * shares
    ends = jnp.stack([base + width * panel.lower, base + extent])
    if model.all_breaks().size:
        least, greatest = (end[None] for end in model.interior(base, top))
        times, ends = (_clip_value(t, least, greatest) for t in (times, ends))
    low, high = model.shape_at(ends)
    return _Nodes(
        stored(extent[None] * steps * model.slope_at(times)),
        stored(model.rate_at(times)),
        high - low,
        jnp.maximum(jnp.abs(low), jnp.abs(high)),
        float(jnp.finfo(dtype).eps) * ends[1] / (width * (panel.upper - panel.lower)),
    )


def _piece(model: Model, intervals: Intervals, piece: Array) -> tuple[Array, Array, Array]:
    """Its start, its end and its width, which is made positive to keep 0 / 0 out of unused ones."""
    base, top, shortfall = intervals
    breaks = model.all_breaks()
    if breaks.size:
        edges = jnp.concatenate(
            [jnp.full(1, -1, base.dtype), breaks, jnp.full(1, np.inf, base.dtype)]
        )
        before, after = (jnp.take(edges, piece + k, mode="clip") for k in (0, 1))
        shortfall = jnp.where(after < top, 0, shortfall)
        base, top = jnp.where(before > base, before, base), jnp.where(after < top, after, top)
    width = top - base + shortfall
    return base, top, jnp.where(width > 0, width, float(jnp.finfo(base.dtype).tiny) ** 0.5)


def _clip_value(t: Array, least: Array, greatest: Array) -> Array:
    """Move t to the proper side of a break, by a rounding or two, and keep its derivative."""
    fixed = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(t, least, greatest)) + (t - fixed)


def _rounding_of_rise(nodes: _Nodes, mass: Array) -> Array:
    eps = float(jnp.finfo(mass.dtype).eps)
    return 16 * (eps * nodes.level + nodes.blur * jnp.abs(mass))


def _assess(
    model: Model, nodes: _Nodes, purpose: Purpose, memory: Any, final: Array
) -> tuple[Array, Verdict]:
    """A panel's error over the error allowed, which is NaN for a bad model. A `final` panel cannot
    be made shorter."""
    dtype = nodes.rates.dtype
    order, eps = _order(dtype), float(jnp.finfo(dtype).eps)
    row = np.arange(len(nodes.rates))[:, None]
    is_gauss, is_end = row < order, (row == order) | (row == 2 * order)
    # A curve may have no finite value at the very end of a piece.
    lost = is_end & ~(jnp.isfinite(nodes.weights) & (nodes.rates > 0))
    weights = jnp.where(lost, 0, nodes.weights)
    raw = jnp.where(lost, nodes.rates[:1], nodes.rates)
    rates = usable_rates(raw)
    gauss, difference = jnp.where(is_gauss, weights, 0), jnp.where(is_gauss, weights, -weights)
    # Where the shape is flat, the rate is of no account.
    weighty = jnp.where(row == order, weights[:1], weights) > 0
    mass, mass_difference, moment, lowest, least_rate, least_weight, most_weight = reduce_rows(
        sums=[gauss, difference, gauss * rates],
        minima=[jnp.where(weighty, raw, np.inf), raw, gauss],
        maxima=[gauss],
    )
    rounding = _rounding_of_rise(nodes, mass)
    missed = jnp.maximum(jnp.abs(nodes.rise - mass) - rounding, 0)
    lowest = usable_rates(lowest)
    slowest = jnp.where(missed > 0, jnp.minimum(lowest, rates[0]), lowest)
    survey = Survey(mass, moment, lowest, slowest, rates[order // 2])
    memory = purpose.update(memory, survey)
    tests, sizes, counted, blur = purpose.tests(memory, survey, rates)
    # Measured from the first node, where a missed mass is put, a constant has no error.
    changes = [test - test[:1] for test in tests]
    variation = sum(map(jnp.abs, changes), jnp.zeros_like(rates))
    *errors, size, share, other_share, noise, vanished, spread, inner_spread, largest = reduce_rows(
        sums=[
            *(difference * change for change in changes),
            gauss * sizes,
            gauss * counted,
            (weights - gauss) * counted,
            gauss * blur,
            jnp.where(raw == 0, gauss * sizes, 0),
        ],
        # Next to a singular origin a test may be huge, which must not excuse any error.
        maxima=[variation, jnp.where(row == order, 0, variation), sizes],
    )
    # Where the shape's own rounding hides a missed mass, the second rule shows it.
    hidden = jnp.minimum(jnp.abs(mass_difference), rounding) - 8 * (eps + nodes.blur) * mass
    error = sum(map(jnp.abs, errors)) + missed * spread + jnp.maximum(hidden, 0) * largest
    if isinstance(model.shape, _Formula):
        error += missed * largest
    error = jnp.maximum(error - noise - nodes.blur * mass * inner_spread / 2, 0) + vanished
    # Either rule alone may overestimate a share that it does not resolve.
    verdict = purpose.judge(memory, survey, size, share, jnp.minimum(share, other_share))
    allowed = _tolerance(dtype) * jnp.where(final, _FINAL_SLACK, 1) * (size + verdict.floor)
    allowed = jnp.maximum(allowed, float(jnp.finfo(dtype).tiny))
    too_long = (verdict.coarseness > 1) & (nodes.blur < _FINEST)
    error = jnp.maximum(error, jnp.where(too_long, verdict.coarseness * allowed, 0))
    # The node next to a singular origin overstates the error, which is about the panel's own size.
    error = jnp.where(final & (vanished == 0), jnp.minimum(error, size + missed * largest), error)
    # Where floats end, the purpose may let a panel pass for its small weight alone.
    weight = jnp.maximum(mass, nodes.rise)
    final |= weight < float(jnp.finfo(dtype).tiny) ** _DEPTH
    slight = weight < _FINAL_SLACK * _tolerance(dtype)
    error = jnp.where(final & slight & purpose.is_bounded, 0, error)
    error = jnp.where(jnp.isfinite(size) & ~jnp.isnan(error), error, np.inf)
    falls = (least_weight < -16 * eps * most_weight) | (nodes.rise < -rounding)
    bad = falls | ~(least_rate >= 0) | jnp.isnan(mass + nodes.rise)
    bad |= (raw[order - 1] == 0) & (error > allowed)
    return jnp.where(bad, np.nan, error) / jnp.minimum(allowed, huge_rate(dtype)), verdict


def _panel_atoms(
    model: Model, intervals: Intervals, origin: Pair | None, panel: _Panel, used: Array
) -> tuple[Array, Array]:
    nodes = _nodes(model, intervals, origin, panel, both=False)
    if isinstance(model.shape, _Formula):
        weights = _rescaled(nodes)
    else:
        weights = _with_missed_mass(nodes, (intervals.start == 0) & (panel.lower == 0))
    dropped = ~used[None] | (nodes.rates == 0)
    return (
        jnp.where(dropped | (weights < 0), 0, weights),
        jnp.where(dropped, huge_rate(weights.dtype), usable_rates(nodes.rates)),
    )


def _rescaled(nodes: _Nodes) -> Array:
    """Weights that add up to the rise, where that is the more accurate. A large shape magnifies
    an error in the total by its square root."""
    fixed = lax.stop_gradient(nodes)
    mass = fixed.weights.sum(0)
    cancels = (fixed.level >= 2 * mass) | (fixed.blur > 4 * float(jnp.finfo(mass.dtype).eps))
    return nodes.weights * jnp.where(cancels | (mass == 0), 1, fixed.rise / mass)[None]


def _with_missed_mass(nodes: _Nodes, at_origin: Array) -> Array:
    """The mass that the slopes miss is next to a point of infinite slope: the first node's."""
    weights, mass = nodes.weights, nodes.weights.sum(0)
    missed = nodes.rise - mass
    real = ~(jnp.abs(missed) <= _rounding_of_rise(nodes, mass))
    # At the origin it can vanish while its derivative does not: t^p at p = 1.
    unseen = jnp.where(at_origin, missed - lax.stop_gradient(missed), 0)
    is_first = (np.arange(len(weights)) == 0)[:, None].astype(mass.dtype)
    # A surplus that the first node does not have is taken from all.
    shared = (weights[0] + missed < 0) & (mass > 0)
    shares = jnp.where(shared[None], weights / jnp.where(shared, mass, 1)[None], is_first)
    return weights + shares * jnp.where(real, missed, unseen)[None]
