"""The time scales of a process: when units fail, and whether the wear ever stops growing.

They are read off the Laplace exponent Λ(t) = ∫ log(1 + s/b) da from `start` to `start` + t. That is
summed crudely, on a geometric grid of t over the whole range of floats. The process has a finite
limit exactly if Λ has (Proposition 1 of Al Masry et al. 2017).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, log
from .._math.polynomials import by_precision
from .._math.reductions import reduce_rows
from .._math.roots import find_root
from ..curves._model import Model
from ..inversion._atoms import huge_rate

_STEPS_A_DOUBLING = 2
_TREND_STEPS = 6
"""The length of the windows, at the end of the grid, from which a trend is judged."""
_FAIR_CHANCE = 0.7
"""About log 2: the Λ at which half of all units have failed, if they fail by one jump."""
_LINEAR_BELOW = -40
"""Below this log x, log(1 + x) is x to the rounding of float64."""
_LEVEL_TREND = 1.001
"""A hazard that changes by less than this factor over two windows counts as constant."""


class TimeGrid(NamedTuple):
    """The curves on a geometric grid of the time since a start.

    Attributes:
        times: the end of each step.
        growth: of the shape over each step.
        log_rates: the greatest log b at the ends and the middle of each step.
        known: on how many steps the curves can be evaluated. Later ones have no growth.
    """

    times: Array
    growth: Array
    log_rates: Array
    known: Array

    @classmethod
    def of(cls, model: Model, start: Array) -> "TimeGrid":
        """The grid from one `start`. Its first step is 2⁻⁷⁰ in float32, and 2⁻²⁰⁰ in float64."""
        first, last = by_precision(start.dtype, -70, -200), jnp.finfo(start.dtype).maxexp - 2
        powers = (
            np.arange(first * _STEPS_A_DOUBLING, last * _STEPS_A_DOUBLING + 1) / _STEPS_A_DOUBLING
        )
        times = np.exp2(powers).astype(start.dtype)
        edges = start + np.concatenate([np.zeros(1, start.dtype), times])
        growth = jnp.diff(model.shape_at(edges))
        rates = model.log_rate_at(jnp.stack([edges[1:], (edges[1:] + edges[:-1]) / 2, edges[:-1]]))
        # Rounding may put a rate at 0 next to the origin, so only what follows a good step counts.
        good = (rates[0] > -np.inf) & jnp.isfinite(growth) & jnp.isfinite(model.slope_at(edges[1:]))
        step = lax.iota(np.int32, len(times))
        first_good = lax.argmax(jnp.append(good, True), 0, np.int32)
        known = lax.argmax(jnp.append(~good & (step > first_good), True), 0, np.int32)
        usable = step < known
        growth = jnp.where(usable & good, jnp.maximum(growth, 0), 0)
        rates = jnp.where(usable & good, jnp.fmax(rates[0], jnp.fmax(rates[1], rates[2])), 0)
        return cls(jnp.asarray(times), growth, rates, known)

    def map(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """`function(grid, *arguments)` for each element of a batch, which is the first axes."""
        shape = jnp.broadcast_shapes(self.known.shape, *(x.shape for x in arguments))
        fields = [jnp.broadcast_to(x, shape + x.shape[self.known.ndim :]) for x in self]
        for _ in shape:
            function = jax.vmap(function)
        fixed = (jnp.broadcast_to(lax.stop_gradient(x), shape) for x in arguments)
        return function(TimeGrid(*fields), *fixed)

    def typical_time(self, exponent: Array) -> Array:
        """When `exponent`, which is Λ for s = 1 / margin, shows a fair chance of failure."""
        return self.times[jnp.argmax(exponent >= jnp.minimum(_FAIR_CHANCE, exponent[-1] / 2))]

    def exponent_steps(self, s: Array) -> Array:
        """Each step's share of Λ, a little too small."""
        log_ratios = log(s) - self.log_rates
        # s / b may underflow while its product with the growth does not.
        by_mean = exp(log(self.growth) + jnp.minimum(log_ratios, 0))
        return jnp.where(
            log_ratios < _LINEAR_BELOW, by_mean, self.growth * libm.softplus(log_ratios)
        )

    def moment_steps(self, n: Array | int) -> Array:
        """Each step's share of ∫ da / bⁿ."""
        return jnp.where(self.growth > 0, exp(log(self.growth) - n * self.log_rates), 0)

    def final_hazard(self, margin: Array) -> Array:
        """The limit of the hazard, from its trend where the steps end.

        By then it is a′ log(1 + s/b), for the saddle point s at which ∫ da / (b + s) = margin.
        """
        steps = lax.iota(np.int32, len(self.times))
        # Steps with a huge shape leave no room for the sum.
        usable = (steps < self.known) & (jnp.cumsum(self.growth) < huge_rate(margin.dtype))
        ends = jnp.maximum(usable.sum() - 1 - np.array([2 * _TREND_STEPS, 0], np.int32), 1)
        growth = jnp.where(steps[None] <= ends[:, None], self.growth[None], 0)

        def shortfall(log_s: Array) -> Array:
            terms = -libm.logaddexp(self.log_rates[None], log_s[:, None])
            return log(margin) - libm.logsumexp(terms, axis=1, b=growth)

        bound = -2 * float(np.log(jnp.finfo(margin.dtype).tiny))
        log_s = find_root(shortfall, jnp.zeros(2, margin.dtype), -bound, bound)
        slopes = self.growth[ends] / (self.times[ends] - self.times[ends - 1])
        earlier, later = slopes * libm.softplus(log_s - self.log_rates[ends])
        trend = jnp.where(
            later > _LEVEL_TREND * earlier,
            np.inf,
            jnp.where(later < earlier / _LEVEL_TREND, 0, later),
        )
        return jnp.where(self.converges(self.exponent_steps(1 / margin)), 0, trend)

    def converges(self, steps: Array) -> Array:
        """Whether the sum of these terms, one for each step, would converge if the grid went on.

        The last three windows of steps decide. The sum converges if the last is clearly the
        smallest, or if they fall by a constant ratio, as under a power of t. The margins are
        empirical.
        """
        end = self.known - lax.iota(np.int32, len(steps)) - 1
        windows = [jnp.where(end // _TREND_STEPS == k, steps, 0) for k in range(3)]
        last, before, earlier, total = reduce_rows([*windows, steps])
        # A slow decay must be a true power law: 1 / (t log t) slows down, and diverges.
        decay, earlier_decay = 1 - last / before, 1 - before / earlier
        noise = by_precision(steps.dtype, 5e-5, 1e-11)
        steady = (decay > 20 * noise) & (jnp.abs(decay - earlier_decay) < 0.002 * decay + noise)
        return jnp.isfinite(total) & ((last <= 0.95 * before) | steady)

    def settling_time(self, steps: Array) -> Array:
        """The time after which a sum over the steps gains nothing. It is infinite if the sum
        diverges, and NaN if it converges too slowly to follow."""
        rest = lax.cumsum(steps, reverse=True)
        tolerance = by_precision(steps.dtype, 1e-8, 1e-15) * jnp.minimum(rest[0], 1e3)
        index = lax.argmin(jnp.append(rest > tolerance, False), 0, np.int32)
        settled = index < self.known - _TREND_STEPS
        time = jnp.where(settled, self.times[jnp.minimum(index + 1, len(steps) - 1)], np.nan)
        return jnp.where(self.converges(steps), time, np.inf)


@compiled(quick=lambda model, start: start.size == 1)
def time_grids(model: Model, start: Array) -> TimeGrid:
    """A grid from each of the times `start`. It is not differentiated."""
    model, start = lax.stop_gradient((model, start))
    grid = partial(TimeGrid.of, model)
    for _ in start.shape:
        grid = jax.vmap(grid)
    return grid(start)
