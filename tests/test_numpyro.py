"""NumPyro and Equinox, in float32 as their users have it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceGraph_ELBO, autoguide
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


LIFE = egp.ExtendedGammaProcess(2.0, 1.0).lifetime(10.0)


@pytest.mark.parametrize(
    ("law", "above_zero"),
    [
        (LIFE, 1),
        (ou.Gamma(1.0).innovation(0.25), 0.75),
        *(
            pytest.param(law, above_zero, marks=pytest.mark.extra)
            for law, above_zero in (
                (LIFE.process.marginal(0.1), 1),
                (LIFE.process.bridge(0.0, 2.0, 3.0).marginal(1.0), 1),
                (branching.StableCBI(1.0, 1.0).transition(1.0), 1 - np.exp(-1)),
                (branching.JumpLaw(0.5), 1),
                (egp.records.GammaRecords(0.5).record(2), 1),
                (egp.jumps.GeneralizedGamma(0.5).jump(2), 1),
                (ou.Gamma(1.0).compounded(0.5), 1),
            )
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_censored_value_need_not_be_in_the_support(law, above_zero):
    bounds = np.array([-np.inf, -1.0, 0.0, np.inf])
    scores = Distribution(law, censored=True, validate_args=True).log_prob(bounds)
    assert_close(scores[:3], [0, 0, np.log(above_zero)], 1e-6)
    assert scores[3] == -np.inf
    theirs = dist.RightCensoredDistribution(Distribution(law), True, validate_args=True)
    assert_close(theirs.log_prob(0.0), np.log(above_zero), 1e-6)


def test_only_the_observed_values_are_validated():
    both = Distribution(LIFE, censored=np.array([True, False]), validate_args=True)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert both.log_prob(-1.0).tolist() == [0, -np.inf]


@pytest.mark.extra
@pytest.mark.parametrize("kind", ["lifetime", "marginal"])
def test_a_unit_that_is_censored_at_once_leaves_the_gradient_alone(kind):
    def total(rate, bounds):
        law = getattr(egp.ExtendedGammaProcess(0.25, rate), kind)(2.0)
        return Distribution(law, censored=True).log_prob(bounds).sum()

    # Either way the last bound concerns a gamma variable of shape ½, at 2.
    tail = stats.gamma.logcdf if kind == "lifetime" else stats.gamma.logsf
    expected = np.diff(tail(2 * np.array([1 - 1e-6, 1 + 1e-6]), 0.5)) / 2e-6
    assert_close(jax.grad(total)(1.0, np.array([-1.0, 0.0, 2.0])), expected, 1e-4)


def steady(p):
    return egp.ExtendedGammaProcess(2 * p, p)


DIFFERENTIABLE = [
    lambda p: ou.Gamma(p, p),
    lambda p: ou.InverseGaussian(p, p),
    lambda p: egp.GammaSum(jnp.stack([p, p]), p),
    lambda p: egp.records.GammaRecords(p, p).record(2),
    lambda p: egp.jumps.GeneralizedGamma(p, p).jump(2),
    branching.SizeBiasedJump,
    branching.IntegratedTailJump,
    lambda p: steady(p).marginal(p),
    lambda p: steady(p).lifetime(p),
    lambda p: steady(p).bridge(0.0, 1.0, p).marginal(p),
    lambda p: egp.ExtendedGammaProcess(p, egp.curves.Exponential(p, p)).limit(),
]
REFUSED = [
    branching.Sibuya,
    branching.DiscreteStable,
    lambda p: branching.StableOffspring(p, p),
    lambda p: branching.MixedPoisson(ou.Gamma(p)),
    branching.JumpLaw,
    lambda p: branching.StableCBI(1.0, p).transition(p),
    lambda p: ou.TemperedStable(p, p),
    lambda p: ou.Gamma(p).innovation(p),
    lambda p: ou.InverseGaussian(p, p).innovation(p),
    lambda p: ou.Gamma(p).compounded(p),
]


def test_which_laws_are_reparametrized():
    for build in DIFFERENTIABLE:
        assert Distribution(build(0.5)).has_rsample
        assert Distribution(build(0.5)).reparametrized_params == ["law"]
    shocks = egp.ExtendedGammaProcess(egp.curves.Step([1.0, 2.0], [0.0, 1.0, 9.0]), 1.0)
    biased = [shocks.lifetime(1.0), branching.SizeBiasedJump(1.0)]
    for law in [build(0.5) for build in REFUSED] + biased:
        assert not Distribution(law).has_rsample and not Distribution(law).reparametrized_params
        with pytest.raises(NotImplementedError):
            Distribution(law).rsample(KEY)


@pytest.mark.extra
@pytest.mark.parametrize("build", DIFFERENTIABLE + REFUSED)
def test_has_rsample_says_whether_a_draw_has_a_derivative(build):
    slope = jax.grad(lambda p: Distribution(build(p)).sample(KEY))
    if Distribution(build(0.5)).has_rsample:
        assert jax.eval_shape(slope, 0.5).shape == ()
    else:
        for refused in (slope, jax.grad(lambda p: build(p).sample(KEY))):
            with pytest.raises(TypeError, match="not differentiable"):
                jax.eval_shape(refused, 0.5)


def test_a_guide_of_counts_gets_the_score_function_gradient():
    def program(p):
        numpyro.sample("k", Distribution(branching.Tabulated(jnp.stack([1 - p, p]))))

    def loss(p, key):
        return TraceGraph_ELBO().loss(key, {}, lambda: program(0.5), lambda: program(p))

    # The loss is the divergence of one Bernoulli law from another.
    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(0.8, jax.random.split(KEY, 4000))
    assert_mean(slopes, np.log(0.8 / 0.2))


@pytest.mark.extra
@pytest.mark.parametrize("build", REFUSED)
def test_trace_graph_elbo_takes_any_guide(build):
    def program(p):
        numpyro.sample("x", Distribution(build(p)))

    def guide():
        program(numpyro.param("p", 0.4))

    svi = SVI(lambda: program(0.5), guide, numpyro.optim.SGD(1e-3), TraceGraph_ELBO())
    assert 0 < abs(svi.run(KEY, 3, progress_bar=False).params["p"] - 0.4) < 0.1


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
