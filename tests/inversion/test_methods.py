import jax
import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax.inversion import DiscretizedRate, PostWidder
from tests import models
from tests.models import PROCESSES
from tests.reference import eight

GRID = 0.01 + 0.1 * np.arange(40)
NODES, WEIGHTS = special.roots_legendre(40)
TABLE_6_CDF = models.gamma_sum_by_series(WEIGHTS, (NODES + 2) ** 2, GRID, 600)[1]


def mean_error(method):
    return np.mean(np.abs(models.PAPER.marginal(2.0).cdf(GRID, method=method) - TABLE_6_CDF))


@pytest.mark.parametrize(
    ("order", "error"), [(50, 1.756e-3), (100, 8.835e-4), (110, 8.036e-4), (200, 4.431e-4)]
)
def test_post_widder_has_the_errors_of_table_6(order, error):
    np.testing.assert_allclose(mean_error(PostWidder(order)), error, 5e-4)


@pytest.mark.extra
def test_the_discretized_rate_has_the_errors_of_table_6():
    table = [(1e-2, 12, "1.415e-03"), (1e-2, 200, "3.1e-06"), (1e-2, 800, "2.7e-06")]
    for eps, cutoff, error in [*table, (1e-3, 800, "2.9e-08")]:
        method = DiscretizedRate(eps, cutoff, average="time", max_cells=1024)
        assert f"{mean_error(method):.{len(error) - 6}e}" == error


def test_post_widder_is_stable_at_high_order_and_large_shape(dtype):
    x = np.linspace(700, 1300, 7)
    law = egp.GammaSum([1000.0], [1.0])
    # For a gamma law the counts are negative binomial.
    counts = stats.nbinom(1000, x / (x + 1000))
    tolerance = 2e-3 if dtype is np.float32 else 1e-10
    np.testing.assert_allclose(law.cdf(x, method=PostWidder(1000)), counts.cdf(1000), tolerance)
    pdf = 1000 / x * counts.pmf(1000)
    np.testing.assert_allclose(law.pdf(x, method=PostWidder(1000)), pdf, tolerance)


def test_richardson_extrapolation_gains_digits():
    cdf = egp.GammaSum([2.0], [1.0]).cdf(GRID, method=PostWidder(200, richardson=2))
    np.testing.assert_allclose(cdf, stats.gamma.cdf(GRID, 2), atol=2e-6)


def test_the_truncation_bound_holds():
    law, method = egp.GammaSum([1.5, 1.0], [1.0, 3.0]), DiscretizedRate(0.1, 20.0)
    pdf, cdf, _ = models.gamma_sum_by_series(np.array([1.5, 1]), np.array([1.0, 3]), GRID, 300)
    bound = method.truncation_bound(law)
    np.testing.assert_allclose(bound, 3 / 20**2.5 / (2.5 * np.pi))
    assert bound / 100 < np.abs(law.cdf(GRID, method=method) - cdf).max() < bound
    np.testing.assert_allclose(law.pdf(GRID, method=DiscretizedRate(0.1, 2000.0)), pdf, atol=1e-5)


@pytest.mark.extra
def test_bounds_contain_the_reference_values():
    for case in PROCESSES:
        law = models.opaque(**case).increment(case["start"], case["stop"])
        eps = 0.03 * case["var"] / case["mean"]
        lower, upper = law.cdf_bounds(eight(case["x"]), eps=eps, max_cells=4096)
        cdf = np.exp(eight(case["logcdf"]))
        assert np.all((lower <= cdf) & (cdf <= upper)), case
        assert np.max(upper - lower) < 0.6


@pytest.mark.extra
def test_bounds_of_a_requested_width_with_a_cutoff_in_float32():
    x = GRID.astype(np.float32)
    lower, upper = models.PAPER.marginal(2.0).cdf_bounds(x, cutoff=300.0, width=0.01, max_cells=512)
    assert lower.dtype == np.float32
    assert np.all((lower <= TABLE_6_CDF) & (upper >= TABLE_6_CDF) & (upper - lower <= 0.01))


def test_jumps_of_the_shape_under_jit():
    _, cdf, _ = models.gamma_sum_by_series(*models.STEPPED_TERMS, GRID, 300)
    method = DiscretizedRate(0.1, 400.0, max_cells=8)
    approximate = jax.jit(lambda t: models.stepped().marginal(t).cdf(GRID, method=method))(3.0)
    np.testing.assert_allclose(approximate, cdf, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (PostWidder(0), "order must be at least 1"),
        (DiscretizedRate(0.0, 10.0), "eps must be positive"),
        (DiscretizedRate(0.1, -1.0), "cutoff must be positive"),
        (DiscretizedRate(1e-9, 10.0), "more than the limit"),
    ],
)
def test_bad_settings_are_named(method, message):
    with pytest.raises(ValueError, match=message):
        mean_error(method)


@pytest.mark.extra
@pytest.mark.parametrize("eps", [0.01, 0.125])
def test_the_partition_moves_with_an_end_that_is_the_edge_of_a_cell(eps, dtype):
    process = egp.ExtendedGammaProcess(1.0, egp.curves.Power(1.0, 1.0, 1.0))

    def summary(t):
        cells = egp.samplers.DiscretizedRate(eps, max_cells=64).partition(process, t)
        last = cells.count - 1
        mean = (jax.numpy.diff(cells.edges) / cells.rate).sum()
        return mean, cells.edges[last + 1] - cells.edges[last], cells.lower_rate[last]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(summary))(dtype(1)), [0.5, 1, 1], 1e-3)


@pytest.mark.extra
def test_the_partition_moves_with_a_break():
    def mean(knot):
        process = egp.ExtendedGammaProcess(1.0, egp.curves.Step(knot[None], [1.0, 4.0]))
        cells = egp.samplers.DiscretizedRate(0.1, max_cells=4).partition(process, 2.0)
        return (jax.numpy.diff(cells.edges) / cells.rate).sum()

    np.testing.assert_allclose(jax.jit(jax.jacfwd(mean))(1.0), 0.75, 1e-9)
