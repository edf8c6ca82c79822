"""The logarithm of a user's function where its value underflows, read off its formula.

For `80 * exp(-0.1 * t)` that is log 80 − 0.1 t, which is finite long after the value is 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from . import libm
from .stable_derivatives import EXPONENTS, every_value, read

_SAME_SIZE = (
    "convert_element_type",
    "neg",
    "abs",
    "reshape",
    "squeeze",
    "broadcast_in_dim",
    "pvary",
)


def log_magnitude(function: Callable[[Array], Array], x: Array) -> Array:
    """log |function(x)| for one number. Exponentials, products, powers and positive sums are
    followed back from the result. If anything else in it is 0, the answer is infinite."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(x)
    largest = float(jnp.finfo(x.dtype).max)
    source = {var: step for step in jaxpr.eqns for var in step.outvars if _is_number(var)}
    values = every_value(jaxpr, [x])
    logs: dict[Any, Array] = {}

    def value_of(var: Any) -> Array:
        return jnp.asarray(read(values, var), x.dtype).reshape(())

    def is_computed(var: Any) -> bool:
        return not isinstance(var, core.Literal) and var in source

    def log_of(var: Any) -> Array:
        if not is_computed(var):
            return _log_size(value_of(var))
        if var not in logs:
            step = source[var]
            # A sum of given numbers, as in t + shift, has lost nothing.
            plain = step.primitive.name == "add" and not any(map(is_computed, step.invars))
            followed = None if plain else _follow(step, log_of, value_of)
            logs[var] = _log_size(value_of(var)) if followed is None else followed
        return logs[var]

    result = log_of(jaxpr.outvars[0])
    return jnp.where(jnp.abs(result) > largest**0.85, jnp.copysign(np.inf, result), result)


def _follow(step: Any, log_of: Callable[..., Array], value_of: Callable[..., Array]) -> Any:
    """The logarithm of one operation's result, or None if it has no rule."""
    name, operands = step.primitive.name, step.invars
    if not all(map(_is_number, operands)):
        return None
    if name in ("exp", "exp2"):
        return value_of(operands[0]) * (1.0 if name == "exp" else float(np.log(2)))
    if name in ("mul", "div"):
        return log_of(operands[0]) + (1 if name == "mul" else -1) * log_of(operands[1])
    if name == "pow":
        return value_of(operands[1]) * log_of(operands[0])
    if name == "integer_pow" or name in EXPONENTS:
        return EXPONENTS.get(name, step.params.get("y")) * log_of(operands[0])
    if name == "add":
        positive = (value_of(operands[0]) >= 0) & (value_of(operands[1]) >= 0)
        mixed = _log_size(value_of(step.outvars[0]))
        return jnp.where(positive, libm.logaddexp(*map(log_of, operands)), mixed)
    return log_of(operands[0]) if name in _SAME_SIZE else None


def _log_size(value: Array) -> Array:
    """A finite stand-in for log 0 keeps 0 × inf out of the derivatives."""
    stand_in = -(float(jnp.finfo(value.dtype).max) ** 0.95)
    return jnp.where(value == 0, stand_in, libm.log(jnp.where(value == 0, 1, jnp.abs(value))))


def _is_number(var: Any) -> bool:
    return getattr(var.aval, "size", 0) == 1 and jnp.issubdtype(var.aval.dtype, jnp.number)
