"""A user's plain function as a pytree, so that what it closes over is passed, not baked in."""

import functools
import hashlib
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .replay import evaluate, replay, without_constants
from .sharding import axes_of
from .trees import is_concrete, pytree, static


class _Program:
    """A traced function. Its text and the values built into it are part of its identity, so a
    changed global is noticed."""

    def __init__(self, function: Callable[..., Any], jaxpr: core.Jaxpr, layout: Any) -> None:
        self.jaxpr, self.layout = jaxpr, layout
        self._function = _identity(function)
        self.fingerprint = str(jaxpr).encode() + digest(_built_in(jaxpr))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _Program)
            and self._function() is other._function() is not None
            and self.fingerprint == other.fingerprint
        )


def _identity(function: Callable[..., Any]) -> Callable[[], Any]:
    """What two calls must share, besides the program's text, to share a compilation.

    A bound method is made anew at each look-up, and a network at each step of its training, so
    those go by their code. The reference is weak, as a function may close over a tracer.
    """
    while isinstance(function, functools.partial):
        function = function.func
    function = getattr(function, "__func__", function)
    if not jax.tree_util.all_leaves([function]):
        function = type(function)
    try:
        return weakref.ref(function)
    except TypeError:
        return lambda: function


def _built_in(jaxpr: Any) -> Iterator[Any]:
    """Literals, and the constants of inner programs. The text leaves out those that are arrays."""
    operands = [*jaxpr.outvars, *(var for step in jaxpr.eqns for var in step.invars)]
    yield from (var.val for var in operands if isinstance(var, core.Literal))
    for setting in jax.tree.leaves([step.params for step in jaxpr.eqns]):
        if hasattr(setting, "eqns"):
            yield from getattr(setting, "consts", ())
            yield from _built_in(setting)


def digest(values: Iterable[Any]) -> bytes:
    """A hash of the contents of those arrays that are concrete."""
    state = hashlib.sha256()
    for value in filter(is_concrete, values):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            state.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return state.digest()


@pytree
class Traced:
    """Callable with arguments of the shapes and dtypes it was traced for; `jax.vmap` batches it."""

    constants: list[Any]
    program: _Program = static()

    def __call__(self, *arguments: Any) -> Any:
        leaves = [*self.constants, *jax.tree.leaves(arguments)]
        if not jax.sharding.get_abstract_mesh().empty:
            results = replay(axes_of(leaves), self.program.jaxpr, leaves)
        else:
            results = evaluate(self.program.jaxpr, *leaves)
        return jax.tree.unflatten(self.program.layout, results)


def as_traced(name: str, function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function` on arguments like `examples`. Convert after casting: leaves keep dtypes."""
    try:
        # A fresh wrapper, or JAX would answer from its cache with stale closed-over values.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} must be a function that JAX can trace, got {function!r}. Write it with "
            "jax.numpy instead of NumPy or math, and with jnp.where instead of if."
        ) from error
    constants = [c if isinstance(c, jax.Array) else jnp.asarray(c) for c in closed.consts]
    # JAX's caches keep the program, so it must not hold a constant that is a tracer.
    program = _Program(function, without_constants(closed), jax.tree.structure(shapes))
    return Traced(constants, program)


def apply_scalar(function: Callable[[jax.Array], jax.Array], x: jax.Array, dtype: Any) -> jax.Array:
    """A scalar function on each element of x."""
    return jax.vmap(function)(x.reshape(-1)).astype(dtype).reshape(x.shape)
