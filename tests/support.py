"""Reference tables and the statistical assertions that the suite shares."""

import json
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

KEY = jax.random.key(2017)
P_VALUE = 1e-5
STANDARD_ERRORS = 4.5


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def by_dtype(dtype, single, double):
    return single if np.dtype(dtype) == np.float32 else double


def assert_mean(draws, expected):
    """The mean over the first axis is within 4.5 standard errors of `expected`."""
    draws = np.asarray(draws, np.float64)
    error = draws.std(0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), STANDARD_ERRORS * error)


def assert_uniform(values):
    """A Kolmogorov-Smirnov test of probability-integral transforms."""
    p_value = stats.kstest(np.asarray(values, np.float64).ravel(), "uniform").pvalue
    assert p_value > P_VALUE


def assert_share(events, probability):
    """An exact binomial test of how many of `events` are true."""
    events = np.asarray(events)
    assert stats.binomtest(int(events.sum()), events.size, float(probability)).pvalue > P_VALUE


def assert_close(actual, expected, tolerance):
    """Within tolerance × max(1, |expected|), the measure used for logarithms."""
    actual, expected = np.asarray(actual, np.float64), np.asarray(expected, np.float64)
    error = np.abs(actual - expected) / np.maximum(1, np.abs(expected))
    np.testing.assert_array_less(error, tolerance)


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
