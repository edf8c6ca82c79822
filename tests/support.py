"""Reference tables and the statistical assertions that the suite shares."""

from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

KEY = jax.random.key(2017)
P_VALUE = 1e-5
STANDARD_ERRORS = 4.5
float64_is_extra = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.extra)], indirect=True
)


def by_dtype(dtype, single, double):
    return single if np.dtype(dtype) == np.float32 else double


def finite(values):
    """As float64. np.testing passes if both sides are NaN or inf, or if there are no elements."""
    values = np.asarray(values, np.float64)
    assert values.size, "There is nothing to compare."
    bad = ~np.isfinite(values)
    assert not bad.any(), f"{bad.sum()} of {bad.size} are not finite, such as {values[bad][0]}."
    return values


def assert_less(smaller, larger):
    np.testing.assert_array_less(finite(smaller), finite(larger))


def assert_agree(actual, expected, rtol=0, atol=0):
    """assert_allclose for when `expected` also comes from egpjax, and so may share its fault."""
    np.testing.assert_allclose(finite(actual), finite(expected), rtol, atol)


def assert_mean(draws, expected):
    """The mean over the first axis is within 4.5 standard errors of `expected`."""
    draws = finite(draws)
    error = draws.std(0) / np.sqrt(len(draws))
    assert_less(np.abs(draws.mean(0) - expected), STANDARD_ERRORS * error)


def assert_uniform(values):
    """A Kolmogorov-Smirnov test of probability-integral transforms."""
    values = finite(values).ravel()
    # The test would overlook a few values that are no probabilities, by more than rounding.
    assert_less(np.abs(values - 0.5), 0.5 + 1e-6)
    assert stats.kstest(values, "uniform").pvalue > P_VALUE


def assert_share(events, probability):
    """An exact binomial test of how many of `events` are true.

    A comparison with NaN is merely false, so check the draws behind the events with `finite`.
    """
    events = np.asarray(events)
    assert events.dtype == bool and events.size
    assert stats.binomtest(int(events.sum()), events.size, float(probability)).pvalue > P_VALUE


def assert_close(actual, expected, tolerance):
    """Within tolerance × max(1, |expected|), the measure used for logarithms."""
    actual, expected = finite(actual), finite(expected)
    error = np.abs(actual - expected) / np.maximum(1, np.abs(expected))
    assert_less(error, tolerance)


def shared_data(name):
    """A third-party file, which is not part of the repository. Without it the test is skipped."""
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the third-party data sets are not there")
    return path


@contextmanager
def single_precision():
    """As a user has it by default: with 64-bit types switched off."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)
