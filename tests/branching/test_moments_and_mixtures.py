import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax import branching, ou
from tests.support import KEY, assert_close, assert_mean, by_dtype

COUNTS = np.arange(40)


def coefficients(function):
    """Of a generating function, by Cauchy's formula on a circle of radius 0.8."""
    values = function(0.8 * np.exp(2j * np.pi * np.arange(512) / 512))
    return np.fft.fft(values).real[:40] / 512 / 0.8**COUNTS


@pytest.mark.parametrize(
    "law, function, var",
    [
        (branching.Sibuya(0.4, 0.7), lambda s: 1 - 0.7 * (1 - s) ** 0.4, np.inf),
        (branching.StableOffspring(0.4, 0.5), lambda s: s + 0.5 * (1 - s) ** 1.4, np.inf),
        (branching.StableOffspring(1.0, 0.3), lambda s: s + 0.3 * (1 - s) ** 2, 0.6),
        (branching.Tabulated([0.5, 0.25, 0.25]), lambda s: (2 + s + s * s) / 4, 11 / 16),
        (branching.DiscreteStable(0.6, 3.0), lambda s: np.exp(-3 * (1 - s) ** 0.6), np.inf),
        (branching.DiscreteStable(1.0, 3.0), lambda s: np.exp(-3 * (1 - s)), 3),
        (
            branching.CriticalOffspring(branching.Tabulated([0.5, 0.5])),
            lambda s: (1 + s) ** 2 / 4,
            0.5,
        ),
    ],
)
def test_cdf_and_variance(law, function, var):
    assert_close(law.cdf(COUNTS + 0.5), coefficients(function).cumsum(), 1e-9)
    assert law.var() == pytest.approx(var)


@pytest.mark.extra
def test_the_discrete_stable_cdf_far_out(dtype):
    """At index ½, P(S ≤ x) = erfc(d / (2 √x)), and a huge count is its mean."""
    k, d = np.array([1e7, 1e9, 1e12, -1, np.inf], dtype), np.array([[1.0], [1e4]], dtype)
    expected = np.where(k < 0, 0, special.erfc(d / (2 * np.sqrt(np.abs(k)))))
    assert_close(branching.DiscreteStable(0.5, d).cdf(k), expected, by_dtype(dtype, 1e-4, 1e-6))


def test_the_moments_of_branching_processes():
    offspring, arrivals = branching.Tabulated([0.25, 0.25, 0.5]), branching.Tabulated([0.5, 0.5])
    f, g = (np.polynomial.Polynomial(law.probabilities) for law in (offspring, arrivals))
    masses = (f(f) ** 3 * g(f) * g).coef
    peer = stats.rv_discrete(values=(np.arange(len(masses)), masses))
    process = branching.GaltonWatson(offspring, arrivals)
    assert_close([process.mean(2, initial=3), process.var(2, initial=3)], peer.stats(), 1e-12)
    heavy = branching.GaltonWatson(branching.StableOffspring(0.5, 0.5))
    assert heavy.var(2, initial=[0, 1]).tolist() == [0, np.inf]
    cbi = branching.StableCBI([1.0, 0.5, 0.5], 2.0, [3.0, 0.0, 1.0])
    peer = stats.ncx2(3, 5, scale=2)
    assert cbi.mean(2.0, initial=10.0).tolist() == [peer.mean(), 10, np.inf]
    assert cbi.var(2.0, initial=10.0).tolist() == [peer.var(), np.inf, np.inf]


@pytest.mark.extra
def test_a_gamma_mixture_of_poissons_is_negative_binomial(dtype):
    law, peer = branching.MixedPoisson(ou.Gamma(2.5, 0.25)), stats.nbinom(2.5, 0.2)
    k, tolerance = np.array([0, 1, 10, 300], dtype), by_dtype(dtype, 1e-4, 1e-9)
    assert_close(law.logpmf(k), peer.logpmf(k), tolerance)
    assert_close(law.cdf(k), peer.cdf(k), tolerance)
    assert_close(law.generating_function([0, 0.5, 1]), [0.2**2.5, 3**-2.5, 1], tolerance)
    assert_close([law.mean(), law.var()], peer.stats(), tolerance)


@pytest.mark.parametrize(
    "mixing",
    [
        lambda key: jax.random.exponential(key) * 0.8,
        pytest.param(egp.ExtendedGammaProcess(1.0, 1.25).marginal(1.0), marks=pytest.mark.extra),
    ],
    ids=["function", "law"],
)
def test_mixed_poisson_offspring(mixing):
    paths = branching.GaltonWatson(branching.MixedPoisson(mixing)).sample(KEY, 2, (900,), initial=3)
    assert_mean(paths[:, 1:], [2.4, 1.92])
    assert_mean(paths[:, 1] == 0, 1.8**-3)


def test_the_estimator_by_derivatives_is_unbiased():
    process, scale = branching.StableCBI(0.5, 1.0, 0.25), 1.5**2

    def derivative(n, x):
        return (1 - 2 * (n % 2)) * 0.3**n * jnp.exp(-0.3 * x)

    u = 1 + (0.3 * scale) ** 0.5
    expected = u**-0.5 * np.exp(-2 * 0.3 / u**2)
    assert_mean(process.sample_expectation(KEY, derivative, 3.0, (10**5,), initial=2.0), expected)
