import os

import jax
import numpy as np
import pytest

from egpjax._cli import quick_compilation_flags
from egpjax._numerics import tuning

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do (much slower)")


def pytest_configure(config):
    """Compilation is most of the suite's time, and these settings cut it to a third."""
    os.environ["MPLBACKEND"] = "Agg"
    if not config.getoption("--optimised"):
        os.environ.setdefault("XLA_FLAGS", quick_compilation_flags())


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


@pytest.fixture(scope="module")
def accelerator_tuning():
    """As EGPJAX_TUNING=accelerator. What was traced under the other tuning must be forgotten."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "_requested", "accelerator")
        jax.clear_caches()
        yield
    jax.clear_caches()
