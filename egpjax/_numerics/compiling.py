"""`jax.jit` for the functions that an eager call enters, with two ways to a sooner first answer.

Small work is compiled without the optimiser, which would take longer than the work ever does. And a
program such as the command may supply executables that it has kept from an earlier run.
"""

import functools
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from .trees import is_eager

_FEW_ELEMENTS = 4096

Supplier = Callable[[Any, Callable[[], jax.stages.Lowered]], jax.stages.Compiled]
"""From all that identifies a call, and a function that lowers it, to its executable."""

_supplier: ContextVar[Supplier | None] = ContextVar("supplier", default=None)


def quick_options() -> dict[str, Any]:
    """Options for XLA's CPU back end that spare a third of the time to compile. They can halve the
    speed of a long loop. XLA refuses an option that it does not know, so there are none for
    versions not yet tried."""
    if jax.__version_info__ >= (0, 11):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8),
    }


def is_small(*arguments: Any, **_: Any) -> bool:
    """For a function that does a few operations on each element."""
    return all(getattr(leaf, "size", 1) <= _FEW_ELEMENTS for leaf in jax.tree.leaves(arguments))


def compiled(
    *static: str, quick: Callable[..., bool] | None = None
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """As `jax.jit` with these static arguments, for a function at the top of a module.

    An eager call on a CPU is left unoptimised if `quick` holds for its arguments. That compiles in
    under half the time, and runs about five times slower.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        optimised = jax.jit(function, static_argnames=static)
        options = quick_options() | {"xla_backend_optimization_level": 0}
        unoptimised = jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            supplier = _supplier.get()
            if not (quick or supplier) or not is_eager(arguments, keywords):
                return optimised(*arguments, **keywords)
            hurry = quick and jax.default_backend() == "cpu" and quick(*arguments, **keywords)
            jitted = unoptimised if hurry else optimised
            if supplier is None or jax.config.values["jax_disable_jit"]:
                return jitted(*arguments, **keywords)
            named = inspect.signature(function).bind(*arguments, **keywords).arguments
            settings = {name: named.pop(name) for name in static}
            leaves, structure = jax.tree.flatten(named)
            types = tuple((x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves))
            identity = (run, tuple(settings.values()), structure, types)
            return supplier(identity, lambda: jitted.lower(**named, **settings))(**named)

        return run

    return decorate


@contextmanager
def supplied_by(supplier: Supplier) -> Iterator[None]:
    """Let eager calls take their executables from `supplier`. JAX's settings must not change."""
    previous = _supplier.set(supplier)
    try:
        yield
    finally:
        _supplier.reset(previous)
