"""Array parameters. With constant rates, every expected value is that of a gamma law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import egpjax as egp
from egpjax import branching, ou
from egpjax.curves import Curve, Exponential, Interpolated, Power, Step
from tests.support import KEY, assert_close, assert_mean, assert_uniform, finite, single_precision

SLOPES, RATES = np.array([[1.0], [4.0]]), np.array([0.5, 2.0, 3.0])
PROCESS = egp.ExtendedGammaProcess(SLOPES, RATES)


def test_laws_broadcast_the_batch_with_times_and_points():
    t, x = np.array([1.0, 2.0]).reshape(2, 1, 1), np.array([0.5, 1, 2, 4]).reshape(4, 1, 1, 1)
    law, peer = PROCESS.marginal(t), stats.gamma(SLOPES * t, scale=1 / RATES)
    assert (PROCESS.batch_shape, law.batch_shape) == ((2, 3), (2, 2, 3))
    assert law.logsf(x).shape == (4, 2, 2, 3)
    assert_close(law.logsf(x), peer.logsf(x), 1e-10)
    assert_close(law.logpdf(x), peer.logpdf(x), 1e-10)


@pytest.mark.extra
def test_quantiles_moments_and_lives_along_an_axis_that_the_batch_leaves_free():
    process, t = egp.ExtendedGammaProcess(SLOPES, 2.0), np.array([1.0, 2.0, 3.0])
    peer = stats.gamma(SLOPES * t, scale=0.5)
    assert_close(process.marginal(t).ppf(0.3), peer.ppf(0.3), 1e-9)
    assert_close(process.variance_to_mean(t), np.full((2, 3), 0.5), 1e-10)
    assert_close(process.lifetime(1.5).sf(t), peer.cdf(1.5), 1e-10)
    assert_uniform(peer.cdf(process.marginal(t).sample(KEY, (500,))))


def test_paths_of_a_batch_are_independent():
    paths = finite(PROCESS.sample(KEY, [1.0, 3.0], (2000,)))
    assert paths.shape == (2000, 2, 3, 2)
    levels = stats.gamma.cdf(paths[..., 1], 3 * SLOPES, scale=1 / RATES)
    assert_uniform(levels)
    assert_mean((levels[:, 0, 0] - 0.5) * (levels[:, 0, 1] - 0.5), 0)


def test_a_batch_of_many_blocks_and_its_gradient():
    rates, readings = np.linspace(1, 3, 2500), egp.Inspections(0, [1.0, 3.0], [0.5, 2.0])

    def likelihoods(rates):
        return egp.ExtendedGammaProcess(2.0, rates).log_likelihood(readings)

    with single_precision():
        values, pull_back = jax.vjp(likelihoods, rates)
        slopes = pull_back(jnp.ones(2500))[0]
    assert_close(
        values, stats.gamma.logpdf([[0.5], [1.5]], [[2], [4]], scale=1 / rates).sum(0), 1e-5
    )
    assert_close(slopes, 6 / rates - 2, 1e-4)


class Level(Curve):
    value: float

    def __call__(self, t):
        return self.value + 0 * t


@pytest.mark.extra
@pytest.mark.parametrize(
    "rate",
    [
        Step([5.0], np.c_[RATES, RATES]),
        Exponential(RATES, 0.0),
        Level(RATES),
        lambda t: RATES + 0 * t,
    ],
    ids=["step", "formula", "own curve", "function"],
)
def test_every_kind_of_curve_may_be_a_batch(rate):
    assert_close(egp.ExtendedGammaProcess(2.0, rate).marginal(1.0).mean(), 2 / RATES, 1e-10)


def test_a_curve_broadcasts_its_parameters_with_the_times():
    with jax.numpy_rank_promotion("raise"):
        assert_close(Power(SLOPES, 2.0)(RATES), SLOPES * RATES**2, 1e-12)
        assert Interpolated([0, 2], [[0, 2], [0, 4]])([[0.5], [1.0]]).tolist() == [[0.5, 1], [1, 2]]


@pytest.mark.extra
def test_ou_and_branching_models():
    process = ou.GammaOU(SLOPES, RATES, 0.5)
    paths = process.sample(KEY, [2.0], (2000,), initial=np.array([[1.0], [7.0]]))
    assert paths.shape == (2000, 2, 3, 1)
    assert_mean(paths[..., 0], np.array([[1], [7]]) / np.e + (1 - 1 / np.e) * SLOPES / RATES)
    assert_close(process.innovation(2.0).zero_probability(), np.exp(-SLOPES) + 0 * RATES, 1e-12)
    expected = stats.gamma.logpdf(paths[:9, ..., 0], SLOPES, scale=1 / RATES).sum(0)
    assert_close(process.log_likelihood([2.0], paths[:9]), expected, 1e-10)
    family = branching.GaltonWatson(branching.Tabulated([[0.5, 0.5, 0], [0, 0.5, 0.5]]))
    assert_mean(family.sample(KEY, 2, (2000,), initial=4)[..., 2], [1, 9])


def test_a_bad_member_of_a_batch_is_named():
    with pytest.raises(ValueError, match=r"shape.slope \(2,\), process.rate.value \(3,\)"):
        egp.ExtendedGammaProcess([1.0, 2.0], RATES).marginal(1.0).mean()
    with pytest.raises(ValueError, match="rate must be positive, got -2"):
        egp.ExtendedGammaProcess(SLOPES, [0.5, -2.0, 3.0]).sample(KEY, [1.0, 3.0], (2000,))
    with pytest.raises(ValueError, match="must be a single one"):
        egp.DegradationModel(PROCESS).log_likelihood(egp.Inspections(0, [1.0], [1.0]))
