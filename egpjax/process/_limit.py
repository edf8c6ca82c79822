"""The law of the value that a path tends to."""

from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats, pytree
from .._arrays.types import LogValues
from .._loops.compiling import compiled, is_small
from ..inversion._contour import at_each
from ..inversion._sources import Span
from ._gamma_sum import GammaSumLaw
from ._increment import Increment
from ._moments import rate_moment
from ._time_scales import TimeGrid

_MORE_PANELS = 80
"""The rate may span a hundred decades before the law settles."""


@pytree
class Limit(GammaSumLaw):
    """The law of X_∞. Made by `ExtendedGammaProcess.limit`.

    The limit is finite, almost surely, exactly if ∫ log(1 + 1/b) da is. Otherwise all the mass is
    at infinity: the cdf is 0, and moments, quantiles and draws are infinite. A finite limit may
    still have an infinite mean.

    >>> limit = egp.ExtendedGammaProcess(1.0, lambda t: (t + 1) ** 2).limit()
    >>> bool(limit.is_finite()), round(float(limit.cdf(1.0)), 4)
    (True, 0.6184)
    """

    process: Any
    _batched: ClassVar = {}

    def is_finite(self) -> Array:
        """Whether paths settle, judged from how the integral grows where floats end."""
        return self._call(_is_finite)

    def _explain_nan(self) -> NoReturn:
        stop = float(self._settling_time())
        self.process.explain(
            *as_floats(0, stop if np.isfinite(stop) else 1, dtype=self._zero().dtype)
        )
        if np.isnan(stop):
            raise ValueError(
                "The limit is finite, but it is approached so slowly that the time or a curve "
                "leaves the range of floats first. Use marginal(t) at a large t."
            )
        raise ValueError(self.process.unresolved())

    def _zero(self) -> Array:
        return jnp.zeros((), self.process.breaks.dtype)

    def _settling_time(self, n: Array | None = None) -> Array:
        """When the law, or ∫ da / bⁿ, stops changing."""
        grid = TimeGrid.of(lax.stop_gradient(self.process), self._zero())
        if n is not None:
            return grid.settling_time(grid.moment_steps(n))
        # The typical size of the limit is about where Λ(1/size) = 1.
        sizes = jnp.asarray(np.exp2(np.arange(-100, 101, 4)), grid.times.dtype)
        exponents = jax.vmap(lambda s: grid.exponent_steps(s).sum())(sizes)
        s = sizes[jnp.argmax(exponents >= jnp.minimum(exponents[-1] / 100, 30))]
        return grid.settling_time(grid.exponent_steps(s))

    def _until(self, stop: Array) -> Span:
        """The increment up to `stop`, or an empty one in place of an infinite `stop`."""
        return self._span(jnp.where(stop == np.inf, 0, stop))

    def _span(self, stop: Array) -> Span:
        model = self.process.with_panels(self.process.panels + _MORE_PANELS)
        return Span(model, self._zero(), stop)

    def _source(self) -> Span:
        return self._span(self._settling_time())

    def _evaluate(self, x: Array) -> LogValues:
        span, last = _span_and_last(self)
        return _unless_infinite(last, at_each(span, x))

    def _last(self) -> Array:
        return _span_and_last(self)[1]

    def _moment(self, n: Array) -> Array:
        return _moment(self, n)

    def _total_shape(self) -> Array:
        stop = self._settling_time(self._zero())
        span = self._until(stop)
        total = Increment(span.model, span.start, span.stop)._total_shape()
        return jnp.where(stop == np.inf, np.inf, total)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        return jnp.zeros_like(log_cdf)

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        stop = self._settling_time()
        span = self._until(stop)
        draws = Increment(span.model, span.start, span.stop)._sample(key, sample_shape)
        return jnp.where(stop == np.inf, np.inf, draws)


@compiled(quick=is_small)
def _is_finite(limit: Limit) -> Array:
    return limit._settling_time() != np.inf


@compiled()
def _moment(limit: Limit, n: Array) -> Array:
    stop = limit._settling_time(n)
    return jnp.where(stop == np.inf, np.inf, rate_moment(limit._until(stop), n))


@compiled()
def _span_and_last(limit: Limit) -> tuple[Span, Array]:
    """The increment that has the limit's law, and `_last`, which is finite if the limit is not."""
    stop = limit._settling_time()
    return limit._until(stop), jnp.where(stop == np.inf, 1, np.inf).astype(stop.dtype)


@compiled(quick=is_small)
def _unless_infinite(last: Array, values: LogValues) -> LogValues:
    at_infinity = (-np.inf, -np.inf, 0)
    return LogValues(
        *(jnp.where(last < np.inf, *pair) for pair in zip(at_infinity, values, strict=True))
    )
