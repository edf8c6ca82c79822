"""Oscillating, jumping and singular models, compiled whole, against independent values."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import egpjax as egp
from egpjax.curves import Power
from tests import models
from tests.support import assert_close, by_dtype

X = np.array([0.05, 0.5, 2.0, 6.0, 20.0])


@jax.jit
def log_values(process, stop, x):
    return jnp.stack(process.marginal(stop)._log_values(x))


def oscillating(t, numpy=jnp):
    return 2 + numpy.sin(9 * t)


def test_an_oscillating_rate(dtype):
    nodes, weights = special.roots_legendre(400)
    expected = models.gamma_sum_by_series(3 * weights, oscillating(1.5 * (nodes + 1), np), X, 400)
    actual = log_values(egp.ExtendedGammaProcess(2.0, oscillating), 3.0, X.astype(dtype))
    assert_close(actual, np.log(expected), by_dtype(dtype, 1e-4, 1e-9))


def test_a_rate_whose_jump_is_not_listed(dtype):
    process = egp.ExtendedGammaProcess(2.0, lambda t: jnp.where(t < 0.7, 4.0, 1.0))
    expected = models.gamma_sum_by_series(np.array([1.4, 4.6]), np.array([4.0, 1.0]), X, 400)
    actual = log_values(process, 3.0, X.astype(dtype))
    assert_close(actual, np.log(expected), by_dtype(dtype, 1e-4, 1e-9))


def by_talbot(total, ratio, x):
    """For a = total × t^p and b = t^q on (0, 1], with `ratio` = q/p > 0, the exponent is
    ∫ log(1 + s/b) da = total × (log(1 + s) + ratio × ₂F₁(1, 1/ratio; 1 + 1/ratio; −1/s))."""
    order = 1 / mpmath.mpf(ratio)

    def transform(s):
        return mpmath.exp(
            -total * (mpmath.log(1 + s) + mpmath.hyp2f1(1, order, 1 + order, -1 / s) / order)
        )

    with mpmath.workdps(30):
        pdf = mpmath.invertlaplace(transform, x)
        cdf = mpmath.invertlaplace(lambda s: transform(s) / s, x)
        return [float(mpmath.log(value)) for value in (pdf, cdf, 1 - cdf)]


@pytest.mark.parametrize(("total", "p", "q"), [(3.0, 0.5, 0.35), (0.2, 2.0, 0.6), (2.0, 0.3, 0.8)])
def test_a_rate_that_vanishes_at_the_origin_gives_a_power_law_tail(total, p, q, dtype):
    x = np.array([0.05, 1.0, 10.0, 300.0, 1e4])
    expected = np.transpose([by_talbot(total, q / p, point) for point in x])
    process = egp.ExtendedGammaProcess(Power(total, p), Power(1.0, q))
    assert_close(log_values(process, 1.0, x.astype(dtype)), expected, by_dtype(dtype, 1e-4, 1e-9))
