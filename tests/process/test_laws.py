import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import egpjax as egp
from egpjax.curves import Power
from tests import models
from tests.models import PROCESSES
from tests.reference import eight, of_powers, powers, reference
from tests.support import assert_close, by_dtype

LOGS = ("logpdf", "logcdf", "logsf")
SUMS = reference("laws")["gamma_sums"]


def assert_matches_table(laws, cases, dtype):
    rows = []
    for law, case in zip(laws, cases, strict=True):
        x = eight(case["x"])
        for name in LOGS:
            actual, expected = getattr(law, name)(x), eight(case[name])
            estimate = getattr(law.error_estimate(x), name)
            assert actual.dtype == estimate.dtype == dtype
            rows.append([np.abs(actual - expected), estimate, np.maximum(1, np.abs(expected))])
    errors, estimates, sizes = np.concatenate(rows, axis=1)
    assert np.max(errors / sizes) < by_dtype(dtype, 1e-3, 1e-11)
    assert np.median(errors / sizes) < 1e-5
    # The tables' own last digit, and values that underflow, are no part of the estimate.
    assert np.mean(errors > estimates + 1e-16) < 0.02
    assert np.median(estimates / sizes) < by_dtype(dtype, 1e-4, 1e-10)


def padded_sum(shapes, rates, **_):
    return egp.GammaSum(np.pad(np.asarray(shapes, float), (0, 8 - len(shapes))), eight(rates))


@pytest.mark.extra
def test_functions_match_the_reference_laws(dtype):
    laws = [models.opaque(**case).increment(case["start"], case["stop"]) for case in PROCESSES]
    assert_matches_table(laws, PROCESSES, dtype)
    for law, case in zip(laws, PROCESSES, strict=True):
        tolerance = by_dtype(dtype, 2e-5, 1e-10)
        np.testing.assert_allclose([law.mean(), law.var()], [case["mean"], case["var"]], tolerance)


def test_curves_match_the_reference_laws(dtype):
    cases = of_powers(PROCESSES)
    laws = [powers(**case).increment(case["start"], case["stop"]) for case in cases]
    assert_matches_table(laws, cases, dtype)


def test_many_points_at_once_match_the_reference_laws(dtype):
    for case in of_powers(PROCESSES):
        x = np.append(case["x"], np.geomspace(case["x"][1], case["x"][-1], 2000 - len(case["x"])))
        law = powers(**case).increment(case["start"], case["stop"])
        for name in LOGS:
            actual = getattr(law, name)(x)[: len(case["x"])]
            assert_close(actual, case[name], by_dtype(dtype, 1e-3, 1e-11))


def test_gamma_sums_match_the_reference_laws(dtype):
    assert_matches_table([padded_sum(**case) for case in SUMS], SUMS, dtype)


def random_increments(count, constant_rate=False):
    rng = np.random.default_rng(5)
    for _ in range(count):
        horizon = 10 ** rng.uniform(-3, 6)
        exponent, bend = rng.uniform(0.2, 3), 0.0 if constant_rate else rng.uniform(-3, 3)
        shift = horizon * 10 ** rng.uniform(-1, 1)
        shape = Power(10 ** rng.uniform(-2, 4) / horizon**exponent, exponent)
        rate = Power(10 ** rng.uniform(-4, 4) / shift**bend, bend, shift)
        start = horizon * rng.choice([0, rng.uniform()])
        yield egp.ExtendedGammaProcess(shape, rate).increment(start, horizon)


def test_random_models_give_distributions(dtype):
    q = np.array([1e-6, 1e-3, 0.1, 0.3, 0.5, 0.9, 0.99, 0.9999])
    for law in random_increments(25):
        x = law.ppf(q)
        cdf, sf = np.asarray(law.cdf(x)), np.asarray(law.sf(x))
        assert np.all(np.diff(cdf) >= 0)
        np.testing.assert_allclose(cdf + sf, 1, by_dtype(dtype, 1e-6, 1e-14))
        shown = np.asarray(x) > 0
        np.testing.assert_allclose(cdf[shown], q[shown], by_dtype(dtype, 3e-3, 1e-9))
        # A quantile is 0 only if it is below the smallest float.
        assert np.all(law.cdf(np.full(8, 20 * np.finfo(dtype).tiny, dtype))[~shown] >= q[~shown])


def test_a_constant_rate_gives_the_gamma_law(dtype):
    for law in random_increments(25, constant_rate=True):
        shape, rate = law.process.shape, law.process.rate
        start, stop = float(dtype(law.start)), float(dtype(law.stop))
        total = shape.coefficient * (stop**shape.exponent - start**shape.exponent)
        gamma = stats.gamma(total, scale=1 / rate.coefficient)
        x = np.maximum(gamma.isf([1 - 1e-9, 0.999, 0.9, 0.5, 0.1, 1e-3, 1e-12, 1e-30]), 1e-20)
        x = x.astype(dtype).astype(float)
        for name in LOGS:
            expected = getattr(gamma, name)(x)
            assert_close(getattr(law, name)(x), expected, by_dtype(dtype, 1e-3, 1e-9))


def test_a_tail_owed_to_a_slow_term_of_little_weight(dtype):
    shapes, rates = [1e-9, 30.0], [1.0, 20.0]
    x = np.array([1.0, 2.0, 3.0, 4.0, 6.0, 10.0, 30.0, 200.0])
    with mpmath.workdps(60):
        scale = mpmath.mpf(20) ** 30 / mpmath.gamma(30 + mpmath.mpf(1e-9))
        expected = [
            float(
                mpmath.log(scale * mpmath.hyp1f1(30, 30 + mpmath.mpf(1e-9), -19 * point))
                + (29 + 1e-9) * mpmath.log(point)
                - point
            )
            for point in x
        ]
    assert_close(padded_sum(shapes, rates).logpdf(x), expected, by_dtype(dtype, 1e-3, 1e-9))


def test_jumps_flat_stretches_and_a_stepped_rate(dtype):
    x = np.array([0.05, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 40.0])
    process, tolerance = models.stepped(), by_dtype(dtype, 1e-4, 1e-9)
    expected = np.log(models.gamma_sum_by_series(*models.STEPPED_TERMS, x))
    for name, values in zip(LOGS, expected, strict=True):
        assert_close(getattr(process.marginal(3.0), name)(x), values, tolerance)
    # An interval holds the jump at its end, and not the one at its start.
    jump = stats.gamma(1.5, scale=0.5)
    assert_close(process.increment(2.0, 2.5).logpdf(x), jump.logpdf(x), tolerance)
    np.testing.assert_array_equal(process.increment(2.5, 3.0).cdf(x), 1)


def test_edges():
    x = np.array([-np.inf, -1, 0, np.inf, 1e-300, 1e300, 1, 1])
    law = models.PAPER.marginal(2.0)
    np.testing.assert_array_equal(law.cdf(x)[:6], [0, 0, 0, 1, 0, 1])
    np.testing.assert_array_equal(law.sf(x)[:6], [1, 1, 1, 0, 1, 0])
    np.testing.assert_array_equal(law.pdf(x)[:4], 0)
    np.testing.assert_array_equal(law.ppf(eight([0.0, 1.0]))[:2], [0, np.inf])
    empty = models.PAPER.increment(1.0, 1.0)
    np.testing.assert_array_equal(empty.cdf(x), x >= 0)
    np.testing.assert_array_equal(empty.ppf(eight([0.0, 0.5, 1.0])), 0)
    assert law.cdf(np.zeros((0, 3))).shape == (0, 3)


def test_transform_cumulants_and_upper_quantiles():
    law = egp.GammaSum([2.0, 0.5], [1.0, 4.0])
    s = np.array([0.3 + 2j, -0.5 - 1j])
    np.testing.assert_allclose(law.laplace_transform(s), (1 + s) ** -2 * (1 + s / 4) ** -0.5, 1e-13)
    np.testing.assert_allclose(law.cumulant(3), 2 * (2 + 0.5 / 64), 1e-14)
    np.testing.assert_allclose(egp.GammaSum(3.0, 2.0).isf(1e-200), stats.gamma.isf(1e-200, 3) / 2)
    exponent = models.integral(lambda t: np.log1p(3 / (t + 1) ** 2), 0, 2)
    transform = models.PAPER.marginal(2.0).laplace_transform(np.array([0, 3, -2, np.inf]))
    np.testing.assert_allclose(transform, [1, np.exp(-exponent), np.inf, 0], 1e-11)


def test_a_batch_of_times_under_jit_and_vmap_spoils_only_the_bad_element():
    def logsf(exponent, stop):
        process = egp.ExtendedGammaProcess(lambda t: 2 * t**exponent, 3.0)
        return process.increment(1.0, stop).logsf(0.8)

    exponents, stops = np.array([0.5, -1.0, np.nan, 2.0]), np.array([2.0, 0.5, 3.0, np.inf])
    values = np.asarray(jax.jit(jax.vmap(logsf, (0, None)))(exponents, stops))
    good = np.outer(exponents > 0, (stops > 1) & (stops < np.inf))
    np.testing.assert_array_equal(np.isnan(values), ~good)
    with np.errstate(invalid="ignore"):
        expected = stats.gamma.logsf(2.4, 2 * (stops[None] ** exponents[:, None] - 1))
    assert_close(values[good], expected[good], 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: models.opaque("-t", "1+t").marginal(2.0).cdf(np.ones(8)),
            "shape must not be decr",
        ),
        (lambda: models.opaque("t", "1-t").marginal(2.0).cdf(np.ones(8)), "rate must be positive"),
        (lambda: egp.ExtendedGammaProcess(np.sqrt, 1.0).marginal(1.0).mean(), "jax.numpy"),
        (lambda: models.PAPER.increment(2.0, 1.0), "stop must be at least start"),
        (lambda: models.PAPER.marginal(-1.0), "at least"),
        (lambda: models.PAPER.marginal(1.0).ppf(1.5), "q must be between 0 and 1"),
        (lambda: models.PAPER.marginal(1.0).cdf(jnp.nan), "x must be a number"),
        (lambda: egp.GammaSum([1.0, 2.0], [1.0, -2.0]).cdf(1.0), "rates must be positive"),
        (lambda: egp.GammaSum([1.0, 2.0], [1.0, 2.0, 3.0]).cdf(1.0), "one entry for each term"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
