"""One panel of the rule in time: its nodes, the curves there, and the atoms that they make."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics import libm
from .._numerics.blocks import stored
from .._numerics.elementary import Pair, log, power, power_of_two_near, quotient
from .._numerics.jacobi import jacobi_rules, legendre_rules
from .._numerics.polynomials import by_precision
from .._origin import PowerLaws, first_piece, power_laws
from ..curves import Power, _Formula
from ._atoms import Units, huge_rate, in_units, usable_rates


class Intervals(NamedTuple):
    """Each (start, stop]. `shortfall` is what the rounding of `stop` took from its length."""

    start: Array
    stop: Array
    shortfall: Array


class Panel(NamedTuple):
    """The shares from `lower` to `upper`, out of `whole_piece`, of the piece that has this many
    breaks before it. If it is `continued`, they are shares, out of 1, of the shape that the power
    laws at the origin hold."""

    piece: Array
    lower: Array
    upper: Array
    continued: Array


class _OriginRule(NamedTuple):
    """Nodes and weights on (0, 1). Where the slope vanishes at the origin, both rules overlook the
    rate there. `checks` are then their weights for a slope that does not, over the first."""

    nodes: Array
    weights: Array
    checks: Array


class Origin(NamedTuple):
    """The rule for a panel at the origin, and the curves' continuation towards it. Each is None if
    the kinds of the curves show that it is not needed. The continuation takes over at the share
    `handover`, which is 0 if there is none."""

    rule: _OriginRule | None
    laws: PowerLaws | None
    handover: Array

    @classmethod
    def of(cls, model: Model, intervals: Intervals) -> "Origin":
        rule = _origin_rule(model, intervals.stop)
        if model.regular_origin:
            return cls(rule, None, jnp.zeros_like(intervals.stop))
        horizon = first_piece(model, intervals.stop)
        laws = power_laws(model, intervals.start, horizon)
        laws = laws.where(lax.stop_gradient(laws).are_accurate())
        time, horizon = lax.stop_gradient((laws.time, horizon))
        whole = _whole(horizon)
        handover = jnp.where(time == horizon, whole, time / (horizon * (1 / whole)))
        return cls(rule, laws, jnp.where(time > 0, handover, 0))


class _Curves(NamedTuple):
    """The weights and the rate at the nodes, and the shape at the panel's ends."""

    weights: Array
    rates: Array
    log_rates: Array
    low: Array
    high: Array


class Nodes(NamedTuple):
    """Quadrature weights for da, and the rate as `in_units` gives it, at a panel's nodes. `rise` is
    the exact growth of the shape over the panel, and `level` the size of the two numbers whose
    difference that is. `blur` is the rounding error of a time, as a share of the panel's width.
    `vanishes` says whether the panel starts at an origin where the rate tends to 0. `checks` are
    added to the weights when the two rules are compared."""

    weights: Array
    rates: Array
    deficits: Array
    roundings: Array
    rise: Array
    level: Array
    blur: Array
    vanishes: Array
    checks: Array | float


def rule_order(dtype: np.dtype) -> int:
    return by_precision(dtype, 8, 12)


def _origin_rule(model: Model, horizon: Array) -> _OriginRule | None:
    exponent, order = model.origin_exponent(horizon), rule_order(horizon.dtype)
    if exponent is None:
        return None
    exponent = jnp.where((exponent > 0) & (exponent < np.inf), exponent, 1)
    # Whole powers of t are left to the smooth factor, which makes a″ as easy as a′.
    fraction = exponent - (jnp.ceil(lax.stop_gradient(exponent)) - 1)
    nodes, weights = jacobi_rules(order, fraction)
    plain, flat = weights * libm.exp((fraction - 1)[None] * libm.log(nodes)), (exponent > 1)[None]
    vanishes = (np.arange(len(nodes)) == order)[:, None] & flat
    return _OriginRule(
        nodes, jnp.where(vanishes, 0, weights), jnp.where(flat, plain / plain[:1], 0)
    )


def panel_nodes(
    model: Model, intervals: Intervals, origin: Origin, units: Units, panel: Panel, both: bool
) -> Nodes:
    """Gauss's nodes and, with `both`, Lobatto's after them."""
    dtype = panel.upper.dtype
    order = rule_order(dtype)
    base, top, width = _piece(model, intervals, panel.piece)
    # XLA would merge a division here with later ones, into a product that overflows.
    width *= 1 / _whole(width)
    u, weights = legendre_rules(order, dtype, both)
    opening = panel.lower == 0
    length = log(panel.upper / jnp.where(opening, panel.upper, panel.lower))[None]
    spaced = libm.exp((u - 1) * length)
    shares = jnp.where(opening[None], u, spaced)
    steps = weights * jnp.where(opening[None], 1, spaced * length)
    checks = None
    if origin.rule is not None:
        own_shares, own_steps, own_checks = (x[: len(u)] for x in origin.rule)
        at_origin = (opening & (base == 0) & ~panel.continued)[None]
        shares = jnp.where(at_origin, own_shares, shares)
        steps = jnp.where(at_origin, own_steps, steps)
        checks = jnp.where(at_origin, own_checks, 0)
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
        steps * _slope_times(model, times, extent[None]),
        *_rates(model, times, model.interior(base, top)[0], opening if both else None),
        *model.shape_at(ends),
    )
    if origin.laws is not None:
        continued = _continuation(origin.laws, panel, shares, steps)
        curves = _Curves(
            *(_where(panel.continued, *x) for x in zip(continued, curves, strict=True))
        )
    rates, deficits, roundings = in_units(curves.rates, curves.log_rates, units)
    end = jnp.where(panel.continued, panel.upper, ends[1] / width)
    return Nodes(
        stored(curves.weights),
        stored(rates),
        deficits,
        roundings,
        curves.high - curves.low,
        jnp.maximum(jnp.abs(curves.low), jnp.abs(curves.high)),
        float(jnp.finfo(dtype).eps) * end / (panel.upper - panel.lower),
        opening & (base == 0) & (origin.laws is not None and origin.laws.ratio > 0),
        0.0 if checks is None else checks * curves.weights[:1],
    )


def _rates(model: Model, times: Array, start: Array, opening: Array | None) -> Pair:
    """b and log b. In an `opening` panel, Lobatto's first node takes them from the very start,
    so that a change of the rate shows however early it is."""
    if opening is None:
        return model.rate_at(times), model.log_rate_at(times)
    order, earliest = rule_order(times.dtype), float(jnp.finfo(times.dtype).tiny) ** 0.75
    start = jnp.fmin(jnp.maximum(start, earliest), times[order])[None]
    first = (np.arange(len(times)) == order)[:, None] & opening[None]
    if not isinstance(model.rate, _Formula):
        # So near to 0, a formula such as (exp(t) − 1) / t may have no digits left.
        first &= jnp.isfinite(model.log_rate_at(start))
    times = jnp.where(first, start, times)
    return model.rate_at(times), model.log_rate_at(times)


def _slope_times(model: Model, times: Array, extent: Array) -> Array:
    """extent × a′. Next to the origin the slope alone may overflow."""
    slopes = model.slope_at(times)
    if isinstance(model.shape, _Formula) and not isinstance(model.shape, Power):
        return extent * slopes
    lost = (slopes == np.inf) & (extent < 1)
    from_logs = libm.exp(jnp.where(lost, log(extent) + model.log_slope_at(times), 0))
    return jnp.where(lost, from_logs, extent * slopes)


def _continuation(laws: PowerLaws, panel: Panel, shares: Array, steps: Array) -> _Curves:
    """The shape is A u and the rate B u^r, at u = upper × shares."""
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


def whole_piece(model: Model, intervals: Intervals, piece: Array) -> Array:
    """How many shares it is counted as. In a long piece they are about units of time, so that
    those of early times do not underflow."""
    return _whole(_piece(model, intervals, piece)[2])


def _whole(width: Array) -> Array:
    return power_of_two_near(jnp.maximum(lax.stop_gradient(width), 1))


def _clip_value(t: Array, least: Array, greatest: Array) -> Array:
    """Move t to the proper side of a break, by a rounding or two, and keep its derivative."""
    fixed = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(t, least, greatest)) + (t - fixed)


def rounding_of_rise(nodes: Nodes, mass: Array) -> Array:
    eps = float(jnp.finfo(mass.dtype).eps)
    return 16 * (eps * nodes.level + nodes.blur * jnp.abs(mass))


def panel_atoms(
    model: Model, intervals: Intervals, panel: Panel, nodes: Nodes, used: Array
) -> tuple[Array, Array, Array]:
    """The weights, the rates, and Σ weight × deficit."""
    if isinstance(model.shape, _Formula):
        weights = _rescaled(nodes)
    else:
        weights = _with_missed_mass(nodes, (intervals.start == 0) & (panel.lower == 0))
    dropped = ~used[None] | (nodes.rates == 0)
    weights = jnp.where(dropped | (weights < 0), 0, weights)
    rates = jnp.where(dropped, huge_rate(weights.dtype), usable_rates(nodes.rates))
    return weights, rates, (weights * jnp.where(dropped, 0, nodes.deficits)).sum(0)


def _rescaled(nodes: Nodes) -> Array:
    """Weights that add up to the rise, where that is the more accurate. A large shape magnifies
    an error in the total by its square root."""
    fixed = lax.stop_gradient(nodes)
    mass = fixed.weights.sum(0)
    cancels = (fixed.level >= 2 * jnp.maximum(mass, fixed.rise)) | (
        fixed.blur > 4 * float(jnp.finfo(mass.dtype).eps)
    )
    return nodes.weights * jnp.where(cancels | (mass == 0), 1, fixed.rise / mass)[None]


def _with_missed_mass(nodes: Nodes, at_origin: Array) -> Array:
    """The mass that the slopes miss is next to a point of infinite slope: the first node's."""
    weights, mass = nodes.weights, nodes.weights.sum(0)
    missed = nodes.rise - mass
    rounding = rounding_of_rise(nodes, mass)
    real = ~(jnp.abs(missed) <= rounding)
    # At the origin it can vanish while its derivative does not: t^p at p = 1. But where the rise
    # has cancelled, so has its derivative.
    has_digits = rounding <= float(jnp.finfo(mass.dtype).eps) ** 0.5 * mass
    unseen = jnp.where(at_origin & has_digits, missed - lax.stop_gradient(missed), 0)
    is_first = (np.arange(len(weights)) == 0)[:, None].astype(mass.dtype)
    # A surplus that the first node does not have is taken from all.
    shared = (weights[0] + missed < 0) & (mass > 0)
    shares = jnp.where(shared[None], quotient(weights, jnp.where(shared, mass, 1)[None]), is_first)
    return weights + shares * jnp.where(real, missed, unseen)[None]
