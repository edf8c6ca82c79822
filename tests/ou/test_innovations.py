"""Draws against their Laplace transforms. float32 is the harder case, so most run in it alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from egpjax import ou
from tests.support import KEY, assert_mean, assert_share, assert_uniform

STEPS = np.array([0.03, 0.3, 2.3, 2.5, 12, 200, 1e4], np.float32)
RHO = np.exp(-np.float64(STEPS))


def assert_transform(draws, exponent, rho, points=(0.3, 5)):
    """`exponent(s)` is −log E exp(−sX) of the stationary law."""
    for s in points:
        assert_mean(np.exp(-s * np.float64(draws)), np.exp(exponent(rho * s) - exponent(s)))


def levy_exponent(g):
    def exponent(s):
        def integrand(t):
            return g(np.exp(t)) * -np.expm1(-s * np.exp(t))

        return integrate.quad(integrand, -60, 40, points=[-5, 0, 5], limit=200)[0]

    return np.vectorize(exponent)


def test_gamma_innovations_and_their_atom():
    steps = np.append(STEPS, np.float32([1e-8, 0, np.inf]))
    draw = jax.jit(lambda shape: ou.Gamma(shape, 2).innovation(step=steps).sample(KEY, (30_000,)))
    for shape in (0.25, 2.5, 1e7):
        draws = np.float64(draw(np.float32(shape)))
        assert (draws[:, -2] == 0).all()
        assert_uniform(stats.gamma.cdf(2 * draws[:, -1], shape))
        mean = shape * (1 - RHO) / 2
        assert_mean(draws[:, :-3], mean)
        assert_mean((draws[:, :-3] - mean) ** 2, shape * (1 - RHO**2) / 4)
        if shape < 10:
            assert_transform(draws[:, :-3], lambda s, a=shape: a * np.log1p(s / 2), RHO)
            for column, rho in zip(draws.T[:5], RHO, strict=False):
                assert_share(column == 0, rho**shape)
    # Only the largest shape has jumps enough to test in a step of 1e-8.
    assert_share(draws[:, -3] == 0, np.exp(-0.1))
    assert_mean(draws[:, -3], 0.05)
    assert np.isnan(draw(np.float32(-1))).all()


def test_tempered_stable_innovations():
    @jax.jit
    def draw(alpha, mass, steps):
        return ou.TemperedStable(alpha, mass, 2).innovation(step=steps).sample(KEY, (8000,))

    for a, mass in [(0.02, 10), (0.4, 1), (0.9, 3)]:
        draws = draw(*np.float32([a, mass]), STEPS)
        assert_transform(draws, lambda s, a=a, m=mass: m * ((2 + s) ** a - 2**a), RHO)
    # As the step tends to 0, the exponent is the step times s times the stationary one's slope.
    draws = np.float64(draw(*np.float32([0.4, 1e8]), np.full_like(STEPS, 1e-8)))
    assert_mean(np.exp(-3 * draws.ravel()), np.exp(-3 * 0.4 * 5**-0.6))
    # Only a step too long to need its jumps is affordable at this mass.
    draws = np.float64(draw(*np.float32([0.5, 1e12]), STEPS))
    assert np.isnan(draws[:, :5]).all()
    assert_mean((draws[:, 5:] / (1e12 * 0.5**1.5) - 1) ** 2, 2**-0.5 / 1e12)


def test_inverse_gaussian_innovations(dtype):
    draws = ou.InverseGaussian(1.5, 2).innovation(step=dtype(STEPS)).sample(KEY, (30_000,))
    assert draws.dtype == dtype
    assert (draws > 0).all()
    assert_transform(draws, lambda s: 1.5 * (np.sqrt(4 + 2 * s) - 2), RHO)
    short = ou.InverseGaussian(1e8, 2).innovation(step=np.full(7, 1e-8, dtype))
    draws = np.float64(short.sample(KEY, (30_000,)))
    assert_mean(np.exp(-3 * draws.ravel()), np.exp(-3 / np.sqrt(10)))


def test_weibull_innovations_and_compounded_draws():
    law = ou.WeibullShotNoise(np.float32(0.8), 0.5, 2)
    draws = law.innovation(step=STEPS).sample(KEY, (20_000,))
    assert_transform(draws, levy_exponent(lambda y: 0.8 * np.exp(-np.sqrt(y / 2))), RHO)
    assert_share(draws[:, 1] == 0, RHO[1] ** 0.8)
    root = np.sqrt(np.float64(law.compounded(0.25).sample(KEY, (50_000,))) / 2)
    assert_uniform((special.exp1(root) - special.exp1(2 * root)) / np.log(2))


@pytest.mark.parametrize(
    "given",
    [{}, {"isf": lambda q: -jnp.log(q)}, {"sampler": jax.random.exponential}],
    ids=["sf", "isf", "sampler"],
)
def test_shot_noise_of_exponential_jumps_is_gamma_even_at_a_small_tau(given):
    draws = ou.FiniteActivity(0.03, lambda y: jnp.exp(-y), **given).sample(KEY, (1000,))
    assert_uniform(stats.gamma.cdf(draws, 0.03))


def inverse_gaussian_g(y, exp=np.exp):
    return 1.5 * exp(-2 * y) / (2 * np.pi * y) ** 0.5


@pytest.mark.parametrize(
    "target",
    [ou.InverseGaussian(1.5, 2), ou.InfiniteActivity(lambda y: inverse_gaussian_g(y, jnp.exp))],
    ids=["built-in", "custom"],
)
def test_the_approximation_has_its_own_transform_and_the_stated_bias(target):
    law = ou.EpsilonApproximation(target, np.float32(0.02))
    draws = law.innovation(0.5).sample(KEY, (50_000,))
    assert_transform(draws, levy_exponent(lambda y: inverse_gaussian_g(max(y, 0.02))), 0.5)
    assert_share(draws == 0, 0.5 ** inverse_gaussian_g(0.02))
    lost = integrate.quad(inverse_gaussian_g, 0, 0.02)[0] - 0.02 * inverse_gaussian_g(0.02)
    assert_mean(draws, 0.5 * (0.75 - lost))


def test_inverse_levy_series_converges():
    draws = ou.Gamma(2).innovation(0.5).sample_series(KEY, 20, (20_000,))
    assert_transform(draws, lambda s: 2 * np.log1p(s), 0.5)
    draws = ou.InverseGaussian(np.float32(0.3), 1).innovation(0.5).sample_series(KEY, 50, (10_000,))
    assert_transform(draws, lambda s: 0.3 * (np.sqrt(1 + 2 * s) - 1), 0.5)
