"""Cheap compilation, for tests of formulas on a few points, where compiling is the whole cost."""

from functools import cache

import jax


@cache
def _options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return None  # XLA's options come and go.
    return options


def quick_jit(function):
    return jax.jit(function, compiler_options=_options())
