"""What laws on the counts 0, 1, 2, … share, and the sum of many draws from one."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import as_floats
from .._arrays.types import Numbers
from .._loops.recurrences import compensated_add
from .._math.elementary import exp
from .._shell.checked import Checked, Domain
from .._shell.checks import as_shape, is_number, require, require_probability
from ..random._binomial import draw_split
from ..random._loops import draw_array, iterate
from ..random._no_gradient import refuse_gradient
from ..random._stable import is_index
from ..random._stream import Stream

INDEX = Domain(is_index, "above 0 and at most 1")

SumSampler = Callable[[Stream, Array], Array]
"""In each lane, the sum of the given number of independent counts."""


class CountLaw(Checked):
    """A law on 0, 1, 2, …, which can serve for offspring or for immigration.

    This is the base class of the count laws in `egpjax.branching`. Arrays of parameters broadcast
    to a batch.

    >>> isinstance(egp.branching.Sibuya(0.5), egp.branching.CountLaw)
    True
    """

    def logpmf(self, k: Numbers) -> Array:
        """log P(N = k), which is −inf unless k is a whole number from 0 up."""
        require("k", as_floats(k)[0], is_number, "a number")
        return self._run(_logpmf, k)

    def pmf(self, k: Numbers) -> Array:
        """P(N = k)."""
        return exp(self.logpmf(k))

    def cdf(self, k: Numbers) -> Array:
        """P(N ≤ k)."""
        require("k", as_floats(k)[0], is_number, "a number")
        return self._run(_cdf, k)

    def generating_function(self, s: Numbers) -> Array:
        """E s^N, for s in [0, 1]."""
        require_probability("s", s)
        return self._run(_generating_function, s)

    def mean(self) -> Array:
        """The expectation, which may be inf."""
        return self._run(_mean)

    def var(self) -> Array:
        """The variance, which may be inf."""
        return self._run(_var)

    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        """Exact draws, as floats, of shape `sample_shape + batch_shape`. Not differentiable."""
        return self._run(_sample, key=key, shape=as_shape("sample_shape", sample_shape))

    def _logpmf(self, k: Array) -> Array:
        """For whole k from 0 up."""
        raise NotImplementedError

    def _cdf(self, k: Array) -> Array:
        """For whole k from 0 up."""
        raise NotImplementedError

    def _var(self) -> Array:
        raise NotImplementedError

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        """E s^N and 1 − E s^N, given gap = 1 − s. Each keeps its digits when it is small."""
        raise NotImplementedError

    def _mean(self) -> Array:
        raise NotImplementedError

    def _draw(self, stream: Stream) -> Array:
        raise NotImplementedError

    def _sum_sampler(self) -> SumSampler:
        """A sampler of the sum of many draws. Its set-up, done here, serves all generations."""
        raise NotImplementedError


def require_count_law(name: str, law: object) -> None:
    if not isinstance(law, CountLaw):
        raise ValueError(
            f"{name} must be a count law such as branching.Sibuya(0.5), got {law!r}. "
            "Wrap a list of probabilities in branching.Tabulated."
        )


def in_unit_interval(s: Array) -> Array:
    return jnp.where((s >= 0) & (s <= 1), s, np.nan)


def split_by_size(
    stream: Stream,
    count: Array,
    odds: Callable[[Array], tuple[Array, Array]],
    worthwhile: Callable[[Array, Array], Array],
    max_size: int,
) -> tuple[Array, Array, Array]:
    """Sort `count` families by size, with one binomial draw for each size k = 0, 1, …

    Of the families whose size is at least k, a binomial number are larger than k. Adding up those
    numbers gives the total size, at a cost that does not depend on `count`.

    Args:
        stream: the random numbers.
        count: the number of families in each lane.
        odds: `odds(k)` is proportional to the pair P(N = k), P(N > k).
        worthwhile: `worthwhile(k, remaining)` says whether to go on to the size k.
        max_size: the size at which to stop in any case.

    Returns:
        The size reached, the number of families that are at least that large, and the total of all
            sizes with those families cut down to the size reached.
    """

    def unfinished(_: Array, state: tuple[Array, ...], __: object) -> Array:
        size, remaining = state[:2]
        return (remaining > 0) & (size < max_size) & worthwhile(size, remaining)

    def step(stream: Stream, state: tuple[Array, ...], _: object) -> tuple[Array, ...]:
        size, remaining, total, error = state
        larger = draw_split(stream, remaining, *odds(size))[1]
        # Thousands of small terms join one large total.
        return size + 1, larger, *compensated_add(total, larger + error)

    count = jnp.broadcast_to(count, stream.lane.shape)
    zeros = jnp.where(count >= 0, 0, np.nan).astype(count.dtype)
    state = (jnp.zeros_like(count), count, zeros, zeros)
    return iterate(unfinished, step, stream, state, (), max_steps=max_size + 1)[:3]


def _logpmf(law: CountLaw, k: Array) -> Array:
    whole = (k >= 0) & (k < np.inf) & (k == jnp.floor(k))
    otherwise = jnp.where(jnp.isnan(k), np.nan, -np.inf)
    return jnp.where(whole, law._logpmf(jnp.where(whole, k, 0)), otherwise)


def _cdf(law: CountLaw, k: Array) -> Array:
    inside = (k >= 0) & (k < np.inf)
    value = jnp.minimum(law._cdf(jnp.where(inside, jnp.floor(k), 0)), 1)
    return jnp.where(inside, value, jnp.where(jnp.isnan(k), np.nan, (k > 0).astype(k.dtype)))


def _var(law: CountLaw) -> Array:
    return law._var()


def _generating_function(law: CountLaw, s: Array) -> Array:
    s = in_unit_interval(s)
    return law._transform(s, 1 - s)[0]


def _mean(law: CountLaw) -> Array:
    return law._mean()


def _sample(law: CountLaw, key: Array, shape: tuple[int, ...]) -> Array:
    return draw_array(refuse_gradient("A sampler of counts", law)._draw, key, shape)
