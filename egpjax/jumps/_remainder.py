"""The sum of the jumps below the last one drawn."""

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._loops.compiling import compiled
from .._math.elementary import exp
from ..random._loops import draw_array
from ..random._stream import Stream
from ..random._truncated import MAX_PIECES, draw_log_truncated

TOO_MANY_PIECES = (
    f"The remainder needs more than {MAX_PIECES} pieces for this alpha, sigma and n. "
    "Use GeneralizedGamma.sample_largest for the jumps alone, or sample_total for their sum."
)


def log_remainder(key: Array, alpha: Array, sigma: Array, log_jumps: Array) -> Array:
    """The logarithm of an exact draw of the sum of all jumps below Jₙ, the last of `log_jumps`.

    Given Jₙ, the smaller jumps divided by Jₙ have the Lévy density α Jₙ^(−σ) w^(−1−σ) e^(−Jₙ w) on
    (0, 1), which is that of a truncated tempered stable law.
    """
    log_last = log_jumps[..., -1]
    return _without_gradient(_draw(key, *lax.stop_gradient((alpha, sigma, log_last))), log_last)


@compiled()
def _draw(key: Array, alpha: Array, sigma: Array, log_last: Array) -> Array:
    def draw(stream: Stream, alpha: Array, sigma: Array, log_last: Array) -> Array:
        intensity = alpha * exp(-sigma * log_last)
        return log_last + draw_log_truncated(stream.fork(1), sigma, intensity, exp(log_last))

    return draw_array(draw, key, log_last.shape, alpha, sigma, log_last)


# Refusing in the backward pass, not at the parameters, leaves the jumps beside it differentiable.
@jax.custom_vjp
def _without_gradient(draws: Array, _: Array) -> Array:
    return draws


def _refuse(_: None, cotangent: Array | SymbolicZero) -> tuple[None, None]:
    if isinstance(cotangent, SymbolicZero):
        return None, None
    raise TypeError(
        "The remainder, and weights normalised with it, are not differentiable: they are drawn by "
        "rejection. Differentiate the jumps alone, or use PoissonDirichlet.sample_gem."
    )


_without_gradient.defvjp(lambda draws, _: (draws.value, None), _refuse, symbolic_zeros=True)
