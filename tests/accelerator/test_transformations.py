"""JAX's less usual settings, and what a TPU needs."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import stats

import egpjax as egp
from egpjax._loops import tuning
from egpjax._math import exponents
from egpjax.analysis import _threads
from tests.conftest import tuned_for
from tests.contract.cases import CASES
from tests.support import KEY, assert_agree, assert_uniform, single_precision

pytestmark = pytest.mark.accelerator


def lengths_in_shard_map(function):
    """Of the results on two of four devices, which each get their own number."""
    mesh = jax.sharding.AbstractMesh((2, 2), ("i", "j"), (jax.sharding.AxisType.Auto,) * 2)
    varying = PartitionSpec("i")
    mapped = jax.shard_map(lambda p: function(p[0]), mesh=mesh, in_specs=varying, out_specs=varying)
    return set(map(len, jax.tree.leaves(jax.eval_shape(mapped, np.float32([0.5, 0.4])))))


def test_meshes():
    script = Path(__file__).with_name("meshes.py")
    assert "checked on 4 devices" in subprocess.check_output([sys.executable, script], text=True)


@pytest.mark.parametrize("name", CASES, ids=lambda name: name.split()[0])
def test_results_in_shard_map_vary_only_as_the_parameter_does(name):
    assert lengths_in_shard_map(lambda p: CASES[name](KEY, p, (3,))) == {6}


def readme_process(p):
    return egp.ExtendedGammaProcess(egp.curves.Power(2.0, 1.0), lambda t: (t + 1) ** -2)


def closing_over(p):
    return egp.ExtendedGammaProcess(lambda t: 2 * p * t**1.5, lambda t: p * jnp.exp(-t) + t**0.5)


METHODS = {
    "mean": lambda process, x: process.marginal(x).mean(),
    "cdf": lambda process, x: process.marginal(x).cdf(x),
    "logpdf": lambda process, x: process.increment(x / 2, x).logpdf(x),
    "ppf": lambda process, x: process.marginal(x).ppf(0.3),
    "laplace_transform": lambda process, x: process.marginal(x).laplace_transform(x),
    "draws": lambda process, x: process.marginal(x).sample(KEY),
    "paths": lambda process, x: process.sample(KEY, x),
    "hazard": lambda process, x: process.lifetime(x).hazard(x),
    "mean_life": lambda process, x: process.lifetime(x).mean(),
    "limit": lambda process, x: process.limit().cdf(x),
    "bridge": lambda process, x: process.bridge(0.0, 1.0, 1.0).marginal(x).logpdf(x),
    "prior": lambda process, x: egp.hazard.DykstraLaud(process).logpdf(x),
    "gradient": lambda process, x: jax.grad(lambda x: process.marginal(x).mean().sum())(x),
}


@pytest.mark.parametrize("build", [readme_process, closing_over])
@pytest.mark.parametrize("name", METHODS)
def test_plain_functions_in_shard_map_under_the_tpu_tuning(name, build, tpu_tuning):
    with single_precision():
        assert lengths_in_shard_map(lambda p: METHODS[name](build(p), p * jnp.ones(3))) == {6}


def test_a_mean_in_shard_map_under_the_accelerator_tuning(accelerator_tuning):
    mesh, varying = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("i",)), PartitionSpec("i")
    t = np.float32([1, 2])
    with single_precision():
        mean = jax.shard_map(
            lambda t: readme_process(t).marginal(t).mean(),
            mesh=mesh,
            in_specs=varying,
            out_specs=varying,
        )
        np.testing.assert_allclose(jax.jit(mean)(t), 2 * ((t + 1) ** 3 - 1) / 3, 2e-5)


def test_paths_that_leave_stragglers_on_a_cpu_do_not_depend_on_the_tuning():
    process = egp.ExtendedGammaProcess(2.0, egp.curves.Exponential(1.0, 0.5))

    def draw(name):
        with tuned_for(name):
            return process.sample(KEY, np.linspace(0, 3, 9)[1:], (5000,))

    assert_agree(draw("accelerator"), draw("cpu"), 1e-13)


def test_a_function_over_a_tracer_leaks_nothing():
    jax.clear_caches()  # The check walks every object, again and again.
    with jax.checking_leaks():
        mean = jax.jit(
            lambda p: egp.ExtendedGammaProcess(2.0, lambda t: p + t).marginal(1.0).mean()
        )
        np.testing.assert_allclose(mean(1.0), 2 * np.log(2), 1e-10)
        draws = jax.vmap(lambda p: egp.branching.polya(KEY, lambda t: jnp.exp(-p * t)))(
            jnp.array([1.0, 2.0])
        )
    assert_agree(draws[1], 2 * draws[0], 1e-8)


def test_a_key_of_one_word():
    draws = egp.random.gamma(jax.random.key(0, impl="philox2x32"), 2.0, (5000,))
    assert_uniform(stats.gamma.cdf(draws, 2))


def test_a_single_jump_without_jit():
    process = egp.jumps.GeneralizedGamma(1.0)
    with jax.disable_jit():
        plain = process.sample_largest(KEY, 1)
    assert_agree(plain, process.sample_largest(KEY, 1), 1e-12)


def test_the_exponents_of_a_tpu_need_no_bits_of_a_float64():
    x = np.exp(np.random.default_rng(0).uniform(-85, 85, 1000))
    exponent, fraction = map(np.asarray, exponents._split_by_arithmetic(jnp.asarray(x)))
    np.testing.assert_array_equal(np.ldexp(1 + fraction, exponent.astype(int)), x)
    assert fraction.min() > 0.5**0.5 - 1.000001 and fraction.max() < 2**0.5 - 0.999999
    function = jax.jit(lambda x: egp.random.gamma(KEY, x))
    module = jax.export.export(function, platforms=["tpu"])(x).mlir_module()
    bitcasts = [line for line in module.splitlines() if "bitcast_convert" in line]
    assert bitcasts and not any("f64" in line for line in bitcasts)


def test_the_command_leaves_a_tpu_for_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(tuning, "_requested", None)
    assert tuning.tuning() is tuning.TPU
    with _threads.in_float64():
        assert tuning.tuning() is tuning.CPU
