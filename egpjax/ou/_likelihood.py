"""The likelihood of a transition of an OU process, from the law of its innovation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_array
from .._loops.stages import array_module
from .._shell.checks import is_nonnegative
from .._shell.differences import is_exact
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
    impossible. `clock` is decay times the `rounded_span`.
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


def rounded_span(times: Any, steps: Any) -> Any:
    """For each step, the time whose rounding in the working precision is an error in it.

    Times that were subtracted in float64 get the allowance of the same times counted from the first
    one, since the path may have been drawn on those in float32.
    """
    if not is_exact(times) or steps.dtype == np.float64:
        return as_array(times, steps.dtype)
    module = array_module(steps)
    since_first = module.cumsum(module.where(np.arange(len(steps)) > 0, steps, 0))
    share = float(np.finfo(np.float64).eps / np.finfo(np.float32).eps)
    return module.maximum(since_first, steps) + share * as_array(times, steps.dtype)


def least_value(like: Array) -> float:
    """The value below which a path cannot be told from 0, a little above the smallest float."""
    return 4 * float(jnp.finfo(like.dtype).tiny)


def _rounding_tolerance(previous: Array, rho: Array, clock: Array, resolution: Array) -> Array:
    """How far from rho × previous the rounding of values and times can put a jumpless value."""
    relative = float(jnp.finfo(previous.dtype).eps) * (4 + 2 * clock)
    return rho * previous * relative + resolution * (1 + rho) / 2 + least_value(previous)
