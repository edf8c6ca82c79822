"""Gamma and tempered stable subordinators with their jumps above a bound removed.

Take min(bound, 1/rate) as the unit, so that the Lévy density is ν(w) = c w^(−1−σ) e^(−μw) on
(0, top) with μ ≤ 1 ≤ top, and cut the mass into pieces with a mean m of at most ½. A sum below 1
holds no jump above 1, so there the density f of a piece is a multiple of e^(−μx) times the stable
density. Beyond 1 it follows from x f(x) = ∫ w ν(w) f(x − w) dw. Unrolling that equation gives a
chain: start from a draw below 1; then either stop, with probability 1 − m, or add a draw from
w ν(w)/m and survive with probability 1/x if the sum x is above 1. A chain that dies starts afresh,
and one that stops has density f. No step degenerates as σ → 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._arrays.trees import as_floats
from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, log, log1p, log_of_positive, power
from .._shell.checks import (
    draw_shape,
    is_nonnegative,
    is_positive,
    refuse_nan,
    require,
    require_nonnegative,
    require_positive,
)
from ..special._expansions import box_cox
from ._loops import draw_array
from ._no_gradient import refuse_gradient
from ._pieces import sum_pieces
from ._stream import Stream, to_exponential
from ._tempered_stable import is_proper_index
from ._zolotarev import propose_angle

MAX_PIECES = 2**24
"""The most pieces in one draw: seconds of work, and as many as float32 can count."""

_PIECE_MEAN = 0.5
# A step ends a piece more than one time in eight.
_MAX_STEPS = 400


def truncated_gamma(
    key: Array,
    a: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    rate: ArrayLike = 1,
    bound: ArrayLike = 1,
) -> Array:
    """The sum of the jumps below `bound` of a gamma process: exact, and not differentiable.

    The Lévy density is a e^(−rate w)/w on (0, bound). This is not a gamma variable conditioned to
    be small: the sum may exceed the bound. A rate of 0 gives the generalised Dickman law. A draw
    costs about 2a pieces, and more than 2²⁴ of them are refused.

    Args:
        key: a PRNG key.
        a: the shape of the untruncated law, from 0 up.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        rate: from 0 up.
        bound: positive and finite.

    >>> egp.random.truncated_gamma(jax.random.key(0), 2.0, (3,), bound=0.5).shape
    (3,)
    """
    a, rate, bound = as_floats(a, rate, bound, dtype=dtype)
    require_nonnegative("a", a)
    return _checked(key, None, a, rate, bound, shape)


def truncated_tempered_stable(
    key: Array,
    alpha: ArrayLike,
    mass: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    rate: ArrayLike = 1,
    bound: ArrayLike = 1,
) -> Array:
    """The sum of the jumps below `bound` in a draw of `tempered_stable`.

    The Lévy density is mass alpha w^(−1−alpha) e^(−rate w) / Γ(1 − alpha) on (0, bound). The draws
    are exact, and not differentiable. One costs 2 mass alpha max(rate, 1/bound)^alpha/Γ(2 − alpha)
    pieces, and more than 2²⁴ of them are refused.

    Args:
        key: a PRNG key.
        alpha: indices strictly between 0 and 1.
        mass: from 0 up.
        shape: the shape of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.
        rate: the tempering, from 0 up.
        bound: positive and finite.

    >>> egp.random.truncated_tempered_stable(jax.random.key(0), 0.5, 2.0, (3,), rate=0).shape
    (3,)
    """
    alpha, mass, rate, bound = as_floats(alpha, mass, rate, bound, dtype=dtype)
    require("alpha", alpha, is_proper_index, "strictly between 0 and 1")
    require_nonnegative("mass", mass)
    return _checked(key, alpha, mass, rate, bound, shape)


def _checked(key: Array, alpha: Any, mass: Array, rate: Array, bound: Array, shape: Any) -> Array:
    require_nonnegative("rate", rate)
    require_positive("bound", bound)
    sizes = draw_shape(shape, alpha, mass, rate, bound)
    draws = _truncated(key, *_as_intensity(alpha, mass), rate, bound, sizes)
    refuse_nan(draws, f"A draw needs more than {MAX_PIECES} pieces. Sum draws of a smaller mass.")
    return draws


@compiled()
def _as_intensity(alpha: Array | None, mass: Array) -> tuple[Array, Array]:
    """σ and c of the Lévy density c w^(−1−σ). No index means the gamma process."""
    if alpha is None:
        return jnp.zeros((), mass.dtype), mass
    alpha = jnp.where(is_proper_index(alpha), alpha, np.nan)
    return alpha, jnp.multiply(*jnp.broadcast_arrays(mass, alpha * exp(-libm.lgamma(1 - alpha))))


@compiled("shape")
def _truncated(
    key: Array, sigma: Array, intensity: Array, rate: Array, bound: Array, shape: tuple[int, ...]
) -> Array:
    def draw(stream: Stream, sigma: Array, intensity: Array, rate: Array, bound: Array) -> Array:
        scaled = jnp.where(is_positive(bound), intensity * power(bound, -sigma), np.nan)
        return bound * exp(draw_log_truncated(stream, sigma, scaled, rate * bound))

    parameters = refuse_gradient("The truncated subordinator", (sigma, intensity, rate, bound))
    return draw_array(draw, key, shape, *parameters)


class _Piece(NamedTuple):
    sigma: Array
    mean: Array  # The area of the envelope of w ν(w): c w^(−σ) up to 1, and c e^(−w) beyond.
    small_share: Array  # The share of that area below 1.
    rate: Array  # μ if at most 1, and else top.
    log_scale: Array


def draw_log_truncated(stream: Stream, sigma: Array, intensity: Array, rate: Array) -> Array:
    """log of the sum of the jumps with density intensity w^(−1−σ) e^(−rate w) on (0, 1).

    One draw a lane, for σ in [0, 1). Bad parameters, or too many pieces, give NaN.
    """
    zoom = jnp.maximum(rate, 1)
    small_share = jnp.where(rate > 1, 1 / (1 + (1 - sigma) / np.e), 1)
    mean = intensity * power(zoom, sigma) / ((1 - sigma) * small_share)
    count = jnp.ceil(mean / _PIECE_MEAN)
    valid = (sigma >= 0) & (sigma < 1) & (mean >= 0) & (count <= MAX_PIECES) & is_nonnegative(rate)
    # Every lane needs a piece, so those with none to draw get a harmless one.
    drawn = valid & (count > 0)
    count, mean = jnp.where(drawn, count, 1), jnp.where(drawn, mean / count, _PIECE_MEAN)
    # The formulas divide by σ, and at this index they have reached their limit.
    sigma = jnp.maximum(jnp.where(sigma < 1, sigma, 0), float(jnp.finfo(sigma.dtype).tiny) ** 0.5)
    log_scale = (log(mean * small_share) + libm.lgamma(2 - sigma)) / (1 - sigma)
    piece = _Piece(sigma, mean, small_share, rate, log_scale)
    total = sum_pieces(_advance, _outcome, stream, count, piece, uniforms=5, max_steps=_MAX_STEPS)
    logs = jnp.where(total > 0, log(total), total) - log(zoom)
    return jnp.where(drawn, logs, jnp.where(valid, -np.inf, np.nan))


def _outcome(state: Array, count: Array) -> tuple[Array, Array]:
    """Whether a chain has stopped, and where. A lone piece could underflow, so it stays a log."""
    return (state <= 0) | (state >= 1), jnp.where((state > 0) | (count == 1), state, exp(state))


def _advance(uniforms: tuple[Array, ...], state: Array, piece: _Piece) -> Array:
    """One step of a chain.

    Its state is one float, so that XLA makes the step a single loop: NaN before it starts, 1/x in
    (0, 1) while it goes on, and once it has stopped, log x ≤ 0 or x > 1.
    """
    radial, angular, level, choice, length = uniforms
    log_start = _propose_start(piece, radial, angular, to_exponential(level))
    going = state > 0
    x = jnp.where(going, 1 / state, exp(log_start))
    tempered = jnp.where(going, 1, exp(-jnp.minimum(piece.rate, 1) * x))
    jump, kept = _propose_jump(piece, length)
    stops = choice < (1 - piece.mean) * tempered
    survives = (x + jump > 1) & ((1 - choice) * (x + jump) < piece.mean * tempered * kept)
    onward = jnp.where(survives, 1 / (x + jump), np.nan)
    return jnp.where(stops, jnp.where(going, x, log_start), onward)


def _propose_jump(piece: _Piece, uniform: Array) -> tuple[Array, Array]:
    """A draw from the envelope of w ν(w), and the ratio of the two there."""
    large = uniform < 1 - piece.small_share
    share = jnp.where(large, 1 - piece.small_share, piece.small_share)
    log_level = log_of_positive(jnp.where(large, uniform, 1 - uniform) / share)
    jump = jnp.where(large, 1 - log_level, exp(log_level * (1 / (1 - piece.sigma))))
    loss = jnp.where(large, piece.sigma * log_of_positive(jump), jnp.minimum(piece.rate, 1) * jump)
    return jump, jnp.where(large & (jump > piece.rate), 0, exp(-loss))


def _propose_start(piece: _Piece, radial: Array, angular: Array, exponential: Array) -> Array:
    """log of a stable draw conditioned to lie below 1, or NaN for a rejection.

    In Kanter's representation the draw is (κ/E)^(1/b), with b = σ/(1 − σ) and κ a function of an
    angle. So the angle is reweighted by P(E > κ), and the surplus E − κ is again exponential.
    """
    sigma, odds = piece.sigma, piece.sigma / (1 - piece.sigma)
    growth, allowance = propose_angle(sigma, exp(piece.log_scale) / sigma, radial, angular)
    rise = growth * (1 / (1 - sigma))
    log_scale = piece.log_scale + rise  # log(bκ)
    floor = 0.8 * np.log(jnp.finfo(sigma.dtype).tiny).item()
    scale = exp(jnp.maximum(log_scale, floor))
    surplus = exponential + allowance - scale * box_cox(-jnp.ones_like(sigma), rise) * (1 / odds)
    log_ratio = log1p(odds * surplus / scale) + jnp.maximum(floor - log_scale, 0)
    return jnp.where(surplus > 0, -log_ratio * (1 / odds), np.nan)
