"""The likelihood of the paths of a Markov process, from that of each transition."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import require_nonnegative, require_times


def require_paths(times: Any, values: Any) -> None:
    require_times(times)
    require_nonnegative("values", values)
    if times.ndim != 1 or values.shape[-1:] != times.shape:
        raise ValueError(
            f"values must have one entry for each time on their last axis, got shape "
            f"{values.shape} for times of shape {times.shape}."
        )


def transitions(times: Any, values: Any, initial: Any, batch: tuple[int, ...]) -> list[Array]:
    """Each value, the one before it, its time, and the time before it. Time is the first axis, and
    the others broadcast against the `batch` of processes."""
    shape = np.broadcast_shapes(values.shape[:-1], np.shape(initial), (1,) * len(batch))
    values = jnp.moveaxis(jnp.broadcast_to(values, shape + times.shape), -1, 0)
    previous = jnp.concatenate([jnp.broadcast_to(initial, shape)[None], values])[:-1]
    times = jnp.reshape(times, (len(times),) + (1,) * len(shape))
    return [values, previous, times, jnp.concatenate([jnp.zeros_like(times[:1]), times[:-1]])]


def sum_for_each(terms: Array, batch: tuple[int, ...]) -> Array:
    """Over all the axes along which the processes of the batch do not differ."""
    terms = terms.sum(tuple(range(terms.ndim - len(batch))))
    return terms.sum([axis for axis, size in enumerate(batch) if size == 1], keepdims=True)
