"""Truncated Fourier inversion of a gamma sum: (32) to (34) of Al Masry et al. (2017)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.loops import repeat
from .._math.angles import complex_log1p, cos_and_sin
from .._math.elementary import exp, log
from .._math.quadrature import gauss_legendre
from ._atoms import Atoms

_ORDER = 16
_PANELS_A_STEP = 8
_MAX_STEPS = 4096
_RADIANS_A_PANEL = 12
"""A Gauss rule of order 16 integrates this much oscillation or decay to below 1e-17."""


class _Sums(NamedTuple):
    reached: Array
    pdf: Array
    cdf: Array
    rounding: Array


def fourier_integrals(atoms: Atoms, x: Array, cutoff: Array) -> tuple[Array, Array, Array]:
    """The integrals up to `cutoff` for the density and the cdf, and a bound on the cdf's error
    of computation. They are NaN if the integrand oscillates too often."""
    eps = float(jnp.finfo(x.dtype).eps)
    nodes, weights = gauss_legendre(_ORDER, x.dtype)
    nodes = (np.arange(_PANELS_A_STEP, dtype=x.dtype)[:, None] + nodes[None]).reshape(-1, 1)
    weights = np.tile(weights, _PANELS_A_STEP)[:, None]
    fixed = atoms.fixed()
    lowest = fixed.lowest_rate()
    farthest = lax.stop_gradient(x if atoms.valid.size > 1 else jnp.nanmax(x, keepdims=True))

    def advance(_: Array, sums: _Sums) -> _Sums:
        """Add a few Gauss panels, each so short that the integrand's phase turns little in it."""
        start = lax.stop_gradient(sums.reached)
        speed = fixed.sum(lambda w, b: w / jnp.hypot(b, start[None]))
        width = jnp.minimum(jnp.maximum(start, lowest), _RADIANS_A_PANEL / (farthest + speed))
        end = jnp.minimum(start + _PANELS_A_STEP * width, cutoff)
        width = (end - start)[None] / _PANELS_A_STEP
        u = start[None] + width * nodes
        decay, phase = atoms.sum(lambda w, b: _exponents(w, b, u))
        size = width * weights * exp(-decay)
        cos, sin = cos_and_sin(phase - u * x[None])
        rounding = (
            4
            * eps
            * (size / u * (phase + u * x[None] + jnp.minimum(1, u * (x + speed)[None]))).sum(0)
        )
        # Once the integrand has died out, the rest of the range adds nothing.
        return _Sums(
            jnp.where(decay[-1] > -1.2 * math.log(eps), cutoff, end),
            sums.pdf + (size * cos).sum(0),
            sums.cdf + (size / u * sin).sum(0),
            sums.rounding + rounding,
        )

    def pending(_: Array, sums: _Sums) -> Array:
        return atoms.valid & (sums.reached < cutoff)

    zero = jnp.zeros_like(x)
    start = _Sums(jnp.zeros_like(lowest), zero, zero, zero)
    sums = repeat(pending, advance, start, _MAX_STEPS, atoms.mode)
    scale = jnp.where(atoms.valid & (sums.reached >= cutoff) & (cutoff > 0), 1 / math.pi, np.nan)
    return sums.pdf * scale, 0.5 - sums.cdf * scale, sums.rounding * scale


def _exponents(weights: Array, rates: Array, u: Array) -> tuple[Array, Array]:
    """Both parts of w log(1 + iu/b), with shape (atoms, nodes, laws)."""
    ratio = u[None] / rates[:, None]
    large = float(jnp.finfo(u.dtype).max) ** 0.4
    real, imaginary = complex_log1p(jnp.zeros_like(ratio), jnp.minimum(ratio, large))
    real += log(jnp.maximum(ratio / large, 1))
    return weights[:, None] * real, weights[:, None] * imaginary


def truncation_bound(atoms: Atoms, cutoff: Array) -> Array:
    """Π (b/K)^w / (π Σ w)."""
    weight, exponent = atoms.sum(lambda w, b: (w, w * (log(b) - log(cutoff))))
    return jnp.where(atoms.valid, exp(exponent) / (math.pi * weight), np.nan)
