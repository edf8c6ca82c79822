"""The terms of a gamma sum, laid out for loops that skip unused room."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.blocks import when_any
from .._numerics.checks import is_nonnegative, is_positive
from .._numerics.trees import pytree


@pytree
class Atoms:
    """Σ G(weight) / rate, for each law of a batch.

    `weights` and `rates` have shape (groups, atoms in a group, laws). A law's atoms fill its first
    `used` groups; the rest have no weight and a huge rate. `valid` is false for a bad law.
    """

    weights: Array
    rates: Array
    used: Array
    valid: Array

    @classmethod
    def of(cls, weights: Array, rates: Array) -> "Atoms":
        """From arrays of shape (atoms, laws)."""
        valid = jnp.all(is_nonnegative(weights) & is_positive(rates), axis=0)
        return cls(
            jnp.where(valid[None], weights, 1)[None],
            jnp.where(valid[None], rates, 1)[None],
            jnp.ones(valid.shape, np.int32),
            valid,
        )

    @classmethod
    def grouped(cls, weights: Array, rates: Array, count: Array | int, size: int) -> "Atoms":
        """As `of`, in groups of `size`, for laws that use only their first `count` atoms."""
        whole = cls.of(weights, rates)
        groups = -(-len(weights) // size)
        room = ((0, groups * size - len(weights)), (0, 0))
        weights, rates = (
            jnp.pad(x[0], room, constant_values=filler).reshape(groups, size, -1)
            for x, filler in ((whole.weights, 0), (whole.rates, huge_rate(rates.dtype)))
        )
        return cls(weights, rates, whole.used * ((count + size - 1) // size), whole.valid)

    def prepend(self, weights: Array, rates: Array) -> "Atoms":
        """With more atoms, from arrays of shape (atoms, laws)."""
        more = Atoms.grouped(weights, rates, len(weights), self.weights.shape[1])
        return Atoms(
            jnp.concatenate([more.weights, self.weights]),
            jnp.concatenate([more.rates, self.rates]),
            more.used + self.used,
            more.valid & self.valid,
        )

    def fold(self, add: Callable[[Any, Array, Array], Any], total: Any, needed: Any = True) -> Any:
        """`total = add(total, weights, rates)` for each group that a `needed` law uses."""

        def visit(total: Any, group: tuple[Array, Array, Array]) -> tuple[Any, None]:
            index, weights, rates = group
            wanted = (index < self.used) & needed
            return when_any(wanted, lambda total: add(total, weights, rates), total), None

        groups = (lax.iota(np.int32, len(self.weights)), self.weights, self.rates)
        return lax.scan(jax.checkpoint(visit, prevent_cse=False), total, groups)[0]

    def sum(self, term: Callable[[Array, Array], Any]) -> Any:
        """Σ term(weights, rates) over the atoms. A term is a pytree of (atoms, batch) arrays."""

        def add(total: Any, weights: Array, rates: Array) -> Any:
            return jax.tree.map(lambda a, b: a + b.sum(0), total, term(weights, rates))

        layout = jax.eval_shape(term, self.weights[0], self.rates[0])
        return self.fold(add, jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), layout))

    def min(self, term: Callable[[Array, Array], Array]) -> Array:
        layout = jax.eval_shape(term, self.weights[0], self.rates[0])
        return self.fold(
            lambda least, weights, rates: jnp.minimum(least, term(weights, rates).min(0)),
            jnp.full(layout.shape[1:], np.inf, layout.dtype),
        )


def huge_rate(dtype: np.dtype) -> float:
    """A rate whose atom adds nothing, and which leaves room to compute."""
    return float(jnp.finfo(dtype).max) / 256
