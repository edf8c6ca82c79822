"""The time until a path first passes a threshold: P(τ > t) is the increment's cdf there."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._model import Model
from .._numerics.blocks import map_scalars
from .._numerics.checks import require, require_nonnegative
from .._numerics.elementary import by_precision, log
from .._numerics.law import Evaluator, Law, LogValues, quantile
from .._numerics.trees import is_concrete, pytree
from ..inversion._atoms import huge_rate
from ..inversion._kernel import invert
from ..inversion._sources import Span, each_law
from ..random._stream import stream_for
from ._increment import UNRESOLVED
from ._life_moments import life_moments
from ._outlook import Outlook

_SPARE_PANELS = 96
"""Twice the usual, since the chance of never failing takes the rate over many decades."""


@pytree
class Lifetime(Law):
    """The law of the time from `start` until a path, at `level` then, passes `threshold`.

    Made by `ExtendedGammaProcess.lifetime`, and batched over those three. `sf` is the reliability,
    and `sf(inf)` the probability of never failing. If that is positive, the mean and the quantiles
    past it are infinite; a probability too small for a float counts as 0. Jumps of the shape put
    atoms in the law, which `pdf` and `hazard` leave out.

    >>> life = egp.ExtendedGammaProcess(2.0, lambda t: (t + 1) ** -2).lifetime(20.0)
    >>> round(float(life.sf(2.0)), 4)
    0.6815
    """

    process: Any
    threshold: Any
    start: Any = 0.0
    level: Any = 0.0

    def hazard(self, t: ArrayLike) -> Array:
        """The failure rate pdf / sf. It is accurate even where both underflow."""
        values = self._log_values(t)
        failed = values.pdf == -np.inf
        return jnp.where(failed, 0, jnp.exp(jnp.where(failed, 0, values.pdf - values.sf)))

    def mean(self) -> Array:
        """The mean life."""
        return self._call(_moments)[0]

    def var(self) -> Array:
        """The variance of the life."""
        return self._call(_moments)[1]

    def _cast(self, *arguments: Any) -> tuple[Any, ...]:
        cast = self.process._cast(self.threshold, self.start, self.level, *arguments)
        return Lifetime(*cast[:4]), *cast[4:]

    def _check(self) -> None:
        require_nonnegative("start", self.start)
        require("level", self.level, np.isfinite, "finite")
        require("threshold", self.threshold, np.isfinite, "finite")
        if is_concrete(self.level):
            must_be = "at least level (below it, the unit has failed already)"
            require("threshold", self.threshold, lambda x: x >= np.asarray(self.level), must_be)

    def _explain_nan(self) -> None:
        for reach in (1, 4, 64):
            self.process.explain(
                self.start,
                self.start + reach * jnp.exp(self._quantile_guess(self.start, self.start)),
            )
        raise ValueError(UNRESOLVED)

    def _margin(self) -> Array:
        margin = self.threshold - self.level
        return jnp.where((margin >= 0) & (margin < np.inf), margin, np.nan)

    def _evaluator(self) -> Evaluator:
        return partial(life_values, self.process, self.start, self._margin())

    def _is_zero(self) -> Array:
        return self._margin() == 0

    def _moments(self) -> tuple[Array, Array]:
        def moments(start: Array, margin: Array) -> tuple[Array, Array]:
            return life_moments(life_values, self.process, start, margin, margin)

        return map_scalars(moments, self.start, self._margin())

    def _survey(self, figure: Any) -> Array:
        model = lax.stop_gradient(self.process)
        arguments = lax.stop_gradient((self.start, self._margin()))
        return map_scalars(
            lambda start, margin: figure(Outlook.of(model, start), margin), *arguments
        )

    def _last(self) -> Array:
        def last(outlook: Outlook, margin: Array) -> Array:
            time = outlook.settling_time(outlook.exponent_steps(1 / margin))
            return jnp.where(margin == 0, np.inf, time)

        return self._survey(last)

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        def typical(outlook: Outlook, margin: Array) -> Array:
            exponent = jnp.cumsum(outlook.exponent_steps(1 / margin))
            return log(outlook.times[jnp.argmax(exponent >= jnp.minimum(0.7, exponent[-1] / 2))])

        return self._survey(typical) + jnp.zeros_like(log_cdf)

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape = sample_shape + jnp.broadcast_shapes(self.start.shape, self._margin().shape)
        uniforms = stream_for(key, shape).uniform(self.start.dtype).reshape(shape)
        return quantile(self, uniforms, upper=True)


def life_values(model: Model, start: Array, margin: Array, t: Array) -> LogValues:
    eps = float(jnp.finfo(t.dtype).eps)
    stop = start + t
    stop = stop + lax.stop_gradient(
        jnp.where(t > 0, jnp.maximum(start * (1 + 2 * eps) - stop, 0), 0)
    )
    return each_law(_on_block, Span(model, start, stop, _SPARE_PANELS), margin, t)


def _on_block(span: Span, margin: Array, t: Array) -> LogValues:
    """The density is a′(t) times the derivative of a tail in the weight of an atom at b(t)."""
    model, dtype = span.model, t.dtype
    failed = margin == 0
    margin = jnp.where(failed, 1, margin)
    atoms = span.atoms_for_law(*lax.stop_gradient((margin, margin)))
    # A t much shorter than start is rounded in start + t. The weights make up for it.
    length = span.stop - span.start
    stretch = lax.stop_gradient(jnp.where(length > 0, t / jnp.where(length > 0, length, 1), 1))
    atoms = dataclasses.replace(atoms, weights=atoms.weights * stretch[None, None])
    now = jnp.maximum(
        model.interior(span.start, span.stop)[1], float(jnp.finfo(dtype).tiny) ** 0.75
    )
    rate = jnp.clip(model.rate_at(now), float(jnp.finfo(dtype).tiny), huge_rate(dtype))
    # Before anything has happened the atom is given a weight, or there would be no tail to move.
    faint = by_precision(dtype, 1e-14, 1e-100)
    weight = atoms.sum(lambda w, _: w)
    young = lax.stop_gradient(weight) < faint

    def tails(extra: Array) -> LogValues:
        return invert(atoms.prepend(extra[None], rate[None]), margin)

    values, slopes = jax.jvp(
        tails, (jnp.where(young, faint, 0).astype(dtype),), (jnp.ones_like(t),)
    )
    early = values.sf < values.cdf
    pace = model.slope_at(now) * jnp.where(early, slopes.sf, -slopes.cdf)
    moving = ~(pace <= 0) & ~failed
    pdf = jnp.where(early, values.sf, values.cdf) + log(jnp.where(moving, pace, 1))
    some = young & (weight > 0)
    cdf = values.sf + jnp.where(some, log(jnp.where(some, weight / (weight + faint), 1)), 0)
    cdf = jnp.where(young & ~some & ~jnp.isnan(cdf), -np.inf, cdf)
    sf = jnp.where(young, -jnp.exp(cdf), values.cdf)
    return LogValues(
        jnp.where(moving, pdf, -np.inf), jnp.where(failed, 0, cdf), jnp.where(failed, -np.inf, sf)
    )


@jax.jit
def _moments(life: Lifetime) -> tuple[Array, Array]:
    return life._moments()
