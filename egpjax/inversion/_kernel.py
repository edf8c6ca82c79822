"""The density and both tails of a gamma sum, by inverting its Laplace transform.

With K(s) = −Σ w log(1 + s/b), the density is the Bromwich integral of exp(sx + K(s)), and the cdf
is that of the same integrand over s. Everything here is in units of x, so that x = 1 and the rates
are bx. A pass of the algorithm has four steps:

1. Find the saddle point s₀ of the integrand on the real axis (`_saddle`).
2. Evaluate K at s₀, and along a hyperbola through it (`_transform`). The contour is that of
   Weideman and Trefethen (2007), in `_math.contours`.
3. Sum the integrand over the nodes, relative to its value at s₀ (`_sums`).
4. At a huge shape those terms are rounding noise. There the saddle-point approximation (Daniels
   1954) replaces the sums.

One pass nearly always does. The exception is a tail that is owed to slow atoms (those of low rate)
with little weight. The integrand is then mostly the transform of the fast atoms, which integrates
to almost nothing and cancels the answer's digits. So that part is subtracted:

    exp(K) = (exp(K) − c exp(K_fast)) + c exp(K_fast),        c = exp(K_slow(s₀)).

The first part is as small as the slow atoms' weight, and this pass integrates it. The second is c
times the transform of a gamma sum with fewer atoms, which gets its own contour in the next pass.

A lifetime's density needs the sensitivity −∂F/∂w to an extra atom of rate b and weight w = 0. Its
integrand is that of the cdf times log(1 + s/b), so it costs one more sum on the same nodes. Last,
`_corrections` allows for atoms beyond the range of floats.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import select
from .._loops.blocks import any_in_batch, when_any
from .._loops.loops import repeat
from .._math.contours import Hyperbola
from .._math.elementary import exp, expm1, log, log1p, reciprocal
from .._math.polynomials import by_precision
from ._atoms import Atoms, huge_rate
from ._corrections import with_deep_tail, with_killing, with_log_shift
from ._deep_tail import log_deep_level
from ._saddle import Saddle, find_saddle
from ._sums import Integrals, Inverse, contour_sums, logarithms, with_limits_at_zero
from ._transform import (
    AtSaddle,
    extra_atom_on_contour,
    log_factors,
    shifted_rates,
    transform_at_saddle,
    transform_on_contour,
)

_MAX_PASSES = (64, 256)
"""In float32 and float64. A pass gains about four e-folds, so these span the range of floats."""
_SLOW_GAPS = 4.0
"""Atoms whose branch points are within this many gaps of the rightmost are slow (empirical)."""
_MIN_CURVATURE = (0.2, 0.12)
"""In float32 and float64: below this `Saddle.curvature`, too many digits cancel (empirical)."""
_ALLOWED_CANCELLATION = 30
"""A pass whose terms are less than this many times the answer so far may cancel (empirical)."""
_SMALL_WEIGHT, _SMALL_WEIGHT_SHARE = 0.25, 0.03
"""Below this total weight, if the curvature is this share of it, all atoms are slow (empirical)."""
_ASYMPTOTIC_WIDTHS = (300.0, 1e5)
"""In float32 and float64: the inverse square root of the error that is accepted from the
saddle-point approximation, which is about 1e-5 and 1e-10."""
_RESOLUTION_LIMIT = 0.05
"""Above this width × eps, the tilted law's standard deviation is under 20 roundings of x, and the
integrand has no digits left (empirical)."""
_CANCELLED = 0.01
"""s₀ + K(s₀) counts as cancelled when it is below this share of s₀ (empirical)."""
_LINEAR_BELOW = 1e-4
"""Below this |s₀| / (bx + s₀), log(1 + s₀/bx) / s₀ is replaced by its limit (empirical)."""


class _State(NamedTuple):
    """Between passes, the law is `total` plus exp(`log_share`) times that of the active atoms.

    Attributes:
        total: the integrals of the passes so far.
        log_share: the sum of their log c.
        cutoff: the atoms with rates above this are still active.
        extra_rate: that of the extra atom, and `huge_rate` once its integral is done.
        weight: Σ w over all the atoms.
        pending: whether another pass is needed.
    """

    total: Integrals
    log_share: Array
    cutoff: Array
    extra_rate: Array | None
    weight: Array
    pending: Array


class _Split(NamedTuple):
    """How one pass divides the active atoms into slow and fast.

    Attributes:
        limit: the greatest slow rate. It is 0 if none is slow, and infinite if all are.
        minus_log_c: −K_slow(s₀).
        deferred: whether the sensitivity's integral is split too, and goes on in the next pass.
        continues: whether anything is left for a next pass.
        asymptotic: whether the saddle-point approximation replaces the quadrature.
    """

    limit: Array
    minus_log_c: Array
    deferred: Array
    continues: Array
    asymptotic: Array


class _Sums(NamedTuple):
    """The three sums of `contour_sums`, and the shares of the pole at 0 that they count as
    enclosed and leave out."""

    density: Array
    tail: Array
    sensitivity: Array
    enclosed: Array
    left_out: Array


def invert(
    atoms: Atoms, x: Array, rate: Array | None = None, log_shift: Array | None = None
) -> Inverse:
    """The logarithms of the density, of both tails and of the sensitivities. NaN for a bad law, or
    if the passes run out.

    Args:
        atoms: one law, or as many as there are points.
        x: a vector of points, from 0 up.
        rate: that of the extra atom, in the atoms' units, if the sensitivities are wanted.
        log_shift: the logarithm of that rate over the atom's true one.
    """
    limits = jnp.finfo(x.dtype)
    unit = jnp.ones_like(x) if atoms.unit is None else atoms.unit
    x = x / unit
    # A point just above underflow stands in for 0.
    point = jnp.where(x > 0, x, float(limits.tiny) ** 0.8)
    valid = atoms.valid & ~jnp.isnan(x)
    end = _run_passes(atoms, point, rate, valid)
    values = logarithms(end.total, log(point) + log(unit))
    if atoms.killing is not None:
        values = with_killing(values, jnp.where(valid, atoms.killing, 0))
    if atoms.origin is not None:
        deep = valid & (values.sf < log_deep_level(x.dtype)) & (atoms.origin.ratio > 0)
        values = when_any(deep, partial(with_deep_tail, atoms, deep, point, rate), values)
    if log_shift is not None:
        values = with_log_shift(values, log_shift)
    values = with_limits_at_zero(values, x, end.weight)
    valid &= ~end.pending
    return Inverse(*(jnp.where(valid, value, np.nan) for value in values))


def _run_passes(atoms: Atoms, x: Array, extra_rate: Array | None, valid: Array) -> _State:
    """Start with every atom active, and make passes until no element is pending."""
    zero, moving = jnp.zeros_like(x), atoms.with_tangent(jnp.zeros_like(x))
    nothing = Integrals(moving - np.inf, *[moving] * 5)
    return repeat(
        lambda _, state: state.pending,
        lambda _, state: _next_pass(atoms, x, state),
        _State(nothing, moving, zero, extra_rate, zero, valid),
        by_precision(x.dtype, *_MAX_PASSES),
        atoms.mode,
    )


def _next_pass(atoms: Atoms, x: Array, state: _State) -> _State:
    """Integrate exp(K) − c exp(K_fast) for the active atoms, and leave the fast ones active.

    c makes the difference vanish at the saddle point. Ordinarily no atom is slow, nothing is
    subtracted, and this pass is the last. Elements that are not pending keep their state.
    """
    huge = huge_rate(x.dtype)
    extra_rate = jnp.full_like(x, huge) if state.extra_rate is None else state.extra_rate
    saddle = find_saddle(
        atoms.fixed(), *lax.stop_gradient((extra_rate, x)), state.cutoff, state.pending
    )
    point = jnp.where(saddle.out_of_range, saddle.point, x)
    slow_bound = saddle.lowest + _SLOW_GAPS * saddle.gap / saddle.point
    at_saddle = transform_at_saddle(atoms, saddle, point, slow_bound)
    log_scale = state.log_share + _log_peak(saddle, at_saddle)

    limit = _slow_limit(
        saddle, slow_bound, lax.stop_gradient(log_scale), state.total, extra_rate < huge
    )
    split = _split_at(limit, saddle, at_saddle, slow_bound, extra_rate)
    by_quadrature = _quadrature(atoms, saddle, point, split, state)
    approximate = _saddle_point_approximation(
        saddle, split.asymptotic, at_saddle.tilted_mean, point, state.extra_rate
    )
    sums = select(split.asymptotic, approximate, by_quadrature)

    following = _State(
        _add(state.total, _integrals_of_pass(sums, saddle, split, x, state.log_share, log_scale)),
        state.log_share - split.minus_log_c,
        split.limit,
        None if state.extra_rate is None else jnp.where(split.deferred, state.extra_rate, huge),
        jnp.maximum(state.weight, saddle.weight),
        split.continues & ~saddle.out_of_range,
    )
    return select(state.pending, following, state)


def _log_peak(saddle: Saddle, at_saddle: AtSaddle) -> Array:
    """s₀ + K(s₀), the logarithm of the integrand at the crossing.

    Where that sum may be all rounding noise, it is taken at the x for which s₀ is the exact saddle
    point. There it is minus the divergence. The derivative is always that of the plain sum.
    """
    plain = saddle.crossing - at_saddle.exponent
    stable = (plain - lax.stop_gradient(plain)) - at_saddle.divergence
    cancels = jnp.abs(plain) < _CANCELLED * jnp.abs(saddle.crossing)
    return jnp.where(_is_below_resolution(saddle) & cancels, stable, plain)


def _slow_limit(
    saddle: Saddle, slow_bound: Array, log_scale: Array, total: Integrals, has_extra: Array
) -> Array:
    """The rate up to which atoms count as slow: 0 for none, `slow_bound`, or infinity for all.

    Tilted to the saddle point, the law has its mean 1/√curvature standard deviations below x. So
    with little curvature its density at x is far below the integrand's size, and digits cancel.
    That is harmless if this pass adds little to the `total` so far. With a small total weight the
    whole transform is nearly constant, and subtracting that constant finishes the job in one pass.
    """
    cancels = saddle.curvature < by_precision(slow_bound.dtype, *_MIN_CURVATURE)
    known = jnp.where(has_extra, jnp.minimum(total.density, total.sensitivity), total.density)
    harmless = saddle.width * exp(log_scale - total.log_scale) < _ALLOWED_CANCELLATION * known
    all_slow = (saddle.weight < _SMALL_WEIGHT) & (
        saddle.curvature >= _SMALL_WEIGHT_SHARE * saddle.weight
    )
    return jnp.where(all_slow, np.inf, jnp.where(cancels & ~harmless, slow_bound, 0))


def _split_at(
    limit: Array, saddle: Saddle, at_saddle: AtSaddle, slow_bound: Array, extra_rate: Array
) -> _Split:
    """The split at this `_slow_limit`. The saddle-point approximation needs none."""
    asymptotic = _is_asymptotic(saddle)
    limit = jnp.where(asymptotic, 0, limit)
    minus_log_c = jnp.where(
        limit == np.inf, at_saddle.exponent, jnp.where(limit > 0, at_saddle.slow_exponent, 0)
    )
    # The extra atom's factor in the integrand is not small, as a slow atom's weight is. So if it is
    # slow, its integral does not cancel, and is done whole in this pass.
    deferred = (limit > 0) & (extra_rate > slow_bound) & (extra_rate < huge_rate(limit.dtype))
    continues = (limit > 0) & ((limit < np.inf) | deferred)
    return _Split(limit, minus_log_c, deferred, continues, asymptotic)


def _quadrature(atoms: Atoms, saddle: Saddle, x: Array, split: _Split, state: _State) -> _Sums:
    """The sums for exp(K) − c exp(K_fast), on the hyperbola through the saddle point.

    K_slow takes a second loop over the atoms, which runs only if some element has both kinds.
    """
    hyperbola = Hyperbola.around(saddle.width, saddle.weight)
    offset, weight = hyperbola.nodes()
    of_all = transform_on_contour(atoms, saddle, x, offset, jnp.full_like(x, np.inf), np.True_)
    mixed = any_in_batch(state.pending & (split.limit > 0) & (split.limit < np.inf))
    of_slow = transform_on_contour(atoms, saddle, x, offset, split.limit, mixed)
    exponents = (
        (offset[0] - of_all[0], offset[1] - of_all[1]),
        select((split.limit == np.inf)[None], of_all, of_slow),
    )
    extra = None
    if state.extra_rate is not None:
        extra = extra_atom_on_contour(saddle, x, offset, state.extra_rate, atoms.mode)
    density, tail, sensitivity = contour_sums(
        saddle.crossing, (offset, weight), exponents, extra, split.limit > 0, split.deferred
    )
    return _Sums(density, tail, sensitivity, *hyperbola.pole_shares(saddle.crossing))


def _integrals_of_pass(
    sums: _Sums, saddle: Saddle, split: _Split, x: Array, log_share: Array, log_scale: Array
) -> Integrals:
    """The sums, with what the pole at 0 adds to each tail. Its residue is 1 − c after a split."""
    share = exp(log_share)
    residue = jnp.where(split.limit > 0, -expm1(-split.minus_log_c), 1)
    # If every atom was slow, exp(K_fast) is 1, and what remains is a point mass c at 0.
    at_zero = jnp.where((split.limit > 0) & ~split.continues, exp(-split.minus_log_c), 0)
    left, right = share * (residue * sums.left_out + at_zero), share * residue * sums.enclosed
    # Out of range, the logarithms of the density and of the right tail are −bx to rounding.
    far = jnp.where(saddle.lowest < huge_rate(x.dtype), log_share - saddle.lowest * x, -np.inf)
    one = jnp.ones_like(x)
    return select(
        saddle.out_of_range,
        Integrals(far, one, -one, one, share, 0 * share),
        Integrals(log_scale, sums.density, sums.tail, sums.sensitivity, left, right),
    )


def _add(total: Integrals, part: Integrals) -> Integrals:
    # The first pass sets the scale: later contours lie further left, where the integrand is less.
    first = total.log_scale == -np.inf
    factor = exp(jnp.where(first, 0, part.log_scale - total.log_scale))
    return Integrals(
        jnp.where(first, part.log_scale, total.log_scale),
        total.density + factor * part.density,
        total.tail + factor * part.tail,
        total.sensitivity + factor * part.sensitivity,
        total.left + part.left,
        total.right + part.right,
    )


def _is_below_resolution(saddle: Saddle) -> Array:
    """Whether the tilted law's standard deviation is only a few roundings of x."""
    return saddle.width * float(jnp.finfo(saddle.gap.dtype).eps) > _RESOLUTION_LIMIT


def _is_asymptotic(saddle: Saddle) -> Array:
    """Whether the saddle-point approximation is as accurate as rounding allows.

    That is so at a huge shape, either very many standard deviations from the mean or where x cannot
    resolve one of them.
    """
    widths = by_precision(saddle.gap.dtype, *_ASYMPTOTIC_WIDTHS)
    far = (saddle.curvature > widths**2) & (jnp.abs(saddle.crossing) > widths * saddle.width)
    return far | _is_below_resolution(saddle)


def _saddle_point_approximation(
    saddle: Saddle, wanted: Array, tilted_mean: Array, x: Array, rate: Array | None
) -> _Sums:
    """The sums, for an integrand that is Gaussian around s₀ (Daniels 1954).

    The density's is width / √(2π). The tail's has the further factor ±M(z) / width, where M is
    Mills's ratio and z = |s₀| / width. The formula for M (Börjesson and Sundberg 1979) is good to 1
    %, and far out to order 1/z⁴. The sensitivity's has the factor log(1 + s/bx) / s at the saddle
    point.
    """
    width, positive = saddle.width, saddle.crossing > 0
    z = jnp.abs(saddle.crossing) / width
    mills = np.pi / (z * (np.pi - 1) + jnp.hypot(z, math.sqrt(2 * np.pi)))
    pole = jnp.where(positive, mills, -mills) / width
    density, enclosed = width / math.sqrt(2 * math.pi), positive.astype(x.dtype)
    sensitivity = jnp.zeros_like(x)
    if rate is not None:
        # The crossing moves with the parameters, by one Newton step. The pole at 0 moves it too.
        step = jnp.where(wanted, (tilted_mean + pole - 1) * width * width, 0)
        active = saddle._replace(cutoff=jnp.zeros_like(x)).active_atoms(x[None], rate[None], x)[1]
        shifted = shifted_rates(active, x, saddle)[0]
        central = jnp.abs(saddle.crossing) < _LINEAR_BELOW * shifted
        inverse_rate = reciprocal(shifted)
        exponent = log_factors(active, x, saddle)[0] + log1p(
            jnp.where(central, 0, step) * inverse_rate
        )
        ratio = jnp.where(central, inverse_rate, exponent / jnp.where(central, 1, saddle.crossing))
        sensitivity = jnp.where(rate < huge_rate(x.dtype), density * ratio, 0)
    return _Sums(density, density * pole, sensitivity, enclosed, 1 - enclosed)
