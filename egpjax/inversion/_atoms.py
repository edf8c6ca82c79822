"""A gamma sum X = Σ G(w) / b, as a table of its terms. G(w) is a standard gamma variable.

Each term (w, b) is an atom: a point mass w at the rate b. Every inversion method works on `Atoms`,
which come from a `GammaSum` directly, or from an increment by the quadrature of `_time_rule`. The
table has a static size, and loops over it stop at the last group in use.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree, static
from .._loops.loops import Mode, repeat
from .._math.elementary import exp, is_extreme, log, power_of_two_near
from .._shell.checks import is_nonnegative, is_positive
from ..curves._origin import PowerLaws

Total = TypeVar("Total")


@pytree
class Atoms:
    """Σ G(weight) / rate, for each law of a batch.

    Attributes:
        weights: of shape (groups, atoms in a group, laws). Padding has the weight 0.
        rates: of the same shape. Padding has `huge_rate`.
        used: how many of the first groups hold the atoms of all the laws.
        valid: false for a law whose parameters are bad.
        mode: how loops over the atoms will be differentiated.
        killing: makes the law defective, as killing does for a subordinator: X / unit is the sum
            with probability exp(−killing), and otherwise infinite. It makes up for rates that were
            raised to a floor. While bx is tiny, P(G(w)/b ≤ x) is proportional to b^w, so raising b
            by a factor exp(δ) adds wδ to the killing.
        unit: the rates have been multiplied by this, so that the sum is X / unit.
        origin: the curves next to a singular origin. They also describe the atoms there whose
            weights underflow.
    """

    weights: Array
    rates: Array
    used: Array
    valid: Array
    mode: Mode = static()
    killing: Array | None = None
    unit: Array | None = None
    origin: PowerLaws | None = None

    @classmethod
    def of(
        cls, weights: Array, rates: Array, mode: Mode, size: int = 0, count: Array | None = None
    ) -> "Atoms":
        """From arrays of shape (atoms, laws).

        Args:
            size: the number of atoms in a group. With 0 there is one group.
            count: how many of its first atoms each law uses; by default all.
        """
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

    def with_killing(self, killing: Array) -> "Atoms":
        """The same atoms, with this much added to their `killing`."""
        total = killing if self.killing is None else self.killing + killing
        return dataclasses.replace(self, killing=total)

    def fixed(self) -> "Atoms":
        """The same atoms, for work that is not differentiated."""
        return dataclasses.replace(lax.stop_gradient(self), mode=Mode.VALUE)

    def with_tangent(self, start: Array) -> Array:
        """`start` with a zero tangent, for use as the initial state of a loop in forward mode.

        If a state starts with no tangent and then gains one, JAX traces the loop twice, and each
        loop inside it twice as often again.
        """
        if self.mode is not Mode.FORWARD:
            return start
        return start + 0 * jnp.broadcast_to(self.weights[0, 0], start.shape)

    def fold(
        self,
        add: Callable[[Total, Array, Array], Total],
        total: Total,
        most: int = 0,
        needed: Array | bool = True,
    ) -> Total:
        """`total = add(total, weights, rates)` for each group in use.

        `add` gets arrays of shape (atoms, laws), with at `most` so many atoms if that is not 0. The
        loop takes no step unless it is `needed`.
        """
        groups, size, laws = self.weights.shape
        taken = max(n for n in range(1, min(size, most or size) + 1) if size % n == 0)
        parts = size // taken

        def visit(k: Array, total: Total) -> Total:
            corner = (lax.div(k, np.int32(parts)), lax.rem(k, np.int32(parts)) * taken, np.int32(0))
            arrays = (self.weights, self.rates)
            return add(total, *(lax.dynamic_slice(x, corner, (1, taken, laws))[0] for x in arrays))

        total = jax.tree.map(self.with_tangent, total)
        count = jnp.where(needed, self.used * parts, 0)
        return repeat(lambda k, _: k < count, visit, total, groups * parts, self.mode)

    def sum(self, term: Callable[[Array, Array], Total]) -> Total:
        """Σ term(weights, rates) over the atoms. A term is a pytree of (atoms, batch) arrays."""

        def add(total: Total, weights: Array, rates: Array) -> Total:
            return jax.tree.map(lambda a, b: a + b.sum(0), total, term(weights, rates))

        layout = jax.eval_shape(term, self.weights[0], self.rates[0])
        return self.fold(add, jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), layout))

    def lowest_rate(self) -> Array:
        def lower(least: Array, _: Array, rates: Array) -> Array:
            return jnp.minimum(least, rates.min(0))

        return self.fold(lower, jnp.full_like(self.rates[0, 0], np.inf))


class Units(NamedTuple):
    """A scaling of the rates: each law's are multiplied by its `factor`, and then raised to the
    floor `least`."""

    factor: Array
    least: Array

    @classmethod
    def near(cls, size: Array) -> "Units":
        """For values of X of about this size. The factor is a power of two, so scaling is exact."""
        least = np.sqrt(jnp.finfo(size.dtype).tiny)
        usable = (size > 0) & (size < np.inf)
        return cls(power_of_two_near(jnp.where(usable, lax.stop_gradient(size), 1)), least)


def in_units(rates: Array, log_rates: Array, units: Units) -> tuple[Array, Array, Array]:
    """Scale rates of shape (atoms, laws), and raise them to the floor.

    A rate that is below the floor, or at the ends of the range of floats, is computed from its
    logarithm instead. A true 0 stays 0.

    Returns:
        The scaled rates; the log shifts, which are log(floor / rate) for a raised rate and
            otherwise 0; and about how many roundings each rate is off.
    """
    scaled, log_scaled = rates * units.factor[None], log_rates + log(units.factor)[None]
    from_log = ((scaled < units.least) | is_extreme(rates)) & jnp.isfinite(log_rates)
    log_scaled, log_least = jnp.where(from_log, log_scaled, 0), log(units.least)
    log_shifts = jnp.where(from_log & (log_scaled < log_least), log_least - log_scaled, 0)
    log_huge = math.log(huge_rate(rates.dtype))
    recovered = exp(jnp.clip(log_scaled, log_least, log_huge))
    # A rate that is held at the upper limit has none of its logarithm's error.
    inexact = from_log & (log_scaled < log_huge)
    roundings = 1 + jnp.where(inexact, jnp.abs(lax.stop_gradient(log_rates)) / 2, 0)
    return jnp.where(from_log, recovered, scaled), log_shifts, roundings


def huge_rate(dtype: np.dtype) -> float:
    """A rate whose atom adds nothing to the sum. It is 2⁸ below overflow, to leave room for
    arithmetic."""
    return float(jnp.finfo(dtype).max) / 256


def negligible_weight(dtype: np.dtype) -> float:
    """An atom lighter than this is near underflow, and the contour does not follow its tail."""
    return float(jnp.finfo(dtype).tiny) ** 0.75


def usable_rates(rates: Array) -> Array:
    """The rates, clamped between the smallest normal float and `huge_rate`."""
    # Unlike `clip`, this drops an infinite derivative along with the value.
    tiny, huge = float(jnp.finfo(rates.dtype).tiny), huge_rate(rates.dtype)
    return jnp.where(rates < tiny, tiny, jnp.where(rates > huge, huge, rates))
