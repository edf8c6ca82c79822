"""Draws that are made as logarithms, and may leave the range of floats."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._math.elementary import exp

_HEADROOM = 2.0**20
"""Room for the derivative of a draw's logarithm, by which the draw is multiplied."""


@jax.custom_jvp
def from_log(logs: Array) -> Array:
    """exp(logs), with the derivative 0 where that underflows or is about to overflow.

    A bounded function of a draw is flat there, and the chain rule would give 0 × inf.
    """
    return exp(logs)


@from_log.defjvp
def _from_log_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    draws = from_log(*primals)
    lost = (draws == 0) | (draws > float(jnp.finfo(draws.dtype).max) / _HEADROOM)
    return draws, jnp.where(lost, 0, jnp.where(lost, 0, draws) * tangents[0])
