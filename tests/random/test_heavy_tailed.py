import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from egpjax import random
from egpjax.random._sibuya import draw_sibuya_excess
from egpjax.random._stream import Stream
from tests.support import KEY, assert_mean, assert_share, assert_uniform

INDICES = np.array([0.01, 0.3, 0.7, 0.99, 1], np.float32)
SHAPE = (60_000, 5)


def test_sibuya_has_its_tail_at_every_scale():
    alpha = np.append(INDICES, np.float32([0, 1.5]))
    draws = np.asarray(jax.jit(random.sibuya, static_argnums=2)(KEY, alpha, (60_000, 7)))
    assert draws.dtype == np.float32
    assert (draws[:, 4] == 1).all()
    assert np.isnan(draws[:, 5:]).all()
    for a, column in zip(INDICES[:4].tolist(), draws.T, strict=False):
        for k in (0, 1, 2, 30, 1e6, 1e30):
            assert_share(column > k, min(1, special.poch(k + 1, -a) / special.gamma(1 - a)))


def test_discrete_stable_has_its_generating_function():
    lam = np.float32([[0], [0.2], [3]])
    draws = np.float64(random.discrete_stable(KEY, INDICES, lam, (60_000, 3, 5)))
    assert (draws[:, 0] == 0).all()
    for s in (0.0, 0.6, 0.999):
        assert_mean(s ** draws[:, 1:], np.exp(-lam[1:] * (1 - s) ** np.float64(INDICES)))


def test_linnik_has_its_transform_and_its_derivative():
    beta = np.full(SHAPE, 1.7, np.float32)
    draws, slopes = jax.jvp(lambda b: random.linnik(KEY, INDICES, b), (beta,), (beta / beta,))
    draws = np.float64(draws)
    for s in (0.2, 3.0):
        assert_mean(np.exp(-s * draws), (1 + s ** np.float64(INDICES)) ** -1.7)
    assert_mean(-(np.exp(-draws[:, 1:]) * slopes[:, 1:]), -np.log(2) * 2**-1.7)


def test_fejer_de_la_vallee_poussin_has_its_law():
    x = random.fejer_de_la_vallee_poussin(KEY, (200_000,), np.float32)
    assert x.dtype == np.float32
    x = np.float64(x)
    assert_uniform(0.5 + (special.sici(x)[0] - (1 - np.cos(x)) / x) / np.pi)
    assert_mean(np.cos(x[:, None] * [0.25, 0.9, 2]), [0.75, 0.1, 0])


def test_counts_refuse_derivatives_and_bad_input():
    for draw in (random.sibuya, lambda key, a: random.discrete_stable(key, a, 1)):
        with pytest.raises(TypeError, match="not differentiable"):
            jax.grad(draw, 1)(KEY, jnp.float32(0.5))
        with pytest.raises(ValueError, match="alpha must be above 0"):
            draw(KEY, 1.1)
    with pytest.raises(ValueError, match="beta must be"):
        random.linnik(KEY, 0.5, -1)


@pytest.mark.parametrize(
    ("sample", "transform"),
    [
        (random.positive_stable, lambda alpha: jnp.exp(-(2**alpha))),
        (lambda key, alpha: random.linnik(key, alpha, 0.5), lambda alpha: (1 + 2**alpha) ** -0.5),
    ],
)
def test_derivatives_where_draws_overflow_and_at_index_one(sample, transform):
    def values(alpha):
        return jnp.exp(-2 * sample(KEY, alpha))

    @jax.jit
    def slopes(alpha):
        forward = jax.jvp(values, (alpha,), (jnp.ones_like(alpha),))[1]
        return forward, jax.grad(lambda alpha: values(alpha).sum())(alpha)

    for found in slopes(np.tile(np.float32([0.05, 0.1, 1]), (40_000, 1))):
        assert_mean(found[:, :2], [jax.grad(transform)(alpha) for alpha in (0.05, 0.1)])
        assert np.isnan(found[:, 2]).all()
    with pytest.raises(ValueError, match="biased"):
        jax.grad(values)(1.0)


@pytest.mark.extra
def test_linnik_derivatives_at_shape_zero():
    assert jax.grad(lambda alpha: random.linnik(KEY, alpha, 0.0))(0.5) == 0
    with pytest.raises(ValueError, match="biased"):
        jax.grad(lambda beta: random.linnik(KEY, 0.5, beta))(0.0)


@pytest.mark.parametrize("index", [0.05, 0.7, 1.5, 2.0])
def test_a_sibuya_count_is_the_exact_inverse_of_its_uniform(dtype, index):
    least = np.array([3, 4, 15, 16, 900], dtype).repeat(4000)
    stream = Stream.from_key(KEY, least.size)
    excess = np.float64(jax.jit(draw_sibuya_excess)(stream, dtype(index), least))
    kept = excess < 1e30
    assert kept.mean() > 0.9
    level, least = (np.float64(x)[kept] for x in (stream.uniform(dtype), least))
    reached, passed = (
        special.poch(least + excess[kept] + step, -index) / special.poch(least, -index)
        for step in (0, 1)
    )
    # SciPy's ratio of gamma functions has about 11 digits here.
    slack = 5e-6 if dtype is np.float32 else 1e-10
    assert (level <= reached * (1 + slack)).all() and (level >= passed * (1 - slack)).all()
