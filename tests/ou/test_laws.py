"""Transforms, moments and densities of the self-decomposable laws."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special

from egpjax import ou
from tests.support import KEY, assert_close, by_dtype

STEPS = np.array([1e-8, 0.7, 30, np.inf])


def exponent_by_quadrature(g, s, step):
    def integrand(t):
        y = np.exp(t)
        return g(y) * np.exp(-s * np.exp(-step) * y) * -np.expm1(s * np.expm1(-step) * y)

    return integrate.quad(integrand, -200, 60, points=[-20, 0, 10], epsabs=0, epsrel=1e-12)[0]


@pytest.mark.parametrize(
    ("law", "g"),
    [
        (ou.Gamma(2.5, 3), lambda y: 2.5 * np.exp(-3 * y)),
        (ou.WeibullShotNoise(2, 0.5, 3), lambda y: 2 * np.exp(-np.sqrt(y / 3))),
        (ou.InverseGaussian(2, 3), lambda y: 2 * np.exp(-4.5 * y) / np.sqrt(2 * np.pi * y)),
        (
            ou.TemperedStable(0.8, 2, 3),
            lambda y: 1.6 * y**-0.8 * np.exp(-3 * y) / special.gamma(0.2),
        ),
    ],
    ids=["gamma", "weibull", "inverse-gaussian", "tempered"],
)
def test_transforms_and_cumulants_follow_from_the_levy_density(law, g):
    s = np.array([0, 0.1, 4])
    expected = [[exponent_by_quadrature(g, x, step) for step in STEPS] for x in s]
    actual = law.innovation(step=STEPS).laplace_transform(s[:, None])
    np.testing.assert_allclose(-np.log(actual), expected, rtol=1e-10, atol=5e-16)
    third = integrate.quad(lambda y: y * y * g(y), 0, np.inf, epsrel=1e-11)[0]
    assert law.innovation(0.5).cumulant(3) == pytest.approx(third * 7 / 8, rel=1e-9)


def test_a_custom_law_has_power_tails_continued_and_divergence_noticed(dtype):
    def variance(power):
        return ou.FiniteActivity(2, lambda y: (1 + y) ** -power).var()

    powers = np.array([1.5, 2, 2.25, 9, -1], dtype)
    expected = [np.inf, np.inf, 2 / (1.25 * 0.25), 2 / 56, np.nan]
    np.testing.assert_allclose(
        jax.vmap(variance)(powers), expected, rtol=by_dtype(dtype, 2e-5, 1e-11)
    )


def test_a_constant_jump_gives_the_dickman_law_and_its_derivative():
    def transform(s):
        return ou.FiniteActivity(1.5, lambda y: y < 2).laplace_transform(s)

    value, slope = jax.jit(jax.value_and_grad(transform))(0.7)
    expected = np.exp(-1.5 * (special.exp1(1.4) + np.log(1.4) + np.euler_gamma))
    assert value == pytest.approx(expected, rel=1e-10)
    assert slope == pytest.approx(expected * 1.5 * np.expm1(-1.4) / 0.7, rel=1e-10)


def test_compounded_density_and_tails_match_theorem_one(dtype):
    steps, points = np.array([1e-8, 0.7, 1e4], dtype), np.array([1e-9, 0.3, 2, 60], dtype)

    def exact(y, step):
        """For Weibull jumps of power 3/2, whose S integrates to an exponential integral."""
        low, high = (mpmath.mpf(y) ** 1.5 * mpmath.exp(1.5 * min(x, 50)) for x in (0, step))
        sf = (mpmath.e1(low) - mpmath.e1(high)) / 1.5 / step
        pdf = (mpmath.exp(-low) - mpmath.exp(-high)) / y / step
        return [float(mpmath.log(value)) for value in (pdf, 1 - sf, sf)]

    with mpmath.workdps(60):
        pairs = [(mpmath.mpf(y), mpmath.mpf(x)) for y in points.tolist() for x in steps.tolist()]
        expected = np.reshape([exact(*pair) for pair in pairs], (4, 3, 3))
    law, y = ou.WeibullShotNoise(2, 1.5).compounded(step=steps), points[:, None]
    actual = np.stack([law.logpdf(y), law.logcdf(y), law.logsf(y)], -1)
    assert_close(actual, expected, by_dtype(dtype, 1e-5, 1e-12))


def test_compounded_gamma_is_lawrances_law():
    law = ou.Gamma(3).compounded([0.25, 1])
    np.testing.assert_allclose(law.laplace_transform(2), [0.5, 1 / 3])
    np.testing.assert_allclose(law.mean(), [0.75 / np.log(4), 1])
    y = np.array([[-1], [0], [1], [np.inf]])
    inside = [(np.exp(-1) - np.exp(-4)) / np.log(4), np.exp(-1)]
    np.testing.assert_allclose(law.pdf(y), [[0, 0], [3 / np.log(4), 1], inside, [0, 0]])


def test_bias_of_the_approximation_matches_its_formula(dtype):
    eps = np.array([1e-9, 1e-2, 3], dtype)
    target = ou.InverseGaussian(1.5, 2)
    bias = jax.vmap(lambda eps: ou.EpsilonApproximation(target, eps).bias(0.25))(eps)
    eps = np.float64(eps)
    lost = 0.75 * special.erf(np.sqrt(2 * eps)) - 1.5 * np.sqrt(eps / 2 / np.pi) * np.exp(-2 * eps)
    np.testing.assert_allclose(bias, -0.75 * lost, rtol=by_dtype(dtype, 1e-5, 1e-11))


def test_zero_probability_is_rho_to_the_tau():
    rho = np.array([0, 0.3, 1])
    np.testing.assert_allclose(ou.Gamma(2.5).innovation(rho).zero_probability(), rho**2.5)
    innovation = ou.InverseGaussian(1, 1).innovation(rho)
    np.testing.assert_array_equal(innovation.zero_probability(), [0, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ou.Gamma(-1).mean(), "shape must be positive"),
        (lambda: ou.Gamma([1, 2], [1, 2, 3]).mean(), "must broadcast together"),
        (lambda: ou.TemperedStable(1, 1).mean(), "alpha must be strictly"),
        (lambda: ou.Gamma(1).innovation(1.5), "rho must be between"),
        (lambda: ou.Gamma(1).innovation(), "either rho or step"),
        (lambda: ou.Gamma(1).compounded(0).pdf(1), "rho > 0"),
        (lambda: ou.Gamma(1).laplace_transform(-1), "s must be"),
        (lambda: ou.Gamma(1).innovation(0).sample_series(KEY, 5), "finite for the series"),
        (lambda: ou.FiniteActivity(1, lambda y: np.exp(-y)).mean(), "sf must be a function that"),
        (lambda: ou.InfiniteActivity(lambda y: 1 - jnp.exp(-y)).mean(), "not a decreasing"),
        (lambda: ou.InfiniteActivity(lambda y: y**-0.5).sample(KEY), "EpsilonApproximation"),
        (lambda: ou.EpsilonApproximation(jnp.exp, 0.1).mean(), "ou.InfiniteActivity"),
    ],
)
def test_concrete_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()
