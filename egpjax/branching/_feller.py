"""The transition law of the Feller diffusion."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree
from .._arrays.types import LogValues, Numbers, Pair, Parameter
from .._math import libm
from .._math.angles import complex_log1p, complex_product, complex_reciprocal, sin_pi
from .._math.elementary import exp, expm1, log_of_positive, safe_log
from .._shell.checked import NONNEGATIVE, POSITIVE, CheckedLaw
from .._shell.checks import is_nonnegative
from .._shell.law import Evaluator
from ..inversion._explicit import explicit_log_values
from ..random._gamma import draw_gamma
from ..random._loops import draw_array
from ..random._no_gradient import refuse_gradient
from ..random._stream import Stream, to_exponential

if TYPE_CHECKING:
    from ._continuous import StableCBI


@pytree
class FellerTransition(CheckedLaw):
    """The law of Z(t) from Z(0) = `initial`, batched over both. Made by `StableCBI.transition`.

    It is that of c t G(d/c + N), with N Poisson of mean initial / (c t): a noncentral chi-squared
    law (Feller 1951). Without immigration it has an atom at 0, which `pdf` leaves out.

    >>> law = egp.branching.StableCBI(1.0, c=0.5).transition(2.0, initial=1.0)
    >>> round(float(law.cdf(0.0)), 4), round(float(law.var()), 4)
    (0.3679, 2.0)
    """

    process: "StableCBI"
    t: Parameter
    initial: Parameter
    _domains: ClassVar = {
        "t": POSITIVE._replace(pointwise=True),
        "initial": NONNEGATIVE._replace(pointwise=True),
    }
    _batched: ClassVar = {"t": 0, "initial": 0}

    def laplace_transform(self, s: Numbers) -> Array:
        """E exp(−s Z(t)), for s ≥ 0."""
        return self.process.laplace_transform(s, self.t, initial=self.initial)

    def _parameters(self) -> tuple["StableCBI", Array, Array]:
        """The process, t and the start, with NaN in t wherever any is bad."""
        law = self._nan_where_invalid()
        t, initial = jnp.broadcast_arrays(law.t, law.initial)
        valid = self.process._valid() & (self.process.alpha == 1) & ~jnp.isnan(initial)
        return law.process, jnp.where(valid, t, np.nan), initial

    def _mean(self) -> Array:
        process, t, initial = self._parameters()
        return process._mean_and_var(t, initial)[0]

    def _var(self) -> Array:
        process, t, initial = self._parameters()
        return process._mean_and_var(t, initial)[1]

    def _is_zero(self) -> Array:
        return (self.initial == 0) & (self.process.d == 0)

    def _evaluator(self) -> Evaluator:
        process, t, initial = self._parameters()
        rate = 1 / (process.c * t)
        stays_at_zero = jnp.broadcast_to(self._is_zero(), t.shape)
        exponent = _Exponent(process.d / process.c, jnp.where(stays_at_zero, 1, initial) * rate)

        def evaluate(x: Array) -> LogValues:
            values = explicit_log_values(exponent, rate, x)
            is_zero = jnp.broadcast_to(stays_at_zero, values.cdf.shape) & ~jnp.isnan(values.cdf)
            limits = zip((-np.inf, 0, -np.inf), values, strict=True)
            return LogValues(*(jnp.where(is_zero, *pair) for pair in limits))

        return evaluate

    def _has_differentiable_draws(self) -> bool:
        return False

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        process, t, initial = refuse_gradient("The CBI sampler", self._parameters())
        return draw_array(process._draw_transition, key, sample_shape + t.shape, initial, t)


def log_transition(process: "StableCBI", value: Array, previous: Array, dt: Array) -> Array:
    """The log-density of `value` after `previous`, or the log-probability of a value of 0.

    Over no time the value cannot change, so the result is then 0 or −inf.
    """
    value, previous, dt = jnp.broadcast_arrays(value, previous, dt)
    # A draw below the smallest float is recorded as 0, even with immigration.
    least = 4 * float(jnp.finfo(value.dtype).tiny)
    law = FellerTransition(process, jnp.where(dt == 0, 1, dt), previous)
    values = law._evaluator()(jnp.maximum(value, least))
    score = jnp.where(value < least, values.cdf, values.pdf)
    score = jnp.where(dt == 0, jnp.where(value == previous, 0, -np.inf), score)
    return jnp.where(is_nonnegative(value) & ~jnp.isnan(values.cdf), score, np.nan)


@pytree
class _Exponent:
    """The Laplace exponent ψ = immigrants × log z + families × (1 − 1/z), with z = 1 + c t s.

    `immigrants` is the gamma shape d/c, and `families` is the Poisson mean initial/(c t). The
    methods are those of the `Exponent` protocol in `inversion/_explicit.py`.
    """

    immigrants: Array
    families: Array

    def at(self, log_z: Array) -> Array:
        return self.immigrants * log_z - self.families * expm1(-log_z)

    def log_slope(self, log_z: Array) -> Array:
        return libm.logaddexp(safe_log(self.immigrants), safe_log(self.families) - log_z)

    def change(self, log_z: Array, u: Pair) -> Pair:
        logs = complex_log1p(*u)
        shares = complex_product(u, complex_reciprocal((1 + u[0], u[1])))
        tilted = (self.families * exp(-log_z))[None]
        real, imaginary = (
            self.immigrants * a + tilted * b for a, b in zip(logs, shares, strict=True)
        )
        return real, imaginary

    def at_zero(self) -> tuple[Array, Array]:
        order = jnp.where(self.immigrants == 0, 1, self.immigrants)
        factor = jnp.where(self.immigrants == 0, safe_log(self.families), 0) - self.families
        density = jnp.where(order == 1, factor, jnp.where(order < 1, np.inf, -np.inf))
        return density, jnp.where(self.immigrants == 0, -self.families, -np.inf)


def draw_transition(stream: Stream, start: Array, scale: Array, shape: Array) -> Array:
    """scale × G(shape + N), for a Poisson count N of mean start / scale, without drawing N.

    If the first arrival E comes before that mean, N − 1 is Poisson with the rest of it as its mean.
    G(N) is then half a noncentral chi-squared variate with two degrees of freedom: the squared
    length of the sum of a fixed vector and a Gaussian one.
    """
    first, radial, angular = stream.fork(0).uniforms(3, start.dtype)
    rest, noise = start - scale * to_exponential(first), -scale * log_of_positive(radial)
    cross = 2 * jnp.sqrt(jnp.maximum(rest, 0)) * jnp.sqrt(noise) * sin_pi(angular - 0.5)
    # The law of cosines. Rounding must not end a line that has families.
    length = jnp.maximum(rest + (noise + cross), float(jnp.finfo(start.dtype).eps) * noise)
    families = jnp.where(rest <= 0, 0, length)
    return families + scale * draw_gamma(stream.fork(1), shape)
