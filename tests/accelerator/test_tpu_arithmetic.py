"""float32 does not rest on a TPU's exp and log."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax._math import libm
from egpjax._math.programs import accurately
from tests import models
from tests.accelerator.tpu import TPU, inexact_on_a_tpu
from tests.conftest import tuned_for
from tests.reference import of_powers, powers
from tests.serial_depth import run_counting
from tests.support import KEY, assert_agree, assert_close, assert_less, single_precision

pytestmark = [pytest.mark.accelerator, pytest.mark.usefixtures("tpu_tuning")]
EPS = np.finfo(np.float32).eps
POSITIVE = np.concatenate([np.geomspace(1e-30, 1e30, 2001), np.linspace(0.5, 4, 2000)])
SIGNED = np.outer([-1, 1], np.geomspace(1e-20, 85, 4000)).ravel()
EDGES = np.float32([0, 1, -1, 200, -200, 1e38, -1e38, np.inf, -np.inf, np.nan])
FUNCTIONS = {
    "exp": (jnp.exp, np.exp, SIGNED),
    "exp2": (jnp.exp2, np.exp2, SIGNED),
    "expm1": (jnp.expm1, np.expm1, SIGNED),
    "log": (jnp.log, np.log, POSITIVE),
    "log1p": (jnp.log1p, np.log1p, SIGNED[SIGNED > -1]),
    "power": (lambda x: x**1.25, lambda x: x**1.25, POSITIVE),
    "odd power": (lambda x: x**-3.0, lambda x: x**-3.0, SIGNED[np.abs(SIGNED) > 1e-9]),
    "sigmoid": (jax.nn.sigmoid, special.expit, SIGNED),
    "softplus": (jax.nn.softplus, lambda x: np.logaddexp(x, 0), SIGNED),
    "tanh": (jnp.tanh, np.tanh, SIGNED),
    "sinh": (jnp.sinh, np.sinh, SIGNED),
    "cosh": (jnp.cosh, np.cosh, SIGNED),
}


@pytest.fixture(autouse=True)
def float32():
    with single_precision():
        yield


def on_a_tpu(function, *arguments):
    return run_counting(function, *arguments, device=TPU)


@pytest.mark.optimised
@pytest.mark.parametrize("name", FUNCTIONS)
def test_substitutes_are_within_a_few_ulps_and_have_the_limits(name):
    function, exact, points = FUNCTIONS[name]
    points, function = points.astype(np.float32), accurately(function)
    (actual,), _ = on_a_tpu(function, points)
    np.testing.assert_allclose(actual, exact(points.astype(float)), 4 * EPS)
    # C's pow(−inf, p) is a convention for a number that does not exist.
    edges = EDGES[np.not_equal(EDGES, -np.inf) | (name != "power")]
    with np.errstate(all="ignore"):
        limits = exact(edges.astype(float)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(function)(edges), limits, 4 * EPS, 2e-38)


def test_the_gamma_functions():
    x = np.append(POSITIVE, [-0.3, -1.5, -7.25]).astype(np.float32)
    (value, slope), _ = on_a_tpu(jax.vmap(jax.value_and_grad(libm.lgamma)), x)
    assert_close(value, special.gammaln(x.astype(float)), 8 * EPS)
    assert_close(slope, special.digamma(x.astype(float)), 8 * EPS)
    assert np.isposinf(libm.lgamma(np.float32([0, -2, np.inf]))).all()


def test_derivatives_have_substitutes_too():
    def curvature(x):
        return jax.grad(jax.grad(accurately(lambda x: x**x)))(x)

    (actual,), _ = on_a_tpu(curvature, np.float32(1.5))
    np.testing.assert_allclose(actual, 1.5**1.5 * ((np.log(1.5) + 1) ** 2 + 1 / 1.5), 8 * EPS)


def test_the_imitation_shows_in_plain_jax():
    x = POSITIVE.astype(np.float32)
    (actual,), _ = on_a_tpu(jnp.log, x)
    assert np.max(np.abs(actual - np.log(x)) / np.abs(np.log(x)).clip(1)) > 1000 * EPS
    assert inexact_on_a_tpu(jax.make_jaxpr(jax.nn.softplus)(x)) == {"exp", "log1p"}


def test_the_reference_laws_with_the_errors_injected():
    def logs(process, start, stop, x):
        law = process.increment(start, stop)
        return law.logpdf(x), law.logcdf(x), law.logsf(x)

    case = next(iter(of_powers(models.PROCESSES)))
    arguments = (np.float32(case[name]) for name in ("start", "stop", "x"))
    results, _ = on_a_tpu(logs, powers(**case), *arguments)
    for actual, name in zip(results, ("logpdf", "logcdf", "logsf"), strict=True):
        assert_close(actual, case[name], 2e-5)


def test_a_users_curves_keep_their_values_and_their_steps():
    """The rate is 2 but for rounding, and so the law is a gamma's."""

    def logsf(x):
        process = egp.ExtendedGammaProcess(
            lambda t: 3 * t**1.5, lambda t: 2 * jnp.exp(jnp.log1p(t)) / (1 + t)
        )
        return process.marginal(2.0).logsf(x)

    x = np.linspace(0.5, 20, 10**4, dtype=np.float32)
    (actual,), depth = on_a_tpu(logsf, x)
    assert_close(actual, stats.gamma.logsf(x.astype(float), 3 * 2**1.5, scale=0.5), 2e-5)
    assert_less(depth.steps, 300)


def test_draws_and_their_gradients_are_the_cpus():
    def moments(growth):
        rate = egp.curves.Exponential(1.0, growth)
        return egp.ExtendedGammaProcess(2.0, rate).sample(KEY, 1.0, (100,)).mean()

    actual, _ = on_a_tpu(jax.value_and_grad(moments), np.float32(0.5))
    with tuned_for("cpu"):
        assert_agree(actual, jax.jit(jax.value_and_grad(moments))(np.float32(0.5)), 1e-5)


def test_a_large_batch_with_a_short_last_axis_keeps_its_order():
    def draw(key, shape):
        return egp.random.inverse_gaussian(key, 1.0, 1.0, shape)

    def as_rows(key):
        return draw(key, (2**10, 2**9, 3)), draw(key, (3 * 2**19,))

    (rows, flat), _ = on_a_tpu(as_rows, KEY)
    assert_agree(np.ravel(rows), flat, 1e-6)
