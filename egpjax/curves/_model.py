"""A shape, a rate and their breaks, in the form that samplers and inversion methods work on."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, is_concrete, pytree, static
from .._arrays.types import Numbers
from .._loops.compiling import compiled, is_small
from .._math.elementary import exp, is_extreme, log
from .._math.polynomials import by_precision
from .._math.programs import apply_scalar, as_traced, log_magnitude, with_stable_derivatives
from .._math.quadrature import gauss_legendre
from .._math.roots import find_root
from .._math.tables import count_below
from .._messages import Message, Option
from .._shell.batches import Batched, is_batch
from .._shell.checks import is_finite, require, require_size
from ._base import Curve
from ._formulas import Constant, Exponential, Power, Step, _Formula
from ._user_curve import Entry, UserCurve

PANELS = 48
"""The default room for following the curves over one interval, in pairs of panels."""
_NUDGE = 4
"""A break is taken to be known to this many roundings."""


@pytree
class Model(Batched):
    """The working form of a process: its curves, cast to one dtype and traced.

    Every method takes arrays of times in that dtype. The methods are for one model, so a batch of
    models goes through `over_batch`.

    Attributes:
        shape: a built-in curve, or a user's curve or function after tracing.
        rate: the same.
        breaks: those that the user listed. `all_breaks` adds the curves' own.
        panels: as for `ExtendedGammaProcess`.
        regular_origin: whether the rate is known to be positive and finite at 0. That spares
            compiling the curves' continuation towards it.
        may_kink: whether a user's curve may have kinks or jumps that are not among the breaks.
        stretch: a factor on the shape's continuous growth, by which a sampler makes up for the
            rounding of one interval's ends.
    """

    shape: Any
    rate: Any
    breaks: Array
    panels: int = static(default=PANELS)
    regular_origin: bool = static(default=False)
    may_kink: bool = static(default=False)
    stretch: Array | None = None

    @classmethod
    def build(cls, shape: Any, rate: Any, breaks: Numbers, panels: int, dtype: np.dtype) -> "Model":
        """Cast and check the curves, and trace whatever else is callable."""
        (breaks,) = as_floats(breaks, dtype=dtype)
        require("breaks", breaks, is_finite, "finite")
        (shape, rate), kinks = zip(
            _prepare("shape", shape, dtype), _prepare("rate", rate, dtype), strict=True
        )
        regular = _is_known_regular(rate, dtype)
        return cls(shape, rate, breaks, require_size("panels", panels), regular, any(kinks))

    def with_panels(self, panels: int) -> "Model":
        return dataclasses.replace(self, panels=panels)

    def shape_at(self, t: Array) -> Array:
        return self._stretched(_elementwise(self.shape, t))

    def rate_at(self, t: Array) -> Array:
        return _elementwise(self.rate, t)

    def log_rate_at(self, t: Array) -> Array:
        """Also where the rate leaves the range of floats, if its formula shows by how much."""
        if isinstance(self.rate, _Formula):
            return self.rate._log_at(t)
        return _log_of(_value, self.rate, t)

    def log_slope_at(self, t: Array) -> Array:
        """log a′, in the same way."""
        is_formula = isinstance(self.shape, _Formula)
        value = self.shape._log_slope(t) if is_formula else _log_of(_slope, self.shape, t)
        return value if self.stretch is None else value + log(self.stretch)

    def slope_at(self, t: Array) -> Array:
        if isinstance(self.shape, _Formula):
            return self._stretched(self.shape._slope(t))
        return self._stretched(_of_users(_slope, self.shape, t))

    def _stretched(self, value: Array) -> Array:
        return value if self.stretch is None else value * self.stretch

    def all_breaks(self) -> Array:
        """Those given and those the curves know, sorted. Their number is static."""
        parts = [
            jnp.ravel(jnp.asarray(part, self.breaks.dtype)) for part in self._lists_of_breaks()
        ]
        return jnp.sort(jnp.concatenate(parts))

    def _lists_of_breaks(self) -> list[Any]:
        known = [curve.breaks() for curve in (self.shape, self.rate) if isinstance(curve, Curve)]
        return [self.breaks, *known]

    def interior(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ends of a piece, moved just inside it where they are breaks."""
        breaks = self.all_breaks()
        if not breaks.size:
            return lower, upper

        def is_break(t: Array) -> Array:
            nearest = count_below(breaks, _before(t))
            return jnp.abs(breaks[jnp.minimum(nearest, breaks.size - 1)] - t) <= _after(t) - t

        inner_lower = jnp.where(is_break(lower), _after(lower), lower)
        inner_upper = jnp.where(is_break(upper), _before(upper), upper)
        return inner_lower, jnp.maximum(inner_lower, inner_upper)

    def rise(self, lower: Array, upper: Array, estimate: Array) -> tuple[Array, Array]:
        """a(upper) − a(lower) without the jumps at its ends, and the rounding error of that.

        `estimate` is roughly the rise, from which the effect of rounding the times is judged.
        """
        low, high = self.shape_at(jnp.stack(self.interior(lower, upper)))
        reach = upper / jnp.where(upper > lower, upper - lower, 1)
        size = jnp.maximum(jnp.abs(low), jnp.abs(high)) + jnp.abs(estimate) * reach
        return high - low, lax.stop_gradient(4 * _NUDGE * _eps(lower) * size)

    def growth(self, lower: Array, upper: Array) -> Array:
        """`rise`, with the digits that its subtraction cancels restored from the slope."""
        nodes, weights = gauss_legendre(4, lower.dtype)
        width = upper - lower
        slopes = self.slope_at(lower[..., None] + jnp.tensordot(width, nodes, 0))
        estimate = jnp.where(
            width > 0, width * jnp.sum(slopes * jnp.broadcast_to(weights, slopes.shape), -1), 0
        )
        rise, noise = self.rise(lower, upper, jnp.where(jnp.isfinite(estimate), estimate, 0))
        # On a longer interval the rule may have the right value and yet the wrong derivative:
        # t^p at p = 1. There the subtraction loses little.
        cancels = noise > by_precision(lower.dtype, 8, 128) * 4 * _NUDGE * _eps(lower) * estimate
        return jnp.where(cancels & (jnp.abs(rise - estimate) <= noise), estimate, rise)

    def has_break(self, start: Array, stop: Array) -> Array | np.bool_:
        """Whether one lies in [start, stop]."""
        if not (breaks := self.all_breaks()).size:
            return np.False_
        return count_below(breaks, start) < count_below(breaks, stop, inclusive=True)

    def total_growth(self, start: Array, stop: Array) -> Array:
        """`growth` over (start, stop], jumps included."""
        whole = self.shape_at(stop) - self.shape_at(start)
        return jnp.where(self.has_break(start, stop), whole, self.growth(start, stop))

    def origin_exponent(self, horizon: Array) -> Array | None:
        """The p with a(t) − a(0) ~ t^p, at times far below `horizon`. None if a is analytic."""
        if isinstance(self.shape, Power):
            return jnp.where(self.shape.shift == 0, self.shape.exponent, 1)[None]
        if isinstance(self.shape, _Formula):
            return None
        depth = _eps(horizon)
        times = jnp.tensordot(np.array([depth**2, depth / 64], horizon.dtype), horizon, 0)
        near, far = lax.stop_gradient(self).slope_at(lax.stop_gradient(times))
        return 1 + log(near / far) / math.log(64 * depth)

    def is_analytic(self) -> bool:
        """Whether both curves are formulas with no breaks."""
        formulas = isinstance(self.shape, _Formula) and isinstance(self.rate, _Formula)
        return formulas and not self._has_breaks()

    def _has_breaks(self) -> bool:
        return any(np.size(leaf) for leaf in jax.tree.leaves(self._lists_of_breaks()))

    def is_gamma(self) -> bool:
        """Whether it is a standard gamma process, whose laws have closed forms."""
        return isinstance(self.rate, Constant) and self.is_analytic()

    def is_plain_at_origin(self) -> Array | bool:
        """Whether the derivatives in the parameters are as smooth at 0 as the curves are. That of
        t^q in q is not: at q = 0 it is log t."""
        if not isinstance(self.shape, _Formula) or not isinstance(self.rate, _Formula):
            return False
        return self.rate.shift != 0 if isinstance(self.rate, Power) else True

    def shape_is_monotone(self) -> bool:
        return isinstance(self.shape, Curve) and self.shape.monotone

    def rate_is_monotone(self) -> bool:
        """Whether the rate is known to be monotone between breaks."""
        return isinstance(self.rate, Curve) and self.rate.monotone

    def may_jump(self) -> bool:
        continuous = isinstance(self.shape, _Formula) and not isinstance(self.shape, Step)
        return not continuous and self._has_breaks()

    def jumps(self) -> tuple[Array, Array, Array]:
        """The breaks, and how far the shape jumps on reaching each and just after it.

        A jump is the change of the shape across a few roundings of the time, unless rounding and
        the slope explain it. Breaks that coincide to rounding count once.
        """
        if self.stretch is not None:
            return dataclasses.replace(self, stretch=None).jumps()
        breaks = self.all_breaks()
        times = jnp.maximum(breaks, 0)
        around = lax.stop_gradient(jnp.stack([_before(times), times, _after(times)]))
        values = self.shape_at(around)
        slopes = jnp.nan_to_num(jnp.abs(self.slope_at(around[::2]))).max(0)
        noise = 4 * _NUDGE * _eps(breaks) * (jnp.abs(values).max(0) + slopes * times)
        first = jnp.concatenate([jnp.ones(1, bool), times[1:] > _after(_after(times[:-1]))])
        counted = first[: breaks.size] | (breaks >= 0) & (jnp.roll(breaks, 1) < 0)
        on, after = (
            jnp.where(counted & (breaks >= 0) & ~(jnp.abs(jump) <= noise), jump, 0)
            for jump in (values[1] - values[0], values[2] - values[1])
        )
        return times, on, after

    def jumps_within(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Masses and rates, of shape (breaks, intervals), of the jumps in each (start, stop]."""
        times, on, after = (x[:, None] for x in self.jumps())
        start, stop = start[None], stop[None]
        masses = jnp.where((start < times) & (times <= stop), on, 0)
        masses += jnp.where((start <= times) & (times < stop), after, 0)
        return masses, jnp.where(
            masses == 0, float(jnp.finfo(masses.dtype).max) / 256, self.rate_at(times)
        )

    def event_time(self, value: Array, lower: Array, upper: Array) -> Array:
        """`time_of`, and exactly the break where `value` lies in a jump: the rate may jump too."""
        time = self.time_of(value, lower, upper)
        if not self.may_jump():
            return time
        breaks = jnp.maximum(self.all_breaks(), 0)
        index = jnp.minimum(count_below(self.shape_at(_after(breaks)), value), breaks.size - 1)
        below, above = (self.shape_at(side(breaks))[index] for side in (_before, _after))
        return jnp.where((below < value) & (value <= above), breaks[index], time)

    def time_of(self, value: Array, lower: Array, upper: Array) -> Array:
        """The time in [lower, upper] at which the shape reaches `value`."""
        plain = value if self.stretch is None else value / self.stretch
        time = self.shape.inverse(plain) if isinstance(self.shape, Curve) else None
        if time is not None:
            return jnp.fmin(jnp.fmax(time, lower), upper)
        # Search in log time, where a power law is straight and tiny times keep their digits.
        lower, upper = jnp.broadcast_to(lower, value.shape), jnp.broadcast_to(upper, value.shape)
        base, top = self.shape_at(lower), self.shape_at(upper)
        guess = lower + (upper - lower) * jnp.nan_to_num((value - base) / (top - base))
        tiny = float(jnp.finfo(value.dtype).tiny)
        size = lax.stop_gradient(jnp.abs(value) + jnp.abs(base)) + tiny
        depth = find_root(
            lambda y: (self.shape_at(upper * exp(y)) - value) / size,
            log(jnp.clip(guess / upper, tiny, 1)),
            log(jnp.maximum(lower / upper, tiny)),
            0,
        )
        return jnp.clip(upper * exp(depth), lower, upper)

    def explain(self, start: ArrayLike, stop: ArrayLike) -> None:
        """Raise if the shape falls or the rate is not positive somewhere in a concrete interval."""
        if not is_concrete(self, start, stop) or not np.size(stop):
            return
        dtype = self.breaks.dtype
        first, last = float(np.min(start)), min(float(np.max(stop)), 1e30)
        shares = np.concatenate([np.geomspace(1e-6, 1, 500), np.linspace(0, 1, 4001)])
        extra = np.concatenate([np.asarray(self.all_breaks()), np.ravel(stop)])
        grid = np.concatenate([first + (last - first) * shares, np.clip(extra, first, last)])
        times = np.unique(grid.astype(dtype))
        shape, rate = (np.asarray(f(jnp.asarray(times))) for f in (self.shape_at, self.rate_at))
        if (bad := np.flatnonzero(~np.isfinite(shape))).size:
            raise ValueError(
                f"shape must be finite, got {shape[bad[0]]} at t = {times[bad[0]]:.6g}."
            )
        peak = np.maximum.accumulate(shape)
        if (bad := np.flatnonzero(peak - shape > 16 * np.finfo(dtype).eps * np.abs(peak))).size:
            raise ValueError(
                f"shape must not be decreasing, got {peak[bad[0]]:.6g} and then "
                f"{shape[bad[0]]:.6g} at t = {times[bad[0]]:.6g}. It is the accumulated a(t)."
            )
        underflows = (rate == 0) & np.isfinite(self.log_rate_at(jnp.asarray(times)))
        if (bad := np.flatnonzero(~(rate > 0) & ~underflows & (times > 0))).size:
            raise ValueError(
                f"rate must be positive, got {rate[bad[0]]:.6g} at t = {times[bad[0]]:.6g}. "
                "Change the rate, or stop before that time."
            )

    def unresolved(self) -> str:
        """The message for a model that has no visible fault, and yet gave NaN."""
        room = Message("give the process more room, with ", Option("panels", 4 * self.panels))
        wider = "float64" if self.breaks.dtype == np.float32 else "values that are less extreme"
        if isinstance(self.shape, _Formula) and isinstance(self.rate, _Formula):
            return Message(
                "The answer depends on times, shapes or rates beyond the range or the precision "
                f"of {self.breaks.dtype}. Use {wider}. If the rate spans many decades, ",
                room,
                ".",
            )
        return Message(
            "The shape and rate could not be integrated to working precision over this interval. "
            "If they oscillate, ",
            room,
            ". If they jump or kink, list those times in `breaks`. If they come near the limits "
            f"of {self.breaks.dtype}, use {wider}.",
        )


def _prepare(name: str, curve: Any, dtype: np.dtype) -> tuple[Any, bool]:
    """A shape or a rate in the form that `Model` holds, and whether it may kink unannounced. One
    that gives an array for one time becomes a batch of its entries.
    """
    if isinstance(curve, Curve):
        (curve,) = as_floats(curve, dtype=dtype)
        curve._check(name)
    if isinstance(curve, _Formula):
        return jax.tree.map(
            lambda x: x if is_concrete(x) else jnp.where(jnp.isfinite(x), x, np.nan), curve
        ), False
    traced = as_traced(name, curve, np.zeros((), dtype))
    if len(traced.result_shapes) != 1:
        raise ValueError(f"{name} must return a number or an array for one time, got {curve!r}.")
    (shape,) = traced.result_shapes
    size, may_kink = math.prod(shape), traced.may_kink
    if isinstance(curve, Curve):
        may_kink &= not curve.monotone
        traced = UserCurve.of(name, curve, dtype, is_inverted=name == "shape" and size == 1)  # type: ignore[assignment]
    positions = np.arange(size, dtype=np.int32).reshape(shape)
    return traced if size == 1 else Entry(traced, positions), may_kink


def _is_known_regular(rate: Any, dtype: np.dtype) -> bool:
    if isinstance(rate, Constant | Exponential | Step):
        return True
    if isinstance(rate, Power):
        return is_concrete(rate.shift) and bool(np.all(np.asarray(rate.shift) > 0))
    if not is_concrete(rate) or is_batch(rate):
        return False
    with jax.ensure_compile_time_eval():
        return bool(0 < float(_at_one_time(rate, np.zeros((), dtype))) < np.inf)


@compiled(quick=is_small)
def _at_one_time(curve: Any, t: Array) -> Array:
    return _elementwise(curve, t)


def _elementwise(curve: Any, t: Array) -> Array:
    return curve._at(t) if isinstance(curve, _Formula) else _of_users(_value, curve, t)


def _value(curve: Any, t: Array) -> Array:
    return jnp.asarray(curve(t)).astype(t.dtype).reshape(())


def _slope(curve: Any, t: Array) -> Array:
    return jax.jvp(partial(_value, curve), (t,), (jnp.ones_like(t),))[1]


@partial(jax.jit, static_argnums=0)
def _of_users(quantity: Callable[[Any, Array], Array], curve: Any, t: Array) -> Array:
    """`_value` or `_slope` of a curve that is not built in, at each time."""
    return apply_scalar(partial(with_stable_derivatives, partial(quantity, curve)), t, t.dtype)


@partial(jax.jit, static_argnums=0)
def _log_of(quantity: Callable[[Any, Array], Array], curve: Any, t: Array) -> Array:
    value = _of_users(quantity, curve, t)
    extreme = is_extreme(value)
    from_formula = apply_scalar(partial(log_magnitude, partial(quantity, curve)), t, t.dtype)
    return jnp.where(extreme, from_formula, log(jnp.where(extreme, 1, value)))


def _eps(t: Array) -> float:
    return float(jnp.finfo(t.dtype).eps)


def _before(t: Array) -> Array:
    return t * (1 - _NUDGE * _eps(t))


def _after(t: Array) -> Array:
    return t * (1 + _NUDGE * _eps(t)) + float(jnp.finfo(t.dtype).tiny)
