"""Hazard paths, given right-censored lives."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, is_concrete, pytree
from .._arrays.types import Numbers, Parameter
from .._loops.compiling import compiled
from .._math.tables import count_below
from .._shell.batches import batch_shape
from .._shell.calls import run
from .._shell.checks import (
    are_valid_times,
    as_shape,
    is_nonnegative,
    require,
    require_nonnegative,
    require_times,
)
from .._shell.differences import comparable
from ..curves._model import Model
from ..process import ExtendedGammaProcess
from ..process._resolution import resolved_times
from ..random._no_gradient import refuse_gradient
from ..random._stream import Stream
from ..samplers import Exact
from ..samplers._cells import faults
from ..samplers._sampler import accumulate
from ._latent import draw_latent_jumps
from ._rates import PosteriorRate

# The sampler's tables grow as the square of the number of failures, and its time as the cube.
MOST_FAILURES = 8192
# The most by which the posterior's rate may change in one rounding of the time, as a share of
# itself. The mean hazard is then off by under a hundredth.
_STEEPEST = 0.25


@pytree
class Posterior:
    """The hazard rate, given lives that share it. Made by `DykstraLaud.posterior`.

    Each failure is attributed to a jump of the hazard at a latent earlier time. Given those times,
    the hazard is an extended gamma process with one more unit of shape at each, and with the rate
    b(s) + Σ (Tᵢ − s)₊ over all the lives (Dykstra and Laud 1981).

    >>> prior = egp.hazard.DykstraLaud(egp.ExtendedGammaProcess(1.0, 1.0))
    >>> posterior = prior.posterior([0.4, 1.0, 1.5], [True, True, False])
    >>> posterior.sample(jax.random.key(0), [0.5, 1.0], (100,)).shape
    (100, 2)
    """

    process: ExtendedGammaProcess
    times: Parameter
    failed: Parameter

    def sample(self, key: Array, times: Numbers, sample_shape: Sequence[int] = ()) -> Array:
        """Hazard paths at sorted `times`, of shape `sample_shape + batch_shape + times.shape`.

        They are independent draws, and there is no Markov chain: the latent times come from their
        own posterior, to working precision, and the rest of the path is exact. The time that a call
        takes grows as the cube of the number of failures, so ask for all the paths in one. They are
        not differentiable.

        Args:
            key: a PRNG key.
            times: sorted, from 0 on.
            sample_shape: how many paths to draw.

        Raises:
            ValueError: if there are more than 8192 failures, or if one comes before the shape has
                grown, where the prior allows no hazard, or if the lives are so long beside the
                prior's rate that the dtype cannot follow them.
        """
        require_times(*comparable(times))
        model, lives, times = self.process._cast(self.times, resolved_times(self.process, times))
        require_times(times)
        shape = as_shape("sample_shape", sample_shape) + batch_shape(model)
        if not math.prod(shape + times.shape):
            return jnp.zeros(shape + times.shape, times.dtype)
        shared = (*_sorted_and_padded(lives, self.failed), times)

        def explain(model: Model) -> NoReturn:
            _explain(model, lives, np.asarray(self.failed), times)

        return run(
            _paths, model, shared=shared, key=key, sample_shape=sample_shape, explain=explain
        )


def check_lives(times: Numbers, failed: Numbers) -> tuple[Numbers, Array]:
    """Both as vectors. The times keep their type, so that they decide no precision by accident."""
    lives, flags = as_floats(times, failed)
    if lives.ndim != 1 or flags.shape != lives.shape:
        raise ValueError(
            "times and failed must be vectors with an entry for each unit, got shapes "
            f"{lives.shape} and {flags.shape}."
        )
    require_nonnegative("times", lives)
    require("failed", flags, lambda flag: (flag == 0) | (flag == 1), "true or false")
    return lives if hasattr(times, "__array__") else times, flags > 0


def _sorted_and_padded(lives: ArrayLike, failed: ArrayLike) -> tuple[Array, Array]:
    """The sorted lives, and the sorted failure times among them.

    Each starts with padding, which is 0 for the lives and −1 for the failures. The padded lengths
    take only a few values in each octave, so that data of a similar size share a compilation.
    """
    numpy: ModuleType = np if is_concrete(lives, failed) else jnp
    lives, failed = numpy.asarray(lives), numpy.asarray(failed)
    count = int(failed.sum()) if numpy is np else len(lives)
    if count > MOST_FAILURES:
        raise ValueError(
            f"The posterior takes at most {MOST_FAILURES} failures, or as many lives if they are "
            f"traced, got {count}."
        )

    def padded(values: ArrayLike, count: int, filler: int) -> Array:
        stride = max(2 ** (count.bit_length() - 3), 8)
        size = max(-(-count // stride), 1) * stride
        return numpy.pad(numpy.sort(values), (size, 0), constant_values=filler)[-size:]

    return padded(lives, len(lives), 0), padded(numpy.where(failed, lives, -1), count, -1)


@compiled("shape")
def _paths(
    model: Model, key: Array, lives: Array, failures: Array, times: Array, shape: tuple[int, ...]
) -> Array:
    """Posterior paths (Dykstra and Laud 1981), as the sum of two independent parts.

    One is an extended gamma process with the prior's shape and the posterior rate b*. The other is
    the latent jumps, one for each cluster of failures.
    """
    model, lives, failures, times = refuse_gradient(
        "The posterior's sampler", (model, lives, failures, times)
    )
    valid = are_valid_times(times) & is_nonnegative(lives).all()
    lives, edges = jnp.where(valid, lives, 0), jnp.pad(jnp.where(valid, times, 0).ravel(), (1, 0))
    valid &= ~_is_too_steep(model, lives, edges[-1]).any()
    edges, rate = jnp.where(valid, edges, 0), PosteriorRate.of(model, lives)
    smooth, latent = Stream.from_key(key, math.prod(shape)).split(2)
    increments = Exact()._draw(rate.model(lives), smooth, edges)
    increments += draw_latent_jumps(rate, failures, latent, edges)
    # The exposure would hide a prior's rate that is not positive.
    increments += faults(model, jnp.stack([edges[0], jnp.maximum(edges[-1], lives[-1])]))[0]
    return jnp.where(valid, accumulate(increments), np.nan).T.reshape(shape + times.shape)


def _is_too_steep(model: Model, lives: Array, horizon: Array) -> Array:
    """At each of the sorted lives: whether rounded times cannot follow the posterior's rate."""
    t = jnp.minimum(lives, horizon)
    at_risk = (len(lives) - count_below(lives, t)).astype(t.dtype)
    change = at_risk * float(jnp.finfo(t.dtype).eps) * t
    return change > _STEEPEST * PosteriorRate.of(model, lives)(t)


def _explain(model: Model, lives: ArrayLike, failed: np.ndarray, times: ArrayLike) -> NoReturn:
    """Raise an error that says why a concrete path is NaN."""
    lives = np.asarray(lives)
    model.explain(0, np.append(lives, times))
    if failed.any():
        ends = jnp.asarray(np.array([0, lives[failed].min()], lives.dtype))
        if not np.diff(model.shape_at(ends))[0] > 0:
            raise ValueError(
                f"A unit failed at time {ends[1]:.6g}, before the shape has grown, where the prior "
                "allows no hazard. Use a shape that grows sooner, and failure times above 0."
            )
    ordered = jnp.sort(jnp.append(lives, 0))
    if (steep := _is_too_steep(model, ordered, jnp.max(jnp.asarray(times)))).any():
        raise ValueError(
            f"Near t = {ordered[steep][0]:.6g} the prior's rate is so far below the time that "
            f"{lives.dtype} cannot follow the posterior. Count time from a later origin, raise the "
            "rate, or use float64."
        )
    raise ValueError(model.unresolved())
