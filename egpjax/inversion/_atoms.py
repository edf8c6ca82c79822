"""The terms of a gamma sum, laid out for loops that stop where the terms do."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.checks import is_nonnegative, is_positive
from .._numerics.elementary import is_extreme, log, power_of_two_near
from .._numerics.loops import Mode, repeat
from .._numerics.trees import pytree, static
from .._origin import PowerLaws


@pytree
class Atoms:
    """Σ G(weight) / rate, for each law of a batch.

    `weights` and `rates` have shape (groups, atoms in a group, laws). All the laws' atoms are in
    the first `used` groups; spare places have no weight and a huge rate. `valid` is false for a bad
    law. `mode` says how loops over the atoms will be differentiated.

    The rates have been multiplied by `unit`, so the sum is X / unit. Rates that were still too low
    have been raised, which changes the law only by a factor: P(G/b ≤ x) is proportional to b^w
    while bx is tiny. So X / unit is the sum with probability exp(−`escape`), and else infinite.
    `origin` describes the atoms next to a singular origin, even those too light for a float.
    """

    weights: Array
    rates: Array
    used: Array
    valid: Array
    mode: Mode = static()
    escape: Array | None = None
    unit: Array | None = None
    origin: PowerLaws | None = None

    @classmethod
    def of(
        cls, weights: Array, rates: Array, mode: Mode, size: int = 0, count: Array | None = None
    ) -> "Atoms":
        """From arrays of shape (atoms, laws), in groups of `size` or in one, for laws that use only
        their first `count` atoms or all."""
        valid = jnp.all(is_nonnegative(weights) & is_positive(rates), axis=0)
        size = size or len(weights)
        groups = -(-len(weights) // size)
        room = ((0, groups * size - len(weights)), (0, 0))
        weights, rates = (
            jnp.pad(jnp.where(valid[None], x, 1), room, constant_values=filler)
            for x, filler in ((weights, 0), (rates, huge_rate(rates.dtype)))
        )
        used = jnp.int32(groups) if count is None else (count.max() + size - 1) // size
        shape = (groups, size, len(valid))
        return cls(weights.reshape(shape), rates.reshape(shape), used, valid, mode)

    def prepend(self, weights: Array, rates: Array) -> "Atoms":
        """With more atoms, from arrays of shape (atoms, laws)."""
        more = Atoms.of(weights, rates, self.mode, self.weights.shape[1])
        return dataclasses.replace(
            self,
            weights=jnp.concatenate([more.weights, self.weights]),
            rates=jnp.concatenate([more.rates, self.rates]),
            used=more.used + self.used,
            valid=more.valid & self.valid,
        )

    def escaping(self, escape: Array) -> "Atoms":
        """With this much more `escape`."""
        total = escape if self.escape is None else self.escape + escape
        return dataclasses.replace(self, escape=total)

    def fixed(self) -> "Atoms":
        """The same atoms, for work that is not differentiated."""
        return dataclasses.replace(lax.stop_gradient(self), mode=Mode.VALUE)

    def with_tangent(self, start: Array) -> Array:
        """The same value, to start a sum from. If it has no tangent while the terms do, JAX traces
        the loop twice, and each loop inside it twice as often again."""
        if self.mode is not Mode.FORWARD:
            return start
        return start + 0 * jnp.broadcast_to(self.weights[0, 0], start.shape)

    def fold(
        self, add: Callable[[Any, Array, Array], Any], total: Any, most: int = 0, needed: Any = True
    ) -> Any:
        """`total = add(total, weights, rates)` for each group in use, or for at `most` so many
        atoms at a time. Nothing is done unless it is `needed`."""
        groups, size, laws = self.weights.shape
        taken = max(n for n in range(1, min(size, most or size) + 1) if size % n == 0)
        parts = size // taken

        def visit(k: Array, total: Any) -> Any:
            corner = (lax.div(k, np.int32(parts)), lax.rem(k, np.int32(parts)) * taken, np.int32(0))
            arrays = (self.weights, self.rates)
            return add(total, *(lax.dynamic_slice(x, corner, (1, taken, laws))[0] for x in arrays))

        total = jax.tree.map(self.with_tangent, total)
        count = jnp.where(needed, self.used * parts, 0)
        return repeat(lambda k, _: k < count, visit, total, groups * parts, self.mode)

    def sum(self, term: Callable[[Array, Array], Any]) -> Any:
        """Σ term(weights, rates) over the atoms. A term is a pytree of (atoms, batch) arrays."""

        def add(total: Any, weights: Array, rates: Array) -> Any:
            return jax.tree.map(lambda a, b: a + b.sum(0), total, term(weights, rates))

        layout = jax.eval_shape(term, self.weights[0], self.rates[0])
        return self.fold(add, jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), layout))

    def lowest_rate(self) -> Array:
        def lower(least: Array, _: Array, rates: Array) -> Array:
            return jnp.minimum(least, rates.min(0))

        return self.fold(lower, jnp.full_like(self.rates[0, 0], np.inf))


class Units(NamedTuple):
    """Rates are multiplied by `factor`, for each law, and then raised to at least `least`."""

    factor: Array
    least: Array

    @classmethod
    def near(cls, size: Array) -> "Units":
        """For work on values of about this size, to which a far lower rate is as good as 0."""
        least = np.sqrt(jnp.finfo(size.dtype).tiny)
        usable = (size > 0) & (size < np.inf)
        return cls(power_of_two_near(jnp.where(usable, lax.stop_gradient(size), 1)), least)


def in_units(rates: Array, log_rates: Array, units: Units) -> tuple[Array, Array, Array]:
    """For arrays of shape (atoms, laws): the rates in these units, the logarithm of the factor by
    which each was raised, and about how many roundings it is off.

    A rate at the ends of the range of floats comes from its logarithm. A true 0 stays so.
    """
    scaled, log_scaled = rates * units.factor[None], log_rates + log(units.factor)[None]
    lost = ((scaled < units.least) | is_extreme(rates)) & jnp.isfinite(log_rates)
    log_scaled, log_least = jnp.where(lost, log_scaled, 0), libm.log(units.least)
    deficits = jnp.where(lost & (log_scaled < log_least), log_least - log_scaled, 0)
    log_huge = math.log(huge_rate(rates.dtype))
    recovered = libm.exp(jnp.clip(log_scaled, log_least, log_huge))
    # A rate that is held at the upper limit has none of its logarithm's error.
    blurred = lost & (log_scaled < log_huge)
    roundings = 1 + jnp.where(blurred, jnp.abs(lax.stop_gradient(log_rates)) / 2, 0)
    return jnp.where(lost, recovered, scaled), deficits, roundings


def huge_rate(dtype: np.dtype) -> float:
    """A rate whose atom adds nothing, and which leaves room to compute."""
    return float(jnp.finfo(dtype).max) / 256


def faint_weight(dtype: np.dtype) -> float:
    """The contour does not follow the tail of an atom that is lighter than this."""
    return float(jnp.finfo(dtype).tiny) ** 0.75


def usable_rates(rates: Array) -> Array:
    # Unlike `clip`, this drops an infinite derivative along with the value.
    tiny, huge = float(jnp.finfo(rates.dtype).tiny), huge_rate(rates.dtype)
    return jnp.where(rates < tiny, tiny, jnp.where(rates > huge, huge, rates))
