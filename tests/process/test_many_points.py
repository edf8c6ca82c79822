"""Laws that are read off an interpolant, since each has many points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax.curves import Exponential, Linear, Saturating
from tests.support import KEY, assert_close, by_dtype, float64_is_extra

RATES = np.array([[0.01], [1.0], [300.0]])


def greater_of_two(rates):
    """Of exponential variables with these rates. Its cdf is (1 − exp(−bx))²."""
    return egp.GammaSum(1.0, rates[..., None] * np.array([1, 2], rates.dtype))


@float64_is_extra
def test_tails_of_several_laws_with_points_at_the_edges(dtype):
    x = (np.random.default_rng(0).gamma(0.5, 4, (3, 700)) / RATES).astype(dtype)
    x[:, :3] = [0, -1, np.inf]
    y, law = RATES * x[:, 3:], greater_of_two(RATES.astype(dtype))
    logcdf, logsf = np.asarray(law.logcdf(x)), np.asarray(law.logsf(x))
    tolerance = by_dtype(dtype, 2e-5, 1e-11)
    assert_close(logcdf[:, 3:], 2 * np.log(-np.expm1(-y)), tolerance)
    assert_close(logsf[:, 3:], np.log(2 - np.exp(-y)) - y, tolerance)
    assert (logcdf[:, :3] == [-np.inf, -np.inf, 0]).all() and (
        logsf[:, :3] == [0, 0, -np.inf]
    ).all()


@float64_is_extra
def test_quantiles_of_several_laws_from_either_side(dtype):
    q = np.append(np.random.default_rng(0).random(300), [1e-9, 0, 1]).astype(dtype)
    law, inner = greater_of_two(RATES.astype(dtype)), q[:-2].astype(float)
    lower, upper = np.asarray(law.ppf(q)) * RATES, np.asarray(law.isf(q)) * RATES
    tolerance = by_dtype(dtype, 2e-5, 1e-11)
    assert_close(lower[:, :-2] / -np.log1p(-np.sqrt(inner)), 1, tolerance)
    assert_close(upper[:, :-2] / -np.log(inner / (1 + np.sqrt(1 - inner))), 1, tolerance)
    assert (lower[:, -2:] == [0, np.inf]).all() and (upper[:, -2:] == [np.inf, 0]).all()


def test_quantiles_of_a_life_that_may_never_end():
    """Two in three units fail."""
    q = np.linspace(0.001, 0.999, 400)
    times = egp.ExtendedGammaProcess(Saturating(4.0, 1.0), 1.0).lifetime(3.0).ppf(q)
    fails = q < special.gammaincc(4, 3)
    assert_close(special.gammaincc(-4 * np.expm1(-np.asarray(times)[fails]), 3), q[fails], 1e-11)
    assert np.isposinf(times[~fails]).all()


@pytest.mark.extra
def test_derivatives_of_many_quantiles_under_jit_with_a_bad_law():
    q = np.append(np.linspace(0.01, 0.99, 600), [0, 1])

    @jax.jit
    def with_slopes(rates, q):
        moves = (rates, jnp.ones_like(q))
        return jax.jvp(lambda rates, q: greater_of_two(rates).ppf(q), (rates, q), moves)

    x, slopes = with_slopes(np.vstack([RATES, -1]), q)
    root = np.sqrt(q[:-2])
    assert_close(x[:3, :-2] * RATES, -np.log1p(-root), 1e-11)
    assert_close(slopes[:3, :-2] * RATES, np.log1p(-root) + 0.5 / (root * (1 - root)), 1e-9)
    assert np.isnan(x[3]).all() and not slopes[:3, -2:].any()


@pytest.mark.extra
def test_each_of_many_paths_keeps_its_quantiles():
    """The rate is constant, but its class does not say so."""
    times = np.array([0.1, 1.0, 1.0, 20.0])

    def steps(slope, level):
        process = egp.ExtendedGammaProcess(Linear(slope), Exponential(level, 0.0))
        return jnp.diff(process.sample(KEY, times, (600,)), prepend=0)

    x, change = jax.jit(lambda: jax.jvp(steps, (2.0, 3.0), (1.0, 0.6)))()
    shapes, x = 2 * np.diff(times, prepend=0)[[0, 1, 3]], np.asarray(x)[:, [0, 1, 3]]
    q = special.gammainc(shapes, 3 * x)
    ahead, behind = (stats.gamma.ppf(q, shapes * (1 + h / 2)) / 3 for h in (1e-5, -1e-5))
    assert_close(change[:, [0, 1, 3]], (ahead - behind) / 2e-5 - 0.2 * x, 1e-7)
    assert not change[:, 2].any()
