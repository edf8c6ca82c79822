"""The stable continuous-state branching process, with or without immigration."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import libm
from .._numerics.blocks import when_any
from .._numerics.checked import NONNEGATIVE, POSITIVE, Checked
from .._numerics.checks import (
    are_valid_times,
    as_shape,
    is_nonnegative,
    require,
    require_nonnegative,
    require_times,
)
from .._numerics.control import scan
from .._numerics.elementary import power
from .._numerics.trees import as_floats, pytree
from ..random._gamma import draw_gamma
from ..random._heavy_tailed import draw_log_linnik
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient
from ..random._poisson import draw_poisson
from ..random._stream import Stream
from ._counts import INDEX
from ._jump import JumpLaw
from ._jump_sampler import draw_jump_sum

_MAX_FAMILIES = 2**25
"""The largest z/k. With its rejected candidates, the sum stays within `compound_sum`'s limit."""


@pytree
class StableCBI(Checked):
    """The process with branching mechanism c s^(1 + alpha) and immigration d s^alpha.

    From z, with k = (alpha c t)^(1/alpha) and u = 1 + (ks)^alpha,

        E exp(−s Z(t)) = u^(−d/(alpha c)) exp(−z s u^(−1/alpha))

    (Kawazu and Watanabe 1971). alpha is in (0, 1], and 1 gives the Feller diffusion.

    >>> process = egp.branching.StableCBI(alpha=0.5, c=1.0)
    >>> round(float(process.extinction_probability(2.0, initial=1.0)), 4)
    0.3679
    """

    alpha: Any
    c: Any
    d: Any = 0.0
    _domains: ClassVar = {"alpha": INDEX, "c": POSITIVE, "d": NONNEGATIVE}
    _failure: ClassVar = (
        "A step of length dt from z sums about z / (alpha c dt)^(1/alpha) jumps, and for some "
        "path that passed 2**25. Take longer steps, or call under jax.jit, where only the paths "
        "concerned are NaN."
    )

    @property
    def jump_law(self) -> JumpLaw:
        """The law τ of the jumps that a transition sums."""
        return JumpLaw(self.alpha)

    def sample(
        self,
        key: Array,
        times: ArrayLike,
        sample_shape: Sequence[int] = (),
        *,
        initial: ArrayLike = 1,
    ) -> Array:
        """Paths of shape `sample_shape + times.shape`, with exact transitions.

        A step from z is k (L + τ₁ + … + τ_N), with N ~ Poisson(z/k) and L the Linnik variate of
        the immigrants. Each path pays for its own jumps. For alpha < 1, a z/k above 2²⁵ gives NaN
        from there on, or an error outside `jit`. Differentiating a path raises.

        Args:
            key: a PRNG key.
            times: sorted, from 0 on, and as irregular as need be.
            sample_shape: the batch of paths.
            initial: the value at time 0, which broadcasts against `sample_shape`.
        """
        _, times, initial = as_floats(self, times, initial)
        require_times(times)
        require_nonnegative("initial", initial)
        shape = np.broadcast_shapes(as_shape("sample_shape", sample_shape), initial.shape)
        return self._run(StableCBI._sample, times, initial, key=key, shape=shape)

    def laplace_transform(self, s: ArrayLike, t: ArrayLike, *, initial: ArrayLike = 1) -> Array:
        """E exp(−s Z(t)) from Z(0) = `initial`, for s ≥ 0. The arguments broadcast."""
        for name, value in (("s", s), ("t", t), ("initial", initial)):
            require_nonnegative(name, value)
        return self._run(StableCBI._laplace_transform, s, t, initial)

    def extinction_probability(self, t: ArrayLike, *, initial: ArrayLike = 1) -> Array:
        """P(Z(t) = 0): exp(−initial/k) without immigration, and 0 with it. t may be inf."""
        require("t", t, lambda t: t >= 0, "at least 0")
        require_nonnegative("initial", initial)
        return self._run(StableCBI._extinction_probability, t, initial)

    def _laplace_transform(self, s: Array, t: Array, initial: Array) -> Array:
        s, t, initial = jnp.broadcast_arrays(s, t, initial)
        log_u = libm.log1p(self.alpha * self.c * t * power(s, self.alpha)) / self.alpha
        value = libm.exp(-self.d / self.c * log_u - initial * (s * libm.exp(-log_u)))
        valid = is_nonnegative(s) & is_nonnegative(t) & is_nonnegative(initial)
        return jnp.where(valid, value, np.nan)

    def _extinction_probability(self, t: Array, initial: Array) -> Array:
        t, initial = jnp.broadcast_arrays(t, initial)
        inverse_scale = power(self.alpha * self.c * jnp.where(t == 0, 1, t), -1 / self.alpha)
        later = libm.exp(-initial * jnp.minimum(inverse_scale, jnp.finfo(t.dtype).max))
        value = jnp.where(t == 0, initial == 0, jnp.where(self.d > 0, 0, later))
        return jnp.where((t >= 0) & is_nonnegative(initial), value, np.nan)

    def _sample(self, key: Array, times: Array, initial: Array, shape: tuple[int, ...]) -> Array:
        process, times, initial = refuse_gradient("The CBI sampler", (self, times, initial))
        gaps = jnp.diff(jnp.atleast_1d(times), prepend=jnp.zeros(1, times.dtype))

        def draw(stream: Stream, initial: Array) -> Array:
            def advance(z: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                z = process._draw_transition(stream.fork(inputs[0]), z, inputs[1])
                return z, z

            start = jnp.broadcast_to(initial, stream.lane.shape)
            return scan(advance, start, (jnp.arange(gaps.size, dtype=np.int32), gaps))[1]

        valid = is_nonnegative(initial) & are_valid_times(times) & process._valid()
        paths = draw_array(draw, key, shape, jnp.where(valid, initial, np.nan))
        return paths.reshape(shape + times.shape)

    def _draw_transition(self, stream: Stream, z: Array, dt: Array) -> Array:
        clock = self.alpha * self.c * dt
        scale = power(clock, 1 / self.alpha)
        families = jnp.where((z == 0) | (dt == 0), 0, z / scale)
        beta, diffusive = self.d / (self.alpha * self.c), self.alpha == 1

        def diffuse(new: Array) -> Array:
            """The jumps are exponential and the Linnik law is gamma, so their sum is one gamma."""
            count = draw_poisson(stream.fork(0), families)
            return jnp.where(diffusive, scale * draw_gamma(stream.fork(1), count + beta), new)

        def jump(new: Array) -> Array:
            affordable = jnp.where(~diffusive & (families <= _MAX_FAMILIES), families, np.nan)
            total = draw_jump_sum(stream.fork(2), self.alpha, affordable)
            return jnp.where(diffusive, new, jnp.where(total == 0, 0, scale * total))

        def immigrate(new: Array) -> Array:
            # In logarithms, as k can underflow where k times a Linnik variate does not.
            logs = draw_log_linnik(stream.fork(3), self.alpha, beta) + libm.log(clock) / self.alpha
            return jnp.where(diffusive, new, new + libm.exp(logs))

        new = when_any(~diffusive, jump, when_any(diffusive, diffuse, z))
        return jnp.where(dt == 0, z, when_any(~diffusive & (beta > 0), immigrate, new))
