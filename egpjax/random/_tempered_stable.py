"""Exponentially tempered stable variates, at a cost that is bounded in the mass.

As in Qu, Dassios and Zhao (2021), one rejection step acts on both variables of Kanter's
representation. At rate 1 and mass m, with b = (1 − α)/α, a draw is α m exp(D(u) − b w), where
(u, w) has a density proportional to

    exp(D + w − m (e^D − 1) − m e^D ((1 − α) φ(w) + α φ(−b w))),    φ(x) = e^x − 1 − x.

For m > 1 this lies below exp(−(m − 1) D) times a log-gamma density in w or in −b w, found by
dropping one φ. Every term is centred, so nothing cancels however large m is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arrays.trees import as_floats
from .._loops.compiling import compiled
from .._math.elementary import exp, expm1mx, log, log1p, log1pmx, log_of_positive, power
from .._shell.checks import draw_shape, is_nonnegative, require, require_nonnegative
from ._gamma import marsaglia_tsang
from ._loops import draw_array, rejection
from ._no_gradient import refuse_gradient
from ._stream import Stream, to_exponential, to_normal
from ._zolotarev import propose_angle

_NAME = "The tempered stable sampler"


def tempered_stable(
    key: Array,
    alpha: ArrayLike,
    mass: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    rate: ArrayLike = 1,
) -> Array:
    """Draws with Laplace transform exp(−mass ((rate + s)^alpha − rate^alpha)).

    The Lévy density is mass alpha x^(−1−alpha) e^(−rate x) / Γ(1 − alpha), and the mean is
    mass alpha rate^(alpha−1). The cost is bounded in all three parameters (after Qu, Dassios and
    Zhao 2021). Differentiating a draw raises.

    Args:
        key: a PRNG key.
        alpha: indices strictly between 0 and 1.
        mass: from 0 up. Draws from a small mass or index often underflow to 0:
            `log_tempered_stable` keeps them.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        rate: the tempering, from 0 up; 0 gives the plain stable law.

    >>> round(float(egp.random.tempered_stable(jax.random.key(0), 0.5, 2e12)) / 1e12, 3)
    1.0
    """
    return _checked(key, (alpha, mass, rate), shape, dtype, in_logs=False)


def log_tempered_stable(
    key: Array,
    alpha: ArrayLike,
    mass: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    rate: ArrayLike = 1,
) -> Array:
    """The logarithms of the draws of `tempered_stable`, which stay finite for tiny masses.

    Args:
        key: a PRNG key.
        alpha: indices strictly between 0 and 1.
        mass: from 0 up.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        rate: the tempering, from 0 up.

    >>> bool(jnp.isfinite(egp.random.log_tempered_stable(jax.random.key(0), 0.01, 1e-9)))
    True
    """
    return _checked(key, (alpha, mass, rate), shape, dtype, in_logs=True)


def is_proper_index(alpha: Any) -> Any:
    return (alpha > 0) & (alpha < 1)


def _checked(key: Array, parameters: Any, shape: Any, dtype: Any, in_logs: bool) -> Array:
    alpha, mass, rate = as_floats(*parameters, dtype=dtype)
    require("alpha", alpha, is_proper_index, "strictly between 0 and 1")
    require_nonnegative("mass", mass)
    require_nonnegative("rate", rate)
    return _tempered_stable(key, alpha, mass, rate, draw_shape(shape, alpha, mass, rate), in_logs)


@compiled("shape", "in_logs")
def _tempered_stable(
    key: Array, alpha: Array, mass: Array, rate: Array, shape: tuple[int, ...], in_logs: bool
) -> Array:
    draw = draw_log_tempered_stable if in_logs else draw_tempered_stable
    return draw_array(draw, key, shape, alpha, mass, rate)


def draw_tempered_stable(stream: Stream, alpha: Array, mass: Array, rate: Any = 1.0) -> Array:
    """One draw a lane of `tempered_stable`. A mass of 0 gives 0; bad parameters give NaN."""
    alpha, mass, rate = refuse_gradient(_NAME, (alpha, mass, jnp.asarray(rate, mass.dtype)))
    unit_mass = mass * power(rate, alpha)
    value = _draw_scaled(stream, alpha, unit_mass, rate)
    # The mean stays out of the exponent, whose rounding would swamp the spread of a huge mass.
    light = unit_mass <= 1
    factor = exp(value + jnp.where(light, log(mass) / alpha + log(alpha), 0))
    return jnp.where(light, 1, alpha * unit_mass / rate) * factor


def draw_log_tempered_stable(stream: Stream, alpha: Array, mass: Array, rate: Any = 1.0) -> Array:
    """The logarithm of `draw_tempered_stable`."""
    alpha, mass, rate = refuse_gradient(_NAME, (alpha, mass, jnp.asarray(rate, mass.dtype)))
    unit_mass = mass * power(rate, alpha)
    log_scale = jnp.where(unit_mass <= 1, log(mass) / alpha, log(unit_mass) - log(rate))
    return _draw_scaled(stream, alpha, unit_mass, rate) + (log_scale + log(alpha))


def _draw_scaled(stream: Stream, alpha: Array, mass: Array, rate: Array) -> Array:
    """At rate 1, log(X / (α m^(1/α))) for a mass m ≤ 1, and log(X / (α m)) for a larger one."""
    valid = is_proper_index(alpha) & is_nonnegative(mass) & is_nonnegative(rate)
    return rejection(_propose, stream, (alpha, mass), valid=valid)


class _Uniforms(NamedTuple):
    angle_radial: Array
    angle_angular: Array
    radial: Array
    angular: Array
    boost: Array
    level: Array


def _propose(stream: Stream, parameters: tuple[Array, Array]) -> tuple[Array, Array]:
    alpha, mass = parameters
    uniforms = _Uniforms(*stream.uniforms(6, mass.dtype))
    angle, allowance = propose_angle(alpha, mass - 1, uniforms.angle_radial, uniforms.angle_angular)
    exponential = to_exponential(uniforms.boost)
    light = _untempered(alpha, mass, angle, exponential)
    heavy = _centred(alpha, mass, angle, exponential, to_normal(uniforms.radial, uniforms.angular))
    value, penalty = (jnp.where(mass <= 1, *pair) for pair in zip(light, heavy, strict=True))
    return value, to_exponential(uniforms.level) + allowance > penalty


def _untempered(alpha: Array, mass: Array, angle: Array, exponential: Array) -> tuple[Array, Array]:
    """A plain stable candidate x, and x itself as the penalty: accepted e^(−m) of the time."""
    value = (angle + (1 - alpha) * (log1p(-alpha) - log_of_positive(exponential))) / alpha
    return value, alpha * exp(value + log(mass) / alpha)


def _centred(
    alpha: Array, mass: Array, angle: Array, exponential: Array, normal: Array
) -> tuple[Array, Array]:
    """A candidate for m > 1, and minus the logarithm of its density over the envelope."""
    rest = 1 - alpha
    # The envelope keeps the φ with the greater curvature, unless its gamma law is too wide.
    direct = mass * (rest - alpha) > 1.5
    kept, dropped = jnp.where(direct, alpha, rest), jnp.where(direct, rest, alpha)
    offset = jnp.where(direct, -alpha / rest, 1)
    first, penalty = propose_log_gamma_ratio(mass * kept, offset, normal, exponential)
    other = first * (-kept / dropped)
    first_part, other_part = kept * expm1mx(first), dropped * expm1mx(other)
    rise = angle + expm1mx(angle)
    penalty += mass * (rise * (1 + first_part + other_part) + other_part) - angle
    return angle + jnp.where(direct, first, other), penalty


def propose_log_gamma_ratio(
    scale: Array, offset: Array, normal: Array, exponential: Array
) -> tuple[Array, Array]:
    """A candidate for log(G(scale + offset) / scale), and minus its log-chance of acceptance."""
    boosted = scale + offset < 1
    shift = offset + jnp.where(boosted, 2 / 3, -1 / 3).astype(scale.dtype)
    w, log_ratio = marsaglia_tsang(scale + shift, normal)
    boost = exponential * jnp.where(boosted, 1 / (scale + offset), 0)
    return log1p(shift / scale) + 3 * (log1pmx(w) + w) - boost, -log_ratio
