"""The noise filter with its units side by side, as on an accelerator."""

import dataclasses

import jax
import numpy as np
import pytest

import egpjax as egp
from egpjax.inference._likelihood.formula import checked_log_likelihood
from tests.inference import lattice
from tests.inference.readings import inspections, ragged, stationary
from tests.serial_depth import measure
from tests.support import single_precision

pytestmark = [pytest.mark.accelerator, pytest.mark.usefixtures("accelerator_tuning")]
LENGTHS = [1, 16, 2, 1, 1, 5, 16, 3, 9, 1, 2, 15, 1]


def noisy(noise=0.2):
    return egp.DegradationModel(egp.ExtendedGammaProcess(3.0, 2.0), noise=noise)


def depth(readings):
    """The readings are traced, so nothing but their structure can decide the loops."""
    with single_precision():
        return measure(lambda model, readings: model.log_likelihood(readings), noisy(), readings)


def by_lattice(units, noise=0.2, known=True):
    return sum(
        lattice.forward(lattice.gamma_steps([3.0] * len(x), 2.0), x, noise, None, known, 200)[0]
        for x in units
    )


@pytest.mark.parametrize("units", [100, 1000])
def test_steps_do_not_follow_the_number_of_units(units):
    found = depth(inspections(stationary(0, units)))
    assert found.steps <= 40
    assert found.operations <= 2e5 * 10 * units


def test_one_long_unit_does_not_lengthen_the_others():
    lengths = [2] * 400 + [250] + [3] * 100
    found = depth(ragged(lengths, 0.2)[1])
    assert found.steps <= 2 * 250
    assert found.operations <= 3 * 2e5 * sum(lengths)


@pytest.mark.parametrize("known", [True, False])
def test_ragged_units_against_a_fine_lattice(known):
    units, readings = ragged(LENGTHS, 0.2, initial=0 if known else "unknown")
    cast, rows = noisy()._prepare(readings)
    expected = by_lattice(units, known=known)
    for own in (rows, rows.padded(128, 32)):
        assert own.schedule(1).lanes > 8
        actual = checked_log_likelihood(cast, own, False)[0]
        np.testing.assert_allclose(actual, expected, atol=2e-3)


def test_idle_slots_leave_two_derivatives_alone():
    units, readings = ragged(LENGTHS, 0.2)
    slope = jax.grad(lambda noise: noisy(noise).log_likelihood(readings))
    actual = jax.jit(lambda noise: jax.jvp(slope, (noise,), (1.0,)))(0.2)
    low, middle, high = (by_lattice(units, noise) for noise in (0.198, 0.2, 0.202))
    expected = (high - low) / 0.004, (high - 2 * middle + low) / 0.002**2
    np.testing.assert_allclose(actual, expected, rtol=0.02)


def test_a_unit_beyond_the_bound_on_its_length_gives_nan():
    cast, rows = noisy()._prepare(ragged(LENGTHS, 0.2)[1])
    assert np.isnan(checked_log_likelihood(cast, dataclasses.replace(rows, longest=2), False)[0])
