"""Cycles of an inspection policy, run on exact paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats
from .._loops.blocks import any_in_batch
from .._loops.compiling import compiled
from .._loops.control import while_loop
from .._shell.checks import has_nan
from ..curves._model import Model
from ..random._gamma import draw_gamma
from ..random._no_gradient import refuse_gradient
from ..random._stream import Stream
from ..samplers import Exact
from ._cycle import MOST_STEPS
from ._wear import Costs, Wear

Rule = Callable[[Array, Array], tuple[Array, Array]]
"""From the steps so far and the wear: whether to replace, and else how many steps to wait."""


class Simulation(NamedTuple):
    """A policy run on exact paths. A cycle lasts from a new unit to its replacement.

    Attributes:
        cost_rate: the cost of all the cycles over their total length.
        standard_error: that of `cost_rate`.
        costs: each cycle's cost.
        lengths: each cycle's length.
        failed: whether each cycle ended in a failure.
    """

    cost_rate: Array
    standard_error: Array
    costs: Array
    lengths: Array
    failed: Array


class _Fleet(NamedTuple):
    """A unit for each cycle. `due` is the step of its next inspection, or of its last."""

    steps: Array
    worn: Array
    due: Array
    costs: Array
    failed: Array
    running: Array


def simulate(
    wear: Wear, costs: Costs, rule: Rule, key: Array, step: Any, looks: int, cycles: int
) -> Simulation:
    """Inspections come at multiples of `step`. Downtime is counted at this many `looks` in each."""
    (costs,) = as_floats(costs, dtype=wear.dtype)
    if any(np.ndim(cost) for cost in costs):
        raise ValueError("A simulation needs single numbers as its costs. Use jax.vmap.")
    result = _simulate(wear.model, wear.spread, wear.margin, costs, rule, key, step, looks, cycles)
    if has_nan(result.cost_rate):
        wear.model.explain(0, np.asarray(step))
        raise ValueError(
            f"A cycle had not ended after {MOST_STEPS} steps. Give a longer interval, or a lower "
            "max_age."
        )
    return result


@compiled("looks", "cycles")
def _simulate(
    model: Model,
    spread: Array | None,
    margin: Array,
    costs: Costs,
    rule: Rule,
    key: Array,
    step: Array,
    looks: int,
    cycles: int,
) -> Simulation:
    """Run a unit for each cycle, all in step. The rate is total cost over total length.

    Its standard error is that of a ratio estimator, by the delta method.
    """
    inputs = refuse_gradient("The simulation of a policy", (model, spread, margin, rule, step))
    model, spread, margin, rule, step = inputs
    paths, scales = Stream.from_key(key, cycles).split(2)
    zero = jnp.zeros(cycles, margin.dtype)
    scale = 1 + zero if spread is None else spread**2 * draw_gamma(scales, spread**-2)
    shares = np.concatenate([[0], (np.arange(looks) + 0.5) / looks, [1]]).astype(margin.dtype)

    def advance(fleet: _Fleet) -> _Fleet:
        """Wear all units for one step, and charge the downtime, inspections and replacements."""
        edges = step * (fleet.steps.astype(margin.dtype) + shares)
        increments = Exact()._draw(model, paths.fork(fleet.steps), edges)
        path = fleet.worn[None] + jnp.cumsum(increments, axis=0) / scale[None]
        down = step * (path[:-1] > margin).astype(margin.dtype).mean(0)
        steps, worn = fleet.steps + 1, path[-1]
        inspected, failed = fleet.running & (fleet.due == steps), worn > margin
        replace, wait = rule(steps, worn)
        ends = inspected & (failed | replace)
        cost = jnp.where(fleet.running, costs.downtime * down + 0 * worn.clip(max=1), 0)
        cost += jnp.where(inspected, costs.inspection, 0)
        cost += jnp.where(ends, jnp.where(failed, costs.corrective, costs.preventive), 0)
        return _Fleet(
            steps,
            worn,
            jnp.where(inspected & ~ends, steps + wait, fleet.due),
            fleet.costs + cost,
            fleet.failed | ends & failed,
            fleet.running & ~ends & ~jnp.isnan(cost),
        )

    start, no = jnp.int32(0), jnp.zeros(cycles, bool)
    fleet = _Fleet(start, zero, rule(start, zero)[1], zero, no, ~no)
    fleet = while_loop(lambda f: (f.steps < MOST_STEPS) & any_in_batch(f.running), advance, fleet)
    totals = jnp.where(fleet.running, np.nan, fleet.costs)
    lengths = step * fleet.due.astype(margin.dtype)
    rate = totals.mean() / lengths.mean()
    error = jnp.std(totals - rate * lengths, ddof=1) / lengths.mean() * lax.rsqrt(zero[0] + cycles)
    return Simulation(rate, error, totals, lengths, fleet.failed)
