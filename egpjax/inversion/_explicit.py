"""The law of a variable whose Laplace transform exp(−ψ(s)) is a formula, cut along s ≤ −1.

It takes the same contour and the same sums as a gamma sum does. Points are given by z = 1 + s.
"""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import select
from .._arrays.types import LogValues, Pair
from .._loops.blocks import block_for, flatten_batch, map_blocks
from .._math import libm
from .._math.contours import Hyperbola
from .._math.elementary import exp, expm1, log, log1mexp, log1p, quotient, reciprocal
from .._math.roots import search_root
from ._sums import Integrals, contour_sums, logarithms

_LIGHT = 0.25
"""Below this z ψ′ the transform is nearly constant on the contour. A constant integrates to 0 and
would cancel the answer's digits, so it is taken off."""


class Exponent(Protocol):
    """ψ, as a pytree whose leaves broadcast against the points."""

    def at(self, log_z: Array) -> Array:
        """ψ at a real point."""

    def log_slope(self, log_z: Array) -> Array:
        """log(z ψ′) there."""

    def change(self, log_z: Array, u: Pair) -> Pair:
        """ψ at z (1 + u) less ψ at z, for u of shape (nodes, points) in the upper half plane."""

    def at_zero(self) -> tuple[Array, Array]:
        """The logarithms of the law's density next to 0, and of its atom there."""


def explicit_log_values(exponent: Exponent, rate: Array, x: Array) -> LogValues:
    """At x ≥ 0, for the variable divided by `rate`. The density leaves out an atom at 0."""
    shape = jnp.broadcast_shapes(*(jnp.shape(a) for a in jax.tree.leaves((exponent, rate, x))))
    if 0 in shape:
        return LogValues(*[jnp.zeros(shape, x.dtype)] * 3)
    points = jnp.broadcast_to(x, shape).reshape(-1)
    parameters = flatten_batch((exponent, rate), shape)
    values = map_blocks(_on_block, *parameters, points, block=block_for(512, 2**13))
    return LogValues(*(value.reshape(shape) for value in values))


def _on_block(exponent: Exponent, rate: Array, x: Array) -> LogValues:
    limits = jnp.finfo(x.dtype)
    scaled = jnp.clip(x * rate, 4 * limits.tiny, limits.max / 16)
    pdf, cdf, sf = _invert(exponent, jnp.where(x == 0, 1, scaled))
    log_density, log_atom = exponent.at_zero()
    has_atom = log_atom > -np.inf
    rest = jnp.where(has_atom, log1mexp(jnp.where(has_atom, log_atom, -1)), 0)
    at_zero = (x == 0) & ~jnp.isnan(cdf)
    return LogValues(
        jnp.where(at_zero, log_density, pdf) + log(rate),
        jnp.where(at_zero, log_atom, cdf),
        jnp.where(at_zero, rest, sf),
    )


def _invert(exponent: Exponent, x: Array) -> tuple[Array, Array, Array]:
    """Derivatives hold the contour fixed in units of 1/x, since the integral is the same on any."""
    limits, fixed = jnp.finfo(x.dtype), lax.stop_gradient(x)
    log_z, slope, curvature = _saddle(lax.stop_gradient(exponent), fixed)
    half = exp(log_z / 2)
    gap = fixed * half * half
    crossing = jnp.where(log_z > 0, -gap, fixed) * expm1(-jnp.abs(log_z))
    # So far out, Chernoff's bound is all of a logarithm that shows.
    far = jnp.maximum(gap, x) > float(limits.max) ** 0.4
    move = jnp.where(far, 0, x - fixed)
    log_z += log1p(move / gap) - log1p(move / fixed)
    at_saddle = exponent.at(log_z)
    log_scale = crossing * jnp.where(far, quotient(x, fixed), 1) - at_saddle
    side, one = jnp.where(log_z > 0, 1, -1).astype(x.dtype), jnp.ones_like(x)
    bound = Integrals(jnp.minimum(log_scale, 0), one, side, one, (1 - side) / 2, (1 + side) / 2)
    gap, crossing = (jnp.where(far, 1, value) for value in (gap, crossing))

    hyperbola = Hyperbola.around(gap * lax.rsqrt(curvature + 1), slope)
    offset, weight = hyperbola.nodes()
    nearness = reciprocal(gap + move)[None]
    u = offset[0] * nearness, offset[1] * nearness
    change = exponent.change(jnp.where(far, 0, log_z), u)
    change = select(far[None], (0 * u[0], 0 * u[1]), change)
    exact = offset[0] - change[0], offset[1] - change[1]
    # At a huge mass that difference is noise, and its Taylor series is as good as rounding allows.
    bend = curvature[None] / 2
    series = u[0] + bend * (u[0] * u[0] - u[1] * u[1]), u[1] + 2 * bend * u[0] * u[1]
    series = jax.tree.map(
        lambda a, b: lax.stop_gradient(a) + (b - lax.stop_gradient(b)), series, exact
    )
    log_integrand = select((gap * limits.eps > 1)[None], series, exact)
    light = slope < _LIGHT
    subtracted = select(light[None], change, (0 * u[0], 0 * u[1]))
    sums = contour_sums(crossing, (offset, weight), (log_integrand, subtracted), None, light, light)

    enclosed, left_out = hyperbola.pole_shares(crossing)
    taken_off = light & (enclosed > 0)
    log_constant = -jnp.where(taken_off, at_saddle, 0)
    left = left_out + jnp.where(taken_off, exp(log_constant) * enclosed, 0)
    right = enclosed * jnp.where(taken_off, -expm1(log_constant), 1)
    total = select(far, bound, Integrals(log_scale, *sums, left, right))  # type: ignore[call-arg]
    return logarithms(total, log(x))[:3]


def _saddle(exponent: Exponent, x: Array) -> tuple[Array, Array, Array]:
    """log z, z ψ′ and −z² ψ″ where x = ψ′ + 1/z. The last term keeps clear of the branch point."""
    log_x, one = log(x), jnp.ones_like(x)

    def excess(log_z: Array) -> Array:
        return log_x + log_z - libm.softplus(exponent.log_slope(log_z))

    highest = 0.9 * math.log(jnp.finfo(x.dtype).max) - log_x
    log_z = search_root(lambda y: jax.jvp(excess, (y,), (one,)), 0 * x, -log_x - 1, highest)
    log_slope, trend = jax.jvp(exponent.log_slope, (log_z,), (one,))
    slope = exp(jnp.minimum(log_slope, highest + log_x))
    return log_z, slope, slope * jnp.maximum(1 - trend, 0)
