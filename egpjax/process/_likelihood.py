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
    values = process.increment(rows.start, rows.stop).logpdf(rows.change)
    return jnp.where(rows.counted, jnp.where(rows.change > 0, values, jnp.nan), 0).sum()
