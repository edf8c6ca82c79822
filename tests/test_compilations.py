"""Outside `jit`, what has been compiled once is not compiled again."""

import os
import subprocess
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import egpjax as egp
from egpjax.curves import Exponential, Power


@contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen, listening = [], True

    def listen(event, *_, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening = False


def process(coefficient):
    return egp.ExtendedGammaProcess(Power(coefficient, 1.2), Exponential(1.0, -0.1))


@pytest.mark.extra
def test_new_values_new_lengths_and_sibling_methods_compile_nothing():
    jax.clear_caches()
    with compilations() as first:
        law, life = process(2.0).marginal(2.0), process(2.0).lifetime(5.0)
        law.cdf(np.linspace(1, 5, 50)), law.ppf(0.3), life.sf(np.linspace(1, 5, 50)), life.ppf(0.3)
        law.mean(), law.ppf(np.linspace(0.2, 0.8, 300))
        life.mean()
    assert sum("_invert_block" in name for name in first) == 1
    with compilations() as later:
        law, life = process(3.0).marginal(1.5), process(3.0).lifetime(7.0)
        for own in (law, life):
            for method in (own.pdf, own.logcdf, own.sf, own.logsf, own.ppf, own.isf):
                for size in (3, 60, 500):
                    method(np.linspace(0.1, 0.9, size))
        law.var(), process(3.0).marginal(np.linspace(1, 2, 50)).mean()
    assert not later


def test_arrays_that_were_put_on_a_device_compile_once_for_all_lengths():
    device = jax.devices()[0]
    law = egp.GammaSum([1.0, 1.0], jax.device_put(np.array([1.0, 2.0]), device))
    law.cdf(jax.device_put(np.ones(3), device))
    with compilations() as later:
        for size in (5, 40, 70):
            x = np.linspace(0.5, 3, size)
            result = law.cdf(jax.device_put(x, device))
            assert result.committed
            np.testing.assert_allclose(result, np.expm1(-x) ** 2, 1e-10)
    assert not later


def test_an_unknown_tuning_is_named():
    environment = os.environ | {"EGPJAX_TUNING": "gpu"}
    command = [sys.executable, "-c", "import egpjax"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "EGPJAX_TUNING must be cpu, accelerator or tpu, or unset, got 'gpu'" in done.stderr
