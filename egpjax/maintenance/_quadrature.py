"""How fine the quadrature of a periodic policy must be, and its cycles at that fineness."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_concrete, is_eager
from .._arrays.types import AnyArray
from .._loops.compiling import compiled
from .._loops.stages import array_module, map_padded
from .._math import libm
from .._math.elementary import exp
from .._math.polynomials import by_precision
from .._shell.checks import has_nan, is_positive, require_size
from ..curves._model import Model
from ..inference._likelihood.scales import Rule, log_scale_rule
from ._cycle import MOST_STEPS, Cycle, Units, cycles
from ._horizon import greatest_age, warn_if_material
from ._wear import NEGLIGIBLE, Wear

_FEWEST_PANELS, _TRACED_PANELS, _MOST_PANELS = 6, 24, 768
_SCALE_REACH = 5.5
"""In standard deviations of a unit's own scale."""
_BLOCK = 16
"""Intervals in one eager call, so that any number of them shares a compilation."""


class Quadrature(NamedTuple):
    """The sizes that suit one model and threshold.

    Attributes:
        median: the median life of the units that fail.
        end: the age after which no unit fails, which may be infinite.
        max_age: the age from which an inspection replaces any unit, which may be infinite.
        horizon: the same, or the `end` if that is sooner and no unit outlasts it.
        panels: how many cover the wear from new to the threshold.
        chosen: whether that number is automatic, and so may be raised.
        scales: the number of nodes over a spread.
    """

    median: Array
    end: Array
    max_age: Array
    horizon: Array
    panels: int
    chosen: bool
    scales: int

    @classmethod
    def of(cls, wear: Wear, panels: int | None) -> "Quadrature":
        nearly_all = 1 - by_precision(wear.dtype, 1e-5, 1e-7)
        median, _, settled, last = ages = wear.ages_at([0.5, 0.99, nearly_all], [NEGLIGIBLE])
        max_age = greatest_age(wear.max_age, last == np.inf, median)
        end, horizon = jnp.where(last == np.inf, settled, last), jnp.minimum(last, max_age)
        if panels is not None:
            require_size("wear_panels", panels, 2)
        wanted_panels, wanted_scales = _wanted_sizes(wear.model, wear.spread, ages)
        if not is_eager(ages, wear.model):
            panels = panels or _TRACED_PANELS
            is_enough = (wear.spread is None) | (wanted_scales <= 3 * panels)
            return cls(
                median,
                end,
                max_age,
                jnp.where(is_enough, horizon, np.nan),
                panels,
                False,
                3 * panels,
            )
        doublings = math.ceil(math.log2(max(float(wanted_panels) / _FEWEST_PANELS, 1)))
        automatic = min(_FEWEST_PANELS * 2**doublings, _MOST_PANELS)
        scales = 4 * math.ceil(float(wanted_scales) / 4)
        return cls(median, end, max_age, horizon, panels or automatic, panels is None, scales)

    def warn_if_material(self, wear: Wear) -> None:
        warn_if_material(wear.max_age, self.max_age, lambda age: wear.life().sf(age))

    def cycles(self, wear: Wear, intervals: AnyArray) -> tuple[Cycle, int]:
        """Averaged over the spread, with the number of panels that it took."""
        horizon = jnp.where(self.horizon == np.inf, 0, self.horizon)
        last_step = jnp.minimum(horizon, self.end)
        _require_few_steps(intervals, last_step)
        scales, shares = _scale_rule(wear.spread, self.scales, wear.margin)
        units = Units(wear.model, scales * wear.margin, shares, horizon, self.end)
        numpy = array_module(intervals)
        room = -len(intervals) % _BLOCK if is_eager(units, intervals) else 0
        padded = numpy.pad(numpy.where(is_positive(intervals), intervals, 0), (0, room))
        panels, limit = self.panels, by_precision(wear.dtype, 3e-3, 3e-5)
        while True:
            on_block = partial(cycles, panels=panels)
            cycle = map_padded(on_block, units, padded, length=_BLOCK, block=len(padded))
            cycle = _unless_rough(cycle, limit)
            can_refine = self.chosen and panels < _MOST_PANELS and is_concrete(cycle)
            if not (can_refine and np.any(np.asarray(cycle.roughness) > limit)):
                break
            panels *= 2
        if has_nan(cycle):
            self._explain(wear, cycle, last_step, panels)
        return cycle, panels

    def _explain(self, wear: Wear, cycle: Cycle, horizon: Array, panels: int) -> None:
        wear.model.explain(0, np.asarray(horizon))
        if not np.isnan(cycle.roughness).any():
            raise ValueError(f"The wear scatters too little for {panels} wear_panels. Give more.")
        raise ValueError(wear.model.unresolved())


@compiled()
def _wanted_sizes(model: Model, spread: Array | None, ages: Array) -> tuple[Array, Array]:
    """The panels and the scales, from the shape by the median life and by a late one. Both must be
    closer than one unit's own scatter at failure."""
    times = jnp.pad(jnp.where(ages[:2] < np.inf, ages[:2], 0), (1, 0))
    shapes = lax.stop_gradient(model.shape_at(times))
    typical, greatest = jnp.sqrt(shapes[1:] - shapes[0])
    ratio = 0 * typical if spread is None else lax.stop_gradient(spread) * typical
    return greatest + 2, 10 * jnp.hypot(1, ratio) + 2


def _require_few_steps(intervals: AnyArray, horizon: Array) -> None:
    if is_concrete(intervals, horizon) and np.min(intervals) * MOST_STEPS < np.asarray(horizon):
        raise ValueError(
            f"An interval of {np.min(intervals):.6g} is too short for lives of up to "
            f"{np.asarray(horizon):.6g}: a cycle may have at most {MOST_STEPS} inspections."
        )


@compiled("count")
def _scale_rule(spread: Array | None, count: int, like: Array) -> tuple[Array, Array]:
    """A unit whose rate is z times as high is like one whose threshold and level are."""
    if spread is None:
        return jnp.ones(1, like.dtype), jnp.ones(1, like.dtype)
    order = spread**-2
    rule = Rule(np.linspace(-_SCALE_REACH, _SCALE_REACH, count), np.ones(count))
    log_scales, log_weights = log_scale_rule(order, order[None], 0 * order[None], rule)
    return exp(log_scales[:, 0]), exp(libm.log_softmax(log_weights[:, 0]))


@compiled("limit")
def _unless_rough(cycle: Cycle, limit: float) -> Cycle:
    is_rough = jnp.broadcast_to(cycle.roughness > limit, cycle.at_nodes.shape)
    return cycle._replace(at_nodes=jnp.where(is_rough, np.nan, cycle.at_nodes))
