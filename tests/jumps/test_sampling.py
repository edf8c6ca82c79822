import jax
import numpy as np
import pytest
from scipy import special

from egpjax.jumps import GeneralizedGamma, InverseLevy, JointRejection, SequentialRejection
from tests.jumps.levy import ALPHA, MEANS, PRODUCTS, SIGMA, assert_printed, tail, total_transform
from tests.support import KEY, assert_agree, assert_mean, assert_uniform

DRAWS = (4000,)


def assert_poisson_process(alpha, sigma, log_jumps):
    """The Lévy tail at the jumps has independent exponential spacings: that is their joint law."""
    gaps = np.diff(tail(alpha[:, None], sigma[:, None], log_jumps), prepend=0)
    for column in np.moveaxis(gaps, 1, 0):
        assert_uniform(np.exp(-column))
        assert_mean((column[:, 1:] * column[:, :-1]).ravel(), 1)


def assert_tables(draw, rows):
    alpha, sigma = ALPHA[rows], SIGMA[rows]
    jumps, remainder = (np.float64(part) for part in draw)
    assert_mean(jumps, MEANS[rows])
    assert_poisson_process(alpha, sigma, np.log(jumps))
    mean = alpha * special.gamma(1 - sigma)
    assert_mean(remainder, mean - MEANS[rows].sum(1))
    for s in 0.3 / mean, 3 / mean:
        assert_mean(np.exp(-s * (jumps.sum(-1) + remainder)), total_transform(alpha, sigma, s))
    # Given the last jump, the remainder has the variance of the smaller jumps: it is no mean.
    centre, variance = (
        alpha * special.gamma(p - sigma) * special.gammainc(p - sigma, jumps[..., -1])
        for p in (1, 2)
    )
    assert_mean((remainder - centre) ** 2 / variance, 1)


def test_default_method_reproduces_tables_1_2_4_and_5(dtype):
    def sample():
        return GeneralizedGamma(ALPHA, SIGMA).sample_jumps(KEY, 5, DRAWS)

    # The tests below reuse what float32 compiles.
    draw = sample() if dtype is np.float32 else jax.jit(sample)()
    assert draw.jumps.dtype == draw.remainder.dtype == dtype
    assert_tables(draw, slice(None))
    m, n = np.triu_indices(5)
    for row in 1, 4:
        jumps = np.float64(draw.jumps)[:, row]
        assert_printed(jumps[:, m] * jumps[:, n], PRODUCTS[SIGMA[row]])


@pytest.mark.parametrize(
    ("method", "rows"),
    [(JointRejection(), [0, 1, 4] * 2 + [0, 1]), (SequentialRejection(), [1, *range(1, 8)])],
    ids=["joint", "sequential"],
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_rejection_methods_reproduce_tables_1_and_2(dtype, method, rows):
    process = GeneralizedGamma(ALPHA[rows], SIGMA[rows])
    assert_tables(process.sample_jumps(KEY, 5, DRAWS, method=method), rows)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_weights_are_the_jumps_over_the_total_and_the_index_may_tend_to_zero(dtype):
    process = GeneralizedGamma(ALPHA, SIGMA)
    jumps, remainder = (np.float64(part) for part in process.sample_jumps(KEY, 5, DRAWS))
    total = jumps.sum(-1) + remainder
    weights = process.sample_weights(KEY, 5, DRAWS)
    assert_agree(weights.weights, jumps / total[..., None], rtol=2e-5)
    assert_agree(weights.remainder, remainder / total, rtol=2e-5)
    nearly = GeneralizedGamma(ALPHA, SIGMA + 1e-9).sample_jumps(KEY, 5, DRAWS)
    assert_agree(nearly.jumps, jumps, rtol=2e-5)
    assert_tables(nearly, slice(None))


def test_the_whole_range_in_float32_under_jit_with_bad_values_apart():
    good = [(a, s) for a in (1e-2, 1, 1e4) for s in (0, 1e-3, 0.5, 0.95)]
    bad = [(0, 0), (-1, 0.5), (np.nan, 0), (np.inf, 0.5), (1, 1), (1, -0.1), (1, np.nan)]
    parameters = np.float32(good + bad).T
    draw = jax.jit(lambda process: process.sample_jumps(KEY, 10_000, log=True))
    logs, remainder = draw(GeneralizedGamma(*parameters))
    assert logs.dtype == np.float32
    logs, remainder, count = np.float64(logs), np.float64(remainder), len(good)
    assert np.isnan(logs[count:]).all() and np.isnan(remainder[count:]).all()
    logs, remainder, (alpha, sigma) = (
        logs[:count],
        remainder[:count],
        np.float64(parameters[:, :count]),
    )
    assert logs.min() < -1e5 and (np.diff(logs) <= 0).all() and np.isfinite(remainder).all()
    assert_poisson_process(alpha, sigma, logs[None])
    score = np.exp(logs).sum(1) + np.exp(remainder) - alpha * special.gamma(1 - sigma)
    np.testing.assert_array_less(np.abs(score), 4.5 * np.sqrt(alpha * special.gamma(2 - sigma)))


def test_vmap_runs_over_keys_and_processes():
    draw = jax.jit(jax.vmap(lambda key, process: process.sample_jumps(key, 1)))
    alpha = np.resize(np.float32([0.5, 2]), 200)
    jumps, remainder = draw(jax.random.split(KEY, 200), GeneralizedGamma(alpha, 0 * alpha))
    assert_uniform(special.gammainc(alpha, np.float64(jumps)[:, 0] + np.float64(remainder)))


def test_total_has_its_laplace_transform():
    alpha, sigma = np.float32([(0.01, 0), (3, 0), (2, 1e-8), (1, 0.5), (1e4, 0.95)]).T
    process = GeneralizedGamma(alpha, sigma)
    alpha, sigma = np.float64(alpha), np.float64(sigma)
    s = np.array([[0.5], [2.0]]) / (alpha * special.gamma(1 - sigma))
    expected = total_transform(alpha, sigma, s)
    np.testing.assert_allclose(process.laplace_transform(s), expected, rtol=1e-13)
    assert_mean(
        np.exp(-s * np.float64(jax.jit(lambda: process.sample_total(KEY, (1000,)))())[:, None]),
        expected,
    )
    edges = GeneralizedGamma(1, 0.5).laplace_transform([-1, 0, np.inf])
    np.testing.assert_allclose(edges, [np.exp(2 * np.sqrt(np.pi)), 1, 0])


def test_jumps_drawn_by_rejection_have_unbiased_gradients():
    def draw(alpha):
        return GeneralizedGamma(alpha).sample_largest(KEY, 2, (1000,), method=JointRejection())

    def mean(alpha):
        x = np.exp(np.arange(-40, 4, 0.1))
        return 0.1 * special.gammainc([[1], [2]], alpha * special.exp1(x)) @ x

    slopes = jax.jit(jax.jacfwd(draw))(np.float32(1))
    assert_mean(slopes, (mean(1.001) - mean(0.999)) / 0.002)


def test_the_remainder_refuses_a_gradient_and_the_jumps_beside_it_do_not():
    def slope(part):
        return jax.grad(lambda alpha: GeneralizedGamma(alpha).sample_jumps(KEY, 1)[part].sum())

    assert jax.eval_shape(slope(0), np.float32(1)).shape == ()
    with pytest.raises(TypeError, match="not differentiable"):
        jax.eval_shape(slope(1), np.float32(1))


@pytest.mark.parametrize(
    ("alpha", "sigma", "n", "method", "message"),
    [
        (0, 0, 5, InverseLevy(), "alpha must be positive and finite, got 0"),
        (1, 1, 5, InverseLevy(), "sigma must be at least 0 and below 1, got 1"),
        (1, 0, 0, InverseLevy(), "n must be at least 1"),
        (1, 0, 5, "joint", "method must be"),
        (3, 0.75, 5, JointRejection(), r"one proposal in 10\^6.3.*InverseLevy"),
        (20, 0, 5, JointRejection(), r"one proposal in 10\^23.4.*InverseLevy"),
        (1e4, 0, 5, SequentialRejection(), "one proposal in.*InverseLevy"),
        (0.5, 0, 5, SequentialRejection(), "alpha must be at least 1.*InverseLevy"),
        (1, 0, 5, JointRejection(0), "min_acceptance must be"),
    ],
)
def test_bad_and_hopeless_requests_are_refused(alpha, sigma, n, method, message):
    with pytest.raises(ValueError, match=message):
        GeneralizedGamma(alpha, sigma).sample_jumps(KEY, n, method=method)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_remainder_past_the_work_limit_is_refused_and_a_batch_may_be_empty(dtype):
    with pytest.raises(ValueError, match=r"pieces.*sample_largest"):
        GeneralizedGamma(1e9 * ALPHA, SIGMA).sample_jumps(KEY, 5, DRAWS)
    assert GeneralizedGamma(1).sample_jumps(KEY, 2, (0,)).jumps.shape == (0, 2)
