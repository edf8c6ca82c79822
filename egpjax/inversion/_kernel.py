"""The density and both tails of a gamma sum, by inverting its Laplace transform.

With K(s) = −Σ w log(1 + s/b), the density is the Bromwich integral of exp(sx + K), and the cdf has
1/s more. With log(1 + s/b)/s it is −∂F/∂w for a further atom of rate b, from which a lifetime gets
its density. Everything here is in units of x, so that x = 1 and the rates are bx.

One contour through the saddle point nearly always does. But where a tail is owed to slow atoms of
little weight, the integrand is mostly the transform of the fast ones, which integrates to almost
nothing and cancels the answer's digits. Then the slow atoms are peeled off:
exp(K) = (exp(K) − c exp(K_fast)) + c exp(K_fast), where the first part is as small as their weight
and the second is a gamma sum again, which the next pass gives a contour of its own.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.arithmetic import log1p
from .._numerics.blocks import any_in_batch, when_any
from .._numerics.contours import Hyperbola
from .._numerics.elementary import (
    Pair,
    complex_log1p,
    expm1,
    log,
    log1mexp,
    log_near_one,
    quotient,
    reciprocal,
)
from .._numerics.loops import Mode, repeat
from .._numerics.polynomials import by_precision
from .._numerics.reductions import sum_rows
from .._numerics.tuning import tuning
from ._atoms import Atoms, huge_rate
from ._deep_tail import deep_tail
from ._saddle import Saddle, find_saddle
from ._sums import Integrals, Inverse, contour_sums, logarithms, select

_MAX_PASSES = (64, 256)
"""In each precision. A pass gains about four e-folds, so these span the range of floats."""
_PEEL_WIDTH = 4.0
"""Atoms within this many gaps of the lowest rate are slow."""
_LIGHT, _LIGHT_SHARE = 0.25, 0.03
"""Below this total weight, if this share of it is near the saddle, all atoms count as slow."""
_FAR_WIDTHS = (300.0, 1e5)
"""In each precision: the inverse square root of the saddle-point approximation's error."""
_BLURRED = 0.05
"""A contour this many times as wide as 1/eps has lost its digits to the rounding of x."""
_DEEP_ERROR = 0.01
_HARMLESS = 30
"""A pass whose terms are less than this many times the answer so far may cancel."""


class _Progress(NamedTuple):
    """The law is `total` plus exp(`log_share`) times that of the atoms faster than `peeled`.
    `rate` is the further atom's, until its integral is done."""

    total: Integrals
    log_share: Array
    peeled: Array
    rate: Array | None
    weight: Array
    pending: Array


def invert(
    atoms: Atoms, x: Array, rate: Array | None = None, deficit: Array | None = None
) -> Inverse:
    """For a vector x ≥ 0, and one law or as many as there are x. `rate` and `deficit` are the
    further atom's, as `in_units` gives them."""
    limits = jnp.finfo(x.dtype)
    unit = jnp.ones_like(x) if atoms.unit is None else atoms.unit
    x = x / unit
    point = jnp.where(x > 0, x, float(limits.tiny) ** 0.8)
    valid = atoms.valid & ~jnp.isnan(x)
    zero, moving = jnp.zeros_like(x), atoms.with_tangent(jnp.zeros_like(x))
    nothing = Integrals(moving - np.inf, *[moving] * 5)
    end = repeat(
        lambda _, progress: progress.pending,
        lambda _, progress: _next_pass(atoms, point, progress),
        _Progress(nothing, moving, zero, rate, zero, valid),
        by_precision(x.dtype, *_MAX_PASSES),
        atoms.mode,
    )
    values = logarithms(end.total, log(point) + log(unit))
    if atoms.escape is not None:
        values = _with_escape(values, jnp.where(valid, atoms.escape, 0))
    if atoms.origin is not None:
        light = valid & (values.sf < float(np.log(limits.tiny)) / 3) & (atoms.origin.ratio > 0)
        values = when_any(light, partial(_with_deep_tail, atoms, light, point, rate), values)
    if deficit is not None:
        values = _with_deficit(values, deficit)
    exponential = jnp.abs(end.weight - 1) < 32 * limits.eps
    pdf_at_zero = jnp.where(exponential, values.pdf, jnp.where(end.weight < 1, np.inf, -np.inf))
    at_zero = (x == 0) & (end.weight > 0)
    values = Inverse(
        jnp.where(x == 0, pdf_at_zero, values.pdf),
        jnp.where(at_zero, -np.inf, values.cdf),
        jnp.where(at_zero, 0, values.sf),
        values.sensitivity,
        values.relative,
    )
    valid &= ~end.pending
    return Inverse(*(jnp.where(valid, value, np.nan) for value in values))


def _next_pass(atoms: Atoms, x: Array, progress: _Progress) -> _Progress:
    """Integrate exp(K) − c exp(K_fast), where c makes the difference vanish at the saddle point."""
    total, log_share, peeled, rate, _, pending = progress
    huge = huge_rate(x.dtype)
    own_rate = jnp.full_like(x, huge) if rate is None else rate
    saddle = find_saddle(atoms.fixed(), *lax.stop_gradient((own_rate, x)), peeled, pending)
    point = jnp.where(saddle.beyond, saddle.point, x)
    reach = saddle.lowest + _PEEL_WIDTH * saddle.gap / saddle.point
    at_saddle, within_reach, tilted_mean, divergence = _at_saddle(atoms, saddle, point, reach)
    log_scale = log_share + _exponent(saddle, at_saddle, divergence)
    slow = _slow_limit(saddle, reach, lax.stop_gradient(log_scale), total, own_rate < huge)
    normal = _is_normal(saddle)
    slow = jnp.where(normal, 0, slow)
    minus_log_c = jnp.where(slow == np.inf, at_saddle, jnp.where(slow > 0, within_reach, 0))
    # The further atom has no weight to be small. If it is slow, its integral is done here, whole.
    deferred = (slow > 0) & (own_rate > reach) & (own_rate < huge)
    more = (slow > 0) & ((slow < np.inf) | deferred)
    hyperbola = Hyperbola.around(saddle.width, saddle.weight)
    offset, weight = hyperbola.nodes()
    whole = _along_contour(atoms, saddle, point, offset, jnp.full_like(x, np.inf), np.True_)
    partly = any_in_batch(pending & (slow > 0) & (slow < np.inf))
    some = _along_contour(atoms, saddle, point, offset, slow, partly)
    exponents = (
        (offset[0] - whole[0], offset[1] - whole[1]),
        select((slow == np.inf)[None], whole, some),
    )
    further = None if rate is None else _further_exponent(saddle, point, offset, rate, atoms.mode)
    sums = contour_sums(saddle.crossing, (offset, weight), exponents, further, slow > 0, deferred)
    density, tail, sensitivity, enclosed, left_out = select(
        normal,
        _by_saddle_point(saddle, normal, tilted_mean, point, rate),
        [*sums, *hyperbola.pole_shares(saddle.crossing)],
    )
    share, residue = libm.exp(log_share), jnp.where(slow > 0, -expm1(-minus_log_c), 1)
    # With every atom peeled off, what remains is a mass c at 0.
    at_zero = jnp.where((slow > 0) & ~more, libm.exp(-minus_log_c), 0)
    left, right = share * (residue * left_out + at_zero), share * residue * enclosed
    # So far out, the factor exp(−bx) is all of a logarithm that shows.
    far = jnp.where(saddle.lowest < huge, log_share - saddle.lowest * x, -np.inf)
    one = jnp.ones_like(x)
    part = select(
        saddle.beyond,
        Integrals(far, one, -one, one, share, 0 * share),
        Integrals(log_scale, density, tail, sensitivity, left, right),
    )
    following = _Progress(
        _add(total, part),
        log_share - minus_log_c,
        slow,
        None if rate is None else jnp.where(deferred, rate, huge),
        jnp.maximum(progress.weight, saddle.weight),
        more & ~saddle.beyond,
    )
    return select(pending, following, progress)


def _is_blurred(saddle: Saddle) -> Array:
    return saddle.width * float(jnp.finfo(saddle.gap.dtype).eps) > _BLURRED


def _is_normal(saddle: Saddle) -> Array:
    """Whether the saddle-point approximation is as good as rounding allows. That is so at a huge
    shape, very many deviations from the mean or where a deviation is only a few roundings of x."""
    widths = by_precision(saddle.gap.dtype, *_FAR_WIDTHS)
    far = (saddle.curvature > widths**2) & (jnp.abs(saddle.crossing) > widths * saddle.width)
    return far | _is_blurred(saddle)


def _exponent(saddle: Saddle, at_saddle: Array, divergence: Array) -> Array:
    """s₀ + K(s₀). Where that difference may be all noise, it is taken at the x for which s₀ is the
    exact saddle point, as a sum of terms of one sign."""
    plain = saddle.crossing - at_saddle
    stable = (plain - lax.stop_gradient(plain)) - divergence
    cancels = jnp.abs(plain) < 0.01 * jnp.abs(saddle.crossing)
    return jnp.where(_is_blurred(saddle) & cancels, stable, plain)


def _by_saddle_point(
    saddle: Saddle, wanted: Array, tilted_mean: Array, x: Array, rate: Array | None
) -> list[Array]:
    """The three sums and the pole's two shares, by the approximation of Daniels (1954). The tail
    has Mills's ratio to 1 % (Börjesson and Sundberg 1979), and far out to order 1/z⁴."""
    width, positive = saddle.width, saddle.crossing > 0
    z = jnp.abs(saddle.crossing) / width
    mills = np.pi / (z * (np.pi - 1) + jnp.hypot(z, math.sqrt(2 * np.pi)))
    pole = jnp.where(positive, mills, -mills) / width
    density, enclosed = width / math.sqrt(2 * math.pi), positive.astype(x.dtype)
    sensitivity = jnp.zeros_like(x)
    if rate is not None:
        # The crossing moves with the parameters, by one Newton step. The pole at 0 moves it too.
        step = jnp.where(wanted, (tilted_mean + pole - 1) * width * width, 0)
        own = saddle._replace(peeled=jnp.zeros_like(x)).remaining(x[None], rate[None], x)[1]
        shifted = _shifted(own, x, saddle)[0]
        central = jnp.abs(saddle.crossing) < 1e-4 * shifted
        nearness = reciprocal(shifted)
        exponent = _log_ratio(own, x, saddle)[0] + log1p(jnp.where(central, 0, step) * nearness)
        ratio = jnp.where(central, nearness, exponent / jnp.where(central, 1, saddle.crossing))
        sensitivity = jnp.where(rate < huge_rate(x.dtype), density * ratio, 0)
    return [density, density * pole, sensitivity, enclosed, 1 - enclosed]


def _slow_limit(
    saddle: Saddle, reach: Array, log_scale: Array, total: Integrals, further: Array
) -> Array:
    """The rate up to which atoms are peeled off: 0 for none, and infinity for all.

    Tilted to the saddle point, the law has its mean 1/√curvature standard deviations below x. So
    with little curvature its density at x is far below the integrand's size, and digits cancel.
    """
    cancels = saddle.curvature < by_precision(reach.dtype, 0.2, 0.12)
    known = jnp.where(further, jnp.minimum(total.density, total.sensitivity), total.density)
    harmless = saddle.width * libm.exp(log_scale - total.log_scale) < _HARMLESS * known
    light = (saddle.weight < _LIGHT) & (saddle.curvature >= _LIGHT_SHARE * saddle.weight)
    return jnp.where(light, np.inf, jnp.where(cancels & ~harmless, reach, 0))


def _add(total: Integrals, part: Integrals) -> Integrals:
    # The first pass sets the scale: later contours lie further left, where the integrand is less.
    first = total.log_scale == -np.inf
    factor = libm.exp(jnp.where(first, 0, part.log_scale - total.log_scale))
    return Integrals(
        jnp.where(first, part.log_scale, total.log_scale),
        total.density + factor * part.density,
        total.tail + factor * part.tail,
        total.sensitivity + factor * part.sensitivity,
        total.left + part.left,
        total.right + part.right,
    )


def _at_saddle(atoms: Atoms, saddle: Saddle, x: Array, reach: Array) -> list[Array]:
    """−K(s₀) of all the atoms and of those up to `reach`, −K′(s₀), and s₀ K′(s₀) − K(s₀)."""

    def add(totals: list[Array], weights: Array, rates: Array) -> list[Array]:
        weights, rates = saddle.remaining(weights, rates, x)
        logs, shifted = _log_ratio(rates, x, saddle), _shifted(rates, x, saddle)
        y, fixed = lax.stop_gradient((saddle.crossing[None] / shifted, logs))
        excess = jnp.where(jnp.abs(y) < 0.01, y * y * (1 / 2 + y * (1 / 3 + y / 4)), fixed - y)
        terms, divergences = weights * logs, lax.stop_gradient(weights) * excess
        near = jnp.where(rates <= reach[None], terms, 0)
        sums = sum_rows([terms, near, quotient(weights, shifted), divergences])
        return [total + more for total, more in zip(totals, sums, strict=True)]

    return atoms.fold(add, [jnp.zeros_like(x)] * 4)


@jax.jit
def _along_contour(
    atoms: Atoms, saddle: Saddle, x: Array, offset: Pair, limit: Array, needed: Array
) -> Pair:
    """K(s₀) − K(s) at the nodes, for the atoms with rates up to `limit`: most of the work."""

    def add(along: Pair, weights: Array, rates: Array) -> Pair:
        weights, rates = saddle.remaining(weights, rates, x)
        weights = jnp.where(rates <= limit[None], weights, 0)[:, None]
        nearness = reciprocal(_shifted(rates, x, saddle))[:, None]
        real, imaginary = complex_log1p(offset[0][None] * nearness, offset[1][None] * nearness)
        return along[0] + (weights * real).sum(0), along[1] + (weights * imaginary).sum(0)

    zero = jnp.zeros_like(offset[0])
    return atoms.fold(add, (zero, zero), tuning().atoms_a_step, needed)


def _further_exponent(saddle: Saddle, x: Array, offset: Pair, rate: Array, mode: Mode) -> Pair:
    """log(1 + s/b) at the nodes for the further atom, or 0 if it has been dealt with."""
    wanted = rate < huge_rate(x.dtype)
    atom = Atoms(wanted.astype(x.dtype)[None, None], rate[None, None], jnp.int32(1), wanted, mode)
    saddle = saddle._replace(peeled=jnp.zeros_like(x))
    along = _along_contour(atom, saddle, x, offset, jnp.full_like(x, np.inf), any_in_batch(wanted))
    at_saddle = _log_ratio(saddle.remaining(atom.weights[0], atom.rates[0], x)[1], x, saddle)
    return along[0] + jnp.where(wanted[None], at_saddle, 0), along[1]


def _scaled(rates: Array, x: Array, saddle: Saddle) -> Array:
    """bx, held at a limit beyond which only the atom's mean counts."""
    large = saddle.fastest[None]
    inert = lax.stop_gradient(rates * x[None]) > large
    return jnp.where(inert, large, jnp.where(inert, 1, rates) * x[None])


def _shifted(rates: Array, x: Array, saddle: Saddle) -> Array:
    """bx + s₀, without cancellation. Its derivative holds the contour fixed."""
    scaled = _scaled(rates, x, saddle)
    fixed = lax.stop_gradient(saddle.distance(rates) + saddle.gap[None])
    return fixed + (scaled - lax.stop_gradient(scaled))


def _log_ratio(rates: Array, x: Array, saddle: Saddle) -> Array:
    """log(1 + s₀/bx), also where bx underflows or the ratio overflows."""
    scaled, shifted = _scaled(rates, x, saddle), _shifted(rates, x, saddle)
    small = float(jnp.finfo(x.dtype).tiny) ** 0.25
    vanishing = scaled < small + small**2 * shifted
    inverse = reciprocal(jnp.where(vanishing, 1, scaled))
    excess = jnp.where(vanishing, shifted - 1, saddle.crossing[None] * inverse)
    log_scaled = jnp.where(vanishing, log(rates) + log(x)[None], 0)
    return log_near_one(shifted * inverse, excess) - log_scaled


def _with_escape(values: Inverse, escape: Array) -> Inverse:
    """The law that is this one with probability exp(−escape), and else infinite."""
    escapes, cdf = escape > 0, values.cdf - escape
    left = cdf < -1
    lost = log1mexp(jnp.where(left, cdf, -jnp.where(escapes, escape, 1)))
    sf = jnp.where(left, lost, libm.logaddexp(lost, values.sf - escape))
    return values._replace(
        pdf=values.pdf - escape,
        cdf=cdf,
        sf=jnp.where(escapes, sf, values.sf),
        sensitivity=values.sensitivity - escape,
    )


def _with_deep_tail(
    atoms: Atoms, wanted: Array, x: Array, rate: Array | None, values: Inverse
) -> Inverse:
    """Each value that lacks the atoms too light for a float is replaced by what they give."""
    assert atoms.unit is not None
    sf, peak = deep_tail(atoms, x)
    sf = jnp.where(wanted, sf, -np.inf)

    def greater(known: Array, factor: Array | float) -> Array:
        # Where the contour has most of the answer, it is the more accurate.
        deep = jnp.where(sf > -np.inf, sf + factor, -np.inf)
        return jnp.where(deep > known + _DEEP_ERROR, deep, known)

    values = values._replace(
        pdf=greater(values.pdf, log(peak / atoms.unit)), sf=greater(values.sf, 0)
    )
    if rate is None:
        return values
    share = jnp.where(peak < rate, quotient(peak, rate), 0.5)
    sensitivity = greater(values.sensitivity, jnp.where(peak < rate, log(-log1p(-share)), -np.inf))
    relative = jnp.where(sensitivity > values.sensitivity, sensitivity, values.relative)
    return values._replace(sensitivity=sensitivity, relative=relative)


def _with_deficit(values: Inverse, deficit: Array) -> Inverse:
    """A further atom whose rate was raised also adds to the escape, so F falls that much faster.
    One whose rate was lowered, with a negative deficit, acts by its mean alone."""
    raised, lowered = deficit > 0, jnp.where(deficit < 0, deficit, 0)
    own = libm.exp(jnp.where(raised, values.relative, 0))
    relative = jnp.where(
        raised, log(own + jnp.where(raised, deficit, 0)), values.relative + lowered
    )
    sensitivity = jnp.where(raised, values.cdf + relative, values.sensitivity + lowered)
    return values._replace(sensitivity=sensitivity, relative=relative)
