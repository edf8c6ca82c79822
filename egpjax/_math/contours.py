"""The midpoint rule for a Bromwich integral, on a hyperbola through the saddle point.

The contour is s(u) = s₀ + μ (sin ω + i sinh(u + iω)), which leans ω left of vertical
(Weideman and Trefethen 2007). The error falls as exp(−2πω/h) with the step h.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.types import Pair
from . import libm
from .elementary import exp
from .polynomials import by_precision

_WIDTHS = 2.4
"""The hyperbola's size μ, in widths of the saddle (empirical)."""


class Hyperbola(NamedTuple):
    """Arrays over a batch: the size μ, sin ω, cos ω, ω, and the step h."""

    size: Array
    sin: Array
    cos: Array
    lean: Array
    step: Array

    @classmethod
    def around(cls, width: Array, order: Array) -> "Hyperbola":
        """For a saddle of this `width`, and singularities on the left of this total `order`.

        The constants are empirical. They balance the error of the step, exp(−`depth`), against that
        of stopping after a fixed number of nodes.
        """
        # A high order makes the integrand Gaussian, which grows beyond 45° from the vertical.
        lightness = 1 / (1 + order / 60)
        lean = 0.43 + 0.2 * lightness
        # A low order needs less reach along the contour, so its nodes can be closer.
        depth = by_precision(width.dtype, 15, 29) + by_precision(width.dtype, 0, 6) * lightness
        return cls(
            _WIDTHS * width, jnp.sin(lean), jnp.cos(lean), lean, lean * (2 * math.pi / depth)
        )

    def nodes(self) -> tuple[Pair, Pair]:
        """s − s₀ on the upper half, and weights such that Σ Im(f weight) = ∫ f ds / 2πi."""
        dtype = self.size.dtype
        position = np.arange(by_precision(dtype, 20, 46), dtype=dtype)[:, None] + dtype.type(0.5)
        growth = exp(position * self.step[None])
        cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
        left, up = (self.size * self.sin)[None], (self.size * self.cos)[None]
        scale = self.step[None] / math.pi
        return (left * (1 - cosh), up * sinh), (-scale * left * sinh, scale * up * cosh)

    def pole_shares(self, crossing: Array) -> tuple[Array, Array]:
        """How much of a pole at 0 the rule counts as enclosed, and how much it leaves out.

        The rule's error from a simple pole is known exactly, so the contour may pass through it.
        """
        offset = jnp.arcsin(jnp.clip(self.sin + crossing / self.size, -1, 1)) - self.lean
        logit = jnp.where(
            jnp.abs(offset) < self.lean, 2 * math.pi * offset / self.step, jnp.sign(offset) * np.inf
        )
        return libm.sigmoid(logit), libm.sigmoid(-logit)
