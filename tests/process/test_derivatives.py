import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import egpjax as egp
from egpjax.curves import Exponential, Power, Saturating, Step
from tests import models

POINT = np.array([3.0, 0.7, 2.0, 0.4, 0.5, 2.0, 1.1])


def log_values(p):
    law = egp.ExtendedGammaProcess(Power(p[0], p[1]), Exponential(p[2], p[3])).increment(p[4], p[5])
    return jnp.stack(law._log_values(p[6]))


def by_series(p):
    nodes, weights = special.roots_legendre(40)
    t = p[4] + (p[5] - p[4]) * (nodes + 1) / 2
    shapes = weights * (p[5] - p[4]) / 2 * p[0] * p[1] * t ** (p[1] - 1)
    return np.log(models.gamma_sum_by_series(shapes, p[2] * np.exp(p[3] * t), p[6], 150))[:, 0]


def differences(function, point, step):
    """Central differences of fourth order, with the direction on the last axis."""
    slopes = [
        8 * (function(point + h) - function(point - h))
        - (function(point + 2 * h) - function(point - 2 * h))
        for h in step * np.eye(len(point))
    ]
    return np.stack(slopes, axis=-1) / (12 * step)


@pytest.mark.extra
def test_first_and_second_derivatives_in_every_argument():
    mix = np.array([1.0, 0.7, -0.4])

    @jax.jit
    def forward_over_reverse(point, direction):
        gradient = jax.value_and_grad(lambda p: log_values(p) @ mix)
        return jax.jvp(gradient, (point,), (direction,))

    rows = [forward_over_reverse(POINT, direction) for direction in np.eye(len(POINT))]

    def gradient(point):
        return differences(lambda p: by_series(p) @ mix, point, 1e-3)

    np.testing.assert_allclose(rows[0][0][1], gradient(POINT), 1e-8)
    np.testing.assert_allclose([row[1][0] for row in rows], gradient(POINT), 1e-8)
    hessian = differences(gradient, POINT, 3e-3)
    np.testing.assert_allclose([row[1][1] for row in rows], hessian, 1e-5, 1e-7)


@pytest.mark.extra
def test_derivatives_in_knots_and_values():
    def log_sf(p):
        process = egp.ExtendedGammaProcess(Saturating(p[0], p[1]), Step(p[2:3], p[3:5]))
        return process.marginal(p[5]).logsf(2.0)

    def of_two_terms(p):
        shapes = np.diff(p[0] * -np.expm1(-p[1] * np.array([0, p[2], p[5]])))
        return np.log(models.gamma_sum_by_series(shapes, p[3:5], 2.0, 200)[2][0])

    point = np.array([5.0, 0.4, 1.0, 3.0, 1.0, 2.5])
    np.testing.assert_allclose(
        jax.grad(log_sf)(point), differences(of_two_terms, point, 1e-3), 1e-8
    )


def test_the_derivative_in_x_at_many_close_points_in_float32():
    x = np.linspace(1, 1.0001, 2000, dtype=np.float32)
    law = egp.GammaSum(np.float32(3), np.float32(1))
    slopes = jax.jit(lambda x: jax.jvp(law.logpdf, (x,), (jnp.ones_like(x),))[1])(x)
    np.testing.assert_allclose(slopes, 2 / x - 1, 5e-3)


@pytest.mark.extra
def test_mean_life_has_the_derivative_of_its_integral():
    def mean_life(p):
        return egp.ExtendedGammaProcess(Power(p[0], p[1]), p[2]).lifetime(p[3]).mean()

    def by_quadrature(p):
        return models.integral(lambda t: special.gammainc(p[0] * t ** p[1], p[2] * p[3]), 0, 200)

    point = np.array([2.0, 1.0, 3.0, 4.0])
    np.testing.assert_allclose(
        jax.grad(mean_life)(point), differences(by_quadrature, point, 1e-3), 1e-6
    )
