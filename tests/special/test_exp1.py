import jax
import mpmath
import numpy as np
import pytest

from egpjax import special
from tests.support import assert_close, by_dtype


def points(dtype):
    smallest = by_dtype(dtype, 1e-36, 1e-300)
    wide = np.geomspace(smallest, 0.1, 40), np.geomspace(0.1, -0.95 * np.log(smallest), 300)
    return np.concatenate([*wide, [0.5]]).astype(dtype)


def test_values_are_within_a_few_ulps(dtype):
    x = points(dtype)
    exact = [mpmath.e1(value) for value in x.tolist()]
    ulps = 5 * np.finfo(dtype).eps
    assert special.exp1(x).dtype == dtype
    np.testing.assert_allclose(special.exp1(x), [float(value) for value in exact], rtol=ulps)
    assert_close(special.log_exp1(x), [float(mpmath.log(value)) for value in exact], ulps)


def test_inverse_is_within_a_few_ulps(dtype):
    y = np.array([float(mpmath.e1(value)) for value in points(dtype).tolist()], dtype)
    x = special.exp1_inverse(y).tolist()
    with mpmath.workdps(30):
        # One Newton step in log x measures the relative error.
        errors = [(mpmath.e1(a) - b) * mpmath.exp(a) for a, b in zip(x, y.tolist(), strict=True)]
    np.testing.assert_array_less(np.abs(np.array(errors, float)), 6 * np.finfo(dtype).eps)
    assert_close(special.exp1_inverse(y, log_x=True), np.log(x), 6 * np.finfo(dtype).eps)


def test_logarithms_survive_underflow_and_limits_hold(dtype):
    x = np.array([0, np.inf, 1e4], dtype)
    np.testing.assert_array_equal(special.exp1(x), [np.inf, 0, 0])
    np.testing.assert_array_equal(special.exp1_inverse(x), [np.inf, 0, 0])
    far = float(mpmath.log(mpmath.e1(1e4)))
    np.testing.assert_allclose(special.log_exp1(x), [np.inf, -np.inf, far], rtol=3e-7)
    expected = [np.inf, -np.inf, -1e4 - np.euler_gamma]
    np.testing.assert_allclose(special.exp1_inverse(x, log_x=True), expected, rtol=3e-7)


def test_derivatives_match_closed_forms():
    x = np.array([1e-8, 0.3, 0.7, 30])
    y = np.array([float(mpmath.e1(value)) for value in x])

    @jax.jit
    @jax.vmap
    def slopes(x, y):
        return (
            jax.grad(special.exp1)(x),
            jax.grad(special.log_exp1)(x),
            jax.grad(special.exp1_inverse)(y),
            jax.grad(lambda y: special.exp1_inverse(y, log_x=True))(y),
            jax.grad(jax.grad(special.exp1_inverse))(y),
        )

    density = np.exp(-x) / x
    expected = -density, -density / y, -1 / density, -np.exp(x), (1 + 1 / x) / density**2
    np.testing.assert_allclose(slopes(x, y), expected, rtol=1e-11)


@pytest.mark.parametrize("function", [special.exp1, special.log_exp1, special.exp1_inverse])
def test_negative_arguments_raise_or_give_nan(function):
    with pytest.raises(ValueError, match="must be at least 0, got -1"):
        function(-1)
    assert np.isnan(jax.jit(function)(np.array([-1, np.nan, 1]))).tolist() == [True, True, False]
