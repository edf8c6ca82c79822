"""Run a traced program on a mesh of devices, or with substitutes for some of its steps.

The steps hold the types that they were traced for: the kind of each axis of the mesh, and whether a
value differs by device. Those may have changed, so each step is bound anew.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .sharding import Axes, vary, varying_axes

Substitute = Callable[[Any], Callable[..., Any] | None]
"""From a step to the function of its operands that takes its place, if there is one."""


def replay(
    axes: Axes,
    jaxpr: Any,
    arguments: Sequence[Any],
    substitute: Substitute = lambda _: None,
) -> list[Any]:
    """The program's results, with every value in it marked as varying along `axes`."""
    values = inputs_of(jaxpr, arguments)

    def read(variables: Sequence[Any]) -> list[Any]:
        return vary([v.val if isinstance(v, core.Literal) else values[v] for v in variables], axes)

    for step in jaxpr.eqns:
        results = _run(axes, jaxpr, step, read(step.invars), substitute)
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def inputs_of(jaxpr: Any, arguments: Sequence[Any]) -> dict[Any, Any]:
    """What each of the program's constants and arguments holds."""
    values = (*getattr(jaxpr, "consts", ()), *arguments)
    return dict(zip((*jaxpr.constvars, *jaxpr.invars), values, strict=True))


def without_constants(jaxpr: Any) -> core.Jaxpr:
    """The same program, which takes its constants as its first arguments and holds none."""
    return _program(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)


def one_step(jaxpr: Any, step: Any) -> core.Jaxpr:
    """A program of this step alone, whose arguments are the variables that it reads."""
    inputs = list(dict.fromkeys(var for var in step.invars if not isinstance(var, core.Literal)))
    return _program(jaxpr, inputs, step.outvars, [step])


def evaluate(jaxpr: core.Jaxpr, *arguments: Any) -> list[Any]:
    """Run a program that holds no constants, as it was traced."""
    # JAX's own functions may pass through a NaN, and a program forgets that they allow it.
    with jax.debug_nans(False):
        return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def _program(source: Any, inputs: list[Any], outputs: list[Any], steps: list[Any]) -> core.Jaxpr:
    names = source.debug_info._replace(arg_names=None, result_paths=None)
    return core.Jaxpr([], inputs, outputs, steps, source.effects, names)


def _run(
    axes: Axes, jaxpr: Any, step: Any, operands: list[Any], substitute: Substitute
) -> Sequence[Any]:
    """The results of one step of a program.

    Calls are followed into their bodies, and loops and conditionals are given bodies that were
    traced anew. Any other step is bound as it is.
    """
    if function := substitute(step):
        return [function(*operands)]
    name = step.primitive.name
    if name == "pvary":
        # A constant may have been marked along an axis along which no argument varies.
        return vary(operands, varying_axes([var.aval for var in step.outvars]))
    if name == "jit":
        return replay(axes, step.params["jaxpr"], operands, substitute)
    if name == "custom_jvp_call":
        alone = one_step(jaxpr, step)
        given = {id(var): value for var, value in zip(step.invars, operands, strict=True)}
        return _with_custom_jvp(axes, alone, substitute)(*(given[id(var)] for var in alone.invars))

    def retraced(setting: Any) -> Any:
        if isinstance(setting, jax.sharding.NamedSharding):
            return None
        if type(setting) is tuple:
            return tuple(map(retraced, setting))
        if not isinstance(setting, core.ClosedJaxpr):
            return setting
        trace = jax.make_jaxpr(lambda *given: replay(axes, setting, given, substitute))
        return trace(*vary(_examples(setting), axes))

    settings = {key: retraced(setting) for key, setting in step.params.items()}
    results = step.primitive.bind(*operands, **settings)
    return results if step.primitive.multiple_results else [results]


def _with_custom_jvp(axes: Axes, alone: core.Jaxpr, substitute: Substitute) -> Callable[..., Any]:
    """The one step of this program, with the derivative that it was given."""
    step: Any = alone.eqns[0]

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        given = inputs_of(alone, arguments)
        operands = [v.val if isinstance(v, core.Literal) else given[v] for v in step.invars]
        return replay(axes, step.params["call_jaxpr"], operands, substitute)

    @call.defjvp
    def differentiate(primals: Any, tangents: Any) -> Any:
        def with_changes(*numbers: Any) -> Any:
            return jax.jvp(partial(evaluate, alone), numbers[:count], numbers[count:])

        count = len(primals)
        with jax.sharding.use_abstract_mesh(step.outvars[0].aval.sharding.mesh):
            examples = _examples(alone)
            pairs = zip(examples, tangents, strict=True)
            moves = [x if jnp.issubdtype(x.dtype, jnp.inexact) else move for x, move in pairs]
            rule = jax.make_jaxpr(with_changes)(*examples, *moves)
        results = replay(axes, rule, [*primals, *tangents], substitute)
        return results[: len(step.outvars)], results[len(step.outvars) :]

    return call


def _examples(jaxpr: Any) -> list[Any]:
    """Arguments of the types that the program was traced for."""
    types = [var.aval for var in jaxpr.invars]
    return [vary(jnp.zeros(x.shape, x.dtype), varying_axes([x])) for x in types]
