"""Every contract case gives the same values under both tunings, in steps that ignore its batch,
and with none of the functions that a TPU gets wrong."""

import jax
import numpy as np
import pytest

from tests.accelerator.tpu import inexact_on_a_tpu
from tests.conftest import tuned_for
from tests.contract.cases import CASES
from tests.serial_depth import run_counting
from tests.support import KEY, finite, single_precision

pytestmark = pytest.mark.accelerator
BATCH, HALF = 40, np.float32(0.5)


def of_batch(name, size):
    return lambda key, p: CASES[name](key, p, (size,))


@pytest.fixture(scope="module")
def on_a_cpu():
    jax.config.update("jax_disable_most_optimizations", True)
    with single_precision():
        results = {name: jax.jit(of_batch(name, BATCH))(KEY, HALF) for name in CASES}
    with tuned_for("tpu"):
        yield results


@pytest.mark.parametrize("name", CASES, ids=lambda name: name.split()[0])
def test_same_values_and_steps_that_ignore_the_batch(name, on_a_cpu):
    with single_precision():
        (results, few), (_, many) = (
            run_counting(of_batch(name, size), KEY, HALF) for size in (BATCH, 10 * BATCH)
        )
        inexact = inexact_on_a_tpu(jax.make_jaxpr(of_batch(name, BATCH))(KEY, HALF))
    for actual, expected in zip(results, jax.tree.leaves(on_a_cpu[name]), strict=True):
        np.testing.assert_allclose(finite(actual), finite(expected), 1e-4)
    assert not inexact
    assert many.steps <= 2 * few.steps
