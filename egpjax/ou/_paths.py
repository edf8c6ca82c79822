"""The recursion x ← rho x + w along the last axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import libm
from .._numerics.elementary import Pair
from .._numerics.recurrences import linear_recurrence


def decay_terms(step: Array) -> tuple[Array, Array]:
    """rho as whole + part, with whole 0 or 1, so that a rho near 1 keeps its distance from 1."""
    short = step < math.log(2)
    return short.astype(step.dtype), jnp.where(short, libm.expm1(-step), libm.exp(-step))


class _Step(NamedTuple):
    """−log rho, rho in two terms, and the innovation with its rounding error."""

    length: Array
    whole: Array
    part: Array
    innovation: Array
    error: Array

    @classmethod
    def of(cls, length: Array, innovation: Array, error: Array) -> "_Step":
        return cls(length, *decay_terms(length), innovation, error)


def accumulate(start: Array, steps: Array, innovations: Array) -> Array:
    """The path from `start`, given one step −log rho and one innovation for each time.

    Each rounding error is carried into the next step (Kahan 1965). Without that, a float32 path
    would not decay at all over steps below 1e-7.
    """

    def advance(state: Pair, step: _Step) -> Pair:
        value, error = state
        owed = (step.whole + step.part) * error + step.error
        change = step.innovation + (step.part * value + owed)
        new = step.whole * value + change
        return new, change - (new - step.whole * value)

    def as_step(end: Pair, chunk: _Step) -> _Step:
        return _Step.of(chunk.length.sum(0), *end)

    inputs = _Step.of(steps, jnp.moveaxis(innovations, -1, 0), jnp.zeros_like(steps))
    values = linear_recurrence(advance, as_step, (start, jnp.zeros_like(start)), inputs)[0]
    return jnp.moveaxis(values, 0, -1)
