"""Readings drawn from a model, for the units and times of real ones."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.blocks import map_rows
from ..._numerics.compiling import compiled
from ...curves import Constant
from ...random._gamma import draw_gamma
from ...random._stream import Stream
from ...samplers import Exact
from .._readings.inspections import Inspections
from .formula import CastModel, Exposure
from .rows import Rows

GRID_POINTS = 120
PATHS = 4000
"""The sizes for plots and checks. With one pair of them, all share a compilation."""


def true_levels(
    model: Any, key: Array, times: np.ndarray, level: float, covariates: Any, decreasing: bool
) -> np.ndarray:
    """Paths of new units, free of measurement error, that are at `level` at the first time."""
    columns = {name: np.full(len(times), z) for name, z in covariates.items()}
    design = Inspections(
        0, times, np.full(len(times), level), columns, initial="unknown", decreasing=decreasing
    )
    exact = dataclasses.replace(model, noise=None, resolution=None)
    return np.asarray(exact.simulate(key, design, (PATHS,)))


def simulate_values(
    cast: CastModel, rows: Rows, inspections: Inspections, key: Array, shape: tuple[int, ...]
) -> Array:
    values, _ = simulate(cast, rows, inspections, key, math.prod(shape))
    return values.reshape(*shape, len(inspections))


def simulate(
    cast: CastModel, rows: Rows, inspections: Inspections, key: Array, count: int
) -> tuple[Array, Array]:
    """`count` sets of readings, and their changes, which keep digits that the readings lose."""
    first = inspections._first()
    begins = np.flatnonzero(first)
    lengths = np.diff(begins, append=len(first))
    table = begins[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    position = np.arange(len(first)) - begins[inspections.unit]
    origin = inspections.value[first] if inspections.initial is None else inspections.initial
    sign = -1 if inspections.decreasing else 1
    times, origin = (
        np.asarray(x, rows.increments.stop.dtype) for x in (inspections.time, sign * origin)
    )
    values, changes = _simulate(cast, rows, key, times, origin, table, position, count)
    return -values if inspections.decreasing else values, changes


def _is_for_a_plot(*arguments: Any) -> bool:
    """Such paths are seldom drawn twice, and take less time to draw than to compile."""
    rows, count = arguments[1], arguments[-1]
    return count == PATHS and len(rows.free) <= GRID_POINTS


@compiled("count", quick=_is_for_a_plot)
def _simulate(
    cast: CastModel,
    rows: Rows,
    key: Array,
    times: Array,
    origin: Array,
    table: Array,
    position: Array,
    count: int,
) -> tuple[Array, Array]:
    """`table` lists each unit's rows, repeating its last; `position` is a row's place in that."""
    stream, dtype = Stream.from_key(key, count), times.dtype
    ages, wear = cast.ages(rows, times), cast.factors(rows.covariates, times)[1]
    shapes = Exposure.of(cast, rows).shape

    def of_unit(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        """One unit's readings and their changes, of shape (readings, count)."""
        unit, unit_rows = inputs
        growth, scale, error = stream.fork(unit).split(3)
        counted = rows.increments.counted[unit_rows][:, None]
        index = lax.iota(np.int32, len(unit_rows))
        if isinstance(cast.process.rate, Constant):
            steps = jax.vmap(lambda i, a: draw_gamma(growth.fork(i), a))(index, shapes[unit_rows])
            steps = steps / cast.process.rate.value
        else:
            edges = jnp.concatenate([jnp.zeros(1, dtype), ages[unit_rows]])
            steps = Exact()._increments(cast.process, growth, edges)
        steps = jnp.where(
            counted, jnp.maximum(steps * wear[unit_rows][:, None], jnp.finfo(dtype).tiny ** 0.7), 0
        )
        if cast.spread is not None:
            steps = steps / (cast.spread**2 * draw_gamma(scale, cast.spread**-2))[None]
        values = origin[unit] + jnp.cumsum(steps, axis=0)
        if not cast.has_errors():
            return values, steps
        draws = jax.vmap(
            lambda i: jnp.stack(
                [error.fork(2 * i).normal(dtype), error.fork(2 * i + 1).uniform(dtype)]
            ),
            out_axes=1,
        )(index)
        errors = draws[0] * (0 if cast.gauge.noise is None else cast.gauge.noise)
        # An unknown level lies anywhere that its first reading allows.
        hidden = errors[0] + (2 * draws[1, 0] - 1) * cast.gauge.half_step()
        values = values + errors - jnp.where(rows.known_start, 0, hidden)[None]
        if cast.gauge.resolution is not None:
            values = jnp.round(values / cast.gauge.resolution) * cast.gauge.resolution
        values = jnp.where(counted, values, origin[unit])
        return values, jnp.diff(values, axis=0, prepend=jnp.full((1, count), origin[unit]))

    units = lax.iota(np.int32, len(table)), table
    values, changes = map_rows(of_unit, units, 256 * count * table.shape[1])
    unit = rows.increments.unit
    changes = jnp.where(
        rows.increments.counted[:, None], changes[unit, position], rows.increments.change[:, None]
    )
    return values[unit, position].T, changes.T
