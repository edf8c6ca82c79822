"""What every law on [0, ∞] shares: the `jax.scipy.stats` methods, their edges, and quantiles."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.placement import any_holds
from .._arrays.trees import is_concrete, is_eager
from .._arrays.types import LogValues, Numbers, PyTree, Shape
from .._loops.blocks import when_any
from .._loops.compiling import compiled, is_small
from .._loops.stages import (
    array_module,
    flatten,
    map_padded,
    padded_length,
    staged,
    taken,
    unflatten,
)
from .._math.elementary import exp, log
from .._math.interpolant import interpolated, pays
from .batches import Field
from .calls import Evaluable
from .checks import as_shape, require_number, require_probability
from .error_estimate import ErrorEstimate, estimate_errors, nudge
from .quantiles import quantile

_LEAST_BLOCK, _LONGEST_BLOCK = 16, 2**16
"""The range of the lengths to which an eager call pads its blocks, for a law that is cheap."""


Evaluator = Callable[[Array], LogValues]


class Law(Evaluable):
    """The law of a non-negative variable, batched over its parameters.

    The arguments of its methods broadcast against `batch_shape`, and the results have that
    broadcast shape. A method raises `ValueError` for a concrete NaN or a concrete bad parameter,
    and where it cannot reach working precision. Under `jit` it gives NaN in that element instead.
    """

    # A subclass is a pytree that supplies the private hooks below. They run with every leaf in one
    # float dtype. They are compiled, unless they are said to be staged (see `stages.py`).

    _batched: ClassVar[dict[str, int] | None] = None
    """The fields that the batch runs over, each with the number of its last axes that it does not.
    If they are listed, batches of a similar size share a compilation."""

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of the density."""
        return self._values(x, "pdf", log=True)

    def logcdf(self, x: Numbers) -> Array:
        """log P(X ≤ x), accurate far into the left tail."""
        return self._values(x, "cdf", log=True)

    def logsf(self, x: Numbers) -> Array:
        """log P(X > x), accurate far into the right tail."""
        return self._values(x, "sf", log=True)

    def pdf(self, x: Numbers) -> Array:
        """The density."""
        return self._values(x, "pdf", log=False)

    def cdf(self, x: Numbers) -> Array:
        """P(X ≤ x)."""
        return self._values(x, "cdf", log=False)

    def sf(self, x: Numbers) -> Array:
        """P(X > x)."""
        return self._values(x, "sf", log=False)

    def ppf(self, q: Numbers) -> Array:
        """The quantile: the x with P(X ≤ x) = q.

        Raises:
            ValueError: if q is not between 0 and 1.
        """
        require_probability("q", q)
        return self._call(quantiles, q, upper=False)

    def isf(self, q: Numbers) -> Array:
        """The x with P(X > x) = q. It keeps the digits of a tiny q, which `ppf(1 - q)` would not.

        Raises:
            ValueError: if q is not between 0 and 1.
        """
        require_probability("q", q)
        return self._call(quantiles, q, upper=True)

    def error_estimate(self, x: Numbers) -> ErrorEstimate:
        """The estimated absolute errors of `logpdf`, `logcdf` and `logsf` at x, by those names.

        An error of a logarithm is a relative error of the density or the probability. The estimate
        is the method's tolerance, magnified by how sensitive the value is to the scale of the law.
        It is seldom exceeded, but it is no bound, and it takes the inputs to be exact.
        """
        require_number("x", x)
        return self._call(_errors, x, to_infinity=may_be_infinite(x))

    def mean(self) -> Array:
        """The expectation."""
        return self._call(_hook, name="_mean")

    def var(self) -> Array:
        """The variance."""
        return self._call(_hook, name="_var")

    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        """Exact, independent draws.

        Args:
            key: a PRNG key.
            sample_shape: how many to draw from each law of the batch.

        Returns:
            An array of shape `sample_shape + batch_shape`.
        """
        leading = as_shape("sample_shape", sample_shape)
        explain = type(self)._explain_nan_draws
        return self._call(_draw, key=key, sample_shape=leading, explain=explain, leading=leading)

    def _log_values(self, x: Numbers) -> LogValues:
        return self._values(x, None, log=True)

    def _values(self, x: Numbers, name: str | None, log: bool) -> Any:
        """One of the `LogValues` or its exponential, or with no name all three."""
        require_number("x", x)
        return self._call(_values, x, name=name, log=log, to_infinity=may_be_infinite(x))

    def _map(
        self: Any,
        function: Callable[..., PyTree],
        *points: Array,
        blocks: tuple[int, int] | None = None,
    ) -> PyTree:
        """A staged, elementwise `function(law, *points)` on flat blocks of the broadcast batch.

        `blocks` are their length outside `jit` and their greatest length inside it.
        """
        batch = self._batch_shape()
        if batch is None:
            return function(self, *points)
        shape = jnp.broadcast_shapes(batch, *(x.shape for x in points))
        law, fields = (self, {}) if batch == () else self._split(shape)

        def on_block(law: Any, columns: tuple[dict[str, Array], list[Array]]) -> PyTree:
            return function(law._joined(columns[0]), *columns[1])

        length, block = blocks or self._blocks(math.prod(shape))
        columns: PyTree = (fields, [flatten(x, shape) for x in points])
        return unflatten(map_padded(on_block, law, columns, length=length, block=block), shape)

    def _split(self: Any, shape: Shape) -> tuple[Any, dict[str, Array]]:
        """What the batch shares, and its own fields, broadcast to `shape` as their last axis."""
        axes = (self._batched or {}).items()
        columns: dict[str, Array] = {
            name: flatten(getattr(self, name), shape, n) for name, n in axes
        }
        return self._joined(dict.fromkeys(columns)), columns

    def _joined(self: Any, columns: dict[str, Any]) -> Any:
        """The inverse of `_split`."""
        fields = {name: x.T if np.ndim(x) > 1 else x for name, x in columns.items()}
        return dataclasses.replace(self, **fields) if fields else self

    def _map_smooth(self, function: Callable[..., LogValues], x: Array) -> LogValues:
        """`_map`, or an interpolant of it where each law has many points."""
        if (batch := self._interpolated_batch(x)) is None:
            return self._map(function, x)
        return interpolated(partial(self._map_numbered, function), batch, x)

    def _interpolated_batch(self, x: Array, evaluations: int = 1) -> Shape | None:
        """The batch's shape, if an interpolant repays so many `evaluations` at each x."""
        batch, cost = self._batch_shape(), evaluations * self._contours_a_point()
        return batch if batch is not None and pays(batch, x, cost) else None

    def _map_numbered(self: Any, function: Callable[..., PyTree], law: Array, x: Array) -> PyTree:
        """`_map` on a vector, where each point has the law with this number in the flat batch."""
        batch = self._batch_shape()
        shared, columns = self._split(batch)
        return shared._joined(taken(columns, law if batch else 0))._map(function, x)

    def _contours_a_point(self) -> int:
        """About what `_evaluate` costs. It is 0 for a law that must not be interpolated."""
        return 0

    def _batch_fields(self) -> dict[str, Field]:
        return {name: Field(n, pointwise=True) for name, n in (self._batched or {}).items()}

    def _batch_shape(self) -> tuple[int, ...] | None:
        """None if it cannot be told from the fields."""
        if self._batched is None:
            return None if any(np.ndim(leaf) for leaf in jax.tree.leaves(self)) else ()
        shapes = [(np.shape(getattr(self, name)), n) for name, n in self._batched.items()]
        return jnp.broadcast_shapes(*(shape[: len(shape) - n] for shape, n in shapes))

    def _blocks(self, size: int) -> tuple[int, int]:
        """For `_map`, on this many elements."""
        return padded_length(size, _LEAST_BLOCK, _LONGEST_BLOCK), max(size, 1)

    def _explain_nan_draws(self) -> NoReturn:
        self._explain_nan()

    def _evaluator(self) -> Evaluator:
        """A function of x in [0, ∞), NaN for bad parameters."""
        raise NotImplementedError

    def _evaluate(self, x: Array) -> LogValues:
        """`_evaluator`, staged. A law that has stages of its own supplies this instead."""
        return _evaluate(self, x)

    def _evaluate_for_quantile(self, x: Array) -> LogValues:
        """`_evaluate`, except that a tail which is far below any float may count as 0."""
        return self._evaluate(x)

    def _last(self) -> Array | None:
        """Staged. For a law that may put mass at infinity: an x beyond which it has no other, and
        else inf."""
        return None

    def _search_start(self, log_cdf: Array, log_sf: Array) -> tuple[Array, Array | None]:
        """`_quantile_guess` and `_last`, staged."""
        return _quantile_guess(self, log_cdf, log_sf), self._last()

    def _nudged(self, factor: float) -> list["Law"]:
        """Staged. The law with each other scale that its values are sensitive to times `factor`."""
        return []

    def _greatest(self) -> Array | None:
        """The upper end of the support, if it has one."""
        return None

    def _has_differentiable_draws(self) -> bool:
        """Whether `sample` has an unbiased derivative in every parameter. It is asked of the law as
        the user wrote it."""
        return True

    def _is_zero(self) -> Array | bool:
        """Whether the law is a point mass at 0."""
        return False

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        """Where to start looking for log x, given the logarithms of both tails there."""
        return log(self._mean()) + jnp.zeros_like(log_cdf)

    def _mean(self) -> Array:
        raise NotImplementedError

    def _var(self) -> Array:
        raise NotImplementedError

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        raise NotImplementedError


def may_be_infinite(x: Numbers) -> bool:
    """What happens at infinity is slow to compile, so it waits until it is asked for."""
    return not is_concrete(x) or any_holds(x, lambda x: x == np.inf)


@compiled("name")
def _hook(law: Law, name: str) -> Array:
    return getattr(law, name)()


@compiled("shape", "leading")
def _draw(law: Law, key: Array, shape: Shape, leading: Shape) -> Array:
    """Of the whole `shape`, the law itself supplies all but the `leading` axes."""
    return law._sample(key, leading)


@compiled()
def _evaluate(law: Law, x: Array) -> LogValues:
    return law._evaluator()(x)


@compiled(quick=is_small)
def _quantile_guess(law: Law, log_cdf: Array, log_sf: Array) -> Array:
    return law._quantile_guess(log_cdf, log_sf)


def log_values_of(law: Law, x: Array) -> LogValues:
    """Staged, for a law that has been cast, at finite x."""
    return _values(law, x, name=None, log=True, to_infinity=False)


@staged("upper")
def quantiles(law: Law, q: Array, upper: bool) -> Array:
    # Passed as data, the side costs no second compilation.
    x, greatest = quantile(law, q, np.asarray(upper)), law._greatest()
    module = array_module(x, greatest)
    return x if greatest is None else module.minimum(*module.broadcast_arrays(x, greatest))


@staged("name", "log", "to_infinity")
def _values(law: Law, x: Array, name: str | None, log: bool, to_infinity: bool) -> Any:
    def on_block(law: Law, x: Array) -> LogValues:
        last = _last_if_asked(law, x) if to_infinity else None
        return _with_limits(x, last, law._evaluate(_inside(x, last)))

    values = law._map_smooth(on_block, x)
    if name is None:
        return values
    return getattr(values, name) if log else exponential(getattr(values, name))


def exponential(x: Array) -> Array:
    """`exp`, staged."""
    module = array_module(x)
    with np.errstate(over="ignore"):
        return exp(x) if module is jnp else module.exp(module.asarray(x))


@staged("to_infinity")
def _errors(law: Law, x: Array, to_infinity: bool) -> ErrorEstimate:
    def at(law: Law, x: Array) -> LogValues:
        return _values(law, x, name=None, log=True, to_infinity=to_infinity)

    factor = 1 - nudge(x.dtype)
    others = [at(law, x * factor), *(at(other, x) for other in law._nudged(factor))]
    return estimate_errors(at(law, x), others)


def _last_if_asked(law: Law, x: Array) -> Array | None:
    """`_last`. A traced call computes it only if some x is infinite."""
    if is_eager(law, x):
        return law._last()
    layout = jax.eval_shape(law._last)
    if layout is None:
        return None
    return when_any(x == np.inf, lambda _: law._last(), jnp.full(layout.shape, np.inf, x.dtype))


def _inside(x: Array, last: Array | None) -> Array:
    """The point in [0, ∞) at which to evaluate the law."""
    module = array_module(x, last)
    x, last = module.asarray(x), module.asarray(np.inf if last is None else last, x.dtype)
    farthest = module.where(last == np.inf, 0, last)
    return module.where(x < 0, 0, module.where(x == np.inf, farthest, x))


@compiled(quick=is_small)
def _with_limits(x: Array, last: Array | None, inner: LogValues) -> LogValues:
    """The values at x, from the `inner` ones at the points that `_inside` chose."""
    below, beyond = x < 0, x == np.inf
    certain = beyond if last is None else beyond & (last == np.inf)
    values = LogValues(
        jnp.where(below | beyond, -np.inf, inner.pdf),
        jnp.where(below, -np.inf, jnp.where(certain, 0, inner.cdf)),
        jnp.where(below, 0, jnp.where(certain, -np.inf, inner.sf)),
    )
    return LogValues(*(jnp.where(jnp.isnan(inner.cdf), np.nan, value) for value in values))
