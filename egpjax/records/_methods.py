"""The ways to draw the records of a standard gamma sequence. All are exact."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree, static
from .._loops.blocks import any_in_batch, block_for
from .._loops.control import while_loop
from .._loops.recurrences import running
from .._math.elementary import exp, expm1, log, log1p, log1pmx, log_of_positive
from .._shell.checks import require_size
from ..random._arrivals import draw_arrivals
from ..random._gamma import draw_log_gamma
from ..random._implicit import at_fixed_level
from ..random._loops import map_lanes, rejection_chain, take_lanes
from ..random._stream import Stream, to_exponential
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails
from ..special._regularized_inverse import gamma_quantile

# How many observations a round of `Direct` draws for each sequence, and at least in all. They are
# empirical: more mean fewer rounds, but more draws wasted beyond a record.
_LANES_PER_SEQUENCE, _FEWEST_LANES = 64, 4096
# The largest budget of `Direct`, which counts observations in 32-bit integers.
_MAX_BUDGET = 2**30
# The bound on the tries of `Rejection`. It only ensures that the loop ends.
_MAX_TRIES = 2000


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


def require_method(method: object) -> None:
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
        positions = rejection_chain(
            partial(_propose, fixed), stream, first, n, max_tries=_MAX_TRIES
        )
        return _differentiable(shape, positions)


def _to_position(log_x: Array) -> Array:
    """Encode a record x as one float, its position: log x below 1, and x − 1 from there on.

    x itself would underflow for a tiny shape, and log x would lose digits for a large one.
    """
    return jnp.where(log_x < 0, log_x, expm1(log_x))


def _from_position(position: Array) -> tuple[Array, Array]:
    """x and log x, from the encoding of `_to_position`."""
    below = position < 0
    low, high = jnp.where(below, position, 0), jnp.where(below, 0, position)
    return jnp.where(below, exp(low), 1 + high), jnp.where(below, low, log1p(high))


def _differentiable(shape: Array, positions: Array) -> Draw:
    """The records, with the derivative in the shape that keeps each log sf(X(k)) constant.

    −log sf(X(k)) is a Poisson arrival, whose law is free of the shape, so this derivative is
    unbiased.
    """

    def level(shape: Array, position: Array) -> Array:
        return gamma_tails(shape, *_from_position(position)).upper

    return Draw(*_from_position(at_fixed_level(lambda p: map_elements(level, shape, p), positions)))


def _propose(shape: Array, stream: Stream, last: Array) -> tuple[Array, Array]:
    """One proposal for the position of the record after `last`, and whether it is accepted."""
    length, level = stream.uniforms(2, shape.dtype)
    small, large = _propose_for_small(shape, last, length), _propose_for_large(shape, last, length)
    position, penalty = (jnp.where(shape <= 1, *pair) for pair in zip(small, large, strict=True))
    return jnp.maximum(position, last), -log_of_positive(level) > penalty


def _propose_for_small(shape: Array, last: Array, uniform: Array) -> tuple[Array, Array]:
    """A candidate position for a shape a ≤ 1, and −log of its probability of acceptance.

    The target is y^(a−1) e^(−y) beyond the last record x. The envelope is y^(a−1) from x to 1, and
    m^(a−1) e^(−y) beyond m = max(x, 1). One uniform chooses the piece and the point in it. An
    exponential envelope alone would almost never accept for an x far below 1.
    """
    room = -expm1(shape * jnp.minimum(last, 0))  # 1 − x^a, which is a times the first area
    area = room + shape / np.e
    beyond = uniform * area < shape / np.e
    inner = log1p(shape / np.e - uniform * area) / shape
    start, step = jnp.maximum(last, 0), -log(uniform * area * (np.e / shape))
    return (
        jnp.where(beyond, start + step, inner),
        jnp.where(beyond, (1 - shape) * log1p(step / (1 + start)), exp(inner)),
    )


def _propose_for_large(shape: Array, last: Array, uniform: Array) -> tuple[Array, Array]:
    """A candidate position for a shape a > 1, and −log of its probability of acceptance.

    The candidate is the last record x plus an exponential variate. The mean m that accepts most
    often is the positive root of m² + (x − a) m = x, and the envelope then touches the target
    y^(a−1) e^(−y) at y = x + m. The root is taken in the form that does not cancel.
    """
    x = jnp.where(last < 0, exp(last), 1 + last)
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
        if budget > _MAX_BUDGET:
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
        block = block_for(_FEWEST_LANES // _LANES_PER_SEQUENCE, 128 * _LANES_PER_SEQUENCE)
        logs, times = map_lanes(
            partial(self._observe, n=n), stream, lax.stop_gradient(shape), block=block
        )
        return _differentiable(shape, _to_position(logs))._replace(log_times=log(times))

    def _observe(self, stream: Stream, shape: Array, n: int) -> tuple[Array, Array]:
        """The logarithms of the records, and their times. Both are NaN past the budget.

        Each round makes a fixed number of draws, one in each lane, and deals them out in turn to
        the unfinished sequences. A sequence advances to its first new record among them, or else
        past them all. The longest wait grows with the batch, but the last sequences left get all
        the lanes. A draw depends only on its sequence and its index there, not on its lane.
        """
        size = stream.lane.size
        lanes = lax.iota(np.int32, max(size * _LANES_PER_SEQUENCE, _FEWEST_LANES))
        rank = lax.iota(np.int32, n)[:, None]

        def is_busy(state: _Sequences) -> Array:
            return (state.seen < self.budget) & (state.found < n) & ~jnp.isnan(state.best)

        def one_round(state: _Sequences) -> _Sequences:
            """Deal out the draws, and take the earliest in each sequence that beats its record."""
            busy = is_busy(state)
            count = jnp.maximum(busy.sum(dtype=np.int32), 1)
            sequence = jnp.argsort(~busy).astype(np.int32)[lanes % count]
            index = state.seen[sequence] + lanes // count
            lane_stream, lane_shape = take_lanes((stream, shape), sequence, stream.lane.size)
            draws = draw_log_gamma(lane_stream.fork(index), lane_shape)
            end = jnp.minimum(state.seen + lanes.size // count, self.budget)
            first = end.at[sequence].min(
                jnp.where(draws > state.best[sequence], index, self.budget)
            )
            is_new = busy & (first < end)
            best = state.best.at[sequence].max(jnp.where(index == first[sequence], draws, -np.inf))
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
    """The state of each sequence in `Direct`.

    Attributes:
        seen: how many observations it has made.
        found: how many records were among them.
        best: the logarithm of its latest record.
        logs: the logarithms of all its records, with NaN for those still to come.
        times: their places in the sequence, from 1.
    """

    seen: Array
    found: Array
    best: Array
    logs: Array
    times: Array
