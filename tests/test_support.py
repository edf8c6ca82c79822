"""Each shared assertion passes on right values, and can fail."""

import numpy as np
import pytest

from tests.jumps.levy import assert_printed
from tests.support import (
    assert_agree,
    assert_close,
    assert_less,
    assert_mean,
    assert_share,
    assert_uniform,
)

UNIFORM = np.random.default_rng(0).random((10_000, 2))
# Each takes values, and what they should have been.
CHECKS = {
    "mean": lambda values, _: assert_mean(values, 0.5),
    "printed": lambda values, _: assert_printed(values, 0.5),
    "uniform": lambda values, _: assert_uniform(values),
    "close": lambda values, right: assert_close(values, right, 1e-9),
    "agree": lambda values, right: assert_agree(values, right, 1e-9),
    "less": lambda values, right: assert_less(values, right + 1e-9),
}
every_check = pytest.mark.parametrize("check", CHECKS.values(), ids=CHECKS)


@every_check
def test_right_values_pass_and_one_wrong_column_fails(check):
    check(UNIFORM, UNIFORM)
    with pytest.raises(AssertionError):
        check(UNIFORM ** np.array([1, 0.8]), UNIFORM)


@every_check
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_value_that_is_not_finite_fails_even_if_it_is_expected(check, bad):
    values = UNIFORM.copy()
    values[17, 1] = bad
    for right in (UNIFORM, values):
        with pytest.raises(AssertionError):
            check(values, right)


@every_check
@pytest.mark.parametrize("shape", [(0,), (0, 2), (100, 0)], ids=str)
def test_no_values_fail(check, shape):
    with pytest.raises(AssertionError):
        check(np.empty(shape), np.empty(shape))


@pytest.mark.parametrize("bad", [np.nan, np.inf, []], ids=str)
def test_a_bad_expectation_or_tolerance_fails(bad):
    draws = UNIFORM[:, 0]
    for call in (
        lambda: assert_mean(draws, bad),
        lambda: assert_close(1.0, bad, 1e-9),
        lambda: assert_close(1.0, 2.0, bad),
        lambda: assert_agree(1.0, bad, 1e-9),
        lambda: assert_less(1.0, bad),
    ):
        with pytest.raises(AssertionError):
            call()


@pytest.mark.parametrize("bad", [-0.01, 1.01])
def test_one_value_that_is_no_probability_is_not_uniform(bad):
    with pytest.raises(AssertionError):
        assert_uniform(np.append(UNIFORM, bad))


def test_a_share_must_be_right_and_of_truth_values():
    events = UNIFORM < 0.3
    assert_share(events, 0.3)
    for wrong in (UNIFORM < 0.33, events[:0], np.append(events, np.nan), 0.6 * UNIFORM):
        with pytest.raises(AssertionError):
            assert_share(wrong, 0.3)
    for probability in (np.nan, np.inf):
        with pytest.raises((AssertionError, ValueError)):
            assert_share(events, probability)
