import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import egpjax as egp
from egpjax.curves import Constant, Curve, Exponential, Linear, Power, Saturating
from tests.inference.readings import extended, inspections, stationary
from tests.reference import reference
from tests.support import KEY, assert_agree, assert_share, assert_uniform, by_dtype, shared_data


def assert_recovers(result, truth):
    assert result.converged
    for name, value in truth.items():
        estimate, error = result.parameters[name], result.standard_errors[name]
        assert abs(estimate - value) < 4 * error < abs(value), name


@pytest.mark.parametrize("case", reference("fits")["fits"], ids=lambda case: case["file"])
def test_the_reference_fits(case, dtype):
    readings = egp.read_inspections(shared_data(case["file"]))
    if case["rows"] != "all":
        readings = readings.select(readings.covariates["grams"] == 100)
    for rate, name in ((Constant, "constant_rate"), (Exponential, "exponential_rate")):
        result = egp.fit(readings, Power, rate)
        assert result.converged
        assert result.increments == case["increments"]
        assert abs(result.log_likelihood - case[name]["log_likelihood"]) < by_dtype(
            dtype, 1e-2, 1e-5
        )


def test_the_stationary_laser_fit_matches_surpyval():
    result = egp.fit(egp.read_inspections(shared_data("gaas_laser.csv")), Linear, Constant)
    np.testing.assert_allclose(list(result.parameters.values()), [0.028784, 14.124], 4e-5)
    np.testing.assert_allclose(list(result.standard_errors.values()), [0.002569, 1.3056], 2e-4)
    np.testing.assert_allclose(result.log_likelihood, 69.63518, atol=1e-5)


def test_a_stationary_fit_and_its_information_match_scipy():
    values = stationary(0)
    shape, _, scale = stats.gamma.fit(np.diff(values, prepend=0), floc=0)
    result = egp.fit(inspections(values), Linear, Constant)
    np.testing.assert_allclose(list(result.parameters.values()), [shape, 1 / scale], 1e-6)
    information = 200 * np.array(
        [[special.polygamma(1, shape), -scale], [-scale, shape * scale**2]]
    )
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), 1e-5)
    best = stats.gamma.logpdf(np.diff(values, prepend=0), shape, scale=scale).sum()
    np.testing.assert_allclose([result.aic, result.bic], [4 - 2 * best, 2 * np.log(200) - 2 * best])
    assert "shape.slope" in str(result)
    assert "<td>shape.slope</td>" in result._repr_html_()


def test_the_extended_model_is_recovered_in_any_units(dtype):
    values = extended(0)
    plain = egp.fit(inspections(values))
    truth = {"shape.exponent": 0.8, "rate.coefficient": 5, "rate.growth": -0.2}
    assert_recovers(plain, truth)
    for time_unit, wear_unit in ((1e7, 1e-6), (1e-4, 1e5)):
        other = egp.fit(inspections(values * wear_unit, time_unit=time_unit))
        shifted = other.log_likelihood + values.size * np.log(wear_unit)
        assert other.converged
        assert abs(shifted - plain.log_likelihood) < by_dtype(dtype, 1e-2, 1e-7)


def test_choosing_a_model():
    readings = inspections(extended(1))
    table = egp.compare(readings, [Power])
    assert isinstance(table.best.process.rate, Exponential)
    assert str(table).splitlines()[1].split()[:2] == ["Power", "Exponential"]
    full, restricted = table.fits
    test = egp.likelihood_ratio_test(restricted, full)
    np.testing.assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 1), 1e-10)
    assert test.p_value < 1e-6
    none_free = egp.fit(readings, Power(6.0, 0.8), Exponential(5.0, -0.2), fixed=["shape", "rate"])
    test = egp.likelihood_ratio_test(none_free, full)
    assert_agree(test.p_value, stats.chi2.sf(test.statistic, 4), 1e-10)
    with pytest.raises(ValueError, match="Swap them"):
        egp.likelihood_ratio_test(full, restricted)


def test_fixing_and_freeing():
    readings = inspections(extended(2), time_unit=1e6)
    fixed = egp.fit(readings, fixed={"shape.exponent": 0.8})
    assert fixed.process.shape.exponent == 0.8
    assert_recovers(fixed, {"rate.growth": -2e-7})
    freed = egp.fit(readings, Power, Linear, free=["rate.intercept"])
    assert freed.converged
    assert freed.process.rate.slope < 0 < freed.process.rate.intercept
    with pytest.raises(ValueError, match=r"no parameter 'shape\.power'"):
        egp.fit(readings, fixed=["shape.power"])


def test_a_fit_with_no_finite_maximum_says_so(dtype):
    straight = egp.Inspections(0, np.arange(1.0, 9), 0.5 * np.arange(1.0, 9))
    convex = inspections(stationary(0) * np.linspace(1, 2, 10))
    for readings, shape, options in (
        (straight, Power, {}),
        (convex, Saturating, {}),
        (convex, Power, {"max_steps": 1}),
    ):
        with pytest.warns(egp.ConvergenceWarning, match="finite maximum"):
            result = egp.fit(readings, shape, Constant, **options)
        assert not result.converged
        assert "NOT CONVERGED" in str(result)
        with pytest.raises(ValueError, match="no intervals"):
            result.mean_life(10.0)


@pytest.mark.extra
def test_intervals_cover_95_times_in_100():
    covered = []
    for seed in range(500):
        result = egp.fit(inspections(stationary(seed, units=10)), Linear, Constant)
        speed = result.interval(
            lambda m: m.process.shape.slope / m.process.rate.value, positive=True
        )
        found = [*result.intervals().values(), speed]
        covered.append(
            [e.lower < truth < e.upper for e, truth in zip(found, (3, 2, 1.5), strict=True)]
        )
    for column in np.transpose(covered):
        assert_share(column, 0.95)


def test_the_bootstrap_has_the_sampling_law_of_the_estimates():
    result = egp.fit(inspections(stationary(0)), Linear, Constant)
    found = result.bootstrap(KEY, 300)
    assert found.converged.all()
    shape, rate = result.parameters.values()
    # The fitted mean is the mean of 200 gamma increments.
    means = found.parameters["shape.slope"] / found.parameters["rate.value"]
    assert_uniform(stats.gamma.cdf(200 * rate * means, 200 * shape))
    assert_agree(found.intervals()["rate.value"], result.intervals()["rate.value"], 0.08)
    assert_agree(
        found.interval(lambda m: m.process.rate.value), found.intervals()["rate.value"], 1e-7
    )


def test_spread_and_a_covariate_are_recovered():
    celsius = np.repeat([40.0, 70.0, 100.0], 60)
    speed = np.exp(0.3 / 8.617333e-5 * (1 / 343.15 - 1 / (celsius + 273.15)))
    values = stationary(1, 180, 2, spread=0.3, speed=speed[:, None])
    readings = inspections(values, {"celsius": celsius})
    result = egp.fit(readings, Linear, Constant, covariates={"celsius": "arrhenius"}, spread=True)
    assert_recovers(
        result, {"shape.slope": 3, "rate.value": 2, "spread": 0.3, "effect.celsius": 0.3}
    )
    assert_uniform(result.residuals().value[::2])


@pytest.mark.extra
def test_noise_is_recovered_from_a_decreasing_measure_with_unknown_starts():
    rng = np.random.default_rng(0)
    values = (
        rng.uniform(50, 60, (20, 1))
        - stationary(2, 20, 20, 1.0, 1.0)
        + rng.normal(0, 0.5, (20, 20))
    )
    result = egp.fit(
        inspections(values, initial="unknown", decreasing=True), Linear, Constant, noise=True
    )
    assert_recovers(result, {"shape.slope": 1, "rate.value": 1, "noise": 0.5})
    assert_uniform(result.residuals().value[::2])


@pytest.mark.extra
def test_rounded_readings_give_the_true_parameters():
    values = stationary(3, 20, 20, 1.0, 1.0).round()
    result = egp.fit(inspections(values), Linear, Constant, resolution=1.0)
    assert_recovers(result, {"shape.slope": 1, "rate.value": 1})


class Network(Curve):
    inner: np.ndarray
    offsets: np.ndarray
    outer: np.ndarray
    level: float

    def __call__(self, t):
        return jnp.exp(self.level + self.outer @ jnp.tanh(self.inner * t / 10 + self.offsets))


@pytest.mark.extra
@pytest.mark.lengthy
def test_a_small_network_learns_the_rate():
    start = Network(*np.random.default_rng(0).normal(size=(3, 4)) * [[1], [1], [0.1]], 0.0)
    result = egp.fit(inspections(extended(3)), Power(6.0, 0.8), start, fixed=["shape"])
    assert result.converged
    for t in (2.0, 5.0, 8.0):
        np.testing.assert_allclose(result.process.rate(t), 5 * np.exp(-0.2 * t), 0.15)


def test_a_second_data_set_of_similar_size_compiles_nothing(caplog):
    egp.fit(inspections(stationary(0, units=20)), Linear, Constant)
    with jax.log_compiles():
        egp.fit(inspections(stationary(1, units=27, count=7)), Linear, Constant)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text


def test_the_interval_of_a_spread_that_may_be_zero_starts_there():
    model = egp.DegradationModel(egp.ExtendedGammaProcess(1.0, 1.0), spread=0.01)
    result = egp.Fit(
        model, inspections(stationary(0)), 0.0, True, "", ("spread",), np.array([[0.01]])
    )
    np.testing.assert_allclose(result.intervals()["spread"], [0.01, 0, 0.2059964], 1e-6)
