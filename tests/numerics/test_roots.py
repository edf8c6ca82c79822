import jax
import jax.numpy as jnp
import numpy as np

from egpjax._math.roots import find_root


def cube_root(y):
    return find_root(lambda x: x**3 - y, jnp.ones_like(y))


def test_finds_distant_roots_and_isolates_nan(dtype):
    y = np.array([8, -1e12, 1e20, np.nan], dtype)
    np.testing.assert_allclose(jax.jit(cube_root)(y), np.cbrt(y), rtol=4 * np.finfo(dtype).eps)


def test_survives_flat_stretches_where_newton_diverges():
    root = jax.jit(lambda x: find_root(lambda x: jnp.tanh(x - 300), x))(jnp.array([-50.0, 302.0]))
    np.testing.assert_allclose(root, 300, rtol=1e-14)


def test_gives_the_bound_when_the_sign_never_changes():
    np.testing.assert_allclose(find_root(lambda x: x + 9, jnp.array(0.0), -2, 2), -2)


def test_gives_nan_when_out_of_steps():
    assert np.isnan(find_root(lambda x: jnp.tanh(x - 1e6), jnp.array(0.0), max_steps=5))


def test_second_derivative_is_implicit():
    second = jax.jit(jax.grad(jax.grad(cube_root)))(8.0)
    np.testing.assert_allclose(second, -2 / 9 * 8 ** (-5 / 3), rtol=1e-12)


def test_a_start_so_large_that_small_steps_are_lost_in_rounding():
    root = find_root(lambda x: x / 1e9 - 3, jnp.float32(1e9))
    np.testing.assert_allclose(root, 3e9, 1e-6)


def test_a_tiny_step_with_a_large_residual_is_not_convergence():
    def overstated(x):
        return x - 5, jnp.where(x < 1, 1e20, 1)

    np.testing.assert_allclose(find_root(lambda x: x - 5, jnp.array(0.0), with_slope=overstated), 5)


def test_backs_away_from_nan_but_never_guesses_a_root_beyond_it():
    def root(level):
        return find_root(lambda x: jnp.where(x < 10, jnp.tanh(x - level), np.nan), 0 * level)

    np.testing.assert_allclose(jax.jit(root)(jnp.array([9.5, 11.0])), [9.5, np.nan])


def test_a_patch_of_nan_beyond_the_root_does_not_hide_it():
    def function(x):
        """Nearly flat at the guess, so that Newton's first step leaps over the patch."""
        return jnp.where((x > -40) & (x < -10), np.nan, jnp.tanh(x + 2.7))

    np.testing.assert_allclose(find_root(function, jnp.array(0.0), -90.0, 90.0), -2.7)
