"""The likelihood of a transition of an OU process, from the law of its innovation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.checks import is_nonnegative
from ._base import Innovation, SelfDecomposable
from ._paths import decay_terms


def log_transition(
    marginal: SelfDecomposable,
    value: Array,
    previous: Array,
    step: Array,
    clock: Array,
    resolution: Array,
) -> Array:
    """The log-density of the innovation, or the log-probability of one too small to show.

    `clock` is decay times the time, whose rounding is an error in the step.
    """
    value, previous, step, clock, resolution = jnp.broadcast_arrays(
        value, previous, step, clock, resolution
    )
    whole, part = decay_terms(step)
    jump = (value - whole * previous) - part * previous
    slack = lax.stop_gradient(_slack(previous, whole + part, clock, resolution))
    censored = jump <= slack
    law = Innovation(marginal, step)._evaluator()(jnp.where(censored, slack, jump))
    score = jnp.where(jump < -slack, -np.inf, jnp.where(censored, law.cdf, law.pdf))
    valid = is_nonnegative(value) & is_nonnegative(previous) & is_nonnegative(resolution)
    return jnp.where(valid, score, np.nan)


def least_value(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).tiny)


def _slack(previous: Array, rho: Array, clock: Array, resolution: Array) -> Array:
    """How far from rho × previous the rounding of values and times can put a jumpless value."""
    relative = float(jnp.finfo(previous.dtype).eps) * (4 + 2 * clock)
    return rho * previous * relative + resolution * (1 + rho) / 2 + least_value(previous)
