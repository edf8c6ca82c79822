"""Derivatives of loops whose length follows the data.

A `while_loop` costs an ordinary case nothing for the room that a hard one needs, but JAX cannot
differentiate it in reverse mode. `with_partials` supplies that derivative.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._arrays.trees import is_eager
from .._arrays.types import PyTree
from .._loops.blocks import stored
from .._loops.loops import Mode
from .elementary import power_of_two_near

_MAX_DIRECTIONS = 16
"""With more parameters than this, reverse mode costs less than a tangent for each."""

Elementwise = Callable[[PyTree, PyTree, Mode], PyTree]
"""From what the batch shares, and the columns that run over it, to results that run over it."""


def with_partials(function: Elementwise) -> Callable[[PyTree, PyTree], PyTree]:
    """Make `function(shared, columns, mode)` differentiable in every way, and to any order.

    The function is elementwise: the batch is the last axis of its `columns` and of its results, and
    it passes `mode` to its loops. Each element depends on only a few numbers, so one forward pass
    carries the partial derivatives in all of them. What is left to transpose is a product. Nothing
    is stored or computed twice, and a gradient takes no more serial steps than a value.

    A curve with many parameters, such as a network, gets reversible loops instead.
    """

    @jax.custom_jvp
    def evaluate(shared: PyTree, columns: PyTree) -> PyTree:
        if is_eager(shared, columns):
            return function(shared, columns, Mode.VALUE)
        # JAX traces a derivative under an explicit, if empty, mesh. Under the same one, the value
        # shares with it the traces of the jitted functions inside.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(shared, columns, Mode.VALUE)

    evaluate.defjvp(partial(_differentiate, function), symbolic_zeros=True)
    return evaluate


def _differentiate(
    function: Elementwise, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """The JVP rule of `with_partials`.

    It computes the partial derivatives in each number that has a tangent, and contracts them with
    the tangents. The partials are themselves elementwise, so `with_partials` applies to them too,
    which gives the higher derivatives.
    """
    moves, shared_leaves = _moves(tangents), len(jax.tree.leaves(primals[0]))
    # Each row of a column is one direction for the whole batch, as its elements do not mix.
    shapes = {
        i: move.shape if i < shared_leaves else (*move.shape[:-1], 1) for i, move in moves.items()
    }
    if not 0 < sum(map(math.prod, shapes.values())) <= _MAX_DIRECTIONS:
        # Otherwise a branch that skips these loops would still clear all the room that they store.
        reversible = jax.checkpoint(partial(_along, _in_mode(function, Mode.REVERSE)))
        return with_partials(function)(*primals), reversible(primals, moves)[1]

    @partial(jax.jit, static_argnums=2)
    def jacobian(shared: PyTree, columns: PyTree, mode: Mode) -> tuple[PyTree, PyTree]:
        inner = Mode.REVERSE if mode is Mode.REVERSE else Mode.FORWARD
        return _jacobian(function, (shared, columns), shapes, inner)

    values, partials = with_partials(jacobian)(*primals)
    leaves = jax.tree.leaves(primals)
    steps = {i: move * (1 / _step_for(leaves[i])) for i, move in moves.items()}
    common = [count.ravel() for i, count in steps.items() if i < shared_leaves]
    elementwise = [jnp.atleast_2d(count) for i, count in steps.items() if i >= shared_leaves]
    return values, jax.tree.map(lambda leaf: _combine(leaf, common, elementwise), partials)


def _in_mode(function: Elementwise, mode: Mode) -> Callable[[PyTree, PyTree], PyTree]:
    return lambda shared, columns: function(shared, columns, mode)


def along(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """As `jax.jvp`, except that a tangent may be a symbolic zero, and then costs nothing."""
    return _along(function, primals, _moves(tangents))


def _moves(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not zero, by the indices of their leaves."""
    given = jax.tree.leaves(tangents, lambda node: isinstance(node, SymbolicZero))
    return {i: move for i, move in enumerate(given) if not isinstance(move, SymbolicZero)}


def _along(function: Callable[..., PyTree], primals: PyTree, moves: dict[int, Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(primals)

    def of_moving(moving: dict[int, Array]) -> PyTree:
        moved = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, moved))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,))


def _jacobian(
    function: Elementwise, primals: PyTree, shapes: dict[int, tuple[int, ...]], mode: Mode
) -> tuple[PyTree, PyTree]:
    """The value, and the partial derivatives on a new first axis."""
    leaves = jax.tree.leaves(primals)
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    units = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    basis = {
        i: unit.reshape(ends[-1], *shape).astype(leaves[i].dtype)
        for (i, shape), unit in zip(shapes.items(), units, strict=True)
    }

    def in_direction(direction: dict[int, Any]) -> tuple[PyTree, PyTree]:
        moves = {i: jnp.broadcast_to(move, leaves[i].shape) for i, move in direction.items()}
        moves = {i: move * stored(_step_for(leaves[i])) for i, move in moves.items()}
        return _along(_in_mode(function, mode), primals, moves)

    values, partials = jax.vmap(in_direction, out_axes=(None, 0))(basis)

    def masked(value: Array, slopes: Array) -> Array:
        # An element that is masked later must not spoil the gradient of a sum over the others.
        return stored(jnp.where(jnp.isfinite(value)[None], slopes, 0))

    values = jax.tree.map(stored, values)
    return values, jax.tree.map(masked, values, partials)


def _step_for(number: Array) -> Array:
    """The length of the tangent that is pushed for this number: a power of 2 near its 2/3 power.

    With a step of 1, what depends on a tiny or a huge number would leave the floats. With a step of
    the number's own size, so would what hardly depends on it.
    """
    size = lax.stop_gradient(jnp.where((number > 0) & (number < np.inf), number, 1))
    return power_of_two_near(size, 2 / 3)


def _combine(partials: Array, common: list[Array], elementwise: list[Array]) -> Array:
    """Σ partials[k] × the k-th move: first those `common` to the batch, then the `elementwise`."""
    first, terms = sum(move.size for move in common), []
    if common:
        moves = jnp.concatenate(common)
        terms.append(jnp.tensordot(moves, partials[:first], 1, precision="highest"))
    if elementwise:
        rows = jnp.expand_dims(jnp.concatenate(elementwise), tuple(range(1, partials.ndim - 1)))
        terms.append((partials[first:] * rows).sum(0))
    return sum(terms[1:], terms[0])
