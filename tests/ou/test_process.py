import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from egpjax import ou
from egpjax.ou._paths import accumulate
from tests.support import KEY, assert_mean, assert_uniform

TIMES = np.append(0, np.random.default_rng(0).exponential(0.2, 199)).cumsum().astype(np.float32)


@pytest.mark.parametrize(
    ("process", "marginal"),
    [
        (ou.GammaOU(1.5, 2, 0.7), stats.gamma(1.5, scale=0.5)),
        (ou.InverseGaussianOU(1.5, 2, 0.7), stats.invgauss(1 / 3, scale=2.25)),
        (ou.TemperedStableOU(0.5, 3, 1, 0.7), stats.invgauss(1 / 3, scale=4.5)),
        (ou.OrnsteinUhlenbeck(ou.WeibullShotNoise(1.5, 1), 0.7), stats.gamma(1.5)),
    ],
    ids=["gamma", "inverse-gaussian", "tempered", "general"],
)
def test_paths_keep_their_marginal_and_decorrelate_exponentially(process, marginal):
    paths = process.sample(KEY, TIMES, (4000,))
    assert (paths.shape, paths.dtype) == ((4000, 200), np.float32)
    assert_uniform(marginal.cdf(paths[:, 0]))
    assert_uniform(marginal.cdf(paths[:, -1]))
    standard = (np.float64(paths[:, 100:110]) - marginal.mean()) / marginal.std()
    lags = TIMES[100:110] - TIMES[100]
    assert_mean(standard * standard[:, :1], np.exp(-0.7 * lags))
    np.testing.assert_allclose([process.mean(), process.var()], marginal.stats())
    np.testing.assert_allclose(process.autocorrelation(-lags), np.exp(-0.7 * lags), rtol=1e-6)


def test_a_given_start_relaxes_and_bad_traced_input_spoils_only_its_path():
    times, initial = np.float32([0, 0, 0.5, 3]), np.float32([0, 5, -1])

    @jax.jit
    def sample(decay, times, initial):
        return ou.InverseGaussianOU(1, 2, decay).sample(KEY, times, (5000, 3), initial=initial)

    paths = sample(1.0, times, initial)
    assert (paths[:, :2, 1] == initial[:2]).all()
    assert_mean(paths[:, :2, 2:], 0.5 + np.outer([-0.5, 4.5], np.exp(-times[2:])))
    assert np.isnan(paths[:, 2]).all()
    assert np.isnan(sample(-1.0, times, initial)).all()
    assert np.isnan(sample(1.0, times[::-1], initial)).all()


def test_steps_below_float32_rounding_still_add_up():
    steps = np.full(200_000, 1e-8, np.float32)
    path = jax.jit(accumulate)(np.float32(3), steps, steps)
    np.testing.assert_allclose(path, 1 + 2 * np.exp(-1e-8 * np.arange(1, 200_001)), rtol=2e-7)


def test_the_integral_has_its_joint_transform_with_the_path():
    shape, rate, decay, start = 1.5, 2, 0.5, 0.8
    times = np.float32([1e-8, 0.4, 3, 1e4])
    process = ou.GammaOU(shape, rate, decay)
    values, integrals = map(
        np.float64, process.sample_integrated(KEY, times, (50_000,), initial=start)
    )
    np.testing.assert_allclose(integrals[:, 0], start * 1e-8, rtol=1e-6)
    step = decay * np.float64(times[1:])
    for s, r in [(0, 1 / step), (2, 0.3 / step)]:
        # E exp(−sX − r decay ∫X), from the exponent of a jump of age a: r + (s − r) e^(−a).
        final = r + (s - r) * np.exp(-step)
        exponent = shape * (r * step + rate * np.log((rate + s) / (rate + final))) / (rate + r)
        draws = np.exp(-s * values[:, 1:] - r * decay * integrals[:, 1:])
        assert_mean(draws, np.exp(-start * final - exponent))


def test_derivatives_are_right_or_refused():
    def end(initial, decay):
        return ou.InverseGaussianOU(1, 1, decay).sample(KEY, 2.0, initial=initial)

    assert jax.grad(end)(1.0, 0.5) == pytest.approx(np.exp(-1))
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(end, 1)(1.0, 0.5)


def test_empty_batches_and_concrete_bad_input():
    process = ou.GammaOU(1, 1, 1)
    for times, batch in [(jnp.zeros(0), (2,)), (jnp.ones(3), (0,))]:
        paths = jax.eval_shape(lambda t=times, n=batch: process.sample(KEY, t, n))
        assert paths.shape == batch + times.shape
    with pytest.raises(ValueError, match="times must be sorted"):
        process.sample(KEY, [1, 0])
    with pytest.raises(ValueError, match="initial must be"):
        process.sample(KEY, [1], initial=-1)
    with pytest.raises(ValueError, match="decay must be positive"):
        ou.GammaOU(1, 1, 0).sample(KEY, [1])
    with pytest.raises(ValueError, match="marginal must be a self-decomposable"):
        ou.OrnsteinUhlenbeck(2.0, 1).sample(KEY, [1])


@pytest.mark.extra
def test_paths_are_the_same_in_a_batch_of_several_blocks():
    """The blocks do not divide this batch. The recursion is checked by its innovations' mean."""
    process, times = ou.GammaOU(2.0, 3.0, 1.0), 0.1 * np.arange(1, 102)
    paths = np.asarray(process.sample(KEY, times, (1501,), initial=np.arange(1501.0)))
    few = process.sample(KEY, times, (800,), initial=np.arange(800.0))
    np.testing.assert_allclose(paths[:800], few, 1e-13, equal_nan=False)
    innovations = paths - np.exp(-0.1) * np.c_[np.arange(1501), paths[:, :-1]]
    assert innovations.min() > -1e-11
    assert_mean(innovations[751:].ravel(), -np.expm1(-0.1) * 2 / 3)


@pytest.mark.optimised
@pytest.mark.extra
def test_paths_longer_than_a_block_have_the_right_innovations_throughout():
    times, rho = 0.1 * np.arange(1, 140_002), np.exp(-0.1)
    paths = np.asarray(ou.InverseGaussianOU(1.5, 2.0, 1.0).sample(KEY, times, (2,), initial=9.0))
    innovations = paths - rho * np.pad(paths, ((0, 0), (1, 0)), constant_values=9)[:, :-1]
    assert innovations.min() > 0
    assert len(np.unique(innovations.round(13))) > 0.999 * innovations.size
    exponent = 1.5 * (np.sqrt(4 + 2 * 10) - np.sqrt(4 + 2 * 10 * rho))
    assert_mean(np.exp(-10 * innovations.T), np.exp(-exponent))
