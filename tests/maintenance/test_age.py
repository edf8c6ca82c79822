import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import egpjax as egp
from egpjax.curves import Saturating
from egpjax.maintenance import AgeReplacement, MaxAgeWarning
from tests import models
from tests.support import assert_close, by_dtype, float64_is_extra, shared_data, single_precision


@pytest.mark.extra
def test_the_reference_ages_of_a_gamma_process():
    life = egp.ExtendedGammaProcess(1 / 3, 1 / 3).lifetime(15.0)
    assert_close(AgeReplacement(life, 50, 300).optimum(), [8.315793, 9.276126733], 1e-7)
    assert_close(AgeReplacement(life, 50, 300, 0.04).optimum(), [8.678654, 8.084911786], 1e-7)


@pytest.mark.parametrize("unit", [1e-4, 1e7])
@float64_is_extra
def test_the_ages_of_relifes_guide_in_any_units(unit, dtype):
    life = stats.gompertz(0.00391, scale=unit / 0.0758)
    ages = [AgeReplacement(life, 10, cost, 0.04 / unit).optimum().age for cost in (900, 500, 100)]
    expected = unit * np.array([20.91316269, 25.54310597, 41.59988035])
    assert_close(ages / expected, 1, by_dtype(dtype, 1e-3, 1e-7))


@pytest.mark.extra
def test_running_to_failure():
    """With a hazard that does not rise, a used unit is as good as a new one."""
    assert AgeReplacement(stats.expon(scale=4), 1, 10).optimum() == (np.inf, pytest.approx(2.5))
    best = AgeReplacement(stats.lomax(1.5), 1, 10).optimum()
    assert best == (np.inf, pytest.approx(5, 1e-4))
    assert AgeReplacement(stats.weibull_min(3), 10, 10).optimum().age == np.inf
    rates = AgeReplacement(stats.expon(), 1, 10).cost_rate([0, 1, np.inf]).tolist()
    assert rates == pytest.approx([np.inf, 10 + 1 / np.expm1(1), 10])


@pytest.mark.extra
@pytest.mark.parametrize("never", [1e-20, 2e-12, 1e-5])
def test_a_rare_unit_that_never_fails_does_not_decide_the_policy(never):
    def exact(age):
        alive = np.exp(-(age**3))
        return (10 - 9 * alive) / (special.gamma(4 / 3) * special.gammainc(1 / 3, age**3))

    best = optimize.minimize_scalar(exact, bounds=(0.1, 2))
    policy = AgeReplacement(lambda t: never + (1 - never) * jnp.exp(-(t**3)), 1, 10)
    assert_close(policy.optimum(), [best.x, best.fun], 1e-4)
    assert_close(policy.cost_rate(np.inf), exact(np.inf), 1e-3)


@pytest.mark.extra
def test_a_reliability_whose_formula_overflows_late():
    with single_precision():
        policy = AgeReplacement(lambda t: (1 + t + t * t / 2) * jnp.exp(-t), 1, 12)
        assert_close(policy.cost_rate(np.inf), 12 / stats.gamma(3).mean(), 1e-5)


@pytest.mark.extra
def test_the_wheels_are_replaced():
    """Under their fit, two in 1e12 never fail."""
    with single_precision():
        fit = egp.fit(egp.read_inspections(shared_data("train_wheel.csv")))
        age, cost_rate = AgeReplacement(fit, 1.0, 10.0, threshold=60.0).optimum()
    c, p, r, k = fit.parameters.values()
    nodes, weights = special.roots_sh_legendre(40)

    def reliability(t):
        rates = r * np.exp(k * t * nodes ** (1 / p))
        return models.gamma_sum_by_series(c * t**p * weights, rates, 60.0, 200)[1].item()

    def exact(age):
        return (10 - 9 * reliability(age)) / (age * weights @ list(map(reliability, age * nodes)))

    best = optimize.minimize_scalar(exact, bounds=(300, 500), options={"xatol": 0.01})
    assert_close([age / best.x, cost_rate / best.fun], 1, 1e-3)


@pytest.mark.extra
def test_units_that_may_never_fail_are_retired():
    def reliability(t):
        return special.gammainc(-4 * np.expm1(-t), 3)

    def exact(age):
        return (10 - 9 * reliability(age)) / integrate.quad(reliability, 0, age)[0]

    median = optimize.brentq(lambda t: 2 * reliability(t) - 1 - reliability(np.inf), 0.01, 9)
    with single_precision():
        life = egp.ExtendedGammaProcess(Saturating(4.0, 1.0), 1.0).lifetime(3.0)
        with pytest.warns(MaxAgeWarning, match="35 % of the units still work.*max_age="):
            assert AgeReplacement(life, 1, 10).optimum() == (
                np.inf,
                pytest.approx(exact(20 * median), 1e-3),
            )
        rates = AgeReplacement(life, 1, 10, max_age=5.0).cost_rate([2.0, 9.0, np.inf])
        assert_close(rates, [exact(2), exact(5), exact(5)], 1e-4)
        actual = AgeReplacement(life, 1, 10, 0.1).cost_rate(np.inf)
    length = integrate.quad(
        lambda t: np.exp(-0.1 * t) * special.gammainc(-4 * np.expm1(-t), 3), 0, np.inf
    )[0]
    assert_close(actual, 10 * (1 - 0.1 * length) / length, 1e-4)


@pytest.mark.extra
def test_derivatives_under_jit():
    def cost_rate(age, scale, corrective):
        return AgeReplacement(lambda t: jnp.exp(-t / scale), 1.0, corrective).cost_rate(age)

    def exact(age, scale, corrective):
        return (corrective + 1 / jnp.expm1(age / scale)) / scale

    actual, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(1.5, 2.0, 7.0) for f in (cost_rate, exact))
    assert_close(actual, expected, 1e-9)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((stats.expon(), 0, 1), "preventive must be positive"),
        ((stats.expon(), 1, -1), "corrective must be finite and at least 0"),
        ((stats.expon(), 1, 2, np.nan), "discount must be finite"),
        ((stats.expon(), 1, 2, 0, None, None, None, -1), "max_age must be one positive"),
        ((stats.expon(), "cheap", 2), "preventive must be a number"),
        ((egp.ExtendedGammaProcess(1.0, 1.0), 1, 2), r"such as process.lifetime\(threshold\)"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        AgeReplacement(*arguments).optimum()


@pytest.mark.extra
def test_units_that_differ(dtype):
    """At a constant rate, their wear is a ratio of two gamma variables."""

    def reliability(t):
        return special.betainc(20 * t, 1 / 0.3**2, 150 / (150 + 1 / 0.3**2))

    def exact(age):
        return (10 - 9 * reliability(age)) / integrate.quad(reliability, 0, age)[0]

    best = optimize.minimize_scalar(exact, bounds=(1, 8), options={"xatol": 1e-7})
    model = egp.DegradationModel(egp.ExtendedGammaProcess(20.0, 5.0), spread=0.3)
    policy = AgeReplacement(model.lifetime(30.0), 1, 10)
    assert_close(policy.optimum(), [best.x, best.fun], by_dtype(dtype, 2e-3, 1e-5))
    expected = [exact(0.01), exact(9), exact(60)]
    assert_close(policy.cost_rate([0.01, 9, np.inf]), expected, by_dtype(dtype, 1e-4, 1e-7))
