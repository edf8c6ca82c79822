"""The upper records of a sequence of independent gamma variables."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import as_floats, default, pytree
from .._arrays.types import Numbers, Parameter
from .._loops.blocks import map_scalars
from .._loops.compiling import compiled
from .._loops.recurrences import running
from .._math import libm
from .._math.elementary import exp, log, log1p
from .._shell.checked import Checked
from .._shell.checks import as_shape, refuse_nan, require_size
from .._shell.ranked import on_ordered, require_rank, require_sequence
from ..random._arrivals import draw_exponentials
from ..random._loops import draw_array
from ..random._stream import Stream
from ..special._elementwise import map_elements
from ..special._regularized import gamma_tails
from ._methods import Draw, Method, Rejection, require_method
from ._moments import covariance
from ._record import DOMAINS, LOG_NEGLIGIBLE, Record

_DEFAULT = Rejection()


class Records(NamedTuple):
    """Record `values`, and the logarithms of their places in the sequence, which starts at 1.

    >>> records = egp.records.GammaRecords(2.0).sample_with_times(jax.random.key(0), 4)
    >>> float(records.log_times[0])
    0.0
    """

    values: Array
    log_times: Array


@pytree
class GammaRecords(Checked):
    """The records X(1) < X(2) < … of independent Gamma(shape, rate) observations.

    A record is an observation larger than all before it, so the first observation is one. The
    parameters broadcast to a batch. See Pakhteev and Stepanov (2016).

    >>> egp.records.GammaRecords(3.5).sample(jax.random.key(0), 10, (100,)).shape
    (100, 10)
    """

    shape: Parameter
    rate: Parameter = default(1.0)
    _domains: ClassVar = DOMAINS

    def sample(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Method = _DEFAULT,
        log: bool = False,
    ) -> Array:
        """The first n records, of shape `sample_shape + batch_shape + (n,)`. Differentiable.

        Args:
            key: a PRNG key.
            n: how many records to draw.
            sample_shape: the shape of the batch of independent sequences.
            method: `Rejection()`, `Inversion()` or `Direct()`. All are exact.
            log: whether to return logarithms. The early records of a tiny shape underflow to 0
                otherwise.

        Raises:
            ValueError: if `Direct` runs out of its budget. Under `jit` those records are NaN.
        """
        return _at_rate(self._draw(key, n, sample_shape, method), self._arguments()[1], log)

    def sample_with_times(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Method = _DEFAULT,
        log: bool = False,
    ) -> Records:
        """The values that `sample` draws from this key, jointly with their log record times.

        The wait after a record x is geometric with success probability sf(x). Times grow as eⁿ.

        Args:
            key: a PRNG key.
            n: how many records to draw.
            sample_shape: the shape of the batch of independent draws.
            method: `Rejection()`, `Inversion()` or `Direct()`. All are exact.
            log: whether the values are logarithms too. The times always are.
        """
        records = self._draw(key, n, sample_shape, method)
        shape, rate = self._arguments()
        log_times = records.log_times
        if log_times is None:
            log_times = _log_times(key, *lax.stop_gradient((shape, records)))
        return Records(_at_rate(records, rate, log), log_times)

    def record(self, rank: Numbers) -> Record:
        """The law of the record of this rank, 1 being the first. Ranks broadcast with the batch."""
        self._arguments()
        require_rank("rank", as_floats(rank)[0])
        return Record(self.shape, self.rate, rank)

    def mean(self, n: int) -> Array:
        """The means of the first n records, by quadrature, of the batch's shape + (n,)."""
        shape, rate = self._arguments()
        ranks = np.arange(1, require_size("n", n) + 1)
        return Record(shape[..., None], rate[..., None], ranks).mean()

    def covariance(self, n: int) -> Array:
        """The covariances of the first n records, by quadrature, of the batch's shape + (n, n)."""
        return _covariance(*self._arguments(), require_size("n", n))

    def log_likelihood(self, records: Numbers, *, log: bool = False) -> Array:
        """The joint log-density of the first records, given along the last axis.

        It is Σ log h(xₖ) + log sf(xₙ), with h the hazard rate of the gamma law, and −∞ unless the
        records are positive and in increasing order. With `log`, the argument holds their
        logarithms; the density is still that of the records. It is differentiable in everything.

        >>> round(float(egp.records.GammaRecords(1.0).log_likelihood([0.5, 1.0, 3.0])), 4)
        -3.0
        """
        shape, rate, records = self._arguments(records)
        require_sequence("records", records)
        return _log_likelihood(shape, rate, records, log)

    def _arguments(self, *arguments: Numbers) -> tuple[Array, ...]:
        """The shape, the rate and `arguments` in one dtype, after the checks."""
        model, *cast = self._checked(*arguments)
        return model.shape, model.rate, *cast

    def _draw(self, key: Array, n: int, sample_shape: Sequence[int], method: Method) -> Draw:
        shape, rate = self._arguments()
        require_method(method)
        n, sizes = require_size("n", n), as_shape("sample_shape", sample_shape)
        method._check(n)
        result = _draw(key, shape, rate, method, n, sizes)
        refuse_nan(result.logs, method._failure(n))
        return result


def _masked(shape: Array, rate: Array) -> tuple[Array, Array]:
    model = GammaRecords(shape, rate)._nan_where_invalid()
    return model.shape, model.rate


@compiled("n", "sample_shape")
def _draw(
    key: Array, shape: Array, rate: Array, method: Method, n: int, sample_shape: tuple[int, ...]
) -> Draw:
    def draw(stream: Stream, shape: Array, rate: Array) -> Draw:
        return method._draw(stream.fork(0), jnp.where(jnp.isnan(rate), np.nan, shape), n)

    full = sample_shape + np.broadcast_shapes(shape.shape, rate.shape)
    return draw_array(draw, key, full, *_masked(shape, rate))


@compiled("in_logs")
def _at_rate(records: Draw, rate: Array, in_logs: bool) -> Array:
    scale = jnp.broadcast_to((log(rate) if in_logs else rate)[..., None], records.logs.shape)
    return records.logs - scale if in_logs else records.values / scale


@compiled()
def _log_times(key: Array, shape: Array, records: Draw) -> Array:
    """The logarithms of the record times, given the records.

    The wait after a record x is geometric with success probability 1 − F(x), where F is the gamma
    cdf. It is drawn as 1 + ⌊E / −log F(x)⌋ for a standard exponential E, and the times are the
    running sums of the waits, from 1.
    """
    *batch, n = records.logs.shape
    shapes = shape[..., None] if shape.ndim else shape
    tails = map_elements(gamma_tails, shapes, records.values, records.logs)
    # Far out −log F is sf, and only its logarithm is left.
    log_rate = jnp.where(tails.upper < LOG_NEGLIGIBLE, tails.upper, log(-tails.lower))
    gaps = draw_array(lambda s: draw_exponentials(s.fork(1), n, shape.dtype), key, tuple(batch))
    log_ratio = log(gaps) - log_rate
    log_waits = jnp.where(log_ratio > -LOG_NEGLIGIBLE, log_ratio, log1p(jnp.floor(exp(log_ratio))))
    first = jnp.where(jnp.isnan(log_waits[..., :1]), np.nan, jnp.zeros_like(gaps[..., :1]))
    steps = jnp.concatenate([first, log_waits[..., :-1]], axis=-1)
    return running(libm.logaddexp, steps, axis=-1)


@compiled("n")
def _covariance(shape: Array, rate: Array, n: int) -> Array:
    shape, rate = _masked(shape, rate)
    matrices = map_scalars(partial(covariance, n=n), shape)
    return jnp.divide(*jnp.broadcast_arrays(matrices, rate[..., None, None] ** 2))


@compiled("in_logs")
def _log_likelihood(shape: Array, rate: Array, records: Array, in_logs: bool) -> Array:
    parameters = [value[..., None] if value.ndim else value for value in _masked(shape, rate)]

    def terms(shape: Array, rate: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
        tails = gamma_tails(shape, rate * x, log(rate) + log_x)
        return -tails.upper_ratio - log_x, tails.upper

    def log_density(x: Array, log_x: Array) -> Array:
        log_hazards, log_sf = map_elements(terms, *parameters, x, log_x)
        return log_hazards.sum(-1) + log_sf[..., -1]

    return on_ordered(log_density, records, in_logs=in_logs, rising=True)
