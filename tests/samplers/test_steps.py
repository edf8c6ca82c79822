"""The exact sampler with all its cells side by side, as on an accelerator."""

import jax
import numpy as np

import egpjax as egp
from egpjax._numerics import tuning
from egpjax.curves import Exponential, Power
from tests.serial_depth import measure
from tests.support import KEY, single_precision

PROCESS = egp.ExtendedGammaProcess(Power(2.0, 1.0), Exponential(1.0, 0.5))
TIMES = np.linspace(0, 3, 65)[1:]


def test_paths_take_few_steps(accelerator_tuning):
    with single_precision():
        found = measure(lambda process, key: process.sample(key, TIMES, (1000,)), PROCESS, KEY)
    assert found.steps < 250


def test_draws_do_not_depend_on_the_tuning(monkeypatch):
    def draw(name):
        monkeypatch.setattr(tuning, "_requested", name)
        jax.clear_caches()
        return np.asarray(PROCESS.sample(KEY, TIMES[::8], (5000,)))

    np.testing.assert_allclose(draw("accelerator"), draw("cpu"), 1e-13)
    jax.clear_caches()
