"""Where the contour of a gamma sum's Bromwich integral crosses the real axis, in units of 1/x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.elementary import Pair
from .._numerics.loops import repeat
from .._numerics.reductions import reduce_rows
from ._atoms import Atoms, faint_weight, huge_rate

_MAX_STEPS = 100
_WIDTHS_OFF = 0.03
"""The integral is the same on any contour, so the crossing need only be near the saddle point."""
_WEIGHTLESS_REACH = 16
"""A weightless atom matters only to derivatives, and may not drag the contour further than this."""


class Saddle(NamedTuple):
    """For the atoms with rates above `peeled`, whose `lowest` rate has the rightmost branch point.

    Attributes:
        beyond: whether x is so far in the right tail that bx leaves no room to compute.
        point: x, or a stand-in where it is beyond.
        fastest: the greatest bx that the contour follows.
        gap: from that branch point to the crossing.
        weight: Σ w.
        curvature: gap² K″(s₀), which counts the weight within about a gap of the branch point.
    """

    peeled: Array
    lowest: Array
    beyond: Array
    point: Array
    fastest: Array
    gap: Array
    weight: Array
    curvature: Array

    @property
    def crossing(self) -> Array:
        return self.gap - self.lowest * self.point

    @property
    def width(self) -> Array:
        return self.gap * lax.rsqrt(self.curvature + 1)

    def remaining(self, weights: Array, rates: Array, x: Array) -> Pair:
        """`x` is `point`, with its derivative."""
        kept = rates > self.peeled[None]
        # Only a weightless atom can be slower. It is moved if it would come near the contour.
        slowest = (self.lowest - (self.gap - self.width) / self.point)[None]
        rates = jnp.where(rates < slowest, slowest, rates)
        # One that is too fast to follow keeps its mean.
        # Unless that mean shows, its derivative is left out: the rate's own may have overflowed.
        shows = weights > float(jnp.finfo(rates.dtype).eps) * rates * self.point[None]
        moving = jnp.where(shows, rates, lax.stop_gradient(rates))
        weights = weights * _slowing(moving, x, self.fastest)
        return jnp.where(kept, weights, 0), jnp.where(kept, rates, huge_rate(rates.dtype))

    def distance(self, rates: Array) -> Array:
        """From the rightmost branch point to each atom's."""
        return jnp.minimum((rates - self.lowest[None]) * self.point[None], self.fastest[None])


@jax.custom_jvp
def _slowing(rates: Array, x: Array, fastest: Array) -> Array:
    """The factor by which bx is held back. That product may overflow."""
    return jnp.minimum(fastest[None] / (rates * x[None]), 1)


@_slowing.defjvp
def _slowing_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    (rates, x, _), factor = primals, _slowing(*primals)
    change = -factor * (tangents[0] / rates + (tangents[1] / x)[None])
    return factor, jnp.where(factor < 1, change, 0)


def far_above(size: Array, power: float) -> Array:
    """A bx beside which this size is negligible, and at least the huge rate to this power."""
    huge, eps = huge_rate(size.dtype), float(jnp.finfo(size.dtype).eps)
    return jnp.clip(size * eps**-0.75, huge**power, huge)


@jax.jit
def find_saddle(atoms: Atoms, rate: Array, x: Array, peeled: Array, needed: Array) -> Saddle:
    """Solve S = Σ w/(b + s) + 1/(min b + s) = 1. The last term keeps clear of the branch point.

    1/S is concave in s, so Newton's method on it rises to the root from a gap of 1, and needs no
    bracket. `rate` is that of one more atom, with no weight.
    """
    huge, eps = huge_rate(x.dtype), float(jnp.finfo(x.dtype).eps)
    weight, lowest = _weight_and_lowest(atoms, rate, x, peeled)
    beyond = (lowest * x > far_above(weight, 0.5)) | (lowest >= huge)
    point, one = jnp.where(beyond, 1 / lowest, x), jnp.ones_like(x)
    # The saddle point lies between −lowest × point and the weight.
    fastest = far_above(jnp.maximum(weight, lowest * point), 0.75)
    start = Saddle(peeled, lowest, beyond, point, fastest, one, weight, one)

    def newton(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gap, _, searching = state

        def add(totals: Pair, weights: Array, rates: Array) -> Pair:
            weights, rates = start.remaining(weights, rates, start.point)
            nearness = gap[None] / (start.distance(rates) + gap[None])
            first, second = reduce_rows([weights * nearness, weights * nearness * nearness])
            return totals[0] + first, totals[1] + second

        first, second = atoms.fold(add, (jnp.zeros_like(x),) * 2)
        residual = first + 1 - gap
        searching &= jnp.abs(residual) > _WIDTHS_OFF * jnp.sqrt(second + 1) + 16 * eps * gap
        step = (first + 1) / (second + 1) * residual
        return jnp.where(searching, gap + step, gap), second, searching

    gap, curvature, failed = repeat(
        lambda _, state: state[2], newton, (one, one, needed), _MAX_STEPS
    )
    return start._replace(gap=jnp.where(failed, np.nan, gap), curvature=curvature)


def _weight_and_lowest(atoms: Atoms, rate: Array, x: Array, peeled: Array) -> tuple[Array, Array]:
    huge, faint = huge_rate(x.dtype), faint_weight(x.dtype)

    def add(totals: tuple[Array, ...], weights: Array, rates: Array) -> tuple[Array, ...]:
        kept = rates > peeled[None]
        weight, lowest, weighty = reduce_rows(
            sums=[jnp.where(kept, weights, 0)],
            minima=[jnp.where(kept, rates, huge), jnp.where(kept & (weights > faint), rates, huge)],
        )
        return totals[0] + weight, jnp.minimum(totals[1], lowest), jnp.minimum(totals[2], weighty)

    zero = jnp.zeros_like(x)
    weight, lowest, weighty = atoms.fold(add, (zero, rate, zero + huge))
    floor = jnp.where(weighty < huge, weighty - _WEIGHTLESS_REACH / x, 0)
    return weight, jnp.maximum(lowest, floor)
