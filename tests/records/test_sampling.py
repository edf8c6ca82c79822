import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax.records import Direct, GammaRecords, Inversion, Rejection
from tests.reference import reference
from tests.support import KEY, P_VALUE, assert_mean, assert_share, assert_uniform

TABLE = reference("moments")["gamma_record_moments"]
SHAPES = np.array([*(case["shape"] for case in TABLE), 1e-3, 0.99, 1.01, 40, 1e4])
DRAWS = (4000,)


def hazard(shape, log_x):
    """−log sf of the standard gamma law, for an x that may underflow."""
    log_x = np.float64(log_x)
    near_zero = -np.expm1(shape * np.minimum(log_x, -40) - special.gammaln(1 + shape))
    return -np.log(np.where(log_x < -40, near_zero, special.gammaincc(shape, np.exp(log_x))))


def assert_record_times(log_times, arrivals):
    """Observation j is a record with probability 1/j, and a wait is geometric given the record."""
    times = np.exp(np.float64(log_times))
    assert (times[..., 0] == 1).all()
    early = np.round(times[times < 100])
    np.testing.assert_allclose(times[times < 100], early, rtol=2e-6)
    for j in range(2, times.shape[-1] + 1):
        assert_share((np.round(times) == j).any(-1), 1 / j)
    scaled_waits = np.diff(times) * np.exp(-arrivals[..., :-1])
    assert_mean(scaled_waits.reshape(-1, times.shape[-1] - 1), 1)


@pytest.mark.parametrize(
    ("method", "precision"),
    [
        (Rejection(), np.float64),
        (Inversion(), np.float32),
    ],
    ids=["rejection-float64", "inversion-float32"],
)
def test_records_have_their_joint_law(method, precision):
    draw = jax.jit(lambda model: model.sample(KEY, 10, DRAWS, method=method, log=True))
    logs = draw(GammaRecords(precision(SHAPES), 2))
    assert logs.dtype == precision
    logs = np.float64(logs) + np.log(2)
    for column, case in enumerate(TABLE):
        chosen = np.exp(logs[:, column, np.array(case["n"]) - 1])
        assert_mean(chosen, case["mean"])
        assert_mean((chosen - case["mean"]) ** 2, case["var"])
    arrivals = hazard(SHAPES[:, None], logs)
    for gaps in np.moveaxis(np.diff(arrivals, prepend=0), 1, 0):
        assert_uniform(np.exp(-gaps))
        assert_mean(gaps[:, 1:] * gaps[:, :-1], 1)
        bins = np.histogram(special.gammainc(10, gaps.sum(1)), 20, (0, 1))[0]
        assert stats.chisquare(bins).pvalue > P_VALUE


def test_default_method_in_float32_draws_times_jointly_with_the_values():
    draw = jax.jit(lambda model: model.sample_with_times(KEY, 10, (1000,), log=True))
    logs, log_times = draw(GammaRecords(np.float32(SHAPES)))
    arrivals = hazard(SHAPES[:, None], logs)
    assert_record_times(log_times, arrivals)
    for gaps in np.moveaxis(np.diff(arrivals, prepend=0), 1, 0):
        assert_uniform(np.exp(-gaps))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_direct_method_agrees_and_keeps_to_its_budget(dtype):
    method, shapes = Direct(budget=10**6), np.array([0.25, 3.5])
    draw = jax.jit(lambda model: model.sample_with_times(KEY, 3, (500,), method=method, log=True))
    logs, log_times = draw(GammaRecords(shapes))
    arrivals = hazard(shapes[:, None], logs)
    assert_uniform(np.exp(-np.diff(arrivals, prepend=0)))
    assert_record_times(log_times, arrivals)
    with pytest.raises(ValueError, match="fewer than 3 records within the budget of 20"):
        GammaRecords(1).sample(KEY, 3, (100,), method=Direct(budget=20))


def test_1e5_records_in_float32_under_jit_and_vmap_with_bad_values_apart():
    good = [(1e-3, 1), (0.5, 1), (3, 4), (1e4, 1)]
    bad = [(0, 1), (-1, 1), (np.nan, 1), (np.inf, 1), (2, 0), (2, np.inf)]
    draw = jax.jit(jax.vmap(lambda key, model: model.sample(key, 100_000)))
    values = draw(jax.random.split(KEY, 10), GammaRecords(*np.float32(good + bad).T))
    assert values.dtype == np.float32
    values = np.float64(values)
    assert np.isnan(values[4:]).all() and (np.diff(values[:4]) >= 0).all()
    for (shape, rate), row in zip(good, values, strict=False):
        points = rate * row[999::1000]
        levels = [mpmath.gammainc(shape, x, mpmath.inf, regularized=True) for x in points]
        gaps = np.diff([-float(mpmath.log(level)) for level in levels], prepend=0)
        assert_uniform(special.gammainc(1000, gaps))
        assert_mean(gaps, 1000)


def test_records_drawn_by_rejection_have_unbiased_gradients():
    def mean(shape):
        arrival = np.exp(np.arange(-30, 4, 0.1))
        weights = 0.1 * arrival * stats.gamma.pdf(arrival, [[1], [2], [3]])
        return weights @ special.gammainccinv(shape, np.exp(-arrival))

    draw = jax.jacfwd(lambda shape: GammaRecords(shape).sample(KEY, 3, (1000,)))
    assert_mean(jax.jit(draw)(np.float32(0.5)), (mean(0.501) - mean(0.499)) / 0.002)


@pytest.mark.parametrize(
    ("model", "n", "method", "message"),
    [
        (GammaRecords(0), 3, Rejection(), "shape must be positive and finite, got 0"),
        (GammaRecords(1, -2), 3, Rejection(), "rate must be positive and finite, got -2"),
        (GammaRecords(1), 2.5, Rejection(), "n must be a Python integer"),
        (GammaRecords(1), 3, "direct", "method must be"),
        (GammaRecords(1), 100, Direct(), "holds about 19 records.*Rejection"),
        (GammaRecords(1), 3, Direct(2**31), "budget must be at most"),
    ],
)
def test_bad_and_hopeless_requests_are_refused(model, n, method, message):
    with pytest.raises(ValueError, match=message):
        model.sample(KEY, n, method=method)
