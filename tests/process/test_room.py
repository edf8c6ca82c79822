"""A refusal names a remedy that works for the call that failed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import egpjax as egp
from egpjax.curves import Curve, Exponential, Power
from tests import models
from tests.support import assert_close, single_precision

pytestmark = pytest.mark.extra
NODES, WEIGHTS = special.roots_legendre(400)


class Seasonal(Curve):
    level: float
    positive = ("level",)

    def __call__(self, t):
        return self.level * (2 + jnp.sin(9 * t))


def by_series(stop, x):
    rates = 2 + np.sin(4.5 * stop * (NODES + 1))
    return [row[0] for row in models.gamma_sum_by_series(stop * WEIGHTS, rates, x, 400)]


def test_more_panels_reach_every_method():
    calls = [
        (lambda process: process.marginal(3.0).logsf(4.0), np.log(by_series(3, 4.0)[2])),
        (lambda process: process.marginal(3.0).isf(by_series(3, 4.0)[2]), 4.0),
        (
            lambda process: process.marginal(3.0).mean(),
            3 * WEIGHTS @ (1 / (2 + np.sin(13.5 * (NODES + 1)))),
        ),
        (lambda process: process.lifetime(4.0).sf(3.0), by_series(3, 4.0)[1]),
        (lambda process: process.lifetime(4.0).isf(by_series(3, 4.0)[1]), 3.0),
    ]
    with single_precision():
        for call, expected in calls:
            with pytest.raises(ValueError, match="panels=8"):
                call(egp.ExtendedGammaProcess(2.0, Seasonal(1.0), panels=2))
            assert_close(
                call(egp.ExtendedGammaProcess(2.0, Seasonal(1.0), panels=8)), expected, 1e-4
            )


def test_a_fit_keeps_its_panels():
    times = np.arange(1, 9) / 8
    values = np.cumsum(np.random.default_rng(0).gamma(0.5, 0.5, (20, 8)), axis=1)
    readings = egp.Inspections(np.repeat(np.arange(20), 8), np.tile(times, 20), values.ravel())
    result = egp.fit(readings, egp.curves.Linear, egp.curves.Constant, panels=200)
    assert result.process.panels == 200


@pytest.mark.parametrize("rate", [Power(1.0, -3.0), Exponential(1.0, 40.0)])
def test_smooth_curves_are_not_told_to_list_breaks(rate):
    with pytest.raises(ValueError, match=r"^(?!.*breaks).*panels=4"):
        egp.ExtendedGammaProcess(Power(5.0, 0.5), rate, panels=1).marginal(1.0).cdf(1e-12)
