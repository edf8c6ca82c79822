import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from egpjax import random
from egpjax.random._poisson import draw_modest_poisson
from egpjax.random._stream import Stream
from tests.support import KEY, assert_mean, assert_uniform


def test_draws_follow_the_poisson_law(dtype):
    rates = np.array([0, 1e-3, 0.7, 9.99, 10, 13.3, 31.99, 32, 250.5, 1e6, 1e8, 1e11, 1e15], dtype)
    draws = random.poisson(KEY, rates, (200_000, len(rates)))
    assert draws.dtype == dtype
    assert not np.any(draws[:, 0])
    jitter = np.random.default_rng(0).random(len(draws))
    for rate, column in zip(rates[1:].tolist(), np.float64(draws).T[1:], strict=True):
        assert_mean(column - rate, 0)
        spacing = float(np.spacing(dtype(rate)))
        if rate <= 1e6:
            values, index = np.unique(column, return_inverse=True)
            law = stats.poisson(rate)
            assert_uniform(law.cdf(values)[index] - jitter * law.pmf(values)[index])
        else:
            # A count too large for the dtype is the rounding of a right one.
            edges = rate + spacing * np.round(np.sqrt(rate) * np.array([-1, 0, 1]) / spacing)
            expected = stats.norm.cdf(edges + spacing / 2, rate, np.sqrt(rate))
            assert_mean(column[:, None] <= edges, expected)


def test_integer_counts_keep_their_last_digit(dtype):
    counts = random.poisson(KEY, dtype(1e9), (20_000,), dtype=np.int32)
    assert counts.dtype == np.int32
    assert_mean(counts % 2, 0.5)
    assert_mean((np.float64(counts) - 1e9) ** 2, 1e9)
    with pytest.raises(ValueError, match="fit int32"):
        random.poisson(KEY, 1e10, dtype=np.int32)


def test_bad_rates():
    with pytest.raises(ValueError, match="lam must be finite and at least 0, got -1"):
        random.poisson(KEY, -1)
    draws = jax.jit(random.poisson)(KEY, jnp.array([-1, np.nan, np.inf, 2, 20]))
    np.testing.assert_array_equal(np.isnan(draws), [True, True, True, False, False])


def test_a_sum_of_inverted_counts_is_poisson(dtype):
    rates = np.array([0, 0.01, 9.9, 10.1, 77], dtype).repeat(40_000)
    draws = jax.jit(draw_modest_poisson)(Stream.from_key(KEY, rates.size), rates)
    jitter = np.random.default_rng(0).random(rates.size)
    levels = stats.poisson.cdf(draws, rates) - jitter * stats.poisson.pmf(draws, rates)
    for row in levels.reshape(5, -1):
        assert_uniform(row)
