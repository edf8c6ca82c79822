import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from egpjax import branching
from tests.support import KEY, P_VALUE, assert_agree, assert_mean, assert_share, assert_uniform

PATHS = 20_000


def transform(s, alpha, c, d, t, z):
    u = 1 + alpha * c * t * s**alpha
    return u ** (-d / (alpha * c)) * np.exp(-z * s * u ** (-1 / alpha))


def paths(alpha, c, d, times, initial, key=KEY):
    """One compiled sampler serves every test."""
    process = branching.StableCBI(*np.float32([alpha, c, d]))
    return np.float64(_paths(process, key, np.float32(times), np.full(PATHS, initial, np.float32)))


@jax.jit
def _paths(process, key, times, initial):
    return process.sample(key, times, initial=initial)


@pytest.mark.parametrize("d", [0, 0.3])
@pytest.mark.parametrize(("alpha", "c"), [(0.3, 3), (0.5, 1), (0.9, 0.1), (0.999, 1), (1, 0.5)])
def test_a_transition_has_its_laplace_transform(alpha, c, d):
    draws = paths(alpha, c, d, [0, 1], 1.5)
    assert (draws[:, 0] == 1.5).all()
    s = np.array([0.01, 0.5, 5])
    assert_mean(np.exp(-s * draws[:, 1:]), transform(s, alpha, c, d, 1, 1.5))
    if d == 0:
        assert_share(draws[:, 1] == 0, np.exp(-1.5 / (alpha * c) ** (1 / alpha)))


def test_a_tiny_index_has_its_transform_across_thirty_decades():
    s = np.array([1e8, 1e20, 1e30])
    draws = paths(0.05, 19, 0.3, [0, 1], 1.5)[:, 1:]
    assert_mean(np.exp(-s * draws), transform(s, 0.05, 19, 0.3, 1, 1.5))


@pytest.mark.parametrize("d", [0, 0.3])
def test_two_steps_equal_one(d):
    two = paths(0.8, 1, d, [0.3, 1], 1)[:, 1]
    one = paths(0.8, 1, d, [1, 1], 1, jax.random.key(1))[:, 1]
    assert stats.ks_2samp(two, one).pvalue > P_VALUE
    assert_mean(np.exp(-two), transform(1, 0.8, 1, d, 1, 1))


@pytest.mark.parametrize("initial", [0.5, 1e3, 1e8])
def test_index_one_is_the_noncentral_chi_square(initial):
    ends = paths(1, 0.5, 0.2, [0.5, 2], initial)[:2000, 1]
    assert_uniform(stats.ncx2.cdf(2 * ends, 0.8, 2 * initial))


def test_a_large_path_costs_the_others_nothing_and_a_hopeless_one_is_nan():
    """Padding every path to the largest would take 1e11 draws."""
    initial = np.append(np.ones(PATHS - 3), [1e6, 1e9, -1])
    ends = paths(0.5, 1, 0, [1, 1], initial)[:, 1]
    assert_agree(ends[:-3], paths(0.5, 1, 0, [1, 1], 1)[:-3, 1], rtol=1e-6)
    assert ends[-3] == pytest.approx(1e6, rel=0.1)
    assert np.isnan(ends[-2:]).all()


def test_a_hopeless_concrete_request_raises():
    with pytest.raises(ValueError, match="Take longer steps"):
        branching.StableCBI(0.5, 1).sample(KEY, np.float32(1e-6))


def test_transform_and_extinction_probability():
    process, s, t = branching.StableCBI(0.4, 2, 0.7), np.array([[0], [0.3], [1e4]]), np.arange(3)
    expected = transform(s, 0.4, 2, 0.7, t, 1e-2)
    np.testing.assert_allclose(process.laplace_transform(s, t, initial=1e-2), expected, rtol=1e-12)
    t = np.array([0, 2, np.inf])
    np.testing.assert_array_equal(process.extinction_probability(t), 0)
    alone = branching.StableCBI(0.4, 2).extinction_probability(t, initial=3)
    np.testing.assert_allclose(alone, [0, np.exp(-3 / 1.6**2.5), 1])


def test_bad_input_and_derivatives_raise():
    with pytest.raises(ValueError, match="alpha must be above 0"):
        branching.StableCBI(1.5, 1).sample(KEY, 1)
    with pytest.raises(ValueError, match="times must be sorted"):
        branching.StableCBI(0.5, 1).sample(KEY, [2, 1])
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda z: branching.StableCBI(0.5, 1).sample(KEY, 1, initial=z))(jnp.float32(1))


def test_the_diffusion_is_noncentral_chi_squared_for_any_step_and_immigration(dtype):
    times, draw = np.array([1e-6, 0.3, 2, 500]), jax.jit(_one_diffusion_step)
    for d in (0.05, 0.3, 4):
        for t in times:
            values = np.float64(draw(dtype(d), dtype(t)))
            assert_uniform(stats.ncx2.cdf(4 * values / t, 4 * d, 4 / t))
    for t in times[1:]:
        assert_share(np.asarray(draw(dtype(0), dtype(t))) == 0, np.exp(-2 / t))


def _one_diffusion_step(d, t):
    return branching.StableCBI(1.0, 0.5, d).sample(KEY, t, (PATHS,))


def test_draws_of_a_single_transition():
    draws = branching.StableCBI(1.0, 0.5, 1.0).transition(2.0).sample(KEY, (2000,))
    assert_uniform(stats.ncx2.cdf(draws, 4, 2, scale=0.5))
