"""The path between two inspections, given the rise from one to the other."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.batches import Field, Shape, batch_shape, broadcast_shapes
from .._numerics.calls import Evaluable, run
from .._numerics.checks import (
    as_shape,
    require,
    require_nonnegative,
    require_probability,
    require_times,
)
from .._numerics.compiling import compiled
from .._numerics.polynomials import by_precision
from .._numerics.roots import find_root, search_root
from .._numerics.trees import as_floats, is_eager, pytree
from .._numerics.types import Numbers, Parameter
from ..random._no_gradient import refuse_gradient
from ._bridge_law import BridgeMarginal, check_ends, explain_ends, require_between
from ._bridge_sampler import MAX_TRIES, draw_bridge


@pytree
class Bridge(Evaluable):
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

    def marginal(self, t: Numbers) -> BridgeMarginal:
        """The law of the rise by the time t, from `start` to `stop`, batched over t."""
        require_between("t", *as_floats(t, self.start, self.stop))
        return BridgeMarginal(self.process, self.start, self.stop, self.change, t)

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
        bridge, times = self._checked(times)
        require_times(times)
        require_between("times", times, bridge.start[..., None], bridge.stop[..., None])
        shape = as_shape("sample_shape", sample_shape) + batch_shape(bridge)
        if not math.prod(shape + times.shape):
            return jnp.zeros(shape + times.shape, times.dtype)
        return run(_paths, bridge, shared=(times,), key=key, sample_shape=sample_shape)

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
        dtype = self._checked(rise, q)[1].dtype
        start, stop, change, rise, q = as_floats(
            self.start, self.stop, self.change, rise, q, dtype=dtype
        )
        if is_eager(change):
            require("rise", rise, lambda rise: rise < change, "below change")
        shape = broadcast_shapes({"the batch": self.batch_shape, "rise": rise.shape, "q": q.shape})
        start, stop, rise, q = (jnp.broadcast_to(x, shape) for x in (start, stop, rise, q))

        def time_at(share: Array) -> Array:
            return jnp.minimum(start + (stop - start) * share, stop)

        def excess(share: Array) -> Array:
            return self.marginal(time_at(share)).sf(rise) - q

        def with_slope(share: Array) -> tuple[Array, Array]:
            # A difference reuses the compiled law, where a derivative would compile it again.
            nudge = float(jnp.finfo(dtype).eps) ** 0.5 * jnp.where(share > 0.5, -1, 1).astype(dtype)
            value = excess(share)
            return value, (excess(share + nudge) - value) / nudge

        guess, tolerance = lax.stop_gradient(rise / change), by_precision(dtype, 1e-4, 1e-9)
        if is_eager(self, rise, q):
            return time_at(search_root(with_slope, guess, 0, 1, tolerance))
        return time_at(find_root(excess, guess, 0, 1, with_slope=with_slope, tolerance=tolerance))

    def _batch_fields(self) -> dict[str, Field]:
        return dict.fromkeys(("start", "stop", "change"), Field())

    def _check(self) -> None:
        check_ends(self)

    def _explain_nan(self) -> NoReturn:
        explain_ends(self)
        raise ValueError(
            f"change = {self.change:.6g} is too far above what the process gives: no path was "
            f"accepted in {MAX_TRIES} tries. Use marginal(t).sample for one time."
        )


@compiled("shape")
def _paths(bridge: Bridge, key: Array, times: Array, shape: Shape) -> Array:
    bridge, times = refuse_gradient("The bridge sampler", (bridge, times))
    edges = jnp.concatenate([bridge.start[None], times.ravel(), bridge.stop[None]])
    paths = draw_bridge(bridge.process, key, edges, bridge.change, shape)
    return paths.reshape(shape + np.shape(times))
