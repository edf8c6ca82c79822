"""Critical offspring laws: those with mean 1."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import is_concrete, pytree
from .._arrays.types import Parameter
from .._math.elementary import exp, log, power, safe_log
from .._math.quadrature import tanh_sinh
from .._shell.checked import POSITIVE
from .._shell.checks import require
from ..random._binomial import draw_split
from ..random._loops import compound_sum
from ..random._stream import Stream
from ._counts import INDEX, CountLaw, SumSampler, require_count_law
from ._laws import MAX_SORTED_SIZE, Sibuya, Tabulated, power_tail_sum_sampler

# In a sum, families below this size are counted by size, and one in this many is drawn singly. It
# is empirical, and trades the binomial draws against the single ones.
_SUM_TABLE = 256
# The number of probabilities that the cdf sums where it has no formula. It bounds the cost.
_CDF_TABLE = 1024
# The nodes of the tanh-sinh rule for the generating function. They trade accuracy against cost.
_NODES = 193


@pytree
class CriticalOffspring(CountLaw):
    """The offspring law whose generating function has the derivative g of an `immigration` law.

    Draw m from the immigration law; the family has m + 1 members with probability 1/(m + 1), and
    none otherwise. So P(N = k) = P(m = k − 1)/k, and the mean is 1 whatever the law.

    >>> law = egp.branching.CriticalOffspring(egp.branching.Tabulated([0.0, 1.0]))
    >>> [round(p, 4) for p in law.pmf([0, 1, 2]).tolist()]
    [0.5, 0.0, 0.5]
    """

    immigration: CountLaw
    _failure: ClassVar = (
        f"With a heavy tail and no formula, the cdf is summed only below k = {_CDF_TABLE}. Beyond "
        "that, sum pmf yourself. For another method, try float64."
    )

    def _check_parts(self) -> None:
        require_count_law("immigration", self.immigration)

    def _logpmf(self, k: Array) -> Array:
        childless = self._transform(jnp.zeros((), k.dtype), jnp.ones((), k.dtype))[0]
        size = jnp.maximum(k, 1)
        return jnp.where(k == 0, safe_log(childless), self._log_family(size))

    def _cdf(self, k: Array) -> Array:
        law = self.immigration
        if isinstance(law, Sibuya):
            return StableOffspring(law.alpha, law.d / (1 + law.alpha))._cdf(k)
        size = law.probabilities.size + 1 if isinstance(law, Tabulated) else _CDF_TABLE
        sums = jnp.cumsum(exp(self._logpmf(jnp.arange(size, dtype=k.dtype))))
        # Beyond the table there is less than P(m > size − 2) / size.
        left = (1 - law._cdf(jnp.asarray(size - 2, k.dtype))) / size
        known = (k < size) | isinstance(law, Tabulated) | (left <= jnp.finfo(k.dtype).eps)
        return jnp.where(known, sums[jnp.minimum(k, size - 1).astype(np.int32)], np.nan)

    def _var(self) -> Array:
        return self.immigration._mean()

    def _log_family(self, size: Array) -> Array:
        return self.immigration._logpmf(size - 1) - log(size)

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        """1 − f(s) is the integral of g from s to 1."""
        axes = tuple(range(1, s.ndim + 1))
        near, far, weights = (np.expand_dims(x, axes) for x in tanh_sinh(_NODES, s.dtype))
        value, fall = self.immigration._transform(s[None] + gap[None] * far, gap[None] * near)
        return s + gap * (weights * fall).sum(0), gap * (weights * value).sum(0)

    def _mean(self) -> Array:
        return jnp.ones_like(self.immigration._mean())

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_coin_below(stream, 1)

    def _draw_with_coin_below(self, stream: Stream, bound: float) -> Array:
        """One family in each lane, given that the uniform which accepts it is below `bound`."""
        size = self.immigration._draw(stream.fork(0)) + 1
        return jnp.where(stream.fork(1).uniform(size.dtype) * bound * size >= 1, 0, size)

    def _sum_sampler(self) -> SumSampler:
        """A sampler of the sum of many families.

        A Sibuya or a tabulated immigration law gives an offspring law that has such a sampler
        already. For any other, a family of size m + 1 is kept if a uniform is below 1/(m + 1). So
        only a uniform below 1/`_SUM_TABLE` can give a family beyond that table. Those few are drawn
        singly, and for all the others the law is a finite one, which is summed by size.
        """
        law = self.immigration
        if isinstance(law, Sibuya):
            return StableOffspring(law.alpha, law.d / (1 + law.alpha))._sum_sampler()
        dtype = law._mean().dtype
        if isinstance(law, Tabulated):
            sizes = jnp.arange(law.probabilities.size + 1, dtype=dtype)
            return Tabulated(exp(self._logpmf(sizes)))._sum_sampler()
        sizes = jnp.arange(1, _SUM_TABLE, dtype=dtype)
        masses = exp(self._log_family(sizes)) * (_SUM_TABLE - sizes) / (_SUM_TABLE - 1)
        add_small = Tabulated(jnp.append(jnp.maximum(1 - masses.sum(), 0), masses))._sum_sampler()

        def add_up(stream: Stream, count: Array) -> Array:
            one = jnp.ones((), dtype)
            singles, rest = draw_split(stream.fork(0), count, one, (_SUM_TABLE - 1) * one)
            return add_small(stream.fork(1), rest) + compound_sum(
                lambda stream, _: self._draw_with_coin_below(stream, 1 / _SUM_TABLE),
                stream.fork(2),
                singles,
                (),
            )

        return add_up


@pytree
class StableOffspring(CountLaw):
    """The law with generating function s + c (1 − s)^(1 + alpha), where c (1 + alpha) ≤ 1.

    Its mean is 1, and its variance is infinite unless alpha = 1 (Slack 1968). It is the
    `CriticalOffspring` of `Sibuya(alpha, c (1 + alpha))`.

    >>> [round(p, 4) for p in egp.branching.StableOffspring(0.5, 0.4).pmf([0, 1, 2]).tolist()]
    [0.4, 0.4, 0.15]
    """

    alpha: Parameter
    c: Parameter
    _domains: ClassVar = {"alpha": INDEX, "c": POSITIVE}

    def _check(self) -> None:
        super()._check()
        if is_concrete(self):
            alpha = np.asarray(self.alpha)
            most = "at most 1/(1 + alpha)" + ("" if alpha.ndim else f" = {1 / (1 + alpha):.6g}")
            require("c", self.c, lambda c: _fits(alpha, c), most)

    def _valid(self) -> Array:
        return super()._valid() & _fits(self.alpha, self.c)

    def _immigration_law(self) -> Sibuya:
        d = self.c * (1 + self.alpha)
        return Sibuya(self.alpha, jnp.where(d > 1, 1, d))

    def _logpmf(self, k: Array) -> Array:
        family = CriticalOffspring(self._immigration_law())._log_family(jnp.maximum(k, 1))
        return jnp.where(k == 0, log(self.c), family)

    def _cdf(self, k: Array) -> Array:
        size = jnp.maximum(k, 1)
        tail = self.alpha / size * exp(self._immigration_law()._log_tail(size))
        return jnp.where(k == 0, self.c, 1 - self.c * tail)

    def _var(self) -> Array:
        return self._immigration_law()._mean()

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        bend = self.c * power(gap, 1 + self.alpha)
        return s + bend, gap - bend

    def _mean(self) -> Array:
        return jnp.ones_like(self.c)

    def _draw(self, stream: Stream) -> Array:
        return CriticalOffspring(self._immigration_law())._draw(stream)

    def _sum_sampler(self) -> SumSampler:
        alpha, c, source = self.alpha, self.c, self._immigration_law()
        size = jnp.full_like(c, MAX_SORTED_SIZE)
        log_share = log(c * alpha / size) + source._log_tail(size)
        return power_tail_sum_sampler(1 + alpha, [(c, 1 - c), (1 - source.d, c * alpha)], log_share)


def _fits(alpha: Array | np.ndarray, c: Array) -> Array:
    """Whether c (1 + alpha) ≤ 1, with room for c = 1/(1 + alpha) however it was rounded."""
    return c * (1 + alpha) <= 1 + 4 * float(jnp.finfo(c.dtype).eps)
