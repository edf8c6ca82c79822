import jax
import mpmath
import numpy as np
import pytest

from egpjax._math import angles, elementary, stirling

POSITIVE = np.concatenate([np.geomspace(1e-30, 1e30, 61), np.linspace(0.5, 2, 100)])
ABOVE_MINUS_ONE = np.concatenate(
    [np.geomspace(1e-15, 1e9, 60), -np.geomspace(1e-15, 0.999, 60), np.linspace(-0.5, 0.9, 100)]
)
CASES = {
    "log": (mpmath.log, POSITIVE, 3),
    "log1p": (mpmath.log1p, ABOVE_MINUS_ONE, 3),
    "log1pmx": (lambda x: mpmath.log1p(x) - x, ABOVE_MINUS_ONE, 12),
    "expm1": (mpmath.expm1, ABOVE_MINUS_ONE[ABOVE_MINUS_ONE < 50], 4),
    "expm1mx": (lambda x: mpmath.expm1(x) - x, ABOVE_MINUS_ONE[ABOVE_MINUS_ONE < 50], 16),
    "log1mexp": (lambda x: mpmath.log(-mpmath.expm1(x)), -np.geomspace(1e-20, 50, 50), 8),
    "sin_pi": (mpmath.sinpi, np.linspace(-1, 1, 203), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_within_a_few_ulps_of_mpmath(name, dtype):
    exact, points, ulps = CASES[name]
    points = points.astype(dtype)
    with mpmath.workdps(60):
        expected = [float(exact(mpmath.mpf(float(x)))) for x in points]
    # Short arrays take another path.
    for copies in (1, 10):
        actual = jax.jit(getattr(angles if name == "sin_pi" else elementary, name))(
            np.tile(points, copies)
        )
        assert actual.dtype == dtype
        np.testing.assert_allclose(actual, np.tile(expected, copies), ulps * np.finfo(dtype).eps)


def test_logarithms_at_their_limits(dtype):
    x = np.tile(np.array([0, np.inf, -1, np.nan], dtype), 200)
    expected = [-np.inf, np.inf, np.nan, np.nan] * 200
    np.testing.assert_array_equal(jax.jit(elementary.log)(x), expected)
    np.testing.assert_array_equal(jax.jit(elementary.log1p)(x - 1), expected)


@pytest.mark.parametrize("copies", [1, 10])
def test_power(copies, dtype):
    x = np.tile(np.append(np.geomspace(1e-12, 1e12, 99), 0), copies).astype(dtype)
    for p in dtype([0, 0.3, 2.75]):
        expected = x.astype(np.longdouble) ** np.longdouble(p)
        np.testing.assert_allclose(elementary.power(x, p), expected, 4 * np.finfo(dtype).eps)


def test_stirling_error():
    x = np.geomspace(1e-6, 1e9, 40)
    with mpmath.workdps(60):
        expected = [
            float(
                mpmath.loggamma(v) - (v - 0.5) * mpmath.log(v) + v - mpmath.log(2 * mpmath.pi) / 2
            )
            for v in map(mpmath.mpf, x)
        ]
    np.testing.assert_allclose(jax.jit(stirling.stirling_error)(x), expected, rtol=2e-12)
