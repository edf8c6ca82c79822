"""Differences of times and of levels, taken before the two are rounded to float32.

At 1.7e9, a date in seconds, float32 has steps of 128. But a user's numbers come in float64 or as
integers, so the length of a short interval there can be kept.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.trees import as_array, as_floats, is_concrete
from .._arrays.types import Numbers
from .._loops.stages import array_module
from .calls import Castable
from .checks import require_times


def rounding_field() -> Any:
    """The field of a `Rounded` law that holds a result of `shortfall`."""
    return dataclasses.field(default=0.0, kw_only=True, repr=False, metadata={"rounding": True})


class Rounded(Castable):
    """A law that is told, when it is made, what float32 will take from its differences. `jit` would
    round its fields before it could subtract them."""

    def _in_dtype(self, dtype: np.dtype) -> Any:
        law = super()._in_dtype(dtype)
        if dtype == np.float32:
            return law
        names = [field.name for field in dataclasses.fields(law) if "rounding" in field.metadata]
        return dataclasses.replace(law, **dict.fromkeys(names, np.zeros((), dtype)))


def is_exact(value: Numbers) -> bool:
    """Whether it still has the digits that float32 lacks."""
    if isinstance(value, jax.Array):
        return jnp.issubdtype(value.dtype, jnp.integer)
    return is_concrete(value) and np.asarray(value).dtype not in (np.float16, np.float32)


def comparable(*values: Numbers) -> tuple[Any, ...]:
    """As arrays for a check of their order: in float64, unless one has been rounded already."""
    if is_concrete(values) and all(map(is_exact, values)):
        return tuple(np.asarray(value, np.float64) for value in values)
    return as_floats(*values)


def difference(start: Numbers, stop: Numbers, dtype: np.dtype) -> Any:
    """`stop − start` in `dtype`."""
    if is_concrete(start, stop) and is_exact(start) and is_exact(stop):
        with np.errstate(invalid="ignore"):
            return as_array(np.subtract(stop, start, dtype=np.float64), dtype)
    parts = as_floats(start, stop, shortfall(start, stop, dtype), dtype=dtype)
    start, stop, lost = array_module(parts).broadcast_arrays(*parts)
    return stop - start + lost


def shortfall(start: Numbers, stop: Numbers, dtype: np.dtype) -> Any:
    """What `stop − start` loses if both are first rounded to `dtype`. One number stays a Python
    number, so that it decides no precision."""
    if dtype == np.float64:
        return 0.0
    lost = _residual(stop) - _residual(start)
    if is_concrete(lost) and not np.any(lost):
        return 0.0
    if not (is_exact(start) and is_exact(stop)):
        # One is known only to its rounding, so what looks like a tie is taken for one.
        start, stop = as_floats(start, stop, dtype=dtype)
        lost = array_module(start, stop, lost).where(start == stop, 0, lost)
    return float(lost) if is_concrete(lost) and not np.ndim(lost) else as_array(lost, dtype)


def time_steps(times: Any, dtype: np.dtype) -> Any:
    """The time from 0 to the first of a path's `times`, and from each to the next."""
    require_times(as_array(times, dtype))
    require_times(*comparable(times))
    if is_concrete(times) and is_exact(times):
        return as_array(_steps(np.asarray(times, np.float64)), dtype)
    steps = _steps(as_array(times, dtype))
    return steps + _steps(_residual(times)) if dtype == np.float32 and is_exact(times) else steps


def _steps(times: Any) -> Any:
    module = array_module(times)
    times = module.asarray(times)
    with np.errstate(invalid="ignore"):
        return module.diff(times.ravel(), prepend=np.zeros(1, times.dtype)).reshape(times.shape)


def _residual(value: Any) -> Any:
    """What rounding to float32 takes from it."""
    if not is_exact(value):
        return 0.0
    if not is_concrete(value):
        lost = value - value.astype(np.float32).astype(value.dtype)
        return lost.astype(f"int{8 * value.dtype.itemsize}").astype(np.float32)
    value = np.asarray(value, np.float64)
    rounded = as_array(value, np.float32)
    return np.subtract(value, rounded, out=np.zeros_like(value), where=np.isfinite(rounded))
