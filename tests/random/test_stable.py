import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax import random
from egpjax.random._zolotarev import growth
from tests.support import KEY, assert_mean, assert_uniform, by_dtype

INDICES = np.array([0.01, 0.2, 0.5, 0.85, 0.99])


def test_zolotarevs_function_matches_mpmath(dtype):
    cases = [(a, x) for a in (2**-20, 0.25, 0.5, 1 - 2**-20) for x in (2**-20, 0.5, 1 - 2**-20)]

    def exact(alpha, x):
        parts = ((alpha, alpha), (1 - alpha, 1 - alpha), (-1, 1))
        return float(sum(w * mpmath.log(mpmath.sincpi(mpmath.mpf(s) * x)) for w, s in parts))

    with mpmath.workdps(60):
        expected = [exact(*case) for case in cases]
    alpha, x = np.array(cases, dtype).T
    actual = jax.jit(growth)(alpha, x, 1 - x)
    np.testing.assert_allclose(actual, expected, rtol=by_dtype(dtype, 1e-6, 4e-15))


def test_plain_draws_have_the_stable_transform(dtype):
    alpha = INDICES.astype(dtype)
    logs = random.log_positive_stable(KEY, alpha, (100_000, 5))
    assert logs.dtype == dtype
    assert np.isfinite(logs).all()
    for power in (0.2, 1, 3):  # the value of s^alpha
        exponent = np.minimum(np.float64(logs) + np.log(power) / INDICES, 50)
        assert_mean(np.exp(-np.exp(exponent)), np.exp(-power))
    assert_uniform(stats.levy.cdf(np.exp(np.float64(logs[:, 2])), scale=0.5))


def test_tilted_draws_have_the_right_logarithmic_moments(dtype):
    alpha, tilt = np.meshgrid(INDICES, [0, 0.01, 1, 30, 1e4])
    logs = random.log_positive_stable(KEY, dtype(alpha), (40_000, 5, 5), tilt=dtype(tilt))
    # E S^(−r) = Γ(1 + r/α) / Γ(1 + r), differentiated at r = tilt.
    mean = special.digamma(1 + tilt) - special.digamma(1 + tilt / alpha) / alpha
    variance = special.polygamma(1, 1 + tilt / alpha) / alpha**2 - special.polygamma(1, 1 + tilt)
    assert_mean(logs, mean)
    assert_mean((np.float64(logs) - mean) ** 2, variance)
    inverse_gamma = 1 / (4 * np.exp(np.float64(logs[:, :, 2])))
    assert_uniform(stats.gamma.cdf(inverse_gamma, tilt[:, 2] + 0.5))


def test_the_plain_law_is_differentiable_and_the_tilted_refuses():
    alpha = np.broadcast_to(INDICES[:4], (50_000, 4))
    slopes = jax.grad(lambda a: random.log_positive_stable(KEY, a).sum())(alpha)
    assert_mean(slopes, -np.euler_gamma / INDICES[:4] ** 2)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda a: random.positive_stable(KEY, a, tilt=1))(0.5)


def test_edges_and_bad_input():
    alpha = jnp.array([1, 0.5, 0, 1.5, np.nan])
    draws = jax.jit(random.positive_stable)(KEY, alpha)
    assert draws[0] == 1
    assert draws[1] == pytest.approx(np.exp(random.log_positive_stable(KEY, 0.5, (5,))[1]))
    assert np.isnan(draws[2:]).all()
    with pytest.raises(ValueError, match="alpha must be above 0"):
        random.positive_stable(KEY, 1.5)
    with pytest.raises(ValueError, match="tilt must be"):
        random.positive_stable(KEY, 0.5, tilt=-1)
