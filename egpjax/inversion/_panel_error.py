"""The error estimate for one panel of the quadrature in time.

Gauss's rule with n nodes and Lobatto's with n + 1 have the same degree, so their difference is
about the size of either's error. Lobatto's nodes include the panel's ends, so the difference also
shows a feature that lies outside all of Gauss's. The rules are compared on the test functions of an
error criterion (`_purposes`), and Gauss's ∫ da is compared with the shape's known rise.
`_time_rule` accepts the panel, or shortens it, by the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._math.polynomials import by_precision
from .._math.reductions import reduce_rows
from ..curves._formulas import _Formula
from ..curves._model import Model
from ._atoms import huge_rate, usable_rates
from ._panel import Nodes, rounding_of_rise, rule_order
from ._purposes import Assessment, ErrorCriterion, PanelSummary, State, TestFunctions

DEPTH = 0.8
"""Panels reach down to the smallest float to this power, which leaves room to compute."""
_TOLERANCE = (1e-6, 2e-12)
"""In float32 and float64: the relative error allowed in one panel (empirical)."""
_FINAL_SLACK = 8
"""The one panel that cannot be made shorter may have the error of this many (empirical)."""
_FINEST = 0.01
"""A panel is as short as is useful when the rounding of a time is this share of it (empirical)."""


class _Rules(NamedTuple):
    """Both rules, on all of a panel's nodes.

    Attributes:
        weights: each node's weight in its own rule.
        gauss: Gauss's weights, with 0 at Lobatto's nodes.
        difference: Gauss's weights less Lobatto's.
        checked: that difference, with the check weights.
        raw_rates: the rates, which may be 0, negative or NaN.
        rates: the same, clamped to the usable range.
        log_shifts: as in `Nodes`.
    """

    weights: Array
    gauss: Array
    difference: Array
    checked: Array
    raw_rates: Array
    rates: Array
    log_shifts: Array


class _MassCheck(NamedTuple):
    """Gauss's ∫ da, against the shape's rise and against Lobatto's.

    Attributes:
        missed: how far it is from the rise, beyond rounding.
        hidden: how far it is from Lobatto's, as far as the rise's rounding could hide that.
        invalid: whether the shape falls, or a rate is negative, or a curve is NaN.
    """

    missed: Array
    hidden: Array
    invalid: Array


class _Estimate(NamedTuple):
    """A panel's error, and integrals of the test functions over it.

    Attributes:
        error: the estimate, less what rounding explains.
        size: the integral of `TestFunctions.size`.
        share: that of `TestFunctions.counted`.
        lobatto_share: the same by Lobatto's rule.
        underflow: the part of the size from nodes where the rate is 0.
        largest: the greatest size at a node.
    """

    error: Array
    size: Array
    share: Array
    lobatto_share: Array
    underflow: Array
    largest: Array


def error_ratio(
    model: Model, nodes: Nodes, criterion: ErrorCriterion[State], state: State, final: Array
) -> tuple[Array, Assessment[State]]:
    """A panel's estimated error over the error allowed, and the criterion's assessment.

    The panel passes if the ratio is at most 1. The ratio is NaN for a bad model. A `final` panel
    cannot be made shorter, and is judged less strictly.
    """
    dtype = nodes.rates.dtype
    rules = _rules(nodes)
    summary, mass = _summarise(nodes, rules)
    state = criterion.update(state, summary)
    tests = criterion.test_functions(state, summary, rules.rates, rules.log_shifts)
    estimate = _estimate_error(model, nodes, rules, tests, summary, mass, final)
    # Either rule alone may overestimate a share that it does not resolve.
    least_share = jnp.minimum(estimate.share, estimate.lobatto_share)
    assessment = criterion.assess(state, summary, estimate.size, estimate.share, least_share)

    tolerance = by_precision(dtype, *_TOLERANCE)
    allowed = tolerance * jnp.where(final, _FINAL_SLACK, 1) * (estimate.size + assessment.floor)
    allowed = jnp.maximum(allowed, float(jnp.finfo(dtype).tiny))
    too_long = (assessment.coarseness > 1) & (nodes.time_rounding < _FINEST)
    error = jnp.maximum(estimate.error, jnp.where(too_long, assessment.coarseness * allowed, 0))

    # The node next to a singular origin overstates the error, which is about the panel's own size.
    capped = jnp.minimum(error, estimate.size + mass.missed * estimate.largest)
    error = jnp.where(final & (estimate.underflow == 0), capped, error)
    # Where floats end, a bounded criterion lets a panel pass for its small weight alone.
    weight = jnp.maximum(summary.mass, nodes.rise)
    final |= weight < float(jnp.finfo(dtype).tiny) ** DEPTH
    error = jnp.where(final & (weight < _FINAL_SLACK * tolerance) & criterion.is_bounded, 0, error)

    error = jnp.where(jnp.isfinite(estimate.size) & ~jnp.isnan(error), error, np.inf)
    # If the rate is 0 even at the last Gauss node, shorter panels would not help.
    invalid = mass.invalid | (rules.raw_rates[rule_order(dtype) - 1] == 0) & (error > allowed)
    return jnp.where(invalid, np.nan, error) / jnp.minimum(allowed, huge_rate(dtype)), assessment


def _rules(nodes: Nodes) -> _Rules:
    """A curve may have no finite value at the very end of a piece. Such an end node of Lobatto's
    rule gets no weight, and the first node's rate."""
    order, row = rule_order(nodes.rates.dtype), np.arange(len(nodes.rates))[:, None]
    is_gauss, is_end = row < order, (row == order) | (row == 2 * order)
    undefined = is_end & ~(jnp.isfinite(nodes.weights) & (nodes.rates > 0))
    weights = jnp.where(undefined, 0, nodes.weights)
    raw_rates = jnp.where(undefined, nodes.rates[:1], nodes.rates)
    difference = jnp.where(is_gauss, weights, -weights)
    return _Rules(
        weights=weights,
        gauss=jnp.where(is_gauss, weights, 0),
        difference=difference,
        checked=difference + jnp.where(is_gauss, nodes.check_weights, -nodes.check_weights),
        raw_rates=raw_rates,
        rates=usable_rates(raw_rates),
        log_shifts=jnp.where(undefined, nodes.log_shifts[:1], nodes.log_shifts),
    )


def _summarise(nodes: Nodes, rules: _Rules) -> tuple[PanelSummary, _MassCheck]:
    """All that does not depend on the criterion, in one pass over the nodes. The allowances of 8
    and 16 roundings are empirical."""
    gauss, rates = rules.gauss, rules.rates
    order, eps = rule_order(rates.dtype), float(jnp.finfo(rates.dtype).eps)
    # Where the shape is flat, the rate is of no account.
    is_start = np.arange(len(rates))[:, None] == order
    has_weight = jnp.where(is_start, rules.weights[:1], rules.weights) > 0
    mass, mass_difference, moment, mean, lowest, least_rate, least_weight, most_weight = (
        reduce_rows(
            sums=[gauss, rules.difference, gauss * rates, gauss / rates],
            minima=[jnp.where(has_weight, rules.raw_rates, np.inf), rules.raw_rates, gauss],
            maxima=[gauss],
        )
    )
    rounding = rounding_of_rise(nodes, mass)
    missed = jnp.maximum(jnp.abs(nodes.rise - mass) - rounding, 0)
    noise = 8 * (eps + nodes.time_rounding) * mass
    hidden = jnp.maximum(jnp.minimum(jnp.abs(mass_difference), rounding) - noise, 0)
    falls = (least_weight < -16 * eps * most_weight) | (nodes.rise < -rounding)
    invalid = falls | ~(least_rate >= 0) | jnp.isnan(mass + nodes.rise)

    lowest = usable_rates(lowest)
    with_missed = jnp.where(missed > 0, jnp.minimum(lowest, rates[0]), lowest)
    summary = PanelSummary(
        mass, moment, mean, lowest, with_missed, rates[order // 2], nodes.rate_vanishes
    )
    return summary, _MassCheck(missed, hidden, invalid)


def _estimate_error(
    model: Model,
    nodes: Nodes,
    rules: _Rules,
    tests: TestFunctions,
    summary: PanelSummary,
    mass: _MassCheck,
    final: Array,
) -> _Estimate:
    """Σ |Gauss − Lobatto| over the test functions, plus the effect of any error in the mass.

    What the rounding of rates and of times explains is taken off, since shorter panels would not
    reduce it. Nodes at which the rate has underflowed count in full.
    """
    gauss = rules.gauss
    is_start = np.arange(len(gauss))[:, None] == rule_order(gauss.dtype)
    # Measured from the first node, where a missed mass is put, a constant has no error.
    changes = [values - values[:1] for values in tests.values]
    variation = sum(map(jnp.abs, changes), jnp.zeros_like(rules.rates))
    *errors, size, share, lobatto_share, noise, underflow, spread, inner_spread, largest = (
        reduce_rows(
            sums=[
                *(rules.checked * change for change in changes),
                gauss * tests.size,
                gauss * tests.counted,
                (rules.weights - gauss) * tests.counted,
                gauss * tests.rounding * nodes.roundings,
                jnp.where(rules.raw_rates == 0, gauss * tests.size, 0),
            ],
            # Next to a singular origin a test may be huge, which must not excuse any error.
            maxima=[variation, jnp.where(is_start, 0, variation), tests.size],
        )
    )
    hidden = jnp.where(final, 0, mass.hidden)
    error = sum(map(jnp.abs, errors)) + mass.missed * spread + hidden * largest
    if isinstance(model.shape, _Formula):
        # A built-in shape's missed mass is not put at the first node, so all of it counts.
        error += jnp.where(final, 0, mass.missed * largest)
    from_times = nodes.time_rounding * summary.mass * inner_spread / 2
    error = jnp.maximum(error - noise - from_times, 0) + underflow
    return _Estimate(error, size, share, lobatto_share, underflow, largest)
