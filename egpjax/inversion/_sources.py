"""What an inversion method inverts: an increment or an explicit gamma sum, over a batch."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree, static
from .._loops.blocks import map_blocks
from .._loops.loops import Mode
from .._loops.stages import flatten, map_padded, padded_length, unflatten
from .._loops.tuning import tuning
from .._math.elementary import log, quotient
from .._math.partials import with_partials
from ..curves._model import Model
from ._atoms import Atoms, Units, huge_rate, in_units
from ._panel import Intervals
from ._purposes import ErrorCriterion, ForIntegrals, LawCriterion
from ._time_rule import time_rule

_TERMS_A_GROUP = 64


@pytree
class Span:
    """The increment of a model over (start, stop], or its continuous part alone.

    `shortfall`, if given, is what the rounding of its ends took from the interval's length.
    """

    model: Model
    start: Array
    stop: Array
    shortfall: Array | None = None
    with_jumps: bool = static(default=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.start.shape, self.stop.shape)

    def split(self, shape: tuple[int, ...]) -> tuple["Span", Intervals]:
        """What a batch shares, and the arrays that differ, broadcast to `shape` and flattened."""
        shortfall = np.zeros((), self.stop.dtype) if self.shortfall is None else self.shortfall
        columns = Intervals(*(flatten(x, shape) for x in (self.start, self.stop, shortfall)))
        return self.joined((None, None, None)), columns

    def joined(self, columns: Any) -> "Span":
        start, stop, shortfall = columns
        return dataclasses.replace(self, start=start, stop=stop, shortfall=shortfall)

    def length(self) -> Array:
        lost = np.zeros((), self.stop.dtype) if self.shortfall is None else self.shortfall
        start, stop, lost = jnp.broadcast_arrays(self.start, self.stop, lost)
        return stop - start + lost

    def growth(self) -> Array:
        """That of the shape, jumps included. NaN unless the ends are in order."""
        ordered = (self.start >= 0) & (self.stop >= self.start) & (self.stop < np.inf)
        start, stop = jnp.where(ordered, self.start, 0), jnp.where(ordered, self.stop, 0)
        growth = self.model.total_growth(start, stop)
        if self.shortfall is not None:
            growth += Span(self.model, start, stop, self.shortfall).lost_growth()
        return jnp.where(ordered, growth, np.nan)

    def lost_growth(self) -> Array:
        """That of the shape over the `shortfall`."""
        start, stop, shortfall = self.start, self.stop, self.shortfall
        assert shortfall is not None
        last = self.model.interior(start, stop)[1]
        # A formula's slope is safe at 1, but a user's function may not be defined there.
        unused = 1 if self.model.is_analytic() else start / 2 + stop / 2
        slope = self.model.slope_at(jnp.where(shortfall == 0, unused, last))
        # An interval that has rounded to nothing has no growth, but its ends have derivatives.
        length = shortfall + jnp.where(stop == start, stop - start, 0)
        return jnp.where(shortfall == 0, 0, length * slope)

    def is_flat(self) -> Array:
        """Whether the shape does not grow, not even by less than its rounding."""
        start, stop, length = jnp.broadcast_arrays(self.start, self.stop, self.length())
        ends = self.model.shape_at(jnp.stack([start, stop]))
        return (ends[0] == ends[1]) & ~(length * self.model.slope_at(start / 2 + stop / 2) > 0)

    def stretched(self) -> tuple[Array, Array]:
        """For a method that sees only the ends: a `stop` that is after `start` unless the interval
        is empty, and the factor by which the true length exceeds the time between the two."""
        start, stop, length = jnp.broadcast_arrays(self.start, self.stop, self.length())
        least = jnp.where((stop == start) & (length > 0), 2 * jnp.finfo(stop.dtype).eps * stop, 0)
        stop = stop + lax.stop_gradient(least)
        is_exact = (length == stop - start) | ~(stop > start)
        width = jnp.where(is_exact, 1, stop - start)
        return stop, jnp.where(is_exact, 1, quotient(length, width))

    def rough_shape(self) -> Array:
        """The total shape, for choosing scales. It may have cancelled, and has no derivative."""
        fixed = lax.stop_gradient(self)
        ends = fixed.model.shape_at(jnp.stack([fixed.start, fixed.stop]))
        return jnp.abs(ends[1] - ends[0])

    def atoms_for_law(self, least: Array, greatest: Array, mode: Mode) -> Atoms:
        units = Units.near(greatest)
        least, greatest = (positive(x / units.factor) for x in (least, greatest))
        return self._atoms(LawCriterion(least, greatest, self.rough_shape()), units, mode)

    def atoms_for_integral(self, criterion: ForIntegrals, units: Units, mode: Mode) -> Atoms:
        return self._atoms(criterion, units, mode)

    def rates_at(self, times: Array, units: Units) -> tuple[Array, Array]:
        """At times of shape (atoms, laws): the rates in these units, and their deficits."""
        return in_units(self.model.rate_at(times), self.model.log_rate_at(times), units)[:2]

    def _atoms(self, criterion: ErrorCriterion, units: Units, mode: Mode) -> Atoms:
        model, intervals = self.model, Intervals(self.start, self.stop, self.shortfall)  # type: ignore[arg-type]
        if model.is_gamma():
            weights = self.growth()[None]
            rates, log_shifts = self.rates_at(jnp.ones_like(weights), units)
            atoms = Atoms.of(weights, jnp.minimum(rates, huge_rate(rates.dtype)), mode)
            return dataclasses.replace(atoms, killing=(weights * log_shifts)[0], unit=units.factor)
        atoms = time_rule(model, intervals, units, criterion, mode)
        if not (self.with_jumps and model.may_jump()):
            return atoms
        masses = model.jumps_within(self.start, self.stop)[0]
        rates, log_shifts = self.rates_at(
            jnp.broadcast_to(model.jumps()[0][:, None], masses.shape), units
        )
        huge = huge_rate(rates.dtype)
        rates = jnp.where((masses == 0) | (rates > huge), huge, rates)
        return atoms.prepend(masses, rates).with_killing((masses * log_shifts).sum(0))


@pytree
class Terms:
    """A gamma sum, with its terms on the last axis of both arrays, which have one shape."""

    weights: Array
    rates: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    def split(self, shape: tuple[int, ...]) -> tuple["Terms", tuple[Array, Array]]:
        columns = (flatten(self.weights, shape, 1), flatten(self.rates, shape, 1))
        return dataclasses.replace(self, weights=None, rates=None), columns  # type: ignore[arg-type]

    def joined(self, columns: Any) -> "Terms":
        return Terms(columns[0].T, columns[1].T)

    def atoms_for_law(self, least: Array, greatest: Array, mode: Mode) -> Atoms:
        size = min(self.weights.shape[-1], _TERMS_A_GROUP)
        return Atoms.of(self.weights.T, self.rates.T, mode, size)

    def atoms_for_integral(self, criterion: ForIntegrals, units: Units, mode: Mode) -> Atoms:
        weights, rates = self.weights.T, self.rates.T
        scaled, log_shifts, _ = in_units(rates, log(rates), units)
        scaled = jnp.where(rates < np.inf, jnp.minimum(scaled, huge_rate(rates.dtype)), np.nan)
        return Atoms.of(weights, scaled, mode).with_killing((weights * log_shifts).sum(0))


Source = Span | Terms


def each_law(
    function: Callable[[Any, Any], Any],
    source: Source,
    *arguments: Any,
    block: int | None = None,
) -> Any:
    """`function(shared, (columns, arguments))` on flat blocks of the broadcast batch, where
    `shared.joined(columns)` is the source. Outside `jit` the blocks have one of a few lengths."""
    shape = jnp.broadcast_shapes(source.batch_shape, *(x.shape for x in arguments))
    shared, columns = source.split(shape)
    block = block or tuning().contour_block
    length = padded_length(math.prod(shape), tuning().least_block, block)
    values = map_padded(
        function,
        shared,
        (columns, [flatten(x, shape) for x in arguments]),
        length=length,
        block=block,
    )
    return unflatten(values, shape)


def at_points(
    prepare: Callable[[Any, Source, Array, Array, Mode], Any],
    evaluate: Callable[[Any, Any, Array], Any],
    method: Any,
    source: Source,
    x: Array,
    block: int,
) -> Any:
    """`evaluate(method, prepare(method, source, least x, greatest x, mode), x)`, in compiled code.
    A single law is prepared only once. The two functions must close over no array."""

    @with_partials
    def of_many(shared: Any, columns: Any, mode: Mode) -> Any:
        (method, source), (varying, (x,)) = shared, columns
        prepared = prepare(method, source.joined(varying), positive(x), positive(x), mode)
        return evaluate(method, prepared, x)

    @with_partials
    def of_one(shared: Any, x: Array, mode: Mode) -> Any:
        method, source = shared
        common, varying = source.split(source.batch_shape)
        least, greatest = positive(x).min(keepdims=True), positive(x).max(keepdims=True)
        prepared = prepare(method, common.joined(varying), least, greatest, mode)
        return map_blocks(partial(evaluate, method, prepared), x, block=block)

    if math.prod(source.batch_shape) != 1 or x.size == 0:
        return each_law(lambda s, columns: of_many((method, s), columns), source, x, block=block)
    values = of_one((method, source), x.reshape(-1))
    return unflatten(values, jnp.broadcast_shapes(source.batch_shape, x.shape))


def positive(x: Array) -> Array:
    """The points for which a rule in time is made."""
    return lax.stop_gradient(jnp.fmax(x, float(jnp.finfo(x.dtype).tiny) ** 0.8))


def integrate(
    integrands: Callable[..., list[Array]],
    source: Source,
    *arguments: Array,
    unit: Array | None = None,
    logarithmic: bool = False,
    mode: Mode | None = None,
) -> list[Array]:
    """∫ g(unit × b) da for each g in `integrands(unit × b, *arguments)`, in compiled code. NaN for
    a bad or unresolved law.

    With a `unit` near 1/b, rates can be beyond the range of floats. If the integrands are
    `logarithmic`, as for `ForIntegrals`, so can their products with it: what the first integral
    then lacks is one more result. A caller that is itself `with_partials` gives its `mode`.
    """

    def on_block(shared: Source, columns: Any, mode: Mode) -> list[Array]:
        laws, (factor, *flat) = shared.joined(columns[0]), columns[1]

        def at(rates: Array, flat: Any) -> list[Array]:
            return integrands(rates, *(jnp.broadcast_to(x, rates.shape) for x in flat))

        def terms(weights: Array, rates: Array) -> list[Array]:
            return [weights * value for value in at(rates, flat)]

        tiny = jnp.finfo(factor.dtype).tiny
        units = Units(lax.stop_gradient(factor), np.sqrt(tiny) if logarithmic else 4 * tiny)
        criterion = ForIntegrals(lax.stop_gradient(flat), at, logarithmic)
        atoms = laws.atoms_for_integral(criterion, units, mode)
        totals: list[Any] = [*atoms.sum(terms), *[atoms.killing] * logarithmic]
        valid = atoms.valid if logarithmic else atoms.valid & (atoms.killing == 0)
        return [jnp.where(valid, total, np.nan) for total in totals]

    dtype = jax.tree.leaves(source)[-1].dtype
    factor = np.ones((), dtype) if unit is None else unit
    function = with_partials(on_block) if mode is None else partial(on_block, mode=mode)
    return each_law(function, source, factor, *arguments)
