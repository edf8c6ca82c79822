"""The gamma OU process, with its integral and its likelihood."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics import libm
from .._numerics.blocks import block_for, map_blocks, when_any
from .._numerics.checked import POSITIVE
from .._numerics.checks import are_valid_times, is_nonnegative, require_nonnegative, require_times
from .._numerics.compiling import compiled
from .._numerics.trees import as_floats, pytree
from ..random._gamma import draw_gamma
from ..random._loops import compound_sum, draw_array
from ..random._no_gradient import refuse_gradient
from ..random._poisson import draw_poisson
from ..random._stream import Stream
from ._gamma import Gamma, draw_jump_and_age
from ._gamma_density import log_innovation_law
from ._paths import accumulate, decay_terms
from ._process import Process

_FORGOTTEN = 1e30
"""A step so long that the transition is the stationary law."""


class IntegratedPath(NamedTuple):
    """A path and its integral from time 0, each of shape `sample_shape + times.shape`."""

    values: Array
    integrals: Array


@pytree
class GammaOU(Process):
    """The OU process whose marginal is `Gamma(shape, rate)`, with exact transitions.

    It decays at the rate `decay` between exponential jumps of mean 1/rate, which arrive at the
    rate shape × decay (Barndorff-Nielsen and Shephard 2001).

    >>> process = egp.ou.GammaOU(shape=2.0, rate=4.0, decay=0.5)
    >>> process.sample(jax.random.key(0), jnp.linspace(0, 10, 101), (3,)).shape
    (3, 101)
    """

    shape: Any
    rate: Any
    decay: Any
    _domains: ClassVar = Gamma._domains | {"decay": POSITIVE}

    @property
    def marginal(self) -> Gamma:
        """The stationary law."""
        return Gamma(self.shape, self.rate)

    def sample_integrated(
        self,
        key: Array,
        times: ArrayLike,
        sample_shape: Sequence[int] = (),
        *,
        initial: ArrayLike | None = None,
    ) -> IntegratedPath:
        """Paths jointly with their exact integrals ∫₀ᵗ X(s) ds, the integrated variance.

        The arguments are those of `sample`.
        """
        return self._simulate(GammaOU._sample_integrated, key, times, sample_shape, initial)

    def transition_logpdf(
        self, value: ArrayLike, previous: ArrayLike, dt: ArrayLike, *, resolution: ArrayLike = 0
    ) -> Array:
        """The log-likelihood of `value` a time `dt` after `previous`. The arguments broadcast.

        With rho = exp(−decay dt), no jump comes with probability rho^shape. A value within
        rounding of rho × previous gets the log-probability of that event, a higher one the
        log-density, and a lower one −inf. `resolution` is the unit to which both values were
        rounded when recorded, if coarser than their dtype.
        """
        arguments = {"value": value, "previous": previous, "dt": dt, "resolution": resolution}
        for name, argument in arguments.items():
            require_nonnegative(name, argument)
        return self._run(GammaOU._transition_logpdf, value, previous, dt, resolution)

    def log_likelihood(
        self,
        times: ArrayLike,
        values: ArrayLike,
        *,
        initial: ArrayLike | None = None,
        resolution: ArrayLike = 0,
    ) -> Array:
        """The sum of `transition_logpdf` over paths of shape `(..., len(times))`: a scalar.

        `initial` is the value at time 0. With `None`, the first value has the stationary density.
        It is smooth in `shape` and `rate`. A step without a jump fixes `decay` exactly, so no
        gradient can find it in such data: use `estimate_decay`.
        """
        _, times, values, initial = as_floats(self, times, values, initial)
        _require_paths(times, values, resolution)
        if initial is not None:
            require_nonnegative("initial", initial)
        return self._run(GammaOU._log_likelihood, times, values, initial, resolution)

    @staticmethod
    def estimate_decay(times: ArrayLike, values: ArrayLike, *, resolution: ArrayLike = 0) -> Array:
        """The least `decay` that the paths allow: their steepest fall, max −Δ log X / Δt.

        It is exact to rounding if any step had no jump, and a lower bound otherwise (Jongbloed,
        van der Meulen and van der Vaart 2005).
        """
        times, values, resolution = as_floats(times, values, resolution)
        _require_paths(times, values, resolution)
        return _steepest_fall(times, values, resolution)

    def _sample_integrated(
        self, key: Array, times: Array, initial: Array | None, shape: tuple[int, ...]
    ) -> IntegratedPath:
        steps = self._steps(times)
        parameters = refuse_gradient("The gamma innovation sampler", (self.shape, steps))
        left, spent = draw_array(_draw_left_and_spent, key, shape + steps.shape, *parameters)
        start = self._start(key, initial, shape)
        values = accumulate(start, steps, left / self.rate)
        before = jnp.concatenate([start[..., None], values], -1)[..., :-1]
        # Whatever has decayed, of the start and of the jumps, is decay times its integral.
        decayed = before * jnp.broadcast_to(-libm.expm1(-steps), before.shape) + spent / self.rate
        integrals = accumulate(jnp.zeros_like(start), jnp.zeros_like(steps), decayed / self.decay)
        return IntegratedPath(*(x.reshape(shape + times.shape) for x in (values, integrals)))

    def _transition_logpdf(
        self, value: Array, previous: Array, dt: Array, resolution: Array
    ) -> Array:
        step = jnp.where(is_nonnegative(dt), self.decay * dt, np.nan)
        return self._score(value, previous, step, step, resolution)

    def _log_likelihood(
        self, times: Array, values: Array, initial: Array | None, resolution: Array
    ) -> Array:
        steps = self._steps(times)
        if initial is None:
            steps, initial = steps.at[:1].add(_FORGOTTEN), jnp.zeros((), times.dtype)
        first = jnp.broadcast_to(initial, values.shape[:-1])[..., None]
        previous = jnp.concatenate([first, values], -1)[..., :-1]
        return self._score(values, previous, steps, self.decay * times, resolution).sum()

    def _score(self, *arguments: Array) -> Array:
        shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
        flat = [x.reshape(-1) for x in jnp.broadcast_arrays(*arguments)]
        return map_blocks(self._score_block, *flat, block=block_for(4096, 512)).reshape(shape)

    def _score_block(
        self, value: Array, previous: Array, step: Array, clock: Array, resolution: Array
    ) -> Array:
        """`clock` is decay times the time, whose rounding is an error in the step."""
        whole, part = decay_terms(step)
        jump = (value - whole * previous) - part * previous
        slack = lax.stop_gradient(_slack(previous, whole + part, clock, resolution))
        censored = jump <= slack
        # The floor keeps the product with a small rate from underflowing.
        w = jnp.maximum(self.rate * jnp.where(censored, slack, jump), _tiny(value))
        score = log_innovation_law(self.shape, jnp.where(step == 0, 1, step), w, censored)
        score = score + jnp.where(censored, 0, libm.log(self.rate))
        impossible = (jump < -slack) | ((step == 0) & ~censored)
        score = jnp.where(impossible, -np.inf, jnp.where(step == 0, 0, score))
        valid = is_nonnegative(value) & is_nonnegative(previous) & is_nonnegative(resolution)
        return jnp.where(valid, score, np.nan)


def _tiny(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).tiny)


def _slack(previous: Array, rho: Array, clock: Array, resolution: Array) -> Array:
    """How far from rho × previous the rounding of values and times can put a jumpless value."""
    relative = float(jnp.finfo(previous.dtype).eps) * (4 + 2 * clock)
    return rho * previous * relative + resolution * (1 + rho) / 2 + _tiny(previous)


@compiled()
def _steepest_fall(times: Array, values: Array, resolution: Array) -> Array:
    """Each fall is shrunk by half of `_slack`'s rounding, so the result is never impossible."""
    eps = float(jnp.finfo(times.dtype).eps)
    gaps, ends = jnp.diff(times), times[1:]
    high = values[..., :-1] - resolution / 2
    low = values[..., 1:] + (resolution / 2 + _tiny(values))
    usable = (high > low) & jnp.broadcast_to(gaps > 0, low.shape)
    fall = libm.log1p(jnp.where(usable, high - low, 0) / jnp.where(usable, low, 1)) - 2 * eps
    span = jnp.broadcast_to(jnp.where(gaps > 0, gaps + eps * ends, 1), fall.shape)
    valid = are_valid_times(times) & jnp.all(is_nonnegative(values)) & is_nonnegative(resolution)
    return jnp.where(valid, jnp.max(fall / span, initial=0), np.nan)


def _require_paths(times: Any, values: Any, resolution: Any) -> None:
    require_times(times)
    require_nonnegative("values", values)
    require_nonnegative("resolution", resolution)
    if times.ndim != 1 or values.shape[-1:] != times.shape:
        raise ValueError(
            f"values must have one entry for each time on their last axis, got shape "
            f"{values.shape} for times of shape {times.shape}."
        )


def _draw_left_and_spent(stream: Stream, shape: Array, step: Array) -> tuple[Array, Array]:
    """What is left of a step's jumps at its end, and what has decayed of them, at rate 1."""

    def term(stream: Stream, span: Array) -> tuple[Array, Array]:
        jump, age = draw_jump_and_age(stream, span)
        return jump * libm.exp(-age), jump * -libm.expm1(-age)

    count, jumps, old_count, old_jumps = stream.fork(1).split(4)
    span = jnp.minimum(step, Gamma(shape, jnp.ones_like(shape))._horizon())
    left, spent = compound_sum(term, jumps, draw_poisson(count, shape * span), span)

    def add_old(spent: Array) -> Array:
        """Jumps past the horizon have decayed in full, so only their sum matters."""
        return spent + draw_gamma(old_jumps, draw_poisson(old_count, shape * (step - span)))

    return left, when_any(step > span, add_old, spent)
