"""A guard for samplers whose algorithm has a biased derivative."""

from functools import partial
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def refuse_gradient(sampler: str, parameters: T) -> T:
    """`parameters` as they are, except that differentiating through them raises a `TypeError`."""
    return _identity(sampler, parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(sampler: str, parameters: Any) -> Any:
    return parameters


@_identity.defjvp
def _refuse(sampler: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{sampler} is not differentiable in these parameters: they decide counts or rejections, "
        "so the derivative of a draw would be biased. Wrap them in jax.lax.stop_gradient."
    )
