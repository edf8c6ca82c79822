"""The part of the shape next to a singular origin, where a jump has a rate but no time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._math.elementary import log
from .._math.polynomials import by_precision
from ..curves._model import Model
from ..curves._origin import first_piece, power_laws


class Continuation(NamedTuple):
    """Up to `time` the shape grows by `mass`, and the rate is B u^ratio at the share u of that.
    Both are 0 where the curves are not continued."""

    time: Array
    mass: Array
    log_rate: Array
    ratio: Array

    def log_rate_after(self, growth: Array) -> Array:
        return self.log_rate + self.ratio * log(growth / self.mass)


def is_singular(model: Model, t: Array, log_rate: Array) -> Array:
    """Whether the rate, which has this logarithm at t, is 0, infinite or undefined there."""
    return ~jnp.isfinite(log_rate) & ~(model.rate_at(t) < 0)


def continuation(model: Model, edges: Array) -> Continuation | None:
    """For the first interval between `edges` that is not empty. None if no such rate needs one."""
    if model.regular_origin:
        return None
    start = edges[:1]
    first = jnp.where(edges > 0, edges, edges[-1]).min(keepdims=True)
    singular = is_singular(model, start, model.log_rate_at(start))
    horizon = jnp.where(singular, first_piece(model, first), 0)
    laws = power_laws(model, start, horizon)
    # An error in the exponent moves a large part by about that share, which is √mass deviations.
    error = laws.drift * jnp.minimum(laws.mass, jnp.sqrt(laws.mass))
    laws = laws.where(error <= by_precision(edges.dtype, 2e-3, 1e-6))
    fields = laws.time, laws.mass, laws.log_rate, laws.ratio
    return Continuation(*(field[0] for field in fields))


def log_rate_of_jump(
    model: Model, origin: Continuation | None, time: Array, growth: Array
) -> Array:
    """log b for a jump at `time`, by which the shape has grown by `growth` since the origin.
    NaN if the rate is not positive."""
    log_rate = model.log_rate_at(time)
    if origin is not None:
        log_rate = jnp.where(growth < origin.mass, origin.log_rate_after(growth), log_rate)
    return jnp.where(log_rate > -np.inf, log_rate, np.nan)


def origin_failure(model: Model, edges: Array) -> str | None:
    """What to say if the origin is singular, and the curves cannot be continued to it."""
    origin, start = continuation(model, edges), edges[:1]
    if origin is None or origin.time > 0 or not is_singular(model, start, model.log_rate_at(start)):
        return None
    return (
        f"The rate tends to 0 or infinity at t = 0, and in {edges.dtype} the curves do not follow "
        "powers of t there. If a formula cancels, as 1 - exp(-t) does, write it with jnp.expm1 or "
        "jnp.log1p. Otherwise shift the rate, to b(t + δ) for a small δ."
    )
