"""Poisson counts with a random mean."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree
from .._arrays.types import LogValues, Parameter
from .._math import libm
from .._math.decreasing import trace_scalar
from .._math.elementary import exp, log, safe_log
from .._math.log_mean import log_mean
from .._math.programs import Traced, accurately, apply_scalar
from .._shell.law import Law, log_values_of
from ..random._loops import compound_sum
from ..random._no_gradient import refuse_gradient
from ..random._poisson import _log_mass, draw_poisson
from ..random._stream import Stream, example_key
from ._counts import CountLaw, SumSampler


@pytree
class MixedPoisson(CountLaw):
    """Poisson(S) for a random S ≥ 0. Its generating function is the Laplace transform of S at
    1 − s, so a stable S gives `DiscreteStable`, and a gamma S the negative binomial law.

    Args:
        mixing: the law of S, which may be any of egpjax. Or a function from a key to one draw of
            S, with which only the samplers work.

    >>> law = egp.branching.MixedPoisson(egp.ou.Gamma(1.0))
    >>> [round(p, 4) for p in law.pmf([0, 1, 2]).tolist()]
    [0.5, 0.25, 0.125]
    """

    mixing: Law | Callable[[Array], Array]
    _needs_single_parts: ClassVar = True
    _may_hold_functions: ClassVar = True

    def _check_parts(self) -> None:
        if not (isinstance(self.mixing, Law) or callable(self.mixing)):
            raise ValueError(
                f"mixing must be a law such as ou.Gamma(2.0), or a function of a key, got "
                f"{self.mixing!r}."
            )

    def _traced(self, dtype: np.dtype) -> "_CastMixedPoisson":
        one = np.ones((), dtype)
        if isinstance(self.mixing, Law):
            return _CastMixedPoisson(self.mixing, one)
        return _CastMixedPoisson(trace_scalar("mixing", self.mixing, example_key()), one)


@pytree
class _CastMixedPoisson(CountLaw):
    """A `MixedPoisson` with its mixing law cast, or its function traced, in the dtype of `one`.

    Its probabilities are integrals of Poisson probabilities against the mixing law.
    """

    mixing: Law | Traced
    one: Parameter
    _needs_single_parts: ClassVar = True

    def _check(self) -> None:
        if isinstance(self.mixing, Law):
            self.mixing._check()

    def _law(self) -> Law:
        if isinstance(self.mixing, Traced):
            raise ValueError(
                "A MixedPoisson whose mixing is a function can only be sampled. Give it a law."
            )
        return self.mixing

    def _integral(self, log_integrand: Callable[..., Array], *parameters: Array) -> Array:
        """log ∫ exp(log_integrand(the mixing's values, x, *parameters)) dx / x."""

        def at(log_x: Array, *parameters: Array) -> Array:
            x = exp(log_x)
            return log_integrand(log_values_of(self._law(), x), x, *parameters)

        reach = -math.log(_least(self.one)) * self.one
        return log_mean(at, -reach, 2 * reach, *parameters, pieces=16) + log(2 * reach)

    def _logpmf(self, k: Array) -> Array:
        def term(law: LogValues, x: Array, k: Array) -> Array:
            # For k = 0, the integral by parts counts an atom at 0 too.
            return jnp.where(k == 0, law.cdf, law.pdf) + log(x) + _log_poisson(k, x)

        return self._integral(term, k)

    def _cdf(self, k: Array) -> Array:
        """N ≤ k exactly if S is below the (k + 1)-th arrival of a unit Poisson process."""
        return exp(self._integral(lambda law, x, k: law.cdf + log(x) + _log_poisson(k, x), k))

    def _transform(self, s: Array, gap: Array) -> tuple[Array, Array]:
        """E e^(−gap S) and its complement.

        By parts, they are the integrals of gap e^(−gap x) times the cdf and the sf of S.
        """

        def term(law: LogValues, x: Array, gap: Array, upper: Array) -> Array:
            return jnp.where(upper > 0, law.sf, law.cdf) + log(gap * x) - gap * x

        sides = jnp.arange(2, dtype=s.dtype).reshape(2, *[1] * gap.ndim)
        value, fall = exp(self._integral(term, jnp.where(gap == 0, 1, gap)[None], sides))
        fall = jnp.where(gap == 0, 0, fall)
        return jnp.where(fall < 0.5, 1 - fall, value), fall

    def _mean(self) -> Array:
        return self._law()._mean()

    def _var(self) -> Array:
        return self._law()._mean() + self._law()._var()

    def _draw_mean(self, stream: Stream) -> Array:
        mixing = refuse_gradient("The mixed Poisson sampler", self.mixing)
        if isinstance(mixing, Traced):
            means = apply_scalar(accurately(mixing), stream.keys(), self.one.dtype)
        else:
            means = jax.vmap(lambda key: mixing._sample(key, ()))(stream.keys())
        return jnp.where(means >= 0, means, np.nan)

    def _draw(self, stream: Stream) -> Array:
        return _count(stream.fork(1), self._draw_mean(stream.fork(0)))

    def _sum_sampler(self) -> SumSampler:
        def add_up(stream: Stream, count: Array) -> Array:
            total = compound_sum(lambda term, _: self._draw_mean(term), stream.fork(0), count, ())
            return _count(stream.fork(1), total)

        return add_up


def _least(like: Array) -> float:
    """The integrals run from here to its inverse."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def _log_poisson(k: Array, x: Array) -> Array:
    """The log-probability of k under Poisson(x), in a centred form where its terms would cancel."""
    near = (x > k / 4) & (x < 4 * k)
    centred = _log_mass(k, jnp.where(near, k - x, 0), jnp.where(near, x, k + 1))
    return jnp.where(near, centred, k * safe_log(x) - x - libm.lgamma(k + 1))


def _count(stream: Stream, mean: Array) -> Array:
    return jnp.where(mean == np.inf, np.inf, draw_poisson(stream, mean))
