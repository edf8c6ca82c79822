"""An increment as a gamma sum: a quadrature rule for da, with an atom (w, b(t)) at each node.

The rule is refined until it integrates test functions of b to working precision. Which functions
depends on what the atoms are for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics.blocks import when_any
from .._numerics.elementary import by_precision, log, log1p
from .._numerics.panels import Panels, between_breaks, follow_ends, gauss_nodes, subdivide
from ._atoms import Atoms, huge_rate

SPARE_PANELS = 48


class _Figures(NamedTuple):
    error: Array
    size: Array
    mean_rate: Array
    lowest_rate: Array


class Purpose(NamedTuple):
    """`tests(rates, centre, lowest)` gives functions to integrate, and the size of each node's
    share in the answer. `floor(figures, lowest)` is the size that a panel's error is set against
    when its own size is less."""

    tests: Callable[[Array, Array, Array], tuple[list[Array], Array]]
    floor: Callable[[_Figures, Array], Array]


def for_integral(integrands: Callable[[Array], list[Array]]) -> Purpose:
    """Atoms to integrate some functions of the rate with."""

    def tests(rates: Array, centre: Array, lowest: Array) -> tuple[list[Array], Array]:
        values = integrands(rates)
        return values, sum((jnp.abs(value) for value in values), jnp.zeros_like(rates))

    return Purpose(tests, lambda figures, _: figures.size.sum(0))


def for_law(least: Array, greatest: Array, weight: Array) -> Purpose:
    """Atoms for the law at any x from `least` to `greatest`, given roughly their total weight."""
    huge = huge_rate(least.dtype)
    fastest = jnp.minimum(8 * (weight + 4) / least, huge**0.9)[None, None]
    resolution = (1 / greatest)[None, None]

    def tests(rates: Array, centre: Array, lowest: Array) -> tuple[list[Array], Array]:
        # An atom's effect on the law is analytic within π/2 of the real axis in this variable, so
        # a pole at that distance is at least as hard to integrate.
        level = log(rates - lowest + resolution) - log(centre - lowest + resolution)
        relevance = 1 / (1 + rates / fastest)
        pole = relevance / (level * level + (np.pi / 2) ** 2)
        return [2 * pole, pole * level, log1p(jnp.minimum(fastest / rates, huge))], relevance

    def floor(figures: _Figures, lowest: Array) -> Array:
        # The far right tail is owed to the weight near the lowest rate, however little that is.
        nearness = jnp.exp(jnp.minimum((lowest - figures.mean_rate) * greatest[None], 0))
        return jnp.minimum((figures.size * nearness).sum(0), 1)

    return Purpose(tests, floor)


def time_rule(
    model: Model, start: Array, stop: Array, purpose: Purpose, spare: int, with_jumps: bool
) -> Atoms:
    """Atoms for each (start, stop], invalid if the model is or if `spare` panels are too few."""
    ordered = (start >= 0) & (stop >= start) & (stop < np.inf)
    start, stop = jnp.where(ordered, start, 0), jnp.where(ordered, stop, 0)
    initial = between_breaks(start, stop, model.all_breaks())
    fixed = lax.stop_gradient(model)
    tolerance = by_precision(start.dtype, 3e-6, 2e-12)

    def excess(figures: _Figures, filled: Array) -> Array:
        figures = _Figures(*(jnp.where(filled, figure, 0) for figure in figures))._replace(
            lowest_rate=figures.lowest_rate
        )
        floor = purpose.floor(figures, _lowest(figures, filled)[None])
        allowed = tolerance * (figures.size + floor[None])
        return jnp.where(figures.error == 0, 0, figures.error / allowed)

    panels, _, failing = subdivide(
        lambda lower, upper, known: _assess(fixed, purpose, lower, upper, known),
        excess,
        initial,
        spare,
    )
    atoms = _panel_atoms(
        model, follow_ends(panels, initial), ordered & jnp.all(failing <= 1, axis=0)
    )
    if with_jumps and model.may_jump():
        return atoms.prepend(*model.jumps_within(start, stop))
    return atoms


def _lowest(figures: _Figures, filled: Array) -> Array:
    return jnp.where(filled, figures.lowest_rate, np.inf).min(0)


def _order(dtype: np.dtype) -> int:
    return by_precision(dtype, 8, 12)


def _weigh(model: Model, lower: Array, upper: Array, slopes: Array) -> tuple[Array, Array]:
    """Weights with the panel's exact mass, and the mass that the slopes alone had missed.

    What is missed is next to a point of infinite slope, so it goes to the first node.
    """
    total = slopes.sum(0)
    rise, noise = model.rise(lower, upper, total)
    missed = rise - total
    real = ~(jnp.abs(missed) <= noise) & ~(slopes[0] + missed < 0)
    # At the origin it can vanish while its derivative does not: t^p at p = 1.
    unseen = jnp.where(lower == 0, missed - lax.stop_gradient(missed), 0)
    weights = jnp.concatenate([(slopes[0] + jnp.where(real, missed, unseen))[None], slopes[1:]])
    return jnp.where(rise[None] < -noise[None], np.nan, weights), jnp.where(
        jnp.abs(missed) <= noise, 0, missed
    )


def _usable(rates: Array) -> Array:
    return jnp.clip(rates, float(jnp.finfo(rates.dtype).tiny), huge_rate(rates.dtype))


def _assess(model: Model, purpose: Purpose, lower: Array, upper: Array, known: Any) -> _Figures:
    """Compare the panel's rule with one of twice the order. The error is NaN for a bad model."""
    order, eps = _order(lower.dtype), float(jnp.finfo(lower.dtype).eps)
    times, steps = gauss_nodes(lower, upper, order, 2 * order - 1)
    slopes = jnp.where(steps > 0, steps * model.slope_at(times), 0)
    coarse, missed = _weigh(model, lower, upper, slopes[:order])
    fine, _ = _weigh(model, lower, upper, slopes[order:])
    raw = model.rate_at(jnp.concatenate([times, jnp.stack(model.interior(lower, upper))]))
    inner, ends = raw[:-2], raw[-2:]
    nearest = jnp.stack([inner[order], inner[-1]])
    rates = _usable(
        jnp.concatenate([inner, jnp.where((ends > 0) & (ends < np.inf), ends, nearest)])
    )
    lowest = own_lowest = rates.min(0)
    if known is not None:
        lowest = jnp.minimum(lowest, _lowest(*known)[None])
    centre = rates[order // 2]
    tests, sizes = purpose.tests(rates, centre[None], lowest[None])
    # The same functions at rates a rounding away show what rounding alone can explain.
    blurred, _ = purpose.tests(rates * (1 + 4 * eps), centre[None], lowest[None])
    reach = eps * upper / jnp.where(upper > lower, upper - lower, 1)
    error = sum(
        _rule_error(values, jnp.abs(other - values), coarse, fine, missed, reach)
        for values, other in zip(tests, blurred, strict=True)
    )
    mass = fine.sum(0)
    size = (fine * sizes[order:-2]).sum(0)
    falling = jnp.any(slopes < -16 * eps * jnp.abs(slopes).max(0)[None], axis=0)
    # A rate may round to 0 next to the origin, as long as no weight is left there.
    vanishing = jnp.where(inner[order:] == 0, fine * sizes[order:-2], 0).sum(0)
    bad = falling | jnp.any(~(inner >= 0), axis=0) | (inner[-1] == 0) & (lower > 0)
    error = jnp.where(jnp.isfinite(size), error + vanishing, np.inf)
    error = jnp.where(upper > lower, jnp.where(bad | jnp.isnan(mass), np.nan, error), 0)
    mean_rate = (fine / jnp.where(mass > 0, mass, 1)[None] * rates[order:-2]).sum(0)
    return _Figures(error, jnp.nan_to_num(size, posinf=0), mean_rate, own_lowest)


def _rule_error(
    values: Array, blur: Array, coarse: Array, fine: Array, missed: Array, reach: Array
) -> Array:
    order = len(coarse)
    centred = values - values[order // 2][None]
    on_fine, ends = centred[order:-2], centred[-2:]
    spread = centred.max(0) - centred.min(0)
    difference = jnp.abs((coarse * centred[:order]).sum(0) - (fine * on_fine).sum(0))
    # A change between an end and its nearest node is one that neither rule sees.
    outer, next_in = on_fine[np.array([0, -1])], on_fine[np.array([1, -2])]
    sudden = jnp.maximum(jnp.abs(ends - outer) - 2 * jnp.abs(outer - next_in) - 4 * blur[-2:], 0)
    unseen = (sudden * fine[np.array([0, -1])]).sum(0)
    noise = (fine * blur[order:-2]).sum(0) + 2 * reach * fine.sum(0) * spread
    return jnp.maximum(difference + unseen + jnp.abs(missed) * spread - noise, 0)


def _panel_atoms(model: Model, panels: Panels, valid: Array) -> Atoms:
    dtype = panels.lower.dtype
    order = _order(dtype)
    unused = jnp.zeros((order, *valid.shape), dtype)
    nothing = (unused, unused + huge_rate(dtype))

    def of_panel(panel: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        lower, upper, filled = panel
        # Empty slots repeat a panel that is safe to evaluate, so that no NaN reaches a gradient.
        empty = ~filled | (upper <= lower)
        lower, upper = jnp.where(empty, safe[0], lower), jnp.where(empty, safe[1], upper)

        def evaluate(_: Any) -> tuple[Array, Array]:
            times, steps = gauss_nodes(lower, upper, order)
            weights, _ = _weigh(model, lower, upper, steps * model.slope_at(times))
            rates = model.rate_at(times)
            dropped = empty[None] | (rates == 0)
            weights = jnp.where(dropped | (weights < 0), 0, weights)
            return weights, jnp.where(dropped, huge_rate(dtype), _usable(rates))

        return when_any(~empty, evaluate, nothing)

    low, high = lax.stop_gradient((panels.lower[0], panels.upper[0]))
    safe = (
        jnp.where(high > low, low, high / 2),
        jnp.where(high > 0, high, float(jnp.finfo(dtype).eps)),
    )
    filled = panels.filled() & valid[None]
    weights, rates = lax.map(jax.checkpoint(of_panel, prevent_cse=False), (*panels[:2], filled))
    return Atoms(weights, rates, jnp.where(valid, panels.used, 0), valid)
