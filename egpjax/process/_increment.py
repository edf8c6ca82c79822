"""The law of X_stop − X_start."""

import dataclasses
import math
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_array, is_concrete, is_eager, pytree
from .._arrays.types import Numbers, Parameter
from .._loops.compiling import compiled
from .._loops.groups import Groups
from .._loops.stages import flatten, staged
from .._math.elementary import log
from .._shell.checks import (
    is_finite,
    require,
    require_nonnegative,
    require_number,
    require_positive,
)
from .._shell.differences import Rounded, rounding_field
from .._shell.law import exponential
from ..inversion._densities import log_density
from ..inversion._discretized import DiscretizedRate, cdf_bounds, cdf_bounds_of_width
from ..inversion._sources import Span
from ..random._stream import Stream
from ..samplers import Exact
from ..special._regularized_inverse import rough_log_quantile
from ._gamma_sum import GammaSumLaw
from ._moments import rate_moment


@pytree
class Increment(Rounded, GammaSumLaw):
    """The law of an increment over (start, stop], batched over the times.

    Made by `ExtendedGammaProcess.increment` and `.marginal`.

    >>> law = egp.ExtendedGammaProcess(1.0, lambda t: (t + 1) ** 2).increment(0.0, 1.0)
    >>> round(float(law.mean()), 5)
    0.5
    """

    process: Any
    start: Parameter
    stop: Parameter
    _shortfall: Parameter = rounding_field()
    _batched: ClassVar = {"start": 0, "stop": 0, "_shortfall": 0}

    def cdf_bounds(
        self,
        x: Numbers,
        eps: Numbers | None = None,
        cutoff: Numbers | None = None,
        *,
        width: Numbers | None = None,
        max_cells: int | None = None,
    ) -> tuple[Array, Array]:
        """(lower, upper) with lower ≤ cdf(x) ≤ upper: Theorem 1 of Al Masry et al. (2017).

        The bounds are the cdfs of the processes with the least and the greatest rate of each cell,
        widened by the errors of truncation and rounding. Give `eps` or `width`.

        Args:
            x: the points.
            eps: the largest change of 1/b within a cell.
            cutoff: the upper limit of the paper's Fourier integral. Without it the two cdfs come
                from the contour method, as if the cutoff were infinite.
            width: the largest upper − lower to accept; `eps` is then found by trial.
            max_cells: as for `inversion.DiscretizedRate`.

        Raises:
            ValueError: unless exactly one of `eps` and `width` is given, or if `width` cannot be
                reached.
        """
        if (eps is None) == (width is None):
            raise ValueError(f"Give one of eps and width, got eps={eps} and width={width}.")
        limit, by_contour = 1 if cutoff is None else cutoff, cutoff is None
        return self._call(_bounds, x, eps, limit, width, max_cells=max_cells, by_contour=by_contour)

    def _values(self, x: Numbers, name: str | None, log: bool) -> Any:
        """The densities of many increments, as in a likelihood, have a cheaper method."""
        if name != "pdf" or self._is_single():
            return super()._values(x, name, log)
        require_number("x", x)
        if (groups := self._groups(x)) is None:
            return self._call(_densities, x, log=log)
        ends = {
            name: np.broadcast_to(getattr(self, name), groups.slots.shape) for name in self._batched
        }
        distinct = dataclasses.replace(self, **jax.tree.map(groups.shared, ends))
        points = groups.spread(np.asarray(x) if is_concrete(x) else jnp.asarray(x))
        return groups.gathered(distinct._call(_densities, points, log=log))

    def _groups(self, x: Numbers) -> Groups | None:
        """The intervals that recur in a concrete vector of them. An eager call has none, since it
        would compile anew for each layout."""
        ends = [getattr(self, name) for name in self._batched]
        if is_eager(self, x) or not is_concrete(ends) or self.process.batch_shape:
            return None
        if len(self.batch_shape) != 1 or np.shape(x)[-1:] != self.batch_shape:
            return None
        return Groups.of(list(np.broadcast_arrays(*ends)))

    def _is_single(self) -> bool:
        return np.size(self.start) == np.size(self.stop) == 1 and math.prod(self.batch_shape) == 1

    def _check(self) -> None:
        require_nonnegative("start", self.start)
        require("stop", self.stop, is_finite, "finite (process.limit() is the law at infinity)")
        if is_concrete(self.start):
            require("stop", self.stop, lambda stop: stop >= self.start, "at least start")

    def _explain_nan(self) -> NoReturn:
        self.process.explain(self.start, self.stop)
        raise ValueError(self.process.unresolved())

    def _explain_nan_draws(self) -> NoReturn:
        self.process.explain(self.start, self.stop)
        edges = jnp.stack([jnp.min(self.start), jnp.max(self.stop)])
        raise ValueError(Exact()._failure(self.process, edges))

    def _source(self) -> Span:
        return Span(self.process, self.start, self.stop, as_array(self._shortfall, self.stop.dtype))

    def _is_zero(self) -> Array:
        return self._source().is_flat()

    def _moment(self, n: Array) -> Array:
        return rate_moment(self._source(), n)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        """That of a gamma law with about the same mean and variance. The midpoint rule is cheap to
        compile, and finite even if they are not."""
        start, stop = jnp.broadcast_arrays(self.start, self.stop)
        shares = np.linspace(0, 1, 33, dtype=stop.dtype) ** 3
        times = start[None] + jnp.tensordot(shares, stop - start, 0)
        steps = jnp.diff(self.process.shape_at(times), axis=0)
        means = steps / self.process.rate_at((times[1:] + times[:-1]) / 2)
        mean = jnp.nansum(means, axis=0)
        shape = 1 / jnp.nansum((means / mean[None]) ** 2 / steps, axis=0)
        shape, *tails = jnp.broadcast_arrays(shape, log_cdf, log_sf)
        offset = jnp.nan_to_num(rough_log_quantile(shape, *tails) - log(shape)).clip(-10, 10)
        # Over a few roundings of the time, the shape may show no steps.
        short = self._source().length() * self.process.slope_at(stop) / self.process.rate_at(stop)
        mean = jnp.where(mean == 0, short, mean)
        return log(jnp.abs(mean)) + offset

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        stop, stretch = self._source().stretched()
        edges = jnp.stack(jnp.broadcast_arrays(self.start, stop), axis=-1)
        shape = sample_shape + edges.shape[:-1]
        if not math.prod(shape):
            return jnp.zeros(shape, edges.dtype)
        stream = Stream.from_key(key, math.prod(sample_shape))

        def draw(stream: Stream, edges: Array, stretch: Array) -> Array:
            valid = (edges[0] >= 0) & (edges[1] >= edges[0]) & (edges[1] < np.inf)
            model = dataclasses.replace(self.process, stretch=stretch)
            draws = Exact()._increments(model, stream, jnp.where(valid, edges, 0))[0]
            return jnp.where(valid, draws, np.nan)

        if edges.ndim == 1:
            return draw(stream, edges, stretch).reshape(shape)
        flat = edges.reshape(-1, 2)
        draws = jax.vmap(lambda i, *interval: draw(stream.fork(i), *interval), out_axes=1)(
            jnp.arange(len(flat)), flat, stretch.ravel()
        )
        return draws.reshape(shape)


def _bounds(
    law: Increment,
    x: Array,
    eps: Array,
    cutoff: Array,
    width: Array | None,
    max_cells: int | None,
    by_contour: bool,
) -> tuple[Array, Array]:
    """`Increment.cdf_bounds`, at the given `eps` or else at one that is refined until `width` is
    met.
    """

    def bounds_at(eps: Array) -> tuple[Array, Array]:
        method = DiscretizedRate(eps, cutoff, max_cells=max_cells)
        return cdf_bounds(law._source(), x, method, by_contour=by_contour)

    if width is None:
        return bounds_at(eps)
    require_positive("width", width)
    bounds = cdf_bounds_of_width(bounds_at, _first_eps(law), width)
    if is_concrete(bounds) and np.isnan(bounds[0]).any():
        law.process.explain(law.start, law.stop)
        raise ValueError(
            f"width = {float(width):.3g} cannot be reached. Ask for wider bounds, leave out the "
            "cutoff, or use float64."
        )
    return bounds


@staged("log")
def _densities(law: Increment, x: Array, log: bool) -> Array:
    """The axes along which only x varies are the points of each law's table. An eager call has
    one point a law, in blocks that arrays of any shape share."""

    def read(law: Increment, x: Array) -> Array:
        # One of a batch of processes may have a single increment for all its points.
        ends = [getattr(law, name) for name in law._batched]
        ends = [t if t.ndim else flatten(t, x.shape[-1:]) for t in ends]
        values = log_density(Span(law.process, *ends), x)[0]
        return values if log else exponential(values)

    batch = law._batch_shape() or ()
    shape = jnp.broadcast_shapes(batch, x.shape)
    if is_eager(law, x) or not math.prod(shape):
        size = math.prod(shape)
        return law._map(read, x, blocks=(law._blocks(size)[0], max(size, 1)))
    batch = (1,) * (len(shape) - len(batch)) + batch
    axes = sorted(range(len(shape)), key=lambda axis: batch[axis] > 1)
    points = jnp.broadcast_to(x, shape).transpose(axes)
    values = read(law._joined(law._split(batch)[1]), points.reshape(-1, math.prod(batch)))
    return values.reshape(points.shape).transpose(np.argsort(axes))


@compiled()
def _first_eps(law: Increment) -> Array:
    """A twentieth of the mean of 1/b: few cells, yet fine enough to predict the width from."""
    ratio = law._moment(jnp.ones((), law.stop.dtype)) / law._total_shape()
    return lax.stop_gradient(
        jnp.nan_to_num(jnp.nanmax(ratio, initial=0) / 20, posinf=1) + jnp.finfo(ratio.dtype).tiny
    )
