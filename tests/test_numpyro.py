"""NumPyro and Equinox, in float32 as their users have it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import stats

import egpjax as egp
from egpjax import branching, ou
from egpjax.numpyro import Distribution
from tests.support import KEY, assert_close, assert_mean, assert_uniform, single_precision

STEPS = np.random.default_rng(0).gamma(3.0, 1 / np.array([1.0, 2.0, 4.0]), (10, 3))
POSTERIOR = stats.gamma(2 + 30, scale=1 / (1 + STEPS.sum(0)))


@pytest.fixture(autouse=True)
def in_float32():
    with single_precision():
        yield


def hierarchical(steps=None):
    """A gamma prior on each unit's rate is conjugate."""
    with numpyro.plate("units", 3):
        process = egp.ExtendedGammaProcess(3.0, numpyro.sample("rate", dist.Gamma(2.0, 1.0)))
        with numpyro.plate("readings", 10):
            numpyro.sample("steps", Distribution(process.marginal(1.0)), obs=steps)


@pytest.mark.extra
def test_nuts_svi_and_predictive_with_a_rate_for_each_unit():
    chain = MCMC(NUTS(hierarchical), num_warmup=200, num_samples=1000, progress_bar=False)
    chain.run(KEY, STEPS)
    rates = chain.get_samples()["rate"]
    assert_mean(rates[::5], POSTERIOR.mean())
    guide = autoguide.AutoNormal(hierarchical)
    svi = SVI(hierarchical, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    median = guide.median(svi.run(KEY, 1500, STEPS, progress_bar=False).params)["rate"]
    assert_close((median - POSTERIOR.median()) / POSTERIOR.std(), 0, 0.5)
    steps = Predictive(hierarchical, {"rate": rates})(KEY)["steps"]
    assert steps.shape == (1000, 10, 3)
    assert_uniform(stats.gamma.cdf(steps * rates[:, None], 3))


def test_a_law_inside_scan_is_stacked_in_time():
    def model(steps):
        def advance(_, row):
            law = egp.ExtendedGammaProcess(3.0, jnp.array([1.0, 2.0, 4.0])).marginal(row[0])
            return None, numpyro.sample("step", Distribution(law), obs=row[1])

        scan(advance, None, (jnp.arange(1.0, 11), steps))

    expected = stats.gamma.logpdf(STEPS, 3 * np.arange(1, 11)[:, None], scale=[1, 0.5, 0.25])
    assert_close(log_density(model, (jnp.asarray(STEPS),), {}, {})[0], expected.sum(), 1e-5)


def test_censored_lives():
    life, times = egp.ExtendedGammaProcess(2.0, 1.0).lifetime(3.0), np.array([1.0, 2.0, 40.0])
    expected = stats.gamma.logcdf(3, 2 * times)
    own = Distribution(life, censored=np.array([False, True, True]))
    assert own.batch_shape == (3,)
    assert_close(own.log_prob(times)[1:], expected[1:], 1e-4)
    slope = np.diff(stats.gamma.sf(3, [2 - 2e-6, 2 + 2e-6])) / 2e-6
    assert_close(own.log_prob(times)[0], np.log(slope), 1e-4)
    theirs = dist.RightCensoredDistribution(Distribution(life), np.array([False, True, True]))
    assert_close(theirs.log_prob(times)[:2], [*np.log(slope), expected[1]], 1e-4)


def test_laws_of_the_other_families():
    gamma = Distribution(ou.Gamma(np.array([[2.0], [3.0]])), censored=np.zeros(4, bool))
    draws = gamma.sample(KEY, (300,))
    assert draws.shape == (300, 2, 4) and len(np.unique(draws[0])) == 8
    assert_uniform(stats.gamma.cdf(draws, [[2], [3]]))
    innovation = Distribution(ou.Gamma(1.0).innovation(0.25))
    assert_close(innovation.log_prob(np.array([0.0, 2.0])), np.log([0.25, 0.75]) - [0, 2], 1e-5)
    counts = Distribution(branching.Tabulated([0.25, 0.75]), validate_args=True)
    assert counts.is_discrete
    assert_close([counts.log_prob(1), counts.variance], [np.log(0.75), 3 / 16], 1e-6)


def test_a_law_of_concrete_jax_arrays_is_checked_inside_jit():
    process, times = egp.ExtendedGammaProcess(2.0, 3.0), jnp.arange(4.0)
    laws = [process.increment(times[:-1], times[1:]), process.lifetime(times + 1, 0.0, times)]
    assert [jax.eval_shape(lambda law=law: law.logpdf(1.0)).shape for law in laws] == [(3,), (4,)]


def network(seed):
    return eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jnp.exp, key=jax.random.key(seed))


class Learned(egp.curves.Curve):
    net: eqx.nn.MLP

    def __call__(self, t):
        return self.net(t)


@pytest.mark.extra
@pytest.mark.parametrize(
    "as_rate",
    [Learned, lambda net: net, lambda net: net.__call__],
    ids=["curve", "module", "method"],
)
def test_an_equinox_network_is_a_curve_that_compiles_once(as_rate, caplog):
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def exact(net):
        return (weights / jax.vmap(net)((nodes + 1) / 2)).sum()

    def mean(process):
        return process.marginal(1.0).mean()

    first, second = (egp.ExtendedGammaProcess(2.0, as_rate(network(seed))) for seed in (0, 1))
    mean(first)
    with jax.log_compiles():
        value = mean(second)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert_close(value, exact(network(1)), 1e-5)
    if as_rate is Learned:
        slopes = jax.jit(jax.grad(mean))(second).rate.net.layers[0].weight
        assert_close(slopes, eqx.filter_grad(exact)(network(1)).layers[0].weight, 1e-4)
