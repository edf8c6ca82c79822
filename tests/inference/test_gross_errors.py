"""A gross error is allowed for in the same way whether or not the readings are traced."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy import special, stats

import egpjax as egp
from egpjax.inference._readings.backsteps import find_backsteps
from tests.inference import lattice
from tests.inference.readings import inspections, stationary
from tests.support import assert_agree

MODEL = egp.DegradationModel(egp.ExtendedGammaProcess(3.0, 2.0), noise=0.3)


def noisy(seed, units):
    return stationary(seed, units) + 0.3 * np.random.default_rng(seed).normal(size=(units, 10))


def test_traced_readings_have_the_same_gross_errors(dtype):
    find, rng, count = jax.jit(find_backsteps), np.random.default_rng(0), 0
    for seed in range(40):
        values = noisy(seed, 6)
        values[rng.integers(6, size=3), rng.integers(10, size=3)] += rng.choice([-40, 40, 1e5], 3)
        readings = inspections(1e7 + values, initial=1e7)
        expected = find_backsteps(readings)
        np.testing.assert_array_equal(find(readings), expected)
        count += expected.outlier.sum()
    assert count > 90


@pytest.mark.extra
def test_the_likelihood_is_that_of_the_other_readings(dtype):
    clean = noisy(0, 3)
    values = clean.copy()
    values[1, 4] += 40
    good, shapes = np.delete(values, 14), np.where(np.arange(9) == 4, 6.0, 3.0)
    units = [(values[0], [3.0] * 10), (good[10:19], shapes), (values[2], [3.0] * 10)]
    expected = sum(lattice.forward(lattice.gamma_steps(a, 2.0), x, 0.3, None)[0] for x, a in units)
    expected += np.log(1e-3) + stats.cauchy.logpdf(values[1, 4], np.median(good), np.ptp(good))
    readings, mesh = inspections(values), Mesh(np.array(jax.devices()[:1]), ("units",))

    def of_values(model, values):
        return model.log_likelihood(egp.Inspections(readings.unit, readings.time, values))

    both = jax.jit(jax.vmap(jax.value_and_grad(of_values), (None, 0)))
    batch, slopes = both(MODEL, np.stack([values.ravel(), clean.ravel()]))
    found = [
        MODEL.log_likelihood(readings),
        jax.jit(MODEL.log_likelihood)(readings),
        batch[0],
        egp.scale.log_likelihood(MODEL, readings, mesh),
    ]
    np.testing.assert_allclose(found, expected, atol=5e-3)
    assert_agree(batch[1], MODEL.log_likelihood(inspections(clean)), 1e-5)
    slope = jax.grad(lambda model: model.log_likelihood(readings))(MODEL)
    assert_agree(slopes.noise[0], slope.noise, 1e-3)


@pytest.mark.extra
@pytest.mark.parametrize("place", [4, 9])
def test_a_remaining_life_under_a_changing_stress(place):
    load = np.repeat([1.0, 2.0], 5)
    values = stationary(0, 1, speed=load)[0]
    kept = np.arange(10) != place
    ages = np.cumsum(load)[kept]
    steps = lattice.gamma_steps(3 * np.diff(ages, prepend=0), 2.0)
    _, levels, masses = lattice.forward(steps, values[kept], 0.3, None)
    expected = special.gammainc(3 * 2 * 5.0, 2 * (35 - levels)) @ masses
    values[place] += 60 if place == 4 else -12
    history = egp.Inspections(0, np.arange(1.0, 11), values, {"load": load})
    effects = {"load": egp.Effect("power", "time", 1.0, 1.0)}
    model = egp.DegradationModel(MODEL.process, effects, noise=0.3)

    def reliability(history):
        return model.remaining_life(35.0, history).sf(5.0)

    np.testing.assert_allclose(
        [reliability(history), jax.jit(reliability)(history)], expected, atol=1e-4
    )
