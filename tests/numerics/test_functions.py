"""A global that changes between calls is noticed, however JAX treats constants."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import egpjax as egp
from tests.support import KEY

SETTINGS = {}


def rate(t):
    return jnp.interp(t, jnp.array([0.0, 1.0]), SETTINGS["levels"])


class Level(egp.curves.Curve):
    factor: float

    def __call__(self, t):
        return self.factor * rate(t)


def phi(t):
    return jnp.exp(-rate(t) * t)


def test_a_curve_is_known_by_the_globals_it_reads_and_not_by_its_fields():
    def structure(factor, level):
        SETTINGS["levels"] = np.full(2, level)
        return egp.ExtendedGammaProcess(1.0, Level(factor))._cast()[0].rate.fingerprint

    assert structure(1.0, 2.0) == structure(3.0, 2.0) != structure(1.0, 4.0)


def answers(level):
    """Each is 1 / level, or proportional to it."""
    SETTINGS["levels"] = jnp.full(2, level)
    means = [egp.ExtendedGammaProcess(1.0, b).marginal(1.0).mean() for b in (rate, Level(1.0))]
    return np.array(
        [*means, egp.ou.FiniteActivity(1.0, phi).mean(), 1 / egp.branching.polya(KEY, phi)]
    )


@pytest.mark.extra
def test_a_changed_global_gives_the_new_answer():
    # JAX reads this setting as it is imported.
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    code = f"from tests.numerics.{Path(__file__).stem} import *; print(*answers(2.) / answers(8.))"
    options = {"env": environment, "cwd": Path(__file__).parents[2], "text": True}
    ratios = subprocess.check_output([sys.executable, "-c", code], **options).split()
    np.testing.assert_allclose(np.array(ratios, float), [4] * 4, 1e-4)
