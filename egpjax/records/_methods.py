"""The ways to draw the records of a standard gamma sequence. All are exact."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.arithmetic import log1p
from .._numerics.blocks import any_in_batch, block_for
from .._numerics.checks import require_size
from .._numerics.control import while_loop
from .._numerics.elementary import log, log1pmx, log_of_positive
from .._numerics.recurrences import running
from .._numerics.trees import pytree, static
from ..random._arrivals import draw_arrivals
from ..random._gamma import draw_log_gamma
from ..random._implicit import at_fixed_level
from ..random._loops import map_lanes, rejection_chain, take_lanes
from ..random._stream import Stream, to_exponential
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails
from ..special._regularized_inverse import gamma_quantile

_LANES_A_SEQUENCE, _FEWEST_LANES = 64, 4096


class Draw(NamedTuple):
    """Records at rate 1, and their logarithms. Only the direct method sees their times."""

    values: Array
    logs: Array
    log_times: Array | None = None


class Method:
    """A way to draw records. Its hook gets a shape that is NaN where bad."""

    def _check(self, n: int) -> None:
        """Raise for a request that the method cannot serve."""

    def _failure(self, n: int) -> str:
        """What to say of a concrete NaN among the records."""
        return "These records are beyond working precision. Try float64, or a less extreme shape."

    def _draw(self, stream: Stream, shape: Array, n: int) -> Draw:
        """The first n records, of shape (n, lanes)."""
        raise NotImplementedError


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be egpjax.records.Rejection(), Inversion() or Direct(), got {method!r}."
        )


@pytree
class Inversion(Method):
    """Solve log sf(X(k)) = −Γₖ, with Γₖ the arrivals of a unit Poisson process.

    The records from one key are smooth functions of the shape, which suits common random numbers.

    >>> method = egp.records.Inversion()
    >>> egp.records.GammaRecords(3.5).sample(jax.random.key(0), 4, method=method).shape
    (4,)
    """

    def _draw(self, stream: Stream, shape: Array, n: int) -> Draw:
        forms = gamma_quantile(shape, -draw_arrivals(stream, n, shape.dtype), upper=True)
        # Rounding can swap two records that are nearly equal.
        return Draw(*(running(lambda top, x: jnp.where(x < top, top, x), form) for form in forms))


@pytree
class Rejection(Method):
    """Draw each record from the gamma law beyond the last one (Pakhteev and Stepanov 2016).

    This is the default and the fastest. The envelope is a shifted exponential, with a power law
    before it for a shape below 1 and a record below 1.

    >>> method = egp.records.Rejection()
    >>> egp.records.GammaRecords(0.25).sample(jax.random.key(0), 4, method=method).shape
    (4,)
    """

    def _draw(self, stream: Stream, shape: Array, n: int) -> Draw:
        fixed = lax.stop_gradient(shape)
        first = _to_position(draw_log_gamma(stream.fork(0), fixed))
        positions = rejection_chain(partial(_propose, fixed), stream, first, n, max_tries=2000)
        return _differentiable(shape, positions)


def _to_position(log_x: Array) -> Array:
    """A record as one float that neither underflows nor loses digits: log x below 1, else x − 1."""
    return jnp.where(log_x < 0, log_x, libm.expm1(log_x))


def _from_position(position: Array) -> tuple[Array, Array]:
    below = position < 0
    low, high = jnp.where(below, position, 0), jnp.where(below, 0, position)
    return jnp.where(below, libm.exp(low), 1 + high), jnp.where(below, low, log1p(high))


def _differentiable(shape: Array, positions: Array) -> Draw:
    """The records, moving with the shape so that their log survival, an arrival, stays put."""

    def level(shape: Array, position: Array) -> Array:
        return gamma_tails(shape, *_from_position(position)).upper

    return Draw(*_from_position(at_fixed_level(lambda p: map_elements(level, shape, p), positions)))


def _propose(shape: Array, stream: Stream, last: Array) -> tuple[Array, Array]:
    length, level = stream.uniforms(2, shape.dtype)
    small, large = _propose_for_small(shape, last, length), _propose_for_large(shape, last, length)
    position, penalty = (jnp.where(shape <= 1, *pair) for pair in zip(small, large, strict=True))
    return jnp.maximum(position, last), -log_of_positive(level) > penalty


def _propose_for_small(shape: Array, last: Array, uniform: Array) -> tuple[Array, Array]:
    """From y^(a−1) between the last record and 1, and from e^(−y) beyond both."""
    room = -libm.expm1(shape * jnp.minimum(last, 0))  # 1 − x^a, which is a times the first area
    area = room + shape / np.e
    beyond = uniform * area < shape / np.e
    inner = log1p(shape / np.e - uniform * area) / shape
    start, step = jnp.maximum(last, 0), -log(uniform * area * (np.e / shape))
    return (
        jnp.where(beyond, start + step, inner),
        jnp.where(beyond, (1 - shape) * log1p(step / (1 + start)), libm.exp(inner)),
    )


def _propose_for_large(shape: Array, last: Array, uniform: Array) -> tuple[Array, Array]:
    """From x plus an exponential whose mean makes the envelope touch at x + mean: the best one."""
    x = jnp.where(last < 0, libm.exp(last), 1 + last)
    half_gap = 0.5 * (x - shape)
    root = jnp.abs(half_gap) + jnp.sqrt(half_gap * half_gap + x)
    mean = jnp.where(half_gap > 0, x / root, root)
    exponential = to_exponential(uniform)
    y = x + mean * exponential
    penalty = (1 - shape) * log1pmx((exponential - 1) * (mean / (x + mean)))
    return jnp.where(y < 1, log_of_positive(y), y - 1), penalty


@pytree
class Direct(Method):
    """Draw the sequence itself and keep its records: the definition, as a slow reference.

    A sequence gets `budget` observations, which hold about log(budget) records. The wait for a
    record has no mean, so some sequences run out: about 1 in 1e5 for n = 5 at the default
    budget. The records they miss are NaN under `jit`, and an error outside it.

    >>> method = egp.records.Direct(budget=10**6)
    >>> egp.records.GammaRecords(3.5).sample(jax.random.key(0), 3, method=method).shape
    (3,)
    """

    budget: int = static(default=10**8)

    def _check(self, n: int) -> None:
        budget = require_size("budget", self.budget)
        if budget > 2**30:
            raise ValueError(f"budget must be at most 2**30, got {budget}.")
        if n > 1 + math.log(budget):
            raise ValueError(
                f"A budget of {budget} draws holds about {1 + math.log(budget):.0f} records, so "
                f"most sequences would not reach n={n}. Use method=egpjax.records.Rejection()."
            )

    def _failure(self, n: int) -> str:
        return (
            f"A sequence had fewer than {n} records within the budget of {self.budget} draws. "
            "Raise the budget, or use method=egpjax.records.Rejection()."
        )

    def _draw(self, stream: Stream, shape: Array, n: int) -> Draw:
        block = block_for(_FEWEST_LANES // _LANES_A_SEQUENCE, 128 * _LANES_A_SEQUENCE)
        logs, times = map_lanes(
            partial(self._observe, n=n), stream, lax.stop_gradient(shape), block=block
        )
        return _differentiable(shape, _to_position(logs))._replace(log_times=libm.log(times))

    def _observe(self, stream: Stream, shape: Array, n: int) -> tuple[Array, Array]:
        """The logarithms of the records and their times, NaN past the budget.

        A round shares all its lanes among the unfinished sequences, and takes each as far as its
        next record. The longest wait grows with the batch, but then so do the lanes that it gets.
        """
        size = stream.lane.size
        lanes = lax.iota(np.int32, max(size * _LANES_A_SEQUENCE, _FEWEST_LANES))
        rank = lax.iota(np.int32, n)[:, None]

        def is_busy(state: _Sequences) -> Array:
            return (state.seen < self.budget) & (state.found < n) & ~jnp.isnan(state.best)

        def one_round(state: _Sequences) -> _Sequences:
            busy = is_busy(state)
            count = jnp.maximum(busy.sum(dtype=np.int32), 1)
            owner = jnp.argsort(~busy).astype(np.int32)[lanes % count]
            index = state.seen[owner] + lanes // count
            own_stream, own_shape = take_lanes((stream, shape), owner, stream.lane.size)
            draws = draw_log_gamma(own_stream.fork(index), own_shape)
            end = jnp.minimum(state.seen + lanes.size // count, self.budget)
            first = end.at[owner].min(jnp.where(draws > state.best[owner], index, self.budget))
            is_new = busy & (first < end)
            best = state.best.at[owner].max(jnp.where(index == first[owner], draws, -np.inf))
            written = is_new[None] & (rank == state.found[None])
            return _Sequences(
                jnp.where(is_new, first + 1, end),
                state.found + is_new.astype(np.int32),
                jnp.where(is_new, best, state.best),
                jnp.where(written, best[None], state.logs),
                jnp.where(written, (first + 1).astype(shape.dtype)[None], state.times),
            )

        missing, zero = jnp.full((n, size), np.nan, shape.dtype), jnp.zeros(size, np.int32)
        if not size:
            return missing, missing
        start = _Sequences(
            zero, zero, jnp.broadcast_to(0 * shape - np.inf, (size,)), missing, missing
        )
        end = while_loop(lambda state: any_in_batch(is_busy(state)), one_round, start)
        return end.logs, end.times


class _Sequences(NamedTuple):
    """How many observations each has `seen` and how many records it has `found` among them, the
    logarithm of the `best`, and those of all its records with their times."""

    seen: Array
    found: Array
    best: Array
    logs: Array
    times: Array
