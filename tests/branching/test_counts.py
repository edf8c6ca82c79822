import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax import branching
from tests.support import KEY, assert_close, assert_mean, by_dtype

TABLE = [0.2, 0.0, 0.5, 0.3]


LAWS = {
    "sibuya": (branching.Sibuya(0.4, 0.7), lambda s: 1 - 0.7 * (1 - s) ** 0.4, np.inf),
    "stable": (branching.StableOffspring(0.4, 0.5), lambda s: s + 0.5 * (1 - s) ** 1.4, 1),
    "table": (branching.Tabulated(TABLE), np.polynomial.Polynomial(TABLE), 1.9),
    "critical": (
        branching.CriticalOffspring(branching.Tabulated(TABLE)),
        np.polynomial.Polynomial(TABLE).integ(k=1, lbnd=1),
        1,
    ),
}


@pytest.mark.parametrize(("law", "function", "mean"), LAWS.values(), ids=LAWS)
def test_masses_draws_and_generating_function_agree_with_the_formula(law, function, mean):
    s, k = np.array([0, 0.3, 0.9, 1]), np.arange(-1, 400)

    @jax.jit
    def evaluate(law):
        return law.generating_function(s), law.pmf(k), law.mean(), law.sample(KEY, (50_000,))

    values, masses, actual_mean, draws = evaluate(law)
    np.testing.assert_allclose(values, function(s), rtol=1e-13)
    assert masses[0] == 0
    np.testing.assert_allclose(np.polyval(masses[:0:-1], s[:3]), function(s[:3]), rtol=1e-13)
    assert_mean(s[:3] ** np.float64(draws)[:, None], function(s[:3]))
    assert actual_mean == pytest.approx(mean)


def test_offspring_built_from_discrete_stable_immigration():
    s = np.array([0, 0.3, 0.999, 1])
    law = branching.CriticalOffspring(branching.DiscreteStable(0.5, 3))
    expected = 1 - 2 / 9 * special.gammainc(2, 3 * np.sqrt(1 - s))
    np.testing.assert_allclose(law.generating_function(s), expected, rtol=1e-13)


def test_sibuya_masses_are_right_far_into_the_tail(dtype):
    k = np.array([1, 2, 9, 1e4, 2.0**60], dtype)
    with mpmath.workdps(50):
        expected = [float(mpmath.log(abs(mpmath.binomial(0.25, int(n))))) for n in k.tolist()]
    assert_close(branching.Sibuya(0.25).logpmf(k), expected, by_dtype(dtype, 3e-6, 1e-14))


def test_discrete_stable_masses_match_panjers_recursion():
    def recursion(alpha, d):
        sizes = np.arange(1, 3001)
        weights = d * sizes * np.abs(np.cumprod((alpha - (sizes - 1)) / sizes))
        masses = np.ones(3001)
        for n in sizes:
            masses[n] = weights[:n] @ masses[n - 1 :: -1][:n] / n
        return np.log(masses) - d

    k = np.array([0, 1, 2, 7, 50, 3000])
    cases = np.array([(0.02, 10), (0.5, 1e-3), (0.5, 100), (0.9, 2), (0.999, 40), (1, 5)])
    actual = jax.vmap(lambda case: branching.DiscreteStable(*case).logpmf(k))(cases)
    expected = [recursion(*case)[k] for case in cases[:-1].tolist()] + [stats.poisson.logpmf(k, 5)]
    assert_close(actual, expected, 1e-11)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (branching.Sibuya(0.5, 1.1), "d must be between"),
        (branching.DiscreteStable(0), "alpha must be above 0"),
        (branching.StableOffspring(0.5, 0.7), r"c must be at most 1/\(1 \+ alpha\)"),
        (branching.Tabulated([0.5, 0.6]), "sum of probabilities must be 1"),
        (branching.CriticalOffspring(0.5), "immigration must be a count law"),
    ],
)
def test_concrete_bad_parameters_raise(law, message):
    with pytest.raises(ValueError, match=message):
        law.pmf(1)


def test_traced_bad_parameters_spoil_only_their_element():
    values = jax.vmap(lambda c: branching.StableOffspring(0.5, c).generating_function(0))
    np.testing.assert_allclose(values(jnp.array([2 / 3, 0.7, -1])), [2 / 3, np.nan, np.nan])
