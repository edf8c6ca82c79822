"""What every law on [0, ∞] shares: the `jax.scipy.stats` methods, their edges, and quantiles."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .blocks import when_any
from .checks import as_shape, has_nan, require_number, require_probability
from .roots import find_root
from .trees import as_floats


class LogValues(NamedTuple):
    """The logarithms of the density and of both tails."""

    pdf: Array
    cdf: Array
    sf: Array


Evaluator = Callable[[Array], LogValues]


class Law:
    """The law of a non-negative variable, batched over its parameters.

    Arguments broadcast against the batch. A subclass is a pytree that supplies the private hooks,
    which run compiled, with every leaf in one float dtype.
    """

    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density."""
        return self._log_values(x).pdf

    def logcdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), accurate far into the left tail."""
        return self._log_values(x).cdf

    def logsf(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate far into the right tail."""
        return self._log_values(x).sf

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return jnp.exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return jnp.exp(self.logsf(x))

    def ppf(self, q: ArrayLike) -> Array:
        """The x with P(X ≤ x) = q."""
        require_probability("q", q)
        return self._call(quantile, q, upper=False)

    def isf(self, q: ArrayLike) -> Array:
        """The x with P(X > x) = q."""
        require_probability("q", q)
        return self._call(quantile, q, upper=True)

    def mean(self) -> Array:
        """The expectation."""
        return self._call(_hook, name="_mean")

    def var(self) -> Array:
        """The variance."""
        return self._call(_hook, name="_var")

    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        """Exact draws, of shape `sample_shape` + the batch's."""
        return self._call(partial(_draw, key), sample_shape=as_shape("sample_shape", sample_shape))

    def _log_values(self, x: ArrayLike) -> LogValues:
        require_number("x", x)
        return self._call(_log_values, x)

    def _call(self, compiled: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Cast, check what is concrete, run, and explain a NaN in a concrete result."""
        law, *cast = self._cast(*arguments)
        law._check()
        result = compiled(law, *cast, **options)
        if has_nan(result):
            law._explain_nan()
        return result

    def _cast(self, *arguments: Any) -> tuple[Any, ...]:
        return as_floats(self, *arguments)

    def _explain_nan(self) -> None:
        raise ValueError(
            f"{type(self).__name__} cannot be computed to working precision for these values. "
            "Try float64, or less extreme parameters."
        )

    def _check(self) -> None:
        """Raise for concrete bad parameters."""
        raise NotImplementedError

    def _evaluator(self) -> Evaluator:
        """A function of x in [0, ∞), NaN for bad parameters. Work done here is shared by all x."""
        raise NotImplementedError

    def _last(self) -> Array | None:
        """For a law that may put mass at infinity: an x beyond which it has no other, else inf."""
        return None

    def _is_zero(self) -> Array | bool:
        """Whether the law is a point mass at 0."""
        return False

    def _quantile_guess(self, log_cdf: Array, log_sf: Array) -> Array:
        """Where to start looking for log x, given the logarithms of both tails there."""
        return jnp.log(self._mean()) + jnp.zeros_like(log_cdf)

    def _mean(self) -> Array:
        raise NotImplementedError

    def _var(self) -> Array:
        raise NotImplementedError

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        raise NotImplementedError


@partial(jax.jit, static_argnames="name")
def _hook(law: Law, name: str) -> Array:
    return getattr(law, name)()


@partial(jax.jit, static_argnames="sample_shape")
def _draw(key: Array, law: Law, sample_shape: tuple[int, ...]) -> Array:
    return law._sample(key, sample_shape)


@jax.jit
def _log_values(law: Law, x: Array) -> LogValues:
    below, beyond = x < 0, x == np.inf
    layout = jax.eval_shape(law._last)
    last = jnp.full(() if layout is None else layout.shape, np.inf, x.dtype)
    if layout is not None:
        last = when_any(beyond, lambda _: law._last(), last)
    certain = beyond & (last == np.inf)
    inner = law._evaluator()(jnp.where(below | certain, 0, jnp.where(beyond, last, x)))
    values = LogValues(
        jnp.where(below | beyond, -np.inf, inner.pdf),
        jnp.where(below, -np.inf, jnp.where(certain, 0, inner.cdf)),
        jnp.where(below, 0, jnp.where(certain, -np.inf, inner.sf)),
    )
    return LogValues(*(jnp.where(jnp.isnan(inner.cdf), np.nan, value) for value in values))


@partial(jax.jit, static_argnames="upper")
def quantile(law: Law, q: Array, upper: bool) -> Array:
    limits = jnp.finfo(q.dtype)
    inside = (q > 0) & (q < 1)
    tails = jnp.log(jnp.where(inside, q, 0.5)), jnp.log1p(-jnp.where(inside, q, 0.5))
    log_cdf, log_sf = tails[::-1] if upper else tails
    last = law._last()
    lowest = np.log(limits.tiny).item() + 1
    highest = jnp.fmin(
        jnp.log(np.inf if last is None else last), np.log(limits.max).item() - 1
    ).astype(q.dtype)
    guess = jnp.clip(lax.stop_gradient(law._quantile_guess(log_cdf, log_sf)), lowest, highest)
    log_x = _solve_quantile(law._evaluator(), guess, log_cdf, log_sf, (lowest, highest))
    # Below the smallest float the answer is 0; that includes every quantile of an atom at 0.
    x = jnp.where(
        log_x <= lowest + 1, 0, jnp.where(log_x >= highest - 1e-3, np.inf, jnp.exp(log_x))
    )
    edge = jnp.where((q == (0 if upper else 1)) & ~jnp.asarray(law._is_zero()), np.inf, 0)
    return jnp.where((q >= 0) & (q <= 1) & ~jnp.isnan(x), jnp.where(inside, x, edge), np.nan)


def _solve_quantile(
    evaluate: Evaluator, guess: Array, log_cdf: Array, log_sf: Array, bounds: tuple[Any, Any]
) -> Array:
    """log x at which the smaller tail has its target value."""
    left = log_cdf < log_sf

    def with_slope(log_x: Array) -> tuple[Array, Array]:
        values = evaluate(jnp.exp(log_x))
        # Both tails are nearly straight in log x: the left as it is, the right after another log.
        tail = jnp.where(left, values.cdf, values.sf)
        flat = (tail == -np.inf) | (tail == 0) | (values.pdf == -np.inf)
        side = jnp.sign(jnp.where(left, tail - log_cdf, log_sf - tail))
        tail = jnp.where(flat, -1, tail)
        value = jnp.where(left, tail - log_cdf, jnp.log(tail / log_sf))
        slope = jnp.exp(values.pdf + log_x - tail) / jnp.where(left, 1, -tail)
        # A constant function would give the implicit derivative a zero denominator.
        level = lax.stop_gradient(side) + (log_x - lax.stop_gradient(log_x))
        return jnp.where(flat, level, value), jnp.where(flat, np.nan, slope)

    return find_root(lambda y: with_slope(y)[0], guess, *bounds, with_slope=with_slope)
