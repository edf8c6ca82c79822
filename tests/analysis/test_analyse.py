import numpy as np
import pytest
from scipy import optimize, special

import egpjax as egp
from egpjax.analysis._checks import check
from egpjax.analysis._prediction import estimate_life
from egpjax.curves import Constant, Exponential, Linear, Power
from tests import models
from tests.inference.readings import extended, inspections, stationary
from tests.support import KEY, shared_data, single_precision

pytestmark = pytest.mark.extra


@pytest.fixture(scope="module")
def differing():
    with single_precision():
        return egp.analyse(inspections(stationary(0, spread=0.4)), 20.0)


def test_units_that_differ_get_the_beta_prime_life(differing):
    assert differing.chosen.name == "standard with spread"
    assert all(own.passed for own in differing.checks) and len(differing.checks) == 3
    fit, found = differing.fit, differing.prediction

    def reliability(t, p):
        order = p[3] ** -2
        return special.betainc(p[0] * t ** p[1], order, 20 * p[2] / (20 * p[2] + order))

    def logs(p):
        lives = [optimize.brentq(lambda t, r=r: reliability(t, p) - r, 1, 99) for r in (0.5, 0.9)]
        return np.log([*lives, models.integral(lambda t: reliability(t, p), 0, 300)])

    point = np.array(list(fit.parameters.values()))
    slopes = np.array([(logs(point + h) - logs(point - h)) / 2e-4 for h in 1e-4 * np.eye(4)])
    margin = 1.959964 * np.sqrt(np.einsum("it,ij,jt->t", slopes, fit.covariance, slopes))
    expected = np.exp(logs(point) + np.array([[0], [-1], [1]]) * margin).T
    np.testing.assert_allclose(
        [found.median, found.tenth, found.mean_given_failure], expected, 1e-4
    )
    np.testing.assert_allclose(found.reliability.value, reliability(found.times, point), 1e-6)
    assert found.never == 0
    far = [line.endswith("*") for line in str(differing).split("Reliability")[1].splitlines()[2:]]
    assert far[: len(found.times)] == (found.times > 15).tolist()


def test_the_figure_has_the_observed_share_and_the_residuals(differing):
    _, reliability, residuals = differing.plot().axes
    (line,) = (line for line in reliability.lines if line.get_label() == "observed survivors")
    ages, shares = line.get_data()
    survivors = np.mean(stationary(0, spread=0.4)[:, -1] < 20)
    assert shares[ages <= 10][-1] == pytest.approx(survivors) and np.isnan(shares[ages > 10]).all()
    assert len(residuals.lines[0].get_ydata()) == 200


def test_a_failed_check_heads_the_report():
    levels = stationary(0, shape=20.0, spread=0.2)
    analysis = egp.analyse(inspections(levels), 160.0, spread=False)
    assert [own.passed for own in analysis.checks[:2]] == [False, False]
    first, second = str(analysis).splitlines()[:2]
    assert first.startswith("CHECK FAILED (failures") and "too long" in first
    assert second.endswith("Try spread=True.")


def test_increments_that_zigzag_fail_the_check_of_the_residuals():
    levels = stationary(0, shape=100.0) + 4 * np.random.default_rng(0).normal(size=(20, 10))
    residuals = check(egp.fit(inspections(levels), Linear, Constant), None, KEY)[0][-1]
    assert not residuals.passed and "noise=True" in residuals.message


def test_a_varying_rate_is_chosen_and_no_spread_is_a_valid_fit():
    analysis = egp.analyse(inspections(extended(1, units=20)), checks=False)
    assert analysis.chosen.name == "extended"
    assert all(own.fit.converged for own in analysis.candidates)


@pytest.mark.parametrize("threshold", [5.0, 22.0])
def test_a_unit_that_may_never_fail(threshold):
    """The wear levels off near 20."""
    process = egp.ExtendedGammaProcess(Power(10.0, 1.0), Exponential(10.0, 0.05))
    fit = egp.Fit(
        egp.DegradationModel(process),
        inspections(stationary(0)),
        *(0.0, True, "", ("shape.coefficient",), np.array([[0.01]])),
    )
    life, _ = estimate_life(fit, threshold, {}, 0.95)
    assert life.never == pytest.approx(float(process.limit().cdf(threshold)), 1e-6)
    times = np.linspace(0, 400 if threshold > 20 else 20, 801)
    failed = np.asarray(process.lifetime(threshold).cdf(times))
    mean = np.trapezoid(1 - failed / failed[-1], times)
    assert (
        life.mean_given_failure.lower < life.mean_given_failure.value == pytest.approx(mean, 1e-4)
    )
    assert (life.median.value == np.inf) == (threshold > 20)


def test_p_values_are_near_uniform_when_the_model_is_right():
    fits = (egp.fit(inspections(stationary(seed)), Linear, Constant) for seed in range(60))
    p_values = [[own.p_value for own in check(fit, None, KEY)[0]] for fit in fits]
    # Of 120, each quarter should hold 30, with a deviation of 4.7.
    assert np.all(abs(np.histogram(p_values, np.linspace(0, 1, 5))[0] - 30) <= 15)


@pytest.mark.parametrize(
    ("name", "options", "threshold", "time", "share"),
    [
        ("gaas_laser.csv", {}, 10, 4000, 12 / 15),
        ("as_found/VirklerData.csv", {"unit": "V1", "time": "V2", "value": "V3"}, 30, 200, 56 / 68),
    ],
)
def test_the_interval_holds_the_observed_share(name, options, threshold, time, share):
    readings = egp.read_inspections(shared_data(name), **options)
    found = egp.analyse(readings, threshold, checks=False).prediction
    (row,) = np.flatnonzero(found.times == time)
    assert found.observed[row] == pytest.approx(share)
    assert found.reliability.lower[row] < share < found.reliability.upper[row]


@pytest.mark.parametrize("by_wear", [True, False], ids=["at a level", "at an age"])
@pytest.mark.lengthy
def test_survival_is_not_checked_where_worn_parts_were_replaced(by_wear):
    """Forty lives of one standard process, each ended at the level 0.9 or after 16 readings."""
    paths = np.random.default_rng(5).gamma(3, 0.02, (40, 40)).cumsum(1)
    value = np.concatenate([path[path < 0.9] if by_wear else path[:16] for path in paths])
    found = egp.analyse(egp.Inspections("tool", 30.0 * np.arange(1, len(value) + 1), value), 1.0)
    assert [own.name for own in found.checks] == ["failures", "scatter"] * (not by_wear) + [
        "residuals"
    ]
    assert found.checks[-1].passed
    assert np.isnan(found.prediction.observed).all() == by_wear
    median = optimize.brentq(lambda t: special.gammainc(0.1 * t, 50) - 0.5, 100, 900)
    assert found.prediction.median.value == pytest.approx(median, rel=0.06)
