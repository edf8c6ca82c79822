"""Galton-Watson processes, with and without immigration."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree
from .._arrays.types import Numbers
from .._loops.control import scan
from .._math.elementary import exp, log1p, safe_log
from .._shell.checked import Checked
from .._shell.checks import as_shape, require, require_probability, require_size
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient
from ..random._stream import Stream
from ._counts import CountLaw, in_unit_interval, require_count_law

# fₙ(s) with its complement, and the logarithm of the immigrants' factors so far.
_Composition = tuple[tuple[Array, Array], Array]


@pytree
class GaltonWatson(Checked):
    """Each individual is replaced by a family from `offspring`, and `immigration` then adds more.

    With generating functions f and g, E[s^Z(n+1) | Z(n)] = f(s)^Z(n) g(s) (Athreya and Ney 1972).

    >>> process = egp.branching.GaltonWatson(egp.branching.StableOffspring(alpha=1.0, c=0.5))
    >>> float(process.extinction_probability(2))
    0.625
    """

    offspring: CountLaw
    immigration: CountLaw | None = None
    _failure: ClassVar = (
        "A population overflowed, or passed the largest that its offspring law can sum. Take "
        "fewer generations, or call under jax.jit, where only the paths concerned are NaN."
    )

    def sample(
        self,
        key: Array,
        generations: int,
        sample_shape: Sequence[int] = (),
        *,
        initial: Numbers = 1,
    ) -> Array:
        """Exact paths of shape `sample_shape + batch_shape + (generations + 1,)`, from `initial`.

        Families are counted by size, so a generation costs far less than one draw an individual.
        Counts are floats, which cannot wrap around: they are exact integers up to 2²⁴ in float32
        and 2⁵³ in float64, and rounded beyond. `initial` broadcasts against the paths.

        Args:
            key: a PRNG key.
            generations: how many follow the first.
            sample_shape: how many independent draws to make.
            initial: the size of the first, a whole number.

        Raises:
            ValueError: if a population overflows, or is too large for its offspring law to sum.
                Under `jit` only the paths concerned are NaN.
        """
        generations = require_size("generations", generations, least=0)
        initial = self._require_initial(initial)
        shape = as_shape("sample_shape", sample_shape)
        method = GaltonWatson._sample
        return self._run(method, initial, key=key, generations=generations, shape=shape)

    def generating_function(self, s: Numbers, generations: int, *, initial: Numbers = 1) -> Array:
        """E s^Z after this many generations, for s in [0, 1], which broadcasts with `initial`."""
        generations = require_size("generations", generations, least=0)
        require_probability("s", s)
        self._require_initial(initial)
        return self._run(GaltonWatson._generating_function, s, initial, generations=generations)

    def extinction_probability(self, generations: int, *, initial: Numbers = 1) -> Array:
        """P(Z = 0) after this many generations. With immigration, 0 is not for ever."""
        return self.generating_function(0, generations, initial=initial)

    def mean(self, generations: int, *, initial: Numbers = 1) -> Array:
        """E Z after this many generations, which may be inf."""
        return self._moments(generations, initial)[0]

    def var(self, generations: int, *, initial: Numbers = 1) -> Array:
        """Var Z after this many generations, which may be inf."""
        return self._moments(generations, initial)[1]

    def _moments(self, generations: int, initial: Numbers) -> tuple[Array, Array]:
        generations = require_size("generations", generations, least=0)
        initial = self._require_initial(initial)
        return self._run(GaltonWatson._mean_and_var, initial, generations=generations)

    def _mean_and_var(self, initial: Array, generations: int) -> tuple[Array, Array]:
        """The mean and the variance, by a recursion over the generations.

        With families of mean m and variance v, E Z′ = m E Z and Var Z′ = m² Var Z + v E Z. The
        immigrants then add their mean and their variance.
        """
        m, v = self.offspring._mean(), self.offspring._var()
        arrivals = self.immigration

        def advance(moments: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            mean, var = moments
            mean, var = _times(m, mean), _times(m * m, var) + _times(v, mean)
            if arrivals is not None:
                mean, var = mean + arrivals._mean(), var + arrivals._var()
            return (mean, var), None

        initial = jnp.where(_is_count(initial), initial, np.nan)
        return scan(advance, (initial, 0 * initial), length=generations)[0]

    def _require_initial(self, initial: Numbers) -> Numbers:
        _, initial = self._cast(initial)
        require("initial", initial, _is_count, "a whole number from 0 up")
        return initial

    def _check_parts(self) -> None:
        require_count_law("offspring", self.offspring)
        if self.immigration is not None:
            require_count_law("immigration", self.immigration)

    def _sample(
        self, key: Array, initial: Array, generations: int, shape: tuple[int, ...]
    ) -> Array:
        """Z(n + 1) is the offspring of Z(n) parents, drawn as one sum, plus the immigrants."""
        process, initial = refuse_gradient("The Galton-Watson sampler", (self, initial))
        add_up = process.offspring._sum_sampler()

        def draw(stream: Stream, initial: Array) -> Array:
            def advance(population: Array, generation: Array) -> tuple[Array, Array]:
                births, arrivals = stream.fork(generation).split(2)
                population = add_up(births, population)
                if process.immigration is not None:
                    population += process.immigration._draw(arrivals)
                return population, population

            start = jnp.broadcast_to(initial, stream.lane.shape)
            later = scan(advance, start, jnp.arange(generations, dtype=np.int32))[1]
            return jnp.concatenate([start[None], later])

        valid = _is_count(initial) & process._valid()
        return draw_array(draw, key, shape, jnp.where(valid, initial, np.nan))

    def _generating_function(self, s: Array, initial: Array, generations: int) -> Array:
        """fₙ(s)^initial × g(s) g(f₁(s)) ⋯ g(fₙ₋₁(s)), where fₙ is f applied n times.

        1 − fₙ(s) is carried beside fₙ(s), because it is the one that is small after many
        generations.
        """

        def compose(carry: _Composition, _: None) -> tuple[_Composition, None]:
            pair, log_product = carry
            if self.immigration is not None:
                log_product += _log(*self.immigration._transform(*pair))
            return (self.offspring._transform(*pair), log_product), None

        s = in_unit_interval(s)
        (pair, log_product), _ = scan(compose, ((s, 1 - s), 0 * s), length=generations)
        log_family, log_product, initial = jnp.broadcast_arrays(_log(*pair), log_product, initial)
        value = exp(initial * jnp.where(initial == 0, 0, log_family) + log_product)
        return jnp.where(_is_count(initial), value, np.nan)


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value < np.inf) & (value == value.round())


def _times(a: Array, b: Array) -> Array:
    """With 0 × inf = 0: where nobody lives, the size of a family does not matter."""
    nothing = (a == 0) & (b == np.inf) | (a == np.inf) & (b == 0)
    return jnp.where(nothing, 0, a) * jnp.where(nothing, 0, b)


def _log(value: Array, gap: Array) -> Array:
    """log(value), from whichever of it and gap = 1 − value is the smaller."""
    return jnp.where(gap < 0.5, log1p(-jnp.where(gap < 0.5, gap, 0)), safe_log(value))
