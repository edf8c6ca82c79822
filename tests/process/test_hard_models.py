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
from tests.support import assert_close, by_dtype, float64_is_extra, single_precision

X = np.array([0.05, 0.5, 2.0, 6.0, 20.0])


@jax.jit
def log_values(process, stop, x):
    return jnp.stack(process.marginal(stop)._log_values(x))


def oscillating(t, numpy=jnp):
    return 2 + numpy.sin(9 * t)


@float64_is_extra
def test_an_oscillating_rate(dtype):
    nodes, weights = special.roots_legendre(400)
    expected = models.gamma_sum_by_series(3 * weights, oscillating(1.5 * (nodes + 1), np), X, 400)
    actual = log_values(egp.ExtendedGammaProcess(2.0, oscillating), 3.0, X.astype(dtype))
    assert_close(actual, np.log(expected), by_dtype(dtype, 1e-4, 1e-9))


@float64_is_extra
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
@float64_is_extra
def test_a_rate_that_vanishes_at_the_origin_gives_a_power_law_tail(total, p, q, dtype):
    x = np.array([0.05, 1.0, 10.0, 300.0, 1e4])
    expected = np.transpose([by_talbot(total, q / p, point) for point in x])
    process = egp.ExtendedGammaProcess(Power(total, p), Power(1.0, q))
    assert_close(log_values(process, 1.0, x.astype(dtype)), expected, by_dtype(dtype, 1e-4, 1e-9))


@float64_is_extra
def test_a_light_slow_start_of_a_steep_rate(dtype):
    nodes, weights = special.roots_legendre(200)
    t = 0.03 + 0.97 * (nodes + 1) / 2
    shapes, x = 0.485 * weights * 52 * 2.3 * t**1.3, np.array([90.0, 130.0, 170.0, 220.0])
    expected = models.gamma_sum_by_series(shapes, (t + 0.13) ** 1.9, x, 2000)
    law = egp.ExtendedGammaProcess(Power(52.0, 2.3), Power(1.0, 1.9, 0.13)).increment(0.03, 1.0)
    assert_close(law._log_values(x.astype(dtype)), np.log(expected), by_dtype(dtype, 5e-5, 1e-9))


@float64_is_extra
def test_a_tail_owed_to_a_dip_of_the_rate_before_a_heavy_piece(dtype):
    knots, rates = np.array([1.0, 1.05, 2.0]), np.array([1.0, 10.0, 10.0])
    rate = egp.curves.Interpolated(np.append(0, knots), np.append(3.0, rates))
    shape = egp.curves.Interpolated(np.array([0, 1.05, 2.0]), np.array([0, 1.6, 20.0]))
    nodes, weights = special.roots_legendre(100)
    shares, masses = (nodes + 1) / 2, weights / 2 * 1.6 / 1.05
    terms = np.r_[masses, 0.05 * masses, 18.4], np.r_[3 - 2 * shares, 1 + 9 * shares, 10]
    x = np.array([3.0, 15.0, 38.0])
    actual = egp.ExtendedGammaProcess(shape, rate).marginal(2.0)._log_values(x.astype(dtype))
    expected = np.log(models.gamma_sum_by_series(*terms, x, 1500))
    assert_close(actual, expected, by_dtype(dtype, 2e-5, 1e-10))


@pytest.mark.parametrize(("p", "stop"), [(1.1, 3e3), (0.3, 1e9)])
@float64_is_extra
def test_a_brief_run_in_is_not_overlooked(p, stop, dtype):
    """For b = 1 / (1 + exp(−t)), the mean is a(t) + Γ(p + 1)."""
    process = egp.ExtendedGammaProcess(Power(1.0, p), run_in)
    expected = stop**p + special.gamma(p + 1)
    np.testing.assert_allclose(
        process.marginal(stop).mean(), expected, by_dtype(dtype, 5e-6, 1e-11)
    )


def run_in(t):
    return 1 / (1 + jnp.exp(-t))


@pytest.mark.extra
def test_the_slow_end_of_a_large_shape_in_a_lifetime():
    """The density is owed to the rate at t, which is below that at any node of the rule."""
    life = egp.ExtendedGammaProcess(Power(3000.0, 2.8), Power(1950.0, -1.5)).lifetime(1.0)
    t = np.array([0.985, 1.0, 1.015])
    expected = np.log((life.cdf(t + 1e-7) - life.cdf(t - 1e-7)) / 2e-7)
    assert_close(life.logpdf(t), expected, 1e-7)
    with single_precision():
        assert_close(life.logpdf(t), expected, 1e-4)


@float64_is_extra
def test_life_quantiles_where_the_tails_are_steep(dtype):
    def reliability(t):
        """For a = 100 t² and b = 1/t, the exponent is ∫ 200 u log(1 + su) du."""

        def transform(s):
            exponent = (t * t - s**-2) * mpmath.log(1 + s * t) - t * t / 2 + t / s
            return mpmath.exp(-100 * exponent) / s

        with mpmath.workdps(80):
            return float(mpmath.invertlaplace(transform, 100))

    life = egp.ExtendedGammaProcess(Power(100.0, 2.0), Power(1.0, -1.0)).lifetime(100.0)
    times = life.ppf(np.array([0.01, 0.5, 0.99], dtype))
    actual = [reliability(mpmath.mpf(float(t))) for t in times]
    assert_close(actual, [0.99, 0.5, 0.01], by_dtype(dtype, 1e-5, 1e-10))
    steeper = egp.ExtendedGammaProcess(Power(27e3, 0.55), Power(6200.0, -1.85)).lifetime(1.0)
    q = np.array([0.001, 0.1, 0.9], dtype)
    assert_close(steeper.logcdf(steeper.ppf(q)), np.log(q), by_dtype(dtype, 1e-3, 1e-9))


def test_the_derivative_in_a_shape_of_zero_beside_a_large_one():
    def log_pdf(shape):
        return egp.GammaSum(jnp.stack([shape, 400.0]), np.array([0.7, 1.0])).logpdf(400.0)

    def by_series(shape):
        pdf = models.gamma_sum_by_series(np.array([shape, 400.0]), np.array([0.7, 1.0]), 400.0, 300)
        return np.log(pdf[0][0])

    expected = (4 * by_series(1e-3) - by_series(2e-3) - 3 * by_series(0.0)) / 2e-3
    np.testing.assert_allclose(jax.grad(log_pdf)(0.0), expected, 1e-5)


@pytest.mark.parametrize("p", [1.0, 2.0, 3.0])
@float64_is_extra
def test_moments_of_a_rate_that_vanishes_at_the_origin(p, dtype):
    """For a = t^p and b = t^(rp), ∫ da / bⁿ up to 1 is 1/(1 − nr), or diverges."""
    for r in (-1.0, 0.2, 0.3, 0.5, 0.6, 1.0, 2.0):
        law = egp.ExtendedGammaProcess(Power(1.0, p), Power(1.0, r * p)).marginal(1.0)
        expected = [1 / (1 - n * r) if n * r < 1 else np.inf for n in (1, 2)]
        np.testing.assert_allclose([law.mean(), law.var()], expected, by_dtype(dtype, 2e-5, 1e-10))


@float64_is_extra
def test_the_deep_tail_of_plain_functions_whose_rate_vanishes_slowly(dtype):
    """It is owed to one early jump: P(X > x) = A Γ(α) (Bx)^(−α) E (1 − Y/x)^(−α), for α = p/q. The
    sum Y of the others is nearly Gaussian."""
    total, p, last_rate, q = 4400.0, 2.4, 1900.0, 0.018
    process = egp.ExtendedGammaProcess(lambda t: total * t**p, lambda t: last_rate * t**q)
    mean, var = (total * p / (p - n * q) / last_rate**n for n in (1, 2))
    x, order = mean * np.linspace(3, 9, 13), p / q
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    others = (1 - (mean + var**0.5 * nodes) / x[:, None]) ** -order @ weights / weights.sum()
    expected = np.log(total * others) + special.gammaln(order) - order * np.log(last_rate * x)
    np.testing.assert_allclose(process.marginal(1.0).logsf(x.astype(dtype)), expected, 0, 0.05)
