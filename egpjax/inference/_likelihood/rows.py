"""Readings as the likelihood needs them."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.trees import pytree, static
from ...process._likelihood import Increments
from .._readings.inspections import Inspections
from .filter import Schedule
from .stress import Spells


@pytree
class Rows:
    """An entry for each reading. `units` may be more than there are, and
    `longest` more than the readings of any one of them."""

    increments: Increments
    covariates: dict[str, Any]
    free: Any
    """Whether a row is the first reading of a unit whose level before it is unknown."""
    known_start: Any
    spells: Spells | None
    """None if each unit's stresses are constant."""
    units: int = static()
    longest: int = static()

    @classmethod
    def of(cls, inspections: Inspections, covariates: Collection[str]) -> "Rows":
        if absent := [name for name in covariates if name not in inspections.covariates]:
            raise ValueError(
                f"The inspections have no covariate {absent[0]!r}. "
                f"They have {list(inspections.covariates)}."
            )
        columns = {name: inspections.covariates[name] for name in covariates}
        known = inspections.initial is not None
        free = inspections._first() & (not known)
        sizes = len(inspections.labels), inspections._longest
        return cls(
            inspections._increments(), columns, free, known, Spells.of(inspections, columns), *sizes
        )

    def padded(self, size: int, units: int, longest: int = 0) -> "Rows":
        """With rows that count for nothing, so that data sets of a similar size compile once."""

        def repeat(column: np.ndarray) -> np.ndarray:
            return np.concatenate([column, np.repeat(column[-1:], size - len(column), 0)])

        increments, covariates, free, spells = jax.tree.map(repeat, self._columns())
        real = np.arange(size) < len(self.free)
        increments = increments._replace(counted=increments.counted & real)
        longest = max(longest, self.longest)
        return Rows(increments, covariates, free & real, self.known_start, spells, units, longest)

    def shared_between(self, devices: int) -> "Rows":
        """Whole units in parts of about equal size, on a new first axis."""
        unit = self.increments.unit
        owner = (np.searchsorted(unit, unit) * devices) // len(unit)
        size = np.bincount(owner).max()

        def part(device: int) -> Rows:
            mine = owner == device
            # A device with no unit gets a row that counts for nothing.
            index, real = (np.flatnonzero(mine), True) if mine.any() else ([0], False)
            increments, covariates, free, spells = jax.tree.map(
                lambda column: column[index], self._columns()
            )
            renumbered = increments._replace(
                unit=increments.unit - increments.unit[0], counted=increments.counted & real
            )
            rows = Rows(
                renumbered, covariates, free & real, self.known_start, spells, 0, self.longest
            )
            return rows.padded(size, units)

        units = int(np.bincount(owner[np.unique(unit, return_index=True)[1]]).max())
        return jax.tree.map(lambda *parts: np.stack(parts), *map(part, range(devices)))

    def _columns(self) -> tuple[Any, ...]:
        return self.increments, self.covariates, self.free, self.spells

    def with_change(self, change: Array) -> "Rows":
        return dataclasses.replace(self, increments=self.increments._replace(change=change))

    def cast(self, dtype: np.dtype) -> "Rows":
        def convert(leaf: Any) -> Any:
            return (
                leaf.astype(dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
            )

        return jax.tree.map(convert, self)

    def schedule(self, scales: int) -> Schedule:
        return Schedule.of(len(self.free), self.units, self.longest, scales)

    def by_unit(self, terms: Array) -> Array:
        """Sums over each unit's rows, which are the last axis."""
        sums = jax.ops.segment_sum(
            terms.T, self.increments.unit, self.units, indices_are_sorted=True
        )
        return sums.T
