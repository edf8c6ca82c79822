"""Derivatives through a loop whose length follows the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egpjax._loops.loops import repeat
from egpjax._math.partials import with_partials

COUNTS = np.array([0, 1, 3, 7], np.int32)
X = np.array([0.5, 1.1, 0.9, 1.2])


@with_partials
def power(weights, columns, mode):
    """(x Σ weights)^count, by repeated multiplication."""
    x, count = columns

    def multiply(k, product):
        return jnp.where(k < count, product * x * weights.sum(), product)

    return repeat(lambda k, _: k < count, multiply, jnp.ones_like(x), 10, mode)


# Few parameters get a tangent each, and many get reversible loops.
@pytest.mark.parametrize("parameters", [2, 40])
def test_first_and_second_derivatives_under_vmap(parameters):
    def by_loop(weights, x):
        return power(weights, (x, COUNTS)).sum()

    def directly(weights, x):
        return ((x * weights.sum()) ** COUNTS).sum()

    weights = np.linspace(0.5, 1.5, 3 * parameters).reshape(3, -1) / parameters
    for derivative in (
        lambda f: jax.grad(f, (0, 1)),
        lambda f: jax.hessian(f),
        lambda f: jax.jacrev(jax.grad(f, 1)),
    ):
        actual, expected = (
            jax.jit(jax.vmap(derivative(f), (0, None)))(weights, X) for f in (by_loop, directly)
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-12), actual, expected)
