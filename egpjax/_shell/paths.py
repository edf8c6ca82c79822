"""The likelihood of the paths of a Markov process, from that of each transition."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import require_nonnegative


def require_paths(steps: Any, values: Any) -> None:
    require_nonnegative("values", values)
    if steps.ndim != 1 or values.shape[-1:] != steps.shape:
        raise ValueError(
            f"values must have one entry for each time on their last axis, got shape "
            f"{values.shape} for times of shape {steps.shape}."
        )


def transitions(values: Any, initial: Any, batch: tuple[int, ...], *by_time: Any) -> list[Array]:
    """Each value, the one before it, and the vectors `by_time`. Time is the first axis, and the
    others broadcast against the `batch` of processes."""
    shape = np.broadcast_shapes(values.shape[:-1], np.shape(initial), (1,) * len(batch))
    values = jnp.moveaxis(jnp.broadcast_to(values, shape + values.shape[-1:]), -1, 0)
    previous = jnp.concatenate([jnp.broadcast_to(initial, shape)[None], values])[:-1]
    return [values, previous, *(x.reshape((len(x),) + (1,) * len(shape)) for x in by_time)]


def sum_for_each(terms: Array, batch: tuple[int, ...]) -> Array:
    """Over all the axes along which the processes of the batch do not differ."""
    terms = terms.sum(tuple(range(terms.ndim - len(batch))))
    return terms.sum([axis for axis, size in enumerate(batch) if size == 1], keepdims=True)
