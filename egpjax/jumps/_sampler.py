"""A sampler that the user supplies, for atoms or locations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.types import PyTree

Sampler = Callable[[Array, tuple[int, ...]], PyTree]


def call_sampler(name: str, sampler: Sampler, key: Array, shape: tuple[int, ...]) -> PyTree:
    """`sampler(key, shape)`, after checking that it is a function and gives that shape."""
    if not callable(sampler):
        raise ValueError(
            f"{name} must be a function of (key, shape) like jax.random.uniform, got {sampler!r}."
        )
    draws = jax.tree.map(jnp.asarray, sampler(key, shape))
    for leaf in jax.tree.leaves(draws):
        if leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"{name}(key, shape) must return arrays whose leading axes are {shape}, "
                f"got {leaf.shape}."
            )
    return draws
