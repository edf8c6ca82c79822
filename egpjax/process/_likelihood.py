"""The likelihood of exact readings."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._arrays.trees import is_concrete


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

    def _steps(self) -> tuple[Any, Any]: ...

    def _require_rising(self) -> None: ...


def log_likelihood(process: Any, readings: Readings) -> Array:
    readings._require_rising()
    rows = readings._increments()
    before_batch = (-1,) + (1,) * len(process.batch_shape)
    start, stop, change, counted = (column.reshape(before_batch) for column in rows[:4])
    law = process.increment(start, stop)
    if not is_concrete(start):
        # The times have been rounded, but the readings still know the lengths between them.
        length = readings._steps()[0].reshape(before_batch)
        law = dataclasses.replace(law, _shortfall=jnp.where(counted, length - (stop - start), 0))
    values = law.logpdf(change)
    return jnp.where(counted, jnp.where(change > 0, values, jnp.nan), 0).sum(0)
