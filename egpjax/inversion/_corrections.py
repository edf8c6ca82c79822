"""Corrections to the results of `_kernel`, for atoms that floats cannot hold.

A rate may have been raised to a floor (see `_atoms`), and a weight next to a singular origin may
have underflowed (see `_deep_tail`). The contour inverts the gamma sum that could be stored, and
these functions turn its results into those of the true one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._math import libm
from .._math.elementary import exp, log, log1mexp, log1p, quotient
from ._atoms import Atoms
from ._deep_tail import deep_tail
from ._sums import Inverse

_DEEP_TAIL_MARGIN = 0.01
"""Laplace's method replaces a logarithm from the contour only if it is greater by this much
(empirical). Otherwise the contour has nearly all of the answer, and is the more accurate."""


def with_killing(values: Inverse, killing: Array) -> Inverse:
    """The law that is this one with probability p = exp(−killing), and otherwise infinite.

    The density and the cdf are multiplied by p. The survival function is 1 − pF, which is computed
    as (1 − p) + p (1 − F) unless pF is small.
    """
    defective, cdf = killing > 0, values.cdf - killing
    left = cdf < -1
    complement = log1mexp(jnp.where(left, cdf, -jnp.where(defective, killing, 1)))
    sf = jnp.where(left, complement, libm.logaddexp(complement, values.sf - killing))
    return values._replace(
        pdf=values.pdf - killing,
        cdf=cdf,
        sf=jnp.where(defective, sf, values.sf),
        sensitivity=values.sensitivity - killing,
    )


def with_deep_tail(
    atoms: Atoms, wanted: Array, x: Array, rate: Array | None, values: Inverse
) -> Inverse:
    """Where it is `wanted`, use the one-jump approximation in place of each value that it exceeds.

    If the jump comes from atoms of rate s, the density is s P(X > x), and the sensitivity to an
    extra atom of rate b > s is −log(1 − s/b) P(X > x).
    """
    assert atoms.unit is not None
    sf, peak = deep_tail(atoms, x)
    sf = jnp.where(wanted, sf, -np.inf)

    def greater(known: Array, factor: Array | float) -> Array:
        deep = jnp.where(sf > -np.inf, sf + factor, -np.inf)
        return jnp.where(deep > known + _DEEP_TAIL_MARGIN, deep, known)

    values = values._replace(
        pdf=greater(values.pdf, log(peak / atoms.unit)), sf=greater(values.sf, 0)
    )
    if rate is None:
        return values
    share = jnp.where(peak < rate, quotient(peak, rate), 0.5)
    sensitivity = greater(values.sensitivity, jnp.where(peak < rate, log(-log1p(-share)), -np.inf))
    relative = jnp.where(sensitivity > values.sensitivity, sensitivity, values.relative)
    return values._replace(sensitivity=sensitivity, relative=relative)


def with_log_shift(values: Inverse, log_shift: Array) -> Inverse:
    """The sensitivities to an extra atom whose rate was multiplied by exp(`log_shift`).

    If the rate was raised, the atom's weight also adds to the killing, so −∂ log F/∂w gains the
    shift. If it was lowered, the atom is so fast that it acts by its mean w/b alone, and both
    sensitivities are multiplied by exp(`log_shift`).
    """
    raised, lowered = log_shift > 0, jnp.where(log_shift < 0, log_shift, 0)
    unshifted = exp(jnp.where(raised, values.relative, 0))
    relative = jnp.where(
        raised, log(unshifted + jnp.where(raised, log_shift, 0)), values.relative + lowered
    )
    sensitivity = jnp.where(raised, values.cdf + relative, values.sensitivity + lowered)
    return values._replace(sensitivity=sensitivity, relative=relative)
