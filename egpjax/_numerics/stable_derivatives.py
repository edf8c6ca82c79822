"""A user's function with the values that JAX gives it, and derivatives that survive near 0.

JAX differentiates tᵖ as p tᵖ⁻¹ dt. At or near the origin the factor overflows, and times a dt of 0
it makes every derivative NaN. Here a power is differentiated as the built-in curves' are, and a
result that overflows has no derivative.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from . import libm
from .elementary import power_tangent
from .replay import evaluate, inputs_of, one_step

EXPONENTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2.0}
"""Of the operations that are a fixed power."""


def with_stable_derivatives(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, traced and then run step by step with the rules of this module."""
    closed = jax.make_jaxpr(lambda x: function(x))(x)
    return _results(closed, [x])[0]


def every_value(jaxpr: Any, arguments: Sequence[Any]) -> dict[Any, Any]:
    """Run a program, and return what each of its variables holds."""
    values = inputs_of(jaxpr, arguments)
    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _run(jaxpr, step, values), strict=True))
    return values


def read(values: dict[Any, Any], var: Any) -> Array:
    if isinstance(var, core.Literal):
        return jnp.asarray(var.val, var.aval.dtype)  # type: ignore[attr-defined]
    return jnp.asarray(values[var])


def _results(jaxpr: Any, arguments: Sequence[Any]) -> list[Array]:
    values = every_value(jaxpr, arguments)
    return [read(values, var) for var in jaxpr.outvars]


def _run(jaxpr: Any, step: Any, values: dict[Any, Any]) -> Sequence[Array]:
    """The results of one step, which gets a rule from `_RULES` if it is a power, product, quotient
    or exponential.
    """
    name, operands = step.primitive.name, [read(values, var) for var in step.invars]
    if name == "jit":
        return _results(step.params["jaxpr"], operands)
    exponent = step.params["y"] if name == "integer_pow" else EXPONENTS.get(name, 1)
    rule = partial(_of_fixed_power, exponent) if exponent < 1 else _RULES.get(name)
    if rule and all(jnp.issubdtype(x.dtype, jnp.floating) for x in operands):
        operation = libm.substitute(step) or partial(step.primitive.bind, **step.params)
        return [_with_rule(operation, rule)(*operands)]
    alone = one_step(jaxpr, step)
    return libm.accurately(partial(evaluate, alone))(*(values[var] for var in alone.invars))


def _with_rule(operation: Callable[..., Array], rule: Callable[..., Array]) -> Callable[..., Array]:
    """`rule(value, primals, tangents)` is the change of the value. An infinite one has none."""

    @jax.custom_jvp
    def call(*operands: Array) -> Array:
        return operation(*operands)

    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = call(*primals)
        change = rule(_finite(value), tuple(map(_finite, primals)), tangents)
        return value, jnp.where(jnp.isinf(value), 0, change).astype(value.dtype)

    call.defjvp(differentiate, symbolic_zeros=True)
    return call


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)


def _combination(factors: Sequence[Any], tangents: Sequence[Any]) -> Array:
    pairs = zip(factors, tangents, strict=True)
    terms = [factor * move for factor, move in pairs if not isinstance(move, SymbolicZero)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(factors[-1])


def _of_fixed_power(exponent: float, value: Array, primals: Any, tangents: Any) -> Array:
    power = jnp.asarray(exponent, value.dtype)
    return power_tangent(value, (primals[0], power), (tangents[0], SymbolicZero(jax.typeof(power))))


def _of_quotient(value: Array, primals: Any, tangents: Any) -> Array:
    divisor = jnp.where(primals[1] == 0, np.inf, primals[1])
    relative = [move if isinstance(move, SymbolicZero) else move / divisor for move in tangents]
    return _combination((1, -value), relative)


_RULES: dict[str, Callable[..., Array]] = {
    "pow": power_tangent,
    "div": _of_quotient,
    "mul": lambda _, primals, tangents: _combination(primals[::-1], tangents),
    "exp": lambda value, _, tangents: _combination((value,), tangents),
}
