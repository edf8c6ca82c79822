"""The four series of Al Masry, Mercier and Verdier (2017), Proposition 2, on one engine."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, pytree
from .._loops.compiling import compiled
from .._math.elementary import exp, expm1, expm1mx, log, log_near_one, log_of_positive
from .._math.polynomials import polynomial
from .._math.roots import find_root
from .._shell.checks import is_positive, require, require_positive
from ..curves._model import Model
from ..random._loops import MAX_TERMS, compound_sum
from ..random._poisson import draw_poisson
from ..random._stream import Stream
from ..special import exp1_inverse
from ._cells import faults, sum_cells
from ._continuation import Continuation, continuation, log_rate_of_jump, origin_failure
from ._sampler import NOT_POSITIVE, Moments, Sampler

if TYPE_CHECKING:
    from ..process import Increment


class SeriesJumps(NamedTuple):
    """The jumps of each path in order of time, padded with time infinity and size 0.

    Attributes:
        times: `sample_shape + (max_jumps,)`.
        sizes: the same shape.
        count: `sample_shape`: how many jumps each path has.
    """

    times: Array
    sizes: Array
    count: Array  # type: ignore[assignment]


@pytree
class Series(Sampler):
    """X_t ≈ Σ H(U, W) / b(V) over V ≤ t. There are Poisson(a(T) cutoff) terms, each with U uniform
    below `cutoff`, V distributed as da, and an independent W."""

    cutoff: ArrayLike

    def remainder_shares(self) -> Moments:
        """The shares of the mean and of the variance that the cutoff leaves out (Proposition 3).

        They are the same for every model and every time.
        """
        (cutoff,) = as_floats(self.cutoff)
        require_positive("cutoff", cutoff)
        return _shares(type(self), cutoff)

    def remainder(self, law: "Increment") -> Moments:
        """The mean and variance of what the cutoff leaves out of a marginal or an increment."""
        mean, var = law.mean(), law.var()
        shares = type(self)(*as_floats(self.cutoff, dtype=mean.dtype)).remainder_shares()
        return Moments(shares.mean * mean, shares.var * var)

    @classmethod
    def for_error(cls, error: ArrayLike) -> Self:
        """The series with the least cutoff that has at most this relative error in both moments."""
        (error,) = as_floats(error)
        require("error", error, lambda e: (e > 0) & (e < 1), "strictly between 0 and 1")
        return cls(_least_cutoff(cls, error))

    def _terms_per_shape(self) -> Array:
        """The mean number of terms that are drawn for each unit of shape."""
        return jnp.asarray(self.cutoff)

    @staticmethod
    def _size(u: Array, uniform: Array) -> Array:
        """H(U, W), for a `u` that is uniform below `_terms_per_shape`. W is made from `uniform`."""
        raise NotImplementedError

    @staticmethod
    def _left_out(cutoff: Array) -> Moments:
        raise NotImplementedError

    def _ready(self, model: Model, edges: Array) -> Self:
        require_positive("cutoff", self.cutoff)
        return self

    def _failure(self, model: Model, edges: Array) -> str:
        terms = float(jnp.diff(model.shape_at(edges)).max() * self._terms_per_shape())
        if not terms + 8 * math.sqrt(abs(terms)) > MAX_TERMS:
            return origin_failure(model, edges) or NOT_POSITIVE
        return (
            f"An interval can take {MAX_TERMS} terms, but its shape and the cutoff ask for "
            f"{terms:.3g}. Lower the cutoff, sample on finer times, or use samplers.Exact()."
        )

    def _intervals(self, model: Model, edges: Array) -> tuple[Array, Array, Array, Array]:
        """The ends of each interval, the shape at its start, and its growth: NaN if it is bad."""
        values = model.shape_at(edges)
        growth = jnp.diff(values) if model.may_jump() else model.growth(edges[:-1], edges[1:])
        growth = jnp.maximum(growth, 0) + faults(model, edges)
        return (
            edges[:-1],
            edges[1:],
            values[:-1],
            jnp.where(is_positive(self.cutoff), growth, np.nan),
        )

    def _term(
        self, model: Model, origin: Continuation | None, stream: Stream, interval: Any
    ) -> tuple[Array, Array]:
        lower, upper, base, growth = interval
        position, level, uniform = stream.uniforms(3, growth.dtype)
        time = model.event_time(base + growth * position, lower, upper)
        size = self._size(level * self._terms_per_shape(), uniform)
        log_rate = log_rate_of_jump(
            model, origin, time, jnp.where(lower == 0, growth * position, np.inf)
        )
        # In halves, so that a small jump at a rate below the floats stays finite.
        root = exp(-log_rate / 2)
        return time, jnp.where((size == 0) & (root == np.inf), 0, size * root * root)

    def _draw(self, model: Model, stream: Stream, edges: Array) -> Array:
        intervals, origin = self._intervals(model, edges), continuation(model, edges)

        def draw(stream: Stream, interval: Any) -> Array:
            counts = draw_poisson(stream.fork(0), interval[3] * self._terms_per_shape())
            return compound_sum(
                lambda *a: self._term(model, origin, *a)[1], stream.fork(1), counts, interval
            )

        def describe(index: Array) -> tuple[Any, Array]:
            return tuple(x[index] for x in intervals), index

        return sum_cells(draw, describe, len(edges) - 1, stream, edges)

    def _jumps(self, model: Model, stream: Stream, edges: Array, room: int) -> SeriesJumps:
        """The terms that `_draw` sums over one interval, with the lanes first."""
        interval = tuple(x[0] for x in self._intervals(model, edges))
        origin, stream = continuation(model, edges), stream.fork(0)
        counts = draw_poisson(stream.fork(0), interval[3] * self._terms_per_shape())[:, None]
        index = lax.iota(np.int32, room)
        times, sizes = jax.vmap(
            lambda k: self._term(model, origin, stream.fork(1).fork(k), interval), out_axes=1
        )(index)
        kept = (index[None].astype(counts.dtype) < counts) & (sizes != 0)
        times, sizes = lax.sort((jnp.where(kept, times, np.inf), jnp.where(kept, sizes, 0)))
        times, sizes = (jnp.where(counts <= room, x, np.nan) for x in (times, sizes))
        return SeriesJumps(times, sizes, kept.sum(1, dtype=np.int32))


@compiled("series")
def _shares(series: type[Series], cutoff: Array) -> Moments:
    return series._left_out(jnp.where(is_positive(cutoff), cutoff, np.nan))


@compiled("series")
def _least_cutoff(series: type[Series], error: Array) -> Array:
    # The terms left out are the smallest, so the mean's share is the larger of the two.
    def excess(log_cutoff: Array) -> Array:
        return log(error) - log(series._left_out(exp(log_cutoff)).mean)

    return exp(find_root(excess, log(-log(error))))


def _below(size: Array) -> Moments:
    """The shares of the jumps of a standard gamma process that are below `size`."""
    small = jnp.minimum(size, 1)
    var = jnp.where(size < 1, exp(-small) * expm1mx(small), 1 - (1 + size) * exp(-size))
    return Moments(-expm1(-size), var)


@pytree
class Bondesson(Series):
    """Bondesson's series: H = exp(−U) W, with W exponential.

    It leaves out the share exp(−cutoff) of the mean.

    >>> round(float(egp.samplers.Bondesson.for_error(1e-4).cutoff), 2)
    9.21
    """

    @staticmethod
    def _size(u: Array, uniform: Array) -> Array:
        return exp(-u) * -log_of_positive(uniform)

    @staticmethod
    def _left_out(cutoff: Array) -> Moments:
        return Moments(exp(-cutoff), exp(-2 * cutoff))


@pytree
class Rejection(Series):
    """The rejection series: H = z = 1 / (exp(U) − 1), kept with probability (1 + z) exp(−z).

    It leaves out about the share exp(−cutoff) of the mean.

    >>> round(float(egp.samplers.Rejection(10.0).remainder_shares().mean) * 1e5, 2)
    4.54
    """

    @staticmethod
    def _size(u: Array, uniform: Array) -> Array:
        size = 1 / expm1(u)
        return jnp.where((1 + size) * exp(-size) >= uniform, size, 0)

    @staticmethod
    def _left_out(cutoff: Array) -> Moments:
        return _below(1 / expm1(cutoff))


@pytree
class Thinning(Series):
    """The thinning series: H = W if WU ≤ 1, with W exponential.

    It converges slowly, leaving out about the share 1 / (2 cutoff) of the mean. But nearly all of
    the terms that are 0 are never drawn, so its cost grows only as 1 + log(cutoff).

    >>> round(float(egp.samplers.Thinning(10.0).remainder_shares().mean), 4)
    0.0484
    """

    def _terms_per_shape(self) -> Array:
        return jnp.minimum(self.cutoff, 1) + log(jnp.maximum(self.cutoff, 1))

    @staticmethod
    def _size(u: Array, uniform: Array) -> Array:
        """P = 1 − exp(−W) is uniform and below W, so a term that is kept has P ≤ min(1, 1/U). Only
        the points (U, P) under that curve are drawn, and `u` is the area under it up to U."""
        height = exp(jnp.minimum(1 - u, 0))
        size = -log_near_one((1 - height) + height * uniform, height * (uniform - 1))
        return jnp.where(size * jnp.minimum(u, 1) <= height, size, 0)

    @staticmethod
    def _left_out(cutoff: Array) -> Moments:
        q = 1 / cutoff
        small = jnp.minimum(q, 1)
        series = polynomial(small, [(-1) ** k * (k + 1) / math.factorial(k + 3) for k in range(18)])
        var = jnp.where(q < 1, small**2 * series, 1 + exp(-q) + 2 * cutoff * expm1(-q))
        return Moments(cutoff * expm1mx(-q), var)


@pytree
class InverseLevy(Series):
    """The inverse Lévy measure series: H = E₁⁻¹(U).

    It leaves out about the share 0.56 exp(−cutoff) of the mean, the least of the four.

    >>> round(float(egp.samplers.InverseLevy(10.0).remainder_shares().mean) * 1e5, 3)
    2.549
    """

    @staticmethod
    def _size(u: Array, uniform: Array) -> Array:
        return exp1_inverse(u)

    @staticmethod
    def _left_out(cutoff: Array) -> Moments:
        return _below(exp1_inverse(cutoff))
