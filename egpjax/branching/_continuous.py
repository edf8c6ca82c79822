"""The stable continuous-state branching process, with or without immigration."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, default, pytree
from .._arrays.types import Numbers, Parameter
from .._loops.blocks import when_any
from .._loops.control import scan
from .._math.elementary import exp, log, log1p, power
from .._math.programs import Traced, accurately, as_traced
from .._shell.checked import NONNEGATIVE, POSITIVE, Checked
from .._shell.checks import as_shape, is_nonnegative, require, require_nonnegative
from .._shell.differences import time_steps
from .._shell.paths import require_paths, sum_for_each, transitions
from ..random._heavy_tailed import draw_log_linnik
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient
from ..random._poisson import draw_poisson
from ..random._stream import Stream
from ._counts import INDEX
from ._feller import FellerTransition, draw_transition, log_transition
from ._jump import JumpLaw
from ._jump_sampler import draw_jump_sum

_MAX_FAMILIES = 2**25
"""The largest z/k. With its rejected candidates, the sum stays within `compound_sum`'s limit."""
_ONLY_FELLER = "1: only the Feller diffusion has a density here. Otherwise use laplace_transform"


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

    alpha: Parameter
    c: Parameter
    d: Parameter = default(0.0)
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
        times: Numbers,
        sample_shape: Sequence[int] = (),
        *,
        initial: Numbers = 1,
    ) -> Array:
        """Paths of shape `sample_shape + batch_shape + times.shape`, with exact transitions.

        A step from z is k (L + τ₁ + … + τ_N), with N ~ Poisson(z/k) and L the Linnik variate of
        the immigrants. Each path pays for its own jumps. For alpha < 1, a z/k above 2²⁵ gives NaN
        from there on, or an error outside `jit`. Differentiating a path raises.

        Args:
            key: a PRNG key.
            times: sorted, from 0 on, and as irregular as need be.
            sample_shape: the batch of paths.
            initial: the value at time 0, which broadcasts against the paths.
        """
        _, _, initial = as_floats(self, times, initial)
        gaps = time_steps(times, initial.dtype)
        require_nonnegative("initial", initial)
        shape = as_shape("sample_shape", sample_shape)
        return self._run(StableCBI._sample, gaps, initial, key=key, shared=1, shape=shape)

    def mean(self, t: Numbers, *, initial: Numbers = 1) -> Array:
        """E Z(t) = initial + d t. Immigration makes it inf unless alpha = 1."""
        return self._moments(t, initial)[0]

    def var(self, t: Numbers, *, initial: Numbers = 1) -> Array:
        """Var Z(t) = c t (2 initial + d t) for alpha = 1. Below that it is inf, unless it is 0."""
        return self._moments(t, initial)[1]

    def transition(self, t: Numbers, *, initial: Numbers = 1) -> FellerTransition:
        """The law of Z(t) from Z(0) = `initial`, for the Feller diffusion: alpha = 1, and t > 0.

        Raises:
            ValueError: if alpha is not 1. `laplace_transform` and `sample` take any alpha.
        """
        require("alpha", as_floats(self.alpha)[0], lambda alpha: alpha == 1, _ONLY_FELLER)
        law = FellerTransition(self, t, initial)
        law._cast()[0]._check()
        return law

    def log_likelihood(
        self, times: Numbers, values: Numbers, *, initial: Numbers | None = None
    ) -> Array:
        """The sum of the log-densities of the transitions of paths of the Feller diffusion.

        Without immigration, a value of 0 gets the log-probability of extinction.

        Args:
            times: sorted, from 0 on.
            values: paths of shape `(..., len(times))`.
            initial: the value at time 0. With `None`, each path is followed from its first value.

        Returns:
            One sum for each process of the batch, which broadcasts against the paths.

        Raises:
            ValueError: if alpha is not 1.
        """
        require("alpha", as_floats(self.alpha)[0], lambda alpha: alpha == 1, _ONLY_FELLER)
        _, _, values, initial = as_floats(self, times, values, initial)
        gaps = time_steps(times, values.dtype)
        require_paths(gaps, values)
        if initial is not None:
            require_nonnegative("initial", initial)
        batch = self.batch_shape
        first = values[..., :1].sum(-1) if initial is None else initial
        steps = transitions(values, first, batch, gaps)
        steps = [column[int(initial is None) :] for column in steps]
        return sum_for_each(self._run(log_transition, *steps), batch)

    def laplace_transform(self, s: Numbers, t: Numbers, *, initial: Numbers = 1) -> Array:
        """E exp(−s Z(t)) from Z(0) = `initial`, for s ≥ 0. The arguments broadcast."""
        for name, value in (("s", s), ("t", t), ("initial", initial)):
            require_nonnegative(name, value)
        return self._run(StableCBI._laplace_transform, s, t, initial)

    def extinction_probability(self, t: Numbers, *, initial: Numbers = 1) -> Array:
        """P(Z(t) = 0): exp(−initial/k) without immigration, and 0 with it. t may be inf."""
        require("t", t, lambda t: t >= 0, "at least 0")
        require_nonnegative("initial", initial)
        return self._run(StableCBI._extinction_probability, t, initial)

    def sample_expectation(
        self,
        key: Array,
        derivative: Callable[[Array, Array], ArrayLike],
        t: Numbers,
        sample_shape: Sequence[int] = (),
        *,
        initial: Numbers = 1,
    ) -> Array:
        """Unbiased estimates of E θ(Z(t)), of shape `sample_shape + batch_shape`, to be averaged.

        One is exp(z/k) kⁿ θ⁽ⁿ⁾(k (L + ζ₁ + … + ζₙ)), where n is Poisson(z/k) and the ζ have the
        law `jump_law.integrated_tail()`. It holds if Σ zⁿ sup |θ⁽ⁿ⁾| / n! is finite. Its variance
        grows as exp(z/k), so it suits a small z/k; otherwise average θ over `sample`.

        Args:
            key: a PRNG key.
            derivative: `derivative(n, x)` is θ⁽ⁿ⁾(x), for two numbers, of which n is a whole one.
            t: the time.
            sample_shape: the shape of the batch of independent estimates.
            initial: the value at time 0.
        """
        for name, value in (("t", t), ("initial", initial)):
            require_nonnegative(name, value)
        process, t, initial = as_floats(self, t, initial)
        theta = as_traced("derivative", derivative, *np.ones(2, process.c.dtype))
        shape = as_shape("sample_shape", sample_shape)
        method = StableCBI._sample_expectation
        return self._run(method, theta, t, initial, key=key, shared=1, shape=shape)

    def _moments(self, t: Numbers, initial: Numbers) -> tuple[Array, Array]:
        for name, value in (("t", t), ("initial", initial)):
            require_nonnegative(name, value)
        return self._run(StableCBI._mean_and_var, t, initial)

    def _mean_and_var(self, t: Array, initial: Array) -> tuple[Array, Array]:
        t, initial = jnp.broadcast_arrays(t, initial)
        t = jnp.where(is_nonnegative(t) & is_nonnegative(initial), t, np.nan)
        mean, var = initial + self.d * t, self.c * t * (2 * initial + self.d * t)
        heavy = self.alpha < 1
        mean = jnp.where(heavy & (self.d * t > 0), np.inf, mean)
        return mean, jnp.where(heavy & (var > 0), np.inf, var)

    def _sample_expectation(
        self, key: Array, derivative: Traced, t: Array, initial: Array, shape: tuple[int, ...]
    ) -> Array:
        """The estimator of `sample_expectation`.

        For a smooth g and a jump τ, E g(τ) − g(0) = E g′(ζ), where ζ has the integrated tail of τ.
        Applying that to each jump of a transition, and summing over their Poisson number, gives

            E θ(Z(t)) = Σₙ (zⁿ/n!) E θ⁽ⁿ⁾(k (L + ζ₁ + … + ζₙ)).

        A draw takes one term of this sum, with a Poisson(z/k) index, and divides it by that index's
        probability.
        """
        process, t, initial = refuse_gradient("This estimator", (self, t, initial))
        alpha, c, d = process.alpha, process.c, process.d

        def draw(stream: Stream, t: Array, z: Array) -> tuple[Array, Array, Array]:
            scale = power(alpha * c * jnp.where(t == 0, 1, t), 1 / alpha)
            families = jnp.where(t == 0, 0, z / scale)
            count = draw_poisson(stream.fork(0), families)
            # Linnik variates of one index add up their shapes.
            logs = draw_log_linnik(stream.fork(1), alpha, (count + d / c) / alpha)
            point = jnp.where(t == 0, z, scale * exp(logs))
            return count, point, exp(families + count * log(scale))

        t, initial = (jnp.where(is_nonnegative(x), x, np.nan) for x in (t, initial))
        count, point, weight = draw_array(draw, key, shape, t, initial)
        values = jax.vmap(accurately(derivative))(count.ravel(), point.ravel())
        return weight * values.astype(weight.dtype).reshape(shape)

    def _laplace_transform(self, s: Array, t: Array, initial: Array) -> Array:
        s, t, initial = jnp.broadcast_arrays(s, t, initial)
        log_u = log1p(self.alpha * self.c * t * power(s, self.alpha)) / self.alpha
        value = exp(-self.d / self.c * log_u - initial * (s * exp(-log_u)))
        valid = is_nonnegative(s) & is_nonnegative(t) & is_nonnegative(initial)
        return jnp.where(valid, value, np.nan)

    def _extinction_probability(self, t: Array, initial: Array) -> Array:
        t, initial = jnp.broadcast_arrays(t, initial)
        inverse_scale = power(self.alpha * self.c * jnp.where(t == 0, 1, t), -1 / self.alpha)
        later = exp(-initial * jnp.minimum(inverse_scale, jnp.finfo(t.dtype).max))
        value = jnp.where(t == 0, initial == 0, jnp.where(self.d > 0, 0, later))
        return jnp.where((t >= 0) & is_nonnegative(initial), value, np.nan)

    def _sample(self, key: Array, gaps: Array, initial: Array, shape: tuple[int, ...]) -> Array:
        process, gaps, initial = refuse_gradient("The CBI sampler", (self, gaps, initial))

        def draw(stream: Stream, initial: Array) -> Array:
            def advance(z: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                z = process._draw_transition(stream.fork(inputs[0]), z, inputs[1])
                return z, z

            start = jnp.broadcast_to(initial, stream.lane.shape)
            return scan(advance, start, (jnp.arange(gaps.size, dtype=np.int32), gaps.ravel()))[1]

        valid = is_nonnegative(initial) & is_nonnegative(gaps).all() & process._valid()
        paths = draw_array(draw, key, shape, jnp.where(valid, initial, np.nan))
        return paths.reshape(shape + gaps.shape)

    def _draw_transition(self, stream: Stream, z: Array, dt: Array) -> Array:
        """Z after a time dt from z: k (L + τ₁ + … + τ_N), with k = (alpha c dt)^(1/alpha).

        N is Poisson(z/k), and counts the families that survive. L is the immigrants' Linnik
        variate, of shape d/(alpha c). For alpha = 1 the whole sum has a closed form, which costs
        the same for any N.
        """
        z, clock = jnp.broadcast_to(z, stream.lane.shape), self.alpha * self.c * dt
        scale = power(clock, 1 / self.alpha)
        families = jnp.where((z == 0) | (dt == 0), 0, z / scale)
        beta, diffusive = self.d / (self.alpha * self.c), self.alpha == 1

        def diffuse(new: Array) -> Array:
            return jnp.where(diffusive, draw_transition(stream.fork(0), z, clock, beta), new)

        def jump(new: Array) -> Array:
            affordable = jnp.where(~diffusive & (families <= _MAX_FAMILIES), families, np.nan)
            total = draw_jump_sum(stream.fork(2), self.alpha, affordable)
            return jnp.where(diffusive, new, jnp.where(total == 0, 0, scale * total))

        def immigrate(new: Array) -> Array:
            # In logarithms, as k can underflow where k times a Linnik variate does not.
            logs = draw_log_linnik(stream.fork(3), self.alpha, beta) + log(clock) / self.alpha
            return jnp.where(diffusive, new, new + exp(logs))

        new = when_any(~diffusive, jump, when_any(diffusive, diffuse, z))
        return jnp.where(dt == 0, z, when_any(~diffusive & (beta > 0), immigrate, new))
