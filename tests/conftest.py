import gc
import os
import re
from contextlib import contextmanager

import jax
import numpy as np
import pytest

from egpjax._cli import quick_compilation_flags
from egpjax._loops import tuning

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do (much slower)")


def pytest_configure(config):
    """Compilation is most of the suite's time, and these settings cut it to a third."""
    os.environ["MPLBACKEND"] = "Agg"
    # JAX's caches hold millions of objects, and each full collection would walk them all.
    gc.set_threshold(100_000, 50, 1000)
    if not config.getoption("--optimised"):
        # The cores are busy with other tests, so compiling on several would only add work.
        flags = re.sub(r"split_count=\d+", "split_count=1", quick_compilation_flags())
        os.environ.setdefault("XLA_FLAGS", flags)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def optimisation(request):
    wanted = request.config.getoption("--optimised") or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run in each precision as users do: float32 with 64-bit types switched off."""
    jax.config.update("jax_enable_x64", request.param is np.float64)
    yield request.param
    jax.config.update("jax_enable_x64", True)


@contextmanager
def tuned_for(name):
    """As EGPJAX_TUNING does. What was traced under the other tuning must be forgotten."""
    if tuning.tuning() is tuning.TUNINGS[name]:
        yield
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "_requested", name)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def accelerator_tuning():
    with tuned_for("accelerator"):
        yield


@pytest.fixture(scope="module")
def tpu_tuning():
    with tuned_for("tpu"):
        yield


@pytest.fixture(
    scope="module", params=["cpu", pytest.param("accelerator", marks=pytest.mark.extra)]
)
def each_tuning(request):
    with tuned_for(request.param):
        yield
