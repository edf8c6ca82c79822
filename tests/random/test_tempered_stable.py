import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from egpjax import random
from egpjax.random._stream import Stream
from egpjax.random._tempered_stable import _propose
from tests.support import KEY, assert_mean, assert_uniform

INDICES = np.array([0.01, 0.3, 0.5, 0.7, 0.99])
MASSES = np.array([1e-12, 0.5, 1, 1.01, 1.6, 2.5, 12, 300, 1e5, 1e8])


def test_draws_have_the_tempered_transform(dtype):
    alpha, mass = (dtype(grid) for grid in np.meshgrid(INDICES, MASSES[1:]))
    draws = random.tempered_stable(KEY, alpha, mass, (30_000, *mass.shape))
    assert draws.dtype == dtype
    alpha, mass, draws = np.float64(alpha), np.float64(mass), np.float64(draws)
    assert_mean(draws, alpha * mass)
    for size in (0.3, 1):
        s = size / np.sqrt(mass * alpha * (1 - alpha))
        exponent = mass * (np.expm1(alpha * np.log1p(s)) - alpha * s)
        assert_mean(np.exp(-s * (draws - alpha * mass)), np.exp(-exponent))
    for m, column in zip(mass[:, 2], draws[:, :, 2].T, strict=True):
        assert_uniform(stats.invgauss.cdf(column, 1 / m, scale=m * m / 2))


def test_logarithms_survive_a_tiny_mass_and_no_tempering(dtype):
    mass, rate = np.array([[1e-30, 1e-12, 3, 3], [1, 1e6, 0, 40]], dtype)
    alpha = dtype(INDICES[:, None])
    logs = np.float64(random.log_tempered_stable(KEY, alpha, mass, (30_000, 5, 4), rate=rate))
    assert np.isfinite(logs).all()
    # The s at which the transform is 1/e.
    alpha, mass, rate = np.float64(alpha), np.float64(mass), np.float64(rate)
    log_total = np.log(1 / mass + rate**alpha) / alpha
    log_s = log_total + np.log1p(-rate * np.exp(-log_total))
    assert_mean(np.exp(-np.exp(np.minimum(logs + log_s, 50))), np.exp(-1))


def test_acceptance_is_bounded_below(dtype):
    grid = np.meshgrid([1e-6, *INDICES, 0.49], [*MASSES, 3, 1e20, 1e36])
    parameters = tuple(np.repeat(dtype(values), 2000) for values in grid)
    _, accepted = jax.jit(_propose)(Stream.from_key(KEY, parameters[0].size), parameters)
    assert np.reshape(accepted, (-1, 2000)).mean(1).min() > 0.2


def test_edges_and_bad_input():
    alpha, mass = jnp.array([[0.5, 0.5, 0.5, 1, 0], [0, -1, np.inf, 1, 1]])
    draws = jax.jit(random.tempered_stable)(KEY, alpha, mass)
    np.testing.assert_array_equal(draws, [0, np.nan, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="alpha must be strictly"):
        random.tempered_stable(KEY, 1, 1)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda m: random.tempered_stable(KEY, 0.5, m))(2.0)
