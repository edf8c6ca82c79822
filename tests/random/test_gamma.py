import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax import random
from egpjax.random._gamma import draw_scaled_gamma
from egpjax.random._gamma_gradient import log_gamma_slope
from egpjax.random._stream import Stream
from tests.support import KEY, assert_mean, assert_share, assert_uniform, by_dtype

SHAPES = np.array([1e-6, 1e-3, 0.3, 0.999, 1, 2.5, 40, 1e4, 1e8])


def test_draws_follow_the_gamma_law(dtype):
    shapes = SHAPES.astype(dtype)
    draws = random.gamma(KEY, shapes, (50_000, len(shapes)))
    logs = np.asarray(random.loggamma(KEY, shapes, draws.shape), np.float64)
    assert draws.dtype == dtype
    for a, column, log_column in zip(shapes.tolist(), np.float64(draws).T, logs.T, strict=True):
        if a > 0.1:
            assert_uniform(stats.gamma.cdf(column, a))
        if a < 1e8 or dtype == np.float64:  # float32 cannot resolve log x to 1e-6 of its size
            assert_uniform(stats.loggamma.cdf(log_column, a))
        assert_mean(log_column, special.digamma(a))
    np.testing.assert_allclose(np.exp(logs), draws, rtol=by_dtype(dtype, 2e-5, 1e-12), atol=1e-30)


def test_slope_in_the_shape_matches_mpmath(dtype):
    cases = [
        (a, float(dtype(stats.loggamma.ppf(q, a))))
        for a in (2.0**-20, 0.0625, 1.0, 3.25, 8.0, 500.0)
        for q in (1e-9, 0.3, 0.6, 0.99, 1 - 1e-9)
    ]

    def exact(a, y):
        slope = mpmath.diff(lambda b: mpmath.gammainc(b, 0, mpmath.exp(y), regularized=True), a)
        return float(-slope / mpmath.exp(mpmath.mpf(a) * y - mpmath.exp(y) - mpmath.loggamma(a)))

    with mpmath.workdps(40):
        expected = [exact(*case) for case in cases]
    actual = jax.jit(log_gamma_slope)(*np.array(cases, dtype).T)
    np.testing.assert_allclose(actual, expected, rtol=by_dtype(dtype, 3e-5, 1e-11))


def test_pathwise_derivatives_match_those_of_the_moments(dtype):
    shapes = np.broadcast_to(np.array([0.01, 0.5, 3, 1e3], dtype), (50_000, 4))

    @jax.jit
    def slopes(a):
        return [
            jax.grad(lambda a, f=f: f(KEY, a).sum())(a) for f in (random.gamma, random.loggamma)
        ]

    plain, logs = slopes(shapes)
    assert_mean(plain, 1)
    assert_mean(logs, special.polygamma(1, shapes[0]))


def test_slope_at_a_huge_shape_is_that_of_the_normal_limit(dtype):
    z = np.array([-4, 0, 4])
    slope = log_gamma_slope(dtype(1e8), jnp.asarray(np.log(1e8 + 1e4 * z), dtype))
    np.testing.assert_allclose(slope * (1e8 + 1e4 * z), 1 + z / 2e4, rtol=1e-5)


@pytest.mark.parametrize("a", [0, -1.0, np.nan, np.inf])
def test_concrete_bad_shapes_raise(a):
    with pytest.raises(ValueError, match="a must be positive"):
        random.gamma(KEY, a)


def test_traced_bad_shapes_spoil_only_their_element():
    draws = jax.jit(random.gamma)(KEY, jnp.array([0, -1, np.nan, np.inf, 2]))
    np.testing.assert_array_equal(np.isnan(draws), [True, True, True, True, False])


def test_shapes_and_dtypes():
    assert random.gamma(KEY, 2, (0, 3)).shape == (0, 3)
    assert random.gamma(KEY, 2, dtype=np.float32).dtype == np.float32
    with pytest.raises(ValueError, match="broadcast"):
        random.gamma(KEY, np.ones(3), (2,))


def test_scaled_draws_are_right_in_both_tails_on_either_side_of_the_change_of_method(dtype):
    shapes, scale = np.array([0, 1e-5, 1e-3, 0.02, 0.124, 0.126, 3], dtype), np.exp(40)
    stream = Stream.from_key(KEY, len(shapes) * 400_000)
    draws = jax.jit(draw_scaled_gamma)(stream, shapes.repeat(400_000), dtype(40))
    draws = np.float64(draws).reshape(len(shapes), -1) / scale
    assert not draws[0].any() and np.isfinite(draws).all()
    for shape, row in zip(shapes[1:].tolist(), draws[1:], strict=True):
        # The first is below the floats before it is scaled.
        for x in (1e-50, 1e-6, 0.05, 0.36, 0.38, 1, 3, 6):
            assert_share(row > x, special.gammaincc(shape, x))
