import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from egpjax import random
from tests.support import KEY, assert_agree, assert_mean, assert_uniform, by_dtype


def cdf(x, mean, lam):
    low, high = (np.sqrt(lam / x) * (x / mean + sign) for sign in (-1, 1))
    return special.ndtr(low) + special.erfcx(high / np.sqrt(2)) * np.exp(-(low**2) / 2) / 2


def test_draws_are_positive_and_right_at_any_ratio(dtype):
    mean = dtype(2 * 10.0 ** np.arange(-8, 9, 2))
    draws = random.inverse_gaussian(KEY, mean, 2, (50_000, 9))
    assert draws.dtype == dtype
    assert (draws > 0).all()
    for column in cdf(np.float64(draws), np.float64(mean), 2).T:
        assert_uniform(column)


def test_derivatives_keep_the_quantile_fixed(dtype):
    lam = np.broadcast_to(np.array([1e-3, 0.5, 3, 1e3], dtype), (20_000, 4))
    draws, slopes = jax.jvp(lambda x: random.inverse_gaussian(KEY, 1, x), (lam,), (lam,))
    x, lam = np.float64(draws), np.float64(lam)
    density = np.sqrt(lam / (2 * np.pi * x**3)) * np.exp(-lam * (x - 1) ** 2 / (2 * x))
    change = (cdf(x, 1, lam * (1 + 1e-5)) - cdf(x, 1, lam * (1 - 1e-5))) / 2e-5
    assert_agree(slopes / x, -change / density / x, 1e-7, atol=by_dtype(dtype, 2e-5, 1e-6))
    assert_mean((2 * x * slopes)[:, 1:], -1 / lam[0, 1:])  # E X² = 1 + 1/lam


def test_bad_parameters():
    mean, lam = jnp.array([[1, 0, -1, 1, np.inf], [1, 1, -1, 0, 1]])
    draws = jax.jit(random.inverse_gaussian)(KEY, mean, lam)
    np.testing.assert_array_equal(np.isnan(draws), [False, True, True, True, True])
    with pytest.raises(ValueError, match="lam must be positive"):
        random.inverse_gaussian(KEY, 1, 0)
