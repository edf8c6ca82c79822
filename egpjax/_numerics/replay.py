"""Run a traced program on a mesh of devices, or with substitutes for some of its steps.

The steps hold the types that they were traced for: the kind of each axis of the mesh, and whether a
value differs by device. Those may have changed, so each step is bound anew.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .sharding import Axes, vary, varying_axes

Substitute = Callable[[Any], Callable[..., Any] | None]
"""From a step to the function of its operands that takes its place, if there is one."""


def replay(
    axes: Axes,
    closed: core.ClosedJaxpr,
    arguments: Sequence[Any],
    substitute: Substitute = lambda _: None,
) -> list[Any]:
    """The program's results, with every value in it marked as varying along `axes`."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return vary([v.val if isinstance(v, core.Literal) else values[v] for v in variables], axes)

    for step in jaxpr.eqns:
        results = _run(axes, jaxpr, step, read(step.invars), substitute)
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def one_step(jaxpr: core.Jaxpr, step: Any) -> tuple[core.ClosedJaxpr, list[Any]]:
    """A program of this step alone, and the variables that are its arguments."""
    inputs = list(dict.fromkeys(var for var in step.invars if not isinstance(var, core.Literal)))
    alone = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=step.outvars,
        eqns=[step],
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return core.ClosedJaxpr(alone, []), inputs


def _run(
    axes: Axes, jaxpr: core.Jaxpr, step: Any, operands: list[Any], substitute: Substitute
) -> Sequence[Any]:
    """The results of one step of a program.

    Calls are followed into their bodies, and loops and conditionals are given bodies that were
    traced anew. Any other step is bound as it is.
    """
    if function := substitute(step):
        return [function(*operands)]
    name = step.primitive.name
    if name == "pvary":
        return operands
    if name == "jit":
        return replay(axes, step.params["jaxpr"], operands, substitute)
    if name == "custom_jvp_call":
        alone, inputs = one_step(jaxpr, step)
        given = {id(var): value for var, value in zip(step.invars, operands, strict=True)}
        return _with_custom_jvp(axes, alone, substitute)(*(given[id(var)] for var in inputs))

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


def _with_custom_jvp(
    axes: Axes, alone: core.ClosedJaxpr, substitute: Substitute
) -> Callable[..., Any]:
    """The one step of this program, with the derivative that it was given."""
    (step,) = alone.jaxpr.eqns

    @jax.custom_jvp
    def evaluate(*arguments: Any) -> Any:
        given = dict(zip(alone.jaxpr.invars, arguments, strict=True))
        operands = [v.val if isinstance(v, core.Literal) else given[v] for v in step.invars]
        return replay(axes, step.params["call_jaxpr"], operands, substitute)

    @evaluate.defjvp
    def differentiate(primals: Any, tangents: Any) -> Any:
        def with_changes(*numbers: Any) -> Any:
            return jax.jvp(core.jaxpr_as_fun(alone), numbers[:count], numbers[count:])

        count = len(primals)
        with jax.sharding.use_abstract_mesh(step.outvars[0].aval.sharding.mesh):
            examples = _examples(alone)
            pairs = zip(examples, tangents, strict=True)
            moves = [x if jnp.issubdtype(x.dtype, jnp.inexact) else move for x, move in pairs]
            rule = jax.make_jaxpr(with_changes)(*examples, *moves)
        results = replay(axes, rule, [*primals, *tangents], substitute)
        return results[: len(step.outvars)], results[len(step.outvars) :]

    return evaluate


def _examples(closed: core.ClosedJaxpr) -> list[Any]:
    """Arguments of the types that the program was traced for."""
    return [vary(jnp.zeros(x.shape, x.dtype), varying_axes([x])) for x in closed.in_avals]
