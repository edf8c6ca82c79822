import jax
import numpy as np
import pytest
from scipy import special, stats

from egpjax import branching
from tests.support import KEY, assert_mean, assert_share, assert_uniform, finite


def composed(offspring, immigration, s, generations, initial):
    product = 1
    for _ in range(generations):
        product, s = product * immigration(s), offspring(s)
    return s**initial * product


def stable(s, alpha=0.6, c=0.5):
    return s + c * (1 - s) ** (1 + alpha)


@jax.jit
def two_generations(key, alpha, c, d, initial):
    process = branching.GaltonWatson(
        branching.StableOffspring(alpha, c), branching.Sibuya(alpha, d)
    )
    return process.sample(key, 2, initial=initial)


def stable_paths(alpha, c, d, initial, generations):
    """Long paths are joined from short ones, so that one compiled sampler serves every test."""
    parts = [np.full((1000, 1), np.reshape(initial, (-1, 1)), np.float32)]
    for key in jax.random.split(KEY, generations // 2):
        part = np.asarray(two_generations(key, *np.float32([alpha, c, d]), parts[-1][:, -1]))
        parts.append(part[:, 1:])
    return np.float64(np.concatenate(parts, 1))


@pytest.mark.extra
def test_paths_have_the_composed_generating_function():
    paths = stable_paths(0.6, 0.5, 0.3, 3, 100)
    assert (paths == paths.round()).all()
    for n, s in [(1, 0.5), (2, 0.0), (5, 0.9), (100, 0.998)]:
        assert_mean(s ** paths[:, n], composed(stable, lambda s: 1 - 0.3 * (1 - s) ** 0.6, s, n, 3))


@pytest.mark.parametrize("d", [0, 0.4])
def test_the_rescaled_process_approaches_the_continuous_one(d):
    """Time shrinks by n and size by n^(1/alpha), which leaves c and d as they are."""
    scale = 100 ** (1 / 0.8)
    ends = stable_paths(0.8, 0.5, d, round(scale), 100)[:, -1] / scale
    s = np.array([0.3, 2])
    u = 1 + 0.4 * s**0.8
    assert_mean(np.exp(-s * ends[:, None]), u ** (-d / 0.4) * np.exp(-s * u**-1.25))


def assert_sum_of(draws, count, log_function, spread):
    """The generating function of a huge sum, near 1 and with the mean taken out."""
    for rate in (0.3 / spread, 1 / spread):
        expected = np.exp(count * (log_function(-np.expm1(-rate)) + rate))
        assert_mean(np.exp(-rate * (np.float64(draws) - count)), expected)


@pytest.mark.extra
def test_a_generation_of_a_billion_and_the_limit_beyond():
    initial = np.concatenate([np.full(500, 1e9), [1e20, 0.5], np.zeros(498)])
    ends = stable_paths(0.5, 0.5, 0, initial, 2)[:, 1]
    assert_sum_of(ends[:500], 1e9, lambda x: np.log1p(0.5 * x**1.5 - x), 1e6)
    np.testing.assert_array_equal(ends[500:503], [np.nan, np.nan, 0])


@pytest.mark.extra
def test_offspring_from_any_immigration_law_is_summed_exactly():
    offspring = branching.CriticalOffspring(branching.DiscreteStable(0.5, np.float32(3)))
    ends = branching.GaltonWatson(offspring).sample(KEY, 1, (500, 2), initial=[4, 1e5])[..., 1]

    def log_function(x):
        return np.log1p(-2 / 9 * special.gammainc(2, 3 * np.sqrt(x)))

    assert_share(finite(ends[:, 0]) == 0, np.exp(4 * log_function(1)))
    assert_sum_of(ends[:, 1], 1e5, log_function, 5e3)


def test_counts_pass_the_largest_integer_without_wrapping():
    process = branching.GaltonWatson(branching.Tabulated([0, 0.5, 0.5]))
    paths = np.float64(process.sample(KEY, 120, (300,), initial=1000))
    assert paths.shape == (300, 121)
    assert (paths[:, 0] == 1000).all()
    assert (np.diff(paths) >= 0).all()
    assert paths[:, -1].min() > 2.0**64
    assert_uniform(stats.norm.cdf(paths[:, -1] / 1.5**120, 1000, np.sqrt(1000 / 3)))


@pytest.mark.extra
def test_offspring_of_infinite_mean():
    sibuya, stable_law = branching.Sibuya(0.7, 0.9), branching.DiscreteStable(np.float32(0.7), 0.9)
    laws = [
        (sibuya, lambda s: 1 - 0.9 * (1 - s) ** 0.7),
        (stable_law, lambda s: np.exp(-0.9 * (1 - s) ** 0.7)),
    ]
    for law, function in laws:
        ends = np.float64(
            branching.GaltonWatson(law).sample(KEY, 1, (1000,), initial=np.float32(500))
        )
        assert_mean(0.9999 ** ends[:, 1], function(0.9999) ** 500)


def test_generating_function_and_extinction():
    offspring, s = branching.StableOffspring(0.6, 0.5), np.array([0, 0.4, 1])
    process = branching.GaltonWatson(offspring, branching.DiscreteStable(0.5, 0.2))
    expected = composed(stable, lambda s: np.exp(-0.2 * np.sqrt(1 - s)), s, 30, 4)
    np.testing.assert_allclose(process.generating_function(s, 30, initial=4), expected, rtol=1e-12)
    extinct = branching.GaltonWatson(branching.Tabulated([0.25, 0.25, 0.5])).extinction_probability
    np.testing.assert_allclose(extinct(200, initial=[0, 1, 3]), [1, 0.5, 0.125], rtol=1e-12)


def test_bad_input_and_derivatives_raise():
    process = branching.GaltonWatson(branching.Sibuya(0.5))
    with pytest.raises(ValueError, match="initial must be a whole number"):
        process.sample(KEY, 3, initial=1.5)
    with pytest.raises(ValueError, match="offspring must be a count law"):
        branching.GaltonWatson([0.5, 0.5]).sample(KEY, 3)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(
            lambda c: branching.GaltonWatson(branching.DiscreteStable(1, c)).sample(KEY, 1)[1]
        )(0.5)
