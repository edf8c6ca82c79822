from functools import cache

import jax
import mpmath
import numpy as np
import pytest

from egpjax import special
from tests.support import assert_close, by_dtype

ORDERS = np.float32(
    [0, -1e-24, -1e-9, -0.3, -0.95, -0.99999, -1, -1.01, -2, -7.5, -19.9, -20.5, -300.3]
)
LOGS = np.float32([-1e25, -1e10, -3000, -50, -10, -3, -1, 0, 0.22, 0.23, 1, 2, 4, 10, 30])


def exact(a, log_x):
    if log_x < -1e5:  # Γ(a) − xᵃ/a, of which Γ(a) matters only through its pole at 0.
        power = -mpmath.expm1(mpmath.mpf(a) * log_x) / a if a else -mpmath.mpf(log_x)
        return mpmath.log(power - mpmath.euler)
    return mpmath.log(mpmath.expint(1 - mpmath.mpf(a), mpmath.exp(log_x))) + mpmath.mpf(a) * log_x


@cache
def table():
    with mpmath.workdps(25):
        return np.array([[float(exact(a, u)) for u in LOGS.tolist()] for a in ORDERS.tolist()])


def test_values_and_inverse_match_mpmath(dtype):
    # Two more rows of bad orders, and two more columns for the limits x = 0 and x = ∞.
    orders = np.append(ORDERS, [0.5, np.nan]).astype(dtype)[:, None]
    logs = np.append(LOGS, [-np.inf, np.inf]).astype(dtype)
    expected = np.hstack([np.pad(table(), ((0, 2), (0, 0))), [[np.inf, -np.inf]] * len(orders)])
    pairs = (
        (special.log_upper_gamma, logs, expected),
        (special.log_upper_gamma_inverse, expected.astype(dtype), np.tile(logs, (len(orders), 1))),
    )
    for function, argument, answer in pairs:
        result = np.asarray(jax.jit(lambda a, x, f=function: f(a, x, log_x=True))(orders, argument))
        assert result.dtype == dtype
        assert_close(result[:-2, :-2], answer[:-2, :-2], by_dtype(dtype, 2e-6, 5e-15))
        np.testing.assert_array_equal(result[:-2, -2:], answer[:-2, -2:])
        assert np.isnan(result[-2:]).all()


def test_derivatives_match_mpmath_and_the_inverse_undoes_them():
    cases = [(0.0, 0.3), (-0.4, 1e-3), (-1.0, 0.9), (-2.5, 1.1), (-0.7, 12.0)]

    def slopes(a, x):
        value, forward = jax.value_and_grad(special.log_upper_gamma, (0, 1))(a, x)
        back, slope = jax.jvp(lambda a: special.log_upper_gamma_inverse(a, value), (a,), (1.0,))
        return *forward, back, slope

    by_order, by_x, back, inverse_slope = jax.jit(jax.vmap(slopes))(*np.array(cases).T)
    with mpmath.workdps(25):
        step = mpmath.mpf("1e-8")
        in_a = [mpmath.diff(lambda b, x=x: exact(b, mpmath.log(x)), a, h=step) for a, x in cases]
        in_x = [-(x ** (a - 1)) * mpmath.exp(-x - exact(a, mpmath.log(x))) for a, x in cases]
    in_a, in_x = np.array(in_a, float), np.array(in_x, float)
    np.testing.assert_allclose([by_order, by_x], [in_a, in_x], rtol=1e-11)
    np.testing.assert_allclose(back, np.array(cases)[:, 1], rtol=1e-13)
    np.testing.assert_allclose(inverse_slope, -in_a / in_x, rtol=1e-11)


def test_inverse_at_a_huge_order_and_where_log_x_overflows():
    a, log_x = -71023.0, 17.25
    with mpmath.workdps(25):
        levels = np.float32([float(exact(a, log_x)), 88, 1e4])
    inverse = jax.jit(lambda a, y: special.log_upper_gamma_inverse(a, y, log_x=True))
    result = inverse(np.float32([a, 0, 0]), levels)
    np.testing.assert_allclose(result, [log_x, -np.inf, -np.inf], rtol=3e-7)


def test_concrete_bad_arguments_raise():
    with pytest.raises(ValueError, match=r"a must be finite and at most 0.*log_gammaincc"):
        special.log_upper_gamma(0.5, 1)
    with pytest.raises(ValueError, match="x must be at least 0"):
        special.log_upper_gamma(-0.5, -1)
    with pytest.raises(ValueError, match="log_y must be a logarithm"):
        special.log_upper_gamma_inverse(-0.5, np.nan)
