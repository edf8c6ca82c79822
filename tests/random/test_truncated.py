import jax
import numpy as np
import pytest
from scipy import integrate, special

from egpjax.random import truncated_gamma, truncated_tempered_stable
from tests.support import KEY, assert_mean, assert_share, assert_uniform

# Index, intensity c of the Lévy density c w^(−1−σ) e^(−rate w), rate and bound.
STABLE = np.array(
    [
        (1e-6, 0.5, 0, 1),
        (0.01, 2, 0.7, 1),
        (0.3, 0.35, 0, 1),
        (0.5, 1, 1.5, 2),
        (0.5, 0.2, 300, 1),
        (0.8, 0.02, 1, 0.01),
        (0.99, 0.005, 0, 1),
        (0.99, 0.03, 1.2, 1),
    ]
)


def assert_law(draws, sigma, intensity, rate, bound):
    """The mean, the variance and two values of the Laplace transform, from the Lévy density."""

    def integral(function):
        def integrand(w):
            return intensity * function(w) * np.exp(-rate * w)

        return integrate.quad(integrand, 0, bound, weight="alg", wvar=(-sigma, 0), limit=200)[0]

    draws, mean = np.float64(draws), integral(lambda w: 1)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, integral(lambda w: w))
    for s in 0.5 / mean, 4 / mean:
        assert_mean(
            np.exp(-s * draws), np.exp(-integral(lambda w, s=s: s * special.exprel(-s * w)))
        )


# The remainder of the ranked jumps tests a positive index in float64.
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_truncated_tempered_stable_has_its_levy_density(dtype):
    sigma, intensity, rate, bound = STABLE.T
    mass = intensity * special.gamma(1 - sigma) / sigma
    draws = truncated_tempered_stable(
        KEY, sigma, mass, (20_000, len(STABLE)), dtype, rate=rate, bound=bound
    )
    assert draws.dtype == dtype
    for column, case in zip(np.asarray(draws).T, STABLE, strict=True):
        assert_law(column, *case)


def test_truncated_gamma_has_its_levy_density_and_known_special_cases():
    cases = np.array([(0.05, 1, 1), (0.5, 0, 1), (1, 0, 1), (3, 2, 0.2), (2, 1, 3), (0.7, 2, 50)])
    a, rate, bound = np.vstack([cases, [(0, 1, 1), (5, 0.5, 1)]]).T
    draws = np.float64(truncated_gamma(KEY, a, (20_000, 8), rate=rate, bound=bound)).T
    for column, case in zip(draws, cases, strict=False):
        assert_law(column, 0, *case)
    # Dickman's density is e^(−γ) up to 1, and e^(−γ) (1 − log x) from there to 2.
    assert_share(draws[2] < 1, np.exp(-np.euler_gamma))
    assert_share(draws[2] < 2, np.exp(-np.euler_gamma) * (3 - 2 * np.log(2)))
    assert_uniform(special.gammainc(0.7, 2 * draws[5]))
    assert not draws[6].any()


def test_a_draw_does_not_depend_on_the_batch_and_bad_values_spoil_only_their_own():
    a = np.array([3e4, 2, -1, np.nan, 1e9, 2, 2, 0.3])
    rate, bound = np.array([1, 1, 1, 1, 1, -1, 1, 1.0]), np.array([1, 1, 1, 1, 1, 1, 0, 1.0])
    draw = jax.jit(lambda a, rate, bound: truncated_gamma(KEY, a, rate=rate, bound=bound))
    mixed, plain = draw(a, rate, bound), draw(np.where(a == 3e4, 7, a), rate, bound)
    np.testing.assert_array_equal(np.isnan(mixed), [0, 0, 1, 1, 1, 1, 1, 0])
    np.testing.assert_allclose(mixed[1:], plain[1:], rtol=1e-14)
    assert abs(mixed[0] - 3e4 * (1 - np.exp(-1))) < 4.5 * np.sqrt(3e4 * (1 - 2 * np.exp(-1)))


def test_concrete_bad_requests_raise():
    with pytest.raises(ValueError, match="alpha must be strictly between 0 and 1"):
        truncated_tempered_stable(KEY, 1, 1)
    with pytest.raises(ValueError, match="bound must be positive"):
        truncated_gamma(KEY, 1, bound=np.inf)
    with pytest.raises(ValueError, match="pieces"):
        truncated_gamma(KEY, np.full(8, 1e9), (20_000, 8), rate=np.ones(8), bound=np.ones(8))
    with pytest.raises(TypeError, match="not differentiable"):
        jax.eval_shape(jax.grad(lambda a: truncated_gamma(KEY, a)), 1.0)
    assert truncated_gamma(KEY, 1, (0, 2)).shape == (0, 2)
