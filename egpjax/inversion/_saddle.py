"""The saddle point of a gamma sum's Bromwich integrand, where `_kernel` lets its contour cross the
real axis.

Everything is in units of x, so the integrand is exp(s + K(s)) with K(s) = −Σ w log(1 + s/bx). Each
atom has a branch point at s = −bx, and the contour must pass to the right of them all. The crossing
s₀ is stored as its distance from the rightmost one, the gap, because bx + s₀ would cancel far in
the right tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import Pair
from .._loops.loops import repeat
from .._math.reductions import reduce_rows
from ._atoms import Atoms, huge_rate, negligible_weight

_MAX_STEPS = 100
"""The bound on Newton's steps. A search that reaches it gives NaN."""
_TOLERANCE = 0.03
"""Newton's method stops within about this many widths of the root (empirical). The integral is the
same on any contour, so the crossing need only be near the saddle point."""
_MAX_WEIGHTLESS_SHIFT = 16
"""How far, in units of 1/x, an atom with no weight may pull the rightmost branch point past those
of the others (empirical). Such an atom matters only to derivatives."""


class Saddle(NamedTuple):
    """The saddle point for the active atoms, which are those with rates above `cutoff`.

    Attributes:
        cutoff: earlier passes of the kernel have dealt with the rates up to this.
        lowest: the least active rate, which has the rightmost branch point.
        out_of_range: whether x is so far in the right tail that bx leaves no room to compute.
        point: x, or a harmless stand-in where it is out of range.
        max_rate: bx is clamped to this. A faster atom acts on the contour only by its mean.
        gap: the distance from the rightmost branch point to the crossing.
        weight: Σ w.
        curvature: gap² K″(s₀), which counts the weight within about a gap of that branch point.
    """

    cutoff: Array
    lowest: Array
    out_of_range: Array
    point: Array
    max_rate: Array
    gap: Array
    weight: Array
    curvature: Array

    @property
    def crossing(self) -> Array:
        """s₀."""
        return self.gap - self.lowest * self.point

    @property
    def width(self) -> Array:
        """The scale on which the integrand falls off along the contour: (K″(s₀) + 1/gap²)^(−½)."""
        return self.gap * lax.rsqrt(self.curvature + 1)

    def active_atoms(self, weights: Array, rates: Array, x: Array) -> Pair:
        """The weights and rates as the contour sees them. `x` is `point`, with its derivative.

        Atoms up to the cutoff become padding. One whose bx will be clamped has its weight reduced
        by the same factor, and so keeps its mean.
        """
        kept = rates > self.cutoff[None]
        # Only a weightless atom can be slower. It is moved if it would come near the contour.
        slowest = (self.lowest - (self.gap - self.width) / self.point)[None]
        rates = jnp.where(rates < slowest, slowest, rates)
        # If an atom's mean is below rounding, its derivative is left out: that of its rate may
        # have overflowed.
        significant = weights > float(jnp.finfo(rates.dtype).eps) * rates * self.point[None]
        moving = jnp.where(significant, rates, lax.stop_gradient(rates))
        weights = weights * _clamp_factor(moving, x, self.max_rate)
        return jnp.where(kept, weights, 0), jnp.where(kept, rates, huge_rate(rates.dtype))

    def distance(self, rates: Array) -> Array:
        """From the rightmost branch point to each atom's."""
        return jnp.minimum((rates - self.lowest[None]) * self.point[None], self.max_rate[None])


@jax.custom_jvp
def _clamp_factor(rates: Array, x: Array, max_rate: Array) -> Array:
    """min(max_rate / bx, 1). It has a derivative of its own, since bx may overflow."""
    return jnp.minimum(max_rate[None] / (rates * x[None]), 1)


@_clamp_factor.defjvp
def _clamp_factor_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    (rates, x, _), factor = primals, _clamp_factor(*primals)
    change = -factor * (tangents[0] / rates + (tangents[1] / x)[None])
    return factor, jnp.where(factor < 1, change, 0)


def far_above(size: Array, power: float) -> Array:
    """A value of bx beside which `size` is negligible: size / eps^¾, kept between `huge_rate` to
    this power and `huge_rate` itself."""
    huge, eps = huge_rate(size.dtype), float(jnp.finfo(size.dtype).eps)
    return jnp.clip(size * eps**-0.75, huge**power, huge)


@jax.jit
def find_saddle(atoms: Atoms, rate: Array, x: Array, cutoff: Array, needed: Array) -> Saddle:
    """Solve S(s) = Σ w/(bx + s) + 1/(min bx + s) = 1 for the crossing s₀.

    Without its last term this is the saddle-point equation 1 + K′(s) = 0. That term keeps the gap
    at 1 or more, and so the contour clear of the branch point, however small the weights are. 1/S
    is concave in s, so Newton's method on it rises to the root from a gap of 1, and needs no
    bracket.

    Args:
        rate: that of the kernel's extra atom, which has a branch point but no weight.
        cutoff: atoms with rates up to this are left out.
        needed: the elements to solve for.
    """
    huge, eps = huge_rate(x.dtype), float(jnp.finfo(x.dtype).eps)
    weight, lowest = _weight_and_lowest(atoms, rate, x, cutoff)
    out_of_range = (lowest * x > far_above(weight, 0.5)) | (lowest >= huge)
    point, one = jnp.where(out_of_range, 1 / lowest, x), jnp.ones_like(x)
    # The saddle point lies between −lowest × point and the weight.
    max_rate = far_above(jnp.maximum(weight, lowest * point), 0.75)
    start = Saddle(cutoff, lowest, out_of_range, point, max_rate, one, weight, one)

    def newton(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gap, _, searching = state

        def add(totals: Pair, weights: Array, rates: Array) -> Pair:
            weights, rates = start.active_atoms(weights, rates, start.point)
            ratio = gap[None] / (start.distance(rates) + gap[None])
            first, second = reduce_rows([weights * ratio, weights * ratio * ratio])
            return totals[0] + first, totals[1] + second

        first, second = atoms.fold(add, (jnp.zeros_like(x),) * 2)
        residual = first + 1 - gap
        searching &= jnp.abs(residual) > _TOLERANCE * jnp.sqrt(second + 1) + 16 * eps * gap
        step = (first + 1) / (second + 1) * residual
        return jnp.where(searching, gap + step, gap), second, searching

    gap, curvature, failed = repeat(
        lambda _, state: state[2], newton, (one, one, needed), _MAX_STEPS
    )
    return start._replace(gap=jnp.where(failed, np.nan, gap), curvature=curvature)


def _weight_and_lowest(atoms: Atoms, rate: Array, x: Array, cutoff: Array) -> tuple[Array, Array]:
    """The total weight of the active atoms, and the rate of their rightmost branch point."""
    huge, negligible = huge_rate(x.dtype), negligible_weight(x.dtype)

    def add(totals: tuple[Array, ...], weights: Array, rates: Array) -> tuple[Array, ...]:
        kept = rates > cutoff[None]
        weight, lowest, lowest_weighted = reduce_rows(
            sums=[jnp.where(kept, weights, 0)],
            minima=[
                jnp.where(kept, rates, huge),
                jnp.where(kept & (weights > negligible), rates, huge),
            ],
        )
        return (
            totals[0] + weight,
            jnp.minimum(totals[1], lowest),
            jnp.minimum(totals[2], lowest_weighted),
        )

    zero = jnp.zeros_like(x)
    start: tuple[Array, ...] = zero, rate, zero + huge
    weight, lowest, lowest_weighted = atoms.fold(add, start)
    floor = jnp.where(lowest_weighted < huge, lowest_weighted - _MAX_WEIGHTLESS_SHIFT / x, 0)
    return weight, jnp.maximum(lowest, floor)
