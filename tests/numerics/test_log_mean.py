import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from egpjax._math.log_mean import log_mean


def test_steep_integrands_in_float32():
    start = np.log(np.linspace(40, 70, 301)).astype(np.float32)
    average = jax.jit(lambda start: log_mean(lambda t: -jnp.exp(1.5 * t), start, np.float32(0.7)))
    expected = np.log(special.exp1(np.exp(1.5 * start.astype(float))) / (1.5 * 0.7))
    np.testing.assert_allclose(average(start), expected, 3e-6)
