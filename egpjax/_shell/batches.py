"""Array parameters, for code that is written for one model.

The parameters broadcast to a batch, and the arguments broadcast against that. The code is mapped
over the axes along which the parameters differ, and left to broadcast the other axes itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree
from .._arrays.types import PyTree, Shape
from .._loops.tuning import tuning


class Field(NamedTuple):
    """A field that takes part in the batch. Its last `event_ndim` axes make one value. If it is
    `pointwise`, the model's own code broadcasts it."""

    event_ndim: int = 0
    pointwise: bool = False


class Batched:
    """A dataclass with array parameters, among its own fields or those of its `Batched` parts."""

    _needs_single_parts: ClassVar[bool] = False
    """Whether even the pointwise fields of its parts must have one value at a time."""

    def _batch_fields(self) -> dict[str, Field]:
        return {}


@pytree
class MemberKey:
    """The PRNG key of the model with this `number` in a batch."""

    key: Any
    number: Array


def member_key(key: Any, number: Array | None) -> PyTree:
    return key if number is None else MemberKey(key, number)


def batch_shape(model: Any, *, pointwise: bool = True) -> Shape:
    """That of all its fields, or of only those that are not `pointwise`."""
    shapes = {}

    def note(name: str, value: Any, field: Field) -> PyTree:
        shape = np.shape(value)
        if pointwise or not field.pointwise:
            shapes[name] = shape[: max(len(shape) - field.event_ndim, 0)]
        return value

    _map_fields(note, model)
    return broadcast_shapes(shapes)


def broadcast_shapes(shapes: dict[str, Shape]) -> Shape:
    """With an error that names the arrays."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"These shapes must broadcast together, and do not: {listed}.") from None


def is_batch(model: Any) -> bool:
    """Whether its code has to be mapped."""
    return batch_shape(model, pointwise=False) != ()


def over_batch(
    function: Callable[[Any, list[Any], Shape, Array | None], Any],
    model: Any,
    arrays: list[Any],
    shape: Shape,
) -> PyTree:
    """`function(one model, its arrays, its shape, its number)` for each model of a batch.

    The batch and the `arrays` broadcast to `shape`, with which each result's shape begins. Each
    call gets the part of `shape` that is left for one model. What is not an array is passed as it
    is. A single model has the number None. Call this from compiled code.
    """
    mapped = batch_shape(model, pointwise=False)
    if not mapped:
        return function(model, arrays, shape, None)
    first = len(shape) - len(mapped)
    axes = [k for k in range(first, len(shape)) if mapped[k - first] == shape[k]]
    sizes = tuple(shape[k] for k in axes)
    rest = tuple(size for k, size in enumerate(shape) if k not in axes)
    count, columns = math.prod(sizes), []

    def take_apart(_: str, value: Any, field: Field) -> PyTree:
        """The part that all models share, or else a `_Column` that stands for each one's own."""
        ndim = np.ndim(value) - field.event_ndim if _is_array(value) else 0
        if ndim <= 0:
            return value
        inside = [k - (len(shape) - ndim) for k in axes if k >= len(shape) - ndim]
        others = tuple(size for k, size in enumerate(value.shape) if k not in inside)
        single = others if field.pointwise else value.shape[ndim:]
        if all(value.shape[k] == 1 for k in inside):
            return value.reshape(single)
        moved = jnp.moveaxis(value, inside, range(len(inside)))
        moved = moved.reshape((1,) * (len(axes) - len(inside)) + moved.shape)
        columns.append(jnp.broadcast_to(moved, sizes + others).reshape(count, *single))
        return _Column(len(columns) - 1)

    outline = _map_fields(take_apart, model)
    outlines = [take_apart("", array, Field(pointwise=True)) for array in arrays]

    def of_one(row: tuple[list[Array], Array]) -> PyTree:
        def fill(value: Any) -> PyTree:
            return row[0][value.position] if isinstance(value, _Column) else value

        one = _map_fields(lambda _, value, __: fill(value), outline)
        return function(one, [fill(array) for array in outlines], rest, row[1])

    def restore(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(sizes + leaf.shape[1:]), range(len(axes)), axes)

    rows = (columns, lax.iota(np.uint32, count))
    block = max(4 * tuning().contour_block // max(math.prod(rest), 1), 1)
    return jax.tree.map(restore, _map_in_blocks(of_one, rows, count, block))


def _map_in_blocks(
    function: Callable[[PyTree], PyTree], rows: PyTree, count: int, block: int
) -> PyTree:
    """Padded, since `lax.map` would compile the function again for a remainder."""
    if count <= block:
        return jax.vmap(function)(rows)
    blocks = -(-count // block)
    length = -(-count // blocks)
    index = np.minimum(np.arange(blocks * length, dtype=np.int32), count - 1).reshape(blocks, -1)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda x: x.reshape(blocks * length, *x.shape[2:])[:count], results)


def element_at_nan(model: Any, result: PyTree, shape: Shape) -> PyTree:
    """The one model that gave the first NaN in a concrete result whose shape begins so."""
    if not is_batch(model):
        return model
    flags = next(bad for leaf in jax.tree.leaves(result) if (bad := np.isnan(leaf)).any())
    place = np.unravel_index(np.argmax(flags), flags.shape)[: len(shape)]

    def pick(_: str, value: Any, field: Field) -> PyTree:
        event = np.shape(value)[max(np.ndim(value) - field.event_ndim, 0) :]
        return np.broadcast_to(value, shape + event)[place]

    return _map_fields(pick, model)


@dataclasses.dataclass(frozen=True)
class _Column:
    position: int


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | Array)


def _map_fields(
    function: Callable[[str, Any, Field], Any], node: PyTree, prefix: str = "", single: bool = False
) -> PyTree:
    """`node`, with `function(name, value, field)` for each field that takes part in the batch."""
    if not isinstance(node, Batched):
        return node
    fields, changes = node._batch_fields(), {}
    for name, value in vars(node).items():
        if name in fields:
            field = fields[name]._replace(pointwise=fields[name].pointwise and not single)
            new = function(prefix + name, value, field)
        else:
            new = _map_fields(
                function, value, f"{prefix}{name}.", single or node._needs_single_parts
            )
        if new is not value:
            changes[name] = new
    return dataclasses.replace(node, **changes) if changes else node  # type: ignore[type-var]
