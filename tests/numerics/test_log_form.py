import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egpjax._math.programs import log_magnitude


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 80 * jnp.exp(-t), np.log(80) - 2000),
        (lambda t: t / jnp.exp(t) ** 2, np.log(2000) - 4000),
        (lambda t: jnp.sqrt(jnp.exp(t)) * t**-200.5, 1000 - 200.5 * np.log(2000)),
        (lambda t: jnp.exp(-t) + 3 * jnp.exp(-t), np.log(4) - 2000),
        (lambda t: jnp.maximum(1 - t, 0), -np.inf),
    ],
)
def test_logarithms_beyond_the_range_of_floats(function, expected, dtype):
    actual = log_magnitude(function, jnp.asarray(2000, dtype))
    np.testing.assert_allclose(actual, expected, 100 * np.finfo(dtype).eps)


def test_the_derivative_where_the_value_underflows():
    slope = jax.grad(lambda k: log_magnitude(lambda t: jnp.exp(-k * t), jnp.asarray(2000.0)))(1.0)
    np.testing.assert_allclose(slope, -2000)
