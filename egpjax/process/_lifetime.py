"""The time until a path first passes a threshold: P(τ > t) is the increment's cdf there."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import default, is_concrete, pytree
from .._arrays.types import LogValues, Numbers, Parameter
from .._loops.compiling import compiled, is_small
from .._loops.stages import if_any, staged
from .._math.elementary import exp, log
from .._shell.checks import is_finite, require, require_nonnegative, require_number
from .._shell.differences import Rounded, rounding_field
from .._shell.law import Law, may_be_infinite, quantiles
from ..curves._model import Model
from ..inversion._contour import block_lengths, inverse
from ..inversion._sources import Span
from ..inversion._sums import Inverse
from ..random._stream import stream_for
from ._late import Handover, forever, hand_over, without_handover
from ._life_moments import life_moments
from ._time_scales import TimeGrid, time_grids


@pytree
class Lifetime(Rounded, Law):
    """The law of the time from `start` until a path, at `level` then, passes `threshold`.

    Made by `ExtendedGammaProcess.lifetime`, and batched over those three. `sf` is the reliability,
    and `sf(inf)` the probability of never failing. If that is positive, the mean and the quantiles
    past it are infinite; a probability too small for a float counts as 0. Jumps of the shape put
    atoms in the law, which `pdf` and `hazard` leave out.

    >>> life = egp.ExtendedGammaProcess(2.0, lambda t: (t + 1) ** -2).lifetime(20.0)
    >>> round(float(life.sf(2.0)), 4)
    0.6815
    """

    process: Any
    threshold: Parameter
    start: Parameter = default(0.0)
    level: Parameter = default(0.0)
    _shortfall: Parameter = rounding_field()
    _batched: ClassVar = {"threshold": 0, "start": 0, "level": 0, "_shortfall": 0}

    def hazard(self, t: Numbers) -> Array:
        """The failure rate pdf / sf.

        It is accurate even where both underflow, and at infinity it is the limit.
        """
        require_number("x", t)
        return self._call(_hazards, t, to_infinity=may_be_infinite(t))

    def mean(self) -> Array:
        """The mean life."""
        return self._call(type(self)._moments)[0]

    def var(self) -> Array:
        """The variance of the life."""
        return self._call(type(self)._moments)[1]

    def _check(self) -> None:
        require_nonnegative("start", self.start)
        require("level", self.level, is_finite, "finite")
        require("threshold", self.threshold, is_finite, "finite")
        if is_concrete(self.level):
            must_be = "at least level (below it, the unit has failed already)"
            require("threshold", self.threshold, lambda x: x >= self.level, must_be)

    def _explain_nan(self) -> NoReturn:
        typical = np.exp(self._search_start(self.start, self.start)[0])
        for reach in (1, 4, 64):
            self.process.explain(self.start, self.start + reach * typical)
        raise ValueError(self.process.unresolved())

    def _mean(self) -> Array:
        return self._moments()[0]

    def _var(self) -> Array:
        return self._moments()[1]

    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance. It is staged."""
        return life_moments(self)

    def _margin(self) -> Array:
        """The rise that is left before failure, or NaN if that is negative."""
        threshold, level, lost = jnp.broadcast_arrays(self.threshold, self.level, self._shortfall)
        margin = threshold - level + lost
        return jnp.where((margin >= 0) & (margin < np.inf), margin, np.nan)

    def _widest_margin(self) -> Array:
        """The rise by which the life is certainly over."""
        return self._margin()

    def _evaluate(self, t: Array, far_tail: bool = True) -> LogValues:
        return self._with_hazard(t, far_tail)[0]

    def _evaluate_for_quantile(self, t: Array) -> LogValues:
        return self._evaluate(t, far_tail=False)

    def _contours_a_point(self) -> int:
        """Any other curve could hide a feature between an interpolant's nodes."""
        return int(self.process.is_analytic())

    def _with_hazard(self, t: Array, far_tail: bool = True) -> tuple[LogValues, Array]:
        """`life_values` for this life. It is staged."""
        return life_values(self.process, self.start, _margin(self), t, far_tail)

    def _blocks(self, size: int) -> tuple[int, int]:
        return block_lengths(size)

    def _is_zero(self) -> Array:
        return self._margin() == 0

    def _nudged(self, factor: float) -> list[Law]:
        margin, zero = _margin(self), 0 * self.level
        return [dataclasses.replace(self, threshold=margin * factor, level=zero, _shortfall=zero)]

    def _time_grid(self) -> TimeGrid:
        """The curves over all later times. It is staged."""
        return time_grids(self.process, self.start)

    def _last(self) -> Array:
        return _typical_and_last(self._time_grid(), _margin(self))[1]

    def _search_start(self, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
        return _typical_and_last(self._time_grid(), _margin(self))

    def _has_differentiable_draws(self) -> bool:
        """A jump of the shape is an atom of the life, whose probability no draw's slope shows."""
        return not self._cast()[0].process.may_jump()

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape = sample_shape + jnp.broadcast_shapes(self.start.shape, self._margin().shape)
        uniforms = stream_for(key, shape).uniform(self.start.dtype).reshape(shape)
        return quantiles(self, uniforms, upper=True)


@compiled(quick=is_small)
def _margin(life: Lifetime) -> Array:
    return life._margin()


@compiled(quick=lambda grid, margin: grid.known.size == margin.size == 1)
def _typical_and_last(grid: TimeGrid, margin: Array) -> tuple[Array, Array]:
    """The logarithm of a typical life, and the time after which no unit fails."""

    def of_one(grid: TimeGrid, margin: Array) -> tuple[Array, Array]:
        steps = grid.exponent_steps(1 / margin)
        last = grid.settling_time(steps)
        last = jnp.where(margin == 0, np.inf, jnp.where(jnp.isnan(last), forever(last.dtype), last))
        return log(grid.typical_time(jnp.cumsum(steps))), last

    return grid.map(of_one, margin)


@staged("to_infinity")
def _hazards(life: Lifetime, t: Array, to_infinity: bool) -> Array:
    def on_block(life: Lifetime, t: Array) -> Array:
        def nothing() -> Array:
            return jnp.zeros(jax.eval_shape(_final_hazard, life).shape, t.dtype)

        final = (
            if_any(t == np.inf, lambda: _final_hazard(life), nothing, life) if to_infinity else None
        )
        return _hazard(t, final, *life._with_hazard(_within_life(t)))

    return life._map(on_block, t)


@compiled()
def _final_hazard(life: Lifetime) -> Array:
    margin = life._widest_margin()
    return jnp.where(margin == 0, 0, life._time_grid().map(TimeGrid.final_hazard, margin))


@compiled(quick=is_small)
def _within_life(t: Array) -> Array:
    return jnp.where((t < 0) | (t == np.inf), 0, t)


@compiled(quick=is_small)
def _hazard(t: Array, final: Array | None, values: LogValues, log_hazard: Array) -> Array:
    idle = (log_hazard == -np.inf) | (t < 0) | (t == np.inf)
    hazard = jnp.where(idle, 0, exp(jnp.where(idle, 0, log_hazard)))
    hazard = hazard if final is None else jnp.where(t == np.inf, final, hazard)
    return jnp.where(jnp.isnan(values.sf), np.nan, hazard)


def life_values(
    model: Model, start: Array, margin: Array, t: Array, far_tail: bool
) -> tuple[LogValues, Array]:
    """The law of a life at the times t, and the logarithm of its hazard. It is staged.

    A unit is alive at t while its increment is below the margin, so the reliability is F(margin),
    for the cdf F of that increment. In a further time dt the increment gains a gamma term of shape
    w = a′(t) dt and rate b(t). So the density is a′(t) × −∂F/∂w, which the contour kernel gives
    from the same nodes as F.

    Without the `far_tail`, a reliability that is far below any float may have the logarithm −inf.
    """
    plain, late = without_handover(model, start, margin, t)
    when_late = partial(hand_over, model, start, plain, late, np.asarray(far_tail))
    handover = if_any(late, when_late, lambda: plain, model)
    stop, shortfall, point, now, log_slope = _increment_until(model, start, handover)
    return _as_life(inverse(Span(model, start, stop, shortfall), point, now), handover, log_slope)


@compiled(quick=is_small)
def _increment_until(model: Model, start: Array, handover: Handover) -> tuple[Array, ...]:
    """The increment whose law gives the life at `handover.time`.

    Returns:
        Its end; what rounding took from its length; the point at which to invert its law; a time
        just before the end, at which to take the rate; and log a′ at that time.
    """
    t, margin = handover.time, handover.margin
    limits = jnp.finfo(t.dtype)
    stop = start + t
    if model.may_jump():
        # However short it is, an interval holds a jump that comes just after its start.
        least = jnp.where(t > 0, start * (1 + 2 * float(limits.eps)), 0)
        stop = stop + lax.stop_gradient(jnp.maximum(least - stop, 0))
    shortfall = lax.stop_gradient(t - (stop - start))
    now = model.interior(start, stop)[1]
    now = jnp.where(now > 0, now, float(limits.tiny) ** 0.75)
    point = jnp.where(margin == 0, 1, margin)
    # Atoms this fast act by their means alone, so a drift is the slope of shape that gives it.
    drifting = handover.log_speed + model.log_rate_at(now)
    log_slope = jnp.where(handover.drifts, drifting, model.log_slope_at(now))
    return stop, shortfall, point, now, log_slope


@compiled(quick=is_small)
def _as_life(increment: Inverse, handover: Handover, log_slope: Array) -> tuple[LogValues, Array]:
    """The life's law and log-hazard from the increment's, whose tails change places."""
    failed = (handover.margin == 0) | handover.failed
    # Rounding may make the slope of a flat shape negative.
    flat = ~(log_slope > -np.inf)
    log_slope = jnp.where(flat, 0, log_slope)
    pdf, hazard = (
        jnp.where(failed | flat, -np.inf, value + log_slope)
        for value in (increment.sensitivity, increment.relative)
    )
    values = (
        pdf,
        jnp.where(failed, 0, increment.sf),
        jnp.where(failed, -np.inf, increment.cdf),
        jnp.where(handover.failed, np.inf, hazard),
    )
    *law, hazard = (jnp.where(jnp.isnan(increment.cdf), np.nan, value) for value in values)
    return LogValues(*law), hazard
