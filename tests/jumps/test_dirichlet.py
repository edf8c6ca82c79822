import jax
import numpy as np
import pytest
from scipy import integrate, special

from egpjax.jumps import (
    DirichletProcess,
    GeneralizedDirichletProcess,
    PoissonDirichlet,
    TruncatedStickBreaking,
)
from tests.jumps.levy import ALPHA, MEANS, assert_printed
from tests.support import KEY, assert_mean, assert_share, assert_uniform

DRAWS = (4000,)
LAW = PoissonDirichlet(np.float32(ALPHA[:4]))
TABLE_3_STICKS = [
    (0.7592, 0.1698, 0.0484, 0.0153, 0.0049),
    (0.6250, 0.2085, 0.0885, 0.0404, 0.0192),
    (0.3366, 0.1836, 0.1205, 0.0854, 0.0625),
    (0.2965, 0.1701, 0.1166, 0.0854, 0.0645),
]
TABLE_3_EXACT = [
    (0.7637, 0.1667, 0.0480, 0.0150, 0.0046),
    (0.6250, 0.2089, 0.0883, 0.0407, 0.0189),
    (0.3356, 0.1837, 0.1212, 0.0851, 0.0622),
    (0.2969, 0.1698, 0.1160, 0.0856, 0.0653),
]


def uniform(key, shape):
    return jax.random.uniform(key, shape, np.float32)


def test_exact_weights_reproduce_table_3_and_the_golomb_dickman_constant():
    draw = jax.jit(lambda law: law.sample(KEY, 5, DRAWS))
    weights, remainder = (np.float64(part) for part in draw(LAW))
    np.testing.assert_allclose(weights.sum(-1) + remainder, 1, rtol=2e-6)
    assert_mean(weights[:, 1, 0], 0.62432999)
    # The weights are independent of the total, whose mean is α.
    assert_mean(weights, MEANS[:4] / ALPHA[:4, None])
    assert_share(weights[:, 1, 0] > 0.5, np.log(2))
    assert_printed(weights, TABLE_3_EXACT)


def test_truncated_stick_breaking_reproduces_table_3_and_is_biased_for_a_large_alpha():
    method = TruncatedStickBreaking()
    weights, remainder = LAW.sample(KEY, 5, DRAWS, method=method)
    np.testing.assert_allclose(np.sum(np.float64(weights), -1) + remainder, 1, rtol=2e-6)
    assert_printed(weights, TABLE_3_STICKS)
    large = PoissonDirichlet(np.full(4, 100, np.float32)).sample(KEY, 5, DRAWS, method=method)
    x = np.exp(np.arange(-30, 4, 0.05))
    exact = 0.05 * -np.expm1(-100 * special.exp1(x)) @ x / 100
    largest = np.float64(large.weights)[..., 0]
    assert largest.mean() < exact - 4.5 * largest.std() / np.sqrt(largest.size)


def test_gem_weights_break_beta_sticks():
    logs, rest = (np.float64(part) for part in LAW.sample_gem(KEY, 3, DRAWS, log=True))
    left = np.logaddexp.accumulate(np.dstack([rest, logs[..., ::-1]]), -1)
    np.testing.assert_allclose(left[..., -1], 0, atol=1e-6)
    assert_uniform(np.exp(-np.diff(left) * ALPHA[:4, None]))


def test_posterior_reproduces_table_6():
    alpha = np.float32([1, 2, 100, 10])
    prior = DirichletProcess(alpha, uniform)
    posterior = prior.posterior(np.float32([0.1])).posterior(np.float32([0.05]))
    draw = jax.jit(lambda process: process.sample(KEY, 100, (1000,)))
    weights, atoms, remainder = (np.float64(part) for part in draw(posterior))
    mean, square = (alpha / 2 + 0.15) / (alpha + 2), (alpha / 3 + 0.0125) / (alpha + 2)
    functional = np.sum(weights * atoms, -1) + remainder * mean
    assert_mean(functional, mean)
    assert_printed(functional[:, :3], [0.2156, 0.2851, 0.4913])
    variance = (square - mean**2) / (alpha + 3)
    assert_mean(((functional - mean) ** 2)[:, [0, 1, 3]], variance[[0, 1, 3]])
    assert_share(atoms[:, 0] == np.float32(0.05), 1 / 3)


def test_atoms_may_be_pytrees_and_must_match_the_observations():
    def base(key, shape):
        return {"mean": uniform(key, (*shape, 2)), "scale": uniform(key, shape)}

    def draw(observations):
        process = DirichletProcess(np.float32(1), base).posterior(observations)
        return jax.eval_shape(lambda process: process.sample(KEY, 4, (3,)), process)

    assert draw({"mean": np.ones((5, 2)), "scale": np.ones(5)}).atoms["mean"].shape == (3, 4, 2)
    with pytest.raises(ValueError, match="observations must each be shaped like an atom"):
        draw({"mean": np.ones(5), "scale": np.ones(5)})
    with pytest.raises(ValueError, match="observations must lie along one first axis"):
        draw(0.3)


def test_concrete_bad_arguments_raise():
    with pytest.raises(ValueError, match="alpha must be positive"):
        DirichletProcess(-1, uniform).posterior([0.1, 0.2]).sample(KEY, 3)
    with pytest.raises(ValueError, match="sticks must be at least 5"):
        LAW.sample(KEY, 5, method=TruncatedStickBreaking(3))


def test_the_generalised_process_has_the_variance_of_a_normalised_measure():
    """Var P(A) = P₀(A) (1 − P₀(A)) E Σ pₖ², and E Σ pₖ² = ∫ u κ₂(u) exp(−ψ(u)) du."""
    alpha, sigma = 1.5, 0.25
    scale = alpha * special.gamma(1 - sigma)

    def integrand(u):
        second = scale * (1 - sigma) * (1 + u) ** (sigma - 2)
        return u * second * np.exp(-scale * ((1 + u) ** sigma - 1) / sigma)

    prior = GeneralizedDirichletProcess(alpha, sigma, jax.random.uniform)
    weights, atoms, rest = map(np.asarray, prior.sample(KEY, 60, (4000,)))
    masses = (weights * (atoms < 0.3)).sum(-1) + 0.3 * rest
    assert_mean((masses - 0.3) ** 2, 0.21 * integrate.quad(integrand, 0, np.inf)[0])
