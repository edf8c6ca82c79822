"""Stress that changes within a unit, by cumulative exposure (Nelson 1980).

A unit's age on the reference clock grows at the speed that its present stress gives, and its wear
depends on its past only through that age.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays.trees import is_concrete
from ..._math.tables import count_below
from ...curves import Curve
from .._readings.inspections import Inspections


class Spells(NamedTuple):
    """The spells of one stress that make up the time before each reading, on a last axis.

    `row` is the row to which each reading's spells belong, if not its own.
    """

    lengths: Any
    covariates: dict[str, Any]
    row: Any = None

    @classmethod
    def of(cls, readings: Inspections, names: Collection[str]) -> "Spells | None":
        """None if no unit's stress is known to change."""
        columns = {name: readings.covariates[name] for name in names}
        first, unread = readings._first(), readings._unread
        if not columns:
            return None
        if unread is None and is_concrete(columns, first):
            later = np.flatnonzero(~np.asarray(first))
            if all(
                np.array_equal(z[later], z[later - 1]) for z in map(np.asarray, columns.values())
            ):
                return None
        numpy, length = readings._module(), readings._steps()[0]
        if unread is None:
            return cls(length[:, None], {name: z[:, None] for name, z in columns.items()})
        row, lead = unread.row, unread.lead
        # The unread rows are in order, and the reading's own spell comes last.
        place = numpy.arange(len(row)) - numpy.searchsorted(row, row)
        width = 1 + (int(place.max()) + 1 if numpy is np else len(row))

        def table(at_readings: Any, others: Any) -> Any:
            full = numpy.repeat(numpy.asarray(at_readings)[:, None], width, 1)
            if numpy is jnp:
                return full.at[row, place].set(others)
            full[row, place] = others
            return full

        leads = numpy.minimum(table(0 * length, lead), length[:, None])
        lengths = numpy.concatenate([length[:, None], leads[:, :-1]], 1) - leads
        return cls(
            lengths, {name: table(z, unread.covariates[name]) for name, z in columns.items()}
        )


def running_ages(elapsed: Array, unit: Array) -> tuple[Array, Array]:
    """The sums of `elapsed` within each unit, before each row and with it."""

    def add(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    after = lax.associative_scan(add, (unit, elapsed))[1]
    return jnp.where(jnp.diff(unit, prepend=-1) == 0, jnp.roll(after, 1), 0), after


class Scheduled(Curve):
    """factor × curve(age), where the speed of the age and the factor change at the `knots`.

    There is one more of the `speeds` and of the `factors` than there are knots. As a shape it must
    have factors of 1.
    """

    curve: Any
    knots: Any
    speeds: Any
    factors: Any

    def __call__(self, t: Any) -> Array:
        starts, ages = self._corners()
        spell = count_below(starts[1:], jnp.asarray(t), inclusive=True)
        speed, factor = (jnp.asarray(x)[spell] for x in (self.speeds, self.factors))
        return factor * self.curve(ages[spell] + speed * (t - starts[spell]))

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return isinstance(self.curve, Curve) and self.curve.monotone

    def breaks(self) -> Array:
        ages = self.curve.breaks() if isinstance(self.curve, Curve) else ()
        return jnp.concatenate([self._corners()[0][1:], self.time_at(ages)])

    def inverse(self, value: Array) -> Array | None:
        age = self.curve.inverse(value) if isinstance(self.curve, Curve) else None
        return None if age is None else self.time_at(age)

    def time_at(self, age: Any) -> Array:
        starts, ages = self._corners()
        age = jnp.asarray(age, ages.dtype)
        spell = count_below(ages[1:], age, inclusive=True)
        return starts[spell] + (age - ages[spell]) / jnp.asarray(self.speeds)[spell]

    def _corners(self) -> tuple[Array, Array]:
        """The time and the age at which each spell starts."""
        starts = jnp.pad(jnp.maximum(self.knots, 0), (1, 0))
        return starts, jnp.pad(jnp.cumsum(jnp.diff(starts) * self.speeds[:-1]), (1, 0))
