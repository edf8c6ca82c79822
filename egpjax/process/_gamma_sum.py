"""Sums of independent gamma variables, and what every law that is such a sum can do."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import float_dtype, pytree
from .._arrays.types import LogValues, Numbers, Parameter
from .._loops.compiling import compiled
from .._loops.control import scan
from .._loops.stages import array_module, staged
from .._math.elementary import exp, log1p, power, quotient
from .._shell.checks import (
    is_nonnegative,
    is_positive,
    require_nonnegative,
    require_number,
    require_positive,
    require_size,
)
from .._shell.law import Law
from ..inversion._atoms import Units
from ..inversion._contour import Contour, Method, at_each, block_lengths
from ..inversion._sources import Source, Terms, integrate
from ..random._gamma import draw_gamma
from ..random._loops import draw_array


class GammaSumLaw(Law):
    """A law with the Laplace transform exp(−∫ log(1 + s/b) da)."""

    def pdf(self, x: Numbers, method: Method | None = None) -> Array:
        """The density.

        Args:
            x: the points.
            method: one from `egpjax.inversion`. By default it is `Contour()`.
        """
        return super().pdf(x) if _is_default(method) else self._by_method(x, method, 0)

    def cdf(self, x: Numbers, method: Method | None = None) -> Array:
        """P(X ≤ x).

        Args:
            x: the points.
            method: one from `egpjax.inversion`. By default it is `Contour()`.
        """
        return super().cdf(x) if _is_default(method) else self._by_method(x, method, 1)

    def laplace_transform(self, s: Numbers) -> Array:
        """E exp(−sX), for real or complex s. It is infinite where Re s < −min b."""
        if not np.iscomplexobj(s):
            return self._call(_laplace_transform, s)
        s = jnp.asarray(s)
        return self._call(_laplace_transform, s.real, s.imag)

    def cumulant(self, n: int) -> Array:
        """The n-th cumulant, (n − 1)! ∫ da / bⁿ: the mean for n = 1, the variance for n = 2."""
        factor = math.factorial(require_size("n", n) - 1)
        moment = self._call(_moments, n)
        return moment if factor == 1 else moment * float(factor)

    def mean(self) -> Array:
        """The expectation, ∫ da / b."""
        return self.cumulant(1)

    def var(self) -> Array:
        """The variance, ∫ da / b²."""
        return self.cumulant(2)

    def total_shape(self) -> Array:
        """∫ da: the sum of the shapes, or the growth of the shape function."""
        return self._call(_total_shape)

    def _source(self) -> Source:
        raise NotImplementedError

    def _by_method(self, x: Numbers, method: Method | None, part: int) -> Array:
        if not isinstance(method, Method):
            raise ValueError(f"method must be an instance from egpjax.inversion, got {method!r}.")
        require_number("x", x)
        return self._call(_by_ready_method, x, method)[part]

    def _evaluate(self, x: Array) -> LogValues:
        return at_each(self._source(), x)

    def _blocks(self, size: int) -> tuple[int, int]:
        return block_lengths(size)

    def _contours_a_point(self) -> int:
        return 1

    def _moment(self, n: Array) -> Array:
        """Staged: ∫ da / bⁿ. With the order as data, all share one compilation."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return self._moment(jnp.ones((), float_dtype(self)))

    def _var(self) -> Array:
        return self._moment(jnp.full((), 2, float_dtype(self)))

    def _total_shape(self) -> Array:
        return integrate(lambda rates: [jnp.ones_like(rates)], self._source(), logarithmic=True)[0]


def _is_default(method: Method | None) -> bool:
    return method is None or (type(method) is Contour and method.panels == Contour().panels)


def _by_ready_method(law: GammaSumLaw, x: Array, method: Method) -> tuple[Array, Array]:
    source = law._source()
    return _by_method(source, x, method._ready(source))


@compiled()
def _by_method(source: Source, x: Array, method: Method) -> tuple[Array, Array]:
    outside = (x < 0) | (x == np.inf)
    pdf, cdf = method._pdf_and_cdf(source, jnp.where(outside, 0, x))
    return jnp.where(outside, 0 * cdf, pdf), jnp.where(
        outside, (x > 0).astype(x.dtype) + 0 * cdf, cdf
    )


@staged()
def _moments(law: GammaSumLaw, n: Array) -> Array:
    return law._moment(n)


@compiled()
def _total_shape(law: GammaSumLaw) -> Array:
    return law._total_shape()


@compiled()
def _laplace_transform(law: GammaSumLaw, real: Array, imaginary: Array | None = None) -> Array:
    """exp(−∫ log(1 + s/b) da), for s = `real` + i `imaginary`.

    The logarithm is split into log(1 + Re s/b) + ½ log(1 + y²) + i atan y, with y = Im s / (b + Re
    s), so that the quadrature sees only real functions.
    """
    infinite = real == np.inf
    parts = [jnp.where(infinite, 1, real)] + ([] if imaginary is None else [imaginary])
    size = lax.stop_gradient(sum(map(jnp.abs, parts[1:]), jnp.abs(parts[0])))
    unit = 1 / Units.near(size).factor

    def integrands(rates: Array, real: Array, *imaginary: Array) -> list[Array]:
        beyond = real <= -rates
        decay, phase = log1p(jnp.where(beyond, 0, quotient(real, rates))), []
        if imaginary:
            slope = jnp.where(beyond, 0, quotient(imaginary[0], jnp.where(beyond, 1, rates + real)))
            decay, phase = decay + 0.5 * log1p(slope * slope), [jnp.arctan(slope)]
        # Any weight beyond the branch point settles the answer, so it must not be refined away.
        return [decay, jnp.where(beyond, 1e30, 0).astype(rates.dtype), *phase]

    decay, beyond, *phase, escape = integrate(
        integrands, law._source(), *(s * unit for s in parts), unit=unit, logarithmic=True
    )
    decay += jnp.where(size > 0, escape, 0)
    size = jnp.where(beyond > 0, np.inf, jnp.where(infinite & (decay > 0), 0, exp(-decay)))
    return (
        size
        if imaginary is None
        else lax.complex(size * jnp.cos(phase[0]), -size * jnp.sin(phase[0]))
    )


@pytree
class GammaSum(GammaSumLaw):
    """The law of Σ G(shapes) / rates, a sum of independent gamma variables, over the last axis.

    Args:
        shapes: at least 0; broadcast against `rates`. Leading axes are the batch.
        rates: positive. A term's mean is shape / rate.

    >>> law = egp.GammaSum([3.0, 4.0, 5.0], [1.0, 0.5, 1.0])
    >>> float(law.mean()), round(float(law.logsf(138.0)))
    (16.0, -53)
    """

    shapes: Parameter
    rates: Parameter
    _batched: ClassVar = {"shapes": 1, "rates": 1}

    def _in_dtype(self, dtype: np.dtype) -> "GammaSum":
        """Both arrays get one shape, with at least one term."""
        law = super()._in_dtype(dtype)
        try:
            shape = np.broadcast_shapes(np.shape(law.shapes), np.shape(law.rates), (1,))
        except ValueError:
            raise ValueError(
                "shapes and rates must have one entry for each term, got arrays of shape "
                f"{np.shape(law.shapes)} and {np.shape(law.rates)}."
            ) from None
        if not shape[-1]:
            nothing = np.zeros((*shape[:-1], 1), law.shapes.dtype)
            return GammaSum(nothing, nothing + 1)
        arrays = (array_module(x).broadcast_to(x, shape) for x in (law.shapes, law.rates))
        return GammaSum(*arrays)

    def _check(self) -> None:
        require_nonnegative("shapes", self.shapes)
        require_positive("rates", self.rates)

    def _source(self) -> Terms:
        return Terms(self.shapes, self.rates)

    def _moment(self, n: Array) -> Array:
        return self._map(_sum_moment, n)

    def _mean(self) -> Array:
        return _sum_moment(self, jnp.ones((), jnp.result_type(self.rates)))

    def _is_zero(self) -> Array:
        return jnp.all(self._source().weights == 0, axis=-1)

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        terms = self._source()

        def add(total: Array, term: tuple[Array, Array, Array]) -> tuple[Array, None]:
            index, weight, rate = term
            draws = draw_array(lambda s, w: draw_gamma(s.fork(index), w), key, total.shape, weight)
            rate = jnp.where((rate > 0) & (rate < np.inf), rate, np.nan)
            return total + quotient(draws, jnp.broadcast_to(rate, total.shape)), None

        zero = jnp.zeros(sample_shape + terms.batch_shape, terms.rates.dtype)
        weights, rates = (jnp.moveaxis(x, -1, 0) for x in (terms.weights, terms.rates))
        return scan(add, zero, (jnp.arange(len(rates)), weights, rates))[0]


@compiled()
def _sum_moment(law: GammaSum, n: Array) -> Array:
    shapes, rates, n = jnp.broadcast_arrays(law.shapes, law.rates, n[..., None])
    valid = is_nonnegative(shapes) & is_positive(rates)
    # In two halves, neither factor overflows unless the product does.
    half = jnp.minimum(power(rates, -n / 2), jnp.finfo(rates.dtype).max)
    return jnp.where(valid, shapes * half * half, np.nan).sum(-1)
