"""Models that declare the domain of each parameter once, for both errors and NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import is_nonnegative, is_positive, refuse_nan, require
from .compiling import compiled
from .law import Law
from .trees import as_floats, float_dtype


class Domain(NamedTuple):
    """The values a parameter may take. Unless `batched`, it is a single number."""

    holds: Callable[[Any], Any]
    must_be: str
    batched: bool = False


POSITIVE = Domain(is_positive, "positive and finite")
NONNEGATIVE = Domain(is_nonnegative, "finite and at least 0")


class Checked:
    """A pytree whose fields are parameters listed in `_domains`, or other `Checked` models."""

    _domains: ClassVar[dict[str, Domain]] = {}
    _failure: ClassVar[str] = "Try float64, or less extreme parameters."

    def _run(self, method: Callable[..., Any], *arrays: Any, key: Any = None, **sizes: Any) -> Any:
        """`method(self, [key,] *arrays, **sizes)`, cast to one dtype, checked and compiled.

        The result is NaN if a traced parameter is bad, and a concrete NaN raises.
        """
        model, *cast = self._cast(*arrays)
        model._check()
        arguments = cast if key is None else [key, *cast]
        result = _compiled(method, tuple(sizes.items()), model, *arguments)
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
            value = getattr(self, name)
            if np.ndim(value) and not domain.batched:
                raise ValueError(
                    f"{name} must be a single number, got shape {np.shape(value)}. "
                    "Use jax.vmap for a batch of models."
                )
            require(name, value, domain.holds, domain.must_be)
        for part in self._parts().values():
            part._check()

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


@compiled("method", "sizes")
def _compiled(method: Callable[..., Any], sizes: Any, model: Checked, *arguments: Any) -> Any:
    valid = model._valid()
    result = method(model._spoiled(), *arguments, **dict(sizes))
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, np.nan), result)
