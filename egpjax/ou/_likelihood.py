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
    """The log-likelihood of `value` after `previous`, from the innovation value − rho × previous.

    An innovation above the rounding tolerance gets its log-density. One within the tolerance of 0
    cannot be told from 0, so it is censored and gets log P(W ≤ tolerance). One further below is
    impossible. `clock` is decay times the time, whose rounding is an error in the step.
    """
    value, previous, step, clock, resolution = jnp.broadcast_arrays(
        value, previous, step, clock, resolution
    )
    whole, part = decay_terms(step)
    jump = (value - whole * previous) - part * previous
    tolerance = lax.stop_gradient(_rounding_tolerance(previous, whole + part, clock, resolution))
    censored = jump <= tolerance
    law = Innovation(marginal, step)._evaluator()(jnp.where(censored, tolerance, jump))
    score = jnp.where(jump < -tolerance, -np.inf, jnp.where(censored, law.cdf, law.pdf))
    valid = is_nonnegative(value) & is_nonnegative(previous) & is_nonnegative(resolution)
    return jnp.where(valid, score, np.nan)


def least_value(like: Array) -> float:
    """The value below which a path cannot be told from 0, a little above the smallest float."""
    return 4 * float(jnp.finfo(like.dtype).tiny)


def _rounding_tolerance(previous: Array, rho: Array, clock: Array, resolution: Array) -> Array:
    """How far from rho × previous the rounding of values and times can put a jumpless value."""
    relative = float(jnp.finfo(previous.dtype).eps) * (4 + 2 * clock)
    return rho * previous * relative + resolution * (1 + rho) / 2 + least_value(previous)
