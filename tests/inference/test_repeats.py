"""Several readings of one unit at one time."""

import jax
import numpy as np
import pytest
from scipy import stats

import egpjax as egp
from egpjax.curves import Exponential, Power
from egpjax.inference._readings.repeats import averaged, averaged_changes
from tests.inference import lattice
from tests.inference.readings import layout
from tests.support import assert_agree


def test_the_means_and_their_changes():
    rows = [("a", 0, 9), ("a", 0, 11), ("a", 2, 12), ("a", 2, 13), ("a", 2, 17), ("a", 3, 20)]
    rows += [("b", 0, 5), ("b", 0, 5), ("b", 1, 6), ("b", 1, 8), ("c", 1, 1), ("c", 1, 3)]
    readings = egp.Inspections(*zip(*rows, strict=True))
    means = averaged(readings)
    assert (len(readings), readings.initial.tolist()) == (12, [10, 5, 0])
    assert means.value.tolist() == [10, 14, 20, 5, 7, 2]
    changes = averaged_changes(readings, readings._increments().change)
    np.testing.assert_allclose(changes[means._increments().counted], [4, 6, 2, 2])


@pytest.mark.parametrize("resolution", [None, pytest.param(0.25, marks=pytest.mark.extra)])
@pytest.mark.parametrize("first_time", [0, 1])
def test_the_likelihood_against_a_fine_lattice(first_time, resolution, dtype):
    """Readings at time 0 that disagree leave the starting level unknown."""
    time = first_time + np.array([0.0, 0, 1, 1, 1, 2, 3, 3])
    values = np.array([1.25, 1.75, 2.5, 3.25, 2.75, 4.5, 6.0, 5.5])
    steps = [
        lattice.gamma_steps([3 * length], 2.0)[0] if length else lambda x: np.maximum(x, 0)
        for length in np.diff(time, prepend=0)
    ]
    expected = lattice.forward(steps, values, 0.3, resolution, first_time > 0, 400)[0]
    process = egp.ExtendedGammaProcess(3.0, 2.0)
    model = egp.DegradationModel(process, noise=0.3, resolution=resolution)
    actual = model.log_likelihood(egp.Inspections(0, time, values))
    np.testing.assert_allclose(actual, expected, atol=8e-3)


@pytest.mark.extra
def test_a_varying_rate_and_spread_see_only_the_means():
    """Two Gaussian readings are their mean, with half the variance, and their difference."""
    unit, time = layout(3, np.array([1.0, 1, 2, 2, 4, 4]))
    rng = np.random.default_rng(0)
    values = np.repeat(rng.gamma(3, 0.5, (3, 3)).cumsum(1), 2) + 0.3 * rng.normal(size=18)
    process = egp.ExtendedGammaProcess(Power(3.0, 0.8), Exponential(2.0, -0.2))

    def log_likelihood(noise, readings):
        return egp.DegradationModel(process, spread=0.3, noise=noise).log_likelihood(readings)

    means = egp.Inspections(unit[::2], time[::2], values.reshape(-1, 2).mean(1))
    differences = stats.norm.logpdf(values[1::2] - values[::2], scale=0.3 * 2**0.5).sum()
    actual, slope = jax.value_and_grad(log_likelihood)(0.3, egp.Inspections(unit, time, values))
    assert_agree(actual, log_likelihood(0.3 / 2**0.5, means) + differences, atol=1e-2)
    assert np.isfinite(slope)


@pytest.mark.extra
def test_repeats_tell_the_noise(tmp_path):
    rng = np.random.default_rng(0)
    levels = (
        100
        + rng.normal(size=(8, 1))
        - np.pad(rng.gamma(3, 0.25, (8, 6)), [(0, 0), (1, 0)]).cumsum(1)
    )
    values = np.sort(levels[..., None] + 0.3 * rng.normal(size=(8, 7, 3)))
    unit, time = layout(8, np.repeat(3.0 * np.arange(7), 3))
    found = egp.analyse(egp.Inspections(unit, time, values.ravel()), 90.0, spread=False)
    assert "There are 112 repeated measurements, so noise is estimated" in str(found)
    assert found.fit.parameters["noise"] == pytest.approx(values.var(2, ddof=1).mean() ** 0.5, 0.05)
    assert found.prediction.median.value == pytest.approx(40, 0.2)
    assert len(found.checks) == 3 and all(check.passed for check in found.checks)
    assert len(found.fit.residuals().value) == 48
    fleet = found.remaining_life()
    np.testing.assert_allclose(fleet["value"], values[fleet["unit"], -1].mean(1))
    found.fit.save(tmp_path / "fit.json")
    assert egp.load(tmp_path / "fit.json").inspections.value.tolist() == values.ravel().tolist()
