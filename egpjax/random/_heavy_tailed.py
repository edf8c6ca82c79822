"""Heavy-tailed variates: Sibuya, discrete stable, Linnik and Fejér-de la Vallée Poussin."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arrays.trees import as_floats
from .._loops.compiling import compiled
from .._math.elementary import exp, log
from .._shell.checks import draw_shape, is_nonnegative, require_nonnegative
from ._from_log import from_log
from ._gamma import draw_log_gamma
from ._loops import draw_array, rejection
from ._no_gradient import refuse_gradient, refuse_gradient_at
from ._poisson import draw_poisson
from ._sibuya import draw_sibuya_excess
from ._stable import draw_log_stable, is_index, require_index
from ._stream import Stream


def sibuya(
    key: Array, alpha: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Counts from 1 up, with generating function 1 − (1 − s)^alpha.

    A draw inverts the tail, at a constant cost. Counts are floats, as in `poisson`, and inf past
    the largest. Differentiating them raises.

    Args:
        key: a PRNG key.
        alpha: indices in (0, 1]. P(N > k) falls as k^(−alpha).
        shape: the shape of the result; by default that of `alpha`.
        dtype: float32 or float64; by default that of `alpha`.

    >>> egp.random.sibuya(jax.random.key(0), 1.0, (2,)).tolist()
    [1.0, 1.0]
    """
    (alpha,) = as_floats(alpha, dtype=dtype)
    require_index("alpha", alpha)
    return _compiled(draw_sibuya, key, draw_shape(shape, alpha), alpha)


def discrete_stable(
    key: Array,
    alpha: ArrayLike,
    lam: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Counts with generating function exp(−lam (1 − s)^alpha).

    A draw is Poisson with a positive stable rate (Devroye 1993). Counts are floats, as in
    `poisson`, and inf past the largest. Differentiating them raises.

    Args:
        key: a PRNG key.
        alpha: indices in (0, 1]; 1 gives the Poisson law.
        lam: from 0 up. P(N = 0) is exp(−lam).
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    >>> egp.random.discrete_stable(jax.random.key(0), 0.7, 2.0, (3,)).shape
    (3,)
    """
    alpha, lam = as_floats(alpha, lam, dtype=dtype)
    require_index("alpha", alpha)
    require_nonnegative("lam", lam)
    return _compiled(draw_discrete_stable, key, draw_shape(shape, alpha, lam), alpha, lam)


def linnik(
    key: Array,
    alpha: ArrayLike,
    beta: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Positive draws with Laplace transform (1 + s^alpha)^(−beta).

    A draw is G(beta)^(1/alpha) times a positive stable variate (Devroye 1990). It is differentiable
    in `alpha` below 1, and in `beta` above 0.

    Args:
        key: a PRNG key.
        alpha: indices in (0, 1]; 1 gives the gamma law.
        beta: shapes from 0 up.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    >>> egp.random.linnik(jax.random.key(0), 0.7, 2.0, (3,)).shape
    (3,)
    """
    alpha, beta = as_floats(alpha, beta, dtype=dtype)
    require_index("alpha", alpha)
    require_nonnegative("beta", beta)
    alpha, beta = refuse_gradient_at("alpha", 1, alpha), refuse_gradient_at("beta", 0, beta)
    return _compiled(draw_linnik, key, draw_shape(shape, alpha, beta), alpha, beta)


def fejer_de_la_vallee_poussin(
    key: Array, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draws with density (1 − cos x) / (πx²), whose characteristic function is max(1 − |t|, 0).

    The method is rejection, with 4/π tries on average (Devroye 1984).

    Args:
        key: a PRNG key.
        shape: the shape of the result; by default a scalar.
        dtype: float32 or float64; by default JAX's own default.

    >>> egp.random.fejer_de_la_vallee_poussin(jax.random.key(0), (3,)).shape
    (3,)
    """
    (one,) = as_floats(1, dtype=dtype)
    return _compiled(draw_fejer, key, draw_shape(shape, one), one)


@compiled("draw", "shape")
def _compiled(draw: Callable[..., Array], key: Array, shape: Any, *parameters: Array) -> Array:
    return draw_array(draw, key, shape, *parameters)


def draw_sibuya(stream: Stream, alpha: Array) -> Array:
    """One Sibuya count a lane. A bad index gives NaN."""
    return 1 + draw_sibuya_excess(stream, jnp.where(is_index(alpha), alpha, np.nan), 1)


def draw_discrete_stable(stream: Stream, alpha: Array, lam: Array) -> Array:
    """One discrete stable count a lane. Bad parameters give NaN."""
    alpha, lam = refuse_gradient("The discrete stable sampler", (alpha, lam))
    # One factor of lam stays out of the exponent, so that alpha = 1 has the exact Poisson rate.
    log_lam = log(jnp.where(lam == 0, 1, lam))
    log_factor = draw_log_stable(stream.fork(0), alpha) + (1 - alpha) / alpha * log_lam
    factor = exp(log_factor / 2)
    rate = jnp.where((lam == 0) & is_index(alpha), 0, lam * factor * factor)
    counts = jnp.where(rate == np.inf, np.inf, draw_poisson(stream.fork(1), rate))
    return jnp.where(is_nonnegative(lam), counts, np.nan)


def draw_log_linnik(stream: Stream, alpha: Array, beta: Array) -> Array:
    """The logarithm of one Linnik draw a lane. A beta of 0 gives −inf."""
    log_gamma = draw_log_gamma(stream.fork(0), beta)
    # Dividing −inf by alpha would give it a NaN derivative.
    vanished = log_gamma == -np.inf
    logs = jnp.where(vanished, 0, log_gamma) / alpha + draw_log_stable(stream.fork(1), alpha)
    return jnp.where(vanished & is_index(alpha), -np.inf, logs)


def draw_linnik(stream: Stream, alpha: Array, beta: Array) -> Array:
    """One Linnik draw a lane."""
    return from_log(draw_log_linnik(stream, alpha, beta))


def draw_fejer(stream: Stream, like: Array) -> Array:
    """One Fejér-de la Vallée Poussin draw a lane, in the dtype of `like`."""
    return rejection(_propose_fejer, stream, like)


def _propose_fejer(stream: Stream, like: Array) -> tuple[Array, Array]:
    """Half the draw has a density proportional to (sin x / x)², which is below min(1, 1/x²)."""
    size, level, quarter = stream.uniforms(3, like.dtype)
    outer = jnp.abs(quarter - 0.5) > 0.25
    x = jnp.where(outer, 1 / size, size)
    accepted = level * jnp.where(outer, 1, x * x) < jnp.sin(x) ** 2
    return jnp.where(quarter < 0.5, -2 * x, 2 * x), accepted
