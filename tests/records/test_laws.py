import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax.records import GammaRecords
from tests.reference import reference
from tests.support import KEY, assert_close, assert_uniform

TABLE = reference("moments")["gamma_record_moments"]
SHAPES, MEANS, VARIANCES = (np.array([c[name] for c in TABLE]) for name in ("shape", "mean", "var"))
RANKS = np.array(TABLE[0]["n"])


def test_means_match_the_reference():
    means = np.asarray(jax.jit(lambda model: model.mean(10))(GammaRecords(SHAPES, 2)))
    np.testing.assert_allclose(means[:, RANKS - 1], MEANS / 2, rtol=0, atol=1e-10)


def test_covariances_match_the_reference_and_closed_forms():
    moments = jax.jit(lambda model: (model.covariance(10), model.record(RANKS[:, None]).var()))
    matrices, variances = (4 * np.float64(v) for v in moments(GammaRecords(np.float32(SHAPES), 2)))
    np.testing.assert_allclose(variances.T, VARIANCES, rtol=2e-5)
    np.testing.assert_allclose(matrices[:, RANKS - 1, RANKS - 1], VARIANCES, rtol=2e-5)
    ranks = np.arange(1, 11)
    np.testing.assert_allclose(matrices[1], np.minimum.outer(ranks, ranks), rtol=2e-5)
    # Given the first record x, the second has the mean of the gamma law beyond x.
    a, x = SHAPES[:, None], np.exp(np.arange(-30, 4.5, 0.05))
    beyond = a * special.gammaincc(a + 1, x) / special.gammaincc(a, x)
    product = 0.05 * np.sum(x**2 * stats.gamma.pdf(x, a) * beyond, 1)
    np.testing.assert_allclose(matrices[:, 1, 0], product - MEANS[:, 0] * MEANS[:, 1], rtol=2e-5)


def test_law_of_a_record_is_gamma_in_the_cumulative_hazard():
    law = GammaRecords(np.float32(SHAPES[:, None]), 2).record(RANKS)
    parent = stats.gamma(SHAPES[:, None], scale=0.5)

    @jax.jit
    def evaluate(law, x):
        logs = law._log_values(x)  # The three public calls would each be compiled.
        return logs.cdf, logs.sf, logs.pdf, law.ppf(0.1), law.sample(KEY, (200,))

    x = np.float32([1e-6, 0.3, 4, 150, -1, 0, 3e38])[:, None, None]
    *logs, deciles, draws = (np.float64(v) for v in evaluate(law, x))
    x, logs = np.float64(x[:4]), np.array(logs)
    hazard = -parent.logsf(x)
    log_pdf = parent.logpdf(x) + (RANKS - 1) * np.log(hazard) - special.gammaln(RANKS)
    expected = stats.gamma.logcdf(hazard, RANKS), stats.gamma.logsf(hazard, RANKS), log_pdf
    assert_close(logs[:, :4], expected, 1e-5)
    edges = [[0, 0, 1], [1, 1, 0], [0, 2, 0]]
    np.testing.assert_allclose(np.exp(logs[:, 4:, 1, 0]), edges, rtol=1e-6)

    def cdf(x):
        return special.gammainc(RANKS, -parent.logsf(x))

    np.testing.assert_allclose(cdf(deciles), 0.1, rtol=2e-5)
    assert_uniform(cdf(draws))


def test_log_likelihood_and_its_gradient_match_mpmath():
    records = np.float32([[0.1, 0.8, 400], [0.1, 0.05, 3], [-1, 2, 3]])

    def exact(a, b):
        y = [b * x for x in records[0].tolist()]
        densities = sum(mpmath.log(b * v ** (a - 1) / mpmath.gamma(a)) - v for v in y)
        return densities - sum(mpmath.log(mpmath.gammainc(a, v, regularized=True)) for v in y[:-1])

    both = jax.vmap(jax.value_and_grad(GammaRecords.log_likelihood), (None, 0))
    value, slope = jax.jit(both)(GammaRecords(np.float32(2.5), np.float32(1.5)), records)
    with mpmath.workdps(30):
        expected = [float(mpmath.diff(exact, (2.5, 1.5), n)) for n in [(0, 0), (1, 0), (0, 1)]]
    result = np.array([value, slope.shape, slope.rate])
    np.testing.assert_allclose(result[:, 0], expected, rtol=1e-5)
    np.testing.assert_array_equal(result[:, 1:].T, [[-np.inf, 0, 0]] * 2)


def test_concrete_bad_arguments_raise():
    with pytest.raises(ValueError, match="rank must be a whole number from 1 up, got 0"):
        GammaRecords(1).record(0)
    with pytest.raises(ValueError, match="records must be numbers, got nan"):
        GammaRecords(1).log_likelihood([1, np.nan])
