"""The joint density of the largest jumps (Dassios and Zhang 2023, Theorems 2 and 5)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._loops.compiling import compiled
from .._loops.recurrences import running
from .._math.elementary import exp, log
from .._shell.ranked import on_ordered
from ._levy import log_tail, masked


@compiled("in_logs")
def log_density(alpha: Array, sigma: Array, jumps: Array, in_logs: bool) -> Array:
    """Σ log ν(Jₖ) − N(Jₙ): a jump at each of the n places, and no other jump above the last.

    ν is the Lévy density and N its tail. With `in_logs`, `jumps` holds logarithms.
    """

    def inside(x: Array, log_x: Array) -> Array:
        mass, index, log_sum, total, last = jnp.broadcast_arrays(
            *masked(alpha, sigma), log_x.sum(-1), x.sum(-1), log_x[..., -1]
        )
        intensity = x.shape[-1] * log(mass) - (1 + index) * log_sum - total
        return intensity - exp(log_tail(mass, index, last)[0])

    return on_ordered(inside, jumps, in_logs=in_logs, rising=False)


@compiled()
def log_density_of_ratios(alpha: Array, sigma: Array, largest: Array, ratios: Array) -> Array:
    """The density of the jumps times J₁ ⋯ Jₙ₋₁, the Jacobian of the change to J₁ and the ratios."""
    batch = np.broadcast_shapes(largest.shape, ratios.shape[:-1])
    columns = [(largest[..., None], 1), (ratios, ratios.shape[-1])]
    factors = jnp.concatenate([jnp.broadcast_to(x, (*batch, n)) for x, n in columns], axis=-1)
    inside = (factors > 0) & (factors < np.inf)
    outside = jnp.any(~inside & ~jnp.isnan(factors), -1) | jnp.any(factors[..., 1:] > 1, -1)
    logs = running(jnp.add, log(jnp.where(outside[..., None], 1, factors)), axis=-1)
    value = log_density(alpha, sigma, jnp.where(outside[..., None], -np.inf, logs), True)
    return value + jnp.broadcast_to(logs[..., :-1].sum(-1), value.shape)
