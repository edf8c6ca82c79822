"""Guards for samplers whose algorithm has a biased derivative."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.placement import any_holds
from .._arrays.trees import is_concrete
from .._arrays.types import PyTree

T = TypeVar("T")


def refuse_gradient(sampler: str, parameters: T) -> T:
    """`parameters` as they are, except that differentiating through them raises a `TypeError`."""
    return _identity(sampler, parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(sampler: str, parameters: PyTree) -> PyTree:
    return parameters


@_identity.defjvp
def _refuse(sampler: str, primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        f"{sampler} is not differentiable in these parameters: they decide counts or rejections, "
        "so the derivative of a draw would be biased. Wrap them in jax.lax.stop_gradient."
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def refuse_gradient_at(name: str, boundary: float, parameter: Array) -> Array:
    """`parameter` as it is, for a sampler whose derivative is biased at this `boundary` alone.
    There, differentiating raises if the parameter is concrete, and gives NaN if it is traced."""
    return parameter


@refuse_gradient_at.defjvp
def _refuse_at(
    name: str, boundary: float, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    (parameter,), (tangent,) = primals, tangents
    if is_concrete(parameter) and any_holds(parameter, lambda x: x == boundary):
        raise ValueError(
            f"{name} must not be {boundary} in a derivative: it would be biased there, as the law "
            f"changes by rare large jumps. Move {name} off {boundary}, or wrap it in "
            "jax.lax.stop_gradient."
        )
    factor = jnp.where(parameter == boundary, np.nan, jnp.ones_like(parameter))
    return refuse_gradient_at(name, boundary, parameter), factor * tangent
