"""`jax.jit` for the functions that an eager call enters, with two ways to a sooner first answer.

Small work is compiled with little optimisation, since that would take longer than it ever
runs. And a program such as the command may supply executables kept from an earlier run.
"""

import functools
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from .._arrays.trees import is_eager
from .._arrays.types import PyTree, T
from .sharding import shardable
from .tuning import default_platform

_FEW_ELEMENTS = 4096
"""Unoptimised work on so few takes microseconds, far less than optimising it would."""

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


def is_small(*arguments: PyTree, **_: Any) -> bool:
    """For a function that does a few operations on each element."""
    return all(getattr(leaf, "size", 1) <= _FEW_ELEMENTS for leaf in jax.tree.leaves(arguments))


def compiled(
    *static: str, quick: Callable[..., bool] | None = None, level: int = 0
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """As `jax.jit` with these static arguments, for a function at the top of a module.

    If `quick` holds for the arguments of an eager call on a CPU, it gets only this `level` of
    optimisation. Level 0 compiles four times sooner and runs three to five times slower; at level 1
    both factors are about two.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        optimised = jax.jit(shardable(function), static_argnames=static)
        options = quick_options() | {"xla_backend_optimization_level": level}
        unoptimised = jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def run(*arguments: PyTree, **keywords: Any) -> T:
            supplier = _supplier.get()
            if not (quick or supplier) or not is_eager(arguments, keywords):
                return optimised(*arguments, **keywords)
            is_quick = quick and default_platform() == "cpu" and quick(*arguments, **keywords)
            if level and jax.config.values.get("jax_disable_most_optimizations"):
                is_quick = False  # The level would override the user's lower one.
            jitted = unoptimised if is_quick else optimised
            if supplier is None:
                return jitted(*arguments, **keywords)
            named = inspect.signature(function).bind(*arguments, **keywords).arguments
            return _run_supplied(supplier, run, jitted, named, static)

        return run

    return decorate


def _run_supplied(
    supplier: Supplier,
    function: Callable[..., T],
    jitted: jax.stages.Wrapped,
    named: dict[str, PyTree],
    static: tuple[str, ...],
) -> T:
    """Call the executable that `supplier` has for this function and these `named` arguments."""
    settings = {name: named.pop(name) for name in static}
    leaves, structure = jax.tree.flatten(named)
    types = tuple((x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves))
    identity = (function, tuple(settings.values()), structure, types)
    return supplier(identity, lambda: jitted.lower(**named, **settings))(**named)


@contextmanager
def supplied_by(supplier: Supplier) -> Iterator[None]:
    """Let eager calls take their executables from `supplier`. JAX's settings must not change."""
    previous = _supplier.set(supplier)
    try:
        yield
    finally:
        _supplier.reset(previous)
