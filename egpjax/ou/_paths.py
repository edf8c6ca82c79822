"""The recursion x ← rho x + w along the last axis."""

import math

import jax.numpy as jnp
from jax import Array, lax


def decay_terms(step: Array) -> tuple[Array, Array]:
    """rho as whole + part, with whole 0 or 1, so that a rho near 1 keeps its distance from 1."""
    short = step < math.log(2)
    return short.astype(step.dtype), jnp.where(short, jnp.expm1(-step), jnp.exp(-step))


def accumulate(start: Array, steps: Array, innovations: Array) -> Array:
    """The path from `start`, given one step −log rho and one innovation for each time.

    Each rounding error is carried into the next step (Kahan 1965). Without that, a float32 path
    would not decay at all over steps below 1e-7.
    """

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple:
        value, error = carry
        whole, part, innovation = inputs
        change = innovation + (part * value + (whole + part) * error)
        new = whole * value + change
        return (new, change - (new - whole * value)), new

    inputs = (*decay_terms(steps), jnp.moveaxis(innovations, -1, 0))
    return jnp.moveaxis(lax.scan(advance, (start, jnp.zeros_like(start)), inputs)[1], 0, -1)
