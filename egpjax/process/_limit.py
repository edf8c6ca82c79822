"""The law of the value that a path tends to."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.compiling import compiled, is_small
from .._numerics.law import LogValues
from .._numerics.trees import as_floats, pytree
from ..inversion._contour import log_values
from ..inversion._sources import Span
from ._gamma_sum import GammaSumLaw
from ._increment import Increment
from ._moments import rate_moment
from ._outlook import Outlook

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

    def _cast(self, *arguments: Any) -> tuple[Any, ...]:
        model, *cast = self.process._cast(*arguments)
        return Limit(model), *cast

    def _check(self) -> None:
        pass

    def _explain_nan(self) -> None:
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
        outlook = Outlook.of(lax.stop_gradient(self.process), self._zero())
        if n is not None:
            return outlook.settling_time(outlook.moment_steps(n))
        # The typical size of the limit is about where Λ(1/size) = 1.
        sizes = np.exp2(np.arange(-100, 101, 4)).astype(outlook.times.dtype)
        exponents = jax.vmap(lambda s: outlook.exponent_steps(s).sum())(sizes)
        s = jnp.asarray(sizes)[jnp.argmax(exponents >= jnp.minimum(exponents[-1] / 100, 30))]
        return outlook.settling_time(outlook.exponent_steps(s))

    def _until(self, stop: Array) -> Span:
        return self._span(jnp.where(stop == np.inf, 0, stop))

    def _span(self, stop: Array) -> Span:
        model = self.process.with_panels(self.process.panels + _MORE_PANELS)
        return Span(model, self._zero(), stop)

    def _source(self) -> Span:
        return self._span(self._settling_time())

    def _evaluate(self, x: Array) -> LogValues:
        span, last = _span_and_last(self)
        return _unless_endless(last, log_values(span, x))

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
def _unless_endless(last: Array, values: LogValues) -> LogValues:
    endless = (-np.inf, -np.inf, 0)
    return LogValues(
        *(jnp.where(last < np.inf, *pair) for pair in zip(endless, values, strict=True))
    )
