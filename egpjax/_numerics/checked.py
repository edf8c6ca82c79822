"""Models that declare the domain of each parameter once, for both errors and NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .batches import Batched, Field, batch_shape, broadcast_shapes, member_key, over_batch
from .checks import is_nonnegative, is_positive, refuse_nan, require
from .compiling import compiled
from .law import Law
from .trees import as_floats, float_dtype


class Domain(NamedTuple):
    """The values a parameter may take. If it is `pointwise`, the model's own code broadcasts it.
    Otherwise that code sees one value at a time, which has `event_ndim` axes."""

    holds: Callable[[Any], Any]
    must_be: str
    pointwise: bool = False
    event_ndim: int = 0


POSITIVE = Domain(is_positive, "positive and finite")
NONNEGATIVE = Domain(is_nonnegative, "finite and at least 0")


class Checked(Batched):
    """A pytree whose fields are parameters listed in `_domains`, or other `Checked` models."""

    _domains: ClassVar[dict[str, Domain]] = {}
    _failure: ClassVar[str] = "Try float64, or less extreme parameters."

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which its parameters broadcast."""
        return batch_shape(self._cast()[0])

    def _run(
        self,
        method: Callable[..., Any],
        *arrays: Any,
        key: Any = None,
        shared: int = 0,
        **sizes: Any,
    ) -> Any:
        """`method(self, [key,] *arrays, **sizes)`, cast to one dtype, checked and compiled.

        All but the first `shared` arrays broadcast against the batch. A method that draws is given
        a sample shape as its size `shape`, and sees it with the batch's added.

        The result is NaN if a traced parameter is bad, and a concrete NaN raises.
        """
        model, *cast = self._cast(*arrays)
        model._check()
        batch = sizes.pop("shape", ()) + batch_shape(model)
        points = {f"argument {k + 1}": np.shape(x) for k, x in enumerate(cast[shared:], shared)}
        shape = broadcast_shapes({"the batch": batch, **points})
        options = tuple(sizes.items())
        result = _compiled(model, key, cast[:shared], cast[shared:], method, options, shape)
        refuse_nan(result, f"{type(self).__name__} has no result for these values. {self._failure}")
        return result

    def _cast(self, *arrays: Any) -> tuple[Any, ...]:
        model, *cast = self._as_floats(*arrays)
        return model._traced(float_dtype(model, cast)), *cast

    def _as_floats(self, *arrays: Any) -> tuple[Any, ...]:
        """A part of the wrong kind is refused first, as casting it would fail obscurely."""
        models = [self]
        for model in models:
            model._check_parts()
            models.extend(model._parts().values())
        return as_floats(self, *arrays)

    def _check_parts(self) -> None:
        """Raise if a field that should hold a model holds something else."""

    def _traced(self, dtype: np.dtype) -> Any:
        """The same model, with the user's functions traced in `dtype`."""
        return self._with({name: part._traced(dtype) for name, part in self._parts().items()})

    def _check(self) -> None:
        """Raise for concrete bad parameters."""
        for name, domain in self._domains.items():
            require(name, getattr(self, name), domain.holds, domain.must_be)
        for part in self._parts().values():
            part._check()

    def _batch_fields(self) -> dict[str, Field]:
        return {name: Field(own.event_ndim, own.pointwise) for name, own in self._domains.items()}

    def _valid(self) -> Array:
        """The traced counterpart of `_check`."""
        valid = jnp.asarray(True)
        for name, domain in self._domains.items():
            valid = valid & domain.holds(getattr(self, name))
        for part in self._parts().values():
            valid = valid & part._valid()
        return valid

    def _spoiled(self) -> Any:
        """The same model with NaN for each bad parameter, so that its loops end at once."""
        values = {name: getattr(self, name) for name in self._domains}
        own = {
            name: jnp.where(self._domains[name].holds(x), x, np.nan) for name, x in values.items()
        }
        return self._with(own | {name: part._spoiled() for name, part in self._parts().items()})

    def _parts(self) -> dict[str, "Checked"]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Checked)}

    def _with(self: Any, changes: dict[str, Any]) -> Any:
        return dataclasses.replace(self, **changes) if changes else self


class CheckedLaw(Checked, Law):
    """A `Law` that takes its checks from `Checked`."""


@compiled("method", "options", "shape")
def _compiled(
    model: Checked,
    key: Any,
    shared: list[Any],
    arrays: list[Any],
    method: Callable[..., Any],
    options: Any,
    shape: tuple[int, ...],
) -> Any:
    def of_one(model: Checked, arrays: list[Any], shape: tuple[int, ...], number: Any) -> Any:
        valid, sizes, keys = model._valid(), dict(options), []
        if key is not None:
            sizes["shape"], keys = shape, [member_key(key, number)]
        result = method(model._spoiled(), *keys, *shared, *arrays, **sizes)
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, np.nan), result)

    return over_batch(of_one, model, arrays, shape)
