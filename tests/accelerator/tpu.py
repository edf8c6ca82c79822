"""A TPU's float32 arithmetic, as far as JAX's page on numerical accuracy describes it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.serial_depth import Device

# The largest errors up to v5e, in ulps. The last three are not listed, and are built on `log`.
ULPS = {
    "exp": 116,
    "exp2": 142,
    "expm1": 1772,
    "log": 4031,
    "log1p": 4034,
    "logistic": 243,
    "tanh": 1366,
    "sinh": 1794,
    "cosh": 94,
    "pow": 4031,
    "lgamma": 4031,
    "digamma": 4031,
}


def with_error(name, result):
    """An error up to the largest, which is a hash of the value: rough, but repeatable."""
    if name not in ULPS:
        return result
    hashed = lax.bitcast_convert_type(result, np.uint32) * np.uint32(2654435761)
    share = (hashed >> 8).astype(np.float32) * 2.0**-23 - 1
    return result * (1 + share * (ULPS[name] * float(jnp.finfo(np.float32).epsneg)))


TPU = Device("tpu", with_error)


def inexact_on_a_tpu(program):
    """The names of the inexact primitives that a TPU would run."""
    found = set()
    for equation in program.eqns:
        found |= {equation.primitive.name} & ULPS.keys()
        settings = equation.params
        if platforms := settings.get("branches_platforms"):
            index = next(i for i, names in enumerate(platforms) if names is None or "tpu" in names)
            settings = settings["branches"][index]
        for inner in jax.tree.leaves(settings):
            if hasattr(inner, "eqns"):
                found |= inexact_on_a_tpu(inner)
    return found
