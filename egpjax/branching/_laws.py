"""Immigration laws, and laws given by a table."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import default, is_concrete, pytree
from .._arrays.types import Parameter
from .._math import libm
from .._math.elementary import exp, expm1, log, log1p, power, safe_log
from .._math.stirling import stirling_error
from .._shell.checked import NONNEGATIVE, Domain
from .._shell.checks import require
from ..random._heavy_tailed import draw_discrete_stable, draw_sibuya
from ..random._loops import compound_sum
from ..random._sibuya import draw_sibuya_excess
from ..random._stream import Stream
from ._counts import INDEX, CountLaw, SumSampler, split_by_size
from ._stable_mass import discrete_stable_cdf, log_discrete_stable_mass

_PROBABILITY = Domain(lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
MAX_SORTED_SIZE = 2**16
"""The largest family size that gets a binomial draw. It bounds the steps of one generation."""
_MAX_SINGLES = 2**24
"""A sum is NaN if it expects more families than this above that size, since each is drawn alone."""
_SINGLES_PER_SPLIT = 24
"""About what one binomial draw costs, in families that are drawn singly."""
_TOTAL_SLACK = 1e-5
"""How far from 1 the sum of a table may be. It leaves room for rounding in float32."""


@pytree
class Sibuya(CountLaw):
    """The law with generating function 1 − d (1 − s)^alpha, for alpha in (0, 1] and d in [0, 1].

    It is a Sibuya count with probability d, and 0 otherwise (Sibuya 1979).

    >>> [round(p, 4) for p in egp.branching.Sibuya(alpha=0.5, d=0.8).pmf([0, 1, 2]).tolist()]
    [0.2, 0.4, 0.1]
    """

    alpha: Parameter
    d: Parameter = default(1.0)
    _domains: ClassVar = {"alpha": INDEX, "d": _PROBABILITY}

    def _logpmf(self, k: Array) -> Array:
        size = jnp.maximum(k, 1)
        positive = safe_log(self.d) + log(self.alpha / size) + self._log_tail(size)
        return jnp.where(k == 0, safe_log(1 - self.d), positive)

    def _cdf(self, k: Array) -> Array:
        return (1 - self.d) - self.d * expm1(self._log_tail(k + 1))

    def _var(self) -> Array:
        return jnp.where(self._mean() < np.inf, self.d * (1 - self.d), np.inf)

    def _log_tail(self, k: Array) -> Array:
        """log P(N ≥ k | N ≥ 1) = log Γ(k − alpha) / (Γ(k) Γ(1 − alpha)), centred for large k."""
        alpha, size = self.alpha, jnp.maximum(k, 2)
        ratio = (size - alpha - 0.5) * log1p(-alpha / size) + alpha * (1 - log(size))
        ratio += stirling_error(size - alpha) - stirling_error(size)
        return jnp.where(k == 1, 0, ratio + safe_log(1 - alpha) - libm.lgamma(2 - alpha))

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        fall = power(gap, self.alpha)
        near_zero = -expm1(self.alpha * log1p(-jnp.where(s < 0.5, s, 0)))
        return 1 - self.d + self.d * jnp.where(s < 0.5, near_zero, 1 - fall), self.d * fall

    def _mean(self) -> Array:
        return jnp.where((self.alpha == 1) | (self.d == 0), self.d, np.inf)

    def _draw(self, stream: Stream) -> Array:
        arrives = stream.fork(0).uniform(self.d.dtype) < self.d
        return jnp.where(arrives, draw_sibuya(stream.fork(1), self.alpha), 0)

    def _sum_sampler(self) -> SumSampler:
        log_share = log(self.d) + self._log_tail(jnp.full_like(self.d, MAX_SORTED_SIZE))
        return power_tail_sum_sampler(self.alpha, [(1 - self.d, self.d)], log_share)


def power_tail_sum_sampler(
    index: Array, first_odds: list[tuple[ArrayLike, ArrayLike]], log_share: Array
) -> SumSampler:
    """For a law with P(N = k | N ≥ k) = index/k once the `first_odds` of sizes 0, 1, … are past.

    Small families are sorted by size and the few large ones drawn singly, so n families cost about
    n^(1/(1 + index)) draws. `log_share` is that of the families too large to be sorted.
    """

    def odds(size: Array) -> tuple[Array, Array]:
        equal, larger = index, size - index
        for k, pair in enumerate(first_odds):
            equal, larger = (
                jnp.where(size == k, *x) for x in zip(pair, (equal, larger), strict=True)
            )
        return equal, larger

    def worthwhile(size: Array, remaining: Array) -> Array:
        return (size < len(first_odds)) | (remaining * index > _SINGLES_PER_SPLIT * size)

    def add_up(stream: Stream, count: Array) -> Array:
        count = jnp.where(log(count) + log_share < math.log(_MAX_SINGLES), count, np.nan)
        size, singles, total = split_by_size(
            stream.fork(0), count, odds, worthwhile, MAX_SORTED_SIZE
        )
        size = jnp.maximum(size, len(first_odds))
        return total + compound_sum(
            lambda stream, size: draw_sibuya_excess(stream, index, size),
            stream.fork(1),
            singles,
            size,
        )

    return add_up


@pytree
class DiscreteStable(CountLaw):
    """The law with generating function exp(−d (1 − s)^alpha), for alpha in (0, 1] and d ≥ 0.

    It is Poisson with a positive stable rate, and alpha = 1 gives Poisson(d) itself (Steutel and
    van Harn 1979).

    >>> round(float(egp.branching.DiscreteStable(alpha=0.5, d=1.0).pmf(1)), 4)
    0.1839
    """

    alpha: Parameter
    d: Parameter = default(1.0)
    _domains: ClassVar = {"alpha": INDEX, "d": NONNEGATIVE}

    def _logpmf(self, k: Array) -> Array:
        empty = self.d == 0
        mass = log_discrete_stable_mass(self.alpha, jnp.where(empty, 1, self.d), jnp.maximum(k, 1))
        return jnp.where(k == 0, -self.d, jnp.where(empty, -np.inf, mass))

    def _cdf(self, k: Array) -> Array:
        empty = self.d == 0
        value = discrete_stable_cdf(self.alpha, jnp.where(empty, 1, self.d), jnp.maximum(k, 1))
        return jnp.where((k == 0) | empty, exp(-self.d), value)

    def _var(self) -> Array:
        return self._mean()

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        exponent = -self.d * power(gap, self.alpha)
        return exp(exponent), -expm1(exponent)

    def _mean(self) -> Array:
        return jnp.where((self.alpha == 1) | (self.d == 0), self.d, np.inf)

    def _draw(self, stream: Stream) -> Array:
        return draw_discrete_stable(stream, self.alpha, self.d)

    def _sum_sampler(self) -> SumSampler:
        return lambda stream, count: draw_discrete_stable(stream, self.alpha, self.d * count)


@pytree
class Tabulated(CountLaw):
    """The law with P(N = k) = probabilities[k], which must sum to 1 over the last axis.

    >>> float(egp.branching.Tabulated([0.25, 0.25, 0.5]).mean())
    1.25
    """

    probabilities: Parameter
    _domains: ClassVar = {"probabilities": _PROBABILITY._replace(event_ndim=1)}

    def _check(self) -> None:
        if not np.ndim(self.probabilities):
            raise ValueError(f"probabilities must be a vector, got {self.probabilities}.")
        super()._check()
        if is_concrete(self.probabilities):
            total = np.sum(np.asarray(self.probabilities), -1)
            require("The sum of probabilities", total, lambda x: abs(x - 1) < _TOTAL_SLACK, "1")

    def _valid(self) -> Array:
        return jnp.all(super()._valid()) & (jnp.abs(self.probabilities.sum() - 1) < _TOTAL_SLACK)

    def _tails(self) -> Array:
        """P(N > k), summed from the far end so that small ones keep their digits."""
        return lax.cumsum(jnp.pad(self.probabilities[1:], (0, 1)), reverse=True)

    def _logpmf(self, k: Array) -> Array:
        index = jnp.minimum(k, self.probabilities.size).astype(np.int32)
        return safe_log(jnp.pad(self.probabilities, (0, 1))[index])

    def _cdf(self, k: Array) -> Array:
        index = jnp.minimum(k, self.probabilities.size - 1).astype(np.int32)
        return jnp.cumsum(self.probabilities)[index]

    def _var(self) -> Array:
        sizes = jnp.arange(self.probabilities.size, dtype=self.probabilities.dtype)
        return jnp.sum(self.probabilities * (sizes - self._mean()) ** 2)

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        return jnp.polyval(self.probabilities[::-1], s), gap * jnp.polyval(self._tails()[::-1], s)

    def _mean(self) -> Array:
        return self._tails().sum()

    def _draw(self, stream: Stream) -> Array:
        level = stream.uniform(self.probabilities.dtype) * self.probabilities.sum()
        return jnp.searchsorted(-self._tails(), -level).astype(level.dtype)

    def _sum_sampler(self) -> SumSampler:
        tails = self._tails()

        def odds(size: Array) -> tuple[Array, Array]:
            index = size.astype(np.int32)
            return self.probabilities.take(index, mode="clip"), tails.take(index, mode="clip")

        def add_up(stream: Stream, count: Array) -> Array:
            return split_by_size(stream, count, odds, lambda size, _: size >= 0, tails.size - 1)[2]

        return add_up
