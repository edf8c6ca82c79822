"""Positive stable variates, plain (Kanter 1975) and polynomially tilted (Devroye 2009)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arrays.placement import any_holds
from .._arrays.trees import as_floats, is_concrete
from .._loops.compiling import compiled
from .._math.elementary import log, log1p
from .._shell.checks import draw_shape, is_nonnegative, require, require_nonnegative
from ._from_log import from_log
from ._gamma import draw_log_gamma
from ._loops import draw_array, rejection
from ._no_gradient import refuse_gradient, refuse_gradient_at
from ._stream import Stream, to_exponential
from ._zolotarev import growth, propose_angle


def positive_stable(
    key: Array,
    alpha: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    tilt: ArrayLike = 0,
) -> Array:
    """Draws with Laplace transform exp(−s^alpha), their density reweighted by x^(−tilt).

    The plain law (Kanter 1975) is differentiable in `alpha` below 1. The tilted one (Devroye 2009)
    is drawn by rejection at a bounded cost, and differentiating it raises.

    Args:
        key: a PRNG key.
        alpha: indices in (0, 1]; 1 gives the constant 1. Draws from a small index often overflow
            to inf or underflow to 0: `log_positive_stable` keeps them.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        tilt: powers from 0 up.

    >>> egp.random.positive_stable(jax.random.key(0), 0.7, (3,), tilt=1.5).shape
    (3,)
    """
    return _checked(key, alpha, tilt, shape, dtype, in_logs=False)


def log_positive_stable(
    key: Array,
    alpha: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    tilt: ArrayLike = 0,
) -> Array:
    """The logarithms of the draws of `positive_stable`, which stay finite for small indices.

    Args:
        key: a PRNG key.
        alpha: indices in (0, 1].
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        tilt: the density is reweighted by x^(−tilt), for powers from 0 up.

    >>> bool(jnp.isfinite(egp.random.log_positive_stable(jax.random.key(0), 0.001)))
    True
    """
    return _checked(key, alpha, tilt, shape, dtype, in_logs=True)


def is_index(alpha: Any) -> Any:
    return (alpha > 0) & (alpha <= 1)


def require_index(name: str, alpha: Any) -> None:
    require(name, alpha, is_index, "above 0 and at most 1")


def _checked(key: Array, alpha: Any, tilt: Any, shape: Any, dtype: Any, in_logs: bool) -> Array:
    alpha, tilt = as_floats(alpha, tilt, dtype=dtype)
    require_index("alpha", alpha)
    require_nonnegative("tilt", tilt)
    plain = is_concrete(tilt) and not any_holds(tilt, lambda x: x != 0)
    parameters = (refuse_gradient_at("alpha", 1, alpha),) if plain else (alpha, tilt)
    return _positive_stable(key, parameters, draw_shape(shape, alpha, tilt), in_logs)


@compiled("shape", "in_logs")
def _positive_stable(key: Array, parameters: Any, shape: tuple[int, ...], in_logs: bool) -> Array:
    draw = draw_log_stable if len(parameters) == 1 else draw_log_tilted_stable
    logs = draw_array(draw, key, shape, *parameters)
    return logs if in_logs else from_log(logs)


def draw_log_stable(stream: Stream, alpha: Array) -> Array:
    """The logarithm of one plain stable draw a lane. It has no loop, and is differentiable
    below alpha = 1."""
    gap, level = stream.uniforms(2, alpha.dtype)
    return log_kanter(alpha, growth(alpha, 1 - gap, gap), log(to_exponential(level)))


def draw_log_tilted_stable(stream: Stream, alpha: Array, tilt: Array) -> Array:
    """The logarithm of one draw a lane from the stable law reweighted by x^(−tilt)."""
    alpha, tilt = refuse_gradient("The tilted positive stable sampler", (alpha, tilt))
    weight = tilt / alpha
    valid = is_index(alpha) & is_nonnegative(weight)
    angle = rejection(_propose, stream.fork(0), (alpha, weight), valid=valid)
    return log_kanter(alpha, angle, draw_log_gamma(stream.fork(1), 1 + weight * (1 - alpha)))


def _propose(stream: Stream, parameters: tuple[Array, Array]) -> tuple[Array, Array]:
    alpha, weight = parameters
    radial, angular, level = stream.uniforms(3, alpha.dtype)
    angle, allowance = propose_angle(alpha, weight, radial, angular)
    return angle, to_exponential(level) + allowance > weight * angle


def log_kanter(alpha: Array, angle: Array, log_gamma: Array) -> Array:
    """log (A(u)/G)^((1−α)/α), from `angle` = D(u) and log G. NaN for a bad index."""
    log_rest = log1p(-jnp.where(alpha < 1, alpha, 0))
    value = log(alpha) + (angle + (1 - alpha) * (log_rest - log_gamma)) / alpha
    return jnp.where(is_index(alpha), value, np.nan)
