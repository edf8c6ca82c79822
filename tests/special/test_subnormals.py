"""Subnormal arguments, which a GPU keeps. A CPU does so only under a flag that is read at start."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from egpjax import special
from egpjax._math import elementary


def cases(x, dtype):
    """Each result at the subnormal x, with its true value."""
    tiny, log_x = mp.mpf(float(x[0])), mp.log(float(x[0]))
    a, half, one, three = dtype(1 / 64), dtype(0.5), dtype(1), dtype(3)
    yield elementary.log(x), log_x
    yield elementary.log(jnp.asarray(x)), log_x
    yield elementary.power(jnp.asarray(x), jnp.asarray(a)), tiny ** (1 / 64)
    yield special.exp1(x), mp.e1(tiny)
    yield special.log_exp1(x), mp.log(mp.e1(tiny))
    yield special.exp1_inverse(x), mp.findroot(lambda z: mp.log(mp.e1(z)) - log_x, -log_x)
    lower = mp.gammainc(1 / 64, 0, tiny, regularized=True)
    yield special.log_gammainc(a, x), mp.log(lower)
    yield special.log_gammaincc(a, x), mp.log(1 - lower)
    yield special.log_upper_gamma(-half, x), mp.log(2) - log_x / 2
    yield special.log_gammainc_inverse(one, -x), -log_x
    yield special.log_gammaincc_inverse(one, -x, log_x=True), log_x
    # As the shape, for which Q(x, z) is x E₁(z).
    for z in (half, three):
        log_q = log_x + mp.log(mp.e1(float(z)))
        yield special.log_gammaincc(x, z), log_q
    yield special.log_gammaincc_inverse(x, dtype(log_q)), 3


@pytest.mark.accelerator
def test_subnormal_arguments():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_ftz=false"
    result = subprocess.run(
        [sys.executable, __file__], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True
    )
    if b"Unknown flag" in result.stderr or b"flushed" in result.stdout:
        pytest.skip("this XLA cannot keep subnormal numbers on a CPU")
    assert b"checked 56" in result.stdout, result.stderr.decode()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if jnp.asarray(1e-322) * 2 == 0:
        print("flushed")
        sys.exit()
    count, mp.mp.dps = 0, 40
    for value, tolerance in ((np.float64(1e-322), 1e-13), (np.float32(1e-44), 4e-6)):
        # Long arrays take another logarithm.
        for size in (1, 600):
            for actual, expected in cases(np.full(size, value), type(value)):
                np.testing.assert_allclose(actual, float(expected), tolerance)
                count += 1
    print("checked", count)
