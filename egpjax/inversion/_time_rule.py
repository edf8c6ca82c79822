"""An increment as a gamma sum: a quadrature rule for da, with an atom (w, b(t)) at each node.

The interval is cut at the breaks into pieces, and each piece into panels with a Gauss rule on each.
The panel at the start of a piece is spaced evenly in t. At the origin it has the Jacobi rule for
the power law of the shape, so an infinite slope there costs nothing. The other panels are spaced in
the logarithm of the time since the piece's start, so that any range of scales takes few of them.

The panels are found by marching back from the end of the interval, with control of the step as in a
solver for differential equations. Each trial is the whole rest of the piece or, if that has just
failed, one step. An ordinary model takes one panel and one trial. At a singular origin the march
goes on from the least usable time into the curves' continuation, as into one more piece.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics import libm
from .._numerics.elementary import log
from .._numerics.loops import Mode, repeat, tabulate
from .._numerics.polynomials import by_precision
from .._numerics.tables import count_below
from ._atoms import Atoms, Units, huge_rate
from ._panel import (
    Intervals,
    Nodes,
    Origin,
    Panel,
    panel_atoms,
    panel_nodes,
    rule_order,
    whole_piece,
)
from ._panel_error import DEPTH, assess
from ._purposes import Purpose

_TRIALS_A_PANEL = 6
_FIRST_STEP = 2.0
"""In the logarithm of time."""


class _March(NamedTuple):
    """`found` has a row for each panel so far. The next trial ends at the share `upper` of `piece`,
    or of its continuation, and is one `step` long if `stepping`."""

    found: Panel
    count: Array  # type: ignore[assignment]
    piece: Array
    upper: Array
    continued: Array
    step: Array
    stepping: Array
    memory: Any


def time_rule(
    model: Model, intervals: Intervals, units: Units, purpose: Purpose, mode: Mode
) -> Atoms:
    """Atoms for the continuous part of each increment. They are invalid if the model is, or if
    its room for panels is too small."""
    start, stop, shortfall = intervals
    ordered = (start >= 0) & (stop >= start) & (stop < np.inf)
    intervals = Intervals(*(jnp.where(ordered, x, 0) for x in (start, stop, shortfall)))
    origin = Origin.of(model, intervals)
    slots = 2 * model.panels + model.all_breaks().size + 1
    panels, count, resolved = _find_panels(
        *lax.stop_gradient((model, intervals, origin, units)),
        purpose,
        mode is not Mode.VALUE,
        slots,
    )
    valid = ordered & resolved
    count = jnp.where(valid, count, 0)
    used = count.max()

    def atoms_of(slot: Array) -> tuple[Array, Array, Array]:
        panel = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, slot, 0, False), panels)
        nodes = panel_nodes(model, intervals, origin, units, panel, both=False)
        return panel_atoms(model, intervals, panel, nodes, slot < count)

    nothing = jnp.zeros((rule_order(start.dtype), len(start)), start.dtype)
    blank = (nothing, nothing + huge_rate(start.dtype), nothing[0])
    weights, rates, escapes = tabulate(atoms_of, used, blank, slots, mode)
    return Atoms(weights, rates, used, valid, mode, escapes.sum(0), units.factor, origin.laws)


@partial(jax.jit, static_argnames="slots")
def _find_panels(
    model: Model,
    intervals: Intervals,
    origin: Origin,
    units: Units,
    purpose: Purpose,
    differentiated: Array,
    slots: int,
) -> tuple[Panel, Array, Array]:
    """The panels, their number, and whether they cover the interval. With `differentiated` as data,
    the value and its derivative share one trace."""
    start, stop, shortfall = intervals
    dtype, breaks = start.dtype, model.all_breaks()
    order, limits = rule_order(dtype), jnp.finfo(dtype)
    first = count_below(breaks, start, inclusive=True)
    last = jnp.where((stop > start) | (shortfall > 0), count_below(breaks, stop), first - 1)
    last = jnp.where(shortfall > 0, jnp.maximum(last, first), last)
    slot = lax.iota(np.int32, slots)[:, None]
    deepest = -DEPTH * float(np.log(limits.tiny))

    def pending(_: Array, march: _March) -> Array:
        # A step of NaN marks a bad model, and one below rounding a feature too sharp to follow.
        can_step = march.step > jnp.where(march.stepping, float(limits.eps), -np.inf)
        return (march.piece >= first) & (march.count < slots) & can_step

    def advance(trial: Array, march: _March) -> _March:
        whole = whole_piece(model, intervals, march.piece)
        march = march._replace(
            upper=jnp.minimum(march.upper, whole),
            continued=march.continued | (march.piece == first) & (origin.handover == whole),
        )
        # Steps stop at the share where the continuation takes over.
        handover = jnp.where((march.piece == first) & ~march.continued, origin.handover, 0)
        lower = jnp.maximum(march.upper * libm.exp(-march.step), handover)
        panel = Panel(
            march.piece, jnp.where(march.stepping, lower, 0), march.upper, march.continued
        )
        nodes = panel_nodes(model, intervals, origin, units, panel, both=True)
        # Nearer to the origin than this, the curves would underflow.
        reach = jnp.where(march.continued | (handover > 0), 1, jnp.minimum(stop, 1))
        room = log(march.upper * reach) + deepest
        final = ~march.stepping & (room < 0.1)
        excess, verdict = assess(model, nodes, purpose, march.memory, final)
        can_follow = ((march.upper > 1e-12 * whole) | (handover > 0)) & ~final
        hidden = jnp.where(can_follow, _hides_logarithm(model, intervals, panel, nodes), 0)
        excess = jnp.where(differentiated, jnp.maximum(excess, hidden), excess)
        active = pending(trial, march)
        accepted = active & (excess <= 1)
        completes = accepted & ~march.stepping
        step = march.step * jnp.where(march.stepping, _step_factor(excess, order), 1)
        step = jnp.minimum(jnp.where(accepted, step, jnp.minimum(step, room)), deepest)
        hands_over = accepted & march.stepping & (lower == handover) & (handover > 0)
        step = jnp.where(completes | hands_over, _FIRST_STEP, step)
        upper = jnp.where(hands_over, 1, jnp.where(accepted, lower, march.upper))
        written = accepted[None] & (slot == march.count[None])
        return _March(
            jax.tree.map(lambda new, old: jnp.where(written, new[None], old), panel, march.found),
            march.count + accepted.astype(np.int32),
            march.piece - completes.astype(np.int32),
            jnp.where(completes, np.inf, upper),
            (march.continued | hands_over) & ~completes,
            jnp.where(active, jnp.where(jnp.isnan(excess), np.nan, step), march.step),
            jnp.where(active, ~accepted, march.stepping),
            jax.tree.map(partial(jnp.where, accepted), verdict.accepted, verdict.rejected),
        )

    # Unused slots hold a panel that is safe to evaluate, so that no NaN reaches a derivative.
    one = jnp.ones_like(start)
    false = jnp.zeros(start.shape, bool)
    unused = Panel(jnp.maximum(first, last), one / 2, one, false)
    march = _March(
        jax.tree.map(lambda row: jnp.broadcast_to(row, (slots, len(row))), unused),
        jnp.zeros_like(first),
        last,
        one * np.inf,
        false,
        one * _FIRST_STEP,
        false,
        purpose.start(start),
    )
    march = repeat(pending, advance, march, _TRIALS_A_PANEL * slots)
    return march.found, march.count, march.piece < first


def _step_factor(excess: Array, order: int) -> Array:
    """The error of a Gauss rule falls as the step to the power 2 × order, but only once the step is
    short. After a failure the step is cut by more than that predicts."""
    failed = excess > 1
    factor = 0.9 * libm.exp(
        log(excess) * jnp.where(failed, -0.7, -0.5).astype(excess.dtype) / order
    )
    return jnp.where(failed, jnp.clip(factor, 0.2, 0.6), jnp.minimum(factor, 6))


def _hides_logarithm(model: Model, intervals: Intervals, panel: Panel, nodes: Nodes) -> Array:
    """Above 1 for a panel at the origin that is too heavy for derivatives that may hold log t.

    Gauss's rule misses about a hundredth of ∫ log t, and the test of the values cannot see that.
    """
    dtype = panel.upper.dtype
    whole = model.shape_at(intervals.stop) - model.shape_at(intervals.start)
    heavy = nodes.rise > by_precision(dtype, 1e-3, 1e-7) * whole
    at_origin = (intervals.start == 0) & (panel.lower == 0)
    at_origin &= panel.piece == count_below(model.all_breaks(), intervals.start, inclusive=True)
    return 2 * (heavy & at_origin & ~jnp.asarray(model.is_plain_at_origin())).astype(dtype)
