"""The built-in curves."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, default, is_concrete
from .._arrays.types import Parameter
from .._math.elementary import exp, expm1, log, log1p, log_or_limit, power, scaled_power
from .._math.tables import count_below
from .._shell.batches import Batched, Field, batch_shape, broadcast_shapes, is_batch, over_batch
from .._shell.checks import is_finite, require
from ._base import Curve, _Role


class _Formula(Curve, Batched):
    """A built-in curve, which takes arrays of times."""

    monotone = True
    _may_hold_functions = False

    def __call__(self, t: ArrayLike) -> Array:
        curve, t = as_floats(self, t)
        return _evaluate(curve, t)

    def _at(self, t: Array) -> Array:
        raise NotImplementedError

    def _log_at(self, t: Array) -> Array:
        """The logarithm, also where the value leaves the range of floats."""
        return log_or_limit(self._at(t))

    def _slope(self, t: Array) -> Array:
        return jax.jvp(self._at, (t,), (jnp.ones_like(t),))[1]

    def _log_slope(self, t: Array) -> Array:
        return log_or_limit(self._slope(t))

    def _rescaled(self, speed: Array, factor: Any) -> Self | None:
        """factor × curve(speed × t), if that is a curve of the same kind."""
        return None

    def _batch_fields(self) -> dict[str, Field]:
        return {field.name: Field() for field in dataclasses.fields(self)}

    def _check(self, name: str) -> None:
        for field in dataclasses.fields(self):
            require(f"{name}.{field.name}", getattr(self, field.name), is_finite, "finite")


@partial(jax.jit, inline=True)
def _evaluate(curve: _Formula, t: Array) -> Array:
    """Inlined, so that the logarithm of a curve that is built on this one can be read off."""
    if not is_batch(curve):
        return curve._at(t)
    shape = broadcast_shapes({"the batch": batch_shape(curve), "t": t.shape})
    return over_batch(lambda curve, times, *_: curve._at(*times), curve, [t], shape)


def _log_near_origin(value: Array, slope: ArrayLike, t: Array) -> Array:
    """log value, for a curve that is slope × t where it underflows."""
    underflows = value == 0
    return log_or_limit(jnp.where(underflows, t, value)) + jnp.where(
        underflows, log_or_limit(slope), 0
    )


class Constant(_Formula):
    """value. As a rate, it gives the standard gamma process.

    >>> float(egp.curves.Constant(3.0)(10.0))
    3.0
    """

    value: Parameter
    positive = ("value",)

    def _at(self, t: Array) -> Array:
        return self.value + jnp.zeros_like(t)

    def _rescaled(self, speed: Array, factor: Any) -> Self:
        return type(self)(factor * self.value)

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        if role == "shape":
            raise ValueError("A Constant shape never grows. Use Linear for a stationary process.")
        return cls(size)


class Linear(_Formula):
    """slope t + intercept.

    >>> float(egp.curves.Linear(2.0, 1.0)(3.0))
    7.0
    """

    slope: Parameter
    intercept: Parameter = default(0.0)
    fixed = ("intercept",)

    def _at(self, t: Array) -> Array:
        return self.slope * t + self.intercept

    def _rescaled(self, speed: Array, factor: Any) -> Self:
        return type(self)(factor * speed * self.slope, factor * self.intercept)

    def _log_at(self, t: Array) -> Array:
        return _log_near_origin(self._at(t), jnp.where(self.intercept == 0, self.slope, 0), t)

    def inverse(self, value: Array) -> Array:
        return (value - self.intercept) / self.slope

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        return cls(size / horizon if role == "shape" else 2 * size / horizon)


class Power(_Formula):
    """coefficient (t + shift)^exponent.

    >>> round(float(egp.curves.Power(1.0, 2.0, shift=1.0)(2.0)), 4)
    9.0
    """

    coefficient: Parameter
    exponent: Parameter
    shift: Parameter = default(0.0)
    positive = ("coefficient",)
    fixed = ("shift",)

    def _at(self, t: Array) -> Array:
        return scaled_power(self.coefficient, t + self.shift, jnp.asarray(self.exponent))

    def _log_at(self, t: Array) -> Array:
        base = t + self.shift
        log_base = log(jnp.where(base == 0, 1, base))
        limit = jnp.where(self.exponent == 0, 0, jnp.where(self.exponent > 0, -np.inf, np.inf))
        log_power = jnp.where(base == 0, limit.astype(t.dtype), self.exponent * log_base)
        return log_or_limit(self.coefficient) + log_power

    def _slope(self, t: Array) -> Array:
        # An infinite slope at 0 is dropped, as it is in the derivative of `power`.
        base = t + self.shift
        steep = (base == 0) & (self.exponent < 1)
        factor, exponent = self.coefficient * self.exponent, jnp.asarray(self.exponent - 1)
        slope = scaled_power(factor, jnp.where(steep, 1, base), exponent)
        return jnp.where(steep, 0, slope)

    def _log_slope(self, t: Array) -> Array:
        slope = Power(self.coefficient * self.exponent, self.exponent - 1, self.shift)
        return slope._log_at(t)

    def _rescaled(self, speed: Array, factor: Any) -> Self:
        coefficient = scaled_power(factor * self.coefficient, speed, self.exponent)
        return type(self)(coefficient, self.exponent, self.shift / speed)

    def inverse(self, value: Array) -> Array:
        return power(value / self.coefficient, 1 / jnp.asarray(self.exponent)) - self.shift

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        return cls(size / horizon, 1.0) if role == "shape" else cls(size, 0.0)


class Exponential(_Formula):
    """coefficient exp(growth t).

    >>> float(egp.curves.Exponential(5.0, -0.1)(0.0))
    5.0
    """

    coefficient: Parameter
    growth: Parameter
    positive = ("coefficient",)

    def _at(self, t: Array) -> Array:
        return self.coefficient * exp(self.growth * t)

    def _log_at(self, t: Array) -> Array:
        return log_or_limit(self.coefficient) + self.growth * t

    def _log_slope(self, t: Array) -> Array:
        return log_or_limit(self.coefficient * self.growth) + self.growth * t

    def _rescaled(self, speed: Array, factor: Any) -> Self:
        return type(self)(factor * self.coefficient, speed * self.growth)

    def inverse(self, value: Array) -> Array:
        return log(value / self.coefficient) / self.growth

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        return cls(size / float(np.e - 1), 1 / horizon) if role == "shape" else cls(size, 0.0)


class Saturating(_Formula):
    """limit (1 − exp(−speed t)).

    >>> float(egp.curves.Saturating(4.0, 1.0)(100.0))
    4.0
    """

    limit: Parameter
    speed: Parameter
    positive = ("limit", "speed")

    def _at(self, t: Array) -> Array:
        # Each form where it, and its derivative, keep their digits.
        exponent = -(self.speed * t)
        return self.limit * jnp.where(exponent < -1, 1 - exp(exponent), -expm1(exponent))

    def _log_at(self, t: Array) -> Array:
        return _log_near_origin(self._at(t), self.limit * self.speed, t)

    def _log_slope(self, t: Array) -> Array:
        return log_or_limit(self.limit * self.speed) - self.speed * t

    def _rescaled(self, speed: Array, factor: Any) -> Self:
        return type(self)(factor * self.limit, speed * self.speed)

    def inverse(self, value: Array) -> Array:
        return -log1p(-jnp.minimum(value / self.limit, 1)) / self.speed

    @classmethod
    def initial(cls, role: _Role, horizon: float, size: float) -> Self:
        return cls(1.6 * size, 1 / horizon) if role == "shape" else cls(size, 10 / horizon)


class _Piecewise(_Formula):
    knots: Parameter
    values: Parameter
    fixed = ("knots",)
    _extra_values: ClassVar[tuple[int, ...]] = (0,)

    def __post_init__(self) -> None:
        # A list would be a subtree with a leaf for each number.
        for name in ("knots", "values"):
            items = getattr(self, name)
            if isinstance(items, list | tuple):
                array = np.asarray(items, float) if is_concrete(items) else jnp.asarray(items)
                object.__setattr__(self, name, array)

    def __call__(self, t: ArrayLike) -> Array:
        self._check(type(self).__name__)
        return super().__call__(t)

    def breaks(self) -> ArrayLike:
        return self.knots

    def _batch_fields(self) -> dict[str, Field]:
        return dict.fromkeys(("knots", "values"), Field(event_ndim=1))

    def _check(self, name: str) -> None:
        knots, values = np.shape(self.knots), np.shape(self.values)
        count = knots[-1] if knots else 0
        if not count or values[-1:] not in [(count + n,) for n in self._extra_values]:
            more = ", or one more" if 1 in self._extra_values else ""
            raise ValueError(
                f"{name} needs a vector of knots and a value for each{more}, "
                f"got shapes {knots} and {values}."
            )
        require(f"{name}.values", self.values, is_finite, "finite")
        require(
            f"{name}.knots", self.knots, lambda k: np.diff(k, prepend=-np.inf) > 0, "increasing"
        )

    def _guarded(self, value: Array) -> Array:
        return jnp.where(jnp.all(self.knots[1:] > self.knots[:-1]), value, np.nan)


class Step(_Piecewise):
    """Constant between knots, and equal at a knot to the value that follows it.

    With one value more than knots, `values[0]` holds before the first knot. With as many,
    `values[i]` holds from `knots[i]` on, and `values[0]` before that too.

    >>> egp.curves.Step([1.0, 2.0], [5.0, 6.0, 7.0])(jnp.array([0.5, 1.0, 9.0])).tolist()
    [5.0, 6.0, 7.0]
    """

    positive = ("values",)
    _extra_values = (0, 1)

    def _changes(self) -> Array:
        return self.knots[len(self.knots) + 1 - len(self.values) :]

    def _at(self, t: Array) -> Array:
        return self._guarded(
            jnp.asarray(self.values)[count_below(self._changes(), t, inclusive=True)]
        )

    def inverse(self, value: Array) -> Array:
        times = jnp.concatenate([jnp.zeros(1, value.dtype), self._changes()])
        return times[count_below(self.values[:-1], value, inclusive=True)]


class Interpolated(_Piecewise):
    """Straight between the points (knots, values), and constant outside them.

    >>> float(egp.curves.Interpolated([0.0, 2.0], [1.0, 3.0])(0.5))
    1.5
    """

    def _at(self, t: Array) -> Array:
        return self._guarded(_interpolate(t, self.knots, self.values))

    def inverse(self, value: Array) -> Array:
        return _interpolate(value, self.values, self.knots)


def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    xs, ys = jnp.asarray(xs), jnp.asarray(ys)
    after = count_below(xs, x, inclusive=True)
    left, right = jnp.maximum(after - 1, 0), jnp.minimum(after, len(xs) - 1)
    inside = right > left
    share = jnp.where(inside, x - xs[left], 0) / jnp.where(inside, xs[right] - xs[left], 1)
    return ys[left] + share * (ys[right] - ys[left])
