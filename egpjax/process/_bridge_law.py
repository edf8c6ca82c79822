"""The law of a bridge at one time."""

import dataclasses
import math
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import is_concrete, pytree
from .._arrays.types import LogValues, Numbers, Parameter
from .._loops.compiling import compiled, is_small
from .._loops.control import scan
from .._loops.stages import staged
from .._math import libm
from .._math.elementary import exp, log, log1mexp, safe_log
from .._math.log_mean import log_mean
from .._shell.checks import (
    is_finite,
    is_positive,
    require,
    require_nonnegative,
    require_number,
    require_positive,
)
from .._shell.differences import Rounded, rounding_field
from .._shell.law import Law, quantiles
from ..inversion._contour import log_values
from ..inversion._sources import Span
from ..random._stream import stream_for


@pytree
class BridgeMarginal(Rounded, Law):
    """The law of the rise y from `start` to t, given the rise x from `start` to `stop`.

    Made by `Bridge.marginal`. Its density is f₁(y) f₂(x − y) / f(x), from those of the increments
    before t, after it, and over both. The tails and moments are integrals of that.
    """

    process: Any
    start: Parameter
    stop: Parameter
    change: Parameter
    t: Parameter
    _shortfall: Parameter = rounding_field()
    _shortfall_before: Parameter = rounding_field()
    _batched: ClassVar = dict.fromkeys(
        ("start", "stop", "change", "t", "_shortfall", "_shortfall_before"), 0
    )

    def _values(self, x: Numbers, name: str | None, log: bool) -> Any:
        """The density needs no integral."""
        if name != "pdf":
            return super()._values(x, name, log)
        require_number("x", x)
        values = self._call(_log_densities, x)
        return values if log else exp(values)

    def _check(self) -> None:
        check_ends(self.start, self.stop, self.change, self._shortfall)
        require_between("t", self.t, self.start, self.stop)

    def _explain_nan(self) -> NoReturn:
        explain_ends(self)
        raise ValueError(self.process.unresolved())

    def _blocks(self, size: int) -> tuple[int, int]:
        """Each point costs hundreds of contour integrals, so few are added as padding."""
        return 1 if size == 1 else 4, max(size, 1)

    def _contours_a_point(self) -> int:
        return 500

    def _greatest(self) -> Array:
        return self.change

    def _is_zero(self) -> Array:
        return Span(self.process, self.start, self.t, self._shortfall_before).is_flat()

    def _evaluate(self, y: Array) -> LogValues:
        return _with_tails(self, y, _log_density(self, y))

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        return jnp.broadcast_to(log(self.change / 2), log_cdf.shape)

    def _mean(self) -> Array:
        return self._map(_moments)[0]

    def _var(self) -> Array:
        return self._map(_moments)[1]

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape = sample_shape + (self._batch_shape() or ())
        return quantiles(
            self, stream_for(key, shape).uniform(self.t.dtype).reshape(shape), upper=True
        )


def check_ends(start: Any, stop: Any, change: Any, shortfall: Any = 0) -> None:
    require_nonnegative("start", start)
    require("stop", stop, is_finite, "finite")
    if is_concrete(start, shortfall):
        require("stop", stop, lambda stop: stop - start + shortfall > 0, "after start")
    require_positive("change", change)


def require_between(name: str, t: Array, start: ArrayLike, stop: ArrayLike) -> None:
    if is_concrete(start, stop):
        start, stop = np.asarray(start), np.asarray(stop)
        require(name, t, lambda t: (t >= start) & (t <= stop), "from start to stop")


def explain_ends(bridge: Any) -> None:
    """Raise for a visible fault of a concrete bridge."""
    model = bridge.process
    model.explain(bridge.start, bridge.stop)
    if np.any(Span(model, bridge.start, bridge.stop, bridge._shortfall).is_flat()):
        raise ValueError("The shape is flat from start to stop, so no change there is possible.")


def _broadcast(law: BridgeMarginal, *others: Array) -> tuple[Any, ...]:
    arrays = jnp.broadcast_arrays(*(getattr(law, name) for name in law._batched), *others)
    fields = dict(zip(law._batched, arrays, strict=False))
    fields["change"] = jnp.where(is_positive(fields["change"]), fields["change"], np.nan)
    return dataclasses.replace(law, **fields), *arrays[len(fields) :]


def _intervals(law: BridgeMarginal) -> tuple[tuple[Array, Array, Array], ...]:
    """The start, stop and shortfall of the increments before t, after it, and over both."""
    whole, before = lax.stop_gradient((law._shortfall, law._shortfall_before))
    after = jnp.maximum(whole - before, lax.stop_gradient(jnp.minimum(law.t - law.stop, 0)))
    return (law.start, law.t, before), (law.t, law.stop, after), (law.start, law.stop, whole)


def _stacked(*intervals: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    start, stop, shortfall = (jnp.stack(column) for column in zip(*intervals, strict=True))
    return start, stop, shortfall


@staged()
def _log_densities(law: BridgeMarginal, y: Array) -> Array:
    size = math.prod(jnp.broadcast_shapes(y.shape, law._batch_shape() or ()))
    return law._map(_log_density, y, blocks=Law._blocks(law, size))


def _log_density(law: BridgeMarginal, y: Array) -> Array:
    """log f₁(y) + log f₂(x − y) − log f(x). It is staged."""
    intervals, points = _three_increments(law, y)
    return _quotient_of_densities(law, y, log_values(Span(law.process, *intervals), points).pdf)


@compiled(quick=is_small)
def _three_increments(law: BridgeMarginal, y: Array) -> tuple[tuple[Array, Array, Array], Array]:
    law, y = _broadcast(law, y)
    y = jnp.where((y >= 0) & (y <= law.change), y, law.change / 2)
    return _stacked(*_intervals(law)), jnp.stack([y, law.change - y, law.change])


@compiled(quick=is_small)
def _quotient_of_densities(law: BridgeMarginal, y: Array, logs: Array) -> Array:
    law, y = _broadcast(law, y)
    impossible = (y < 0) | (y > law.change) | (logs[0] == -np.inf) | (logs[1] == -np.inf)
    value = jnp.where(impossible, -np.inf, logs[0] + logs[1] - logs[2])
    return jnp.where((logs[2] > -np.inf) & ~jnp.isnan(logs[:2]).any(0), value, np.nan)


def _reach(like: Array) -> float:
    """How far the quadrature goes in the logit of y / x. Further out, one of the two increments is
    all of x, to rounding.
    """
    return -2 * math.log(jnp.finfo(like.dtype).eps)


def _log_integral(
    law: BridgeMarginal, log_whole: Array, lower: Array, upper: Array, centre: Array, power: Array
) -> Array:
    """log ∫ |y / x − centre|^power f₁(y) f₂(x − y) / f(x) dy between two logits of y / x."""

    def log_integrand(logit: Array, *parameters: Array) -> Array:
        start, t, before, stop, after, x, log_scale, centre, power = parameters
        shares = libm.log_sigmoid(jnp.stack([logit, -logit]))
        span = Span(law.process, *_stacked((start, t, before), (t, stop, after)))
        densities = log_values(span, x[None] * libm.sigmoid(jnp.stack([logit, -logit]))).pdf
        distance = jnp.where(power == 0, 1, jnp.abs(libm.sigmoid(logit) - centre))
        return (densities + shares).sum(0) + log_scale + power * safe_log(distance)

    before, after, _ = _intervals(law)
    given = (*before, *after[1:], law.change, log(law.change) - log_whole)
    ends = tuple(jnp.broadcast_to(x, lower.shape) for x in given)
    mean = log_mean(log_integrand, lower, upper - lower, *ends, centre, power, pieces=8, slack=100)
    return mean + safe_log(upper - lower)


def _log_ends(law: BridgeMarginal, least: Array) -> tuple[Array, Array, Array]:
    """The logarithms of the probability below y = `least`, of that beyond the reach at the other
    end, and of f(x).

    Over so short a range one of the two densities is constant, so each integral is that density
    times a cdf.
    """
    x, edge = law.change, law.change * math.exp(-_reach(law.change))
    before, after, both = _intervals(law)
    span = Span(law.process, *_stacked(before, after, before, after, both))
    logs = log_values(span, jnp.stack([least, x, x, edge, x]))
    whole = logs.pdf[4]
    return logs.cdf[0] + (logs.pdf[1] - whole), (logs.pdf[2] - whole) + logs.cdf[3], whole


@compiled()
def _with_tails(law: BridgeMarginal, y: Array, pdf: Array) -> LogValues:
    """The density together with both tails, each by quadrature in the logit of y / x.

    The smaller tail is divided by their sum, which cancels most of the error of f(x), and the
    larger is its complement.
    """
    law, y = _broadcast(law, y)
    x, reach = law.change, _reach(y)
    inside = (y > 0) & (y < x)
    logit = log(jnp.where(inside, y, 1)) - log(jnp.where(inside, x - y, 1))
    first = jnp.minimum(logit, -reach)
    lower, upper = jnp.stack([first, logit]), jnp.stack([logit, jnp.full_like(y, reach)])
    start, end, whole = _log_ends(law, jnp.where(first < -reach, y, x * math.exp(-reach)))
    below, above = _log_integral(law, whole, lower, upper, *[jnp.zeros_like(lower)] * 2)
    below, above = libm.logaddexp(below, start), libm.logaddexp(above, end)
    left = below < above
    smaller = jnp.where(left, below, above) - libm.logaddexp(below, above)
    larger = jnp.where(smaller == -np.inf, 0, log1mexp(jnp.where(smaller == -np.inf, -1, smaller)))
    certain = (y >= x) | law._is_zero()
    cdf = jnp.where(certain, 0, jnp.where(inside, jnp.where(left, smaller, larger), -np.inf))
    sf = jnp.where(certain, -np.inf, jnp.where(inside, jnp.where(left, larger, smaller), 0))
    return LogValues(pdf, *(jnp.where(jnp.isnan(pdf), np.nan, tail) for tail in (cdf, sf)))


@compiled()
def _moments(law: BridgeMarginal) -> tuple[Array, Array]:
    """The variance is taken about the mean, so that a narrow law loses no digits."""
    (law,) = _broadcast(law)
    x, reach = law.change, jnp.full_like(law.change, _reach(law.change))
    start, end, whole = _log_ends(law, x * exp(-reach))
    bounds = jnp.stack([reach, reach])

    def moment(centre: Array, power: Array) -> tuple[Array, Array]:
        """E |y / x − centre|^power, from that integral and the one that normalises it."""
        powers = jnp.stack([jnp.zeros_like(x), jnp.full_like(x, power)])
        inner = _log_integral(law, whole, -bounds, bounds, jnp.stack([centre, centre]), powers)
        total = libm.logsumexp(jnp.stack([start, inner[0], end]), axis=0)
        at_ends = exp(start - total) * centre**power + exp(end - total) * (1 - centre) ** power
        value = exp(inner[1] - total) + at_ends
        return lax.stop_gradient(value), value

    mean, var = scan(moment, jnp.zeros_like(x), np.array([1, 2], x.dtype))[1]
    return x * mean, x * x * var
