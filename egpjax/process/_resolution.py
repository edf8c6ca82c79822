"""Refuse the times that float32 cannot tell apart, where the curves can.

The length of an interval is kept however late it is, but the curves see rounded times. That does no
harm unless they change within the few roundings that the interval spans.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats, float_dtype, is_concrete
from .._arrays.types import Numbers
from .._loops.compiling import compiled, is_small
from .._math.elementary import expm1
from .._shell.batches import batch_shape, broadcast_shapes, over_batch
from .._shell.differences import is_exact
from ..curves import Constant, Curve, Exponential, Linear, Power, Saturating
from ..curves._model import Model

_FEW_ROUNDINGS = 128
"""An interval that spans more than this is never refused."""
_TOLERANCE = 1e-3
"""The share of an interval's wear that the rounding of its times may put in doubt."""
_SUDDEN = 100
"""Wear that is so much faster than all before it shows in a path, above the path's own rounding."""
_PROBES = np.linspace(0, 1, 17, dtype=np.float32)
_EPS = float(np.finfo(np.float32).eps)


def resolved_start(process: Any, start: Numbers, stop: Numbers) -> Numbers:
    """`start`, if the curves can be followed from there to `stop`."""
    if not _are_to_be_rounded(process, start, stop):
        return start
    first, last = (np.asarray(t, np.float64) for t in (start, stop))
    short = _is_short(last - first, last)
    start = _unless_sudden(process, last, _follows_a_break(process, last) & ~short, start)
    if not short.any():
        return start
    crossed = short & (_crosses_a_break(process, first) | _crosses_a_break(process, last))
    blurred = _for_each(_interval_is_blurred, *process._cast(start, stop, last - first))
    short, crossed = (np.broadcast_to(x, blurred.shape) for x in (short, crossed))
    return _unless(blurred & short | crossed, start)


def resolved_age(process: Any, start: Numbers, threshold: Any, level: Any) -> Numbers:
    """`start`, if the curves can be followed over a life from `level` to `threshold`."""
    is_steady = _keeps_pace_with_time(process.shape) and _keeps_pace_with_time(process.rate)
    if is_steady or not _are_to_be_rounded(process, start) or not np.any(start):
        return start
    return _unless(_for_each(_life_is_blurred, *process._cast(start, threshold - level)), start)


def resolved_times(process: Any, times: Numbers) -> Numbers:
    """The `times` of a path, if rounding them moves it by little more than its own rounding."""
    if not _are_to_be_rounded(process, times):
        return times
    exact = np.asarray(times, np.float64).ravel()
    rounded = exact.astype(np.float32) != exact
    short = _is_short(np.diff(exact, prepend=0), exact) & rounded
    return _unless_sudden(process, exact, short | _follows_a_break(process, exact), times)


def _unless_sudden(process: Any, t: np.ndarray, suspect: np.ndarray, times: Numbers) -> Numbers:
    """`_unless` wear has only just set in at one of the `suspect` t."""
    if not suspect.any():
        return times
    model, late = process._cast(np.broadcast_to(t, suspect.shape)[suspect].astype(np.float32))
    sudden = _for_each(_is_sudden, model, late.reshape(-1, *[1] * len(batch_shape(model))))
    return _unless(sudden.any(), times, late)


def _are_to_be_rounded(process: Any, *times: Numbers) -> bool:
    is_given = is_concrete(times) and all(map(is_exact, times))
    return is_given and float_dtype(process, times) == np.float32


def _is_short(length: Any, time: Any) -> Any:
    return (length > 0) & (length < _FEW_ROUNDINGS * _EPS * time)


def _keeps_pace_with_time(curve: Any) -> bool:
    """Whether a rounding of the time changes it by no more than some of its own."""
    if isinstance(curve, Power):
        return not (is_concrete(curve.shift) and np.any(np.less(curve.shift, 0)))
    return isinstance(curve, Constant | Linear | Exponential | Saturating)


def _nearest_breaks(process: Any, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The breaks before and after t, or ∓inf. One that float64 can barely tell from t is at t."""
    known = [curve.breaks() for curve in (process.shape, process.rate) if isinstance(curve, Curve)]
    parts = [np.ravel(part) for part in (process.breaks, *known) if is_concrete(part)]
    breaks = np.sort(np.concatenate([[-np.inf, np.inf], *parts]))
    before, after = (np.searchsorted(breaks, t * (1 + side)) for side in (-1e-14, 1e-14))
    return breaks.take(before - 1, mode="clip"), breaks.take(after, mode="clip")


def _crosses_a_break(process: Any, t: np.ndarray) -> np.ndarray:
    """Whether rounding puts a time on a break that it lies beside."""
    rounded, *sides = as_floats(t, *_nearest_breaks(process, t), dtype=np.float32)
    return (rounded == sides[0]) | (rounded == sides[1])


def _follows_a_break(process: Any, t: np.ndarray) -> np.ndarray:
    return _is_short(t - _nearest_breaks(process, t)[0], t)


def _unless(blurred: Any, times: Numbers, near: Any = None) -> Numbers:
    """`times`, except for an error where they are `blurred`, or NaN if that is traced. The error
    names the last of those times, or of the times `near`."""
    if not is_concrete(blurred):
        return jnp.where(blurred, np.nan, as_floats(times, dtype=np.float32)[0])
    if np.any(blurred):
        blurred, given = np.broadcast_arrays(blurred, times if near is None else near)
        time = given[blurred].max()
        raise ValueError(
            f"Near t = {time:.12g} float32 rounds times to steps of "
            f"{np.spacing(np.float32(time)):.3g}, and the shape or the rate changes too fast for "
            "that. Count time from a later origin, or use float64."
        )
    return times


def _for_each(test: Callable[..., Array], model: Model, *arrays: Array) -> Any:
    flags = _over_batch(model, list(arrays), test=test)
    return np.asarray(flags) if is_concrete(flags) else flags


@compiled("test", quick=is_small)
def _over_batch(model: Model, arrays: list[Array], test: Callable[..., Array]) -> Array:
    shapes = {f"argument {k + 1}": x.shape for k, x in enumerate(arrays)}
    shape = broadcast_shapes({"the batch": batch_shape(model), **shapes})

    def of_one(model: Model, arrays: list[Array], shape: tuple[int, ...], _: Any) -> Array:
        return test(model, *(jnp.broadcast_to(x, shape) for x in arrays))

    return over_batch(of_one, *lax.stop_gradient((model, arrays)), shape)


def _interval_is_blurred(model: Model, start: Array, stop: Array, length: Array) -> Array:
    """Rounding moves a share of the interval, and the curves' relative range tells what that share
    may be worth."""
    rounding = _EPS * stop
    lower, upper = model.interior(start, stop)
    # The probes reach past each end that is not a break, since the two may have become one.
    lower, upper = lower - rounding * (lower == start), upper + rounding * (upper == stop)
    times = lower[None] + jnp.tensordot(_PROBES, upper - lower, 0)
    slopes, rates = model.log_slope_at(times), model.log_rate_at(times)
    change = -expm1(jnp.minimum(*(x.min(0) - x.max(0) for x in (slopes, rates))))
    return change * jnp.minimum(rounding / (2 * length), 1) > _TOLERANCE


def _life_is_blurred(model: Model, start: Array, margin: Array) -> Array:
    now = model.interior(start, start)[0]
    life = (1 + margin * model.rate_at(now)) / model.slope_at(now)
    return _is_short(life, start) & _interval_is_blurred(model, start, start + life, life)


def _is_sudden(model: Model, t: Array) -> Array:
    times = jnp.tensordot(np.append(0.999 * _PROBES[1:], np.float32(1)), t, 0)
    speeds = model.log_slope_at(times) - model.log_rate_at(times)
    return speeds[-1] > speeds[:-1].max(0) + float(np.log(_SUDDEN))
