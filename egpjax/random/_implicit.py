"""Pathwise derivatives for draws made by rejection."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def at_fixed_level(level: Callable[[Array], Array], draws: Array) -> Array:
    """`draws` as they are, moving with the parameters so that `level(draws)` stays put.

    `level` is elementwise and monotone, and closes over the parameters. If the law of its values
    does not depend on them, the derivative is unbiased (Figurnov et al. 2018). It is evaluated only
    when a derivative is asked for.
    """
    draws = lax.stop_gradient(draws)
    fixed = lax.stop_gradient(level(draws))
    return lax.custom_root(
        lambda x: level(x) - fixed,
        draws,
        lambda _, known: known,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
