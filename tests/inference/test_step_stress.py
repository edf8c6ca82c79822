"""Stress that changes within a unit. With a constant rate every law is a gamma law."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import egpjax as egp
from egpjax.curves import Constant, Power, Step
from tests.support import KEY, STANDARD_ERRORS, assert_close, assert_mean

EFFECT = egp.Effect("power", coefficient=2.0, reference=10.0)
MODEL = egp.DegradationModel(egp.ExtendedGammaProcess(Power(3.0, 0.8), 2.0), {"load": EFFECT})
# Unit a goes from a load of 10 to 20 at time 1.5, where it is not read, and to 5 at time 3.
READINGS = egp.Inspections(
    list("aaaabb"),
    [1, 1.5, 3, 4, 1, 2],
    [1.0, np.nan, 6.0, 6.5, 4.0, 5.0],
    {"load": [10, 10, 20, 5, 20, 10]},
)
AGES = np.array([1, 7.5, 7.75, 4, 5])


def shape(age):
    return 3 * np.asarray(age) ** 0.8


def test_the_likelihood_follows_the_cumulative_exposure():
    shapes = shape(AGES) - shape([0, 1, 7.5, 0, 4])
    expected = stats.gamma.logpdf([1, 5, 0.5, 4, 1], shapes, scale=0.5).sum()
    assert_close(MODEL.log_likelihood(READINGS), expected, 1e-10)
    assert_close(jax.jit(MODEL.log_likelihood)(READINGS), expected, 1e-10)
    fewer = READINGS.select(READINGS.time != 3).of_unit("a")
    expected = stats.gamma.logpdf([1, 5.5], shape([1, 7.75]) - [0, 3], scale=0.5).sum()
    assert_close(MODEL.log_likelihood(fewer), expected, 1e-10)
    assert_mean(MODEL.simulate(KEY, READINGS, (4000,)), shape(AGES) / 2)


@pytest.mark.extra
def test_predictions_under_a_schedule_and_from_a_history():
    plan = {"load": Step([1.5, 3.0], [10.0, 20.0, 5.0])}
    expected = stats.gamma.cdf(7, shape(AGES[:3]), scale=0.5)
    assert_close(MODEL.lifetime(7.0, covariates=plan).sf([1.0, 3.0, 4.0]), expected, 1e-9)
    assert_mean(MODEL.at(plan).sample(KEY, [1.0, 3.0, 4.0], (4000,)), shape(AGES[:3]) / 2)
    expected = stats.gamma.cdf(0.5, shape(7.75 + 2 / 4) - shape(7.75), scale=0.5)
    assert_close(MODEL.remaining_life(7.0, READINGS.of_unit("a")).sf(2.0), expected, 1e-9)
    result = egp.Fit(MODEL, READINGS, 0.0, True, "", (), np.zeros((0, 0)))
    fleet = result.remaining_life(7.0, (), horizon=2.0)
    assert_close(fleet["chance"][fleet["unit"] == "a"], 1 - expected, 1e-9)


def test_a_step_stress_test_is_fitted():
    loads = np.repeat([[10, 15, 20], [20, 15, 10]], 15, 0).repeat(3, 1)
    shapes = np.diff(shape(np.cumsum((loads / 10) ** 2, 1)), prepend=0)
    wear = np.random.default_rng(0).gamma(shapes, 0.5).cumsum(1)
    readings = egp.Inspections(
        np.arange(30).repeat(9),
        np.tile(np.arange(1, 10), 30),
        wear.ravel(),
        {"load": loads.ravel()},
    )
    result = egp.fit(readings, Power, Constant, covariates={"load": "power"})
    for name, truth in (("effect.load", 2), ("shape.exponent", 0.8), ("rate.value", 2)):
        error = result.standard_errors[name]
        assert abs(result.parameters[name] - truth) < STANDARD_ERRORS * error < truth / 2


def test_a_stress_on_wear_changes_only_at_readings():
    effects = {"load": egp.Effect("power", "wear", 1.0, 10.0)}
    model = egp.DegradationModel(MODEL.process, effects)
    expected = stats.gamma.logpdf([4, 1], shape([1, 2]) - [0, 3], scale=[1, 0.5]).sum()
    assert_close(model.log_likelihood(READINGS.of_unit("b")), expected, 1e-10)
    with pytest.raises(ValueError, match="Unit a at time 3 follows a change of 'load'"):
        model.log_likelihood(READINGS)


def test_a_version_4_file_opens(tmp_path):
    path = Path(__file__).with_name("version_4.json")
    loaded = egp.load(path)
    assert loaded.model.log_likelihood(loaded.inspections) == MODEL.log_likelihood(READINGS)
    egp.save(MODEL.at({"load": Step([1.5], [10.0, 20.0])}), tmp_path / "process.json")
    assert_close(egp.load(tmp_path / "process.json").shape(3.0), shape(7.5), 1e-12)


def test_a_file_marks_a_change_of_stress_by_a_row_with_no_value(tmp_path):
    rows = "a,1,1,10 a,1.5,,10 a,3,6,20 a,4,6.5,5 b,1,4,20 b,2,5,10 c,1,,10"
    (tmp_path / "wear.csv").write_text("\n".join(["unit,time,value,load", *rows.split()]))
    with pytest.warns(egp.ReadingWarning, match="2 missing"):
        readings = egp.read_inspections(tmp_path / "wear.csv")
    assert MODEL.log_likelihood(readings) == MODEL.log_likelihood(READINGS)
