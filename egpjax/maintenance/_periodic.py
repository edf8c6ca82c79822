"""Inspection at even intervals, with replacement from a set level on."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, is_concrete, pytree, static
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._loops.stages import if_any
from .._math.polynomials import by_precision
from .._shell.batches import broadcast_shapes
from .._shell.checks import is_nonnegative, is_positive, require, require_number, require_size
from ..inference import DegradationModel, Estimate, Fit
from ..inference._likelihood.degradation import Stresses
from ..process import ExtendedGammaProcess
from ._cycle import at_levels
from ._quadrature import Quadrature
from ._search import refine_minimum
from ._simulation import Simulation, simulate
from ._wear import Costs, Wear, costs_of, require_fit, require_single


class PeriodicOptimum(NamedTuple):
    """The best `interval` and `level`, and their `cost_rate`. The interval is inf if it is cheapest
    never to inspect."""

    interval: float
    level: float
    cost_rate: float


@pytree
class Inspection:
    """The arguments of both policies of inspection."""

    process: ExtendedGammaProcess | DegradationModel | Fit
    threshold: ArrayLike
    _: dataclasses.KW_ONLY
    inspection: Numbers
    preventive: Numbers
    corrective: Numbers
    downtime: Numbers
    initial: ArrayLike | None = None
    covariates: Stresses | None = None
    exact_gauge: bool = static(default=False)
    wear_panels: int | None = static(default=None)
    max_age: ArrayLike | None = None


@pytree
class PeriodicInspection(Inspection):
    """Inspect at every multiple of an interval, and replace at the first inspection that finds the
    wear at or above a level. A failure is found only then. A replacement gives a new unit at once.

    Args:
        process: an `ExtendedGammaProcess`, a `DegradationModel` or a `Fit`. With a spread, each new
            unit has a rate of its own. With a fit, levels are in the readings' terms.
        threshold: the level at which a unit fails.
        inspection: the cost of each inspection.
        preventive: the cost of replacing a unit that still works.
        corrective: the cost of replacing one that has failed.
        downtime: the cost of each unit of time from a failure to the inspection that finds it.
        initial: the level of a new unit. By default it is 0, or that of a fit's readings.
        covariates: a value for each stress of the model.
        exact_gauge: whether to take inspections as exact although the model has noise or a
            resolution. Such a model is otherwise refused.
        wear_panels: of the quadrature over the wear. It is chosen for a concrete process. Under
            `jit` it is 24, which is enough for a shape of about 500 at failure and a spread of 0.3.
            Where it is too few, the result is NaN.
        max_age: the age from which an inspection replaces any unit. By default there is none,
            unless a unit may never fail. It is then 20 times the median life of those that fail,
            with a `MaxAgeWarning` if that matters.

    >>> process = egp.ExtendedGammaProcess(1 / 3, 1 / 3)
    >>> policy = egp.maintenance.PeriodicInspection(
    ...     process, 15.0, inspection=5.0, preventive=50.0, corrective=100.0, downtime=25.0
    ... )
    >>> round(float(policy.cost_rate(interval=4.0, level=9.0)), 3)
    6.461
    """

    def cost_rate(self, interval: ArrayLike, level: ArrayLike) -> Array:
        """E[cost of a cycle] / E[its length], by quadrature. The arguments and the costs broadcast.

        It is differentiable in them and in the process. The work is that of the intervals alone, so
        a whole surface is one call.

        Args:
            interval: the time between inspections.
            level: the level from which an inspection leads to a replacement.

        Raises:
            ValueError: if a cost is negative, or a life would take over 16,384 inspections.
        """
        wear = Wear.of(self)
        return self._cost_rate(wear, interval, level, self._plan(wear))

    def cost_interval(
        self, interval: ArrayLike, level: ArrayLike, confidence: float = 0.95
    ) -> Estimate:
        """The cost rate with an interval for the uncertainty of a fit's parameters."""
        fit = require_fit(self.process)
        plan = self._plan(Wear.of(self))

        def cost_rate(model: DegradationModel) -> Array:
            return self._cost_rate(Wear.of(self, model), interval, level, plan)

        return fit.interval(cost_rate, confidence, positive=True)

    def optimum(self) -> PeriodicOptimum:
        """The best interval and level. It needs concrete values, so it cannot run under `jit`."""
        wear, costs = Wear.of(self), costs_of(self)
        require_single(self, *Costs._fields)
        plan, dtype = self._plan(wear), wear.dtype
        never_inspecting = PeriodicOptimum(
            math.inf, float(np.asarray(self.threshold)), float(costs.downtime) * float(wear.ever())
        )
        if never_inspecting.cost_rate == 0 or plan.median == np.inf:
            return never_inspecting
        require(
            "inspection", costs.inspection, is_positive, "positive, or no interval is too short"
        )
        best_shares: dict[float, float] = {}

        def cost(log_intervals: np.ndarray) -> np.ndarray:
            """At the best level for each. All levels cost no more than one."""
            intervals = np.exp(log_intervals).astype(dtype)
            cycle, panels = plan.cycles(wear, intervals)
            shares, found = np.zeros((len(intervals), 1)) + 0.5, np.zeros(0)
            for width in 0.5 / 50.0 ** np.arange(4):
                tried = np.clip(shares + width * np.linspace(-1, 1, 101), 0, 1)
                figures = at_levels(
                    cycle, np.arange(len(tried))[:, None], tried.astype(dtype), panels
                )
                found = np.asarray(
                    _rate(figures, intervals[:, None], as_floats(costs, dtype=dtype)[0])
                )
                shares = np.take_along_axis(tried, found.argmin(1)[:, None], 1)
            best_shares.update(zip(log_intervals.tolist(), shares[:, 0].tolist(), strict=True))
            return found.min(1).astype(float)

        points, found = _scan(cost, plan, float(costs.inspection))
        best = refine_minimum(cost, points, found, by_precision(dtype, 3, 6))
        least = float(cost(np.array([best]))[0])
        if least >= never_inspecting.cost_rate:
            return never_inspecting
        return PeriodicOptimum(math.exp(best), wear.level(best_shares[best] * wear.margin), least)

    def simulate(
        self, key: Array, interval: float, level: float, cycles: int = 10_000
    ) -> Simulation:
        """Run this many cycles on exact paths, as a check that shares nothing with `cost_rate`.

        Args:
            key: a PRNG key.
            interval: the time between inspections.
            level: the level from which an inspection leads to a replacement.
            cycles: how many units to follow until they are replaced.
        """
        wear = Wear.of(self)
        (interval,) = as_floats(interval, dtype=wear.dtype)
        require("interval", interval, is_positive, "positive and finite")
        require_number("level", level)
        if np.ndim(interval) or np.ndim(level):
            raise ValueError("interval and level must be single numbers. Use jax.vmap.")
        last = self._plan(wear).max_age / interval
        rule = AtLevel(jnp.minimum(wear.worn(level), wear.margin), last)
        return simulate(
            wear, costs_of(self), rule, key, interval, 32, require_size("cycles", cycles, 2)
        )

    def _plan(self, wear: Wear) -> Quadrature:
        plan = Quadrature.of(wear, self.wear_panels)
        plan.warn_if_material(wear)
        return plan

    def _cost_rate(
        self, wear: Wear, interval: ArrayLike, level: ArrayLike, plan: Quadrature
    ) -> Array:
        """Compute a cycle for each distinct interval, and read the levels off those."""
        interval, costs = as_floats(interval, costs_of(self), dtype=wear.dtype)
        require("interval", interval, lambda x: x > 0, "positive")
        require_number("level", level)
        shapes = {"interval": interval, "level": level, **costs._asdict()}
        shape = broadcast_shapes({name: np.shape(x) for name, x in shapes.items()})
        if not math.prod(shape):
            return jnp.zeros(shape, wear.dtype)
        worn = wear.worn(level)
        if is_concrete(interval):
            distinct, column = np.unique(interval, return_inverse=True)
        else:
            distinct, column = interval.ravel(), np.arange(interval.size)
        cycle, panels = plan.cycles(wear, distinct)
        column = column.reshape(interval.shape).astype(np.int32)
        figures = at_levels(cycle, column, worn / wear.margin, panels)
        ever = if_any(interval == np.inf, wear.ever, lambda: np.ones((), wear.dtype), wear.model)
        rate = _rate(figures, interval, costs)
        return _with_limits(rate, interval, worn, plan.horizon, ever, costs)


@pytree
class AtLevel:
    """The rule of a periodic policy, whose step is its interval. From the `last` step on, it
    replaces any unit."""

    level: ArrayLike
    last: ArrayLike

    def __call__(self, steps: Array, worn: Array) -> tuple[Array, Array]:
        return (worn >= self.level) | (steps >= self.last), jnp.ones(worn.shape, np.int32)


@compiled()
def _rate(figures: Array, interval: Array, costs: Costs) -> Array:
    count, failure, down, interval, *prices = jnp.broadcast_arrays(*figures, interval, *costs)
    inspection, preventive, corrective, downtime = prices
    cost = inspection * count + preventive + (corrective - preventive) * failure + downtime * down
    length = jnp.where(interval < np.inf, interval * count, 1)
    valid = is_positive(preventive) & is_nonnegative(jnp.stack(prices)).all(0) & (interval > 0)
    return jnp.where(valid, cost / jnp.where(length > 0, length, 1), np.nan)


@compiled()
def _with_limits(
    rate: Array, interval: Array, worn: Array, horizon: Array, ever: Array, costs: Costs
) -> Array:
    """A unit that is kept for ever costs only its inspections. With none, one that has failed
    stays so for nearly all of its cycle."""
    rate, interval, worn, inspection, downtime = jnp.broadcast_arrays(
        rate, interval, worn, costs.inspection, costs.downtime
    )
    limit = jnp.where((horizon == np.inf) & (worn > 0), inspection / interval, rate)
    limit = jnp.where(interval == np.inf, downtime * ever, limit)
    return jnp.where(jnp.isnan(rate + worn + horizon), np.nan, limit)


def _scan(
    cost: Callable[[np.ndarray], np.ndarray], plan: Quadrature, inspection: float
) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of intervals, and their costs, from beyond most lives down to clearly too short.

    A narrow life makes a dip wherever a whole number of intervals just fits in it, so long
    intervals are tried closely.
    """
    end = float(plan.horizon)
    median = min(float(plan.median), end)
    longer = np.geomspace(1.25 * median, max(min(end, 30 * median), 2 * median), 4)
    points = np.log(np.append(median * np.geomspace(0.12, 1.1, 28), longer))
    costs = cost(points)
    while np.argmin(costs) < 3 and inspection / np.exp(points[0]) < costs.min():
        shorter = points[0] - 0.3 * np.array([2, 1])
        points, costs = np.append(shorter, points), np.append(cost(shorter), costs)
    return points, costs
