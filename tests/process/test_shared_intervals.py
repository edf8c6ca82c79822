"""Many points of a few laws, as when units are read at the same times."""

import jax
import numpy as np
import pytest

import egpjax as egp
from egpjax._loops.groups import Groups
from egpjax.curves import Exponential, Power
from tests.inference.test_likelihood import PROCESS, density
from tests.support import assert_agree, assert_close, by_dtype, float64_is_extra

# From the origin, short, in need of many terms, and too long for the series.
START, STOP = np.array([[0, 1, 1, 0.5], [0.5, 1.1, 3.5, 9]])


@pytest.mark.parametrize("shapes", [None, [(64, 2), (4, 90)]])
def test_groups_hold_every_row_beside_its_like(shapes):
    rng = np.random.default_rng(0)
    keys = [rng.geometric(0.4, 200) * 0.1, rng.integers(2, size=200) > 0]
    groups = Groups.of(keys, shapes)
    np.testing.assert_array_equal(groups.gathered(groups.spread(np.arange(200))), np.arange(200))
    for key in keys:
        assert (groups.spread(key) == groups.shared(key)).all()
    assert shapes is None or groups.rows.shape == (4, 90)
    assert Groups.of(keys, [(2, 50)]) is None and Groups.of([np.arange(200.0)]) is None


@float64_is_extra
def test_each_law_at_many_points(dtype):
    x = np.array([[6.0], [3], [14], [60]]) * np.geomspace(1e-4, 1, 9)
    expected = [np.log(density(*law, row, 600)) for *law, row in zip(START, STOP, x, strict=True)]
    edges = np.tile([-1, np.inf, np.nan, 0], (4, 1))
    logpdf = jax.jit(lambda x: PROCESS.increment(START[:, None], STOP[:, None]).logpdf(x))
    actual = np.asarray(logpdf(np.hstack([x, edges]).astype(dtype)))
    assert_close(actual[:, :9], expected, by_dtype(dtype, 1e-4, 1e-9))
    # The second law alone has a shape below 1, and so a pole.
    edges[:, :2], edges[:, 3] = -np.inf, [-np.inf, np.inf, -np.inf, -np.inf]
    np.testing.assert_array_equal(actual[:, 9:], edges)


@pytest.mark.extra
def test_derivatives_where_intervals_recur():
    rng = np.random.default_rng(0)
    law = rng.choice(3, 40, p=[0.6, 0.25, 0.15])
    x = rng.uniform(0.01, 1, 40) * np.array([6, 3, 14])[law]

    def total(point):
        process = egp.ExtendedGammaProcess(Power(3.0, 0.5), Exponential(2.0, point[0]))
        return process.increment(START[law], STOP[law]).logpdf(x * point[1]).sum()

    def exact(growth, scale):
        """A law at another growth of the rate is that of a rescaled time."""
        speed = growth / -0.3
        nodes = [(speed * START[k], speed * STOP[k], x[law == k] * scale) for k in range(3)]
        return sum(np.log(density(*row, 200, speed**-0.5)).sum() for row in nodes)

    point, moves = np.array([-0.3, 1.0]), 1e-4 * np.eye(2)

    def slopes(point):
        return np.array([exact(*point + h) - exact(*point - h) for h in moves]) / 2e-4

    value, slope = jax.jit(jax.value_and_grad(total))(point)
    assert_close(value, exact(*point), 1e-9)
    assert_agree(slope, slopes(point), 1e-6)
    bends = [(slopes(point + h) - slopes(point - h)) / 2e-4 for h in moves]
    assert_agree(jax.jit(jax.hessian(total))(point), bends, 1e-4)
