import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax.curves import Power
from tests import models
from tests.reference import eight, reference
from tests.support import KEY, assert_close, assert_uniform, by_dtype

TABLE = reference("lifetimes")


def lifetime(case):
    return models.opaque(**case).lifetime(case["threshold"], case["start"], case["level"])


def test_the_reference_lifetimes():
    for case in TABLE["lifetimes"]:
        life = lifetime(case)
        np.testing.assert_allclose(life.sf(eight(case["t"])), eight(case["sf"]), 1e-7)
        np.testing.assert_allclose(life.mean(), case["mean"], 1e-7)
        np.testing.assert_allclose(life.ppf(np.full(8, 0.1)), case["ppf_10"], 1e-7)


def test_a_process_that_may_never_fail():
    (case,) = TABLE["may_never_fail"]
    life = models.opaque(**case).lifetime(case["threshold"])
    never = case["probability_of_never_failing"]
    np.testing.assert_allclose(life.sf(np.full(8, np.inf)), never, 1e-7)
    assert life.mean() == np.inf
    quantiles = life.ppf(eight([0.99 * (1 - never), 1.01 * (1 - never)]))
    assert np.isfinite(quantiles[0])
    assert quantiles[1] == np.inf


def test_a_stationary_process_in_any_unit_of_time(dtype):
    def reliability(t):
        return special.gammainc(t, 12.0)

    t = np.array([1e-6, 0.1, 3.0, 8.0, 12.0, 20.0, 30.0, 45.0])
    step = 1e-5 * np.minimum(t, 1)
    density = (special.gammaincc(t + step, 12.0) - special.gammaincc(t - step, 12.0)) / (2 * step)
    late = (reliability(t - step) - reliability(t + step)) / (2 * step)
    density = np.where(t > 12, late, density)
    mean = models.integral(reliability, 0, 200)
    var = 2 * models.integral(lambda t: t * reliability(t), 0, 200) - mean**2
    tolerance = by_dtype(dtype, 3e-4, 1e-7)
    for unit in (1e-4, 1.0, 1e8):
        life = egp.ExtendedGammaProcess(Power(1 / unit, 1.0), Power(3.0, 0.0)).lifetime(4.0)
        assert_close(life.logcdf(t * unit), np.log(special.gammaincc(t, 12.0)), tolerance)
        np.testing.assert_allclose(life.pdf(t * unit) * unit, density, tolerance)
        np.testing.assert_allclose(
            life.hazard(t * unit) * unit, density / reliability(t), tolerance
        )
        if dtype is np.float32:
            np.testing.assert_allclose(
                [life.mean() / unit, life.var() / unit**2], [mean, var], 3e-4
            )


@pytest.mark.extra
def test_variance_and_draws():
    life = models.opaque("t", "3+0*t").lifetime(4.0)
    mean = models.integral(lambda t: special.gammainc(t, 12.0), 0, 200)
    square = 2 * models.integral(lambda t: t * special.gammainc(t, 12.0), 0, 200)
    np.testing.assert_allclose(life.var(), square - mean**2, 1e-7)
    assert_uniform(stats.gamma.cdf(12.0, np.asarray(life.sample(KEY, (500,)))))


def test_edges_and_errors():
    process = models.opaque("t", "3+0*t")
    t = eight([-1.0, 0.0, np.inf])
    np.testing.assert_array_equal(process.lifetime(4.0).sf(t)[:3], [1, 1, 0])
    np.testing.assert_allclose(process.lifetime(4.0).pdf(t)[1], special.exp1(12.0), 1e-9)
    assert process.lifetime(4.0, 1.0, 4.0).mean() == 0
    with pytest.raises(ValueError, match="failed already"):
        process.lifetime(1.0, level=2.0)


def test_many_times_of_one_life_are_right_whether_it_is_broad_or_narrow(dtype):
    times = np.linspace(0, 3, 2000, dtype=dtype)
    for slope in (2.0, 400.0):
        life = egp.ExtendedGammaProcess(slope, slope).lifetime(1.0)
        shapes = slope * np.float64(times)
        for method, tail in ((life.logsf, special.gammainc), (life.logcdf, special.gammaincc)):
            expected = tail(shapes, slope)
            kept = expected > 1e-300
            actual = np.asarray(method(times))
            assert_close(actual[kept], np.log(expected[kept]), by_dtype(dtype, 1e-4, 1e-10))
        assert life.logcdf(times)[0] == -np.inf
