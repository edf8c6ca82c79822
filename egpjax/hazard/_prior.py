"""The prior of Dykstra and Laud, and the law of a life under it."""

from collections.abc import Callable
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import pytree
from .._arrays.types import Numbers
from .._loops.compiling import compiled
from .._math import libm
from .._math.elementary import exp, expm1, log, log1p, quotient, reciprocal, safe_log
from .._shell.batches import Batched, Field
from .._shell.calls import run
from .._shell.checks import is_finite, require
from ..curves._model import Model
from ..inversion._sources import Span, integrate
from ..process import ExtendedGammaProcess, Increment
from ..samplers._cells import faults
from ._posterior import Posterior, check_lives
from ._rates import AreaRate, PosteriorRate


@pytree
class DykstraLaud:
    """A life whose hazard rate is a path of `process`, and so increases (Dykstra and Laud 1981).

    The prior mean of the hazard is ∫ da / b, and its variance ∫ da / b². The methods give the law
    of a life with the path averaged out, and broadcast their times with the process's batch.

    >>> prior = egp.hazard.DykstraLaud(egp.ExtendedGammaProcess(1.0, 1.0))
    >>> round(float(prior.sf(1.0)), 4)  # e / 4
    0.6796
    """

    process: ExtendedGammaProcess

    def sf(self, t: Numbers) -> Array:
        """P(life > t) = exp(−∫ log(1 + (t − s)/b(s)) da(s)), over s ≤ t."""
        return exp(self.logsf(t))

    def logsf(self, t: Numbers) -> Array:
        """log P(life > t)."""
        return -self._at(_cumulative_hazard, t)

    def cdf(self, t: Numbers) -> Array:
        """P(life ≤ t)."""
        return -expm1(self.logsf(t))

    def hazard(self, t: Numbers) -> Array:
        """pdf / sf = ∫ da(s) / (b(s) + t − s): the mean hazard of the units that are left."""
        return self._at(_hazard, t)

    def pdf(self, t: Numbers) -> Array:
        """The density of a life."""
        return self.hazard(t) * self.sf(t)

    def logpdf(self, t: Numbers) -> Array:
        """The logarithm of the density."""
        return safe_log(self.hazard(t)) + self.logsf(t)

    def posterior(self, times: Numbers, failed: Numbers) -> Posterior:
        """The hazard, given lives that share it.

        Args:
            times: when each unit failed, or was last seen working.
            failed: whether it failed then, and was not censored.

        Raises:
            ValueError: unless both are vectors of one length, with finite times from 0 up.
        """
        self._require_process()
        return Posterior(self.process, *check_lives(times, failed))

    def _require_process(self) -> None:
        if not isinstance(self.process, ExtendedGammaProcess):
            raise ValueError(f"process must be an ExtendedGammaProcess, got {self.process!r}.")

    def _at(self, function: Callable[[Model, Array], Array], t: Numbers) -> Array:
        self._require_process()
        life = _Life(*self.process._cast(t))
        require("t", life.t, is_finite, "finite")
        return run(_of_one, life, explain=_explain, function=function)


@pytree
class _Life(Batched):
    """A model with its times as a batch, since each time t gives the integrals a different rate."""

    model: Model
    t: Array

    def _batch_fields(self) -> dict[str, Field]:
        return {"t": Field()}


@compiled("function")
def _of_one(life: _Life, function: Callable[[Model, Array], Array]) -> Array:
    t = jnp.where(life.t <= 0, 1, life.t)
    # The time left would hide a prior's rate that is not positive.
    value = function(life.model, t) + faults(life.model, jnp.stack([0 * t, t]))[0]
    return jnp.where(life.t <= 0, 0, value)


def _explain(life: _Life) -> NoReturn:
    life.model.explain(0, life.t)
    raise ValueError(life.model.unresolved())


def _cumulative_hazard(model: Model, t: Array) -> Array:
    """−log E exp(−∫ X) = ∫ log(1 + (t − s)/b(s)) da(s), over s ≤ t (Dykstra and Laud 1981)."""
    area = Span(AreaRate(model, t).model(), jnp.zeros_like(t), t)
    value, escape = integrate(lambda rates: [log1p(reciprocal(rates))], area, logarithmic=True)
    return value + escape


def _hazard(model: Model, t: Array) -> Array:
    """The posterior mean, given one life that is censored at t.

    If b is far below t, much of the integral lies too near t for rounded times to follow t − s. The
    curves are constant over so short a stretch, and it has a closed form.
    """
    reach, breaks = float(jnp.finfo(t.dtype).eps) ** 0.5 * t, model.all_breaks()
    last_break = jnp.where(breaks < t, breaks, 0).max(initial=0)
    now = model.interior(last_break, t)[1]
    log_rate = model.log_rate_at(now)
    is_steep = (log_rate < log(reach)) & (log_rate > -np.inf)
    cut = t - lax.stop_gradient(jnp.where(is_steep, jnp.minimum(reach, t - last_break), 0))
    value = Increment(PosteriorRate.of(model, t[None]).model(), jnp.zeros_like(t), cut)._mean()
    depth = jnp.where(is_steep, log(jnp.where(is_steep, t - cut, 1)) - log_rate, 0)
    value += jnp.where(is_steep, model.slope_at(now) * libm.softplus(depth), 0)
    if model.may_jump():
        value += quotient(*model.jumps_within(cut[None], t[None])).sum()
    return value
