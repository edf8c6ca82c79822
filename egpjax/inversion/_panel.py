"""One panel of the quadrature in time: its nodes, the curves there, and the atoms that they make.

A rule with nodes t and weights h for dt gives the atoms (h a′(t), b(t)). `_time_rule` chooses the
panels, and `_panel_error` tests each by comparing Gauss's rule with Lobatto's. Arrays at the nodes
have the shape (nodes, laws), with Gauss's nodes first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import Pair
from .._loops.blocks import stored
from .._math.elementary import exp, log, power, power_of_two_near, quotient
from .._math.jacobi import jacobi_rules, legendre_rules
from .._math.polynomials import by_precision
from ..curves import Power
from ..curves._formulas import _Formula
from ..curves._model import Model
from ..curves._origin import PowerLaws, first_piece, power_laws
from ._atoms import Units, huge_rate, in_units, usable_rates

_RISE_ROUNDINGS = 16
"""A value of the shape, or a time, is taken to be known to this many roundings (empirical)."""


class Intervals(NamedTuple):
    """Each (start, stop]. `shortfall` is what the rounding of `stop` took from its length."""

    start: Array
    stop: Array
    shortfall: Array


class Panel(NamedTuple):
    """A part of a piece, which is the stretch of an interval between two breaks.

    Attributes:
        piece: how many breaks come before the piece.
        lower: the panel's start, in shares of the piece, of which there are `whole_piece`.
        upper: its end, likewise.
        continued: whether the panel is in the power-law continuation at the origin. Its ends are
            then shares, out of 1, of the shape that the continuation holds.
    """

    piece: Array
    lower: Array
    upper: Array
    continued: Array


class _OriginRule(NamedTuple):
    """Gauss-Jacobi and Lobatto-Jacobi nodes and weights on (0, 1).

    Where a′ vanishes at the origin, both rules give little or no weight to the rate there, so their
    difference would miss an early change in it. `check_weights` are then their weights for a slope
    that does not vanish, relative to the first node's. Otherwise they are 0.
    """

    nodes: Array
    weights: Array
    check_weights: Array


class Origin(NamedTuple):
    """What a panel at t = 0 needs.

    Attributes:
        rule: the Jacobi rules for the shape's power law. None if the shape is known to be analytic.
        laws: the curves' continuation towards 0. None if the rate is known to be regular there.
        switch: the share of the first piece below which the continuation takes over, or 0.
    """

    rule: _OriginRule | None
    laws: PowerLaws | None
    switch: Array

    @classmethod
    def of(cls, model: Model, intervals: Intervals) -> "Origin":
        rule = _origin_rule(model, intervals.stop)
        if model.regular_origin:
            return cls(rule, None, jnp.zeros_like(intervals.stop))
        horizon = first_piece(model, intervals.stop)
        laws = power_laws(model, intervals.start, horizon)
        laws = laws.where(lax.stop_gradient(laws).are_accurate())
        time, horizon = lax.stop_gradient((laws.time, horizon))
        whole = _shares_in(horizon)
        switch = jnp.where(time == horizon, whole, time / (horizon * (1 / whole)))
        return cls(rule, laws, jnp.where(time > 0, switch, 0))


class _Curves(NamedTuple):
    """The weights and the rate at the nodes, and the shape at the panel's ends."""

    weights: Array
    rates: Array
    log_rates: Array
    low: Array
    high: Array


class Nodes(NamedTuple):
    """The curves on one panel.

    Attributes:
        weights: the quadrature weights for da.
        rates: the scaled rates, from `in_units`.
        log_shifts: from `in_units`.
        roundings: from `in_units`.
        rise: the growth of the shape over the panel, as the difference of its values at the ends.
        shape_size: the size of those two values, which sets the rounding error of the rise.
        time_rounding: the rounding error of a time, as a share of the panel's width.
        rate_vanishes: whether the panel starts at an origin where the rate tends to 0.
        check_weights: added to the weights when the two rules are compared; see `_OriginRule`.
    """

    weights: Array
    rates: Array
    log_shifts: Array
    roundings: Array
    rise: Array
    shape_size: Array
    time_rounding: Array
    rate_vanishes: Array
    check_weights: Array | float


def rule_order(dtype: np.dtype) -> int:
    """The number of Gauss nodes in a panel (empirical). Lobatto's rule has one more."""
    return by_precision(dtype, 8, 12)


def _origin_rule(model: Model, horizon: Array) -> _OriginRule | None:
    """The rules for a shape that starts as t^p, or None if it is analytic."""
    exponent, order = model.origin_exponent(horizon), rule_order(horizon.dtype)
    if exponent is None:
        return None
    exponent = jnp.where((exponent > 0) & (exponent < np.inf), exponent, 1)
    # Whole powers of t are left to the smooth factor, which makes a″ as easy as a′.
    fraction = exponent - (jnp.ceil(lax.stop_gradient(exponent)) - 1)
    nodes, weights = jacobi_rules(order, fraction)
    plain, flat = weights * exp((fraction - 1)[None] * log(nodes)), (exponent > 1)[None]
    vanishes = (np.arange(len(nodes)) == order)[:, None] & flat
    return _OriginRule(
        nodes, jnp.where(vanishes, 0, weights), jnp.where(flat, plain / plain[:1], 0)
    )


def panel_nodes(
    model: Model, intervals: Intervals, origin: Origin, units: Units, panel: Panel, both: bool
) -> Nodes:
    """The curves at a panel's Gauss nodes and, with `both`, at its Lobatto nodes after them.

    A rule on (0, 1) is mapped to times, which are kept on the panel's own side of any break. The
    curves are evaluated there, or taken from their power laws in a panel of the continuation.
    """
    dtype = panel.upper.dtype
    base, top, width = _piece(model, intervals, panel.piece)
    # The time in one share. XLA would merge a division here with later ones, into a product that
    # overflows.
    width *= 1 / _shares_in(width)
    is_first = panel.lower == 0
    from_origin = is_first & (base == 0)
    shares, steps, check_weights = _unit_rule(origin, panel, is_first, from_origin, both)

    extent = width * panel.upper
    times = base[None] + extent[None] * shares
    times = jnp.where(times > 0, times, float(jnp.finfo(dtype).tiny))
    ends = jnp.stack([base + width * panel.lower, base + extent])
    if model.all_breaks().size:
        least, greatest = (end[None] for end in model.interior(base, top))
        times, ends = (_clip_value(t, least, greatest) for t in (times, ends))
    if origin.laws is not None:
        # Stand-ins keep overflow out of the derivatives.
        times, ends = (jnp.where(panel.continued[None], width[None], t) for t in (times, ends))

    curves = _Curves(
        steps * _scaled_slopes(model, times, extent[None]),
        *_rates(model, times, model.interior(base, top)[0], is_first if both else None),
        *model.shape_at(ends),
    )
    if origin.laws is not None:
        continued = _continuation(origin.laws, panel, shares, steps)
        curves = _Curves(
            *(_where(panel.continued, *x) for x in zip(continued, curves, strict=True))
        )
    rates, log_shifts, roundings = in_units(curves.rates, curves.log_rates, units)
    end = jnp.where(panel.continued, panel.upper, ends[1] / width)
    return Nodes(
        weights=stored(curves.weights),
        rates=stored(rates),
        log_shifts=log_shifts,
        roundings=roundings,
        rise=curves.high - curves.low,
        shape_size=jnp.maximum(jnp.abs(curves.low), jnp.abs(curves.high)),
        time_rounding=float(jnp.finfo(dtype).eps) * end / (panel.upper - panel.lower),
        rate_vanishes=from_origin & (origin.laws is not None and origin.laws.ratio > 0),
        check_weights=0.0 if check_weights is None else check_weights * curves.weights[:1],
    )


def _unit_rule(
    origin: Origin, panel: Panel, is_first: Array, from_origin: Array, both: bool
) -> tuple[Array, Array, Array | None]:
    """The nodes and the weights for dt, as shares of `panel.upper`, and any check weights.

    The first panel of a piece has Legendre's rule in t, or Jacobi's if it starts at the origin.
    The others have Legendre's rule in the logarithm of the time since the piece's start.
    """
    dtype = panel.upper.dtype
    u, weights = legendre_rules(rule_order(dtype), dtype, both)
    length = log(panel.upper / jnp.where(is_first, panel.upper, panel.lower))[None]
    spaced = exp((u - 1) * length)
    shares = jnp.where(is_first[None], u, spaced)
    steps = weights * jnp.where(is_first[None], 1, spaced * length)
    if origin.rule is None:
        return shares, steps, None
    jacobi_shares, jacobi_steps, jacobi_checks = (x[: len(u)] for x in origin.rule)
    at_origin = (from_origin & ~panel.continued)[None]
    return (
        jnp.where(at_origin, jacobi_shares, shares),
        jnp.where(at_origin, jacobi_steps, steps),
        jnp.where(at_origin, jacobi_checks, 0),
    )


def _rates(model: Model, times: Array, start: Array, is_first: Array | None) -> Pair:
    """b and log b. In a panel that `is_first` in its piece, Lobatto's first node takes them from
    the very start, so that a change of the rate shows however early it is."""
    if is_first is None:
        return model.rate_at(times), model.log_rate_at(times)
    order, earliest = rule_order(times.dtype), float(jnp.finfo(times.dtype).tiny) ** 0.75
    start = jnp.fmin(jnp.maximum(start, earliest), times[order])[None]
    first = (np.arange(len(times)) == order)[:, None] & is_first[None]
    if not isinstance(model.rate, _Formula):
        # So near to 0, a formula such as (exp(t) − 1) / t may have no digits left.
        first &= jnp.isfinite(model.log_rate_at(start))
    times = jnp.where(first, start, times)
    return model.rate_at(times), model.log_rate_at(times)


def _scaled_slopes(model: Model, times: Array, extent: Array) -> Array:
    """extent × a′. Next to the origin the slope alone may overflow."""
    slopes = model.slope_at(times)
    if isinstance(model.shape, _Formula) and not isinstance(model.shape, Power):
        return extent * slopes
    overflows = (slopes == np.inf) & (extent < 1)
    from_logs = exp(jnp.where(overflows, log(extent) + model.log_slope_at(times), 0))
    return jnp.where(overflows, from_logs, extent * slopes)


def _continuation(laws: PowerLaws, panel: Panel, shares: Array, steps: Array) -> _Curves:
    """The power laws on a panel: the shape is A u and the rate B u^r, at u = upper × shares."""
    u = jnp.where(panel.continued[None], panel.upper[None] * shares, 1)
    u = jnp.maximum(u, float(jnp.finfo(u.dtype).tiny))
    high = laws.mass * panel.upper
    return _Curves(
        high[None] * steps,
        laws.rate[None] * power(u, laws.ratio[None]),
        laws.log_rate[None] + laws.ratio[None] * log(u),
        laws.mass * panel.lower,
        high,
    )


def _where(condition: Array, chosen: Array, other: Array) -> Array:
    return jnp.where(jnp.broadcast_to(condition, other.shape), chosen, other)


def _piece(model: Model, intervals: Intervals, piece: Array) -> tuple[Array, Array, Array]:
    """A piece's start, end and width. The width is positive, to keep 0 / 0 out of unused ones."""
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


def whole_piece(model: Model, intervals: Intervals, piece: Array) -> Array:
    """How many shares a piece is divided into. In a long piece they are about units of time, so
    that those of early times do not underflow."""
    return _shares_in(_piece(model, intervals, piece)[2])


def _shares_in(width: Array) -> Array:
    return power_of_two_near(jnp.maximum(lax.stop_gradient(width), 1))


def _clip_value(t: Array, least: Array, greatest: Array) -> Array:
    """Move t to the proper side of a break, by a rounding or two, and keep its derivative."""
    fixed = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(t, least, greatest)) + (t - fixed)


def rounding_of_rise(nodes: Nodes, mass: Array) -> Array:
    """A bound on the rounding error of `nodes.rise`, from that of the shape and of the times."""
    eps = float(jnp.finfo(mass.dtype).eps)
    return _RISE_ROUNDINGS * (eps * nodes.shape_size + nodes.time_rounding * jnp.abs(mass))


def panel_atoms(
    model: Model, intervals: Intervals, panel: Panel, nodes: Nodes, used: Array
) -> tuple[Array, Array, Array]:
    """The weights and rates of a panel's atoms, and their killing Σ weight × log shift.

    The weights are corrected to add up to the shape's rise. A panel that is not `used` gives
    padding.
    """
    if isinstance(model.shape, _Formula):
        weights = _rescaled(nodes)
    else:
        weights = _with_missed_mass(nodes, panel, intervals.start == 0)
    dropped = ~used[None] | (nodes.rates == 0)
    weights = jnp.where(dropped | (weights < 0), 0, weights)
    rates = jnp.where(dropped, huge_rate(weights.dtype), usable_rates(nodes.rates))
    return weights, rates, (weights * jnp.where(dropped, 0, nodes.log_shifts)).sum(0)


def _rescaled(nodes: Nodes) -> Array:
    """The weights, scaled to add up to the rise unless that has lost digits to cancellation. A
    large shape magnifies an error in the total by its square root."""
    fixed = lax.stop_gradient(nodes)
    mass = fixed.weights.sum(0)
    cancels = (fixed.shape_size >= 2 * jnp.maximum(mass, fixed.rise)) | (
        fixed.time_rounding > 4 * float(jnp.finfo(mass.dtype).eps)
    )
    return nodes.weights * jnp.where(cancels | (mass == 0), 1, fixed.rise / mass)[None]


def _with_missed_mass(nodes: Nodes, panel: Panel, from_zero: Array) -> Array:
    """The weights, with the difference between the rise and their sum added.

    In a piece's first panel, mass that the slopes miss lies next to a point of infinite slope, and
    goes to the first node. Elsewhere it is the rule's own error, which all the nodes share: at the
    first, whose rate may be far the lowest, it would make a false tail.
    """
    weights, mass = nodes.weights, nodes.weights.sum(0)
    missed = nodes.rise - mass
    rounding = rounding_of_rise(nodes, mass)
    significant = ~(jnp.abs(missed) <= rounding)
    # At the origin it can vanish while its derivative does not: t^p at p = 1. But where the rise
    # has cancelled, so has its derivative.
    has_digits = rounding <= float(jnp.finfo(mass.dtype).eps) ** 0.5 * mass
    at_origin = from_zero & (panel.lower == 0)
    tangent_only = jnp.where(at_origin & has_digits, missed - lax.stop_gradient(missed), 0)
    first_node = (np.arange(len(weights)) == 0)[:, None].astype(mass.dtype)
    # A surplus that the first node does not have is taken from all.
    shared = ((weights[0] + missed < 0) | (panel.lower > 0) | panel.continued) & (mass > 0)
    shares = jnp.where(
        shared[None], quotient(weights, jnp.where(shared, mass, 1)[None]), first_node
    )
    return weights + shares * jnp.where(significant, missed, tangent_only)[None]
