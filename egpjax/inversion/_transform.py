"""K(s) = −Σ w log(1 + s/bx), the logarithm of a gamma sum's Laplace transform, for `_kernel`.

K is evaluated at the crossing s₀, and on the contour as a difference from there:

    K(s₀) − K(s) = Σ w log(1 + (s − s₀)/(bx + s₀)).

That form stays accurate when K(s₀) is huge. A Bromwich integral does not depend on its contour, so
all derivatives here hold s₀ and the nodes fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.types import Pair
from .._loops.blocks import any_in_batch
from .._loops.loops import Mode
from .._loops.tuning import tuning
from .._math.angles import complex_log1p
from .._math.elementary import log, log_near_one, quotient, reciprocal
from .._math.reductions import sum_rows
from ._atoms import Atoms, huge_rate
from ._saddle import Saddle

_SERIES_BELOW = 0.01
"""Below this |y|, three terms of its series give −log(1 − y) − y to about a part in a million."""


class AtSaddle(NamedTuple):
    """K and its slope at the crossing s₀.

    Attributes:
        exponent: −K(s₀).
        slow_exponent: the same for the slow atoms alone.
        tilted_mean: −K′(s₀), the mean of the law tilted by exp(−s₀X).
        divergence: s₀ K′(s₀) − K(s₀), the Kullback-Leibler divergence of the tilted law from the
            original. Each atom adds a positive term to it, so nothing cancels.
    """

    exponent: Array
    slow_exponent: Array
    tilted_mean: Array
    divergence: Array


def transform_at_saddle(atoms: Atoms, saddle: Saddle, x: Array, slow_bound: Array) -> AtSaddle:
    """One pass over the active atoms. Those with rates up to `slow_bound` are the slow ones."""

    def add(totals: list[Array], weights: Array, rates: Array) -> list[Array]:
        weights, rates = saddle.active_atoms(weights, rates, x)
        logs, shifted = log_factors(rates, x, saddle), shifted_rates(rates, x, saddle)
        y, fixed = lax.stop_gradient((saddle.crossing[None] / shifted, logs))
        excess = jnp.where(
            jnp.abs(y) < _SERIES_BELOW, y * y * (1 / 2 + y * (1 / 3 + y / 4)), fixed - y
        )
        terms, divergences = weights * logs, lax.stop_gradient(weights) * excess
        near = jnp.where(rates <= slow_bound[None], terms, 0)
        sums = sum_rows([terms, near, quotient(weights, shifted), divergences])
        return [total + more for total, more in zip(totals, sums, strict=True)]

    return AtSaddle(*atoms.fold(add, [jnp.zeros_like(x)] * 4))


@jax.jit
def transform_on_contour(
    atoms: Atoms, saddle: Saddle, x: Array, offset: Pair, limit: Array, needed: Array
) -> Pair:
    """K(s₀) − K(s) at s = s₀ + `offset`, for the active atoms with rates up to `limit`.

    This is most of the kernel's work. Unless it is `needed`, it is skipped and gives 0.
    """

    def add(along: Pair, weights: Array, rates: Array) -> Pair:
        weights, rates = saddle.active_atoms(weights, rates, x)
        weights = jnp.where(rates <= limit[None], weights, 0)[:, None]
        inverse_rate = reciprocal(shifted_rates(rates, x, saddle))[:, None]
        real, imaginary = complex_log1p(
            offset[0][None] * inverse_rate, offset[1][None] * inverse_rate
        )
        return along[0] + (weights * real).sum(0), along[1] + (weights * imaginary).sum(0)

    zero = jnp.zeros_like(offset[0])
    return atoms.fold(add, (zero, zero), tuning().atoms_a_step, needed)


def extra_atom_on_contour(saddle: Saddle, x: Array, offset: Pair, rate: Array, mode: Mode) -> Pair:
    """log(1 + s/bx) at the nodes for the extra atom, or 0 once its integral is done."""
    wanted = rate < huge_rate(x.dtype)
    atom = Atoms(wanted.astype(x.dtype)[None, None], rate[None, None], jnp.int32(1), wanted, mode)
    saddle = saddle._replace(cutoff=jnp.zeros_like(x))
    along = transform_on_contour(
        atom, saddle, x, offset, jnp.full_like(x, np.inf), any_in_batch(wanted)
    )
    at_saddle = log_factors(saddle.active_atoms(atom.weights[0], atom.rates[0], x)[1], x, saddle)
    return along[0] + jnp.where(wanted[None], at_saddle, 0), along[1]


def _scaled_rates(rates: Array, x: Array, saddle: Saddle) -> Array:
    """bx, held at a limit beyond which only the atom's mean counts."""
    large = saddle.max_rate[None]
    clamped = lax.stop_gradient(rates * x[None]) > large
    return jnp.where(clamped, large, jnp.where(clamped, 1, rates) * x[None])


def shifted_rates(rates: Array, x: Array, saddle: Saddle) -> Array:
    """bx + s₀, without cancellation. Its derivative holds the contour fixed."""
    scaled = _scaled_rates(rates, x, saddle)
    fixed = lax.stop_gradient(saddle.distance(rates) + saddle.gap[None])
    return fixed + (scaled - lax.stop_gradient(scaled))


def log_factors(rates: Array, x: Array, saddle: Saddle) -> Array:
    """log(1 + s₀/bx) for each atom, also where bx underflows or the ratio overflows."""
    scaled, shifted = _scaled_rates(rates, x, saddle), shifted_rates(rates, x, saddle)
    small = float(jnp.finfo(x.dtype).tiny) ** 0.25
    vanishing = scaled < small + small**2 * shifted
    inverse = reciprocal(jnp.where(vanishing, 1, scaled))
    excess = jnp.where(vanishing, shifted - 1, saddle.crossing[None] * inverse)
    log_scaled = jnp.where(vanishing, log(rates) + log(x)[None], 0)
    return log_near_one(shifted * inverse, excess) - log_scaled
