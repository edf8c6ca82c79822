"""exp, log and the functions built on them, with the same accuracy on every device.

In float32, a TPU up to v5e has errors of 4,000 ulps in `log` and `log1p`, 1,800 in `expm1` and 116
in `exp`, by JAX's page on numerical accuracy. That is enough to fail every check of convergence.
The functions here are JAX's own on a CPU or a GPU, and plain arithmetic on a TPU. A CPU with the
accelerator's tuning does as a TPU does, so that this can be tested.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from . import arithmetic
from .replay import replay
from .sharding import axes_of
from .tuning import is_for_an_accelerator

Function = Callable[..., Any]


def accurately(function: Function) -> Function:
    """`function` with a substitute for each inexact operation in it, and in its derivatives.

    Its arguments may be trees of arrays. Keyword arguments are passed to it as they are.
    """

    def run(*arguments: Any, **keywords: Any) -> Any:
        if not is_for_an_accelerator():
            return function(*arguments, **keywords)
        # A fresh wrapper, or JAX would answer from its cache with stale closed-over values.
        trace = jax.make_jaxpr(lambda *a: function(*a, **keywords), return_shape=True)
        closed, shapes = trace(*arguments)
        leaves = jax.tree.leaves(arguments)
        results = replay(axes_of((leaves, closed.consts)), closed, leaves, substitute)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    return run


def substitute(step: Any) -> Function | None:
    """For one step of a traced program, or None if it is accurate as it is."""
    function = _SUBSTITUTES.get(step.primitive.name)
    if function and step.outvars[0].aval.dtype == np.float32 and is_for_an_accelerator():
        return function
    return None


def _unless_on_a_gpu(native: Function, portable: Function) -> Function:
    """The derivative is that of `native`, with substitutes in turn."""

    @jax.custom_jvp
    def evaluate(*operands: Array) -> Array:
        return lax.platform_dependent(*operands, cuda=native, rocm=native, default=portable)

    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_change(primals: Any, moves: list[Array]) -> tuple[Array, Array]:
            def of_moving(*moved: Array) -> Array:
                changed = dict(zip(moving, moved, strict=True))
                return native(*(changed.get(i, x) for i, x in enumerate(primals)))

            return jax.jvp(of_moving, [primals[i] for i in moving], moves)

        return accurately(with_change)(primals, [tangents[i] for i in moving])

    evaluate.defjvp(differentiate, symbolic_zeros=True)
    return jax.jit(evaluate)


def _power(x: Array, p: Array) -> Array:
    """With C's conventions for a negative base, for a base of 1, and for an infinite exponent."""
    largest, p = 2.0**100, p.astype(np.float32)
    # XLA takes |x| ≥ 0 for granted, and would lose a NaN.
    size = arithmetic.power(jnp.where(x < 0, -x, x), jnp.clip(p, -largest, largest))
    half = p * 0.5
    sign = jnp.where(half == jnp.round(half), 1, jnp.where(p == jnp.round(p), -1, np.nan))
    return jnp.where((p == 0) | (x == 1), 1, jnp.where(x < 0, sign.astype(x.dtype) * size, size))


def _logistic(x: Array) -> Array:
    small = arithmetic.exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


def _tanh(x: Array) -> Array:
    fall = arithmetic.expm1(-2 * jnp.abs(x))
    return jnp.copysign(fall / (2 + fall), x)


def _sinh(x: Array) -> Array:
    return (arithmetic.expm1(x) - arithmetic.expm1(-x)) / 2


def _cosh(x: Array) -> Array:
    return (arithmetic.exp(x) + arithmetic.exp(-x)) / 2


def _lgamma(x: Array) -> Array:
    """A negative x is reflected: |Γ(x) Γ(1 − x)| = π / |sin πx|."""
    value = arithmetic.log_gamma(jnp.where(x < 0, 1 - x, x))
    reflected = arithmetic.log(math.pi / jnp.abs(jnp.sin(math.pi * (x - jnp.round(x))))) - value
    return jnp.where(jnp.isinf(x), np.inf, jnp.where(x < 0, reflected, value))


def _digamma(x: Array) -> Array:
    return jnp.where(x == np.inf, x, jax.jvp(_lgamma, (x,), (jnp.ones_like(x),))[1])


_SUBSTITUTES = {
    "exp": _unless_on_a_gpu(lax.exp, arithmetic.exp),
    "exp2": _unless_on_a_gpu(lax.exp2, lambda x: _power(jnp.full_like(x, 2), x)),
    "expm1": _unless_on_a_gpu(lax.expm1, arithmetic.expm1),
    "log": _unless_on_a_gpu(lax.log, arithmetic.log),
    "log1p": _unless_on_a_gpu(lax.log1p, arithmetic.log1p),
    "pow": _unless_on_a_gpu(lax.pow, _power),
    "logistic": _unless_on_a_gpu(lax.logistic, _logistic),
    "tanh": _unless_on_a_gpu(lax.tanh, _tanh),
    "sinh": _unless_on_a_gpu(lax.sinh, _sinh),
    "cosh": _unless_on_a_gpu(lax.cosh, _cosh),
    "lgamma": _unless_on_a_gpu(lax.lgamma, _lgamma),
    "digamma": _unless_on_a_gpu(lax.digamma, _digamma),
}

exp = accurately(jnp.exp)
expm1 = accurately(jnp.expm1)
log = accurately(jnp.log)
log1p = accurately(jnp.log1p)
power = accurately(jnp.power)
logaddexp = accurately(jnp.logaddexp)
logsumexp = accurately(special.logsumexp)
softmax = accurately(jax.nn.softmax)
log_softmax = accurately(jax.nn.log_softmax)
softplus = accurately(jax.nn.softplus)
sigmoid = accurately(jax.nn.sigmoid)
log_sigmoid = accurately(jax.nn.log_sigmoid)
lgamma = accurately(lax.lgamma)
digamma = accurately(lax.digamma)
log_ndtr = accurately(special.log_ndtr)
