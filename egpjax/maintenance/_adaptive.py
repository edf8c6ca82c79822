"""Inspection at times that follow a unit's age and wear."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, pytree, static
from .._shell.checks import require_nonnegative, require_number, require_size
from ._dynamic import MOST_WAITS, solve, transitions
from ._periodic import AtLevel, Inspection, PeriodicInspection, PeriodicOptimum
from ._quadrature import Quadrature
from ._simulation import Simulation, simulate
from ._wear import Wear, costs_of

_STEPS_A_LIFE, _MOST_STEPS = 40, 512
_FEWEST_CELLS, _MOST_CELLS = 256, 2048
_ACCURACY = 1e-3
"""Of the programme's cost rate. A smaller saving is no reason to leave the periodic policy."""
_SURVIVORS = 1e-5
"""The table of decisions goes on to the age that this share of the units outlast."""


class Decision(NamedTuple):
    """Whether to `replace` the unit now, and how long to `wait` for the next inspection: that of
    the same unit, or else the first of the new one."""

    replace: Array
    wait: Array


@pytree
class _Table:
    """For each step of age and each node of wear: the steps to wait, or 0 to replace."""

    waits: Array
    margin: Array

    def __call__(self, steps: Array, worn: Array) -> tuple[Array, Array]:
        ages, cells = self.waits.shape[0] - 1, self.waits.shape[1] - 1
        node = jnp.round(jnp.clip(worn / self.margin, 0, 1) * cells).astype(np.int32)
        wait = jnp.asarray(self.waits)[jnp.minimum(steps, ages), node]
        replace = (wait == 0) | (worn > self.margin)
        return replace, jnp.where(replace, self.waits[0, 0], wait)


@pytree
class AdaptivePolicy:
    """What `AdaptiveInspection.optimum` finds.

    Attributes:
        cost_rate: its long-run cost for each unit of time.
        periodic: the best periodic policy, whose cost rate is never lower.
        step: each wait is a multiple of this time.
        horizon: the age by which nearly every unit has failed or been retired.
    """

    cost_rate: float
    periodic: PeriodicOptimum
    step: float
    horizon: float
    _rule: Any
    _problem: "AdaptiveInspection" = static()

    def decide(self, age: ArrayLike, level: ArrayLike) -> Decision:
        """What to do with a unit that is found at this `age` and `level`. They broadcast."""
        wear = Wear.of(self._problem)
        require_nonnegative("age", age)
        require_number("level", level)
        age, worn = jnp.broadcast_arrays(*as_floats(age, wear.worn(level), dtype=wear.dtype))
        steps = jnp.round(jnp.minimum(age / self.step, 2.0**30)).astype(np.int32)
        replace, wait = self._rule(steps, worn)
        wait = jnp.where((age >= 0) & ~jnp.isnan(worn), wait.astype(wear.dtype) * self.step, np.nan)
        return Decision(replace | (worn > wear.margin), wait)

    def simulate(self, key: Array, cycles: int = 10_000) -> Simulation:
        """Run this many cycles on exact paths, as a check that shares nothing with `cost_rate`."""
        wear, costs = Wear.of(self._problem), costs_of(self._problem)
        if self.step == math.inf:
            raise ValueError("This policy never inspects, so it has no cycles to simulate.")
        (step,) = as_floats(self.step, dtype=wear.dtype)
        looks = 32 if isinstance(self._rule, AtLevel) else 4
        return simulate(
            wear, costs, self._rule, key, step, looks, require_size("cycles", cycles, 2)
        )

    def __repr__(self) -> str:
        return f"AdaptivePolicy(cost_rate={self.cost_rate:.6g}, periodic={self.periodic})"


@pytree
class AdaptiveInspection(Inspection):
    """At each inspection, replace the unit or choose how long to wait, by its age and its wear.

    The arguments are those of `PeriodicInspection`, but a model with a spread is refused.
    """

    def optimum(self) -> AdaptivePolicy:
        """The policy of least long-run cost rate, by dynamic programming on a grid of age and wear.

        Its `cost_rate` is good to about 1e-3. It needs concrete values, so it cannot run under
        `jit`, but the policy's `decide` can.
        """
        wear = Wear.of(self)
        if wear.spread is not None:
            raise ValueError(
                "An adaptive policy cannot allow for a spread between units, as it would have to "
                "learn each unit's own rate. Use PeriodicInspection, or a fit without spread."
            )
        periodic = PeriodicInspection(**vars(self)).optimum()
        max_age = float(Quadrature.of(wear, self.wear_panels).max_age)
        ages_at = np.asarray(wear.ages_at([0.5], [_SURVIVORS]), float)
        median, horizon = np.minimum(ages_at, max_age).tolist()
        fixed = AtLevel(np.inf, np.inf)
        if periodic.interval < math.inf:
            fixed = AtLevel(wear.worn(periodic.level), max_age / periodic.interval)
        fallback = AdaptivePolicy(
            periodic.cost_rate, periodic, periodic.interval, horizon, fixed, self
        )
        if periodic.cost_rate == 0 or median == math.inf:
            return fallback
        step = max(
            min(median / _STEPS_A_LIFE, periodic.interval / 3),
            horizon / _MOST_STEPS,
            median / MOST_WAITS,
        )
        if periodic.interval < math.inf:
            # The periodic policy is then among those that are searched.
            step = periodic.interval / max(round(periodic.interval / step), 1)
        ages = 16 * (int(horizon / step / 16) + 1)
        table = transitions(wear, step, ages, _cell_count(wear, median, step))
        (costs,) = as_floats(costs_of(self), dtype=wear.dtype)
        rate, waits = solve(table, costs, step, max_age, periodic.cost_rate)
        if not rate < periodic.cost_rate * (1 - _ACCURACY):
            return fallback
        return AdaptivePolicy(rate, periodic, step, horizon, _Table(waits, wear.margin), self)


def _cell_count(wear: Wear, median: float, step: float) -> int:
    """Rounding the wear to the grid adds a variance of h² / 6 a step. Keep that below 1 % of the
    wear's own, which is about L² over the shape."""
    shape = float(np.diff(wear.model.shape_at(jnp.asarray([0, median], wear.dtype)))[0])
    wanted = math.sqrt(shape * median / step / 0.06)
    return int(np.clip(2 ** math.ceil(math.log2(max(wanted, 1))), _FEWEST_CELLS, _MOST_CELLS))
