"""Whether a panel of the rule in time is accurate enough, from two rules of the same degree."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import Model
from .._numerics.polynomials import by_precision
from .._numerics.reductions import reduce_rows
from ..curves import _Formula
from ._atoms import huge_rate, usable_rates
from ._panel import Nodes, rounding_of_rise, rule_order
from ._purposes import Purpose, Survey, Verdict

DEPTH = 0.8
"""Panels reach down to the smallest float to this power."""
_FINAL_SLACK = 8
"""The one panel that cannot be made shorter may have the error of this many."""
_FINEST = 0.01
"""A panel is as short as is useful when the rounding of a time is this share of it."""


def _tolerance(dtype: np.dtype) -> float:
    return by_precision(dtype, 1e-6, 2e-12)


def assess(
    model: Model, nodes: Nodes, purpose: Purpose, memory: Any, final: Array
) -> tuple[Array, Verdict]:
    """A panel's error over the error allowed, which is NaN for a bad model. A `final` panel cannot
    be made shorter."""
    dtype = nodes.rates.dtype
    order, eps = rule_order(dtype), float(jnp.finfo(dtype).eps)
    row = np.arange(len(nodes.rates))[:, None]
    is_gauss, is_end = row < order, (row == order) | (row == 2 * order)
    # A curve may have no finite value at the very end of a piece.
    lost = is_end & ~(jnp.isfinite(nodes.weights) & (nodes.rates > 0))
    weights = jnp.where(lost, 0, nodes.weights)
    raw = jnp.where(lost, nodes.rates[:1], nodes.rates)
    rates = usable_rates(raw)
    deficits = jnp.where(lost, nodes.deficits[:1], nodes.deficits)
    gauss, difference = jnp.where(is_gauss, weights, 0), jnp.where(is_gauss, weights, -weights)
    checked = difference + jnp.where(is_gauss, nodes.checks, -nodes.checks)
    # Where the shape is flat, the rate is of no account.
    weighty = jnp.where(row == order, weights[:1], weights) > 0
    mass, mass_difference, moment, mean, lowest, least_rate, least_weight, most_weight = (
        reduce_rows(
            sums=[gauss, difference, gauss * rates, gauss / rates],
            minima=[jnp.where(weighty, raw, np.inf), raw, gauss],
            maxima=[gauss],
        )
    )
    rounding = rounding_of_rise(nodes, mass)
    missed = jnp.maximum(jnp.abs(nodes.rise - mass) - rounding, 0)
    lowest = usable_rates(lowest)
    slowest = jnp.where(missed > 0, jnp.minimum(lowest, rates[0]), lowest)
    survey = Survey(mass, moment, mean, lowest, slowest, rates[order // 2], nodes.vanishes)
    memory = purpose.update(memory, survey)
    tests, sizes, counted, blur = purpose.tests(memory, survey, rates, deficits)
    # Measured from the first node, where a missed mass is put, a constant has no error.
    changes = [test - test[:1] for test in tests]
    variation = sum(map(jnp.abs, changes), jnp.zeros_like(rates))
    *errors, size, share, other_share, noise, vanished, spread, inner_spread, largest = reduce_rows(
        sums=[
            *(checked * change for change in changes),
            gauss * sizes,
            gauss * counted,
            (weights - gauss) * counted,
            gauss * blur * nodes.roundings,
            jnp.where(raw == 0, gauss * sizes, 0),
        ],
        # Next to a singular origin a test may be huge, which must not excuse any error.
        maxima=[variation, jnp.where(row == order, 0, variation), sizes],
    )
    # Where the shape's own rounding hides a missed mass, the second rule shows it.
    hidden = jnp.minimum(jnp.abs(mass_difference), rounding) - 8 * (eps + nodes.blur) * mass
    hidden = jnp.where(final, 0, jnp.maximum(hidden, 0))
    error = sum(map(jnp.abs, errors)) + missed * spread + hidden * largest
    if isinstance(model.shape, _Formula):
        error += jnp.where(final, 0, missed * largest)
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
    final |= weight < float(jnp.finfo(dtype).tiny) ** DEPTH
    slight = weight < _FINAL_SLACK * _tolerance(dtype)
    error = jnp.where(final & slight & purpose.is_bounded, 0, error)
    error = jnp.where(jnp.isfinite(size) & ~jnp.isnan(error), error, np.inf)
    falls = (least_weight < -16 * eps * most_weight) | (nodes.rise < -rounding)
    bad = falls | ~(least_rate >= 0) | jnp.isnan(mass + nodes.rise)
    bad |= (raw[order - 1] == 0) & (error > allowed)
    return jnp.where(bad, np.nan, error) / jnp.minimum(allowed, huge_rate(dtype)), verdict
