import jax.numpy as jnp
import numpy as np

from egpjax._math.jacobi import jacobi_rules
from tests.support import by_dtype


def test_both_rules_integrate_a_power_times_a_polynomial(dtype):
    """∫ u^(β − 1 + k) du = 1/(β + k), up to the rules' degree."""
    order, beta = by_dtype(dtype, 8, 12), np.array([0.003, 0.2, 0.5, 0.93, 1.0], dtype)
    nodes, weights = (np.asarray(x, float) for x in jacobi_rules(order, jnp.asarray(beta)))
    exponents = beta.astype(float) + np.arange(2 * order)[:, None]
    terms = weights * nodes ** (exponents[:, None] - 1)
    tolerance = by_dtype(dtype, 1e-5, 1e-12)
    np.testing.assert_allclose(terms[:, :order].sum(1), 1 / exponents, tolerance)
    # Lobatto's first node stands for 0, where only the constant counts.
    terms[1:, order] = 0
    np.testing.assert_allclose(terms[:, order:].sum(1), 1 / exponents, tolerance)
