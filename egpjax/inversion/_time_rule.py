"""An increment as a gamma sum: a quadrature rule for da, with an atom (w, b(t)) at each node.

The interval is cut at the breaks into pieces, and each piece into panels with a Gauss rule on each.
The panel at the start of a piece is spaced evenly in t. At the origin it has the Jacobi rule for
the power law of the shape, so an infinite slope there costs nothing. The other panels are spaced in
the logarithm of the time since the piece's start, so that any range of scales takes few of them.

The panels are found by marching back from the end of the interval, with control of the step as in a
solver for differential equations. Each trial is the whole rest of the piece or, if that has just
failed, one step. An ordinary model takes one panel and one trial. At a singular origin the march
goes on from the least usable time into the curves' continuation, as into one more piece.

`_panel` evaluates a panel, and `_panel_error` tests it against a criterion from `_purposes`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import select
from .._arrays.types import PyTree
from .._loops.loops import Mode, repeat, tabulate
from .._math.elementary import exp, log
from .._math.polynomials import by_precision
from .._math.tables import count_below
from ..curves._model import Model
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
from ._panel_error import DEPTH, error_ratio
from ._purposes import Assessment, ErrorCriterion

_TRIALS_PER_PANEL = 6
"""The bound on the trials, for each panel that there is room for (empirical)."""
_FIRST_STEP = 2.0
"""In the logarithm of time (empirical)."""
_LEAST_ROOM = 0.1
"""A panel that ends within this much of the least usable log time is not shortened."""
_SAFETY, _CUT_RANGE, _MAX_GROWTH = 0.9, (0.2, 0.6), 6
"""The step control's safety factor, and its limits after a failure and a success (empirical)."""
_LOG_SINGULAR_SHARE = (1e-3, 1e-7)
"""In float32 and float64: the greatest share of the shape in a panel at the origin, where
derivatives may hold log t (empirical)."""
_LOG_SINGULAR_DEPTH = 1e-12
"""That rule does not shorten a panel below this share of its piece, unless the curves have a
continuation (empirical)."""


class _March(NamedTuple):
    """The state of the search for panels, for each interval.

    Attributes:
        found: a row for each accepted panel.
        count: how many there are.
        piece: the piece that the march has reached.
        upper: the share of it at which the next trial ends. Infinity stands for all of it.
        continued: whether the march has passed into the continuation at the origin.
        step: the length of a step, in log time.
        stepping: whether the next trial is one step, and not all the rest of the piece.
        criterion_state: that of the error criterion.
    """

    found: Panel
    count: Array  # type: ignore[assignment]
    piece: Array
    upper: Array
    continued: Array
    step: Array
    stepping: Array
    criterion_state: PyTree


class _Trial(NamedTuple):
    """A panel to be tested.

    Attributes:
        panel: the panel.
        step_end: the share that one step back reaches.
        switch: the share at which steps stop and the continuation takes over, or 0.
        room: how far, in log time, the panel's end is above the least usable time.
    """

    panel: Panel
    step_end: Array
    switch: Array
    room: Array


def time_rule(
    model: Model, intervals: Intervals, units: Units, criterion: ErrorCriterion, mode: Mode
) -> Atoms:
    """Atoms for the continuous part of each increment, one group for each panel.

    The panels are found first, with no derivatives. The curves are then evaluated again on Gauss's
    nodes alone, so derivatives hold each panel's share of its piece fixed. The atoms are invalid if
    the model is, or if its room for panels is too small.
    """
    start, stop, shortfall = intervals
    ordered = (start >= 0) & (stop >= start) & (stop < np.inf)
    intervals = Intervals(*(jnp.where(ordered, x, 0) for x in (start, stop, shortfall)))
    origin = Origin.of(model, intervals)
    slots = 2 * model.panels + model.all_breaks().size + 1
    panels, count, resolved = _find_panels(
        *lax.stop_gradient((model, intervals, origin, units)),
        criterion,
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
    weights, rates, killings = tabulate(atoms_of, used, blank, slots, mode)
    return Atoms(weights, rates, used, valid, mode, killings.sum(0), units.factor, origin.laws)


@partial(jax.jit, static_argnames="slots")
def _find_panels(
    model: Model,
    intervals: Intervals,
    origin: Origin,
    units: Units,
    criterion: ErrorCriterion,
    differentiated: Array,
    slots: int,
) -> tuple[Panel, Array, Array]:
    """March back over each interval, one trial panel at a time.

    `differentiated` adds a test that only derivatives need. It is data and not static, so that the
    value and its derivative share one trace.

    Returns:
        The panels, in `slots` rows; their number; and whether they cover the interval.
    """
    start, stop, shortfall = intervals
    breaks = model.all_breaks()
    first = count_below(breaks, start, inclusive=True)
    last = jnp.where((stop > start) | (shortfall > 0), count_below(breaks, stop), first - 1)
    last = jnp.where(shortfall > 0, jnp.maximum(last, first), last)
    slot = lax.iota(np.int32, slots)[:, None]

    def pending(_: Array, march: _March) -> Array:
        # A step of NaN marks a bad model, and one below rounding a feature too sharp to follow.
        least_step = jnp.where(march.stepping, float(jnp.finfo(start.dtype).eps), -np.inf)
        return (march.piece >= first) & (march.count < slots) & (march.step > least_step)

    def advance(index: Array, march: _March) -> _March:
        whole = whole_piece(model, intervals, march.piece)
        trial = _next_trial(march, origin, whole, march.piece == first, stop)
        panel = trial.panel
        nodes = panel_nodes(model, intervals, origin, units, panel, both=True)
        final = ~march.stepping & (trial.room < _LEAST_ROOM)
        ratio, assessment = error_ratio(model, nodes, criterion, march.criterion_state, final)
        can_shorten = ((panel.upper > _LOG_SINGULAR_DEPTH * whole) | (trial.switch > 0)) & ~final
        singular = jnp.where(can_shorten, _log_singularity_ratio(model, intervals, panel, nodes), 0)
        ratio = jnp.where(differentiated, jnp.maximum(ratio, singular), ratio)
        return _after_trial(march, trial, ratio, assessment, pending(index, march), slot)

    march = _begin(first, last, start, criterion, slots)
    march = repeat(pending, advance, march, _TRIALS_PER_PANEL * slots)
    return march.found, march.count, march.piece < first


def _begin(first: Array, last: Array, like: Array, criterion: ErrorCriterion, slots: int) -> _March:
    """The march before its first trial, which will be the whole of the `last` piece."""
    one, false = jnp.ones_like(like), jnp.zeros(like.shape, bool)
    # Unused slots hold a panel that is safe to evaluate, so that no NaN reaches a derivative.
    unused = Panel(jnp.maximum(first, last), one / 2, one, false)
    return _March(
        found=jax.tree.map(lambda row: jnp.broadcast_to(row, (slots, len(row))), unused),
        count=jnp.zeros_like(first),
        piece=last,
        upper=one * np.inf,
        continued=false,
        step=one * _FIRST_STEP,
        stepping=false,
        criterion_state=criterion.initial_state(like),
    )


def _next_trial(
    march: _March, origin: Origin, whole: Array, in_first_piece: Array, stop: Array
) -> _Trial:
    """One step back if the march is `stepping`, and otherwise all the rest of the piece."""
    upper = jnp.minimum(march.upper, whole)
    continued = march.continued | in_first_piece & (origin.switch == whole)
    switch = jnp.where(in_first_piece & ~continued, origin.switch, 0)
    lower = jnp.maximum(upper * exp(-march.step), switch)
    panel = Panel(march.piece, jnp.where(march.stepping, lower, 0), upper, continued)
    scale = jnp.where(continued | (switch > 0), 1, jnp.minimum(stop, 1))
    return _Trial(panel, lower, switch, log(upper * scale) + _log_range(stop.dtype))


def _after_trial(
    march: _March, trial: _Trial, ratio: Array, assessment: Assessment, active: Array, slot: Array
) -> _March:
    """Record the panel if its error `ratio` is at most 1, and choose the next step.

    A failure is followed by a step, and a success by a try at all the rest. Elements that are not
    `active` record nothing.
    """
    panel, dtype = trial.panel, ratio.dtype
    accepted = active & (ratio <= 1)
    completes = accepted & ~march.stepping
    switches = accepted & march.stepping & (trial.step_end == trial.switch) & (trial.switch > 0)
    step = march.step * jnp.where(march.stepping, _step_factor(ratio, rule_order(dtype)), 1)
    step = jnp.minimum(jnp.where(accepted, step, jnp.minimum(step, trial.room)), _log_range(dtype))
    step = jnp.where(completes | switches, _FIRST_STEP, step)
    upper = jnp.where(switches, 1, jnp.where(accepted, trial.step_end, panel.upper))
    written = accepted[None] & (slot == march.count[None])
    return _March(
        found=jax.tree.map(lambda new, old: jnp.where(written, new[None], old), panel, march.found),
        count=march.count + accepted.astype(np.int32),
        piece=march.piece - completes.astype(np.int32),
        upper=jnp.where(completes, np.inf, upper),
        continued=(panel.continued | switches) & ~completes,
        step=jnp.where(active, jnp.where(jnp.isnan(ratio), np.nan, step), march.step),
        stepping=jnp.where(active, ~accepted, march.stepping),
        criterion_state=select(accepted, assessment.accepted, assessment.rejected),
    )


def _log_range(dtype: np.dtype) -> float:
    """How far below 0 the logarithm of a time may go, before the curves would underflow."""
    return -DEPTH * float(np.log(jnp.finfo(dtype).tiny))


def _step_factor(ratio: Array, order: int) -> Array:
    """What the step is multiplied by, after a trial with this error `ratio`.

    The error of a Gauss rule falls as the step to the power 2 × order, which gives the exponent
    −0.5 / order. That holds only once the step is short, so a failure gets −0.7 / order
    (empirical).
    """
    failed = ratio > 1
    factor = _SAFETY * exp(log(ratio) * jnp.where(failed, -0.7, -0.5).astype(ratio.dtype) / order)
    return jnp.where(failed, jnp.clip(factor, *_CUT_RANGE), jnp.minimum(factor, _MAX_GROWTH))


def _log_singularity_ratio(model: Model, intervals: Intervals, panel: Panel, nodes: Nodes) -> Array:
    """An error ratio of 2 for a panel at the origin that is too heavy for derivatives that may hold
    log t, and otherwise 0.

    Gauss's rule misses about a hundredth of ∫ log t, and the test of the values cannot see that.
    """
    dtype = panel.upper.dtype
    whole = model.shape_at(intervals.stop) - model.shape_at(intervals.start)
    heavy = nodes.rise > by_precision(dtype, *_LOG_SINGULAR_SHARE) * whole
    at_origin = (intervals.start == 0) & (panel.lower == 0)
    at_origin &= panel.piece == count_below(model.all_breaks(), intervals.start, inclusive=True)
    return 2 * (heavy & at_origin & ~jnp.asarray(model.is_plain_at_origin())).astype(dtype)
