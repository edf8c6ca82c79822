"""The density and both tails of a gamma sum, by inverting its Laplace transform.

With K(s) = −Σ w log(1 + s/b), the density is the Bromwich integral of exp(sx + K), and the cdf has
1/s more. Everything here is in units of x, so that x = 1 and the rates are bx.

One contour through the saddle point nearly always does. But where a tail is owed to slow atoms of
little weight, the integrand is mostly the transform of the fast ones, which integrates to almost
nothing and cancels the answer's digits. Then the slow atoms are peeled off:
exp(K) = (exp(K) − c exp(K_fast)) + c exp(K_fast), where the first part is as small as their weight
and the second is a gamma sum again, with a contour of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.blocks import when_any
from .._numerics.contours import Hyperbola
from .._numerics.elementary import (
    Pair,
    by_precision,
    complex_log1p,
    complex_product,
    complex_reciprocal,
    cos_and_sin,
    log,
    log1mexp,
    log1p,
)
from .._numerics.law import LogValues
from .._numerics.roots import find_root
from ._atoms import Atoms, huge_rate

_MAX_PASSES = 20
_LIGHT = 0.25
"""Below this total weight, all atoms count as slow from the start."""
_PEEL_WIDTH = 4.0


class _Saddle(NamedTuple):
    """Atoms with rates above `peeled` remain. `gap` is from their branch point to the contour."""

    peeled: Array
    lowest: Array
    weight: Array
    gap: Array
    width: Array


class _Integrals(NamedTuple):
    """The density is exp(log_scale) density / x. The cdf is exp(log_scale) tail + left, and the
    survival function is right − exp(log_scale) tail."""

    log_scale: Array
    density: Array
    tail: Array
    left: Array
    right: Array


class _Progress(NamedTuple):
    total: _Integrals
    log_share: Array
    peeled: Array
    peeling: Array
    pending: Array


def invert(atoms: Atoms, x: Array) -> LogValues:
    """For a vector x ≥ 0, and one law or as many as there are x."""
    limits = jnp.finfo(x.dtype)
    fixed = lax.stop_gradient(atoms)
    faint = float(limits.tiny) ** 0.75
    weight = fixed.sum(lambda w, _: w)
    slowest = fixed.min(lambda w, b: jnp.where(w > faint, b, np.inf))
    empty = slowest >= huge_rate(x.dtype)
    slowest = jnp.where(empty, 1, slowest)
    point = jnp.where(x > 0, x, float(limits.tiny) ** 0.8)
    beyond = slowest * point > huge_rate(x.dtype) ** 0.5
    point = jnp.where(beyond, 1 / slowest, point)
    # A weightless atom matters only to derivatives, and must not drag the contour far.
    floor = lax.stop_gradient(slowest - 16 / point)
    pending = atoms.valid & ~empty & ~jnp.isnan(x)
    values = _log_values(*_integrate(atoms, floor, point, pending), point)
    exponential = jnp.abs(weight - 1) < 32 * limits.eps
    at_zero = jnp.where(exponential, values.pdf, jnp.where(weight < 1, np.inf, -np.inf))
    far = -slowest * jnp.where(beyond, x, 0)
    pdf = jnp.where(x == 0, at_zero, jnp.where(beyond, far, values.pdf))
    cdf = jnp.where(x == 0, -np.inf, jnp.where(beyond, 0, values.cdf))
    sf = jnp.where(x == 0, 0, jnp.where(beyond, far, values.sf))
    point_mass: tuple[Any, ...] = (jnp.where(x == 0, np.inf, -np.inf), 0, -np.inf)
    return LogValues(
        *(
            jnp.where(atoms.valid & ~jnp.isnan(x), jnp.where(empty, limit, value), np.nan)
            for limit, value in zip(point_mass, (pdf, cdf, sf), strict=True)
        )
    )


def _integrate(atoms: Atoms, floor: Array, x: Array, pending: Array) -> tuple[_Integrals, Array]:
    def advance(progress: _Progress) -> _Progress:
        saddle = _find_saddle(*lax.stop_gradient((atoms, floor, x, progress.peeled)))
        light = saddle.weight < _LIGHT
        reach = saddle.lowest + _PEEL_WIDTH * saddle.gap / lax.stop_gradient(x)
        slow = jnp.where(progress.peeling, reach, jnp.where(light, np.inf, 0))
        part, log_share, magnitude = _contour_pass(atoms, floor, x, saddle, slow, progress.pending)
        total, factor = _add(progress, part)
        cancelled = magnitude * factor > by_precision(x.dtype, 40, 300) * total.density
        accepted = progress.pending & (progress.peeling | ~cancelled)
        following = _Progress(
            total,
            progress.log_share + log_share,
            jnp.where(progress.peeling, slow, progress.peeled),
            jnp.zeros_like(accepted),
            progress.peeling,
        )
        retry = progress._replace(peeling=progress.pending)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), following, retry)

    def step(progress: _Progress, _: None) -> tuple[_Progress, None]:
        return when_any(progress.pending, advance, progress), None

    zero = jnp.zeros_like(x)
    nothing = _Integrals(zero - np.inf, zero, zero, zero, zero)
    pending = jnp.broadcast_to(pending, x.shape)
    start = _Progress(nothing, zero, zero, jnp.zeros_like(pending), pending)
    end, _ = lax.scan(jax.checkpoint(step, prevent_cse=False), start, length=_MAX_PASSES)
    return end.total, end.pending


def _add(progress: _Progress, part: _Integrals) -> tuple[_Integrals, Array]:
    """The total with one more part, and the factor that put the part on the total's scale."""
    total, share = progress.total, jnp.exp(progress.log_share)
    log_scale = progress.log_share + part.log_scale
    # The first pass sets the scale: later contours lie further left, where the integrand is less.
    first = total.log_scale == -np.inf
    factor = jnp.exp(jnp.where(first, 0, log_scale - total.log_scale))
    return _Integrals(
        jnp.where(first, log_scale, total.log_scale),
        total.density + factor * part.density,
        total.tail + factor * part.tail,
        total.left + share * part.left,
        total.right + share * part.right,
    ), factor


def _remaining(weights: Array, rates: Array, floor: Array, peeled: Array) -> Pair:
    rates = jnp.where(rates < floor[None], floor[None], rates)
    kept = rates > peeled[None]
    return jnp.where(kept, weights, 0), jnp.where(kept, rates, huge_rate(rates.dtype))


def _distance(rates: Array, x: Array, lowest: Array) -> Array:
    """From the rightmost branch point to each atom's."""
    return jnp.minimum((rates - lowest[None]) * x[None], huge_rate(x.dtype))


def _find_saddle(atoms: Atoms, floor: Array, x: Array, peeled: Array) -> _Saddle:
    """Solve Σ w/(b + s) + 1/(min b + s) = 1. The last term keeps clear of the branch point."""
    lowest = atoms.min(lambda w, b: _remaining(w, b, floor, peeled)[1])

    def moments(gap: Array) -> tuple[Array, Array, Array]:
        def term(weights: Array, rates: Array) -> tuple[Array, Array, Array]:
            weights, rates = _remaining(weights, rates, floor, peeled)
            nearness = gap[None] / (_distance(rates, x, lowest) + gap[None])
            return weights, weights * nearness, weights * nearness * nearness

        return atoms.sum(term)

    def with_slope(log_gap: Array) -> Pair:
        _, first, second = moments(jnp.exp(log_gap))
        return log_gap - log(first + 1), (second + 1) / (first + 1)

    log_gap = find_root(
        lambda y: with_slope(y)[0], jnp.zeros_like(x), with_slope=with_slope, tolerance=1e-4
    )
    gap = jnp.exp(log_gap)
    weight, _, second = moments(gap)
    return _Saddle(peeled, lowest, weight, gap, gap * lax.rsqrt(second + 1))


def _contour_pass(
    atoms: Atoms, floor: Array, x: Array, saddle: _Saddle, slow: Array, pending: Array
) -> tuple[_Integrals, Array, Array]:
    """The integrals of exp(K) − c exp(K_fast), log c, and the size of the density's terms.

    Atoms with rates up to `slow` are slow, and c makes the difference vanish at the saddle. Where
    there are none, nothing is subtracted. Where all are, c exp(K_fast) is a mass c at 0.
    """
    crossing = saddle.gap - saddle.lowest * lax.stop_gradient(x)
    hyperbola = Hyperbola.around(saddle.width, saddle.weight)
    offset, weight = hyperbola.nodes()
    subtracting = slow > 0
    (at_saddle, along), (slow_at_saddle, slow_along) = _exponents(
        atoms, floor, x, saddle, slow, crossing, offset, pending
    )
    modulus = jnp.exp(offset[0] - along[0] - slow_along[0])
    cos, sin = cos_and_sin(offset[1] - along[1] - slow_along[1])
    terms = complex_product((modulus * cos, modulus * sin), weight)
    factor = _one_minus_exp(slow_along)
    factor = (
        jnp.where(subtracting[None], factor[0], 1),
        jnp.where(subtracting[None], factor[1], 0),
    )
    terms = complex_product(terms, factor)
    tail = complex_product(terms, complex_reciprocal((crossing[None] + offset[0], offset[1])))
    residue = jnp.where(subtracting, -jnp.expm1(-slow_at_saddle), 1)
    enclosed, left_out = hyperbola.pole_shares(crossing)
    at_zero = jnp.where(slow == np.inf, jnp.exp(-slow_at_saddle), 0)
    integrals = _Integrals(
        crossing - at_saddle - slow_at_saddle,
        terms[1].sum(0),
        tail[1].sum(0),
        residue * left_out + at_zero,
        residue * enclosed,
    )
    return integrals, -slow_at_saddle, jnp.abs(terms[1]).sum(0)


def _exponents(
    atoms: Atoms,
    floor: Array,
    x: Array,
    saddle: _Saddle,
    slow: Array,
    crossing: Array,
    offset: Pair,
    pending: Array,
) -> list[tuple[Array, Pair]]:
    """−K(s₀) and K(s₀) − K(s) at the nodes: for the fast atoms, and for the slow."""

    def add_atom(along: Pair, atom: Pair) -> tuple[Pair, None]:
        weight, nearness = atom[0][None], atom[1][None]
        real, imaginary = complex_log1p(offset[0] * nearness, offset[1] * nearness)
        return (along[0] + weight * real, along[1] + weight * imaginary), None

    def of_kind(is_slow: Array) -> tuple[Array, Pair]:
        def add(total: tuple[Array, Pair], weights: Array, rates: Array) -> tuple[Array, Pair]:
            weights, rates = _remaining(weights, rates, floor, saddle.peeled)
            weights = jnp.where((rates <= slow[None]) == is_slow, weights, 0)
            shifted, log_ratio = _shift(rates, x, saddle, crossing)
            atom = jax.checkpoint(add_atom, prevent_cse=False)
            along, _ = lax.scan(atom, total[1], (weights, 1 / shifted))
            return total[0] + (weights * log_ratio).sum(0), along

        needed = pending & jnp.where(is_slow, slow > 0, slow < np.inf)
        zero = jnp.zeros_like(offset[0])
        return atoms.fold(add, (jnp.zeros_like(x), (zero, zero)), needed)

    both = lax.map(of_kind, np.array([False, True]))
    return [jax.tree.map(lambda leaf, kind=kind: leaf[kind], both) for kind in range(2)]


def _shift(rates: Array, x: Array, saddle: _Saddle, crossing: Array) -> Pair:
    """bx + s₀ and log(1 + s₀/bx), without cancellation. Derivatives hold the contour fixed."""
    small, large = float(jnp.finfo(x.dtype).tiny) ** 0.25, huge_rate(x.dtype) ** 0.75
    inert = lax.stop_gradient(rates * x[None]) > large
    scaled = jnp.where(inert, large, jnp.where(inert, 1, rates) * x[None])
    fixed = lax.stop_gradient(_distance(rates, x, saddle.lowest) + saddle.gap[None])
    shifted = jnp.where(inert, large, fixed) + (scaled - lax.stop_gradient(scaled))
    near = jnp.abs(crossing[None]) < 0.5 * scaled
    vanishing = scaled < small
    inverse = 1 / jnp.where(vanishing, 1, scaled)
    excess = jnp.where(near, crossing[None] * inverse, 0)
    log_scaled = jnp.where(vanishing, log(rates) + log(x)[None], 0)
    return shifted, jnp.where(near, log1p(excess), log(shifted * inverse) - log_scaled)


def _one_minus_exp(z: Pair) -> Pair:
    cos, sin = cos_and_sin(z[1] / 2)
    growth = jnp.expm1(z[0])
    return 2 * sin * sin * (growth + 1) - growth, -2 * sin * cos * (growth + 1)


def _log_values(total: _Integrals, failed: Array, x: Array) -> LogValues:
    """The smaller tail from its own integral, and the other from it."""
    idle = total.log_scale == -np.inf
    log_scale = jnp.where(idle, 0, total.log_scale)
    plain = jnp.exp(jnp.minimum(log_scale, 30)) * total.tail
    use_left = plain + total.left < total.right - plain
    tail = jnp.where(use_left, total.tail, -total.tail)
    constant = jnp.where(use_left, total.left, total.right)
    alone = constant == 0
    size = jnp.where(alone, tail, constant + jnp.where(use_left, plain, -plain))
    smaller = jnp.where(alone, log_scale, 0) + log(jnp.where(idle, 0.5, size))
    larger = log1mexp(smaller)
    values = (
        log_scale + log(jnp.where(idle, 1, total.density)) - log(x),
        jnp.where(use_left, smaller, larger),
        jnp.where(use_left, larger, smaller),
    )
    return LogValues(*(jnp.where(failed, np.nan, value) for value in values))
