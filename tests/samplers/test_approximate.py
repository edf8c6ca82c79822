import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import egpjax as egp
from egpjax.curves import Power
from egpjax.samplers import (
    Bondesson,
    DiscretizedRate,
    InverseLevy,
    IshwaranJames,
    Rejection,
    Thinning,
)
from tests import models
from tests.reference import powers
from tests.support import KEY, assert_agree, assert_mean, single_precision

PATHS = 30_000
SHAPES, RATES = models.STEPPED_TERMS


def left_out(series, cutoff):
    """∫ E Hⁿ du beyond the cutoff, for n = 1 and 2, straight from each series' definition."""

    def moment(u, n):
        if series is Bondesson:
            return np.exp(-n * u) * n
        if series is Thinning:
            return special.gammainc(n + 1, 1 / u) * n
        if series is Rejection:
            z = 1 / np.expm1(u)
            return z**n * (1 + z) * np.exp(-z)
        return np.exp(n * optimize.brentq(lambda y: special.exp1(np.exp(y)) - u, -200, 5))

    end = np.inf if series is Thinning else cutoff + 40
    return np.array([models.integral(lambda u, n=n: moment(u, n), cutoff, end) for n in (1, 2)])


@pytest.mark.parametrize("series", [Bondesson, Rejection, Thinning, InverseLevy])
def test_a_series_has_the_predicted_bias(series):
    for cutoff in (0.3, 10.0):
        np.testing.assert_allclose(
            series(cutoff).remainder_shares(), left_out(series, cutoff), 1e-8
        )
    np.testing.assert_allclose(
        left_out(series, float(series.for_error(1e-3).cutoff))[0], 1e-3, 1e-8
    )
    draws = np.asarray(models.GROWING.sample(KEY, 2.0, (PATHS,), method=series(1.5)))
    mean, var = np.array([52 / 3, 96.8]) * (1 - left_out(series, 1.5))
    remainder = series(1.5).remainder(models.GROWING.marginal(2.0))
    np.testing.assert_allclose(remainder, [52 / 3 - mean, 96.8 - var], 1e-8)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, var)


@pytest.mark.parametrize("method", [Bondesson(8.0), IshwaranJames(10), DiscretizedRate(0.1)])
@pytest.mark.extra
def test_jumps_of_the_shape_in_float32(method):
    with single_precision():
        paths = models.stepped().sample(KEY, [0.5, 2.4, 3.0], (3000,), method=method)
    assert paths.dtype == np.float32
    assert_mean(paths, [1.75 / 4, 2.75 / 4 + 2, np.sum(SHAPES / RATES)])


def test_listed_jumps_add_up_to_the_path():
    jumps = models.GROWING.sample_jumps(KEY, 2.0, (2000,), method=Bondesson(1.5))
    path = models.GROWING.sample(KEY, 2.0, (PATHS,), method=Bondesson(1.5))[:2000]
    assert_agree(jumps.sizes.sum(1), path, 1e-12)
    assert_mean(jumps.count, 6)
    assert_mean((jumps.count - 6.0) ** 2, 6)
    assert np.all(jumps.times[:, 1:] >= jumps.times[:, :-1])
    assert_mean(np.asarray(jumps.times)[np.isfinite(jumps.times)], 1)


@pytest.mark.parametrize("cutoff", [0.4, 10.0, 1e20])
def test_thinning_keeps_the_jumps_of_its_definition(cutoff, dtype):
    """They have the intensity exp(−w) min(cutoff, 1/w). Drawing all 1e20 terms is out of reach."""

    def count_above(size):
        bend = max(size, 1 / cutoff)
        return cutoff * np.exp(-size) * -np.expm1(size - bend) + special.exp1(bend)

    process = egp.ExtendedGammaProcess(1.0, 1.0)
    jumps = process.sample_jumps(KEY, 1.0, (10_000,), method=Thinning(cutoff), max_jumps=96)
    for size in (0.0, min(0.5 / cutoff, 0.05), 1e-9, 0.2, 1.0, 4.0):
        assert_mean((np.asarray(jumps.sizes) > size).sum(1), count_above(size))


def test_ishwaran_james_has_the_variance_excess_of_table_4():
    method = IshwaranJames(30)
    excess = method.variance_excess(models.GROWING, 2.0)
    assert round(float(excess) / 96.8, 3) == 0.030
    draws = np.asarray(models.GROWING.sample(KEY, 2.0, (PATHS,), method=IshwaranJames(3)))
    assert_mean(draws, 52 / 3)
    assert_mean((draws - 52 / 3) ** 2, 96.8 + 10 * excess)


def test_the_partition_follows_equation_23():
    cells = DiscretizedRate(0.035).partition(models.PAPER, 1.0)
    edges = np.append((1 - 0.035 * np.arange(22)) ** -0.5 - 1, 1)
    np.testing.assert_allclose(cells.edges, edges, atol=1e-12)
    np.testing.assert_allclose(cells.rate, (1 + edges[1:]) * (1 + edges[:-1]), 1e-10)
    np.testing.assert_allclose(cells.lower_rate, (1 + edges[1:]) ** 2, 1e-10)
    np.testing.assert_allclose(cells.upper_rate, (1 + edges[:-1]) ** 2, 1e-10)


@pytest.mark.extra
def test_a_rate_that_tends_to_zero_keeps_its_mean():
    cells = DiscretizedRate(0.2).partition(powers("t**2", "t**0.5"), 2.0)
    np.testing.assert_allclose(np.sum(np.diff(cells.edges**2) / cells.rate), 4 / 3 * 2**1.5, 1e-9)
    assert 4 / 3 * cells.edges[1] ** 1.5 <= 0.2


@pytest.mark.extra
def test_lower_and_upper_paths_enclose_the_middle_within_the_bound():
    lower, middle, upper = (
        np.asarray(models.PAPER.sample(KEY, [0.3, 1.0], (5000,), method=DiscretizedRate(0.1, side)))
        for side in ("lower", "mean", "upper")
    )
    assert np.all((lower < middle) & (middle < upper))
    assert_mean(middle[:, 1], 0.5)
    bounds = DiscretizedRate(0.1).error_bounds(models.PAPER.marginal(1.0))
    np.testing.assert_allclose(bounds, [0.1, 0.01])
    assert np.mean(upper - lower, axis=0)[1] < bounds.mean_absolute


@pytest.mark.extra
@pytest.mark.lengthy
def test_pathwise_gradients_with_a_traced_partition():
    def average(p, key):
        process = egp.ExtendedGammaProcess(Power(p[0], 1.0), Power(1.0, p[1], 1.0))
        return process.sample(key, 1.0, (200,), method=DiscretizedRate(0.1, max_cells=16)).mean()

    def exact(p):
        return p[0] * (2 ** (1 - p[1]) - 1) / (1 - p[1])

    point, gradient = jnp.array([3.0, 2.0]), jax.jit(jax.grad(average))
    slopes = [gradient(point, key) for key in jax.random.split(KEY, 100)]
    assert_mean(slopes, jax.grad(exact)(point))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Bondesson(0.0), "cutoff must be positive"),
        (Bondesson(1e12), "Lower the cutoff"),
        (DiscretizedRate(-1.0), "eps must be positive"),
        (DiscretizedRate(1e-9), "more than the limit"),
        (IshwaranJames(0), "terms must be at least 1"),
        (Bondesson, "must be an instance"),
    ],
)
def test_bad_settings_are_named(method, message):
    with pytest.raises(ValueError, match=message):
        models.GROWING.sample(KEY, 2.0, (PATHS,), method=method)


@pytest.mark.extra
def test_the_derivative_in_time_at_the_edge_of_a_cell():
    """1/b falls from 1 to 1/2, so a cell ends within rounding of t = 1."""
    process = egp.ExtendedGammaProcess(1.0, Power(1.0, 1.0, 1.0))

    def draws(t):
        return process.sample(KEY, t, (500,), method=DiscretizedRate(0.01))

    with single_precision():
        slopes = jax.jit(jax.jacfwd(draws))(1.0)
    assert_mean(slopes, 0.5)
    assert slopes.std() < 1
