"""The ways to draw the largest jumps (Dassios and Zhang 2023, section 3). All are exact."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_concrete, pytree, static
from .._arrays.types import AnyArray
from .._loops.compiling import compiled
from .._loops.control import scan
from .._loops.recurrences import in_order, running
from .._math import libm
from .._math.elementary import exp, log, log1p, log_of_positive
from .._math.polynomials import by_precision, polynomial
from .._math.roots import find_root
from .._shell.checks import require
from ..random._arrivals import draw_arrivals, draw_exponentials
from ..random._gamma import propose_gamma
from ..random._implicit import at_fixed_level
from ..random._loops import rejection
from ..random._stream import Stream, to_exponential
from ..special._exp1 import ein
from ..special._expansions import SERIES_LIMIT, continued_fraction
from ..special._upper_gamma import upper_gamma
from ._levy import log_jump, log_tail

# A rejection loop gives up after this many times the expected number of tries at the lowest
# acceptance rate that is allowed, which happens by chance with probability e^(−100).
_TRIES_PER_EXPECTED = 100
# With a lower `min_acceptance`, that bound on the tries could overflow a 32-bit counter.
_LOWEST_ACCEPTANCE = 1e-7


class Method:
    """A way to draw the largest jumps. Its hooks get parameters that are NaN where bad."""

    def _check(self, alpha: AnyArray, sigma: AnyArray, n: int) -> None:
        """Raise for a concrete request that the method cannot serve."""

    def _log_jumps(self, stream: Stream, alpha: Array, sigma: Array, n: int) -> Array:
        """The logarithms of the n largest jumps, of shape (n, lanes)."""
        raise NotImplementedError


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise ValueError(
            "method must be egpjax.jumps.InverseLevy(), JointRejection() or SequentialRejection(), "
            f"got {method!r}."
        )


@pytree
class InverseLevy(Method):
    """The k-th jump is N⁻¹(Γₖ), with Γₖ the arrivals of a unit Poisson process.

    This is the method of Ferguson and Klass (1972), and the default. Its cost for each jump is the
    same for all parameters, and the first jumps from a key do not depend on how many are drawn.

    >>> egp.jumps.GeneralizedGamma(1e4, 0.9).sample_largest(
    ...     jax.random.key(0), 3, method=egp.jumps.InverseLevy()
    ... ).shape
    (3,)
    """

    def _log_jumps(self, stream: Stream, alpha: Array, sigma: Array, n: int) -> Array:
        logs = log_jump(alpha, sigma, log(draw_arrivals(stream, n, alpha.dtype)))
        # Rounding can swap two jumps that are nearly equal.
        return running(lambda least, new: jnp.where(new > least, least, new), logs)


@pytree
class _Rejection(Method):
    """A method whose acceptance rate is known beforehand."""

    min_acceptance: float = static(default=1e-5)

    def _log_acceptance(self, alpha: Array, sigma: Array, n: int) -> Array:
        raise NotImplementedError

    def _draw(self, stream: Stream, alpha: Array, sigma: Array, n: int, valid: Array) -> Array:
        raise NotImplementedError

    def _max_tries(self) -> int:
        return math.ceil(_TRIES_PER_EXPECTED / self.min_acceptance)

    def _check(self, alpha: AnyArray, sigma: AnyArray, n: int) -> None:
        in_range = "between 1e-7 and 1"
        require(
            "min_acceptance",
            self.min_acceptance,
            lambda p: (p >= _LOWEST_ACCEPTANCE) & (p <= 1),
            in_range,
        )
        if not is_concrete(alpha, sigma):
            return
        with jax.ensure_compile_time_eval():
            worst = np.asarray(_log_acceptance(self, alpha, sigma, n)).min(initial=0)
        if worst < math.log(self.min_acceptance):
            raise ValueError(
                f"{type(self).__name__} would accept one proposal in 10^{-worst / math.log(10):.1f}"
                f" for this alpha, sigma and n, which is below min_acceptance="
                f"{self.min_acceptance}. Use method=egpjax.jumps.InverseLevy()."
            )

    def _log_jumps(self, stream: Stream, alpha: Array, sigma: Array, n: int) -> Array:
        """Draw at fixed parameters, then give each jump the derivative that keeps N(J) constant.

        N(J) is a Poisson arrival, whose law is free of the parameters. So that derivative is
        unbiased, which the derivative of the rejection loop itself would not be.
        """
        fixed = lax.stop_gradient((alpha, sigma))
        valid = self._log_acceptance(*fixed, n) >= math.log(self.min_acceptance)
        logs = self._draw(stream, *fixed, n, valid)
        return at_fixed_level(lambda log_x: log_tail(alpha, sigma, log_x)[0], logs)


@compiled("n")
def _log_acceptance(method: _Rejection, alpha: Array, sigma: Array, n: int) -> Array:
    alpha, sigma = jnp.broadcast_arrays(alpha, sigma)
    return method._log_acceptance(alpha, sigma, n)


@pytree
class JointRejection(_Rejection):
    """Propose all n jumps at once (Dassios and Zhang 2023, Theorems 3 and 6).

    The acceptance rate is e^(−αγ)/Γ(α + 1) for σ = 0 and exp(−α Γ(1 − σ)/σ) otherwise, whatever n
    is. A request whose rate is below `min_acceptance` is refused at once.

    >>> egp.jumps.GeneralizedGamma(1.0).sample_largest(
    ...     jax.random.key(0), 3, method=egp.jumps.JointRejection()
    ... ).shape
    (3,)
    """

    def _log_acceptance(self, alpha: Array, sigma: Array, n: int) -> Array:
        stable = -alpha * exp(libm.lgamma(1 - sigma)) / sigma
        return jnp.where(sigma == 0, -alpha * np.euler_gamma - libm.lgamma(alpha + 1), stable)

    def _draw(self, stream: Stream, alpha: Array, sigma: Array, n: int, valid: Array) -> Array:
        propose = partial(_propose_jointly, n)
        parameters = alpha, sigma, exp(libm.lgamma(1 - sigma))
        return rejection(propose, stream, parameters, valid=valid, max_tries=self._max_tries())


def _propose_jointly(n: int, stream: Stream, parameters: tuple[Array, ...]) -> tuple[Array, Array]:
    """One proposal for the logarithms of all n jumps, and whether it is accepted.

    For σ = 0 (Dassios and Zhang 2023, Theorem 3, with the proposal's scale set to 1), x₁ is
    Gamma(α) and each ratio xₖ₊₁/xₖ is Beta(α, 1). The probability of acceptance is

        exp(−α Ein(xₙ) − x₂ − … − xₙ).

    For σ > 0 (Theorem 6), the proposal is the jumps xₖ = (σ Γₖ/α)^(−1/σ) of a stable process, and
    with L the integral in `_tempering_loss` the probability is

        exp(−α L(xₙ) − x₁ − … − xₙ).
    """
    alpha, sigma, gamma_factor = parameters
    gaps = draw_exponentials(stream.fork(0), n, alpha.dtype)
    arrivals, is_gamma = in_order(running(jnp.add, gaps), gaps), sigma == 0
    rows = partial(jnp.broadcast_to, shape=arrivals.shape)
    # A rejected gamma variable rejects the whole try, which spares a loop within the loop.
    first, kept = propose_gamma(True, stream.fork(1), jnp.where(is_gamma & (alpha > 0), alpha, 1))
    by_ratios = rows(first) - (arrivals - gaps[:1]) / rows(alpha)
    logs = jnp.where(rows(is_gamma), by_ratios, -log(arrivals * rows(sigma / alpha)) / rows(sigma))
    jumps = exp(logs)
    lost = jnp.where(is_gamma, ein(jumps[-1]), _tempering_loss(sigma, gamma_factor, logs[-1]))
    penalty = alpha * lost + jumps[1:].sum(0) + jnp.where(is_gamma, 0, jumps[0])
    return logs, (kept | ~is_gamma) & (stream.fork(2).exponential(alpha.dtype) > penalty)


def _tempering_loss(sigma: Array, gamma_factor: Array, log_x: Array) -> Array:
    """∫₀ˣ w^(−1−σ) (1 − e^(−w)) dw for σ > 0, given `gamma_factor` = Γ(1 − σ).

    A small x takes the power series. A large one takes Γ(1 − σ)/σ − x^(−σ)/σ + Γ(−σ, x).
    """
    x = exp(log_x)
    orders = range(1, by_precision(x.dtype, 12, 20))
    terms = [(-1) ** (k + 1) / math.factorial(k) / (k - sigma) for k in orders]
    series = exp((1 - sigma) * log_x) * polynomial(x, terms)
    beyond = exp(-sigma * log_x) * (1 / sigma - exp(-x) / continued_fraction(-sigma, x))
    return jnp.where(x > SERIES_LIMIT, gamma_factor / sigma - beyond, series)


@pytree
class SequentialRejection(_Rejection):
    """Draw each jump given the one before (Dassios and Zhang 2023, Theorems 4 and 7), for α ≥ 1.

    A jump takes up to about 2α (1 + log α) + σn proposals. A request for which the reciprocal of
    that is below `min_acceptance` is refused at once.

    >>> egp.jumps.GeneralizedGamma(5.0, 0.5).sample_largest(
    ...     jax.random.key(0), 3, method=egp.jumps.SequentialRejection()
    ... ).shape
    (3,)
    """

    min_acceptance: float = static(default=1e-4)

    def _check(self, alpha: AnyArray, sigma: AnyArray, n: int) -> None:
        must_be = "at least 1 for SequentialRejection (InverseLevy takes any)"
        require("alpha", alpha, lambda value: value >= 1, must_be)
        super()._check(alpha, sigma, n)

    def _log_acceptance(self, alpha: Array, sigma: Array, n: int) -> Array:
        tries = 2 * alpha * (1 + log(alpha)) + sigma * n
        return jnp.where(alpha >= 1, -log(tries), np.nan)

    def _draw(self, stream: Stream, alpha: Array, sigma: Array, n: int, valid: Array) -> Array:
        """Run the Markov chain of the ranked jumps, with one rejection loop for each jump.

        Given the jump y before it, a jump has a density on (0, y) proportional to
        x^(−1−σ) e^(−x) exp(−α Γ(−σ, x)). The envelope's height is the peak of `_log_unit_ratio` on
        that interval, which is at its mode or else at y.
        """
        modes = _log_mode(sigma, 0), _log_mode(sigma, 1)

        def next_jump(previous: Array, k: Array) -> tuple[Array, Array]:
            first = k == 0
            log_upper = jnp.where(first, 0, previous)
            mode = jnp.minimum(jnp.where(first, *modes), log_upper)
            tail_at_upper = jnp.where(first, 0, _unit_tail(sigma, log_upper))
            log_peak = _log_unit_ratio(first, sigma, mode, _unit_tail(sigma, mode))
            inputs = first, alpha, sigma, log_upper, tail_at_upper, log_peak
            possible, tries = valid & ~jnp.isnan(log_upper), self._max_tries()
            jump = rejection(_propose_next, stream.fork(k), inputs, valid=possible, max_tries=tries)
            return jump, jump

        start = jnp.zeros(stream.lane.shape, alpha.dtype)
        return scan(next_jump, start, lax.iota(np.int32, n))[1]


@compiled()
def _unit_tail(sigma: Array, log_x: Array) -> Array:
    """The tail N(x) = Γ(−σ, x) of the Lévy density with α = 1."""
    return exp(upper_gamma(-sigma, exp(log_x), log_x)[0])


def _log_unit_ratio(first: Array, sigma: Array, log_x: Array, tail: Array) -> Array:
    """The density of the next jump for α = 1 over the proposal's, up to a constant factor."""
    return -tail - (1 + sigma) * log_x - jnp.where(first, 0, exp(log_x))


def _log_mode(sigma: Array, decay: int) -> Array:
    """Where `_log_unit_ratio` peaks: x^(−σ) e^(−x) = 1 + σ + decay x, which is at 0 for σ = 0."""
    sigma = jnp.maximum(sigma, float(jnp.finfo(sigma.dtype).eps) ** 2)

    def excess(log_x: Array) -> Array:
        x = exp(log_x)
        return log((x + log1p(sigma + decay * x)) / (-sigma * log_x))

    return find_root(excess, log(sigma) - 2, upper=-1.0)


def _propose_next(stream: Stream, parameters: tuple[Array, ...]) -> tuple[Array, Array]:
    """One proposal for the next log-jump, and whether it is accepted.

    The candidate is exponential for the first jump, and otherwise uniform below the jump y before
    it. Theorems 4 and 7 of Dassios and Zhang (2023) test it against the density for α = 1, and then
    accept with probability exp(−(α − 1) (Γ(−σ, x) − Γ(−σ, y))). One exponential variate makes both
    tests here.
    """
    first, alpha, sigma, log_upper, tail_at_upper, log_peak = parameters
    position, level = stream.uniforms(2, alpha.dtype)
    log_x = log_upper + log_of_positive(jnp.where(first, to_exponential(position), position))
    tail = _unit_tail(sigma, log_x)
    penalty = (
        log_peak - _log_unit_ratio(first, sigma, log_x, tail) + (alpha - 1) * (tail - tail_at_upper)
    )
    return log_x, to_exponential(level) > penalty
