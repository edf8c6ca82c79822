"""What an inversion method inverts: an increment or an explicit gamma sum, over a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics.blocks import map_blocks
from .._numerics.trees import pytree, static
from ._atoms import Atoms
from ._interpolant import MANY, interpolated
from ._time_rule import SPARE_PANELS, for_integral, for_law, time_rule

_BLOCK = 512


@pytree
class Span:
    """The increment of a model over (start, stop], or its continuous part alone."""

    model: Model
    start: Array
    stop: Array
    spare: int = static(default=SPARE_PANELS)
    with_jumps: bool = static(default=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.start.shape, self.stop.shape)

    def columns(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The arrays that differ over the batch, broadcast to `shape` and flattened."""
        start, stop = (jnp.broadcast_to(t, shape).reshape(-1) for t in (self.start, self.stop))
        return start, stop

    def from_columns(self, start: Array, stop: Array) -> "Span":
        return Span(self.model, start, stop, self.spare, self.with_jumps)

    def atoms_for_law(self, least: Array, greatest: Array) -> Atoms:
        ends = lax.stop_gradient(self.model.shape_at(jnp.stack([self.start, self.stop])))
        return self._atoms(for_law(least, greatest, jnp.abs(ends[1] - ends[0])))

    def atoms_for_integral(self, integrands: Callable[[Array], list[Array]]) -> Atoms:
        return self._atoms(for_integral(integrands))

    def _atoms(self, purpose: Any) -> Atoms:
        return time_rule(self.model, self.start, self.stop, purpose, self.spare, self.with_jumps)


@pytree
class Terms:
    """A gamma sum, with its terms on the first axis of both arrays."""

    weights: Array
    rates: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[1:]

    def columns(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        weights, rates = (
            jnp.broadcast_to(jnp.moveaxis(x, 0, -1), (*shape, len(x))).reshape(-1, len(x)).T
            for x in (self.weights, self.rates)
        )
        return weights, rates

    def from_columns(self, weights: Array, rates: Array) -> "Terms":
        return Terms(weights, rates)

    def atoms_for_law(self, least: Array, greatest: Array) -> Atoms:
        return Atoms.of(self.weights, self.rates)

    def atoms_for_integral(self, integrands: Callable[[Array], list[Array]]) -> Atoms:
        return Atoms.of(self.weights, self.rates)


Source = Span | Terms


def each_law(
    function: Callable[..., Any], source: Source, *arguments: Array, block: int = _BLOCK
) -> Any:
    """`function(source, *arguments)` on flat blocks of the broadcast batch."""
    shape = jnp.broadcast_shapes(source.batch_shape, *(x.shape for x in arguments))
    flat = [jnp.broadcast_to(x, shape).reshape(-1) for x in arguments]

    def on_block(columns: tuple[Array, Array], flat: list[Array]) -> Any:
        return function(source.from_columns(*columns), *flat)

    inputs = (source.columns(shape), flat)
    if math.prod(shape) == 0:
        one = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], 1), x.dtype), inputs)
        return jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), jax.eval_shape(on_block, *one))
    return jax.tree.map(lambda x: x.reshape(shape), map_blocks(on_block, *inputs, block=block))


def at_points(
    prepare: Callable[[Source, Array, Array], Any],
    evaluate: Callable[[Any, Array], Any],
    source: Source,
    x: Array,
    block: int = _BLOCK,
    interpolate: bool = False,
) -> Any:
    """`evaluate(prepare(source, least x, greatest x), x)`. A single law is prepared only once, and
    with `interpolate` its `LogValues` at many points come from those at a few."""
    shape = jnp.broadcast_shapes(source.batch_shape, x.shape)
    if math.prod(source.batch_shape) != 1 or x.size == 0:
        return each_law(
            lambda laws, x: evaluate(prepare(laws, _positive(x), _positive(x)), x),
            source,
            x,
            block=block,
        )
    points, flat = _positive(x).reshape(-1), x.reshape(-1)
    law = source.from_columns(*source.columns(source.batch_shape))
    prepared = prepare(law, points.min(keepdims=True), points.max(keepdims=True))
    if interpolate and flat.size >= MANY:
        values = map_blocks(partial(interpolated, partial(evaluate, prepared)), flat, block=2**17)
    else:
        values = map_blocks(lambda x: evaluate(prepared, x), flat, block=block)
    return jax.tree.map(lambda value: value.reshape(shape), values)


def _positive(x: Array) -> Array:
    return lax.stop_gradient(jnp.fmax(x, float(jnp.finfo(x.dtype).tiny) ** 0.8))


def integrate(
    integrands: Callable[..., list[Array]], source: Source, *arguments: Array
) -> list[Array]:
    """∫ g(b) da for each g in `integrands(b, *arguments)`. NaN for a bad or unresolved law."""

    def on_block(laws: Source, *flat: Array) -> list[Array]:
        def at(rates: Array, flat: Any) -> list[Array]:
            return integrands(rates, *(jnp.broadcast_to(x, rates.shape) for x in flat))

        def terms(weights: Array, rates: Array) -> list[Array]:
            return [weights * value for value in at(rates, flat)]

        atoms = laws.atoms_for_integral(lambda rates: at(rates, lax.stop_gradient(flat)))
        return [jnp.where(atoms.valid, total, np.nan) for total in atoms.sum(terms)]

    return each_law(on_block, source, *arguments)
