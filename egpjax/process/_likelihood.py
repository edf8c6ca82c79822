"""The likelihood of exact readings."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Increments(NamedTuple):
    """A row for each reading, sorted by unit and time: the change since the reading before it.

    A row that is not `counted` is a unit's starting point, or padding. It holds a stand-in.
    """

    start: Any
    stop: Any
    change: Any
    counted: Any
    unit: Any


class Readings(Protocol):
    """What the process needs of `Inspections`."""

    def _increments(self) -> Increments: ...

    def _require_rising(self) -> None: ...


def log_likelihood(process: Any, readings: Readings) -> Array:
    readings._require_rising()
    rows = readings._increments()
    before_batch = (-1,) + (1,) * len(process.batch_shape)
    start, stop, change, counted = (column.reshape(before_batch) for column in rows[:4])
    values = process.increment(start, stop).logpdf(change)
    return jnp.where(counted, jnp.where(change > 0, values, jnp.nan), 0).sum(0)
