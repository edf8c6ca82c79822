"""The way from a public method to its formula: cast, check, run, and explain a NaN.

1. `_cast` gives the model and the arguments one float dtype, and traces the user's functions.
2. `_check` raises for the parameters that are concrete and bad. Traced ones give NaN later.
3. `run` calls the formula, for each model in turn if the parameters are arrays.
4. A NaN in a concrete result becomes an error that names its cause.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np
from jax import Array

from .._arrays.trees import as_array, as_floats, float_dtype, is_list_of_numbers
from .._arrays.types import PyTree, Shape
from .._loops.compiling import compiled
from .batches import (
    Batched,
    batch_shape,
    broadcast_shapes,
    element_at_nan,
    is_batch,
    member_key,
    over_batch,
)
from .checks import as_shape, has_nan


class Castable:
    """A pytree as the user wrote it, which has a working form in each precision."""

    def _cast(self, *arguments: PyTree) -> tuple[Any, ...]:
        """The working form, and then the arguments, in the dtype that all of them decide."""
        dtype = float_dtype(self, arguments)
        return self._in_dtype(dtype), *as_floats(*arguments, dtype=dtype)

    def _in_dtype(self, dtype: np.dtype) -> Any:
        """The working form. By default it has the same class, with arrays for numbers and lists,
        and with each part that is `Castable` in its own working form."""

        def is_whole(node: PyTree) -> bool:
            return node is not self and (isinstance(node, Castable) or is_list_of_numbers(node))

        def cast(node: PyTree) -> PyTree:
            return node._in_dtype(dtype) if isinstance(node, Castable) else as_array(node, dtype)

        return jax.tree.map(cast, self, is_leaf=is_whole)


class Evaluable(Castable, Batched):
    """A model or a law whose parameters may be arrays, and whose public methods use `_call`."""

    _failure: ClassVar[str] = "Try float64, or less extreme parameters."
    """The remedy for a NaN that has no better explanation."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which its parameters broadcast."""
        return batch_shape(self._cast()[0])

    def _call(self, method: Callable[..., PyTree], *arguments: PyTree, **keywords: Any) -> PyTree:
        """`run`, after the cast and the checks."""
        return run(method, *self._checked(*arguments), **keywords)

    def _checked(self, *arguments: PyTree) -> tuple[Any, ...]:
        """`_cast`, with the model checked."""
        model, *cast = self._cast(*arguments)
        model._check()
        return model, *cast

    def _check(self) -> None:
        """Raise for concrete bad parameters."""

    def _explain_nan(self) -> NoReturn:
        """Raise, for one model in its working form that has given a NaN."""
        raise ValueError(f"{type(self).__name__} has no result for these values. {self._failure}")


def run(
    method: Callable[..., PyTree],
    model: Any,
    *points: PyTree,
    shared: Sequence[PyTree] = (),
    key: Array | None = None,
    sample_shape: int | Sequence[int] | None = None,
    explain: Callable[[Any], NoReturn] | None = None,
    **options: Any,
) -> PyTree:
    """`method(model, *shared, *points, **options)`, where all of those have been cast.

    Args:
        method: a compiled or staged function for one model, at the top of a module.
        model: in its working form. It may be a batch.
        points: arguments that broadcast against the batch.
        shared: arguments that each model of the batch gets whole.
        key: for a method that draws, which takes it next after the model.
        sample_shape: given exactly if the method draws. The method then gets the keyword `shape`,
            which is what is left for one model of `sample_shape` + the broadcast shape.
        explain: raises for the one model that gave a NaN. By default it is its `_explain_nan`.
        options: settings that are static under `jit`.
    """
    draws = sample_shape is not None
    leading = () if sample_shape is None else as_shape("sample_shape", sample_shape)
    shapes = {
        f"argument {k + 1}": getattr(x, "shape", ()) for k, x in enumerate(points, len(shared))
    }
    shape = broadcast_shapes({"the batch": leading + batch_shape(model), **shapes})
    if is_batch(model):
        settings = tuple(options.items())
        result = _run_batch(model, key, shared, points, method, draws, settings, shape)
    elif draws:
        result = method(model, key, *shared, *points, shape=shape, **options)
    else:
        result = method(model, *shared, *points, **options)
    if has_nan(result):
        culprit = element_at_nan(model, result, shape)
        culprit._explain_nan() if explain is None else explain(culprit)
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), result)


@compiled("method", "draws", "options", "shape")
def _run_batch(
    model: Batched,
    key: Array | None,
    shared: Sequence[PyTree],
    points: Sequence[PyTree],
    method: Callable[..., PyTree],
    draws: bool,
    options: tuple[tuple[str, Any], ...],
    shape: Shape,
) -> PyTree:
    def of_one(model: Batched, points: list[PyTree], shape: Shape, number: Array | None) -> PyTree:
        if not draws:
            return method(model, *shared, *points, **dict(options))
        return method(
            model, member_key(key, number), *shared, *points, shape=shape, **dict(options)
        )

    return over_batch(of_one, model, list(points), shape)
