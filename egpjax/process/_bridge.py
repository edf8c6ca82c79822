"""The path between two inspections, given the rise from one to the other."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats, float_dtype, is_eager, pytree
from .._arrays.types import Numbers, Parameter, Shape
from .._loops.compiling import compiled
from .._loops.stages import array_module
from .._math.polynomials import by_precision
from .._math.roots import find_root, search_root
from .._shell.batches import Field, batch_shape, broadcast_shapes
from .._shell.calls import Evaluable, run
from .._shell.checks import (
    as_shape,
    require,
    require_nonnegative,
    require_probability,
    require_times,
)
from .._shell.differences import Rounded, comparable, is_exact, rounding_field, shortfall
from ..inversion._sources import Span
from ..random._no_gradient import refuse_gradient
from ._bridge_law import BridgeMarginal, check_ends, explain_ends, require_between
from ._bridge_sampler import MAX_TRIES, draw_bridge


@pytree
class Bridge(Rounded, Evaluable):
    """The rise of a path since `start`, given that it is `change` at `stop`.

    Made by `ExtendedGammaProcess.bridge`, and batched over those three and the process. Adding a
    constant to the rate leaves it as it is.

    >>> bridge = egp.ExtendedGammaProcess(1.0, 3.0).bridge(0.0, 2.0, change=4.0)
    >>> round(float(bridge.marginal(1.0).cdf(1.0)), 4)  # uniform on (0, 4)
    0.25
    """

    process: Any
    start: Parameter
    stop: Parameter
    change: Parameter
    _shortfall: Parameter = rounding_field()
    _offset: Parameter = rounding_field()
    """What rounding takes from `start`."""

    def marginal(self, t: Numbers) -> BridgeMarginal:
        """The law of the rise by the time t, from `start` to `stop`, batched over t."""
        require_between("t", *comparable(t, self.start, self.stop))
        return self._marginal(t, self._shortfall_until(t))

    def sample(self, key: Array, times: Numbers, sample_shape: Sequence[int] = ()) -> Array:
        """Paths of the rise, to working precision. They are not differentiable.

        Args:
            key: a PRNG key.
            times: sorted, from `start` to `stop`.
            sample_shape: how many paths to draw from each bridge of the batch.

        Returns:
            An array of shape `sample_shape + batch_shape + times.shape`.

        Raises:
            ValueError: if the shape is flat from `start` to `stop`, or `change` is so far above
                what the process gives that no path is accepted.
        """
        given, start, stop = comparable(times, self.start, self.stop)
        require_times(given)
        require_between("times", given, start[..., None], stop[..., None])
        lost, is_given = shortfall(0, times, float_dtype(self, times)), is_exact(times)
        bridge, times, lost = self._checked(times, lost)
        shape = as_shape("sample_shape", sample_shape) + batch_shape(bridge)
        if not math.prod(shape + times.shape):
            return jnp.zeros(shape + times.shape, times.dtype)
        shared = (times, lost if is_given else None)
        return run(_paths, bridge, shared=shared, key=key, sample_shape=sample_shape)

    def crossing_time(self, rise: Numbers, q: Numbers = 0.5) -> Array:
        """The time by which the path has risen by more than `rise` with probability q.

        The probability that it has done so by the time t is `marginal(t).sf(rise)`.

        Args:
            rise: below `change`. For a unit that was found failed, it is the threshold less the
                reading at `start`.
            q: the probability. By default the result is the median.
        """
        require_probability("q", q)
        require_nonnegative("rise", rise)
        bridge, rise, q = self._checked(rise, q)
        start, stop, change, dtype = bridge.start, bridge.stop, bridge.change, rise.dtype
        if is_eager(change):
            require("rise", rise, lambda rise: rise < change, "below change")
        shape = broadcast_shapes({"the batch": self.batch_shape, "rise": rise.shape, "q": q.shape})
        start, stop, lost, offset, rise, q = (
            jnp.broadcast_to(x, shape)
            for x in (start, stop, bridge._shortfall, bridge._offset, rise, q)
        )
        length = stop - start + lost

        def time_at(share: Array) -> Array:
            return jnp.clip(start + (offset + length * share), start, stop)

        def excess(share: Array) -> Array:
            t = time_at(share)
            return self._marginal(t, length * share - (t - start)).sf(rise) - q

        def with_slope(share: Array) -> tuple[Array, Array]:
            # A difference reuses the compiled law, where a derivative would compile it again.
            nudge = float(jnp.finfo(dtype).eps) ** 0.5 * jnp.where(share > 0.5, -1, 1).astype(dtype)
            value = excess(share)
            return value, (excess(share + nudge) - value) / nudge

        guess, tolerance = lax.stop_gradient(rise / change), by_precision(dtype, 1e-4, 1e-9)
        if is_eager(self, rise, q):
            return time_at(search_root(with_slope, guess, 0, 1, tolerance))
        return time_at(find_root(excess, guess, 0, 1, with_slope=with_slope, tolerance=tolerance))

    def _marginal(self, t: Numbers, lost: Any) -> BridgeMarginal:
        ends = (self.process, self.start, self.stop, self.change)
        return BridgeMarginal(*ends, t, _shortfall=self._shortfall, _shortfall_before=lost)

    def _shortfall_until(self, t: Numbers) -> Any:
        """That of the interval from `start` to t."""
        dtype = float_dtype(self, t)
        if dtype == np.float64:
            return 0.0
        residual = shortfall(0, t, dtype) if is_exact(t) else None
        fields = (t, self.start, self.stop, self._shortfall, self._offset)
        return _since_start(residual, *as_floats(*fields, dtype=dtype))

    def _batch_fields(self) -> dict[str, Field]:
        return dict.fromkeys(("start", "stop", "change", "_shortfall", "_offset"), Field())

    def _check(self) -> None:
        check_ends(self.start, self.stop, self.change, self._shortfall)

    def _explain_nan(self) -> NoReturn:
        explain_ends(self)
        raise ValueError(
            f"change = {self.change:.6g} is too far above what the process gives: no path was "
            f"accepted in {MAX_TRIES} tries. Use marginal(t).sample for one time."
        )


def _since_start(residual: Any, t: Any, start: Any, stop: Any, whole: Any, offset: Any) -> Any:
    """The shortfall from `start` to t, given the `whole` one and what rounding takes from t. That
    is None if t came rounded, and then a t that equals an end is that end."""
    module = array_module(residual, t, start, stop, whole, offset)
    t, start, stop, whole, offset = module.broadcast_arrays(t, start, stop, whole, offset)
    if residual is None:
        return module.where(t == start, 0, module.where(t == stop, whole, -offset))
    return module.clip(module.broadcast_to(residual, t.shape) - offset, start - t, stop - t + whole)


@compiled("shape")
def _paths(bridge: Bridge, key: Array, times: Array, residuals: Any, shape: Shape) -> Array:
    bridge, times = refuse_gradient("The bridge sampler", (bridge, times))
    edges = jnp.concatenate([bridge.start[None], times.ravel(), bridge.stop[None]])
    ends = (bridge.start, bridge.stop, bridge._shortfall, bridge._offset)
    lost = jnp.append(_since_start(residuals, times, *ends), bridge._shortfall)
    span = Span(bridge.process, edges[:-1], edges[1:], jnp.diff(jnp.pad(lost, (1, 0))))
    paths = draw_bridge(span, key, bridge.change, shape)
    return paths.reshape(shape + np.shape(times))
