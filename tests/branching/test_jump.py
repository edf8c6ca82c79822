import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from egpjax import branching
from tests.support import KEY, assert_close, assert_mean, assert_uniform, by_dtype

S = np.array([0.1, 1, 20])
# Each law, its Laplace transform, and the precision its density is checked in.
LAWS = {
    "jump": (lambda law: law, lambda s, a: 1 - s * (1 + s**a) ** (-1 / a), np.float32),
    "size-biased": (
        branching.JumpLaw.size_biased,
        lambda s, a: (1 + s**a) ** (-1 - 1 / a),
        np.float64,
    ),
    "integrated-tail": (
        branching.JumpLaw.integrated_tail,
        lambda s, a: (1 + s**a) ** (-1 / a),
        np.float32,
    ),
}


@pytest.mark.parametrize(("derive", "transform", "precision"), LAWS.values(), ids=LAWS)
def test_draws_and_density_have_the_stated_transform(derive, transform, precision):
    x = np.array([1e-4, 0.7, 30], precision)

    @jax.jit
    def evaluate(alpha):
        law = derive(branching.JumpLaw(alpha))
        logs = jnp.stack([law.logpdf(x), law.logcdf(x), law.logsf(x)])
        return law.sample(KEY, (100_000,)), law.laplace_transform(S.astype(precision)), logs

    for alpha in (0.25, 0.5, 0.96875, 1):
        draws, values, logs = evaluate(precision(alpha))
        assert_mean(np.exp(-S * np.float64(draws)[:, None]), transform(S, alpha))
        np.testing.assert_allclose(
            values, transform(S, alpha), rtol=by_dtype(precision, 2e-6, 1e-13)
        )
        images = (
            lambda s, a=alpha: transform(s, mpmath.mpf(a)),
            lambda s, a=alpha: transform(s, mpmath.mpf(a)) / s,
            lambda s, a=alpha: (1 - transform(s, mpmath.mpf(a))) / s,
        )
        with mpmath.workdps(30):
            expected = [
                [mpmath.log(mpmath.invertlaplace(f, t)) for t in x.tolist()] for f in images
            ]
        assert_close(logs, np.float64(expected), by_dtype(precision, 1e-5, 1e-11))


def test_moments():
    moments = jax.vmap(lambda a: (branching.JumpLaw(a).mean(), branching.JumpLaw(a).var()))
    expected = [[1, 1, np.nan], [np.inf, 1, np.nan]]
    np.testing.assert_array_equal(moments(jnp.array([0.5, 1, 2])), expected)
    assert branching.JumpLaw(1).size_biased().mean() == 2


def test_polya_gives_the_cauchy_law():
    draws = branching.polya(KEY, lambda t: jnp.exp(-2 * t), (30_000,), np.float32)
    assert_uniform(stats.cauchy.cdf(draws, scale=2))


def test_polya_on_the_transform_of_tau_gives_tau_times_a_cauchy_variable():
    draws = branching.polya(KEY, lambda t: 1 - t / (1 + jnp.sqrt(t)) ** 2, (50_000,))
    assert_mean(np.cos(S * draws[:, None]), 1 - S / (1 + np.sqrt(S)) ** 2)
    assert np.exp(-np.abs(draws)).mean() < 0.73  # E exp(−τ) is 0.75


def test_polya_refuses_a_function_that_is_not_convex():
    with pytest.raises(ValueError, match="convex"):
        branching.polya(KEY, lambda t: jnp.exp(-t * t), dtype=np.float32)


def test_polya_takes_heavy_tails_and_any_scale():
    @jax.jit
    def sample(index, scale):
        return branching.polya(
            KEY, lambda t: jnp.exp(-((scale * t) ** index)), (20_000,), np.float32
        )

    for index, scale in np.float32([(0.2, 1), (0.05, 1e-4), (0.5, 1e-25), (1, 1e25)]):
        draws = np.float64(sample(index, scale)) / scale
        # Far out the cosine averages to 0, and an infinite draw has none.
        assert_mean(np.where(np.abs(draws) > 1e6, 0, np.cos(draws.clip(-1e6, 1e6))), np.exp(-1))
    assert np.isnan(sample(np.float32(2), np.float32(1e12))).all()


@pytest.mark.extra
def test_the_derivative_of_a_linnik_jump_is_refused_at_index_one():
    with pytest.raises(ValueError, match="biased"):
        jax.grad(lambda alpha: branching.SizeBiasedJump(alpha).sample(KEY))(1.0)
