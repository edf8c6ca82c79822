import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax.jumps import GeneralizedGamma
from tests.jumps.levy import ALPHA, MEANS, PRODUCTS, SIGMA, tail
from tests.support import KEY, assert_close, assert_uniform

RANKS = np.arange(1, 6)
TABLES = GeneralizedGamma(ALPHA[:, None], SIGMA[:, None])
SINGLE = jax.tree.map(np.float32, TABLES)


def test_means_match_the_reference():
    np.testing.assert_allclose(
        jax.jit(lambda law: law.mean())(TABLES.jump(RANKS)), MEANS, rtol=0, atol=1e-10
    )


def test_second_moments_match_quadrature_in_x_and_tables_4_and_5():
    log_x = np.arange(-60, 4, 0.05)
    alpha, sigma, x = ALPHA[:, None, None], SIGMA[:, None, None], np.exp(log_x)
    squares = 0.1 * special.gammainc(RANKS[:, None], tail(alpha, sigma, log_x)) @ x**2
    variances = jax.jit(lambda law: law.var())(SINGLE.jump(RANKS))
    np.testing.assert_allclose(variances, squares - MEANS**2, rtol=2e-5)

    m, n = np.triu_indices(5)
    products = GeneralizedGamma(1, np.float32([[0], [0.5]])).product_moment
    products = np.float64(jax.jit(products)(m + 1, n + 1))
    np.testing.assert_allclose(products[:, m == n], squares[[1, 4]], rtol=1e-5)
    np.testing.assert_allclose(products, list(PRODUCTS.values()), rtol=0.02, atol=1e-4)
    # E[J₁ J₂]: the second jump is at x, and a single one above it adds ∫ₓ^∞ w ν(w) dw.
    sigma = np.array([[0], [0.5]])
    above = special.gamma(1 - sigma) * special.gammaincc(1 - sigma, x)
    expected = 0.05 * np.sum(x ** (1 - sigma) * np.exp(-x - tail(1, sigma, log_x)) * above, 1)
    np.testing.assert_allclose(products[:, 1], expected, rtol=1e-5)


def test_law_of_a_jump_is_that_of_a_poisson_count():
    alpha, sigma = ALPHA[:, None], SIGMA[:, None]

    @jax.jit
    def evaluate(law, x):
        logs = law._log_values(x)  # The three public calls would each be compiled.
        return logs.cdf, logs.sf, logs.pdf, law.ppf(0.1), law.sample(KEY, (200,))

    x = np.float32([1e-3, 0.2, 1, 15, -1, 0, np.inf])[:, None, None]
    *logs, deciles, draws = (np.float64(v) for v in evaluate(SINGLE.jump(RANKS), x))
    x, logs = np.float64(x[:4]), np.array(logs)
    count = tail(alpha, sigma, np.log(x))
    terms = stats.poisson.logpmf(RANKS - 1, count)
    assert_close(logs[0, :4], np.logaddexp.accumulate(terms, -1), 1e-5)
    assert_close(logs[1, :4], stats.poisson.logsf(RANKS - 1, count), 1e-5)
    assert_close(logs[2, :4], terms + np.log(alpha * x ** (-1 - sigma)) - x, 1e-5)
    np.testing.assert_array_equal(np.exp(logs[:, 4:, 4, 0]), [[0, 0, 1], [1, 1, 0], [0, 0, 0]])

    def cdf(x):
        return special.gammaincc(RANKS, tail(alpha, sigma, np.log(x)))

    np.testing.assert_allclose(cdf(deciles), 0.1, rtol=2e-5)
    assert_uniform(cdf(draws))


def test_joint_density_and_its_gradient_match_mpmath():
    jumps = np.array([1.5, 0.4, 0.01])

    def exact(alpha, sigma):
        levy = sum(mpmath.log(alpha) - (1 + sigma) * mpmath.log(x) - x for x in jumps.tolist())
        return levy - alpha * mpmath.gammainc(-sigma, jumps[-1])

    processes = GeneralizedGamma(np.array([0.7, 3.0]), np.array([0, 0.6]))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda p: p.logpdf(jumps))))(processes)
    with mpmath.workdps(30):
        expected = [
            [mpmath.diff(exact, point, order, h=1e-9) for point in [(0.7, 0), (3, 0.6)]]
            for order in [(0, 0), (1, 0), (0, 1)]
        ]
    np.testing.assert_allclose([value, slope.alpha, slope.sigma], np.float64(expected), rtol=1e-11)


def test_density_of_the_ratios_is_that_of_theorem_5_and_vanishes_off_its_support():
    ratios = np.float32([[0.5, 0.25], [0.5, 1.5], [0, 0.5]])
    value = jax.jit(GeneralizedGamma(2, 0.5).logpdf_ratios)(np.float32(2), ratios)
    powers = np.log(2**3 * 2 ** (-1 - 1.5) * 0.5 ** (-1 - 1) * 0.25 ** (-1 - 0.5))
    expected = powers - (2 + 1 + 0.25) - tail(2, 0.5, np.log(0.25))
    np.testing.assert_allclose(value, [expected, -np.inf, -np.inf], rtol=2e-6)


def test_concrete_bad_arguments_raise():
    with pytest.raises(ValueError, match=r"rank must be a whole number from 1 up, got 1\.5"):
        TABLES.jump(1.5)
    with pytest.raises(ValueError, match="m must be a whole number"):
        TABLES.product_moment(0, 1)
    with pytest.raises(ValueError, match="jumps must hold its values on a last axis"):
        TABLES.logpdf(1.0)
    with pytest.raises(ValueError, match="s must be at least -1"):
        TABLES.laplace_transform(-2)
