import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax.curves import Constant, Exponential, Linear, Power
from tests import models
from tests.inference import lattice
from tests.inference.readings import inspections, stationary
from tests.support import assert_agree

PROCESS = egp.ExtendedGammaProcess(3.0, 2.0)
TIMES = np.array([0.5, 2.0, 5.0, 8.0, 12.0, 20.0, 30.0, 40.0])


@pytest.mark.extra
def test_life_and_remaining_life_of_units_that_differ_are_beta_prime():
    def reliability(t, order, level, margin):
        return special.betainc(3 * t, order, 2 * margin / (2 * margin + level))

    model = egp.DegradationModel(PROCESS, spread=0.5)
    life = model.lifetime(20.0)
    np.testing.assert_allclose(life.sf(TIMES), reliability(TIMES, 4, 4, 20), 1e-6)
    np.testing.assert_allclose(
        life.mean(), models.integral(lambda t: reliability(t, 4, 4, 20), 0, 500), 1e-6
    )
    square = models.integral(lambda t: 2 * t * reliability(t, 4, 4, 20), 0, 500)
    np.testing.assert_allclose(life.var() + life.mean() ** 2, square, 1e-6)
    remaining = model.remaining_life(25.0, egp.Inspections(0, [1.0, 2.0], [2.0, 5.0]))
    np.testing.assert_allclose(remaining.sf(TIMES), reliability(TIMES, 10, 14, 20), 1e-6)


def test_remaining_life_weighs_noisy_readings():
    """Also where the true level may be past the threshold already."""
    values = np.array([[1.0, 3.5, 3.2, 7.9]])
    _, levels, masses = lattice.forward(lattice.gamma_steps([3] * 4, 2), values[0], 0.8, None)
    thresholds, times = np.array([16, 9, 8.3, 7.95]), np.append([0.01, 0.1], TIMES)[:, None]
    margins = np.maximum(thresholds[:, None] - levels, 0)
    expected = special.gammainc(3 * times[..., None], 2 * margins) @ masses
    life = egp.DegradationModel(PROCESS, noise=0.8).remaining_life(thresholds, inspections(values))
    actual = life.sf(times)
    np.testing.assert_allclose(actual[:, 0], expected[:, 0], atol=1e-4)
    np.testing.assert_allclose(actual, expected, atol=5e-3)


def test_prediction_at_a_new_covariate():
    effects = {
        "load": egp.Effect("power", "time", 2.0, 10.0),
        "grit": egp.Effect("linear", "wear", 1.0, 0.0),
    }
    process = egp.DegradationModel(PROCESS, effects).at({"load": 20.0, "grit": np.log(5)})
    law = process.marginal(1.0)
    np.testing.assert_allclose([law.mean(), law.var()], [12 * 2.5, 12 * 2.5**2], 1e-12)
    with pytest.raises(ValueError, match="a value for each"):
        egp.DegradationModel(PROCESS, effects).lifetime(5.0)


def test_the_reliability_interval_is_the_delta_method_on_the_probit():
    readings = inspections(100 - stationary(0), initial=100, decreasing=True)
    result = egp.fit(readings, Linear, Constant)
    point, t = np.array(list(result.parameters.values())), np.linspace(8, 18, 8)

    def probit(p):
        return special.ndtri(special.gammainc(p[0] * t, p[1] * 20))

    slopes = np.array([(probit(point + h) - probit(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    margin = 1.959964 * np.sqrt(np.einsum("it,ij,jt->t", slopes, result.covariance, slopes))
    expected = special.ndtr(probit(point) + np.array([[0], [-1], [1]]) * margin)
    assert_agree(result.reliability(t, 80.0), expected, 1e-4)
    steps = -np.diff(readings.value.reshape(20, 10), prepend=100).ravel()
    assert_agree(result.residuals().value, special.gammainc(point[0], point[1] * steps), 1e-9)


@pytest.mark.extra
def test_a_rate_that_falls_without_end_still_gets_enough_scales():
    """With too few the reliability has steps. This rate is constant to 1e-9 over the life."""
    process = egp.ExtendedGammaProcess(Power(100.0, 1.0), Exponential(50.0, -1e-10))
    life = egp.DegradationModel(process, spread=0.5).lifetime(10.0)
    times = np.linspace(2, 9, 8)
    np.testing.assert_allclose(life.sf(times), special.betainc(100 * times, 4, 500 / 504), 1e-6)


@pytest.mark.extra
def test_units_that_differ_and_whose_wear_levels_off():
    """The typical unit stops near 20, short of the threshold."""
    process = egp.ExtendedGammaProcess(Power(10.0, 1.0), Exponential(10.0, 0.05))
    scales = np.linspace(0.02, 3, 300)
    weights = stats.gamma.pdf(scales, 16, scale=1 / 16) * (scales[1] - scales[0])
    expected = weights @ process.marginal(60.0).cdf(24 * scales)
    life = egp.DegradationModel(process, spread=0.25).lifetime(24.0)
    np.testing.assert_allclose(life.sf(60.0), expected, 1e-6)


@pytest.mark.parametrize("spread", [0.05, 0.25])
@pytest.mark.extra
def test_the_moments_of_a_narrow_mixture(spread):
    def reliability(t):
        return special.betainc(3 * t, spread**-2, 200 / (200 + spread**-2))

    life = egp.DegradationModel(PROCESS, spread=spread).lifetime(100.0)
    mean, square = (
        models.integral(lambda t, n=n: n * t ** (n - 1) * reliability(t), 0, 400) for n in (1, 2)
    )
    np.testing.assert_allclose([life.mean(), life.var()], [mean, square - mean**2], 1e-6)


@pytest.mark.extra
@pytest.mark.parametrize("noise", [None, 0.8])
def test_each_unit_of_a_fleet_has_the_life_that_it_has_alone(noise):
    load = np.array([1.0, 2.0, 0.5, 1.0])
    levels = stationary(0, 4, 4, spread=0.4, speed=load[:, None])
    levels[3, -1] = 30
    readings = inspections(40 - levels, {"load": load, "grit": load}, initial=40, decreasing=True)
    effects = {
        "load": egp.Effect("power", "time", 1.0, 1.0),
        "grit": egp.Effect("linear", "wear", 0.3, 1.0),
    }
    model = egp.DegradationModel(PROCESS, effects, spread=0.4, noise=noise)
    fit = egp.Fit(model, readings, 0.0, True, "", (), np.zeros((0, 0)))
    table = fit.remaining_life(15.0, horizon=6.0)
    assert (table["unit"][0], table["life_95"][0], table["chance"][0]) == (3, 0, 1)
    assert (np.diff(table["chance"]) < 0).all() and len(table) == 4
    for row, unit in list(enumerate(table["unit"]))[1:]:
        times = [table[name][row] for name in ("life_5", "life_50", "life_95", "horizon")]
        failed = fit.lifetime(15.0, history=unit).cdf(times)
        np.testing.assert_allclose(failed, [0.05, 0.5, 0.95, table["chance"][row]], 1e-5)
