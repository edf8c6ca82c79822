"""The Post-Widder formulas, in a form whose terms are all positive."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree, static
from .._loops.blocks import block_for
from .._loops.control import short_scan
from .._loops.loops import Mode
from .._math.elementary import exp, log, log1p
from .._shell.checks import require_size
from ._atoms import Atoms, huge_rate
from ._contour import Method
from ._sources import Source, at_points

_MAX_ORDER = 10_000


@pytree
class PostWidder(Method):
    """Formulas (17) and (18) of Al Masry, Mercier and Verdier (2017).

    With λ = order / x, let p_k be the probability that a Poisson count of mean λX is k. Then
    F ≈ p_0 + … + p_order and f ≈ λ p_order. The error falls as 1 / order, once the order is well
    above the total shape, and the cost grows as order².

    Args:
        order: from 1 to 10,000.
        richardson: how many steps of Richardson extrapolation to take (True is 1), from the orders
            order/2, order/4, …. Each removes one more power of 1 / order from the error.

    >>> method = egp.inversion.PostWidder(200, richardson=2)
    >>> round(float(egp.GammaSum([1.0], [1.0]).cdf(1.0, method=method)), 4)
    0.6321
    """

    order: int = static()
    richardson: int = static(default=0)

    def _ready(self, source: Source) -> "PostWidder":
        steps = require_size("richardson", self.richardson, least=0)
        if require_size("order", self.order, least=2**steps) > _MAX_ORDER:
            raise ValueError(
                f"order must be at most {_MAX_ORDER}, got {self.order}. Use Contour()."
            )
        return self

    def _pdf_and_cdf(self, source: Source, x: Array) -> tuple[Array, Array]:
        block = block_for(max(16, 2**14 // self.order), 256 * self.order)
        return at_points(PostWidder._atoms, PostWidder._evaluate, self, source, x, block)

    def _atoms(self, laws: Source, least: Array, greatest: Array, mode: Mode) -> Atoms:
        return laws.atoms_for_law(least / self.order, greatest, mode)

    def _evaluate(self, atoms: Atoms, x: Array) -> tuple[Array, Array]:
        orders = [self.order >> step for step in range(self.richardson + 1)]
        # The Lagrange weights that extrapolate in 1 / order to 0.
        shares = [math.prod(h / (h - other) for other in orders if other != h) for h in orders]
        unit = 1 if atoms.unit is None else atoms.unit
        parts = (_approximate(atoms, x / unit, order) for order in orders)
        total = sum(share * part for share, part in zip(shares, parts, strict=True))
        pdf, cdf = jnp.where(atoms.valid[None], total, np.nan)
        return jnp.maximum(pdf, 0) / unit, jnp.where(x == 0, 0 * cdf, jnp.clip(cdf, 0, 1))


def _approximate(atoms: Atoms, x: Array, order: int) -> Array:
    """The density and the cdf, stacked. k p_k = Σ m_j p_(k−j), with m_j = Σ w (λ / (b + λ))^j."""
    intensity = order / jnp.maximum(x, float(jnp.finfo(x.dtype).tiny) ** 0.75)
    powers = jnp.arange(1, order + 1, dtype=x.dtype)

    def terms(weights: Array, rates: Array) -> tuple[Array, Array]:
        log_ratio = log1p(jnp.minimum(rates / intensity[None], huge_rate(x.dtype)))
        moments = weights[:, None] * exp(-powers[None, :, None] * log_ratio[:, None])
        return weights * log1p(jnp.minimum(intensity[None] / rates, huge_rate(x.dtype))), moments

    exponent, moments = atoms.sum(terms)
    exponent += 0 if atoms.killing is None else atoms.killing

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        history, total = carry
        mass = (moments * history).sum(0) / k
        # The masses are kept relative to the largest so far, so that p_0 cannot underflow.
        scale = lax.stop_gradient(jnp.maximum(mass, 1))
        history = jnp.concatenate([mass[None], history[:-1]]) / scale[None]
        return (history, (total + mass) / scale), log(scale)

    first = jnp.zeros_like(moments).at[0].set(1)
    start = first, jnp.ones_like(x)
    (history, total), log_scales = short_scan(advance, start, powers)
    return jnp.stack([intensity * history[0], total]) * exp(log_scales.sum(0) - exponent)[None]
