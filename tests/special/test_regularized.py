from functools import cache

import jax
import mpmath
import numpy as np
import pytest

from egpjax import special
from tests.support import assert_agree, assert_close, by_dtype


def exact(a, x):
    """log P and log Q, each from the smaller tail."""
    if x < max(a, 1):
        lower = mpmath.gammainc(a, 0, x, regularized=True)
        return mpmath.log(lower), mpmath.log1p(-lower)
    upper = mpmath.gammainc(a, x, mpmath.inf, regularized=True)
    return mpmath.log1p(-upper), mpmath.log(upper)


@cache
def table():
    """Columns a, x, log P and log Q, on both sides of every change of expansion."""
    cases = np.float32(
        [
            (a, x)
            for a in (1e-8, 1e-3, 0.5, 0.99, 1, 2.5, 9.99, 10, 25, 1e3, 1e5)
            for x in (
                *(1e-30, 1e-5, 0.6, 1.24, 1.26, 3, 1e3, 1e6),
                *(a * ratio for ratio in (0.3, 0.31, 0.88, 1, 1.13, 2.3, 2.4)),
                *(a + z * a**0.5 for z in (-1.6, -0.5, 1.5, 1.7)),
            )
            if x > 0
        ]
    ).tolist()
    with mpmath.workdps(40):
        return np.array([(*case, *exact(*case)) for case in cases], float).T


def test_both_tails_match_mpmath(dtype):
    a, x, log_p, log_q = table()
    for function, expected in (special.log_gammainc, log_p), (special.log_gammaincc, log_q):
        result = function(dtype(a), dtype(x))
        assert result.dtype == dtype
        assert_close(result, expected, by_dtype(dtype, 3e-6, 1e-14))
        # The logarithm of a tail near 1 is minus the other tail, and keeps its relative accuracy.
        np.testing.assert_allclose(result, expected, rtol=by_dtype(dtype, 1e-4, 1e-12), atol=1e-30)


def test_inverses_recover_x_from_either_tail(dtype):
    a, x, log_p, log_q = table()
    for inverse, tail in (
        (special.log_gammainc_inverse, log_p),
        (special.log_gammaincc_inverse, log_q),
    ):
        solvable = tail < -1e-30
        arguments = dtype(a), dtype(np.where(solvable, tail, -1))
        logs = np.asarray(inverse(*arguments, log_x=True))
        assert_close(logs[solvable], np.log(x[solvable]), by_dtype(dtype, 4e-6, 1e-14))
        large = solvable & (a >= 1e3) & (x > a / 2)
        values = np.asarray(inverse(*arguments))
        assert_agree(values[large], x[large], rtol=4 * np.finfo(dtype).eps)


def test_log_x_reaches_below_the_smallest_float(dtype):
    a, log_x = np.array([1e-3, 20], dtype), dtype(-5000)
    expected = [-5000 * shape - float(mpmath.loggamma(1 + shape)) for shape in a.tolist()]
    result = jax.jit(lambda a, x: special.log_gammainc(a, x, log_x=True))(a, log_x)
    assert_close(result, expected, by_dtype(dtype, 2e-6, 1e-14))


def test_limits_and_traced_bad_values():
    a = np.float32([2, 2, -1, 2, 2])
    x, level = np.float32([0, np.inf, 0, -1, np.nan]), np.float32([-np.inf, 0, 0, 0.5, np.nan])

    @jax.jit
    def evaluate(a, x, level):
        return special.log_gammainc(a, x), special.log_gammaincc_inverse(a, level)

    bad = [np.nan] * 3
    np.testing.assert_array_equal(evaluate(a, x, level), [[-np.inf, 0, *bad], [np.inf, 0, *bad]])


def test_derivatives_in_both_arguments_match_mpmath(dtype):
    cases = [(2.0**-10, 0.125), (1, 0.5), (3, 7), (12, 12), (40, 20), (1e4, 10050), (2.5, 1e6)]

    @jax.jit
    def slopes(a, x, *direction):
        value, forward = jax.jvp(special.log_gammaincc, (a, x), direction)
        if dtype is np.float32:  # The inverse's derivatives are ratios of these.
            return [forward]
        return [forward, jax.jvp(special.log_gammaincc_inverse, (a, value), direction)[1]]

    arguments, unit = np.array(cases, dtype).T, np.ones(len(cases), dtype)
    actual = np.stack([slopes(*arguments, unit, 0 * unit), slopes(*arguments, 0 * unit, unit)], 1)
    with mpmath.workdps(40):
        step = mpmath.mpf("1e-12")
        in_a = [mpmath.diff(lambda b, x=x: exact(b, x)[1], a, h=step) for a, x in cases]
        in_x = [mpmath.diff(lambda y, a=a: exact(a, y)[1], x, h=step) for a, x in cases]
    in_a, in_x = np.array(in_a, float), np.array(in_x, float)
    expected = [(in_a, in_x), (-in_a / in_x, 1 / in_x)][: len(actual)]
    np.testing.assert_allclose(actual, expected, rtol=by_dtype(dtype, 3e-5, 1e-11))


def test_concrete_bad_arguments_raise():
    with pytest.raises(ValueError, match="a must be positive"):
        special.log_gammainc(0, 1)
    with pytest.raises(ValueError, match="x must be at least 0"):
        special.log_gammaincc(1, -1)
    with pytest.raises(ValueError, match="log_q must be the logarithm of a probability"):
        special.log_gammaincc_inverse(1, 0.5)
