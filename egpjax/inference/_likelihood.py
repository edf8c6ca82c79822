"""The one likelihood, into which covariates, differences between units and gauge errors compose."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics import libm
from .._numerics.checks import is_positive
from .._numerics.compiling import compiled
from .._numerics.elementary import log
from .._numerics.trees import pytree, static
from ..curves import Constant
from ..inversion._short import log_density, total_shape
from ..process._likelihood import Increments
from ._filter import Gauge, Schedule, Steps, filtered, with_correction
from ._inspections import Inspections
from ._scales import Rule, least_squares_weights, log_scale_rule
from ._stress import Spells, running_ages

_SCALE_RULE = Rule.even(20)
_SCALE_RULE_WITH_ERRORS = Rule.hermite(6)
"""Each node then costs a pass over the lattice, whose own error is the greater."""


@pytree
class Rows:
    """Readings as the likelihood needs them. `units` may be more than there are, and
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
    def of(cls, inspections: Inspections, covariates: Any) -> "Rows":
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
            own = increments._replace(
                unit=increments.unit - increments.unit[0], counted=increments.counted & real
            )
            rows = Rows(own, covariates, free & real, self.known_start, spells, 0, self.longest)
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


@pytree
class Parts:
    """A `DegradationModel` with its leaves cast and its curves traced."""

    model: Model
    effects: dict[str, Any]
    spread: Any
    gauge: Gauge

    def factors(self, covariates: dict[str, Any], like: Array) -> tuple[Array, Array]:
        """How many times faster than at the reference a unit ages, and how much more it wears."""
        logs = {"time": jnp.zeros_like(like), "wear": jnp.zeros_like(like)}
        for name, effect in self.effects.items():
            logs[effect.acts_on] += effect._log_factor(covariates[name])
        return libm.exp(logs["time"]), libm.exp(logs["wear"])

    def ages(self, rows: Rows, times: Array) -> Array:
        """Those of the readings on the reference clock, from their own `times`."""
        if rows.spells is None:
            return times * self.factors(rows.covariates, times)[0]
        return self._running_ages(rows)[1]

    def intervals(self, rows: Rows) -> tuple[Array, Array]:
        """The start and the stop of each increment on the reference clock."""
        start, stop, _, counted, _ = rows.increments
        speed = self.factors(rows.covariates, stop)[0]
        if rows.spells is None:
            return start * speed, stop * speed
        before, after = self._running_ages(rows)
        return jnp.where(counted, before, start * speed), jnp.where(counted, after, stop * speed)

    def _running_ages(self, rows: Rows) -> tuple[Array, Array]:
        assert rows.spells is not None
        lengths, stresses = rows.spells
        elapsed = (lengths * self.factors(stresses, lengths)[0]).sum(1)
        return running_ages(elapsed, rows.increments.unit)

    def has_errors(self) -> bool:
        return self.gauge.noise is not None or self.gauge.resolution is not None


class Exposure(NamedTuple):
    """Each row on the reference clock, and the gamma law that its increment is near to."""

    start: Array
    stop: Array
    scale: Array
    shape: Array
    rate: Array

    @classmethod
    def of(cls, parts: Parts, rows: Rows) -> "Exposure":
        start, stop = parts.intervals(rows)
        wear = parts.factors(rows.covariates, stop)[1]
        shape = total_shape(parts.model, start, stop)
        shape = jnp.where(shape == 0, float(jnp.finfo(shape.dtype).eps) ** 2, shape)
        return cls(start, stop, 1 / wear, shape, parts.model.rate_at((start + stop) / 2) / wear)


@compiled("fall_back")
def checked_log_likelihood(parts: Parts, rows: Rows, fall_back: bool) -> tuple[Array, Array]:
    """NaN if a traced option is not positive."""
    value, approximate = log_likelihood(parts, rows, fall_back)
    for option in jax.tree.leaves((parts.spread, parts.gauge)):
        value = jnp.where(is_positive(option), value, np.nan)
    return value, approximate


def log_likelihood(parts: Parts, rows: Rows, fall_back: bool) -> tuple[Array, Array]:
    """The log-likelihood, and whether it is approximate, which needs `fall_back` off."""
    exposure = Exposure.of(parts, rows)
    if parts.spread is None:
        terms, approximate = given_scales(parts, rows, exposure, None, fall_back)
        return terms.sum(), approximate
    rule = _SCALE_RULE_WITH_ERRORS if parts.has_errors() else _SCALE_RULE
    log_scales, log_weights = scale_rule(parts, rows, exposure, rule)
    terms, approximate = given_scales(parts, rows, exposure, libm.exp(log_scales), fall_back)
    per_unit = libm.logsumexp(log_weights + rows.by_unit(terms), axis=0)
    # The rule's own error on the prior would otherwise be counted for each unit with no readings.
    seen = rows.by_unit(rows.increments.counted.astype(np.int32)) > 0
    return jnp.where(seen, per_unit, 0).sum(), approximate


def given_scales(
    parts: Parts,
    rows: Rows,
    exposure: Exposure,
    scales: Array | None,
    fall_back: bool,
    ending: Array | None = None,
) -> tuple[Array, Array]:
    """Terms of shape (scales, rows), with each unit's rate multiplied by each of its `scales`."""
    change, counted, unit = rows.increments[2:]
    own = jnp.ones_like(change)[None] if scales is None else scales[:, unit]
    factor = own * exposure.scale[None]

    def exact(x: Array) -> tuple[Array, Array]:
        points = (x * factor[None]).reshape(-1, len(change))
        values, approximate = log_density(
            parts.model, exposure.start, exposure.stop, points, fall_back
        )
        return values.reshape(-1, *factor.shape) + log(factor)[None], jnp.any(approximate & counted)

    if not parts.has_errors():
        values, approximate = exact(change[None, None])
        return jnp.where(counted[None], values[0], 0), approximate
    anchored = rows.known_start & (rows.increments.start == 0)
    steps = Steps(
        change, exposure.shape, counted, anchored, rows.free, unit, own * exposure.rate[None]
    )
    approximate = jnp.asarray(False)
    if not isinstance(parts.model.rate, Constant):
        steps, approximate = with_correction(steps, parts.gauge, exact)
    valid = (exposure.shape > 0) & (exposure.rate > 0) | ~counted
    terms = filtered(steps, parts.gauge, rows.schedule(len(own)), ending)
    return jnp.where(valid[None], terms, np.nan), approximate


def scale_rule(parts: Parts, rows: Rows, exposure: Exposure, rule: Rule) -> tuple[Array, Array]:
    """Nodes log z, of shape (nodes, units), and log-weights for the mean over z ~ G(ν) / ν.

    They are placed for the gamma posterior that a constant rate would give. With gauge errors the
    increments count with the weights of generalised least squares, at a first estimate of z.
    """
    order = parts.spread**-2
    start, _, change, counted, unit = rows.increments
    mean = exposure.shape / exposure.rate

    def gamma_posterior(weights: Array) -> tuple[Array, Array]:
        shape, scaled = (rows.by_unit(jnp.where(counted, weights * x, 0)) for x in (mean, change))
        return lax.stop_gradient((order + shape, order + jnp.maximum(scaled, 0)))

    def given_errors(scale: Array) -> tuple[Array, Array]:
        sizes = zip(parts.gauge, (1.0, 1 / 12), strict=True)
        error = sum(e**2 * share for e, share in sizes if e is not None) * scale[unit] ** 2
        chained = counted & jnp.roll(counted, 1) & (jnp.diff(unit, prepend=-1) == 0)
        system = (mean, mean / exposure.rate, error, chained, rows.known_start & (start == 0))
        return gamma_posterior(least_squares_weights(*lax.stop_gradient(system), rows.longest))

    shape, rate = gamma_posterior(exposure.rate)
    if parts.has_errors():
        # The first estimate counts the errors as wear, so it is kept near the prior's mean.
        shape, rate = given_errors(jnp.minimum(shape / rate, 1 + 2 * parts.spread))
        shape, rate = given_errors(shape / rate)
    return log_scale_rule(order, shape, libm.log(shape / rate), rule)
