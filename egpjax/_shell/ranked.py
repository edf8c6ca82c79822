"""Ranks, and sequences of positive values in order, as ranked jumps and records share them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._math.elementary import exp, log
from .checked import Domain
from .checks import is_number, require


def is_rank(rank: Any) -> Any:
    return (rank >= 1) & (rank % 1 == 0)


RANK = Domain(is_rank, "a whole number from 1 up", pointwise=True)


def require_rank(name: str, rank: Any) -> None:
    require(name, rank, RANK.holds, RANK.must_be)


def require_sequence(name: str, values: Array, least: int = 1) -> None:
    if values.ndim == 0 or values.shape[-1] < least:
        raise ValueError(f"{name} must hold its values on a last axis, got shape {values.shape}.")
    require(name, values, is_number, "numbers")


def on_ordered(
    log_density: Callable[[Array, Array], Array], values: Array, *, in_logs: bool, rising: bool
) -> Array:
    """`log_density(x, log x)` of sequences along the last axis, and −∞ off their support.

    The support is the positive sequences in order. Ties count as in order: rounding makes them.
    """
    earlier, later = values[..., :-1], values[..., 1:]
    inside = (values > (-np.inf if in_logs else 0)) & (values < np.inf)
    supported = jnp.all(inside, -1) & jnp.all(later >= earlier if rising else later <= earlier, -1)
    safe = jnp.where(supported[..., None], values, 1)
    value = log_density(*((exp(safe), safe) if in_logs else (safe, log(safe))))
    missing = jnp.broadcast_to(jnp.isnan(values).any(-1), value.shape) | jnp.isnan(value)
    return jnp.where(missing, np.nan, jnp.where(supported, value, -np.inf))
