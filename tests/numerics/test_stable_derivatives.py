import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egpjax._math.programs import with_stable_derivatives

FUNCTIONS = [
    lambda c, t: c * t**c + jnp.sqrt(t) - jnp.cbrt(-t),
    lambda c, t: jnp.exp(-c * t) / (t + c) + t**-2,
    lambda c, t: jnp.where(t > 1, jax.jit(lambda t: (c - t) ** 3.0)(t), t * t),
    lambda c, t: jax.lax.cond(t > 1, jnp.sin, jnp.cos, c * t) * jnp.array([1.0, 2.0]).sum(),
]


def of(function):
    return lambda c, t: with_stable_derivatives(lambda t: function(c, t), t)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_two_derivatives_are_jaxs_at_an_ordinary_point(function):
    for transform in (lambda f, _: f, jax.grad, jax.hessian):
        actual, expected = (transform(f, (0, 1))(0.7, 1.9) for f in (of(function), function))
        np.testing.assert_allclose(actual, expected, 1e-14)


def test_a_time_held_at_zero_spoils_no_derivative():
    function = of(lambda c, t: c * (1 + t**0.3 + jnp.sqrt(t)))
    assert jax.grad(lambda c: function(c, 0 * c))(2.0) == 1


def test_a_square_keeps_its_curvature_at_zero():
    assert jax.hessian(of(lambda c, t: c * t**2.0), 1)(3.0, 0.0) == 6


@pytest.mark.parametrize("function", [lambda c, t: c * t**-1.0, lambda c, t: c / t])
def test_a_slope_may_overflow_while_the_change_does_not(function):
    t = np.float32(1e-30)
    value, change = jax.jvp(lambda t: of(function)(np.float32(2), t), (t,), (t,))
    np.testing.assert_allclose([value, change], [2e30, -2e30], 1e-6)


def test_an_overflow_that_is_not_chosen_spoils_no_derivative():
    function = of(lambda c, t: jnp.where(t > 1, c, c * jnp.exp(c * t)))
    assert jax.grad(function)(2.0, 1e3) == 1
