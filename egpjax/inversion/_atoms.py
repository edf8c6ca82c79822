"""The terms of a gamma sum, laid out for loops that stop where the terms do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.checks import is_nonnegative, is_positive
from .._numerics.loops import Mode, repeat
from .._numerics.trees import pytree, static


@pytree
class Atoms:
    """Σ G(weight) / rate, for each law of a batch.

    `weights` and `rates` have shape (groups, atoms in a group, laws). A law's atoms fill its first
    `used` groups; the rest have no weight and a huge rate. `valid` is false for a bad law. `mode`
    says how loops over the atoms will be differentiated.
    """

    weights: Array
    rates: Array
    used: Array
    valid: Array
    mode: Mode = static()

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
        used = groups if count is None else (count + size - 1) // size
        shape = (groups, size, len(valid))
        used = jnp.zeros(valid.shape, np.int32) + used
        return cls(weights.reshape(shape), rates.reshape(shape), used, valid, mode)

    def prepend(self, weights: Array, rates: Array) -> "Atoms":
        """With more atoms, from arrays of shape (atoms, laws)."""
        more = Atoms.of(weights, rates, self.mode, self.weights.shape[1])
        return Atoms(
            jnp.concatenate([more.weights, self.weights]),
            jnp.concatenate([more.rates, self.rates]),
            more.used + self.used,
            more.valid & self.valid,
            self.mode,
        )

    def regrouped(self, most: int) -> "Atoms":
        """In smaller groups, of at most this many atoms."""
        groups, size, laws = self.weights.shape
        smaller = max(n for n in range(1, min(size, most) + 1) if size % n == 0)
        shape = (groups * size // smaller, smaller, laws)
        weights, rates = self.weights.reshape(shape), self.rates.reshape(shape)
        return dataclasses.replace(self, weights=weights, rates=rates, used=self.used * (size // smaller))

    def fixed(self) -> "Atoms":
        """The same atoms, for work that is not differentiated."""
        return dataclasses.replace(lax.stop_gradient(self), mode=Mode.VALUE)

    def fold(self, add: Callable[[Any, Array, Array], Any], total: Any, needed: Any = True) -> Any:
        """`total = add(total, weights, rates)` for each group that a `needed` law uses."""

        def visit(group: Array, total: Any) -> Any:
            own = (lax.dynamic_index_in_dim(x, group, 0, False) for x in (self.weights, self.rates))
            return add(total, *own)

        count = jnp.where(needed, self.used, 0).max()
        return repeat(lambda group, _: group < count, visit, total, len(self.weights), self.mode)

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


def huge_rate(dtype: np.dtype) -> float:
    """A rate whose atom adds nothing, and which leaves room to compute."""
    return float(jnp.finfo(dtype).max) / 256


def usable_rates(rates: Array) -> Array:
    return jnp.clip(rates, float(jnp.finfo(rates.dtype).tiny), huge_rate(rates.dtype))
