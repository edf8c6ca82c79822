"""Models that declare the domain of each parameter once, for both errors and NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.types import PyTree
from .._loops.compiling import compiled
from .batches import Field
from .calls import Evaluable, run
from .checks import Test, is_nonnegative, is_positive, require
from .law import Law


class Domain(NamedTuple):
    """The values that a parameter may take.

    Attributes:
        holds: whether each value is allowed.
        must_be: the same in words, for the error.
        pointwise: whether the model's formulas broadcast an array of this parameter themselves.
            Otherwise they see one value at a time.
        event_ndim: the number of axes that make one value, as in a table of probabilities.
    """

    holds: Test
    must_be: str
    pointwise: bool = False
    event_ndim: int = 0


POSITIVE = Domain(is_positive, "positive and finite")
NONNEGATIVE = Domain(is_nonnegative, "finite and at least 0")


class Checked(Evaluable):
    """A pytree whose fields are parameters listed in `_domains`, or other `Checked` models."""

    _domains: ClassVar[dict[str, Domain]] = {}

    def _run(
        self,
        formula: Callable[..., PyTree],
        *arrays: PyTree,
        shared: int = 0,
        shape: tuple[int, ...] | None = None,
        **keywords: Any,
    ) -> PyTree:
        """`_call` for a plain `formula`, which is compiled here and is NaN where a traced parameter
        is bad. The first `shared` arrays do not broadcast, and `shape` is the sample shape."""
        model, *cast = self._checked(*arrays)
        keywords |= {"shared": cast[:shared], "sample_shape": shape, "formula": formula}
        return run(_guarded, model, *cast[shared:], **keywords)

    def _in_dtype(self, dtype: np.dtype) -> Any:
        # A part of the wrong kind is refused first, as casting it would fail obscurely.
        self._check_parts()
        return super()._in_dtype(dtype)._traced(dtype)

    def _check_parts(self) -> None:
        """Raise if a field that should hold a model holds something else."""

    def _traced(self, dtype: np.dtype) -> Any:
        """The same model, with the user's functions among its fields traced in `dtype`."""
        return self

    def _check(self) -> None:
        for name, domain in self._domains.items():
            require(name, getattr(self, name), domain.holds, domain.must_be)
        for part in self._parts().values():
            part._check()

    def _batch_fields(self) -> dict[str, Field]:
        return {
            name: Field(domain.event_ndim, domain.pointwise)
            for name, domain in self._domains.items()
        }

    def _valid(self) -> Array:
        """The traced counterpart of `_check`."""
        valid = jnp.asarray(True)
        for name, domain in self._domains.items():
            valid = valid & domain.holds(getattr(self, name))
        for part in self._parts().values():
            valid = valid & part._valid()
        return valid

    def _nan_where_invalid(self) -> Any:
        """The same model with NaN for each bad parameter, so that its loops end at once."""
        changes = {name: part._nan_where_invalid() for name, part in self._parts().items()}
        for name, domain in self._domains.items():
            value = getattr(self, name)
            changes[name] = jnp.where(domain.holds(value), value, np.nan)
        return self._with(changes)

    def _parts(self) -> dict[str, "Checked"]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Checked)}

    def _with(self: Any, changes: dict[str, Any]) -> Any:
        return dataclasses.replace(self, **changes) if changes else self


class CheckedLaw(Checked, Law):
    """A `Law` that takes its checks from `Checked`."""


def _guarded(
    model: Checked, *arguments: PyTree, formula: Callable[..., PyTree], **sizes: Any
) -> PyTree:
    return _compiled(model, arguments, formula, tuple(sizes.items()))


@compiled("formula", "sizes")
def _compiled(
    model: Checked,
    arguments: tuple[PyTree, ...],
    formula: Callable[..., PyTree],
    sizes: tuple[tuple[str, Any], ...],
) -> PyTree:
    result, valid = formula(model._nan_where_invalid(), *arguments, **dict(sizes)), model._valid()
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, np.nan), result)
