"""The generalised gamma process: its largest jumps, the sum of the rest, and its total."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import as_floats, default, pytree
from .._arrays.types import Numbers, Parameter
from .._loops.blocks import map_scalars
from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, log1p
from .._shell.checked import Checked
from .._shell.checks import as_shape, is_number, refuse_nan, require, require_size
from .._shell.ranked import is_rank, require_rank, require_sequence
from ..random._gamma import draw_gamma
from ..random._loops import draw_array
from ..random._stream import Stream
from ..random._tempered_stable import draw_tempered_stable
from ..special._expansions import box_cox
from ._density import log_density, log_density_of_ratios
from ._levy import ALPHA, SIGMA, masked
from ._methods import InverseLevy, Method, require_method
from ._moments import product_moment
from ._ranked_jump import RankedJump
from ._remainder import TOO_MANY_PIECES, log_remainder

_DEFAULT = InverseLevy()


class Jumps(NamedTuple):
    """The largest `jumps`, decreasing along the last axis, and the sum of all the others.

    >>> draw = egp.jumps.GeneralizedGamma(2.0).sample_jumps(jax.random.key(0), 5)
    >>> total = draw.jumps.sum(-1) + draw.remainder
    """

    jumps: Array
    remainder: Array


class Weights(NamedTuple):
    """`weights` along the last axis, and the `remainder` that brings their sum to 1.

    >>> egp.jumps.PoissonDirichlet(2.0).sample_gem(jax.random.key(0), 5).weights.shape
    (5,)
    """

    weights: Array
    remainder: Array


@pytree
class GeneralizedGamma(Checked):
    """The jumps J₁ > J₂ > … of a subordinator with Lévy density α w^(−1−σ) e^(−w).

    σ = 0 is the gamma process, whose total is Gamma(α). The parameters broadcast to a batch, and a
    draw has the shape `sample_shape` + the batch's + (n,). See Dassios and Zhang (2023).

    Args:
        alpha: the mass, positive.
        sigma: the index, at least 0 and below 1.

    >>> jumps, remainder = egp.jumps.GeneralizedGamma(2.0, 0.25).sample_jumps(
    ...     jax.random.key(0), 5, (100,)
    ... )
    >>> jumps.shape, remainder.shape
    ((100, 5), (100,))
    """

    alpha: Parameter
    sigma: Parameter = default(0.0)
    _domains: ClassVar = {"alpha": ALPHA, "sigma": SIGMA}

    def sample_jumps(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Method = _DEFAULT,
        log: bool = False,
    ) -> Jumps:
        """The n largest jumps, and an exact draw of the sum of the infinitely many others.

        The jumps are differentiable, and the remainder is not. The remainder is drawn as a sum of
        about 2α min(Jₙ, 1)^(−σ)/(1 − σ) independent pieces, which sets its cost.

        Args:
            key: a PRNG key.
            n: how many jumps to draw.
            sample_shape: the shape of the batch of independent draws.
            method: `InverseLevy()`, `JointRejection()` or `SequentialRejection()`. All are exact.
            log: whether to return the logarithms of both, which do not underflow.

        Returns:
            The jumps, of shape `sample_shape + batch_shape + (n,)`, and the remainder, which lacks
                the last axis.

        Raises:
            ValueError: if a rejection method would accept too rarely, or if the remainder needs
                more than 2²⁴ pieces. Under `jit` those draws are NaN instead.
        """
        return Jumps(*self._with_remainder(key, n, sample_shape, method, log, normalized=False))

    def sample_largest(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Method = _DEFAULT,
        log: bool = False,
    ) -> Array:
        """The jumps that `sample_jumps` draws from this key, without the cost of the remainder.

        Args:
            key: a PRNG key.
            n: how many jumps to draw.
            sample_shape: the shape of the batch of independent draws.
            method: `InverseLevy()`, `JointRejection()` or `SequentialRejection()`. All are exact.
            log: whether to return logarithms, which do not underflow.
        """
        alpha, sigma = self._arguments()
        n = require_size("n", n)
        require_method(method)
        method._check(alpha, sigma, n)
        logs = _log_jumps(key, alpha, sigma, method, n, as_shape("sample_shape", sample_shape))
        refuse_nan(logs, f"These jumps are beyond working precision. {self._failure}")
        return logs if log else exp(logs)

    def sample_weights(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Method = _DEFAULT,
        log: bool = False,
    ) -> Weights:
        """`sample_jumps` divided by the total: the normalised generalised gamma weights.

        Args:
            key: a PRNG key.
            n: how many weights to draw.
            sample_shape: the shape of the batch of independent draws.
            method: `InverseLevy()`, `JointRejection()` or `SequentialRejection()`. All are exact.
            log: whether to return logarithms, which do not underflow.
        """
        return Weights(*self._with_remainder(key, n, sample_shape, method, log, normalized=True))

    def sample_total(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        """Exact draws of the sum of all jumps, at a cost bounded in α. Not differentiable."""
        alpha, sigma = self._arguments()
        total = _total(key, alpha, sigma, as_shape("sample_shape", sample_shape))
        refuse_nan(total, f"This total is beyond working precision. {self._failure}")
        return total

    def laplace_transform(self, s: Numbers) -> Array:
        """E exp(−s × total) = exp(−α Γ(1 − σ) ((1 + s)^σ − 1)/σ), for s ≥ −1."""
        alpha, sigma, s = self._arguments(s)
        require("s", s, lambda value: value >= -1, "at least -1")
        return _laplace_transform(alpha, sigma, s)

    def logpdf(self, jumps: Numbers, *, log: bool = False) -> Array:
        """The joint log-density of the largest jumps, given along the last axis.

        It is Σ log ν(Jₖ) − α Γ(−σ, Jₙ), with ν the Lévy density, and −∞ unless the jumps are
        positive and in decreasing order. With `log`, the argument holds the logarithms of the
        jumps; the density is still that of the jumps. It is differentiable in everything.
        """
        alpha, sigma, jumps = self._arguments(jumps)
        require_sequence("jumps", jumps)
        return log_density(alpha, sigma, jumps, log)

    def logpdf_ratios(self, largest: Numbers, ratios: Numbers) -> Array:
        """The joint log-density of J₁ and the ratios Jₖ₊₁/Jₖ (Theorems 2 and 5 of the paper)."""
        alpha, sigma, largest, ratios = self._arguments(largest, ratios)
        require("largest", largest, is_number, "a number")
        require_sequence("ratios", ratios, least=0)
        return log_density_of_ratios(alpha, sigma, largest, ratios)

    def jump(self, rank: Numbers) -> RankedJump:
        """The law of the jump of this rank, 1 being the largest. Ranks broadcast with the batch."""
        self._arguments()
        require_rank("rank", as_floats(rank)[0])
        return RankedJump(self.alpha, self.sigma, rank)

    def product_moment(self, m: Numbers, n: Numbers) -> Array:
        """E[J_m J_n] by quadrature. The ranks broadcast with each other and with the batch."""
        alpha, sigma, m, n = self._arguments(m, n)
        require_rank("m", m)
        require_rank("n", n)
        return _product_moment(alpha, sigma, m, n)

    def _arguments(self, *arguments: Numbers) -> tuple[Array, ...]:
        """α, σ and `arguments` in one dtype, after the checks."""
        model, *cast = self._checked(*arguments)
        return model.alpha, model.sigma, *cast

    def _with_remainder(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int],
        method: Method,
        in_logs: bool,
        normalized: bool,
    ) -> tuple[Array, Array]:
        jumps = self.sample_largest(key, n, sample_shape, method=method, log=True)
        alpha, sigma = self._arguments()
        remainder = log_remainder(key, alpha, sigma, jumps)
        refuse_nan(remainder, TOO_MANY_PIECES)
        return _from_logs(jumps, remainder, in_logs, normalized)


def _full_shape(sample_shape: tuple[int, ...], alpha: Array, sigma: Array) -> tuple[int, ...]:
    return sample_shape + np.broadcast_shapes(alpha.shape, sigma.shape)


@compiled("n", "sample_shape")
def _log_jumps(
    key: Array, alpha: Array, sigma: Array, method: Method, n: int, sample_shape: tuple[int, ...]
) -> Array:
    def draw(stream: Stream, alpha: Array, sigma: Array) -> Array:
        return method._log_jumps(stream.fork(0), alpha, sigma, n)

    return draw_array(draw, key, _full_shape(sample_shape, alpha, sigma), *masked(alpha, sigma))


@compiled("in_logs", "normalized")
def _from_logs(
    jumps: Array, remainder: Array, in_logs: bool, normalized: bool
) -> tuple[Array, Array]:
    """The result, from the logarithms of the jumps and of the remainder."""
    if normalized:
        # Centred first, or a very negative logarithm would round the other weights' share away.
        jumps, remainder = jumps - jumps[..., :1], remainder - jumps[..., 0]
        total = libm.logaddexp(libm.logsumexp(jumps, axis=-1), remainder)
        jumps, remainder = jumps - total[..., None], remainder - total
    return (jumps, remainder) if in_logs else (exp(jumps), exp(remainder))


@compiled("sample_shape")
def _total(key: Array, alpha: Array, sigma: Array, sample_shape: tuple[int, ...]) -> Array:
    """The sum of all jumps: Gamma(α) for σ = 0, else tempered stable with mass α Γ(1 − σ)/σ."""

    def draw(stream: Stream, alpha: Array, sigma: Array) -> Array:
        # At so small an index the two laws agree to rounding, and the mass α/σ could overflow.
        is_gamma = sigma < float(jnp.finfo(sigma.dtype).eps) ** 2
        index = jnp.where(is_gamma, 0.5, sigma)
        mass = jnp.where(is_gamma, 0, alpha * exp(libm.lgamma(1 - index)) / index)
        tempered = draw_tempered_stable(stream.fork(0), index, mass)
        return jnp.where(is_gamma, draw_gamma(stream.fork(1), alpha), tempered)

    return draw_array(draw, key, _full_shape(sample_shape, alpha, sigma), *masked(alpha, sigma))


@compiled()
def _laplace_transform(alpha: Array, sigma: Array, s: Array) -> Array:
    alpha, sigma, s = jnp.broadcast_arrays(*masked(alpha, sigma), s)
    edge = (s == -1) | (s == np.inf)
    growth = box_cox(sigma, log1p(jnp.where(edge, 0, s)))
    at_edge = jnp.where(s > 0, np.inf, -1 / jnp.where(edge, sigma, 1))
    return exp(-alpha * exp(libm.lgamma(1 - sigma)) * jnp.where(edge, at_edge, growth))


@compiled()
def _product_moment(alpha: Array, sigma: Array, m: Array, n: Array) -> Array:
    ranks = (jnp.where(is_rank(rank), rank, np.nan) for rank in (m, n))
    return map_scalars(product_moment, *masked(alpha, sigma), *ranks)
